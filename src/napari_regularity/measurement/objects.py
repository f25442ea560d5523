"""The table of the objects in an image, computed tile by tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from napari_regularity import checks
from napari_regularity.estimation.parameters import EstimationSettings, Scales
from napari_regularity.estimation.scales import enlargement_at, find_enlargement
from napari_regularity.estimation.sensor import fit_sensor
from napari_regularity.estimation.survey import SAMPLE_SIDE, sample_image
from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.axes import SLICES_FIRST, has_slices_last
from napari_regularity.images.source import ImageLike, ImageSource, Window, load_array, open_source
from napari_regularity.measurement.exponents import WAVELET, Estimator, LogLogPlot, Table
from napari_regularity.measurement.labels import (
    CompactLabels,
    LabelObjects,
    Objects,
    ObjectsLike,
    connected_pieces,
    extents,
    open_objects,
    shape_columns,
)
from napari_regularity.measurement.texture import Increments, TextureSums, window_origin
from napari_regularity.measurement.units import with_lengths
from napari_regularity.progress import stage
from napari_regularity.tiling import TileIndex, TileLayout, stream_tiles

_TILE = 1024  # a smaller tile than for labelling: it needs little overlap, and memory stays low
_HELD = 64  # tiles' sums, before they are added up
_MAX_FOR_SHAPES = 2**28  # pixels of a plane or a volume, which must be in memory
_FLAGS = "per_channel", "per_plane", "pieces", "shape"


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(EstimationSettings):
    """Each field is the argument of `measure` with the same name."""

    wavelet: str = WAVELET
    scales: Scales = "auto"
    noise: float | None = None
    per_channel: bool = False
    per_plane: bool = False
    pieces: bool = False
    classes: Sequence[int] | None = None
    min_area: float = 0
    shape: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**{name: checks.check_flag(name, getattr(self, name)) for name in _FLAGS})
        self._set(min_area=checks.check_non_negative("min_area", self.min_area))
        if self.classes is not None:
            classes = np.ravel(self.classes).tolist()
            if not all(map(checks.is_integer, classes)):
                raise TypeError(f"classes must be a list of labels, not {self.classes!r}.")
            self._set(classes=tuple(classes))
        if self.noise is not None:
            self._set(noise=checks.check_non_negative("noise", self.noise))
            if not self.correct:
                raise ValueError("noise is used only with correct=True. Set that, or leave it out.")


@dataclass(frozen=True, eq=False)
class Measurement:
    """A table of objects, with what lies behind it."""

    table: Table
    warnings: list[str]
    estimator: Estimator
    texture: TextureSums  # of the table's rows
    pixels: np.ndarray  # in each row's object
    objects: Objects  # under the table's labels; with `pieces`, a `LabelObjects` of those

    @property
    def scales(self) -> tuple[int, int]:
        """The finest and the coarsest scale of every row."""
        return self.estimator.increments.scales

    def plot(self, row: int) -> LogLogPlot | None:
        """Return the fit behind the h of a row, or None if it has no h."""
        return self.estimator.plot(self.texture, row)


@dataclass(frozen=True, eq=False)
class ObjectSums:
    """The sums of a part of an image, with a row for each label that occurs, in rising order."""

    labels: np.ndarray
    extents: np.ndarray  # the number of pixels, the sum of each of their coordinates, their area
    textures: list[TextureSums]  # one for each channel that is measured

    @classmethod
    def total(cls, parts: Sequence["ObjectSums"]) -> "ObjectSums":
        """Add up the rows that have the same label."""
        labels = np.unique(np.concatenate([part.labels for part in parts]))
        places = [np.searchsorted(labels, part.labels) for part in parts]

        def add(arrays: Sequence[np.ndarray]) -> np.ndarray:
            total = np.zeros((len(labels), *arrays[0].shape[1:]), arrays[0].dtype)
            for rows, array in zip(places, arrays, strict=True):
                total[rows] += array
            return total

        textures = [
            TextureSums(*map(add, zip(*(texture.arrays() for texture in channel), strict=True)))
            for channel in zip(*(part.textures for part in parts), strict=True)
        ]
        return cls(labels, add([part.extents for part in parts]), textures)

    def where(self, rows: np.ndarray) -> "ObjectSums":
        """Return the rows at which a mask is true."""
        if rows.all():
            return self
        return ObjectSums(self.labels[rows], self.extents[rows], [t[rows] for t in self.textures])


def make_estimator(
    source: ImageSource, objects: Objects, settings: MeasureSettings
) -> tuple[Estimator, list[str]]:
    """Fit an image's sensor and choose its scales, and return the estimator with warnings."""
    scales = (1, 3) if settings.scales == "auto" else settings.scales
    _check_size(source.shape, Increments(settings.wavelet, scales))
    sample = sample_image(source, SAMPLE_SIDE, [], keep_flat=False)
    sample.check_has_data()
    enlargement, warnings = find_enlargement(sample.planes), []
    finest = enlargement.first_scale
    if (usable := enlargement_at(enlargement, settings.scales)) != enlargement:
        warnings.append(
            f"The image looks enlarged about {enlargement.factor:g} times, so scale {scales[0]} "
            f"holds interpolation, not texture. Measure it with scales={finest, finest + 2}."
        )
    sensor = fit_sensor(source, sample, usable, settings.noise, lambda w: objects.layers(w)[0])
    if settings.noise is not None and sensor.camera is None:
        warnings.append(
            f"No power law fits with a noise of {settings.noise:g}, so h is not corrected."
        )
    estimator = Estimator.of(sensor, settings.wavelet, settings.scales)
    return replace(estimator, correct=settings.correct), warnings


def measure_objects(
    image: ImageLike,
    labels: ObjectsLike | None,
    settings: MeasureSettings,
    *,
    spacing: ArrayLike | None = None,
    mask: ImageLike | None = None,
    channel_axis: int | None = None,
    areas: PixelAreas | None = None,
    sides: ArrayLike | None = None,
    find_slices: bool = False,
) -> Measurement:
    """Measure each object, or the whole image if `labels` is None.

    With `areas`, the column ``area`` is their sum. With `sides`, those take the place of `spacing`
    in the lengths of scales and shapes. With `find_slices`, a last axis that counts slices is
    taken for that, as `segment` does.
    """
    whole = open_source(image, mask, channel_axis)
    objects, steps = open_objects(labels, whole.shape), _check_spacing(spacing, len(whole.shape))
    if find_slices:
        whole, objects = move_slices_first(whole, objects)
    if whole.order and np.size(np.asarray(spacing)) == 3:
        steps = steps[list(whole.order)]
    source = whole.with_channel(settings.channel)
    is_scaled = sides is not None or spacing is not None
    sides = steps if sides is None else _check_spacing(sides, len(source.shape))
    with stage(0, 0.15):
        objects, classes = select_objects(objects, settings)
        estimator, warnings = make_estimator(source, objects, settings)
        channels = {"": (source, estimator)}
        if settings.per_channel:
            channels |= _channel_estimators(whole, objects, estimator, settings)
    with stage(0.15, 0.9):
        sources, estimators = zip(*channels.values(), strict=True)
        parts = _sum_tiles(_Job.of(sources, estimators, objects, areas), settings)
    size = 1 if areas else np.prod(steps[-2 if settings.per_plane else -3 :])
    tables = []
    for number, sums in parts.items():
        table = _geometry(sums, steps, size, source.order or range(len(steps)))
        if settings.per_plane or len(steps) > 3:
            key = "plane" if settings.per_plane else "t"
            table = {key: np.full(len(sums.labels), number)} | table
        if settings.shape:
            table |= _shapes(objects, source, sums.labels, number, sides, settings.per_plane)
        tables.append(table)
    table = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    if classes is not None:
        table["class"] = classes[table["label"] - 1]
    textures = [
        TextureSums.concatenate(channel)
        for channel in zip(*(sums.textures for sums in parts.values()), strict=True)
    ]
    table |= estimator.columns(textures[0])
    if is_scaled:
        table = with_lengths(table, math.sqrt(sides[-2] * sides[-1]))
    for suffix, each, texture in [*zip(channels, estimators, textures, strict=True)][1:]:
        columns = each.columns(texture).items()
        table |= {n + suffix: c for n, c in columns if not n.startswith(("finest", "coarsest"))}
    pixels = np.concatenate([sums.extents[:, 0] for sums in parts.values()]).astype(np.int64)
    return Measurement(table, warnings, estimator, textures[0], pixels, objects)


def move_slices_first(source: ImageSource, objects: Objects) -> tuple[ImageSource, Objects]:
    """Turn a volume whose slices come last, with its labels. Polygons keep their planes."""
    if isinstance(objects, LabelObjects) and has_slices_last(source):
        return source.turned(SLICES_FIRST), LabelObjects(objects.labels.transpose(SLICES_FIRST))
    return source, objects


def select_objects(
    objects: Objects, settings: MeasureSettings
) -> tuple[Objects, np.ndarray | None]:
    """Return the objects to measure, and for connected pieces the label that each came from."""
    if not (settings.pieces and isinstance(objects, LabelObjects)):
        return objects, None
    pieces, classes = connected_pieces(
        objects.labels, per_plane=settings.per_plane, classes=settings.classes
    )
    return LabelObjects(pieces), classes


def _channel_estimators(
    whole: ImageSource, objects: Objects, first: Estimator, settings: MeasureSettings
) -> dict[str, tuple[ImageSource, Estimator]]:
    """Fit the sensor of each channel. All keep the scales of the `first` estimator."""
    channels = {}
    for n in range(whole.n_channels - whole.alpha):
        source, sensor = whole.with_channel(n), first.sensor
        sample = sample_image(source, SAMPLE_SIDE, [], keep_flat=False)
        if any(plane.valid.any() for plane in sample.planes):
            sensor = fit_sensor(
                source, sample, sensor.enlargement, settings.noise, lambda w: objects.layers(w)[0]
            )
        else:
            sensor = replace(sensor, camera=None, noise=np.nan, sharpness=np.nan)
        channels[f"_ch{n}"] = source, replace(first, sensor=sensor)
    return channels


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs to sum any tile."""

    sources: Sequence[ImageSource]
    estimators: Sequence[Estimator]
    objects: Objects
    areas: PixelAreas | None
    layout: TileLayout

    @classmethod
    def of(
        cls,
        sources: Sequence[ImageSource],
        estimators: Sequence[Estimator],
        objects: Objects,
        areas: PixelAreas | None,
    ) -> "_Job":
        overlap = max(estimator.overlap for estimator in estimators)
        layout = TileLayout.of(sources[0].shape, estimators[0].sensor.step, overlap)
        layout = replace(layout, side=max(min(layout.side, _TILE), layout.overlap))
        return cls(sources, estimators, objects, areas, layout)

    def __call__(self, block: TileIndex) -> list[ObjectSums]:
        outer, inner = self.layout.padded(block)
        layers = [CompactLabels.of(labels) for labels in self.objects.layers(outer)]
        if not (layers := [layer for layer in layers if len(layer.labels)]):
            return []  # the image is not even read
        origin, textures = window_origin(outer, self.layout.shape), []
        for source, estimator in zip(self.sources, self.estimators, strict=True):
            local = estimator.local_texture(source.read(outer))
            textures.append([local.sums(x.rows, len(x.labels), inner, origin) for x in layers])
        window = self.layout.window(block)
        return [
            ObjectSums(layer.labels, self._extents(layer, inner, window), list(channels))
            for layer, *channels in zip(layers, *textures, strict=True)
        ]

    def empty_sums(self) -> ObjectSums:
        """Return rows of zeros for the objects that must be listed wherever they lie."""
        labels = self.objects.expected()
        texture = TextureSums.zeros(len(labels), self.estimators[0].increments)
        zeros = np.zeros((len(labels), 2 + len(self.layout.shape)))
        return ObjectSums(labels, zeros, [texture] * len(self.sources))

    def _extents(
        self, layer: CompactLabels, inner: tuple[slice, slice], window: Window
    ) -> np.ndarray:
        rows = _masked(layer.rows[inner], self.sources[0], window)
        moments = extents(rows, len(layer.labels))
        origin = [*window[:-2], *(axis.start for axis in window[-2:])]
        sums = moments[:, :1] * [1, *origin]
        sums[:, -2:] += moments[:, 1:]
        if self.areas is None or self.areas.is_even:
            return np.c_[sums, moments[:, 0] * (self.areas.mean if self.areas else 1)]
        weights = self.areas.of(window[-2], window[-1]).ravel()
        return np.c_[sums, np.bincount(rows.ravel(), weights, len(moments) + 1)[1:]]


def _masked(labels: np.ndarray, source: ImageSource, window: Window) -> np.ndarray:
    if source.mask is None:
        return labels
    return labels * np.ma.filled(load_array(source.mask[window]) != 0, False)


def _sum_tiles(job: _Job, settings: MeasureSettings) -> dict[int, ObjectSums]:
    """Return the sums of the wanted objects in each plane, or else in each volume."""
    stack, empty = job.layout.shape[: -2 if settings.per_plane else -3], job.empty_sums()
    held: dict[int, list[ObjectSums]] = {}
    for block, sums in stream_tiles(job, job.layout):
        number = int(np.ravel_multi_index(block[: len(stack)], stack)) if stack else 0
        parts = held.setdefault(number, [empty])
        parts += sums
        if len(parts) > _HELD:
            parts[:] = [ObjectSums.total(parts)]
    totals = {}
    for number in list(held):
        total = ObjectSums.total(held.pop(number))
        # In a stack, a polygon is listed in the planes that it lies in.
        is_wanted = total.extents[:, 0] >= max(settings.min_area, 1 if stack else 0)
        if settings.classes is not None and not (
            settings.pieces and isinstance(job.objects, LabelObjects)
        ):
            is_wanted &= np.isin(total.labels, settings.classes)
        totals[number] = total.where(is_wanted)
    return totals


def _geometry(sums: ObjectSums, steps: np.ndarray, size: float, order: Sequence[int]) -> Table:
    pixels, *totals, area = sums.extents.T
    table = {"label": sums.labels, "area": area * size}
    for given, axis in enumerate(np.argsort(order)):
        table[f"centroid-{given}"] = (
            steps[axis] * totals[axis] / np.where(pixels > 0, pixels, np.nan)
        )
    return table


def _shapes(
    objects: Objects,
    source: ImageSource,
    labels: np.ndarray,
    number: int,
    sides: np.ndarray,
    per_plane: bool,
) -> Table:
    """Return the measures of shape in the plane, or else the volume, that has this number."""
    shape = source.shape[-2 if per_plane else -3 :]
    if math.prod(shape) > _MAX_FOR_SHAPES:
        raise ValueError("The image is too large for measures of shape. Use a part of it.")
    depth = math.prod(shape[:-2])
    planes = [
        [_masked(layer, source, window) for layer in objects.layers(window)]
        for window in source.whole_planes()[number * depth : (number + 1) * depth]
    ]
    tables = [
        shape_columns(np.reshape(layer, shape), labels, sides[-len(shape) :])
        for layer in zip_longest(*planes, fillvalue=np.zeros_like(planes[0][0]))
    ]
    return {name: np.fmax.reduce([table[name] for table in tables]) for name in tables[0]}


def _check_size(shape: tuple[int, ...], increments: Increments) -> None:
    if (side := min(shape[-2:])) >= increments.footprint:
        return
    largest = ((side - 1) // (len(increments.taps) - 1)).bit_length()
    channels = " If one of these axes holds channels, pass channel_axis." if len(shape) > 2 else ""
    raise ValueError(
        f"A plane of {shape[-2]}×{shape[-1]} pixels is too small for scale {increments.scales[1]} "
        f"with {increments.wavelet}: the largest scale that fits is {largest}.{channels}"
    )


def _check_spacing(spacing: ArrayLike | None, ndim: int) -> np.ndarray:
    """Return a step for each axis. One or two numbers are those of a plane."""
    steps = np.atleast_1d(1.0 if spacing is None else spacing)
    numbers = steps.dtype.kind in "fiu" and steps.shape in ((1,), (2,), (ndim,))
    if not (numbers and np.isfinite(steps).all() and (steps > 0).all()):
        raise ValueError(
            f"spacing must be a pixel's size: one positive number, or one for each of the image's "
            f"{ndim} axes besides its channels, not {spacing!r}."
        )
    steps = steps.repeat(2) if len(steps) == 1 else steps
    return np.r_[np.ones(ndim - len(steps)), steps]
