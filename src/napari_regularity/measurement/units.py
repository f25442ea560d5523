"""A table of objects in the units of its image."""

import numpy as np

from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import Grid, meters, unit_symbol
from napari_regularity.images.stacks import cube_of, voxel_depth
from napari_regularity.measurement.exponents import Table


def in_units(table: Table, pixels: np.ndarray, grid: Grid, areas: PixelAreas | None) -> Table:
    """From the columns of `measure`, with centroids in pixels and areas as `areas` gives them.

    A centroid becomes a column for each axis, named with its unit, and counts from the first pixel.
    """
    count, whole = len(pixels), "plane" not in table and len(grid.axes) > 2
    unit = f"{_symbol(areas.unit)}²" if areas else "px"
    first = {"plane": "plane", "t": "frame", "label": "label", "class": "class"}
    columns: Table = {title: table[name] for name, title in first.items() if name in table}
    columns |= {"area": table["area"], "area_unit": np.full(count, unit, object), "pixels": pixels}
    if whole and (depth := voxel_depth(grid)):
        if areas and (size := meters(areas.unit)):
            depth *= (meters(grid.axes[-1].unit) or size) / size
            columns[f"volume ({_symbol(areas.unit)}³)"] = table["area"] * depth
        elif not areas:
            pixel = abs(grid.axes[-2].scale * grid.axes[-1].scale)
            columns[f"volume ({cube_of(grid)})"] = pixels * pixel * depth
    centroids = [table[f"centroid-{n}"] for n in range(len(grid.axes))]
    names = [axis.name for axis in grid.axes]
    for n, (axis, centroid) in enumerate(zip(grid.axes, centroids, strict=True)):
        name = axis.name if axis.name != "q" and names.count(axis.name) == 1 else f"axis_{n}"
        columns[f"{name} ({_symbol(axis.unit)})" if axis.unit else name] = centroid * axis.scale
    if grid.georeference and grid.georeference.transform:
        a, b, c, d, e, f = grid.georeference.transform[:6]
        row, column = centroids[-2] + 0.5, centroids[-1] + 0.5
        columns |= {"map_x": a * column + b * row + c, "map_y": d * column + e * row + f}
    others = (k for k in table if k not in (*columns, *first) and "centroid" not in k)
    return columns | {name: table[name] for name in others}


def _symbol(unit: str | None) -> str:
    return unit_symbol(unit) or str(unit)
