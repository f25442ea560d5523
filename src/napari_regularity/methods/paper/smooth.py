"""`smooth`: a Gaussian blur of the raw slopes, then thresholds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from napari_regularity.estimation.settings import Analysis
from napari_regularity.methods.base import Patch, Rule
from napari_regularity.methods.paper import tv
from napari_regularity.methods.paper.model import extent, least_gap, noise
from napari_regularity.methods.paper.thresholding import thresholding
from napari_regularity.progress import checkpoint

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_PER_NOISE = 2.8
_WIDEST = 20  # cells, on the paper's grid
_LARGEST_EXTENT = 4.0


def _begin(patches: Sequence[Patch], settings: "Settings") -> Rule:
    """Automatically, wide enough that the noise left is a small part of the classes' gap."""
    width = settings.smoothness
    if width is None:
        side = min(extent(patches), _LARGEST_EXTENT)
        gap = least_gap(tv.first_classes(patches, settings))
        cells = _PER_NOISE * (noise(patches) / gap) ** 1.25 * np.sqrt(side)
        cells = min(cells, _WIDEST * side)
        width = float(cells) * patches[0].leaders.analysis.cell
    return Rule(0, width, {})


def _denoise(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    leaders = patch.leaders

    def blur() -> np.ndarray:
        width = min(rule.smoothness / leaders.analysis.cell, 2 * max(leaders.slope.shape))
        # A trace of weight keeps the middle of a wide gap finite.
        trust = leaders.trust + np.float32(1e-6)
        total = ndimage.gaussian_filter(trust * leaders.slope, width)
        checkpoint(0.5)
        return total / (trust if np.ptp(trust) == 0 else ndimage.gaussian_filter(trust, width))

    return patch.memory.recall("smooth", rule.smoothness, blur)


def _reach(rule: Rule, analysis: Analysis) -> float:
    return 3 * rule.smoothness


METHOD = thresholding(_denoise, _begin, _reach)
