"""Conversion of tables from pixels to physical units."""

import math
from collections.abc import Mapping

import numpy as np

from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import Grid, unit_in_meters, unit_symbol
from napari_regularity.images.source import Array
from napari_regularity.images.stacks import grid_spacing, volume_unit, voxel_depth
from napari_regularity.measurement.regions import Table

_LENGTH_COLUMNS = "finest_length", "coarsest_length", "length_unit"
_LEADING_COLUMNS = {"plane": "plane", "t": "frame", "label": "label", "class": "class"}


def class_areas(table: Mapping[str, np.ndarray], labels: Array, areas: PixelAreas) -> np.ndarray:
    """Return the area of each row of a segmentation's table, in the square of ``areas.unit``.

    The table may be `regions`, `plane_regions` or `volume_regions`. The `labels` are read only if
    pixels differ in area, as they do on most maps.
    """
    if areas.is_even:
        return table["area"] * areas.mean
    stack = labels.shape[:-2]
    planes = [areas.by_label(labels, index) for index in np.ndindex(*stack)]
    size = 1 if "plane" in table else stack[-1] if "t" in table and stack else len(planes)
    starts = size * table.get("plane", table.get("t", np.zeros(len(table["label"]), int)))
    return np.array(
        [
            sum(plane.get(label, 0.0) for plane in planes[start : start + size])
            for start, label in zip(starts.tolist(), table["label"].tolist(), strict=True)
        ]
    )


def to_volumes(
    area: np.ndarray, grid: Grid, areas: PixelAreas | None
) -> tuple[np.ndarray, str] | None:
    """Convert areas that were summed over planes to volumes, and return them with their unit.

    `area` is in the square of ``areas.unit``, or in pixels if `areas` is None. The result is None
    unless the planes are slices of a volume.
    """
    if not (depth := voxel_depth(grid)):
        return None
    if areas is None:
        return area * math.prod(grid_spacing(grid)[-2:]) * depth, volume_unit(grid)
    if size := unit_in_meters(areas.unit):
        depth *= (unit_in_meters(grid.axes[-1].unit) or size) / size
    return area * depth, f"{_symbol(areas.unit)}³"


def pixel_sides(grid: Grid, areas: PixelAreas | None) -> list[float] | None:
    """Return the step along each axis in ``areas.unit``, or None if the pixel size is unknown."""
    if areas is None:
        return None
    *stack, down, across = grid_spacing(grid)
    return [step * math.sqrt(areas.mean / (down * across)) for step in (*stack, down, across)]


def with_lengths(
    table: Mapping[str, np.ndarray], side: float | None, unit: str | None = None
) -> Table:
    """Give the range of scales in the unit of a pixel's `side` too, or only in pixels if None."""
    columns = {}
    for name, column in table.items():
        if name not in _LENGTH_COLUMNS:
            columns[name] = column
        if name == "coarsest_pixels" and side:
            columns["finest_length"] = table["finest_pixels"].astype(float) * side
            columns["coarsest_length"] = column.astype(float) * side
            columns |= {"length_unit": np.full(len(column), unit, object)} if unit else {}
    return columns


def with_unit(table: Mapping[str, np.ndarray], areas: PixelAreas | None) -> Table:
    """Give the range of scales in the unit of `areas`, as a square pixel of that area has it."""
    if areas is None:
        return with_lengths(table, None)
    return with_lengths(table, math.sqrt(areas.mean), _symbol(areas.unit))


def to_physical_units(
    table: Table, pixels: np.ndarray, grid: Grid, areas: PixelAreas | None
) -> Table:
    """Convert the columns of `measure`, whose centroids are in pixels and areas from `areas`.

    A centroid becomes a column for each axis, named with its unit, and counts from the first pixel.
    """
    unit = f"{_symbol(areas.unit)}²" if areas else "px"
    columns = {title: table[name] for name, title in _LEADING_COLUMNS.items() if name in table}
    columns["area"] = table["area"]
    columns["area_unit"] = np.full(len(pixels), unit, object)
    columns["pixels"] = pixels
    if "plane" not in table and (volumes := to_volumes(table["area"], grid, areas)):
        columns[f"volume ({volumes[1]})"] = volumes[0]
    centroids = [table[f"centroid-{n}"] for n in range(len(grid.axes))]
    names = [axis.name for axis in grid.axes]
    for n, (axis, centroid) in enumerate(zip(grid.axes, centroids, strict=True)):
        name = axis.name if axis.name != "q" and names.count(axis.name) == 1 else f"axis_{n}"
        columns[f"{name} ({_symbol(axis.unit)})" if axis.unit else name] = centroid * axis.scale
    if grid.georeference and grid.georeference.transform:
        a, b, c, d, e, f = grid.georeference.transform[:6]
        row, column = centroids[-2] + 0.5, centroids[-1] + 0.5
        columns |= {"map_x": a * column + b * row + c, "map_y": d * column + e * row + f}
    table = with_unit(table, areas)
    converted = {*columns, *_LEADING_COLUMNS, *(f"centroid-{n}" for n in range(len(centroids)))}
    return columns | {name: column for name, column in table.items() if name not in converted}


def _symbol(unit: str | None) -> str:
    return unit_symbol(unit) or str(unit)
