"""The result of `segment`, and its tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_regularity.images.geometry import unit_symbol
from napari_regularity.images.source import Array, ImageSource
from napari_regularity.measurement.exponents import Estimator, Table
from napari_regularity.measurement.regions import (
    RegionSums,
    exponent_warnings,
    region_table,
    sum_regions,
)
from napari_regularity.measurement.texture import TextureSums, window_origin
from napari_regularity.measurement.units import with_lengths
from napari_regularity.pipeline.classes import Classes, FittedClasses
from napari_regularity.pipeline.diagnostics import drift_warnings, split_warnings
from napari_regularity.pipeline.tiles import Assembly, Tile
from napari_regularity.progress import checkpoint
from napari_regularity.tiling import TileLayout


@dataclass(frozen=True, eq=False)
class Alternative:
    """One way to split an image, for the user to pick."""

    arguments: Mapping[str, object]  # of `segment`
    text: str  # what it splits by
    labels: np.ndarray  # a small picture of one plane
    image: np.ndarray  # uint8, grey or RGB, of the same size


@dataclass(frozen=True, eq=False)
class Choice:
    """The split that `auto` chose, and the way to the others, which take longer."""

    chosen: Alternative
    find_alternatives: Callable[[], Sequence[Alternative]]

    @property
    def reason(self) -> str:
        """A sentence that says what it split by."""
        return f"Split by {self.chosen.text}."


class RegionTables(NamedTuple):
    """The three tables of a `Segmentation`, under the names of its attributes."""

    regions: Table
    plane_regions: Table
    volume_regions: Table


@dataclass(frozen=True, eq=False)
class _Tabulator:
    """Turns the sums of each plane of an image into tables with a row for each class."""

    fitted: FittedClasses
    source: ImageSource
    estimator: Estimator

    def total(self, plane_sums: Sequence[RegionSums]) -> Table:
        table = self._table([sum(plane_sums[1:], plane_sums[0])])
        return self._with_volume(table) if len(self.source.shape) == 3 else table

    def by_plane(self, plane_sums: Sequence[RegionSums]) -> Table:
        return self._grouped("plane", plane_sums, 1)

    def by_volume(self, plane_sums: Sequence[RegionSums]) -> Table:
        return self._with_volume(self._grouped("t", plane_sums, (1, *self.source.shape)[-3]))

    def _table(self, parts: Sequence[RegionSums]) -> Table:
        table = region_table(
            parts, self.fitted.legend.for_labels(self.fitted.all_labels), self.estimator
        )
        if size := self.source.pixel_size:
            return with_lengths(table, size.value, size.unit and unit_symbol(size.unit))
        return (
            with_lengths(table, math.sqrt(math.prod(steps[-2:])))
            if (steps := self._steps)
            else table
        )

    @property
    def _steps(self) -> list[float]:
        """The `spacing` along each axis of the source, if it was given."""
        spacing = self.fitted.settings.spacing or ()
        return [spacing[n] for n in self.source.order or range(len(spacing))] if spacing else []

    def _with_volume(self, table: Table) -> Table:
        if len(steps := self._steps) < 3:
            return table
        return table | {"volume": table["area"] * math.prod(steps[-3:])}

    def _grouped(self, key: str, plane_sums: Sequence[RegionSums], size: int) -> Table:
        """Return rows for each `size` planes, and count those in the column `key`."""
        starts = range(0, len(plane_sums), size)
        parts = [sum(plane_sums[n + 1 : n + size], plane_sums[n]) for n in starts]
        return {key: np.arange(len(parts)).repeat(len(self.fitted.all_labels))} | self._table(parts)


class Segmentation:
    """The result of `segment`.

    Arrays have the image's shape less its channel axis. They are Dask arrays if the image was a
    Dask or Zarr array. All but `labels` is computed on first use.
    """

    def __init__(
        self,
        source: ImageSource,
        fitted: FittedClasses,
        assembly: Assembly,
        warnings: Sequence[str],
        unsupervised: bool,
        choice: Choice | None = None,
    ) -> None:
        self.source, self.fitted, self.assembly = source, fitted, assembly
        self._warnings, self._unsupervised = warnings, unsupervised
        self.choice = choice
        self.labels: Array = source.as_given(assembly.array("labels"))
        """uint8: 1..Q by rising h, or the painted numbers; 0 where masked, missing or flat."""
        self._classes = Classes(fitted)
        self.method: str = fitted.settings.method
        """The method that ran."""
        self.reason: str = choice.reason if choice else ""
        """For ``"auto"``: what it split by, in plain words."""
        self.smoothness: float = float(fitted.model.smoothness)
        """The value that was used."""
        self.scales: tuple[int, int] = fitted.analysis.scales
        """The finest and the coarsest scale that were used."""

    @property
    def classes(self) -> Classes:
        """What was learned. Pass it to `segment` to label another image alike."""
        return self._classes

    @classes.setter
    def classes(self, classes: Classes) -> None:
        if classes is not self._classes:  # The tables have its names, and follow what it ignores.
            for name in RegionTables._fields:
                vars(self).pop(name, None)
        self._classes = classes

    @cached_property
    def splits(self) -> tuple[Alternative, ...]:
        """The split that `auto` chose and its alternatives, each with a small picture."""
        return (self.choice.chosen, *self.choice.find_alternatives()) if self.choice else ()

    @cached_property
    def alternatives(self) -> list[dict[str, object]]:
        """For ``"auto"``: the arguments of `segment` for up to five other splits, best first."""
        return [dict(split.arguments) for split in self.splits[1:]]

    @cached_property
    def regularity(self) -> Array:
        """The denoised map of h, float32; NaN where there is none."""
        return self.source.as_given(self.assembly.array("regularity"))

    @cached_property
    def confidence(self) -> Array:
        """0..1, float32; low where the label is likely wrong. A ranking, not a probability."""
        return self.source.as_given(self.assembly.array("confidence"))

    @cached_property
    def probabilities(self) -> Array | None:
        """For ``"trained"``: float32 with a first axis of classes, in the order of their labels.

        They add up to 1, and a pixel's label has the largest. They are NaN where the image is
        masked or missing. Other methods have None.
        """
        if not self.fitted.method.needs_strokes:
            return None
        array, order = self.assembly.array("probabilities"), self.source.order
        return array.transpose(0, *(1 + np.argsort(order)).tolist()) if order else array

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """The values of `regularity` between the classes; None for a method without them."""
        return self.fitted.thresholds()

    @cached_property
    def regions(self) -> Table:
        """A row per class, as a dict of columns.

        ``label``, ``name``, ``area`` (pixels), ``share`` (of the area of the classes that are not
        ignored; NaN for those that are), and the columns of texture that `measure` gives for
        `labels` on its defaults, but for c2. Of three axes with a `spacing`, also ``volume``.
        """
        return self._tabulator.total(self.assembly.plane_sums())

    @cached_property
    def plane_regions(self) -> Table:
        """`regions` with a row per plane and class. ``plane`` counts in row-major order."""
        return self._tabulator.by_plane(self.assembly.plane_sums())

    @cached_property
    def volume_regions(self) -> Table:
        """`regions` with a row per volume and class, as for each time point ``t`` of TZYX.

        ``area`` counts voxels. ``volume`` is in the units of `spacing`, if that was given.
        """
        return self._tabulator.by_volume(self.assembly.plane_sums())

    @cached_property
    def weights(self) -> np.ndarray | None:
        """The regression weights that ``tvw`` learned; None for other methods and for tiled images.

        The shape is (planes..., scales, rows, columns), on the grid of the finest scale.
        """
        pieces, stack = self.assembly.samples, self.source.shape[:-2]
        whole = len(pieces) == np.prod(stack) and pieces[0].labels.shape == self.source.shape[-2:]
        if not whole:
            return None
        fitted = self.fitted
        each = [
            fitted.algorithm.weights(p.patch.seen, fitted.model, fitted.settings) for p in pieces
        ]
        if not (learned := [weights for weights in each if weights is not None]):
            return None
        weights = np.stack(learned)
        return weights.reshape(*stack, *weights.shape[1:])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about this result, which `segment` also emits as `RegularityWarning`."""
        # Where h did not separate the classes, its flaws ask for no action, and stay in the table.
        is_about_h = not (self.choice or self.fitted.method.needs_strokes)
        if not is_about_h:
            return self.actionable_warnings
        caveats = self.assembly.estimator.fit(self.assembly.sample_sums().texture).reasons
        return *self.actionable_warnings, *exponent_warnings(self.fitted.all_labels, caveats)

    @cached_property
    def actionable_warnings(self) -> tuple[str, ...]:
        """Those of `warnings` that have a remedy. A dock shows no others."""
        pieces = [piece for piece in self.assembly.samples if piece.has_data]
        warnings = list(self._warnings)
        if pieces:
            warnings += split_warnings(pieces, self.fitted, unsupervised=self._unsupervised)
        if len(self.source.shape) > 2 and self.fitted.method.by_h_alone:
            warnings += drift_warnings(pieces)
        return tuple(dict.fromkeys(warnings))

    def tiles(self) -> Iterator[Tile]:
        """Yield ``(index, labels, regularity)`` for each tile in turn, in bounded memory.

        ``index`` is a tuple of slices into the result, in row-major order. After the last tile,
        `regions` is at hand. The tiles of a large linked stack are several planes deep.
        """
        source = self.source
        places = np.argsort(source.order) if source.order else range(len(source.shape))
        for index, labels, h in self.assembly.tiles():
            yield tuple(index[n] for n in places), source.as_given(labels), source.as_given(h)

    @property
    def _tabulator(self) -> _Tabulator:
        return _Tabulator(self.classes.fitted, self.source, self.assembly.estimator)

    def __repr__(self) -> str:
        return (
            f"<Segmentation of {self.source.shape} by {self.fitted.settings.method}: "
            f"{len(self.classes.names)} classes, smoothness {self.smoothness:.3g}, "
            f"scales {self.scales}>"
        )


def corrected_sums(
    result: Segmentation, labels: np.ndarray | None, also: Iterable[int] = ()
) -> tuple[FittedClasses, list[RegionSums]]:
    """Return the sums of each plane for uint8 `labels` that the user has edited, or for its own.

    The classes that are returned with them also have the labels that were added, and `also`.
    """
    fitted, assembly, source = result.classes.fitted, result.assembly, result.source
    present = {
        *also,
        *(() if labels is None else np.flatnonzero(np.bincount(labels.ravel())).tolist()),
    }
    wider = replace(fitted, labels=(*fitted.labels, *sorted(present - {0, *fitted.all_labels})))
    rows = np.searchsorted(wider.all_labels, fitted.all_labels)
    sums = [_insert_rows(each, rows, len(wider.all_labels)) for each in assembly.plane_sums()]
    if labels is None:
        return wider, sums
    labels = labels.reshape(source.shape)
    own = result.labels.transpose(source.order) if source.order else result.labels
    layout = TileLayout.of(source.shape, 1, assembly.estimator.overlap, small=True)
    for number, plane in enumerate(np.ndindex(source.shape[:-2])):
        if isinstance(own, np.ndarray) and np.array_equal(labels[plane], own[plane]):
            continue
        parts = []
        for place in np.ndindex(*map(len, layout.chunks[-2:])):
            checkpoint()
            outer, inner = layout.padded((*plane, *place))
            arguments = source.read(outer), labels[outer], wider.all_labels
            origin = window_origin(outer, source.shape)
            parts.append(sum_regions(assembly.estimator, *arguments, origin, inner))
        sums[number] = sum(parts[1:], parts[0])
    return wider, sums


def corrected_tables(
    result: Segmentation, labels: np.ndarray | None, also: Iterable[int] = ()
) -> RegionTables:
    """Return the tables of a result for the labels of `corrected_sums`."""
    fitted, sums = corrected_sums(result, labels, also)
    tabulator = _Tabulator(fitted, result.source, result.assembly.estimator)
    return RegionTables(tabulator.total(sums), tabulator.by_plane(sums), tabulator.by_volume(sums))


def _insert_rows(sums: RegionSums, rows: np.ndarray, count: int) -> RegionSums:
    """Return the sums with `count` rows, of which all but `rows` are empty."""
    arrays = [sums.area, *sums.texture.arrays()]
    area, *texture = wider = [np.zeros((count, *a.shape[1:]), a.dtype) for a in arrays]
    for target, array in zip(wider, arrays, strict=True):
        target[rows] = array
    return RegionSums(area, TextureSums(*texture))
