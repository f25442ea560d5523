"""`tv`: total-variation denoising of the raw slopes, then thresholds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.segmentation.method import Patch, Rule
from napari_regularity.segmentation.thresholding import extent, least_gap, noise, thresholding
from napari_regularity.solvers.tv import Denoised, solve_tv

if TYPE_CHECKING:
    from napari_regularity.segmentation.settings import Settings

_PER_NOISE = 2.5
_EXTENTS = (0.6, 2.0)
_LARGEST_SPECK = 16  # its radius, in cells
_TOLERANCE = 0.15  # leaves about 0.002 rms in h


def automatic_weight(patches: Sequence[Patch]) -> float:
    """In proportion to the noise, and to the image's side: larger images have larger regions.

    Noise makes no region of any size once the weight exceeds about 1.2 times its level.
    """
    return _PER_NOISE * noise(patches) * float(np.clip(extent(patches), *_EXTENTS))


def first_classes(patches: Sequence[Patch], settings: "Settings") -> Rule:
    """The classes of `tv` at its automatic smoothness, from which other methods start."""
    plain = replace(settings, method="tv", smoothness=None, thresholds=None)
    key = plain.n_classes, tuple(patches)
    return patches[0].memory.recall("first classes", key, lambda: METHOD.fit(patches, plain))


def solve(patch: Patch, stage: str, trust: np.ndarray, weight: float, key: object = ()) -> Denoised:
    """Denoise, starting from the last answer of the same `stage`."""
    # The gap overstates the error more, the larger the weight.
    tolerance = _TOLERANCE * max(1, weight / 1.5) ** 0.25
    return patch.memory.recall(
        stage,
        (weight, key),
        lambda: solve_tv(patch.local.slope, trust, weight, tolerance, patch.memory.last(stage)),
    )


def reach(rule: Rule, analysis: Analysis) -> float:
    """TV removes a disc whose radius is under twice the weight over its contrast."""
    return 3 * rule.smoothness / least_gap(rule) * analysis.cell


def least_area(rule: Rule, analysis: Analysis) -> float:
    """A smaller disc would need a contrast above 2 in h to survive.

    Such specks appear where a wide plateau lies at a threshold, within the solver's tolerance.
    """
    return np.pi * (min(rule.smoothness, _LARGEST_SPECK) * analysis.cell) ** 2


def _begin(patches: Sequence[Patch], settings: "Settings") -> Rule:
    weight = automatic_weight(patches) if settings.smoothness is None else settings.smoothness
    return Rule(0, weight, {})


def _denoise(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    return solve(patch, "tv", patch.local.trust, rule.smoothness).values


METHOD = replace(thresholding(_denoise, _begin, reach), least_area=least_area)
