"""What `smooth`, `tv` and `tvw` share: denoise the raw slopes, then cut at thresholds."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from napari_regularity.images.cells import to_pixels
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Training
from napari_regularity.methods.paper.halos import levelled, without_halos
from napari_regularity.methods.paper.model import Denoising, ThresholdModel, classify
from napari_regularity.methods.paper.slope_classes import find_classes
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import in_threads

_FAINT = 0.04  # between denoised classes
_RIPPLE = 0.006  # a little more than the solver leaves
_TOUCHY = 0.008  # of the cells


class Thresholding(Algorithm[ThresholdModel]):
    @abstractmethod
    def begin(self, training: Training, settings: Settings) -> Denoising:
        """How to denoise these patches."""

    @abstractmethod
    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        """The slopes on the working grid. A second call with the same values must be quick."""

    def fit(self, training: Training, settings: Settings) -> ThresholdModel:
        def classes(how: Denoising) -> ThresholdModel:
            maps = in_threads(lambda patch: self.denoise(patch, how, settings), training.patches)
            return find_classes(training, maps, how, settings)

        model = classes(self.begin(training, settings))
        if model.denoised_gap < _FAINT:  # the solver's ripples would show as ragged borders
            return classes(replace(model.denoising, faint=True))
        return model

    def label(
        self, patch: Patch, model: ThresholdModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return model.in_painted_order(self._ranks_and_map(patch, model, settings)[0])

    def denoised(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        return self._ranks_and_map(patch, model, settings)[1]

    def _ranks_and_map(
        self, patch: Patch, model: ThresholdModel, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        cells = self.denoise(patch, model.denoising, settings)
        pixels = patch.cache.call(to_pixels, cells, patch.leaders.analysis.cell, patch.plane.shape)
        # A threshold set by hand is followed to the letter.
        return patch.cached(_cut, pixels, model.cuts, settings.thresholds is None)

    def costs(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        if settings.thresholds is None:
            return model.costs(patch)
        # Thresholds set by hand: means that lie evenly about each, as far as they can.
        bounds, half = model.restoration(model.cuts), model.least_gap / 2
        means = np.r_[bounds[0] - half, (bounds[1:] + bounds[:-1]) / 2, bounds[-1] + half]
        return model.costs(patch, means)

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> ThresholdModel:
        return ThresholdModel.from_arrays(n_classes, smoothness, arrays)

    def depends_on_start(
        self, training: Training, model: ThresholdModel, settings: Settings
    ) -> bool:
        """It does where cells lie right at a threshold, or have no exponent to pull them."""
        loose = present = 0
        for patch in training.patches:
            values = self.denoise(patch, model.denoising, settings)[::2, ::2]
            undecided = patch.leaders.trust[::2, ::2] == 0
            for cut in model.cuts.astype(np.float32):
                undecided |= np.abs(values - cut) < _RIPPLE
            has_data = patch.leaders.present[::2, ::2] > 0
            loose += int(np.count_nonzero(undecided & has_data))
            present += int(np.count_nonzero(has_data))
        return loose > _TOUCHY * present


def _cut(
    patch: Patch, denoised: np.ndarray, cuts: np.ndarray, mends_halos: bool
) -> tuple[np.ndarray, np.ndarray]:
    ranks = classify(denoised, cuts)
    mended = without_halos(ranks, patch.leaders, len(cuts) + 1) if mends_halos else ranks
    return mended, levelled(denoised, ranks, mended)
