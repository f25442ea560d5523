import cvxpy as cp
import numpy as np
import pytest

from napari_regularity.solvers.tgv import solve_tgv
from napari_regularity.solvers.tv import TVProblem
from tests.convex import minimize, rms


def exact(data, data_weight, edges, weight, length):
    height, width = data.shape
    u = cp.Variable((height, width))
    across, down = cp.Variable((height, width - 1)), cp.Variable((height - 1, width))

    def sizes(*parts):
        padded = [np.eye(height, p.shape[0]) @ p @ np.eye(p.shape[1], width) for p in parts]
        return cp.norm(cp.vstack([cp.vec(p, "C") for p in padded]), axis=0)

    jumps = sizes(cp.diff(u, axis=1) - across, cp.diff(u, axis=0) - down)
    shear = (cp.diff(across, axis=0) + cp.diff(down, axis=1)) / np.sqrt(2)
    bends = sizes(cp.diff(across, axis=1), cp.diff(down, axis=0), shear)
    misfit = cp.sum(cp.multiply(data_weight, cp.square(u - data))) / 2
    minimize(misfit + weight * (edges.ravel() @ jumps + length * cp.sum(bends)))
    return u.value


@pytest.mark.parametrize(("weight", "length", "even"), [(0.1, 1, True), (0.3, 4, False)])
def test_the_answer_is_cvxpys(weight, length, even):
    random = np.random.default_rng(0)
    y, x = np.indices((17, 26))
    data = 0.03 * x + 0.002 * y**2 + 0.6 * (np.hypot(y - 8, x - 12) < 6)
    data += random.normal(0, 0.1, data.shape)
    data_weight, edges = (
        np.ones((2, *data.shape)) if even else random.uniform(0.1, 1, (2, *data.shape))
    )
    problem = TVProblem(*(a.astype(np.float32) for a in (data, data_weight, edges)))
    expected = exact(data, data_weight, edges, weight, length)
    assert rms(expected, data) > 0.05
    assert rms(solve_tgv(problem, weight, length, 1e-6).values, expected) < 1e-4
    assert rms(solve_tgv(problem, weight, length, 3e-4).values, expected) < 3e-3


@pytest.mark.parametrize("shape", [(30, 41), (1, 20), (2, 2)])
def test_a_plane_is_kept_and_carried_across_a_hole(shape):
    y, x = np.indices(shape)
    plane = (0.01 * x - 0.02 * y).astype(np.float32)
    data_weight = np.ones_like(plane)
    data_weight[10:16, 10:20] = 0
    found = solve_tgv(TVProblem(plane * data_weight, data_weight), 1, 4, 1e-6).values
    np.testing.assert_allclose(found, plane, atol=1e-3)
