"""The features of a patch, kept with it, and what is painted on its grids."""

from dataclasses import replace

import numpy as np

from napari_regularity.features import network
from napari_regularity.features.scaling import Features, scaling_features
from napari_regularity.features.signature import step_of
from napari_regularity.images.exposure import Exposure
from napari_regularity.methods.base import Patch
from napari_regularity.methods.trained.model import Sight

_ENOUGH_PAINT = 0.2  # of a cell; a line one pixel wide covers a quarter
_ALIKE = 4  # the ratio of the spans of channels that were measured on one scale


def sight_for(exposure: Exposure, absolute: bool, pretrained: bool) -> Sight:
    """For images like the one with this exposure."""
    is_colour = len(exposure.span) >= 3 and exposure.span.max() < _ALIKE * exposure.span.min()
    overlap = exposure.low.max() < exposure.high.min() + exposure.span.max()
    digest = network.load_network().digest if pretrained else None
    return Sight(exposure if absolute else None, digest, bool(is_colour and overlap))


def features_of(patch: Patch, sight: Sight) -> Features:
    scale = None if sight.scale is None else np.array(list(vars(sight.scale).values()))
    return patch.cached(_features, scale, sight.keeps_hue)


def tokens_of(patch: Patch, sight: Sight) -> np.ndarray:
    if network.load_network().digest != sight.digest:
        raise ValueError(
            f"These classes were learned with other weights of {network.NAME}, whose SHA-256 is "
            f"{(sight.digest or b'').hex()}. Name a folder with those in the environment variable "
            f"{network.FOLDER_VARIABLE}, or learn the classes again."
        )
    return patch.cached(_tokens)


def token_lead(patch: Patch) -> tuple[int, int]:
    return network.lead(patch.corner, step_of(patch.leaders.analysis.scales))


def painted_cells(seeds: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat index and the class, from 0, of each painted cell. Every class gets at least one."""
    at = np.flatnonzero(seeds)
    rows, columns = np.divmod(at, seeds.shape[1])
    cells = rows // size * -(-seeds.shape[1] // size) + columns // size
    keys, counts = np.unique(cells * 256 + seeds.ravel()[at] - 1, return_counts=True)
    cells, classes = np.divmod(keys, 256)
    most = np.zeros(256, int)
    np.maximum.at(most, classes, counts)
    kept = np.flatnonzero(counts >= np.minimum(_ENOUGH_PAINT * size**2, most[classes]))
    kept = kept[np.argsort(counts[kept], kind="stable")]  # where two share a cell, the last wins
    return cells[kept], classes[kept]


def _features(patch: Patch, scale: np.ndarray | None, keeps_hue: bool) -> Features:
    if scale is not None and scale.shape[1] != len(patch.plane.values):
        raise ValueError("The saved classes are damaged: their channels do not add up.")
    step, own = step_of(patch.leaders.analysis.scales), patch.exposure
    of_colour = _by_range(own, keeps_hue) if scale is None else Exposure(*scale)
    return scaling_features(patch.plane, step, own, of_colour)


def _by_range(own: Exposure, keeps_hue: bool) -> Exposure:
    """The median would move with the classes' shares, which are what is to be measured."""
    middle = (own.low + own.high) / 2
    return replace(own, centre=np.full_like(middle, middle.mean()) if keeps_hue else middle)


def _tokens(patch: Patch) -> np.ndarray:
    step = step_of(patch.leaders.analysis.scales)
    return network.tokens_of(patch.plane, step, patch.exposure, patch.corner)
