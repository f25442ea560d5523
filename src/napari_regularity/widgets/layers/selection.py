"""The pixels that a run works on: a layer, one of its levels, and the part that is wanted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from napari.components import Camera
from napari.layers import Layer
from napari.viewer import Viewer

from napari_regularity.arrays import Array
from napari_regularity.images.samples import WHOLE_PIXELS
from napari_regularity.images.source import is_lazy, load

OTHER_LAYERS = "layers"  # as a channel axis: the visible layers of one shape are the channels
LARGEST_VIEW = 2048
# Tiles start at such multiples, and the context keeps the view's edge from showing in the labels.
_ALIGNMENT = 64
_CONTEXT = 32


@dataclass(frozen=True, eq=False)
class Selection:
    """Shapes and windows have the layer's axes, which do not include that of RGB.

    It is made on the GUI thread. A worker may use all of it but the layers.
    """

    layer: Layer
    layers: tuple[Layer, ...]  # the same, or several that serve as channels
    arrays: tuple[Array, ...]  # their data at `level`
    level: int
    full_shape: tuple[int, ...]
    window: tuple[slice, ...]
    channel_axis: int | None  # among the layer's axes
    rgb: bool
    multiscale: bool
    is_view: bool = False

    @classmethod
    def of(
        cls, layer: Layer, level: int, channel_axis: int | None, bands: Sequence[Layer] = ()
    ) -> "Selection":
        layers = tuple(bands) or (layer,)
        # np.asarray(layer.data) would silently give the coarsest level.
        arrays = tuple(each.data[level] if each.multiscale else each.data for each in layers)
        shape = arrays[0].shape[: layer.ndim]
        if channel_axis is None and not layer.rgb and len(shape) > 2 and shape[-1] in (1, 3, 4):
            channel_axis = len(shape) - 1
        window = tuple(slice(0, int(length)) for length in shape)
        return cls(
            layer, layers, arrays, level, full_shape(layer), window, channel_axis, layer.rgb,
            layer.multiscale,
        )  # fmt: skip

    @property
    def level_shape(self) -> tuple[int, ...]:
        return tuple(self.arrays[0].shape[: len(self.full_shape)])

    @property
    def axes(self) -> list[int]:
        """The layer's axes that a result has."""
        return [axis for axis in range(len(self.full_shape)) if axis != self.channel_axis]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a result."""
        return tuple(self.window[axis].stop - self.window[axis].start for axis in self.axes)

    @property
    def factors(self) -> np.ndarray:
        """The size of this level's pixels, in those of full resolution."""
        return np.divide(self.full_shape, self.level_shape)

    @property
    def origin(self) -> np.ndarray:
        """The centre of the first pixel, in the layer's data coordinates."""
        return (np.array([part.start for part in self.window]) + 0.5) * self.factors - 0.5

    @property
    def is_large(self) -> bool:
        return math.prod(self.shape) > WHOLE_PIXELS

    @property
    def needs_store(self) -> bool:
        return self.is_large and (self.multiscale or is_lazy(self.arrays[0]))

    @property
    def n_channels(self) -> int:
        axis = self.array_channel_axis
        if len(self.arrays) > 1 or axis is None:
            return len(self.arrays)
        return int(self.arrays[0].shape[axis])

    @property
    def array_channel_axis(self) -> int | None:
        """The channel axis of what `read` gives."""
        return 0 if len(self.arrays) > 1 else -1 if self.rgb else self.channel_axis

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for selections of the same pixels, for as long as one of them is kept."""
        return tuple(map(id, self.arrays)), self.window, self.channel_axis

    def read(self) -> Array:
        """The image for the pipeline: in memory, unless its results go to a store."""
        parts: list[Array]
        if self.needs_store:
            parts = [as_dask(array) for array in self.arrays]
        else:
            parts = [load(array[self.window]) for array in self.arrays]
        if len(parts) == 1:
            return parts[0]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.stack(parts)

    def resized(self, shape: tuple[int, ...]) -> "Selection":
        """The whole layer as if it had a level of this shape, for its geometry only."""
        blank = np.broadcast_to(0, (*shape, *self.arrays[0].shape[len(shape) :]))
        return replace(self, arrays=(blank,), window=tuple(slice(0, n) for n in shape))

    def in_view(self, viewer: Viewer) -> "Selection":
        """The visible part of the current plane, or its middle if that is very large."""
        layer, extra = self.layer, viewer.dims.ndim - self.layer.ndim
        plane = self.axes[-2:]
        if sorted(axis - extra for axis in viewer.dims.displayed) != plane:
            raise ValueError(
                "The preview needs a 2-D view of the image's rows and columns. Switch the view "
                "back, or untick the preview."
            )
        corners = np.array([layer.world_to_data(point) for point in _view_corners(viewer)])
        corners = (corners + 0.5) / self.factors
        window = list(self.window)
        for axis in self.axes:
            low, high = corners[:, axis].min(), corners[:, axis].max()
            length = self.level_shape[axis]
            if high <= 0 or low >= length:
                raise ValueError(f"{layer.name} is out of view. Move to it, or untick the preview.")
            window[axis] = (
                _padded(low, high, length) if axis in plane else slice(int(low), int(low) + 1)
            )
        return replace(self, window=tuple(window), is_view=True)


def full_shape(layer: Layer) -> tuple[int, ...]:
    data = layer.data[0] if layer.multiscale else layer.data
    return tuple(int(length) for length in data.shape[: layer.ndim])


def as_dask(array: Array) -> da.Array:
    if isinstance(array, da.Array):
        return array
    array = getattr(array, "data", array) if hasattr(array, "dims") else array  # an xarray
    # Without name=False, Dask would hash all the pixels.
    chunks = getattr(array, "chunks", None) or "auto"
    return array if isinstance(array, da.Array) else da.from_array(array, chunks, name=False)


def camera_of(viewer: Viewer) -> Camera:
    return getattr(viewer, "scene", viewer).camera


def _view_corners(viewer: Viewer) -> list[np.ndarray]:
    """The canvas's four corners in world coordinates."""
    camera = camera_of(viewer)
    canvas = getattr(viewer, "canvas", None)
    size = canvas.size if canvas is not None else viewer._canvas_size  # before napari 0.9
    half = np.array(size) / camera.zoom / 2
    corners = []
    for signs in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        point = np.array(viewer.dims.point, float)
        point[list(viewer.dims.displayed)] = np.array(camera.center[-2:]) + half * signs
        corners.append(point)
    return corners


def _padded(low: float, high: float, length: int) -> slice:
    low, high = max(0, low), min(length, high)
    half = min(max((high - low) / 2 + _CONTEXT, 2 * _ALIGNMENT), LARGEST_VIEW / 2 - _ALIGNMENT / 2)
    middle = (low + high) / 2
    start = math.floor((middle - half) / _ALIGNMENT) * _ALIGNMENT
    stop = math.ceil((middle + half) / _ALIGNMENT) * _ALIGNMENT
    return (
        slice(0, length)
        if length <= LARGEST_VIEW and high - low >= length - 1
        else slice(max(0, start), min(length, stop))
    )
