"""Two tabs of the dock “Texture study”: the classes and the scale."""

from functools import partial
from typing import ClassVar

from magicgui.widgets import LineEdit, Widget
from napari.layers import Labels
from qtpy.QtCore import QModelIndex
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog

from napari_regularity.files.atomic import PathLike
from napari_regularity.images.geometry import Grid
from napari_regularity.images.stacks import find_depth_axis, find_time_axis
from napari_regularity.legend import Legend, default_name
from napari_regularity.methods.settings import MAX_CLASSES
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.table import Column, TableView
from napari_regularity.widgets.controls.values import button
from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.layers.file_metadata import layer_georeference
from napari_regularity.widgets.layers.placement import (
    frame_interval_text,
    pixel_size_text,
    selection_grid,
    z_step_text,
)
from napari_regularity.widgets.model.painting import add_polygons, paint
from napari_regularity.widgets.model.study import Study
from napari_regularity.widgets.model.workspace import Workspace

_COLOUR, _NAME, _IGNORE = 1, 2, 3  # columns of the list of classes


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
        self.table.picked.connect(self._on_picked)
        self.table.clicked.connect(self._on_click)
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
                    Column("ignore", [n in legend.ignored for n in labels], has_ticks=True),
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
        self.dock.ask_for_labels("Polygons or labels as strokes", self._add_polygons)

    def _add_polygons(self, path: PathLike) -> None:
        count, warnings = add_polygons(self.workspace, path)
        text = f"Added {count_of(count, 'class', 'classes')} to the strokes."
        self.dock.status.say(text, warnings)

    def _on_picked(self, row: int) -> None:
        if self.table.currentIndex().column() != _IGNORE:
            self._paint(self._legend.labels[row])

    def _on_click(self, index: QModelIndex) -> None:
        if index.column() == _IGNORE:
            self.dock.attempt(self.workspace.toggle_ignored, self._legend.labels[index.row()])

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
    """The pixel size, the z step and the times of frames."""

    title = "Scale"
    hint = "Filled from the file where it says. What you type applies to every image of the folder."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._size = LineEdit(
            name="pixel_size",
            label="pixel size",
            tooltip="The side of a pixel, with its unit. Areas are then in that unit.",
        )
        self._step = LineEdit(
            name="z_step",
            label="z step",
            tooltip="The distance from one slice to the next. The tables then have volumes.",
        )
        self._interval = LineEdit(
            name="frame_interval",
            label="times",
            tooltip="The time from one frame to the next, or a list with the time of each.",
        )
        self._edits = self._size, self._step, self._interval
        self.controls = list(self._edits)
        self._shown = {control.name: "" for control in self.controls}

    def lay_out(self, form: Form) -> None:
        examples = "0.65 um", "2 um", "10 min, or 0, 3, 12 h"
        for control, example in zip(self._edits, examples, strict=True):
            control.native.setPlaceholderText(f"such as {example}")
            control.native.editingFinished.connect(partial(self._apply, control))
            control.changed.connect(partial(self._on_text, control))
            form.row(control)
        form.finish()

    def refresh(self) -> None:
        whole = self.workspace.inputs.whole()
        full = whole and whole.resized(whole.full_shape)
        readers = pixel_size_text, z_step_text, frame_interval_text
        for control, read in zip(self._edits, readers, strict=True):
            text = read(full) if full else ""
            if self._shown[control.name] != text or not control.native.hasFocus():
                self._shown[control.name] = control.value = text
        self._size.enabled = bool(full and layer_georeference(full.layer) is None)
        grid = selection_grid(full) if full else Grid.plain(2)
        self._step.enabled = find_depth_axis(grid) is not None
        self._interval.enabled = find_time_axis(grid) is not None

    def _on_text(self, control: LineEdit, *_: object) -> None:
        if not control.native.isModified():  # set by a script, and not half typed
            self._apply(control)

    def _apply(self, control: LineEdit) -> None:
        if (text := control.value.strip()) != self._shown[control.name]:
            self.dock.attempt(partial(self.study.calibrate, **{control.name: text}))
