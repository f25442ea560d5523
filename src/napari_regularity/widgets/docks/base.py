"""What every dock has: controls by name, a worker, a status line, and settings that last."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import Container, PushButton
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_regularity.widgets.controls.form import Form, Scrolled
from napari_regularity.widgets.controls.status import Activity, Status
from napari_regularity.widgets.controls.values import Typed, unwrapped
from napari_regularity.widgets.docks.docking import make_room
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.run.warm_up import warming_up
from napari_regularity.widgets.run.worker import Runner
from napari_regularity.widgets.workspace import workspace_of


class Dock(Container):
    title: ClassVar[str]
    is_closed = False

    def __init__(self, viewer: Any, controls: Sequence[Any], options: Sequence[Any] = ()) -> None:
        """`options` are the controls whose values are remembered and have defaults."""
        cancel = button("cancel", "Cancel", "Stop this run. Layers and files stay as they are.")
        super().__init__(widgets=[*controls, *options, cancel, Status()], labels=False)
        self._viewer = unwrapped(viewer)
        self._workspace = workspace_of(self._viewer)
        self._options = {control.name: control for control in options}
        self._defaults = self.options_in_use()
        self._is_setting = False
        self._runner = runner = Runner(self.native)
        self._activity = Activity(self.title, runner, self.status, cancel)
        self._soon = QTimer(self.native)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._update_now)
        self._arranging = QTimer(self.native)
        self._arranging.setSingleShot(True)
        self._arranging.timeout.connect(partial(make_room, self.native))
        self.form = Form()
        self.margins = (6, 2, 6, 4)
        self.native.layout().addWidget(Scrolled(self.form))

        runner.failed.connect(self._on_failed)
        runner.changed.connect(self._refresh)
        cancel.clicked.connect(self._on_cancel)
        for control in self:
            # Qt wraps a tooltip only if it is rich text.
            control.tooltip = f"<p>{control.tooltip}</p>"
            if isinstance(control, Typed):
                control.refused = self.status.refuse  # type: ignore[method-assign]
        self.native_parent_changed.connect(self._on_parent_changed)
        warming_up()

    @property
    def busy(self) -> bool:
        """Whether a run is under way or about to start. Scripts can wait on it."""
        return self._runner.job is not None or self._soon.isActive()

    def reset_choices(self, *_: Any) -> None:
        # napari goes on calling this after the dock is closed.
        if not self.is_closed:
            super().reset_choices()

    def options_in_use(self) -> dict[str, Any]:
        return {name: getattr(c, "argument", c.value) for name, c in self._options.items()}

    def set_options(self, values: Mapping[str, Any]) -> None:
        """Set several at once, without the side effects that one has on another."""
        with self._setting():
            for name, value in values.items():
                if name in self._options:
                    self._options[name].value = value
        self._remember()
        self._refresh()

    def _open(self) -> None:
        """The last step of a dock's construction."""
        self.form.finish()
        for name, value in self._workspace.remembered.get(self.title, {}).items():
            with self._setting(), suppress(ValueError):  # a channel that this image lacks
                self._options[name].value = value
        for control in self._options.values():
            control.changed.connect(self._remember)
        self._refresh()

    def _refresh(self) -> None:
        """Show and enable the controls that apply now."""

    def _update(self) -> None:
        """Bring the results up to date with the controls."""

    def _update_soon(self, milliseconds: int = 0) -> None:
        """Changes that come together cause one run."""
        if not self.is_closed:
            self._soon.start(milliseconds)

    def _update_now(self) -> None:
        # Even if the new settings are refused, a run on the old ones is out of date.
        with self._reporting(self._stop):
            self._update()

    def _start(self, work: Callable[[], Iterable[Any]], receive: Callable[[Any], None]) -> None:
        self._soon.stop()
        is_dragging = QApplication.mouseButtons() != Qt.MouseButton.NoButton
        self._runner.start(work, receive, patient=is_dragging)

    def _stop(self) -> None:
        self._soon.stop()
        self._runner.cancel()

    def _on_click(self, control: PushButton, action: Callable[[], Any]) -> None:
        def act(*_: Any) -> None:
            with self._reporting():
                action()

        control.clicked.connect(act)

    @contextmanager
    def _reporting(self, first: Callable[[], None] = lambda: None) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, OSError) as error:
            first()
            self.status.refuse(error)

    @contextmanager
    def _setting(self) -> Iterator[None]:
        before, self._is_setting = self._is_setting, True
        try:
            yield
        finally:
            self._is_setting = before

    def _ask_for_file(self, caption: str, kinds: str, suggestion: str | None = None) -> str:
        """A file to save to if there is a `suggestion`, or else to open. Empty if cancelled."""
        ask = QFileDialog.getSaveFileName if suggestion else QFileDialog.getOpenFileName
        return ask(self.native, caption, suggestion or "", kinds)[0]

    def _open_dock(self, title: str) -> Any:
        frame, dock = self._viewer.window.add_plugin_dock_widget(PLUGIN, title)
        frame.show()
        frame.raise_()
        return dock

    def _remember(self) -> None:
        values = self.options_in_use()
        changed = {name: value for name, value in values.items() if value != self._defaults[name]}
        self._workspace.remembered[self.title] = changed

    def _on_failed(self, error: Exception) -> None:
        self.status.refuse(error)

    def _on_cancel(self) -> None:
        if self.busy:
            self._stop()
            self.status.say("Cancelled.")

    def _on_parent_changed(self) -> None:
        self.is_closed = self.native.parent() is None
        if self.is_closed:
            self._stop()
        else:
            self.reset_choices()
            self._arranging.start()  # napari has yet to place it


def button(name: str, text: str, tooltip: str) -> PushButton:
    return PushButton(name=name, text=text, tooltip=tooltip, gui_only=True)
