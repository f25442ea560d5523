"""The job that segments an image in several ways, as pictures to pick from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import changed_arguments
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.result import Alternative, Segmentation
from napari_regularity.progress import stage
from napari_regularity.widgets.jobs.request import PipelineCache, Request, TrainingSet
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.composite import stretch_to_bytes
from napari_regularity.widgets.layers.outputs import LayerContent

_FACTORS = 2 ** np.linspace(-2, 2, 9)  # of the smoothness
_PICTURE = 128  # pixels along the longer side


@dataclass(frozen=True, eq=False)
class Variant(Alternative):
    """One run of a comparison."""

    caption: tuple[str, ...]  # the lines under its picture
    error: float | None  # the share of pixels that differ from the truth


def compare_methods(
    settings: Sequence[Settings], request: Request[Settings], pipelines: PipelineCache
) -> Iterator[list[Variant]]:
    """Yield a variant for each of these settings."""
    training_set, variants = TrainingSet.of(request, pipelines), []
    for done, each in enumerate(settings):
        with stage(done / len(settings), (done + 1) / len(settings)):
            result = _segment(training_set, each)
        variants.append(_variant(request, result, {"method": each.method}, each.method))
    yield variants


def compare_smoothness(
    request: Request[Settings], pipelines: PipelineCache
) -> Iterator[list[Variant]]:
    """Yield variants of a request from a quarter of its smoothness to four times it."""
    training_set, variants, base = TrainingSet.of(request, pipelines), [], request.settings
    with stage(0, 0.1):
        first = _segment(training_set, base)
    if METHODS[base.method].chooses:  # vary what it chose, and do not choose anew for each
        base = replace(first.classes.fitted.settings, thresholds=None)
    for done, factor in enumerate(_FACTORS):
        value = float(f"{first.smoothness * factor:.3g}")
        settings = replace(base, smoothness=value, given=base.given | {"smoothness"})
        with stage(0.1 + 0.9 * done / len(_FACTORS), 0.1 + 0.9 * (done + 1) / len(_FACTORS)):
            result = _segment(training_set, settings)
        arguments = {**changed_arguments(settings), "method": settings.method}
        variants.append(_variant(request, result, arguments, f"{value:g}"))
    yield variants


def _segment(training_set: TrainingSet, settings: Settings) -> Segmentation:
    if not METHODS[settings.method].needs_strokes:  # it cannot learn from other images
        pipelines, scribbles = training_set.pipelines[:1], training_set.scribbles[:1]
        training_set = replace(training_set, pipelines=pipelines, scribbles=scribbles)
    return training_set.segment(settings)


def _variant(
    request: Request[Settings], result: Segmentation, arguments: dict[str, object], name: str
) -> Variant:
    report = Outcome(request, result, Legend(), LayerContent(result.labels)).assessed().assessment
    text, caption, error = f"{result.method}, smoothness {result.smoothness:.3g}", [name], None
    if report is not None:
        error = 1 - report.accuracy
        text += f": {100 * error:.2f} % wrong"
        caption.append(f"{100 * error:.1f} %")
    pieces = [piece for piece in result.assembly.samples if piece.has_data]
    piece = pieces[len(pieces) // 2]
    step = -(-max(piece.labels.shape) // _PICTURE)
    grey = piece.patch.plane.luminance[0][::step, ::step]
    image = stretch_to_bytes(grey, *np.quantile(grey, [0.01, 0.99]))
    return Variant(arguments, text, piece.labels[::step, ::step], image, tuple(caption), error)
