"""The method `auto`: its candidate splits, and the rules that choose one without a truth.

One general split suits most images. It gives way to a specialist only where statistics of the
splits themselves show the kind of image that the specialist was made for.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import ConvexHull
from scipy.special import entr

from napari_regularity.estimation.homogeneity import has_uniform_intermittency, is_cascade
from napari_regularity.features.pooling import squared_gradients
from napari_regularity.features.signature import fit_channel_pca, sampling_step
from napari_regularity.images.cells import sample_cells
from napari_regularity.images.pixels import Plane
from napari_regularity.methods.base import Patch
from napari_regularity.methods.clusters import cached_features, cue_layers, has_hue
from napari_regularity.methods.settings import MAX_CLASSES
from napari_regularity.methods.signature.clustering import pairwise_gains, relabel_sequential
from napari_regularity.methods.signature.gaussians import (
    CellFeatures,
    concatenate_planes,
    downsample_features,
    fit_projection,
    whiten_features,
)
from napari_regularity.methods.signature.model import patch_features

# The limits of the rules. tests/benchmarks/auto.py chooses them again with each kind left out.
# Gains are those of `pairwise_gains`, and edges are in mean steps of colour between cells.
SHARP_EDGE = 2.5
MIN_TEXTURE_GAIN = 0.04
MIN_SHARED = 0.4  # of the information in two splits
DISTINCT_GAIN = 0.15
MAX_SPREAD = 0.8  # of a cue that has separate modes

_BY_COLOUR = 0.15  # of the variance of colour
_SHADING_WIDTH = 7  # cells; see `SplitStatistics.width`
_CHANCE_EDGE, _CHANCE_ASYMMETRY = 2.1, 0.06  # the most that a cut through a random field shows
_DISTINCT_RATIO = 0.25  # the gain of the two closest classes, over that of the two furthest
_BURST_GAIN = 0.12  # the most that `signature` gains in a cascade
_CLEAR_GAIN = 0.4  # textures that gain more are regions, and the gaps in them are not
_MUCH_CONTRAST, _MORE_CONTRAST = 0.55, 0.04  # of the variance of contrast

_RIDGE = 0.01  # of the mean variance of the channels
_MAX_FEATURES = 16  # as in a grey image, so that gains compare
# The share of a Gaussian's variance that is left within 2, 3, ... classes, at best (Max, 1960).
_LEFT_OF_ONE_MODE = (0.363, 0.190, 0.117, 0.080, 0.058)

FAINT_GAIN = 0.1

# For the warning of a weak split.
_VISIBLE_EDGE, _VISIBLE_CONTRAST, _VISIBLE_GAIN = 2.35, 0.58, 0.75
_SCATTERED = 2 / 3  # the least share of the background around spots

_THUMBNAIL_SIDE = 256
_MIN_BACKGROUND = 0.05  # of a plane
_CONVEX = 0.97  # the share of its convex hull that a scene fills


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to split an image."""

    text: str  # what it splits by, in plain words
    arguments: Mapping[str, object]  # of `segment`
    octaves: int = 0  # above the scales that were chosen, unless they were given
    detail: float = 1.0  # divides the automatic smoothness of `TEXTURE`


GENERAL = Candidate("{colour} and texture", {"method": "clusters", "cue": "all"})
TEXTURE = Candidate("texture", {"method": "signature"})
FINE_TEXTURE = Candidate("texture, in finer detail", TEXTURE.arguments, detail=5)
COLOUR = Candidate("{colour}", {"method": "clusters", "cue": "colour"})
BURSTS = Candidate("burstiness", {"method": "multifractal"})
TINTED = Candidate(
    "texture and {colour}, in wide regions", {"method": "signature", "brightness": True}
)
HUE = Candidate("hue", {"method": "clusters", "cue": "hue"})
CONTRAST = Candidate("fine contrast", {"method": "clusters", "cue": "contrast"})
BROAD = Candidate("contrast over wide areas", {"method": "clusters", "cue": "broad"})
COARSE = Candidate(
    "coarse texture, whichever way it lies", {"method": "signature", "orientation": False}, 1
)
ROUGHNESS = Candidate("roughness", {"method": "tv"})


@dataclass(frozen=True, eq=False)
class SplitStatistics:
    """Statistics of the classes in some patches, which need no truth."""

    patches: Sequence[Patch]
    pixel_labels: Sequence[np.ndarray]

    @cached_property
    def labels(self) -> list[np.ndarray]:
        """The labels of each patch's cells, which are four steps wide."""
        cell = 2 * self.patches[0].leaders.analysis.cell
        return [sample_cells(labels, cell) for labels in self.pixel_labels]

    @cached_property
    def flat_labels(self) -> np.ndarray:
        """The labels of all cells in one row."""
        return np.concatenate([labels.ravel() for labels in self.labels])

    @property
    def is_split(self) -> bool:
        """Whether the cells have more than one class."""
        return bool(np.count_nonzero(np.bincount(self.flat_labels)[1:]) > 1)

    @property
    def is_sharp(self) -> bool:
        """Whether the borders lie on edges of the image."""
        return self.edge > SHARP_EDGE

    def explained(self, cue: str) -> float:
        """Return the share of the variance of a cue that lies between the classes."""
        between, total = self._scatter(cue)
        return float(np.trace(between) / np.trace(total))

    @cached_property
    def by_colour(self) -> float:
        """The same for the mixture of the channels that tells the classes apart best."""
        between, total = self._scatter("colour")
        total = total + _RIDGE * np.trace(total) * np.eye(len(total)) / len(total)
        return float(linalg.eigh(between, total, eigvals_only=True)[-1])

    def spread(self, explained: float) -> float:
        """Return the variance that is left within the classes, over the least that one mode leaves.

        A value under 1 shows that what is `explained` has separate modes.
        """
        count = int(np.clip(self.flat_labels.max(), 2, len(_LEFT_OF_ONE_MODE) + 1))
        return (1 - explained) / _LEFT_OF_ONE_MODE[count - 2]

    def has_modes(self, cue: str, max_spread: float) -> bool:
        """Return whether the classes are separate modes of a cue."""
        return self.spread(self.explained(cue)) < max_spread

    @property
    def edge(self) -> float:
        """How many times steeper the colour changes across the borders than overall."""
        return self._steps[0] / self._steps[1]

    @property
    def width(self) -> float:
        """The cells that it takes, at the slope on the borders, to go from class to class."""
        return 2 * float(np.sqrt(np.trace(self._scatter("colour")[0]))) / self._steps[0]

    @cached_property
    def _steps(self) -> tuple[float, float]:
        steps, crossing = [], []
        for patch, labels in zip(self.patches, self.labels, strict=True):
            down, across = patch.cached(_colour_steps)
            for step, cells in ((down, labels), (across.T, labels.T)):
                known = (cells[1:] > 0) & (cells[:-1] > 0)
                steps.append(step[:-1][known])
                crossing.append(step[:-1][known & (cells[1:] != cells[:-1])])
        on_borders, overall = (np.concatenate(each) for each in (crossing, steps))
        usual = float(overall.sum()) / max(len(overall), 1) + 1e-9
        return float(on_borders.mean()) + 1e-9 if len(on_borders) else usual, usual

    @cached_property
    def cuts_random_field(self) -> bool:
        """Whether the classes are only the highs and lows of a random field.

        Its negative is as likely as the field itself. Objects break that symmetry: their brightness
        is skewed, or goes with their contrast.
        """
        if self.edge > _CHANCE_EDGE or self.spread(self.by_colour) < 1:
            return False
        pairs = zip(self.patches, self.labels, strict=True)
        fine, wide, contrast = np.hstack(
            [_details(patch)[:, labels > 0] for patch, labels in pairs]
        )
        skew = fine @ np.abs(fine) / (fine @ fine + 1e-9)
        correlation = wide @ contrast / (np.linalg.norm(wide) * np.linalg.norm(contrast) + 1e-9)
        return bool(abs(skew) + abs(correlation) < _CHANCE_ASYMMETRY)

    @cached_property
    def gains(self) -> tuple[float, float]:
        """The `pairwise_gains` of the two classes whose textures differ least, and most."""
        return self._gains(brightness=False)

    @cached_property
    def largest_gain(self) -> float:
        """The gain of the two classes that differ most, in texture and colour together."""
        return self._gains(brightness=True)[1]

    def _gains(self, brightness: bool) -> tuple[float, float]:
        planes = [patch.plane for patch in self.patches]
        pca = fit_channel_pca(planes, sampling_step(self.patches[0].leaders.analysis.scales))
        grids = [
            patch_features(p, pca, orientation=True, brightness=brightness) for p in self.patches
        ]
        cells = CellFeatures(
            concatenate_planes([grid.cells.features for grid in grids])[0],
            concatenate_planes([grid.cells.data_weight for grid in grids])[0],
        )
        cells = downsample_features(cells)
        cells = whiten_features(cells, *fit_projection(cells, 2, _MAX_FEATURES))
        labels = relabel_sequential(concatenate_planes(self.labels)[0][::2, ::2], cells.data_weight)
        gains = list(pairwise_gains(cells, labels).values()) if labels.max() > 1 else [0.0]
        return min(gains), max(gains)

    @property
    def stands_out(self) -> bool:
        """Whether anyone would see the classes, as with scattered spots.

        Elements that fill much of the image, as bricks do, are its texture.
        """
        sizes = np.bincount(self.flat_labels)[1:]
        are_scattered = sizes.max(initial=0) > _SCATTERED * sizes.sum()
        return (
            self.edge > _VISIBLE_EDGE
            or (are_scattered and self.explained("contrast") > _VISIBLE_CONTRAST)
            or (
                has_hue(self.patches)
                and self.spread(max(self.explained("hue"), self.by_colour)) < MAX_SPREAD
            )
            or self.largest_gain > _VISIBLE_GAIN
        )

    def agreement(self, other: "SplitStatistics") -> float:
        """Return the share of cells in which two splits agree, once their classes are paired."""
        shares = self._joint_shares(other)
        return float(shares[linear_sum_assignment(shares, maximize=True)].sum())

    def shared_information(self, other: "SplitStatistics") -> float:
        """Return the mutual information of two splits, over the mean of their entropies."""
        shares = self._joint_shares(other)
        entropies = entr(shares.sum(axis=0)).sum() + entr(shares.sum(axis=1)).sum()
        return float(2 * (entropies - entr(shares).sum()) / (entropies + 1e-9))

    def _joint_shares(self, other: "SplitStatistics") -> np.ndarray:
        """Cross-tabulate the classes. Where flat areas count in one only, the samples differ."""
        others = dict(zip(map(_fingerprint, other.patches), other.pixel_labels, strict=True))
        counts = np.zeros((MAX_CLASSES + 1, MAX_CLASSES + 1))
        for patch, labels in zip(self.patches, self.pixel_labels, strict=True):
            if (theirs := others.get(_fingerprint(patch))) is not None:
                np.add.at(counts, (labels[::4, ::4], theirs[::4, ::4]), 1)
        return counts[1:, 1:] / max(counts[1:, 1:].sum(), 1)

    def _scatter(self, cue: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of a cue between the classes, and overall."""
        layers = [cue_layers(patch, cue) for patch in self.patches]
        values = np.hstack([each.reshape(len(each), -1) for each in layers])
        labels = self.flat_labels[known := self.flat_labels > 0]
        values, count = values.compress(known, axis=1).astype(np.float64), max(len(labels), 1)
        values -= values.sum(axis=1, keepdims=True) / count
        sums = np.array([np.bincount(labels, layer, 1) for layer in values])
        between = sums / np.maximum(np.bincount(labels, minlength=1), 1) @ sums.T
        return between / count, values @ values.T / count + 1e-12 * np.eye(len(values))


Splitter = Callable[[Candidate], SplitStatistics]


def choose_candidate(split: Splitter, is_pooled: bool = False) -> Candidate:
    """Return the candidate that suits an image, or several if `is_pooled`.

    `split` runs a candidate, if a rule needs it.
    """
    general = split(GENERAL)
    is_by_colour = general.by_colour > _BY_COLOUR
    if is_pooled and not is_by_colour and general.is_sharp:
        return CONTRAST  # busy objects differ between images, and only their background is alike
    if not is_by_colour and split(CONTRAST).has_modes("contrast", MAX_SPREAD):
        return _choose_texture(split)  # busy objects on a quiet background
    if general.is_sharp:
        return GENERAL
    if general.by_colour > 2 * _BY_COLOUR and general.width > _SHADING_WIDTH:
        return _choose_texture(split)  # it has cut through uneven light, or a surface's height
    is_by_chance = is_by_colour and general.cuts_random_field
    if not is_by_chance and general.gains[1] > MIN_TEXTURE_GAIN:
        return _choose_texture(split) if _is_mosaic(split(TEXTURE), general) else GENERAL
    if is_by_colour and split(COLOUR).has_modes("colour", 1):
        return COLOUR  # phases that differ in nothing but their level
    if is_by_colour and not is_by_chance:
        # Classes that differ in level alone give way to textures that are clearly distinct.
        return TEXTURE if split(TEXTURE).gains[0] > _CLEAR_GAIN else GENERAL
    return _choose_texture(split)  # it has cut through noise, so any classes are too faint for it


def _is_mosaic(texture: SplitStatistics, general: SplitStatistics) -> bool:
    """Return whether `signature` finds the same regions, and no two that are nearly alike."""
    least, most = texture.gains
    are_distinct = least > min(DISTINCT_GAIN, _DISTINCT_RATIO * most)
    return are_distinct and texture.shared_information(general) > MIN_SHARED


def _choose_texture(split: Splitter) -> Candidate:
    """Return `signature`, unless it wipes out small regions, misses bursts or drowns in noise."""
    if not (texture := split(TEXTURE)).is_split:
        return GENERAL
    if texture.gains[1] > _CLEAR_GAIN:
        return TEXTURE
    is_faint = texture.gains[1] < _BURST_GAIN and not split(CONTRAST).has_modes("contrast", 1)
    if is_faint and _has_bursts(texture.patches):
        return BURSTS
    to_beat = max(texture.explained("contrast") + _MORE_CONTRAST, _MUCH_CONTRAST)
    if all(split(each).explained("contrast") > to_beat for each in (CONTRAST, FINE_TEXTURE)):
        return FINE_TEXTURE
    if texture.patches[0].stack is not None:
        return TEXTURE  # linked planes gather enough evidence, and its borders are sharper
    if texture.gains[1] < FAINT_GAIN and split(BROAD).gains[0] >= texture.gains[0]:
        return BROAD  # under noise, its few features find what `signature` looks for
    return TEXTURE


def _has_bursts(patches: Sequence[Patch]) -> bool:
    """Return whether the image is a multifractal cascade, and not the same one everywhere."""
    leaders = [patch.leaders for patch in patches]
    return is_cascade(leaders) and not has_uniform_intermittency(leaders)


def alternative_candidates(patches: Sequence[Patch], keeps_flat: bool) -> list[Candidate]:
    """Return the candidates to offer, with those first that add most to the ones before."""
    bursts = [BURSTS] if _has_bursts(patches) else []
    hue = [HUE] if has_hue(patches) else []
    tinted = [TINTED] if keeps_flat else []
    return [
        GENERAL,
        TEXTURE,
        COLOUR,
        CONTRAST,
        *hue,
        FINE_TEXTURE,
        *bursts,
        COARSE,
        BROAD,
        *tinted,
        ROUGHNESS,
    ]


def has_empty_border(planes: Sequence[Plane]) -> bool:
    """Return whether the flat areas are an empty border or blank planes, and no background.

    A border frames a convex scene. The black of a fluorescence image lies between its objects.
    """
    step = 1 + max(max(plane.shape) for plane in planes) // _THUMBNAIL_SIDE
    flats = [_thumbnail(plane.flat, step) for plane in planes]
    partly = [flat for flat in flats if flat.any() and not flat.all()]
    frames = [_is_frame(flat) for flat in partly]
    n_backgrounds = sum(
        not is_frame and flat.mean() > _MIN_BACKGROUND
        for flat, is_frame in zip(partly, frames, strict=True)
    )
    if n_backgrounds:
        return sum(frames) > n_backgrounds
    n_blank = sum(flat.all() for flat in flats)
    return bool(any(frames) or 0 < n_blank < len(flats))


def _thumbnail(flat: np.ndarray, step: int) -> np.ndarray:
    """Take about every `step`-th row and column, with the outermost, where a thin border lies."""
    return flat[np.ix_(*(np.linspace(0, n - 1, -(-n // step), dtype=int) for n in flat.shape))]


def _is_frame(flat: np.ndarray) -> bool:
    scene = ndimage.binary_fill_holes(~flat)
    outline = np.argwhere(scene & ~ndimage.binary_erosion(scene))
    if len(outline) < 8 or np.linalg.matrix_rank(outline - outline[0]) < 2:
        return False
    hull, area = ConvexHull(outline), np.count_nonzero(~flat)
    outside = flat.size - hull.volume - hull.area / 2 - 1  # by Pick's theorem, in pixels
    if area < _CONVEX * hull.volume or outside < np.count_nonzero(flat) / 2:
        return False
    # A small round object on black is a specimen, but a rectangle has been padded.
    is_rectangle = area > _CONVEX * np.prod(np.ptp(outline, axis=0) + 1)
    n_sides = sum(side.any() for side in (scene[0], scene[-1], scene[:, 0], scene[:, -1]))
    return bool(is_rectangle or n_sides >= 2 or scene.mean() > 0.5)


def _details(patch: Patch) -> np.ndarray:
    """Return how brightness departs from its near and wide surroundings, and how contrast does."""
    features = cached_features(patch)
    brightness = features.colours.mean(axis=0)
    layers = (brightness, 1), (brightness, 4), (features.contrasts[0], 4)
    return np.stack([layer - features.pool(layer, radius) for layer, radius in layers])


def _colour_steps(patch: Patch) -> np.ndarray:
    features = cached_features(patch)
    return np.sqrt(squared_gradients(np.stack([features.pool(c, 1) for c in features.colours])))


def _fingerprint(patch: Patch) -> Hashable:
    return patch.plane.shape, patch.corner, patch.plane.original[0, ::16, ::16].tobytes()
