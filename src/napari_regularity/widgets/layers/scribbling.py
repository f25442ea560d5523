"""A layer to paint scribbles in."""

import math

import numpy as np
from napari.layers import Labels
from napari.viewer import Viewer

from napari_regularity.widgets.layers.outputs import class_colours
from napari_regularity.widgets.layers.placement import displayed, placement
from napari_regularity.widgets.layers.selection import Selection, camera_of

_LARGEST_SIDE = 4096  # strokes on a larger image need not have its resolution
_BRUSH = 12  # pixels on the screen


def new_scribbles(image: Selection) -> Labels:
    """An empty layer that covers the image."""
    shape = list(image.full_shape)
    step = math.ceil(max(shape[axis] for axis in image.axes[-2:]) / _LARGEST_SIDE)
    for axis in image.axes[-2:]:
        shape[axis] = math.ceil(shape[axis] / step)
    coarse = image.resized(tuple(shape))
    data = displayed(coarse, np.zeros(coarse.shape, np.uint8))
    name = f"{image.layer.name} scribbles"
    return Labels(data, name=name, colormap=class_colours(), opacity=1, **placement(coarse))


def take_brush(viewer: Viewer, layer: Labels) -> None:
    viewer.layers.selection.active = layer
    layer.visible = True
    layer.mode = "paint"
    pixel = abs(layer.extent.step[-1]) * camera_of(viewer).zoom
    layer.brush_size = max(1, round(_BRUSH / pixel))
