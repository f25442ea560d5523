"""A segmentation, tile by tile, with classes that were fitted once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.estimation.leaders import find_leaders, reach
from napari_regularity.images.exposure import Exposure
from napari_regularity.images.source import Source, is_lazy
from napari_regularity.measurement.sums import RegionSums
from napari_regularity.methods.base import Patch
from napari_regularity.pipeline.assembly import Tile, as_tile
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.pipeline.scribbles import read_strokes
from napari_regularity.tiling.layout import Layout
from napari_regularity.tiling.running import Block, lazy_arrays, stream, tiled_array

_CONFIDENCE_REACH = 16  # cells; it serves the map within classes too


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs."""

    source: Source
    scribbles: Array | None
    learned: Learned
    layout: Layout
    exposure: Exposure

    def run(self, block: Block, names: Sequence[str]) -> list[np.ndarray]:
        piece, inner = self._labelled(block)
        return [getattr(piece, name)[inner].copy() for name in names]

    def run_with_sums(
        self, block: Block, names: Sequence[str]
    ) -> tuple[RegionSums, list[np.ndarray]]:
        piece, inner = self._labelled(block)
        return piece.sums_within(inner), [getattr(piece, name)[inner].copy() for name in names]

    def _labelled(self, block: Block) -> tuple[LabelledPatch, tuple[slice, slice]]:
        outer, inner = self.layout.padded(block)
        plane = self.source.read(outer, keep_flat=self.learned.sees_brightness)
        leaders, corner = (
            find_leaders(plane, self.learned.analysis),
            (outer[-2].start, outer[-1].start),
        )
        patch = Patch(plane, leaders, self.exposure, corner=corner)
        return LabelledPatch(patch, self.learned, read_strokes(self.scribbles, outer)), inner


class Tiles:
    """Lazy for a lazy image. For one in memory, the arrays are filled when first asked for."""

    def __init__(
        self,
        source: Source,
        scribbles: Array | None,
        learned: Learned,
        samples: Sequence[LabelledPatch],
    ) -> None:
        analysis = learned.analysis
        by_method = (
            learned.algorithm.reach(learned.model, analysis) if learned.model.n_classes > 1 else 0
        )
        by_fragments = 2 * np.sqrt(learned.min_area)
        far = reach(analysis) + max(by_method + by_fragments, _CONFIDENCE_REACH * analysis.cell)
        self.samples = samples
        self._layout = Layout.of(source.shape, analysis.cell, far)
        self._job = _Job(source, scribbles, learned, self._layout, samples[0].patch.exposure)
        self._lazy = is_lazy(source.image)
        self._plane_sums: list[RegionSums] | None = None

    def array(self, name: str) -> Array:
        if name != "confidence":
            return self._main_arrays[name]
        return tiled_array(partial(self._job.run, names=[name]), self._layout, lazy=self._lazy)

    def plane_sums(self) -> Sequence[RegionSums]:
        if self._plane_sums is None:
            for _ in self._summed([]):
                pass
        return self._plane_sums or []

    def tiles(self) -> Iterator[Tile]:
        if self._lazy:
            for block, arrays in self._summed(["labels", "regularity"]):
                yield as_tile(self._layout.window(block), *arrays)
        else:
            for window in map(self._layout.window, self._layout.blocks()):
                yield as_tile(window, *(array[window] for array in self._main_arrays.values()))

    @cached_property
    def _main_arrays(self) -> dict[str, Array]:
        dtypes = {"labels": np.uint8, "regularity": np.float32}
        if self._lazy:
            job = partial(self._job.run, names=list(dtypes))
            return dict(
                zip(dtypes, lazy_arrays(job, self._layout, [*dtypes.values()]), strict=True)
            )
        arrays: dict[str, Array] = {
            name: np.empty(self._layout.shape, dtype) for name, dtype in dtypes.items()
        }
        for block, parts in self._summed(list(dtypes)):
            for array, part in zip(arrays.values(), parts, strict=True):
                array[self._layout.window(block)] = part
        return arrays

    def _summed(self, names: list[str]) -> Iterator[tuple[Block, list[np.ndarray]]]:
        """One pass over the tiles, which adds up the regions on the way."""
        totals: dict[tuple[int, ...], RegionSums] = {}
        job = partial(self._job.run_with_sums, names=names)
        for block, (sums, arrays) in stream(job, self._layout):
            plane = block[:-2]
            totals[plane] = totals[plane] + sums if plane in totals else sums
            yield block, arrays
        self._plane_sums = list(totals.values())
