"""Whether an image has been through JPEG, even if it was cropped and saved otherwise since."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_regularity.images.pixels import Pixels

_BLOCK = 8
_SIDE = 512
_FAINT = 0.05  # the share of all coefficients that count as next to 0
_SIGNIFICANT = 8  # standard deviations


def is_jpeg(planes: Sequence[Pixels]) -> bool:
    """JPEG rounds the cosine transform of each 8 × 8 block, mostly to 0 at the top frequency.

    So that coefficient is next to 0 far more often on one of the 64 possible grids.
    """
    plane = max(planes, key=lambda plane: np.count_nonzero(plane.valid))
    middle = middle_of(plane, _SIDE)
    image, valid = plane.luminance[0][middle], (plane.valid & ~plane.flat)[middle]
    wave = np.cos(np.pi * (_BLOCK - 1) * (np.arange(_BLOCK) + 0.5) / _BLOCK)
    sizes = np.abs(ndimage.correlate1d(ndimage.correlate1d(image, wave, 0), wave, 1))
    rows, columns = np.nonzero(ndimage.minimum_filter(valid, _BLOCK, mode="constant"))
    if len(rows) < _BLOCK**4:
        return False
    sizes, grids = sizes[rows, columns], rows % _BLOCK * _BLOCK + columns % _BLOCK
    faint = np.bincount(grids, sizes <= np.quantile(sizes, _FAINT))
    usual = np.median(faint) + 1
    return bool(faint.max() > max(2 * usual, usual + _SIGNIFICANT * np.sqrt(usual)))


def middle_of(plane: Pixels, side: int) -> tuple[slice, ...]:
    """A square for a quick check: that in the middle, or all of the plane if it holds no data."""
    middle = tuple(slice(max(0, n - side) // 2, (n + side) // 2) for n in plane.shape)
    return middle if plane.valid[middle].any() else (slice(None), slice(None))
