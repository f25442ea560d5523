"""How far each label can be trusted."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.images.cells import blur

_NEAR, _FAR = 4, 8  # cells
_PRIOR = 7.0  # log-odds that a region lends its own label; chance alone rarely outweighs it


def rate_cells(cells: np.ndarray, labels: Sequence[int], costs: np.ndarray) -> np.ndarray:
    """0..1 for each cell: low near a border, and where the data clearly favour another class."""
    costs = np.array([blur(cost, _NEAR) for cost in costs])
    against = np.minimum(costs - costs.min(axis=0) - np.float32(_PRIOR), 30)
    confidence = np.zeros(cells.shape, np.float32)
    for label, log_odds in zip(labels, against, strict=True):
        inside = cells == label
        agreement = (blur(inside, _NEAR) + blur(inside, _FAR)) / 2
        confidence += inside * agreement / (1 + np.exp(log_odds))
    return confidence
