"""Classes from scribbles."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.images.grid import block_sums, box_blur
from napari_regularity.segmentation.method import Patch
from napari_regularity.segmentation.signature.cells import Cells, pasted
from napari_regularity.segmentation.signature.gaussians import (
    fit_gaussians,
    relative,
    surprise,
    winners,
)
from napari_regularity.segmentation.signature.regions import members

_OVERCONFIDENCE = 3  # how much Gaussians from a few strokes overstate their log-odds
_BREADTH_REFUND = 0.4
_RAREST = 0.02


def painted_cells(patches: Sequence[Patch], n_classes: int) -> np.ndarray:
    """The class with the most paint in each cell, or 0. Every class gets at least one cell."""
    amounts = []
    for patch in patches:
        seeds = patch.plane.valid * (np.uint8(0) if patch.seeds is None else patch.seeds)
        cell = 2 * patch.local.analysis.cell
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


def rarities(cells: Cells, painted: np.ndarray) -> np.ndarray:
    """The nats that each class pays for being rare.

    People paint about as much of each class, whatever its area, so the areas come from the image.
    A varied class gets back part of what its breadth costs, since its strokes show the least of it.
    """
    fitted = fit_gaussians(cells.features, members(painted, cells.trust))
    costs = surprise(cells.features, fitted)
    refund = _BREADTH_REFUND * np.linalg.slogdet(fitted.covariances)[1].astype(np.float32) / 2
    paid = -refund
    for _ in range(4):
        labels = winners(-box_blur(layer, 3) for layer in relative(costs + paid[:, None, None]))
        areas = np.bincount(labels.ravel(), cells.trust.ravel(), len(costs) + 1)[1:]
        paid = -refund - _OVERCONFIDENCE * np.log(areas / areas.sum() + _RAREST, dtype=np.float32)
    return paid.astype(np.float64)
