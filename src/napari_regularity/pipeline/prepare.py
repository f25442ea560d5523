"""Preparation of an image and its scribbles for a method, with each stage cached."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.leaders import find_leaders
from napari_regularity.estimation.parameters import Analysis, Enlargement, EstimationSettings
from napari_regularity.estimation.scales import check_size, choose_analysis, find_enlargement
from napari_regularity.estimation.survey import (
    SAMPLE_SIDE,
    Survey,
    around,
    everywhere,
    is_small,
    sample_side,
    survey,
)
from napari_regularity.images.background import FieldOfView, find_field_of_view
from napari_regularity.images.pixels import Pixels
from napari_regularity.images.source import (
    Array,
    Source,
    Window,
    is_blank,
    is_lazy,
    load,
    probed_planes,
)
from napari_regularity.measurement.noise import noise_doubts
from napari_regularity.methods.base import Patch, linked
from napari_regularity.methods.settings import MOST_CLASSES
from napari_regularity.progress import checkpoint, in_threads
from napari_regularity.tiling import check_memory

_SCAN = 8 * SAMPLE_SIDE
_MOST_WINDOWS = 48


def read_strokes(scribbles: Array | None, window: Window) -> np.ndarray | None:
    """The painted labels in a window, as a new uint8 array, or None if there are none."""
    if scribbles is None:
        return None
    painted = np.ma.filled(load(scribbles[window]), 0)
    if not painted.any():
        return None
    values = painted[painted != 0]
    if not (values.min() > 0 and values.max() < 256 and (values == np.round(values)).all()):
        raise ValueError(
            "scribbles must be whole numbers from 1 to 255, with 0 where nothing is painted, "
            f"but run from {values.min():g} to {values.max():g}."
        )
    return painted.astype(np.uint8, order="C")


def seeds_of(painted: np.ndarray | None, labels: Sequence[int], plane: Pixels) -> np.ndarray | None:
    """The strokes on valid pixels, with each label's place among `labels`, from 1."""
    return None if painted is None else numbered(labels).take(painted) * plane.valid


def numbered(labels: Sequence[int]) -> np.ndarray:
    """A table from each label to its place among `labels`, from 1, or to 0."""
    numbers = np.zeros(256, np.uint8)
    numbers[list(labels)] = np.arange(1, len(labels) + 1)
    return numbers


def painted_classes(
    planes: Sequence[Pixels], strokes: Sequence[np.ndarray | None], known: Sequence[int] = ()
) -> tuple[list[int], dict[tuple[float, ...], int]]:
    """The labels that were painted on texture or `known`, and that of each painted flat colour."""
    on_texture = Counter(known)
    on_flat: Counter[tuple[tuple[float, ...], int]] = Counter()
    everywhere = set(known)
    for plane, painted in zip(planes, strokes, strict=True):
        if painted is not None:
            marked = painted != 0
            everywhere.update(painted[marked].tolist())
            on_texture.update(painted[marked & plane.valid].tolist())
            flat = marked & plane.flat & ~plane.valid
            colours = map(tuple, plane.original[:, flat].T.astype(np.float64).tolist())
            on_flat.update(zip(colours, painted[flat].tolist(), strict=True))
    flat_labels = {colour: label for (colour, label), _ in reversed(on_flat.most_common())}
    # A stroke on a flat area that brushes its rim does not make a texture class of the rim.
    flat_counts = Counter({label: on_flat[colour, label] for colour, label in flat_labels.items()})
    labels = sorted(label for label, n in on_texture.items() if 4 * n > flat_counts[label])

    if not 2 <= len(everywhere) <= MOST_CLASSES:
        raise ValueError(
            f"scribbles must hold 2 to {MOST_CLASSES} classes, but hold {len(everywhere)}. "
            "Paint a stroke in each kind of texture, each with its own label."
        )
    if lost := everywhere - {*labels, *flat_labels.values()}:
        raise ValueError(
            f"Label {min(lost)} is painted only where the image is masked or missing, or on a "
            "flat area that another label claims. Paint it on the image too, or erase it."
        )
    if not labels:
        raise ValueError("All scribbles lie on flat areas. Paint a stroke on some texture too.")
    return labels, flat_labels


def windows_with_strokes(source: Source, scribbles: Array) -> list[Window]:
    """Windows of a large image that between them show every painted label."""
    found: dict[int, list[tuple[int, ...]]] = {}
    for window in everywhere(source, _SCAN):
        checkpoint()
        if (painted := read_strokes(scribbles, window)) is None:
            continue
        rows, columns = np.nonzero(painted)
        labels = painted[rows, columns]
        places = labels, rows // SAMPLE_SIDE, columns // SAMPLE_SIDE
        keys = np.ravel_multi_index(places, (256, _SCAN, _SCAN))
        for key in np.unique(keys):
            members = np.flatnonzero(keys == key)
            n = members[len(members) // 2]
            position = window[-2].start + int(rows[n]), window[-1].start + int(columns[n])
            found.setdefault(int(labels[n]), []).append((*window[:-2], *position))
    in_turn = (position for position in chain(*zip_longest(*found.values())) if position)
    return [around(source, position, SAMPLE_SIDE) for position in islice(in_turn, _MOST_WINDOWS)]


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
