"""The readers of polygons: GeoJSON, also QuPath's, shapefiles and GeoPackages."""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import AmbiguousLabelsError, import_optional
from napari_regularity.files.polygons import Feature, Geometry, Polygons
from napari_regularity.legend import default_name

SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
MAX_FILE_BYTES = 2**28
MAX_FEATURES = 10**6

# The properties that may hold a feature's class. The first that the file has is taken.
_CLASS_KEYS = ("classification", "class", "class_name", "classname", "name", "label", "class_id")
_QUPATH_KEYS = ("objecttype", "object_type", "islocked")
_GDAL_MAGIC = (b"\0\0\x27\x0a", b"SQLite format 3")
# By a member that only they have: the JSON of other programs, and the export that helps.
_OTHER_JSON = {
    "shapes": "LabelMe's format. Convert it to a label image with labelme_export_json.",
    "annotations": "COCO's format. Export the masks as PNG from the program that wrote it.",
    "_via_settings": "VIA's format. Export the masks as PNG, or the polygons as GeoJSON.",
    "arcs": "TopoJSON. Convert it to GeoJSON with QGIS or ogr2ogr.",
    "geometryType": "Esri's JSON. Convert it to GeoJSON with QGIS or ogr2ogr.",
}

Json = Any


def is_polygons(path: PathLike) -> bool:
    """Return whether a file's name is that of polygons."""
    return Path(path).suffix.lower() in SUFFIXES


def read_polygons(path: Path, layer: str | None = None) -> Polygons:
    """Read a file's features, lines and points too. Only GeoJSON needs no extra.

    A GeoPackage with several layers is refused, unless `layer` names one.
    """
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(
            f"{path.name} has {size / 2**20:,.0f} MiB, over the limit of 256 MiB for polygons. "
            "Export fewer, or a label image."
        )
    with path.open("rb") as file:
        is_for_gdal = file.read(16).startswith(_GDAL_MAGIC)
    try:
        records, crs, is_own = _read_with_gdal(path, layer) if is_for_gdal else _read_geojson(path)
        if len(records) > MAX_FEATURES:
            raise ValueError(f"it has more than the limit of {MAX_FEATURES:,} features")
        polygons = _parse_features(path, records, crs, is_own)
    except AmbiguousLabelsError:
        raise
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path.name} is not GeoJSON, a shapefile or a GeoPackage ({error})."
        ) from None
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise ValueError(
            f"Cannot read polygons from {path.name}: {str(error).rstrip('.')}."
        ) from None
    if not polygons.features:
        raise ValueError(f"{path.name} holds no polygons.")
    return polygons


def parse_class(value: object) -> tuple[str, int | None]:
    """Return the name of the class that a property states, and its label if that is a number."""
    text = unicodedata.normalize("NFC", str(value).strip())
    if isinstance(value, int | float) or re.fullmatch(r"-?\d{1,15}", text, re.ASCII):
        number = float(value if isinstance(value, int | float) else text)
        return default_name(number), int(number) if number in range(1, 256) else None
    return text, None


def _read_geojson(path: Path) -> tuple[list[Json], str | None, bool]:
    """Return the features, their CRS, and whether this package wrote them."""
    content = json.loads(path.read_bytes())
    if isinstance(content, list):  # as QuPath writes without "FeatureCollection"
        content = {"features": content}
    is_geojson = content.get("type") in ("FeatureCollection", "Feature")
    if not is_geojson and (keys := [key for key in _OTHER_JSON if key in content]):
        raise ValueError(f"it is in {_OTHER_JSON[keys[0]]}")
    crs = ((content.get("crs") or {}).get("properties") or {}).get("name")
    records = [
        {"geometry": record} if "coordinates" in record or "geometries" in record else record
        for record in content.get("features", [content])
    ]
    return records, crs, "napari-regularity" in content


def _read_with_gdal(path: Path, layer: str | None) -> tuple[list[Json], str | None, bool]:
    kind = "A shapefile or a GeoPackage"
    pyogrio, shapely = (import_optional(name, "geo", kind) for name in ("pyogrio", "shapely"))
    # pyogrio parses these signs as parts of a URL, except in GDAL's own kind of path.
    name = f"/vsisubfile/0,{path.absolute()}" if re.search("[!;?#]", str(path)) else str(path)
    layers = [title for title, geometry_type in pyogrio.list_layers(name) if geometry_type]
    if layer not in layers and (layer or len(layers) > 1):
        raise AmbiguousLabelsError(
            f"{path.name} has the layers {', '.join(layers)}. Name one, as in "
            f"{path.name}/{layers[0]}.",
            [path / each for each in layers],
        )
    about, ids, geometries, columns = pyogrio.raw.read(
        name,
        layer=layer or layers[0],
        force_2d=True,
        max_features=MAX_FEATURES + 1,
        return_fids=True,
    )
    values = [column.tolist() for column in columns]
    records = [
        {
            # A shapefile's are only the numbers of its rows.
            "id": int(ids[n]) if path.suffix.lower() == ".gpkg" else None,
            "geometry": geometry and geometry.__geo_interface__,
            "properties": {
                key: column[n] for key, column in zip(about["fields"], values, strict=True)
            },
        }
        for n, geometry in enumerate(shapely.from_wkb(geometries))
    ]
    return records, about["crs"], False


def _parse_features(path: Path, records: Sequence[Json], crs: str | None, is_own: bool) -> Polygons:
    tables = [_present(record.get("properties") or {}) for record in records]
    keys = {key.lower() for table in tables for key in table}
    has_planes = any("plane" in (record.get("geometry") or {}) for record in records)
    has_qupath_class = any(isinstance(table.get("classification"), dict) for table in tables)
    is_qupath = has_qupath_class or not keys.isdisjoint(_QUPATH_KEYS)
    # In QuPath a name is an object's own, and an object that states no plane is on the first.
    class_key = "classification" if is_qupath else next((k for k in _CLASS_KEYS if k in keys), "")
    lie_on_planes = has_planes or (is_qupath and not is_own)
    features = (
        _parse_feature(record, table, class_key, lie_on_planes)
        for record, table in zip(records, tables, strict=True)
    )
    return Polygons(path, tuple(f for f in features if f.parts), crs, is_qupath or has_planes)


def _present(properties: Mapping[str, Json]) -> dict[str, Json]:
    return {str(key): v for key, v in properties.items() if v not in (None, "") and v == v}


def _parse_feature(
    record: Json, properties: Mapping[str, Json], class_key: str, has_plane: bool
) -> Feature:
    folded = {key.lower(): value for key, value in properties.items()}
    stated, colour = folded.get(class_key, ""), None
    if isinstance(stated, dict):
        colour = _colour(stated)
        stated = stated.get("name") or ": ".join(stated.get("names", ()))
    name, label = parse_class(stated)
    plane = (record.get("geometry") or {}).get("plane") or {}
    plain = {
        key: value
        for key, value in _present({"id": record.get("id"), **properties}).items()
        if key.lower() not in (class_key, *_QUPATH_KEYS)
        and not isinstance(value, dict | list | bytes)
    }
    return Feature(
        tuple(_geometries(record.get("geometry"))),
        name,
        label or parse_class(folded.get("label", ""))[1],
        colour,
        plain,
        {axis: int(plane.get(axis, 0)) for axis in "zt"} if has_plane else None,
    )


def _colour(classification: Mapping[str, Json]) -> str | None:
    if "colorRGB" in classification:  # before QuPath 0.4
        return f"#{int(classification['colorRGB']) & 0xFFFFFF:06x}"
    rgb = classification.get("color")
    return f"#{bytes(map(int, rgb[:3])).hex()}" if isinstance(rgb, list) and rgb[2:] else None


def _geometries(geometry: Json) -> Iterator[Geometry]:
    kind = geometry["type"] if geometry else "GeometryCollection"
    if kind == "GeometryCollection":
        for part in (geometry or {}).get("geometries", ()):
            yield from _geometries(part)
    elif kind.startswith("Multi"):
        for part in geometry["coordinates"]:
            yield from _geometries({"type": kind.removeprefix("Multi"), "coordinates": part})
    elif points := geometry["coordinates"]:
        rings = {"Polygon": points, "LineString": [points], "Point": [[points]]}[kind]
        arrays = tuple(
            np.array([(float(p[0]), float(p[1])) for p in ring]) for ring in rings if ring
        )
        if not all(np.isfinite(ring).all() for ring in arrays):
            raise ValueError("a coordinate is NaN or infinite")
        if arrays:
            yield Geometry(arrays, kind == "Polygon")
