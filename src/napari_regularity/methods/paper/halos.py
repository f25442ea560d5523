"""Giving a faint texture back the rim that a far stronger neighbour takes from it.

The coarsest leaders reach about 24 pixels. Where one texture is many times stronger at that scale,
as cells are beside a wound, the faint one's slopes read high that far in, whatever the threshold.
"""

import numpy as np
from scipy import ndimage

from napari_regularity.estimation.leaders import Leaders
from napari_regularity.images.cells import at_cells, blur, to_pixels, window_max

_STRONGER = np.log(4.0**2)  # in energy; between synthesized fields it stays under half of this
_SAMPLES = 64  # along a side


def without_halos(labels: np.ndarray, leaders: Leaders, n_classes: int) -> np.ndarray:
    """For labels by rising h. Near such a border, the finest scale's energy decides."""
    cell, step = leaders.analysis.cell, 1 + max(leaders.trust.shape) // _SAMPLES
    some = at_cells(labels, cell)[::step, ::step] * (leaders.present[::step, ::step] > 0)
    coarse, fine = np.log(leaders.energy[[-1, 0], ::step, ::step] + np.float32(1e-30))
    levels = {
        label: (np.median(coarse[inside]), np.median(fine[inside]))
        for label in range(1, n_classes + 1)
        if np.count_nonzero(inside := some == label) >= 16
    }
    reach = 2 ** (len(leaders.energy))  # cells
    for faint, strong in ((a, b) for a in levels for b in levels if a < b):
        if (
            levels[strong][0] - levels[faint][0] > _STRONGER
            and levels[strong][1] > levels[faint][1]
        ):
            cells = at_cells(labels, cell)
            energy = blur(np.log(leaders.energy[0] + np.float32(1e-30)), 2)
            allowed = (cells == strong) & (energy < (levels[faint][1] + levels[strong][1]) / 2)
            grown = own = cells == faint
            for _ in range(reach):
                grown = own | (window_max(grown, 1) & allowed)
            share, before = blur(grown, 3), cells == strong
            far = before & ~window_max(own, reach)
            cut_off = _joined(before, far) & ~_joined(before & (share <= 0.5), far)
            share[window_max(cut_off & (share <= 0.5), 1)] = 1
            taken = to_pixels(share, cell, (labels.shape[0], labels.shape[1])) > 0.5
            labels = np.where(taken & (labels == strong), np.uint8(faint), labels)
    return labels


def levelled(denoised: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The map with each rim that changed its label at the usual value of its new class."""
    if after is before:
        return denoised
    denoised, taken = denoised.copy(), after != before
    for label in np.unique(after[taken]):
        denoised[taken & (after == label)] = np.median(denoised[before == label])
    return denoised


def _joined(region: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The connected pieces of `region` that reach into `to`."""
    pieces = ndimage.label(region)[0]
    return region & np.isin(pieces, np.unique(pieces[to]))
