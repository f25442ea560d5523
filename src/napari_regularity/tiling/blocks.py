"""How a large stack of linked planes is cut into overlapping blocks."""

import ctypes
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.link import Link
from napari_regularity.images.source import Window
from napari_regularity.progress import checkpoint
from napari_regularity.tiling.layout import Layout

VOXELS = 18_000_000  # of one channel in a block, with its overlap

_MARGIN = 6  # planes, under a full tie
_MARGINS = (2, 16)
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Blocks(Layout):
    """Tiles that are several planes deep. Their windows have a slice for every axis."""

    depths: tuple[int, ...]  # for each axis of the stack
    margins: tuple[int, ...]

    @classmethod
    def linking(
        cls, shape: tuple[int, ...], cell: int, reach: float, link: Link, weight: float
    ) -> "Blocks":
        """The blocks that waste least, where a voxel takes `weight` times the usual memory.

        Ties do most of the smoothing, so a label depends little on the far two thirds of the
        `reach` within its plane, and an overlap costs far more in three dimensions.
        """
        unit = Layout.of(shape, cell, 1).overlap
        overlap = Layout.of(shape, cell, unit * max(1, reach / 3 // unit)).overlap
        wanted = dict(
            zip(link.axes, np.clip(_MARGIN * np.array(link.ties), *_MARGINS), strict=True)
        )

        def with_side(side: int) -> Blocks:
            area = math.prod(min(n, side + overlap * (1 + (n > 2 * side))) for n in shape[-2:])
            planes = VOXELS / weight / area
            depths, margins = [1] * (len(shape) - 2), [0] * (len(shape) - 2)
            for done, axis in enumerate(sorted(link.axes, key=shape.__getitem__)):
                room = max(3, int(planes ** (1 / (len(link.axes) - done))))
                if room < shape[axis]:
                    margins[axis] = min(round(wanted[axis]), room // 3)
                depths[axis] = _evened(shape[axis], room - 2 * margins[axis])
                planes /= min(room, shape[axis])
            return cls(shape, side, overlap, tuple(depths), tuple(margins))

        def work(blocks: Blocks) -> float:
            """A margin that had to be cut short counts as much waste."""
            cut = [a for a in link.axes if blocks.depths[a] < shape[a]]
            lost = sum(round(wanted[axis]) - blocks.margins[axis] for axis in cut)
            cuts = zip(shape, blocks.chunks, blocks._steps(padded=True), strict=True)
            return math.prod(n + 2 * m * (len(c) - 1) for n, c, (_, m) in cuts) * 2**lost

        return min(map(with_side, range(unit, 32 * unit + 1, unit)), key=work)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        steps = zip(self.shape, self._steps(padded=False), strict=True)
        return tuple(tuple(min(step, n - a) for a in range(0, n, step)) for n, (step, _) in steps)

    def window(self, block: tuple[int, ...], overlap: int = 0) -> Window:
        parts = zip(block, self.shape, self._steps(padded=overlap > 0), strict=True)
        return tuple(
            slice(max(0, k * step - more), min(n, (k + 1) * step + more))
            for k, n, (step, more) in parts
        )

    def _steps(self, *, padded: bool) -> list[tuple[int, int]]:
        steps = [*zip(self.depths, self.margins, strict=True), *[(self.side, self.overlap)] * 2]
        return [(step, more * padded) for step, more in steps]


@contextmanager
def only_block() -> Iterator[None]:
    """A block keeps all cores busy, so a process takes one at a time. That bounds its memory."""
    while not _one_at_a_time.acquire(timeout=0.1):
        checkpoint()
    try:
        yield
    finally:
        _one_at_a_time.release()
        _give_back_memory()


def _give_back_memory() -> None:
    """glibc keeps what each thread has freed, which would add up over hundreds of blocks."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _evened(length: int, most: int) -> int:
    return -(-length // -(-length // most))
