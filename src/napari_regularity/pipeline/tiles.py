"""Assembly of a result from whole planes, or from the tiles of a large image."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from napari_regularity.estimation.leaders import compute_leaders, leader_radius
from napari_regularity.images.pixels import Exposure, Plane
from napari_regularity.images.source import Array, ImageSource, Window, is_lazy, plane_windows
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.measurement.regions import RegionSums
from napari_regularity.measurement.texture import window_origin
from napari_regularity.methods.base import Patch, link_patches
from napari_regularity.pipeline.adaptation import Adaptation
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.label import LabelledPatch, label_patches, total_sums
from napari_regularity.pipeline.prepare import PreparedImage, read_scribbles
from napari_regularity.progress import map_threads
from napari_regularity.tiling import (
    BlockLayout,
    TileIndex,
    TileLayout,
    exclusive_block,
    lazy_arrays,
    stream_tiles,
    tiled_array,
)

Tile = tuple[tuple[slice, ...], np.ndarray, np.ndarray]
_DTYPES = {"labels": np.uint8, "regularity": np.float32, "confidence": np.float32}
_PER_CHANNEL, _PER_CLASS = 0.4, 0.25  # the share that each adds to the memory of a block
_CONFIDENCE_RADIUS = 16  # cells; it serves the map within classes too


class Assembly(Protocol):
    """The labelled pieces of an image: planes in memory, or the tiles of a large image."""

    estimator: Estimator

    @property
    def samples(self) -> Sequence[LabelledPatch]:
        """The pieces that the classes were learned from, or that stand for the image."""

    def array(self, name: str) -> Array:
        """Return the pieces' `labels`, `regularity` or `confidence`, in the image's shape."""

    def plane_sums(self) -> Sequence[RegionSums]:
        """Return the sums of the regions in each plane."""

    def sample_sums(self) -> RegionSums:
        """Return the sums of the regions in all `samples`, which costs no pass over the tiles."""

    def tiles(self) -> Iterator[Tile]:
        """Yield the index, labels and map of h of each tile, in row-major order."""


def as_tile(window: Window, labels: np.ndarray, regularity: np.ndarray) -> Tile:
    """Return a tile that has a slice, and an axis of length 1, for each axis of the stack."""
    index = (*(n if isinstance(n, slice) else slice(n, n + 1) for n in window),)
    widen = (None,) * (len(window) - labels.ndim)
    return index, labels[widen], regularity[widen]


class WholePlanes:
    """The `Assembly` of a small image, in which each plane is one piece."""

    def __init__(
        self,
        pieces: Sequence[LabelledPatch],
        windows: Sequence[Window],
        shape: tuple[int, ...],
        estimator: Estimator,
    ):
        self.samples, self._windows, self._shape = pieces, windows, shape
        self.estimator = estimator

    def array(self, name: str) -> np.ndarray:
        planes = map_threads(lambda piece: getattr(piece, name), self.samples)
        return np.stack(planes).reshape(self._shape)

    def plane_sums(self) -> Sequence[RegionSums]:
        return self._plane_sums

    def sample_sums(self) -> RegionSums:
        return sum(self._plane_sums[1:], self._plane_sums[0])

    def tiles(self) -> Iterator[Tile]:
        for window, piece in zip(self._windows, self.samples, strict=True):
            yield as_tile(window, piece.labels, piece.regularity)

    @cached_property
    def _plane_sums(self) -> list[RegionSums]:
        return map_threads(
            lambda n: self.samples[n].sums(self.estimator, n), range(len(self.samples))
        )


@dataclass(frozen=True, eq=False)
class _TileJob:
    """All that a worker needs to label any tile."""

    source: ImageSource
    scribbles: Array | None
    fitted: FittedClasses
    layout: TileLayout
    exposure: Exposure
    adaptation: Adaptation | None
    estimator: Estimator

    def run(self, block: TileIndex, names: Sequence[str]) -> list[np.ndarray]:
        return self.run_with_sums(block, names, summed=False)[1]

    def run_with_sums(
        self, block: TileIndex, names: Sequence[str], *, summed: bool = True
    ) -> tuple[list[RegionSums], list[np.ndarray]]:
        """Return the sums of each plane of a tile, and an array of its shape for each name."""
        (outer, inner), window = self.layout.padded(block), self.layout.window(block)
        shape = [axis.stop - axis.start for axis in window if isinstance(axis, slice)]
        arrays = [np.empty(shape, _DTYPES[name]) for name in names]
        planes = plane_windows(window)

        def finish(number: int) -> RegionSums | None:
            piece = copy(pieces[number])  # what it computes now need not stay
            for name, array in zip(names, arrays, strict=True):
                array.reshape(-1, *shape[-2:])[number] = getattr(piece, name)[inner]
            plane_number = window_origin(planes[number], self.layout.shape)[0]
            return piece.sums(self.estimator, plane_number, inner) if summed else None

        with exclusive_block() if self.source.link else nullcontext():
            pieces = self._label(outer, [plane[:-2] for plane in planes])
            sums = map_threads(finish, range(len(pieces)))
            pieces.clear()
        return [each for each in sums if each is not None], arrays

    def _label(self, outer: Window, wanted: Sequence[Window]) -> list[LabelledPatch]:
        windows, fitted = plane_windows(outer), self.fitted
        corner = outer[-2].start, outer[-1].start

        def to_patch(plane: Plane) -> Patch:
            return Patch(
                plane, compute_leaders(plane, fitted.analysis), self.exposure, corner=corner
            )

        planes = self.source.read_planes(outer, keep_flat=fitted.sees_brightness)
        patches = map_threads(to_patch, planes)
        if self.adaptation is not None:
            patches = self.adaptation.attach(patches, windows, self.source.link)
        patches = link_patches(patches, windows, self.source.link)
        scribbles = [read_scribbles(self.scribbles, window) for window in windows]
        inside = [n for n, window in enumerate(windows) if window[:-2] in wanted]
        return label_patches(patches, fitted, scribbles, inside)


class Tiles:
    """The `Assembly` of a large or lazy image, which is labelled in overlapping tiles.

    The arrays of a lazy image are lazy. Those of an image in memory are filled on first use.
    """

    def __init__(
        self,
        prepared: PreparedImage,
        fitted: FittedClasses,
        samples: Sequence[LabelledPatch],
        estimator: Estimator,
    ) -> None:
        source, analysis, zoom = prepared.source, fitted.analysis, prepared.zoom.factor
        by_method = (
            fitted.algorithm.overlap(fitted.model, analysis) if fitted.model.n_classes > 1 else 0
        )
        by_fragments = 2 * np.sqrt(fitted.min_area)
        radius: float = leader_radius(analysis) + max(
            by_method + by_fragments, _CONFIDENCE_RADIUS * analysis.cell
        )
        radius /= min(zoom, 1)
        self.samples, self.estimator = samples, estimator
        self._layout = TileLayout.of(
            source.shape, analysis.cell, radius, small=fitted.method.small_tiles or zoom > 1
        )
        if source.link is not None:
            weight = fitted.method.memory + _PER_CHANNEL * (len(source.channels) - 1)
            if not fitted.method.has_thresholds:
                weight += _PER_CLASS * max(0, fitted.model.n_classes - 2)
            self._layout = BlockLayout.linking(
                source.shape, analysis.cell, radius, source.link, weight * max(zoom, 1) ** 2
            )
        self._job = _TileJob(
            source,
            prepared.scribbles,
            fitted,
            self._layout,
            prepared.survey.exposure,
            prepared.adaptation,
            estimator,
        )
        self._lazy = is_lazy(source.image)
        self._plane_sums: list[RegionSums] | None = None

    def array(self, name: str) -> Array:
        if name != "confidence":
            return self._main_arrays[name]
        return tiled_array(partial(self._job.run, names=[name]), self._layout, lazy=self._lazy)

    def plane_sums(self) -> Sequence[RegionSums]:
        if self._plane_sums is None:
            for _ in self._stream_with_sums([]):
                pass
        return self._plane_sums or []

    def sample_sums(self) -> RegionSums:
        return total_sums(self.samples, self.estimator)

    def tiles(self) -> Iterator[Tile]:
        if self._lazy:
            for block, arrays in self._stream_with_sums(["labels", "regularity"]):
                yield as_tile(self._layout.window(block), *arrays)
        else:
            for window in map(self._layout.window, self._layout.blocks()):
                yield as_tile(window, *(array[window] for array in self._main_arrays.values()))

    @cached_property
    def _main_arrays(self) -> dict[str, Array]:
        dtypes = {name: _DTYPES[name] for name in ("labels", "regularity")}
        if self._lazy:
            job = partial(self._job.run, names=list(dtypes))
            return dict(
                zip(dtypes, lazy_arrays(job, self._layout, [*dtypes.values()]), strict=True)
            )
        arrays: dict[str, Array] = {
            name: np.empty(self._layout.shape, dtype) for name, dtype in dtypes.items()
        }
        for block, tile_arrays in self._stream_with_sums(list(dtypes)):
            for array, values in zip(arrays.values(), tile_arrays, strict=True):
                array[self._layout.window(block)] = values
        return arrays

    def _stream_with_sums(self, names: list[str]) -> Iterator[tuple[TileIndex, list[np.ndarray]]]:
        """Yield the named arrays of each tile, and add up the regions on the way."""
        totals: dict[tuple[int, ...], RegionSums] = {}
        job = partial(self._job.run_with_sums, names=names)
        for block, (sums, arrays) in stream_tiles(job, self._layout):
            for window, tile_sums in zip(
                plane_windows(self._layout.window(block)), sums, strict=True
            ):
                plane = window[:-2]
                totals[plane] = totals[plane] + tile_sums if plane in totals else tile_sums
            yield block, arrays
        self._plane_sums = [totals[plane] for plane in sorted(totals)]
