"""Models whose classes differ in the slope of the log leaders alone."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.homogeneity import noise_level
from napari_regularity.methods.base import Arrays, Model, Patch, TrainingData

_EVIDENCE_CELLS = 200  # in the window over which confidence averages the costs
_MIN_GAP = 0.02  # between the mean slopes of two classes
_KNOT_SPACING = 1e-7  # keeps the knots of a curve distinct


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopeModel(Model):
    """Classes that each have one mean slope."""

    means: np.ndarray  # the classes' raw slopes, rising
    order: np.ndarray  # the class that each of them was painted as
    noise: float  # the noise level of the raw slopes

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"means": self.means, "order": self.order, "noise": np.array(self.noise)}

    @classmethod
    def from_arrays(cls, n_classes: int, smoothness: float, arrays: Arrays) -> "SlopeModel":
        """Rebuild the model from the arrays of `to_arrays`."""
        means, order = (_row(arrays, name, n_classes) for name in ("means", "order"))
        if sorted(order) != list(range(1, n_classes + 1)):
            raise ValueError("The order of its classes is damaged.")
        return SlopeModel(
            n_classes=n_classes,
            smoothness=smoothness,
            means=means,
            order=order,
            noise=float(arrays["noise"]),
        )

    def as_one_class(self) -> Self:
        return replace(self, n_classes=1, means=np.zeros(1), order=np.ones(1))

    @property
    def least_gap(self) -> float:
        """The smallest difference between the raw means of two classes."""
        return max(_MIN_GAP, float(np.diff(self.means).min(initial=1)))

    def in_painted_order(self, ranks: np.ndarray) -> np.ndarray:
        """Convert class numbers by rising slope to those of the scribbles."""
        order = self.order.astype(np.uint8)
        return ranks if (np.diff(order.astype(int)) > 0).all() else np.r_[order[:1], order][ranks]

    def costs(self, patch: Patch, means: np.ndarray | None = None) -> np.ndarray:
        """Return each class's Gaussian cost in each cell, about its own mean or one of `means`."""
        means = (self.means if means is None else means)[np.argsort(self.order)].astype(np.float32)
        sharpness = np.float32(_EVIDENCE_CELLS / (2 * self.noise**2))
        return (
            sharpness
            * patch.leaders.data_weight
            * (patch.leaders.slope - means[:, None, None]) ** 2
        )


@dataclass(frozen=True)
class Denoising:
    """The parameters of the denoising, which are chosen before the classes are known."""

    smoothness: float
    faint: bool = False  # the classes lie so close that the solver must go further
    level: float | None = None  # the mean log leader, for a method that sees it


@dataclass(frozen=True, eq=False, kw_only=True)
class ThresholdModel(SlopeModel):
    """Classes that are separated by thresholds on the denoised slopes."""

    cuts: np.ndarray  # the thresholds on the denoised slopes
    denoised_means: np.ndarray
    shrunk: np.ndarray  # with `restored`, the knots of `restoration`
    restored: np.ndarray
    faint: bool = False
    level: float | None = None

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            name: getattr(self, name) for name in ("cuts", "denoised_means", "shrunk", "restored")
        }
        if self.faint:
            arrays["faint"] = np.array(1)
        if self.level is not None:
            arrays["level"] = np.array(self.level)
        return super().to_arrays() | arrays

    @classmethod
    def from_arrays(cls, n_classes: int, smoothness: float, arrays: Arrays) -> "ThresholdModel":
        return cls(
            **vars(SlopeModel.from_arrays(n_classes, smoothness, arrays)),
            cuts=_row(arrays, "cuts", n_classes - 1),
            denoised_means=arrays["denoised_means"],
            shrunk=arrays["shrunk"],
            restored=_row(arrays, "restored", len(arrays["shrunk"])),
            faint="faint" in arrays,
            level=float(arrays["level"]) if "level" in arrays else None,
        )

    def as_one_class(self) -> Self:
        zero = np.zeros(1)
        return replace(super().as_one_class(), cuts=zero[:0], shrunk=zero, restored=zero)

    @property
    def denoising(self) -> Denoising:
        """The parameters of the denoising that the thresholds apply to."""
        return Denoising(self.smoothness, self.faint, self.level)

    @property
    def denoised_gap(self) -> float:
        """The smallest difference between the denoised means of two classes."""
        return float(np.diff(self.denoised_means).min(initial=1))

    @property
    def contrast_lost(self) -> float:
        """The share of `least_gap` that denoising removed, which grows with TV's weight."""
        return max(1e-3, 1 - self.denoised_gap / self.least_gap)

    @property
    def restoration(self) -> Curve:
        """The curve that gives each class its raw mean back, since denoising shrinks contrast."""
        return Curve.through(self.shrunk, self.restored)

    @property
    def fitted_cuts(self) -> np.ndarray:
        """The fitted thresholds, recovered from the knots after `cuts` was set by hand."""
        knots = self.shrunk - _KNOT_SPACING * np.arange(len(self.shrunk))
        return (2 * knots[1::2] - self.denoised_means)[: self.n_classes - 1]


def restoration_knots(means: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return two knots for each class, halfway between its mean and its thresholds.

    Between them, `ThresholdModel.restoration` shifts the class as a whole.
    """
    inner = np.stack([(means[:-1] + cuts) / 2, (cuts + means[1:]) / 2], axis=1).ravel()
    return np.r_[means[0], inner, means[-1]] + _KNOT_SPACING * np.arange(2 * len(means))


def slope_noise(training: TrainingData) -> float:
    """Return the noise level of the raw slopes over all patches."""
    return training.cache.call(noise_level, [patch.leaders for patch in training.patches])


def classify(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return, as uint8, 1 plus the number of thresholds below each value."""
    index = np.ones(values.shape, np.uint8)
    for cut in cuts.astype(np.float32):
        index += values > cut
    return index


def _row(arrays: Arrays, name: str, length: int) -> np.ndarray:
    if arrays[name].shape != (length,):
        raise ValueError(f"Its classes' {name} must be {length} numbers.")
    return arrays[name]
