"""Reading the rule of the methods whose classes differ in raw slope alone.

Its parameters are the classes' raw `means` in rising order, the `order` in which they were painted
and the `noise` level. A method with thresholds adds those `cuts`, the `denoised_means`, and the
curve from `shrunk` to `restored` values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.homogeneity import noise_level
from napari_regularity.methods.base import Patch, Rule

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_EVIDENCE_CELLS = 200  # in the window over which confidence averages the costs
_LEAST_GAP = 0.02


def noise(patches: Sequence[Patch]) -> float:
    measured = tuple(patch.leaders for patch in patches)
    return patches[0].memory.recall("noise", measured, lambda: noise_level(measured))


def extent(patches: Sequence[Patch]) -> float:
    """The side of a plane's data, in units of the paper's grid of 256 cells."""
    cells = np.mean([float(patch.leaders.trust.sum()) / patch.share for patch in patches])
    return float(np.sqrt(cells)) / 256


def least_gap(rule: Rule) -> float:
    """The smallest difference between the raw means of two classes."""
    return max(_LEAST_GAP, float(np.diff(rule.parameters["means"]).min(initial=1)))


def denoised_gap(rule: Rule) -> float:
    """The same after denoising, which shrinks it."""
    return float(np.diff(rule.parameters["denoised_means"]).min(initial=1))


def contrast_lost(rule: Rule) -> float:
    """The share of the gap that denoising took. It grows in proportion to TV's weight."""
    return max(1e-3, 1 - denoised_gap(rule) / least_gap(rule))


def classify(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """1 plus the number of cuts below each value."""
    index = np.ones(values.shape, np.uint8)
    for cut in cuts.astype(np.float32):
        index += values > cut
    return index


def in_painted_order(ranks: np.ndarray, rule: Rule) -> np.ndarray:
    order = rule.parameters["order"].astype(np.uint8)
    return ranks if (np.diff(order.astype(int)) > 0).all() else np.r_[order[:1], order][ranks]


def single_class(rule: Rule) -> Rule:
    """The same denoising, with no threshold."""
    zero = np.zeros(1)
    alone = {"cuts": zero[:0], "order": zero + 1, "means": zero, "shrunk": zero, "restored": zero}
    return replace(rule, n_classes=1, parameters=rule.parameters | alone)


def restoration(rule: Rule) -> Curve:
    """Denoising shrinks contrast. This curve gives each class its raw mean back."""
    return Curve.through(rule.parameters["shrunk"], rule.parameters["restored"])


def costs(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    means = rule.parameters["means"]
    if "cuts" in rule.parameters and settings.thresholds is not None:
        # Thresholds set by hand: means that lie evenly about each, as far as they can.
        bounds = restoration(rule)(rule.parameters["cuts"])
        half = least_gap(rule) / 2
        means = np.r_[bounds[0] - half, (bounds[1:] + bounds[:-1]) / 2, bounds[-1] + half]
    means = means[np.argsort(rule.parameters["order"])].astype(np.float32)
    sharpness = np.float32(_EVIDENCE_CELLS / (2 * rule.parameters["noise"] ** 2))
    return sharpness * patch.leaders.trust * (patch.leaders.slope - means[:, None, None]) ** 2
