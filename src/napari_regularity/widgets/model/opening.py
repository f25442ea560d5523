"""Opening of files as layers for the chosen image: the image itself anew, or its truth."""

from collections.abc import Mapping

import numpy as np
from napari.layers import Labels

from napari_regularity.files.annotations import PolygonAnnotation, read_labels
from napari_regularity.files.atomic import PathLike
from napari_regularity.images.source import Array
from napari_regularity.widgets.layers.annotations import (
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.io_commands import open_scene
from napari_regularity.widgets.layers.metadata import PLUGIN, provenance_record
from napari_regularity.widgets.layers.outputs import is_untouched, result_layers
from napari_regularity.widgets.layers.placement import selection_image
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.world import keep_aligned
from napari_regularity.widgets.model.inputs import ImageInputs, InputModel


def reopen(inputs: InputModel) -> None:
    """What is drawn on it goes along, and so do results that the user has edited."""
    viewer, old, whole = inputs.viewer, inputs.current, inputs.selection(whole=True)
    assert old is not None
    whole = whole.showing(())
    if old.bands:
        raise ValueError(
            "Open these bands together instead, with File ▸ IO Utilities ▸ Open image…."
        )
    results = list(result_layers(viewer, old.image).values())
    spent = [layer for layer in results if is_untouched(layer) and layer not in old.layers]
    others = [*old.annotations.values(), *results, *inputs.loose_layers(old)]
    was_picked, image = inputs.is_picked, open_scene(old.image.source.path, viewer)
    new = ImageInputs.of(image)
    if new.whole().shape[-2:] == whole.resized(whole.full_shape).shape[-2:]:
        new.annotations, old.annotations = old.annotations, {}
        new.picked, new.decibels = old.picked, old.decibels
        new.is_settled, new.is_listed, old.is_listed = True, old.is_listed, False
        for role, layer in new.annotations.items():
            if isinstance(layer, Labels) and layer.ndim > 2 and whole.axes != new.whole().axes:
                data = np.asarray(
                    layer_annotation(role, layer, whole.resized(whole.full_shape)).read()
                )
                new.annotations[role] = viewer.add_layer(make_labels_layer(new.whole(), role, data))
                spent.append(layer)  # its channels were along another axis
        moved = [layer for layer in dict.fromkeys(others) if layer not in spent]
        with keep_aligned(old.image, moved, image):
            pass
        for layer in moved:
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    inputs.adopt(new)
    inputs.take(image, is_picked=was_picked)
    for layer in (*spent, old.image):
        viewer.layers.remove(layer)
    viewer.reset_view()


_MISSING = -1


def open_truth_layer(path: PathLike, image: Selection, classes: Mapping[int, str]) -> Labels:
    """It starts hidden. Polygons that bear the name of one of the `classes` get its label."""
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
