"""Controls whose values are the plain values that `segment` takes."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, LineEdit, PushButton, Slider, SpinBox
from magicgui.widgets.bases import BaseValueWidget, ValuedContainerWidget
from psygnal import Signal
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QSizePolicy

from napari_regularity.estimation.parameters import MAX_SCALES
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.methods.registry import all_options
from napari_regularity.methods.settings import MAX_CLASSES, Settings

_STEPS_PER_DECADE = 60

Thing = TypeVar("Thing")
Control: TypeAlias = BaseValueWidget  # magicgui's values and options have no narrower type than Any
Entries: TypeAlias = Sequence[tuple[str, object]]  # of a list: each one's text and value


def unwrap_proxy(thing: Thing) -> Thing:
    """Return an object without napari's proxy for plugins, which breaks tests of identity."""
    return getattr(thing, "__wrapped__", thing)


def button(name: str, text: str, tooltip: str) -> PushButton:
    """Return a button that a script finds under this name."""
    return PushButton(name=name, text=text, tooltip=tooltip, gui_only=True)


def check_box(name: str, text: str, tooltip: str, *, value: bool = False) -> CheckBox:
    """Return a check box that a script finds under this name."""
    return CheckBox(name=name, text=text, tooltip=tooltip, value=value)


class Composite(ValuedContainerWidget):
    """Several parts in a row that edit one value, which is kept exactly as it was set."""

    def __init__(self, parts: Sequence[Control], value: Any, **options: Any) -> None:
        self._value, self._drawing = value, False
        options.setdefault("layout", "horizontal")
        super().__init__(widgets=parts, labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        for part in parts:
            self._listen_to(part)
        self._redraw()

    def get_value(self) -> Any:
        """Return the value as it was set."""
        return self._value

    def set_value(self, value: object) -> None:
        """Check a value, show it, and signal it if it is new."""
        value, before = self._checked(value), self._value
        self._value = value
        self._redraw()
        if value != before:
            self.changed.emit(value)

    def _checked(self, value: object) -> object:
        if option := all_options().get(self.name):
            return option.check(self.name, value)
        return getattr(Settings(**{self.name: value}), self.name)  # type: ignore[arg-type]

    def _draw(self) -> None:
        """Show the value in the parts."""
        raise NotImplementedError

    def _read(self, part: Control) -> object:
        """Return the value, after the user has changed this part."""
        raise NotImplementedError

    def _listen_to(self, part: Control) -> None:
        if isinstance(part.native, QAbstractSpinBox):
            part.native.setKeyboardTracking(False)
            part.native.setStyleSheet("min-width: 36px")
        part.changed.connect(lambda: self._on_edited(part))

    def _on_edited(self, part: Control) -> None:
        if not self._drawing:
            self.set_value(self._read(part))

    def _redraw(self) -> None:
        with self._quietly():
            self._draw()

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        before, self._drawing = self._drawing, True
        try:
            yield
        finally:
            self._drawing = before


class Automatic(Composite):
    """A value with an "auto" box. It shows what was chosen, so that hand tuning starts there."""

    automatic: object = "auto"

    def __init__(
        self, parts: Sequence[Control], value: object, shown: object, **options: Any
    ) -> None:
        self._shown = shown
        self.auto = CheckBox(text="auto", tooltip="Choose this from the image.")
        self.auto.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        super().__init__([*parts, self.auto], value, **options)

    @property
    def argument(self) -> object:
        """What to pass to `segment`."""
        return self._value

    def show_chosen(self, chosen: object) -> None:
        """Show the value that a run has chosen."""
        self._shown = chosen
        self._redraw()

    def _draw(self) -> None:
        self.auto.value = self._value == self.automatic
        if not self.auto.value:
            self._shown = self._value
        self._draw_parts(self._shown)

    def _read(self, part: Control) -> object:
        return self.automatic if part is self.auto and part.value else self._read_parts(part)

    def _draw_parts(self, shown: Any) -> None:
        raise NotImplementedError

    def _read_parts(self, part: Control) -> object:
        raise NotImplementedError


class ClassCount(Automatic):
    """The number of classes, or "auto"."""

    def __init__(self, **options: Any) -> None:
        self._count = SpinBox(min=2, max=MAX_CLASSES)
        super().__init__([self._count], Settings.n_classes, Settings.n_classes, **options)

    def _draw_parts(self, shown: int) -> None:
        self._count.min = min(2, shown)  # "auto" may find a single class
        self._count.value = shown

    def _read_parts(self, part: Control) -> int:
        return max(2, self._count.value)


class ScaleRange(Automatic):
    """The finest and the coarsest scale, or "auto"."""

    def __init__(self, **options: Any) -> None:
        self._finest = SpinBox(min=1, max=MAX_SCALES - 1, tooltip="The finest scale.")
        self._coarsest = SpinBox(min=2, max=MAX_SCALES, tooltip="The coarsest scale.")
        super().__init__([self._finest, self._coarsest], "auto", (1, 4), **options)

    def _draw_parts(self, shown: tuple[int, int]) -> None:
        self._finest.value, self._coarsest.value = shown

    def _read_parts(self, part: Control) -> tuple[int, int]:
        finest, coarsest = self._finest.value, self._coarsest.value
        if part is self._finest:
            return finest, max(coarsest, finest + 1)
        return min(finest, coarsest - 1), coarsest


class Smoothness(Automatic):
    """A logarithmic slider. Its `value` is the number in use, also where that was chosen."""

    automatic = None
    _shown: float | None

    def __init__(self, **options: Any) -> None:
        self._slider = Slider(readout=False)
        self._number = FloatSpinBox(min=0, max=1e6, step=None)
        self._number.native.setDecimals(2)
        super().__init__([self._slider, self._number], None, None, **options)
        self._number.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self._number.native.setStyleSheet("min-width: 40px; max-width: 40px; padding: 1px 2px")
        self.span(0.05, 50)

    def get_value(self) -> float | None:
        return self._shown

    def span(self, low: float, high: float) -> None:
        """Set the slider's ends. Other values can still be typed."""
        with self._quietly():
            self._slider.range = _position(low), _position(high)
            self._draw()

    def _draw_parts(self, shown: float | None) -> None:
        slider = self._slider
        self._number.native.setSpecialValueText("–" if shown is None else "")
        self._number.value = min(shown or 0, self._number.max)
        position = (slider.min + slider.max) // 2 if shown is None else _position(shown)
        slider.value = int(min(max(position, slider.min), slider.max))

    def _read_parts(self, part: Control) -> float:
        if part is self._number:
            return self._number.value
        if part is self.auto and self._shown is not None:
            return self._shown
        return float(f"{10 ** (self._slider.value / _STEPS_PER_DECADE):.3g}")


def _position(smoothness: float) -> int:
    return round(_STEPS_PER_DECADE * math.log10(max(smoothness, 1e-9)))


class NumberText(Composite):
    """One or more numbers as text. Left empty, it has the default."""

    refused = Signal(ValueError)  # what was wrong with the text that was typed

    def __init__(self, *, name: str, empty: str, **options: Any) -> None:
        self._default = settings_to_arguments(Settings()).get(name)
        self._text = LineEdit()
        self._text.native.setPlaceholderText(empty)
        super().__init__([self._text], self._default, name=name, **options)

    def _listen_to(self, part: Control) -> None:
        part.native.editingFinished.connect(self._on_typed)

    def _on_typed(self) -> None:
        if not self._text.native.isModified():
            return
        try:
            numbers = [float(word) for word in re.findall(r"[^\s,;]+", self._text.value)]
            self.set_value(numbers[0] if len(numbers) == 1 else numbers or self._default)
        except ValueError as error:
            self._redraw()
            self.refused.emit(error)

    def suggest(self, empty: str) -> None:
        """Set the text that shows while the box is empty."""
        self._text.native.setPlaceholderText(empty)

    def _draw(self) -> None:
        numbers = self._value if isinstance(self._value, tuple) else [self._value]
        is_default = self._value == self._default
        self._text.value = "" if is_default else ", ".join(f"{n:.4g}" for n in numbers)


class Number(Composite):
    """A spin box that neither rounds nor clips what a script sets."""

    def __init__(self, *, name: str, most: float, step: float, **options: Any) -> None:
        self._number = FloatSpinBox(min=0, max=most, step=step)
        self._number.native.setDecimals(0 if step >= 1 else 2)
        super().__init__(
            [self._number], settings_to_arguments(Settings())[name], name=name, **options
        )

    def _draw(self) -> None:
        self._number.value = min(self._value, self._number.max)

    def _read(self, part: Control) -> float:
        return self._number.value


class Choice(ComboBox):
    """A list that keeps its value when entries are renamed, and never widens the dock."""

    picked = Signal()  # by the user or a script, even if it had that value, and not by default

    def __init__(
        self,
        entries: Callable[[], Entries],
        *,
        prefers_last: bool = False,
        **options: Any,
    ) -> None:
        self._entries, self._prefers_last = entries, prefers_last
        self._listed: Entries = []
        self.convert: Callable[[object], object] = lambda value: (
            value
        )  # from what a script may give
        super().__init__(**options)
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(6)
        self.native.activated.connect(self._on_activated)

    @property
    def value(self) -> Any:
        """The value of the entry that is shown, or None."""
        index = self.native.currentIndex()
        return self._listed[index][1] if self._listed and index >= 0 else None

    @value.setter
    def value(self, value: object) -> None:
        self.reset_choices()
        value = self.convert(unwrap_proxy(value))
        self.reset_choices()
        if value not in self.choices:
            allowed = ", ".join(repr(getattr(entry, "name", entry)) for entry in self.choices)
            raise ValueError(f"{self.name} cannot be {value!r}. Choose from {allowed}.")
        if (index := self.choices.index(value)) == self.native.currentIndex():
            self.picked.emit()
        else:
            self.native.setCurrentIndex(index)

    @property  # type: ignore[misc]
    def choices(self) -> tuple[Any, ...]:
        """The value of each entry."""
        return tuple(value for _, value in self._listed)

    def reset_choices(self, *_: object) -> None:
        """List the entries anew, and keep the value if it is still among them."""
        if (entries := list(self._entries())) == self._listed:
            return
        before, self._listed = self.value, entries
        self.native.blockSignals(True)
        self.native.clear()
        for position, (text, _value) in enumerate(entries):
            self.native.addItem(text, position)
        if before in self.choices:
            self.native.setCurrentIndex(self.choices.index(before))
        elif self._prefers_last:
            self.native.setCurrentIndex(len(entries) - 1)
        self.native.blockSignals(False)
        if self.value != before:
            self.changed.emit(self.value)

    def _on_value_change(self, value: object = None) -> None:
        self.picked.emit()
        self.changed.emit(self.value)

    def _on_activated(self) -> None:
        self.picked.emit()
