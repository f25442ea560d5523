"""`signature` as the pipeline sees it."""

from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import is_one_multifractal
from napari_regularity.estimation.settings import Analysis
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Training
from napari_regularity.methods.linking import has_lasting_regions
from napari_regularity.methods.options import BRIGHTNESS, ORIENTATION
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature import fitting, labelling
from napari_regularity.methods.signature.model import SignatureModel, Textures

_LOG_ODDS = 4  # how many cells of the working grid confidence may count as independent


class Signature(Algorithm[SignatureModel]):
    def fit(self, training: Training, settings: Settings) -> SignatureModel:
        options = settings.n_classes, settings[BRIGHTNESS], settings[ORIENTATION]
        model = training.cached(fitting.fit, *options)
        if settings.n_classes == "auto" and model.n_classes > 1 and _is_one_cascade(training):
            model = model.as_one_class()
        smoothness = settings.smoothness
        return model if smoothness is None else replace(model, smoothness=smoothness)

    def label(
        self, patch: Patch, model: SignatureModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return patch.together(labelling.solve, model.textures, model.smoothness)

    def costs(self, patch: Patch, model: SignatureModel, settings: Settings) -> np.ndarray:
        return _LOG_ODDS * patch.cached(labelling.weigh, model.textures).fine

    def reach(self, model: SignatureModel, analysis: Analysis) -> float:
        """A disc survives if its radius in cells is four times the smoothness over its margin."""
        return (8 + 4 * model.smoothness / model.textures.margin) * 2 * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> SignatureModel:
        textures = Textures.from_arrays(arrays)
        return SignatureModel(n_classes=n_classes, smoothness=smoothness, textures=textures)

    def sees_contrast(self, settings: Settings) -> bool:
        return True

    def sees_brightness(self, settings: Settings) -> bool:
        return settings[BRIGHTNESS]


def _is_one_cascade(training: Training) -> bool:
    """The test sees the luminance alone, so it cannot speak for colours."""
    is_grey = len(training.patches[0].plane.values) == 1
    is_one = is_grey and is_one_multifractal([patch.leaders for patch in training.patches])
    return is_one and not has_lasting_regions(training.patches)


ALGORITHM = Signature()
