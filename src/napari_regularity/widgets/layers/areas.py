"""The area of a selection's pixels."""

import numpy as np

from napari_regularity.images.areas import PixelAreas, pixel_areas
from napari_regularity.widgets.layers.placement import grid_of, pixel_area
from napari_regularity.widgets.layers.selection import Selection


def areas_of(selection: Selection) -> PixelAreas | None:
    """On the ground for a scene, or else as the layer's transform says. None for plain pixels."""
    grid, (height, width) = grid_of(selection), selection.shape[-2:]
    if grid.georeference and grid.georeference.crs and grid.georeference.transform:
        return pixel_areas(grid, selection.shape)
    size, unit = pixel_area(selection)
    if unit is None and abs(size - 1) < 1e-9:
        return None
    return PixelAreas(unit or "units", (height, width), np.full((1, 1), size))
