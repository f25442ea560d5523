"""The problems of `tv` and `simplex` for planes that are tied to their neighbours in a stack.

`cell` is the side of a cell in pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_regularity.solvers.bands import at_once, by_rows
from napari_regularity.solvers.sheet import Sheet, State, padded_width, solve_sheet
from napari_regularity.solvers.simplex import Partition, on_finer_grid, solve_simplex
from napari_regularity.solvers.ties import Ties
from napari_regularity.solvers.tv import Problem

_NO_TRUST = np.empty((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Partitions:
    shares: list[np.ndarray]  # (classes, rows, columns) for each plane
    state: State | list[Partition]  # to start a grid twice as fine from


def denoise_linked(
    problems: Sequence[Problem], ties: Ties, cell: int, weight: float, tolerance: float
) -> list[np.ndarray]:
    """The values of `solve_tv` for each plane."""
    if weight < 1e-9 or not any(each.trust.any() for each in problems):
        return [each.data for each in problems]
    shape = problems[0].data.shape
    width = padded_width(shape)
    costs, trust = at_once(
        [
            partial(_pasted, [getattr(p, n) for p in problems], ties, width)
            for n in ("data", "trust")
        ],
        (len(problems), *shape),
    )
    by_rows(lambda a, b: _weigh(costs[a:b], trust[a:b]), trust.shape)
    domains = [each.domain for each in problems]
    sheet = _sheet(costs[None], trust, domains, ties, shape, cell, min(weight, 1e9))
    return _cut(solve_sheet(sheet, shape, tolerance).values[0], ties, shape[1])


def partition_linked(
    costs: Sequence[np.ndarray], ties: Ties, cell: int, weight: float, tolerance: float,
    coarser: Partitions | None = None, prices: Sequence[np.ndarray] | None = None,
) -> Partitions:  # fmt: skip
    """As `solve_simplex`."""
    shape, count = costs[0].shape[1:], ties.onward.shape[1]
    start = coarser.state if coarser and isinstance(coarser.state, State) else None
    width = padded_width(shape) if start is None else 2 * start.values.shape[-1] // count
    scaled = _pasted(costs, ties, width, 1 / np.clip(weight, 1e-4, 1e9))
    sheet = _sheet(scaled, _NO_TRUST, prices or (), ties, shape, cell, 1)
    state = solve_sheet(sheet, shape, tolerance, start)
    return Partitions(_cut(state.values, ties, shape[1]), state)


def partition_singly(
    costs: Sequence[np.ndarray], weight: float, tolerance: float,
    coarser: Partitions | None = None, prices: Sequence[np.ndarray] | None = None,
) -> Partitions:  # fmt: skip
    """The same with no ties."""
    starts = coarser.state if coarser and isinstance(coarser.state, list) else None
    found = []
    for n, own in enumerate(costs):
        start = on_finer_grid(starts[n], (own.shape[1], own.shape[2])) if starts else None
        found.append(solve_simplex(own, weight, tolerance, start, prices[n] if prices else None))
    return Partitions([each.shares for each in found], found)


def _sheet(
    costs: np.ndarray, trust: np.ndarray, prices: Sequence[np.ndarray | None], ties: Ties,
    shape: tuple[int, ...], cell: int, weight: float,
) -> Sheet:  # fmt: skip
    count = ties.onward.shape[1]
    columns = np.arange(costs.shape[-1] // count)
    row = np.outer(weight * ties.relief(), columns < shape[1]).ravel().astype(np.float32)
    if all(each is None for each in prices):
        radii = np.empty(costs.shape[1:], np.float32)
        by_rows(lambda a, b: np.copyto(radii[a:b], row), radii.shape)
    else:
        even = np.ones(shape, np.float32)
        radii = _pasted([even if each is None else each for each in prices], ties, len(columns))
        radii *= row
    joined = np.tile(columns < shape[1] - 1, count).astype(np.float32)
    used = ties.onward.any(axis=1)
    onward = weight * cell * ties.prices()[used, :, None] * (columns < shape[1])
    onward = onward.reshape(-1, len(joined)).astype(np.float32)
    return Sheet(costs, trust, radii, joined, onward, ties.strides[used] * len(columns))


def _pasted(planes: Sequence[np.ndarray], ties: Ties, width: int, factor: float = 1) -> np.ndarray:
    *leading, n_columns = planes[0].shape
    sheet = np.zeros((*leading, ties.onward.shape[1], width), np.float32)
    for place, plane in zip(ties.places, planes, strict=True):
        np.multiply(plane, np.float32(factor), out=sheet[..., place, :n_columns])
    return sheet.reshape(*leading, -1)


def _weigh(data: np.ndarray, trust: np.ndarray) -> None:
    """Turn the data into its cost."""
    np.negative(np.multiply(data, trust, out=data), out=data)


def _cut(sheet: np.ndarray, ties: Ties, n_columns: int) -> list[np.ndarray]:
    planes = sheet.reshape(*sheet.shape[:-1], ties.onward.shape[1], -1)
    return [planes[..., place, :n_columns] for place in ties.places]
