"""The tables of regions, in the units of the layer."""

from typing import Any

import numpy as np

from napari_regularity.images.areas import pixel_areas, rounded
from napari_regularity.images.geometry import Grid, unit_symbol
from napari_regularity.images.stacks import cube_of, voxel_depth
from napari_regularity.measurement.exponents import Table
from napari_regularity.widgets.layers.calibrating import TIMES
from napari_regularity.widgets.layers.placement import grid_of, pixel_area
from napari_regularity.widgets.run.outcome import Outcome


def region_columns(
    outcome: Outcome, *, per_plane: bool = False, per_volume: bool = False
) -> dict[str, list[Any]]:
    """A row per class, or per plane or volume and class. ``area`` is in ``area_unit``.

    Rows of a volume also have a ``volume``, in ``volume_unit``.
    """
    selection = outcome.request.selection
    grid, columns = grid_of(selection), dict[str, list[Any]]()
    table, stack = outcome.regions or {}, list[int]()
    if per_plane:
        table, stack = outcome.plane_regions or {}, selection.axes[:-2]
    elif per_volume and len(selection.axes) > 3:
        table, stack = outcome.volume_regions or {}, selection.axes[:-3]
    depth = None if per_plane or len(selection.axes) - len(stack) != 3 else voxel_depth(grid)
    if stack:
        places = np.unravel_index(
            table["plane" if per_plane else "t"], selection.shape[: len(stack)]
        )
        for axis, place, known in zip(stack, places, grid.axes, strict=False):
            unnamed = ("plane" if per_plane else "t") if len(stack) == 1 else f"axis_{axis}"
            name = unnamed if known.name == "q" or known.name in columns else known.name
            columns[name] = (place + selection.window[axis].start).tolist()
    times: dict[str, list[Any]] = {}
    for name, known in zip(list(columns), grid.axes, strict=False):
        if known.unit in TIMES and not times:
            frames = columns[name]
            times = {f"{name}_unit": [unit_symbol(known.unit)] * len(frames), "frame": frames}
            found = [rounded(frame * known.scale) for frame in frames]
            columns[name] = [int(time) if time.is_integer() else time for time in found]
    for name, column in table.items():
        if name == "name":
            columns[name] = [outcome.names[label] for label in columns["label"]]
        elif name == "area":
            columns[name], unit = _areas(outcome, table, grid)
            columns["area_unit"] = [unit] * len(column)
            columns["pixels"] = column.tolist()
            if depth:
                columns["volume"] = [rounded(area * depth) for area in columns[name]]
                columns["volume_unit"] = [cube_of(grid)] * len(column)
        elif name not in ("plane", "t", "volume"):
            columns[name] = column.tolist()
    return columns | times


def _areas(outcome: Outcome, table: Table, grid: Grid) -> tuple[list[float], str]:
    """On the ground where the image has a CRS, whose units may be degrees or stretched."""
    selection, place = outcome.request.selection, grid.georeference
    size, unit = pixel_area(selection)
    if place and place.crs and (ground := pixel_areas(grid, selection.shape)):
        size, unit, labels = ground.mean, ground.unit, outcome.final_labels
        if not ground.is_even and isinstance(labels, np.ndarray):
            planes = [ground.by_label(labels, at) for at in np.ndindex(*labels.shape[:-2])]
            rows = zip(
                table["label"], table.get("plane", [None] * len(table["label"])), strict=True
            )
            found = (
                sum(p.get(n, 0) for p in (planes if at is None else [planes[at]])) for n, at in rows
            )
            return list(map(rounded, found)), _square_of(unit, size)
    return [rounded(float(pixels * size)) for pixels in table["area"]], _square_of(unit, size)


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
