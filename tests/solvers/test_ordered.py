from itertools import pairwise, product

import cvxpy as cp
import numpy as np
import pytest

from napari_regularity.solvers.potts import solve_ordered
from tests.convex import minimize, total_variation


def energy(rises, levels, weight):
    return sum(
        cp.sum(cp.multiply(rise, level)) + weight * total_variation(level)
        for rise, level in zip(rises, levels, strict=True)
    )


@pytest.mark.parametrize("n_classes", [2, 3, 4, 6])
def test_reaches_the_minimum_of_a_general_convex_solver(n_classes):
    # Random costs, so that the order constraints bind.
    costs = np.random.default_rng(n_classes).random((n_classes, 19, 23))
    rises = np.diff(costs, axis=0).astype(np.float32)
    levels = [cp.Variable(rises.shape[1:]) for _ in rises]
    least = minimize(energy(rises, levels, 0.1), [a >= b for a, b in pairwise([1, *levels, 0])])

    found = solve_ordered(rises, 0.1, 1e-5).above
    assert energy(rises, found, 0.1).value == pytest.approx(least, rel=1e-3)
    assert np.diff(found, axis=0).max(initial=0) < 1e-2


@pytest.mark.parametrize("seed", range(4))
def test_finds_the_labels_of_brute_force_on_a_line(seed):
    costs = np.random.default_rng(seed).random((3, 8))
    best = min(
        product(range(3), repeat=8),
        key=lambda labels: costs[labels, range(8)].sum() + 0.2 * np.abs(np.diff(labels)).sum(),
    )
    rises = np.diff(costs, axis=0)[:, None].astype(np.float32)
    assert tuple((solve_ordered(rises, 0.2, 1e-6).above > 0.5).sum(axis=0)[0]) == best
