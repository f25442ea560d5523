"""The table of a segmentation, with a row for each class. Its h is that of `measure`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise
from operator import add

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.images.pixels import Plane
from napari_regularity.legend import Legend
from napari_regularity.measurement.exponents import Caveat, Estimator
from napari_regularity.measurement.exponents import Table as Table
from napari_regularity.measurement.texture import TextureSums
from napari_regularity.solvers.parallel import map_row_ranges

_WARNED_OF = Caveat.WHITE_NOISE, Caveat.AT_THE_LIMIT, Caveat.BENT
_STRIP_UNIT, _STRIP_HEIGHT = 16, 16  # rows that keep the bins of c2 aligned; units that fit a cache
_SPECTRUM_POINTS = 101


@dataclass(frozen=True, eq=False)
class RegionSums:
    """The sums of a plane or a tile, with a row for each class."""

    area: np.ndarray  # pixels
    texture: TextureSums

    def __add__(self, other: "RegionSums") -> "RegionSums":
        return RegionSums(self.area + other.area, self.texture + other.texture)


def sum_regions(
    estimator: Estimator,
    plane: Plane,
    labels: np.ndarray,
    classes: Sequence[int],
    origin: Sequence[int],
    inner: tuple[slice, slice] = (slice(None), slice(None)),
) -> RegionSums:
    """Sum a window over each of the `classes` in its uint8 `labels`, as `LocalTexture` does."""
    rows = np.zeros(256, np.int32)
    rows[list(classes)] = np.arange(1, len(classes) + 1)
    area = np.array([np.count_nonzero(labels[inner] == label) for label in classes])
    (first, last, _), unit = inner[0].indices(len(labels)), _STRIP_UNIT * estimator.sensor.step
    margin = -(-estimator.overlap // unit) * unit

    def sum_strip(top: int, bottom: int) -> TextureSums:
        start = max(0, top - margin)
        strip, within = (
            slice(start, bottom + margin),
            (slice(top - start, bottom - start), inner[1]),
        )
        corner = origin[0], origin[1] + start, origin[2]
        local = estimator.local_texture(plane, strip)
        return local.sums(
            _look_up(rows, np.ascontiguousarray(labels[strip])), len(classes), within, corner
        )

    def sum_band(top: int, bottom: int) -> list[TextureSums]:
        cuts = [*range(first + top, first + bottom, _STRIP_HEIGHT * unit), first + bottom]
        return [sum_strip(*each) for each in pairwise(cuts)]

    _ = plane.luminance  # computed once, before the threads ask for it
    bands = map_row_ranges(sum_band, (last - first, labels.shape[1]), unit)
    return RegionSums(area, reduce(add, chain(*bands)))


@kernel
def _look_up(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return ``table[labels]``, without first widening the labels as NumPy does."""
    out = np.empty(labels.shape, table.dtype)
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            out[y, x] = table[labels[y, x]]
    return out


def region_table(parts: Sequence[RegionSums], legend: Legend, estimator: Estimator) -> Table:
    """Return a row for each class of each part, such as the planes of a stack."""
    names = legend.names
    return {
        "label": np.tile(np.array(list(names), np.uint8), len(parts)),
        "name": np.tile(list(names.values()), len(parts)),
        "area": np.concatenate([part.area for part in parts]),
        "share": np.concatenate([class_shares(part.area, legend) for part in parts]),
    } | estimator.columns(TextureSums.concatenate([part.texture for part in parts]))


def class_shares(areas: np.ndarray, legend: Legend) -> np.ndarray:
    """Divide the areas of a legend's classes by the sum of those that count. The others get NaN."""
    counted = np.where([label in legend.ignored for label in legend.names], np.nan, areas)
    return counted / np.maximum(np.nansum(counted, axis=-1, keepdims=True), 1)


def with_shares(table: Table, legend: Legend) -> Table:
    """Return a table of classes, for one plane or many, with the shares that this legend gives."""
    legend = legend.for_labels(table["label"].tolist())
    return table | {
        "share": class_shares(table["area"].reshape(-1, len(legend.names)), legend).ravel()
    }


def exponent_warnings(labels: Sequence[int], caveats: Sequence[Caveat]) -> list[str]:
    """Return a warning for each reason why h means little, however many classes it holds for."""
    warnings = []
    for caveat in _WARNED_OF:
        if names := [str(n) for n, each in zip(labels, caveats, strict=True) if each is caveat]:
            *others, last = names
            classes = f"classes {', '.join(others)} and {last}" if others else f"class {last}"
            warnings.append(f"The h of {classes} means little: {caveat.value}.")
    return warnings


def spectrum(h: float, c2: float) -> tuple[np.ndarray, np.ndarray]:
    """Return exponents x, and the dimension of the points that have each: ``2 + (x - h)² / 2 c2``.

    That is the multifractal spectrum to second order. Without bursts it is the one point (h, 2).
    """
    if not c2 < 0:
        return np.array([h]), np.array([2.0])
    shares = np.linspace(-1, 1, _SPECTRUM_POINTS)
    return h + 2 * np.sqrt(-c2) * shares, 2 * (1 - shares**2)
