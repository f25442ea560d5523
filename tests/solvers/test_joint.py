import cvxpy as cp
import numpy as np
import pytest

from napari_regularity.solvers.joint import JointProblem, solve_joint
from napari_regularity.solvers.tv import TVProblem, solve_tv
from tests.convex import minimize, rms, total_variation

OCTAVES = np.arange(1, 5)
PRIOR = np.array([-0.3, -0.1, 0.1, 0.3])
SHAPE = (12, 14)
WEIGHT = 0.1


def problem(rho):
    slopes = np.where(np.arange(SHAPE[1]) < 6, 0.3, 0.8)
    noise = np.random.default_rng(0).standard_normal((4, *SHAPE))
    series = (OCTAVES[:, None, None] - 2) * slopes + 0.5 * noise
    return JointProblem(series.astype(np.float32), np.ones(SHAPE, np.float32), OCTAVES, PRIOR, rho)


def fixed_slopes(joint):
    return np.tensordot(PRIOR, joint.series, 1).astype(np.float32)


def from_scratch(joint, eta):
    """Algorithm 1 from the raw slopes, so that it owes nothing to the fast path."""
    start = solve_tv(TVProblem(fixed_slopes(joint), joint.data_weight), 0, 1)
    return solve_joint(joint, eta, WEIGHT, 1e-5, start)


def exact(joint, eta):
    u, w = cp.Variable(SHAPE), cp.Variable((4, np.prod(SHAPE)))
    fit = cp.sum(cp.multiply(w, joint.series.reshape(4, -1)), axis=0) - cp.vec(u, "C")
    minimize(
        cp.sum_squares(fit) / 2
        + joint.rho / 2 * cp.sum_squares(w - PRIOR[:, None])
        + eta[0] * cp.norm1(cp.sum(w, axis=0)) / 2
        + eta[1] * cp.norm1(OCTAVES @ w - 1) / np.linalg.norm(OCTAVES)
        + WEIGHT * total_variation(u)
    )
    return u.value, w.value.reshape(4, *SHAPE)


@pytest.mark.parametrize("eta", [(0.02, 0.05), (0.2, 0.1), (1000, 1000)])
def test_agrees_with_a_general_convex_solver(eta):
    joint = problem(rho=1.0)
    for found, expected in zip(from_scratch(joint, eta), exact(joint, eta), strict=True):
        assert rms(found, expected) < 1e-3


def test_the_fast_path_agrees_with_algorithm_1_at_a_large_eta():
    joint = problem(rho=0.7)
    values, weights = from_scratch(joint, (1000, 1000))
    fast = solve_tv(TVProblem(fixed_slopes(joint), joint.equivalent_weight()), WEIGHT, 0.005).values
    assert rms(fast, values) < 1e-3
    assert rms(joint.constrained_weights(fast), weights) < 1e-3


def test_the_problem_as_printed_has_a_flat_answer():
    assert from_scratch(problem(rho=0.0), (1000, 1000))[0].std() < 0.01
    assert from_scratch(problem(rho=1.0), (1000, 1000))[0].std() > 0.2
