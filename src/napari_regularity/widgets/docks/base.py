"""What the docks share: named controls, a worker, a status line and a place in the window."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import ClassVar, TypeVar
from weakref import WeakMethod

from magicgui.widgets import Container, PushButton, Widget
from napari.viewer import Viewer
from psygnal import SignalInstance
from qtpy.compat import isalive
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFileDialog, QMainWindow, QWidget

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import SUFFIX
from napari_regularity.widgets.controls.form import Form, Scrolled
from napari_regularity.widgets.controls.status import Activity, Status
from napari_regularity.widgets.controls.values import Control, NumberText, unwrap_proxy
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.jobs.worker import Runner, start_warm_up
from napari_regularity.widgets.layers.metadata import MAIN_DOCK, PLUGIN
from napari_regularity.widgets.model.session import LiveSession
from napari_regularity.widgets.model.study import Study, get_study
from napari_regularity.widgets.model.workspace import get_workspace

_MAIN_HEIGHT = 420
_MAIN_SHARE = 0.57
_BARS = 60  # the menu and the status bar


def open_dock(viewer: Viewer, title: str) -> None:
    """Bring it to the front. It is not handed back, so that no dock can get hold of another."""
    frame, _ = viewer.window.add_plugin_dock_widget(PLUGIN, title)
    frame.show()
    frame.raise_()


def make_room(widget: QWidget) -> None:
    """Arrange the dock that has just been opened around this Qt widget."""
    frame = widget.parentWidget()
    window = frame and frame.parentWidget()
    if not isinstance(frame, QDockWidget) or not isinstance(window, QMainWindow):
        return
    ours = [
        other
        for other in window.findChildren(QDockWidget)
        if PLUGIN in other.windowTitle()
        and not (other.isFloating() or other.isHidden())
        and window.dockWidgetArea(other) == window.dockWidgetArea(frame)
    ]
    main = [other for other in ours if MAIN_DOCK in other.windowTitle()]
    tabs = [other for other in ours if other not in main]
    if frame in tabs and len(tabs) > 1:
        window.tabifyDockWidget(next(other for other in tabs if other is not frame), frame)
        frame.raise_()
    if main and tabs:
        room = window.height() - _BARS
        height = min(_MAIN_HEIGHT, round(_MAIN_SHARE * room))
        sizes = [height, *[room - height] * len(tabs)]
        window.resizeDocks([main[0], *tabs], sizes, Qt.Orientation.Vertical)


Found = TypeVar("Found")


class Dock(Container):
    title: ClassVar[str]
    is_closed = False

    def __init__(
        self,
        viewer: Viewer,
        controls: Sequence[Widget],
        options: Sequence[Control] = (),
        session: LiveSession | None = None,
    ) -> None:
        """`options` are the controls of settings. A `session` owns their values and the runner."""
        cancel = button("cancel", "Cancel", "Stop this run. Layers and files stay as they are.")
        super().__init__(widgets=[*controls, *options, cancel, Status()], labels=False)
        self._viewer = unwrap_proxy(viewer)
        self._workspace = get_workspace(self._viewer)
        self._options = {control.name: control for control in options}
        self._values = session.settings if session else self._workspace.values_of(self.title)
        self._values.defaults = self.options_in_use() | self._values.defaults
        self._is_setting = False
        self._runner = runner = session.runner if session else Runner(self.native)
        self._activity = Activity(self.title, runner, self.status, cancel)
        self._arranging = QTimer(self.native)
        self._arranging.setSingleShot(True)
        self._arranging.timeout.connect(partial(make_room, self.native))
        self.form = Form()
        self.margins = (6, 2, 6, 4)
        self.native.layout().addWidget(Scrolled(self.form))

        self._listen(runner.failed, self._on_failed)
        self._listen(runner.changed, self._refresh)
        cancel.clicked.connect(self._on_cancel)
        for control in self:
            # Qt wraps a tooltip only if it is rich text.
            control.tooltip = f"<p>{control.tooltip}</p>"
            if isinstance(control, NumberText):
                control.refused = self.status.refuse  # type: ignore[method-assign]
        self.native_parent_changed.connect(self._on_parent_changed)
        start_warm_up()

    @property
    def busy(self) -> bool:
        """Whether a run is under way or about to start. Scripts can wait on it."""
        return self._runner.is_busy

    def reset_choices(self, *_: object) -> None:
        # napari goes on calling this after the dock is closed.
        if not self.is_closed:
            super().reset_choices()

    def options_in_use(self) -> dict[str, object]:
        return {name: getattr(c, "argument", c.value) for name, c in self._options.items()}

    def set_options(self, values: Mapping[str, object]) -> None:
        """Set several at once, without the side effects that one has on another."""
        with self._setting():
            for name, value in values.items():
                if name in self._options:
                    self._options[name].value = value
        self._values.update(self.options_in_use())
        self._refresh()

    def _open(self) -> None:
        """The last step of a dock's construction."""
        self.form.finish()
        self._show_values()
        for name, control in self._options.items():
            control.changed.connect(partial(self._on_option_changed, name))
        self._listen(self._values.changed, self._show_values)

    def _listen(self, signal: SignalInstance, method: Callable[..., None]) -> None:
        """For as long as the dock is open. What the signal belongs to may outlast it."""
        weak = WeakMethod(method)

        def call(*arguments: object) -> None:
            if (bound := weak()) is None or not isalive(bound.__self__.native):  # type: ignore[attr-defined]
                signal.disconnect(call)
            elif not bound.__self__.is_closed:  # type: ignore[attr-defined]
                bound(*arguments)

        signal.connect(call)

    def _show_values(self) -> None:
        for name, value in self.options_in_use().items():
            if value != self._values[name]:
                with self._setting(), suppress(ValueError):  # a channel that this image lacks
                    self._options[name].value = self._values[name]
        self._refresh()

    def _on_option_changed(self, name: str, *_: object) -> None:
        if not self._is_setting:
            self._edit(name, self.options_in_use()[name])

    def _edit(self, name: str, value: object) -> None:
        self._values.update({name: value})

    def _refresh(self) -> None:
        """Show and enable the controls that apply now."""

    def _update(self) -> None:
        """Bring the results up to date with the controls."""

    def _update_soon(self, milliseconds: int = 0) -> None:
        """Changes that come together cause one run."""
        if not self.is_closed:
            self._runner.later(self._update, milliseconds)

    def _start(self, work: Callable[[], Iterable[Found]], receive: Callable[[Found], None]) -> None:
        self._runner.start(work, receive)

    def _stop(self) -> None:
        self._runner.cancel()

    def _on_click(self, control: PushButton, action: Callable[[], object]) -> None:
        def act(*_: object) -> None:
            with self._reporting():
                action()

        control.clicked.connect(act)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, OSError, ImportError) as error:
            self._on_failed(error)

    @contextmanager
    def _setting(self) -> Iterator[None]:
        """What controls are given meanwhile is shown, and is no edit."""
        before, self._is_setting = self._is_setting, True
        try:
            yield
        finally:
            self._is_setting = before

    def _ask_for_file(self, caption: str, kinds: str, suggestion: str | None = None) -> str:
        """A file to save to if there is a `suggestion`, or else to open. Empty if cancelled."""
        ask = QFileDialog.getSaveFileName if suggestion else QFileDialog.getOpenFileName
        return ask(self.native, caption, suggestion or "", kinds)[0]

    def _open_dock(self, title: str) -> None:
        open_dock(self._viewer, title)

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
            self._refresh()
        else:
            self.reset_choices()
            self._arranging.start()  # napari has yet to place it


def button(name: str, text: str, tooltip: str) -> PushButton:
    return PushButton(name=name, text=text, tooltip=tooltip, gui_only=True)


NO_RESULT = "Nothing is segmented yet. Run “Segment texture” first."


class ResultDock(Dock):
    @property
    def _outcome(self) -> Outcome:
        if self._workspace.outcome is None:
            raise ValueError(NO_RESULT)
        return self._workspace.outcome

    def _open(self) -> None:
        super()._open()
        self._listen(self._workspace.result_model.changed, self._on_posted)
        self._listen(self._workspace.session.runner.failed, self._on_run_failed)
        self._on_posted()

    def _on_posted(self) -> None:
        if not self.is_closed:
            self._draw(self._workspace.outcome)

    def _on_run_failed(self, error: Exception) -> None:
        if self._workspace.session.docks <= {self}:  # or else “Segment texture” says it
            self._on_failed(error)

    def _draw(self, outcome: Outcome | None) -> None:
        """Show the latest segmentation."""


PROJECT_FILES = f"Project, with its strokes (*{SUFFIX})"


class ProjectActions(Dock):
    @property
    def _study(self) -> Study:
        return get_study(self._viewer)

    def save_project(self, path: PathLike) -> None:
        """The images' paths, their strokes and masks, the classes, settings and calibration."""
        project, warnings = self._study.save(path), []
        if loose := [each.name for each in project.images if not (each.paths or each.sample)]:
            warnings.append(
                f"{', '.join(loose)} came from no file. To get its strokes back, have it open "
                "under that name, or save it and locate it."
            )
        if "classes" not in project.settings:
            warnings.append("To use it for a folder, click Segment and save it again.")
        painted = sum(each.scribbles is not None for each in project.images)
        self.status.say(
            f"Saved {Path(path).name}, with the strokes of {painted} image(s).", warnings
        )

    def load_project(self, path: PathLike) -> None:
        self._study.load(path)

    def _project_suggestion(self) -> str:
        study, image = self._study, self._workspace.inputs.current
        paths = [path.parent for entry in study.entries for path in entry.stored.paths[:1]]
        folder = study.folder or next(iter(paths), Path())
        name = folder.name if study.folder or image is None else image.image.name
        return str(study.path or folder / f"{name or 'study'}{SUFFIX}")

    def _ask_to_save_project(self) -> None:
        if path := self._ask_for_file(
            "Save the project", PROJECT_FILES, self._project_suggestion()
        ):
            self.save_project(path if path.lower().endswith(SUFFIX) else path + SUFFIX)

    def _ask_to_open_project(self) -> None:
        if path := self._ask_for_file("Open a project", PROJECT_FILES):
            self.load_project(path)

    def _on_project_loaded(self, text: str, warnings: Sequence[str]) -> None:
        self.status.say(text, warnings)
