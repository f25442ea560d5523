"""Wavelet leaders, and their regression across scales, on the working grid."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.estimation.wavelets import (
    filter_support,
    vanishing_moments,
    wavelet_transform,
)
from napari_regularity.images.cells import block_sums, cell_coverage, window_max
from napari_regularity.images.pixels import Plane, nearest_valid

BLOCK = 8  # cells; slopes this far apart are close to independent
_BEYOND_THE_LIMIT = {"leaders": 1.5, "coefficients": 5}  # single coefficients scatter far more
_STEEP_TILT = 0.5  # a gentler one moves the map by under 0.02
_TILT_LINES, _MIN_TILT_SITES = 64, 16
_ROUNDING = 1e-6  # coefficients below this, on a plane of unit spread, are float32's own


@dataclass(frozen=True, eq=False)
class Leaders:
    """The wavelet leaders and their slope in each cell of the working grid, all as float32."""

    analysis: WaveletParameters
    slope: np.ndarray  # the raw exponent, γ already subtracted
    present: np.ndarray  # the share of the cell with data
    data_weight: np.ndarray  # the same, but 0 where the cell has no exponent
    logs: np.ndarray  # (scales, ...): log2 of the leaders, less γ j
    energy: np.ndarray  # (scales, ...): the mean squared coefficients
    direction: np.ndarray  # the finest scale's horizontal and vertical energy, in blocks of cells
    log_gain: float  # add this to `logs`, or twice to log2 of `energy`, for the image's own units


def regression_weights(octaves: np.ndarray, weighting: str) -> np.ndarray:
    """Return the weights w, with ``Σ w = 0`` and ``Σ j w = 1``, of the least-squares slope."""
    confidence = 4.0**-octaves if weighting == "count" else np.ones(len(octaves))
    centred = octaves - np.average(octaves, weights=confidence)
    return confidence * centred / (confidence @ centred**2)


def leader_radius(analysis: WaveletParameters) -> int:
    """Return the distance in pixels up to which a cell's slope depends on the image."""
    coarsest = analysis.scales[1]
    return filter_support(analysis.wavelet, coarsest) // 2 + 2 ** (coarsest + 1)


def remove_tilt(image: np.ndarray, valid: np.ndarray, lag: int) -> np.ndarray:
    """Subtract a tilt that is steep beside the texture's second differences at this lag.

    The mirrored edges of the transform would fold it into a ridge, which reads as a smooth frame.
    Any other image is returned as it is.
    """
    lattice = np.where(valid[::lag, ::lag], image[::lag, ::lag], np.nan)
    slopes, is_steep = [], False
    for values in (lattice.T, lattice):
        steps = np.diff(values[:: 1 + len(values) // _TILT_LINES])
        bends = abs(np.diff(steps))
        if np.count_nonzero(known := np.isfinite(bends)) < _MIN_TILT_SITES:
            return image
        step = float(np.median(steps[:, 1:][known]))
        slopes.append(np.float32(step / lag))
        is_steep |= abs(step) > _STEEP_TILT * np.median(bends[known])
    if not is_steep:
        return image
    # A missing pixel holds the value of the nearest valid one, and so must lose that one's tilt.
    rows, columns = np.indices(image.shape, sparse=True) if valid.all() else nearest_valid(valid)
    return image - slopes[0] * rows.astype(np.float32) - slopes[1] * columns.astype(np.float32)


def compute_leaders(plane: Plane, analysis: WaveletParameters) -> Leaders:
    """Compute the leaders of a plane, and in each cell the slope of their log2 against the scale.

    The leader of scale j is the largest ``2^(j'γ) |coefficient|`` over all scales j' ≤ j and all
    orientations, in a window three times ``2^j`` pixels wide (Pustelnik et al., 2016).
    """
    image, gain = plane.luminance
    image = remove_tilt(image, plane.valid, 2 ** (analysis.scales[1] - 1))
    (finest, coarsest), gamma = analysis.scales, np.float32(analysis.gamma)
    present = cell_coverage(plane.valid, analysis.cell)
    data_weight = present.copy()
    logs = np.empty((coarsest - finest + 1, *data_weight.shape), np.float32)
    energy = np.empty_like(logs)
    largest = np.zeros_like(data_weight)
    levels = wavelet_transform(image, analysis.wavelet, coarsest, analysis.cell)
    for scale, level in enumerate(levels, 1):
        np.maximum(largest, level.peak * np.exp2(scale * gamma), out=largest)
        if (n := scale - finest) < 0:
            continue
        energy[n] = level.variance(analysis.diagonal_only)
        if n == 0:
            direction = block_sums(level.energy[:2], BLOCK)
        if analysis.quantity == "leaders":
            size = window_max(largest, 3 * 2**n // 2) * np.exp2(-scale * gamma)
        else:
            size = np.sqrt(level.variance(diagonal_only=False))
        np.log2(np.maximum(size, np.float32(_ROUNDING)), out=logs[n])

    # No texture grows much faster than the wavelet's limit. A cell that does lies in a small flat
    # patch, as in a JPEG, or beside a bright speck that only its coarse scales reach.
    limit = min(vanishing_moments(analysis.wavelet), 4)
    steepest = np.float32(limit + _BEYOND_THE_LIMIT[analysis.quantity])
    for n in reversed(range(len(logs) - 1)):
        floor = logs[n + 1] - steepest
        data_weight[logs[n] < np.maximum(floor, np.float32(np.log2(2 * _ROUNDING)))] = 0
        np.maximum(logs[n], floor, out=logs[n])
    weights = regression_weights(analysis.octaves, analysis.weighting).astype(np.float32)
    slope = np.einsum("j,jyx->yx", weights, logs)
    return Leaders(
        analysis, slope, present, data_weight, logs, energy, direction, float(np.log2(gain))
    )
