"""Point counting: random points on a map, and the classes' shares from a person's answers at them.

Every labelled pixel is equally likely to be drawn, whatever its class, so the answers remain a
valid sample when the map changes. The map serves only afterwards, to post-stratify them.

References
----------
Olofsson and others (2014), doi:10.1016/j.rse.2014.02.015, for shares from a stratified sample.
Stevens and Olsen (2004), doi:10.1198/016214504000000250, for sampling along a space-filling curve.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

from napari_regularity import checks
from napari_regularity.images.areas import PixelAreas, pixel_areas
from napari_regularity.images.geometry import Grid, unit_in_meters
from napari_regularity.images.source import ImageLike, load_array
from napari_regularity.images.stacks import voxel_depth
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint

Maps: TypeAlias = ImageLike | Sequence[ImageLike]

_BLOCK = 1024
_MAX_LABEL = 255
_N_DEPTHS = 24  # bins of the distance from a border, in half octaves
_DEPTH_STEP = 2  # pixels; the distance is measured on a grid this coarse
_POINTS_PER_STRATUM = 25
_MAX_STRATA_PER_CLASS = 3
_POINTS_PER_CELL = 4
_PRIOR = 1.0  # answers for a class, and against it, that all strata together start with
# The pixels that a point stands for lie closer together than it does to the next point.
_CLOSENESS = 1.5


def sample_points(labels: Maps, n_points: int, seed: int = 0) -> np.ndarray:
    """Draw random points, spread evenly over the labelled pixels, for a person to classify.

    The first points of a sample are a sample too, so one may stop early. With the same `seed` and
    the same unlabelled pixels, a larger `n_points` only appends points.

    Parameters
    ----------
    labels
        A map or a volume of labels, in a NumPy, Dask or Zarr array, or a list of them. No point
        lies on label 0. The other labels play no part.
    n_points
        How many to draw. 200 give a share to within about 5 percentage points.
    seed
        Picks the sample.

    Returns
    -------
    Integers of shape ``(n_points, labels.ndim)``, a distinct pixel in each row. For a list, a
    first column counts its images.

    Examples
    --------
    >>> sample_points(phantom("ellipse", (256, 256)), 200).shape
    (200, 2)
    """
    if not checks.is_integer(n_points) or n_points < 1:
        raise ValueError(f"n_points must be a whole number above 0, not {n_points!r}.")
    blocks = _list_blocks(labels)
    ends = np.cumsum([np.count_nonzero(values) for _, values in _read_blocks(blocks)])
    if n_points > ends[-1]:
        raise ValueError(f"labels has {ends[-1]} labelled pixels, too few for {n_points} points.")
    ranks = _draw_ranks(int(ends[-1]), n_points, np.random.default_rng(seed))
    owners = np.searchsorted(ends, ranks, side="right")
    points = np.zeros((n_points, 1 + max(block.array.ndim for block in blocks)), np.int64)
    for number in np.unique(owners):
        block, values = blocks[number], blocks[number].read()
        order = _hilbert_order(values.shape)
        order = order[values.ravel()[order] > 0]
        pixels = order[ranks[owners == number] - ends[number] + len(order)]
        points[owners == number, 0] = block.image
        points[owners == number, -block.array.ndim :] = block.corner
        points[owners == number, -2:] += np.transpose(np.unravel_index(pixels, values.shape))
    return points if _is_list(labels) else points[:, 1:]


def estimate_shares(
    labels: Maps,
    points: ArrayLike,
    answers: ArrayLike,
    *,
    names: Mapping[int, str] | None = None,
    ignored: Collection[int] = (),
    pixel_area: float | Sequence[float] = 1.0,
) -> dict[str, np.ndarray]:
    """Estimate each class's true share and area, and the map's accuracy, from answered points.

    Parameters
    ----------
    labels
        As for `sample_points`. It may be another map of the same pixels than the one that the
        points were drawn on. A better map gives narrower intervals.
    points
        Those of `sample_points`, the first of them, or any other points that were drawn with an
        equal chance for every labelled pixel. Points that now lie on label 0 are left out.
    answers
        The true label at each point, or 0 for "cannot tell".
    names
        The name of each label. A class that is named gets a row even if nothing has its label.
    ignored
        Labels, such as that of glass or cloud, that count neither in shares nor in accuracy.
    pixel_area
        The area of a pixel or the volume of a voxel, or one for each image of a list.

    Returns
    -------
    A dict of columns with a row for each class: ``label``, ``name``, the number ``n_points`` of
    answers with that label, the uncorrected ``map_share``, and ``share``, ``area`` and the whole
    map's ``accuracy``. These three have 95 % intervals, as in ``share_low`` and ``share_high``.

    Examples
    --------
    >>> truth = phantom("ellipse", (256, 256))
    >>> labels = np.roll(truth, 20, axis=0)
    >>> points = sample_points(labels, 200)
    >>> table = estimate_shares(labels, points, truth[tuple(points.T)])
    >>> bool(table["share_low"][1] < np.mean(truth == 2) < table["share_high"][1])
    True
    """
    if np.shape(answers) != np.shape(points)[:1]:
        raise ValueError(
            f"answers must have one label for each point, but has shape {np.shape(answers)}, and "
            f"points {np.shape(points)}."
        )
    counter = PointCounter(labels, points, pixel_area)
    return counter.estimate(answers, names=names, ignored=ignored)


def common_pixel_sizes(
    images: Sequence[tuple[Grid, Sequence[int]]], unit: str = ""
) -> tuple[list[float | PixelAreas], str]:
    """Return `pixel_area` for maps with these grids and shapes, and the unit of their areas.

    Volumes get the volume of a voxel. Lengths are in `unit`, or else in that of the first grid.
    Unless all state their pixel size, the unit is the pixel.
    """
    areas = [each for grid, shape in images if (each := pixel_areas(grid, shape))]
    meters = [size for each in areas if (size := unit_in_meters(each.unit))]
    if len(meters) < len(images):
        return [1.0] * len(images), "pixel"
    depths = [voxel_depth(grid) or 0.0 for grid, _ in images]
    is_volume = all(depths)
    unit = unit if unit_in_meters(unit) else areas[0].unit
    sizes: list[float | PixelAreas] = []
    for each, size, depth in zip(areas, meters, depths, strict=True):
        ratio = size / (unit_in_meters(unit) or 1)
        sizes.append(
            replace(each, lattice=each.lattice * (depth * ratio**3 if is_volume else ratio**2))
        )
    return sizes, unit + ("³" if is_volume else "²")


class PointCounter:
    """The strata of a map and of points on it. It reads the map once; each estimate is then quick.

    A stratum is a class of the map at a range of distances from its borders, where most of the
    errors lie. `pixel_area` is as for `estimate_shares`, and may also be a `PixelAreas`.
    """

    def __init__(
        self,
        labels: Maps,
        points: ArrayLike,
        pixel_area: float | PixelAreas | Sequence[float | PixelAreas] = 1.0,
    ) -> None:
        blocks = _list_blocks(labels)
        places = _check_points(points, labels)
        areas = _check_areas(pixel_area, blocks[-1].image + 1)
        # The area of each label at each depth, and the same three facts of each point.
        self._areas = np.zeros((_MAX_LABEL + 1, _N_DEPTHS))
        self._labels, self._depths = np.zeros((2, len(places)), int)
        self._weights = np.zeros(len(places))
        ranks, n_pixels = np.zeros(len(places)), 0
        for block, values in _read_blocks(blocks):
            depths, weights = _border_depths(values), block.pixel_areas(areas[block.image])
            codes = values.astype(np.intp) * _N_DEPTHS + depths
            sums = np.bincount(codes.ravel(), weights.ravel(), self._areas.size)
            self._areas += sums.reshape(self._areas.shape)
            inside, pixels = block.locate(places)
            if inside.any():
                self._labels[inside], self._depths[inside] = values[pixels], depths[pixels]
                self._weights[inside] = weights[pixels]
                order, counts = _hilbert_order(values.shape), np.empty(values.shape, np.int32)
                counts.flat[order] = np.cumsum(values.ravel()[order] > 0)
                ranks[inside] = counts[pixels] + (n_pixels - 0.5)
            n_pixels += int(np.count_nonzero(values))
        if not n_pixels:
            raise ValueError("labels is 0 everywhere, so it has no shares.")
        self._areas[0] = 0
        self._positions = ranks / n_pixels  # along the curve, from 0 to 1
        self.labelled = np.flatnonzero(self._labels)  # the points that count

    def estimate(
        self,
        answers: ArrayLike,
        *,
        names: Mapping[int, str] | None = None,
        ignored: Collection[int] = (),
    ) -> dict[str, np.ndarray]:
        """Return the table of `estimate_shares` from the answers at the first points.

        Before any point has an answer, the estimates are NaN and their intervals are all that is
        possible.
        """
        answers = _check_labels("answers", np.asarray(answers))
        used = np.flatnonzero((answers > 0) & (self._labels[: len(answers)] > 0))
        used = used[np.argsort(self._positions[used], kind="stable")]
        map_areas = self._areas.sum(axis=1)
        # Class 0 stands for any that no point has shown, so that no share is ever certain.
        named = np.array([0, *np.flatnonzero(map_areas), *(names or {})])
        classes = np.union1d(named, answers).astype(int)
        is_counted = ~np.isin(classes, [label for label in ignored if label])
        if not is_counted[1:].any():
            raise ValueError("All classes are ignored, so none has a share.")
        stratum_of = self._stratify(used)
        sample = _StratifiedSample(
            np.bincount(stratum_of.ravel(), self._areas.ravel())[1:] / map_areas.sum(),
            np.array([np.argwhere(stratum_of == n)[0, 0] for n in range(1, stratum_of.max() + 1)]),
            stratum_of[self._labels[used], self._depths[used]] - 1,
            answers[used],
            self._weights[used],
            self._positions[used],
        )
        counted, true, mapped = classes[is_counted][1:], classes[None], sample.map_labels[:, None]
        shares = [sample.ratio(classes, true == label, is_counted) for label in counted]
        areas = [sample.ratio(classes, true == label, True) for label in counted]
        accuracy = sample.ratio(classes, (true == mapped) & is_counted, is_counted)
        with np.errstate(invalid="ignore"):
            map_shares = map_areas[counted] / map_areas[counted].sum()
        table = {
            "label": counted,
            "name": np.array([Legend(names or {}).name(n) for n in counted.tolist()], object),
            "n_points": np.bincount(answers[used], minlength=_MAX_LABEL + 1)[counted],
            "map_share": map_shares,
        }
        for name, rows in (
            ("share", np.array(shares)),
            ("area", np.array(areas) * map_areas.sum()),
            ("accuracy", np.tile(accuracy, (len(counted), 1))),
        ):
            table |= dict(zip((name, f"{name}_low", f"{name}_high"), rows.T, strict=True))
        return table

    def _stratify(self, used: np.ndarray) -> np.ndarray:
        """Number the strata from 1, by label and depth. A class with few points stays whole."""
        stratum_of = np.zeros(self._areas.shape, int)
        for label in np.flatnonzero(self._areas.any(axis=1)):
            areas = self._areas[label]
            middles = (np.cumsum(areas) - areas / 2) / areas.sum()
            depths = self._depths[used][self._labels[used] == label]
            most = int(np.clip(len(depths) // _POINTS_PER_STRATUM, 1, _MAX_STRATA_PER_CLASS))
            for count in range(most, 0, -1):
                parts = np.minimum(middles * count, count - 1).astype(int)
                if np.bincount(parts[depths], minlength=count).min() >= 2:
                    break
            stratum_of[label] = stratum_of.max() + 1 + parts
        return stratum_of


@dataclass(frozen=True, eq=False)
class _StratifiedSample:
    """The answered points in the order of the curve, and the strata that they stand for."""

    shares: np.ndarray  # of the map's area, for each stratum
    map_labels: np.ndarray  # for each stratum
    strata: np.ndarray  # this and the rest have an item for each point
    answers: np.ndarray
    weights: np.ndarray
    positions: np.ndarray

    def ratio(
        self, classes: np.ndarray, numerator: ArrayLike, denominator: ArrayLike
    ) -> tuple[float, float, float]:
        """Estimate the share that one part of the map has of another, with its 95 % interval.

        Each part is a boolean for each stratum and true class. The interval is that of a Beta
        distribution with the mean and the linearized variance of the strata's posteriors.
        """
        shape = len(self.shares), len(classes)
        part, whole = (np.broadcast_to(each, shape) for each in (numerator, denominator))
        columns = np.searchsorted(classes, self.answers)
        if not whole[self.strata, columns].any():
            return np.nan, 0.0, 1.0
        sums = np.zeros(shape)
        np.add.at(sums, (self.strata, columns), self.weights)
        totals = sums.sum(axis=1, keepdims=True)
        is_mapped = classes == self.map_labels[:, None]
        # In a stratum without a point, the map is the best guess.
        frequencies = np.divide(sums, totals, out=is_mapped.astype(float), where=totals > 0)
        masses = self.shares[:, None] * frequencies
        estimate = masses[part].sum() / masses[whole].sum()

        # Kish's effective number of points, since pixels may differ in area.
        squares = np.bincount(self.strata, self.weights**2, shape[0])[:, None]
        sizes = np.divide(totals**2, squares, out=np.zeros_like(totals), where=totals > 0)
        residuals = part - estimate * whole
        residuals = residuals - (frequencies * residuals).sum(axis=1, keepdims=True)
        point_shares = self.shares[self.strata] * self.weights / totals[self.strata, 0]
        sizes /= self._design_effect(residuals[self.strata, columns], point_shares)
        prior = np.where(part, 1 / part.sum(axis=1, keepdims=True).clip(1), 0)
        prior += np.where(part, 0, 1 / (~part).sum(axis=1, keepdims=True).clip(1))
        counts = sizes * frequencies + min(_PRIOR / shape[0], 0.5) * prior
        sizes = counts.sum(axis=1)
        frequencies = counts / sizes[:, None]
        masses = self.shares[:, None] * frequencies
        mean = masses[part].sum() / masses[whole].sum()
        residuals = (part - mean * whole) / masses[whole].sum()
        spreads = (frequencies * residuals**2).sum(axis=1) - (frequencies * residuals).sum(1) ** 2
        variance = (self.shares**2 * spreads / (sizes + 1)).sum()
        size = mean * (1 - mean) / variance - 1
        low, high = special.betaincinv(mean * size, (1 - mean) * size, [0.025, 0.975])
        return estimate, min(low, estimate), max(high, estimate)

    def _design_effect(self, residuals: np.ndarray, shares: np.ndarray) -> float:
        """Estimate the variance of this sample over that of independent points.

        Errors come in patches. The part of their variance that neighbours on the curve share
        counts only as far as the points miss an even spread, which independent points do in full.
        """
        count, terms = len(residuals), residuals * shares
        if count < _POINTS_PER_STRATUM or not terms.any():
            return 1.0
        one_error = np.mean(shares**2)  # It keeps a ratio of few errors near 1.
        ratio = (np.sum(np.diff(terms) ** 2) / 2 + one_error) / (np.sum(terms**2) + one_error)
        local = min(ratio, 1) ** _CLOSENESS
        n_cells = count // _POINTS_PER_CELL
        cells = np.bincount((self.positions * n_cells).astype(int), shares, n_cells)
        unevenness = np.sum((cells - 1 / n_cells) ** 2) / np.sum(shares**2)
        return float(local + (1 - local) * unevenness)


@dataclass(frozen=True, eq=False)
class _Block:
    """A window of one plane of one map."""

    array: Any
    image: int
    corner: tuple[int, ...]

    @property
    def window(self) -> tuple[slice, slice]:
        top, left = self.corner[-2:]
        return slice(top, top + _BLOCK), slice(left, left + _BLOCK)

    def read(self) -> np.ndarray:
        values = load_array(self.array[(*self.corner[:-2], *self.window)])
        return _check_labels("labels", np.ma.filled(values, 0))

    def pixel_areas(self, areas: float | PixelAreas) -> np.ndarray:
        if isinstance(areas, PixelAreas):
            return areas.of(*self.window)
        rest = np.subtract(self.array.shape[-2:], self.corner[-2:])
        return np.full(np.minimum(rest, _BLOCK), areas)

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return which of the points lie in this block, and their rows and columns in it."""
        offsets = places[:, -len(self.corner) :] - self.corner
        inside = (places[:, 0] == self.image) & ~offsets[:, :-2].any(axis=1)
        inside &= ~(offsets[:, -2:] // _BLOCK).any(axis=1)
        return inside, tuple(offsets[inside, -2:].T)


def _is_list(labels: Maps) -> bool:
    """Tell a list of maps from one map that is written as nested lists."""
    return isinstance(labels, list | tuple) and all(np.ndim(each) > 1 for each in labels)


def _list_maps(labels: Any) -> list[Any]:
    maps = labels if _is_list(labels) else [labels]
    maps = [each if hasattr(each, "shape") else np.asarray(each) for each in maps]
    if not maps or any(each.ndim < 2 or 0 in each.shape for each in maps):
        raise ValueError("labels must be an array with rows and columns, or a list of such arrays.")
    return maps


def _list_blocks(labels: Maps) -> list[_Block]:
    return [
        _Block(array, image, (*plane, top, left))
        for image, array in enumerate(_list_maps(labels))
        for plane in np.ndindex(*array.shape[:-2])
        for top in range(0, array.shape[-2], _BLOCK)
        for left in range(0, array.shape[-1], _BLOCK)
    ]


def _read_blocks(blocks: Sequence[_Block]) -> Iterator[tuple[_Block, np.ndarray]]:
    for number, block in enumerate(blocks):
        checkpoint(number / len(blocks))
        yield block, block.read()


def _check_labels(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind not in "biuf" or not np.isin(values, range(_MAX_LABEL + 1)).all():
        raise ValueError(f"{name} must be whole numbers from 0 to {_MAX_LABEL}.")
    return values.astype(np.uint8)


def _check_points(points: ArrayLike, labels: Maps) -> np.ndarray:
    """Return the points as integers, with a first column that counts the images."""
    maps, places = _list_maps(labels), np.asarray(points)
    ndim = max(each.ndim for each in maps)
    width = ndim + 1 if _is_list(labels) else ndim
    if places.ndim != 2 or places.shape[1] != width or places.dtype.kind not in "iuf":
        raise ValueError(f"points must have shape (n, {width}), not {places.shape}.")
    places = np.pad(np.rint(places), [(0, 0), (ndim + 1 - width, 0)])
    limits = np.array([(len(maps), *[1] * (ndim - each.ndim), *each.shape) for each in maps])
    images = np.nan_to_num(places[:, 0]).clip(0, len(maps) - 1).astype(int)
    if not (is_inside := ((places >= 0) & (places < limits[images])).all(axis=1)).all():
        outside = np.asarray(points)[~is_inside][0].tolist()
        raise ValueError(f"The point {outside} lies outside the labels.")
    return places.astype(np.int64)


def _check_areas(pixel_area: Any, n_images: int) -> list[float | PixelAreas]:
    areas = list(pixel_area) if np.ndim(pixel_area) else [pixel_area] * n_images
    if len(areas) != n_images or not all(
        isinstance(area, PixelAreas) or 0 < area < np.inf for area in areas
    ):
        raise ValueError("pixel_area must be a number above 0, or a list with one for each image.")
    return areas


def _draw_ranks(n_pixels: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw distinct integers below `n_pixels` from a scrambled van der Corput sequence.

    Each round halves the intervals, and puts a point at random into each half that is empty.
    """
    positions = rng.random(1)
    while True:
        ranks = (positions * n_pixels).astype(np.int64)
        firsts = np.sort(np.unique(ranks, return_index=True)[1])
        if len(firsts) >= count:
            return ranks[firsts[:count]]
        n_halves = 2 * len(positions)
        empty = (positions * n_halves).astype(np.int64) ^ 1
        positions = np.append(positions, (empty + rng.random(len(empty))) / n_halves)


@lru_cache(maxsize=8)
def _hilbert_order(shape: tuple[int, int]) -> np.ndarray:
    """Return the flat indices of a block's pixels in the order of the Hilbert curve."""
    rows, columns = np.zeros((2, 1), np.int32)
    while (side := rows.max() + 1) < max(shape):
        rows, columns = (
            np.concatenate([columns, rows + side, rows + side, side - 1 - columns]),
            np.concatenate([rows, columns, columns + side, 2 * side - 1 - rows]),
        )
    return (rows * shape[1] + columns)[(rows < shape[0]) & (columns < shape[1])]


def _border_depths(labels: np.ndarray) -> np.ndarray:
    """Bin each pixel's distance from the nearest border between two labels."""
    coarse = labels[::_DEPTH_STEP, ::_DEPTH_STEP]
    is_inner = ndimage.minimum_filter(coarse, 3) == ndimage.maximum_filter(coarse, 3)
    if is_inner.all():
        return np.full(labels.shape, _N_DEPTHS - 1, np.uint8)
    depths = (2 * np.log2(1 + ndimage.distance_transform_edt(is_inner))).astype(np.uint8)
    depths = depths.repeat(_DEPTH_STEP, axis=0).repeat(_DEPTH_STEP, axis=1)
    return depths[: labels.shape[0], : labels.shape[1]]
