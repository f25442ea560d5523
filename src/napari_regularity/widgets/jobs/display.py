"""Display of a segmentation as layers and tables, in the units of its image."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import Colormap
from napari.viewer import Viewer

from napari_regularity.images.areas import round_area
from napari_regularity.images.geometry import SECONDS, Grid, unit_symbol
from napari_regularity.legend import Legend
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.units import class_areas, to_volumes
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import (
    LayerContent,
    colours_in,
    hide_surrounding_class,
    recolour,
    result_layers,
    show_result,
)
from napari_regularity.widgets.layers.placement import (
    layer_transform,
    listed_times,
    selection_areas,
    selection_grid,
)


def region_columns(
    outcome: Outcome, *, per_plane: bool = False, per_volume: bool = False
) -> dict[str, list[Any]]:
    """Return the table of classes in the image's units, with a row for each class.

    A stack has rows for each plane if `per_plane`, or for each volume if `per_volume`. ``area`` is
    in ``area_unit``, and the rows of a volume also have a ``volume`` in ``volume_unit``.
    """
    selection = outcome.request.selection
    grid, columns = selection_grid(selection), dict[str, list[Any]]()
    table, stack = outcome.regions or {}, list[int]()
    if per_plane:
        table, stack = outcome.plane_regions or {}, selection.axes[:-2]
    elif per_volume and len(selection.axes) > 3:
        table, stack = outcome.volume_regions or {}, selection.axes[:-3]
    is_volume = not per_plane and len(selection.axes) - len(stack) == 3
    if stack:
        places = np.unravel_index(
            table["plane" if per_plane else "t"], selection.shape[: len(stack)]
        )
        for axis, place, grid_axis in zip(stack, places, grid.axes, strict=False):
            unnamed = ("plane" if per_plane else "t") if len(stack) == 1 else f"axis_{axis}"
            name = unnamed if grid_axis.name == "q" or grid_axis.name in columns else grid_axis.name
            columns[name] = (place + selection.window[axis].start).tolist()
    times: dict[str, list[Any]] = {}
    for name, grid_axis in zip(list(columns), grid.axes, strict=False):
        if grid_axis.unit in SECONDS and not times:
            frames = columns[name]
            times = {f"{name}_unit": [unit_symbol(grid_axis.unit)] * len(frames), "frame": frames}
            listed = listed_times(selection)
            moments = np.multiply(frames, grid_axis.scale) if listed is None else listed[frames]
            values = [round_area(moment) for moment in moments.tolist()]
            columns[name] = [int(time) if time.is_integer() else time for time in values]
    for name, column in table.items():
        if name == "name":
            columns[name] = [outcome.names[label] for label in columns["label"]]
        elif name == "area":
            columns |= _size_columns(outcome, table, grid, is_volume=is_volume)
        elif name not in ("plane", "t", "volume"):
            columns[name] = column.tolist()
    return columns | times


def _size_columns(
    outcome: Outcome, table: Table, grid: Grid, *, is_volume: bool
) -> dict[str, list[Any]]:
    areas, pixels = selection_areas(outcome.request.selection), table["area"]
    area = pixels if areas is None else pixels * areas.mean
    if areas and isinstance(outcome.final_labels, np.ndarray):  # lazy ones would be computed anew
        area = class_areas(table, outcome.final_labels, areas)
    unit = "px" if areas is None else f"{unit_symbol(areas.unit) or areas.unit}²"
    columns = {
        "area": [round_area(float(each)) for each in area],
        "area_unit": [unit] * len(area),
        "pixels": pixels.tolist(),
    }
    if is_volume and (volumes := to_volumes(area, grid, areas)):
        columns["volume"] = [round_area(float(each)) for each in volumes[0]]
        columns["volume_unit"] = [volumes[1]] * len(area)
    return columns


def label_features(outcome: Outcome) -> dict[str, list[Any]]:
    """Return the table as a layer's features.

    napari pairs a row's position with the label, so 0 and unused labels get rows too.
    """
    columns = region_columns(outcome)
    rows = {label: row for row, label in enumerate(columns["label"])}
    labels = range(max(rows) + 1)
    filled = {
        name: [
            column[rows[label]] if label in rows else "" if isinstance(column[0], str) else np.nan
            for label in labels
        ]
        for name, column in columns.items()
    }
    return filled | {"label": list(labels)}


_OF_THE_WHOLE = "labels", "denoised regularity", "confidence"
_OF_A_VIEW = "preview", "preview denoised regularity", "preview confidence"
_PROBABILITY = "probability"
_RIVALS = *_OF_THE_WHOLE, *_OF_A_VIEW
_SPARED = "You have painted on {}, so it is kept, hidden, and this result is in a new layer."


class Display:
    """Shows a run's labels once, though they come again with the rest of its outcome."""

    def __init__(self) -> None:
        self._labels: LayerContent | None = None
        self._notes: tuple[str, ...] = ()

    def show(self, viewer: Viewer, outcome: Outcome, *, insist: bool) -> Outcome:
        """Put an outcome in its layers, and return it with any notes on that."""
        if outcome.labels is not self._labels:
            earlier, layer = labels_layer(viewer, outcome), _show_labels(viewer, outcome)
            self._notes = ()
            if earlier is not None and earlier not in (layer, *outcome.request.layers.values()):
                is_alike = (earlier.ndim, earlier.multiscale) == (layer.ndim, layer.multiscale)
                self._notes = (_SPARED.format(earlier.name),) if is_alike else ()
            _bring_forward(viewer, outcome, insist=insist)
        self._labels = None if outcome.is_complete else outcome.labels
        if outcome.is_complete:
            show_details(viewer, outcome)
        return replace(outcome, notes=self._notes)


def _show_labels(viewer: Viewer, outcome: Outcome) -> Labels:
    selection, inputs = outcome.request.selection, list(outcome.request.layers.values())
    role, place, record = _roles(outcome)[0], layer_transform(selection), outcome.record()
    layer = show_result(viewer, selection.layer, role, outcome.labels, place, record, inputs=inputs)
    recolour(layer, outcome.classes.colours)
    return layer


def show_details(viewer: Viewer, outcome: Outcome) -> None:
    """Show the maps and the table. The map of h starts hidden, as it would cover the image."""
    selection = outcome.request.selection
    image, place, record = selection.layer, layer_transform(selection), outcome.record()
    _, regularity, confidence = _roles(outcome)
    if outcome.regularity:
        style: dict[str, Any] = {"visible": False, "colour_bar": True}
        show_result(viewer, image, regularity, outcome.regularity, place, record, **style)
    if outcome.confidence:
        show_result(viewer, image, confidence, outcome.confidence, place, record, colormap="magma")
    elif (stale := result_layers(viewer, image).get(confidence)) is not None:
        stale.visible = False
    _show_probabilities(viewer, outcome)
    describe_labels(viewer, outcome)


def _show_probabilities(viewer: Viewer, outcome: Outcome) -> None:
    """Give each class a layer that is the more opaque in its colour the likelier the class is."""
    selection, labels = outcome.request.selection, outcome.classes.names
    image, place, record = selection.layer, layer_transform(selection), outcome.record()
    roles = []
    for label, content in zip(labels, outcome.probabilities, strict=False):
        roles.append(role := f"{_PROBABILITY} {label}")
        colour = outcome.legend.colour(label)
        layer = show_result(viewer, image, role, content, place, record, opacity=0.5)
        layer.colormap = Colormap([f"{colour}00", f"{colour}ff"], name=f"clear to {colour}")
    for role, layer in result_layers(viewer, image).items():
        if role.startswith(_PROBABILITY) and role not in roles:
            viewer.layers.remove(layer)


def describe_labels(viewer: Viewer, outcome: Outcome) -> None:
    """Give the layer of an outcome's labels its table, its colours and its metadata."""
    if (layer := labels_layer(viewer, outcome)) is not None:
        layer.features = label_features(outcome)
        recolour(layer, outcome.classes.colours)
        hide_surrounding_class(viewer, layer, outcome.final_labels)
        layer.metadata.setdefault(PLUGIN, {}).update(outcome.record())


def _bring_forward(viewer: Viewer, outcome: Outcome, *, insist: bool) -> None:
    """Hide the results that compete with these labels, such as a preview, and show these instead.

    Without `insist`, labels that the user has simply hidden stay so.
    """
    own, layers = _roles(outcome), result_layers(viewer, outcome.request.selection.layer)
    rivals = [layers[r] for r in _RIVALS if r in layers and r not in own and layers[r].visible]
    for layer in rivals:
        layer.visible = False
    if (rivals or insist) and not layers[own[0]].visible:
        layers[own[0]].visible = True


def labels_layer(viewer: Viewer, outcome: Outcome) -> Labels | None:
    """Return the layer that shows an outcome's labels, unless the user has removed it."""
    return result_layers(viewer, outcome.request.selection.layer).get(_roles(outcome)[0])


def shown_legend(viewer: Viewer, outcome: Outcome) -> Legend:
    """Return the name of each row of an outcome's table, and its colour as its layer shows it."""
    layer, legend = (
        labels_layer(viewer, outcome),
        Legend(outcome.names, ignored=outcome.legend.ignored),
    )
    colours = outcome.legend.colours if layer is None else colours_in(layer, legend.labels)
    return legend.updated(colours=colours)


def _roles(outcome: Outcome) -> tuple[str, str, str]:
    return _OF_A_VIEW if outcome.request.selection.is_view else _OF_THE_WHOLE
