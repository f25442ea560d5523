"""The tables of regions, in the units of the layer."""

from typing import Any

import numpy as np

from napari_regularity.images.geometry import unit_symbol
from napari_regularity.widgets.layers.placement import grid_of, pixel_area
from napari_regularity.widgets.run.outcome import Outcome


def region_columns(outcome: Outcome, *, per_plane: bool = False) -> dict[str, list[Any]]:
    """A row per class, or per plane and class. ``area`` is in ``area_unit``."""
    selection = outcome.request.selection
    table = (outcome.plane_regions if per_plane else outcome.regions) or {}
    size, unit = pixel_area(selection)
    columns: dict[str, list[Any]] = {}
    if per_plane and (stack := selection.axes[:-2]):
        places = np.unravel_index(table["plane"], selection.shape[:-2])
        for axis, place, known in zip(stack, places, grid_of(selection).axes, strict=False):
            unnamed = "plane" if len(stack) == 1 else f"axis_{axis}"
            name = unnamed if known.name == "q" or known.name in columns else known.name
            columns[name] = (place + selection.window[axis].start).tolist()
    for name, column in table.items():
        if name == "name":
            columns[name] = [outcome.classes.names[label] for label in columns["label"]]
        elif name == "area":
            columns[name] = [float(f"{pixels * size:.12g}") for pixels in column]
            columns["area_unit"] = [_square_of(unit, size)] * len(column)
            columns["pixels"] = column.tolist()
        elif name != "plane":
            columns[name] = column.tolist()
    return columns


def features(outcome: Outcome) -> dict[str, list[Any]]:
    """napari pairs a row's position with the label, so 0 and unused labels get rows too."""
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


def _square_of(unit: str | None, size: float) -> str:
    if unit is None:
        return "px" if abs(size - 1) < 1e-9 else "units²"
    return f"{unit_symbol(unit) or unit}²"
