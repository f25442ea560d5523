"""A layer to paint scribbles in."""

import math
from collections.abc import Mapping

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.viewer import Viewer

from napari_regularity.widgets.layers.outlined import class_column
from napari_regularity.widgets.layers.outputs import class_colours
from napari_regularity.widgets.layers.placement import displayed, placement
from napari_regularity.widgets.layers.selection import Selection, camera_of

_LARGEST_SIDE = 4096  # strokes on a larger image need not have its resolution
_BRUSH = 12  # pixels on the screen


def painting_grid(image: Selection, plane: tuple[int, ...] | None = None) -> Selection:
    """The image with the pixels that strokes on it have, or with this many rows and columns."""
    shape, axes = list(image.full_shape), image.axes[-2:]
    step = math.ceil(max(shape[axis] for axis in axes) / _LARGEST_SIDE)
    for n, axis in enumerate(axes):
        shape[axis] = plane[n] if plane else math.ceil(shape[axis] / step)
    return image.resized(tuple(shape))


def labels_on(image: Selection, role: str, data: np.ndarray | None = None) -> Labels:
    """A layer that covers the image: empty, or with `data`, of which one plane may serve all."""
    grid = painting_grid(image, None if data is None else data.shape[-2:])
    if data is None:
        data = np.zeros(grid.shape, np.uint8)
    elif data.shape != grid.shape:
        data = np.broadcast_to(data, grid.shape).copy()
    look = {"opacity": 1} if role == "scribbles" else {"visible": False}
    name, place = f"{image.layer.name} {role}", placement(grid)
    return Labels(displayed(grid, data), name=name, colormap=class_colours(), **look, **place)


def has_strokes(layer: Layer | None) -> bool:
    if isinstance(layer, Shapes):
        return layer.nshapes > 0
    return layer is not None and (not isinstance(layer.data, np.ndarray) or bool(layer.data.any()))


def take_brush(viewer: Viewer, layer: Labels, label: int | None = None) -> None:
    viewer.layers.selection.active = layer
    layer.visible = True
    if label is not None:
        layer.selected_label = label
    if layer.mode == "pan_zoom":
        pixel = abs(layer.extent.step[-1]) * camera_of(viewer).zoom
        layer.brush_size = max(1, round(_BRUSH / pixel))
    if layer.mode not in ("polygon", "fill"):
        layer.mode = "paint"


def take_pen(
    viewer: Viewer, layer: Shapes, label: int, names: Mapping[int, str], colour: str
) -> None:
    """The polygons drawn from now on are of this class."""
    viewer.layers.selection.active = layer
    layer.visible, layer.selected_data = True, set()
    if (column := class_column(layer)) is None and not layer.nshapes:
        layer.features = {(column := "label"): np.zeros(0, int)}
    if column is not None:
        is_numbered = layer.features[column].dtype.kind in "iuf"
        layer.feature_defaults[column] = label if is_numbered else names[label]
    layer.current_face_color = layer.current_edge_color = colour
    layer.mode = "add_polygon"
