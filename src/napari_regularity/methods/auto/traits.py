"""What can be seen of a split with no truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_regularity.features.pooling import steps_in
from napari_regularity.features.signature import fit_palette, step_of
from napari_regularity.methods.base import Patch
from napari_regularity.methods.clusters import has_hue, layers_of, plain_of
from napari_regularity.methods.signature.cells import Cells, fit_projection, halved, in_white
from napari_regularity.methods.signature.model import view
from napari_regularity.methods.signature.regions import renumbered
from napari_regularity.methods.signature.separation import gains

# The share of a Gaussian's variance that is left within 2, 3, ... classes, at best (Max 1960).
_LEFT_OF_ONE_MODE = (0.363, 0.190, 0.117, 0.080, 0.058)
_CLEARLY_LESS = 0.78
_SHARP = 1.8  # times the mean step between cells
_MOST_CONTRAST = 0.58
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
        return float(np.mean([_explained(layers_of(p, cue), labels) for p, labels in pairs]))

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
                self.explained("contrast") > _MOST_CONTRAST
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
            sampled = renumbered(labels[::2, ::2], cells.trust)
            each = list(gains(cells, sampled).values()) if sampled.max() > 1 else [0.0]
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
    pool = plain_of(patch).pool
    pooled = np.stack([pool(layer, 1) for layer in layers_of(patch, cue)])
    return np.sqrt(steps_in(pooled).sum(axis=0))


def _coarse_cells(patch: Patch) -> Cells:
    palette = fit_palette([patch.plane], step_of(patch.leaders.analysis.scales))
    cells = view(patch, palette, orientation=True, brightness=True).cells
    return halved(in_white(cells, *fit_projection(cells)))
