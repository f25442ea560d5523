"""The examples that `trained` learns from: scribbled cells, and anchors in the previous result.

Corrections lie on borders and on the hardest spots. A classifier that is fitted to them afresh
takes them for typical, and moves every border in the image. Anchors are cells of the previous
result, with its labels, which stand for what the user has let stand.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_regularity.cache import Cache
from napari_regularity.features import network
from napari_regularity.features.multiscale import FeatureKind
from napari_regularity.images.cells import window_max
from napari_regularity.methods.base import Patch
from napari_regularity.methods.trained.model import (
    TOKEN_UNIT,
    Examples,
    FeatureConfig,
    TrainedModel,
    patch_features,
    patch_token_offset,
    patch_tokens,
    scribbled_cells,
)

_FINE_STROKE_EXAMPLES = 200  # of each class in a place
_MAX_COMPARED = 1000  # cells of a correction
_NEIGHBOURS = np.ones((3, 3))

# These were tuned with a simulated painter; see docs/accuracy/strokes.md. Lengths are in cells.
_BORDER_PREFERENCE, _CONFIDENCE_PREFERENCE = 0.5, 2  # exponents in the chance of being an anchor
_FREE_RADIUS, _FREE_PER_DEPTH, _MAX_FREE_RADIUS = 10, 3, 25  # around a correction
_RIM, _RIM_PER_DEPTH = 2, 2  # the width along borders in which anchors lie
_LEAST_ANCHORS = 0.5  # of those that were drawn
_UNKNOWN_DEPTH = 50  # of a stroke whose class is nowhere in its place


@dataclass(frozen=True)
class Runs:
    """A plane of whole numbers as runs of equal values, which is compact and quick to compare."""

    shape: tuple[int, ...]
    starts: bytes  # uint32: the flat index at which each run begins
    values: bytes  # uint32

    @classmethod
    def encode(cls, plane: np.ndarray) -> "Runs":
        """Find the runs of a plane in row-major order."""
        flat = plane.ravel()
        starts = np.r_[0, 1 + np.flatnonzero(flat[1:] != flat[:-1])].astype(np.uint32)
        return cls(plane.shape, starts.tobytes(), flat[starts].astype(np.uint32).tobytes())

    def decode(self) -> np.ndarray:
        """Return the plane, in the smallest unsigned type that holds it."""
        starts, values = (np.frombuffer(each, np.uint32) for each in (self.starts, self.values))
        lengths = np.diff(starts.astype(np.intp), append=math.prod(self.shape)).astype(np.intp)
        return values.astype(np.min_scalar_type(self.largest)).repeat(lengths).reshape(self.shape)

    @cached_property
    def distinct(self) -> list[int]:
        """The values other than 0, rising."""
        return [
            value for value in np.unique(np.frombuffer(self.values, np.uint32)).tolist() if value
        ]

    @property
    def largest(self) -> int:
        """The largest value."""
        return max(self.distinct, default=0)

    def to_lists(self) -> list[list[int]]:
        """Return the shape, the starts and the values, for JSON."""
        arrays = (np.frombuffer(each, np.uint32) for each in (self.starts, self.values))
        return [list(self.shape), *(array.tolist() for array in arrays)]

    @classmethod
    def from_lists(cls, lists: Any) -> "Runs":
        """Check and rebuild the runs of `to_lists`, without decoding them."""
        shape, starts, values = (np.array(each, np.int64) for each in lists)
        if not (shape.shape == (2,) and starts.ndim == 1 and starts.shape == values.shape):
            raise ValueError("a list has the wrong length")
        is_rising = starts[:1].tolist() == [0] and (np.diff(starts, append=shape.prod()) > 0).all()
        if not (is_rising and shape.min() > 0 <= values.min() and 0 < values.max() < 2**31):
            raise ValueError("a number is out of range")
        return cls(
            tuple(shape.tolist()), *(a.astype(np.uint32).tobytes() for a in (starts, values))
        )


class LabelledModel(NamedTuple):
    """A model, with the label of each of its classes."""

    model: TrainedModel
    labels: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PlaceExamples:
    """All that a fit needs of a place unless it labels it. Classes are the painted labels."""

    kinds: tuple[FeatureKind, ...]
    scribbled: Examples
    ranks: np.ndarray  # of each of those within its stroke, in a random order
    n_cells: int  # that were painted, which may be more
    n_strokes: int
    fine: Examples  # on the grid twice as fine
    colours: np.ndarray  # (2, colours): the least and the most that was painted
    background: np.ndarray  # the features of random cells


@dataclass(frozen=True, eq=False)
class Place:
    """A plane with scribbles, or such a block of a large image."""

    scribbles: Runs
    before: Runs | None  # the scribbles that the previous model was fitted to
    # It returns the place's patch, and the given scribbles on that patch's valid pixels.
    load: Callable[[Runs], tuple[Patch, np.ndarray]]
    plane: Hashable  # the same for the blocks of one plane
    limit: int  # on its examples of one class, and on its random cells
    cache: Cache = field(default_factory=Cache)
    # The same place as the previous model saw it, if that was under another exposure.
    formerly: "Place | None" = None

    def examples(self, config: FeatureConfig) -> PlaceExamples | None:
        """Return its examples, or None if all paint lies on missing pixels.

        The patch is loaded only if the scribbles have changed.
        """
        return self.cache.recall(
            _extract_examples,
            (self.scribbles, self.limit, config.key),
            lambda: _extract_examples(*self.load(self.scribbles), config, self.limit),
        )


def select_scribbled(examples: Sequence[PlaceExamples], limit: int) -> Examples:
    """Return at most `limit` examples of each label. Short strokes count in full first."""
    joined = Examples.concatenate([each.scribbled for each in examples])
    ranks = np.concatenate([each.ranks for each in examples])
    return joined.take(_lowest_ranks(joined.classes, ranks, limit))


class Correction(NamedTuple):
    """The cells that were newly painted in a place, against the previous result there."""

    cells: np.ndarray  # flat indices
    labels: np.ndarray
    depths: np.ndarray  # the distance from each to the nearest cell that had its label

    @classmethod
    def measure(cls, scribbles: np.ndarray, size: int, previous: np.ndarray) -> "Correction":
        """Compare new scribbles with the `previous` labels of cells that are `size` pixels wide."""
        cells, classes = scribbled_cells(scribbles, size)
        labels, depths = classes + 1, np.full(len(cells), float(_UNKNOWN_DEPTH))
        for label in np.unique(labels):
            if not (outside := previous != label).all():
                painted = labels == label
                depths[painted] = ndimage.distance_transform_edt(outside).flat[cells[painted]]
        return cls(cells, labels, depths)


def draw_anchors(
    previous: np.ndarray,
    confidence: np.ndarray,
    correction: Correction,
    count: int,
    random: np.random.Generator,
    *,
    everywhere: bool,
) -> np.ndarray:
    """Return the flat indices of at most `count` cells that are to keep their `previous` class.

    The depth of a correction tells how large the mistakes are. A shallow one is to move no border
    far, so anchors line the borders, and leave the insides of regions and its surroundings free.
    Where it surrounds nearly all borders, as of one small object, some anchors lie inside too.
    Where no earlier strokes stand for the insides, they are to lie `everywhere`.
    """
    is_inside = window_max(previous, 1) == -window_max(-previous, 1)
    is_even = everywhere or is_inside.all()
    distances = 0 if is_even else ndimage.distance_transform_edt(is_inside).ravel()
    chances = confidence.ravel() ** _CONFIDENCE_PREFERENCE / (1 + distances) ** _BORDER_PREFERENCE
    cells = random.choice(len(chances), count, p=chances / chances.sum())
    if not len(correction.cells):
        return cells
    is_near_border = np.broadcast_to(distances, chances.shape)[cells] < (
        _RIM + _RIM_PER_DEPTH * correction.depths.mean()
    )
    sample = np.s_[:: 1 + len(correction.cells) // _MAX_COMPARED]
    radii = np.minimum(_FREE_RADIUS + _FREE_PER_DEPTH * correction.depths[sample], _MAX_FREE_RADIUS)
    positions = (
        np.c_[np.divmod(each, previous.shape[1])] for each in (cells, correction.cells[sample])
    )
    clearance = (cdist(*positions) / radii).min(axis=1)
    is_far = clearance >= (min(1, np.quantile(clearance, 1 - _LEAST_ANCHORS)) if everywhere else 1)
    is_free = is_far & ~np.isin(cells, correction.cells)
    at_borders, inside = cells[is_free & is_near_border], cells[is_free & ~is_near_border]
    return np.r_[at_borders, inside[: max(0, int(_LEAST_ANCHORS * count) - len(at_borders))]]


def drop_contradicted(
    anchors: Examples, corrected: Examples, scribbled: Examples, units: np.ndarray, most: float
) -> Examples:
    """Drop the anchors whose nearest painted cell, in features, is a correction to another class.

    `scribbled` has all painted cells, and each feature counts in its `units`. Of each class, only
    the share `most` that lies nearest to a correction may go.
    """
    painted = corrected + scribbled
    centre = painted.values.mean(axis=0, dtype=np.float32)
    first, second = (
        (each.values - centre) / units.astype(np.float32) for each in (anchors, painted)
    )
    distances = np.square(second).sum(axis=1) - 2 * first @ second.T
    distances[:, : len(corrected)] -= 0.01  # They are among `scribbled` too.
    nearest = distances.argmin(axis=1)
    is_kept = (nearest >= len(corrected)) | (painted.classes[nearest] == anchors.classes)
    least = distances.min(axis=1) + np.square(first).sum(axis=1)
    for q, count in enumerate(np.bincount(anchors.classes)):
        dropped = np.flatnonzero(~is_kept & (anchors.classes == q))
        is_kept[dropped[np.argsort(least[dropped])[int(most * count) :]]] = True
    return anchors.take(np.flatnonzero(is_kept))


def cell_values(patch: Patch, config: FeatureConfig, cells: np.ndarray) -> np.ndarray:
    """Return int16 (cells, features) for flat indices, with any tokens of the network last."""
    features = patch_features(patch, config).cells
    values = take_cells(features, cells)
    if config.digest is None:
        return values
    positions = zip(
        np.unravel_index(cells, features.shape[1:]), patch_token_offset(patch), strict=True
    )
    at = [(position + offset + 0.5) / network.CELLS - 0.5 for position, offset in positions]
    layers = (layer.astype(np.float32) for layer in patch_tokens(patch, config))
    tokens = np.array([ndimage.map_coordinates(t, at, order=1, mode="nearest") for t in layers])
    return np.c_[values, np.rint(TOKEN_UNIT * tokens.T.clip(-127, 127)).astype(np.int16)]


def random_cells(present: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw the flat indices of cells that have data."""
    return random.choice(np.flatnonzero(present >= present.max() / 2), count)


def take_cells(layers: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return (cells, layers) for flat indices into (layers, rows, columns)."""
    return layers.reshape(len(layers), -1).take(cells, axis=1).T


def _extract_examples(
    patch: Patch, scribbles: np.ndarray, config: FeatureConfig, limit: int
) -> PlaceExamples | None:
    if not scribbles.any():
        return None
    features, cell = patch_features(patch, config), patch.leaders.analysis.cell
    random = np.random.default_rng(0)
    background = random_cells(features.present, limit, random)
    cells, classes = scribbled_cells(scribbles, 2 * cell)
    marks = np.zeros(features.present.shape, bool)
    marks.flat[cells] = True
    strokes, n_strokes = ndimage.label(marks, _NEIGHBOURS)
    ranks = _ranks_within(strokes.flat[cells] * 256 + classes, random)
    chosen = _lowest_ranks(classes, ranks, limit)

    fine_cells, fine_classes = scribbled_cells(scribbles, cell)
    colours = take_cells(features.fine[: features.n_colours], fine_cells)
    fine = Examples(fine_cells, fine_classes + 1).thinned(_FINE_STROKE_EXAMPLES)
    return PlaceExamples(
        features.kinds,
        Examples(cell_values(patch, config, cells[chosen]), classes[chosen] + 1),
        ranks[chosen],
        len(cells),
        n_strokes,
        Examples(take_cells(features.fine, fine.values), fine.classes),
        np.array([colours.min(axis=0), colours.max(axis=0)]),
        cell_values(patch, config, background),
    )


def _ranks_within(groups: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Number the members of each group from 0, in a random order."""
    order = np.lexsort((random.random(len(groups)), groups))
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _lowest_ranks(classes: np.ndarray, ranks: np.ndarray, limit: int) -> np.ndarray:
    """Return the indices of the `limit` lowest ranks in each class."""
    order = np.lexsort((ranks, classes))
    return order[np.arange(len(order)) - np.searchsorted(classes[order], classes[order]) < limit]
