"""An array of any shape and type, seen as a stack of planes that are read on demand."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias, TypeVar, cast

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_regularity.checks import is_integer
from napari_regularity.images.background import FieldOfView
from napari_regularity.images.geometry import PixelSize
from napari_regularity.images.pixels import Plane, normalize_plane
from napari_regularity.images.stacks import PlaneLink, make_link
from napari_regularity.progress import map_threads

Array: TypeAlias = np.ndarray | da.Array  # in memory, or lazy
ImageLike: TypeAlias = ArrayLike | da.Array  # what a user may pass; Zarr and xarray are ArrayLike


# One index per axis of the stack, then a slice of rows and a slice of columns.
Window = tuple[Any, ...]  # the type system cannot index a tuple of open length from its end

Turned = TypeVar("Turned", bound=Array)

_PROBE_RADIUS = 256
_PROBED_PLANES, _MAX_PROBED = 3, 16
_GOLDEN = (5**0.5 - 1) / 2


def is_lazy(array: object) -> bool:
    """Return whether this is a Dask, Zarr or other chunked array, which must not be read whole."""
    return not isinstance(array, np.ndarray) and getattr(array, "chunks", None) is not None


class SparseLabels(da.Array):
    """Lazy scribbles that say where they are, so that a whole slide need not be searched for them.

    Any array that is derived from them is a plain Dask array again.
    """

    boxes: np.ndarray  # (n, 2, 2): the first and the last (row, column); all else is 0
    labels: set[int]

    @classmethod
    def of(cls, array: da.Array, boxes: ArrayLike, labels: set[int]) -> "SparseLabels":
        """Wrap an array that holds only these labels, and only within these boxes of its planes."""
        sparse = cls(array.dask, array.name, array.chunks, dtype=array.dtype)
        sparse.boxes, sparse.labels = np.reshape(boxes, (-1, 2, 2)), labels
        return sparse

    def may_reach(self, window: Window) -> bool:
        """Return whether a window meets any of the boxes."""
        starts, stops = zip(*((part.start, part.stop) for part in window[-2:]), strict=True)
        return bool(((self.boxes[:, 1] >= starts) & (self.boxes[:, 0] < stops)).all(axis=1).any())


@dataclass(frozen=True, eq=False)
class ImageSource:
    """An image with its mask. `shape` is that of the results: the image's less its channel axis."""

    image: Array
    mask: Array | None
    shape: tuple[int, ...]
    channel_axis: int | None
    channels: tuple[int, ...] = (0,)  # those that hold texture
    alpha: bool = False  # the last channel is transparency
    field: FieldOfView | None = None  # only what is inside counts
    pixel_size: PixelSize | None = None
    channel_names: tuple[str, ...] | None = None
    order: tuple[int, ...] = ()  # the user's axis for each of `shape`, if it was turned
    link: PlaneLink | None = None

    @property
    def n_channels(self) -> int:
        """The number of channels in the array, whether they are used or not."""
        return 1 if self.channel_axis is None else self.image.shape[self.channel_axis]

    @property
    def names_in_use(self) -> tuple[str, ...] | None:
        """The names of the channels that are used, if the image names them."""
        names = self.channel_names
        return names and tuple(names[channel] for channel in self.channels)

    @property
    def chunks(self) -> tuple[int, int]:
        """The rows and columns that are stored together; 1 for an array in memory."""
        if isinstance(self.image, np.ndarray):
            return 1, 1
        sizes = [max(size) if isinstance(size, tuple) else size for size in self.image.chunks]
        if self.channel_axis is not None:
            del sizes[self.channel_axis]
        return sizes[-2], sizes[-1]

    def whole_planes(self) -> list[Window]:
        """Return a window for each plane, in row-major order."""
        height, width = self.shape[-2:]
        return [
            (*index, slice(0, height), slice(0, width)) for index in np.ndindex(self.shape[:-2])
        ]

    def with_channel(self, channel: int | None) -> "ImageSource":
        """Return a source that uses only this channel, or itself for None."""
        if channel is None:
            return self
        if not 0 <= channel < self.n_channels:
            raise ValueError(
                f"channel must be from 0 to {self.n_channels - 1} for this image, not {channel}. "
                "If it has more channels, say where with channel_axis."
            )
        return replace(self, channels=(channel,))

    def turned(self, order: tuple[int, ...]) -> "ImageSource":
        """Return a source with the axes of `shape` in this order. Nothing is read or copied."""
        if order == tuple(sorted(order)):
            return self
        others = [axis for axis in range(self.image.ndim) if axis != self.channel_axis]
        channels = [] if self.channel_axis is None else [self.channel_axis]
        return replace(
            self,
            image=self.image.transpose(*(others[n] for n in order), *channels),
            mask=None if self.mask is None else self.mask.transpose(order),
            shape=tuple(self.shape[n] for n in order),
            channel_axis=len(order) if channels else None,
            order=order,
        )

    def as_given(self, array: Turned) -> Turned:
        """Transpose an array of this source's `shape` back to the user's order of axes."""
        back: Any = tuple(np.argsort(self.order).tolist())
        return cast(Turned, array.transpose(back)) if back else array

    def cropped(self, box: Sequence[slice]) -> "ImageSource":
        """Return a part of the image, with a slice for each axis. Nothing is read or copied."""
        axis, field = self.channel_axis, self.field
        image = self.image[*box] if axis is None else self.image[*box[:axis], :, *box[axis:]]
        top, left = (extent.start for extent in box[-2:])
        return replace(
            self,
            image=image,
            mask=None if self.mask is None else self.mask[*box],
            shape=tuple(n for position, n in enumerate(image.shape) if position != axis),
            field=field and replace(field, row=field.row - top, column=field.column - left),
        )

    def read(self, window: Window, *, keep_flat: bool = False) -> Plane:
        """Read a window of one plane and normalize it, with all that is missing marked so."""
        channels = self.raw(window)
        valid = np.ones(channels.shape[1:], bool)
        if self.mask is not None:
            mask = load_array(self.mask[window])
            valid &= np.ma.filled((mask != 0) & (mask == mask), False)  # NaN is not in it
        if self.field is not None:
            valid &= self.field.inside(window[-2].start or 0, window[-1].start or 0, valid.shape)
        if self.alpha:
            valid &= np.ma.getdata(channels[-1]) != 0
        if self.channels != tuple(range(len(channels))):
            channels = channels[list(self.channels)]
        if np.ma.is_masked(channels):
            valid &= ~np.ma.getmaskarray(channels).any(axis=0)
        return normalize_plane(np.ma.getdata(channels), valid, keep_flat=keep_flat)

    def read_planes(self, window: Window, *, keep_flat: bool = False) -> list[Plane]:
        """Read each plane of a window that spans several, on all cores. A chunk is read once."""
        box = tuple(p if isinstance(p, slice) else slice(p, p + 1) for p in window)
        part = self.cropped(box)
        mask = None if part.mask is None else load_array(part.mask)
        loaded = replace(part, image=load_array(part.image), mask=mask)
        return map_threads(
            lambda plane: loaded.read(plane, keep_flat=keep_flat), loaded.whole_planes()
        )

    def raw(self, window: Window) -> np.ndarray:
        """Read all channels of a window as they are stored, as (channels, rows, columns)."""
        if self.channel_axis is None:
            return load_array(self.image[window])[None]
        index = (*window[: self.channel_axis], slice(None), *window[self.channel_axis :])
        return np.moveaxis(
            load_array(self.image[index]), max(0, self.channel_axis - len(window) + 2), 0
        )


def plane_windows(window: Window) -> list[Window]:
    """Split a window that may span several planes into one for each, in row-major order."""
    ranges = (range(p.start, p.stop) if isinstance(p, slice) else [p] for p in window[:-2])
    return [(*index, *window[-2:]) for index in product(*ranges)]


def load_array(piece: ImageLike) -> np.ndarray:
    """Read a piece of an array, in this thread. A masked array stays masked."""
    if hasattr(piece, "compute"):
        # Chunks that were persisted on a cluster can only be fetched through its client.
        # The module may be absent, or half imported by another thread; then there are none.
        futures_of = getattr(sys.modules.get("distributed"), "futures_of", None)
        held = futures_of is not None and futures_of(piece)
        piece = piece.compute(scheduler=None if held else "synchronous")
    return piece if np.ma.isMaskedArray(piece) else np.asarray(piece)


def open_source(
    image: ImageLike, mask: ImageLike | None = None, channel_axis: int | None = None
) -> ImageSource:
    """Check an image and find its channels."""
    image = _as_array(image)
    if np.dtype(image.dtype).kind not in "biuf":
        remedy = " Take its modulus or its real part." if np.dtype(image.dtype).kind == "c" else ""
        raise TypeError(f"The image must hold real numbers, not {image.dtype}.{remedy}")
    if any(n != n for n in image.shape):
        raise ValueError("The image's shape is unknown. Call its compute_chunk_sizes() first.")
    ndim = len(image.shape)
    if channel_axis is None:
        channel_axis = ndim - 1 if ndim > 2 and image.shape[-1] in (1, 3, 4) else None
    elif not is_integer(channel_axis) or not -ndim <= channel_axis < ndim:
        raise ValueError(
            f"channel_axis must be an axis of the image, from {-ndim} to {ndim - 1}, "
            f"not {channel_axis!r}."
        )
    else:
        channel_axis = int(channel_axis) % ndim
    shape = tuple(int(n) for axis, n in enumerate(image.shape) if axis != channel_axis)
    if len(shape) < 2 or 0 in image.shape:
        raise ValueError(
            "The image must have at least 2 dimensions besides its channels, none of them empty, "
            f"but its shape is {tuple(image.shape)}."
        )
    source = ImageSource(
        image,
        None if mask is None else broadcast_to_image("mask", mask, shape),
        shape,
        channel_axis,
    )
    return source if channel_axis is None else _detect_channels(source)


def broadcast_to_image(name: str, array: ImageLike, shape: tuple[int, ...]) -> Array:
    """Check that an array has a value per pixel. One plane of values serves a whole stack."""
    array = _as_array(array)
    if np.dtype(array.dtype).kind not in "biuf":
        raise TypeError(f"{name} must hold booleans or numbers, not {array.dtype}.")
    if tuple(array.shape) not in (shape, shape[-2:]):
        allowed = " or ".join(map(str, dict.fromkeys([shape, shape[-2:]])))
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but must have the image's shape without "
            f"its channel axis: {allowed}."
        )
    return array if tuple(array.shape) == shape else np.broadcast_to(array, shape)


def broadcast_over_planes(
    name: str,
    array: ImageLike | None,
    image: ImageLike,
    channel_axis: int | None,
    linked_axes: Sequence[int] | None,
) -> ImageLike | None:
    """Repeat one plane of values to the image's shape, where planes are not its last two axes."""
    if array is None or not linked_axes or len(_as_array(array).shape) != 2:
        return array
    source = open_source(image, None, channel_axis)
    order = make_link(source.image.shape, source.channel_axis, linked_axes, None, None)[1]
    turned = source.turned(order)
    return turned.as_given(broadcast_to_image(name, array, turned.shape))


def _as_array(array: Any) -> Array:
    if isinstance(array, np.ndarray):
        return array
    if not is_lazy(array):
        return np.asarray(array)
    array = getattr(array, "data", array) if hasattr(array, "dims") else array  # an xarray
    return array if isinstance(array, da.Array) else da.from_array(array, chunks=array.chunks)


def _detect_channels(source: ImageSource) -> ImageSource:
    """Tell transparency from a fourth band, and notice grey that was saved as colour."""
    count = source.n_channels
    source = replace(source, channels=tuple(range(count)))
    if count not in (3, 4) or source.channel_axis != len(source.shape):
        return source
    probe = _probe(source)
    if count == 4:
        # Transparency is mostly at its maximum; near infrared never is.
        visible = probe[3][probe[3] > 0]
        opaque = (
            np.mean(visible == visible.max()) >= 0.5 if visible.size else probe.dtype == np.uint8
        )
        if not opaque:
            return source
        source = replace(source, channels=(0, 1, 2), alpha=True)
    grey = all(np.array_equal(probe[0], other, equal_nan=True) for other in probe[1:3])
    return (
        replace(source, channels=(0,)) if grey and (probe[0] != probe[0].flat[0]).any() else source
    )


def _probe(source: ImageSource) -> np.ndarray:
    """Sample (channels, pixels) from some planes. A blank one says nothing of the channels."""
    *stack, height, width = source.shape
    if is_lazy(source.image):
        window = [
            slice(max(0, n // 2 - _PROBE_RADIUS), n // 2 + _PROBE_RADIUS) for n in (height, width)
        ]
    else:
        window = [slice(None, None, 1 + n // 2 // _PROBE_RADIUS) for n in (height, width)]
    probes, varied = [], []
    for index in select_probe_planes(stack):
        probe = np.ma.getdata(source.raw((*index, *window))).reshape(source.n_channels, -1)
        probes.append(probe)
        if not is_blank(probe[:3]):
            varied.append(probe)
        if len(varied) == _PROBED_PLANES:
            break
    return np.concatenate(varied or probes[:1], axis=1)


def select_probe_planes(stack: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the indices of some planes of a stack, evenly spread wherever the caller stops."""
    count = math.prod(stack)
    shares = (0.5 + _GOLDEN * np.arange(4 * _MAX_PROBED)) % 1
    numbers = list(dict.fromkeys((shares * count).astype(int).tolist()))[:_MAX_PROBED]
    return [tuple(map(int, np.unravel_index(n, stack))) if stack else () for n in numbers]


def is_blank(channels: np.ndarray) -> bool:
    """Return whether each channel of (channels, pixels) has one value or none."""
    return bool(((channels == channels[:, :1]) | (channels != channels)).all())
