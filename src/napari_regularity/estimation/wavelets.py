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

from napari_regularity.compiled import kernel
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
    taps = np.array([np.pad(f, (0, -len(f) % 4)) for f in _taps(wavelet)], np.float32)
    grid = tuple(-(-n // cell) for n in image.shape)
    approximation = np.require(image, np.float32, ["C", "W"])
    for scale in range(1, n_scales + 1):
        bank, step = equivalent_filters(wavelet, scale), 2 ** (scale - 1)
        shifts = np.array([[bank.low_shift], [bank.high_shift]])
        margin = 2 * max(taps.shape[1] * step, int(np.abs(shifts).max()))
        offsets = margin - shifts + step * np.arange(taps.shape[1])
        level = WaveletLevel(np.empty(grid, np.float32), np.empty((3, *grid), np.float32))
        coarser = np.empty(image.shape, np.float32)
        analyse = partial(_analyse_rows, approximation, taps, offsets, margin, cell, coarser, level)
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


def _analyse_rows(
    image: np.ndarray,
    taps: np.ndarray,
    offsets: np.ndarray,
    margin: int,
    cell: int,
    coarser: np.ndarray,
    level: WaveletLevel,
    top: int,
    bottom: int,
) -> None:
    """Compute some rows of one scale. `offsets` of the taps count from `margin` before a pixel."""
    rows, columns = (np.pad(np.arange(n), margin, "symmetric") for n in image.shape)
    halves = np.empty((2, len(columns)), np.float32)
    bands, sums = (np.zeros((n, image.shape[1]), np.float32) for n in (3, 4))
    _analyse(
        image.ravel(),
        rows * image.shape[1],
        columns,
        taps,
        offsets,
        halves,
        bands,
        sums,
        coarser,
        level.peak,
        level.energy,
        cell,
        top,
        bottom,
    )


@kernel
def _analyse(
    pixels: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    taps: np.ndarray,
    offsets: np.ndarray,
    halves: np.ndarray,
    bands: np.ndarray,
    sums: np.ndarray,
    coarser: np.ndarray,
    peak: np.ndarray,
    energy: np.ndarray,
    cell: int,
    top: int,
    bottom: int,
) -> None:
    """Filter row by row, so that no detail image is ever stored.

    `rows` and `columns` index the symmetric extension of the flattened `pixels`. `halves` hold a
    row filtered down the columns, `bands` those filtered along it, and `sums` their totals in a row
    of cells. All six filters share one loop, since every loop adds to the time of compilation.
    """
    height, width = coarser.shape
    margin = (len(columns) - width) // 2
    for y in range(top, bottom):
        for n in range(6):
            is_down = n < 2
            f = n if is_down else (n - 2) >> 1
            source = pixels if is_down else halves[n & 1]
            out = halves[n, margin:] if is_down else coarser[y] if n == 2 else bands[n - 3]
            for k in range(0, taps.shape[1], 4):  # four taps to a pass, which vectorizes
                t0, t1, t2, t3 = taps[f, k], taps[f, k + 1], taps[f, k + 2], taps[f, k + 3]
                s0, s1, s2, s3 = (
                    offsets[f, k],
                    offsets[f, k + 1],
                    offsets[f, k + 2],
                    offsets[f, k + 3],
                )
                if is_down:
                    s0, s1, s2, s3 = rows[y + s0], rows[y + s1], rows[y + s2], rows[y + s3]
                for x in range(width):  # unsigned indices spare the test for negative ones
                    total = t0 * source[np.uint64(s0 + x)] + t1 * source[np.uint64(s1 + x)]
                    total += t2 * source[np.uint64(s2 + x)] + t3 * source[np.uint64(s3 + x)]
                    out[x] = total + out[x] if k else total
            for x in range(margin if is_down else 0):
                halves[n, x], halves[n, -1 - x] = out[columns[x]], out[columns[-1 - x]]
        for x in range(width):
            a, b, c = (
                bands[0, x] * bands[0, x],
                bands[1, x] * bands[1, x],
                bands[2, x] * bands[2, x],
            )
            sums[0, x] += a
            sums[1, x] += b
            sums[2, x] += c
            sums[3, x] = max(max(sums[3, x], a), max(b, c))
        if y % cell == cell - 1 or y == height - 1:
            row, n_rows = y // cell, y % cell + 1
            for column in range(peak.shape[1]):
                left, right = column * cell, min(width, (column + 1) * cell)
                horizontal = vertical = diagonal = largest = np.float32(0)
                for position in range(left, right):
                    index = np.uint64(position)
                    horizontal += sums[0, index]
                    vertical += sums[1, index]
                    diagonal += sums[2, index]
                    largest = max(largest, sums[3, index])
                share = np.float32(1) / np.float32(n_rows * (right - left))
                energy[0, row, column] = horizontal * share
                energy[1, row, column] = vertical * share
                energy[2, row, column] = diagonal * share
                peak[row, column] = np.sqrt(largest)
            for band in range(4):
                for position in range(width):
                    sums[band, position] = 0
