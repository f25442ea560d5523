"""The method `multifractal`: classes that differ in c2, numbered from even to bursty.

It is `tv` on another map. In place of the slopes, it denoises and cuts the local spread of the
finest log amplitude, which tells c2 from far fewer pixels than the variances of leaders do.
"""

from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import has_uniform_intermittency
from napari_regularity.estimation.local import FAR, local_spread
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.methods.base import (
    Algorithm,
    Arrays,
    Patch,
    Seeds,
    Stack,
    TrainingData,
    stack_members,
)
from napari_regularity.methods.paper.denoising import TV
from napari_regularity.methods.paper.model import ThresholdModel
from napari_regularity.methods.settings import Settings


class Multifractal(Algorithm[ThresholdModel]):
    """Total-variation denoising and thresholding of the local spread of log amplitudes."""

    def fit(self, training: TrainingData, settings: Settings) -> ThresholdModel:
        spreads = training.cached(_spread_training_data)
        if settings.n_classes == "auto" and has_uniform_intermittency(
            [p.leaders for p in training.patches]
        ):
            return TV.fit(spreads, replace(settings, n_classes=2)).as_one_class()
        return TV.fit(spreads, settings)

    def label(
        self, patch: Patch, model: ThresholdModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return TV.label(patch.compute_on_stack(_spread_patches), model, settings, seeds)

    def costs(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        return model.costs(patch.compute_on_stack(_spread_patches))

    def overlap(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return TV.overlap(model, analysis) + FAR * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> ThresholdModel:
        return ThresholdModel.from_arrays(n_classes, smoothness, arrays)

    def least_area(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return TV.least_area(model, analysis)


def _spread_training_data(training: TrainingData) -> TrainingData:
    return TrainingData(
        [patch.compute_on_stack(_spread_patches) for patch in training.patches], training.seeds
    )


def _spread_patches(stack: Stack[Patch]) -> list[Patch]:
    patches = stack.each(lambda patch: patch.cached(_spread_patch))
    if stack.coupling is None:
        return patches
    return stack_members(Stack(patches, stack.coupling, stack.loosens))


def _spread_patch(patch: Patch) -> Patch:
    """Return a copy of the patch that has the local spread in place of its slopes."""
    spread, data_weight = local_spread(patch.leaders)
    if not data_weight.any():  # data too scattered for any pair
        data_weight = patch.leaders.data_weight
    spreads = Patch(
        patch.plane,
        replace(patch.leaders, slope=spread, data_weight=data_weight),
        patch.exposure,
        patch.share,
    )
    spreads.starts.allow(False)  # it lives in a cache, whose values must not depend on the past
    return spreads


ALGORITHM = Multifractal()
