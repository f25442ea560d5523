"""A segmentation for the viewer, computed in the worker in the order in which it is shown."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.files.settings import to_record
from napari_regularity.files.writers.store import write_store
from napari_regularity.measurement.exponents import Table
from napari_regularity.methods.arguments import arguments_of
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.plots import Scaling, class_scaling, histogram
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.progress import checkpoint, stage
from napari_regularity.widgets.layers.metadata import MAIN_DOCK
from napari_regularity.widgets.layers.outputs import Content
from napari_regularity.widgets.layers.placement import displayed
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.run.request import Pipelines, Request


class TooFewStrokes(ValueError):
    """Not a mistake: every painting starts so."""


@dataclass(frozen=True, eq=False)
class Plots:
    histogram: tuple[np.ndarray, dict[int, np.ndarray]]
    scalings: dict[int, Scaling]

    @classmethod
    def of(cls, result: Segmentation) -> "Plots":
        return cls(histogram(result), class_scaling(result))


@dataclass(frozen=True, eq=False)
class Outcome:
    """Until `is_complete`, it has the labels only."""

    request: Request[Settings]
    result: Segmentation
    classes: Classes
    labels: Content
    regularity: Content | None = None
    confidence: Content | None = None
    regions: Table | None = None
    plane_regions: Table | None = None
    thresholds: tuple[float, ...] | None = None
    warnings: tuple[str, ...] = ()
    plots: Plots | None = None  # only if the request asks for them
    notes: tuple[str, ...] = ()  # on how it is shown
    error: float | None = None

    @property
    def is_complete(self) -> bool:
        return self.regularity is not None

    @property
    def arguments(self) -> dict[str, object]:
        """Those of `segment` that give these classes in another image."""
        return arguments_of(self.classes._learned.settings) | {"classes": self.classes}

    def record(self) -> dict[str, object]:
        used = {"smoothness": self.result.smoothness, "scales": list(self.result.scales)}
        facts = {"settings": to_record(self.arguments), **used, "warnings": list(self.warnings)}
        return self.request.record(MAIN_DOCK, scribbles=None, truth=None, **facts)

    def summary(self) -> str:
        count, result = len(self.classes.names), self.result
        text = f"{count} {'class' if count == 1 else 'classes'}"
        if self.regions is not None and count <= 4:
            exponents = ", ".join(f"{h:z.2f}" for h in self.regions["h"])
            text += ", h = " + exponents.replace("nan", "–")
        text += f". Scales {result.scales[0]} to {result.scales[1]}."
        if self.request.settings.thresholds:
            text += " Thresholds set by hand."
        if self.request.store:
            text += f" Written to {self.request.store.name}."
        if self.error is not None:
            text += f" Error: {100 * self.error:.2f} % of pixels differ from the truth."
        return text


def segmenting(
    request: Request[Settings], pipelines: Pipelines, *, labels_first: bool
) -> Iterator[Outcome]:
    selection = request.selection
    share = 0.05 if request.store else 0.85
    scribbles = request.read("scribbles")
    if isinstance(scribbles, np.ndarray) and request.kept is None:
        painted = scribbles[scribbles != 0]
        if not painted.size or painted.min() == painted.max():
            where = " in view" if selection.is_view else ""
            raise TooFewStrokes(f"It takes strokes with at least two labels{where}.")
    with stage(0, share):
        result = pipelines.serving(request).segment(request.settings, scribbles, request.classes)
    result.classes = named(result.classes, request.names)

    if request.store:
        with stage(share, 0.99):
            stored = write_store(request.store, result, request.grid)
        labels = Content.labels(_displayed_levels(selection, stored.labels))
        outcome = Outcome(request, result, result.classes, labels)
        regularity = _displayed_levels(selection, stored.regularity)
    else:
        labels = Content.labels(displayed(selection, result.labels))
        outcome = Outcome(request, result, result.classes, labels)
        if labels_first:
            yield outcome
        with stage(share, 0.92):
            regularity = displayed(selection, result.regularity)
            outcome = replace(outcome, error=request.error_of(result.labels))
            if request.confidence:
                confidence = Content(displayed(selection, result.confidence), (0, 1))
                outcome = replace(outcome, confidence=confidence)
    with stage(0.92, 0.99):
        outcome = replace(outcome, regions=result.regions, plane_regions=result.plane_regions)
        checkpoint(0.5)
        outcome = replace(outcome, warnings=result.warnings, thresholds=result.thresholds)
    found = Plots.of(result) if request.plots else None
    yield replace(outcome, regularity=Content.map(regularity), plots=found)


def named(classes: Classes, names: Mapping[int, str]) -> Classes:
    return classes.renamed({n: name for n, name in names.items() if n in classes.names})


def _displayed_levels(selection: Selection, levels: Sequence[Array]) -> Array | list[Array]:
    """As napari takes them: a list only if there are several."""
    shown = [displayed(selection, level) for level in levels]
    return shown if len(shown) > 1 else shown[0]
