"""The tab “Classes”: names, colours, keys and the brush."""

from functools import partial

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QPixmap
from qtpy.QtWidgets import QAbstractItemView, QColorDialog, QTableWidget, QTableWidgetItem

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.state import brush
from napari_regularity.widgets.state.study import Study
from napari_regularity.widgets.study.panel import Panel, compact, set_titles
from napari_regularity.widgets.workspace import Workspace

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
        classes = self.workspace.classes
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
        held = getattr(self.workspace.inputs.drawn.get("scribbles"), "selected_label", None)
        if held in classes.labels and self.table.currentRow() != classes.labels.index(held):
            self.table.selectRow(classes.labels.index(held))

    def _paint(self, label: int) -> None:
        self.host.attempt(partial(brush.paint, self.workspace, label))

    def _add(self) -> None:
        label = self.workspace.classes.add()
        if self.workspace.inputs.image is not None:
            brush.paint(self.workspace, label)

    def _remove(self) -> None:
        if self.table.currentRow() < 0:
            raise ValueError("Click the class to remove first.")
        label, _, name = self._shown[self.table.currentRow()]
        if label in self.workspace.inputs.labels_painted():
            raise ValueError(f"{name} still has strokes. Erase them first, on every image.")
        self.workspace.classes.remove(label)

    def _ask(self) -> None:
        if path := self.host.ask_for_file("Polygons as strokes", f"Polygons ({POLYGON_FILES})"):
            count, doubts = brush.add_polygons(self.workspace, path)
            self.host.status.say(f"Added the polygons of {count} class(es) to the strokes.", doubts)

    def _on_double_click(self, row: int, column: int) -> None:
        label, colour, name = self._shown[row]
        if column == _COLOUR:
            chosen = QColorDialog.getColor(QColor(colour), self.table, f"The colour of {name}")
            if chosen.isValid():
                self.workspace.classes.update(colours={label: chosen.name()})

    def _on_renamed(self, item: QTableWidgetItem) -> None:
        # Not now: drawing the table anew would delete the item that Qt is still editing.
        names = {self._shown[item.row()][0]: item.text().strip()}
        self.host.runner.later(partial(self.workspace.classes.update, names))
