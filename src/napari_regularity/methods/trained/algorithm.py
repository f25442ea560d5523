"""`trained` as the pipeline sees it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.features import network, scaling
from napari_regularity.images.cells import blur, to_pixels
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Training
from napari_regularity.methods.options import FEATURES, INTENSITY
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.stack import Stack
from napari_regularity.methods.trained import fitting, labelling
from napari_regularity.methods.trained.linear import softmax
from napari_regularity.methods.trained.model import TrainedModel

_NEAR_A_BORDER = 3  # cells


class Trained(Algorithm[TrainedModel]):
    def fit(self, training: Training, settings: Settings) -> TrainedModel:
        options = not self.is_relative(settings), settings[FEATURES] == "pretrained"
        model = training.cached(fitting.fit, int(settings.n_classes), *options)
        smoothness = settings.smoothness
        return model if smoothness is None else replace(model, smoothness=smoothness)

    def label(
        self, patch: Patch, model: TrainedModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return labelling.label(patch.alone(), model, [seeds])[0]

    def label_linked(
        self, stack: Stack[Patch], model: TrainedModel, settings: Settings, seeds: Sequence[Seeds]
    ) -> list[np.ndarray]:
        return labelling.label(stack, model, seeds)

    def costs(self, patch: Patch, model: TrainedModel, settings: Settings) -> np.ndarray:
        costs, shape = patch.cached(labelling.cell_costs, model.jury), patch.leaders.trust.shape
        return np.stack([to_pixels(layer, 2, (shape[0], shape[1])) for layer in costs])

    def confidence(
        self, patch: Patch, model: TrainedModel, settings: Settings, classes: np.ndarray
    ) -> np.ndarray:
        belief = softmax(-self.costs(patch, model, settings))
        rated = np.zeros(classes.shape, np.float32)
        for number, layer in enumerate(belief, 1):
            inside = classes == number
            rated += inside * layer * (1 + blur(inside, _NEAR_A_BORDER)) / 2
        return rated

    def reach(self, model: TrainedModel, analysis: Analysis) -> float:
        cells = scaling.REACH if model.jury.of_tokens is None else network.REACH
        return (cells + 4 * model.smoothness) * 2 * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> TrainedModel:
        return TrainedModel.from_arrays(n_classes, smoothness, arrays)

    def automatic_smoothness(
        self, training: Training, model: TrainedModel, settings: Settings
    ) -> float:
        return labelling.USUAL_SMOOTHNESS

    def sees_contrast(self, settings: Settings) -> bool:
        return True

    def sees_brightness(self, settings: Settings) -> bool:
        return True

    def is_relative(self, settings: Settings) -> bool:
        return settings[INTENSITY] == "relative"


ALGORITHM = Trained()
