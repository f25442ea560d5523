"""`tvw`: the map and the regression weights together, then thresholds.

With hard constraints on the weights this is `tv` in which a cell counts for more the better its
leaders follow a power law. With a finite `eta` that answer is the start of the paper's Algorithm 1.
"""

from dataclasses import replace

import numpy as np

from napari_regularity.estimation.leaders import regression_weights
from napari_regularity.methods.base import Patch, Training
from napari_regularity.methods.options import ETA, RHO
from napari_regularity.methods.paper import tv
from napari_regularity.methods.paper.model import Denoising, ThresholdModel
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.stack import Stack
from napari_regularity.solvers.joint import Joint, best_weights, solve_joint
from napari_regularity.solvers.tv import Denoised

_TOLERANCE = 2e-3
_TURNS = 3


class LearnedWeights(tv.TotalVariation):
    def begin(self, training: Training, settings: Settings) -> Denoising:
        level, mass = training.cached(_level_and_mass)
        if settings.smoothness is not None:
            return Denoising(settings.smoothness, level=level)
        trusts = (patch.cached(_trust, level, settings[RHO]) for patch in training.patches)
        kept = sum(float(trust.sum()) for trust in trusts) / mass
        return Denoising(tv.automatic_weight(training, settings) * (kept or 1), level=level)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        return _solve(patch, denoising, settings)[0]

    def weights(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        values, weights = _solve(patch, model.denoising, settings)
        if weights is None:
            return _problem(patch, model.level or 0, settings[RHO]).constrained_weights(values)
        return weights


def _level_and_mass(training: Training) -> tuple[float, float]:
    """Soft constraints see the leaders' level, so it is set to zero whatever the image's gain."""
    total = mass = 0.0
    for leaders in (patch.leaders for patch in training.patches):
        own = float(leaders.trust.sum())
        total += float((leaders.logs.mean(axis=0) * leaders.trust).sum()) + leaders.log_gain * own
        mass += own
    return total / mass, mass


def _problem(patch: Patch, level: float, rho: float) -> Joint:
    leaders, octaves = patch.leaders, patch.leaders.analysis.octaves
    series = leaders.logs + np.float32(leaders.log_gain - level)
    prior = regression_weights(octaves, leaders.analysis.weighting)
    return Joint(series, leaders.trust, octaves, prior, rho)


def _trust(patch: Patch, level: float, rho: float) -> np.ndarray:
    return _problem(patch, level, rho).equivalent_trust()


def _solve(
    patch: Patch, denoising: Denoising, settings: Settings
) -> tuple[np.ndarray, np.ndarray | None]:
    if patch.stack is not None:
        return patch.together(_solve_linked, denoising, settings[RHO], settings[ETA])
    hard = tv.solve(patch, denoising, patch.cached(_trust, denoising.level or 0, settings[RHO]))
    return patch.cached(_from_hard, hard, denoising, settings[RHO], settings[ETA])


def _solve_linked(
    stack: Stack[Patch], denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Soft constraints take turns: each plane's weights for the map, then the map of all."""
    level, (first, second) = denoising.level or 0, np.broadcast_to(eta, 2)
    trusts = stack.each(lambda patch: patch.cached(_trust, level, rho))
    if not any(trust.any() for trust in trusts):  # rho = 0: any constant will do
        measured = [patch.leaders for patch in stack.patches]
        mass = sum(float(each.trust.sum()) for each in measured) or 1
        mean = sum(float((each.trust * each.slope).sum()) for each in measured) / mass
        maps = [np.full_like(each.slope, mean) for each in measured]
    else:
        maps = tv.solve_linked(stack, denoising, trusts)
    if np.isinf(first) and np.isinf(second):
        return [(values, None) for values in maps]

    def refit(patch: Patch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = _problem(patch, level, rho)
        weights = best_weights(problem, (first, second), _TOLERANCE, values)
        return weights, (weights * problem.series).sum(axis=0)

    for _ in range(_TURNS):
        weights, slopes = zip(*stack.each(refit, maps), strict=True)
        maps = tv.solve_linked(stack, denoising, [None] * len(maps), slopes)
    return list(zip(maps, weights, strict=True))


def _from_hard(
    patch: Patch, hard: Denoised, denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> tuple[np.ndarray, np.ndarray | None]:
    leaders, level = patch.leaders, denoising.level or 0
    if not patch.cached(_trust, level, rho).any() and leaders.trust.any():
        mean = np.average(leaders.slope, weights=leaders.trust)  # rho = 0: any constant will do
        hard = replace(hard, values=np.full_like(leaders.slope, mean))
    first, second = np.broadcast_to(eta, 2)
    if np.isinf(first) and np.isinf(second):
        return hard.values, None
    problem = _problem(patch, level, rho)
    return solve_joint(problem, (first, second), denoising.smoothness, _TOLERANCE, hard)


ALGORITHM = LearnedWeights()
