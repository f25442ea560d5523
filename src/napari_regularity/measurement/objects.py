"""The table of objects of an image, computed tile by tile, and its physical units."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_regularity import checks
from napari_regularity.estimation.camera import BAND_SCALES
from napari_regularity.estimation.local import FAR, STRETCHES
from napari_regularity.estimation.parameters import EstimationSettings, Scales, WaveletParameters
from napari_regularity.estimation.scales import (
    check_size,
    choose_wavelet_parameters,
    find_enlargement,
    is_jpeg,
)
from napari_regularity.estimation.survey import ImageSample, sample_image, sample_side
from napari_regularity.estimation.wavelets import filter_support
from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.source import ImageLike, ImageSource, Window, load_array, open_source
from napari_regularity.measurement.labels import (
    CompactLabels,
    Objects,
    ObjectsLike,
    extents,
    open_objects,
)
from napari_regularity.measurement.noise import bias_warnings, noise_bias
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.texture import (
    DOES_NOT_FIT,
    LocalTexture,
    ObjectSums,
    TextureSums,
    corrected_columns,
    texture_columns,
)
from napari_regularity.progress import stage
from napari_regularity.tiling import TileIndex, TileLayout, stream_tiles

_TILE = 1024  # a smaller tile than for labelling: it needs little overlap, and memory stays low
_FEW = 8  # objects, each of which is then checked for noise by itself
_HELD = 64  # tiles' sums, before they are added up


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(EstimationSettings):
    """Each field is the argument of `measure` with the same name."""

    scales: Scales = (1, 3)
    correct: bool = False
    noise: float | None = None
    per_channel: bool = False
    per_plane: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**{n: checks.check_flag(n, getattr(self, n)) for n in _FLAGS})
        if self.noise is not None:
            self._set(noise=checks.check_non_negative("noise", self.noise))
            if not self.correct:
                raise ValueError("noise is used only with correct=True. Set that, or leave it out.")


_FLAGS = "correct", "per_channel", "per_plane"


@dataclass(frozen=True, eq=False)
class Measurement:
    table: Table
    warnings: list[str]
    analysis: WaveletParameters
    texture: TextureSums  # of the table's rows
    pixels: np.ndarray  # in each row's object


def measure_objects(
    image: ImageLike, labels: ObjectsLike, settings: MeasureSettings, *,
    spacing: ArrayLike | None = None, mask: ImageLike | None = None,
    channel_axis: int | None = None, areas: PixelAreas | None = None,
) -> Measurement:  # fmt: skip
    """With `areas`, the column ``area`` is their sum, and `spacing` scales the centroids only."""
    whole = open_source(image, mask, channel_axis)
    source = whole.with_channel(settings.channel)
    objects = open_objects(labels, source.shape)
    steps = _checked_spacing(spacing, len(source.shape))
    check_size(source.shape, settings)
    with stage(0, 0.1):
        seen = sample_image(source, sample_side(settings), [], keep_flat=False)
        seen.check_has_data()
        analysis, warnings = choose_wavelet_parameters(
            find_enlargement(seen.planes), source.shape, settings
        )
        if not settings.correct:
            warnings += bias_warnings(_noise_bias(seen, objects, analysis))
        compressed = settings.correct and is_jpeg(seen.planes)
        del seen
    channels = {"": source}
    if settings.per_channel:
        bands = range(whole.n_channels - whole.alpha)
        channels |= {f"_ch{n}": whole.with_channel(n) for n in bands}
    with stage(0.1, 0.7 if settings.correct else 0.95):
        job = _Job.of(list(channels.values()), objects, analysis, settings)
        parts = _summed(replace(job, areas=areas), settings)
    tables = []
    for n, (plane, sums) in enumerate(parts.items()):
        size = 1 if areas else np.prod(steps[-2 if settings.per_plane else -3 :])
        table = _geometry(sums, steps, size)
        if settings.per_plane or len(steps) > 3:
            table = {
                "plane" if settings.per_plane else "t": np.full(len(sums.labels), plane)
            } | table
        with stage(0.7 + 0.3 * n / len(parts), 0.7 + 0.3 * (n + 1) / len(parts)):
            for suffix, texture in zip(channels, sums.textures, strict=True):
                columns = _columns(texture, analysis, settings, compressed)
                table |= {name + suffix: column for name, column in columns.items()}
        tables.append(table)
    table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
    if settings.correct and np.isfinite(table["blur"]).any():
        warnings = []  # what looked like an enlargement was a blur, and is corrected
    warnings += _correction_warnings(table)
    arrays = zip(*(sums.textures[0].arrays() for sums in parts.values()), strict=True)
    pixels = np.concatenate([sums.extents[:, 0] for sums in parts.values()]).astype(np.int64)
    return Measurement(table, warnings, analysis, TextureSums(*map(np.concatenate, arrays)), pixels)


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs."""

    sources: list[ImageSource]
    objects: Objects
    analysis: WaveletParameters
    layout: TileLayout
    bands: bool
    areas: PixelAreas | None = None

    @classmethod
    def of(
        cls,
        sources: list[ImageSource],
        objects: Objects,
        analysis: WaveletParameters,
        settings: MeasureSettings,
    ) -> "_Job":
        coarsest = max(int(analysis.octaves[:3][-1]), BAND_SCALES[-1] * settings.correct)
        reach = (
            filter_support(analysis.wavelet, coarsest) + (STRETCHES[-1] * FAR + 2) * analysis.cell
        )
        layout = TileLayout.of(sources[0].shape, analysis.cell, reach)
        layout = replace(layout, side=max(min(layout.side, _TILE), layout.overlap))
        return cls(sources, objects, analysis, layout, settings.correct)

    def __call__(self, block: TileIndex) -> list[ObjectSums]:
        outer, inner = self.layout.padded(block)
        layers = [CompactLabels.of(labels) for labels in self.objects.layers(outer)]
        if not (layers := [layer for layer in layers if len(layer.labels)]):
            return []  # the image is not even read
        textures = []
        for source in self.sources:
            local = LocalTexture(source.read(outer), self.analysis, bands=self.bands)
            textures.append([local.sums(layer, inner) for layer in layers])
        window = self.layout.window(block)
        return [
            ObjectSums(layer.labels, self._extents(layer, inner, window), list(channels))
            for layer, *channels in zip(layers, *textures, strict=True)
        ]

    def nothing(self) -> ObjectSums:
        """Rows of zeros for the objects that must be listed wherever they lie."""
        labels = self.objects.expected()
        texture = TextureSums.zeros(len(labels), bands=self.bands)
        zeros = np.zeros((len(labels), 2 + len(self.layout.shape)))
        return ObjectSums(labels, zeros, [texture] * len(self.sources))

    def _extents(
        self, layer: CompactLabels, inner: tuple[slice, slice], window: Window
    ) -> np.ndarray:
        rows, mask = layer.rows[inner], self.sources[0].mask
        if mask is not None:
            rows = rows * np.ma.filled(load_array(mask[window]) != 0, False)
        found = extents(rows, len(layer.labels))
        origin = [*window[:-2], *(part.start for part in window[-2:])]
        sums = found[:, :1] * [1, *origin]
        sums[:, -2:] += found[:, 1:]
        if self.areas is None or self.areas.is_even:
            return np.c_[sums, found[:, 0] * (self.areas.mean if self.areas else 1)]
        weights = self.areas.of(window[-2], window[-1]).ravel()
        return np.c_[sums, np.bincount(rows.ravel(), weights, len(found) + 1)[1:]]


def _summed(job: _Job, settings: MeasureSettings) -> dict[int, ObjectSums]:
    """The sums of each plane, or else of each volume, counted in row-major order."""
    stack, nothing = job.layout.shape[: -2 if settings.per_plane else -3], job.nothing()
    held: dict[int, list[ObjectSums]] = {}
    for block, sums in stream_tiles(job, job.layout):
        plane = int(np.ravel_multi_index(block[: len(stack)], stack)) if stack else 0
        parts = held.setdefault(plane, [nothing])
        parts += sums
        if len(parts) > _HELD:
            parts[:] = [ObjectSums.total(parts)]
    totals = {plane: ObjectSums.total(parts) for plane, parts in held.items()}
    if stack:  # a polygon is listed in the planes that it lies in
        return {plane: sums.where(sums.extents[:, 0] > 0) for plane, sums in totals.items()}
    return totals


def _geometry(sums: ObjectSums, steps: np.ndarray, size: float) -> Table:
    pixels, *totals, area = sums.extents.T
    table = {"label": sums.labels, "area": area * size}
    for axis, total in enumerate(totals):
        table[f"centroid-{axis}"] = steps[axis] * total / np.where(pixels > 0, pixels, np.nan)
    return table


def _columns(
    sums: TextureSums, analysis: WaveletParameters, settings: MeasureSettings, compressed: bool
) -> Table:
    if settings.correct:
        return corrected_columns(sums, analysis, settings.noise, compressed)
    return texture_columns(sums, analysis)


def _noise_bias(seen: ImageSample, objects: Objects, analysis: WaveletParameters) -> float | None:
    """Of a few large objects each; of many as one; and of the whole image if all are small."""
    layers = [CompactLabels.of(objects.layers(window)[0]) for window in seen.windows]
    labels = np.unique(np.concatenate([layer.labels for layer in layers]))
    rows = [
        np.r_[0, np.searchsorted(labels, layer.labels) + 1].astype(np.int32)[layer.rows]
        for layer in layers
    ]
    bias = noise_bias(seen.planes, analysis, rows, pooled=len(labels) > _FEW)
    return noise_bias(seen.planes, analysis) if bias is None and len(labels) else bias


def _correction_warnings(table: Table) -> list[str]:
    if count := np.count_nonzero(table["note"] == DOES_NOT_FIT):
        return [
            f"{count} of {len(table['note'])} objects are {DOES_NOT_FIT}. Their h is as without "
            "the correction. Use the camera's raw file if there is one."
        ]
    return []


def _checked_spacing(spacing: ArrayLike | None, ndim: int) -> np.ndarray:
    """A step for each axis. One or two numbers are those of a plane's."""
    steps = np.atleast_1d(1.0 if spacing is None else spacing)
    numbers = steps.dtype.kind in "fiu" and steps.shape in ((1,), (2,), (ndim,))
    if not (numbers and np.isfinite(steps).all() and (steps > 0).all()):
        raise ValueError(
            f"spacing must be a pixel's size: one positive number, or one for each of the image's "
            f"{ndim} axes besides its channels, not {spacing!r}."
        )
    steps = steps.repeat(2) if len(steps) == 1 else steps
    return np.r_[np.ones(ndim - len(steps)), steps]
