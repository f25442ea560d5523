"""Total variation through the planes of a stack, for denoising and for the Potts model.

The solver minimizes::

    Σ (cost · u + data_weight · u² / 2) + Σ radius · |∇u| + Σ coupling · |u - u in the next plane|

where ∇ stays within a plane. Without `data_weight`, the layers of u are shares on the simplex.

The planes are concatenated along their columns, so a row runs through all of them and the next
plane is a fixed number of columns away. Rows are then long enough to vectorize however small the
planes are. Throughout, `cell` is the side of a grid cell in pixels.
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
from napari_regularity.solvers.parallel import (
    fronts,
    iterate_in_bands,
    map_row_ranges,
    run_concurrently,
)
from napari_regularity.solvers.potts import (
    SimplexSolution,
    project_row,
    solve_simplex,
    upsample_solution,
)
from napari_regularity.solvers.tv import TVProblem

_COARSEST = 12  # the longest side of a plane on the coarsest grid
_MAX_HALVINGS = 4
_BATCH = 8  # iterations between two checks of the duality gap
_MAX_BATCHES = 250
_SHARE_STEP, _VALUE_STEP = 0.35, 0.25  # the primal steps of the Potts model and of denoising
_SMALLEST_STEP = 0.002
_SAMPLE_SIZE = 2**14  # cells from which the steps are chosen
_GAP_ROW_STEP = 4  # the duality gap is taken from every so many rows
_NO_DATA_WEIGHT = np.empty((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class StackProblem:
    """A problem on concatenated planes. Arrays are float32, and zero in the padding columns."""

    costs: np.ndarray  # (layers, rows, columns)
    data_weight: np.ndarray  # (rows, columns), or empty
    radii: np.ndarray  # (rows, columns)
    same_plane: np.ndarray  # (columns,): 1 where the next column is of the same plane
    coupling: np.ndarray  # (axes, columns)
    offsets: np.ndarray  # for each axis, the columns to the next plane

    def coarsened(self) -> "StackProblem":
        """Return the problem on a grid half as fine within each plane."""
        return StackProblem(
            _downsample(self.costs, 1 / 4),
            _downsample(self.data_weight[None], 1 / 4)[0],
            _downsample(self.radii[None], 1 / 8)[0],
            self.same_plane[1::2].copy(),
            (self.coupling[:, ::2] + self.coupling[:, 1::2]) / 2,
            self.offsets // 2,
        )


@dataclass(frozen=True, eq=False)
class StackState:
    """The primal and dual variables of a `StackProblem`."""

    values: np.ndarray  # (layers, rows, columns)
    across: np.ndarray
    down: np.ndarray
    through: np.ndarray  # (axes, layers, rows, columns): the dual variable between planes
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class StackPartition:
    """The solution of the Potts model on the planes of a stack."""

    shares: list[np.ndarray]  # (classes, rows, columns) for each plane
    state: StackState | list[SimplexSolution]  # to start a grid twice as fine from


def denoise_linked(
    problems: Sequence[TVProblem],
    coupling: PlaneCoupling,
    cell: int,
    weight: float,
    tolerance: float,
) -> list[np.ndarray]:
    """Denoise coupled planes by total variation, and return the values of each.

    `weight` and `tolerance` are as in `solve_tv`.
    """
    if weight < 1e-9 or not any(each.data_weight.any() for each in problems):
        return [each.data for each in problems]
    shape = problems[0].data.shape
    width = padded_width(shape)
    costs, data_weight = run_concurrently(
        [
            partial(_concatenate_planes, [getattr(p, n) for p in problems], coupling, width)
            for n in ("data", "data_weight")
        ],
        (len(problems), *shape),
    )
    map_row_ranges(lambda a, b: _to_linear_cost(costs[a:b], data_weight[a:b]), data_weight.shape)
    domains = [each.domain for each in problems]
    problem = _stack_problem(
        costs[None], data_weight, domains, coupling, shape, cell, min(weight, 1e9)
    )
    return _split_planes(solve_stack_tv(problem, shape, tolerance).values[0], coupling, shape[1])


def partition_linked(
    costs: Sequence[np.ndarray],
    coupling: PlaneCoupling,
    cell: int,
    weight: float,
    tolerance: float,
    coarser: StackPartition | None = None,
    prices: Sequence[np.ndarray] | None = None,
) -> StackPartition:
    """Solve the Potts model on coupled planes, each with (classes, rows, columns) costs.

    `weight`, `tolerance` and `prices` are as in `solve_simplex`. `coarser` is the solution on a
    grid half as fine, to start from.
    """
    shape, count = costs[0].shape[1:], coupling.onward.shape[1]
    start = coarser.state if coarser and isinstance(coarser.state, StackState) else None
    width = padded_width(shape) if start is None else 2 * start.values.shape[-1] // count
    scaled = _concatenate_planes(costs, coupling, width, 1 / np.clip(weight, 1e-4, 1e9))
    problem = _stack_problem(scaled, _NO_DATA_WEIGHT, prices or (), coupling, shape, cell, 1)
    state = solve_stack_tv(problem, shape, tolerance, start)
    return StackPartition(_split_planes(state.values, coupling, shape[1]), state)


def partition_unlinked(
    costs: Sequence[np.ndarray],
    weight: float,
    tolerance: float,
    coarser: StackPartition | None = None,
    prices: Sequence[np.ndarray] | None = None,
) -> StackPartition:
    """Solve the Potts model on each plane alone, with the arguments of `partition_linked`."""
    starts = coarser.state if coarser and isinstance(coarser.state, list) else None

    def start(n: int) -> SimplexSolution | None:
        height, width = costs[n].shape[1:]
        return upsample_solution(starts[n], (height, width)) if starts else None

    solutions = [
        solve_simplex(plane_costs, weight, tolerance, start(n), prices[n] if prices else None)
        for n, plane_costs in enumerate(costs)
    ]
    return StackPartition([solution.shares for solution in solutions], solutions)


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
        radii = _concatenate_planes(
            [even if each is None else each for each in prices], coupling, len(columns)
        )
        radii *= row
    same_plane = np.tile(columns < shape[1] - 1, count).astype(np.float32)
    used = coupling.onward.any(axis=1)
    onward = weight * cell * coupling.prices()[used, :, None] * (columns < shape[1])
    onward = onward.reshape(-1, len(same_plane)).astype(np.float32)
    return StackProblem(
        costs, data_weight, radii, same_plane, onward, coupling.strides[used] * len(columns)
    )


def _concatenate_planes(
    planes: Sequence[np.ndarray], coupling: PlaneCoupling, width: int, factor: float = 1
) -> np.ndarray:
    *leading, n_columns = planes[0].shape
    wide = np.zeros((*leading, coupling.onward.shape[1], width), np.float32)
    for place, plane in zip(coupling.places, planes, strict=True):
        np.multiply(plane, np.float32(factor), out=wide[..., place, :n_columns])
    return wide.reshape(*leading, -1)


def _to_linear_cost(data: np.ndarray, data_weight: np.ndarray) -> None:
    """Replace `data` by ``-data_weight · data``, in place."""
    np.negative(np.multiply(data, data_weight, out=data), out=data)


def _split_planes(wide: np.ndarray, coupling: PlaneCoupling, n_columns: int) -> list[np.ndarray]:
    planes = wide.reshape(*wide.shape[:-1], coupling.onward.shape[1], -1)
    return [planes[..., place, :n_columns] for place in coupling.places]


def padded_width(shape: Sequence[int]) -> int:
    """Return the width to which a plane is padded, so that every coarser grid divides it."""
    unit = 2 ** _halvings(shape)
    return -(-shape[-1] // unit) * unit


def solve_stack_tv(
    problem: StackProblem, plane: Sequence[int], tolerance: float, coarser: StackState | None = None
) -> StackState:
    """Solve a problem whose planes have the shape `plane`, from `coarser` or else coarse to fine.

    `coarser` is the solution on a grid half as fine. `tolerance` is that of `solve_tv` if the
    problem has a `data_weight`, or else that of `solve_simplex`.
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
        _upsample_rows(coarse.values[q], state.values[q], top, bottom)
        add_upsampled_dual(
            coarse.across[q], coarse.down[q], state.across[q], state.down[q], top, bottom
        )
        for source, target in zip(coarse.through, state.through, strict=True):
            _upsample_rows(source[q], target[q], top, bottom)


def _iterate(problem: StackProblem, state: StackState, tolerance: float) -> StackState:
    """Improve `state` in place, with each dual step in proportion to that variable's bound."""
    data_weight, n_checked = problem.data_weight, problem.radii[::_GAP_ROW_STEP].size
    radius, typical_weight, spread = _typical_scales(problem)
    limits = np.array([radius, *map(_nonzero_mean, problem.coupling)])
    strength = radius + float(limits[1:].sum()) * 4 / NORM_SQUARED
    dual_scales = (limits / (NORM_SQUARED * strength)).astype(np.float32)
    step = _SHARE_STEP / strength
    if data_weight.size:
        step = _VALUE_STEP * spread * typical_weight / strength
        step = min(1, max(step, _SMALLEST_STEP))
    extrapolated = np.empty_like(state.values)
    map_row_ranges(
        lambda a, b: np.copyto(extrapolated[:, a:b], state.values[:, a:b]), extrapolated.shape
    )
    steps, momentum = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    arrays: list[Any] = [*vars(problem).values(), state.values, state.across, state.down]
    arrays.append(state.through)
    sweep = partial(_sweep, *[*arrays, extrapolated, dual_scales, steps, momentum])
    arrays.append(np.float32(typical_weight))
    gaps_in = partial(_gaps, *arrays)
    for batch in range(1, _MAX_BATCHES + 1):  # noqa: B007
        for n in range(_BATCH):
            theta = (1 + step) ** -0.5 if data_weight.size and step > _SMALLEST_STEP else 1.0
            steps[n], momentum[n] = step / typical_weight, theta
            step *= theta
        iterate_in_bands(sweep, state.values.shape, _BATCH)
        checkpoint()
        gap, residual = np.sum(map_row_ranges(gaps_in, state.values.shape), axis=0)
        if gap <= (
            tolerance**2 * residual / 2 if data_weight.size else tolerance * radius * n_checked
        ):
            break
    return replace(state, iterations=batch * _BATCH)


def _typical_scales(problem: StackProblem) -> tuple[float, float, float]:
    """Estimate the typical radius, the typical data weight and the deviation of the data."""
    step = 1 + problem.radii.size // _SAMPLE_SIZE | 1
    sample = np.s_[
        :: step if problem.data_weight.ravel()[::step].any() or not problem.data_weight.size else 1
    ]
    radius = _nonzero_mean(problem.radii.ravel()[sample]) or 1e-6
    if not problem.data_weight.size:
        return radius, 1, 0
    costs, data_weight = problem.costs.ravel()[sample], problem.data_weight.ravel()[sample]
    mass = float(data_weight.sum()) + 1e-9
    squares = np.square(costs - data_weight * (costs.sum() / mass)) / (
        data_weight + np.float32(1e-9)
    )
    return radius, _nonzero_mean(data_weight) or 1, math.sqrt(squares.sum() / mass)


def _nonzero_mean(values: np.ndarray) -> float:
    return float(values.sum()) / max(1, int(np.count_nonzero(values)))


def _downsample(layers: np.ndarray, factor: float) -> np.ndarray:
    """Return the sums over blocks of 2 × 2, times `factor`."""
    count, height, width = layers.shape
    coarse = np.empty((count, -(-height // 2), width // 2), np.float32)
    map_row_ranges(partial(_downsample_rows, layers, np.float32(factor), coarse), layers.shape)
    return coarse


@kernel
def _downsample_rows(
    fine: np.ndarray, factor: Real, coarse: np.ndarray, top: int, bottom: int
) -> None:
    for q in range(len(fine)):
        for y in range(top, bottom, 2):
            upper, lower, sums = fine[q, y], fine[q, min(y + 1, bottom - 1)], coarse[q, y >> 1]
            share = factor if y + 1 < bottom else np.float32(0)
            for x in range(len(sums)):
                sums[x] = factor * (upper[2 * x] + upper[2 * x + 1])
                sums[x] += share * (lower[2 * x] + lower[2 * x + 1])


@kernel
def _upsample_rows(coarse: np.ndarray, fine: np.ndarray, top: int, bottom: int) -> None:
    for y in range(top, bottom):
        for x in range(fine.shape[1]):
            fine[y, x] = coarse[y >> 1, x >> 1]


@inlined
def _negative_gradient(
    costs: np.ndarray,
    offsets: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    through: np.ndarray,
    q: int,
    y: int,
    out: np.ndarray,
) -> None:
    for x in range(len(out)):
        div = across[q, y, x + 1] - across[q, y, x] + down[q, y + 1, x] - down[q, y, x]
        out[x] = div - costs[q, y, x]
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
    same_plane: np.ndarray,
    coupling: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    through: np.ndarray,
    extrapolated: np.ndarray,
    dual_scales: np.ndarray,
    steps: np.ndarray,
    momentum: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Run a batch of iterations in place, each one row behind the last to stay in the cache."""
    layers, height, width = costs.shape
    zero, one, tiny = np.float32(0), np.float32(1), np.float32(1e-30)
    moved, level = np.empty((layers, width), np.float32), np.empty(width, np.float32)
    excess, count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for front in fronts(rows):
        for n in range(len(rows)):
            y, step, theta = front - n, steps[n], momentum[n]
            for q in range(layers if rows[n, 0] <= y < rows[n, 1] else 0):
                here, below, rate = (
                    extrapolated[q, y],
                    extrapolated[q, min(y + 1, height - 1)],
                    dual_scales[0] / step,
                )
                for x in range(width - 1):
                    level[x] = here[x + 1] - here[x]
                level[width - 1] = zero
                for x in range(width):
                    a = (across[q, y, x + 1] + rate * level[x]) * same_plane[x]
                    d = down[q, y + 1, x] + rate * (below[x] - here[x])
                    radius = radii[y, x]
                    shrink = radius / np.sqrt(max(a * a + d * d, radius * radius) + tiny)
                    across[q, y, x + 1] = a * shrink
                    down[q, y + 1, x] = d * shrink
                for axis in range(len(offsets)):
                    dual, bound, rate = (
                        through[axis, q, y],
                        coupling[axis],
                        dual_scales[axis + 1] / step,
                    )
                    later = here[offsets[axis] :]
                    for x in range(len(later)):
                        dual[x] = max(
                            -bound[x], min(bound[x], dual[x] + rate * (later[x] - here[x]))
                        )
            if not rows[n, 2] <= y < rows[n, 3]:
                continue
            for q in range(layers):
                _negative_gradient(costs, offsets, across, down, through, q, y, moved[q])
            if data_weight.size:
                for x in range(width):
                    force = moved[0, x] - data_weight[y, x] * values[0, y, x]
                    change = step * force / (one + step * data_weight[y, x])
                    value = values[0, y, x] + change
                    values[0, y, x] = value
                    extrapolated[0, y, x] = value + theta * change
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
    same_plane: np.ndarray,
    coupling: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    through: np.ndarray,
    typical_weight: Real,
    top: int,
    bottom: int,
) -> tuple[float, float]:
    """Return the duality gap and ``‖u - data‖²`` in a sample of these rows."""
    layers, height, width = costs.shape
    force, best = np.empty((layers, width), np.float32), np.empty(width, np.float32)
    gap = residual = 0.0
    for y in range(top + -top % _GAP_ROW_STEP, bottom, _GAP_ROW_STEP):
        row_gap = row_residual = np.float32(0)
        best[:] = np.float32(-1e30)
        for q in range(layers):
            here, below = values[q, y], values[q, min(y + 1, height - 1)]
            for x in range(width - 1):
                a, d = (here[x + 1] - here[x]) * same_plane[x], below[x] - here[x]
                row_gap += radii[y, x] * np.sqrt(a * a + d * d)
                row_gap -= across[q, y, x + 1] * a + down[q, y + 1, x] * d
            for axis in range(len(offsets)):
                dual, bound, later = through[axis, q, y], coupling[axis], here[offsets[axis] :]
                for x in range(len(later)):
                    row_gap += bound[x] * abs(later[x] - here[x]) - dual[x] * (later[x] - here[x])
            _negative_gradient(costs, offsets, across, down, through, q, y, force[q])
            for x in range(width):
                best[x] = max(best[x], force[q, x])
        if data_weight.size:
            for x in range(width):
                weighted = data_weight[y, x] * values[0, y, x]
                row_gap += (weighted - force[0, x]) ** 2 / (typical_weight + typical_weight)
                row_residual += (weighted + costs[0, y, x]) ** 2 / (
                    data_weight[y, x] + np.float32(1e-9)
                )
        else:
            for q in range(layers):
                for x in range(width):
                    row_gap += values[q, y, x] * (best[x] - force[q, x])
        gap += float(row_gap)
        residual += float(row_residual)
    return gap, residual
