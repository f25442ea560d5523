"""Opening of files as layers for the chosen image: the image itself anew, or its truth."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from napari.layers import Labels

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.polygons import is_polygons, read_polygons
from napari_regularity.files.reading import read_label_file
from napari_regularity.measurement.assessment import colours_to_labels
from napari_regularity.widgets.layers.annotations import (
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.io_commands import open_scene
from napari_regularity.widgets.layers.metadata import PLUGIN, georeference_record, provenance_record
from napari_regularity.widgets.layers.outputs import class_colours, is_untouched, result_layers
from napari_regularity.widgets.layers.placement import selection_grid
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.world import align_layer, keep_aligned, map_transform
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
    full = image.resized(image.full_shape)
    if not is_polygons(path):
        return _from_picture(Path(path), full)
    polygons, plane = read_polygons(path), painting_grid(image).shape[-2:]
    labels = polygons.labels(classes)
    layer = make_labels_layer(
        image,
        "truth",
        np.asarray(polygons.rasterize(full.shape, selection_grid(full), labels, reduced_to=plane)),
    )
    layer.metadata[PLUGIN] = provenance_record(class_names={n: name for name, n in labels.items()})
    return layer


def _from_picture(path: Path, image: Selection) -> Labels:
    file = read_label_file(path)
    data, valid = file.data, file.mask()
    if file.channel_axis is not None:
        data = np.moveaxis(data, file.channel_axis, -1)  # type: ignore[type-var]
        if file.n_channels not in (1, 3):
            raise ValueError(f"{path.name} has {file.n_channels} channels, so it is no truth.")
        data = colours_to_labels(data) if file.n_channels == 3 else data[..., 0]
    if data.dtype.kind == "f":
        valid = np.isfinite(data) if valid is None else valid & np.isfinite(data)
        if np.any(np.where(valid, data, 0) % 1):
            raise ValueError(f"{path.name} holds fractions, so it is an image and no truth.")
    if valid is not None:
        data = np.where(valid, data.astype(np.float64), _MISSING).astype(np.int32)
    place = georeference_record(file.grid.georeference)
    nodata = None if valid is None else _MISSING
    record = provenance_record(class_names=dict(file.class_names), nodata=nodata, **place)
    layer = Labels(
        data, name=path.stem, visible=False, colormap=class_colours(), metadata={PLUGIN: record}
    )
    if (matrix := map_transform(image.layer, layer)) is None:
        if file.shape not in (image.shape, image.shape[-2:]):
            raise ValueError(
                f"{path.name} has shape {file.shape}, but {image.layer.name} has {image.shape}. "
                "Choose this image's truth."
            )
        matrix = np.eye(3)
    align_layer(image.layer, layer, matrix)
    return layer
