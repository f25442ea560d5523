from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from napari_regularity.solvers.potts import solve_simplex
from tests.convex import minimize, total_variation


def energy(costs, shares, weight):
    return sum(
        cp.sum(cp.multiply(cost, share)) + weight * total_variation(share)
        for cost, share in zip(costs, shares, strict=True)
    )


@pytest.mark.parametrize(
    ("shape", "weight"), [((2, 19, 23), 0.2), ((3, 41, 9), 0.1), ((7, 12, 13), 0.3)]
)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_comes_as_close_to_a_general_convex_solver_as_it_promises(shape, weight, tolerance):
    costs = np.random.default_rng(shape).random(shape)
    shares = [cp.Variable(shape[1:], nonneg=True) for _ in costs]
    least = minimize(energy(costs, shares, weight), [sum(shares) == 1])

    found = solve_simplex(costs, weight, tolerance).shares
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-5)
    excess = energy(costs, found, weight).value - least
    assert -1e-3 < excess < tolerance * weight * costs[0].size + 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_labels_of_brute_force_on_a_line(seed):
    costs = np.random.default_rng(seed).random((3, 8))
    best = min(
        product(range(3), repeat=8),
        key=lambda labels: costs[labels, range(8)].sum() + 0.3 * np.count_nonzero(np.diff(labels)),
    )
    assert tuple(solve_simplex(costs[:, None], 0.15, 1e-6).shares.argmax(axis=0)[0]) == best


@pytest.mark.parametrize(("weight", "survives"), [(4, True), (6, False)])
def test_a_disc_survives_while_its_area_pays_for_its_border(weight, survives):
    # πr² against 2 · weight · 2πr: with r = 20 the disc vanishes at a weight of 5.
    disc = np.hypot(*np.indices((101, 101)) - 50) < 20
    labels = solve_simplex(np.stack([disc, ~disc]) * 1.0, weight, 1e-5).shares.argmax(axis=0)
    assert np.mean(labels != (disc & survives)) < 0.005


def test_no_weight_gives_each_pixel_its_cheapest_class():
    costs = (
        np.random.default_rng(0).integers(0, 10**3, (32, 40, 37))
        + np.arange(32)[:, None, None] / 50
    )
    np.testing.assert_array_equal(
        solve_simplex(costs, 0).shares.argmax(axis=0), costs.argmin(axis=0)
    )


def test_a_warm_start_is_left_alone_and_saves_work():
    costs = np.random.default_rng(0).random((4, 30, 30))
    first = solve_simplex(costs, 0.2, 1e-4)
    before = first.shares.copy()
    again = solve_simplex(costs, 0.2, 1e-4, first)
    np.testing.assert_array_equal(first.shares, before)
    assert again.iterations < first.iterations / 3


def test_a_border_goes_where_it_is_cheap():
    costs = np.zeros((2, 40, 60), np.float32)
    costs[1, :, :10] = costs[0, :, 50:] = 5
    prices = np.ones((40, 60), np.float32)
    prices[:, 17] = 0.2
    shares = solve_simplex(costs, 1.0, 1e-4, prices=prices).shares
    assert (shares.argmax(axis=0) == (np.arange(60) > 17)).all()
