"""Total-variation denoising.

The accelerated primal-dual method (Chambolle and Pock 2011, algorithm 2) moves information one
pixel per iteration, so wide flat regions take it hundreds. Starting each grid from the solution on
a grid half as fine leaves only local errors, and a few dozen iterations remove those.
"""

import numbers
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from napari_regularity.compiled import Real, kernel
from napari_regularity.images.cells import block_sums, interpolate, upsample_cells
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.differences import (
    NORM_SQUARED,
    add_upsampled_dual,
    clear_dual,
    divergence,
    dual_ascent,
    pad_last_column,
    zero_dual,
)
from napari_regularity.solvers.parallel import (
    fronts,
    iterate_in_bands,
    map_row_ranges,
    run_concurrently,
)

_COARSEST = 16  # the longest side of the coarsest grid
_BATCH = 16  # iterations between two checks of the duality gap
_MAX_BATCHES = 2000  # reached only where float32 cannot resolve the tolerance
_MAX_COARSE_BATCHES = 64  # a coarse solution is only a start
_SMALLEST_STEP = 0.002  # constant steps converge even where pixels have no data weight
_COARSE_TIGHTENING = 0.8  # multiplies the tolerance on each coarser grid


@dataclass(frozen=True, eq=False)
class TVProblem:
    """The data term of a denoising problem, as contiguous float32 arrays of one shape."""

    data: np.ndarray
    data_weight: np.ndarray  # zero in holes, which are filled in from around them
    domain: np.ndarray | None = None  # 1 where TV counts; a gap of 0 is like the image's edge

    def coarsened(self, size: int) -> "TVProblem":
        """Return the problem on blocks of `size` pixels a side, to solve at ``weight / size``."""
        means, data_weight = np.empty((2, *(-(-n // size) for n in self.data.shape)), np.float32)

        def fill(top: int, bottom: int) -> None:
            weights, rows = self.data_weight[top:bottom], slice(top // size, -(-bottom // size))
            total, sums = (block_sums(a, size) for a in (weights, weights * self.data[top:bottom]))
            np.divide(sums, np.maximum(total, np.float32(1e-30)), out=means[rows])
            np.divide(total, size**2, out=data_weight[rows])

        map_row_ranges(fill, self.data.shape, size)
        domain = None if self.domain is None else np.minimum(block_sums(self.domain, size), 1)
        return TVProblem(means, data_weight, domain)


@dataclass(frozen=True, eq=False)
class TVSolution:
    """The primal and dual variables of `solve_tv` on each grid, for a warm start."""

    values: np.ndarray
    weight: float
    across: np.ndarray
    down: np.ndarray
    coarser: "TVSolution | None"
    iterations: int


def denoise_tv(values: ArrayLike, weight: float, *, tolerance: float | None = None) -> np.ndarray:
    """Solve ``argmin_u 1/2 ‖u - values‖² + weight · TV(u)``.

    TV is isotropic, with forward differences. `weight` means the same as in scikit-image's
    `denoise_tv_chambolle`.

    Parameters
    ----------
    values
        A 2-D array of finite numbers.
    weight
        Zero or more. Larger is flatter.
    tolerance
        The solver stops once the duality gap proves that ``‖u - exact‖`` is at most this share of
        ``‖u - values‖``. The true error is usually a tenth of that bound or less. The default is
        0.04 to 0.1, and less on arrays smaller than 256², where iterations cost next to nothing.

    Returns
    -------
    Float32 for a float32 input, otherwise float64. The iterations run in float32.

    Examples
    --------
    >>> denoise_tv([[0.0, 0.0, 4.0, 4.0]], 2).round(1)
    array([[1., 1., 3., 3.]])
    """
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"values must be real numbers, not {values.dtype}.")
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"values must be a 2-D array, not of shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("values holds NaN or infinities. Fill them first.")
    if not isinstance(weight, numbers.Real) or not 0 <= weight < np.inf:
        raise ValueError(f"weight must be a finite number of zero or more, not {weight!r}.")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be above zero, not {tolerance!r}.")

    dtype = np.float32 if values.dtype == np.float32 else np.float64
    centre = values.mean(dtype=np.float64)
    centred = np.subtract(values, centre, dtype=np.float64, order="C")
    spread = float(np.abs(centred).max())
    if weight == 0 or spread == 0:
        return values.astype(dtype)
    data = (centred / spread).astype(np.float32)
    tolerance = tolerance or _default_tolerance(data, weight / spread)
    solution = solve_tv(TVProblem(data, np.ones_like(data)), weight / spread, tolerance)
    return (solution.values.astype(np.float64) * spread + centre).astype(dtype)


def _default_tolerance(data: np.ndarray, weight: float) -> float:
    """Return a tolerance that allows for the gap overstating the error at large weights."""
    overstatement = np.clip(np.sqrt(weight / (2 * float(data.std()))), 1, 2.5)
    return float(0.04 * overstatement * np.clip(np.sqrt(data.size) / 256, 0.05, 1))


def solve_tv(
    problem: TVProblem, weight: float, tolerance: float, start: TVSolution | None = None
) -> TVSolution:
    """Minimize ``1/2 Σ data_weight · (u - data)² + weight · TV(u)``.

    `tolerance` is as in `denoise_tv`. `start` may be the solution for another weight.
    """
    return _solve(problem, weight, tolerance, _MAX_BATCHES, start)


def _solve(
    problem: TVProblem, weight: float, tolerance: float, batches: int, start: TVSolution | None
) -> TVSolution:
    data = problem.data
    across, down = zero_dual(data.shape)
    if weight < 1e-9 or not problem.data_weight.any():
        return TVSolution(data, weight, across, down, None, 0)
    weight = min(weight, 1e9)  # far beyond a flat solution; its square must fit in float32
    if max(data.shape) <= _COARSEST:
        flat = np.full_like(data, np.average(data, weights=problem.data_weight))
        return _iterate(
            problem, tolerance, batches, TVSolution(flat, weight, across, down, None, 0)
        )

    last = start.coarser if start else None
    coarser = _solve(
        problem.coarsened(2), weight / 2, tolerance * _COARSE_TIGHTENING, _MAX_COARSE_BATCHES, last
    )
    if start is None or last is None:
        values = np.empty_like(data)

        def refine(top: int, bottom: int) -> None:
            clear_dual(across, down, top, bottom)
            interpolate(coarser.values, 2, values, top, bottom)
            add_upsampled_dual(coarser.across, coarser.down, across, down, top, bottom)

        map_row_ranges(refine, data.shape)
    else:
        # Keep the fine detail of the last solution, and take the change from the coarser grid.
        values = start.values + upsample_cells(coarser.values - last.values, 2, data.shape)
        across, down = start.across.copy(), start.down.copy()
        add_upsampled_dual(
            coarser.across - last.across, coarser.down - last.down, across, down, 0, len(data)
        )
    return _iterate(
        problem, tolerance, batches, TVSolution(values, weight, across, down, coarser, 0)
    )


def _iterate(
    problem: TVProblem, tolerance: float, batches: int, solution: TVSolution
) -> TVSolution:
    """Improve `solution` in place until its duality gap is small enough."""
    data, data_weight, values = problem.data, problem.data_weight, solution.values

    def moments() -> tuple[float, float, float]:
        mass = float(data_weight.sum())
        mean = float((data_weight * data).sum()) / mass
        squares = np.square(deviations := data - np.float32(mean), out=deviations)
        return (
            mass,
            mean,
            np.sqrt(float(np.multiply(data_weight, squares, out=squares).sum()) / mass),
        )

    def arrays() -> tuple[np.ndarray, np.ndarray, int, int]:
        domain = np.ones_like(data) if problem.domain is None else problem.domain
        counts = (int(np.count_nonzero(each != 0)) for each in (data_weight, domain))
        return domain, pad_last_column(values), next(counts), next(counts)

    (mass, mean, spread), (domain, extrapolated, n_weighted, n_inside) = run_concurrently(
        [moments, arrays], data.shape
    )
    typical_weight = mass / n_weighted
    step = float(np.clip(0.25 * spread * typical_weight / solution.weight, _SMALLEST_STEP, 1))
    # Holes converge slowly and matter little: all of them together count no more than the data.
    hole_weight = min(1, n_weighted / n_inside)
    constants = np.array([solution.weight, mean, typical_weight, hole_weight], np.float32)
    dual = solution.across, solution.down
    steps, momentum = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    has_domain = problem.domain is not None
    sweep = partial(
        _sweep,
        data,
        data_weight,
        domain,
        has_domain,
        constants[0],
        steps,
        momentum,
        values,
        extrapolated,
        *dual,
    )
    gaps = partial(_gaps, data, data_weight, domain, values, *dual, constants)
    for batch in range(1, batches + 1):  # noqa: B007
        for n in range(_BATCH):
            theta = (1 + step) ** -0.5 if step > _SMALLEST_STEP else 1.0
            steps[n], momentum[n] = step / typical_weight, theta
            step *= theta
        iterate_in_bands(sweep, data.shape, _BATCH)
        checkpoint()
        residual, gap, gap_if_flat = np.sum(map_row_ranges(gaps, data.shape), axis=0)
        max_gap = tolerance**2 * residual + 1e-12 * mass * spread**2
        if 2 * gap <= max_gap:
            break
        # At a huge weight, rounding alone keeps TV's gap up. A constant solution has none.
        if 2 * gap_if_flat <= max_gap / 100:
            values[:] = mean
            break
    return replace(solution, iterations=batch * _BATCH)


@kernel
def _sweep(
    data: np.ndarray,
    data_weight: np.ndarray,
    domain: np.ndarray,
    has_domain: bool,
    radius: Real,
    steps: np.ndarray,
    momentum: np.ndarray,
    values: np.ndarray,
    extrapolated: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Run a batch of iterations in place, each one row behind the last to stay in the cache."""
    width = data.shape[1]
    for front in fronts(rows):
        for n in range(len(rows)):
            y, step, theta = front - n, steps[n], momentum[n]
            if rows[n, 0] <= y < rows[n, 1]:
                dual_ascent(
                    extrapolated, across, down, y, np.float32(1 / NORM_SQUARED) / step, radius
                )
                for x in range(width if has_domain else 0):
                    across[y, x + 1] *= domain[y, x]
                    down[y + 1, x] *= domain[y, x]
            if not rows[n, 2] <= y < rows[n, 3]:
                continue
            for x in range(width):
                force = divergence(across, down, y, x) + data_weight[y, x] * (
                    data[y, x] - values[y, x]
                )
                change = step * force / (np.float32(1) + step * data_weight[y, x])
                value = values[y, x] + change
                values[y, x] = value
                extrapolated[y, x] = value + theta * change
            extrapolated[y, width] = extrapolated[y, width - 1]


@kernel
def _gaps(
    data: np.ndarray,
    data_weight: np.ndarray,
    domain: np.ndarray,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    constants: np.ndarray,
    top: int,
    bottom: int,
) -> tuple[float, float, float]:
    """Return ``‖u - data‖²``, the duality gap, and the gap of a constant u, in these rows."""
    radius, mean, hole_weight = constants[0], constants[1], constants[3]
    half = np.float32(0.5) / constants[2]
    height, width = data.shape
    steps = np.zeros(width, np.float32)
    sum_of_squares = gap = gap_if_flat = 0.0
    for y in range(top, bottom):
        below = min(y + 1, height - 1)
        for x in range(width - 1):
            steps[x] = values[y, x + 1] - values[y, x]
        row_squares = row_gap = row_if_flat = np.float32(0)
        for x in range(width):
            a, d, w = steps[x], values[below, x] - values[y, x], data_weight[y, x]
            tv_term = radius * domain[y, x] * np.sqrt(a * a + d * d)
            tv_term -= across[y, x + 1] * a + down[y + 1, x] * d
            div, residual = divergence(across, down, y, x), values[y, x] - data[y, x]
            gap_weight = max(hole_weight, min(np.float32(1), np.float32(4) * half * w))
            row_squares += w * residual * residual
            row_gap += gap_weight * (tv_term + half * (w * residual - div) ** 2)
            row_if_flat += gap_weight * half * (w * (mean - data[y, x]) - div) ** 2
        sum_of_squares += float(row_squares)
        gap += float(row_gap)
        gap_if_flat += float(row_if_flat)
    return sum_of_squares, gap, gap_if_flat
