"""Assembly of a result from whole planes, or from the tiles of a large image."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Protocol, cast

import numpy as np

from napari_regularity.estimation.leaders import leader_radius
from napari_regularity.images.source import Array, ImageSource, Window, is_lazy, plane_windows
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.measurement.regions import RegionSums
from napari_regularity.measurement.texture import window_origin
from napari_regularity.methods.base import Patch
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.label import LabelledPatch, label_patches, total_sums
from napari_regularity.pipeline.prepare import PreparedImage, WindowReader, read_scribbles
from napari_regularity.progress import map_threads, serial_blas
from napari_regularity.tiling import (
    BlockLayout,
    TileIndex,
    TileLayout,
    exclusive_block,
    lazy_arrays,
    stream_tiles,
    tiled_arrays,
    trim_heap,
)

Tile = tuple[tuple[slice, ...], np.ndarray, np.ndarray]
_DTYPES = {"labels": np.uint8} | dict.fromkeys(
    ["regularity", "confidence", "probabilities"], np.float32
)
_PER_CHANNEL, _PER_CLASS = 0.4, 0.25  # the share that each adds to the memory of a block
_VIEW_MARGIN, _VIEW_DEPTH = 16, 6  # cells and linked planes that are labelled around a view
_CONFIDENCE_RADIUS = 16  # cells; it serves the map within classes too


class Assembly(Protocol):
    """The labelled pieces of an image: planes in memory, or the tiles of a large image."""

    estimator: Estimator

    @property
    def samples(self) -> Sequence[LabelledPatch]:
        """The pieces that the classes were learned from, or that stand for the image."""

    def array(self, name: str) -> Array:
        """Return the pieces' `labels`, `regularity` or `confidence`, in the image's shape.

        Their `probabilities` have an axis of classes before that.
        """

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
    """The `Assembly` of a small image or a view, in which each plane is one piece.

    Only the `inner` part of the pieces counts.
    """

    def __init__(
        self,
        pieces: Sequence[LabelledPatch],
        windows: Sequence[Window],
        shape: tuple[int, ...],
        estimator: Estimator,
        inner: tuple[slice, slice] = np.s_[:, :],
    ):
        self.samples, self._windows, self._shape = pieces, windows, shape
        self.estimator, self._inner = estimator, inner

    def array(self, name: str) -> np.ndarray:
        planes = map_threads(lambda piece: getattr(piece, name)[..., *self._inner], self.samples)
        return np.stack(planes, axis=-3).reshape(*planes[0].shape[:-2], *self._shape)

    def plane_sums(self) -> Sequence[RegionSums]:
        return self._plane_sums

    def sample_sums(self) -> RegionSums:
        return sum(self._plane_sums[1:], self._plane_sums[0])

    def tiles(self) -> Iterator[Tile]:
        for window, piece in zip(self._windows, self.samples, strict=True):
            yield as_tile(window, piece.labels[self._inner], piece.regularity[self._inner])

    @cached_property
    def _plane_sums(self) -> list[RegionSums]:
        return map_threads(
            lambda n: self.samples[n].sums(self.estimator, n, self._inner), range(len(self.samples))
        )


@dataclass(frozen=True, eq=False)
class _TileJob:
    """All that a worker needs to label any tile."""

    reader: WindowReader
    scribbles: Array | None
    fitted: FittedClasses
    layout: TileLayout
    estimator: Estimator

    def run(self, block: TileIndex, names: Sequence[str]) -> list[np.ndarray]:
        return self.run_with_sums(block, names, summed=False)[1]

    @serial_blas()
    def run_with_sums(
        self, block: TileIndex, names: Sequence[str], *, summed: bool = True
    ) -> tuple[list[RegionSums], list[np.ndarray]]:
        """Return the sums of each plane of a tile, and an array of its shape for each name.

        The probabilities are an array for each class.
        """
        (outer, inner), window = self.layout.padded(block), self.layout.window(block)
        shape = [axis.stop - axis.start for axis in window if isinstance(axis, slice)]
        counts = [len(self.fitted.labels) if name == "probabilities" else 1 for name in names]
        arrays = [
            np.empty((n, *shape), _DTYPES[name]) for n, name in zip(counts, names, strict=True)
        ]
        planes = plane_windows(window)

        def finish(number: int) -> RegionSums | None:
            piece = copy(pieces[number])  # what it computes now need not stay
            for name, array in zip(names, arrays, strict=True):
                array.reshape(len(array), -1, *shape[-2:])[:, number] = getattr(piece, name)[
                    ..., *inner
                ]
            plane_number = window_origin(planes[number], self.layout.shape)[0]
            return piece.sums(self.estimator, plane_number, inner) if summed else None

        with exclusive_block() if self.reader.source.link else nullcontext():
            pieces = _label_window(
                self.reader.read(outer), self.fitted, self.scribbles, outer, window
            )
            sums = map_threads(finish, range(len(pieces)))
            pieces.clear()
        if self.fitted.method.small_tiles:
            trim_heap()
        return [each for each in sums if each is not None], list(chain(*arrays))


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
        reader = prepared.window_reader(analysis, keep_flat=fitted.sees_brightness)
        self._job = _TileJob(reader, prepared.scribbles, fitted, self._layout, estimator)
        if fitted.method.small_tiles:  # its features are large, and the tiles need the room
            for piece in samples:
                piece.patch.seen.cache.clear()
        _release_view(prepared)
        self._lazy = is_lazy(source.image)
        self._plane_sums: list[RegionSums] | None = None

    def array(self, name: str) -> Array:
        if name in ("labels", "regularity"):
            return self._main_arrays[name]
        job = partial(self._job.run, names=[name])
        if name == "confidence":
            return tiled_arrays(job, self._layout, 1, lazy=self._lazy)[0]
        return tiled_arrays(job, self._layout, len(self._job.fitted.labels), lazy=self._lazy)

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
        cores_each = 2 if self._job.fitted.method.small_tiles else 1  # for its large features
        for block, (sums, arrays) in stream_tiles(job, self._layout, cores_each):
            for window, tile_sums in zip(
                plane_windows(self._layout.window(block)), sums, strict=True
            ):
                plane = window[:-2]
                totals[plane] = totals[plane] + tile_sums if plane in totals else tile_sums
            yield block, arrays
        self._plane_sums = [totals[plane] for plane in sorted(totals)]


def label_view(
    prepared: PreparedImage, fitted: FittedClasses, estimator: Estimator, window: Sequence[slice]
) -> tuple[ImageSource, WholePlanes]:
    """Label a part of an image as the whole would be, and return it with that part of the source.

    `window` has a slice for each axis of the result. The measurements of the last view are kept.
    """
    source, analysis = prepared.source, fitted.analysis
    if len(window) != len(source.shape):
        raise ValueError(f"The window needs a slice for each of {len(source.shape)} axes.")
    parts = [window[axis] for axis in source.order or range(len(window))]
    box = tuple(slice(*part.indices(n)[:2]) for part, n in zip(parts, source.shape, strict=True))
    if any(part.start >= part.stop for part in box):
        raise ValueError(f"The window {tuple(window)} holds no pixel of the image.")
    linked = source.link.axes if source.link else ()
    margins = [_VIEW_DEPTH if axis in linked else 0 for axis in range(len(box) - 2)]
    margins += [round(_VIEW_MARGIN * analysis.cell / min(prepared.zoom.factor, 1))] * 2
    # The coarse scales of the features must lie on the grid that they have in the whole image.
    units = [1] * (len(box) - 2) + [8 * analysis.cell] * 2
    outer = tuple(
        slice(max(0, (part.start - margin) // unit * unit), min(n, part.stop + margin))
        for part, margin, unit, n in zip(box, margins, units, source.shape, strict=True)
    )
    reader = prepared.window_reader(analysis, keep_flat=fitted.sees_brightness)
    key = outer, prepared.patches(analysis)

    def read() -> list[Patch]:
        _release_view(prepared)
        patches = reader.read(outer)
        # The view's result may outlast its pipeline, as it does while the whole is labelled.
        weakref.finalize(prepared.cache, _free_features, [weakref.ref(each) for each in patches])
        return patches

    patches = prepared.cache.recall(label_view, key, read)
    pieces = _label_window(patches, fitted, prepared.scribbles, outer, box)
    rows, columns = (
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(box[-2:], outer[-2:], strict=True)
    )
    part = source.cropped(box)
    return part, WholePlanes(pieces, part.whole_planes(), part.shape, estimator, (rows, columns))


def _release_view(prepared: PreparedImage) -> None:
    """Free the features of the last view, which its result would hold on to."""
    for patch in cast(list[Patch], prepared.cache.pop(label_view) or []):
        patch.seen.cache.clear()
    trim_heap()


def _free_features(patches: Sequence[weakref.ref[Patch]]) -> None:
    for patch in filter(None, (each() for each in patches)):
        patch.seen.cache.clear()


def _label_window(
    patches: Sequence[Patch],
    fitted: FittedClasses,
    scribbles: Array | None,
    outer: Window,
    inner: Window,
) -> list[LabelledPatch]:
    """Label the patches of the window `outer`, and return those of the planes in `inner`."""
    windows, wanted = plane_windows(outer), [plane[:-2] for plane in plane_windows(inner)]
    inside = [n for n, window in enumerate(windows) if window[:-2] in wanted]
    return label_patches(patches, fitted, [read_scribbles(scribbles, w) for w in windows], inside)
