"""An image as the methods see it: surveyed and measured, with each stage remembered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.cache import Cache
from napari_regularity.estimation.enlargement import Enlargement
from napari_regularity.estimation.leaders import find_leaders
from napari_regularity.estimation.scales import check_size, choose_analysis, find_enlargement
from napari_regularity.estimation.settings import Analysis, EstimationSettings
from napari_regularity.estimation.survey import Survey, sample_side, survey
from napari_regularity.images.samples import is_small
from napari_regularity.images.source import Source, is_blank, is_lazy, probed_planes
from napari_regularity.images.surround import FieldOfView, find_field_of_view
from napari_regularity.measurement.noise_floor import noise_doubts
from napari_regularity.methods.base import Patch
from napari_regularity.methods.linking import linked
from napari_regularity.pipeline.scribbles import read_strokes, windows_with_strokes
from napari_regularity.progress import in_threads
from napari_regularity.tiling.running import check_memory

_LARGEST_FRAME = 25_000_000  # pixels of a camera; a larger plane is a mosaic
_SLIVER = 2
_SLICES_LAST = (
    "The planes were taken as {} × {} pixels. If the last axis counts slices, they were cut across "
    "those: name it in linked_axes or move it first, or in napari roll the view to show a slice."
)
_SURROUND = (
    "The dark surround of a round field of view was left out, and has label 0. To segment it too, "
    "turn on keep_surround."
)


@dataclass(frozen=True, eq=False)
class Look:
    """Some channels of an image, with its strokes. `cache` is the image's, and outlasts this."""

    source: Source
    scribbles: Array | None
    survey: Survey
    cache: Cache

    @property
    def enlargement(self) -> Enlargement:
        return self.cache.call(find_enlargement, self.survey.planes)

    def patches(self, analysis: Analysis) -> list[Patch]:
        area = math.prod(self.source.shape[-2:])
        patches = self.cache.call(_measured, self.survey, analysis, area)
        return self.cache.call(linked, patches, self.survey.windows, self.source.link)

    def doubts(self) -> list[str]:
        doubts = [*self.survey.doubts(), *([_SURROUND] if self.source.field else [])]
        *stack, rows, columns = self.source.shape
        if stack and not self.source.link and _SLIVER * columns <= min(stack[-1], rows):
            doubts.append(_SLICES_LAST.format(rows, columns))
        return doubts

    def strokes(self) -> list[np.ndarray | None]:
        """For each patch."""
        return [read_strokes(self.scribbles, window) for window in self.survey.windows]


def look_at(
    source: Source,
    cache: Cache,
    settings: EstimationSettings,
    *,
    scribbles: Array | None = None,
    to_learn: bool = False,
    keep_flat: bool = False,
) -> Look:
    """With `to_learn`, the samples of a large image include those that were painted."""
    check_size(source.shape, settings)
    side, required = 0, []
    if not is_small(source):
        if not is_lazy(source.image):
            check_memory(source.shape)
        side = sample_side(settings, linked=source.link is not None)
        if to_learn and scribbles is not None:
            required = windows_with_strokes(source, scribbles)
    runs = source.link.axes if side and source.link else ()
    key = source.channels, source.order, source.field, side, required, runs
    seen = cache.recall(survey, key, lambda: survey(source, side, required, False))
    if keep_flat and (seen.flat_share or any(plane.flat.any() for plane in seen.planes)):
        seen = cache.recall((survey, True), key, lambda: survey(source, side, required, True))
    seen.check_has_data()
    return Look(source, scribbles, seen, cache)


def without_surround(source: Source, scribbles: Array | None, cache: Cache) -> Source:
    """Unless there is a mask, or a stroke lies well outside the field of view."""
    if source.mask is not None or math.prod(source.shape[-2:]) > _LARGEST_FRAME:
        return source
    field = cache.recall(
        find_field_of_view, (source.channels, source.order), lambda: _field_of(source)
    )
    if field is not None and isinstance(scribbles, np.ndarray):
        rows, columns = np.nonzero(scribbles)[-2:]
        distances = np.hypot(rows - field.row, columns - field.column)
        if np.count_nonzero(distances > 1.05 * field.radius) > 0.02 * len(rows):
            return source
    return replace(source, field=field)


def _field_of(source: Source) -> FieldOfView | None:
    height, width = source.shape[-2:]
    planes = probed_planes(source.shape[:-2])
    read = (np.ma.getdata(source.raw((*at, slice(0, height), slice(0, width)))) for at in planes)
    grey = next((each for each in read if not is_blank(each.reshape(len(each), -1))), None)
    if grey is None:
        return None
    grey = (
        grey[source.channels[0]]
        if len(source.channels) == 1
        else grey[list(source.channels)].mean(axis=0)
    )
    return find_field_of_view(grey) if np.isfinite(grey).all() else None


def analysis_for(looks: Sequence[Look], settings: EstimationSettings) -> tuple[Analysis, list[str]]:
    """One for all these images, and doubts about it."""
    enlargements = sorted((look.enlargement for look in looks), key=lambda each: each.factor)
    smallest = min((look.source.shape for look in looks), key=lambda shape: min(shape[-2:]))
    analysis, doubts = choose_analysis(enlargements[(len(looks) - 1) // 2], smallest, settings)
    return analysis, doubts + looks[0].cache.call(noise_doubts, looks[0].survey.planes, analysis)


def _measured(seen: Survey, analysis: Analysis, area: int) -> list[Patch]:
    exposure = seen.exposure

    def measured(number: int) -> Patch:
        plane, (*_, rows, columns) = seen.planes[number], seen.windows[number]
        corner = rows.start, columns.start
        return Patch(
            plane, find_leaders(plane, analysis), exposure, plane.valid.size / area, corner
        )

    return in_threads(measured, range(len(seen.planes)))
