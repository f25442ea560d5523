"""How bright an image is as a whole, so that all its tiles can be scaled alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.pixels import Pixels

_SAMPLES = 16384
_TAIL = 0.02


@dataclass(frozen=True, eq=False)
class Exposure:
    """A value for each channel, in the image's own units."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray
    step: np.ndarray  # the mean difference between neighbours

    @property
    def span(self) -> np.ndarray:
        """Positive, also for a constant channel or one with a few bright spots."""
        span = np.maximum(self.high - self.low, self.step)
        return np.where(span > 0, span, 1.0)


def exposure_of(planes: Sequence[Pixels]) -> Exposure:
    """From a lattice of the valid pixels, without flat areas, so that a border moves nothing."""
    stride = int(np.sqrt(sum(np.count_nonzero(p.valid) for p in planes) / _SAMPLES)) | 1
    values, steps = _sampled(planes, stride, flat=False)
    if values.shape[1] < 64:
        values, steps = _sampled(planes, 1, flat=True)
    if not values.size:
        values = steps = np.zeros((len(values), 1))
    low, centre, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL], axis=1)
    # Without the largest, or one hot pixel would set it.
    steps = np.minimum(steps, np.quantile(steps, 0.999, axis=1, keepdims=True))
    return Exposure(low, centre, high, steps.mean(axis=1))


def _sampled(planes: Sequence[Pixels], stride: int, *, flat: bool) -> tuple[np.ndarray, np.ndarray]:
    here, there = slice(None, -1, stride), slice(1, None, stride)
    values, steps = [], []
    for plane in planes:
        usable, own = (
            plane.valid[here, here] & (flat | ~plane.flat[here, here]),
            plane.values[:, here, here],
        )
        down, across = plane.values[:, there, here], plane.values[:, here, there]
        values.append(own[:, usable] * plane.gain[:, None] + plane.offset[:, None])
        steps.append((np.abs(down - own) + np.abs(across - own))[:, usable] * plane.gain[:, None])
    return np.concatenate(values, axis=1), np.concatenate(steps, axis=1) / 2
