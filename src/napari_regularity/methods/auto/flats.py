"""Whether the flat part of an image is a class or an empty border."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from napari_regularity.methods.base import Patch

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
