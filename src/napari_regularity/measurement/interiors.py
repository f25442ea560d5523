"""Which object each pixel belongs to, and which coefficients see one object alone."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.estimation.wavelets import footprint

_WIDEST = 2**16 - 1


@dataclass(frozen=True, eq=False)
class Numbered:
    """The labels of a window as rows of a table. Row 0 is the background's."""

    labels: np.ndarray  # rising, one for each row from 1
    rows: np.ndarray  # int32, a pixel each

    @classmethod
    def of(cls, labels: np.ndarray) -> "Numbered":
        # Sorting the runs is many times faster than sorting the pixels.
        starts, lengths = _runs(labels)
        values = labels.ravel()[starts]
        found = np.unique(values[values != 0])
        rows = np.where(values == 0, 0, np.searchsorted(found, values) + 1).astype(np.int32)
        return cls(found, rows.repeat(lengths).reshape(labels.shape))


def extents(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """For each row from 1: its number of pixels, and the sums of their two coordinates."""
    starts, lengths = _runs(rows)
    y, x = np.divmod(starts, rows.shape[1])
    columns = lengths, lengths * y, lengths * (x + (lengths - 1) / 2)
    owners = rows.ravel()[starts]
    return np.stack([np.bincount(owners, column, n_rows + 1)[1:] for column in columns], axis=1)


class Interiors:
    """An edge, or a neighbour with more contrast, would swamp a coefficient that touched it."""

    def __init__(self, rows: np.ndarray, wavelet: str, cell: int) -> None:
        self._rows, self._wavelet, self._cell = rows, wavelet, cell
        self._sides = np.zeros(rows.shape, np.uint16)
        _largest_squares(rows, self._sides)

    def owners(self, scale: int, span: int, tail: float = 1e-3) -> np.ndarray:
        """For each square of `span` cells: the row that holds all that `scale` sees there, or 0."""
        cell, (before, after) = self._cell, footprint(self._wavelet, scale, tail)
        last = span * cell - 1 + after
        corners = np.s_[last::cell, last::cell]
        inside = self._rows[corners] * (self._sides[corners] > last + before)
        owners = np.zeros([-(-n // cell) for n in self._rows.shape], np.int32)
        owners[: inside.shape[0], : inside.shape[1]] = inside
        return owners


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of one value along a row starts, in row-major order, and its length."""
    changes = np.ones(values.shape, bool)
    np.not_equal(values[:, 1:], values[:, :-1], out=changes[:, 1:])
    starts = np.flatnonzero(changes)
    return starts, np.diff(starts, append=values.size)


@kernel
def _largest_squares(rows: np.ndarray, sides: np.ndarray) -> None:
    """The side of the largest square of one value that ends at each pixel."""
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            own, side = rows[y, x], 1
            if y and x and own == rows[y - 1, x] == rows[y, x - 1] == rows[y - 1, x - 1]:
                side += min(sides[y - 1, x], sides[y, x - 1], sides[y - 1, x - 1], _WIDEST - 1)
            sides[y, x] = side
