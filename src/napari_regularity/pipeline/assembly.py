"""How labelled pieces make up a whole result."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.images.source import Window
from napari_regularity.measurement.sums import RegionSums
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.progress import in_threads

Tile = tuple[tuple[slice, ...], np.ndarray, np.ndarray]


class Assembly(Protocol):
    """Planes in memory, or the tiles of a large image."""

    @property
    def samples(self) -> Sequence[LabelledPatch]:
        """The pieces that the classes were learned from, or that stand for the image."""

    def array(self, name: str) -> Array:
        """The pieces' `labels`, `regularity` or `confidence`, in the image's shape."""

    def plane_sums(self) -> Sequence[RegionSums]:
        """One for each plane."""

    def tiles(self) -> Iterator[Tile]: ...


def as_tile(window: Window, labels: np.ndarray, regularity: np.ndarray) -> Tile:
    """With a slice, and an axis of length 1, for each axis of the stack."""
    index = (*(n if isinstance(n, slice) else slice(n, n + 1) for n in window),)
    widen = (None,) * (len(window) - labels.ndim)
    return index, labels[widen], regularity[widen]


class WholePlanes:
    """Each plane is one piece."""

    def __init__(
        self, pieces: Sequence[LabelledPatch], windows: Sequence[Window], shape: tuple[int, ...]
    ):
        self.samples, self._windows, self._shape = pieces, windows, shape

    def array(self, name: str) -> np.ndarray:
        planes = in_threads(lambda piece: getattr(piece, name), self.samples)
        return np.stack(planes).reshape(self._shape)

    def plane_sums(self) -> Sequence[RegionSums]:
        return self._plane_sums

    def tiles(self) -> Iterator[Tile]:
        for window, piece in zip(self._windows, self.samples, strict=True):
            yield as_tile(window, piece.labels, piece.regularity)

    @cached_property
    def _plane_sums(self) -> list[RegionSums]:
        return in_threads(lambda piece: piece.sums, self.samples)
