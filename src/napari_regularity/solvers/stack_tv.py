"""Total variation through the planes of a stack, for denoising and for the Potts model.

Minimizes ``Σ (cost u + trust u² / 2) + Σ radius |∇u| + Σ tie |u - u in the next plane|``, where
∇ stays within a plane. Without `trust`, the layers of u are shares on the simplex.

The planes lie side by side on one sheet, so a row runs through all of them and the next plane is
a fixed number of columns away. Rows are then long enough to vectorize however small the planes.

`cell` is the side of a cell in pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_regularity.compiled import Real, inlined, kernel
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.coupling import Ties
from napari_regularity.solvers.differences import NORM_SQUARED, add_finer_flow, clear_flow, no_flow
from napari_regularity.solvers.parallel import at_once, by_rows, in_bands
from napari_regularity.solvers.potts import Partition, on_finer_grid, project_row, solve_simplex
from napari_regularity.solvers.tv import Problem

_COARSEST = 12
_MOST_HALVINGS = 4
_BATCH = 8
_MOST_BATCHES = 250
_SHARE_STEP, _VALUE_STEP, _SMALLEST_STEP = 0.35, 0.25, 0.002
_SAMPLE = 2**14
_CHECKED = 4  # the duality gap is taken from every so many rows


@dataclass(frozen=True, eq=False)
class Sheet:
    """A problem. All arrays are float32, and zero in the columns that pad a plane."""

    costs: np.ndarray  # (layers, rows, columns)
    trust: np.ndarray  # (rows, columns), or empty
    radii: np.ndarray  # (rows, columns)
    joined: np.ndarray  # (columns,): 1 where the next column is of the same plane
    ties: np.ndarray  # (axes, columns)
    offsets: np.ndarray  # for each axis, the columns to the next plane

    def coarsened(self) -> "Sheet":
        return Sheet(
            _halved(self.costs, 1 / 4),
            _halved(self.trust[None], 1 / 4)[0],
            _halved(self.radii[None], 1 / 8)[0],
            self.joined[1::2].copy(),
            (self.ties[:, ::2] + self.ties[:, 1::2]) / 2,
            self.offsets // 2,
        )


@dataclass(frozen=True, eq=False)
class State:
    values: np.ndarray  # (layers, rows, columns)
    across: np.ndarray
    down: np.ndarray
    through: np.ndarray  # (axes, layers, rows, columns): the flow to the next plane
    iterations: int = 0


def padded_width(shape: Sequence[int]) -> int:
    """The columns of a plane on the sheet, which every coarser grid must divide."""
    unit = 2 ** _halvings(shape)
    return -(-shape[-1] // unit) * unit


def solve_sheet(
    sheet: Sheet, plane: Sequence[int], tolerance: float, coarser: State | None = None
) -> State:
    """For planes of this shape, from the answer on a grid half as fine or else coarse to fine.

    `tolerance` is that of `solve_tv` if there is a `trust`, and that of `solve_simplex` if not.
    """
    return _solve(sheet, _halvings(plane), tolerance, coarser)


def _halvings(shape: Sequence[int]) -> int:
    return int(np.clip(math.ceil(math.log2(max(shape[-2:]) / _COARSEST)), 0, _MOST_HALVINGS))


def _solve(sheet: Sheet, halvings: int, tolerance: float, coarser: State | None) -> State:
    shape, trust = sheet.costs.shape, sheet.trust
    through = np.empty((len(sheet.ties), *shape), np.float32)
    state = State(np.empty(shape, np.float32), *no_flow(shape), through)
    if coarser is None and halvings:
        coarser = _solve(
            sheet.coarsened(), halvings - 1, tolerance * (1 if trust.size else 2), None
        )
    if coarser is None:
        state.through[:] = 0
        state.values[:] = -sheet.costs.sum() / trust.sum() if trust.size else 1 / shape[0]
    else:
        by_rows(partial(_refine, coarser, state), shape)
    return _iterate(sheet, state, tolerance)


def _refine(coarse: State, state: State, top: int, bottom: int) -> None:
    clear_flow(state.across, state.down, top, bottom)
    for q in range(len(state.values)):
        _double(coarse.values[q], state.values[q], top, bottom)
        add_finer_flow(
            coarse.across[q], coarse.down[q], state.across[q], state.down[q], top, bottom
        )
        for source, target in zip(coarse.through, state.through, strict=True):
            _double(source[q], target[q], top, bottom)


def _iterate(sheet: Sheet, state: State, tolerance: float) -> State:
    """Each dual step is in proportion to how far its flow may go."""
    trust, n_checked = sheet.trust, sheet.radii[::_CHECKED].size
    radius, typical, spread = _sizes(sheet)
    limits = np.array([radius, *map(_typical, sheet.ties)])
    strength = radius + float(limits[1:].sum()) * 4 / NORM_SQUARED
    shares = (limits / (NORM_SQUARED * strength)).astype(np.float32)
    step = _SHARE_STEP / strength
    if trust.size:
        step = _VALUE_STEP * spread * typical / strength
        step = min(1, max(step, _SMALLEST_STEP))
    ahead = np.empty_like(state.values)
    by_rows(lambda a, b: np.copyto(ahead[:, a:b], state.values[:, a:b]), ahead.shape)
    steps, inertia = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    arrays: list[Any] = [*vars(sheet).values(), state.values, state.across, state.down]
    arrays.append(state.through)
    sweep = partial(_sweep, *[*arrays, ahead, shares, steps, inertia])
    arrays.append(np.float32(typical))
    gaps_in = partial(_gaps, *arrays)
    for batch in range(1, _MOST_BATCHES + 1):  # noqa: B007
        for n in range(_BATCH):
            slowing = (1 + step) ** -0.5 if trust.size and step > _SMALLEST_STEP else 1.0
            steps[n], inertia[n] = step / typical, slowing
            step *= slowing
        in_bands(sweep, state.values.shape, _BATCH)
        checkpoint()
        gap, moved = np.sum(by_rows(gaps_in, state.values.shape), axis=0)
        if gap <= (tolerance**2 * moved / 2 if trust.size else tolerance * radius * n_checked):
            break
    return replace(state, iterations=batch * _BATCH)


def _sizes(sheet: Sheet) -> tuple[float, float, float]:
    """The typical radius and trust, and the deviation of the data, from a sample of the cells."""
    step = 1 + sheet.radii.size // _SAMPLE | 1
    some = np.s_[:: step if sheet.trust.ravel()[::step].any() or not sheet.trust.size else 1]
    radius = _typical(sheet.radii.ravel()[some]) or 1e-6
    if not sheet.trust.size:
        return radius, 1, 0
    costs, trust = sheet.costs.ravel()[some], sheet.trust.ravel()[some]
    mass = float(trust.sum()) + 1e-9
    squares = np.square(costs - trust * (costs.sum() / mass)) / (trust + np.float32(1e-9))
    return radius, _typical(trust) or 1, math.sqrt(squares.sum() / mass)


def _typical(values: np.ndarray) -> float:
    return float(values.sum()) / max(1, int(np.count_nonzero(values)))


def _halved(layers: np.ndarray, factor: float) -> np.ndarray:
    """The sums over blocks of 2 × 2, times `factor`."""
    count, height, width = layers.shape
    coarse = np.empty((count, -(-height // 2), width // 2), np.float32)
    by_rows(partial(_halve, layers, np.float32(factor), coarse), layers.shape)
    return coarse


@kernel
def _halve(fine: np.ndarray, factor: Real, coarse: np.ndarray, top: int, bottom: int) -> None:
    for q in range(len(fine)):
        for y in range(top, bottom, 2):
            upper, lower, sums = fine[q, y], fine[q, min(y + 1, bottom - 1)], coarse[q, y >> 1]
            share = factor if y + 1 < bottom else np.float32(0)
            for x in range(len(sums)):
                sums[x] = factor * (upper[2 * x] + upper[2 * x + 1])
                sums[x] += share * (lower[2 * x] + lower[2 * x + 1])


@kernel
def _double(coarse: np.ndarray, fine: np.ndarray, top: int, bottom: int) -> None:
    for y in range(top, bottom):
        for x in range(fine.shape[1]):
            fine[y, x] = coarse[y >> 1, x >> 1]


@inlined
def _net_force(
    costs: np.ndarray, offsets: np.ndarray, across: np.ndarray, down: np.ndarray,
    through: np.ndarray, q: int, y: int, out: np.ndarray,
) -> None:  # fmt: skip
    for x in range(len(out)):
        inflow = across[q, y, x + 1] - across[q, y, x] + down[q, y + 1, x] - down[q, y, x]
        out[x] = inflow - costs[q, y, x]
    for axis in range(len(offsets)):
        flow, offset = through[axis, q, y], offsets[axis]
        later, rest = flow[offset:], out[offset:]
        for x in range(offset):
            out[x] += flow[x]
        for x in range(len(rest)):
            rest[x] += later[x] - flow[x]


@kernel
def _sweep(
    costs: np.ndarray, trust: np.ndarray, radii: np.ndarray, joined: np.ndarray, ties: np.ndarray,
    offsets: np.ndarray, values: np.ndarray, across: np.ndarray, down: np.ndarray,
    through: np.ndarray, ahead: np.ndarray, shares: np.ndarray, steps: np.ndarray,
    inertia: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Each iteration trails the one before by a row, within the cache."""
    layers, height, width = costs.shape
    zero, one, tiny = np.float32(0), np.float32(1), np.float32(1e-30)
    moved, level = np.empty((layers, width), np.float32), np.empty(width, np.float32)
    excess, count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for front in range(rows[:, 0].min(), rows[:, 3].max() + len(rows) - 1):
        for n in range(len(rows)):
            y, step, push = front - n, steps[n], inertia[n]
            for q in range(layers if rows[n, 0] <= y < rows[n, 1] else 0):
                here, below, rate = ahead[q, y], ahead[q, min(y + 1, height - 1)], shares[0] / step
                for x in range(width - 1):
                    level[x] = here[x + 1] - here[x]
                level[width - 1] = zero
                for x in range(width):
                    a = (across[q, y, x + 1] + rate * level[x]) * joined[x]
                    d = down[q, y + 1, x] + rate * (below[x] - here[x])
                    radius = radii[y, x]
                    shrink = radius / np.sqrt(max(a * a + d * d, radius * radius) + tiny)
                    across[q, y, x + 1] = a * shrink
                    down[q, y + 1, x] = d * shrink
                for axis in range(len(offsets)):
                    flow, tie, rate = through[axis, q, y], ties[axis], shares[axis + 1] / step
                    later = here[offsets[axis] :]
                    for x in range(len(later)):
                        flow[x] = max(-tie[x], min(tie[x], flow[x] + rate * (later[x] - here[x])))
            if not rows[n, 2] <= y < rows[n, 3]:
                continue
            for q in range(layers):
                _net_force(costs, offsets, across, down, through, q, y, moved[q])
            if trust.size:
                for x in range(width):
                    force = moved[0, x] - trust[y, x] * values[0, y, x]
                    change = step * force / (one + step * trust[y, x])
                    value = values[0, y, x] + change
                    values[0, y, x] = value
                    ahead[0, y, x] = value + push * change
                continue
            level[:] = np.float32(-1e30)
            for q in range(layers):
                for x in range(width):
                    value = values[q, y, x] + step * moved[q, x]
                    moved[q, x] = value
                    level[x] = max(level[x], value - one)
            project_row(moved, level, excess, count, values, ahead, y)


@kernel
def _gaps(
    costs: np.ndarray, trust: np.ndarray, radii: np.ndarray, joined: np.ndarray, ties: np.ndarray,
    offsets: np.ndarray, values: np.ndarray, across: np.ndarray, down: np.ndarray,
    through: np.ndarray, typical: Real, top: int, bottom: int,
) -> tuple[float, float]:  # fmt: skip
    """The duality gap in some of these rows, and how far denoising has moved their values."""
    layers, height, width = costs.shape
    force, best = np.empty((layers, width), np.float32), np.empty(width, np.float32)
    gap = moved = 0.0
    for y in range(top + -top % _CHECKED, bottom, _CHECKED):
        row_gap = row_moved = np.float32(0)
        best[:] = np.float32(-1e30)
        for q in range(layers):
            here, below = values[q, y], values[q, min(y + 1, height - 1)]
            for x in range(width - 1):
                a, d = (here[x + 1] - here[x]) * joined[x], below[x] - here[x]
                row_gap += radii[y, x] * np.sqrt(a * a + d * d)
                row_gap -= across[q, y, x + 1] * a + down[q, y + 1, x] * d
            for axis in range(len(offsets)):
                flow, tie, later = through[axis, q, y], ties[axis], here[offsets[axis] :]
                for x in range(len(later)):
                    row_gap += tie[x] * abs(later[x] - here[x]) - flow[x] * (later[x] - here[x])
            _net_force(costs, offsets, across, down, through, q, y, force[q])
            for x in range(width):
                best[x] = max(best[x], force[q, x])
        if trust.size:
            for x in range(width):
                held = trust[y, x] * values[0, y, x]
                row_gap += (held - force[0, x]) ** 2 / (typical + typical)
                row_moved += (held + costs[0, y, x]) ** 2 / (trust[y, x] + np.float32(1e-9))
        else:
            for q in range(layers):
                for x in range(width):
                    row_gap += values[q, y, x] * (best[x] - force[q, x])
        gap += float(row_gap)
        moved += float(row_moved)
    return gap, moved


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
