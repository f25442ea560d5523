"""Fitting of one set of classes to the patches of one or more images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.geometry import PixelSize
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.methods.base import Algorithm, Model, Patch, TrainingData
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.adaptation import MAX_REFERENCES, find_zoom_factor
from napari_regularity.pipeline.classes import FittedClasses, value_units
from napari_regularity.pipeline.diagnostics import record_provenance
from napari_regularity.pipeline.history import History
from napari_regularity.pipeline.label import LabelledPatch, total_sums
from napari_regularity.pipeline.places import fit_painted
from napari_regularity.pipeline.prepare import (
    PreparedImage,
    scribbled_classes,
    scribbles_to_seeds,
    seen_scribbles,
    shared_wavelet_parameters,
)
from napari_regularity.pipeline.provenance import Provenance
from napari_regularity.progress import map_threads, stage


@dataclass(frozen=True, eq=False)
class FitInputs:
    """The training data of a fit, with the labels that were painted."""

    training: TrainingData
    labels: list[int]  # those painted on texture; empty without scribbles
    flat: dict[tuple[float, ...], int]  # the label painted on flat areas of each colour


def fit_classes(
    prepared_images: Sequence[PreparedImage],
    settings: Settings,
    earlier: FittedClasses | None,
    cache: Cache,
    ranked: bool = True,
    history: History | None = None,
) -> tuple[FittedClasses, list[PreparedImage], list[str]]:
    """Fit one set of classes, and return it with the images as it saw them, and with warnings.

    Either all images have scribbles or none has. `earlier` classes are extended, and the
    scribbles go on from `history`. Without `ranked`, the classes stay in the model's order until
    `sort_classes_by_h` is called.
    """
    method, is_painted = METHODS[settings.method], prepared_images[0].scribbles is not None
    if earlier is not None and not method.needs_strokes:
        raise ValueError(f"Strokes cannot be added to classes of {method.name}. Learn new ones.")
    counts = {len(prepared.source.channels) for prepared in prepared_images}
    if len(counts) > 1:
        raise ValueError(
            f"The training images must have the same channels, but some have {min(counts)} and "
            f"some {max(counts)}."
        )
    if earlier is not None:
        earlier.check_channels(counts.pop())
    with stage(0, 0.3):
        origin = earlier.origin if earlier else Provenance()
        origin = replace(origin, pixel_size=origin.pixel_size or _usual_size(prepared_images))
        in_size = [each for each in prepared_images if _has_size(each, origin.pixel_size)]
        analysis, warnings = (
            (earlier.analysis, []) if earlier else shared_wavelet_parameters(in_size, settings)
        )
        prepared_images, origin = _adapt_to_each_other(prepared_images, origin, analysis, settings)
        patches = [patch.seen for each in prepared_images for patch in each.patches(analysis)]
    check_has_texture(patches)
    with stage(0.3, 1):
        if method.needs_strokes and (is_painted or earlier):
            fitted = fit_painted(prepared_images, settings, analysis, earlier, history or History())
        else:
            fitted = _fit_patches(prepared_images, patches, settings, cache, ranked)
    fitted = replace(fitted, legend=(earlier or fitted).legend, origin=origin)
    return (
        replace(fitted, origin=record_provenance(prepared_images, fitted)),
        prepared_images,
        warnings,
    )


def _fit_patches(
    images: Sequence[PreparedImage],
    patches: list[Patch],
    settings: Settings,
    cache: Cache,
    ranked: bool,
) -> FittedClasses:
    marks = (marks for image in images for marks in image.patch_scribbles())
    scribbles = None if images[0].scribbles is None else list(map(seen_scribbles, patches, marks))
    # Thresholds, the least area and the calibration apply afterwards, and need no new fit.
    for_fit = replace(
        settings, thresholds=None, min_area=0, calibrate=True, correct=True, table_scales="auto"
    )
    inputs = cache.call(_collect_inputs, patches, scribbles)
    fitted = cache.call(_fit_classes, inputs, for_fit, images[0].estimator() if ranked else None)
    return replace(fitted, settings=replace(settings, n_classes=fitted.settings.n_classes))


def _usual_size(images: Sequence[PreparedImage]) -> PixelSize | None:
    """Return the median pixel size, and of two the wider: detail can be dropped, but not added."""
    sizes = [image.source.pixel_size for image in images if image.source.pixel_size]
    return (
        sorted(sizes, key=lambda size: size.over(sizes[0]) or 1)[len(sizes) // 2] if sizes else None
    )


def _has_size(image: PreparedImage, size: PixelSize | None) -> bool:
    return find_zoom_factor(image.source.pixel_size, size) == 1


def _adapt_to_each_other(
    images: Sequence[PreparedImage],
    origin: Provenance,
    analysis: WaveletParameters,
    settings: Settings,
) -> tuple[list[PreparedImage], Provenance]:
    """Adapt each training image to those before it, and add its reference to `origin`.

    Where brightness is relative, a painted image keeps its own exposure: its scribbles say what its
    values mean, and the classes then do not depend on the order of the images.
    """
    is_painted = images[0].scribbles is not None
    sees_contrast = METHODS[settings.method].algorithm.sees_contrast(settings)
    adapted = list(images)
    if not (sees_contrast or is_painted or origin.pixel_size):
        return adapted, origin
    keep_exposure = is_painted and value_units(settings) == "relative"
    for n in sorted(range(len(images)), key=lambda n: not _has_size(images[n], origin.pixel_size)):
        adapted[n] = images[n].adapted(origin, analysis, settings, keep_exposure=keep_exposure)
        references = [*origin.references[: MAX_REFERENCES - 1], adapted[n].reference(analysis)]
        origin = replace(origin, references=references)
    return adapted, origin


def with_automatic_smoothness(fitted: FittedClasses, patches: Sequence[Patch]) -> FittedClasses:
    """Return the classes with the smoothness that their method chooses for these patches."""
    check_has_texture(patches)
    training, model = _collect_inputs(patches, None).training.cold(), fitted.model
    smoothness = fitted.algorithm.automatic_smoothness(training, model, fitted.settings)
    return replace(fitted, model=replace(model, smoothness=smoothness))


def check_has_texture(patches: Sequence[Patch]) -> None:
    """Refuse patches in which no cell has an exponent."""
    if not any(patch.leaders.data_weight.any() for patch in patches):
        raise ValueError(
            "The image is constant or an even ramp: it has no texture to measure. "
            "Check that the right layer and channel are chosen."
        )


def _collect_inputs(
    patches: Sequence[Patch],
    scribbles: Sequence[np.ndarray | None] | None,
) -> FitInputs:
    """Pair the patches that have data with their seeds. `scribbles` is None if none is painted."""
    labels: list[int] = []
    flat: dict[tuple[float, ...], int] = {}
    if scribbles is None:
        scribbles = [None] * len(patches)
    else:
        labels, flat = scribbled_classes([patch.plane for patch in patches], scribbles)
    pairs = [pair for pair in zip(patches, scribbles, strict=True) if pair[0].plane.valid.any()]
    seeds = [scribbles_to_seeds(marks, labels, patch.plane) for patch, marks in pairs]
    return FitInputs(TrainingData([patch for patch, _ in pairs], seeds), labels, flat)


def _fit_classes(
    inputs: FitInputs, settings: Settings, estimator: Estimator | None
) -> FittedClasses:
    """Fit the classes, and with an `estimator` number those that nobody painted by rising h."""
    training, labels, method = inputs.training, inputs.labels, METHODS[settings.method]
    if labels:
        settings = replace(settings, n_classes=max(2, len(labels)))
    with stage(0, 0.8):
        if len(labels) == 1:  # the others were painted on flat areas
            model = _fit_model(method.algorithm, training.unpainted(), settings).as_one_class()
        else:
            model = _fit_model(method.algorithm, training, settings)
    numbers = tuple(labels or range(1, model.n_classes + 1))
    n_channels = len(training.patches[0].plane.values)
    fitted = FittedClasses(settings, training.analysis, model, numbers, n_channels, inputs.flat)
    if method.ordered_by_h or labels or estimator is None:
        return fitted
    with stage(0.8, 1):
        pieces = map_threads(lambda patch: LabelledPatch(patch, fitted, None), training.patches)
    return sort_classes_by_h(fitted, pieces, estimator)


def _fit_model(algorithm: Algorithm[Model], training: TrainingData, settings: Settings) -> Model:
    """Fit from warm starts, unless that could give other labels than a fresh run."""
    model = algorithm.fit(training, settings)
    allowed = not algorithm.depends_on_start(training, model, settings)
    dropped = [patch.starts.allow(allowed) for patch in training.patches]
    return algorithm.fit(training, settings) if any(dropped) else model


def sort_classes_by_h(
    fitted: FittedClasses, pieces: Sequence[LabelledPatch], estimator: Estimator
) -> FittedClasses:
    """Number the classes from 1 by rising h, as the table measures it in these pieces."""
    h = estimator.fit(total_sums(pieces, estimator).texture).h
    return replace(fitted, labels=tuple((np.argsort(np.argsort(h, kind="stable")) + 1).tolist()))
