"""The wavelet variances of a sampled fractional Brownian field, in closed form.

A filter `a` that ignores constants, applied to such a field, has a variance proportional to
``-1/2 Σ_k Σ_l a_k a_l |k - l|^(2h)``. That holds exactly at the finest scales too, where the plain
power law does not. It continues past h = 1 for wavelets with more than one vanishing moment, and
h = 0 is white noise.
"""

from functools import lru_cache

import numpy as np

from napari_regularity.estimation.enlargement import NOT_ENLARGED, REACH, Enlargement
from napari_regularity.estimation.settings import Analysis
from napari_regularity.estimation.wavelets import filters, vanishing_moments

_HIGHEST = 3  # rounding errors swamp the sum beyond this
_EXACT_LAGS = 256


def exponents(wavelet: str) -> np.ndarray:
    """The values of h at which the variances are tabulated. At whole numbers the sum is 0/0."""
    return np.arange(0.0125, min(vanishing_moments(wavelet), _HIGHEST), 0.025)


@lru_cache(maxsize=1024)
def log_variances(wavelet: str, scale: int, enlargement: Enlargement) -> np.ndarray:
    """log2 of the variance at each of `exponents`, up to a term that depends on h alone.

    Row 0 is for the horizontal and vertical details, row 1 for the diagonal ones.
    """
    bank = filters(wavelet, scale)
    h = exponents(wavelet)
    if len(bank.high) > 4 * _EXACT_LAGS * enlargement.factor and scale > 3:
        # This far from the pixels the power law is exact, and the sum would be long.
        return log_variances(wavelet, scale - 1, enlargement) + 2 * h
    low, high = (_autocorrelation(taps, enlargement) for taps in (bank.low, bank.high))
    lags = np.arange(len(low))
    squares, position = np.unique((lags[:, None] ** 2 + lags**2).ravel(), return_inverse=True)
    sums = np.stack([np.bincount(position, np.outer(f, high).ravel())[1:] for f in (low, high)])
    power, growth = squares[1:] ** h[0], squares[1:] ** (h[1] - h[0])
    variances = np.empty((2, len(h)))
    for n in range(len(h)):
        variances[:, n] = sums @ power
        power *= growth
    return np.log2(np.abs(variances))


def log_amplitudes(analysis: Analysis, scales: np.ndarray) -> np.ndarray:
    """log2 of the rms coefficient that `analysis` measures, as (scales, exponents)."""
    both = np.array([log_variances(analysis.wavelet, int(j), analysis.enlargement) for j in scales])
    return (both[:, 1] if analysis.diagonal_only else np.logaddexp2(both[:, 0] + 1, both[:, 1])) / 2


def _autocorrelation(taps: np.ndarray, enlargement: Enlargement) -> np.ndarray:
    """On the lattice of the original samples, with negative lags folded onto positive ones."""
    versions = [taps]
    if enlargement != NOT_ENLARGED:
        positions = REACH + np.arange(len(taps)) / enlargement.factor
        length = int(positions[-1]) + REACH + 2
        versions = [taps @ enlargement.weights(positions + p, length) for p in enlargement.phases()]
    folded = np.mean([np.correlate(v, v, "full")[len(v) - 1 :] for v in versions], axis=0)
    folded[1:] *= 2
    return folded
