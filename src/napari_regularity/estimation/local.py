"""Local measures of intermittency, for the method `multifractal` and the tests of homogeneity.

A statistic is indexed by the first cell of the square that it covers, and is NaN where the square
leaves the grid or holds no texture.
"""

import numpy as np

from napari_regularity.estimation.leaders import Leaders
from napari_regularity.images.cells import box_blur

NEAR, FAR = 2, 6  # cells between the two sites of a pair

_ROUNDING = 1e-11  # energies below this, on a plane of unit spread, are float32's own
_MIN_SPREAD = 1e-3  # far below any random texture's; a ruled pattern has none


def local_c2(logs: np.ndarray, axis: int) -> np.ndarray:
    """Estimate c2 at each cell from log amplitudes, along one axis.

    In a cascade the log amplitudes at a distance r have the covariance ``c2 ln r + constant``,
    so their mean squared difference grows as ``-2 c2 ln r``.
    """
    first, second, third, last = (_shifted(logs, n, axis) for n in (0, NEAR, FAR - NEAR, FAR))
    near = (np.square(second - first) + np.square(last - third)) / 2
    return (near - np.square(last - first)) / np.float32(2 * np.log(FAR / NEAR))


def local_spread(leaders: Leaders) -> tuple[np.ndarray, np.ndarray]:
    """Return ln of how much the finest log amplitude varies about each cell, and a data weight.

    It rises with ``-c2`` and scatters far less. Unlike the others, it is centred on its cell.
    """
    logs = textured_amplitude(leaders)
    total, count = np.zeros((2, *logs.shape), np.float32)
    for axis in (0, 1):
        squares = np.roll(np.square(_shifted(logs, NEAR, axis) - logs), NEAR // 2, axis)
        total += np.nan_to_num(squares)
        count += np.isfinite(squares)
    total, count = box_blur(total, 1), box_blur(count, 1)
    spread = np.log(np.maximum(total / np.maximum(count, 0.1), _MIN_SPREAD)) / 2
    return spread, leaders.data_weight * (count > 0.5)


def textured_amplitude(leaders: Leaders) -> np.ndarray:
    """Return ln of the finest rms coefficient in each 2 × 2 cells, or NaN without an exponent."""
    energy = np.where(leaders.data_weight > 0, leaders.energy[0], np.float32(np.nan))
    for axis in (0, 1):
        energy = energy + _shifted(energy, 1, axis)
    energy /= 4
    logs = np.log2(energy, out=np.full_like(energy, np.nan), where=energy > _ROUNDING)
    return logs * np.float32(np.log(2) / 2)


def _shifted(values: np.ndarray, cells: int, axis: int) -> np.ndarray:
    """Return at each place the value `cells` further on, or NaN."""
    out = np.full_like(values, np.nan)
    length = max(0, values.shape[axis] - cells)
    out.swapaxes(0, axis)[:length] = values.swapaxes(0, axis)[cells:]
    return out
