"""Wavelet leaders, and their regression across scales, on the working grid."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.estimation.wavelets import support, transform, vanishing_moments
from napari_regularity.images.grid import block_sums, coverage, window_max
from napari_regularity.images.planes import Plane

BLOCK = 8  # cells; slopes this far apart are close to independent
_ROUNDING = 1e-6  # coefficients below this, on a plane of unit spread, are float32's own


@dataclass(frozen=True, eq=False)
class LocalRegularity:
    """What was measured in each cell of the working grid. All arrays are float32."""

    analysis: Analysis
    slope: np.ndarray  # the raw exponent, γ already subtracted
    trust: np.ndarray  # 0..1: the share of the cell with data; 0 where it has no exponent
    logs: np.ndarray  # (scales, ...): log2 of the leaders, less γ j
    energy: np.ndarray  # (scales, ...): the squared coefficients, summed over orientations
    direction: np.ndarray  # the finest scale's horizontal and vertical energy, in blocks of cells
    log_gain: float  # add this to `logs`, or twice to log2 of `energy`, for the image's own units


def regression_weights(octaves: np.ndarray, weighting: str) -> np.ndarray:
    """The w with ``Σ w = 0`` and ``Σ j w = 1`` that give the least-squares slope."""
    confidence = 4.0**-octaves if weighting == "count" else np.ones(len(octaves))
    centred = octaves - np.average(octaves, weights=confidence)
    return confidence * centred / (confidence @ centred**2)


def reach(analysis: Analysis) -> int:
    """How far in pixels a cell's slope depends on the image."""
    coarsest = analysis.scales[1]
    return support(analysis.wavelet, coarsest) // 2 + 2 ** (coarsest + 1)


def measure(plane: Plane, analysis: Analysis) -> LocalRegularity:
    """The slope of log2 leader against scale in each cell.

    The leader of scale j is the largest ``2^(j'γ) |coefficient|`` over all scales j' ≤ j and all
    orientations, in a window three times ``2^j`` pixels wide.
    """
    image, gain = plane.luminance
    (finest, coarsest), gamma = analysis.scales, np.float32(analysis.gamma)
    trust = coverage(plane.valid, analysis.cell)
    logs = np.empty((coarsest - finest + 1, *trust.shape), np.float32)
    energy = np.empty_like(logs)
    largest = np.zeros_like(trust)
    for scale, level in enumerate(transform(image, analysis.wavelet, coarsest, analysis.cell), 1):
        np.maximum(largest, level.peak * np.exp2(scale * gamma), out=largest)
        if (n := scale - finest) < 0:
            continue
        level.energy.sum(axis=0, out=energy[n])
        if n == 0:
            direction = block_sums(level.energy[:2], BLOCK)
        if analysis.quantity == "leaders":
            size = window_max(largest, 3 * 2**n // 2) * np.exp2(-scale * gamma)
        else:
            size = np.sqrt(energy[n])
        np.log2(np.maximum(size, np.float32(_ROUNDING)), out=logs[n])

    # Small flat patches, as in a JPEG, have no exponent. Bound their slope, and do not trust it.
    steepest = min(vanishing_moments(analysis.wavelet), 4) + 3
    for n in reversed(range(len(logs) - 1)):
        floor = logs[n + 1] - np.float32(2 * steepest)
        trust[(logs[n] < floor) | (logs[n] < np.float32(np.log2(2 * _ROUNDING)))] = 0
        np.maximum(logs[n], floor, out=logs[n])
    weights = regression_weights(analysis.octaves, analysis.weighting).astype(np.float32)
    slope = np.einsum("j,jyx->yx", weights, logs)
    return LocalRegularity(analysis, slope, trust, logs, energy, direction, float(np.log2(gain)))
