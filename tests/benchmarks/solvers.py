"""`denoise_tv` against the other isotropic TV solvers, each run until it is as close.

OpenCV is absent because its only TV solver, `denoise_TVL1`, has an L1 data term: another problem.
"""

import time
from functools import partial

import numpy as np
import pyproximal
from scico import functional, linop, loss
from scico.optimize import PDHG
from scico.optimize.admm import ADMM, LinearSubproblemSolver
from skimage.restoration import denoise_tv_bregman, denoise_tv_chambolle

from napari_regularity import estimate_regularity
from napari_regularity.solvers import denoise_tv
from tests.benchmarks.report import best_times, table
from tests.fields import field

WEIGHT = 2.0
CLOSE = 0.004
PATIENCE = 40  # seconds for one run


def chambolle(data, iterations):
    return denoise_tv_chambolle(data, weight=WEIGHT, eps=0, max_num_iter=iterations)


def bregman(data, iterations):
    return denoise_tv_bregman(data, weight=1 / WEIGHT, eps=0, max_num_iter=iterations)


def fast_gradient_projection(data, iterations):
    solver = pyproximal.TV(data.shape, sigma=WEIGHT, niter=iterations, rtol=0)
    return solver.prox(data.ravel(), 1).reshape(data.shape)


def scico_solver(data, kind, step):
    """Set up and compiled once, outside the timing; `step` was the best of a coarse search."""
    fidelity, norm = loss.SquaredL2Loss(y=data), WEIGHT * functional.L21Norm()
    gradient = linop.FiniteDifference(data.shape, append=0, jit=True)

    def build():
        if kind == "ADMM":
            inner = LinearSubproblemSolver(cg_kwargs={"tol": 1e-3, "maxiter": 20})
            return ADMM(fidelity, [norm], [gradient], [step], x0=data, subproblem_solver=inner)
        return PDHG(fidelity, norm, gradient, tau=step, sigma=1 / (8 * step), x0=data)

    def solve(_, iterations):
        solver = build()
        for _ in range(iterations):
            solver.step()
        return np.asarray(solver.x)

    solve(data, 2)
    return solve


def until_close(solver, data, error):
    """The iterations, seconds and error of the shortest run that gets close, to within 20 %."""
    iterations, last = 8, np.inf
    while True:
        start = time.perf_counter()
        reached = error(solver(data, iterations))
        seconds = time.perf_counter() - start
        if reached <= CLOSE or seconds > PATIENCE or abs(last - reached) < 1e-7:
            return iterations, seconds, reached
        iterations, last = int(iterations * (2 if reached > 3 * CLOSE else 1.2)), reached


def main():
    data = np.ascontiguousarray(estimate_regularity(field((0.5, 0.7), (512, 512))[0])[::2, ::2])
    # From another library, so that the yardstick owes nothing to the solver that it judges.
    converged = fast_gradient_projection(data.astype(np.float64), 8000)

    def error(found):
        return float(np.sqrt(np.mean((found - converged) ** 2)))

    ours = best_times({"ours": partial(denoise_tv, data, WEIGHT)}, 20)["ours"]
    peers = {
        "scikit-image `denoise_tv_chambolle`": chambolle,
        "scikit-image `denoise_tv_bregman`": bregman,
        "PyProximal `TV`": fast_gradient_projection,
        "SCICO `PDHG`": scico_solver(data, "PDHG", 0.01),
        "SCICO `ADMM`": scico_solver(data, "ADMM", 100.0),
    }

    def rows():
        yield "`denoise_tv`, as called by default", "", ours, error(denoise_tv(data, WEIGHT)), 1
        for name, solver in peers.items():
            iterations, seconds, reached = until_close(solver, data, error)
            ratio = round(seconds / ours) if reached <= CLOSE else "never as close"
            yield name, iterations, seconds, reached, ratio

    header = ["Solver", "Iterations", "Seconds", "rms error", "Times ours"]
    table(f"A 256² map at weight {WEIGHT:g}, to within {CLOSE} rms", header, rows())


if __name__ == "__main__":
    main()
