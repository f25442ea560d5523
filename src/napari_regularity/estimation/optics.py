"""The variance that a separable filter has on a power law, seen through an aperture and a blur.

A fractional Brownian field is a sum of fields with Gaussian covariances of all widths:
``|r|^(2h) ∝ ∫ (1 - exp(-r² / 2v)) v^(h-1) dv``. Gaussians, pixels and the filters are all
separable, so each term is a product of two sums along one axis. The result holds every alias that
sampling folds back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from napari_regularity.estimation.parameters import NOT_ENLARGED, Enlargement

EXPONENT_STEP = 0.05
EXPONENTS = 0.01 + EXPONENT_STEP * np.arange(37)  # the values of h in the tables

_LOG_STEP = 0.8
_WIDTHS = np.exp(np.arange(-24, 32, _LOG_STEP))  # the variances v
_SUBSAMPLES = 8  # Gaussians across a pixel, whose sum stands for its aperture
_SHARPNESS_FREQUENCY = 0.25  # cycles per pixel


@dataclass(frozen=True)
class Optics:
    """The way from a surface to pixels, before noise is added. Lengths are in pixels."""

    aperture: float = 0.0  # the side of the square that a pixel averages over
    blur: float = 0.0  # σ of a Gaussian before the pixels, as of a lens
    smoothing: float = 0.0  # σ of a Gaussian after them, as of resampling
    binning: int = 1  # a pixel is the mean of so many finer ones a side, each with that aperture
    is_voxel: bool = False  # the aperture and the blur also act across the planes of a volume
    band_limited: bool = False  # nothing above the Nyquist frequency reaches the pixels
    aspect: float = 1.0  # a pixel's height over its width, in the lengths of an isotropic texture
    enlargement: Enlargement = NOT_ENLARGED  # filters then read every `step`-th of the new pixels

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:  # tables are looked up hundreds of times for each image
        return hash((self.aperture, self.blur, self.smoothing, self.aspect))

    @cached_property
    def sharpness(self) -> float:
        """The share of its contrast that a wave with a period of four pixels keeps."""
        f = _SHARPNESS_FREQUENCY
        taps = _gaussian_taps(self.smoothing)
        smoothed = abs(taps @ np.exp(2j * np.pi * f * np.arange(len(taps))))
        offsets, weights, variance = self.spread
        power = weights @ np.cos(2 * np.pi * f * offsets) * np.exp(-2 * (np.pi * f) ** 2 * variance)
        return smoothed * np.sqrt(power)

    @cached_property
    def spread(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The aperture and the blur, correlated with themselves, as a sum of Gaussians.

        They are given by their offsets, their weights and their common variance.
        """
        count = _SUBSAMPLES // self.binning if self.aperture else 1
        spacing = self.aperture / _SUBSAMPLES
        places = np.add.outer(np.arange(self.binning) / self.binning, spacing * np.arange(count))
        offsets, counts = np.unique(np.subtract.outer(places, places).round(9), return_counts=True)
        return offsets, counts / counts.sum(), 2 * self.blur**2 + spacing**2 / 6

    def covariances(self, lags: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return each Gaussian's covariance before the smoothing, less a constant, at `lags`."""
        offsets, weights, variance = self.spread
        widened, squares = (widths + variance)[:, None], np.square(lags[:, None] + offsets)
        values = np.expm1(-0.5 * squares / widened[..., None]) @ weights
        if self.band_limited:  # less the Gaussian's spectrum beyond the Nyquist frequency
            beyond = special.wofz(1j * np.pi * np.sqrt(widened / 2) - lags / np.sqrt(2 * widened))
            values -= np.exp(-(np.pi**2) * widened / 2) * (-1.0) ** lags * beyond.real
        return np.sqrt(widths[:, None] / widened) * values


@dataclass(frozen=True, eq=False)
class FilterBank:
    """Bands that each pool the energies of some products of two one-dimensional filters."""

    filters: Sequence[np.ndarray]
    pooling: np.ndarray  # (filter down, filter across, band): the weight of each product

    @cached_property
    def noise_gains(self) -> np.ndarray:
        """The energy of each band in white noise of variance 1."""
        norms = [taps @ taps for taps in self.filters]
        return np.tensordot(np.outer(norms, norms), self.pooling)


@lru_cache(maxsize=4096)
def log_energies(bank: FilterBank, optics: Optics) -> np.ndarray:
    """Return ln of the bands' expected energies as (`EXPONENTS`, bands), up to a term in h alone.

    In each product, at least one of the two filters must ignore constants.
    """
    lags, folded = _autocorrelations(bank, optics.smoothing, optics.enlargement)
    sums = np.square([taps.sum() for taps in bank.filters]).round(12)

    def along(widths: np.ndarray) -> np.ndarray:
        constant = np.outer(np.sqrt(widths / (widths + optics.spread[2])), sums)
        return optics.covariances(lags, widths) @ folded.T + constant

    down = along(_WIDTHS / optics.aspect)
    across = down if optics.aspect == 1 else along(_WIDTHS * optics.aspect)
    weights = _WIDTHS ** EXPONENTS[:, None]
    weights[:, 0] /= -np.expm1(-_LOG_STEP * EXPONENTS)  # all narrower ones are white noise too
    if optics.is_voxel:
        constant = np.sqrt(_WIDTHS / (_WIDTHS + optics.spread[2]))
        weights *= optics.covariances(np.zeros(1), _WIDTHS)[:, 0] + constant
    return np.log(weights @ np.tensordot(down[:, :, None] * across[:, None], bank.pooling))


@lru_cache(maxsize=256)
def _autocorrelations(
    bank: FilterBank, smoothing: float, enlargement: Enlargement
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags between the sensor's pixels that the filters span, and each one's weights."""
    spread, smooth = np.arange(enlargement.step) == 0, _gaussian_taps(smoothing)
    rows = [
        enlargement.autocorrelation(np.kron(np.convolve(f, smooth), spread)) for f in bank.filters
    ]
    folded = np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
    lags = np.flatnonzero(folded.any(axis=0))
    return lags, folded[:, lags]


def _gaussian_taps(sigma: float) -> np.ndarray:
    radius = np.ceil(4 * sigma)
    return special.softmax(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)


def interpolate_exponent(table: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a table over `EXPONENTS` at each h, and their derivatives in h.

    Beyond its ends the table continues in a straight line.
    """
    index, share = locate((h - EXPONENTS[0]) / EXPONENT_STEP, len(EXPONENTS))
    rise = table[index + 1] - table[index]
    return table[index] + share[..., None] * rise, rise / EXPONENT_STEP


def locate(positions: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of a table before each position, and how far towards the next it lies."""
    index = np.minimum(np.maximum(positions.astype(int), 0), length - 2)
    return index, positions - index
