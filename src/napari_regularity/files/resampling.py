"""Resampling of planes through an affine transform, in memory or chunk by chunk."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.images.source import Array, load_array


def resample(
    data: Array,
    matrix: ArrayLike,
    shape: Sequence[int],
    *,
    smooth: bool = False,
    lazy: bool = False,
) -> Array:
    """Resample each plane of `data` to this `shape`, through an affine transform.

    The result's pixel (row, column, 1) lies at `matrix` times that in `data`. Labels take the
    nearest pixel, and are 0 outside. `smooth` interpolates linearly, with NaN outside. With `lazy`,
    the result is a Dask array.
    """
    block = partial(_block, data, np.asarray(matrix, float), smooth)
    dtype = np.result_type(data.dtype, np.float32) if smooth else data.dtype
    return lazy_blocks(block, (*data.shape[:-2], *shape), dtype, lazy)


def _block(data: Array, matrix: np.ndarray, smooth: bool, index: Sequence[slice]) -> np.ndarray:
    rows, columns = (np.arange(part.start, part.stop) for part in index[-2:])
    # Without a turn, these stay a column and a row, and cost next to nothing.
    coordinates = [
        sum(
            step * line
            for step, line in ((a, rows[:, None]), (b, columns[None]))
            if abs(step) > 1e-9
        )
        + shift
        for a, b, shift in matrix[:2]
    ]
    nearest = [np.floor(each + 0.5 + 1e-6).astype(np.intp) for each in coordinates]
    inside = [(each >= 0) & (each < n) for each, n in zip(nearest, data.shape[-2:], strict=True)]
    nearest = [each.clip(0, n - 1) for each, n in zip(nearest, data.shape[-2:], strict=True)]
    box = [slice(max(0, each.min() - 1), each.max() + 2) for each in nearest]
    values = load_array(data[(*index[:-2], *box)])
    if not smooth:
        resampled = values[..., nearest[0] - box[0].start, nearest[1] - box[1].start]
        return np.where(inside[0] & inside[1], resampled, resampled.dtype.type(0))
    values = np.ma.filled(values.astype(np.result_type(data.dtype, np.float32)), np.nan)
    points = np.broadcast_arrays(
        *(each - part.start for each, part in zip(coordinates, box, strict=True))
    )
    planes = values.reshape(-1, *values.shape[-2:])
    resampled = np.stack(
        [ndimage.map_coordinates(p, points, order=1, mode="nearest") for p in planes]
    )
    resampled[:, ~(inside[0] & inside[1])] = np.nan
    return resampled.reshape(*values.shape[:-2], *resampled.shape[1:])
