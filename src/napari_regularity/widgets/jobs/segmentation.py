"""The job that segments an image for the viewer, in the order in which results are shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from napari_regularity.files.settings import to_record
from napari_regularity.files.writers.ome_zarr import write_store
from napari_regularity.images.source import Array
from napari_regularity.measurement.assessment import AmbiguousZeroError, Assessment
from napari_regularity.measurement.regions import Table
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.plots import LogLogPlot, class_scaling, histogram
from napari_regularity.pipeline.result import Segmentation, corrected_tables
from napari_regularity.progress import checkpoint, stage
from napari_regularity.widgets.jobs.request import PipelineCache, Request, TrainingSet
from napari_regularity.widgets.layers.io_commands import axes_record
from napari_regularity.widgets.layers.metadata import MAIN_DOCK
from napari_regularity.widgets.layers.outputs import LayerContent
from napari_regularity.widgets.layers.placement import (
    from_layer_array,
    selection_grid,
    to_layer_array,
)
from napari_regularity.widgets.layers.selection import Selection

_SAY_WHICH = "Say which under Study ▸ Accuracy."


@dataclass(frozen=True, eq=False)
class Plots:
    histogram: tuple[np.ndarray, dict[int, np.ndarray]]
    scalings: dict[int, LogLogPlot]

    @classmethod
    def of(cls, result: Segmentation) -> "Plots":
        return cls(histogram(result), class_scaling(result))


@dataclass(frozen=True, eq=False)
class Outcome:
    """Until `is_complete`, it has the labels only."""

    request: Request[Settings]
    result: Segmentation
    classes: Classes
    labels: LayerContent
    regularity: LayerContent | None = None
    confidence: LayerContent | None = None
    regions: Table | None = None
    plane_regions: Table | None = None
    volume_regions: Table | None = None
    thresholds: tuple[float, ...] | None = None
    warnings: tuple[str, ...] = ()  # that have a remedy; doubts about h stay in the table
    plots: Plots | None = None  # only if the request asks for them
    notes: tuple[str, ...] = ()  # on how it is shown
    corrected: LayerContent | None = None  # the labels with what the user has painted over them
    assessment: Assessment | None = None
    unassessed: str = ""  # why there is none, though there is a truth

    @property
    def is_complete(self) -> bool:
        return self.regularity is not None

    @property
    def arguments(self) -> dict[str, object]:
        """Those of `segment` that give these classes in another image."""
        return _arguments(self.classes)

    @property
    def names(self) -> dict[int, str]:
        """For each row of the table, which may have more than the classes."""
        labels = [] if self.regions is None else self.regions["label"].tolist()
        listed = self.request.naming.names
        return {n: listed.get(n, f"class {n}") for n in labels} | self.classes.names

    @property
    def final_labels(self) -> Array:
        """With any corrections, in the shape of the result."""
        if self.corrected is not None and isinstance(self.corrected.data, np.ndarray):
            return self.corrected.data
        return self.result.labels

    def with_tables(self, whole: Table, planes: Table, volumes: Table) -> "Outcome":
        return replace(self, regions=whole, plane_regions=planes, volume_regions=volumes)

    def assessed(self) -> "Outcome":
        """A truth that cannot be used must not cost the result."""
        if "truth" not in self.request.drawn or self.request.store:
            return self
        try:
            found = self.request.assess(self.final_labels, self.classes)
        except ValueError as error:
            text = f"{error} {_SAY_WHICH}" if isinstance(error, AmbiguousZeroError) else str(error)
            return replace(self, assessment=None, unassessed=text)
        return replace(self, assessment=found, unassessed="")

    def record(self) -> dict[str, object]:
        result, request = self.result, self.request
        return request.record(
            MAIN_DOCK,
            scribbles=None,
            truth=None,
            also_painted=[other.name for other in request.others],
            settings=_settings_record(self.classes),
            smoothness=result.smoothness,
            scales=list(result.scales),
            warnings=list(self.warnings),
            **axes_record(selection_grid(request.selection)),
        )

    def messages(self) -> list[str]:
        """Each once."""
        return list(dict.fromkeys(filter(None, [*self.notes, *self.warnings, self.unassessed])))

    def summary(self) -> str:
        count, result, request = len(self.classes.names), self.result, self.request
        parts = [f"{count} {'class' if count == 1 else 'classes'}"]
        if request.is_painted:
            parts[0] += f", learned from {_sources(request)}."
        elif result.reason:
            parts = [f"{parts[0]}.", result.reason]
        else:
            if self.regions is not None and count <= 4:
                exponents = ", ".join(f"{h:z.2f}" for h in self.regions["h"])
                parts[0] += ", h = " + exponents.replace("nan", "–")
            parts = [f"{parts[0]}.", f"Scales {result.scales[0]} to {result.scales[1]}."]
        if result.source.link:
            parts.append("The planes are linked.")
        if request.selection.plane:
            parts.append(
                "The planes are those on show, along axes {} and {}.".format(
                    *request.selection.plane
                )
            )
        if request.settings.thresholds:
            parts.append("Thresholds set by hand.")
        if request.store:
            parts.append(f"Written to {request.store.name}.")
        if report := self.assessment:
            parts.append(
                f"Error: {100 * (1 - report.accuracy):.2f} % of pixels differ from the truth."
            )
            parts += [report.note] if report.is_reinterpreted else []
        return " ".join(parts)


def segment_job(
    request: Request[Settings], pipelines: PipelineCache, *, labels_first: bool
) -> Iterator[Outcome]:
    selection = request.selection
    share = 0.05 if request.store else 0.85
    with stage(0, share):
        result = TrainingSet.of(request, pipelines).segment(request.settings)
    result.classes = request.naming.applied(result)

    if request.store:
        with stage(share, 0.99):
            stored = write_store(request.store, result, request.grid, colors=result.classes.colours)
        labels = LayerContent.labels(_displayed_levels(selection, stored.labels))
        outcome = Outcome(request, result, result.classes, labels)
        regularity = _displayed_levels(selection, stored.regularity)
    else:
        # A copy, so that a correction painted on the layer does not reach what a pipeline keeps.
        labels = LayerContent.labels(to_layer_array(selection, np.array(result.labels)))
        outcome = Outcome(request, result, result.classes, labels)
        if labels_first:
            yield outcome
        with stage(share, 0.92):
            regularity, outcome = to_layer_array(selection, result.regularity), outcome.assessed()
            if request.confidence:
                confidence = LayerContent(to_layer_array(selection, result.confidence), (0, 1))
                outcome = replace(outcome, confidence=confidence)
    with stage(0.92, 0.99):
        if set(request.naming.listed) <= result.classes.names.keys():
            tables = result.regions, result.plane_regions, result.volume_regions
        else:
            tables = corrected_tables(result, None, request.naming.listed)
        outcome = outcome.with_tables(*tables)
        checkpoint(0.5)
        outcome = replace(
            outcome, warnings=result.actionable_warnings, thresholds=result.thresholds
        )
    found = Plots.of(result) if request.plots else None
    yield replace(outcome, regularity=LayerContent.map(regularity), plots=found)


def _arguments(classes: Classes) -> dict[str, object]:
    return settings_to_arguments(classes.fitted.settings) | {"classes": classes}


@lru_cache(maxsize=1)
def _settings_record(classes: Classes) -> dict[str, object]:
    """A run's layers share it."""
    return to_record(_arguments(classes))


def _sources(request: Request[Settings]) -> str:
    names = [other.name for other in request.others]
    where = ["this image"] if "scribbles" in request.drawn and request.is_drawn_on else []
    where += names if len(names) < 3 else [f"{len(names)} other images"]
    sources = [f"the strokes on {' and '.join(where)}"] if where else []
    return " and ".join([*sources, *(["the earlier classes"] if request.earlier else [])])


def _displayed_levels(selection: Selection, levels: Sequence[Array]) -> Array | list[Array]:
    """As napari takes them: a list only if there are several."""
    shown = [to_layer_array(selection, level) for level in levels]
    return shown if len(shown) > 1 else shown[0]


def apply_corrections(outcome: Outcome, shown: object) -> Outcome:
    """With the tables of the labels that its layer now shows. The same, if those are as before."""
    if not isinstance(shown, np.ndarray) or shown.shape != np.shape(outcome.labels.data):
        return outcome
    content = LayerContent.labels(shown)
    if content.checksum == (outcome.corrected or outcome.labels).checksum:
        return outcome
    selection = outcome.request.selection
    labels = from_layer_array(selection, shown)
    if selection.channel_axis:  # each channel shows a copy, and any one may have been painted on
        for other in (from_layer_array(selection, shown, n) for n in range(selection.n_channels)):
            labels = np.where(other != outcome.result.labels, other, labels)
    labels = np.array(labels, np.uint8)
    outcome = outcome.with_tables(
        *corrected_tables(outcome.result, labels, outcome.request.naming.listed)
    )
    return replace(outcome, corrected=replace(content, data=labels)).assessed()
