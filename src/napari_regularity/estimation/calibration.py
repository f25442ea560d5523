"""Calibration from the raw slope to h, in closed form and from synthesized fields.

A filter `a` that ignores constants, applied to a fractional Brownian field, has a variance
proportional to ``-1/2 Σ_k Σ_l a_k a_l |k - l|^(2h)``. That holds exactly at the finest scales too,
where the plain power law does not. It continues past h = 1 for wavelets with more than one
vanishing moment, and h = 0 is white noise.

At fine scales the slope of the leaders reads up to 0.3 too low. The curve that undoes this is
measured on synthesized fields, under the very same analysis, once per process.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_regularity.estimation.leaders import Leaders, compute_leaders, leader_radius
from napari_regularity.estimation.parameters import (
    Enlargement,
    EstimationSettings,
    WaveletParameters,
)
from napari_regularity.estimation.wavelets import equivalent_filters, vanishing_moments
from napari_regularity.images.cells import upsample_cells
from napari_regularity.images.pixels import Plane, normalize_plane
from napari_regularity.progress import stage
from napari_regularity.synthesis import periodic_field

_MAX_EXPONENT = 3  # rounding errors swamp the sum beyond this
_EXACT_LAGS = 256
_EXPONENTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.2, 1.5, 1.8])
_FAR = 100.0  # beyond any slope
_MIN_RISE = 0.1


def exponent_grid(wavelet: str) -> np.ndarray:
    """Return the values of h at which variances are tabulated. At whole numbers the sum is 0/0."""
    return np.arange(0.0125, min(vanishing_moments(wavelet), _MAX_EXPONENT), 0.025)


@lru_cache(maxsize=1024)
def log_variances(wavelet: str, scale: int, enlargement: Enlargement) -> np.ndarray:
    """Return log2 of the variance at each h of `exponent_grid`, up to a term in h alone.

    Row 0 is for the horizontal and vertical details, and row 1 for the diagonal ones.
    """
    bank = equivalent_filters(wavelet, scale)
    h = exponent_grid(wavelet)
    if len(bank.high) > 4 * _EXACT_LAGS * enlargement.factor and scale > 3:
        # This far from the pixels the power law is exact, and the sum would be long.
        return log_variances(wavelet, scale - 1, enlargement) + 2 * h
    low, high = (enlargement.autocorrelation(taps) for taps in (bank.low, bank.high))
    lags = np.arange(len(low))
    squares, position = np.unique((lags[:, None] ** 2 + lags**2).ravel(), return_inverse=True)
    sums = np.stack([np.bincount(position, np.outer(f, high).ravel())[1:] for f in (low, high)])
    power, growth = squares[1:] ** h[0], squares[1:] ** (h[1] - h[0])
    variances = np.empty((2, len(h)))
    for n in range(len(h)):
        variances[:, n] = sums @ power
        power *= growth
    return np.log2(np.abs(variances))


def log_amplitudes(analysis: WaveletParameters, scales: np.ndarray) -> np.ndarray:
    """Return log2 of the expected rms coefficient, as an array of (scales, exponents)."""
    both = np.array([log_variances(analysis.wavelet, int(j), analysis.enlargement) for j in scales])
    return (both[:, 1] if analysis.diagonal_only else np.logaddexp2(both[:, 0] + 1, both[:, 1])) / 2


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising piecewise linear function."""

    inputs: np.ndarray
    outputs: np.ndarray

    @classmethod
    def through(
        cls, inputs: np.ndarray, outputs: np.ndarray, end_slopes: tuple[float, float] = (1, 1)
    ) -> "Curve":
        """Return the curve through these points, continued in a straight line at both ends."""
        first, last = outputs[0] - _FAR * end_slopes[0], outputs[-1] + _FAR * end_slopes[1]
        return cls(np.r_[inputs[0] - _FAR, inputs, inputs[-1] + _FAR], np.r_[first, outputs, last])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.inputs, self.outputs)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Return the inputs at which the curve has these values."""
        return np.interp(values, self.outputs, self.inputs)

    def after(self, inner: "Curve") -> "Curve":
        """Return the composition that applies `inner` first, and then this curve."""
        inputs = np.union1d(inner.inputs, inner.inverse(self.inputs))
        return Curve(inputs, self(inner(inputs)))


IDENTITY = Curve.through(np.zeros(1), np.zeros(1))


@lru_cache(maxsize=64)
def calibration_curve(analysis: WaveletParameters) -> Curve:
    """Return the curve from the raw slope of the leaders to h."""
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
            slope = compute_leaders(normalize_plane(field[None]), analysis).slope
        margin = min(leader_radius(analysis) // analysis.cell // 2, len(slope) // 4)
        slopes[n] = slope[margin:-margin, margin:-margin].mean()
    slopes = np.maximum.accumulate(slopes - _MIN_RISE * h) + _MIN_RISE * h
    return Curve.through(slopes, h, ((h[1] - h[0]) / (slopes[1] - slopes[0]), 1))


def map_curve(
    settings: EstimationSettings, analysis: WaveletParameters, correction: Curve
) -> Curve:
    """Return the curve from the raw slope to the value in a map, given a sensor's `correction`."""
    if not settings.calibrate:
        return IDENTITY
    curve = calibration_curve(analysis)
    return correction.after(curve) if settings.correct and correction is not IDENTITY else curve


def regularity_map(plane: Plane, leaders: Leaders, curve: Curve) -> np.ndarray:
    """Return the exponent at each pixel, not denoised, and NaN where the plane has no data."""
    h = upsample_cells(curve(leaders.slope), leaders.analysis.cell, plane.shape)
    h[~plane.valid] = np.nan
    return h
