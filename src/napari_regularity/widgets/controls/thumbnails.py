"""The ways to split an image, as small pictures to click on."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QGridLayout, QToolButton, QWidget

from napari_regularity.legend import Legend
from napari_regularity.pipeline.result import Alternative
from napari_regularity.widgets.controls.form import rich_text
from napari_regularity.widgets.jobs.compare import Variant

_ROOM = 318  # pixels, in the narrowest dock
_PER_ROW = 6
_LARGEST = 64
_FRAME = 4
_CAPTION_LINE = 13
_TINT = 0.5
_STYLE = (
    "QToolButton { padding: 0; margin: 0; border: 2px solid transparent; border-radius: 2px;"
    " background: transparent; font-size: 7pt }"
    "QToolButton:hover { border-color: #868e93 } QToolButton:checked { border-color: #1e90ff }"
)


class ThumbnailRow(QWidget):
    """A button with a picture for each way to split. Those of a comparison have a caption."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.buttons: list[QToolButton] = []
        self._shown: object = None
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(0)
        self._grid.setColumnStretch(_PER_ROW, 1)

    def show_splits(
        self, splits: Sequence[Alternative], picked: int | None, legend: Legend
    ) -> None:
        """Show these splits in the legend's colours, and mark the one that is picked."""
        if (splits, legend.colours) != self._shown:
            self._shown = splits, legend.colours
            for button in self.buttons:
                button.hide()
                button.deleteLater()
            side = min(_LARGEST, _ROOM // max(1, min(len(splits), _PER_ROW)) - _FRAME)
            self.buttons = [self._button(n, each, side, legend) for n, each in enumerate(splits)]
        for number, button in enumerate(self.buttons):
            button.setChecked(number == picked)

    def _button(self, number: int, split: Alternative, side: int, legend: Legend) -> QToolButton:
        button, lines = QToolButton(), split.caption if isinstance(split, Variant) else ()
        button.setCheckable(True)
        button.setStyleSheet(_STYLE)
        button.setIconSize(QSize(side, side))
        button.setIcon(QIcon(_picture(split, legend)))
        if lines:
            button.setText("\n".join(lines))
            button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
        button.setFixedSize(
            side + _FRAME, side + _FRAME + _CAPTION_LINE * len(lines) + 4 * bool(lines)
        )
        button.setToolTip(rich_text(split.text))
        button.setAccessibleName(split.text)
        button.setCursor(Qt.CursorShape.PointingHandCursor)
        button.clicked.connect(lambda *_: self.picked.emit(number))
        self._grid.addWidget(button, *divmod(number, _PER_ROW))
        return button


def _picture(split: Alternative, legend: Legend) -> QPixmap:
    under = np.atleast_3d(split.image)[..., :3]
    tint = np.where(split.labels > 0, _TINT, 0)[..., None]
    mixed = (1 - tint) * under + tint * legend.palette()[split.labels]
    rows, columns = split.labels.shape
    data = mixed.astype(np.uint8).tobytes()
    return QPixmap.fromImage(
        QImage(data, columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()
    )
