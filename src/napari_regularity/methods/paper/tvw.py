"""`tvw`: the map and the regression weights together, then thresholds.

With hard constraints on the weights this is `tv` in which a cell counts for more the better its
leaders follow a power law. With a finite `eta` that answer is the start of the paper's Algorithm 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.leaders import regression_weights
from napari_regularity.methods.base import Patch, Rule
from napari_regularity.methods.paper import tv
from napari_regularity.methods.paper.thresholding import thresholding
from napari_regularity.solvers.joint import Joint, solve_joint

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_TOLERANCE = 2e-3


def learned_weights(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    """The regression weights of each cell, (scales, rows, columns)."""
    values, weights = _solve(patch, rule, settings)
    return (
        _problem(patch, rule, settings).constrained_weights(values) if weights is None else weights
    )


def _begin(patches: Sequence[Patch], settings: "Settings") -> Rule:
    masses = [float(patch.leaders.trust.sum()) for patch in patches]
    # Soft constraints see the leaders' level, so it is set to zero whatever the image's gain.
    level = sum(
        float((p.leaders.logs.mean(axis=0) * p.leaders.trust).sum()) + p.leaders.log_gain * mass
        for p, mass in zip(patches, masses, strict=True)
    )
    rule = Rule(0, 0.0, {"level": np.array(level / sum(masses))})
    if settings.smoothness is not None:
        return replace(rule, smoothness=settings.smoothness)
    kept = sum(float(_trust(patch, rule, settings).sum()) for patch in patches) / sum(masses)
    return replace(rule, smoothness=tv.automatic_weight(patches, settings) * (kept or 1))


def _problem(patch: Patch, rule: Rule, settings: "Settings") -> Joint:
    leaders, octaves = patch.leaders, patch.leaders.analysis.octaves
    series = leaders.logs + np.float32(leaders.log_gain - rule.parameters["level"])
    prior = regression_weights(octaves, leaders.analysis.weighting)
    return Joint(series, leaders.trust, octaves, prior, settings.rho)


def _trust(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    return patch.memory.recall(
        "tvw trust", settings.rho, lambda: _problem(patch, rule, settings).equivalent_trust()
    )


def _solve(patch: Patch, rule: Rule, settings: "Settings") -> tuple[np.ndarray, np.ndarray | None]:
    def solve() -> tuple[np.ndarray, np.ndarray | None]:
        trust, leaders = _trust(patch, rule, settings), patch.leaders
        hard = tv.solve(patch, "tvw start", trust, rule, settings.rho)
        if not trust.any() and leaders.trust.any():  # rho = 0: every constant is an answer
            mean = np.average(leaders.slope, weights=leaders.trust)
            hard = replace(hard, values=np.full_like(leaders.slope, mean))
        first, second = np.broadcast_to(settings.eta, 2)
        if np.isinf(first) and np.isinf(second):
            return hard.values, None
        problem = _problem(patch, rule, settings)
        return solve_joint(problem, (first, second), rule.smoothness, _TOLERANCE, hard)

    key = rule.smoothness, settings.rho, settings.eta, float(rule.parameters["level"])
    return patch.memory.recall("tvw", (*key, "faint" in rule.parameters), solve)


def _denoise(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    return _solve(patch, rule, settings)[0]


METHOD = replace(thresholding(_denoise, _begin, tv.reach), least_area=tv.least_area)
