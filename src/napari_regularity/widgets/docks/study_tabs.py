"""The tabs of the dock “Texture study”: classes, images, scale and accuracy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar, Protocol, cast

from magicgui.widgets import LineEdit, PushButton, Widget
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QColorDialog,
    QFileDialog,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
)

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.methods.settings import MAX_CLASSES
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.sources import truth_choice
from napari_regularity.widgets.controls.status import Status
from napari_regularity.widgets.controls.values import Choice
from napari_regularity.widgets.docks.base import NO_RESULT, button
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.jobs.validation import cross_validate_job
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.file_metadata import layer_georeference
from napari_regularity.widgets.layers.placement import (
    find_time_axis,
    frame_interval_text,
    pixel_size_text,
)
from napari_regularity.widgets.model.opening import open_truth_layer
from napari_regularity.widgets.model.painting import add_polygons, paint
from napari_regularity.widgets.model.study import Study, StudyEntry
from napari_regularity.widgets.model.workspace import Workspace

ROW_HEIGHT = 22


class Host(Protocol):
    """The dock, as far as its tabs need it."""

    status: Status
    runner: Runner

    def attempt(self, action: Callable[[], object]) -> None:
        """Do it, and show its error if it has one."""

    def ask_for_file(self, caption: str, kinds: str, suggestion: str | None = None) -> str: ...


class Panel:
    title: ClassVar[str]
    hint: ClassVar[str]
    host: Host

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self.workspace, self.study = workspace, study
        self.controls: list[Widget] = []

    def lay_out(self, form: Form) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        """Show the workspace as it is now."""

    def on_click(self, control: PushButton, action: Callable[[], object]) -> None:
        control.clicked.connect(lambda *_: self.host.attempt(action))


def compact(table: QTableWidget) -> QTableWidget:
    table.setWordWrap(False)
    table.setStyleSheet("* { font-size: 8pt } QHeaderView::section { padding: 2px }")
    table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
    table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
    rows = cast(QHeaderView, table.verticalHeader())
    rows.hide()
    rows.setMinimumSectionSize(ROW_HEIGHT)
    rows.setDefaultSectionSize(ROW_HEIGHT)
    return table


def set_titles(table: QTableWidget, titles: list[str], *, stretched: int | None) -> None:
    table.setColumnCount(len(titles))
    table.setHorizontalHeaderLabels(titles)
    header = cast(QHeaderView, table.horizontalHeader())
    header.setMinimumSectionSize(28)
    header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    if stretched is not None:
        header.setSectionResizeMode(stretched, QHeaderView.ResizeMode.Stretch)


POLYGON_FILES = "*.geojson *.json *.shp *.gpkg"

_KEY, _COLOUR, _NAME = range(3)


class _Table(QTableWidget):
    keyed = Signal(int)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.text() in list("123456789"):
            self.keyed.emit(int(event.text()))
        else:
            super().keyPressEvent(event)


def _swatch(colour: str) -> QIcon:
    """Qt would tint it in the selected row."""
    square, icon = QPixmap(16, 16), QIcon()
    square.fill(QColor(colour))
    for mode in (QIcon.Mode.Normal, QIcon.Mode.Selected):
        icon.addPixmap(square, mode)
    return icon


class ClassesPanel(Panel):
    title = "Classes"
    hint = (
        "Click a class, or press its key, and paint. Double-click a name or a colour to change it."
    )

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self.controls = [
            button("add_class", "Add class", "One more class to paint."),
            button("remove_class", "Remove", "Take the selected class off the list."),
            button(
                "polygons",
                "Polygons…",
                "Take strokes from GeoJSON, QuPath, a shapefile or a GeoPackage, in any CRS.",
            ),
        ]
        self.table = _Table()
        self._shown: list[tuple[int, str, str]] = []

    def lay_out(self, form: Form) -> None:
        set_titles(compact(self.table), ["key", "colour", "name"], stretched=_NAME)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        form.wide(self.table, stretch=1)
        form.wide(*self.controls)
        for control, action in zip(
            self.controls, (self._add, self._remove, self._ask), strict=True
        ):
            self.on_click(control, action)  # type: ignore[arg-type]
        self.table.cellClicked.connect(lambda row, _: self._paint(self._shown[row][0]))
        self.table.keyed.connect(self._paint)
        self.table.cellDoubleClicked.connect(self._on_double_click)
        self.table.itemChanged.connect(self._on_renamed)

    def refresh(self) -> None:
        classes = self.workspace.legend
        rows = [(n, classes.colour(n), classes.name(n)) for n in classes.labels]
        if rows != self._shown:
            self._shown = rows
            self.table.blockSignals(True)
            self.table.setRowCount(len(rows))
            for row, (label, colour, name) in enumerate(rows):
                items = [QTableWidgetItem(text) for text in (str(label), "", name)]
                items[_KEY].setTextAlignment(Qt.AlignmentFlag.AlignCenter)
                items[_COLOUR].setIcon(_swatch(colour))
                for column, item in enumerate(items):
                    if column != _NAME:
                        item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                    self.table.setItem(row, column, item)
            self.table.blockSignals(False)
        held = getattr(self.workspace.inputs.annotations.get("scribbles"), "selected_label", None)
        if held in classes.labels and self.table.currentRow() != classes.labels.index(held):
            self.table.selectRow(classes.labels.index(held))

    def _paint(self, label: int) -> None:
        self.host.attempt(partial(paint, self.workspace, label))

    def _add(self) -> None:
        labels = self.workspace.legend.labels
        if len(labels) >= MAX_CLASSES:
            raise ValueError(f"There can be at most {MAX_CLASSES} classes.")
        label = min(set(range(1, 256)) - set(labels))
        self.workspace.edit_legend(Legend().for_labels([label]))
        if self.workspace.inputs.image is not None:
            paint(self.workspace, label)

    def _remove(self) -> None:
        if self.table.currentRow() < 0:
            raise ValueError("Click the class to remove first.")
        label, _, name = self._shown[self.table.currentRow()]
        if label in self.workspace.inputs.labels_painted():
            raise ValueError(f"{name} still has strokes. Erase them first, on every image.")
        brush = self.workspace.brush
        if self.workspace.legend != brush.legend:
            raise ValueError(f"{name} is a class of the result. Only classes to paint can go.")
        brush.set_legend(brush.legend.for_labels(set(brush.legend.labels) - {label}))

    def _ask(self) -> None:
        if path := self.host.ask_for_file("Polygons as strokes", f"Polygons ({POLYGON_FILES})"):
            count, warnings = add_polygons(self.workspace, path)
            self.host.status.say(
                f"Added the polygons of {count} class(es) to the strokes.", warnings
            )

    def _on_double_click(self, row: int, column: int) -> None:
        label, colour, name = self._shown[row]
        if column == _COLOUR:
            chosen = QColorDialog.getColor(QColor(colour), self.table, f"The colour of {name}")
            if chosen.isValid():
                self.workspace.edit_legend(Legend(colours={label: chosen.name()}))

    def _on_renamed(self, item: QTableWidgetItem) -> None:
        # Not now: drawing the table anew would delete the item that Qt is still editing.
        label = self._shown[item.row()][0]
        change = Legend({label: item.text().strip() or default_name(label)})
        self.host.runner.later(partial(self.workspace.edit_legend, change))


class ImagesPanel(Panel):
    title = "Images"
    hint = "Click an image, and paint where it is wrong. All painted images train one model."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._folder = button(
            "folder", "Folder…", "List the images of a folder, and open the first."
        )
        self._locate = button("locate", "Locate…", "Say where a missing image is now.")
        self._forget = button(
            "forget", "Forget strokes", "Stop learning from the strokes on the selected image."
        )
        self._all = button("run_all", "Run all…", "Label the whole folder, and write one table.")
        self.controls = [self._folder, self._locate, self._forget, self._all]
        self.table = QTableWidget()
        self._shown: list[StudyEntry] = []
        self._texts: list[list[str]] = []

    def lay_out(self, form: Form) -> None:
        set_titles(compact(self.table), ["image", "strokes", "confidence"], stretched=0)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        form.wide(self.table, stretch=1)
        form.wide(*self.controls)
        self.on_click(self._folder, self._ask_for_folder)
        self.on_click(self._locate, self._ask_to_locate)
        self.on_click(self._forget, lambda: self.study.forget_strokes(self._selected()))
        self.table.cellClicked.connect(self._on_clicked)

    def refresh(self) -> None:
        self._shown, current = self.study.entries, self.study.current
        texts = [
            [
                f"⚠ {entry.stored.name}" if entry.problem else entry.stored.name,
                "✓" if entry.is_painted else "",
                "" if entry.confidence is None else f"{entry.confidence:.2f}",
            ]
            for entry in self._shown
        ]
        if texts != self._texts:
            self._texts = texts
            self.table.setRowCount(len(texts))
            for row, entry in enumerate(self._shown):
                for column, item in enumerate(map(QTableWidgetItem, texts[row])):
                    item.setToolTip(entry.problem or str(next(iter(entry.stored.paths), "")))
                    self.table.setItem(row, column, item)
        self.table.setColumnHidden(2, not any(row[2] for row in texts))
        if current in self._shown:
            self.table.selectRow(self._shown.index(current))
        self._locate.visible = any(entry.problem for entry in self._shown)
        self._forget.enabled = any(entry.is_painted for entry in self._shown)

    def _selected(self) -> StudyEntry:
        if self.table.currentRow() < 0:
            raise ValueError("Click an image in the list first.")
        return self._shown[self.table.currentRow()]

    def _on_clicked(self, row: int, column: int) -> None:
        self.host.attempt(partial(self.study.open, self._shown[row]))
        self.table.selectRow(row)

    def _ask_for_folder(self) -> None:
        start = str(self.study.folder or "")
        if folder := QFileDialog.getExistingDirectory(self.table, "The folder of images", start):
            self.study.open_folder(folder)

    def _ask_to_locate(self) -> None:
        lost, row = [entry for entry in self._shown if entry.problem], self.table.currentRow()
        entry = self._shown[row] if row >= 0 and self._shown[row] in lost else lost[0]
        if path := self.host.ask_for_file(f"Where is {entry.stored.name}?", "All files (*)"):
            self.study.locate(entry, path)
            self.host.status.say(f"Found {entry.stored.name}.", self.study.warnings())


class ScalePanel(Panel):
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
            self.host.attempt(partial(self.study.calibrate, **{control.name: text}))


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
        truth, zero = workspace.inputs.annotations.get("truth"), workspace.settings["truth_zero"]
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
        layer = open_truth_layer(
            path, self.workspace.inputs.selection(whole=True), self.workspace.legend.custom_names
        )
        layers = self.workspace.viewer.layers
        active = layers.selection.active
        layers.append(layer)
        layers.selection.active = active  # the brush stays in hand, and off the truth
        self.workspace.inputs.set("truth", layer)

    def estimate(self) -> None:
        request, legend = self.workspace.request(whole=True), self.workspace.brush.legend
        if not request.is_painted:
            raise ValueError("Paint some strokes first.")
        self._names = dict(legend.names)
        self.host.runner.start(partial(cross_validate_job, request, legend), self._show)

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
        drawn = {**outcome.request.annotations, "truth": now.annotations["truth"]}
        request = replace(outcome.request, annotations=drawn, zero=self._zero.value, store=None)
        self.host.runner.start(
            partial(_assessing, replace(outcome, request=request)), self._show_found
        )

    def _show_found(self, outcome: Outcome) -> None:
        self._show(outcome.assessment, "", outcome.unassessed)

    def _show(self, report: Assessment | None, text: str = "", warning: str = "") -> None:
        self.report, self._export.enabled = report, report is not None
        self.table.setRowCount(0)
        self.table.setColumnCount(0)
        if report is not None:
            text = (
                f"Accuracy {100 * report.accuracy:.1f} %, kappa {report.kappa:.2f}. {report.note}"
            )
            self._fill(report)
        self.said = text, [warning] if warning else []
        if self.table.isVisible() or report or warning:
            self.host.status.say(*self.said)

    def _fill(self, report: Assessment) -> None:
        names = [Legend(self._names).name(n) for n in report.classes["label"].tolist()]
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
