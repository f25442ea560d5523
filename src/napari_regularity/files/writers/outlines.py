"""The regions as GeoJSON polygons that follow the edges of the pixels."""

import json
import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.writers.legend import Legend
from napari_regularity.files.writers.place import crs_name
from napari_regularity.files.writers.pyramid import FORMAT_VERSION, Level, window_of
from napari_regularity.files.writers.tracing import pieces_of
from napari_regularity.images.areas import pixel_areas, rounded
from napari_regularity.images.geometry import Grid
from napari_regularity.progress import stage


def write_outlines(
    path: PathLike,
    labels: Level,
    grid: Grid | None = None,
    *,
    names: Mapping[int, str] | None = None,
    colors: Mapping[int, str] | None = None,
    on_map: bool = True,
) -> None:
    """Write a polygon, with its holes and its area, for each connected piece of each class.

    Coordinates are those of the map, for QGIS, if `grid` has a transform and `on_map` holds.
    Otherwise they are pixels, for QuPath.
    """
    grid = grid or Grid.plain(labels.ndim)
    place = grid.georeference if on_map else None
    header: dict[str, object] = {"type": "FeatureCollection", "napari-regularity": FORMAT_VERSION}
    transform = np.eye(2, 3)
    if place and place.transform:
        transform = np.reshape(place.transform[:6], (2, 3))
        if place.crs:
            header["crs"] = {"type": "name", "properties": {"name": crs_name(place.crs)}}
    legend, stack = Legend(names or {}, colors or {}), labels.shape[:-2]
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(f'{json.dumps(header)[:-1]}, "features": [')
        separator = "\n"
        for number, plane in enumerate(np.ndindex(*stack)):
            with stage(number / math.prod(stack), (number + 1) / math.prod(stack)):
                for feature in _features(labels, plane, grid, legend, transform):
                    file.write(separator + json.dumps(feature, separators=(",", ":")))
                    separator = ",\n"
        file.write("\n]}\n")


def _features(
    labels: Level, plane: tuple[int, ...], grid: Grid, legend: Legend, transform: np.ndarray
) -> Iterator[dict[str, object]]:
    # GeoJSON wants outer rings anticlockwise, and a map's y usually runs against the rows.
    direction = 1 if np.linalg.det(transform[:, :2]) > 0 else -1
    areas = pixel_areas(grid, labels.shape)
    for piece in pieces_of(partial(window_of, labels, plane), labels.shape[-2:], areas):
        points = (ring[::direction, ::-1] for ring in piece.rings())
        geometry: dict[str, object] = {
            "type": "Polygon",
            "coordinates": [(xy @ transform[:, :2].T + transform[:, 2]).tolist() for xy in points],
        }
        name = legend.name(piece.label)
        properties: dict[str, object] = {
            "label": piece.label,
            "name": name,
            "area": rounded(piece.area),
            "area_unit": f"{areas.unit}²" if areas else "pixels",
            "pixels": piece.pixels,
            "objectType": "annotation",
            "classification": {"name": name, "color": legend.rgb(piece.label)},
        }
        if plane:
            at = {axis.name: n for axis, n in zip(grid.axes, plane, strict=False)}
            geometry["plane"] = {"c": -1, "z": at.get("z", at.get("q", 0)), "t": at.get("t", 0)}
            properties["plane"] = plane
        yield {"type": "Feature", "geometry": geometry, "properties": properties}
