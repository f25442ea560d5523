"""The method `auto`: its candidate segmentations, and how they are ranked without a truth."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import ConvexHull

from napari_regularity.estimation.homogeneity import has_uniform_intermittency, is_cascade
from napari_regularity.features.pooling import squared_gradients
from napari_regularity.features.signature import fit_channel_pca, sampling_step
from napari_regularity.methods.base import Model, Patch
from napari_regularity.methods.clusters import cached_features, cue_layers, has_hue
from napari_regularity.methods.signature.clustering import pairwise_gains, relabel_sequential
from napari_regularity.methods.signature.gaussians import (
    CellFeatures,
    downsample_features,
    fit_projection,
    whiten_features,
)
from napari_regularity.methods.signature.model import FAINT_MARGIN, SignatureModel, patch_features

_SIDE = 256
_MUCH_FLAT = 0.05
_CONVEX = 0.97


def flat_is_data(patch: Patch) -> bool | None:
    """False for an empty border around a convex scene, True for a background, None if small."""
    plane = patch.plane
    step = 1 + max(plane.shape) // _SIDE
    flat = plane.flat[::step, ::step]
    if flat.mean() < _MUCH_FLAT:
        return None
    scene = ndimage.binary_fill_holes(~flat)
    points = np.argwhere(scene & ~ndimage.binary_erosion(scene))
    if len(points) < 8 or np.linalg.matrix_rank(points - points[0]) < 2:
        return True
    sides = sum(side.any() for side in (scene[0], scene[-1], scene[:, 0], scene[:, -1]))
    is_framed = sides >= 2 or scene.mean() > 0.5
    return not (is_framed and np.count_nonzero(~flat) > _CONVEX * ConvexHull(points).volume)


@dataclass(frozen=True, eq=False)
class Candidate:
    text: str  # what it splits by, in plain words
    arguments: Mapping[str, object]
    factor: float = 1.0  # of the automatic smoothness
    octaves: int = 0  # above the scales that were chosen, unless they were given
    counts: bool = False  # it is asked how many classes there are
    # Given some patches, and the models of the candidates before it.
    is_worth_trying: Callable[[Sequence[Patch], Sequence[Model]], bool] = lambda *seen: True


def _has_bursts(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    return not has_uniform_intermittency([patch.leaders for patch in patches])


def _colour_leads(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    """Then texture alone is tried in its coarser form. An empty border has a colour too."""
    return has_hue(patches) and all(flat_is_data(patch) is not False for patch in patches)


def _is_faint(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    return any(isinstance(model, SignatureModel) and model.may_be_faint for model in models)


def _clusters(cue: str) -> dict[str, object]:
    return {"method": "clusters", "cue": cue}


TEXTURE = Candidate(
    "texture",
    {"method": "signature"},
    counts=True,
    is_worth_trying=lambda *seen: not _colour_leads(*seen),
)
COARSE = Candidate(
    "coarse texture, whichever way it lies",
    {"method": "signature", "orientation": False},
    octaves=1,
    is_worth_trying=_colour_leads,
)
FINE_TEXTURE = Candidate("texture, in finer detail", TEXTURE.arguments, factor=0.2)
TINTED = Candidate("texture and {colour}", {"method": "signature", "brightness": True}, counts=True)
FINE_TINTED = Candidate("texture and {colour}, in finer detail", TINTED.arguments, factor=0.2)
COLOUR = Candidate("{colour}", _clusters("colour"))
HUE = Candidate("hue", _clusters("hue"), is_worth_trying=lambda patches, models: has_hue(patches))
CONTRAST = Candidate("fine contrast", _clusters("contrast"))
BROAD = Candidate("contrast over wide areas", _clusters("broad"), is_worth_trying=_is_faint)
BOTH = Candidate("{colour} and contrast, in broad regions", _clusters("both") | {"smoothness": 8.0})
ROUGHNESS = Candidate("roughness", {"method": "tv"})
BURSTS = Candidate("burstiness", {"method": "multifractal"}, is_worth_trying=_has_bursts)

# In the order of running. One that changes the smoothness follows the one that it starts from.
CANDIDATES = (
    TINTED, FINE_TINTED, TEXTURE, FINE_TEXTURE, COLOUR, HUE, CONTRAST, BROAD, BOTH, ROUGHNESS,
    BURSTS, COARSE,
)  # fmt: skip


# The share of a Gaussian's variance that is left within 2, 3, ... classes, at best (Max 1960).
_LEFT_OF_ONE_MODE = (0.363, 0.190, 0.117, 0.080, 0.058)
_CLEARLY_LESS = 0.78
_SHARP = 1.8  # times the mean step between cells
_MAX_CONTRAST = 0.58
_SCATTERED = 2 / 3  # the least share of the background
CLEAR_GAIN, FAINT_GAIN = 0.75, 0.1


@dataclass(frozen=True, eq=False)
class Traits:
    """Each is the mean over the patches."""

    patches: Sequence[Patch]
    labels: Sequence[np.ndarray]  # of each patch's cells, which are four steps wide

    def explained(self, cue: str) -> float:
        """The share of the variance of a cue that lies between the classes."""
        pairs = zip(self.patches, self.labels, strict=True)
        return float(np.mean([_explained(cue_layers(p, cue), labels) for p, labels in pairs]))

    def has_modes(self, cue: str) -> bool:
        """Whether it explains more of a cue than any cut through a single mode could."""
        count = max(int(labels.max()) for labels in self.labels)
        left = _LEFT_OF_ONE_MODE[int(np.clip(count - 2, 0, len(_LEFT_OF_ONE_MODE) - 1))]
        return 1 - self.explained(cue) < _CLEARLY_LESS * left

    def edge(self, cue: str = "colour") -> float:
        """How many times steeper a cue changes on the borders than overall."""
        pairs = zip(self.patches, self.labels, strict=True)
        return float(np.mean([_edge(p.cached(_steepness, cue), labels) for p, labels in pairs]))

    def is_sharp(self, cue: str = "colour") -> bool:
        return self.edge(cue) > _SHARP

    @property
    def stands_out(self) -> bool:
        """Whether anyone would see the classes, as with scattered spots.

        Elements that fill much of the image, as bricks do, are its texture.
        """
        sizes = np.bincount(self.labels[0].ravel())[1:]
        return (
            (
                self.explained("contrast") > _MAX_CONTRAST
                and sizes.max(initial=0) > _SCATTERED * sizes.sum()
            )
            or self.is_sharp()
            or (has_hue(self.patches) and self.has_modes("hue"))
            or self.gains[1] > CLEAR_GAIN
        )

    @cached_property
    def gains(self) -> tuple[float, float]:
        """Of the two classes that differ least in signature, and of those that differ most."""
        found = []
        for patch, labels in zip(self.patches, self.labels, strict=True):
            cells = patch.cached(_coarse_cells)
            sampled = relabel_sequential(labels[::2, ::2], cells.data_weight)
            each = list(pairwise_gains(cells, sampled).values()) if sampled.max() > 1 else [0.0]
            found.append((min(each), max(each)))
        least, most = np.mean(found, axis=0)
        return float(least), float(most)


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The share of cells in which two splits agree, once their classes are paired."""
    size = int(max(first.max(), second.max())) + 1
    pairs = np.bincount((first.astype(np.intp) * size + second).ravel(), minlength=size**2)
    overlap = pairs.reshape(size, size)[1:, 1:]
    return float(
        overlap[linear_sum_assignment(overlap, maximize=True)].sum() / max(overlap.sum(), 1)
    )


def _explained(layers: np.ndarray, labels: np.ndarray) -> float:
    has_data = labels > 0
    own = labels[has_data]
    sizes = np.maximum(np.bincount(own), 1)
    between, total = 0.0, 1e-9
    for layer in layers:
        values = layer[has_data].astype(np.float64)
        values -= values.sum() / max(len(own), 1)
        between += float((np.bincount(own, values) ** 2 / sizes).sum())
        total += float(values @ values)
    return between / total


def _edge(steepness: np.ndarray, labels: np.ndarray) -> float:
    has_data, border = labels > 0, np.zeros(labels.shape, bool)
    for marks, own, known in ((border, labels, has_data), (border.T, labels.T, has_data.T)):
        marks[:-1] |= (own[1:] != own[:-1]) & known[1:] & known[:-1]
    return float(steepness[border].mean() / (steepness.mean() + 1e-9)) if border.any() else 1.0


def _steepness(patch: Patch, cue: str) -> np.ndarray:
    pool = cached_features(patch).pool
    pooled = np.stack([pool(layer, 1) for layer in cue_layers(patch, cue)])
    return np.sqrt(squared_gradients(pooled).sum(axis=0))


def _coarse_cells(patch: Patch) -> CellFeatures:
    palette = fit_channel_pca([patch.plane], sampling_step(patch.leaders.analysis.scales))
    cells = patch_features(patch, palette, orientation=True, brightness=True).cells
    return downsample_features(whiten_features(cells, *fit_projection(cells)))


_MUCH_COLOUR, _SPOTTED = 0.45, 0.6  # shares of the variance of colour, and of contrast
_SHARP_IN_GREY = 2.1
_SMALL_MARGIN = 1.8
_RING = 0.2  # the gain of the closest two classes, over that of the furthest
# By how much more a split with more detail must explain.
_MORE_COLOUR, _MORE_CONTRAST, _FAR_MORE_CONTRAST = 0.02, 0.01, 0.12

# After the first choice: those that add most to what is already on offer come first.
_ORDER = (
    COARSE, TINTED, HUE, COLOUR, CONTRAST, BOTH, FINE_TEXTURE,
    FINE_TINTED, TEXTURE, BROAD, BURSTS, ROUGHNESS,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Tried:
    model: Model
    traits: Traits


def ranked(tried: Mapping[Candidate, Tried]) -> list[Candidate]:
    """Best first."""
    first = _first(tried)
    return sorted(tried, key=lambda each: (each is not first, _ORDER.index(each)))


def _first(tried: Mapping[Candidate, Tried]) -> Candidate | None:
    seen = {candidate: each.traits for candidate, each in tried.items()}
    patches = next(iter(seen.values())).patches
    in_colour = has_hue(patches)
    families = [(TEXTURE, FINE_TEXTURE), (TINTED, FINE_TINTED)]
    families = [each for each in (families[::-1] if in_colour else families) if each[0] in seen]
    if not families:
        return None
    base, finer = families[0]

    other = _better_than(base, finer, seen, _margin(tried[base].model), in_colour)
    if_clear = base
    if in_colour and finer in seen:
        more = seen[finer].explained("colour") - seen[base].explained("colour")
        if_clear = finer if more > _MORE_COLOUR else base
    return if_clear if other is if_clear or seen[base].gains[1] >= CLEAR_GAIN else other


def _better_than(
    base: Candidate,
    finer: Candidate,
    seen: Mapping[Candidate, Traits],
    margin: float,
    in_colour: bool,
) -> Candidate:
    """The choice where the textures are no clear mosaic."""
    patches = seen[base].patches

    def adds(candidate: Candidate, to: Candidate, cue: str, least: float) -> bool:
        return (
            candidate in seen and seen[candidate].explained(cue) > seen[to].explained(cue) + least
        )

    if COLOUR in seen and _are_patches_of_colour(seen[COLOUR], in_colour):
        return COLOUR
    has_modes = CONTRAST in seen and seen[CONTRAST].has_modes("contrast")
    is_faint = margin < _SMALL_MARGIN and not has_modes
    if BURSTS in seen and is_faint and is_cascade([patch.leaders for patch in patches]):
        return BURSTS
    has_spots = CONTRAST in seen and seen[CONTRAST].explained("contrast") > _SPOTTED
    if has_modes or (is_faint and has_spots):
        detailed = finer if finer in seen else base
        if adds(CONTRAST, detailed, "contrast", _FAR_MORE_CONTRAST):
            # With three classes or more, k-means may only lay rings around one region.
            least, most = seen[CONTRAST].gains
            if least > _RING * most:
                return CONTRAST
        misses = adds(CONTRAST, base, "contrast", _FAR_MORE_CONTRAST / 2)
        return finer if misses and adds(finer, base, "contrast", _MORE_CONTRAST) else base
    if BROAD in seen and margin < FAINT_MARGIN and seen[BROAD].gains[0] >= seen[base].gains[0]:
        return BROAD
    return base


def _are_patches_of_colour(traits: Traits, in_colour: bool) -> bool:
    """Brightness alone needs better evidence, since light and shade also have edges."""
    if in_colour:
        return traits.is_sharp() and traits.explained("colour") > _MUCH_COLOUR
    return traits.edge() > _SHARP_IN_GREY and traits.has_modes("colour")


def _margin(model: Model) -> float:
    """The nats by which a cell prefers its own texture, if the model tells."""
    return model.textures.margin if isinstance(model, SignatureModel) else math.inf
