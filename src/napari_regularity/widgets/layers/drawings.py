"""Masks, scribbles and truths, on the pixels of a selection, as they lie in the world."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from napari.layers import Layer, Shapes

from napari_regularity.arrays import Array
from napari_regularity.images.source import is_lazy, load
from napari_regularity.measurement.assess_truths import numbered_by_colour
from napari_regularity.widgets.layers.outlined import Outlined, outlined
from napari_regularity.widgets.layers.resampling import assembled, resampled
from napari_regularity.widgets.layers.selection import Selection, as_dask, full_shape
from napari_regularity.widgets.layers.truths import stated_by
from napari_regularity.widgets.layers.world import between, is_unplaced, on_the_map, share_covered


@dataclass(frozen=True, eq=False)
class Painted:
    """A layer of labels."""

    name: str
    data: Array
    multiscale: bool
    rgb: bool
    channel_axis: int | None  # strokes count whichever channel they were painted on
    planes: tuple[tuple[int, ...], ...]  # for each axis of the stack, its index for each plane
    matrix: np.ndarray  # from a result's (row, column, 1) to the same in the layer
    shape: tuple[int, ...]  # of a result's plane
    nodata: float | None = None
    names: Mapping[int, str] = field(default_factory=dict)
    order: tuple[int, ...] = ()  # of its axes but the channels', if a result has another

    @property
    def own_shape(self) -> tuple[int, ...]:
        shape = self.data.shape[: -1 if self.rgb else None]
        shape = tuple(n for axis, n in enumerate(shape) if axis != self.channel_axis)
        return tuple(shape[n] for n in self.order) or shape

    @property
    def window(self) -> tuple[slice, ...] | None:
        """The part of the layer that it is, if it need not be resampled."""
        starts = np.round(self.matrix[:2, 2]).astype(int).tolist()
        wanted = [*self.planes, *(range(a, a + n) for a, n in zip(starts, self.shape, strict=True))]
        window = tuple(slice(each[0], each[-1] + 1) for each in wanted)
        is_part = np.allclose(self.matrix[:2], np.c_[np.eye(2), starts], rtol=0, atol=1e-6) and all(
            tuple(each) == tuple(range(length)[part])
            for each, part, length in zip(wanted, window, self.own_shape, strict=True)
        )
        return window if is_part else None

    def read(self, *, lazy: bool = False) -> Array:
        """0 where the layer does not reach."""
        data = self.data if isinstance(self.data, np.ndarray) and not lazy else as_dask(self.data)
        if self.rgb:
            data = numbered_by_colour(data)
        if self.channel_axis is not None:
            data = data.max(self.channel_axis)
        if self.order:
            data = data.transpose(self.order)
        if (window := self.window) is not None:
            return data[window] if lazy else np.array(load(data[window]))

        def block(index: Sequence[slice]) -> np.ndarray:
            found = np.zeros([part.stop - part.start for part in index], data.dtype)
            matrix = self.matrix @ [[1, 0, index[-2].start], [0, 1, index[-1].start], [0, 0, 1]]
            for at in np.ndindex(*found.shape[:-2]):
                plane = [
                    p[part.start + n] for p, part, n in zip(self.planes, index, at, strict=False)
                ]
                if all(0 <= n < length for n, length in zip(plane, data.shape, strict=False)):
                    found[at] = resampled(data[tuple(plane)], matrix, found.shape[-2:])
            return found

        return assembled(block, (*map(len, self.planes), *self.shape), data.dtype, lazy)

    def reach(self, *, lazy: bool = False) -> Array:
        """Where the layer lies, whatever it holds."""
        ones = np.broadcast_to(True, self.own_shape)
        return replace(self, data=ones, rgb=False, channel_axis=None, order=()).read(lazy=lazy)

    def fingerprint(self) -> Hashable:
        """Changes with the content: undo and scripts alter it in place, without an event."""
        place = self.planes, self.matrix.tobytes(), self.shape, self.order
        if is_lazy(self.data):
            return id(self.data), place
        return hashlib.sha1(np.ascontiguousarray(self.data).data).digest(), place


Drawing = Painted | Outlined


def drawing_of(
    role: str, layer: Layer, selection: Selection, classes: Mapping[int, str] | None = None
) -> Drawing:
    """Shapes that bear the name of one of the `classes` get its label."""
    if isinstance(layer, Shapes):
        return outlined(role, layer, selection, classes or {})
    shape, image = full_shape(layer), selection.layer
    has_channels = selection.channel_axis is not None and len(shape) == image.ndim
    channel_axis = selection.channel_axis if has_channels else None
    own = [axis for axis in range(len(shape)) if axis != channel_axis]
    axes, order = selection.axes[-len(own) :], tuple[int, ...]()
    if selection.plane and len(own) == len(selection.axes):
        order = tuple(np.argsort(np.argsort(axes)).tolist())
        own = [own[n] for n in order]
    elif selection.plane:
        raise ValueError(
            f"The {role} layer {layer.name} does not lie in the planes on show. Roll the view "
            "back, or choose another layer, or none."
        )
    lengths, wanted = [shape[axis] for axis in own], [selection.full_shape[axis] for axis in axes]
    matrix = _in_the_plane(role, layer, selection, lengths[-2:])
    if matrix is None or len(own) not in (2, len(selection.axes)):
        allowed = " or ".join(map(str, dict.fromkeys([full_shape(image), tuple(wanted[-2:])])))
        raise ValueError(
            f"The {role} layer {layer.name} has shape {shape}, but must have that of {image.name}: "
            f"{allowed}. Give it a scale and a place, or choose another layer, or none."
        )
    if not share_covered(matrix, tuple(wanted[-2:]), tuple(lengths[-2:])):
        raise ValueError(
            f"The {role} layer {layer.name} does not lie on {image.name}. Move it there, or choose "
            "another layer, or none."
        )
    planes = tuple(
        _planes(layer, mine, selection, axis) for mine, axis in zip(own[:-2], axes, strict=False)
    )
    data = layer.data[0] if layer.multiscale else layer.data
    matrix, rgb = matrix @ selection.to_full, bool(getattr(layer, "rgb", False))
    place = channel_axis, planes, matrix, selection.shape[-2:]
    found = Painted(layer.name, data, layer.multiscale, rgb, *place, order=order)
    return replace(found, **stated_by(layer)) if role == "truth" else found


def _in_the_plane(
    role: str, layer: Layer, selection: Selection, lengths: list[int]
) -> np.ndarray | None:
    """From the image's pixels to the layer's. None if nothing tells how the two go together."""
    image, plane = selection.layer, selection.axes[-2:]
    wanted = [selection.full_shape[axis] for axis in plane]
    if plane != [image.ndim - 2, image.ndim - 1]:  # as where channels come last
        return np.eye(3) if lengths == wanted else None
    is_larger = role != "truth" and all(np.greater_equal(lengths, wanted))  # as napari's new ones
    is_loose = is_unplaced(layer) and lengths != wanted and not (is_larger and is_unplaced(image))
    return on_the_map(image, layer) if is_loose else between(image, layer)


def _planes(layer: Layer, own: int, selection: Selection, axis: int) -> tuple[int, ...]:
    image, part = selection.layer, selection.window[axis]
    centres = (np.arange(part.start, part.stop) + 0.5) * selection.factors[axis] - 0.5
    if full_shape(layer)[own] != selection.full_shape[axis]:
        world = image.translate[axis] + centres * image.scale[axis]
        centres = (world - layer.translate[own]) / layer.scale[own]
    return tuple(np.floor(centres + 0.5).astype(int).tolist())
