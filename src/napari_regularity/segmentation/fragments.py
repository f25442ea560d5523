"""Merging small fragments into their surroundings."""

import numpy as np
from scipy import ndimage
from skimage.measure import label as connected

_MOST_ROUNDS = 3  # sharing a fragment out between two neighbours can cut off a corner


def merge_fragments(
    labels: np.ndarray, valid: np.ndarray, min_area: float, painted: np.ndarray | None
) -> np.ndarray:
    """Give each pixel of a fragment under `min_area` the label of the nearest larger one.

    A fragment that the user painted in stays.
    """
    for _ in range(_MOST_ROUNDS):
        fragments = connected(labels * valid, connectivity=1)
        stays = np.bincount(fragments.ravel()) >= min_area
        if painted is not None:
            stays[fragments[painted != 0]] = True
        if stays[1:].all() or not stays[1:].any():
            break
        stays[0] = False
        nearest = ndimage.distance_transform_edt(
            ~stays[fragments], return_distances=False, return_indices=True
        )
        labels = labels[tuple(nearest)]
    return labels
