"""A table of any number of objects, which sorts by value and draws only the rows in view."""

import math
from html import escape

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from napari_regularity.measurement.regions import Table

_ROOT = QModelIndex()
_NOT_SHOWN = ("area_unit", "pixels", "coarsest_scale")
_FIRST = ("plane", "label", "h", "area", "c2", "noise", "blur", "class")


class _Rows(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.show({})

    def show(self, table: Table) -> None:
        self.beginResetModel()
        others = [n for n in table if n not in _FIRST + _NOT_SHOWN and not _is_interval_end(n)]
        self.table, self.names = table, [name for name in _FIRST if name in table] + others
        self.order = np.arange(len(table.get("label", ())))
        self.endResetModel()

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.order)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.names)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole or orientation != Qt.Orientation.Horizontal:
            return None
        name = self.names[section]
        if name == "area" and len(self.order):
            return f"area ({self.table['area_unit'][0]})"
        return f"{name} (95 %)" if _ends(name)[0] in self.table else name

    def data(self, index: QModelIndex, role: int = 0) -> str | None:
        row, name = self.order[index.row()], self.names[index.column()]
        note = self.table["note"][row]
        if role == Qt.ItemDataRole.ToolTipRole:
            return f"<p>{escape(note)}</p>" if note else None
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.table[name][row]
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "–"
        if _ends(name)[0] not in self.table:
            return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
        digits = 2 if name.startswith("h") else 3
        low, high = (self.table[end][row] * 10**digits for end in _ends(name))
        ends = (f"{end / 10**digits:z.{digits}f}" for end in (np.floor(low), np.ceil(high)))
        return f"{value:z.{digits}f} ({', '.join(ends)})" + " ⚠" * bool(note and name == "h")

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        if not 0 <= column < len(self.names):
            return
        values = self.table[self.names[column]]
        self.beginResetModel()
        self.order = np.argsort(values, kind="stable")
        if order == Qt.SortOrder.DescendingOrder:  # what was not measured stays last
            known = np.count_nonzero(values == values)
            self.order[:known] = self.order[:known][::-1]
        self.endResetModel()


class ObjectTable(QTableView):
    picked = Signal(int)  # a row of the table that was given, however it is sorted

    def __init__(self) -> None:
        super().__init__()
        self.rows = _Rows()
        self.setModel(self.rows)
        self.setSortingEnabled(True)
        self.setWordWrap(False)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setStyleSheet("* { font-size: 8pt } QHeaderView::section { padding: 2px }")
        self.setToolTip("<p>Click a row to go to its object, or a title to sort.</p>")
        self._header = QHeaderView(Qt.Orientation.Horizontal)
        self._header.setSectionsClickable(True)
        self._header.setResizeContentsPrecision(50)
        self.setHorizontalHeader(self._header)
        if side := self.verticalHeader():
            side.hide()
            side.setMinimumSectionSize(16)
            side.setDefaultSectionSize(22)

    def show_table(self, table: Table) -> None:
        self.rows.show(table)
        self.sortByColumn(-1, Qt.SortOrder.AscendingOrder)
        self.resizeColumnsToContents()

    def currentChanged(self, current: QModelIndex, previous: QModelIndex) -> None:
        super().currentChanged(current, previous)
        if current.isValid():
            self.picked.emit(int(self.rows.order[current.row()]))


def _ends(name: str) -> tuple[str, str]:
    """``h_ch1`` has the interval ``h_low_ch1`` to ``h_high_ch1``."""
    stem, mark, channel = name.partition("_")
    return f"{stem}_low{mark}{channel}", f"{stem}_high{mark}{channel}"


def _is_interval_end(name: str) -> bool:
    return name.split("_")[1:2] in (["low"], ["high"]) or name.startswith("coarsest")
