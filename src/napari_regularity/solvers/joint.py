"""Joint estimation of a map and its regression weights: the paper's Algorithm 1.

With X the series at a pixel and w its weights, minimizes over the map u and all w::

    Σ [ 1/2 (w·X - u)² + rho/2 ‖w - prior‖² + eta_1 d(w, Σw = 0) + eta_2 d(w, Σ jw = 1) ]
        + weight · TV(u)

where d is the distance to a hyperplane. The paper has ``rho = 0``, and then any constant u fits
exactly at no cost.
"""

from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.differences import (
    NORM_SQUARED,
    divergence,
    dual_ascent,
    pad_last_column,
    zero_dual,
)
from napari_regularity.solvers.tv import TVSolution

_BATCH = 32
_MAX_BATCHES = 1000
_MAP_STEP = 0.03
_CONSTRAINT_STEP = 1.0


@dataclass(frozen=True, eq=False)
class JointProblem:
    """The series to regress at each pixel, and the prior on the regression weights."""

    series: np.ndarray  # X, float32 (J, rows, columns)
    data_weight: np.ndarray  # multiplies a pixel's squared error; zero where there is no data
    abscissae: np.ndarray  # j, (J,)
    prior: np.ndarray  # (J,), on both hyperplanes
    rho: float

    def residuals(self) -> np.ndarray:
        """Return the residuals of the least-squares line through each series."""
        lines = np.stack([np.ones(len(self.abscissae)), self.abscissae], axis=1)
        projection = np.eye(len(lines)) - lines @ np.linalg.pinv(lines)
        return np.einsum("ij,jyx->iyx", projection.astype(np.float32), self.series)

    def equivalent_weight(self) -> np.ndarray:
        """Return the data weight of the plain TV problem that remains under hard constraints.

        It is ``data_weight · rho / (rho + data_weight · ‖residuals‖²)``.
        """
        squares = self.data_weight * np.square(self.residuals()).sum(axis=0)
        if len(self.prior) == 2:
            return self.data_weight  # two constraints fix two weights
        return self.data_weight * np.float32(self.rho) / (np.float32(self.rho + 1e-30) + squares)

    def constrained_weights(self, values: np.ndarray) -> np.ndarray:
        """Return the optimal weights on both hyperplanes for the map `values`."""
        prior, residuals = self.prior.astype(np.float32), self.residuals()
        error = self.data_weight * (values - np.einsum("j,jyx->yx", prior, self.series))
        squares = self.data_weight * np.square(residuals).sum(axis=0)
        return prior[:, None, None] + residuals * error / (np.float32(self.rho + 1e-6) + squares)


def solve_joint(
    problem: JointProblem,
    eta: tuple[float, float],
    weight: float,
    tolerance: float,
    start: TVSolution,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the optimal map and weights (J, rows, columns), starting from a solution of TV.

    The solver stops when the root mean square of the optimality residual is below `tolerance`.
    """
    dual = start.across.copy(), start.down.copy()
    return _solve(problem, eta, weight, tolerance, start.values.copy(), *dual, _MAP_STEP)


def best_weights(
    problem: JointProblem, eta: tuple[float, float], tolerance: float, values: np.ndarray
) -> np.ndarray:
    """Return the weights that minimize the objective for the fixed map `values`."""
    return _solve(problem, eta, 0, tolerance, values.copy(), *zero_dual(values.shape), 0)[1]


def _solve(
    problem: JointProblem,
    eta: tuple[float, float],
    weight: float,
    tolerance: float,
    values: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    map_step: float,
) -> tuple[np.ndarray, np.ndarray]:
    weights = problem.constrained_weights(values)
    extrapolated, multiplier = pad_last_column(values), np.zeros_like(values)
    # The paper's one step, set by the largest ‖X‖ anywhere, would let one outlier stall all pixels.
    lipschitz = problem.data_weight * np.square(problem.series).sum(axis=0) + np.float32(
        problem.rho
    )
    steps = 1 / (lipschitz + np.float32(1.1 * _CONSTRAINT_STEP))
    constants = np.array(
        [max(weight, 1e-9), problem.rho, *np.minimum(eta, 1e30), map_step], np.float32
    )
    abscissae, prior = problem.abscissae.astype(np.float32), problem.prior.astype(np.float32)
    for _ in range(_MAX_BATCHES):
        last_values, last_weights = values.copy(), weights.copy()
        _sweep(
            problem.series,
            problem.data_weight,
            abscissae,
            prior,
            constants,
            steps,
            values,
            weights,
            extrapolated,
            across,
            down,
            multiplier,
        )
        checkpoint()
        residual = np.mean(np.square((values - last_values) / _MAP_STEP))
        residual += np.mean(np.square((weights - last_weights) / steps).sum(axis=0))
        if np.sqrt(residual) / _BATCH <= tolerance:
            break
    return values, weights


@kernel
def _sweep(
    series: np.ndarray,
    data_weight: np.ndarray,
    abscissae: np.ndarray,
    prior: np.ndarray,
    constants: np.ndarray,
    steps: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    extrapolated: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    multiplier: np.ndarray,
) -> None:
    """Run a batch of iterations in place.

    The multiplier of ``Σ jw = 1`` always points along j, so one number per pixel holds it.
    """
    length, height, width = series.shape
    radius, rho, eta_sum, eta_slope = constants[0], constants[1], constants[2], constants[3]
    step, dual_step = constants[4], np.float32((1 / _MAP_STEP - 1) / NORM_SQUARED)
    squared_norm = np.float32(0)
    for j in range(length):
        squared_norm += abscissae[j] * abscissae[j]
    inverse_norm = np.float32(1) / np.sqrt(squared_norm)
    share, max_shift = np.float32(1 / length), eta_sum / np.float32(np.sqrt(length))
    error, total = np.empty(width, np.float32), np.empty(width, np.float32)
    slope, moved = np.empty(width, np.float32), np.empty((length, width), np.float32)
    for front in range(height + _BATCH - 1):
        for y in range(min(height - 1, front), max(-1, front - _BATCH), -1):
            dual_ascent(extrapolated, across, down, y, dual_step, radius)
            for x in range(width):
                error[x], total[x], slope[x] = -data_weight[y, x] * values[y, x], 0, -1
            for j in range(length):
                for x in range(width):
                    error[x] += data_weight[y, x] * weights[j, y, x] * series[j, y, x]
            for x in range(width):
                change = step * (divergence(across, down, y, x) + error[x])
                values[y, x] += change
                extrapolated[y, x] = values[y, x] + change
            extrapolated[y, width] = extrapolated[y, width - 1]
            for j in range(length):
                normal, centre = abscissae[j] * inverse_norm, prior[j]
                for x in range(width):
                    gradient = error[x] * series[j, y, x] + rho * (weights[j, y, x] - centre)
                    gradient += multiplier[y, x] * normal
                    moved[j, x] = weights[j, y, x] - steps[y, x] * gradient
                    total[x] += moved[j, x]
            for x in range(width):
                limit = steps[y, x] * max_shift
                total[x] = min(limit, max(-limit, total[x] * share))
            for j in range(length):
                abscissa = abscissae[j]
                for x in range(width):
                    value = moved[j, x] - total[x]
                    slope[x] += abscissa * (value + value - weights[j, y, x])
                    weights[j, y, x] = value
            for x in range(width):
                pushed = multiplier[y, x] + np.float32(_CONSTRAINT_STEP) * slope[x] * inverse_norm
                multiplier[y, x] = min(eta_slope, max(-eta_slope, pushed))
