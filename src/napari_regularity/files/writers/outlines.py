"""The regions as GeoJSON polygons that follow the edges of the pixels."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from skimage.measure import label as label_components

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.readers.geotiff import crs_name
from napari_regularity.files.writers.overlay import class_rgb
from napari_regularity.files.writers.pyramid import FORMAT_VERSION, blocks
from napari_regularity.images.geometry import Grid
from napari_regularity.progress import checkpoint

_BLOCK = 4096
# An edge runs east, south, west or north with its pixel on the right. For each of these, as
# (row, column): the step along it, and the corner of the pixel at which it starts.
_STEPS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
_STARTS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])


def write_outlines(
    path: PathLike,
    labels: Any,
    grid: Grid | None = None,
    *,
    names: Mapping[int, str] | None = None,
    on_map: bool = True,
) -> None:
    """Write a polygon, with its holes, for each connected piece of each class.

    Coordinates are those of the map, for QGIS, if `grid` has a transform and `on_map` holds.
    Otherwise they are pixels, for QuPath. To bound memory, pieces are cut every 4096 pixels.
    """
    grid = grid or Grid.plain(labels.ndim)
    place = grid.georeference if on_map else None
    header: dict[str, Any] = {"type": "FeatureCollection", "napari-regularity": FORMAT_VERSION}
    transform = np.eye(2, 3)
    if place and place.transform:
        transform = np.reshape(place.transform[:6], (2, 3))
        if place.crs:
            header["crs"] = {"type": "name", "properties": {"name": crs_name(place.crs)}}
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(f'{json.dumps(header)[:-1]}, "features": [')
        for number, feature in enumerate(_features(labels, grid, names or {}, transform)):
            file.write((",\n" if number else "\n") + json.dumps(feature, separators=(",", ":")))
        file.write("\n]}\n")


def _features(
    labels: Any, grid: Grid, names: Mapping[int, str], transform: np.ndarray
) -> Iterator[dict[str, Any]]:
    # GeoJSON wants outer rings anticlockwise, and a map's y usually runs against the rows.
    direction = 1 if np.linalg.det(transform[:, :2]) > 0 else -1
    parts = blocks(labels.shape, _BLOCK, _BLOCK)
    for number, index in enumerate(parts):
        checkpoint(number / len(parts))
        *plane, top, left = (part.start for part in index)
        block = np.asarray(labels[index])
        for label, rings in _polygons(block.reshape(block.shape[-2:])):
            name = names.get(label, f"class {label}")
            points = ((ring[::direction, ::-1] + np.array([left, top])) for ring in rings)
            geometry: dict[str, Any] = {
                "type": "Polygon",
                "coordinates": [
                    (xy @ transform[:, :2].T + transform[:, 2]).tolist() for xy in points
                ],
            }
            properties: dict[str, Any] = {
                "label": label,
                "name": name,
                "objectType": "annotation",
                "classification": {"name": name, "color": class_rgb(label)},
            }
            if plane:
                at = {axis.name: n for axis, n in zip(grid.axes, plane, strict=False)}
                geometry["plane"] = {"c": -1, "z": at.get("z", at.get("q", 0)), "t": at.get("t", 0)}
                properties["plane"] = plane
            yield {"type": "Feature", "geometry": geometry, "properties": properties}


def _polygons(labels: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
    """The label and the closed rings of (row, column) of each 4-connected piece, outer ring first.

    rasterio has such a tracer, but outlines for QuPath should not need GDAL.
    """
    pieces = label_components(np.pad(labels, 1), connectivity=1)
    height, width = pieces.shape
    flat = pieces.ravel()
    steps = _STEPS @ (width, 1)
    lefts = np.roll(steps, 1)
    # An edge is numbered 4 * pixel + heading. The first of a piece is on its outer ring.
    edges = np.sort(
        np.concatenate(
            [
                4 * np.flatnonzero((flat != np.roll(flat, -left)) & (flat != 0)) + heading
                for heading, left in enumerate(lefts)
            ]
        )
    )
    pixel, heading = np.divmod(edges, 4)
    ahead = pixel + steps[heading]
    across = ahead + lefts[heading]
    # Turning left wherever possible keeps a ring from touching itself, which GIS would refuse.
    following = np.select(
        [flat[across] == flat[pixel], flat[ahead] == flat[pixel]],
        [4 * across + (heading - 1) % 4, 4 * ahead + heading],
        4 * pixel + (heading + 1) % 4,
    )
    successor = np.searchsorted(edges, following).tolist()
    cell = np.column_stack(np.unravel_index(pixel, (height, width))) - 1
    corners = cell + _STARTS[heading]

    rings: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    seen = bytearray(len(edges))
    for first in range(len(edges)):
        walk, edge = [], first
        while not seen[edge]:
            seen[edge] = True
            walk.append(edge)
            edge = successor[edge]
        if walk:
            turns = np.array(walk)[heading[walk] != np.roll(heading[walk], 1)]
            owner = int(flat[pixel[first]]), int(labels[tuple(cell[first])])
            rings[owner].append(corners[[*turns, turns[0]]])
    return ((label, found) for (_, label), found in rings.items())
