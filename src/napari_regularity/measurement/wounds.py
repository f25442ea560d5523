"""The width of a band that crosses the image, such as a scratch in a layer of cells."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_MIN_SHARE_OF_CLASS = 0.6
_RIM = 0.03  # of a side: labels may end this far short of the image's edge
_WIDENING = 0.25  # of the first width, on each side: a wound may gape or drift a little


@dataclass(frozen=True, eq=False)
class Band:
    """The place and the length of a band in the first frame."""

    within: np.ndarray  # bool, a pixel each; later frames count here only
    length: float

    @classmethod
    def find(cls, inside: np.ndarray, spacing: tuple[float, float]) -> "Band | None":
        """Find the band in the mask of a class, or return None if it has none.

        A band joins two opposite sides, touches no other, and is most of its class.
        """
        pieces, count = ndimage.label(inside)
        if not count:
            return None
        sizes = np.bincount(pieces.ravel())[1:]
        piece = pieces == sizes.argmax() + 1
        if sizes.max() < _MIN_SHARE_OF_CLASS * sizes.sum():
            return None
        for axis in (0, 1):
            upright = piece.swapaxes(0, axis)
            if _touches(upright) == 2 and _touches(upright.T) == 0:
                within, slope = _envelope(upright)
                along, across = spacing[axis], spacing[1 - axis]
                length = len(upright) * float(np.hypot(along, slope * across))
                return cls(within.swapaxes(0, axis), length)
        return None

    def widths(self, frames: Iterable[np.ndarray], pixel_area: float) -> np.ndarray:
        """Return the mean width in each frame: area over length, also once the band has bridges."""
        counts = [np.count_nonzero(inside & self.within) for inside in frames]
        return np.array(counts) * pixel_area / self.length


def closing_rate(times: np.ndarray, widths: np.ndarray) -> float:
    """Return how fast the width falls, by least squares, while it is over 5 % of the first."""
    is_open = np.logical_and.accumulate(widths > 0.05 * widths[0])
    count = max(2, int(is_open.sum()))
    return -float(np.polyfit(times[:count], widths[:count], 1)[0])


def _touches(piece: np.ndarray) -> int:
    """Count how many of the top and the bottom edge the piece touches."""
    rim = max(1, round(_RIM * len(piece)))
    return int(piece[:rim].any()) + int(piece[-rim:].any())


def _envelope(piece: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the widened outline of an upright band, and its slope in columns for each row."""
    rows = np.flatnonzero(piece.any(axis=1))
    left, right = piece[rows].argmax(axis=1), piece.shape[1] - piece[rows, ::-1].argmax(axis=1)
    margin = _WIDENING * np.mean(right - left)
    low, high = (np.interp(np.arange(len(piece)), rows, side)[:, None] for side in (left, right))
    columns = np.arange(piece.shape[1])
    slope = np.polyfit(rows, (left + right) / 2, 1)[0]
    return (columns >= low - margin) & (columns < high + margin), float(slope)
