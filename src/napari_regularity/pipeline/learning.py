"""From measured patches to classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.measurement.exponents import exponent
from napari_regularity.methods.base import Algorithm, Model, Patch, Training
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.pipeline.scribbles import painted_classes, seeds_of
from napari_regularity.progress import in_threads, stage


@dataclass(frozen=True, eq=False)
class Examples:
    """What there is to learn from."""

    training: Training
    labels: list[int]  # that were painted on texture; none without strokes
    flat: dict[tuple[float, ...], int]


def gather(patches: Sequence[Patch], strokes: Sequence[np.ndarray | None] | None) -> Examples:
    """`strokes` has the painted labels of each patch, if there are scribbles."""
    if not any(patch.leaders.trust.any() for patch in patches):
        raise ValueError(
            "The image is constant or an even ramp: it has no texture to measure. "
            "Check that the right layer and channel are chosen."
        )
    labels: list[int] = []
    flat: dict[tuple[float, ...], int] = {}
    if strokes is None:
        strokes = [None] * len(patches)
    else:
        labels, flat = painted_classes([patch.plane for patch in patches], strokes)
    pairs = [pair for pair in zip(patches, strokes, strict=True) if pair[0].plane.valid.any()]
    seeds = [seeds_of(painted, labels, patch.plane) for patch, painted in pairs]
    return Examples(Training([patch for patch, _ in pairs], seeds), labels, flat)


def learn(examples: Examples, settings: Settings) -> Learned:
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
    with stage(0.8, 1):
        return learned if method.ordered_by_h or labels else _ranked_by_h(learned, training.patches)


def _fit(algorithm: Algorithm[Model], training: Training, settings: Settings) -> Model:
    """From warm starts, unless that could give other labels than a fresh run."""
    model = algorithm.fit(training, settings)
    allowed = not algorithm.depends_on_start(training, model, settings)
    dropped = [patch.starts.allow(allowed) for patch in training.patches]
    return algorithm.fit(training, settings) if any(dropped) else model


def _ranked_by_h(learned: Learned, patches: Sequence[Patch]) -> Learned:
    first, *others = in_threads(lambda patch: LabelledPatch(patch, learned, None).sums, patches)
    sums = sum(others, first)
    h = [exponent(*row, learned.analysis).h for row in zip(sums.sums, sums.products, strict=True)]
    return replace(learned, labels=tuple((np.argsort(np.argsort(h, kind="stable")) + 1).tolist()))
