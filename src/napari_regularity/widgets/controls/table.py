"""The docks' one table, which sorts by value and draws only the rows in view.

magicgui's own table makes an item for every cell, which is too slow for many thousands of objects.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, cast

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QSize, Qt, Signal
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QPixmap
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView, QWidget

from napari_regularity.images.geometry import unit_symbol
from napari_regularity.legend import Legend
from napari_regularity.measurement.exponents import PLAIN_NOTES, Table
from napari_regularity.widgets.controls.form import rich_text

_ROW_HEIGHT = 20
_MIN_ROWS = 5
_HECTARE = 1e4  # m²
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_FIRST = ("plane", "label", "class", "area", "h", "c2")  # of the columns of objects
_NOT_SHOWN = ("area_unit", "pixels")
_ROOT = QModelIndex()
_Role = Qt.ItemDataRole


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `TableView`."""

    title: str
    values: Sequence[Any] | np.ndarray
    text: Callable[[int], str] | None = None  # of a row, if not that of its value
    colours: Sequence[str] = ()  # of a swatch before each row's text
    is_editable: bool = False
    has_ticks: bool = False  # in the place of text
    on_edit: Callable[[int, str], None] | None = None  # in the place of the table's `edited`


def class_columns(table: Mapping[str, list[Any]], legend: Legend, *, with_h: bool) -> list[Column]:
    """Return the columns to show of a table of classes: the plane, the name, the size and h."""
    columns = []
    for name in list(table)[: list(table).index("label")]:
        unit = f" ({table[f'{name}_unit'][0]})" if f"{name}_unit" in table else ""
        columns.append(Column(name + unit, table[name]))
    colours = list(map(legend.colour, table["label"]))
    columns.append(Column("name", table["name"], colours=colours, is_editable=True))
    size = "volume" if "volume" in table else "area"
    values, unit = _in_handy_unit(np.array(table[size]), table[f"{size}_unit"][0])
    columns.append(Column(f"{size} ({unit})", values))
    columns.append(Column("share", table["share"], lambda row: format_share(table["share"][row])))
    return [*columns, _interval_column(table, "h")] if with_h else columns


def share_columns(shares: Table | None, legend: Legend) -> list[Column]:
    """Return each class with its key, and its corrected share and area with their intervals."""
    labels = legend.labels
    names = [f"{label}  {legend.name(label)}" for label in labels]
    columns = [Column("class", names, colours=list(map(legend.colour, labels)))]
    if shares is None:
        return columns
    rows = {label: row for row, label in enumerate(shares["label"])}

    def column(title: str, values: np.ndarray, digits: int) -> Column:
        texts = [_format_interval(values[rows[n]], digits) if n in rows else "–" for n in labels]
        return Column(title, texts)

    areas, unit = _in_handy_unit(_with_ends(shares, "area"), _area_symbol(shares["area_unit"][0]))
    size = "volume" if unit.endswith("³") else "area"
    if (largest := np.nanmax(areas)) >= 1e5:  # Three long numbers would not fit in the dock.
        power = 3 * (math.floor(math.log10(largest)) // 3)
        areas, unit = areas / 10**power, f"10{str(power).translate(_RAISED)} {unit}"
    digits = max(0, 2 - math.floor(math.log10(np.nanmax(areas[:, 2]) or 1)))
    return [
        *columns,
        column("share (%)", 100 * _with_ends(shares, "share"), 1),
        column(f"{size} ({unit})", areas, digits),
    ]


def _with_ends(table: Table, name: str) -> np.ndarray:
    return np.transpose([table[key] for key in (name, *_interval_ends(name))])


def _area_symbol(unit: str) -> str:
    return "px" if unit == "pixel" else f"{unit_symbol(unit[:-1]) or unit[:-1]}{unit[-1]}"


def _in_handy_unit(sizes: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    is_land = unit == "m²" and np.nanmax(sizes) >= _HECTARE
    return (sizes / _HECTARE, "ha") if is_land else (sizes, unit)


def object_columns(table: Table) -> list[Column]:
    """Return the columns to show of a table of objects, each value with its interval."""
    ends = {end for name in table for end in _interval_ends(name)}
    others = [n for n in table if n not in (*_FIRST, *_NOT_SHOWN, *ends) and "_scale" not in n]
    return [
        _interval_column(table, name)
        if _interval_ends(name)[0] in table
        else Column(f"area ({table['area_unit'][0]})" if name == "area" else name, table[name])
        for name in [*(name for name in _FIRST if name in table), *others]
    ]


def format_share(share: float) -> str:
    """Return a share in percent, or a dash for NaN."""
    return "–" if math.isnan(share) else f"{share:.1%}"


def _format_number(value: object) -> str:
    """Return a value as a table shows it: with four digits, and a dash for NaN."""
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, Integral) else str(value)
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _format_interval(values: Iterable[float], digits: int) -> str:
    value, low, high = values
    if math.isnan(value):
        return "–"
    # Both ends, rounded outwards: on real images the interval is rarely centred on the value.
    low, high = np.floor(low * 10**digits) / 10**digits, np.ceil(high * 10**digits) / 10**digits
    return f"{value:z.{digits}f} ({low:z.{digits}f}, {high:z.{digits}f})".replace("inf", "∞")


def _interval_column(table: Mapping[str, Any], name: str) -> Column:
    """Return a column of values with their 95 % intervals. An h that has a note is marked.

    Most real images have plain slopes alone. Those get no warning sign, which would hide the rows
    that deserve one, such as blank glass.
    """
    digits = 2 if name.startswith("h") else 3

    def text(row: int) -> str:
        value, low, high = (table[key][row] for key in (name, *_interval_ends(name)))
        note = table["note"][row] if name == "h" and not math.isnan(value) else ""
        mark = " slope" if note in PLAIN_NOTES else " ⚠" if note else ""
        return _format_interval((value, low, high), digits) + mark

    return Column(f"{name} (95 %)", table[name], text)


def _interval_ends(name: str) -> tuple[str, str]:
    """Return the names of a column's interval: ``h_ch1`` has ``h_low_ch1`` and ``h_high_ch1``."""
    stem, mark, channel = name.partition("_")
    return f"{stem}_low{mark}{channel}", f"{stem}_high{mark}{channel}"


class _Rows(QAbstractTableModel):
    edited = Signal(int, str)

    def __init__(self) -> None:
        super().__init__()
        self.columns: Sequence[Column] = ()
        self.tooltips: Sequence[str] | np.ndarray = ()
        self.order = np.arange(0)  # the row of the columns that each row on the screen shows

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.order)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        is_title = role == _Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self.columns[section].title if is_title and section < len(self.columns) else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        is_editable = index.isValid() and self.columns[index.column()].is_editable
        return flags | Qt.ItemFlag.ItemIsEditable if is_editable else flags

    def data(self, index: QModelIndex, role: int = 0) -> object:
        row, column = int(self.order[index.row()]), self.columns[index.column()]
        if role == _Role.CheckStateRole and column.has_ticks:
            return Qt.CheckState.Checked if column.values[row] else Qt.CheckState.Unchecked
        if role in (_Role.DisplayRole, _Role.EditRole) and not column.has_ticks:
            return column.text(row) if column.text else _format_number(column.values[row])
        if role == _Role.ToolTipRole and len(self.tooltips) and self.tooltips[row]:
            return rich_text(self.tooltips[row])
        if role == _Role.DecorationRole and column.colours:
            return _swatch(column.colours[row])
        return None

    def setData(self, index: QModelIndex, value: object, role: int = _Role.EditRole) -> bool:
        report = self.columns[index.column()].on_edit or self.edited.emit
        report(int(self.order[index.row()]), str(value).strip())
        return True

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        if not 0 <= column < len(self.columns):
            return
        values = np.asarray(self.columns[column].values)
        self.beginResetModel()
        self.order = np.argsort(values, kind="stable")
        if order == Qt.SortOrder.DescendingOrder:  # what was not measured stays last
            known = np.count_nonzero(values == values)
            self.order[:known] = self.order[:known][::-1]
        self.endResetModel()


class TableView(QTableView):
    """A table of `Column`s. Its signals count rows as they were given, however it is sorted."""

    picked = Signal(int)  # with the mouse or the arrow keys
    edited = Signal(int, str)
    digit_typed = Signal(int)

    def __init__(self, *, is_sortable: bool = False, stretched: int | None = None) -> None:
        super().__init__()
        self._rows, self._stretched = _Rows(), stretched
        self._pending: Callable[[], None] | None = None  # what came while a cell was being edited
        self._header = QHeaderView(Qt.Orientation.Horizontal)
        self._header.setSectionsClickable(is_sortable)
        self._header.setResizeContentsPrecision(50)
        self._header.setMinimumSectionSize(28)
        self._header.setFixedHeight(_ROW_HEIGHT)
        self.setModel(self._rows)
        self.setHorizontalHeader(self._header)
        self.setSortingEnabled(is_sortable)
        self._header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setWordWrap(False)
        self.setIconSize(QSize(14, 14))
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setEditTriggers(QAbstractItemView.EditTrigger.DoubleClicked)
        self.setStyleSheet("* { font-size: 8pt } QHeaderView::section { padding: 2px }")
        if (side := self.verticalHeader()) is not None:
            side.hide()
            side.setMinimumSectionSize(_ROW_HEIGHT)
            side.setDefaultSectionSize(_ROW_HEIGHT)
        self._rows.edited.connect(self.edited)
        self.clicked.connect(self._on_clicked)

    @property
    def titles(self) -> list[str]:
        """The title of each column."""
        return [column.title for column in self._rows.columns]

    @property
    def current_row(self) -> int | None:
        """The row that is selected, if any."""
        index = self.currentIndex()
        return int(self._rows.order[index.row()]) if index.isValid() else None

    def select(self, row: int) -> None:
        """Select a row, with no signal."""
        if row != self.current_row:
            self.selectRow(int(np.argmax(self._rows.order == row)))

    def show_columns(
        self, columns: Sequence[Column], tooltips: Sequence[str] | np.ndarray = ()
    ) -> None:
        """Show these columns, with a tooltip of plain text for each row.

        A table of the same shape keeps its order, its selection and its place.
        """
        if self.state() == QAbstractItemView.State.EditingState:
            self._pending = partial(self.show_columns, columns, tooltips)
            return
        rows, count = self._rows, len(columns[0].values) if columns else 0
        if [column.title for column in columns] == self.titles and count == len(rows.order):
            rows.columns, rows.tooltips = columns, tooltips
            cast(QWidget, self.viewport()).update()
        else:
            rows.beginResetModel()
            rows.columns, rows.tooltips, rows.order = columns, tooltips, np.arange(count)
            rows.endResetModel()
            self._header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.resizeColumnsToContents()
        if self._stretched is not None and columns:
            self._header.setSectionResizeMode(self._stretched, QHeaderView.ResizeMode.Stretch)

    def minimumSizeHint(self) -> QSize:
        # A table that cannot stretch may be wide, and then needs room for its scroll bar.
        bar = cast(QWidget, self.horizontalScrollBar()).sizeHint().height()
        margins = 2 * self.frameWidth() + (bar if self._stretched is None else 0)
        return QSize(100, (1 + _MIN_ROWS) * _ROW_HEIGHT + margins)

    def sizeHint(self) -> QSize:
        return self.minimumSizeHint()

    def closeEditor(self, editor: QWidget | None, hint: Any) -> None:
        super().closeEditor(editor, hint)
        pending, self._pending = self._pending, None
        if pending:
            pending()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.text() in list("123456789"):
            self.digit_typed.emit(int(event.text()))
            return
        before = self.current_row
        super().keyPressEvent(event)
        if self.current_row not in (before, None):
            self.picked.emit(self.current_row)

    def _on_clicked(self, index: QModelIndex) -> None:
        self.picked.emit(int(self._rows.order[index.row()]))


def _swatch(colour: str) -> QIcon:
    """Return a square of a colour, which Qt does not tint in the selected row."""
    square, icon = QPixmap(14, 14), QIcon()
    square.fill(QColor(colour))
    for mode in (QIcon.Mode.Normal, QIcon.Mode.Selected):
        icon.addPixmap(square, mode)
    return icon
