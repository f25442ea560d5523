"""`multifractal`: classes that differ in c2, numbered from the most even to the most bursty.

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
    def fit(self, training: TrainingData, settings: Settings) -> ThresholdModel:
        spreads = training.cached(_training_of_spreads)
        if settings.n_classes == "auto" and has_uniform_intermittency(
            [p.leaders for p in training.patches]
        ):
            return TV.fit(spreads, replace(settings, n_classes=2)).as_one_class()
        return TV.fit(spreads, settings)

    def label(
        self, patch: Patch, model: ThresholdModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return TV.label(patch.compute_on_stack(_spreads), model, settings, seeds)

    def costs(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        return model.costs(patch.compute_on_stack(_spreads))

    def overlap(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return TV.overlap(model, analysis) + FAR * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> ThresholdModel:
        return ThresholdModel.from_arrays(n_classes, smoothness, arrays)

    def least_area(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return TV.least_area(model, analysis)


def _training_of_spreads(training: TrainingData) -> TrainingData:
    return TrainingData(
        [patch.compute_on_stack(_spreads) for patch in training.patches], training.seeds
    )


def _spreads(stack: Stack[Patch]) -> list[Patch]:
    patches = stack.each(lambda patch: patch.cached(_with_spreads))
    return (
        patches
        if stack.coupling is None
        else stack_members(Stack(patches, stack.coupling, stack.loosens))
    )


def _with_spreads(patch: Patch) -> Patch:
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
