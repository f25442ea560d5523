"""Two convex relaxations of the Potts model, solved by the method of Chambolle and Pock (2011).

For Q ordered classes, `solve_ordered` minimizes::

    Σ_q <θ_q, cost_{q+1} - cost_q> + weight · Σ_q TV(θ_q)

over ``1 ≥ θ_1 ≥ ... ≥ θ_{Q-1} ≥ 0``, where θ_q says that a pixel's class is above q. Half of the
order constraints are met by projection and the other half through multipliers.

For classes in no order, `solve_simplex` minimizes::

    Σ_q <u_q, cost_q> + weight · Σ_q TV(u_q)

over shares ``u_q ≥ 0`` that sum to 1 in each pixel (Zach, Gallup, Frahm and Niethammer 2008). Every
border then costs twice `weight` per unit of length, whichever classes it separates.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_regularity.compiled import Real, inlined, kernel
from napari_regularity.images.cells import block_sums, interpolate, upsample_cells
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.differences import (
    NORM_SQUARED,
    add_upsampled_dual,
    clear_dual,
    divergence,
    dual_ascent,
    pad_last_column,
    tv_gap,
    weighted_dual_ascent,
    weighted_tv_discount,
    zero_dual,
)
from napari_regularity.solvers.parallel import (
    fronts,
    iterate_in_bands,
    map_row_ranges,
    run_concurrently,
)

# The longest side of the coarsest grid, the iterations between two checks of the duality gap, the
# most such batches, and the primal step in units of 1 / weight.
_ORDERED_COARSEST = 16
_ORDERED_BATCH = 16
_ORDERED_MAX_BATCHES = 500
_ORDERED_STEP = 0.4

_SIMPLEX_COARSEST = 32
_SIMPLEX_BATCH = 12
_SIMPLEX_MAX_BATCHES = 2000
_SIMPLEX_STEP = 0.35

_NO_RADII = np.empty((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class OrderedSolution:
    """The primal and dual variables of `solve_ordered` on each grid, for a warm start."""

    above: np.ndarray  # θ, (Q - 1, rows, columns); threshold it at 1/2
    across: np.ndarray
    down: np.ndarray
    coarser: "OrderedSolution | None"
    iterations: int


def solve_ordered(
    cost_steps: np.ndarray, weight: float, tolerance: float, start: OrderedSolution | None = None
) -> OrderedSolution:
    """Solve the relaxation for ordered classes, coarse to fine.

    `cost_steps` is float32 (Q - 1, rows, columns), and holds ``cost[q + 1] - cost[q]``. The solver
    stops when the duality gap per pixel is at most `tolerance` times the smallest standard
    deviation of a layer of `cost_steps`.
    """
    shape = cost_steps.shape[1:]
    weight = float(np.clip(weight, 1e-9, 1e9))
    across, down = zero_dual(cost_steps.shape)
    above, coarser = np.full(cost_steps.shape, 0.5, np.float32), None
    if max(shape) > _ORDERED_COARSEST:
        last = start.coarser if start else None
        coarser = solve_ordered(block_sums(cost_steps, 2) / 4, weight / 2, tolerance * 0.7, last)
        change = [coarser.above, coarser.across, coarser.down]
        above[:] = 0
        if start is not None and last is not None:
            # Keep the fine detail of the last solution, and take the change from the coarser grid.
            above, across, down = start.above.copy(), start.across.copy(), start.down.copy()
            change = [change[0] - last.above, change[1] - last.across, change[2] - last.down]
        for q in range(len(cost_steps)):
            above[q] += upsample_cells(change[0][q], 2, shape)
            add_upsampled_dual(change[1][q], change[2][q], across[q], down[q], 0, shape[0])

    extrapolated = pad_last_column(above)
    multipliers = np.zeros((len(cost_steps) + 1, *shape), np.float32)
    radius, step = np.float32(weight), np.float32(_ORDERED_STEP / weight)
    max_gap = tolerance * cost_steps[0].size * float(cost_steps.std(axis=(1, 2)).min()) + 1e-12
    for batch in range(1, _ORDERED_MAX_BATCHES + 1):  # noqa: B007
        _ordered_sweep(
            cost_steps, radius, step, _ORDERED_BATCH, above, extrapolated, across, down, multipliers
        )
        checkpoint()
        gap = _ordered_data_gap(cost_steps, above, across, down)
        gap += sum(tv_gap(above[q], across[q], down[q], radius) for q in range(len(cost_steps)))
        if gap <= max_gap:
            break
    return OrderedSolution(above, across, down, coarser, batch * _ORDERED_BATCH)


@kernel
def _ordered_sweep(
    cost_steps: np.ndarray,
    radius: Real,
    step: Real,
    iterations: int,
    above: np.ndarray,
    extrapolated: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    multipliers: np.ndarray,
) -> None:
    """Run a batch of iterations in place, each one row behind the one before.

    For even q, ``multipliers[q]`` enforces ``θ_q ≤ θ_{q-1}``. The others stay zero.
    """
    levels, height, width = cost_steps.shape
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    dual_step = one / (np.float32(NORM_SQUARED + (2 if levels > 2 else 0)) * step)
    moved = np.empty((levels, width), np.float32)
    for front in range(height + iterations - 1):
        for y in range(min(height - 1, front), max(-1, front - iterations), -1):
            for q in range(2, levels, 2):
                for x in range(width):
                    excess = extrapolated[q, y, x] - extrapolated[q - 1, y, x]
                    multipliers[q, y, x] = max(zero, multipliers[q, y, x] + dual_step * excess)
            for q in range(levels):
                level_across, level_down = across[q], down[q]
                dual_ascent(extrapolated[q], level_across, level_down, y, dual_step, radius)
                for x in range(width):
                    force = divergence(level_across, level_down, y, x) - cost_steps[q, y, x]
                    force += multipliers[q + 1, y, x] - multipliers[q, y, x]
                    moved[q, x] = above[q, y, x] + step * force
            for q in range(1, levels, 2):
                for x in range(width):
                    excess = half * max(zero, moved[q, x] - moved[q - 1, x])
                    moved[q, x] -= excess
                    moved[q - 1, x] += excess
            for q in range(levels):
                for x in range(width):
                    value = min(one, max(zero, moved[q, x]))
                    extrapolated[q, y, x] = value + value - above[q, y, x]
                    above[q, y, x] = value
                extrapolated[q, y, width] = extrapolated[q, y, width - 1]


@kernel
def _ordered_data_gap(
    cost_steps: np.ndarray, above: np.ndarray, across: np.ndarray, down: np.ndarray
) -> float:
    """Return the data term's part of the duality gap."""
    levels, height, width = cost_steps.shape
    cost, minimum = np.empty(width, np.float32), np.empty(width, np.float32)
    primal = np.empty(width, np.float32)
    total = 0.0
    for y in range(height):
        for x in range(width):
            cost[x] = minimum[x] = primal[x] = 0
        for q in range(levels):
            level_across, level_down = across[q], down[q]
            for x in range(width):
                reduced_step = cost_steps[q, y, x] - divergence(level_across, level_down, y, x)
                primal[x] += reduced_step * above[q, y, x]
                cost[x] += reduced_step
                minimum[x] = min(minimum[x], cost[x])
        row = np.float32(0)
        for x in range(width):
            row += abs(primal[x] - minimum[x])
        total += float(row)
    return total


@dataclass(frozen=True, eq=False)
class SimplexSolution:
    """The primal and dual variables of `solve_simplex`, for a warm start."""

    shares: np.ndarray  # u, (Q, rows, columns); a pixel's class is that of its largest share
    across: np.ndarray  # the dual variable, in units of the weight
    down: np.ndarray
    iterations: int = 0


def solve_simplex(
    costs: np.ndarray,
    weight: float,
    tolerance: float = 1e-3,
    start: SimplexSolution | None = None,
    prices: np.ndarray | None = None,
) -> SimplexSolution:
    """Solve the relaxation on the simplex, from `start` or else coarse to fine.

    `costs` is (Q, rows, columns). `prices`, positive and float32, multiply the cost of a border
    between each pixel and the next ones. The solver stops when the duality gap per pixel is at most
    ``tolerance · weight``.
    """
    start = start or _initial_solution(costs, weight, tolerance, prices)
    shares, across, down = start.shares.copy(), start.across.copy(), start.down.copy()
    del start  # Unless the caller holds it, that frees a third of the solver's memory.
    scaled = np.multiply(costs, 1 / np.clip(weight, 1e-4, 1e9), dtype=np.float32, order="C")
    extrapolated = pad_last_column(shares)
    radii = _NO_RADII if prices is None else np.ascontiguousarray(prices)
    sweep = partial(
        _simplex_sweep, scaled, radii, _SIMPLEX_STEP, shares, extrapolated, across, down
    )

    def tv_term() -> float:
        layers = zip(shares, across, down, strict=True)
        return sum(tv_gap(*layer, np.float32(1)) for layer in layers)

    def other_terms() -> float:
        gap = _simplex_data_gap(scaled, shares, across, down)
        return gap - sum(weighted_tv_discount(share, radii) for share in shares if radii.size)

    for batch in range(1, _SIMPLEX_MAX_BATCHES + 1):  # noqa: B007
        iterate_in_bands(sweep, shares.shape, _SIMPLEX_BATCH)
        checkpoint()
        gap = sum(run_concurrently([tv_term, other_terms], shares.shape))
        if gap <= tolerance * scaled[0].size:
            break
    return SimplexSolution(shares, across, down, batch * _SIMPLEX_BATCH)


def upsample_solution(coarse: SimplexSolution, shape: tuple[int, int]) -> SimplexSolution:
    """Return a warm start for the same problem on a grid twice as fine."""
    shares = np.empty((len(coarse.shares), *shape), np.float32)
    across, down = zero_dual(shares.shape)
    half_across, half_down = coarse.across / 2, coarse.down / 2

    def fill(top: int, bottom: int) -> None:
        clear_dual(across, down, top, bottom)
        for q in range(len(shares)):
            interpolate(coarse.shares[q], 2, shares[q], top, bottom)
            add_upsampled_dual(half_across[q], half_down[q], across[q], down[q], top, bottom)

    map_row_ranges(fill, shares.shape)
    return SimplexSolution(shares, across, down)


def _initial_solution(
    costs: np.ndarray, weight: float, tolerance: float, prices: np.ndarray | None
) -> SimplexSolution:
    shape = costs.shape[1], costs.shape[2]
    if max(shape) <= _SIMPLEX_COARSEST:
        return SimplexSolution(
            np.full(costs.shape, 1 / len(costs), np.float32), *zero_dual(costs.shape)
        )
    if prices is not None:
        prices = block_sums(prices, 2) / block_sums(np.ones_like(prices), 2)
    coarse = solve_simplex(block_sums(costs, 2), 2 * weight, 2 * tolerance, prices=prices)
    return upsample_solution(coarse, shape)


@kernel
def _simplex_sweep(
    costs: np.ndarray,
    radii: np.ndarray,
    primal_step: float,
    shares: np.ndarray,
    extrapolated: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Run a batch of iterations in place, each one row behind the last to stay in the cache."""
    classes, _, width = costs.shape
    one, step = np.float32(1), np.float32(primal_step)
    dual_step = one / (np.float32(NORM_SQUARED) * step)
    moved = np.empty((classes, width), np.float32)
    level = np.empty(width, np.float32)
    excess, count = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for front in fronts(rows):
        for n in range(len(rows)):
            y = front - n
            for q in range(classes if rows[n, 0] <= y < rows[n, 1] else 0):
                if radii.size:
                    weighted_dual_ascent(extrapolated[q], across[q], down[q], y, dual_step, radii)
                else:
                    dual_ascent(extrapolated[q], across[q], down[q], y, dual_step, one)
            if not rows[n, 2] <= y < rows[n, 3]:
                continue
            for x in range(width):
                level[x] = np.float32(-1e30)
            for q in range(classes):
                class_across, class_down = across[q], down[q]
                for x in range(width):
                    force = divergence(class_across, class_down, y, x) - costs[q, y, x]
                    moved[q, x] = shares[q, y, x] + step * force
                for x in range(width):
                    level[x] = max(level[x], moved[q, x] - one)
            project_row(moved, level, excess, count, shares, extrapolated, y)
            for q in range(classes):
                extrapolated[q, y, width] = extrapolated[q, y, width - 1]


@inlined
def project_row(
    moved: np.ndarray,
    level: np.ndarray,
    excess: np.ndarray,
    count: np.ndarray,
    shares: np.ndarray,
    extrapolated: np.ndarray,
    y: int,
) -> None:
    """Project `moved` on the simplex, as row `y` of `shares`, and update `extrapolated`.

    `level` must start at or below the threshold of the projection. `excess` and `count` are work
    space, and must be zero.
    """
    _simplex_threshold(moved, level, excess, count)
    for q in range(len(moved)):
        for x in range(moved.shape[1]):
            value = max(np.float32(0), moved[q, x] - level[x])
            extrapolated[q, y, x] = value + value - shares[q, y, x]
            shares[q, y, x] = value


@inlined
def _simplex_threshold(
    values: np.ndarray, level: np.ndarray, excess: np.ndarray, count: np.ndarray
) -> None:
    """Raise `level` until ``Σ_q max(values_q - level, 0) = 1`` in each column.

    These are the steps of Michelot on a whole row at once, which vectorize where a sort
    would not. A step is exact where at most two classes lie above the level, so one is often
    enough.
    """
    classes, width = values.shape
    zero, one = np.float32(0), np.float32(1)
    for _ in range(classes):
        for q in range(classes):
            for x in range(width):
                above = values[q, x] - level[x]
                excess[x] += max(above, zero)
                count[x] += one if above > zero else zero
        unsettled = zero
        for x in range(width):
            rise = (excess[x] - one) / max(count[x], one)
            level[x] += rise
            unsettled += one if (rise > np.float32(1e-6)) & (count[x] > np.float32(2)) else zero
            excess[x] = count[x] = zero
        if unsettled == zero:
            break


@kernel
def _simplex_data_gap(
    costs: np.ndarray, shares: np.ndarray, across: np.ndarray, down: np.ndarray
) -> float:
    """Return the data term's part of the duality gap."""
    classes, height, width = costs.shape
    reduced, minimum = np.empty((classes, width), np.float32), np.empty(width, np.float32)
    total = 0.0
    for y in range(height):
        for q in range(classes):
            class_across, class_down = across[q], down[q]
            for x in range(width):
                reduced[q, x] = costs[q, y, x] - divergence(class_across, class_down, y, x)
            for x in range(width):
                minimum[x] = min(minimum[x], reduced[q, x]) if q else reduced[q, x]
        row = np.float32(0)
        for q in range(classes):
            for x in range(width):
                row += shares[q, y, x] * (reduced[q, x] - minimum[x])
        total += float(row)
    return total
