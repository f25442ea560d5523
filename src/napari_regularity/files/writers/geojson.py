"""The writer of regions as GeoJSON polygons that follow the edges of the pixels.

rasterio has such a tracer, but outlines for QuPath should not need GDAL. Only the corners of
the pieces that cross a block's edge wait in memory.
"""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from skimage.measure import label as label_components

from napari_regularity.files.atomic import PathLike, atomic_write, check_suffix
from napari_regularity.files.image import stack_axis_names
from napari_regularity.files.writers.pyramid import (
    FORMAT_VERSION,
    Index,
    Level,
    iter_blocks,
    read_window,
)
from napari_regularity.files.writers.tiff import crs_name
from napari_regularity.images.areas import PixelAreas, pixel_areas, round_area
from napari_regularity.images.geometry import Grid
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint, stage

_BLOCK = 4096
# An edge runs east, south, west or north with its pixel on the right. For each of these, as
# (row, column): the step along it, and the corner of the pixel at which it starts.
_STEPS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
_STARTS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])


@dataclass
class Component:
    """The 4-connected pixels of one label."""

    label: int = 0
    pixels: int = 0
    area: float = 0.0  # in the unit of the pixels' areas
    # By its first edge: the edge that follows a run of edges, and the (row, column) of its turns.
    runs: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict)

    def rings(self) -> list[np.ndarray]:
        """Return the closed rings. The outer one has the first edge, and so comes first."""
        waiting, rings = dict(self.runs), []
        for edge in sorted(self.runs):
            parts = []
            while edge in waiting:
                edge, turns = waiting.pop(edge)
                parts.append(turns)
            if parts:
                ring = np.concatenate(parts)
                rings.append(np.concatenate([ring[-1:], ring]))
        return rings


def trace_components(
    read: Callable[[Index], np.ndarray], shape: tuple[int, ...], areas: PixelAreas | None
) -> Iterator[Component]:
    """Yield the connected components of a plane, which `read` gives a block at a time."""
    windows = iter_blocks(shape, _BLOCK, _BLOCK)
    seams = _Seams(read, shape, windows)
    crossing: dict[int, Component] = defaultdict(Component)
    for number, window in enumerate(windows):
        checkpoint(0.2 + 0.8 * number / len(windows))
        labels = read(window)
        local = label_components(labels, connectivity=1)
        names = seams.names(number, int(local.max()))
        counts = np.bincount(local.ravel())
        if areas is None or areas.is_even:
            sizes: np.ndarray = counts * (areas.mean if areas else 1.0)
        else:
            sizes = np.bincount(local.ravel(), areas.of(*window).ravel())
        values = np.zeros(len(counts), labels.dtype)
        values[local] = labels
        inside: dict[int, Component] = {}
        for n, name in enumerate(names.tolist()[1:], 1):
            piece = crossing[name] if name in seams.crossing else Component()
            piece.label, inside[name] = int(values[n]), piece
            piece.pixels += int(counts[n])
            piece.area += float(sizes[n])
        corner = window[0].start, window[1].start
        for name, first, after, turns in _runs(seams.framed(names[local], window), corner, shape):
            inside[name].runs[first] = after, turns
        yield from (piece for name, piece in inside.items() if name not in seams.crossing)
    yield from crossing.values()


class _Seams:
    """A numbering of the components across blocks, from a first pass over the blocks' edges."""

    def __init__(
        self, read: Callable[[Index], np.ndarray], shape: tuple[int, ...], windows: list[Index]
    ) -> None:
        # By axis and index, a whole line with a 0 at each end: its pieces, and its labels.
        self._lines: dict[tuple[int, int], np.ndarray] = {}
        self._offsets, total = [0], 0
        for number, window in enumerate(windows if len(windows) > 1 else ()):
            checkpoint(0.2 * number / len(windows))
            labels = read(window)
            local = label_components(labels, connectivity=1)
            for axis in (0, 1):
                across, along = window[axis], window[1 - axis]
                for index, end in ((across.start, 0), (across.stop - 1, -1)):
                    blank = np.zeros((2, shape[1 - axis] + 2), np.int64)
                    line, pieces = (
                        self._lines.setdefault((axis, index), blank),
                        local.take(end, axis),
                    )
                    line[0, along.start + 1 : along.stop + 1] = np.where(pieces, pieces + total, 0)
                    line[1, along.start + 1 : along.stop + 1] = labels.take(end, axis)
            total += int(local.max())
            self._offsets.append(total)
        pairs = [np.zeros((2, 0), np.int64)]
        for (axis, index), line in self._lines.items():
            if (after := self._lines.get((axis, index + 1))) is not None:
                touching = (line[1] == after[1]) & (line[0] > 0)
                pairs.append(np.stack([line[0], after[0]])[:, touching])
        ends = np.concatenate(pairs, axis=1)
        graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(total + 1,) * 2)
        self._names = connected_components(graph, directed=False)[1]  # 0 stays 0
        self.crossing = set(self._names[ends[0]].tolist())

    def names(self, number: int, count: int) -> np.ndarray:
        """Return the number of each of a block's components, after a 0."""
        if not self._lines:
            return np.arange(count + 1, dtype=np.int32)
        return np.concatenate([[0], self._names[self._offsets[number] + 1 :][:count]], dtype="i4")

    def framed(self, pieces: np.ndarray, window: Index) -> np.ndarray:
        """Return a block's components, with one pixel of its neighbours all round."""
        framed = np.pad(pieces, 1)
        for axis, view in enumerate((framed, framed.T)):
            across, along = window[axis], window[1 - axis]
            for index, end in ((across.start - 1, 0), (across.stop, -1)):
                if (line := self._lines.get((axis, index))) is not None:
                    view[end] = self._names[line[0, along.start : along.stop + 2]]
        return framed


def _runs(
    framed: np.ndarray, corner: tuple[int, int], shape: tuple[int, ...]
) -> Iterator[tuple[int, int, int, np.ndarray]]:
    """Yield each run of edges in a block: its component, first edge, next edge, and turns."""
    flat, width = framed.ravel(), framed.shape[1]
    steps = _STEPS @ (width, 1)
    lefts = np.roll(steps, 1)
    is_inside = np.pad(framed[1:-1, 1:-1] != 0, 1).ravel()
    # An edge is numbered 4 * pixel + heading.
    edges = np.sort(
        np.concatenate(
            [
                4 * np.flatnonzero((flat != np.roll(flat, -left)) & is_inside) + heading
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

    def in_plane(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = np.column_stack(np.divmod(edge // 4, width)) - 1 + corner
        return cell, 4 * (cell @ (shape[1], 1)) + edge % 4

    numbers, (cell, after) = in_plane(edges)[1], in_plane(following)
    ends, turns = cell + _STARTS[following % 4], following % 4 != heading
    stays = is_inside[following // 4]
    successor = np.where(stays, np.searchsorted(edges, following), len(edges))
    # Runs that enter from outside must be walked from their start. The rest are rings.
    enters = np.ones(len(edges) + 1, bool)
    enters[successor] = False
    onward, seen = successor.tolist(), bytearray(len(edges)) + b"\1"
    for first in (*np.flatnonzero(enters[:-1]).tolist(), *range(len(edges))):
        walk, edge = [], first
        while not seen[edge]:
            seen[edge] = True
            walk.append(edge)
            edge = onward[edge]
        if walk:
            # Cut at its least edge too, so that the least of all a piece's edges starts a run.
            least = walk.index(min(walk))
            for part in filter(None, (walk[:least], walk[least:])):
                run = np.array(part)
                yield (
                    int(flat[pixel[first]]),
                    int(numbers[run[0]]),
                    int(after[run[-1]]),
                    ends[run[turns[run]]],
                )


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
    check_suffix(path, "GeoJSON", ".geojson", ".json")
    grid = grid or Grid.plain(labels.ndim)
    place = grid.georeference if on_map else None
    header: dict[str, object] = {"type": "FeatureCollection", "napari-regularity": FORMAT_VERSION}
    transform = np.eye(2, 3)
    if place and place.transform:
        transform = np.reshape(place.transform[:6], (2, 3))
        if place.crs:
            header["crs"] = {"type": "name", "properties": {"name": crs_name(place.crs)}}
    legend, stack = Legend(names or {}, colors or {}), labels.shape[:-2]
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8") as file:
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
    for piece in trace_components(partial(read_window, labels, plane), labels.shape[-2:], areas):
        points = (ring[::direction, ::-1] for ring in piece.rings())
        geometry: dict[str, object] = {
            "type": "Polygon",
            "coordinates": [(xy @ transform[:, :2].T + transform[:, 2]).tolist() for xy in points],
        }
        name = legend.name(piece.label)
        properties: dict[str, object] = {
            "label": piece.label,
            "name": name,
            "area": round_area(piece.area),
            "area_unit": f"{areas.unit}²" if areas else "pixels",
            "pixels": piece.pixels,
            "objectType": "annotation",
            "classification": {"name": name, "color": legend.rgb(piece.label)},
        }
        if plane:
            index = dict(zip(stack_axis_names(grid), plane, strict=True))
            geometry["plane"] = {
                "c": -1,
                "z": index.get("z", 0),
                "t": index.get("t", 0),
            }
            properties["plane"] = plane
        yield {"type": "Feature", "geometry": geometry, "properties": properties}
