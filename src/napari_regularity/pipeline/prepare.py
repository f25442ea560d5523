"""Preparation of an image and its scribbles for a method, with each stage cached."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.leaders import compute_leaders
from napari_regularity.estimation.parameters import (
    Enlargement,
    EstimationSettings,
    Scales,
    WaveletParameters,
)
from napari_regularity.estimation.scales import (
    check_size,
    choose_wavelet_parameters,
    enlargement_at,
    find_enlargement,
)
from napari_regularity.estimation.sensor import Sensor, correction_curve, fit_sensor
from napari_regularity.estimation.survey import (
    SAMPLE_SIDE,
    ImageSample,
    covering_windows,
    is_small,
    sample_image,
    sample_side,
    window_around,
)
from napari_regularity.exceptions import Kind, Message
from napari_regularity.images.background import FieldOfView, find_field_of_view
from napari_regularity.images.pixels import Exposure, Plane
from napari_regularity.images.source import (
    Array,
    ImageSource,
    SparseLabels,
    Window,
    is_blank,
    is_lazy,
    load_array,
    plane_windows,
    select_probe_planes,
)
from napari_regularity.images.zoom import Zoom, fit_zoom, measure_spectrum, resize_scribbles
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.methods.base import Patch, link_patches
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import MAX_CLASSES, Settings
from napari_regularity.pipeline.adaptation import (
    Adaptation,
    ImageSummary,
    Reference,
    choose_exposure,
    find_zoom_factor,
    make_reference,
    zoom_patches,
)
from napari_regularity.pipeline.classes import value_units
from napari_regularity.pipeline.provenance import Provenance
from napari_regularity.progress import checkpoint, map_threads
from napari_regularity.tiling import check_memory, trim_heap

_SCAN_SIDE = 8 * SAMPLE_SIDE
_MAX_WINDOWS = 48
_LARGEST_FRAME = 25_000_000  # pixels of a camera; a larger plane is a mosaic
_SURROUND = Message(
    "The dark surround of a round field of view was left out, and has label 0. To segment it too, "
    "turn on keep_surround.",
    Kind.SURROUND_LEFT_OUT,
)


@dataclass(frozen=True, eq=False)
class WindowReader:
    """Reads and measures any part of an image, as a tile or a view needs it."""

    source: ImageSource
    analysis: WaveletParameters
    exposure: Exposure  # of the whole image
    adaptation: Adaptation | None
    keep_flat: bool

    def read(self, window: Window) -> list[Patch]:
        """Return a patch for each plane of a window, linked as the source says."""
        windows, corner = plane_windows(window), (window[-2].start, window[-1].start)

        def to_patch(plane: Plane) -> Patch:
            return Patch(plane, compute_leaders(plane, self.analysis), self.exposure, corner=corner)

        patches = map_threads(to_patch, self.source.read_planes(window, keep_flat=self.keep_flat))
        if self.adaptation is not None:
            patches = self.adaptation.attach(patches, windows, self.source.link)
        return link_patches(patches, windows, self.source.link)


@dataclass(frozen=True, eq=False)
class PreparedImage:
    """The channels of an image that are in use, with its scribbles and the planes that were read.

    `cache` belongs to the image's pipeline, and outlasts this object.
    """

    source: ImageSource
    scribbles: Array | None
    survey: ImageSample
    cache: Cache
    is_whole: bool  # the survey holds every plane, and not samples
    adaptation: Adaptation | None = None  # to the images that classes are learned on

    @property
    def enlargement(self) -> Enlargement:
        """How the image was enlarged by interpolation, if it was."""
        return self.cache.call(find_enlargement, self.survey.planes)

    def sensor(self, scales: Scales = "auto") -> Sensor:
        """Return the sensor that `measure` finds in the image, when it is given these scales."""
        source, enlargement = self.source, enlargement_at(self.enlargement, scales)
        key, order = (fit_sensor, enlargement), (source.channels, source.order)
        return self.cache.recall(key, order, lambda: fit_sensor(source, self.survey, enlargement))

    def estimator(self, scales: Scales = "auto", correct: bool = True) -> Estimator:
        """Return the estimator of `measure` for these arguments, without c2."""
        key, sensor = (Estimator, scales, correct), self.sensor(scales)
        return self.cache.recall(
            key,
            sensor,
            lambda: replace(Estimator.of(sensor, scales=scales), correct=correct, with_c2=False),
        )

    def correction(self, analysis: WaveletParameters) -> Curve:
        """Return the curve that takes the sensor out of a calibrated map of h."""
        return self.cache.call(correction_curve, self.sensor(), analysis)

    def patches(self, analysis: WaveletParameters) -> list[Patch]:
        """Return a patch for each plane or sample, linked as the source says."""
        patches, layout = self._unlinked_patches(analysis), (self.survey.windows, self.source.link)
        if self.adaptation is not None:
            patches = self.cache.call(Adaptation.attach, self.adaptation, patches, *layout)
        return self.cache.call(link_patches, patches, *layout)

    def window_reader(self, analysis: WaveletParameters, *, keep_flat: bool) -> WindowReader:
        """Return what turns any window of the image into patches like those of `patches`."""
        return WindowReader(self.source, analysis, self.survey.exposure, self.adaptation, keep_flat)

    def adapted(
        self,
        origin: Provenance,
        analysis: WaveletParameters,
        settings: Settings,
        *,
        keep_exposure: bool = False,
    ) -> "PreparedImage":
        """Return this image at the pixel size and under an exposure of the images in `origin`."""
        if not (references := origin.references):
            return self
        zoom, own, units = Zoom(), self.survey.exposure, value_units(settings)
        if (factor := find_zoom_factor(self.source.pixel_size, origin.pixel_size)) != 1:
            if not METHODS[settings.method].algorithm.sees_contrast(settings):
                # h holds at any scale, but not in interpolated details. So only filter.
                factor = min(factor, 1)
            check_size(Zoom(factor).shape(self.source.shape), least_scales(analysis))
            spectra = [each.spectrum for each in references if each.spectrum is not None]
            zoom = self.cache.call(fit_zoom, self.survey.planes, factor, spectra)
        summary = self._summary(analysis, zoom)
        exposure, target = summary.exposure, None
        if not keep_exposure and len(references[0].exposure.low) == len(own.low):
            exposure = self.cache.call(choose_exposure, summary, references, units)
            target = None if units == "relative" else references[0].exposure
        if zoom.is_identity and exposure.equals(own) and own.equals(target or own):
            return self
        return replace(self, adaptation=self.cache.call(Adaptation, exposure, target, zoom))

    def matched_exposure(
        self, references: Sequence[Reference], analysis: WaveletParameters
    ) -> Exposure:
        """Return the relative exposure that `adapted` gives it, unless it keeps its own."""
        summary = self._summary(analysis, self.zoom)
        return self.cache.call(choose_exposure, summary, references, "relative")

    def reference(self, analysis: WaveletParameters) -> Reference:
        """Describe this image as it is seen, for other images to be adapted to."""
        summary = self._summary(analysis, self.zoom)
        exposure = self.adaptation.exposure if self.adaptation else summary.exposure
        has_size = self.source.pixel_size and self.zoom.is_identity
        spectrum = self.cache.call(measure_spectrum, self.survey.planes) if has_size else None
        return self.cache.call(make_reference, summary, exposure, spectrum)

    @property
    def zoom(self) -> Zoom:
        """The resampling that its patches are seen through."""
        return self.adaptation.zoom if self.adaptation else Zoom()

    def warnings(self) -> list[str]:
        """Return warnings about what was left out of the image."""
        return [*self.survey.warnings(), *([_SURROUND] if self.source.field else [])]

    def patch_scribbles(self) -> list[np.ndarray | None]:
        """Return the painted labels of each patch, or None for one without any."""
        return [read_scribbles(self.scribbles, window) for window in self.survey.windows]

    def _unlinked_patches(self, analysis: WaveletParameters) -> list[Patch]:
        area = math.prod(self.source.shape[-2:])
        return self.cache.call(_compute_patches, self.survey, analysis, area)

    def _summary(self, analysis: WaveletParameters, zoom: Zoom) -> ImageSummary:
        sample = self.survey
        if not zoom.is_identity:
            planes = [patch.plane for patch in zoom_patches(self._unlinked_patches(analysis), zoom)]
            sample = self.cache.recall(Zoom, planes, lambda: replace(self.survey, planes=planes))
        return self.cache.call(ImageSummary.measure, sample.planes, sample.exposure, analysis.cell)


def prepare_image(
    source: ImageSource,
    cache: Cache,
    settings: EstimationSettings,
    *,
    scribbles: Array | None = None,
    to_learn: bool = False,
    keep_flat: bool = False,
    share: float = 1.0,
) -> PreparedImage:
    """Read the planes of a small image, or samples of a large one.

    With `to_learn`, the samples include the painted places. With `keep_flat`, flat areas are valid.
    An image that is one of several to learn from gets a `share` of the usual pixels.
    """
    check_size(source.shape, settings)
    side, required = 0, []
    if not is_small(source, share):
        if share == 1 and not is_lazy(source.image):
            check_memory(source.shape)
        side = sample_side(settings, linked=source.link is not None)
        if to_learn and scribbles is not None:
            required = windows_with_scribbles(source, scribbles)
    runs = source.link.axes if side and source.link else ()
    key = source.channels, source.order, source.field, side, required, runs, share

    def read() -> ImageSample:
        if side:  # A viewer has just freed the samples that these replace.
            trim_heap()
        return cache.recall(
            (sample_image, keep_flat),
            key,
            lambda: sample_image(source, side, required, keep_flat, share),
        )

    sample = cache.recall(sample_image, key, read)  # without flat areas, one serves every method
    if sample.flat_share or any(plane.flat.any() for plane in sample.planes):
        sample = read()
    sample.check_has_data()
    return PreparedImage(source, scribbles, sample, cache, is_whole=not side)


def least_scales(analysis: WaveletParameters) -> EstimationSettings:
    """Return the settings that an image must be large enough for, to take saved classes.

    The coarsest scale need not fit: it counts least, and no other scales are on offer.
    """
    finest, coarsest = analysis.scales
    return EstimationSettings(
        wavelet=analysis.wavelet, scales=(finest, max(finest + 1, coarsest - 1))
    )


def exclude_dark_border(source: ImageSource, scribbles: Array | None, cache: Cache) -> ImageSource:
    """Mask the dark border around a circular field of view.

    The source is returned unchanged if it has a mask, or if scribbles lie well within that border.
    """
    if source.mask is not None or math.prod(source.shape[-2:]) > _LARGEST_FRAME:
        return source
    field = cache.recall(
        find_field_of_view, (source.channels, source.order), lambda: _detect_field_of_view(source)
    )
    if field is not None and isinstance(scribbles, np.ndarray):
        rows, columns = np.nonzero(scribbles)[-2:]
        distances = np.hypot(rows - field.row, columns - field.column)
        if np.count_nonzero(distances > 1.05 * field.radius) > 0.02 * len(rows):
            return source
    return replace(source, field=field)


def shared_wavelet_parameters(
    prepared_images: Sequence[PreparedImage], settings: EstimationSettings
) -> tuple[WaveletParameters, list[str]]:
    """Choose one set of wavelet parameters for all these images, and return it with warnings."""
    enlargements = sorted(
        (prepared.enlargement for prepared in prepared_images), key=lambda each: each.factor
    )
    smallest = min(
        (prepared.source.shape for prepared in prepared_images), key=lambda shape: min(shape[-2:])
    )
    return choose_wavelet_parameters(
        enlargements[(len(prepared_images) - 1) // 2], smallest, settings
    )


def read_scribbles(scribbles: Array | None, window: Window) -> np.ndarray | None:
    """Return the painted labels in a window as a new uint8 array, or None if there are none."""
    if scribbles is None:
        return None
    labels = np.ma.filled(load_array(scribbles[window]), 0)
    if not labels.any():
        return None
    if labels.dtype == np.uint8:
        return labels.copy()
    values = labels[labels != 0]
    if not (values.min() > 0 and values.max() < 256 and (values == np.round(values)).all()):
        raise ValueError(
            "scribbles must be whole numbers from 1 to 255, with 0 where nothing is painted, "
            f"but run from {values.min():g} to {values.max():g}."
        )
    return labels.astype(np.uint8, order="C")


def painted_labels(scribbles: Array | None) -> tuple[int, ...]:
    """Return the labels in scribbles that are in memory. Lazy ones are not read for this."""
    if not isinstance(scribbles, np.ndarray):
        return ()
    values = np.ma.filled(scribbles, 0)
    return tuple(int(n) for n in np.unique(values[values != 0]).tolist() if n in range(1, 256))


def seen_scribbles(patch: Patch, scribbles: np.ndarray | None) -> np.ndarray | None:
    """Return a patch's scribbles on the pixels that a method sees."""
    shape = patch.seen.plane.shape
    if scribbles is None or scribbles.shape == shape:
        return scribbles
    return resize_scribbles(scribbles, shape)


def scribbles_to_seeds(
    scribbles: np.ndarray | None, labels: Sequence[int], plane: Plane
) -> np.ndarray | None:
    """Return the scribbles on valid pixels, each as its label's position in `labels`, from 1."""
    return None if scribbles is None else label_lookup(labels).take(scribbles) * plane.valid


def label_lookup(labels: Sequence[int]) -> np.ndarray:
    """Return a table from each uint8 label to its position in `labels`, from 1, or to 0."""
    numbers = np.zeros(256, np.uint8)
    numbers[list(labels)] = np.arange(1, len(labels) + 1)
    return numbers


def scribbled_classes(
    planes: Sequence[Plane], scribbles: Sequence[np.ndarray | None]
) -> tuple[list[int], dict[tuple[float, ...], int]]:
    """Return the labels that were painted on texture, and the label of each painted flat colour."""
    on_texture: Counter[int] = Counter()
    on_flat: Counter[tuple[tuple[float, ...], int]] = Counter()
    everywhere: set[int] = set()
    for plane, plane_scribbles in zip(planes, scribbles, strict=True):
        if plane_scribbles is not None:
            marked = plane_scribbles != 0
            everywhere.update(plane_scribbles[marked].tolist())
            on_texture.update(plane_scribbles[marked & plane.valid].tolist())
            flat = marked & plane.flat & ~plane.valid
            colours = map(tuple, plane.original[:, flat].T.astype(np.float64).tolist())
            on_flat.update(zip(colours, plane_scribbles[flat].tolist(), strict=True))
    flat_labels = {colour: label for (colour, label), _ in reversed(on_flat.most_common())}
    # A stroke on a flat area that brushes its rim does not make a texture class of the rim.
    flat_counts = Counter({label: on_flat[colour, label] for colour, label in flat_labels.items()})
    labels = sorted(label for label, n in on_texture.items() if 4 * n > flat_counts[label])

    check_scribbled_labels(everywhere, {*labels, *flat_labels.values()})
    if not labels:
        raise ValueError("All scribbles lie on flat areas. Paint a stroke on some texture too.")
    return labels, flat_labels


def check_scribbled_labels(painted: set[int], usable: set[int]) -> None:
    """Refuse too few or too many painted labels, and one that has nothing to learn from."""
    if not 2 <= len(painted) <= MAX_CLASSES:
        raise ValueError(
            f"scribbles must hold 2 to {MAX_CLASSES} classes, but hold {len(painted)}. "
            "Paint a stroke in each kind of texture, each with its own label."
        )
    if lost := painted - usable:
        raise ValueError(
            f"Label {min(lost)} is painted only where the image is masked or missing, or on a "
            "flat area that another label claims. Paint it on the image too, or erase it."
        )


def windows_to_search(source: ImageSource, scribbles: Array, side: int) -> Iterator[Window]:
    """Yield square windows that between them cover all that is painted."""
    windows = covering_windows(source, side)
    return filter(scribbles.may_reach, windows) if isinstance(scribbles, SparseLabels) else windows


def windows_with_scribbles(source: ImageSource, scribbles: Array) -> list[Window]:
    """Return windows of a large image that between them show every painted label."""
    positions: dict[int, list[tuple[int, ...]]] = {}
    for window in windows_to_search(source, scribbles, _SCAN_SIDE):
        checkpoint()
        if (window_scribbles := read_scribbles(scribbles, window)) is None:
            continue
        rows, columns = np.nonzero(window_scribbles)
        labels = window_scribbles[rows, columns]
        places = labels, rows // SAMPLE_SIDE, columns // SAMPLE_SIDE
        keys = np.ravel_multi_index(places, (256, _SCAN_SIDE, _SCAN_SIDE))
        for key in np.unique(keys):
            members = np.flatnonzero(keys == key)
            n = members[len(members) // 2]
            position = window[-2].start + int(rows[n]), window[-1].start + int(columns[n])
            positions.setdefault(int(labels[n]), []).append((*window[:-2], *position))
    in_turn = (position for position in chain(*zip_longest(*positions.values())) if position)
    return [
        window_around(source, position, SAMPLE_SIDE) for position in islice(in_turn, _MAX_WINDOWS)
    ]


def _detect_field_of_view(source: ImageSource) -> FieldOfView | None:
    height, width = source.shape[-2:]
    planes = select_probe_planes(source.shape[:-2])
    read = (
        np.ma.getdata(source.raw((*index, slice(0, height), slice(0, width)))) for index in planes
    )
    grey = next((each for each in read if not is_blank(each.reshape(len(each), -1))), None)
    if grey is None:
        return None
    grey = (
        grey[source.channels[0]]
        if len(source.channels) == 1
        else grey[list(source.channels)].mean(axis=0)
    )
    return find_field_of_view(grey) if np.isfinite(grey).all() else None


def _compute_patches(sample: ImageSample, analysis: WaveletParameters, area: int) -> list[Patch]:
    exposure = sample.exposure

    def compute(number: int) -> Patch:
        plane, (*_, rows, columns) = sample.planes[number], sample.windows[number]
        corner = rows.start, columns.start
        return Patch(
            plane, compute_leaders(plane, analysis), exposure, plane.valid.size / area, corner
        )

    return map_threads(compute, range(len(sample.planes)))
