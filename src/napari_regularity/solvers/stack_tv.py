"""Total variation through the planes of a stack, for denoising and for the Potts model.

Minimizes ``Σ (cost u + trust u² / 2) + Σ radius |∇u| + Σ tie |u - u in the next plane|``, where
∇ stays within a plane. Without `data_weight`, the layers of u are shares on the simplex.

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
from napari_regularity.solvers.coupling import PlaneCoupling
from napari_regularity.solvers.differences import (
    NORM_SQUARED,
    add_upsampled_dual,
    clear_dual,
    zero_dual,
)
from napari_regularity.solvers.parallel import iterate_in_bands, map_row_ranges, run_concurrently
from napari_regularity.solvers.potts import (
    SimplexSolution,
    project_row,
    solve_simplex,
    upsample_solution,
)
from napari_regularity.solvers.tv import TVProblem

_COARSEST = 12
_MAX_HALVINGS = 4
_BATCH = 8
_MAX_BATCHES = 250
_SHARE_STEP, _VALUE_STEP, _SMALLEST_STEP = 0.35, 0.25, 0.002
_SAMPLE = 2**14
_CHECKED = 4  # the duality gap is taken from every so many rows


@dataclass(frozen=True, eq=False)
class StackProblem:
    """A problem. All arrays are float32, and zero in the columns that pad a plane."""

    costs: np.ndarray  # (layers, rows, columns)
    data_weight: np.ndarray  # (rows, columns), or empty
    radii: np.ndarray  # (rows, columns)
    joined: np.ndarray  # (columns,): 1 where the next column is of the same plane
    coupling: np.ndarray  # (axes, columns)
    offsets: np.ndarray  # for each axis, the columns to the next plane

    def coarsened(self) -> "StackProblem":
        return StackProblem(
            _halved(self.costs, 1 / 4),
            _halved(self.data_weight[None], 1 / 4)[0],
            _halved(self.radii[None], 1 / 8)[0],
            self.joined[1::2].copy(),
            (self.coupling[:, ::2] + self.coupling[:, 1::2]) / 2,
            self.offsets // 2,
        )


@dataclass(frozen=True, eq=False)
class StackState:
    values: np.ndarray  # (layers, rows, columns)
    across: np.ndarray
    down: np.ndarray
    through: np.ndarray  # (axes, layers, rows, columns): the flow to the next plane
    iterations: int = 0


def padded_width(shape: Sequence[int]) -> int:
    """The columns of a plane on the sheet, which every coarser grid must divide."""
    unit = 2 ** _halvings(shape)
    return -(-shape[-1] // unit) * unit


def solve_stack_tv(
    problem: StackProblem, plane: Sequence[int], tolerance: float, coarser: StackState | None = None
) -> StackState:
    """For planes of this shape, from the answer on a grid half as fine or else coarse to fine.

    `tolerance` is that of `solve_tv` if there is a `data_weight`, or else of `solve_simplex`.
    """
    return _solve(problem, _halvings(plane), tolerance, coarser)


def _halvings(shape: Sequence[int]) -> int:
    return int(np.clip(math.ceil(math.log2(max(shape[-2:]) / _COARSEST)), 0, _MAX_HALVINGS))


def _solve(
    problem: StackProblem, halvings: int, tolerance: float, coarser: StackState | None
) -> StackState:
    shape, data_weight = problem.costs.shape, problem.data_weight
    through = np.empty((len(problem.coupling), *shape), np.float32)
    state = StackState(np.empty(shape, np.float32), *zero_dual(shape), through)
    if coarser is None and halvings:
        coarser = _solve(
            problem.coarsened(), halvings - 1, tolerance * (1 if data_weight.size else 2), None
        )
    if coarser is None:
        state.through[:] = 0
        state.values[:] = (
            -problem.costs.sum() / data_weight.sum() if data_weight.size else 1 / shape[0]
        )
    else:
        map_row_ranges(partial(_refine, coarser, state), shape)
    return _iterate(problem, state, tolerance)


def _refine(coarse: StackState, state: StackState, top: int, bottom: int) -> None:
    clear_dual(state.across, state.down, top, bottom)
    for q in range(len(state.values)):
        _double(coarse.values[q], state.values[q], top, bottom)
        add_upsampled_dual(
            coarse.across[q], coarse.down[q], state.across[q], state.down[q], top, bottom
        )
        for source, target in zip(coarse.through, state.through, strict=True):
            _double(source[q], target[q], top, bottom)


def _iterate(problem: StackProblem, state: StackState, tolerance: float) -> StackState:
    """Each dual step is in proportion to how far its flow may go."""
    data_weight, n_checked = problem.data_weight, problem.radii[::_CHECKED].size
    radius, typical, spread = _sizes(problem)
    limits = np.array([radius, *map(_typical, problem.coupling)])
    strength = radius + float(limits[1:].sum()) * 4 / NORM_SQUARED
    shares = (limits / (NORM_SQUARED * strength)).astype(np.float32)
    step = _SHARE_STEP / strength
    if data_weight.size:
        step = _VALUE_STEP * spread * typical / strength
        step = min(1, max(step, _SMALLEST_STEP))
    extrapolated = np.empty_like(state.values)
    map_row_ranges(
        lambda a, b: np.copyto(extrapolated[:, a:b], state.values[:, a:b]), extrapolated.shape
    )
    steps, inertia = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    arrays: list[Any] = [*vars(problem).values(), state.values, state.across, state.down]
    arrays.append(state.through)
    sweep = partial(_sweep, *[*arrays, extrapolated, shares, steps, inertia])
    arrays.append(np.float32(typical))
    gaps_in = partial(_gaps, *arrays)
    for batch in range(1, _MAX_BATCHES + 1):  # noqa: B007
        for n in range(_BATCH):
            slowing = (1 + step) ** -0.5 if data_weight.size and step > _SMALLEST_STEP else 1.0
            steps[n], inertia[n] = step / typical, slowing
            step *= slowing
        iterate_in_bands(sweep, state.values.shape, _BATCH)
        checkpoint()
        gap, moved = np.sum(map_row_ranges(gaps_in, state.values.shape), axis=0)
        if gap <= (
            tolerance**2 * moved / 2 if data_weight.size else tolerance * radius * n_checked
        ):
            break
    return replace(state, iterations=batch * _BATCH)


def _sizes(problem: StackProblem) -> tuple[float, float, float]:
    """The typical radius and trust, and the deviation of the data, from a sample of the cells."""
    step = 1 + problem.radii.size // _SAMPLE | 1
    some = np.s_[
        :: step if problem.data_weight.ravel()[::step].any() or not problem.data_weight.size else 1
    ]
    radius = _typical(problem.radii.ravel()[some]) or 1e-6
    if not problem.data_weight.size:
        return radius, 1, 0
    costs, data_weight = problem.costs.ravel()[some], problem.data_weight.ravel()[some]
    mass = float(data_weight.sum()) + 1e-9
    squares = np.square(costs - data_weight * (costs.sum() / mass)) / (
        data_weight + np.float32(1e-9)
    )
    return radius, _typical(data_weight) or 1, math.sqrt(squares.sum() / mass)


def _typical(values: np.ndarray) -> float:
    return float(values.sum()) / max(1, int(np.count_nonzero(values)))


def _halved(layers: np.ndarray, factor: float) -> np.ndarray:
    """The sums over blocks of 2 × 2, times `factor`."""
    count, height, width = layers.shape
    coarse = np.empty((count, -(-height // 2), width // 2), np.float32)
    map_row_ranges(partial(_halve, layers, np.float32(factor), coarse), layers.shape)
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
        dual, offset = through[axis, q, y], offsets[axis]
        later, rest = dual[offset:], out[offset:]
        for x in range(offset):
            out[x] += dual[x]
        for x in range(len(rest)):
            rest[x] += later[x] - dual[x]


@kernel
def _sweep(
    costs: np.ndarray,
    data_weight: np.ndarray,
    radii: np.ndarray,
    joined: np.ndarray,
    coupling: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    through: np.ndarray,
    extrapolated: np.ndarray,
    shares: np.ndarray,
    steps: np.ndarray,
    inertia: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Each iteration trails the one before by a row, within the cache."""
    layers, height, width = costs.shape
    zero, one, tiny = np.float32(0), np.float32(1), np.float32(1e-30)
    moved, level = np.empty((layers, width), np.float32), np.empty(width, np.float32)
    excess, count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for front in range(rows[:, 0].min(), rows[:, 3].max() + len(rows) - 1):
        for n in range(len(rows)):
            y, step, push = front - n, steps[n], inertia[n]
            for q in range(layers if rows[n, 0] <= y < rows[n, 1] else 0):
                here, below, rate = (
                    extrapolated[q, y],
                    extrapolated[q, min(y + 1, height - 1)],
                    shares[0] / step,
                )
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
                    dual, tie, rate = through[axis, q, y], coupling[axis], shares[axis + 1] / step
                    later = here[offsets[axis] :]
                    for x in range(len(later)):
                        dual[x] = max(-tie[x], min(tie[x], dual[x] + rate * (later[x] - here[x])))
            if not rows[n, 2] <= y < rows[n, 3]:
                continue
            for q in range(layers):
                _net_force(costs, offsets, across, down, through, q, y, moved[q])
            if data_weight.size:
                for x in range(width):
                    force = moved[0, x] - data_weight[y, x] * values[0, y, x]
                    change = step * force / (one + step * data_weight[y, x])
                    value = values[0, y, x] + change
                    values[0, y, x] = value
                    extrapolated[0, y, x] = value + push * change
                continue
            level[:] = np.float32(-1e30)
            for q in range(layers):
                for x in range(width):
                    value = values[q, y, x] + step * moved[q, x]
                    moved[q, x] = value
                    level[x] = max(level[x], value - one)
            project_row(moved, level, excess, count, values, extrapolated, y)


@kernel
def _gaps(
    costs: np.ndarray,
    data_weight: np.ndarray,
    radii: np.ndarray,
    joined: np.ndarray,
    coupling: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    through: np.ndarray,
    typical: Real,
    top: int,
    bottom: int,
) -> tuple[float, float]:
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
                dual, tie, later = through[axis, q, y], coupling[axis], here[offsets[axis] :]
                for x in range(len(later)):
                    row_gap += tie[x] * abs(later[x] - here[x]) - dual[x] * (later[x] - here[x])
            _net_force(costs, offsets, across, down, through, q, y, force[q])
            for x in range(width):
                best[x] = max(best[x], force[q, x])
        if data_weight.size:
            for x in range(width):
                held = data_weight[y, x] * values[0, y, x]
                row_gap += (held - force[0, x]) ** 2 / (typical + typical)
                row_moved += (held + costs[0, y, x]) ** 2 / (data_weight[y, x] + np.float32(1e-9))
        else:
            for q in range(layers):
                for x in range(width):
                    row_gap += values[q, y, x] * (best[x] - force[q, x])
        gap += float(row_gap)
        moved += float(row_moved)
    return gap, moved


_NO_TRUST = np.empty((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class StackPartition:
    shares: list[np.ndarray]  # (classes, rows, columns) for each plane
    state: StackState | list[SimplexSolution]  # to start a grid twice as fine from


def denoise_linked(
    problems: Sequence[TVProblem],
    coupling: PlaneCoupling,
    cell: int,
    weight: float,
    tolerance: float,
) -> list[np.ndarray]:
    """The values of `solve_tv` for each plane."""
    if weight < 1e-9 or not any(each.data_weight.any() for each in problems):
        return [each.data for each in problems]
    shape = problems[0].data.shape
    width = padded_width(shape)
    costs, data_weight = run_concurrently(
        [
            partial(_pasted, [getattr(p, n) for p in problems], coupling, width)
            for n in ("data", "data_weight")
        ],
        (len(problems), *shape),
    )
    map_row_ranges(lambda a, b: _weigh(costs[a:b], data_weight[a:b]), data_weight.shape)
    domains = [each.domain for each in problems]
    problem = _stack_problem(
        costs[None], data_weight, domains, coupling, shape, cell, min(weight, 1e9)
    )
    return _cut(solve_stack_tv(problem, shape, tolerance).values[0], coupling, shape[1])


def partition_linked(
    costs: Sequence[np.ndarray],
    coupling: PlaneCoupling,
    cell: int,
    weight: float,
    tolerance: float,
    coarser: StackPartition | None = None,
    prices: Sequence[np.ndarray] | None = None,
) -> StackPartition:
    """As `solve_simplex`."""
    shape, count = costs[0].shape[1:], coupling.onward.shape[1]
    start = coarser.state if coarser and isinstance(coarser.state, StackState) else None
    width = padded_width(shape) if start is None else 2 * start.values.shape[-1] // count
    scaled = _pasted(costs, coupling, width, 1 / np.clip(weight, 1e-4, 1e9))
    problem = _stack_problem(scaled, _NO_TRUST, prices or (), coupling, shape, cell, 1)
    state = solve_stack_tv(problem, shape, tolerance, start)
    return StackPartition(_cut(state.values, coupling, shape[1]), state)


def partition_unlinked(
    costs: Sequence[np.ndarray], weight: float, tolerance: float,
    coarser: StackPartition | None = None, prices: Sequence[np.ndarray] | None = None,
) -> StackPartition:  # fmt: skip
    """The same with no ties."""
    starts = coarser.state if coarser and isinstance(coarser.state, list) else None
    found = []
    for n, own in enumerate(costs):
        start = upsample_solution(starts[n], (own.shape[1], own.shape[2])) if starts else None
        found.append(solve_simplex(own, weight, tolerance, start, prices[n] if prices else None))
    return StackPartition([each.shares for each in found], found)


def _stack_problem(
    costs: np.ndarray,
    data_weight: np.ndarray,
    prices: Sequence[np.ndarray | None],
    coupling: PlaneCoupling,
    shape: tuple[int, ...],
    cell: int,
    weight: float,
) -> StackProblem:
    count = coupling.onward.shape[1]
    columns = np.arange(costs.shape[-1] // count)
    row = np.outer(weight * coupling.relief(), columns < shape[1]).ravel().astype(np.float32)
    if all(each is None for each in prices):
        radii = np.empty(costs.shape[1:], np.float32)
        map_row_ranges(lambda a, b: np.copyto(radii[a:b], row), radii.shape)
    else:
        even = np.ones(shape, np.float32)
        radii = _pasted([even if each is None else each for each in prices], coupling, len(columns))
        radii *= row
    joined = np.tile(columns < shape[1] - 1, count).astype(np.float32)
    used = coupling.onward.any(axis=1)
    onward = weight * cell * coupling.prices()[used, :, None] * (columns < shape[1])
    onward = onward.reshape(-1, len(joined)).astype(np.float32)
    return StackProblem(
        costs, data_weight, radii, joined, onward, coupling.strides[used] * len(columns)
    )


def _pasted(
    planes: Sequence[np.ndarray], coupling: PlaneCoupling, width: int, factor: float = 1
) -> np.ndarray:
    *leading, n_columns = planes[0].shape
    problem = np.zeros((*leading, coupling.onward.shape[1], width), np.float32)
    for place, plane in zip(coupling.places, planes, strict=True):
        np.multiply(plane, np.float32(factor), out=problem[..., place, :n_columns])
    return problem.reshape(*leading, -1)


def _weigh(data: np.ndarray, data_weight: np.ndarray) -> None:
    """Turn the data into its cost."""
    np.negative(np.multiply(data, data_weight, out=data), out=data)


def _cut(problem: np.ndarray, coupling: PlaneCoupling, n_columns: int) -> list[np.ndarray]:
    planes = problem.reshape(*problem.shape[:-1], coupling.onward.shape[1], -1)
    return [planes[..., place, :n_columns] for place in coupling.places]
