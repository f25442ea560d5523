"""Accuracy without a truth: leave whole images or strokes out, and see how they are labelled."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import (
    Assessment,
    ConfusionCounts,
    build_assessment,
    count_confusion,
    drop_true_values,
)
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import stage
from napari_regularity.widgets.jobs.request import (
    Learning,
    PipelineCache,
    Request,
    TrainingSet,
    scribbled_labels,
)

_MAX_ROUNDS = 5
_MIN_IMAGES = 3  # of two, the second is mostly painted where the first has misled
_WORTH = (
    "It counts painted pixels only, so do not publish it: plain places make it too high, "
    "corrections too low."
)


def cross_validate_job(request: Request[Settings], legend: Legend) -> Iterator[Assessment]:
    """Leave out painted images or strokes in turn, and yield how well the rest labels them."""
    if any(example.selection.needs_store for example in (request, *request.others)):
        raise ValueError("An image is too large to leave its strokes out in turn. Use a truth.")
    training_set = TrainingSet.of(replace(request, learning=Learning()), PipelineCache())
    painted = [n for n, each in enumerate(training_set.scribbles) if each is not None]
    shapes = [example.selection.shape for example in (request, *request.others)]
    scribbles = [np.broadcast_to(np.asarray(training_set.scribbles[n]), shapes[n]) for n in painted]
    groups, what = _by_image(scribbles) or _by_stroke(scribbles, legend)
    pipelines, counts = [training_set.pipelines[n] for n in painted], ConfusionCounts()
    rounds = max(int(each.max()) for each in groups)
    for turn in range(1, rounds + 1):
        rests = [each * (group != turn) for each, group in zip(scribbles, groups, strict=True)]
        rest = [(p, each) for p, each in zip(pipelines, rests, strict=True) if each.any()]
        classes = None
        for pipeline, each, group in zip(pipelines, scribbles, groups, strict=True):
            if (left_out := each * (group == turn)).any():
                with stage((turn - 1) / rounds, turn / rounds):
                    if classes is None:
                        classes = (
                            rest[0][0]
                            .segment(request.settings, rest[0][1], others=rest[1:])
                            .classes
                        )
                    labels = pipeline.segment(request.settings, None, classes).labels
                counts += count_confusion(labels, left_out * (labels != 0))
    note = f"Estimated by leaving out {what}. {_WORTH}"
    yield build_assessment(drop_true_values(counts, [0]), note=note)


def _by_image(scribbles: Sequence[np.ndarray]) -> tuple[list[np.ndarray], str] | None:
    """Return each image's round, if every class is still painted in every round."""
    turns = [n % _MAX_ROUNDS + 1 for n in range(len(scribbles))]
    seen = {
        (label, n)
        for each, n in zip(scribbles, turns, strict=True)
        for label in scribbled_labels(each)
    }
    if len(scribbles) < _MIN_IMAGES or min(Counter(label for label, _ in seen).values()) < 2:
        return None
    return [np.array(turn) for turn in turns], f"each of {len(scribbles)} painted images"


def _by_stroke(scribbles: Sequence[np.ndarray], legend: Legend) -> tuple[list[np.ndarray], str]:
    """Return each pixel's round. A class's strokes take turns, so that some always remain."""
    groups, seen = [np.zeros(each.shape, np.uint8) for each in scribbles], Counter[int]()
    for each, group in zip(scribbles, groups, strict=True):
        for label in scribbled_labels(each):
            pieces, count = ndimage.label(each == label, np.ones((3,) * each.ndim))
            np.copyto(group, (seen[label] + pieces - 1) % _MAX_ROUNDS + 1, "unsafe", pieces > 0)
            seen[label] += count
    if lone := [legend.name(label) for label, count in seen.items() if count < 2]:
        raise ValueError(
            f"Paint a second, separate stroke of {' and of '.join(lone)}, so that one can be left "
            "out."
        )
    return groups, f"each of {seen.total()} strokes"
