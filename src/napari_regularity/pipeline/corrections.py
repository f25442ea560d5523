"""A result's tables after the user has painted over its labels."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

import numpy as np

from napari_regularity.measurement.exponents import Table
from napari_regularity.measurement.sums import RegionSums
from napari_regularity.pipeline.classes import Classes, Learned
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.pipeline.result import Segmentation


def corrected_tables(
    result: Segmentation, labels: np.ndarray | None, also: Iterable[int] = ()
) -> tuple[Table, Table, Table]:
    """`regions`, `plane_regions` and `volume_regions` for these uint8 labels, or for its own.

    Labels that it lacks get rows, as do those in `also`. Of a tiled image, whose measurements are
    not at hand, only the areas change.
    """
    learned, assembly = result.classes._learned, result._assembly
    planes = [] if labels is None else list(labels.reshape(-1, *labels.shape[-2:]))
    areas = [np.bincount(plane.ravel(), minlength=256) for plane in planes]
    found = {*also, *(int(n) for area in areas for n in np.flatnonzero(area))}
    wider = replace(learned, labels=(*learned.labels, *sorted(found - {0, *learned.all_labels})))
    rows = np.searchsorted(wider.all_labels, learned.all_labels)
    sums = [_spread(each, rows, len(wider.all_labels)) for each in assembly.plane_sums()]
    is_whole = [piece.labels.shape for piece in assembly.samples] == [p.shape for p in planes]
    for n, (plane, area) in enumerate(zip(planes, areas, strict=True)):
        if not is_whole:
            sums[n] = replace(sums[n], area=area[wider.all_labels])
        elif not np.array_equal(plane, assembly.samples[n].labels):
            sums[n] = _repainted(assembly.samples[n], plane, wider).sums
    other = copy(result)
    other.classes, other._learned = Classes(wider), wider
    return other._table(sums), other._tables("plane", sums, 1), other._volume_table(sums)


def _spread(sums: RegionSums, rows: np.ndarray, count: int) -> RegionSums:
    """With empty rows between its own."""
    arrays = {name: np.zeros((count, *a.shape[1:]), a.dtype) for name, a in vars(sums).items()}
    for name, array in arrays.items():
        array[rows] = getattr(sums, name)
    return RegionSums(**arrays)


def _repainted(piece: LabelledPatch, labels: np.ndarray, learned: Learned) -> LabelledPatch:
    other = copy(piece)
    for name in ("sums", "core", "_cells"):
        vars(other).pop(name, None)
    other.learned, other.labels = learned, labels
    other._everywhere = np.where(labels == piece.labels, piece._everywhere, labels)
    return other
