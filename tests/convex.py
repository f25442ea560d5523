"""Total variation for a general convex solver, to check ours against."""

import cvxpy as cp
import numpy as np


def total_variation(u):
    height, width = u.shape
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((height, 1))])
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, width))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(across, "C"), cp.vec(down, "C")]), axis=0))


def minimize(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def rms(a, b):
    return float(np.sqrt(np.mean(np.square(a - b))))
