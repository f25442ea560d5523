"""What the tabs share."""

from collections.abc import Callable
from typing import ClassVar, Protocol, cast

from magicgui.widgets import PushButton, Widget
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.status import Status
from napari_regularity.widgets.run.worker import Runner
from napari_regularity.widgets.state.study import Study
from napari_regularity.widgets.workspace import Workspace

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
