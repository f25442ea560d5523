"""Pyramids whose levels are all filled from tiles, in one pass and in bounded memory."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from napari_regularity.files.image import is_large
from napari_regularity.images.source import Array

Index = tuple[slice, ...]
Shape = tuple[int, ...]
Level: TypeAlias = "Array | zarr.Array | TransposedArray"

FORMAT_VERSION = 1  # of every stored result
CHUNK = 512
_COARSEST = 1024
# By level. Tiles are written one after another, which limits many cores: few chunks, each whole.
_TEMPORARY_CHUNKS = ((512, 2048), (512, 1024), (512, 512), (256, 256))
# Of a large stored map. Finer digits are the solver's noise, and do not compress.
_H_STEP = 2.0**-12


class WritableResult(Protocol):
    """The part of a segmentation that the writers need."""

    @property
    def labels(self) -> Array: ...

    @property
    def regions(self) -> Mapping[str, np.ndarray]: ...

    def tiles(self) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]: ...


def read_window(level: Level, plane: Shape, window: Index) -> np.ndarray:
    """Read a window of one plane."""
    index: tuple[int | slice, ...] = (*plane, *window)
    return np.asarray(level[index])


def class_names(result: WritableResult) -> dict[int, str]:
    """Return the name of each label of a result.

    Call it only after `write_levels`. Before, it would cost a lazy result a pass of its own.
    """
    regions = result.regions
    return {int(n): str(name) for n, name in zip(regions["label"], regions["name"], strict=True)}


def level_shapes(shape: Sequence[int]) -> list[Shape]:
    """Return the shapes of a pyramid, whose planes are halved down to 1024 pixels a side."""
    shapes = [tuple(shape)]
    while max(shapes[-1][-2:]) > _COARSEST:
        *stack, rows, columns = shapes[-1]
        shapes.append((*stack, math.ceil(rows / 2), math.ceil(columns / 2)))
    return shapes


def iter_blocks(shape: Shape, rows: int, columns: int) -> list[Index]:
    """Cut each plane into blocks, in row-major order."""
    steps = (*[1] * (len(shape) - 2), rows, columns)
    cuts = (
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, steps, strict=True)
    )
    return list(itertools.product(*cuts))


def create_levels(
    group: zarr.Group,
    shapes: Sequence[Shape],
    dtype: DTypeLike,
    names: Sequence[str] | None = None,
    order: Sequence[int] | None = None,
) -> list[Level]:
    """Create empty arrays "0", "1", ... in which unwritten pixels are missing.

    `order` lists the axes of `shapes` as they are to be stored.
    """
    order = list(order or range(len(shapes[0])))
    options: dict[str, Any]
    if group.metadata.zarr_format == 2:
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        codec = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
        options = {"compressors": codec, "dimension_names": names}
    arrays = [
        group.create_array(
            str(number),
            shape=tuple(shape[n] for n in order),
            chunks=tuple(_chunks(shape, (CHUNK, CHUNK))[n] for n in order),
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            **options,
        )
        for number, shape in enumerate(shapes)
    ]
    return [array if order == sorted(order) else TransposedArray(array, order) for array in arrays]


class TransposedArray:
    """A stored array, seen with its axes in another order."""

    def __init__(self, array: zarr.Array, order: Sequence[int]) -> None:
        self._array, self._order = array, order
        self.shape = tuple(array.shape[n] for n in np.argsort(order))
        self.ndim, self.dtype = array.ndim, array.dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        sliced = [n for n in self._order if isinstance(index[n], slice)]
        stored = np.asarray(self._array[tuple(index[n] for n in self._order)])
        return stored.transpose(np.argsort(sliced))

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        self._array[tuple(index[n] for n in self._order)] = values.transpose(self._order)


def temporary_levels(folder: Path, shape: Shape, dtype: DTypeLike) -> list[Level]:
    """Return one array in memory for a small image, or else a pyramid in `folder`."""
    if not is_large(shape):
        return [np.empty(shape, dtype)]
    group = zarr.create_group(zarr.storage.LocalStore(folder))
    return [
        group.create_array(
            str(number),
            shape=level,
            chunks=_chunks(level, _TEMPORARY_CHUNKS[min(number, len(_TEMPORARY_CHUNKS) - 1)]),
            dtype=dtype,
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
            config={"write_empty_chunks": True},
        )
        for number, level in enumerate(level_shapes(shape))
    ]


def _chunks(shape: Shape, max_sides: tuple[int, int]) -> Shape:
    return (*[1] * (len(shape) - 2), *map(min, shape[-2:], max_sides))


def write_tile(levels: Sequence[Level], index: Index, tile: np.ndarray) -> None:
    """Write a tile of the finest level to every level.

    A coarse pixel takes the fine one at its centre, since labels cannot be averaged.
    """
    full = levels[0].shape
    levels[0][index] = tile
    for level in levels[1:]:
        target, picks = [], []
        for span, fine, coarse in zip(index, full, level.shape, strict=True):
            start, stop, _ = span.indices(fine)
            centres = (2 * np.arange(coarse, dtype=np.int64) + 1) * fine // (2 * coarse)
            first, last = np.searchsorted(centres, (start, stop))
            target.append(slice(int(first), int(last)))
            picks.append(centres[first:last] - start)
        if all(map(len, picks)):
            picked = tile
            for axis, positions in enumerate(picks):
                if len(positions) != picked.shape[axis]:
                    picked = picked.take(positions, axis)
            level[tuple(target)] = picked


def write_levels(
    result: WritableResult, labels: Sequence[Level], regularity: Sequence[Level]
) -> None:
    """Fill the pyramids of labels and of regularity, in one pass over a result's tiles."""
    rounded = is_large(labels[0].shape)
    for index, label_tile, h in result.tiles():
        write_tile(labels, index, label_tile)
        write_tile(regularity, index, np.rint(h / _H_STEP) * _H_STEP if rounded else h)
