"""The area that pixels cover: in the specimen, or on the ground rather than on the map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from napari_regularity.exceptions import install_hint
from napari_regularity.images.geometry import Grid, unit_in_meters

_NODES = 65  # a side of the lattice on which areas are computed; enough for a map of the world
# Within its zone and a little beyond, UTM distorts less, and a 30 m pixel keeps its 900 m².
_NEGLIGIBLE = 0.005
_BLOCK = 2048
_METERS_PER_DEGREE = 111_133  # of latitude, on average


class Indexable(Protocol):
    """An array, in memory or lazy, of which only slices are taken."""

    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class PixelAreas:
    """The area of each pixel of a plane, in the square of `unit`."""

    unit: str
    shape: tuple[int, int]
    lattice: np.ndarray  # at evenly spread pixels, from the first to the last; (1, 1) if all equal

    @property
    def is_even(self) -> bool:
        """Whether all pixels have the same area."""
        return self.lattice.size == 1

    @property
    def mean(self) -> float:
        """The mean area of a pixel."""
        rows, columns = (
            _interpolation_matrix(np.linspace(0, 1, 256), n) for n in self.lattice.shape
        )
        return float(
            self.lattice[0, 0] if self.is_even else np.mean(rows @ self.lattice @ columns.T)
        )

    def of(self, rows: slice, columns: slice) -> np.ndarray:
        """Return the area of each pixel of a window."""
        down, across = (
            _interpolation_matrix(np.arange(length)[window_axis] / max(length - 1, 1), nodes)
            for window_axis, length, nodes in zip(
                (rows, columns), self.shape, self.lattice.shape, strict=True
            )
        )
        return down @ self.lattice @ across.T

    def by_label(self, labels: Indexable, plane: tuple[int, ...] = ()) -> dict[int, float]:
        """Return the area of each label in a plane. A lazy array is read a block at a time."""
        totals: dict[int, float] = {}
        for top in range(0, self.shape[0], _BLOCK):
            for left in range(0, self.shape[1], _BLOCK):
                window = slice(top, top + _BLOCK), slice(left, left + _BLOCK)
                present, index = np.unique(
                    np.asarray(labels[(*plane, *window)]), return_inverse=True
                )
                sums = np.bincount(index.ravel(), self.of(*window).ravel())
                for label, area in zip(present.tolist(), sums.tolist(), strict=True):
                    totals[label] = totals.get(label, 0.0) + area
        return totals


def _interpolation_matrix(shares: np.ndarray, nodes: int) -> np.ndarray:
    """Return the matrix that interpolates linearly between evenly spread nodes."""
    return np.maximum(0, 1 - np.abs(shares[:, None] * (nodes - 1) - np.arange(nodes)))


def pixel_areas(grid: Grid, shape: Sequence[int]) -> PixelAreas | None:
    """Return the areas of a grid's pixels, or None if their size is unknown.

    With a coordinate reference system they are in m² on its ellipsoid.
    """
    plane, place = (int(shape[-2]), int(shape[-1])), grid.georeference
    if place and place.crs and place.transform:
        return _ellipsoidal_areas(place.crs, tuple(place.transform[:6]), plane)
    stated = grid.pixel_area
    return PixelAreas(stated[1], plane, np.full((1, 1), stated[0])) if stated else None


@lru_cache(maxsize=8)
def _ellipsoidal_areas(
    crs_text: str, transform: tuple[float, ...], shape: tuple[int, int]
) -> PixelAreas | None:
    try:
        import pyproj
    except ImportError:
        raise ValueError(f"Areas on the ground need pyproj. {install_hint('geo')}") from None
    crs = pyproj.CRS.from_user_input(crs_text).to_2d()
    a, b, c, d, e, f = transform
    on_map = abs(a * e - b * d) * crs.axis_info[0].unit_conversion_factor ** 2
    even = PixelAreas("meter", shape, np.full((1, 1), on_map))
    if (base := crs.geodetic_crs) is None or base.ellipsoid is None:  # a site's own grid
        return even
    to_angles = pyproj.Transformer.from_crs(crs, base, always_xy=True)
    radians = base.axis_info[0].unit_conversion_factor
    major, minor = base.ellipsoid.semi_major_metre, base.ellipsoid.semi_minor_metre
    rows, columns = np.meshgrid(
        *(np.linspace(0.5, n - 0.5, min(n, _NODES)) for n in shape), indexing="ij"
    )

    def in_space(down: float, across: float) -> np.ndarray:
        row, column = rows + down, columns + across
        angles = to_angles.transform(a * column + b * row + c, d * column + e * row + f)
        east, north = np.array(angles) * radians
        normal = major**2 / np.hypot(major * np.cos(north), minor * np.sin(north))
        ring, height = normal * np.cos(north), normal * (minor / major) ** 2 * np.sin(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), height], axis=-1)

    with np.errstate(invalid="ignore"):
        sides = in_space(0.5, 0) - in_space(-0.5, 0), in_space(0, 0.5) - in_space(0, -0.5)
        lattice = np.linalg.norm(np.cross(*sides), axis=-1)
    is_on_globe = np.isfinite(lattice)
    if not is_on_globe.any():
        return None if crs.is_geographic else even
    if not crs.is_geographic and np.abs(lattice[is_on_globe] / on_map - 1).max() < _NEGLIGIBLE:
        return even
    if not is_on_globe.all():  # the corners of a map of the world
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(~is_on_globe, return_distances=False, return_indices=True)
        lattice = lattice[tuple(nearest)]
    return PixelAreas("meter", shape, lattice)


def round_area(area: float) -> float:
    """Round an area to 12 digits, which removes those that only floating point adds."""
    return float(f"{area:.12g}") if math.isfinite(area) else area


def pixel_sides(grid: Grid, shape: Sequence[int]) -> tuple[float, float, str | None]:
    """Return the height and the width of the mean pixel, and their unit, or None for pixels."""
    if (areas := pixel_areas(grid, shape)) is None:
        return 1.0, 1.0, None
    down, across = (abs(axis.scale) * (unit_in_meters(axis.unit) or 1) for axis in grid.axes[-2:])
    if grid.georeference and grid.georeference.crs and not unit_in_meters(grid.axes[-2].unit):
        height = down * _METERS_PER_DEGREE  # Only a degree of longitude shrinks towards the poles.
    else:
        height = math.sqrt(areas.mean * down / across)
    return height, areas.mean / height, areas.unit
