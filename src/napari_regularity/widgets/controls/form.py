"""The layout of a dock: labelled rows and folds, which scroll if the screen is short."""

from collections.abc import Sequence
from html import escape

from magicgui.widgets import Widget
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import (
    QFrame,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QTabWidget,
    QToolButton,
    QWidget,
)

_LABEL_WIDTH = 82


def rich_text(text: str) -> str:
    """Return plain text as a tooltip. Qt wraps only rich text, and would guess at markup."""
    return f"<p>{escape(text, quote=False)}</p>"


class Form(QWidget):
    """A grid of rows: controls with their labels, controls side by side, and folds."""

    def __init__(self, margin: int = 0) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(margin, margin, margin, margin)
        self._grid.setSpacing(4)
        self._grid.setColumnStretch(1, 1)
        self._grid.setColumnMinimumWidth(0, _LABEL_WIDTH)
        self._rows: dict[int, list[QWidget]] = {}
        self._folds: dict[str, tuple[QToolButton, Form]] = {}

    def row(self, control: Widget, *beside: Widget) -> None:
        """Add a control with its label, and small ones to its right."""
        label = QLabel(control.label)
        label.setToolTip(control.tooltip)
        line, number = _side_by_side(control, *beside, equal=False), self._grid.rowCount()
        self._grid.addWidget(label, number, 0)
        self._grid.addWidget(line, number, 1)
        self._rows[id(control)] = [label, line]

    def wide(self, *controls: Widget | QWidget, stretch: int = 0) -> None:
        """Add controls that share the whole width. With `stretch`, they take the spare height."""
        line, number = _side_by_side(*controls, equal=True), self._grid.rowCount()
        self._grid.addWidget(line, number, 0, 1, 2)
        if stretch:
            self._grid.setRowStretch(number, stretch)
        self._rows[id(controls[0])] = [line]

    def beside(self, *controls: Widget | QWidget) -> None:
        """Add controls of which the first takes the width that the others leave."""
        line = _side_by_side(*controls, equal=False)
        self._grid.addWidget(line, self._grid.rowCount(), 0, 1, 2)
        self._rows[id(controls[0])] = [line]

    def fold(self, title: str) -> "Form":
        """Add and return a form that is folded away until its title is clicked."""
        inner, button = Form(), QToolButton()
        button.setCheckable(True)
        button.setStyleSheet("background: transparent; border: none; padding: 0")
        button.setToolTip("Show or hide these settings.")

        def toggle(is_open: bool) -> None:
            button.setText(f"{'▾' if is_open else '▸'} {title}")
            inner.setVisible(is_open)

        self._grid.addWidget(button, self._grid.rowCount(), 0, 1, 2, Qt.AlignmentFlag.AlignLeft)
        self._grid.addWidget(inner, self._grid.rowCount(), 0, 1, 2)
        button.toggled.connect(toggle)
        toggle(False)
        self._folds[title] = button, inner
        return inner

    def unfold(self, title: str) -> None:
        """Open the fold with this title."""
        self._folds[title][0].setChecked(True)

    def show_row(self, control: Widget | QWidget, shown: bool) -> None:
        """Show or hide the row that starts with this control."""
        for widget in self._rows.get(id(control), ()):
            widget.setVisible(shown)
        for _, inner in self._folds.values():
            inner.show_row(control, shown)

    def heightForWidth(self, width: int) -> int:
        """Return the least height, so that tables and plots shrink before the form scrolls."""
        return self._grid.minimumHeightForWidth(width)

    def finish(self) -> None:
        """Keep the rows at the top, unless one of them takes the spare height."""
        rows = self._grid.rowCount()
        if not any(self._grid.rowStretch(row) for row in range(rows)):
            self._grid.setRowStretch(rows, 1)


class Scrolled(QScrollArea):
    """A form that scrolls if the dock is too short, and is never cut off at its side."""

    def __init__(self, form: Form) -> None:
        super().__init__()
        self.setWidget(form)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._form = form

    def event(self, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()  # the form may have grown wider, and must not be cut off
        return super().event(event)

    def minimumSizeHint(self) -> QSize:
        bar = self.verticalScrollBar()
        beside = (bar.sizeHint().width() if bar else 0) + 2 * max(1, self.frameWidth())
        return QSize(max(325, self._form.minimumSizeHint().width() + beside), 90)

    def sizeHint(self) -> QSize:
        return QSize(self.minimumSizeHint().width(), self._form.sizeHint().height())


def _side_by_side(*controls: Widget | QWidget, equal: bool) -> QWidget:
    line = QWidget()
    layout = QHBoxLayout(line)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for position, control in enumerate(controls):
        native = control.native if isinstance(control, Widget) else control
        layout.addWidget(native, int(equal or position == 0))
    return line


def make_tabs(corner: Sequence[Widget] = ()) -> QTabWidget:
    """Return compact tabs, with these controls at the right end of their bar."""
    tabs = QTabWidget()
    tabs.setUsesScrollButtons(False)
    tabs.setStyleSheet(
        "QTabBar::tab { padding: 3px 4px; margin: 0 } QTabWidget::pane { padding: 0 }"
    )
    tabs.setCornerWidget(_side_by_side(*corner, equal=False))
    return tabs
