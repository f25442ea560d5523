"""An image as read from a file, and what all readers share."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np

from napari_regularity.images.geometry import Grid
from napari_regularity.images.samples import WHOLE_PIXELS

Format = Literal["tiff", "imagej", "ome-tiff", "geotiff", "ome-zarr", "picture", "array"]

MOST_PIXELS_PER_PLANE = 2**36
MOST_VALUES = 2**40
MOST_PLANES = 2**20
MOST_BYTES_AT_ONCE = 2**30
_CHUNK_PIXELS = 2048 * 1024


class UnreadableImage(ValueError):
    """A file that is damaged, too large or of an unknown kind."""


@dataclass(frozen=True, eq=False)
class ImageFile:
    """Pixels and metadata. Alpha is never among the channels: it has become `visible`."""

    path: Path
    format: Format
    levels: tuple[Any, ...]  # NumPy or Dask arrays, finest first
    grid: Grid
    channel_axis: int | None = None
    rgb: bool = False
    visible: Any = None  # false where alpha or a mask band hides the pixel
    nodata: float | None = None
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    ome: dict[str, Any] = field(default_factory=dict)  # the attributes of an OME-Zarr image
    channel_names: tuple[str, ...] = ()  # one for each channel, or none if the file names none

    @property
    def data(self) -> Any:
        return self.levels[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        return without(self.data.shape, self.channel_axis)

    def mask(self, channel: int | None = None) -> Any:
        """True where the pixel is visible and no band in use is nodata. None if all count."""
        if self.nodata is None or math.isnan(self.nodata):
            return self.visible
        # Files state a float32 nodata value in double precision.
        with np.errstate(over="ignore"):
            nodata = self.data.dtype.type(self.nodata) if self.data.dtype.kind == "f" else None
        valid = self.data != (self.nodata if nodata is None else nodata)
        if self.channel_axis is not None:
            if channel is not None and 0 <= channel < valid.shape[self.channel_axis]:
                valid = np.take(valid, [channel], self.channel_axis)
            valid = valid.all(self.channel_axis)
        return valid if self.visible is None else valid & self.visible


def without(items: Sequence[Any], position: int | None) -> tuple[Any, ...]:
    return tuple(item for n, item in enumerate(items) if n != position)


def guess_channel_axis(shape: Sequence[int], given: int | None) -> int | None:
    """The channel axis of an array with unnamed axes: as given, or a last one of 1, 3 or 4."""
    if len(shape) < 3:
        return None
    if given is None:
        return len(shape) - 1 if shape[-1] in (1, 3, 4) else None
    if not -len(shape) <= given < len(shape):
        raise UnreadableImage(
            f"it has no axis {given} to hold channels. Choose one from 0 to {len(shape) - 1}."
        )
    return given % len(shape)


def check_size(shape: Sequence[int], channel_axis: int | None = None) -> None:
    """Refuse a shape that no real image has, before anything is allocated for it."""
    shape = [int(length) for length in shape]
    pixels = without(shape, channel_axis)
    claim = " × ".join(f"{length:,}" for length in shape)
    if len(pixels) < 2 or min(shape) < 1:
        raise UnreadableImage(f"it holds {claim or 1} values, but an image has rows and columns.")
    for count, limit, what in (
        (math.prod(pixels[-2:]), MOST_PIXELS_PER_PLANE, "pixels in a plane"),
        (math.prod(pixels[:-2]), MOST_PLANES, "planes"),
        (math.prod(shape), MOST_VALUES, "values"),
    ):
        if count > limit:
            raise UnreadableImage(
                f"its header claims {claim} values, over the limit of {limit:,} {what}. "
                "If the size is real, split the image."
            )


def check_piece(shape: Sequence[int], itemsize: int) -> None:
    """Refuse a picture, strip or chunk that would have to be decoded whole and is too large."""
    size = math.prod(map(int, shape)) * itemsize
    if size > MOST_BYTES_AT_ONCE:
        raise UnreadableImage(
            f"its header claims {size / 2**30:,.1f} GiB in one piece, over the limit of 1 GiB. "
            "If the size is real, convert it to a tiled TIFF or to OME-Zarr."
        )


def cut_short() -> UnreadableImage:
    return UnreadableImage("it holds less than its header claims. Copy or export it again.")


def chunked(source: Any, stored: Sequence[int], channel_axis: int | None) -> Any:
    """A Dask array over `source`, in chunks of a plane that are multiples of the `stored` ones."""
    chunks = list(stored)
    row, column = without(range(len(chunks)), channel_axis)[-2:]
    if channel_axis is not None:
        chunks[channel_axis] = source.shape[channel_axis]
    chunks[column] = min(chunks[column] * max(1024 // chunks[column], 1), source.shape[column])
    rows = min(_CHUNK_PIXELS // chunks[column], 1024)
    chunks[row] *= max(rows // chunks[row], 1)
    meta = np.empty((0,) * len(chunks), source.dtype)
    # A fresh name each time, so that no cache serves the pixels of a file since rewritten.
    return da.from_array(source, tuple(chunks), name=False, fancy=False, meta=meta)


def is_large(shape: Sequence[int]) -> bool:
    """Whether `segment` goes by tiles, so that the pixels need never be in memory."""
    return math.prod(shape) > WHOLE_PIXELS


def hide_alpha(image: ImageFile, alpha: int) -> ImageFile:
    """Turn the channel `alpha` into `visible`."""
    axis = image.channel_axis
    assert axis is not None
    before = (slice(None),) * axis
    kept = without(range(image.data.shape[axis]), alpha)
    single = len(kept) == 1
    keep = kept[0] if single else slice(alpha) if alpha == len(kept) else list(kept)
    return replace(
        image,
        levels=tuple(level[(*before, keep)] for level in image.levels),
        channel_axis=None if single else axis,
        visible=image.data[(*before, alpha)] > 0,
    )


def apply_palette(image: ImageFile, palette: np.ndarray) -> ImageFile:
    """Look indices up in an (n, 3) palette, since their own order says nothing of texture."""

    def look_up(level: Any) -> Any:
        chunks = (*level.chunks, (3,))
        return level.map_blocks(
            palette.take, axis=0, new_axis=level.ndim, chunks=chunks, dtype=palette.dtype
        )

    return replace(
        image,
        levels=tuple(map(look_up, image.levels)),
        channel_axis=image.data.ndim,
        rgb=True,
        visible=image.mask(),
        nodata=None,
    )


@dataclass(frozen=True)
class RawPixels:
    """Uncompressed pixels in a file. Each read maps the file anew, so no pages stay resident."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    order: Literal["C", "F"] = "C"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        if self.offset + math.prod(self.shape) * self.dtype.itemsize > self.path.stat().st_size:
            raise cut_short()
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[index])


class DecodedPixels:
    """Pixels that are costly to open, so each process does it once, on its first read."""

    def __init__(
        self, opener: Callable[[], Any], shape: tuple[int, ...], dtype: np.dtype, opened: Any = None
    ) -> None:
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)
        self._opener, self._opened, self._lock = opener, opened, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return DecodedPixels, (self._opener, self.shape, self.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        with self._lock:
            if self._opened is None:
                self._opened = self._opener()
        return np.asarray(self._opened[index])
