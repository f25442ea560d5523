"""The ways to split an image, as small pictures to click on."""

from collections.abc import Mapping, Sequence

import numpy as np
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QHBoxLayout, QToolButton, QWidget

from napari_regularity.legend import Legend
from napari_regularity.pipeline.result import Alternative

_ROOM = 318  # pixels, in the narrowest dock
_LARGEST = 64
_FRAME = 4
_TINT = 0.5
_STYLE = (
    "QToolButton { padding: 0; margin: 0; border: 2px solid transparent; border-radius: 2px }"
    "QToolButton:hover { border-color: #868e93 } QToolButton:checked { border-color: #1e90ff }"
)


class ThumbnailRow(QWidget):
    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.buttons: list[QToolButton] = []
        self._shown: Sequence[Alternative] = ()
        self._row = QHBoxLayout(self)
        self._row.setContentsMargins(0, 0, 0, 0)
        self._row.setSpacing(0)
        self._row.addStretch()

    def show_splits(
        self, splits: Sequence[Alternative], picked: int | None, colours: Mapping[int, str]
    ) -> None:
        if splits is not self._shown:
            self._shown = splits
            for button in self.buttons:
                button.hide()
                button.deleteLater()
            side = min(_LARGEST, _ROOM // max(1, len(splits)) - _FRAME)
            self.buttons = [self._button(n, each, side, colours) for n, each in enumerate(splits)]
        for number, button in enumerate(self.buttons):
            button.setChecked(number == picked)

    def _button(
        self, number: int, split: Alternative, side: int, colours: Mapping[int, str]
    ) -> QToolButton:
        button = QToolButton()
        button.setCheckable(True)
        button.setStyleSheet(_STYLE)
        button.setFixedSize(side + _FRAME, side + _FRAME)
        button.setIconSize(QSize(side, side))
        button.setIcon(QIcon(_picture(split, colours)))
        button.setToolTip(f"<p>{split.text}</p>")
        button.setAccessibleName(split.text)
        button.setCursor(Qt.CursorShape.PointingHandCursor)
        button.clicked.connect(lambda *_: self.picked.emit(number))
        self._row.insertWidget(number, button)
        return button


def _picture(split: Alternative, colours: Mapping[int, str]) -> QPixmap:
    under = np.atleast_3d(split.image)[..., :3]
    tint = np.where(split.labels > 0, _TINT, 0)[..., None]
    mixed = (1 - tint) * under + tint * Legend(colours=colours).palette()[split.labels]
    rows, columns = split.labels.shape
    data = mixed.astype(np.uint8).tobytes()
    return QPixmap.fromImage(
        QImage(data, columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()
    )
