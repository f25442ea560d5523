"""From measured patches to classes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.measurement.exponents import exponent
from napari_regularity.methods.base import Patch
from napari_regularity.methods.paper.model import single_class
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.pipeline.scribbles import painted_classes
from napari_regularity.progress import in_threads, stage


def learn(
    patches: Sequence[Patch], settings: Settings, strokes: Sequence[np.ndarray | None] | None
) -> Learned:
    """Fit the classes. `strokes` has the painted labels of each patch, if there are scribbles."""
    if not any(patch.leaders.trust.any() for patch in patches):
        raise ValueError(
            "The image is constant or an even ramp: it has no texture to measure. "
            "Check that the right layer and channel are chosen."
        )
    labels: list[int] = []
    flat: dict[tuple[float, ...], int] = {}
    fitted = settings
    if strokes is not None:
        labels, flat = painted_classes([patch.plane for patch in patches], strokes)
        patches = [_seeded(*pair, labels) for pair in zip(patches, strokes, strict=True)]
        fitted = replace(settings, n_classes=max(2, len(labels)))
    patches = [patch for patch in patches if patch.plane.valid.any()]

    method = METHODS[settings.method]
    with stage(0, 0.8):
        if len(labels) == 1:  # the others were painted on flat areas
            rule = single_class(method.fit([replace(p, seeds=None) for p in patches], fitted))
        else:
            rule = method.fit(patches, fitted)
    analysis, n_channels = patches[0].leaders.analysis, len(patches[0].plane.values)
    numbers = tuple(labels or range(1, rule.n_classes + 1))
    learned = Learned(settings, analysis, rule, numbers, n_channels, flat)
    with stage(0.8, 1):
        return learned if method.ordered or labels else _ranked_by_h(learned, patches)


def _seeded(patch: Patch, painted: np.ndarray | None, labels: list[int]) -> Patch:
    if painted is None:
        return patch
    numbers = np.zeros(256, np.uint8)
    numbers[labels] = np.arange(1, len(labels) + 1)
    return replace(patch, seeds=numbers.take(painted) * patch.plane.valid)


def _ranked_by_h(learned: Learned, patches: Sequence[Patch]) -> Learned:
    first, *others = in_threads(lambda patch: LabelledPatch(patch, learned, None).sums, patches)
    sums = sum(others, first)
    h = [exponent(*row, learned.analysis).h for row in zip(sums.sums, sums.products, strict=True)]
    return replace(learned, labels=tuple((np.argsort(np.argsort(h, kind="stable")) + 1).tolist()))
