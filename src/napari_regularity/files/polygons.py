"""Polygons with classes, from GeoJSON, QuPath, a shapefile or a GeoPackage, and their pixels."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import import_optional, is_large
from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.files.settings import Json
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array
from napari_regularity.legend import default_name
from napari_regularity.measurement.labels import fill_polygon


@dataclass(frozen=True, eq=False)
class Geometry:
    rings: tuple[np.ndarray, ...]  # of points (x, y): an outline and its holes, or one line
    is_filled: bool

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Geometry":
        return Geometry(tuple(map(move, self.rings)), self.is_filled)

    @cached_property
    def corners(self) -> np.ndarray:
        points = np.concatenate(self.rings)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def area(self) -> float:
        """Inside its outline, holes and all."""
        if not (self.is_filled and np.isfinite(self.corners).all()):
            return 0
        x, y = (self.rings[0] - self.rings[0][0]).T
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2

    def meets(self, top: int, bottom: int, left: int, right: int) -> bool:
        """Whether its bounding box meets a window."""
        low, high = self.corners
        is_finite = np.isfinite(self.corners).all()
        return bool(is_finite and (low < (right, bottom)).all() and (high >= (left, top)).all())


Item = tuple[
    tuple[int | None, ...], Geometry, int
]  # its plane (None for all along an axis), and label


def rasterize(items: Sequence[Item], window: Sequence[tuple[int, int]]) -> np.ndarray:
    """The labels from start to stop along each axis. Later items lie over earlier ones."""
    labels = np.zeros([stop - start for start, stop in window], np.uint8)
    for plane, shape, label in items:
        ends = list(zip(plane, window, strict=False))
        if all(at is None or start <= at < stop for at, (start, stop) in ends):
            index = tuple(slice(None) if at is None else at - start for at, (start, _) in ends)
            box, inside = _drawn(shape, *window[-2], *window[-1])
            np.copyto(labels[(*index, *box)], label, where=inside, casting="unsafe")
    return labels


def _drawn(
    shape: Geometry, top: int, bottom: int, left: int, right: int
) -> tuple[tuple[slice, slice], np.ndarray]:
    """A box within the window, and which of its pixels the shape covers."""
    if not shape.meets(top, bottom, left, right):
        return (slice(0), slice(0)), np.zeros((0, 0), bool)
    ends = np.clip(np.floor(shape.corners) + np.array([[0], [1]]), (left, top), (right, bottom))
    (x0, y0), (x1, y1) = ends.astype(int).tolist()
    rings = [ring - (x0, y0) for ring in shape.rings]
    inside = (_filled if shape.is_filled else _traced)(rings, y1 - y0, x1 - x0)
    return (slice(y0 - top, y1 - top), slice(x0 - left, x1 - left)), inside


def _filled(rings: list[np.ndarray], height: int, width: int) -> np.ndarray:
    return fill_polygon([ring[:, ::-1] - 0.5 for ring in rings], height, width)


def _traced(lines: list[np.ndarray], height: int, width: int) -> np.ndarray:
    inside = np.zeros((height, width), bool)
    for start, stop in pairwise([lines[0][0], *lines[0]]):
        steps = int(min(2 * np.abs(stop - start).max(), 1e6)) + 2
        points = np.floor(np.linspace(start, stop, steps))
        x, y = points[((points >= 0) & (points < (width, height))).all(axis=1)].astype(int).T
        inside[y, x] = True
    return inside


SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")

_CLASS_KEYS = ("classification", "name", "class", "class_name", "classname", "label", "class_id")
_LONGITUDE_LATITUDE = "OGC:CRS84"


@dataclass(frozen=True, eq=False)
class Feature:
    shape: Geometry  # in the file's coordinates
    name: str  # of its class; empty if it has none
    label: int | None = None  # if the file numbers its classes
    colour: str | None = None
    crs: str | None = None
    plane: tuple[tuple[str, int], ...] = ()  # QuPath's z and t


@dataclass(frozen=True, eq=False)
class Polygons:
    path: Path
    features: tuple[Feature, ...]

    @property
    def colours(self) -> dict[str, str]:
        return {each.name: each.colour for each in self.features if each.name and each.colour}

    @property
    def notes(self) -> list[str]:
        count = sum(not each.name for each in self.features)
        text = f"{count} polygon(s) of {self.path.name} have no class, and were left out."
        return [text] if count else []

    def labels(self, known: Mapping[int, str] | None = None) -> dict[str, int]:
        """A label for each class: that of its name among `known`, the file's, or the next free."""
        stated = {each.name: each.label for each in self.features if each.name}
        if not stated:
            raise ValueError(
                f"No polygon in {self.path.name} has a class. Give each the property “name”, or a "
                "classification in QuPath."
            )
        return label_names(stated, known or {}, self.path.name)

    def rasterize(
        self,
        shape: Sequence[int],
        grid: Grid | None = None,
        labels: Mapping[str, int] | None = None,
        *,
        reduced_to: Sequence[int] | None = None,
    ) -> Array:
        """uint8 labels for an image of this `shape` and `grid`, lazy if it is large.

        A pixel is in a polygon if its centre is, and small polygons lie over large ones. Without
        `labels`, by the classes' names, all polygons get 1. Those that name no plane serve all.
        `reduced_to` gives coarser pixels: their number of rows and of columns.
        """
        grid = grid or Grid.plain(len(shape))
        whole = (*shape[:-2], *(reduced_to or shape[-2:]))
        zoom = np.divide(whole[-2:], shape[-2:])[::-1]
        names = [axis.name for axis in grid.axes[:-2]]
        items = [
            (_plane_of(feature, names), part.moved(lambda xy: xy * zoom), label)
            for feature, part in zip(self.features, self.in_pixels(shape, grid), strict=True)
            if (label := 1 if labels is None else labels.get(feature.name))
        ]
        items.sort(key=lambda item: -item[1].area)
        return lazy_blocks(partial(_block, items), whole, np.uint8, is_large(whole))

    def in_pixels(self, shape: Sequence[int], grid: Grid) -> list[Geometry]:
        """A file that names no CRS is in degrees, map units or pixels: whichever fits."""
        place = grid.georeference
        transform = place.transform if place else None
        if not transform and any(feature.crs for feature in self.features):
            raise ValueError(
                f"{self.path.name} has map coordinates, but the image has no place on the map. "
                "Use its GeoTIFF, or polygons in pixels."
            )
        attempts: list[list[Geometry]] = []
        if place and transform:
            inverse = np.linalg.inv(np.reshape([*transform[:6], 0, 0, 1], (3, 3)))
            points = np.concatenate([r for each in self.features for r in each.shape.rings])
            is_in_degrees = place.crs and (np.abs(points) <= (180, 90)).all()
            for assumed in [_LONGITUDE_LATITUDE, None] if is_in_degrees else [None]:
                systems = {each.crs or assumed for each in self.features}
                moves = {crs: _to_pixels(crs, place.crs, inverse) for crs in systems}
                attempts.append([f.shape.moved(moves[f.crs or assumed]) for f in self.features])
        is_of_qupath = any(feature.plane or feature.colour for feature in self.features)
        if not any(feature.crs for feature in self.features) and (is_of_qupath or not transform):
            attempts.append([feature.shape for feature in self.features])
        for shapes in attempts:
            if any(each.meets(0, shape[-2], 0, shape[-1]) for each in shapes):
                return shapes
        raise OutsideImageError(
            f"No polygon of {self.path.name} lies on this image. Check that they belong together, "
            "and that the file states its CRS."
        )


class OutsideImageError(ValueError):
    """Among several images, that may be no mistake."""


def label_names(
    stated: Mapping[str, int | None], known: Mapping[int, str], source: str
) -> dict[str, int]:
    """For each name: its label among the `known`, else the one `stated`, else the next free."""
    by_name = {name.casefold(): label for label, name in known.items()}
    for name, label in stated.items():
        if label is not None and (label not in by_name.values() or name == default_name(label)):
            by_name.setdefault(name.casefold(), label)
    free = (n for n in range(1, 256) if n not in by_name.values())
    for name in sorted(stated, key=str.casefold):
        if name.casefold() not in by_name:
            by_name[name.casefold()] = next(free, 0)
    if 0 in by_name.values():
        raise ValueError(
            f"{source} has {len(stated)} classes. The property “name” must hold each polygon's "
            "class, and not a name of its own."
        )
    return {name: by_name[name.casefold()] for name in stated}


def is_polygons(path: PathLike) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def read_polygons(path: PathLike) -> Polygons:
    """Lines and points count too, one pixel wide. Only GeoJSON needs no extra."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    read = _from_geojson if path.suffix.lower() in (".geojson", ".json") else _from_gdal
    try:
        features = tuple(read(path))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is not GeoJSON ({error}).") from None
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"Cannot read polygons from {path.name}: {error}.") from None
    if not features:
        raise ValueError(f"{path.name} holds no polygons.")
    return Polygons(path, features)


def _from_geojson(path: Path) -> Iterator[Feature]:
    content = json.loads(path.read_bytes())
    if isinstance(content, list):  # as QuPath writes without "FeatureCollection"
        content = {"features": content}
    crs = ((content.get("crs") or {}).get("properties") or {}).get("name")
    for feature in content.get("features", [content]):
        yield from _features(feature.get("geometry"), feature.get("properties") or {}, crs)


def _from_gdal(path: Path) -> Iterator[Feature]:
    kind = "A shapefile or a GeoPackage"
    pyogrio, shapely = (
        import_optional("pyogrio", "geo", kind),
        import_optional("shapely", "geo", kind),
    )
    for layer, geometry_type in pyogrio.list_layers(path):
        if geometry_type is not None:
            about, _, geometries, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
            rows = [column.tolist() for column in columns]
            for n, geometry in enumerate(shapely.from_wkb(geometries)):
                properties = {key: row[n] for key, row in zip(about["fields"], rows, strict=True)}
                if geometry is not None:
                    yield from _features(geometry.__geo_interface__, properties, about["crs"])


def _features(geometry: Json, properties: Mapping[str, Json], crs: str | None) -> Iterator[Feature]:
    given = {str(k).lower(): v for k, v in properties.items() if v not in (None, "") and v == v}
    name, colour = next((given[key] for key in _CLASS_KEYS if key in given), ""), None
    if isinstance(name, dict):
        colour = _colour(name)
        name = name.get("name") or ": ".join(name.get("names", ()))
    label = next((n for n in (given.get("label"), name) if isinstance(n, int | float)), None)
    label = int(label) if label and label in range(1, 256) else None
    if isinstance(name, int | float):
        name = default_name(name)
    plane = tuple((k, int(n)) for k, n in (geometry or {}).get("plane", {}).items() if k in "zt")
    blank = Feature(Geometry((), False), str(name).strip(), label, colour, crs, plane)
    yield from (replace(blank, shape=shape) for shape in _shapes(geometry))


def _colour(classification: Mapping[str, Json]) -> str | None:
    if "colorRGB" in classification:  # before QuPath 0.4
        return f"#{int(classification['colorRGB']) & 0xFFFFFF:06x}"
    parts = classification.get("color")
    return (
        "#" + bytes(map(int, parts[:3])).hex()
        if isinstance(parts, list) and len(parts) > 2
        else None
    )


def _shapes(geometry: Json) -> Iterator[Geometry]:
    kind = geometry["type"] if geometry else "GeometryCollection"
    if kind == "GeometryCollection":
        for part in (geometry or {}).get("geometries", ()):
            yield from _shapes(part)
    elif kind.startswith("Multi"):
        for part in geometry["coordinates"]:
            yield from _shapes({"type": kind.removeprefix("Multi"), "coordinates": part})
    elif points := geometry["coordinates"]:
        rings = {"Polygon": points, "LineString": [points], "Point": [[points]]}[kind]
        arrays = tuple(
            np.array([(float(p[0]), float(p[1])) for p in ring]) for ring in rings if ring
        )
        if not all(np.isfinite(ring).all() for ring in arrays):
            raise ValueError("a coordinate is NaN or infinite")
        if arrays:
            yield Geometry(arrays, kind == "Polygon")


def _to_pixels(
    crs: str | None, own: str | None, inverse: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    project = None
    if crs and own:
        pyproj = import_optional("pyproj", "geo", "A file of polygons on the map")
        try:
            project = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform
        except pyproj.exceptions.ProjError as error:
            raise ValueError(
                f"The polygons' CRS does not convert to the image's: {error}"
            ) from None

    def move(points: np.ndarray) -> np.ndarray:
        points = np.column_stack(project(*points.T)) if project else points
        with np.errstate(invalid="ignore"):  # a point outside the projection is infinite
            return points @ inverse[:2, :2].T + inverse[:2, 2]

    return move


def _plane_of(feature: Feature, axes: Sequence[str]) -> tuple[int | None, ...]:
    stated = dict(feature.plane)
    return tuple(stated.get("z" if name == "q" else name) for name in axes)


def _block(items: Sequence[Item], window: Sequence[slice]) -> np.ndarray:
    return rasterize(items, [(part.start, part.stop) for part in window])
