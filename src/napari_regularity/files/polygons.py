"""Polygons with classes, as they lie on the pixels of an image."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_regularity.files.alignment import (
    OutsideImageError,
    is_geographic,
    is_turned,
    transform_matrix,
    turned_image_error,
)
from napari_regularity.files.image import ImageFile, import_optional, is_large, stack_axis_names
from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.images.geometry import Georeference
from napari_regularity.images.source import Array
from napari_regularity.measurement.labels import fill_polygon

MAX_OUTLINE_PIXELS = 2**24  # drawing takes memory in proportion
_MAX_LINE_STEPS = 10**6
_LONGITUDE_LATITUDE = "OGC:CRS84"

Plane = tuple[int | None, ...]  # an index along each axis of the stack, or None for all along it


@dataclass(frozen=True, eq=False)
class Geometry:
    """A polygon with its holes, a line, or a point."""

    rings: tuple[np.ndarray, ...]  # of points (x, y): an outline and its holes, or one line
    is_filled: bool

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Geometry":
        """Return the geometry with `move` applied to the points of each ring."""
        return Geometry(tuple(map(move, self.rings)), self.is_filled)

    @cached_property
    def corners(self) -> np.ndarray:
        """The lowest (x, y) and the highest."""
        points = np.concatenate(self.rings)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def area(self) -> float:
        """The area inside its outline, holes and all."""
        if not (self.is_filled and np.isfinite(self.corners).all()):
            return 0
        x, y = (self.rings[0] - self.rings[0][0]).T
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2

    def length(self, width: int, height: int) -> float:
        """Return about how many pixels long its rings are, as far as drawing it goes through."""
        low, high = (0, (width, height)) if self.is_filled else (-_MAX_LINE_STEPS, _MAX_LINE_STEPS)
        return sum(np.abs(np.diff(ring.clip(low, high), axis=0)).sum() for ring in self.rings)

    def meets(self, top: int, bottom: int, left: int, right: int) -> bool:
        """Return whether its bounding box meets a window."""
        low, high = self.corners
        is_finite = np.isfinite(self.corners).all()
        return bool(is_finite and (low < (right, bottom)).all() and (high >= (left, top)).all())


Item = tuple[Plane, Geometry, int]  # with its label


@dataclass(frozen=True, eq=False)
class Feature:
    """One object of a file, which may be in several parts."""

    parts: tuple[Geometry, ...]
    name: str = ""  # of its class; empty if it has none
    label: int | None = None  # if the file numbers its classes
    colour: str | None = None
    properties: Mapping[str, object] = field(default_factory=dict)  # its id and plain values
    stated_plane: Mapping[str, int] | None = None  # QuPath's z and t; None for all planes
    plane: Plane = ()  # on its image, once it has been placed

    def moved(self, *moves: Callable[[np.ndarray], np.ndarray]) -> "Feature":
        """Return the feature with a copy of its parts for each of these moves of their points."""
        return replace(self, parts=tuple(part.moved(move) for move in moves for part in self.parts))


@dataclass(frozen=True, eq=False)
class Polygons:
    """The features of one file or layer, in its own coordinates."""

    path: Path
    features: tuple[Feature, ...]
    crs: str | None = None
    may_be_pixels: bool = False  # even on an image with a place on the map, as QuPath's are


def place_polygons(polygons: Polygons, image: ImageFile) -> list[Feature]:
    """Return the features in the pixels of an image, each with its plane.

    A file that names no CRS is in degrees, map units or pixels: whichever fits.
    """
    name, place = polygons.path.name, image.grid.georeference
    is_on_map = bool(place and place.transform)
    if polygons.crs and not is_on_map:
        raise ValueError(
            f"{name} has map coordinates, but the image has no place on the map. Use its GeoTIFF, "
            "or polygons in pixels."
        )
    if is_turned(image) and not (is_on_map or polygons.may_be_pixels):
        raise turned_image_error(name, image)
    systems = []
    if place and is_on_map:
        parts = (part for feature in polygons.features for part in feature.parts)
        is_in_degrees = all((np.abs(part.corners) <= (360, 90)).all() for part in parts)
        if place.crs and is_in_degrees and not polygons.crs:
            systems.append(_to_pixels(_LONGITUDE_LATITUDE, place))
        systems.append(_to_pixels(polygons.crs, place))
    if not polygons.crs and (polygons.may_be_pixels or not is_on_map):
        systems.append([np.asarray])
    window = 0, image.shape[-2], 0, image.shape[-1]
    for moves in systems:
        features = [feature.moved(*moves) for feature in polygons.features]
        if any(part.meets(*window) for feature in features for part in feature.parts):
            return [_placed(feature, image, name) for feature in features]
    raise OutsideImageError(
        f"No polygon of {name} lies on this image. Check that they belong together, and that the "
        "file states its CRS."
    )


def _to_pixels(crs: str | None, place: Georeference) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the moves of points to an image's pixels: on a globe, one for each range of x."""
    project, inverse = None, np.linalg.inv(transform_matrix(place))
    if crs and place.crs:
        pyproj = import_optional("pyproj", "geo", "A file of polygons on the map")
        try:
            project = pyproj.Transformer.from_crs(crs, place.crs, always_xy=True).transform
        except pyproj.exceptions.ProjError as error:
            raise ValueError(
                f"The polygons' CRS does not convert to the image's: {error}"
            ) from None

    def move(turn: float, points: np.ndarray) -> np.ndarray:
        points = np.column_stack(project(*points.T)) if project else points
        with np.errstate(invalid="ignore"):  # a point outside the projection is infinite
            return np.add(points, (turn, 0)) @ inverse[:2, :2].T + inverse[:2, 2]

    return [partial(move, turn) for turn in ((0, 360, -360) if is_geographic(place.crs) else (0,))]


def _placed(feature: Feature, image: ImageFile, name: str) -> Feature:
    """Keep the parts of a feature that meet the image, and find its plane."""
    height, width = image.shape[-2:]
    parts = tuple(part for part in feature.parts if part.meets(0, height, 0, width))
    if sum(part.length(width, height) for part in parts) > MAX_OUTLINE_PIXELS:
        raise ValueError(
            f"An outline in {name} is over the limit of {MAX_OUTLINE_PIXELS:,} pixels in length. "
            "Simplify it, or give a label image."
        )
    axes, stated = stack_axis_names(image.grid), dict(feature.stated_plane or {})
    if len(axes) == 1 and not stated.get(axes[0]):  # programs differ in what they call a bare stack
        stated = {axes[0]: max(stated.values(), default=0)}
    lengths = dict(zip(axes, image.shape, strict=False))
    if any(not 0 <= index < lengths.get(axis, 1) for axis, index in stated.items()):
        planes = ", ".join(f"{axis} = {index}" for axis, index in stated.items() if index)
        raise ValueError(
            f"A polygon of {name} lies on the plane {planes}, which {image.path.name} lacks."
        )
    plane = tuple(None if feature.stated_plane is None else stated.get(axis, 0) for axis in axes)
    # An object outside the image still gets its row, and an empty outline.
    nowhere = tuple(part.moved(np.zeros_like) for part in feature.parts[:1] if part.is_filled)
    return replace(feature, parts=parts or nowhere, plane=plane)


def draw_items(items: Sequence[Item], shape: tuple[int, ...]) -> Array:
    """Return uint8 labels of this shape, lazy if it is large. Small items lie over large ones.

    A pixel is in a polygon if its centre is.
    """
    ordered = sorted(items, key=lambda item: -item[1].area)
    return lazy_blocks(partial(_draw_block, ordered), shape, np.uint8, is_large(shape))


def _draw_block(items: Sequence[Item], window: Sequence[slice]) -> np.ndarray:
    return rasterize(items, [(span.start, span.stop) for span in window])


def rasterize(items: Sequence[Item], window: Sequence[tuple[int, int]]) -> np.ndarray:
    """Return the labels from start to stop along each axis. Later items cover earlier ones."""
    labels = np.zeros([stop - start for start, stop in window], np.uint8)
    for plane, shape, label in items:
        ends = list(zip(plane, window, strict=False))
        if all(position is None or start <= position < stop for position, (start, stop) in ends):
            index = tuple(
                slice(None) if position is None else position - start
                for position, (start, _) in ends
            )
            box, inside = _draw(shape, *window[-2], *window[-1])
            np.copyto(labels[(*index, *box)], label, where=inside, casting="unsafe")
    return labels


def _draw(
    shape: Geometry, top: int, bottom: int, left: int, right: int
) -> tuple[tuple[slice, slice], np.ndarray]:
    """Return a box within the window, and which of its pixels the shape covers."""
    if not shape.meets(top, bottom, left, right):
        return (slice(0), slice(0)), np.zeros((0, 0), bool)
    ends = np.clip(np.floor(shape.corners) + np.array([[0], [1]]), (left, top), (right, bottom))
    (x0, y0), (x1, y1) = ends.astype(int).tolist()
    rings = [ring - (x0, y0) for ring in shape.rings]
    inside = (_fill if shape.is_filled else _trace)(rings, y1 - y0, x1 - x0)
    return (slice(y0 - top, y1 - top), slice(x0 - left, x1 - left)), inside


def _fill(rings: list[np.ndarray], height: int, width: int) -> np.ndarray:
    return fill_polygon([ring[:, ::-1] - 0.5 for ring in rings], height, width)


def _trace(lines: list[np.ndarray], height: int, width: int) -> np.ndarray:
    inside = np.zeros((height, width), bool)
    for start, stop in pairwise([lines[0][0], *lines[0]]):
        steps = int(min(2 * np.abs(stop - start).max(), _MAX_LINE_STEPS)) + 2
        points = np.floor(np.linspace(start, stop, steps))
        x, y = points[((points >= 0) & (points < (width, height))).all(axis=1)].astype(int).T
        inside[y, x] = True
    return inside
