"""Classes from scribbles."""

from dataclasses import replace

import numpy as np

from napari_regularity.images.cells import block_sums, blur
from napari_regularity.methods.base import Training
from napari_regularity.methods.signature.cells import Cells, fit_projection, in_white, pasted
from napari_regularity.methods.signature.gaussians import (
    fit_gaussians,
    relative,
    winners,
)
from napari_regularity.methods.signature.model import Judge
from napari_regularity.methods.signature.regions import members

# For land cover. Strokes show a small part of each class, so its likelihood is given heavy tails
# and less than full weight. These values come from a sweep on aerial images.
COVER_SMOOTHNESS = 1.5
_TEXTURE_TAILS, _TEXTURE_WEIGHT = 100, 0.6
_TONE_TAILS, _TONE_WEIGHT = 2, 1.5
_BREADTH_REFUND = 0.35
_RARITY_WEIGHT = 3
_PAINT_WEIGHT = 6
_RAREST = 0.02


def painted_cells(training: Training, n_classes: int) -> np.ndarray:
    """The class with the most paint in each cell, or 0. Every class gets at least one cell."""
    amounts = []
    for patch, strokes in zip(training.patches, training.seeds, strict=True):
        seeds = patch.plane.valid * (np.uint8(0) if strokes is None else strokes)
        cell = 2 * patch.leaders.analysis.cell
        amounts.append(np.stack([block_sums(seeds == q + 1, cell) for q in range(n_classes)]))
    paint = pasted(amounts)[0]
    painted = winners(paint) * paint.any(axis=0)
    for label in np.setdiff1d(np.arange(1, n_classes + 1), painted):
        painted.flat[paint[label - 1].argmax()] = label
    if len(np.unique(painted[painted > 0])) < n_classes:
        raise ValueError(
            f"Scribbles of different classes lie within the same {cell}×{cell} pixels and nowhere "
            "else. Paint a longer stroke for each class."
        )
    return painted


def named_by_paint(labels: np.ndarray, painted: np.ndarray) -> np.ndarray | None:
    """The labels with the painted classes' numbers, or None if the paint disagrees."""
    classes = range(1, int(painted.max()) + 1)
    votes = [np.bincount(labels[painted == label]) for label in classes]
    chosen = [int(vote.argmax()) for vote in votes]
    if sorted(chosen) != list(classes) or any(vote.max() < 0.6 * vote.sum() for vote in votes):
        return None
    return np.argsort([0, *chosen]).astype(np.uint8)[labels]


def land_cover(
    cells: Cells, painted: np.ndarray, textures: Judge, n_components: int
) -> tuple[Judge, Judge, np.ndarray]:
    """The judges of texture and of tone, and the nats that each class pays for being rare.

    `cells` are not whitened. The areas come from the image, since the amount of paint only hints
    at them: thin classes get short strokes. A varied class gets back part of what its breadth
    costs, since its strokes show the least of it.
    """
    textures = replace(textures, tails=_TEXTURE_TAILS, weight=_TEXTURE_WEIGHT)
    tones = _tones(cells, painted, textures.centre, n_components)
    costs = textures.costs(cells) + tones.costs(cells)
    breadths = np.linalg.slogdet(textures.gaussians.covariances)[1] / 2
    paint = np.bincount(painted.ravel())[1:]
    hints = np.log(np.maximum(paint / paint.max(), 0.5))
    rarities = known = -_BREADTH_REFUND * breadths - _PAINT_WEIGHT * hints
    costs, trust = costs[:, ::2, ::2], block_sums(cells.trust, 2)
    for _ in range(8):
        paid = relative(costs + rarities.astype(np.float32)[:, None, None])
        labels = winners(-blur(layer, 1) for layer in paid)
        areas = np.bincount(labels.ravel(), trust.ravel(), len(costs) + 1)[1:] / trust.sum()
        rarities = known - _RARITY_WEIGHT * np.log(areas + _RAREST)
    return textures, tones, rarities


def _tones(cells: Cells, painted: np.ndarray, centre: np.ndarray, n_components: int) -> Judge:
    """From the means of the components, which come last, and the energy of the finest scale."""
    identity = np.eye(len(centre))
    chosen = np.vstack([identity[-n_components:], identity[:3].mean(axis=0)])
    projection = fit_projection(in_white(cells, centre, chosen))[1] @ chosen
    features = in_white(cells, centre, projection).features
    fitted = fit_gaussians(features, members(painted, cells.trust))
    return Judge(centre, projection, fitted, _TONE_TAILS, _TONE_WEIGHT)
