"""Masks, scribbles and truths from labels or shapes layers, on the pixels of a selection."""

import hashlib
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Layer, Shapes
from numpy.typing import DTypeLike
from skimage.draw import polygon2mask

from napari_regularity.arrays import Array
from napari_regularity.images.source import is_lazy, load
from napari_regularity.widgets.layers.selection import Selection, full_shape

_BLOCK = 1024
_TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None]


@dataclass(frozen=True, eq=False)
class Painted:
    """A labels layer. It covers the image, though perhaps with larger or smaller pixels."""

    name: str
    data: Array
    multiscale: bool
    channel_axis: int | None  # strokes count whichever channel they were painted on
    spans: tuple[tuple[int, int, float], ...]  # per axis: start, stop, its pixels per the image's

    def read(self, *, lazy: bool = False) -> Array:
        indices = [
            ((np.arange(start, stop) + 0.5) * ratio).astype(int)
            for start, stop, ratio in self.spans
        ]

        def block(index: Sequence[slice]) -> np.ndarray:
            wanted = [each[part] for each, part in zip(indices, index, strict=True)]
            box = [slice(each[0], each[-1] + 1) for each in wanted]
            if self.channel_axis is None:
                values = np.array(load(self.data[tuple(box)]))
            else:
                box.insert(self.channel_axis, slice(None))
                values = load(self.data[tuple(box)]).max(self.channel_axis)
            if all(ratio == 1 for *_, ratio in self.spans):
                return values
            return values[np.ix_(*(each - each[0] for each in wanted))]

        return _assembled(block, tuple(map(len, indices)), self.data.dtype, lazy)

    def fingerprint(self) -> Hashable:
        """Changes with the content: undo and scripts alter it in place, without an event."""
        if is_lazy(self.data):
            return id(self.data), self.spans
        return hashlib.sha1(np.ascontiguousarray(self.data).data).digest(), self.spans


@dataclass(frozen=True, eq=False)
class Outlined:
    """A shapes layer, as polygons in the pixels of a result, each with its plane or () for all."""

    shape: tuple[int, ...]
    polygons: tuple[tuple[tuple[int, ...], np.ndarray], ...]

    def read(self, *, lazy: bool = False) -> Array:
        def block(index: Sequence[slice]) -> np.ndarray:
            inside = np.zeros([part.stop - part.start for part in index], bool)
            start = np.array([part.start for part in index])
            for plane, vertices in self.polygons:
                at = np.array(plane, int) - start[: len(plane)]
                if ((at >= 0) & (at < inside.shape[: len(plane)])).all():
                    inside[tuple(at)] |= polygon2mask(inside.shape[-2:], vertices - start[-2:])
            return inside

        return _assembled(block, self.shape, bool, lazy)

    def fingerprint(self) -> Hashable:
        return tuple((plane, vertices.tobytes()) for plane, vertices in self.polygons)


Drawing = Painted | Outlined


def drawing_of(role: str, layer: Layer, selection: Selection) -> Drawing:
    if isinstance(layer, Shapes):
        return _outlined(layer, selection)
    shape, image = full_shape(layer), selection.layer
    has_channels = selection.channel_axis is not None and len(shape) == image.ndim
    channel_axis = selection.channel_axis if has_channels else None
    own = [axis for axis in range(len(shape)) if axis != channel_axis]
    axes = selection.axes[-len(own) :]
    lengths = [shape[axis] for axis in own]
    is_same = lengths == [selection.full_shape[axis] for axis in axes]
    if len(own) not in (2, len(selection.axes)) or not (is_same or _covers(layer, image)):
        allowed = " or ".join(map(str, dict.fromkeys([full_shape(image), full_shape(image)[-2:]])))
        raise ValueError(
            f"The {role} layer {layer.name} has shape {shape}, but must have that of {image.name}: "
            f"{allowed}. Choose another layer, or none."
        )
    spans = tuple(
        (selection.window[axis].start, selection.window[axis].stop, n / selection.level_shape[axis])
        for axis, n in zip(axes, lengths, strict=True)
    )
    data = layer.data[0] if layer.multiscale else layer.data
    return Painted(layer.name, data, layer.multiscale, channel_axis, spans)


def _covers(layer: Layer, image: Layer) -> bool:
    """Whether two layers have the same corners, to within half a pixel of the coarser."""
    count = min(layer.ndim, image.ndim)
    corners = [
        [each.data_to_world(np.multiply(full_shape(each), end) - 0.5)[-count:] for end in (0, 1)]
        for each in (layer, image)
    ]
    pixel = np.maximum(*(np.abs(each.extent.step[-count:]) for each in (layer, image)))
    return bool((np.abs(np.diff(corners, axis=0)) < pixel / 2).all())


def _outlined(layer: Layer, selection: Selection) -> Outlined:
    image, polygons = selection.layer, []
    padding = [0.0] * max(0, image.ndim - layer.ndim)
    for points, kind in zip(layer.data, layer.shape_type, strict=True):
        if kind in ("line", "path"):
            continue
        points = [image.world_to_data([*padding, *layer.data_to_world(p)]) for p in points]
        points = ((np.array(points) - selection.origin) / selection.factors)[:, selection.axes]
        vertices = points[:, -2:]
        if kind == "ellipse":
            a, b, _, d = vertices
            vertices = (b + d + np.cos(_TURN) * (b - a) + np.sin(_TURN) * (d - a)) / 2
        plane = () if padding else tuple(np.floor(points[0, :-2] + 0.5).astype(int).tolist())
        polygons.append((plane, vertices.round(3)))
    if not polygons:
        raise ValueError(
            f"The mask layer {layer.name} encloses nothing. Draw a rectangle, an ellipse or a "
            "polygon in it, or choose no mask."
        )
    if len({plane for plane, _ in polygons}) == 1:
        return Outlined(selection.shape[-2:], tuple(((), vertices) for _, vertices in polygons))
    return Outlined(selection.shape, tuple(polygons))


def _assembled(
    block: Callable[[Sequence[slice]], np.ndarray],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    lazy: bool,
) -> Array:
    if not lazy:
        return block([slice(0, length) for length in shape])

    def at(block_info: Any) -> np.ndarray:
        return block([slice(*ends) for ends in block_info[None]["array-location"]])

    chunks = da.core.normalize_chunks((*[1] * (len(shape) - 2), _BLOCK, _BLOCK), shape)
    meta = np.empty((0,) * len(shape), dtype)
    return da.map_blocks(at, chunks=chunks, meta=meta, name=f"drawing-{uuid.uuid4().hex}")
