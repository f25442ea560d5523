"""Labels and Shapes layers as the masks, scribbles and truths of an image."""

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.viewer import Viewer

from napari_regularity.files.annotations import label_names
from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.files.polygons import Geometry, rasterize
from napari_regularity.files.readers.polygons import parse_class
from napari_regularity.files.reading import read_label_file
from napari_regularity.files.resampling import resample
from napari_regularity.images.source import Array, SparseLabels, is_lazy, load_array
from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import colours_to_labels
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import class_colours
from napari_regularity.widgets.layers.placement import layer_transform, to_layer_array
from napari_regularity.widgets.layers.selection import (
    Selection,
    as_dask,
    full_shape,
    get_camera,
    unit_factors,
)
from napari_regularity.widgets.layers.world import (
    is_unplaced,
    layer_to_layer,
    map_transform,
    share_covered,
    transform_layer,
    unit_ratios,
)


def label_metadata(layer: Layer) -> dict[str, Any]:
    """Return the ``nodata`` of a layer of labels and the ``names`` of its classes, if known."""
    record = layer.metadata.get(PLUGIN, {})
    if "class_names" in record:
        names = {int(label): name for label, name in record["class_names"].items()}
        return {"nodata": record.get("nodata"), "names": names}
    if not (layer.source.path and Path(layer.source.path).is_file()):
        return {}
    try:
        file = read_label_file(layer.source.path, lazy=True)
    except (ValueError, OSError):  # napari has read what we cannot
        return {}
    return {"nodata": file.nodata, "names": file.class_names}


CLASS_COLUMNS = ("classification", "class", "name", "label")

_CELL = 16  # pixels of a layer, to within which its strokes are located
_TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None]


@dataclass(frozen=True, eq=False)
class ShapesAnnotation:
    """The shapes of a layer, as (row, column) in the pixels of a result.

    Each has the index of its plane, or () if it lies on every plane.
    """

    shape: tuple[int, ...]
    polygons: tuple[tuple[tuple[int, ...], np.ndarray], ...]
    labels: tuple[int, ...]
    filled: tuple[bool, ...]  # false for a line
    names: Mapping[int, str] = field(default_factory=dict)
    nodata = None

    def in_order(self) -> list[tuple[tuple[int, ...], Geometry, int]]:
        """Return each shape with its plane and label. Small ones come last, to lie on top."""
        items = zip(self.polygons, self.filled, self.labels, strict=True)
        shapes = [
            (plane, Geometry((v[:, ::-1] + 0.5,), is_filled), n)
            for (plane, v), is_filled, n in items
        ]
        return sorted(shapes, key=lambda item: -item[1].area)

    def read(self, *, lazy: bool = False) -> Array:
        """Return the shapes as an array of labels."""
        items = self.in_order()
        return lazy_blocks(
            lambda index: rasterize(items, [(part.start, part.stop) for part in index]),
            self.shape,
            np.uint8,
            lazy,
        )

    def read_sparse(self) -> Array:
        """Return the shapes as the scribbles of an image that is too large for memory."""
        boxes = [(each.min(axis=0) - 1, each.max(axis=0) + 1) for _, each in self.polygons]
        return SparseLabels.of(as_dask(self.read(lazy=True)), boxes, set(self.labels))

    def fingerprint(self) -> Hashable:
        """Return a value that changes whenever the shapes do."""
        return self.labels, tuple((plane, vertices.tobytes()) for plane, vertices in self.polygons)


def shapes_annotation(
    role: str, layer: Shapes, selection: Selection, classes: Mapping[int, str]
) -> ShapesAnnotation:
    """Lay a shapes layer on a selection. Only scribbles and truths have classes, and lines."""
    image, has_classes = selection.layer, role in ("scribbles", "truth")
    padding = [0.0] * max(0, image.ndim - layer.ndim)
    labels, names = shape_labels(layer, classes) if has_classes else ([1] * layer.nshapes, {})
    ratios = unit_ratios(layer, image)
    polygons, used_labels, filled = [], [], []
    for points, kind, label in zip(layer.data, layer.shape_type, labels, strict=True):
        is_filled = kind not in ("line", "path")
        if not (label and (has_classes or is_filled)):
            continue
        points = [image.world_to_data([*padding, *layer.data_to_world(p) * ratios]) for p in points]
        points = ((np.array(points) - selection.origin) / selection.factors)[:, selection.axes]
        vertices = points[:, -2:]
        if kind == "ellipse":
            a, b, _, d = vertices
            vertices = (b + d + np.cos(_TURN) * (b - a) + np.sin(_TURN) * (d - a)) / 2
        plane = () if padding else tuple(np.floor(points[0, :-2] + 0.5).astype(int).tolist())
        polygons.append((plane, vertices.round(3)))
        used_labels.append(label)
        filled.append(is_filled)
    if not (polygons or has_classes):
        raise ValueError(
            f"The {role} layer {layer.name} encloses nothing. Draw a rectangle, an ellipse or a "
            "polygon in it, or choose another layer."
        )
    planes, shape = {plane for plane, _ in polygons}, selection.shape
    if planes <= {()} or (len(planes) == 1 and not has_classes):
        shape, polygons = shape[-2:], [((), vertices) for _, vertices in polygons]
    return ShapesAnnotation(shape, tuple(polygons), tuple(used_labels), tuple(filled), names)


def class_column(layer: Shapes) -> str | None:
    """Return the feature that holds each shape's class, if the layer has one."""
    columns = {str(column).lower(): column for column in layer.features.columns}
    return next((columns[key] for key in CLASS_COLUMNS if key in columns), None)


def rename_shapes(layer: Shapes, names: Mapping[str, str]) -> None:
    """Give the shapes that bear a class's old name its new one."""
    if names and (column := class_column(layer)) and layer.features[column].dtype.kind not in "iuf":
        new = {old.casefold(): name for old, name in names.items()}
        layer.features[column] = [new.get(str(v).casefold(), v) for v in layer.features[column]]


def shape_labels(layer: Shapes, known: Mapping[int, str]) -> tuple[list[int], dict[int, str]]:
    """Return each shape's label, by a feature or else by its colours, and the labels' names."""
    if (column := class_column(layer)) is None:
        styles = list(map(tuple, np.c_[layer.face_color, layer.edge_color].round(3).tolist()))
        order = list(dict.fromkeys(styles))
        return [order.index(style) + 1 for style in styles], {}
    values = [None if v != v or v == "" else v for v in layer.features[column].tolist()]
    stated = [(None, None) if value is None else parse_class(value) for value in values]
    labels = label_names({name: n for name, n in stated if name}, known, layer.name)
    return [labels.get(name or "", 0) for name, _ in stated], {n: k for k, n in labels.items()}


@dataclass(frozen=True, eq=False)
class LabelsAnnotation:
    """A layer of labels, with what it takes to read it on the pixels of a result."""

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
        """The layer's shape without channels, in the order of a result's axes."""
        shape = self.data.shape[: -1 if self.rgb else None]
        shape = tuple(n for axis, n in enumerate(shape) if axis != self.channel_axis)
        return tuple(shape[n] for n in self.order) or shape

    @property
    def window(self) -> tuple[slice, ...] | None:
        """The part of the layer that a result covers, or None if it must be resampled."""
        starts = np.round(self.matrix[:2, 2]).astype(int).tolist()
        wanted = [*self.planes, *(range(a, a + n) for a, n in zip(starts, self.shape, strict=True))]
        window = tuple(slice(each[0], each[-1] + 1) for each in wanted)
        is_part = np.allclose(self.matrix[:2], np.c_[np.eye(2), starts], rtol=0, atol=1e-6) and all(
            tuple(each) == tuple(range(length)[part])
            for each, part, length in zip(wanted, window, self.own_shape, strict=True)
        )
        return window if is_part else None

    def read(self, *, lazy: bool = False) -> Array:
        """Return the labels on the pixels of a result, with 0 where the layer does not reach."""
        data = self.data if isinstance(self.data, np.ndarray) and not lazy else as_dask(self.data)
        if self.rgb:
            data = colours_to_labels(data)
        if self.channel_axis is not None:
            data = data.max(self.channel_axis)
        if self.order:
            data = data.transpose(self.order)
        if (window := self.window) is not None:
            return data[window] if lazy else _copy_painted(load_array(data[window]))

        def block(index: Sequence[slice]) -> np.ndarray:
            labels = np.zeros([part.stop - part.start for part in index], data.dtype)
            matrix = self.matrix @ [[1, 0, index[-2].start], [0, 1, index[-1].start], [0, 0, 1]]
            for position in np.ndindex(*labels.shape[:-2]):
                plane = [
                    p[part.start + n]
                    for p, part, n in zip(self.planes, index, position, strict=False)
                ]
                if all(0 <= n < length for n, length in zip(plane, data.shape, strict=False)):
                    labels[position] = resample(data[tuple(plane)], matrix, labels.shape[-2:])
            return labels

        return lazy_blocks(block, (*map(len, self.planes), *self.shape), data.dtype, lazy)

    def read_sparse(self) -> Array:
        """Return the labels as the scribbles of an image that is too large for memory."""
        data = self.data
        if not isinstance(data, np.ndarray):
            return self.read(lazy=True)
        if self.window is not None or self.order or self.channel_axis is not None:
            return self.read(lazy=self.window is None)
        lines = data.reshape(-1, data.shape[-1])
        painted = np.flatnonzero(lines.any(axis=1))
        rows, columns = np.nonzero(lines[painted] != 0)
        labels = set(np.unique(lines[painted[rows], columns]).tolist())
        cells = np.zeros(np.add(data.shape[-2:], _CELL) // _CELL, bool)
        cells[painted[rows] % data.shape[-2] // _CELL, columns // _CELL] = True
        to_result = np.linalg.inv(self.matrix)[:2]
        centres = (np.argwhere(cells) + 0.5) * _CELL @ to_result[:, :2].T + to_result[:, 2]
        reach = _CELL * abs(to_result[:, :2]).sum(axis=1)
        boxes = np.stack([centres - reach, centres + reach], axis=1)
        return SparseLabels.of(as_dask(self.read(lazy=True)), boxes, labels)

    def overlap(self, *, lazy: bool = False) -> Array:
        """Return a mask of where the layer lies, whatever it holds."""
        ones = np.broadcast_to(True, self.own_shape)
        return replace(self, data=ones, rgb=False, channel_axis=None, order=()).read(lazy=lazy)

    def fingerprint(self) -> Hashable:
        """Return a hash of the content, which undo and scripts alter in place with no event."""
        place = self.planes, self.matrix.tobytes(), self.shape, self.order
        if is_lazy(self.data):
            return id(self.data), place
        return hashlib.sha1(np.ascontiguousarray(self.data).data).digest(), place


def _copy_painted(labels: np.ndarray) -> np.ndarray:
    """Copy only the rows that have a label. The system gives the others no memory."""
    copy, rows = np.zeros(labels.shape, labels.dtype), np.asarray(labels).any(axis=-1)
    if rows.mean() > 0.5:
        return np.array(labels)
    copy[rows] = labels[rows]
    return copy


LayerAnnotation = LabelsAnnotation | ShapesAnnotation


def layer_annotation(
    role: str, layer: Layer, selection: Selection, classes: Mapping[int, str] | None = None
) -> LayerAnnotation:
    """Lay a layer on a selection as its mask, scribbles, truth or objects.

    Shapes that bear the name of one of the `classes` get its label.
    """
    if isinstance(layer, Shapes):
        return shapes_annotation(role, layer, selection, classes or {})
    shape, image = full_shape(layer), selection.layer
    has_channels = selection.channel_axis is not None and len(shape) == image.ndim
    channel_axis = selection.channel_axis if has_channels else None
    layer_axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    axes, order = selection.axes[-len(layer_axes) :], tuple[int, ...]()
    if selection.plane and len(layer_axes) == len(selection.axes):
        order = tuple(np.argsort(np.argsort(axes)).tolist())
        layer_axes = [layer_axes[n] for n in order]
    elif selection.plane:
        raise ValueError(
            f"The {role} layer {layer.name} does not lie in the planes on show. Roll the view "
            "back, or choose another layer, or none."
        )
    lengths, wanted = (
        [shape[axis] for axis in layer_axes],
        [selection.full_shape[axis] for axis in axes],
    )
    matrix = _in_the_plane(role, layer, selection, lengths[-2:])
    if matrix is None or len(layer_axes) not in (2, len(selection.axes)):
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
        _planes(layer, mine, selection, axis)
        for mine, axis in zip(layer_axes[:-2], axes, strict=False)
    )
    data = layer.data[0] if layer.multiscale else layer.data
    matrix, rgb = matrix @ selection.to_full, bool(getattr(layer, "rgb", False))
    place = channel_axis, planes, matrix, selection.shape[-2:]
    annotation = LabelsAnnotation(layer.name, data, layer.multiscale, rgb, *place, order=order)
    return replace(annotation, **label_metadata(layer)) if role == "truth" else annotation


def _in_the_plane(
    role: str, layer: Layer, selection: Selection, lengths: list[int]
) -> np.ndarray | None:
    """Return the matrix from the image's pixels to the layer's, or None if nothing tells."""
    image, plane = selection.layer, selection.axes[-2:]
    wanted = [selection.full_shape[axis] for axis in plane]
    if plane != [image.ndim - 2, image.ndim - 1]:  # as where channels come last
        return np.eye(3) if lengths == wanted else None
    is_larger = role != "truth" and all(np.greater_equal(lengths, wanted))  # as napari's new ones
    is_loose = is_unplaced(layer) and lengths != wanted and not (is_larger and is_unplaced(image))
    return map_transform(image, layer) if is_loose else layer_to_layer(image, layer)


def _planes(layer: Layer, layer_axis: int, selection: Selection, axis: int) -> tuple[int, ...]:
    image, part = selection.layer, selection.window[axis]
    centres = (np.arange(part.start, part.stop) + 0.5) * selection.factors[axis] - 0.5
    if full_shape(layer)[layer_axis] != selection.full_shape[axis]:
        world = image.translate[axis] + centres * image.scale[axis]
        centres = (world - layer.translate[layer_axis]) / layer.scale[layer_axis]
    return tuple(np.floor(centres + 0.5).astype(int).tolist())


# napari holds a layer that can be painted in memory, and draws its plane as one texture.
_LARGEST_SIDE, _LARGEST_STACK = 16384, 2**30  # pixels
_LEAST_SIDE = 4096  # to which the planes of a larger stack are reduced
_PARTS = 16
_BRUSH = 12  # pixels on the screen


def painting_grid(image: Selection, plane: tuple[int, ...] | None = None) -> Selection:
    """Return the image with the pixels that scribbles on it have, or with this `plane` shape."""
    shape, axes = list(image.full_shape), image.axes[-2:]
    side, size = max(shape[axis] for axis in axes), math.prod(shape[axis] for axis in image.axes)
    for_stack = min(math.sqrt(size / _LARGEST_STACK), side / _LEAST_SIDE)
    step = math.ceil(max(side / _LARGEST_SIDE, for_stack))
    for n, axis in enumerate(axes):
        shape[axis] = plane[n] if plane else math.ceil(shape[axis] / step)
    return image.resized(tuple(shape))


def make_labels_layer(image: Selection, role: str, data: Array | None = None) -> Labels:
    """Return a layer that covers the image: empty, or with `data`. One plane may serve all."""
    grid = painting_grid(image, None if data is None else data.shape[-2:])
    if data is None:
        data = np.zeros(grid.shape, np.uint8)
    elif data.shape != grid.shape:
        data = np.broadcast_to(data, grid.shape).copy()
    style = {"opacity": 1} if role == "scribbles" else {"visible": False}
    name, place = f"{image.layer.name} {role}", layer_transform(grid)
    return Labels(to_layer_array(grid, data), name=name, colormap=class_colours(), **style, **place)


def has_scribbles(layer: Layer | None) -> bool:
    """Return whether anything is drawn in a layer. A lazy one is taken to have something."""
    if isinstance(layer, Shapes):
        return layer.nshapes > 0
    if layer is None or not isinstance(layer.data, np.ndarray):
        return layer is not None
    # This is asked at every change of a dock, and NumPy would not stop at the first stroke.
    return any(part.any() for part in np.array_split(layer.data, _PARTS))


def activate_brush(viewer: Viewer, layer: Labels, label: int | None = None) -> None:
    """Select a layer and its brush, at a size that suits the zoom."""
    viewer.layers.selection.active = layer
    layer.visible = True
    if not np.allclose(factors := unit_factors(viewer, layer)[-2:], 1):
        # napari's brush misses a layer whose unit is not the smallest among the layers.
        transform_layer(layer, np.diag([*factors, 1]), viewer.layers.units[-2:])
    if label is not None:
        layer.selected_label = label
    if layer.mode == "pan_zoom":
        pixel = abs(layer.extent.step[-1]) * get_camera(viewer).zoom
        layer.brush_size = max(1, round(_BRUSH / pixel))
    if layer.mode not in ("polygon", "fill"):
        layer.mode = "paint"


def activate_polygon_tool(viewer: Viewer, layer: Shapes, label: int, legend: Legend) -> None:
    """Select a layer and its polygon tool, so that the next polygons are of this class."""
    viewer.layers.selection.active = layer
    layer.visible, layer.selected_data = True, set()
    if (column := class_column(layer)) is None and not layer.nshapes:
        layer.features = {(column := "label"): np.zeros(0, int)}
    if column is not None:
        is_numbered = layer.features[column].dtype.kind in "iuf"
        layer.feature_defaults[column] = label if is_numbered else legend.name(label)
    layer.current_face_color = layer.current_edge_color = legend.colour(label)
    layer.mode = "add_polygon"
