"""Between pixels and a grid of square cells. Cells at the far edges may be partial."""

import numpy as np

from napari_regularity.compiled import kernel


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    """Float32 sums over blocks of the last two axes."""
    for _ in range(2):
        total = values[..., ::size, :].astype(np.float32)
        for start in range(1, size):
            part = values[..., start::size, :]
            total[..., : part.shape[-2], :] += part
        values = total.swapaxes(-1, -2)
    return np.ascontiguousarray(values)


def coverage(flags: np.ndarray, cell: int) -> np.ndarray:
    """The share of each cell's pixels that are true."""
    if flags.all():
        return np.ones([-(-n // cell) for n in flags.shape], np.float32)
    return block_sums(flags, cell) / block_sums(np.ones_like(flags), cell)


def at_cells(values: np.ndarray, cell: int) -> np.ndarray:
    """The pixel at the centre of each cell."""
    rows, columns = (np.minimum(np.arange(0, n, cell) + cell // 2, n - 1) for n in values.shape)
    return values.take(rows, axis=0).take(columns, axis=1)


def to_pixels(grid: np.ndarray, cell: int, shape: tuple[int, int]) -> np.ndarray:
    """Interpolate linearly between the centres of the cells, as float32."""
    out = np.empty(shape, np.float32)
    _interpolate(np.require(grid, np.float32, ["C", "W"]), cell, out)
    return out


def box_blur(values: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square window of side ``2 * radius + 1``, extended symmetrically."""
    values = np.require(values, np.float32, ["C", "W"])
    out = np.empty_like(values)
    rows, columns = (np.pad(np.arange(n), radius + 1, "symmetric") for n in values.shape)
    _box(values, rows, columns, radius, out)
    return out


def blur(values: np.ndarray, radius: int) -> np.ndarray:
    """Two box blurs: close to a Gaussian whose σ is `radius`, at a cost that does not grow."""
    return box_blur(box_blur(values, radius), radius)


def window_max(values: np.ndarray, radius: int) -> np.ndarray:
    """The maximum over a square window; several times faster than SciPy's for small windows."""
    values = np.pad(values, radius, "edge")
    for _ in range(2):
        covered = 1
        while covered <= 2 * radius:
            step = min(covered, 2 * radius + 1 - covered)
            values = np.maximum(values[step:], values[:-step])
            covered += step
        values = values.T
    return values


@kernel
def _interpolate(grid: np.ndarray, cell: int, out: np.ndarray) -> None:
    height, width = out.shape
    left, right = np.empty(width, np.uint64), np.empty(width, np.uint64)
    across = np.empty(width, np.float32)
    for x in range(width):
        position = max((x + 0.5) / cell - 0.5, 0.0)
        left[x] = int(position)
        right[x] = min(int(position) + 1, grid.shape[1] - 1)
        across[x] = position - int(position)
    line = np.empty(grid.shape[1], np.float32)
    for y in range(height):
        position = max((y + 0.5) / cell - 0.5, 0.0)
        above, below = int(position), min(int(position) + 1, grid.shape[0] - 1)
        down = np.float32(position - above)
        for x in range(len(line)):
            line[x] = grid[above, x] + down * (grid[below, x] - grid[above, x])
        for x in range(width):
            out[y, x] = line[left[x]] + across[x] * (line[right[x]] - line[left[x]])


@kernel
def _box(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, radius: int, out: np.ndarray
) -> None:
    height, width = values.shape
    side = 2 * radius + 1
    share = 1 / side**2
    sums = np.zeros(width, np.float64)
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
