"""The pixels that a polygon or a line covers. The first pixel's centre is at x = y = 0.5."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from napari_regularity.measurement.outlined import filled


@dataclass(frozen=True, eq=False)
class Shape:
    rings: tuple[np.ndarray, ...]  # of points (x, y): an outline and its holes, or one line
    is_filled: bool

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Shape":
        return Shape(tuple(map(move, self.rings)), self.is_filled)

    @cached_property
    def corners(self) -> np.ndarray:
        points = np.concatenate(self.rings)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def area(self) -> float:
        """Inside its outline, holes and all."""
        if not (self.is_filled and np.isfinite(self.corners).all()):
            return 0
        x, y = (self.rings[0] - self.rings[0][0]).T
        return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2

    def meets(self, top: int, bottom: int, left: int, right: int) -> bool:
        """Whether its bounding box meets a window."""
        low, high = self.corners
        is_finite = np.isfinite(self.corners).all()
        return bool(is_finite and (low < (right, bottom)).all() and (high >= (left, top)).all())


Item = tuple[
    tuple[int | None, ...], Shape, int
]  # its plane (None for all along an axis), and label


def burnt(items: Sequence[Item], window: Sequence[tuple[int, int]]) -> np.ndarray:
    """The labels from start to stop along each axis. Later items lie over earlier ones."""
    labels = np.zeros([stop - start for start, stop in window], np.uint8)
    for plane, shape, label in items:
        ends = list(zip(plane, window, strict=False))
        if all(at is None or start <= at < stop for at, (start, stop) in ends):
            index = tuple(slice(None) if at is None else at - start for at, (start, _) in ends)
            box, inside = _drawn(shape, *window[-2], *window[-1])
            np.copyto(labels[(*index, *box)], label, where=inside, casting="unsafe")
    return labels


def _drawn(
    shape: Shape, top: int, bottom: int, left: int, right: int
) -> tuple[tuple[slice, slice], np.ndarray]:
    """A box within the window, and which of its pixels the shape covers."""
    if not shape.meets(top, bottom, left, right):
        return (slice(0), slice(0)), np.zeros((0, 0), bool)
    ends = np.clip(np.floor(shape.corners) + np.array([[0], [1]]), (left, top), (right, bottom))
    (x0, y0), (x1, y1) = ends.astype(int).tolist()
    rings = [ring - (x0, y0) for ring in shape.rings]
    inside = (_filled if shape.is_filled else _traced)(rings, y1 - y0, x1 - x0)
    return (slice(y0 - top, y1 - top), slice(x0 - left, x1 - left)), inside


def _filled(rings: list[np.ndarray], height: int, width: int) -> np.ndarray:
    return filled([ring[:, ::-1] - 0.5 for ring in rings], height, width)


def _traced(lines: list[np.ndarray], height: int, width: int) -> np.ndarray:
    inside = np.zeros((height, width), bool)
    for start, stop in pairwise([lines[0][0], *lines[0]]):
        steps = int(min(2 * np.abs(stop - start).max(), 1e6)) + 2
        points = np.floor(np.linspace(start, stop, steps))
        x, y = points[((points >= 0) & (points < (width, height))).all(axis=1)].astype(int).T
        inside[y, x] = True
    return inside
