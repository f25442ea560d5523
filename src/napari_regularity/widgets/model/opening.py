"""Opening of files as layers for the chosen image: the image itself anew, or its truth."""

from collections.abc import Mapping

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_regularity.files.annotations import PolygonAnnotation, read_labels
from napari_regularity.files.atomic import PathLike
from napari_regularity.images.source import Array
from napari_regularity.widgets.layers.annotations import (
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.composite import composite_layer
from napari_regularity.widgets.layers.file_metadata import read_layer
from napari_regularity.widgets.layers.io_commands import add_images
from napari_regularity.widgets.layers.metadata import PLUGIN, provenance_record
from napari_regularity.widgets.layers.outputs import is_untouched, result_layers
from napari_regularity.widgets.layers.placement import selection_image
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.world import keep_aligned
from napari_regularity.widgets.model.inputs import ImageInputs, InputModel


def reopen(inputs: InputModel) -> None:
    """Replace the chosen image by its file as this plugin reads it, under the same name.

    What is drawn on it goes along, and so do results that the user has edited.
    """
    viewer, old, whole = inputs.viewer, inputs.current, inputs.selection(whole=True).showing(())
    assert old is not None
    if old.bands:
        raise ValueError(
            "Open these bands together instead, with File ▸ IO Utilities ▸ Open image…."
        )
    full, name, was_picked = whole.resized(whole.full_shape), old.image.name, inputs.is_picked
    results = list(result_layers(viewer, old.image).values())
    spent = [layer for layer in results if is_untouched(layer) and layer not in old.layers]
    others = [*old.annotations.values(), *results, *inputs.loose_layers(old)]
    layers = read_layer(old.image.source.path)
    new = ImageInputs.of(image := Image(layers[0][0], **layers[0][1]))
    if new.whole().shape[-2:] == full.shape[-2:]:
        new.annotations, old.annotations = old.annotations, {}
        new.picked, new.decibels = old.picked, old.decibels
        new.is_settled, new.is_listed, old.is_listed = True, old.is_listed, False
        for role, layer in new.annotations.items():
            if isinstance(layer, Labels) and layer.ndim > 2 and whole.axes != new.whole().axes:
                data = np.asarray(layer_annotation(role, layer, full).read())
                new.annotations[role] = make_labels_layer(new.whole(), role, data)
                spent.append(layer)  # its channels were along another axis
    else:
        others = []
    moved = [layer for layer in dict.fromkeys(others) if layer not in spent]
    # napari warns if it draws while layers disagree on units, so all change before any is added.
    with keep_aligned(old.image, moved, image):
        for layer in (*moved, *spent, old.image):
            _take_stack_axes(layer, image)
        for layer in (*spent, old.image):
            layer.units = (*layer.units[:-2], *image.units[-2:])
    add_images(viewer, [image, *(Image(data, **options) for data, options, _ in layers[1:])])
    inputs.adopt(new)
    inputs.take(image, is_picked=was_picked)
    for layer in (*spent, old.image):
        if layer in viewer.layers:
            viewer.layers.remove(layer)
    image.name = name
    if (colours := composite_layer(viewer, image)) is not None:
        colours.name = f"{name} colours"
    for layer in dict.fromkeys([*moved, *new.annotations.values()]):
        if layer in viewer.layers:
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        else:
            viewer.add_layer(layer)
    inputs.announce()
    viewer.reset_view()


def _take_stack_axes(layer: Layer, image: Image) -> None:
    """Give a layer's axes before the planes the step and unit that they have in the image."""
    scale, units = np.array(layer.scale), list(layer.units)
    for axis in range(-min(layer.ndim, image.ndim), -2):
        scale[axis], units[axis] = scale[axis] * image.scale[axis], image.units[axis]
    layer.scale, layer.units = scale, tuple(units)


_MISSING = -1


def open_truth_layer(path: PathLike, image: Selection, classes: Mapping[int, str]) -> Labels:
    """Return a hidden layer of a truth. Polygons named as one of the `classes` get its label."""
    truth = read_labels(path, selection_image(image), classes=classes)
    if isinstance(truth, PolygonAnnotation):
        data: Array = np.asarray(truth.resized(painting_grid(image).shape[-2:]))
    else:
        data = truth.data
        if isinstance(data, np.ndarray) and data.dtype.kind == "f" and np.any(data % 1):
            raise ValueError(f"{truth.path.name} holds fractions, so it is an image and no truth.")
        if truth.known is not None:
            data = np.where(truth.known, data.astype(np.int32), np.int32(_MISSING))
    layer = make_labels_layer(
        image, "truth", data.astype(np.int32) if data.dtype.kind == "f" else data.copy()
    )
    nodata = _MISSING if truth.has_nodata else None
    layer.metadata[PLUGIN] = provenance_record(class_names=dict(truth.names), nodata=nodata)
    return layer
