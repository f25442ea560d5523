"""The tab “Accuracy”: against a truth, or from the strokes alone."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QTableWidget, QTableWidgetItem

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.measurement.assess import Assessment
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.sources import truth_choice
from napari_regularity.widgets.controls.values import Choice
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.docks.result import NO_RESULT
from napari_regularity.widgets.run.outcome import Outcome
from napari_regularity.widgets.run.validating import validating
from napari_regularity.widgets.state.study import Study
from napari_regularity.widgets.state.truths import truth_from
from napari_regularity.widgets.study.classes import POLYGON_FILES
from napari_regularity.widgets.study.panel import Panel, compact, set_titles
from napari_regularity.widgets.workspace import Workspace

_ZEROS = [
    ("0: tell from the truth", "auto"),
    ("0 is unlabelled", "unlabelled"),
    ("0 is a class", "class"),
]
_FIGURES = {"IoU": "iou", "precision": "precision", "recall": "recall"}


class AccuracyPanel(Panel):
    title = "Accuracy"
    hint = "Choose a truth, or click Estimate to go by your strokes alone."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._truth = truth_choice(workspace.viewer)
        self._zero = Choice(
            lambda: _ZEROS,
            name="truth_zero",
            tooltip="In a mask of 0 and 255, 0 is a class. In a few painted patches it is not.",
        )
        self._file = button(
            "truth_file", "File…", "Open a truth: a picture of labels, or polygons."
        )
        self._estimate = button(
            "estimate", "Estimate", "Without a truth: leave painted images or strokes out in turn."
        )
        self._export = button("export", "CSV…", "Save the confusion matrix and every figure.")
        self.controls = [self._truth, self._zero, self._file, self._estimate, self._export]
        self.table = QTableWidget()
        self.report: Assessment | None = None
        self.said: tuple[str, list[str]] = self.hint, []
        self._names: dict[int, str] = {}
        self._of: object = None  # what the report is about
        self._is_mirroring = False

    def lay_out(self, form: Form) -> None:
        compact(self.table).setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        form.row(self._truth, self._file)
        form.wide(self.table, stretch=1, least=72)
        form.beside(self._zero, self._estimate, self._export)
        self._truth.picked.connect(self._on_picked)
        self._zero.picked.connect(self._on_picked)
        self.on_click(self._file, self._ask_for_truth)
        self.on_click(self._estimate, self.estimate)
        self.on_click(self._export, self._ask_to_export)

    def refresh(self) -> None:
        workspace, self._is_mirroring = self.workspace, True
        truth, zero = workspace.inputs.drawn.get("truth"), workspace.settings["truth_zero"]
        self._truth.reset_choices()
        self._truth.value = truth if truth in self._truth.choices else None
        self._zero.value, self._is_mirroring = zero, False
        self._estimate.enabled = workspace.is_painted
        outcome = workspace.outcome
        if outcome and outcome.request.selection.layer is not workspace.inputs.image:
            outcome = None
        if (outcome, truth, zero) != self._of:
            self._of = outcome, truth, zero
            self._show(None, self.hint if truth is None else NO_RESULT)
            if outcome and truth is not None:
                self.host.attempt(partial(self._assess, outcome))

    def open_truth(self, path: PathLike) -> None:
        layer = truth_from(
            path, self.workspace.inputs.selection(whole=True), self.workspace.classes.names
        )
        layers = self.workspace.viewer.layers
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active  # the brush stays in hand, and off the truth
        self.workspace.inputs.set("truth", layer)

    def estimate(self) -> None:
        request, names = self.workspace.request(whole=True), self.workspace.classes.all_names
        if not request.is_painted:
            raise ValueError("Paint some strokes first.")
        self._names = names
        self.host.runner.start(partial(validating, request, names), self._show)

    def export(self, path: PathLike) -> None:
        if self.report is None:
            raise ValueError(self.hint)
        table = self.report.table(self._names)
        write_table(path, table | {"note": [*[None] * (len(table["name"]) - 1), self.report.note]})
        self.host.status.say(f"Saved {Path(path).name}.")

    def _assess(self, outcome: Outcome) -> None:
        """The truth may be another than the run had."""
        inputs, self._names = self.workspace.inputs, outcome.names
        now = inputs.request(outcome.request.settings, selection=outcome.request.selection)
        drawn = {**outcome.request.drawn, "truth": now.drawn["truth"]}
        request = replace(outcome.request, drawn=drawn, zero=self._zero.value, store=None)
        self.host.runner.start(
            partial(_assessing, replace(outcome, request=request)), self._show_found
        )

    def _show_found(self, outcome: Outcome) -> None:
        self._show(outcome.assessment, "", outcome.unassessed)

    def _show(self, report: Assessment | None, text: str = "", doubt: str = "") -> None:
        self.report, self._export.enabled = report, report is not None
        self.table.setRowCount(0)
        self.table.setColumnCount(0)
        if report is not None:
            text = (
                f"Accuracy {100 * report.accuracy:.1f} %, kappa {report.kappa:.2f}. {report.note}"
            )
            self._fill(report)
        self.said = text, [doubt] if doubt else []
        if self.table.isVisible() or report or doubt:
            self.host.status.say(*self.said)

    def _fill(self, report: Assessment) -> None:
        names = [self._names.get(n, f"class {n}") for n in report.classes["label"].tolist()]
        columns = [f"as {name}" for name in [*names, "none"][: report.confusion.shape[1]]]
        set_titles(self.table, ["true", *columns, *_FIGURES], stretched=None)
        self.table.setRowCount(len(names))
        for row, name in enumerate(names):
            figures = (float(report.classes[key][row]) for key in _FIGURES.values())
            counts = [f"{count:,}" for count in report.confusion[row].tolist()]
            texts = [name, *counts, *("–" if math.isnan(n) else f"{n:.2f}" for n in figures)]
            for column, item in enumerate(map(QTableWidgetItem, texts)):
                if column:
                    item.setTextAlignment(
                        Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
                    )
                self.table.setItem(row, column, item)

    def _on_picked(self) -> None:
        if not self._is_mirroring:
            truth, zero = self._truth.value, self._zero.value
            self.workspace.inputs.set("truth", truth)
            self.workspace.edit("truth_zero", zero)

    def _ask_for_truth(self) -> None:
        kinds = f"Labels or polygons (*.tif *.tiff *.png *.npy {POLYGON_FILES});;All files (*)"
        if path := self.host.ask_for_file("Open a truth", kinds):
            self.open_truth(path)

    def _ask_to_export(self) -> None:
        if path := self.host.ask_for_file("Save the accuracy", "*.csv", "accuracy.csv"):
            self.export(path)


def _assessing(outcome: Outcome) -> Iterator[Outcome]:
    yield outcome.assessed()
