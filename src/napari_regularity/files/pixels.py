"""Lazy pixels, which stay in their file until they are asked for.

All of these pickle, so that the workers of a cluster can read them.
"""

import math
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, Protocol, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_regularity.files.image import check_file_length
from napari_regularity.images.source import Array

_BLOCK = 1024

Shape = tuple[int, ...]
Box = tuple[slice, ...]
Index = tuple[int | slice, ...]
Handle = TypeVar("Handle")


class StoredArray(Protocol):
    """An array in a file, which gives NumPy arrays when it is indexed."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def chunks(self) -> Shape:
        """The shape of the pieces that are decoded together."""

    def __getitem__(self, index: Any) -> Any: ...


class LazyHandle(Generic[Handle]):
    """A resource that is costly to open. Each process opens it once, on its first call."""

    def __init__(self, opener: Callable[[], Handle], handle: Handle | None = None) -> None:
        self._opener, self._handle, self.lock = opener, handle, threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[Callable[[], Handle]]]:
        return LazyHandle, (self._opener,)

    def __call__(self) -> Handle:
        with self.lock:
            if self._handle is None:
                self._handle = self._opener()
                if close := getattr(self._handle, "close", None):
                    weakref.finalize(self, close)
            return self._handle


@dataclass(frozen=True)
class _Pixels:
    shape: Shape
    dtype: np.dtype
    chunks: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)


@dataclass(frozen=True)
class RawPixels(_Pixels):
    """Uncompressed pixels in a file. Each read maps the file anew, so no pages stay resident."""

    path: Path
    offset: int
    order: Literal["C", "F"]

    def __getitem__(self, index: Index) -> np.ndarray:
        check_file_length(self.path, self.end)
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[index])

    @property
    def end(self) -> int:
        """The position in the file after the last pixel."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def raw_pixels(
    path: Path, shape: Shape, dtype: np.dtype, offset: int, order: Literal["C", "F"] = "C"
) -> RawPixels:
    """Return the uncompressed array that starts at byte `offset` of a file."""
    return RawPixels(tuple(map(int, shape)), dtype, (1,) * len(shape), path, int(offset), order)


@dataclass(frozen=True)
class DecodedPixels(_Pixels):
    """An array, whole or lazy, that a library opens on the first read."""

    array: LazyHandle[Any]

    def __getitem__(self, index: Index) -> np.ndarray:
        return np.asarray(self.array()[index], self.dtype)


def decoded_pixels(
    opener: Callable[[], object], shape: Shape, dtype: np.dtype, chunks: Shape | None = None
) -> DecodedPixels:
    """Return the array that `opener` gives, without calling it yet."""
    return DecodedPixels(tuple(shape), dtype, chunks or (1,) * len(shape), LazyHandle(opener))


@dataclass(frozen=True)
class BoxedPixels(_Pixels):
    """An array whose library reads a box at a time, without steps or single indices."""

    read: Callable[[Box], np.ndarray]

    def __getitem__(self, index: Index) -> np.ndarray:
        items = (*index, *[slice(None)] * self.ndim)[: self.ndim]
        box, inside = [], list[int | slice]()
        for item, length in zip(items, self.shape, strict=True):
            position = range(length)[item]
            if isinstance(position, int):
                box.append(slice(position, position + 1))
                inside.append(0)
            else:
                box.append(
                    slice(min(position[0], position[-1]), max(position[0], position[-1]) + 1)
                    if position
                    else slice(0, 1)
                )
                inside.append(slice(None, None, position.step) if position else slice(0))
        return self.read(tuple(box))[tuple(inside)]


@dataclass(frozen=True)
class FrameReader:
    """A reader of boxes that goes frame by frame. The first `depth` axes count the frames."""

    frame: Callable[[Shape, Box], np.ndarray]
    depth: int

    def __call__(self, box: Box) -> np.ndarray:
        outer, inner = box[: self.depth], box[self.depth :]
        counts = [item.stop - item.start for item in outer]
        frames = [
            self.frame(
                tuple(item.start + n for item, n in zip(outer, position, strict=True)), inner
            )
            for position in np.ndindex(*counts)
        ]
        return np.stack(frames).reshape(*counts, *frames[0].shape)


class _Uncopied:
    """An array without the method `copy`, which `da.from_array` would call."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape, self.ndim, self.dtype = array, array.shape, array.ndim, array.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._array[index]


def view_in_chunks(array: np.ndarray) -> da.Array:
    """Return an array in memory as a Dask array that shares its pixels."""
    sides = [_BLOCK if axis in np.argsort(array.shape)[-2:] else 4 for axis in range(array.ndim)]
    meta = da.utils.meta_from_array(array)
    return da.from_array(_Uncopied(array), tuple(sides), name=False, asarray=False, meta=meta)


def lazy_blocks(
    block: Callable[[Sequence[slice]], np.ndarray],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    lazy: bool,
) -> Array:
    """Return the array of which `block` computes any window: in memory, or in Dask chunks."""
    if not lazy:
        return block([slice(0, length) for length in shape])

    def compute(block_info: dict[None, dict[str, list[tuple[int, int]]]]) -> np.ndarray:
        return block([slice(*ends) for ends in block_info[None]["array-location"]])

    chunks = da.core.normalize_chunks((*[1] * (len(shape) - 2), _BLOCK, _BLOCK), shape)
    meta = np.empty((0,) * len(shape), dtype)
    # Naming the array spares Dask hashing all the pixels that `block` refers to.
    return da.map_blocks(compute, chunks=chunks, meta=meta, name=f"assembled-{uuid.uuid4().hex}")
