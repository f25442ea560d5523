"""The objects to measure, given as labels or as polygons, and their interior pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from skimage import measure

from napari_regularity.compiled import kernel
from napari_regularity.estimation.wavelets import filter_footprint
from napari_regularity.images.source import Array, ImageLike, Window, broadcast_to_image, load_array


class Objects(Protocol):
    def layers(self, window: Window) -> list[np.ndarray]:
        """The labels in a window: one array, or several where objects overlap."""

    def expected(self) -> np.ndarray:
        """The labels that get a row even if they hold no pixel."""


@dataclass(frozen=True, eq=False)
class LabelObjects:
    labels: Array

    def layers(self, window: Window) -> list[np.ndarray]:
        labels = np.ma.filled(load_array(self.labels[window]), 0)
        if labels.dtype.kind == "f":
            labels = np.where(np.isnan(labels), 0, labels)
            if not (np.isfinite(labels).all() and (labels == np.round(labels)).all()):
                raise ValueError(
                    "labels must be whole numbers, with 0 for the background. "
                    "Check that the image and the labels are not swapped."
                )
        if labels.dtype.kind in "fb":
            labels = labels.astype(np.int64)
        return [labels]

    def expected(self) -> np.ndarray:
        return self.layers((0,) * (self.labels.ndim - 2) + (slice(0, 0),) * 2)[0].ravel()


@dataclass(frozen=True, eq=False)
class Outline:
    """One object. A pixel belongs to it if its centre lies within an odd number of `rings`."""

    rings: Sequence[np.ndarray]  # each (vertices, 2): rows and columns
    plane: tuple[int, ...] = ()  # its index in a stack; none for every plane


ObjectsLike: TypeAlias = ImageLike | Sequence[Outline | ArrayLike]


class PolygonObjects:
    """Polygons, labelled from 1 in their order. Each is measured whole, whatever it overlaps."""

    def __init__(self, outlines: Sequence[Outline]) -> None:
        self._outlines = outlines
        corners = [np.concatenate(outline.rings) for outline in outlines]
        self._low = np.ceil([c.min(axis=0) for c in corners]).reshape(-1, 2)
        self._high = np.floor([c.max(axis=0) for c in corners]).reshape(-1, 2) + 1

    def layers(self, window: Window) -> list[np.ndarray]:
        start, stop = np.array([(part.start, part.stop) for part in window[-2:]]).T
        low, high = (np.clip(ends, start, stop).astype(int) for ends in (self._low, self._high))
        layers = [np.zeros(stop - start, np.int32)]
        for n in np.flatnonzero((low < high).all(axis=1)).tolist():
            outline = self._outlines[n]
            if outline.plane not in ((), tuple(window[:-2])):
                continue
            inside = fill_polygon([ring - low[n] for ring in outline.rings], *(high[n] - low[n]))
            box = tuple(map(slice, low[n] - start, high[n] - start))
            free = next((layer for layer in layers if not layer[box][inside].any()), None)
            if free is None:
                layers.append(free := np.zeros_like(layers[0]))
            free[box][inside] = n + 1
        return layers

    def expected(self) -> np.ndarray:
        return np.arange(1, len(self._outlines) + 1, dtype=np.int32)


def open_objects(labels: ObjectsLike, shape: tuple[int, ...]) -> Objects:
    """Labels of the image's shape, or a list of polygons as a Shapes layer holds them."""
    if isinstance(labels, list | tuple) and all(_is_polygon(item, len(shape)) for item in labels):
        return PolygonObjects([_outline(item, n) for n, item in enumerate(labels, 1)])
    return LabelObjects(broadcast_to_image("labels", cast(ImageLike, labels), shape))


def connected_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number from 1 for each connected piece of a label in a plane, and each piece's label."""
    pieces, owners = np.zeros(labels.shape, np.int32), []
    count = 0
    for index in np.ndindex(labels.shape[:-2]):
        plane = LabelObjects(labels).layers((*index, slice(None), slice(None)))[0]
        found, n_found = measure.label(plane, connectivity=1, return_num=True)
        owner = np.zeros(n_found + 1, plane.dtype)
        owner[found] = plane
        pieces[index] = np.where(found, found + count, 0)
        owners.append(owner[1:])
        count += n_found
    return pieces, np.concatenate(owners)


def _is_polygon(item: Outline | ArrayLike, ndim: int) -> bool:
    if isinstance(item, Outline):
        return True
    return np.ndim(item) == 2 and np.shape(item)[1] in (2, ndim)


def _outline(item: Outline | ArrayLike, number: int) -> Outline:
    if isinstance(item, Outline):
        return item
    vertices = np.asarray(item, np.float64)
    if len(vertices) < 3 or not np.isfinite(vertices).all():
        raise ValueError(f"Polygon {number} must have three or more vertices, all finite.")
    plane = np.round(vertices[:, :-2])
    if (plane != plane[0]).any():
        raise ValueError(f"Polygon {number} runs through several planes. Draw it within one.")
    return Outline([vertices[:, -2:]], tuple(map(int, plane[0])))


def fill_polygon(rings: Sequence[np.ndarray], height: int, width: int) -> np.ndarray:
    """The pixels whose centres, at whole (row, column), lie within an odd number of rings.

    Polygons that share a side share no pixel.
    """
    crossings = np.zeros((height, width + 1), np.uint8)
    for ring in rings:
        (y0, x0), (y1, x1) = ring.T, np.roll(ring, -1, axis=0).T
        first, last = (np.clip(np.ceil(f(y0, y1)), 0, height) for f in (np.minimum, np.maximum))
        counts = (last - first).astype(int)
        side = np.arange(len(ring)).repeat(counts)
        y = first[side] + np.arange(len(side)) - (counts.cumsum() - counts)[side]
        x = x0[side] + (y - y0[side]) * (x1 - x0)[side] / (y1 - y0)[side]
        np.add.at(crossings, (y.astype(int), np.clip(np.ceil(x), 0, width).astype(int)), 1)
    return (crossings.cumsum(axis=1, dtype=np.uint8)[:, :-1] & 1).astype(bool)


_WIDEST = 2**16 - 1


@dataclass(frozen=True, eq=False)
class CompactLabels:
    """The labels of a window as rows of a table. Row 0 is the background's."""

    labels: np.ndarray  # rising, one for each row from 1
    rows: np.ndarray  # int32, a pixel each

    @classmethod
    def of(cls, labels: np.ndarray) -> "CompactLabels":
        # Sorting the runs is many times faster than sorting the pixels.
        starts, lengths = _runs(labels)
        values = labels.ravel()[starts]
        found = np.unique(values[values != 0])
        rows = np.where(values == 0, 0, np.searchsorted(found, values) + 1).astype(np.int32)
        return cls(found, rows.repeat(lengths).reshape(labels.shape))


def extents(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """For each row from 1: its number of pixels, and the sums of their two coordinates."""
    starts, lengths = _runs(rows)
    y, x = np.divmod(starts, rows.shape[1])
    columns = lengths, lengths * y, lengths * (x + (lengths - 1) / 2)
    owners = rows.ravel()[starts]
    return np.stack([np.bincount(owners, column, n_rows + 1)[1:] for column in columns], axis=1)


class Interiors:
    """An edge, or a neighbour with more contrast, would swamp a coefficient that touched it."""

    def __init__(self, rows: np.ndarray, wavelet: str, cell: int) -> None:
        self._rows, self._wavelet, self._cell = rows, wavelet, cell
        self._sides = np.zeros(rows.shape, np.uint16)
        _largest_squares(rows, self._sides)

    def owners(self, scale: int, span: int, tail: float = 1e-3) -> np.ndarray:
        """For each square of `span` cells: the row that holds all that `scale` sees there, or 0."""
        cell, (before, after) = self._cell, filter_footprint(self._wavelet, scale, tail)
        last = span * cell - 1 + after
        corners = np.s_[last::cell, last::cell]
        inside = self._rows[corners] * (self._sides[corners] > last + before)
        owners = np.zeros([-(-n // cell) for n in self._rows.shape], np.int32)
        owners[: inside.shape[0], : inside.shape[1]] = inside
        return owners


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of one value along a row starts, in row-major order, and its length."""
    changes = np.ones(values.shape, bool)
    np.not_equal(values[:, 1:], values[:, :-1], out=changes[:, 1:])
    starts = np.flatnonzero(changes)
    return starts, np.diff(starts, append=values.size)


@kernel
def _largest_squares(rows: np.ndarray, sides: np.ndarray) -> None:
    """The side of the largest square of one value that ends at each pixel."""
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            own, side = rows[y, x], 1
            if y and x and own == rows[y - 1, x] == rows[y, x - 1] == rows[y - 1, x - 1]:
                side += min(sides[y - 1, x], sides[y, x - 1], sides[y - 1, x - 1], _WIDEST - 1)
            sides[y, x] = side
