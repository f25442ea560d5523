"""`potts`: labels straight from the raw slopes, with the class means re-estimated until stable."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_regularity.estimation.parameters import Analysis
from napari_regularity.images.cells import to_pixels
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Stack, Training
from napari_regularity.methods.paper.denoising import TV, first_classes, ties_by_slope
from napari_regularity.methods.paper.model import SlopeModel
from napari_regularity.methods.paper.thresholding import without_halos
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import in_threads, stage
from napari_regularity.solvers.potts import Levels, solve_ordered
from napari_regularity.solvers.stack_tv import partition_linked

_TOLERANCE = 2e-3
_LINKED_TOLERANCE = 1e-3
_MOST_ROUNDS = 12
_MOST_LOST = 0.33  # tuned on synthesized fields
_STABLE = 0.01  # of the least gap between two means


class Potts(Algorithm[SlopeModel]):
    def fit(self, training: Training, settings: Settings) -> SlopeModel:
        with stage(0, 0.3):
            first = first_classes(training, settings)
        weight = settings.smoothness
        if weight is None:
            # For two classes this is the problem that thresholding `tv` halfway solves.
            weight = 2 * first.least_gap * first.smoothness
            # There a region vanishes once it has lost half of its contrast; keep well short of it.
            weight *= float(np.clip(_MOST_LOST / first.contrast_lost, 0.5, 1))
        model = SlopeModel.from_arrays(first.n_classes, weight, first.to_arrays())
        # Each round starts from the one before. The first must not start from another fit's
        # answer: near the weight at which a region vanishes, that would decide whether it does.
        for patch in training.patches:
            patch.starts.forget(_solve)
        for done in range(_MOST_ROUNDS if model.n_classes > 1 else 0):
            with stage(1 - 0.7 / (done + 1), 1 - 0.7 / (done + 2)):
                each = in_threads(partial(_class_sums, model=model), training.patches)
            sizes, sums = np.sum(each, axis=0)
            if not sizes.all():
                break  # new means would pull the other classes over the one that vanished
            means = np.sort(sums / sizes)
            if np.abs(means - model.means).max() < _STABLE * model.least_gap:
                break
            model = replace(model, means=means)
        return model

    def label(
        self, patch: Patch, model: SlopeModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        ranks = np.ones(patch.plane.shape, np.uint8)
        for level in _above(patch, model):
            ranks += to_pixels(level, patch.leaders.analysis.cell, ranks.shape) > 0.5
        return model.in_painted_order(without_halos(ranks, patch.leaders, model.n_classes))

    def costs(self, patch: Patch, model: SlopeModel, settings: Settings) -> np.ndarray:
        return model.costs(patch)

    def reach(self, model: SlopeModel, analysis: Analysis) -> float:
        return TV.reach(model, analysis) / (2 * model.least_gap)

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> SlopeModel:
        return SlopeModel.from_arrays(n_classes, smoothness, arrays)


def _class_sums(patch: Patch, model: SlopeModel) -> np.ndarray:
    index, leaders = (_above(patch, model) > 0.5).sum(axis=0).ravel(), patch.leaders
    totals = leaders.trust, leaders.trust * leaders.slope
    return np.array([np.bincount(index, total.ravel(), model.n_classes) for total in totals])


def _above(patch: Patch, model: SlopeModel) -> np.ndarray:
    if patch.stack is not None:
        return patch.together(_solve_linked, model.smoothness, model.means)
    return _solve(patch, model).above


def _rises(patch: Patch, means: np.ndarray) -> np.ndarray:
    """The cost of class q is ``(slope - mean_q)²``: a Gaussian's with the paper's σ² = 1/2."""
    means = means.astype(np.float32)[:, None, None]
    rises = np.diff(means, axis=0) * (means[1:] + means[:-1] - 2 * patch.leaders.slope)
    return rises * patch.leaders.trust


def _solve(patch: Patch, model: SlopeModel) -> Levels:
    def solve(last: Levels | None) -> Levels:
        rises = _rises(patch, model.means)
        start = last if last is not None and last.above.shape == rises.shape else None
        return solve_ordered(rises, model.smoothness, _TOLERANCE, start)

    return patch.starts.solve(_solve, (model.smoothness, model.means.astype(np.float32)), solve)


def _solve_linked(stack: Stack[Patch], weight: float, means: np.ndarray) -> list[np.ndarray]:
    """Each level by itself. As the rises grow from level to level, the answers are nested."""
    ties, cell = stack.cached(ties_by_slope), stack.patches[0].leaders.analysis.cell
    rises, levels = stack.each(partial(_rises, means=means)), []
    for q in range(len(means) - 1):
        costs = [np.stack([np.zeros_like(own[q]), own[q]]) for own in rises]
        found = partition_linked(costs, ties, cell, weight / 2, _LINKED_TOLERANCE)
        levels.append([shares[1] for shares in found.shares])
    return [np.minimum.accumulate(above) for above in zip(*levels, strict=True)]


ALGORITHM = Potts()
