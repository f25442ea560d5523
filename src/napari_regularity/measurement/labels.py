"""The objects to measure, given as labels or as polygons."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from skimage import measure

from napari_regularity.images.source import Array, ImageLike, Window, broadcast_to_image, load_array
from napari_regularity.progress import checkpoint

_MAX_TO_SPLIT = 2**28  # pixels; it is done in memory


class Objects(Protocol):
    """Labelled objects on an image, which are read one window at a time."""

    def layers(self, window: Window) -> list[np.ndarray]:
        """Return the labels in a window: one array, or several where objects overlap."""

    def expected(self) -> np.ndarray:
        """Return the labels that get a row even if they hold no pixel."""


@dataclass(frozen=True, eq=False)
class LabelObjects:
    """Objects that are given as an array of labels, with 0 for the background."""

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


def open_objects(labels: ObjectsLike | None, shape: tuple[int, ...]) -> Objects:
    """Open labels of the image's shape or a list of polygons. None makes the image one object."""
    if labels is None:
        return LabelObjects(np.broadcast_to(np.uint8(1), shape))
    if isinstance(labels, list | tuple) and all(_is_polygon(item, len(shape)) for item in labels):
        return PolygonObjects([_outline(item, n) for n, item in enumerate(labels, 1)])
    return LabelObjects(broadcast_to_image("labels", cast(ImageLike, labels), shape))


def connected_pieces(
    labels: Array, *, per_plane: bool = False, classes: Sequence[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Number the connected pieces of the labels from 1, and return them with each piece's label.

    Pixels connect by their sides, and through the planes of a volume unless `per_plane`. With
    `classes`, other labels have no pieces.
    """
    if labels.size > _MAX_TO_SPLIT:
        raise ValueError(
            "These labels are too large to split into pieces. Use a part of the image or a "
            "coarser level, or measure the labels as they are."
        )
    pieces, owners, count = np.zeros(labels.shape, np.int32), [], 0
    for index in np.ndindex(labels.shape[: -2 if per_plane else -3]):
        values = LabelObjects(labels).layers((*index, ...))[0]
        if classes is not None:
            values = values * np.isin(values, classes)
        numbers, n_pieces = measure.label(values, connectivity=1, return_num=True)
        owner = np.zeros(n_pieces + 1, values.dtype)
        owner[numbers] = values
        pieces[index] = np.where(numbers, numbers + count, 0)
        owners.append(owner[1:])
        count += n_pieces
    return pieces, np.concatenate(owners)


def shape_columns(
    labels: np.ndarray, wanted: np.ndarray, sides: np.ndarray
) -> dict[str, np.ndarray]:
    """Return scikit-image's measures of shape for the `wanted` labels of a plane or a volume.

    A label that does not occur gets NaN. So does the perimeter, unless the pixels are square.
    """
    compact = CompactLabels.of(labels.reshape(-1, labels.shape[-1]))
    names = ["equivalent_diameter_area", "axis_major_length", "axis_minor_length", "extent"]
    names += ["eccentricity", "solidity", "perimeter_crofton"] if labels.ndim == 2 else []
    table = {name: np.full(len(wanted), np.nan) for name in names}
    is_square = np.isclose(sides[-1], sides[-2], rtol=1e-3)
    rows = np.searchsorted(wanted, compact.labels) + 1
    rows = np.r_[0, np.where(np.isin(compact.labels, wanted), rows, 0)].astype(np.int32)
    spacing = np.r_[sides[:-1], sides[-2] if is_square else sides[-1]]
    for region in measure.regionprops(rows[compact.rows].reshape(labels.shape), spacing=spacing):
        checkpoint()
        for name in names if is_square or labels.ndim > 2 else names[:-1]:
            with suppress(ValueError):  # the root of a rounding error, in a flat body
                table[name][region.label - 1] = region[name]
    return table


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
    """Mask the pixels whose centres, at whole (row, column), lie within an odd number of rings.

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


@dataclass(frozen=True, eq=False)
class CompactLabels:
    """The labels of a window as rows of a table. Row 0 is the background's."""

    labels: np.ndarray  # rising, one for each row from 1
    rows: np.ndarray  # int32, a pixel each

    @classmethod
    def of(cls, labels: np.ndarray) -> "CompactLabels":
        """Number the labels that occur in a window."""
        # Sorting the runs is many times faster than sorting the pixels.
        starts, lengths = _runs(labels)
        values = labels.ravel()[starts]
        present = np.unique(values[values != 0])
        rows = np.where(values == 0, 0, np.searchsorted(present, values) + 1).astype(np.int32)
        return cls(present, rows.repeat(lengths).reshape(labels.shape))


def extents(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Return for each row from 1 its number of pixels, and the sums of their two coordinates."""
    starts, lengths = _runs(rows)
    y, x = np.divmod(starts, rows.shape[1])
    columns = lengths, lengths * y, lengths * (x + (lengths - 1) / 2)
    owners = rows.ravel()[starts]
    return np.stack([np.bincount(owners, column, n_rows + 1)[1:] for column in columns], axis=1)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of one value along a row starts, and its length."""
    changes = np.ones(values.shape, bool)
    np.not_equal(values[:, 1:], values[:, :-1], out=changes[:, 1:])
    starts = np.flatnonzero(changes)
    return starts, np.diff(starts, append=values.size)
