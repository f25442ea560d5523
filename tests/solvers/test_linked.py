"""The linked solvers against a general convex solver, and several cores against one."""

import cvxpy as cp
import numpy as np
import pytest

from napari_regularity.solvers import parallel
from napari_regularity.solvers.coupling import PlaneCoupling
from napari_regularity.solvers.stack_tv import denoise_linked, partition_linked
from napari_regularity.solvers.tv import TVProblem, denoise_tv
from tests.convex import minimize, rms, total_variation

RANDOM = np.random.default_rng(0)
TIES = PlaneCoupling.between(np.array([[0, 0], [0, 1], [1, 0], [1, 1], [1, 2]]), [0.3, 1.0])
PAIRS = [(0, 0, 2), (0, 1, 3), (1, 0, 1), (1, 2, 3), (1, 3, 4)]  # an axis, and two planes
DATA = RANDOM.standard_normal((5, 9, 14)).astype(np.float32) + 2 * (np.arange(14) > 6)
DATA = DATA.astype(np.float32)


def variation(planes, cell):
    relief, prices = TIES.relief()[TIES.places], TIES.prices()[:, TIES.places]
    within = sum(share * total_variation(u) for share, u in zip(relief, planes, strict=True))
    through = (prices[axis, a] * cp.sum(cp.abs(planes[a] - planes[b])) for axis, a, b in PAIRS)
    return within + cell * sum(through)


def test_denoising_reaches_the_minimum():
    data_weight = RANDOM.uniform(0.3, 1, DATA.shape).astype(np.float32)
    planes = [cp.Variable(DATA.shape[1:]) for _ in DATA]
    rows = zip(data_weight, planes, DATA, strict=True)
    fit = sum(cp.sum(cp.multiply(w, cp.square(u - data))) for w, u, data in rows)
    minimize(fit / 2 + 0.8 * variation(planes, 2))
    found = denoise_linked(list(map(TVProblem, DATA, data_weight)), TIES, 2, 0.8, 0.005)
    assert rms(np.array(found), [u.value for u in planes]) < 0.005


def test_the_partition_reaches_the_minimum():
    planes, rises = [cp.Variable(DATA.shape[1:]) for _ in DATA], 1 - DATA
    paid = sum(cp.sum(cp.multiply(rise, u)) for rise, u in zip(rises, planes, strict=True))
    objective = paid + 2 * 0.7 * variation(planes, 4)
    least = minimize(objective, [bound for u in planes for bound in (u >= 0, u <= 1)])
    found = partition_linked([np.stack([0 * rise, rise]) for rise in rises], TIES, 4, 0.7, 1e-4)
    for u, shares in zip(planes, found.shares, strict=True):
        u.value = shares[1]
    assert objective.value == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_several_cores_give_the_answer_of_one(count, monkeypatch):
    data = RANDOM.standard_normal((5, 131, 40)).astype(np.float32)
    problems = [TVProblem(plane, np.ones_like(plane)) for plane in data]

    def answers(cores):
        monkeypatch.setattr(parallel, "available_cores", lambda: cores)
        return [*denoise_linked(problems, TIES, 2, 0.8, 0.05), denoise_tv(data[0], 0.8)]

    monkeypatch.setattr(parallel, "_MIN_CELLS", 100)
    np.testing.assert_array_equal(answers(count), answers(1))
