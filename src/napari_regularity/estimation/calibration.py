"""From the raw slope to h.

At fine scales the slope of the leaders reads up to 0.3 too low. The curve that undoes this is
measured on synthesized fields, under the very same analysis, once per process.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_regularity.estimation.leaders import Leaders, find_leaders, reach
from napari_regularity.estimation.settings import Analysis
from napari_regularity.estimation.wavelets import vanishing_moments
from napari_regularity.images.cells import to_pixels
from napari_regularity.images.pixels import Pixels, prepare
from napari_regularity.progress import stage
from napari_regularity.synthesis.fields import periodic_field

_EXPONENTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.2, 1.5, 1.8])
_FAR = 100.0  # beyond any slope
_LEAST_RISE = 0.1


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising curve of straight pieces."""

    inputs: np.ndarray
    outputs: np.ndarray

    @classmethod
    def through(
        cls, inputs: np.ndarray, outputs: np.ndarray, end_slopes: tuple[float, float] = (1, 1)
    ) -> "Curve":
        """The curve through these points, continued in a straight line at both ends."""
        first, last = outputs[0] - _FAR * end_slopes[0], outputs[-1] + _FAR * end_slopes[1]
        return cls(np.r_[inputs[0] - _FAR, inputs, inputs[-1] + _FAR], np.r_[first, outputs, last])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.inputs, self.outputs)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.outputs, self.inputs)

    def after(self, inner: "Curve") -> "Curve":
        inputs = np.union1d(inner.inputs, inner.inverse(self.inputs))
        return Curve(inputs, self(inner(inputs)))


IDENTITY = Curve.through(np.zeros(1), np.zeros(1))


@lru_cache(maxsize=64)
def calibration(analysis: Analysis) -> Curve:
    """The curve from raw slope to h."""
    # The slope saturates as h nears the number of vanishing moments.
    h = _EXPONENTS[vanishing_moments(analysis.wavelet) > _EXPONENTS]
    factor = analysis.enlargement.factor
    side = fft.next_fast_len(int(np.clip(192 * analysis.cell, 512, 1280) / factor), True)
    noise = fft.rfft2(np.random.default_rng(0).standard_normal((side, side), np.float32))
    slopes = np.empty(len(h))
    for n, value in enumerate(h):
        field = periodic_field(noise, (side, side), float(value))
        if factor > 1:
            field = analysis.enlargement.apply(field)
        with stage(n / len(h), (n + 1) / len(h)):
            slope = find_leaders(prepare(field[None]), analysis).slope
        margin = min(reach(analysis) // analysis.cell // 2, len(slope) // 4)
        slopes[n] = slope[margin:-margin, margin:-margin].mean()
    slopes = np.maximum.accumulate(slopes - _LEAST_RISE * h) + _LEAST_RISE * h
    return Curve.through(slopes, h, ((h[1] - h[0]) / (slopes[1] - slopes[0]), 1))


def map_of_h(plane: Pixels, leaders: Leaders, curve: Curve) -> np.ndarray:
    """The exponent at each pixel, not denoised."""
    h = to_pixels(curve(leaders.slope), leaders.analysis.cell, plane.shape)
    h[~plane.valid] = np.nan
    return h
