"""How labelled pieces make up a whole result."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from napari_regularity.images.source import Window
from napari_regularity.progress import in_threads
from napari_regularity.segmentation.piece import Piece
from napari_regularity.segmentation.tally import Tally

Tile = tuple[tuple[slice, ...], np.ndarray, np.ndarray]


class Assembly(Protocol):
    """Planes in memory, or the tiles of a large image."""

    @property
    def samples(self) -> Sequence[Piece]:
        """The pieces that the classes were learned from, or that stand for the image."""

    def array(self, name: str) -> Any:
        """The pieces' `labels`, `regularity` or `confidence`, in the image's shape."""

    def tallies(self) -> Sequence[Tally]:
        """One for each plane."""

    def tiles(self) -> Iterator[Tile]: ...


def as_tile(window: Window, labels: np.ndarray, regularity: np.ndarray) -> Tile:
    """With a slice, and an axis of length 1, for each axis of the stack."""
    index = (*(slice(n, n + 1) for n in window[:-2]), *window[-2:])
    widen = (None,) * (len(window) - 2)
    return index, labels[widen], regularity[widen]


class WholePlanes:
    """Each plane is one piece."""

    def __init__(self, pieces: Sequence[Piece], windows: Sequence[Window], shape: tuple[int, ...]):
        self.samples, self._windows, self._shape = pieces, windows, shape

    def array(self, name: str) -> np.ndarray:
        planes = in_threads(lambda piece: getattr(piece, name), self.samples)
        return np.stack(planes).reshape(self._shape)

    def tallies(self) -> Sequence[Tally]:
        return self._tallies

    def tiles(self) -> Iterator[Tile]:
        for window, piece in zip(self._windows, self.samples, strict=True):
            yield as_tile(window, piece.labels, piece.regularity)

    @cached_property
    def _tallies(self) -> list[Tally]:
        return in_threads(lambda piece: piece.tally, self.samples)
