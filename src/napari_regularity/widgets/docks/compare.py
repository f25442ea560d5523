"""The dock “Compare settings”."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from napari.layers import Labels
from napari.utils.events import Event
from napari.viewer import Viewer
from qtpy.QtWidgets import QListWidget

from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import method_argument_names, settings_to_arguments
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.progress import stage
from napari_regularity.widgets.controls.values import Choice
from napari_regularity.widgets.docks.base import ResultDock, button
from napari_regularity.widgets.jobs.request import Learning, PipelineCache, Request, TrainingSet
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.metadata import provenance_record
from napari_regularity.widgets.layers.outputs import LayerContent, result_layers, show_result
from napari_regularity.widgets.layers.placement import layer_transform, to_layer_array

_FACTORS = 2 ** np.linspace(-2, 2, 9)
_ROLE = "comparison"


@dataclass(frozen=True)
class Variant:
    method: str
    smoothness: float
    error: float | None

    def __str__(self) -> str:
        text = f"{self.method}, smoothness {self.smoothness:.3g}"
        return text if self.error is None else f"{text}: {100 * self.error:.2f} % wrong"


class CompareDock(ResultDock):
    title = "Compare settings"

    def __init__(self, napari_viewer: Viewer) -> None:
        vary = Choice(
            lambda: [("the methods", "method"), ("the smoothness", "smoothness")],
            name="vary",
            tooltip="Every method at its automatic smoothness, or the current method from a "
            "quarter of its smoothness to four times it. All else is as in “Segment texture”.",
        )
        run = button("run", "Compare", "Segment once for each, as a stack to flip through.")
        use = button("use", "Use this one", "Take this method and smoothness to “Segment texture”.")
        super().__init__(napari_viewer, [run, use], [vary])
        self.candidates: Sequence[Variant] = ()
        self._tried: Sequence[Settings] = ()
        self.choices = QListWidget()
        self.choices.setStyleSheet("QListWidget::item { min-height: 20px; margin: 0 }")
        self._layer: Labels | None = None
        self.form.row(vary)
        self.form.wide(run, use)
        self.form.wide(self._activity)
        self.form.wide(self.choices, stretch=1)
        self.form.wide(self.status)
        self._on_click(run, self._submit)
        self._on_click(use, self._use)
        self.choices.currentRowChanged.connect(self._on_row)
        self._viewer.dims.events.point.connect(self._on_slider)
        self._viewer.layers.events.removed.connect(self._on_layer_removed)
        self._open()

    def _refresh(self) -> None:
        self.run.enabled = self._runner.job is None
        self.use.enabled = bool(self.candidates)

    def _submit(self) -> None:
        workspace = self._workspace
        if workspace.inputs.image is None:
            workspace.inputs.take_likeliest()
        if workspace.inputs.is_too_large:
            raise ValueError(
                "This image is too large to compare whole. Tick “Preview what I see” in "
                "“Segment texture”."
            )
        request = workspace.request()
        settings = []
        if self.vary.value == "method":
            request = replace(request, learning=Learning())
            if not request.has_scribbles:
                request = request.without_scribbles()
            automatic = {"smoothness": None, "thresholds": None}
            settings = [
                workspace.settings_in_use(method=name, **automatic)
                for name, method in METHODS.items()
                if not method.chooses and (request.is_painted or not method.needs_strokes)
            ]
        self._image = request.selection.layer
        self._start(partial(_comparing, request, settings), partial(self._show, request))

    def _show(
        self,
        request: Request[Settings],
        found: tuple[list[Variant], Sequence[Settings], LayerContent],
    ) -> None:
        self.candidates, self._tried, content = found
        image = request.selection.layer
        place = layer_transform(request.selection, stacked_as="compared")
        record = provenance_record(
            dock=self.title, images=[image.name], candidates=[vars(c) for c in self.candidates]
        )
        self._layer = show_result(self._viewer, image, _ROLE, content, place, record)
        for layer in result_layers(self._viewer, image).values():
            layer.visible = layer is self._layer
        self.choices.clear()
        self.choices.addItems([str(candidate) for candidate in self.candidates])
        ran = self._workspace.outcome.result.method if self._workspace.outcome else None
        method = ran if METHODS[request.settings.method].chooses else request.settings.method
        own = [c.method == method for c in self.candidates]
        self.choices.setCurrentRow(
            len(own) // 2 if len({c.method for c in self.candidates}) == 1 else own.index(any(own))
        )
        self.status.say("Flip through with this list, or the slider under the image.")

    def _use(self) -> None:
        if self.choices.currentRow() < 0:
            raise ValueError("Click Compare first, and then pick a row.")
        settings, workspace = self._tried[self.choices.currentRow()], self._workspace
        values = settings_to_arguments(settings)
        workspace.method_choice.reset(is_method_given=True)
        workspace.edit("method", settings.method)
        for name in set(method_argument_names(settings.method)) - {
            "n_classes",
            "thresholds",
            "smoothness",
        }:
            workspace.edit(name, values[name])
        workspace.edit("smoothness", self.candidates[self.choices.currentRow()].smoothness)
        self._workspace.session.run()

    @property
    def _axis(self) -> int | None:
        if self._layer is None or self._layer not in self._viewer.layers:
            return None
        return self._viewer.dims.ndim - self._layer.ndim

    def _on_row(self, row: int) -> None:
        if row >= 0 and self._axis is not None:
            self._viewer.dims.set_point(self._axis, row)

    def _on_slider(self) -> None:
        if not self.is_closed and self._axis is not None and self._axis >= 0:
            row = round(self._viewer.dims.point[self._axis])
            if 0 <= row < self.choices.count():
                self.choices.setCurrentRow(row)

    def _on_layer_removed(self, event: Event) -> None:
        if self.busy and event.value is self._image:
            self._stop()


def _comparing(
    request: Request[Settings], settings: Sequence[Settings]
) -> Iterator[tuple[list[Variant], Sequence[Settings], LayerContent]]:
    """With no `settings`, those of the request at a range of smoothness."""
    training_set = TrainingSet.of(request, PipelineCache())
    alone = replace(
        training_set, pipelines=training_set.pipelines[:1], scribbles=training_set.scribbles[:1]
    )

    def run(settings: Settings) -> Segmentation:
        return (training_set if METHODS[settings.method].needs_strokes else alone).segment(settings)

    if not settings:
        with stage(0, 0.1):
            first = run(request.settings)
        middle, base = first.smoothness, request.settings
        if METHODS[base.method].chooses:  # vary what it chose, and do not choose anew for each
            base = replace(first.classes.fitted.settings, thresholds=None)
        values = [float(f"{middle * factor:.3g}") for factor in _FACTORS]
        given = base.given | {"smoothness"}
        settings = [replace(base, smoothness=value, given=given) for value in values]
    candidates, planes = [], []
    for done, each in enumerate(settings):
        with stage(0.1 + 0.9 * done / len(settings), 0.1 + 0.9 * (done + 1) / len(settings)):
            result = run(each)
        report = (
            Outcome(request, result, Legend(), LayerContent(result.labels)).assessed().assessment
        )
        error = None if report is None else 1 - report.accuracy
        candidates.append(Variant(result.method, result.smoothness, error))
        planes.append(to_layer_array(request.selection, result.labels, stacked=True))
    yield candidates, settings, LayerContent.labels(np.stack(planes))
