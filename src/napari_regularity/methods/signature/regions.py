"""Fitting the classes to the regions and the regions to the classes, in turn."""

import numpy as np

from napari_regularity.methods.signature.cells import Cells
from napari_regularity.methods.signature.gaussians import (
    fit_gaussians,
    relative,
    surprise,
    winners,
)
from napari_regularity.solvers.simplex import solve_simplex

_TOLERANCE = 3e-3
_SETTLED = 0.002  # the share of the cells that may still change
_MOST_HALVINGS = 6


def members(labels: np.ndarray, trust: np.ndarray) -> list[np.ndarray]:
    """For each label, the cells to learn it from: those off the rims of gaps, if it has enough."""
    trusted, found = trust > 0.5, []
    for label in range(1, int(labels.max()) + 1):
        region = labels == label
        inner = region & trusted
        found.append(inner if 4 * np.count_nonzero(inner) > np.count_nonzero(region) else region)
    return found


def cell_costs(cells: Cells, classes: list[np.ndarray]) -> np.ndarray:
    fitted = fit_gaussians(cells.features, classes)
    return relative(surprise(cells.features, fitted)) * cells.trust


def renumbered(labels: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Labels from 1 with none unused, and 0 in the gaps."""
    labels = labels * (trust > 0)
    used = np.bincount(labels.ravel()) > 0
    used[0] = False
    return np.cumsum(used).astype(np.uint8)[labels]


def alternate(
    cells: Cells,
    labels: np.ndarray,
    smoothness: float,
    rounds: int,
    *,
    at_least: int = 1,
    painted: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """The labels after some rounds, and the smoothness that they were found with.

    Classes may die out, down to `at_least`, below which the smoothness gives way. Painted cells
    keep their class.
    """
    partition = None
    for _ in range(rounds):
        classes = members(labels, cells.trust)
        costs = cell_costs(cells, classes)
        if painted is not None:
            others = np.arange(1, len(classes) + 1)[:, None, None] != painted
            costs = np.where(painted > 0, others * np.float32(8 + 8 * smoothness), costs)
        if partition is not None and len(partition.shares) != len(classes):
            partition = None
        for _ in range(_MOST_HALVINGS):
            partition = solve_simplex(costs, smoothness, _TOLERANCE, partition)
            found = winners(partition.shares)
            if painted is not None:
                found = np.where(painted > 0, painted, found)
            found = renumbered(found, cells.trust)
            if found.max() >= min(at_least, len(classes)):
                break
            smoothness /= 2
        else:
            break
        changed = np.count_nonzero(found != labels)
        labels = found
        if changed < _SETTLED * np.count_nonzero(labels):
            break
    return labels, smoothness
