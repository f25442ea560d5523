"""The strokes of all painted images, ready to train one model."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.pipeline.stages import Pipeline
from napari_regularity.widgets.run.request import Pipelines, Request


class TooFewStrokes(ValueError):
    """Not a mistake: every painting starts so."""


@dataclass(frozen=True, eq=False)
class Lesson:
    """The image to label comes first."""

    pipelines: list[Pipeline]
    strokes: list[Array | None]
    classes: Classes | None
    adding_to: Classes | None

    @classmethod
    def of(cls, request: Request[Settings], pipelines: Pipelines) -> "Lesson":
        examples = [request, *request.others]
        strokes = [example.read("scribbles") for example in examples]
        classes, earlier = request.classes, request.earlier.classes if request.earlier else None
        if not any(map(_is_lazy, strokes)):
            labels = [labels_in(each) for each in strokes]
            strokes = [each if found else None for each, found in zip(strokes, labels, strict=True)]
            if earlier and not any(labels):
                classes, earlier = earlier, None
            is_needed = request.is_painted or METHODS[request.settings.method].needs_strokes
            if is_needed and not (classes or earlier) and len(set().union(*labels)) < 2:
                where = " in view" if request.selection.is_view else ""
                raise TooFewStrokes(f"It takes strokes of at least two classes{where}.")
        return cls(pipelines.serving_all(examples), strokes, classes, earlier)

    def segment(self, settings: Settings) -> Segmentation:
        pairs = zip(self.pipelines[1:], self.strokes[1:], strict=True)
        others = [(pipeline, strokes) for pipeline, strokes in pairs if strokes is not None]
        return self.pipelines[0].segment(
            settings, self.strokes[0], self.classes, others=others, adding_to=self.adding_to
        )


def labels_in(strokes: Array | None) -> set[int]:
    return set() if strokes is None else set(np.unique(strokes[strokes != 0]).tolist())


def _is_lazy(strokes: Array | None) -> bool:
    return strokes is not None and not isinstance(strokes, np.ndarray)
