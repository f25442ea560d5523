"""Classes without scribbles: cut the image into too many, then merge those that differ least.

Nothing is random, so a transposed or rescaled image takes the same path. The work is done on
cells twice as wide as usual. `size` is the image's side over 128 cells, from 1 to 3.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from napari_regularity.methods.signature.cells import (
    Cells,
    blurred,
    fit_projection,
    halved,
    in_white,
    projected,
    whitening,
)
from napari_regularity.methods.signature.gaussians import winners
from napari_regularity.methods.signature.regions import alternate, renumbered
from napari_regularity.methods.signature.separation import gains, interior, least_gain
from napari_regularity.progress import checkpoint

_SMOOTHNESS = 2.0
_SPARE_CLASSES = 4
_GUESSES = (10, 20, 32)  # how many clusters to start from when the classes are to be counted
_LANDMARKS = 500
_LEAST_INTERIOR = 0.25
_ROUNDS = 2
_RADIUS = 2
_K_MEANS_STEPS = 4


def search(cells: Cells, n_classes: int | None, size: float) -> tuple[np.ndarray, float]:
    """Labels for the cells, and the gain of the two classes that differ most. None counts them."""
    coarse = halved(cells)
    # A covariance in d features takes d²/2 parameters, which a small image cannot pay for.
    most = max(16, int(np.sqrt(coarse.trust.sum()) / 2))
    coarse = in_white(coarse, *fit_projection(coarse, 2, most))
    for count in _GUESSES if n_classes is None else [max(n_classes + _SPARE_CLASSES, 8)]:
        labels = _merged(coarse, count, n_classes, size)
        if labels.max() < count - 2:
            break
    return _outcome(labels, coarse, cells)


def split(cells: Cells, n_classes: int, size: float) -> tuple[np.ndarray, float]:
    """As `search`, by blurring alone. The Potts model would wear very faint classes away."""
    coarse = halved(cells)
    labels = _clusters(blurred(coarse, round(_RADIUS * size)), coarse.trust, n_classes)
    return _outcome(labels, coarse, cells)


def weakest_gain(cells: Cells, labels: np.ndarray) -> float:
    """The gain of the two classes that differ least, on the cells that `search` works on."""
    coarse = halved(cells)
    sampled = renumbered(labels[::2, ::2], coarse.trust)
    return min(gains(coarse, sampled).values()) if sampled.max() == labels.max() else 0.0


def _outcome(labels: np.ndarray, coarse: Cells, cells: Cells) -> tuple[np.ndarray, float]:
    height, width = cells.trust.shape
    doubled = labels.repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
    return doubled * (cells.trust > 0), max(gains(coarse, labels).values(), default=0.0)


def _merged(cells: Cells, count: int, n_classes: int | None, size: float) -> np.ndarray:
    radius = round(_RADIUS * size)
    smooth = blurred(cells, radius)
    # Distances are in units of how the blurred features vary within one texture.
    within = whitening(blurred(cells, radius // 2) - smooth, cells.trust)
    labels = _clusters(projected(within, smooth), cells.trust, count)
    while True:
        checkpoint(1 - labels.max() / count)
        labels, _ = alternate(cells, labels, _SMOOTHNESS * size, _ROUNDS, at_least=n_classes or 1)
        if labels.max() <= (n_classes or 1):
            return labels
        if n_classes is None and (seam := _seam(labels)):
            labels = renumbered(labels * (labels != seam), cells.trust)
            continue
        (kept, dropped), gain = min(gains(cells, labels).items(), key=lambda item: item[1])
        if n_classes is None and gain > least_gain(cells, labels, size):
            return labels
        labels = renumbered(np.where(labels == dropped, kept, labels), cells.trust)


def _seam(labels: np.ndarray) -> int:
    """A class with hardly any interior, or 0. Where two textures meet, the filters see a third."""
    inner = interior(labels, 1)
    shares = np.bincount(labels.ravel(), inner.ravel())[1:] / np.bincount(labels.ravel())[1:]
    return int(shares.argmin()) + 1 if shares.min() < _LEAST_INTERIOR else 0


def _clusters(features: np.ndarray, trust: np.ndarray, count: int) -> np.ndarray:
    """Ward's clusters of a lattice of cells, improved by some steps of k-means."""
    usable = trust > trust.max() / 2
    stride = max(1, round(np.sqrt(usable.sum() / max(_LANDMARKS, 30 * count))))
    lattice = (slice(stride // 2, None, stride),) * 2
    points = features[:, *lattice][:, usable[lattice]].T
    if not 4 * count <= len(points) <= 8 * _LANDMARKS:
        points = features[:, trust > 0].T[:: 1 + np.count_nonzero(trust) // (4 * _LANDMARKS)]
    if len(points) < 2:
        return (trust > 0).astype(np.uint8)
    groups = fcluster(linkage(points, "ward"), count, "maxclust")
    for _ in range(_K_MEANS_STEPS):
        centres = np.array([points[groups == group].mean(axis=0) for group in np.unique(groups)])
        offsets = (centres**2).sum(axis=1) / 2
        groups = (points @ centres.T - offsets).argmax(axis=1)
    return renumbered(winners(projected(centres, features) - offsets[:, None, None]), trust)
