"""Labelling of one plane or tile, with its confidence and the merging of small fragments."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csgraph

from napari_regularity.images.cells import apply_curve, blur, sample_cells, upsample_cells
from napari_regularity.images.zoom import resize, resize_nearest
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.measurement.regions import RegionSums, sum_regions
from napari_regularity.methods.base import Patch, Seeds, group_stacks
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.prepare import label_lookup, scribbles_to_seeds, seen_scribbles
from napari_regularity.progress import map_threads

_NEAR, _FAR = 4, 8  # radii in cells, over which confidence is pooled
_PRIOR = 7.0  # log-odds that a region lends its own label; chance alone rarely outweighs it
_COLOUR_TOLERANCE = 0.003  # of the exposure's span
_MAX_ROUNDS = 32  # of merging fragments
_MAP_RADIUS = 8  # cells, over which slopes are blurred within a class


class LabelledPatch:
    """The labels of a patch under fitted classes. Its maps are computed on first use."""

    def __init__(
        self,
        patch: Patch,
        fitted: FittedClasses,
        scribbles: np.ndarray | None,
        model_labels: np.ndarray | None = None,
    ) -> None:
        """Label the patch, unless `model_labels` already holds the classes in the model's order."""
        self.patch, self.fitted, self.scribbles = patch, fitted, scribbles
        self._arguments = patch.seen, fitted.model, fitted.settings
        plane = patch.plane
        self.has_data = bool(plane.valid.any() and patch.seen.plane.valid.any())
        self._denoised = None
        # The labels as if nothing were missing.
        self._unmasked = np.zeros(plane.shape, np.uint8)
        if self.has_data:
            self._unmasked = self._label_textures(model_labels)
            self._denoised = fitted.algorithm.denoised(*self._arguments)
        self.labels = self._unmasked * plane.valid
        for colour, label in fitted.flat.items():
            coloured = resize_nearest(_has_colour(patch.seen, colour), plane.shape)
            self.labels[plane.flat & ~plane.valid & coloured] = label
        if scribbles is not None:
            np.copyto(self.labels, scribbles, where=(scribbles != 0) & (plane.valid | plane.flat))

    def renumbered(self, fitted: FittedClasses) -> "LabelledPatch":
        """Return a copy with the labels of `fitted`, for a patch labelled in the model's order."""
        return LabelledPatch(self.patch, fitted, self.scribbles, self._unmasked.copy())

    @cached_property
    def regularity(self) -> np.ndarray:
        """The denoised map of h, float32; NaN where there is none."""
        plane = self.patch.plane
        if not self.has_data:
            return np.full(plane.shape, np.nan, np.float32)
        if (denoised := self._denoised) is None:
            return _mask_missing(self.patch, self._calibrated_within_classes())
        curve = self.fitted.curve()
        return self.patch.cached(_regularity_from_slopes, denoised, curve.inputs, curve.outputs)

    @cached_property
    def confidence(self) -> np.ndarray:
        """The confidence of each pixel's label, 0..1; 1 where it was painted."""
        confidence = (self.labels != 0).astype(np.float32)
        if self.has_data and self.fitted.model.n_classes > 1:
            fitted = self.fitted
            cells = resize_nearest(self._cells, self.patch.seen.leaders.slope.shape)
            classes = label_lookup(fitted.labels).take(cells)
            of_cells = fitted.algorithm.confidence(*self._arguments, classes)
            if of_cells is None:
                costs = fitted.algorithm.costs(*self._arguments)
                of_cells = cell_confidence(cells, fitted.labels, costs)
            of_cells = resize(of_cells, self._cells.shape)
            pixels = upsample_cells(of_cells, self.fitted.analysis.cell, confidence.shape)
            np.copyto(
                confidence, pixels.clip(0, 1), where=self.patch.plane.valid & (self.labels != 0)
            )
        if self.scribbles is not None:
            confidence[(self.scribbles != 0) & (self.labels != 0)] = 1
        return confidence

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(classes, rows, columns), float32, in which a pixel's label is the likeliest class."""
        fitted, plane = self.fitted, self.patch.plane
        odds = np.full((len(fitted.labels), *plane.shape), np.nan, np.float32)
        if not self.has_data:
            return odds
        cells = resize_nearest(self._cells, self.patch.seen.leaders.slope.shape)
        classes = label_lookup(fitted.labels).take(cells)
        of_cells = fitted.algorithm.probabilities(self.patch.seen, fitted.model, classes)
        for layer, values in zip(odds, of_cells, strict=True):
            values = resize(values, self._cells.shape)
            layer[:] = upsample_cells(values, fitted.analysis.cell, plane.shape)
        # The labels also follow strokes, edges and linked planes, and have the last word.
        lead = odds.max(axis=0) * np.float32(1.01)
        for layer, label in zip(odds, fitted.labels, strict=True):
            np.copyto(layer, lead, where=self.labels == label)
            if self.scribbles is not None:
                is_known = label_lookup(fitted.labels).take(self.scribbles) != 0
                np.copyto(layer, self.scribbles == label, where=is_known)
        return np.where(plane.valid, odds / odds.sum(axis=0), np.float32(np.nan))

    def sums(
        self, estimator: Estimator, number: int, inner: tuple[slice, slice] = np.s_[:, :]
    ) -> RegionSums:
        """Return the sums of each class in `inner`, for the plane with this number in its stack."""
        origin, classes = (number, *self.patch.corner), self.fitted.all_labels
        return sum_regions(estimator, self.patch.plane, self.labels, classes, origin, inner)

    @cached_property
    def _cells(self) -> np.ndarray:
        return sample_cells(self._unmasked, self.fitted.analysis.cell)

    def _label_textures(self, labels: np.ndarray | None) -> np.ndarray:
        fitted, plane = self.fitted, self.patch.plane
        if fitted.model.n_classes == 1:
            return np.full(plane.shape, fitted.labels[0], np.uint8)
        if labels is None:
            seeds = _seeds(self.patch, self.scribbles, fitted)
            labels = fitted.algorithm.label(*self._arguments, seeds)
        labels = resize_nearest(labels, plane.shape)
        if fitted.labels != tuple(range(1, len(fitted.labels) + 1)):
            labels = np.array([0, *fitted.labels], np.uint8).take(labels)
        if fitted.min_area > 1:
            labels = merge_fragments(labels, plane.valid, fitted.min_area, self.scribbles)
        return labels

    def _calibrated_within_classes(self) -> np.ndarray:
        """Blur the slopes within each class, for a method with no map of h of its own."""
        leaders = self.patch.leaders
        smooth = leaders.slope.copy()
        for label in self.fitted.labels:
            inside = self._cells == label
            if inside.any():
                weight = inside * (leaders.data_weight + np.float32(1e-4))
                total, mass = (blur(a, _MAP_RADIUS) for a in (weight * leaders.slope, weight))
                np.divide(total, mass, out=smooth, where=inside)
        h = self.fitted.calibration()(smooth)
        return upsample_cells(h, leaders.analysis.cell, self.patch.plane.shape)


def label_patches(
    patches: Sequence[Patch],
    fitted: FittedClasses,
    scribbles: Sequence[np.ndarray | None],
    wanted: Sequence[int] | None = None,
) -> list[LabelledPatch]:
    """Label all patches, or those at the positions `wanted`.

    `patches` must hold every plane of each stack that one of them is in.
    """
    linked_labels: dict[int, np.ndarray] = {}
    seen = [patch.seen for patch in patches]
    for stack, positions in group_stacks(seen) if fitted.model.n_classes > 1 else ():
        if stack.coupling is not None:
            seeds = [_seeds(patches[n], scribbles[n], fitted) for n in positions]
            labels = fitted.algorithm.label_linked(stack, fitted.model, fitted.settings, seeds)
            linked_labels.update(zip(positions, labels or (), strict=False))
    return map_threads(
        lambda n: LabelledPatch(patches[n], fitted, scribbles[n], linked_labels.get(n)),
        wanted or range(len(patches)),
    )


def total_sums(pieces: Sequence[LabelledPatch], estimator: Estimator) -> RegionSums:
    """Add up the sums of some pieces, as if they were the planes of one stack."""
    sums = map_threads(lambda n: pieces[n].sums(estimator, n), range(len(pieces)))
    return sum(sums[1:], sums[0])


def cell_confidence(cells: np.ndarray, labels: Sequence[int], costs: np.ndarray) -> np.ndarray:
    """Return 0..1 for each cell: low near a border, and where the costs favour another class."""
    costs = np.array([blur(cost, _NEAR) for cost in costs])
    against = np.minimum(costs - costs.min(axis=0) - np.float32(_PRIOR), 30)
    confidence = np.zeros(cells.shape, np.float32)
    for label, log_odds in zip(labels, against, strict=True):
        inside = cells == label
        agreement = (blur(inside, _NEAR) + blur(inside, _FAR)) / 2
        confidence += inside * agreement / (1 + np.exp(log_odds))
    return confidence


def merge_fragments(
    labels: np.ndarray, valid: np.ndarray, min_area: float, scribbles: np.ndarray | None
) -> np.ndarray:
    """Give each 4-connected fragment under `min_area` the label of its largest neighbour.

    A fragment that the user painted in stays, and so does one with only missing pixels around it.
    The work is done on runs of equal labels along the rows. A label image has few, so this is fast
    enough to follow a slider.
    """
    values = (labels * valid).ravel()
    changes = np.ones(values.size, bool)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    changes[:: labels.shape[1]] = True
    starts = np.flatnonzero(changes)
    lengths, original = np.diff(starts, append=values.size), values[starts]
    first, second = _adjacent_runs(starts, labels.shape)
    both_valid = (original[first] != 0) & (original[second] != 0)
    first, second = first[both_valid], second[both_valid]

    runs = original
    for _ in range(_MAX_ROUNDS):
        same = runs[first] == runs[second]
        links = coo_array((same[same], (first[same], second[same])), (len(runs), len(runs)))
        count, fragment = csgraph.connected_components(links, directed=False)
        area = np.bincount(fragment, lengths)
        small = area < min_area
        if scribbles is not None:
            small[fragment[np.searchsorted(starts, np.flatnonzero(scribbles), "right") - 1]] = False
        # Ranks break ties, so that two equal fragments do not swap labels.
        by_size = np.lexsort((area, ~small))
        rank = np.argsort(by_size)
        a, b = fragment[first[~same]], fragment[second[~same]]
        largest = rank.copy()
        np.maximum.at(largest, np.r_[a, b], rank[np.r_[b, a]])
        host = np.where(small, by_size[largest], np.arange(count))
        if (host == np.arange(count)).all():
            break
        fragment_labels = np.empty(count, np.uint8)
        fragment_labels[fragment] = runs
        runs = fragment_labels[host][fragment]
    if runs is original:
        return labels
    return np.where(valid, runs.repeat(lengths).reshape(labels.shape), labels)


def _adjacent_runs(starts: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of runs that share an edge."""
    height, width = shape
    corners = np.r_[starts[starts < (height - 1) * width], starts[starts >= width] - width]
    above, below = (np.searchsorted(starts, corners + step, "right") - 1 for step in (0, width))
    right = np.flatnonzero(starts % width)
    return np.r_[above, right - 1], np.r_[below, right]


def _seeds(patch: Patch, scribbles: np.ndarray | None, fitted: FittedClasses) -> Seeds:
    return scribbles_to_seeds(seen_scribbles(patch, scribbles), fitted.labels, patch.seen.plane)


def _has_colour(patch: Patch, colour: tuple[float, ...]) -> np.ndarray:
    """Mask the pixels of this colour, give or take what matching an exposure can miss by."""
    differences = np.abs(patch.plane.original - np.reshape(colour, (-1, 1, 1)))
    return (differences <= _COLOUR_TOLERANCE * patch.exposure.span.max()).all(axis=0)


def _regularity_from_slopes(
    patch: Patch, denoised: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    return _mask_missing(patch, apply_curve(resize(denoised, patch.plane.shape), inputs, outputs))


def _mask_missing(patch: Patch, h: np.ndarray) -> np.ndarray:
    h = h.astype(np.float32, copy=False)
    if (missing := ~patch.plane.valid | patch.plane.flat).any():
        h[missing] = np.nan
    return h
