"""Denoising by total generalized variation of second order (Bredies, Kunisch and Pock 2010).

The solver minimizes::

    1/2 Σ data_weight · (u - data)² + weight · (Σ edges · |Du - w| + length · Σ |Ew|)

over the map u and a field of slopes w, where E is the symmetrized derivative. A ramp costs nothing,
so it does not turn into stairs, and a jump costs what it does under total variation. Differences
are forward, and each term is left out where it would reach beyond the grid.

The method is Chambolle and Pock's, started from the solution on a grid half as fine.
"""

from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.images.cells import upsample_cells
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.differences import NORM_SQUARED
from napari_regularity.solvers.tv import TVProblem

_COARSEST = 12
_BATCH = 50
_MAX_BATCHES = 2000
# Steps, tuned for speed on maps of h. Any values converge.
_STEP = 0.01
_SLOPE_STEP = 0.1


@dataclass(frozen=True, eq=False)
class TGVSolution:
    """The primal and dual variables of `solve_tgv`, for a warm start."""

    state: np.ndarray  # (8, rows + 2, columns + 2): u, w across and down, and their five duals
    iterations: int = 0

    @property
    def values(self) -> np.ndarray:
        """The denoised map u."""
        return self.state[0, 1:-1, 1:-1]

    def jumps(self) -> np.ndarray:
        """Return ``|Du - w|``, the part of each step that the slopes do not explain."""
        u, across, down = self.state[:3, 1:-1, 1:-1]
        squares = np.zeros_like(u)
        squares[:, :-1] += np.square(np.diff(u, axis=1) - across[:, :-1])
        squares[:-1] += np.square(np.diff(u, axis=0) - down[:-1])
        return np.sqrt(squares)


def solve_tgv(
    problem: TVProblem,
    weight: float,
    length: float,
    tolerance: float,
    start: TGVSolution | None = None,
) -> TGVSolution:
    """Denoise by total generalized variation, from `start` or else coarse to fine.

    `problem.domain` holds the `edges`, from 0 to 1. A change of slope costs as much as a jump
    `length` times as large. The solver stops once a batch of iterations moves u by less than
    `tolerance`, as a root mean square.
    """
    data, data_weight = problem.data, problem.data_weight
    state = (start or _initial_solution(problem, weight, length, tolerance)).state.copy()
    if weight < 1e-9 or not data_weight.any():
        state[0, 1:-1, 1:-1] = data
        return TGVSolution(state)
    weight = min(weight, 1e6)  # far beyond a plane
    radii = np.float32(weight) * (np.ones_like(data) if problem.domain is None else problem.domain)
    step = float(np.clip(_STEP / weight, 1e-4, 1))
    ratio = min(0.05, _SLOPE_STEP / length)  # of the slopes' step to the map's
    # With these, the norm of the scaled operator stays below 1.
    dual = 0.9 / NORM_SQUARED / step
    constants = np.array([step, step * ratio, dual, dual / ratio, weight * length], np.float32)
    extrapolated, solution = state[:3].copy(), TGVSolution(state)
    for batch in range(1, _MAX_BATCHES + 1):  # noqa: B007
        before = solution.values.copy()
        _iterate(data, data_weight, radii, constants, state, extrapolated)
        checkpoint()
        if np.average(np.square(solution.values - before), weights=data_weight) < tolerance**2:
            break
    return TGVSolution(state, batch * _BATCH)


def _initial_solution(
    problem: TVProblem, weight: float, length: float, tolerance: float
) -> TGVSolution:
    height, width = problem.data.shape
    state = np.zeros((8, height + 2, width + 2), np.float32)
    if max(height, width) <= _COARSEST:
        state[0] = np.average(problem.data, weights=problem.data_weight + 1e-30)
        return TGVSolution(state)
    coarse = solve_tgv(problem.coarsened(2), weight / 2, length / 2, tolerance).state
    # Slopes halve with the grid's step, and the duals grow as their weights do.
    for plane, coarse_plane, factor in zip(
        state, coarse, (1, 0.5, 0.5, 2, 2, 4, 4, 4), strict=True
    ):
        plane[1:-1, 1:-1] = factor * upsample_cells(coarse_plane[1:-1, 1:-1], 2, (height, width))
    state[3, :, -2] = state[4, -2] = state[5, :, -3:] = state[6, -3:] = 0
    state[7, :, -2] = state[7, -2] = 0
    return TGVSolution(state)


@kernel
def _iterate(
    data: np.ndarray,
    data_weight: np.ndarray,
    radii: np.ndarray,
    constants: np.ndarray,
    state: np.ndarray,
    extrapolated: np.ndarray,
) -> None:
    """Run a batch of iterations in place. The zeros around `state` remove all edge cases."""
    step, slope_step, dual, bend_dual, bend_radius = constants
    height, width = data.shape
    u, a, d, pa, pd = state[0], state[1], state[2], state[3], state[4]
    qa, qd, qs = state[5], state[6], state[7]
    u_, a_, d_ = extrapolated[0], extrapolated[1], extrapolated[2]
    one, half, tiny = np.float32(1), np.float32(0.5), np.float32(1e-30)
    columns = np.arange(width)
    first, second = (
        (columns < width - 1).astype(np.float32),
        (columns < width - 2).astype(np.float32),
    )
    for _ in range(_BATCH):
        for y in range(1, height + 1):
            below, far_below = np.float32(y < height), np.float32(y < height - 1)
            for n in range(width):
                across = pa[y, n + 1] + dual * (u_[y, n + 2] - u_[y, n + 1] - a_[y, n + 1])
                down = pd[y, n + 1] + dual * (u_[y + 1, n + 1] - u_[y, n + 1] - d_[y, n + 1])
                across, down, radius = across * first[n], down * below, radii[y - 1, n]
                size = max(across * across + down * down, radius * radius + tiny)
                shrink = radius / np.sqrt(size)
                pa[y, n + 1], pd[y, n + 1] = across * shrink, down * shrink
            for n in range(width):
                across = (qa[y, n + 1] + bend_dual * (a_[y, n + 2] - a_[y, n + 1])) * second[n]
                down = (qd[y, n + 1] + bend_dual * (d_[y + 1, n + 1] - d_[y, n + 1])) * far_below
                shear = a_[y + 1, n + 1] - a_[y, n + 1] + d_[y, n + 2] - d_[y, n + 1]
                shear = (qs[y, n + 1] + bend_dual * half * shear) * first[n] * below
                size = across * across + down * down + shear * (shear + shear)
                shrink = bend_radius / np.sqrt(max(size, bend_radius * bend_radius))
                qa[y, n + 1], qd[y, n + 1] = across * shrink, down * shrink
                qs[y, n + 1] = shear * shrink
            for n in range(width):
                force = pa[y, n + 1] - pa[y, n] + pd[y, n + 1] - pd[y - 1, n + 1]
                force += data_weight[y - 1, n] * (data[y - 1, n] - u[y, n + 1])
                change = step * force / (one + step * data_weight[y - 1, n])
                u[y, n + 1] += change
                u_[y, n + 1] = u[y, n + 1] + change
            for n in range(width):
                force = pa[y, n + 1] + qa[y, n + 1] - qa[y, n] + qs[y, n + 1] - qs[y - 1, n + 1]
                a[y, n + 1] += slope_step * force
                a_[y, n + 1] = a[y, n + 1] + slope_step * force
            for n in range(width):
                force = pd[y, n + 1] + qd[y, n + 1] - qd[y - 1, n + 1] + qs[y, n + 1] - qs[y, n]
                d[y, n + 1] += slope_step * force
                d_[y, n + 1] = d[y, n + 1] + slope_step * force
