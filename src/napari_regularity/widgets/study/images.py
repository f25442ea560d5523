"""The tab “Images”: step through a folder, and see which images are painted."""

from functools import partial

from qtpy.QtWidgets import QAbstractItemView, QFileDialog, QTableWidget, QTableWidgetItem

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.state.entries import Entry
from napari_regularity.widgets.state.study import Study
from napari_regularity.widgets.study.panel import Panel, compact, set_titles
from napari_regularity.widgets.workspace import Workspace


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
        self._shown: list[Entry] = []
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

    def _selected(self) -> Entry:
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
            self.host.status.say(f"Found {entry.stored.name}.", self.study.doubts())
