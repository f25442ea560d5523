"""`smooth`: a Gaussian blur of the raw slopes, then thresholds."""

import numpy as np
from scipy import ndimage

from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import blur
from napari_regularity.methods.base import Patch, Training
from napari_regularity.methods.paper import tv
from napari_regularity.methods.paper.model import Denoising, ThresholdModel, noise
from napari_regularity.methods.paper.thresholding import Thresholding
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.stack import Stack
from napari_regularity.progress import checkpoint

_PER_NOISE = 2.8
_WIDEST = 20  # cells, on the paper's grid
_LARGEST_EXTENT = 4.0


class Smooth(Thresholding):
    def begin(self, training: Training, settings: Settings) -> Denoising:
        """Automatically, wide enough that the noise left is a small part of the classes' gap."""
        if settings.smoothness is not None:
            return Denoising(settings.smoothness)
        side = min(training.extent, _LARGEST_EXTENT)
        gap = tv.first_classes(training, settings).least_gap
        cells = _PER_NOISE * (noise(training) / gap) ** 1.25 * np.sqrt(side)
        return Denoising(float(min(cells, _WIDEST * side)) * training.analysis.cell)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.together(_blurred_linked, denoising.smoothness)
        return patch.cached(_blurred, denoising.smoothness)

    def reach(self, model: ThresholdModel, analysis: Analysis) -> float:
        return 3 * model.smoothness


def _blurred(patch: Patch, pixels: float) -> np.ndarray:
    leaders = patch.leaders
    width = min(pixels / leaders.analysis.cell, 2 * max(leaders.slope.shape))
    # A trace of weight keeps the middle of a wide gap finite.
    trust = leaders.trust + np.float32(1e-6)
    total = ndimage.gaussian_filter(trust * leaders.slope, width)
    checkpoint(0.5)
    return total / (trust if np.ptp(trust) == 0 else ndimage.gaussian_filter(trust, width))


def _blurred_linked(stack: Stack[Patch], pixels: float) -> list[np.ndarray]:
    def weighted(patch: Patch) -> np.ndarray:
        trust = patch.leaders.trust
        mass = blur(trust, 1 + int(min(pixels / patch.leaders.analysis.cell, max(trust.shape))))
        return (mass + np.float32(1e-6)) * np.stack([_blurred(patch, pixels), np.ones_like(mass)])

    pooled = stack.cached(tv.ties_by_slope).pooled(stack.each(weighted), pixels)
    return [total / mass for total, mass in pooled]


ALGORITHM = Smooth()
