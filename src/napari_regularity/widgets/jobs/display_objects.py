"""Display of measured objects: their layers, a map of one column, and a summary."""

from collections import Counter
from dataclasses import asdict

import numpy as np
from napari.layers import Labels, Layer
from napari.viewer import Viewer

from napari_regularity.widgets.jobs.measurement import MeasureOutcome
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.layers.outputs import (
    LayerContent,
    attach_features,
    result_layers,
    set_outlines,
    show_result,
)
from napari_regularity.widgets.layers.placement import layer_transform
from napari_regularity.widgets.layers.selection import get_camera, unit_factors

_VALUES = "objects by value"
_OBJECT_ON_SCREEN = 160  # pixels
_CLOSEST = 8  # pixels on the screen for one of the image


def show_objects(viewer: Viewer, measured: MeasureOutcome, dock: str) -> None:
    """Show any pieces as a layer, and give the objects' layer its table."""
    request, record = measured.request, _record(measured, dock)
    image, place = request.selection.layer, layer_transform(request.selection)
    if measured.pieces:
        is_new, inputs = "pieces" not in result_layers(viewer, image), [request.layers["objects"]]
        pieces = show_result(
            viewer, image, "pieces", measured.pieces, place, record, inputs=inputs, colormap=None
        )
        if is_new:  # filled, they would hide the image and the classes
            set_outlines(viewer, pieces, True)
    if measured.has_a_row_for_each_label and (layer := _layer_of(viewer, measured)) is not None:
        attach_features(layer, measured.table, record)


def show_values(
    viewer: Viewer, measured: MeasureOutcome, dock: str, column: str, content: LayerContent
) -> None:
    """Show on top a map in which each object has its value in a column."""
    selection, record = measured.request.selection, _record(measured, dock) | {"column": column}
    place = layer_transform(selection)
    layer = show_result(
        viewer, selection.layer, _VALUES, content, place, record, opacity=0.7, colour_bar=True
    )
    layer.contrast_limits_range = layer.contrast_limits = content.limits
    layer.visible = True
    for objects in (_layer_of(viewer, measured), measured.request.layers.get("objects")):
        if objects is not None:
            objects.visible = False  # their own colours would show through, and pass for values
    viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))


def hide_values(viewer: Viewer, measured: MeasureOutcome) -> None:
    """Hide the map of values, and show the objects in its place."""
    if layer := result_layers(viewer, measured.request.selection.layer).get(_VALUES):
        if layer.visible and (objects := _layer_of(viewer, measured)) is not None:
            objects.visible = True
        layer.visible = False


def centre_on_object(viewer: Viewer, measured: MeasureOutcome, row: int) -> None:
    """Centre the view on the object in this row of the table, and select it."""
    selection, measurement = measured.request.selection, measured.measurement
    centre = [measurement.table[f"centroid-{n}"][row] for n in range(len(selection.axes))]
    if np.isnan(centre).any():
        return
    point, units = np.zeros(selection.layer.ndim), unit_factors(viewer, selection.layer)
    point[selection.axes] = centre
    world = units * selection.layer.data_to_world(point * selection.factors + selection.origin)
    for axis in selection.axes[:-2]:
        viewer.dims.set_point(axis + viewer.dims.ndim - len(world), world[axis])
    camera, plane = get_camera(viewer), selection.axes[-2:]
    camera.center = tuple(world[plane])
    pixel = np.abs(units * selection.layer.extent.step * selection.factors)[plane].max()
    camera.zoom = min(_OBJECT_ON_SCREEN / np.sqrt(measurement.pixels[row]), _CLOSEST) / pixel
    layer, label = _layer_of(viewer, measured), int(measured.table["label"][row])
    if isinstance(layer, Labels):
        layer.selected_label = label
    elif layer is not None and label <= len(layer.data):
        layer.selected_data = {label - 1}


def summarize(measured: MeasureOutcome) -> str:
    """Return the h of a single row in full, or else the number of rows and their median h."""
    table = measured.table
    h, count = table["h"][np.isfinite(table["h"])], len(table["h"])
    if h.size == count == 1:
        row = {name: column[0] for name, column in table.items()}
        kind, unit = ("length", row["length_unit"]) if "length_unit" in row else ("pixels", "px")
        text = (
            f"h is {row['h']:z.2f} and the dimension {row['dimension']:.2f}, over "
            f"{row[f'finest_{kind}']:.3g} to {row[f'coarsest_{kind}']:.3g} {unit}."
        )
        return f"{text} Note: {row['note']}." if row["note"] else text
    text = count_of(count, "object" if measured.has_a_row_for_each_label else "row")
    if len(classes := Counter(table.get("class", ()))) > 1:
        text += f" ({', '.join(f'{n:,} of {name}' for name, n in list(classes.items())[:5])})"
    text += f", median h {np.median(h):z.2f}." if h.size else "."
    if h.size < count:
        side = measured.measurement.estimator.increments.footprint + 1
        text += f" {count - h.size:,} too small or flat for h, which needs {side} × {side} pixels."
    return text


def _record(measured: MeasureOutcome, dock: str) -> dict[str, object]:
    request, measurement = measured.request, measured.measurement
    facts = {"scales": list(measurement.scales), "warnings": measurement.warnings}
    return request.record(dock, settings=asdict(request.settings), **facts)


def _layer_of(viewer: Viewer, measured: MeasureOutcome) -> Layer | None:
    if measured.pieces:
        return result_layers(viewer, measured.request.selection.layer).get("pieces")
    layer = measured.request.layers.get("objects")
    return layer if layer in viewer.layers else None
