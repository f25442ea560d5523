"""What each class's h is computed from: sums that can be added over planes and tiles."""

from dataclasses import astuple, dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.estimation.leaders import Leaders
from napari_regularity.images.cells import box_blur, window_max

_BLOCK = 16  # cells; blocks count as independent in the interval
_MARGIN = 6  # cells: the reach of the third scale, the coarsest in the fit
_SPECK = 4.5  # deviations above a class's usual leader
_ENOUGH = 0.15  # of a class's cells


@dataclass(frozen=True, eq=False)
class RegionSums:
    """A row per class.

    A block's vector holds its number of cells, the sum of their slopes, and then the sum of their
    energies at each scale.
    """

    area: np.ndarray  # pixels
    sums: np.ndarray  # of the blocks' vectors
    products: np.ndarray  # of their outer products

    def __add__(self, other: "RegionSums") -> "RegionSums":
        return RegionSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def core_cells(leaders: Leaders, rows: np.ndarray, n_classes: int) -> np.ndarray:
    """`rows` (each cell's class, from 1) where a cell speaks for its class alone, else 0.

    Cells near a border, a gap or a speck are left out, unless a class is too thin to spare them.
    """
    partial = leaders.present < 1
    gaps = box_blur(leaders.present, 1) < 0.5 if partial.any() else partial
    filled = rows * ~gaps
    rows = rows * (leaders.trust > 0)
    border = np.zeros(rows.shape, bool)
    border[1:] = filled[1:] != filled[:-1]
    border[:, 1:] |= filled[:, 1:] != filled[:, :-1]
    specks = _specks(leaders, rows, n_classes)
    spoilt = border | specks

    core = np.zeros_like(rows)
    wanted = np.maximum(1, _ENOUGH * np.bincount(rows.ravel(), minlength=n_classes + 1))
    waiting = np.arange(n_classes + 1) > 0
    for margin, left_out in ((_MARGIN, spoilt), (_MARGIN // 3, spoilt), (0, specks)):
        kept = ~window_max(left_out, margin)
        if margin:
            edge = margin // 2
            kept[:edge] = kept[-edge:] = kept[:, :edge] = kept[:, -edge:] = False
            kept &= ~window_max(partial, margin // _MARGIN)
        candidate = rows * kept
        served = waiting & (np.bincount(candidate.ravel(), minlength=n_classes + 1) >= wanted)
        waiting &= ~served
        core += candidate if served[1:].all() else candidate * served.take(rows)
        if not waiting.any():
            break
    return core


def sum_cells(leaders: Leaders, core: np.ndarray, area: np.ndarray) -> RegionSums:
    down, across = (-(-n // _BLOCK) for n in core.shape)
    vectors = np.zeros((down * across, len(area) + 1, 2 + len(leaders.energy)))
    rows = np.require(core, np.uint8, ["C", "W"])
    for column, values in enumerate(
        [np.ones(core.shape, np.float32), leaders.slope, *leaders.energy]
    ):
        _add_up(rows, np.require(values, np.float32, ["C", "W"]), column, vectors)
    vectors = vectors[:, 1:]
    # In units of the class's contrast here, so that a bright plane counts like a dim one.
    totals = vectors.sum(axis=0)
    vectors[..., 2:] *= (totals[:, 0] / np.maximum(totals[:, 2], 1e-100))[:, None]
    return RegionSums(area, vectors.sum(axis=0), np.einsum("bqi,bqj->qij", vectors, vectors))


@kernel
def _add_up(rows: np.ndarray, values: np.ndarray, column: int, sums: np.ndarray) -> None:
    height, width = rows.shape
    across = -(-width // _BLOCK)
    for y in range(height):
        for start in range(0, width, _BLOCK):
            block, row, total = y // _BLOCK * across + start // _BLOCK, rows[y, start], 0.0
            for x in range(start, min(start + _BLOCK, width)):
                if rows[y, x] != row:
                    sums[block, row, column] += total
                    row, total = rows[y, x], 0.0
                total += values[y, x]
            sums[block, row, column] += total


def _specks(leaders: Leaders, rows: np.ndarray, n_classes: int) -> np.ndarray:
    """Cells whose leader at one of the two finest scales is far above its class's."""
    step = 1 + int(np.sqrt(rows.size)) // 96
    some_rows, some_logs = rows[::step, ::step], leaders.logs[:2, ::step, ::step]
    limits = np.full((2, n_classes + 1), np.inf, np.float32)
    for row in range(1, n_classes + 1):
        if (values := some_logs[:, some_rows == row]).shape[1] > 16:
            # The spread is taken from below, where specks do not reach.
            low, middle = np.quantile(values, [0.16, 0.5], axis=1)
            limits[:, row] = middle + _SPECK * (middle - low)
    specks = np.zeros(rows.shape, bool)
    for logs, limit in zip(leaders.logs[:2], limits, strict=True):
        high = np.flatnonzero(logs > limit.min())  # few, so that looking up their limits is quick
        specks.ravel()[high] |= logs.ravel()[high] > limit[rows.ravel()[high]]
    return specks
