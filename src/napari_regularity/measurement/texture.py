"""Sums over the pixels of any number of objects, which add up over planes and tiles.

The coefficient of scale j is the mixed difference ``f(y, x) - f(y, x + l) - f(y + l, x) +
f(y + l, x + l)`` at the lag ``l = 2^(j-1)``, or the same with another wavelet's taps. It ignores a
tilt and any offsets of rows or columns, and three scales need a square of only five pixels. A
*site* is a place where all scales lie wholly inside one object.

What is summed is ``ln(1 + d² / q²)``, with q the step between grey levels. A mean of logarithms
does not depend on an object's size, and a speck hardly moves it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache, reduce

import numpy as np
import pywt

from napari_regularity.compiled import inlined, kernel
from napari_regularity.estimation.optics import FilterBank
from napari_regularity.estimation.sensor import Sensor
from napari_regularity.images.cells import block_sums
from napari_regularity.images.pixels import Plane, luminance_weights
from napari_regularity.images.source import Window

# The scatter between nine sets of interleaved blocks tells how far a mean can be trusted. A block
# runs through all planes, so that holds however alike the planes are.
N_SETS = 9
_BLOCK = 16  # times the finest lag
_MARGIN = 6  # the same; sites nearer to an outline lie on the rim

C2_SITES = (0, 3, 5, 8)  # in cells of 2 × 2 bins: two near pairs, and a far one
_C2_WINDOW = 5  # bins
_MAX_SIDE = 2**16 - 1


@dataclass(frozen=True)
class Increments:
    """The filters whose coefficients are measured."""

    wavelet: str
    scales: tuple[int, int]

    @cached_property
    def lags(self) -> np.ndarray:
        """The distance in pixels between the taps of each scale."""
        return 2 ** np.arange(self.scales[0] - 1, self.scales[1])

    @cached_property
    def taps(self) -> np.ndarray:
        """The wavelet's high-pass filter, with the norm of a plain difference."""
        taps = np.trim_zeros(np.array(pywt.Wavelet(self.wavelet).dec_hi))
        return taps * np.sqrt(2 / (taps @ taps))

    @property
    def footprint(self) -> int:
        """The side in pixels of the square that a site needs."""
        return (len(self.taps) - 1) * int(self.lags[-1]) + 1


@lru_cache(maxsize=32)
def increment_bank(increments: Increments, step: int) -> FilterBank:
    """Return the filters of all scales, on a grid of every `step`-th pixel."""
    filters = [np.kron(increments.taps, np.arange(lag) == 0) for lag in increments.lags // step]
    return FilterBank(filters, np.array([np.diag(row) for row in np.eye(len(filters))]))


@dataclass(frozen=True, eq=False)
class TextureSums:
    """The sums of one channel, with a row for each object."""

    values: np.ndarray  # the pixels with texture; all that are present, their sum and its squares
    logs: np.ndarray  # (objects, rim or core, sets, 1 + scales): the sites, and each scale's sum
    depths: np.ndarray  # over the sites, the sum of their plane's number and of its square
    c2: np.ndarray  # (objects, sets, 3): the quadruples of sites, their sum and sum of squares

    @classmethod
    def zeros(cls, n_rows: int, increments: Increments) -> "TextureSums":
        """Return the sums of objects without pixels."""
        shapes = (4,), (2, N_SETS, 1 + len(increments.lags)), (2,), (N_SETS, 3)
        return cls(*(np.zeros((n_rows, *shape)) for shape in shapes))

    @classmethod
    def concatenate(cls, parts: Sequence["TextureSums"]) -> "TextureSums":
        """Return the rows of all parts, one below the other."""
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(part.arrays() for part in parts), strict=True)))

    def arrays(self) -> list[np.ndarray]:
        """Return the fields in their order."""
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: "TextureSums") -> "TextureSums":
        return TextureSums(*map(np.add, self.arrays(), other.arrays()))

    def __getitem__(self, rows: np.ndarray | slice) -> "TextureSums":
        return TextureSums(*(array[rows] for array in self.arrays()))


class LocalTexture:
    """The local statistics of one window of a plane, ready to be summed over any labels."""

    def __init__(
        self, plane: Plane, increments: Increments, sensor: Sensor, c2_bin: int, strip: slice
    ) -> None:
        """Filter a strip of rows. c2 is measured on bins of `c2_bin` pixels, unless that is 0."""
        image, gain = plane.luminance[0][strip], plane.luminance[1]
        valid, flat, channels = plane.valid[strip], plane.flat[strip], plane.original[:, strip]
        floor = np.float32((sensor.quantum / gain) ** 2)
        self._increments, self._bin = increments, c2_bin
        self._textured = np.ascontiguousarray(valid & ~flat)
        self._present = valid | flat
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = zip(luminance_weights(len(channels)), channels, strict=True)
            self._values = reduce(np.add, (np.multiply(c, w, dtype=float) for w, c in weighted))
        self._values -= sensor.centre
        if np.isfinite(sensor.limits).any():  # clipped pixels have no texture, however few they are
            self._textured &= (self._values > sensor.limits[0]) & (self._values < sensor.limits[1])
        self._logs = _log_energies(image, increments, floor)
        if c2_bin:
            self._amplitudes = _log_amplitudes(image, c2_bin, floor)

    def sums(
        self, rows: np.ndarray, n_rows: int, inner: tuple[slice, slice], origin: Sequence[int]
    ) -> TextureSums:
        """Add up the sites whose first pixel lies in `inner`.

        `rows` has each pixel's row from 1, or 0. `origin` is the `window_origin`.
        """
        box = np.array([s.indices(n)[:2] for s, n in zip(inner, rows.shape, strict=True)])
        sums = TextureSums.zeros(n_rows + 1, self._increments)
        rows = np.multiply(rows, self._present, dtype=np.int32, order="C")
        _add_values(np.ascontiguousarray(self._values), rows, self._textured, box, sums.values)
        rows *= self._textured
        sides = np.zeros(rows.shape, np.uint16)
        _largest_squares(rows, sides)
        finest, (number, *corner) = int(self._increments.lags[0]), origin
        down, across = (
            (start + np.arange(n)) // (_BLOCK * finest) % 3
            for start, n in zip(corner, rows.shape, strict=True)
        )
        footprint, margin = self._increments.footprint, _MARGIN * finest
        _add_logs(self._logs, rows, sides, footprint, margin, box, down, across, sums.logs)
        sums.depths[:] = sums.logs[..., 0].sum(axis=(1, 2))[:, None] * [number, number**2]
        if self._bin:
            cell, last = 2 * self._bin, _C2_WINDOW * self._bin - 1
            corners = np.s_[last::cell, last::cell]
            owners = rows[corners] * (sides[corners] > last)
            sets = down[::cell].copy(), across[::cell].copy()
            _add_c2(self._amplitudes, owners, -(-box // cell), *sets, sums.c2)
        return sums[1:]


def window_origin(window: Window, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return the number of a window's plane in its stack, and its first row and column."""
    number = np.ravel_multi_index((0, *window[:-2]), (1, *shape[:-2]))
    return int(number), window[-2].start, window[-1].start


def _log_energies(image: np.ndarray, increments: Increments, floor: np.float32) -> np.ndarray:
    """Return ``ln(1 + d² / floor)`` as (scales, rows, columns), by each site's first pixel."""
    taps, footprint = increments.taps.astype(np.float32), increments.footprint
    height, width = (max(0, n - footprint + 1) for n in image.shape)
    logs = np.empty((len(increments.lags), height, width), np.float32)
    for out, lag in zip(logs, increments.lags.tolist(), strict=True):
        start = (footprint - 1 - (len(taps) - 1) * lag) // 2
        _filter_logs(np.require(image, np.float32, ["C", "W"]), taps, lag, start, floor, out)
    return logs


def _log_amplitudes(image: np.ndarray, size: int, floor: np.float32) -> np.ndarray:
    """Return ln of the rms of 4 × 4 mixed differences of the binned image, for each cell."""
    binned = block_sums(image, size) if size > 1 else image
    energy = block_sums(np.square(np.diff(np.diff(binned), axis=0)), 2)
    energy = energy[1:] + energy[:-1]
    return np.log(energy[:, 1:] + energy[:, :-1] + floor) / 2


@inlined
def _log(value: np.float32) -> np.float32:
    """Return ln of a positive number to 2e-6, in a way that vectorizes, as `np.log` does not."""
    bits = np.float32(value).view(np.int32)
    mantissa = np.int32((bits & 0x7FFFFF) | 0x3F800000).view(np.float32)  # from 1 to 2
    s = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    series = np.float32(2 / 9)
    for coefficient in (2 / 7, 2 / 5, 2 / 3, 2.0):
        series = series * s * s + np.float32(coefficient)
    return s * series + np.float32(np.int32((bits >> 23) - 127)) * np.float32(np.log(2))


@kernel
def _filter_logs(
    image: np.ndarray, taps: np.ndarray, lag: int, start: int, floor: np.float32, out: np.ndarray
) -> None:
    """Filter along both axes with taps `lag` apart, and write ``ln(1 + square / floor)``."""
    line, offset = np.empty(image.shape[1], np.float32), np.log(floor)
    for y in range(out.shape[0]):
        line[:] = 0
        result = out[y]
        result[:] = 0
        for k in range(len(taps)):
            source, tap = image[y + start + k * lag], taps[k]
            for x in range(len(line)):
                line[x] += tap * source[x]
        for k in range(len(taps)):
            source, tap = line[start + k * lag :], taps[k]
            for x in range(len(result)):
                result[x] += tap * source[x]
        for x in range(len(result)):
            result[x] = _log(result[x] * result[x] + floor) - offset


@kernel
def _largest_squares(rows: np.ndarray, sides: np.ndarray) -> None:
    """Write the side of the largest square of one value that ends at each pixel."""
    sides[0] = 1
    for y in range(1, rows.shape[0]):
        line, above, before, out = rows[y], rows[y - 1], sides[y - 1], sides[y]
        out[0] = side = 1
        for column in range(1, len(line)):
            x, left = np.uint64(column), np.uint64(column - 1)
            is_same = (line[x] == above[x]) & (line[x] == line[left]) & (line[x] == above[left])
            limit = np.int64(min(before[x], before[left], _MAX_SIDE - 1)) * is_same
            out[x] = side = min(side, limit) + 1


@kernel
def _add_values(
    values: np.ndarray, rows: np.ndarray, textured: np.ndarray, box: np.ndarray, out: np.ndarray
) -> None:
    """Add each run of pixels to its object."""
    for y in range(box[0, 0], box[0, 1]):
        line, start = rows[y], box[1, 0]
        while start < box[1, 1]:
            row, stop = line[start], start + 1
            while stop < box[1, 1] and line[np.uint64(stop)] == row:
                stop += 1
            count, total, squares = 0, 0.0, 0.0
            for column in range(start, stop if row else start):
                x = np.uint64(column)  # unsigned, which spares the test for negative indices
                count += textured[y, x]
                total += values[y, x]
                squares += values[y, x] * values[y, x]
            out[row, 0] += count
            out[row, 1] += stop - start
            out[row, 2] += total
            out[row, 3] += squares
            start = stop


@kernel
def _add_logs(
    logs: np.ndarray,
    rows: np.ndarray,
    sides: np.ndarray,
    footprint: int,
    margin: int,
    box: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each run of sites to its object. The work does not grow with the number of objects."""
    last, beyond = footprint - 1, footprint - 1 + margin
    left, right = box[1, 0], min(box[1, 1], logs.shape[2])
    places = np.empty(logs.shape[2], np.int64)  # in `out`, flattened but for its last axis
    sums = out.reshape(-1, out.shape[-1])
    for y in range(box[0, 0], min(box[0, 1], logs.shape[1])):
        owners, near = rows[y + last, last:], sides[y + last, last:]
        for x in range(len(places)):
            places[x] = owners[x] * (near[x] >= footprint) * 2 * N_SETS + 3 * down[y] + across[x]
        if y + beyond < len(rows):
            far = sides[y + beyond, beyond:]
            for x in range(len(far)):
                places[x] += N_SETS * (far[x] >= footprint + 2 * margin)
        start = left
        while start < right:
            place, stop = places[start], start + 1
            while stop < right and places[np.uint64(stop)] == place:
                stop += 1
            sums[place, 0] += stop - start
            for scale in range(len(logs)):
                total = np.float32(0)
                for x in range(start, stop):
                    total += logs[scale, y, np.uint64(x)]
                sums[place, 1 + scale] += total
            start = stop


@kernel
def _add_c2(
    logs: np.ndarray,
    owners: np.ndarray,
    box: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the mean squared difference of the near pairs, less that of the far pair."""
    _, second, third, last = C2_SITES
    height, width = owners.shape
    for y in range(box[0, 0], min(box[0, 1], height)):
        for x in range(box[1, 0], min(box[1, 1], width)):
            row = owners[y, x]
            for dy in range(2):
                dx = 1 - dy
                if not row or y + last * dy >= height or x + last * dx >= width:
                    continue
                b = y + second * dy, x + second * dx
                c = y + third * dy, x + third * dx
                d = y + last * dy, x + last * dx
                if row == owners[b] == owners[c] == owners[d]:
                    near = (logs[b] - logs[y, x]) ** 2 + (logs[d] - logs[c]) ** 2
                    value = near / 2 - (logs[d] - logs[y, x]) ** 2
                    group = 3 * down[y] + across[x]
                    out[row, group, 0] += 1
                    out[row, group, 1] += value
                    out[row, group, 2] += value * value
