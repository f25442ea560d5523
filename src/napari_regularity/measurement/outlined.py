"""The objects to measure, whether they came as labels or as polygons, window by window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from skimage import measure

from napari_regularity.arrays import Array, ImageLike
from napari_regularity.images.source import Window, load, matching


class Objects(Protocol):
    def layers(self, window: Window) -> list[np.ndarray]:
        """The labels in a window: one array, or several where objects overlap."""

    def expected(self) -> np.ndarray:
        """The labels that get a row even if they hold no pixel."""


@dataclass(frozen=True, eq=False)
class Labelled:
    labels: Array

    def layers(self, window: Window) -> list[np.ndarray]:
        labels = np.ma.filled(load(self.labels[window]), 0)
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


class Outlined:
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
            inside = filled([ring - low[n] for ring in outline.rings], *(high[n] - low[n]))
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
        return Outlined([_outline(item, n) for n, item in enumerate(labels, 1)])
    return Labelled(matching("labels", cast(ImageLike, labels), shape))


def connected_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number from 1 for each connected piece of a label in a plane, and each piece's label."""
    pieces, owners = np.zeros(labels.shape, np.int32), []
    count = 0
    for index in np.ndindex(labels.shape[:-2]):
        plane = Labelled(labels).layers((*index, slice(None), slice(None)))[0]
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


def filled(rings: Sequence[np.ndarray], height: int, width: int) -> np.ndarray:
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
