"""A table of objects in the units of its image."""

import numpy as np

from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import Grid, meters, unit_symbol
from napari_regularity.measurement.exponents import Table


def in_units(table: Table, pixels: np.ndarray, grid: Grid, areas: PixelAreas | None) -> Table:
    """From the columns of `measure`, with centroids in pixels and areas as `areas` gives them.

    A centroid becomes a column for each axis, named with its unit, and counts from the first pixel.
    """
    count, whole = len(pixels), "plane" not in table and len(grid.axes) > 2
    unit = f"{_symbol(areas.unit)}²" if areas else "px"
    columns: Table = {name: table[name] for name in ("plane", "label", "class") if name in table}
    columns |= {"area": table["area"], "area_unit": np.full(count, unit, object), "pixels": pixels}
    depths = [axis for axis in grid.axes[:-2] if meters(axis.unit)]
    if whole and areas and (size := meters(areas.unit)) and len(depths) == len(grid.axes) - 2 == 1:
        depth = depths[0].scale * (meters(depths[0].unit) or 1) / size
        columns[f"volume ({_symbol(areas.unit)}³)"] = table["area"] * depth
    centroids = [table[f"centroid-{n}"] for n in range(len(grid.axes))]
    names = [axis.name for axis in grid.axes]
    for n, (axis, centroid) in enumerate(zip(grid.axes, centroids, strict=True)):
        name = axis.name if axis.name != "q" and names.count(axis.name) == 1 else f"axis_{n}"
        columns[f"{name} ({_symbol(axis.unit)})" if axis.unit else name] = centroid * axis.scale
    if grid.georeference and grid.georeference.transform:
        a, b, c, d, e, f = grid.georeference.transform[:6]
        row, column = centroids[-2] + 0.5, centroids[-1] + 0.5
        columns |= {"map_x": a * column + b * row + c, "map_y": d * column + e * row + f}
    return columns | {k: v for k, v in table.items() if k not in columns and "centroid" not in k}


def _symbol(unit: str | None) -> str:
    return unit_symbol(unit) or str(unit)
