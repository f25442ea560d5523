"""The method `potts`, which labels the raw slopes directly."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.cells import upsample_cells
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Stack, TrainingData
from napari_regularity.methods.paper.denoising import TV, initial_classes, slope_coupling
from napari_regularity.methods.paper.model import SlopeModel
from napari_regularity.methods.paper.thresholding import remove_halos
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import map_threads, stage
from napari_regularity.solvers.potts import OrderedSolution, solve_ordered
from napari_regularity.solvers.stack_tv import partition_linked

_TOLERANCE = 2e-3
_LINKED_TOLERANCE = 1e-3
_MAX_ROUNDS = 12
_MAX_LOST = 0.33  # tuned on synthesized fields
_STABLE = 0.01  # of the least gap between two means


class Potts(Algorithm[SlopeModel]):
    """The relaxed Potts model, alternated with estimates of the class means until they settle."""

    def fit(self, training: TrainingData, settings: Settings) -> SlopeModel:
        with stage(0, 0.3):
            initial = initial_classes(training, settings)
        weight = settings.smoothness
        if weight is None:
            # For two classes this is the problem that thresholding `tv` halfway solves.
            weight = 2 * initial.least_gap * initial.smoothness
            # There a region vanishes once it has lost half of its contrast; keep well short of it.
            weight *= float(np.clip(_MAX_LOST / initial.contrast_lost, 0.5, 1))
        model = SlopeModel.from_arrays(initial.n_classes, weight, initial.to_arrays())
        # Each round starts from the one before. The first must not start from another fit's
        # solution: near the weight at which a region vanishes, that would decide whether it does.
        for patch in training.patches:
            patch.starts.forget(_solve)
        for done in range(_MAX_ROUNDS if model.n_classes > 1 else 0):
            with stage(1 - 0.7 / (done + 1), 1 - 0.7 / (done + 2)):
                patch_sums = map_threads(partial(_class_sums, model=model), training.patches)
            sizes, sums = np.sum(patch_sums, axis=0)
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
        for level in _level_sets(patch, model):
            ranks += upsample_cells(level, patch.leaders.analysis.cell, ranks.shape) > 0.5
        return model.in_painted_order(remove_halos(ranks, patch.leaders, model.n_classes))

    def costs(self, patch: Patch, model: SlopeModel, settings: Settings) -> np.ndarray:
        return model.costs(patch)

    def overlap(self, model: SlopeModel, analysis: WaveletParameters) -> float:
        return TV.overlap(model, analysis) / (2 * model.least_gap)

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> SlopeModel:
        return SlopeModel.from_arrays(n_classes, smoothness, arrays)


def _class_sums(patch: Patch, model: SlopeModel) -> np.ndarray:
    """Return each class's total data weight and its weighted sum of slopes."""
    index, leaders = (_level_sets(patch, model) > 0.5).sum(axis=0).ravel(), patch.leaders
    totals = leaders.data_weight, leaders.data_weight * leaders.slope
    return np.array([np.bincount(index, total.ravel(), model.n_classes) for total in totals])


def _level_sets(patch: Patch, model: SlopeModel) -> np.ndarray:
    if patch.stack is not None:
        return patch.compute_on_stack(_solve_linked, model.smoothness, model.means)
    return _solve(patch, model).above


def _cost_steps(patch: Patch, means: np.ndarray) -> np.ndarray:
    """Return the differences between the costs of successive classes.

    The cost of class q is ``(slope - mean_q)²``, that of a Gaussian with the paper's σ² = 1/2.
    """
    means = means.astype(np.float32)[:, None, None]
    cost_steps = np.diff(means, axis=0) * (means[1:] + means[:-1] - 2 * patch.leaders.slope)
    return cost_steps * patch.leaders.data_weight


def _solve(patch: Patch, model: SlopeModel) -> OrderedSolution:
    def solve(last: OrderedSolution | None) -> OrderedSolution:
        cost_steps = _cost_steps(patch, model.means)
        start = last if last is not None and last.above.shape == cost_steps.shape else None
        return solve_ordered(cost_steps, model.smoothness, _TOLERANCE, start)

    return patch.starts.solve(_solve, (model.smoothness, model.means.astype(np.float32)), solve)


def _solve_linked(stack: Stack[Patch], weight: float, means: np.ndarray) -> list[np.ndarray]:
    """Solve for each level set alone. They are nested, since the cost steps grow with q."""
    coupling, cell = stack.cached(slope_coupling), stack.patches[0].leaders.analysis.cell
    cost_steps, levels = stack.each(partial(_cost_steps, means=means)), []
    for q in range(len(means) - 1):
        costs = [np.stack([np.zeros_like(steps[q]), steps[q]]) for steps in cost_steps]
        partition = partition_linked(costs, coupling, cell, weight / 2, _LINKED_TOLERANCE)
        levels.append([shares[1] for shares in partition.shares])
    return [np.minimum.accumulate(above) for above in zip(*levels, strict=True)]


ALGORITHM = Potts()
