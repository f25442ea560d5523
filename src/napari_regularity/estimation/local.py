"""Statistics of a few cells each, whose means over any region are its h and its c2.

Leaders reach about fifty pixels, which is more than most objects have. These reach a dozen, and
being means of logarithms they need no correction for a region's size or contrast.

A statistic is indexed by the first cell of the square that it covers, and is NaN where the square
leaves the grid or holds no texture.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_regularity.estimation.calibration import Curve, exponent_grid, log_amplitudes
from napari_regularity.estimation.leaders import Leaders, regression_weights
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.estimation.wavelets import (
    WaveletLevel,
    filter_footprint,
    vanishing_moments,
    wavelet_transform,
)
from napari_regularity.images.cells import block_sums, box_blur
from napari_regularity.synthesis import periodic_field

NEAR, FAR = 2, 6  # cells between the two sites of a pair
PAIR_SITES = (0, NEAR, FAR - NEAR, FAR)
STRETCHES = (1, 2)  # of those distances; the longer depend less on how a cascade ends at the pixel

_ROUNDING = 1e-11  # energies below this, on a plane of unit spread, are float32's own
_STEEPEST = 6.0  # beyond any texture: such a slope lies beside a speck or a flat patch
_MIN_SPREAD = 1e-3  # far below any random texture's; a ruled pattern has none
_EXPONENTS = np.array([0.05, 0.3, 0.6, 0.9, 1.3, 1.8])  # smoother fields outrun float32
_WINDOW = 8  # cells over which the scatter of a mean is calibrated
_OVERHANG = 0.58  # of a statistic's span; see `effective_sites`. Tuned on synthesized fields.


def local_slopes(energies: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The slope of log2 amplitude over the first two scales, and over three if there are three.

    Each scale's energy is averaged over a square as wide as its details before the logarithm.
    """
    logs: list[np.ndarray] = []
    slopes = []
    for n, energy in enumerate(energies[:3]):
        for step in range(n):
            energy = _pooled(energy, 2**step)
        logs = [*(_pooled(values, 2 ** (n - 1)) for values in logs), _log2(energy) / 2]
        if n:
            weights = regression_weights(np.arange(n + 1), "count").astype(np.float32)
            slope = sum(weight * values for weight, values in zip(weights, logs, strict=True))
            slopes.append(np.clip(slope, -_STEEPEST, _STEEPEST))
    return slopes


def log_amplitude(energy: np.ndarray) -> np.ndarray:
    """The natural logarithm of the rms coefficient in each square of 2 × 2 cells."""
    return _log2(_pooled(energy, 1)) * np.float32(np.log(2) / 2)


def local_c2(logs: np.ndarray, axis: int, stretch: int = 1) -> np.ndarray:
    """From `log_amplitude`, along one axis.

    In a cascade the log amplitudes at a distance r have the covariance ``c2 ln r + constant``,
    so their mean squared difference grows as ``-2 c2 ln r``.
    """
    first, second, third, last = (shifted(logs, stretch * n, axis, np.nan) for n in PAIR_SITES)
    near = (np.square(second - first) + np.square(last - third)) / 2
    return (near - np.square(last - first)) / np.float32(2 * np.log(FAR / NEAR))


def local_spread(leaders: Leaders) -> tuple[np.ndarray, np.ndarray]:
    """How much the finest log amplitude varies about each cell, as a logarithm; and its trust.

    It rises with ``-c2`` and scatters far less. Unlike the others, it is centred on its cell.
    """
    logs = textured_amplitude(leaders)
    total, count = np.zeros((2, *logs.shape), np.float32)
    for axis in (0, 1):
        squares = np.roll(np.square(shifted(logs, NEAR, axis, np.nan) - logs), NEAR // 2, axis)
        total += np.nan_to_num(squares)
        count += np.isfinite(squares)
    total, count = box_blur(total, 1), box_blur(count, 1)
    spread = np.log(np.maximum(total / np.maximum(count, 0.1), _MIN_SPREAD)) / 2
    return spread, leaders.data_weight * (count > 0.5)


def textured_amplitude(leaders: Leaders) -> np.ndarray:
    """`log_amplitude` of the finest scale, NaN where a cell has no exponent."""
    return log_amplitude(np.where(leaders.data_weight > 0, leaders.energy[0], np.float32(np.nan)))


def shifted(values: np.ndarray, cells: int, axis: int, fill: float) -> np.ndarray:
    """At each place, the value `cells` further on."""
    out = np.full_like(values, fill)
    kept = max(0, values.shape[axis] - cells)
    out.swapaxes(0, axis)[:kept] = values.swapaxes(0, axis)[cells:]
    return out


def effective_sites(count: np.ndarray | float, span: int) -> np.ndarray:
    """The variance of a mean falls as one over this: sites on the rim see fresh pixels too."""
    return np.square(np.sqrt(count) + _OVERHANG * span)


@dataclass(frozen=True, eq=False)
class SlopeLaw:
    """How one of `local_slopes` behaves on Gaussian fields."""

    span: int  # cells
    curve: Curve  # from its mean to h
    variance: Curve  # at a site, against h
    area: Curve  # against h: the variance of a mean is `variance * area / effective_sites`


@dataclass(frozen=True, eq=False)
class C2Law:
    """How `local_c2` behaves on Gaussian fields, against h."""

    stretch: int
    mean: Curve  # not quite 0, as neighbouring sites share coefficients
    scatter: Curve  # the deviation at a site


@dataclass(frozen=True, eq=False)
class LocalCalibration:
    slopes: list[SlopeLaw]
    c2: list[C2Law]  # for each of `STRETCHES`


@lru_cache(maxsize=32)
def local_calibration(analysis: WaveletParameters) -> LocalCalibration:
    """The closed form gives the slope of the mean energies, and synthesized fields the rest.

    That is the small gap between a mean of logarithms and the logarithm of a mean, in which most
    of a field's own chance cancels.
    """
    h = _EXPONENTS[vanishing_moments(analysis.wavelet) > _EXPONENTS]
    pixels = np.clip(256 * analysis.cell, 512, 1280)
    side = fft.next_fast_len(int(pixels / analysis.enlargement.factor), True)
    noise = fft.rfft2(np.random.default_rng(0).standard_normal((side, side), np.float32))
    found = [_of_field(periodic_field(noise, (side, side), float(n)), analysis) for n in h]
    grid, laws = exponent_grid(analysis.wavelet), []
    for n, (gap, variance, area) in enumerate(np.transpose([f[0] for f in found], (1, 2, 0)), 2):
        octaves = analysis.octaves[:n]
        slope = regression_weights(octaves, "count") @ log_amplitudes(analysis, octaves)
        slope = np.maximum.accumulate(slope + np.interp(grid, h, gap))
        first = (grid[1] - grid[0]) / max(slope[1] - slope[0], 1e-3)
        curve = Curve.through(slope, grid, (first, 1))
        laws.append(SlopeLaw(2 ** (n - 1), curve, _level(h, variance), _level(h, area)))
    c2 = zip(STRETCHES, np.transpose([f[1] for f in found], (1, 2, 0)), strict=True)
    return LocalCalibration(laws, [C2Law(n, _level(h, a), _level(h, b)) for n, (a, b) in c2])


def scale_energies(levels: Sequence[WaveletLevel], analysis: WaveletParameters) -> list[np.ndarray]:
    """Of the scales that the statistics use, given the levels from scale 1 on."""
    return [levels[j - 1].variance(analysis.diagonal_only) for j in analysis.octaves[:3]]


def _of_field(
    field: np.ndarray, analysis: WaveletParameters
) -> tuple[list[list[float]], list[list[float]]]:
    if analysis.enlargement.factor > 1:
        field = analysis.enlargement.apply(field)
    coarsest = int(analysis.octaves[:3][-1])
    field = field / np.diff(field).std()
    levels = list(wavelet_transform(field, analysis.wavelet, coarsest, analysis.cell))
    rim = min(
        max(filter_footprint(analysis.wavelet, coarsest)) // analysis.cell + 1, len(field) // 16
    )
    inner = np.s_[rim : -rim - 2 * FAR, rim : -rim - 2 * FAR]
    energies = scale_energies(levels, analysis)
    of_means = np.log2([energy[inner].mean(dtype=np.float64) for energy in energies]) / 2
    rows = []
    for n, slope in enumerate(local_slopes(energies), 2):
        slope = slope[inner]
        whole = len(slope) // _WINDOW * _WINDOW
        means = block_sums(slope[:whole, :whole], _WINDOW) / _WINDOW**2
        area = np.nanvar(means) / np.nanvar(slope) * effective_sites(_WINDOW**2, 2 ** (n - 1))
        gap = np.nanmean(slope) - regression_weights(np.arange(n), "count") @ of_means[:n]
        rows.append([float(gap), float(np.nanvar(slope)), float(area)])
    logs = log_amplitude(energies[0])
    c2 = [[local_c2(logs, axis, n)[inner] for axis in (0, 1)] for n in STRETCHES]
    return rows, [[float(np.nanmean(values)), float(np.nanstd(values))] for values in c2]


def _level(h: np.ndarray, values: np.ndarray) -> Curve:
    return Curve.through(h, values, (0, 0))


def _pooled(values: np.ndarray, step: int) -> np.ndarray:
    """The mean of the four values at the corners of a square of side `step`."""
    for axis in (0, 1):
        values = values + shifted(values, step, axis, np.nan)
    return values / 4


def _log2(energy: np.ndarray) -> np.ndarray:
    return np.log2(energy, out=np.full_like(energy, np.nan), where=energy > _ROUNDING)
