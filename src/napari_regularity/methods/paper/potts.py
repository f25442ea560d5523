"""`potts`: labels straight from the raw slopes, with the class means re-estimated until stable."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import to_pixels
from napari_regularity.methods.base import Method, Patch, Rule
from napari_regularity.methods.paper import tv
from napari_regularity.methods.paper.model import (
    contrast_lost,
    costs,
    in_painted_order,
    least_gap,
)
from napari_regularity.progress import in_threads, stage
from napari_regularity.solvers.ordered import Levels, solve_ordered

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_TOLERANCE = 2e-3
_MOST_ROUNDS = 12
_MOST_LOST = 0.33
_STABLE = 0.01  # of the least gap between two means


def _fit(patches: Sequence[Patch], settings: "Settings") -> Rule:
    with stage(0, 0.3):
        first = tv.first_classes(patches, settings)
    weight = settings.smoothness
    if weight is None:
        # For two classes this is the problem that thresholding `tv` halfway solves.
        weight = 2 * least_gap(first) * first.smoothness
        # There a region vanishes once it has lost half of its contrast; keep well short of that.
        weight *= float(np.clip(_MOST_LOST / contrast_lost(first), 0.5, 1))
    kept = {name: first.parameters[name] for name in ("means", "order", "noise")}
    rule = Rule(first.n_classes, weight, kept)
    # Each round starts from the one before. The first must not start from another fit's answer:
    # near the weight at which a region vanishes, that would decide whether it does.
    for patch in patches:
        patch.memory.forget("potts")
    for done in range(_MOST_ROUNDS if rule.n_classes > 1 else 0):
        with stage(1 - 0.7 / (done + 1), 1 - 0.7 / (done + 2)):
            sizes, sums = np.sum(in_threads(partial(_class_sums, rule=rule), patches), axis=0)
        if not sizes.all():
            break  # new means would pull the other classes over the one that vanished
        means = np.sort(sums / sizes)
        if np.abs(means - rule.parameters["means"]).max() < _STABLE * least_gap(rule):
            break
        rule = replace(rule, parameters=kept | {"means": means})
    return rule


def _class_sums(patch: Patch, rule: Rule) -> np.ndarray:
    index, leaders = (_solve(patch, rule).above > 0.5).sum(axis=0).ravel(), patch.leaders
    totals = leaders.trust, leaders.trust * leaders.slope
    return np.array([np.bincount(index, total.ravel(), rule.n_classes) for total in totals])


def _solve(patch: Patch, rule: Rule) -> Levels:
    """The cost of class q is ``(slope - mean_q)²``: a Gaussian's with the paper's σ² = 1/2."""
    means = rule.parameters["means"].astype(np.float32)[:, None, None]

    def solve() -> Levels:
        rises = np.diff(means, axis=0) * (means[1:] + means[:-1] - 2 * patch.leaders.slope)
        last = patch.memory.last("potts")
        start = last if last is not None and last.above.shape == rises.shape else None
        return solve_ordered(rises * patch.leaders.trust, rule.smoothness, _TOLERANCE, start)

    return patch.memory.recall("potts", (rule.smoothness, means.tobytes()), solve)


def _label(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    ranks = np.ones(patch.plane.shape, np.uint8)
    for level in _solve(patch, rule).above if rule.n_classes > 1 else ():
        ranks += to_pixels(level, patch.leaders.analysis.cell, ranks.shape) > 0.5
    return in_painted_order(ranks, rule)


def _reach(rule: Rule, analysis: Analysis) -> float:
    return tv.reach(rule, analysis) / (2 * least_gap(rule))


METHOD = Method(_fit, _label, costs, _reach)
