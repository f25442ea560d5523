"""The Potts model for ordered classes: the paper's Algorithm 2.

Minimizes ``Σ_q <θ_q, cost_{q+1} - cost_q> + weight · Σ_q TV(θ_q)`` over
``1 ≥ θ_1 ≥ ... ≥ θ_{Q-1} ≥ 0``, where θ_q says that a pixel's class is above q. Half of the order
constraints are met by projection and the other half through multipliers.
"""

from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import Real, kernel
from napari_regularity.images.cells import block_sums, to_pixels
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.differences import (
    NORM_SQUARED,
    add_finer_flow,
    ascend,
    divergence,
    no_flow,
    slack,
    with_last_column_repeated,
)

_COARSEST = 16
_BATCH = 16
_MOST_BATCHES = 500
_STEP = 0.4  # times 1 / weight


@dataclass(frozen=True, eq=False)
class Levels:
    """An answer, with all that the solver needs to start from it."""

    above: np.ndarray  # θ, (Q - 1, rows, columns); threshold it at 1/2
    across: np.ndarray
    down: np.ndarray
    coarser: "Levels | None"
    iterations: int


def solve_ordered(
    rises: np.ndarray, weight: float, tolerance: float, start: Levels | None = None
) -> Levels:
    """Solve for float32 ``rises[q] = cost[q + 1] - cost[q]``, coarse to fine.

    It stops when the duality gap is at most `tolerance` per pixel, times the least spread of a
    level's rises.
    """
    shape = rises.shape[1:]
    weight = float(np.clip(weight, 1e-9, 1e9))
    across, down = no_flow(rises.shape)
    above, coarser = np.full(rises.shape, 0.5, np.float32), None
    if max(shape) > _COARSEST:
        last = start.coarser if start else None
        coarser = solve_ordered(block_sums(rises, 2) / 4, weight / 2, tolerance * 0.7, last)
        change = [coarser.above, coarser.across, coarser.down]
        above[:] = 0
        if start is not None and last is not None:
            # Keep the fine detail of the last answer, and take the change from the coarser grid.
            above, across, down = start.above.copy(), start.across.copy(), start.down.copy()
            change = [change[0] - last.above, change[1] - last.across, change[2] - last.down]
        for q in range(len(rises)):
            above[q] += to_pixels(change[0][q], 2, shape)
            add_finer_flow(change[1][q], change[2][q], across[q], down[q], 0, shape[0])

    ahead = with_last_column_repeated(above)
    multipliers = np.zeros((len(rises) + 1, *shape), np.float32)
    radius, step = np.float32(weight), np.float32(_STEP / weight)
    allowed = tolerance * rises[0].size * float(rises.std(axis=(1, 2)).min()) + 1e-12
    for batch in range(1, _MOST_BATCHES + 1):  # noqa: B007
        _sweep(rises, radius, step, _BATCH, above, ahead, across, down, multipliers)
        checkpoint()
        gap = _regret(rises, above, across, down)
        gap += sum(slack(above[q], across[q], down[q], radius) for q in range(len(rises)))
        if gap <= allowed:
            break
    return Levels(above, across, down, coarser, batch * _BATCH)


@kernel
def _sweep(
    rises: np.ndarray, radius: Real, step: Real, iterations: int, above: np.ndarray,
    ahead: np.ndarray, across: np.ndarray, down: np.ndarray, multipliers: np.ndarray,
) -> None:  # fmt: skip
    """``multipliers[q]`` holds level q below level q - 1, for even q; the others stay zero."""
    levels, height, width = rises.shape
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    dual_step = one / (np.float32(NORM_SQUARED + (2 if levels > 2 else 0)) * step)
    moved = np.empty((levels, width), np.float32)
    for front in range(height + iterations - 1):
        for y in range(min(height - 1, front), max(-1, front - iterations), -1):
            for q in range(2, levels, 2):
                for x in range(width):
                    excess = ahead[q, y, x] - ahead[q - 1, y, x]
                    multipliers[q, y, x] = max(zero, multipliers[q, y, x] + dual_step * excess)
            for q in range(levels):
                level_across, level_down = across[q], down[q]
                ascend(ahead[q], level_across, level_down, y, dual_step, radius)
                for x in range(width):
                    force = divergence(level_across, level_down, y, x) - rises[q, y, x]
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
                    ahead[q, y, x] = value + value - above[q, y, x]
                    above[q, y, x] = value
                ahead[q, y, width] = ahead[q, y, width - 1]


@kernel
def _regret(rises: np.ndarray, above: np.ndarray, across: np.ndarray, down: np.ndarray) -> float:
    """The data term's part of the gap: what θ pays beyond each pixel's best class."""
    levels, height, width = rises.shape
    cost, least = np.empty(width, np.float32), np.empty(width, np.float32)
    paid = np.empty(width, np.float32)
    total = 0.0
    for y in range(height):
        for x in range(width):
            cost[x] = least[x] = paid[x] = 0
        for q in range(levels):
            level_across, level_down = across[q], down[q]
            for x in range(width):
                rise = rises[q, y, x] - divergence(level_across, level_down, y, x)
                paid[x] += rise * above[q, y, x]
                cost[x] += rise
                least[x] = min(least[x], cost[x])
        row = np.float32(0)
        for x in range(width):
            row += abs(paid[x] - least[x])
        total += float(row)
    return total
