"""Three tabs of the dock “Texture study”: the classes, the scale and the accuracy."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

from magicgui.widgets import LineEdit, Widget
from napari.layers import Labels
from qtpy.QtCore import QModelIndex
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.methods.settings import MAX_CLASSES
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.sources import truth_choice
from napari_regularity.widgets.controls.table import Column, TableView
from napari_regularity.widgets.controls.values import Choice, button
from napari_regularity.widgets.docks.base import NO_RESULT, Dock
from napari_regularity.widgets.jobs.segmentation import Outcome, count_of
from napari_regularity.widgets.jobs.validation import cross_validate_job
from napari_regularity.widgets.layers.file_metadata import layer_georeference
from napari_regularity.widgets.layers.placement import (
    find_time_axis,
    frame_interval_text,
    pixel_size_text,
)
from napari_regularity.widgets.model.opening import open_truth_layer
from napari_regularity.widgets.model.painting import add_polygons, paint
from napari_regularity.widgets.model.study import Study
from napari_regularity.widgets.model.workspace import Workspace

_ANNOTATION_FILES = (
    "Polygons or labels (*.geojson *.json *.shp *.gpkg *.tif *.tiff *.png *.npy);;All files (*)"
)

_COLOUR, _NAME = 1, 2  # columns of the list of classes
_ZEROS = [
    ("0: auto", "auto"),
    ("0: unlabelled", "unlabelled"),
    ("0: a class", "class"),
]
_FIGURES = {"IoU": "iou", "precision": "precision", "recall": "recall"}


class Panel:
    """One tab. Its `controls` become the dock's, so it is made first and gets its `dock` later."""

    title: ClassVar[str]
    hint: ClassVar[str]
    dock: Dock

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self.workspace, self.study = workspace, study
        self.controls: list[Widget] = []

    def lay_out(self, form: Form) -> None:
        """Put the controls in the tab, and connect them."""
        raise NotImplementedError

    def refresh(self) -> None:
        """Show the workspace as it is now."""

    def message(self) -> tuple[str, list[str]]:
        """Return the status and the warnings to show while this tab is in front."""
        return self.hint, []


class ClassesPanel(Panel):
    """The list of classes, each with its key, colour and name."""

    title = "Classes"
    hint = "Click a class to paint it. Double-click to rename."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._add = button("add_class", "Add class", "One more class to paint.")
        self._remove = button("remove_class", "Remove", "Take the selected class off the list.")
        self._polygons = button(
            "polygons",
            "Polygons…",
            "Take strokes from GeoJSON, QuPath, a shapefile, a GeoPackage or an image of labels.",
        )
        self.controls = [self._add, self._remove, self._polygons]
        self.table, self._legend = TableView(stretched=_NAME), Legend()

    def lay_out(self, form: Form) -> None:
        form.wide(self.table, stretch=1)
        form.wide(*self.controls)
        self.dock.on_click(self._add, self._add_class)
        self.dock.on_click(self._remove, self._remove_class)
        self.dock.on_click(self._polygons, self._ask_for_polygons)
        self.table.picked.connect(lambda row: self._paint(self._legend.labels[row]))
        self.table.digit_typed.connect(self._paint)
        self.table.doubleClicked.connect(self._on_double_click)
        self.table.edited.connect(self._on_renamed)

    def refresh(self) -> None:
        legend = self.workspace.legend
        labels = legend.labels
        if legend != self._legend:
            self._legend = legend
            self.table.show_columns(
                [
                    Column("key", labels),
                    Column("colour", [""] * len(labels), colours=list(map(legend.colour, labels))),
                    Column("name", list(map(legend.name, labels)), is_editable=True),
                ]
            )
        layer = self.workspace.inputs.annotations.get("scribbles")
        if isinstance(layer, Labels) and layer.selected_label in labels:
            self.table.select(labels.index(layer.selected_label))

    def _paint(self, label: int) -> None:
        self.dock.attempt(paint, self.workspace, label)

    def _add_class(self) -> None:
        if len(self._legend.labels) >= MAX_CLASSES:
            raise ValueError(f"There can be at most {MAX_CLASSES} classes.")
        label = min(set(range(1, 256)) - set(self._legend.labels))
        self.workspace.edit_legend(Legend().for_labels([label]))
        if self.workspace.inputs.image is not None:
            paint(self.workspace, label)

    def _remove_class(self) -> None:
        if (row := self.table.current_row) is None:
            raise ValueError("Click the class to remove first.")
        label, brush = self._legend.labels[row], self.workspace.brush
        if label in self.workspace.inputs.labels_painted():
            name = self._legend.name(label)
            raise ValueError(f"{name} still has strokes. Erase them first, on every image.")
        brush.set_legend(brush.legend.for_labels(set(brush.legend.labels) - {label}))

    def _ask_for_polygons(self) -> None:
        if path := self.dock.ask_for_file("Polygons or labels as strokes", _ANNOTATION_FILES):
            count, warnings = add_polygons(self.workspace, path)
            text = f"Added {count_of(count, 'class', 'classes')} to the strokes."
            self.dock.status.say(text, warnings)

    def _on_double_click(self, index: QModelIndex) -> None:
        if index.column() == _COLOUR:
            label = self._legend.labels[index.row()]
            title = f"The colour of {self._legend.name(label)}"
            chosen = QColorDialog.getColor(QColor(self._legend.colour(label)), self.table, title)
            if chosen.isValid():
                self.workspace.edit_legend(Legend(colours={label: chosen.name()}))

    def _on_renamed(self, row: int, name: str) -> None:
        label = self._legend.labels[row]
        self.workspace.edit_legend(Legend({label: name or default_name(label)}))


class ScalePanel(Panel):
    """The pixel size and the frame interval."""

    title = "Scale"
    hint = "Filled from the file where it says. What you type applies to every image of the folder."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._size = LineEdit(
            name="pixel_size",
            label="pixel size",
            tooltip="The side of a pixel, with its unit. Areas are then in that unit.",
        )
        self._interval = LineEdit(
            name="frame_interval",
            label="frame interval",
            tooltip="The time from one plane to the next. The table then has each plane's time.",
        )
        self.controls = [self._size, self._interval]
        self._shown = {"pixel_size": "", "frame_interval": ""}

    def lay_out(self, form: Form) -> None:
        for control, example in ((self._size, "0.65 um"), (self._interval, "10 min")):
            control.native.setPlaceholderText(f"unknown; such as {example}")
            control.native.editingFinished.connect(partial(self._apply, control))
            control.changed.connect(partial(self._on_text, control))
            form.row(control)
        form.finish()

    def refresh(self) -> None:
        whole = self.workspace.inputs.whole()
        full = whole and whole.resized(whole.full_shape)
        texts = (pixel_size_text(full), frame_interval_text(full)) if full else ("", "")
        for control, text in zip((self._size, self._interval), texts, strict=True):
            if self._shown[control.name] != text or not control.native.hasFocus():
                self._shown[control.name] = control.value = text
        self._size.enabled = bool(full and layer_georeference(full.layer) is None)
        self._interval.enabled = bool(full and find_time_axis(full) is not None)

    def _on_text(self, control: LineEdit, *_: object) -> None:
        if not control.native.isModified():  # set by a script, and not half typed
            self._apply(control)

    def _apply(self, control: LineEdit) -> None:
        if (text := control.value.strip()) != self._shown[control.name]:
            self.dock.attempt(partial(self.study.calibrate, **{control.name: text}))


class AccuracyPanel(Panel):
    """The confusion matrix against a truth, or from strokes that are left out in turn."""

    title = "Accuracy"
    hint = "Choose a truth, or click Estimate to go by your strokes alone."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._truth = truth_choice(workspace.viewer, none="no truth")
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
        self.table = TableView()
        self.report: Assessment | None = None
        self._message: tuple[str, list[str]] = self.hint, []
        self._legend = Legend()
        self._subject: object = None  # what the report is about

    def lay_out(self, form: Form) -> None:
        self._runner = self.dock.add_runner()  # it starts by itself, and must not stop a folder run
        form.beside(self._truth, self._zero, self._file, self._estimate, self._export)
        form.wide(self.table, stretch=1)
        self._truth.picked.connect(self._on_picked)
        self._zero.picked.connect(self._on_picked)
        self.dock.on_click(self._file, self._ask_for_truth)
        self.dock.on_click(self._estimate, self._cross_validate)
        self.dock.on_click(self._export, self._ask_to_export)

    def refresh(self) -> None:
        workspace = self.workspace
        truth, zero = workspace.inputs.annotations.get("truth"), workspace.settings["truth_zero"]
        with self._truth.picked.blocked(), self._zero.picked.blocked():
            self._truth.reset_choices()
            self._truth.value = truth if truth in self._truth.choices else None
            self._zero.value = zero
        self._zero.visible, self._estimate.visible = truth is not None, truth is None
        self._estimate.enabled = workspace.is_painted and not self.dock.runner.is_busy
        outcome = workspace.outcome
        if outcome and outcome.request.selection.layer is not workspace.inputs.image:
            outcome = None
        if (outcome, truth, zero) != self._subject:
            self._subject = outcome, truth, zero
            self._runner.cancel()
            self._show(None, self.hint if truth is None else NO_RESULT)
            if outcome and truth is not None:
                self.dock.attempt(self._assess, outcome)

    def message(self) -> tuple[str, list[str]]:
        return self._message

    def open_truth(self, path: PathLike) -> None:
        """Open a file as a hidden layer, and make it the truth."""
        whole = self.workspace.inputs.selection(whole=True)
        layer = open_truth_layer(path, whole, self.workspace.legend.custom_names)
        layers = self.workspace.viewer.layers
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active  # the brush stays in hand, and off the truth
        self.workspace.inputs.set("truth", layer)

    def export(self, path: PathLike) -> None:
        """Save the report as CSV."""
        if self.report is None:
            raise ValueError(self.hint)
        table = self.report.table(self._legend.names)
        write_table(path, table | {"note": [*[None] * (len(table["name"]) - 1), self.report.note]})
        self.dock.status.say(f"Saved {Path(path).name}.")

    def _cross_validate(self) -> None:
        request, self._legend = self.workspace.request(whole=True), self.workspace.brush.legend
        if not request.is_painted:
            raise ValueError("Paint some strokes first.")
        self.dock.runner.start(partial(cross_validate_job, request, self._legend), self._show)

    def _assess(self, outcome: Outcome) -> None:
        """Compare an outcome with the truth that is chosen now, which its run may not have had."""
        inputs, self._legend = self.workspace.inputs, Legend(outcome.names)
        now = inputs.request(outcome.request.settings, selection=outcome.request.selection)
        annotations = {**outcome.request.annotations, "truth": now.annotations["truth"]}
        request = replace(
            outcome.request, annotations=annotations, zero=self._zero.value, store=None
        )
        self._runner.start(
            lambda: [replace(outcome, request=request).assessed()],
            lambda assessed: self._show(assessed.assessment, "", assessed.unassessed),
        )

    def _show(self, report: Assessment | None, text: str = "", warning: str = "") -> None:
        self.report, self._export.enabled = report, report is not None
        self.table.show_columns(self._columns(report) if report else [])
        if report is not None:
            text = (
                f"Accuracy {100 * report.accuracy:.1f} %, kappa {report.kappa:.2f}. {report.note}"
            )
        self._message = text, [warning] if warning else []
        if self.table.isVisible() or report or warning:
            self.dock.status.say(*self._message)

    def _columns(self, report: Assessment) -> list[Column]:
        names = [self._legend.name(label) for label in report.classes["label"].tolist()]
        counts = zip([*names, "none"], report.confusion.T, strict=False)
        return [
            Column("true", names),
            *(Column(f"as {name}", column) for name, column in counts),
            *(
                Column(title, [f"{n:.2f}".replace("nan", "–") for n in report.classes[key]])
                for title, key in _FIGURES.items()
            ),
        ]

    def _on_picked(self) -> None:
        truth, zero = self._truth.value, self._zero.value
        self.workspace.inputs.set("truth", truth)
        self.workspace.edit("truth_zero", zero)

    def _ask_for_truth(self) -> None:
        if path := self.dock.ask_for_file("Open a truth", _ANNOTATION_FILES):
            self.open_truth(path)

    def _ask_to_export(self) -> None:
        if path := self.dock.ask_for_file("Save the accuracy", "*.csv", "accuracy.csv"):
            self.export(path)
