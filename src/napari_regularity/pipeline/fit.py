"""From measured patches to classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.measurement.regions import RegionSums, exponent
from napari_regularity.methods.base import Algorithm, Model, Patch, Training
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.diagnostics import origin_of
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import Look, analysis_for, painted_classes, seeds_of
from napari_regularity.progress import in_threads, stage


@dataclass(frozen=True, eq=False)
class Examples:
    """What there is to learn from."""

    training: Training
    labels: list[int]  # that were painted on texture; none without strokes
    flat: dict[tuple[float, ...], int]


def learn_from(
    looks: Sequence[Look],
    settings: Settings,
    earlier: Learned | None,
    cache: Cache,
    ranked: bool = True,
) -> tuple[Learned, list[str]]:
    """One set of classes from these images, and doubts. Either all have scribbles or none.

    Without `ranked`, the classes stay in the model's order until `in_order_of_h`.
    """
    method, is_painted = METHODS[settings.method], looks[0].scribbles is not None
    if method.needs_strokes and not is_painted and earlier is None:
        raise ValueError(
            f"{method.name} learns from strokes. Paint one in each kind of texture, each with its "
            "own label, and give them as scribbles."
        )
    if earlier is not None and not method.needs_strokes:
        raise ValueError(f"Strokes cannot be added to classes of {method.name}. Learn new ones.")
    counts = {len(look.source.channels) for look in looks}
    if len(counts) > 1:
        raise ValueError(
            f"The painted images must have the same channels, but some have {min(counts)} and "
            f"some {max(counts)}."
        )
    if earlier is not None:
        earlier.check_channels(counts.pop())
    with stage(0, 0.3):
        analysis, doubts = (earlier.analysis, []) if earlier else analysis_for(looks, settings)
        patches = [patch for look in looks for patch in look.patches(analysis)]
    strokes = [each for look in looks for each in look.strokes()] if is_painted else None
    before = (earlier.model, earlier.labels) if earlier else None
    # Thresholds, the least area and the calibration apply afterwards, and need no new fit.
    fitted = replace(settings, thresholds=None, min_area=0, calibrate=True)
    with stage(0.3, 1):
        learned = cache.call(_learn, cache.call(_gather, patches, strokes, before), fitted, ranked)
    learned = replace(learned, settings=replace(settings, n_classes=learned.settings.n_classes))
    if earlier is not None:
        learned = replace(
            learned, names=earlier.names, colours=earlier.colours, origin=earlier.origin
        )
    learned = replace(learned, origin=origin_of(looks, learned))
    return (learned.cut_at(settings.thresholds) if settings.thresholds else learned), doubts


def with_automatic_smoothness(learned: Learned, patches: Sequence[Patch]) -> Learned:
    training, model = _gather(patches, None, None).training.cold(), learned.model
    smoothness = learned.algorithm.automatic_smoothness(training, model, learned.settings)
    return replace(learned, model=replace(model, smoothness=smoothness))


def _gather(
    patches: Sequence[Patch],
    strokes: Sequence[np.ndarray | None] | None,
    earlier: tuple[Model, tuple[int, ...]] | None,
) -> Examples:
    """`strokes` has the painted labels of each patch, if there are scribbles."""
    if not any(patch.leaders.trust.any() for patch in patches):
        raise ValueError(
            "The image is constant or an even ramp: it has no texture to measure. "
            "Check that the right layer and channel are chosen."
        )
    labels = sorted(earlier[1]) if earlier else []
    flat: dict[tuple[float, ...], int] = {}
    if strokes is None:
        strokes = [None] * len(patches)
    else:
        labels, flat = painted_classes([patch.plane for patch in patches], strokes, labels)
    pairs = [pair for pair in zip(patches, strokes, strict=True) if pair[0].plane.valid.any()]
    seeds = [seeds_of(painted, labels, patch.plane) for patch, painted in pairs]
    before = earlier and (earlier[0], [labels.index(label) + 1 for label in earlier[1]])
    return Examples(Training([patch for patch, _ in pairs], seeds, before), labels, flat)


def _learn(examples: Examples, settings: Settings, ranked: bool) -> Learned:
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
    learned = Learned(settings, training.analysis, model, numbers, n_channels, examples.flat)
    if method.ordered_by_h or labels or not ranked:
        return learned
    with stage(0.8, 1):
        sums = in_threads(lambda patch: LabelledPatch(patch, learned, None).sums, training.patches)
    return in_order_of_h(learned, sums)


def _fit(algorithm: Algorithm[Model], training: Training, settings: Settings) -> Model:
    """From warm starts, unless that could give other labels than a fresh run."""
    model = algorithm.fit(training, settings)
    allowed = not algorithm.depends_on_start(training, model, settings)
    dropped = [patch.starts.allow(allowed) for patch in training.patches]
    return algorithm.fit(training, settings) if any(dropped) else model


def in_order_of_h(learned: Learned, each: Sequence[RegionSums]) -> Learned:
    sums = sum(each[1:], each[0])
    h = [exponent(*row, learned.analysis).h for row in zip(sums.sums, sums.products, strict=True)]
    return replace(learned, labels=tuple((np.argsort(np.argsort(h, kind="stable")) + 1).tolist()))
