"""Operations between pixels and a grid of square cells. Cells at the far edges may be partial."""

from functools import lru_cache

import numpy as np

from napari_regularity.compiled import kernel


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Sum over square blocks of the last two axes, as float32."""
    for _ in range(2):
        total = values[..., ::size, :].astype(np.float32)
        for start in range(1, size):
            rows = values[..., start::size, :]
            total[..., : rows.shape[-2], :] += rows
        values = total.swapaxes(-1, -2)
    return np.ascontiguousarray(values)


def cell_coverage(flags: np.ndarray, cell: int) -> np.ndarray:
    """Return the share of each cell's pixels that are true."""
    if flags.all():
        return np.ones([-(-n // cell) for n in flags.shape], np.float32)
    return block_sums(flags, cell) / block_sums(np.ones_like(flags), cell)


def sample_cells(values: np.ndarray, cell: int) -> np.ndarray:
    """Return the pixel at the centre of each cell."""
    rows, columns = (np.minimum(np.arange(0, n, cell) + cell // 2, n - 1) for n in values.shape)
    return values.take(rows, axis=0).take(columns, axis=1)


def upsample_cells(grid: np.ndarray, cell: int, shape: tuple[int, int]) -> np.ndarray:
    """Interpolate linearly between the centres of the cells, as float32."""
    out = np.empty(shape, np.float32)
    interpolate(np.require(grid, np.float32, ["C", "W"]), cell, out, 0, len(out))
    return out


def box_blur(values: np.ndarray, radius: int) -> np.ndarray:
    """Average over a square window of side ``2 * radius + 1``, with mirrored edges."""
    values = np.require(values, np.float32, ["C", "W"])
    out = np.empty_like(values)
    rows, columns = (_mirrored(n, radius + 1) for n in values.shape)
    _box(values, rows, columns, radius, np.zeros(values.shape[1]), out)
    return out


@lru_cache(maxsize=256)
def _mirrored(length: int, margin: int) -> np.ndarray:
    return np.pad(np.arange(length), margin, "symmetric")


def blur(values: np.ndarray, radius: int) -> np.ndarray:
    """Apply two box blurs: nearly a Gaussian whose σ is `radius`, at a cost that does not grow."""
    return box_blur(box_blur(values, radius), radius)


def window_max(values: np.ndarray, radius: int) -> np.ndarray:
    """Take the maximum over a square window, several times faster than SciPy for small ones."""
    values = np.pad(values, radius, "edge")
    for _ in range(2):
        covered = 1
        while covered <= 2 * radius:
            step = min(covered, 2 * radius + 1 - covered)
            values = np.maximum(values[step:], values[:-step])
            covered += step
        values = values.T
    return values


def apply_curve(values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Interpolate as `np.interp` does, in float32, and faster where neighbours are alike."""
    out = np.empty(values.shape, np.float32)
    slopes = np.diff(outputs) / np.maximum(np.diff(inputs), 1e-300)
    _follow_curve(np.ravel(values), inputs, outputs, slopes, out.ravel())
    return out


@kernel
def sums_by_label(values: np.ndarray, labels: np.ndarray, n_labels: int) -> np.ndarray:
    """Sum (layers, cells) into (layers, labels), run by run: `np.bincount` is slow on long runs."""
    sums = np.zeros((len(values), n_labels))
    start = 0
    for stop in range(1, len(labels) + 1):
        if stop == len(labels) or labels[stop] != labels[start]:
            for layer in range(len(values)):
                sums[layer, labels[start]] += values[layer, start:stop].sum()
            start = stop
    return sums


@kernel
def _follow_curve(
    values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    piece, low, high, base, slope = 0, inputs[0], inputs[1], outputs[0], slopes[0]
    for n in range(len(values)):
        value = values[n]
        if value < low or value > high:
            while piece > 0 and value < inputs[piece]:
                piece -= 1
            while piece < len(slopes) - 1 and value > inputs[piece + 1]:
                piece += 1
            low, high, base, slope = inputs[piece], inputs[piece + 1], outputs[piece], slopes[piece]
        out[n] = base + slope * (value - low)


def interpolate(grid: np.ndarray, cell: int, out: np.ndarray, top: int, bottom: int) -> None:
    """Write these rows of `upsample_cells` to `out`."""
    rows, down = _neighbours(len(out), len(grid), cell)
    columns, across = _neighbours(out.shape[1], grid.shape[1], cell)
    line = np.empty(grid.shape[1], np.float32)
    _interpolate(grid, rows, down, columns, across, line, out, top, bottom)


@lru_cache(maxsize=256)
def _neighbours(n_pixels: int, n_cells: int, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two cells around each pixel, and the weight of the second."""
    weights, first = np.modf(np.maximum((np.arange(n_pixels) + 0.5) / cell - 0.5, 0))
    pairs = np.stack([first, np.minimum(first + 1, n_cells - 1)])
    return pairs.astype(np.uint64), weights.astype(np.float32)


@kernel
def _interpolate(
    grid: np.ndarray,
    rows: np.ndarray,
    down: np.ndarray,
    columns: np.ndarray,
    across: np.ndarray,
    line: np.ndarray,
    out: np.ndarray,
    top: int,
    bottom: int,
) -> None:
    for y in range(top, bottom):
        above, below, share = rows[0, y], rows[1, y], down[y]
        for x in range(len(line)):
            line[x] = grid[above, x] + share * (grid[below, x] - grid[above, x])
        for x in range(len(across)):
            left = line[columns[0, x]]
            out[y, x] = left + across[x] * (line[columns[1, x]] - left)


@kernel
def _box(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    radius: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    height, width = values.shape
    side = 2 * radius + 1
    share = 1 / (side * side)
    for y in range(side):
        for x in range(width):
            sums[x] += values[rows[y], x]
    for y in range(height):
        entering, leaving = rows[y + side], rows[y]
        for x in range(width):
            sums[x] += np.float64(values[entering, x]) - values[leaving, x]
        total = 0.0
        for x in range(side):
            total += sums[columns[x]]
        for x in range(width):
            total += sums[np.uint64(columns[np.uint64(x + side)])] - sums[np.uint64(columns[x])]
            out[y, x] = total * share
