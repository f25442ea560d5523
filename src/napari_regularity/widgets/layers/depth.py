"""In the 3-D view, a class that surrounds the others would hide them. There it is transparent."""

from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import CyclicLabelColormap
from napari.viewer import Viewer

_SURROUNDS = 0.7  # of the faces of the volume

_surrounding: WeakKeyDictionary[Labels, int] = WeakKeyDictionary()


def look_inside(viewer: Viewer, layer: Labels, labels: object) -> None:
    """For a layer that shows these labels, with the planes last."""
    if before := _surrounding.pop(layer, 0):
        _set_alpha(layer, before, 1)
    if isinstance(labels, np.ndarray) and labels.ndim > 2 and min(labels.shape[-3:]) > 1:
        faces = [labels.take([0, -1], axis).ravel() for axis in (-3, -2, -1)]
        counts = np.bincount(np.concatenate(faces), minlength=2)
        label = 1 + int(counts[1:].argmax())
        if counts[label] > _SURROUNDS * counts.sum() and ((labels != label) & (labels != 0)).any():
            _surrounding[layer] = label
    follow_view(viewer)


def follow_view(viewer: Viewer) -> None:
    is_deep = viewer.dims.ndisplay == 3
    for layer, label in list(_surrounding.items()):
        if layer in viewer.layers and _set_alpha(layer, label, 0 if is_deep else 1) and is_deep:
            viewer.status = f"Label {label} surrounds the others, so the 3-D view leaves it out."


def _set_alpha(layer: Labels, label: int, alpha: float) -> bool:
    """Whether that changed anything. A colormap of the user's own is left alone."""
    colormap = layer.colormap
    if not isinstance(colormap, CyclicLabelColormap) or colormap.name != "texture classes":
        return False
    colours = np.array(colormap.colors)
    if label >= len(colours) or colours[label, 3] == alpha:
        return False
    colours[label, 3] = alpha
    layer.colormap = CyclicLabelColormap(colors=colours, name=colormap.name)
    return True
