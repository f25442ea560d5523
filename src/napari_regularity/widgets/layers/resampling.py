"""One layer's values on the pixels of another."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import ndimage

from napari_regularity.arrays import Array
from napari_regularity.images.source import load

_BLOCK = 1024


def resampled(
    data: Array,
    matrix: ArrayLike,
    shape: Sequence[int],
    *,
    smooth: bool = False,
    lazy: bool = False,
) -> Array:
    """Planes of this `shape`, whose pixel (row, column, 1) is at `matrix` times that in `data`.

    Labels take the nearest pixel, and are 0 outside. `smooth` interpolates, with NaN outside.
    """
    block = partial(_block, data, np.asarray(matrix, float), smooth)
    dtype = np.result_type(data.dtype, np.float32) if smooth else data.dtype
    return assembled(block, (*data.shape[:-2], *shape), dtype, lazy)


def _block(data: Array, matrix: np.ndarray, smooth: bool, index: Sequence[slice]) -> np.ndarray:
    rows, columns = (np.arange(part.start, part.stop) for part in index[-2:])
    # Without a turn, these stay a column and a row, and cost next to nothing.
    at = [
        sum(
            step * line
            for step, line in ((a, rows[:, None]), (b, columns[None]))
            if abs(step) > 1e-9
        )
        + shift
        for a, b, shift in matrix[:2]
    ]
    nearest = [np.floor(each + 0.5 + 1e-6).astype(np.intp) for each in at]
    inside = [(each >= 0) & (each < n) for each, n in zip(nearest, data.shape[-2:], strict=True)]
    nearest = [each.clip(0, n - 1) for each, n in zip(nearest, data.shape[-2:], strict=True)]
    box = [slice(max(0, each.min() - 1), each.max() + 2) for each in nearest]
    values = load(data[(*index[:-2], *box)])
    if not smooth:
        found = values[..., nearest[0] - box[0].start, nearest[1] - box[1].start]
        return np.where(inside[0] & inside[1], found, found.dtype.type(0))
    values = np.ma.filled(values.astype(np.result_type(data.dtype, np.float32)), np.nan)
    points = np.broadcast_arrays(*(each - part.start for each, part in zip(at, box, strict=True)))
    planes = values.reshape(-1, *values.shape[-2:])
    found = np.stack([ndimage.map_coordinates(p, points, order=1, mode="nearest") for p in planes])
    found[:, ~(inside[0] & inside[1])] = np.nan
    return found.reshape(*values.shape[:-2], *found.shape[1:])


def assembled(
    block: Callable[[Sequence[slice]], np.ndarray],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    lazy: bool,
) -> Array:
    """The array of which `block` gives any part."""
    if not lazy:
        return block([slice(0, length) for length in shape])

    def at(block_info: dict[None, dict[str, list[tuple[int, int]]]]) -> np.ndarray:
        return block([slice(*ends) for ends in block_info[None]["array-location"]])

    chunks = da.core.normalize_chunks((*[1] * (len(shape) - 2), _BLOCK, _BLOCK), shape)
    meta = np.empty((0,) * len(shape), dtype)
    return da.map_blocks(at, chunks=chunks, meta=meta, name=f"assembled-{uuid.uuid4().hex}")
