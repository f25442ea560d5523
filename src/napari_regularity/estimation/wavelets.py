"""The undecimated wavelet transform, pooled in square cells.

Every pixel has a coefficient at every scale, so the result does not depend on where a dyadic grid
happens to fall. Coefficients are L1-normalized (PyWavelets' times ``2**-j``), the image is extended
symmetrically, and each filter is shifted so that its energy is centred on its pixel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pywt

from napari_regularity.compiled import inlined, kernel
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.parallel import map_row_ranges


@dataclass(frozen=True, eq=False)
class WaveletLevel:
    """The coefficients of one scale, pooled in each cell."""

    peak: np.ndarray  # (rows, columns): the largest modulus in any orientation
    energy: np.ndarray  # (3, rows, columns): mean squares; horizontal, vertical, diagonal details

    def variance(self, diagonal_only: bool) -> np.ndarray:
        """Return the mean squared coefficient of the diagonal details, or of all three."""
        return self.energy[2] if diagonal_only else self.energy.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Filters:
    """The one-dimensional filters that lead from the image straight to one scale."""

    low: np.ndarray
    high: np.ndarray
    low_shift: int  # how far the last filtering step reaches back
    high_shift: int


def wavelet_transform(
    image: np.ndarray, wavelet: str, n_scales: int, cell: int
) -> Iterator[WaveletLevel]:
    """Yield scales 1 to `n_scales` of a float32 image. Cells at the far edges may be partial."""
    low, high = (np.pad(f, (0, -len(f) % 4)).astype(np.float32) for f in _taps(wavelet))
    grid = tuple(-(-n // cell) for n in image.shape)
    approximation = np.require(image, np.float32, ["C", "W"])
    for scale in range(1, n_scales + 1):
        shifts = equivalent_filters(wavelet, scale)
        level = WaveletLevel(np.empty(grid, np.float32), np.empty((3, *grid), np.float32))
        coarser = np.empty(image.shape, np.float32)
        step = 2 ** (scale - 1)
        margin = max(len(low) * step, abs(shifts.low_shift), abs(shifts.high_shift)) * 2
        rows, columns = (np.pad(np.arange(n), margin, "symmetric") for n in image.shape)
        analyse = partial(
            _analyse,
            approximation,
            rows,
            columns,
            low,
            high,
            step,
            margin - shifts.low_shift,
            margin - shifts.high_shift,
            cell,
            coarser,
            level.peak,
            level.energy,
        )
        map_row_ranges(analyse, image.shape, cell)
        approximation = coarser
        checkpoint(scale / n_scales)
        yield level


@cache
def equivalent_filters(wavelet: str, scale: int) -> Filters:
    """Return the filters that lead straight to a scale, and the shifts that centre them."""
    before, origin = np.ones(1), 0
    if scale > 1:
        before = equivalent_filters(wavelet, scale - 1).low
        origin = sum(equivalent_filters(wavelet, finer).low_shift for finer in range(1, scale))
    step = 2 ** (scale - 1)
    equivalent, shifts = [], []
    for taps in _taps(wavelet):
        dilated = np.zeros((len(taps) - 1) * step + 1)
        dilated[::step] = taps
        response = np.convolve(before, dilated)
        centre = np.average(np.arange(len(response)), weights=response**2)
        equivalent.append(response)
        shifts.append(round(float(centre) - 1e-6) - origin)
    return Filters(equivalent[0], equivalent[1], *shifts)


@cache
def vanishing_moments(wavelet: str) -> int:
    """Return how many polynomial degrees the wavelet ignores. No h above that can be measured."""
    high = _taps(wavelet)[1]
    position = np.linspace(-1, 1, len(high))
    for degree in range(len(high)):
        if abs(high @ position**degree) > 1e-8 * (np.abs(high) @ np.abs(position) ** degree):
            return degree
    return len(high) // 2


def filter_support(wavelet: str, scale: int) -> int:
    """Return the width in pixels of the filters of a scale."""
    return (pywt.Wavelet(wavelet).dec_len - 1) * (2**scale - 1) + 1


def _taps(wavelet: str) -> tuple[np.ndarray, np.ndarray]:
    bank = pywt.Wavelet(wavelet)
    # Reversed, because the kernel correlates where PyWavelets convolves.
    return np.array(bank.dec_lo[::-1]) / np.sqrt(2), np.array(bank.dec_hi[::-1]) / np.sqrt(2)


@kernel
def _filter(source: np.ndarray, starts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[x] = Σ taps[k] source[starts[k] + x]``, four taps to a pass, which vectorizes."""
    for k in range(0, len(taps), 4):
        s0, s1, s2, s3 = (
            np.uint64(starts[k]),
            np.uint64(starts[k + 1]),
            np.uint64(starts[k + 2]),
            np.uint64(starts[k + 3]),
        )
        t0, t1, t2, t3 = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        for column in range(len(out)):
            x = np.uint64(column)  # unsigned, which spares the test for negative indices
            total = t0 * source[s0 + x] + t1 * source[s1 + x]
            total += t2 * source[s2 + x] + t3 * source[s3 + x]
            out[x] = total + out[x] if k else total


@inlined
def _pool(
    sums: np.ndarray, row: int, height: int, cell: int, peak: np.ndarray, energy: np.ndarray
) -> None:
    """Reduce the running column totals to one row of cells, and clear them."""
    width = sums.shape[1]
    for column in range(peak.shape[1]):
        start, stop = column * cell, min(width, (column + 1) * cell)
        horizontal = vertical = diagonal = largest = np.float32(0)
        for position in range(start, stop):
            x = np.uint64(position)
            horizontal += sums[0, x]
            vertical += sums[1, x]
            diagonal += sums[2, x]
            largest = max(largest, sums[3, x])
        share = np.float32(1) / np.float32(height * (stop - start))
        energy[0, row, column] = horizontal * share
        energy[1, row, column] = vertical * share
        energy[2, row, column] = diagonal * share
        peak[row, column] = np.sqrt(largest)
    for band in range(4):
        for position in range(width):
            sums[band, position] = 0


@kernel
def _analyse(
    image: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    step: int,
    low_start: int,
    high_start: int,
    cell: int,
    coarser: np.ndarray,
    peak: np.ndarray,
    energy: np.ndarray,
    top: int,
    bottom: int,
) -> None:
    """Compute one scale row by row, so that no detail image is ever stored.

    `rows` and `columns` index the symmetric extension; the filters start at `*_start` in it.
    """
    height, width = image.shape
    margin = (len(columns) - width) // 2
    pixels = image.reshape(height * width)
    smooth, detail = np.empty(len(columns), np.float32), np.empty(len(columns), np.float32)
    first, second = np.empty(width, np.float32), np.empty(width, np.float32)
    third = np.empty(width, np.float32)
    sums = np.zeros((4, width), np.float32)
    starts = np.empty((4, len(low)), np.int64)
    for row in range(top, bottom):
        for k in range(len(low)):
            starts[0, k] = rows[row + low_start + k * step] * width
            starts[1, k] = rows[row + high_start + k * step] * width
            starts[2, k] = low_start + k * step
            starts[3, k] = high_start + k * step
        _filter(pixels, starts[0], low, smooth[margin : margin + width])
        _filter(pixels, starts[1], high, detail[margin : margin + width])
        for x in range(margin):
            for outer in (x, margin + width + x):
                smooth[outer] = smooth[margin + columns[outer]]
                detail[outer] = detail[margin + columns[outer]]
        _filter(smooth, starts[2], low, coarser[row])
        _filter(detail, starts[2], low, first)
        _filter(smooth, starts[3], high, second)
        _filter(detail, starts[3], high, third)
        for x in range(width):
            a, b, c = first[x] * first[x], second[x] * second[x], third[x] * third[x]
            sums[0, x] += a
            sums[1, x] += b
            sums[2, x] += c
            sums[3, x] = max(max(sums[3, x], a), max(b, c))
        if row % cell == cell - 1 or row == height - 1:
            _pool(sums, row // cell, row % cell + 1, cell, peak, energy)
