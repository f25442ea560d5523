"""The width of a band that crosses an image, such as a scratch in cells or a layer of oxide.

The width is the band's area over its length, so a wound still has one when cells have bridged it.
In a series, the band is followed from frame to frame, since the plate may drift.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_regularity.images.areas import pixel_sides
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array, load_array
from napari_regularity.progress import checkpoint

_MAX_SIDE = 2048  # pixels; a larger frame is thinned out
_MIN_SECTIONS = 128  # A band is measured along up to twice as many evenly spaced lines.
_MIN_SHARE_OF_CLASS = 0.5
_MAX_CONTACT = 0.25  # of its length, that a band may run along the edge of the field
_RIM = 0.03  # of the length: labels may end this far short of the image's edge
_GAPS = (0.02, 0.2)  # of the length: a crack, and failing that a bridge, does not break a band
_MIN_COVER = 0.75  # of the length, that a band must be present along
_MIN_FILL = 0.6  # of the space between its edges, that a band must fill
_MARGIN = 0.25  # of the first width, on each side of a band
_MIN_REMNANT = 0.25  # of a band's area, that must be found elsewhere to show that it has moved
_CLOSED = 0.05  # of the first width


@dataclass(frozen=True, eq=False)
class Band:
    """The mean width of a band in each frame, or in each slice of a volume.

    A width is NaN where the band cannot be seen, as in a blank frame.
    """

    widths: np.ndarray
    unit: str | None  # None for pixels

    def closing_rate(self, times: np.ndarray) -> float:
        """Fit how fast the width falls, by least squares, while it is over 5 % of the first."""
        is_seen = np.isfinite(self.widths)
        times, widths = times[is_seen], self.widths[is_seen]
        count = max(2, int(np.logical_and.accumulate(widths > _CLOSED * widths[0]).sum()))
        if len(widths) < count:
            return math.nan
        return -float(np.polyfit(times[:count], widths[:count], 1)[0])


def series_axis(shape: tuple[int, ...], grid: Grid) -> int | None:
    """Return the axis of time, or else the first axis with several planes, if there is one."""
    axes = [n for n, length in enumerate(shape[:-2]) if length > 1]
    return next((n for n in axes if grid.axes[n].name == "t"), axes[0] if axes else None)


def measure_bands(labels: Array, grid: Grid, classes: Collection[int]) -> dict[int, Band]:
    """Measure each of `classes` that forms a band in the first frame that has labels.

    A band joins two opposite sides of the labelled field, does not run along another, and is most
    of its class. Frames lie along `series_axis`; of any other axis, the middle plane is used.
    """
    step = math.ceil(max(labels.shape[-2:]) / _MAX_SIDE)
    down, across, unit = pixel_sides(grid, labels.shape)
    axis = series_axis(labels.shape, grid)
    count = 1 if axis is None else labels.shape[axis]
    plane = [length // 2 for length in labels.shape[:-2]]
    trackers: dict[int, _BandTracker] | None = None
    widths = {label: np.full(count, np.nan) for label in classes}
    for number in range(count):
        checkpoint(number / count)
        if axis is not None:
            plane[axis] = number
        frame = load_array(labels[(*plane, slice(None, None, step), slice(None, None, step))])
        if not frame.any():
            continue
        if trackers is None:
            started = {n: _BandTracker.start(frame, n, down * step, across * step) for n in classes}
            trackers = {label: tracker for label, tracker in started.items() if tracker}
        if not trackers:
            break
        for label, tracker in trackers.items():
            widths[label][number] = tracker.follow(frame)
    return {n: Band(widths[n], unit) for n in trackers or () if np.isfinite(widths[n]).any()}


class _BandTracker:
    """Follows one band through frames, which it turns so that the band runs from top to bottom."""

    def __init__(self, label: int, axis: int, piece: np.ndarray, sides: Sequence[float]) -> None:
        self._label, self._axis = label, axis
        self._left, self._right = _edges(piece)
        self._area = np.count_nonzero(piece)
        self._margin = _MARGIN * np.mean(self._right - self._left)
        rows = np.flatnonzero(piece.any(axis=1) & ~piece[:, 0] & ~piece[:, -1])
        slope = np.polyfit(rows, (self._left + self._right)[rows] / 2, 1)[0]
        along, across = sides[axis], sides[1 - axis]
        self._width_per_column = across * along / math.hypot(along, slope * across)

    @classmethod
    def start(
        cls, frame: np.ndarray, label: int, down: float, across: float
    ) -> "_BandTracker | None":
        """Return a tracker if `label` forms a band in this frame."""
        for axis in (0, 1):
            upright = _sections(frame, axis)
            piece = _crossing_piece(upright, label)
            if piece is not None and piece.sum() > _MIN_SHARE_OF_CLASS * np.sum(upright == label):
                sides = [down, across]
                sides[axis] *= max(1, frame.shape[axis] // _MIN_SECTIONS)
                return cls(label, axis, piece, sides)
        return None

    def follow(self, frame: np.ndarray) -> float:
        """Find the band in the next frame, and return its width there."""
        frame = _sections(frame, self._axis)
        inside = frame == self._label
        piece = _crossing_piece(frame, self._label)
        if piece is not None and piece.sum() >= _MIN_REMNANT * self._area:
            self._left, self._right = _edges(piece)
        else:
            shift = self._find_drift(inside)
            self._left, self._right = self._left + shift, self._right + shift
        columns = np.arange(frame.shape[1])
        inside &= columns >= self._left[:, None] - self._margin
        inside &= columns < self._right[:, None] + self._margin
        self._area = np.count_nonzero(inside) or self._area
        # A row counts if the band's place lies in the field, and its sides are not cut off.
        middles = np.rint((self._left + self._right - 1) / 2).astype(int)
        first, last = _ends(frame > 0)
        is_whole = (first < middles) & (middles < last) & frame.any(axis=1)
        is_whole &= ~_reaches_edge(inside, frame)
        if is_whole.sum() < _MAX_CONTACT * np.sum(frame.any(axis=1)):
            return math.nan
        # Cracks and flat patches within the band have no label, but belong to it.
        first, last = _ends(inside)
        inside |= (frame == 0) & (columns > first[:, None]) & (columns < last[:, None])
        return float(inside[is_whole].sum(axis=1).mean() * self._width_per_column)

    def _find_drift(self, inside: np.ndarray) -> int:
        """Return the shift of the band's last outline that covers most of its broken remains."""
        width = inside.shape[1]
        shifts = np.arange(-width, width + 1)
        sums = np.pad(np.cumsum(inside, axis=1, dtype=np.int32), [(0, 0), (1, 0)])
        left, right = (
            np.take_along_axis(
                sums, (np.rint(edge)[:, None] + shifts).clip(0, width).astype(int), 1
            )
            for edge in (self._left, self._right)
        )
        covered = (right - left).sum(axis=0)
        best = covered.argmax()
        if covered[best] < _MIN_REMNANT * self._area:  # It has closed, and this is another hole.
            return 0
        plateaus, _ = ndimage.label(covered >= 0.98 * covered[best])
        return round(shifts[plateaus == plateaus[best]].mean())


def _sections(frame: np.ndarray, axis: int) -> np.ndarray:
    """Return evenly spaced lines across a band that runs along `axis`, as the rows of an array."""
    step = max(1, frame.shape[axis] // _MIN_SECTIONS)
    return np.ascontiguousarray(frame.swapaxes(0, axis)[step // 2 :: step])


def _crossing_piece(frame: np.ndarray, label: int) -> np.ndarray | None:
    """Mask the largest piece of a class, if it runs from the top of the field to its bottom."""
    inside, rows = frame == label, np.flatnonzero(frame.any(axis=1))
    if len(rows) < 3 or inside.any(axis=1).sum() < _MIN_COVER * len(rows):
        return None
    rim = max(1, round(_RIM * len(rows)))
    for gap in _GAPS:
        bridged = ndimage.maximum_filter1d(inside, 1 + round(gap * len(rows)), axis=0)
        pieces, _ = ndimage.label(bridged)
        piece = inside & (pieces == np.bincount(pieces[inside]).argmax())
        if _reaches_edge(piece, frame).sum() > _MAX_CONTACT * len(rows):
            return None
        first, last = _ends(piece)
        is_solid = piece.sum() >= _MIN_FILL * np.sum((last + 1 - first).clip(0))
        crosses = piece[rows[:rim]].any() and piece[rows[-rim:]].any()
        if is_solid and crosses and piece.any(axis=1).sum() >= _MIN_COVER * len(rows):
            return piece
    return None


def _ends(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last true column of each row, or an empty range."""
    first = np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])
    return first, mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)


def _reaches_edge(piece: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Return for each row whether the piece has its first or its last labelled pixel."""
    (first, last), (field_first, field_last) = _ends(piece), _ends(frame > 0)
    return piece.any(axis=1) & ((first <= field_first) | (last >= field_last))


def _edges(piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns at which a piece starts and stops in each row, bridging its gaps."""
    rows, (first, last) = np.flatnonzero(piece.any(axis=1)), _ends(piece)
    every_row = np.arange(len(piece))
    return np.interp(every_row, rows, first[rows]), np.interp(every_row, rows, last[rows] + 1)
