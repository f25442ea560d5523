"""From measured patches to classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.measurement.regions import RegionSums, estimate_exponent
from napari_regularity.methods.base import Algorithm, Model, Patch, TrainingData
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.diagnostics import record_provenance
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import (
    PreparedImage,
    scribbled_classes,
    scribbles_to_seeds,
    shared_wavelet_parameters,
)
from napari_regularity.progress import map_threads, stage


@dataclass(frozen=True, eq=False)
class FitInputs:
    """What there is to learn from."""

    training: TrainingData
    labels: list[int]  # that were painted on texture; none without strokes
    flat: dict[tuple[float, ...], int]


def fit_classes(
    prepared_images: Sequence[PreparedImage],
    settings: Settings,
    earlier: FittedClasses | None,
    cache: Cache,
    ranked: bool = True,
) -> tuple[FittedClasses, list[str]]:
    """One set of classes from these images, and doubts. Either all have scribbles or none.

    Without `ranked`, the classes stay in the model's order until `sort_classes_by_h`.
    """
    method, is_painted = METHODS[settings.method], prepared_images[0].scribbles is not None
    if method.needs_strokes and not is_painted and earlier is None:
        raise ValueError(
            f"{method.name} learns from strokes. Paint one in each kind of texture, each with its "
            "own label, and give them as scribbles."
        )
    if earlier is not None and not method.needs_strokes:
        raise ValueError(f"Strokes cannot be added to classes of {method.name}. Learn new ones.")
    counts = {len(prepared.source.channels) for prepared in prepared_images}
    if len(counts) > 1:
        raise ValueError(
            f"The painted images must have the same channels, but some have {min(counts)} and "
            f"some {max(counts)}."
        )
    if earlier is not None:
        earlier.check_channels(counts.pop())
    with stage(0, 0.3):
        analysis, warnings = (
            (earlier.analysis, [])
            if earlier
            else shared_wavelet_parameters(prepared_images, settings)
        )
        patches = [patch for prepared in prepared_images for patch in prepared.patches(analysis)]
    strokes = (
        [each for prepared in prepared_images for each in prepared.strokes()]
        if is_painted
        else None
    )
    before = (earlier.model, earlier.labels) if earlier else None
    # Thresholds, the least area and the calibration apply afterwards, and need no new fit.
    for_fit = replace(settings, thresholds=None, min_area=0, calibrate=True)
    with stage(0.3, 1):
        fitted = cache.call(_learn, cache.call(_gather, patches, strokes, before), for_fit, ranked)
    fitted = replace(fitted, settings=replace(settings, n_classes=fitted.settings.n_classes))
    if earlier is not None:
        fitted = replace(fitted, legend=earlier.legend, origin=earlier.origin)
    fitted = replace(fitted, origin=record_provenance(prepared_images, fitted))
    return (fitted.cut_at(settings.thresholds) if settings.thresholds else fitted), warnings


def with_automatic_smoothness(fitted: FittedClasses, patches: Sequence[Patch]) -> FittedClasses:
    training, model = _gather(patches, None, None).training.cold(), fitted.model
    smoothness = fitted.algorithm.automatic_smoothness(training, model, fitted.settings)
    return replace(fitted, model=replace(model, smoothness=smoothness))


def _gather(
    patches: Sequence[Patch],
    strokes: Sequence[np.ndarray | None] | None,
    earlier: tuple[Model, tuple[int, ...]] | None,
) -> FitInputs:
    """`strokes` has the painted labels of each patch, if there are scribbles."""
    if not any(patch.leaders.data_weight.any() for patch in patches):
        raise ValueError(
            "The image is constant or an even ramp: it has no texture to measure. "
            "Check that the right layer and channel are chosen."
        )
    labels = sorted(earlier[1]) if earlier else []
    flat: dict[tuple[float, ...], int] = {}
    if strokes is None:
        strokes = [None] * len(patches)
    else:
        labels, flat = scribbled_classes([patch.plane for patch in patches], strokes, labels)
    pairs = [pair for pair in zip(patches, strokes, strict=True) if pair[0].plane.valid.any()]
    seeds = [scribbles_to_seeds(painted, labels, patch.plane) for patch, painted in pairs]
    before = earlier and (earlier[0], [labels.index(label) + 1 for label in earlier[1]])
    return FitInputs(TrainingData([patch for patch, _ in pairs], seeds, before), labels, flat)


def _learn(examples: FitInputs, settings: Settings, ranked: bool) -> FittedClasses:
    training, labels, method = examples.training, examples.labels, METHODS[settings.method]
    if labels:
        settings = replace(settings, n_classes=max(2, len(labels)))
    with stage(0, 0.8):
        if len(labels) == 1:  # the others were painted on flat areas
            model = _fit(method.algorithm, training.unpainted(), settings).as_one_class()
        else:
            model = _fit(method.algorithm, training, settings)
    numbers = tuple(labels or range(1, model.n_classes + 1))
    n_channels = len(training.patches[0].plane.values)
    fitted = FittedClasses(settings, training.analysis, model, numbers, n_channels, examples.flat)
    if method.ordered_by_h or labels or not ranked:
        return fitted
    with stage(0.8, 1):
        sums = map_threads(lambda patch: LabelledPatch(patch, fitted, None).sums, training.patches)
    return sort_classes_by_h(fitted, sums)


def _fit(algorithm: Algorithm[Model], training: TrainingData, settings: Settings) -> Model:
    """From warm starts, unless that could give other labels than a fresh run."""
    model = algorithm.fit(training, settings)
    allowed = not algorithm.depends_on_start(training, model, settings)
    dropped = [patch.starts.allow(allowed) for patch in training.patches]
    return algorithm.fit(training, settings) if any(dropped) else model


def sort_classes_by_h(fitted: FittedClasses, each: Sequence[RegionSums]) -> FittedClasses:
    sums = sum(each[1:], each[0])
    h = [
        estimate_exponent(*row, fitted.analysis).h
        for row in zip(sums.sums, sums.products, strict=True)
    ]
    return replace(fitted, labels=tuple((np.argsort(np.argsort(h, kind="stable")) + 1).tolist()))
