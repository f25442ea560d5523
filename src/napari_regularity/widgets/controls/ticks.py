"""Channels ticked by name, in a menu, so that a dozen bands take one row."""

from collections.abc import Callable, Sequence

from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QCheckBox, QMenu, QPushButton, QSizePolicy, QWidgetAction

from napari_regularity.widgets.controls.values import Composite

_LONGEST = 22  # letters on the button


class Ticks(Composite):
    """Its value is the ticked names, in the order in which they are offered."""

    _value: tuple[str, ...]

    def __init__(
        self, offered: Callable[[], Sequence[str]], *, name: str, label: str, tooltip: str
    ) -> None:
        self._offered, self.boxes = offered, dict[str, QCheckBox]()
        self._button, self._menu = QPushButton(), QMenu()
        self._button.setMenu(self._menu)
        self._button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._menu.aboutToShow.connect(self._fill)
        super().__init__(list[CheckBox](), (), name=name, label=label, tooltip=tooltip)
        self.native.layout().addWidget(self._button)

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(self._offered())

    def _checked(self, value: object) -> tuple[str, ...]:
        names = [value] if isinstance(value, str) else value
        if isinstance(names, Sequence):
            names = [getattr(each, "name", each) for each in names]
            if set(names) <= set(self.choices) and (names or not self.choices):
                return tuple(name for name in self.choices if name in names)
        raise ValueError(f"{self.name} must be some of {list(self.choices)}, not {value!r}.")

    def _draw(self) -> None:
        text = ", ".join(self._value)
        count = f"{len(self._value)} of {len(self.choices)}"
        self._button.setText(text if len(text) <= _LONGEST else count)
        for name, box in self.boxes.items():
            box.setChecked(name in self._value)

    def _fill(self) -> None:
        self._menu.clear()
        self.boxes = {name: QCheckBox(name) for name in self.choices}
        for box in self.boxes.values():
            box.setStyleSheet("padding: 3px 8px")
            box.clicked.connect(self._on_clicked)
            action = QWidgetAction(self._menu)  # unlike a checkable one, it leaves the menu open
            action.setDefaultWidget(box)
            self._menu.addAction(action)
        self._draw()

    def _on_clicked(self) -> None:
        self.set_value([name for name, box in self.boxes.items() if box.isChecked()] or self._value)
