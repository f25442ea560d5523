"""The pixels of an image layer that a run works on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from napari.components import Camera
from napari.layers import Layer
from napari.viewer import Viewer
from numpy.typing import ArrayLike

from napari_regularity.estimation.survey import WHOLE_PIXELS
from napari_regularity.files.channels import to_decibels
from napari_regularity.files.pixels import view_in_chunks
from napari_regularity.files.resampling import resample
from napari_regularity.images.source import Array, is_lazy, load_array
from napari_regularity.widgets.layers.file_metadata import read_file_metadata

OTHER_LAYERS = "layers"  # as a channel axis: several layers are the channels
LARGEST_VIEW = 2048
_VIEW_OF_A_SCENE = 1536  # in three channels; the scene itself takes much of the memory
# Tiles start at such multiples, and the context keeps the view's edge from showing in the labels.
_ALIGNMENT = 64
_CONTEXT = 32


@dataclass(frozen=True, eq=False)
class Selection:
    """The pixels of an image that a run works on: a level, a window and some channels.

    Shapes and windows have the layer's axes, which do not include that of RGB. It is made on the
    GUI thread, and a worker may use all of it but the layers.
    """

    layer: Layer
    layers: tuple[Layer, ...]  # the same, or several that serve as channels
    arrays: tuple[Array, ...]  # their data: at `level`, unless it has a matrix
    matrices: tuple[np.ndarray | None, ...]  # from this level's pixels to those of a coarser band
    level: int
    full_shape: tuple[int, ...]
    level_shape: tuple[int, ...]
    window: tuple[slice, ...]
    channel_axis: int | None  # among the layer's axes
    rgb: bool
    multiscale: bool
    is_view: bool = False
    picked: tuple[int, ...] = ()  # of its channels; none for all
    names: tuple[str, ...] = ()  # of the channels in use, if they have any
    decibels: bool = False
    plane: tuple[int, ...] = ()  # the layer's axes that are on show, unless they are its last

    @classmethod
    def of(cls, layer: Layer, level: int, channel_axis: int | None) -> "Selection":
        """Select all of one layer at this level."""
        array, described = _data_of(layer, level), read_file_metadata(layer)
        shape, rgb = (
            tuple(map(int, array.shape[: layer.ndim])),
            described.rgb if described else layer.rgb,
        )
        if channel_axis is None and not rgb and len(shape) > 2 and shape[-1] in (1, 3, 4):
            channel_axis = len(shape) - 1
        window = tuple(slice(0, length) for length in shape)
        return cls(
            layer,
            (layer,),
            (array,),
            (None,),
            level,
            full_shape(layer),
            shape,
            window,
            channel_axis,
            rgb,
            layer.multiscale,
        )

    @classmethod
    def of_bands(
        cls, layer: Layer, level: int, bands: Sequence[Layer], places: Sequence[np.ndarray]
    ) -> "Selection":
        """Select several layers as channels, on the pixels of `layer`.

        Each of the `places` is the matrix from those pixels to a band's.
        """
        whole, arrays, matrices = cls.of(layer, level, None), [], []
        for band, place in zip(bands, places, strict=True):
            is_alike = np.array_equal(band.level_shapes, layer.level_shapes)
            is_direct = is_alike and np.allclose(place, np.eye(3), atol=1e-3)
            arrays.append(_data_of(band, level if is_direct else 0))
            matrices.append(None if is_direct else place @ whole.to_full)
        return replace(whole, layers=tuple(bands), arrays=tuple(arrays), matrices=tuple(matrices))

    @property
    def to_full(self) -> np.ndarray:
        """The matrix from (row, column, 1) in a result to the same at full resolution."""
        matrix = np.diag([*self.factors[self.axes[-2:]], 1])
        matrix[:2, 2] = self.origin[self.axes[-2:]]
        return matrix

    @property
    def axes(self) -> list[int]:
        """The layer's axes that a result has, in its order: those of the planes come last."""
        others = (self.channel_axis, *self.plane)
        return [*(axis for axis in range(len(self.full_shape)) if axis not in others), *self.plane]

    @property
    def order(self) -> list[int]:
        """The layer's axes in the order of `read`, if the planes are not the last two."""
        channels = len(self.full_shape) if self.rgb else self.channel_axis
        return self.axes if channels is None else [*self.axes, channels]

    def showing(self, axes: Sequence[int]) -> "Selection":
        """Return this selection with its planes along two of the layer's axes, if possible."""
        stored, plane = replace(self, plane=()), sorted(axes)
        is_possible = set(plane) <= set(stored.axes) and all(m is None for m in self.matrices)
        is_other = len(plane) == 2 and plane != stored.axes[-2:]
        return replace(self, plane=tuple(plane)) if is_possible and is_other else stored

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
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
        """Whether `segment` goes through it by tiles."""
        return math.prod(self.shape) > WHOLE_PIXELS

    @property
    def needs_store(self) -> bool:
        """Whether its results are too large for memory."""
        return self.is_large and (self.multiscale or is_lazy(self.arrays[0]))

    @property
    def n_used(self) -> int:
        """The number of channels that are ticked."""
        return len(self.picked) or self.n_channels

    @property
    def n_channels(self) -> int:
        """The number of channels, ticked or not."""
        axis = self.array_channel_axis
        if len(self.arrays) > 1 or axis is None:
            return len(self.arrays)
        return int(self.arrays[0].shape[-1 if self.rgb else self.channel_axis or 0])

    @property
    def array_channel_axis(self) -> int | None:
        """The channel axis of what `read` gives."""
        is_last = self.rgb or (self.plane and self.channel_axis is not None)
        return 0 if len(self.arrays) > 1 else -1 if is_last else self.channel_axis

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for selections of the same pixels, while one of them lives."""
        places = tuple(None if each is None else each.tobytes() for each in self.matrices)
        channels = self.channel_axis, self.picked, self.names, self.decibels
        return tuple(map(id, self.arrays)), places, repr(self.window), self.plane, channels

    def read(self, *, lazy: bool = False) -> Array:
        """Return the image for the pipeline: in memory, unless `lazy` or it needs a store."""
        lazy = lazy or self.needs_store
        bands = [self._band(*each, lazy) for each in zip(self.arrays, self.matrices, strict=True)]
        if self.plane:
            bands = [band.transpose(self.order) for band in bands]
        stack = np.ma.stack if any(map(np.ma.isMaskedArray, bands)) else np.stack
        image = bands[0] if len(bands) == 1 else stack(bands)
        if self.picked:
            image = np.take(image, list(self.picked), self.array_channel_axis)
        return to_decibels(image) if self.decibels else image

    def _band(self, array: Array, matrix: np.ndarray | None, lazy: bool) -> Array:
        if matrix is None:
            return as_dask(array)[self.window] if lazy else load_array(array[self.window])
        *stack, rows, columns = self.window
        matrix = matrix @ [[1, 0, rows.start], [0, 1, columns.start], [0, 0, 1]]
        planes = (array if isinstance(array, np.ndarray) else as_dask(array))[tuple(stack)]
        return resample(planes, matrix, self.shape[-2:], smooth=True, lazy=lazy)

    def resized(self, shape: tuple[int, ...]) -> "Selection":
        """Return the whole layer as if it had a level of this shape, for its geometry only."""
        return replace(self, level_shape=shape, window=tuple(slice(0, n) for n in shape))

    def in_view(self, viewer: Viewer) -> "Selection":
        """Return the visible part of the current plane, or its middle if that is very large."""
        layer, extra = self.layer, viewer.dims.ndim - self.layer.ndim
        plane = self.axes[-2:]
        if sorted(axis - extra for axis in viewer.dims.displayed) != plane:
            raise ValueError(
                "The preview needs a 2-D view of the image's rows and columns. Switch the view "
                "back, or untick the preview under More settings."
            )
        corners = np.array([view_to_data(viewer, layer, point) for point in _view_corners(viewer)])
        corners = (corners + 0.5) / self.factors
        window = list(self.window)
        largest = LARGEST_VIEW
        if math.prod(self.shape[-2:]) > WHOLE_PIXELS:
            share = min(1, math.sqrt(3 / self.n_used))
            largest = max(512, int(share * _VIEW_OF_A_SCENE) // _ALIGNMENT * _ALIGNMENT)
        for axis in self.axes:
            low, high = corners[:, axis].min(), corners[:, axis].max()
            length = self.level_shape[axis]
            if high <= 0 or low >= length:
                raise ValueError(f"{layer.name} is out of view. Move to it, or untick the preview.")
            current = slice(int(low), int(low) + 1)
            window[axis] = _padded(low, high, length, largest) if axis in plane else current
        return replace(self, window=tuple(window), is_view=True)


def _data_of(layer: Layer, level: int) -> Array:
    """Return a level as the command reads it. `np.asarray` would give the coarsest level."""
    if described := read_file_metadata(layer):
        return described.levels[level]
    return layer.data[level] if layer.multiscale else layer.data


def full_shape(layer: Layer) -> tuple[int, ...]:
    """Return a layer's shape at full resolution, without the axis of RGB."""
    data = layer.data[0] if layer.multiscale else layer.data
    return tuple(int(length) for length in data.shape[: layer.ndim])


def as_dask(array: Array) -> da.Array:
    """Wrap any array that napari can show as a Dask array, without reading it."""
    if isinstance(array, da.Array):
        return array
    array = getattr(array, "data", array) if hasattr(array, "dims") else array  # an xarray
    if isinstance(array, np.ndarray):
        return view_in_chunks(array)
    # Without name=False, Dask would hash all the pixels.
    chunks = getattr(array, "chunks", None) or "auto"
    return array if isinstance(array, da.Array) else da.from_array(array, chunks, name=False)


def get_camera(viewer: Viewer) -> Camera:
    """Return the viewer's camera, which napari 0.9 has moved."""
    return getattr(viewer, "scene", viewer).camera


def unit_factors(viewer: Viewer, layer: Layer) -> np.ndarray:
    """Return the length of the layer's unit in the viewer's, along each of the layer's axes.

    From napari 0.7 on, the camera and the cursor are in the smallest unit of all layers.
    """
    units = getattr(viewer.layers, "units", None) or layer.units
    pairs = zip(layer.units, units[-layer.ndim :], strict=False)
    return np.array([(1 * own).to(shared).magnitude for own, shared in pairs], float)


def view_to_data(viewer: Viewer, layer: Layer, position: ArrayLike) -> np.ndarray:
    """Return the layer's data coordinates at a position of the camera or the cursor."""
    return layer.world_to_data(np.asarray(position)[-layer.ndim :] / unit_factors(viewer, layer))


def shows_everything(viewer: Viewer) -> bool:
    """Return whether the 2-D view is far enough out for all layers to fit in it."""
    if viewer.dims.ndisplay != 2 or not viewer.layers:
        return False
    sides = np.ptp(_view_corners(viewer), axis=0), np.ptp(viewer.layers.extent.world, axis=0)
    return bool((sides[0] >= sides[1])[list(viewer.dims.displayed)].all())


def _view_corners(viewer: Viewer) -> list[np.ndarray]:
    """Return the canvas's four corners in world coordinates."""
    camera = get_camera(viewer)
    canvas = getattr(viewer, "canvas", None)
    size = canvas.size if canvas is not None else viewer._canvas_size  # before napari 0.9
    half = np.array(size) / camera.zoom / 2
    corners = []
    for signs in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        point = np.array(viewer.dims.point, float)
        point[list(viewer.dims.displayed)] = np.array(camera.center[-2:]) + half * signs
        corners.append(point)
    return corners


def _padded(low: float, high: float, length: int, largest: int) -> slice:
    low, high = max(0, low), min(length, high)
    half = min(max((high - low) / 2 + _CONTEXT, 2 * _ALIGNMENT), largest / 2 - _ALIGNMENT / 2)
    middle = (low + high) / 2
    start = math.floor((middle - half) / _ALIGNMENT) * _ALIGNMENT
    stop = math.ceil((middle + half) / _ALIGNMENT) * _ALIGNMENT
    return (
        slice(0, length)
        if length <= largest and high - low >= length - 1
        else slice(max(0, start), min(length, stop))
    )
