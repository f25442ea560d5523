"""What `smooth`, `tv` and `tvw` share: denoise the raw slopes, then cut at thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import to_pixels
from napari_regularity.methods.base import Method, Patch, Rule
from napari_regularity.methods.paper.model import (
    classify,
    costs,
    denoised_gap,
    in_painted_order,
)
from napari_regularity.methods.paper.slope_classes import with_classes
from napari_regularity.progress import in_threads

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

Denoise = Callable[[Patch, Rule, "Settings"], np.ndarray]

_FAINT = 0.04  # between denoised classes
_RIPPLE = 0.006  # a little more than the solver leaves
_TOUCHY = 0.008  # of the cells


def thresholding(
    denoise: Denoise,
    begin: Callable[[Sequence[Patch], "Settings"], Rule],
    reach: Callable[[Rule, Analysis], float],
) -> Method:
    """The method that thresholds `denoise`. `begin` gives the rule that `denoise` needs."""

    def fit(patches: Sequence[Patch], settings: "Settings") -> Rule:
        def classes(rule: Rule) -> tuple[Rule, list[np.ndarray]]:
            maps = in_threads(lambda patch: denoise(patch, rule, settings), patches)
            return with_classes(rule, patches, maps, settings), maps

        rule, maps = classes(begin(patches, settings))
        if denoised_gap(rule) < _FAINT:  # the solver's ripples would show as ragged borders
            rule, maps = classes(replace(rule, parameters=rule.parameters | {"faint": np.array(1)}))
        touchy = _is_touchy(patches, maps, rule.parameters["cuts"])
        redo = [patch.memory.distrust_starts(touchy) for patch in patches]
        return classes(rule)[0] if any(redo) else rule

    def label(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
        pixels = denoised_pixels(patch, denoise(patch, rule, settings))
        return in_painted_order(classify(pixels, rule.parameters["cuts"]), rule)

    return Method(fit, label, costs, reach, denoise=denoise)


def denoised_pixels(patch: Patch, denoised: np.ndarray) -> np.ndarray:
    def interpolate() -> tuple[np.ndarray, np.ndarray]:  # holding `denoised` keeps its id unique
        return to_pixels(denoised, patch.leaders.analysis.cell, patch.plane.shape), denoised

    return patch.memory.recall("pixels", id(denoised), interpolate)[0]


def _is_touchy(patches: Sequence[Patch], maps: Sequence[np.ndarray], cuts: np.ndarray) -> bool:
    """Whether a warm start could give other labels than a fresh run.

    It can where cells lie right at a threshold, and where they have no exponent to pull them.
    """
    loose = present = 0
    for patch, values in zip(patches, maps, strict=True):
        undecided = patch.leaders.trust[::2, ::2] == 0
        for cut in cuts.astype(np.float32):
            undecided |= np.abs(values[::2, ::2] - cut) < _RIPPLE
        has_data = patch.leaders.present[::2, ::2] > 0
        loose, present = loose + (undecided & has_data).sum(), present + has_data.sum()
    return loose > _TOUCHY * present
