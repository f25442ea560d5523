import cvxpy as cp
import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

from napari_regularity import phantom
from napari_regularity.solvers import denoise_tv
from napari_regularity.solvers.tv import TVProblem, solve_tv
from tests.convex import minimize, rms, total_variation


def noisy_ellipse(shape, seed=0, deviation=0.25):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return (0.3 * phantom("ellipse", shape) + deviation * noise).astype(np.float32)


def exact(data, weight, data_weight=1.0):
    u = cp.Variable(data.shape)
    minimize(
        cp.sum_squares(cp.multiply(np.sqrt(data_weight), u - data)) / 2
        + weight * total_variation(u)
    )
    return u.value


@pytest.mark.parametrize("weight", [0.1, 0.5])
def test_agrees_with_scikit_image_run_to_convergence(weight):
    data = noisy_ellipse((48, 61)).astype(float)
    converged = denoise_tv_chambolle(data, weight=weight, eps=0, max_num_iter=8000)
    assert rms(denoise_tv(data, weight), converged) < 1e-3


@pytest.mark.parametrize("shape", [(37, 53), (2, 90), (70, 3)])
@pytest.mark.parametrize("weight", [0.05, 1.0])
def test_agrees_with_a_general_convex_solver(shape, weight):
    data = noisy_ellipse(shape)
    assert rms(denoise_tv(data, weight), exact(data, weight)) < 1e-3


def test_data_weights_and_holes_agree_with_a_general_convex_solver():
    data = noisy_ellipse((40, 45))
    data_weight = np.random.default_rng(1).uniform(0.2, 1, data.shape).astype(np.float32)
    data_weight[5:20, :15] = 0
    found = solve_tv(TVProblem(data, data_weight), 0.4, 0.01).values
    assert rms(found[data_weight > 0], exact(data, 0.4, data_weight)[data_weight > 0]) < 1e-3


def test_a_step_shrinks_by_the_closed_form():
    step = np.tile(np.r_[np.zeros(100), np.ones(156)], (256, 1))
    expected = np.where(step == 0, 5 / 100, 1 - 5 / 156)
    assert rms(denoise_tv(step, 5), expected) < 2e-3


@pytest.mark.parametrize("deviation", [0.05, 0.25, 0.5])
def test_the_default_is_close_to_convergence_on_a_full_size_map(deviation):
    data = noisy_ellipse((256, 256), deviation=deviation)
    assert rms(denoise_tv(data, 2), denoise_tv(data, 2, tolerance=0.004)) < 0.002


def test_a_warm_start_reaches_the_same_answer_in_fewer_iterations():
    data = noisy_ellipse((128, 150))
    data_weight = np.ones_like(data)
    cold = solve_tv(TVProblem(data, data_weight), 0.6, 0.05)
    warm = solve_tv(
        TVProblem(data, data_weight),
        0.6,
        0.05,
        start=solve_tv(TVProblem(data, data_weight), 0.58, 0.05),
    )
    assert rms(warm.values, cold.values) < 2e-3
    assert warm.iterations < cold.iterations


def test_extreme_weights_and_values():
    data = noisy_ellipse((50, 70)).astype(float)
    np.testing.assert_array_equal(denoise_tv(data, 0), data)
    np.testing.assert_allclose(denoise_tv(data, 1e12), data.mean(), atol=1e-5)
    assert rms((denoise_tv(1e-9 * data + 1, 1e-9) - 1) * 1e9, denoise_tv(data, 1)) < 1e-3
    assert denoise_tv([[3]], 1) == 3


@pytest.mark.parametrize(
    ("values", "weight", "cause"),
    [
        (np.ones(5), 1, "2-D"),
        (np.full((4, 4), np.nan), 1, "NaN"),
        (np.ones((4, 4), complex), 1, "real"),
        (np.ones((4, 4)), -1, "zero or more"),
        (np.ones((4, 4)), np.nan, "finite"),
    ],
)
def test_refusals(values, weight, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        denoise_tv(values, weight)


def test_outside_the_domain_is_like_beyond_the_edge():
    data, data_weight, domain = np.zeros((3, 600, 600), np.float32)
    data[200:264, 200:264], data_weight[200:264, 200:264] = noisy_ellipse((64, 64)), 1
    domain[198:266, 198:266] = 1
    answer = solve_tv(TVProblem(data, data_weight, domain), 0.5, 0.1)
    assert answer.iterations < 200
    assert rms(answer.values[200:264, 200:264], denoise_tv(noisy_ellipse((64, 64)), 0.5)) < 0.004
