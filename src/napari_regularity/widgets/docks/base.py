"""What the docks share: named controls, workers, a status line and a place in the window."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import ClassVar, TypeVar, cast
from weakref import WeakMethod, ref

from magicgui.widgets import Container, PushButton, Widget
from napari.viewer import Viewer
from psygnal import SignalInstance
from qtpy.compat import isalive
from qtpy.QtCore import QObject, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFileDialog, QInputDialog, QLayout, QMainWindow

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import AmbiguousLabelsError
from napari_regularity.files.project import SUFFIX
from napari_regularity.files.readers.ome_zarr import whole_store
from napari_regularity.widgets.controls.form import Form, Scrolled, rich_text
from napari_regularity.widgets.controls.status import Activity, Status
from napari_regularity.widgets.controls.values import Control, NumberText, unwrap_proxy
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.jobs.warm_up import start_warm_up
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.io_commands import LABEL_FILES
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.selection import get_camera, shows_everything
from napari_regularity.widgets.model.session import LiveSession
from napari_regularity.widgets.model.study import Study, get_study
from napari_regularity.widgets.model.workspace import get_workspace

NO_RESULT = "Nothing is segmented yet. Click Segment in “Segment texture”."
PROJECT_FILES = f"Project, with its strokes (*{SUFFIX})"

# Heights in pixels
_LOWER_HEIGHT = 300  # of the docks under the main one
_WIDE_HEIGHT = 244  # of one under the canvas
_BARS = 62  # the menu, the status bar and the gap between two docks
_TAB_BAR = 26

_RESIZED_MS = 100  # until the canvas has its new size

Item = TypeVar("Item")


def open_dock(viewer: Viewer, title: str) -> None:
    """Bring a dock to the front. It is not handed back, so that none can get hold of another."""
    frame, _ = viewer.window.add_plugin_dock_widget(PLUGIN, title)
    frame.show()
    frame.raise_()


def _place_under_canvas(window: QMainWindow, frame: QDockWidget) -> None:
    # napari lets the bottom span the window, which would take its height from the other docks.
    window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
    window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
    window.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, frame)
    window.resizeDocks([frame], [max(_WIDE_HEIGHT, window.height() // 4)], Qt.Orientation.Vertical)


def _place_at_side(window: QMainWindow, frame: QDockWidget, tab: str) -> None:
    """Keep the main dock on top, with the others as tabs under it."""
    frame.setProperty(PLUGIN, "tab" if tab else "main")
    if tab and (action := frame.toggleViewAction()):
        # A tab shows the window's title, and napari's, with the plugin's name, would be cut short.
        text = action.text()
        frame.setWindowTitle(tab)
        action.setText(text)
    area = window.dockWidgetArea(frame)
    main, tabs = _docks_in(window, area)
    for other in tabs if main else ():  # napari puts the newest last, which may be the main one
        window.addDockWidget(area, other, Qt.Orientation.Vertical)
    for other in tabs[1:]:
        window.tabifyDockWidget(tabs[0], other)
    frame.raise_()


def _docks_in(window: QMainWindow, area: Qt.DockWidgetArea) -> list[list[QDockWidget]]:
    """Return the main dock, if it is in this area, and this plugin's other docks there."""
    docks = [
        dock
        for dock in window.findChildren(QDockWidget)
        if window.dockWidgetArea(dock) == area and not (dock.isFloating() or dock.isHidden())
    ]
    docks.sort(key=QDockWidget.windowTitle)
    return [[dock for dock in docks if dock.property(PLUGIN) == role] for role in ("main", "tab")]


def _share_height(window: QMainWindow) -> None:
    main, tabs = _docks_in(window, Qt.DockWidgetArea.RightDockWidgetArea)
    if main and tabs:
        room = window.height() - _BARS
        lower = max(_LOWER_HEIGHT + (_TAB_BAR if len(tabs) > 1 else 0), room * 2 // 5)
        sizes = [room - lower, *[lower] * len(tabs)]
        window.resizeDocks([main[0], *tabs], sizes, Qt.Orientation.Vertical)


class Dock(Container):
    """A container whose controls a script finds by name, laid out in a `form` that scrolls.

    `options` are the controls of settings, whose values outlast the dock. They belong to the
    `session` if there is one, and so does the `runner`.
    """

    title: ClassVar[str]
    tab: ClassVar[str] = ""  # a short title; the main dock, which is no tab, has none
    is_wide: ClassVar[bool] = False  # it opens under the canvas
    is_closed = False

    def __init__(
        self,
        viewer: Viewer,
        controls: Sequence[Widget],
        options: Sequence[Control] = (),
        session: LiveSession | None = None,
    ) -> None:
        status, owner = Status(), QObject()
        runner = session.runner if session else Runner(owner)
        activity = Activity(self.title, runner, status, "cancel")
        super().__init__(widgets=[*controls, *options, activity.cancel, status], labels=False)
        owner.setParent(self.native)
        cast(QLayout, activity.layout()).addWidget(activity.cancel.native)
        self.runner, self._activity, self._runners = runner, activity, [runner]
        self._viewer = unwrap_proxy(viewer)
        self._workspace = get_workspace(self._viewer)
        self._options = {control.name: control for control in options}
        self._values = session.settings if session else self._workspace.values_of(self.title)
        self._values.defaults = self.options_in_use() | self._values.defaults
        self._is_setting = False
        self._overview: object = None  # the camera, if it showed all layers when the dock opened
        self._arranging = QTimer(self.native)
        self._arranging.setSingleShot(True)
        self._arranging.timeout.connect(self._arrange)
        self.form = Form()
        self.margins = (6, 2, 6, 2)
        self.native.layout().addWidget(scrolled := Scrolled(self.form))
        self._scrolled = scrolled
        if self.is_wide:  # napari first puts it at the side, which it must not widen
            scrolled.hide()

        self.listen(runner.failed, self._on_failed)
        self.listen(runner.changed, self._refresh)
        for control in self:
            control.tooltip = rich_text(control.tooltip)
            if isinstance(control, NumberText):
                control.refused.connect(self.status.refuse)
        self.native_parent_changed.connect(self._on_parent_changed)
        start_warm_up()

    @property
    def busy(self) -> bool:
        """Whether a run is under way or about to start. Scripts can wait on it."""
        return any(runner.is_busy for runner in self._runners)

    def reset_choices(self, *_: object) -> None:
        """Refresh the lists of layers. napari goes on calling this after the dock is closed."""
        if not self.is_closed:
            super().reset_choices()

    def options_in_use(self) -> dict[str, object]:
        """Return the value of each setting, as it is passed on."""
        return {name: getattr(c, "argument", c.value) for name, c in self._options.items()}

    def add_runner(self) -> Runner:
        """Return a further runner, whose jobs neither cancel the main ones nor yield to them."""
        self._runners.append(runner := Runner(self.native))
        self.listen(runner.failed, self._on_failed)
        return runner

    def listen(self, signal: SignalInstance, method: Callable[..., None]) -> None:
        """Call a method on each signal while the dock is open. The signal may outlast the dock."""
        weak, dock = WeakMethod(method), ref(self)

        def call(*arguments: object) -> None:
            bound, owner = weak(), dock()
            if bound is None or owner is None or not isalive(owner.native):
                signal.disconnect(call)
            elif not owner.is_closed:
                bound(*arguments)

        signal.connect(call)

    def attempt(self, action: Callable[..., object], *arguments: object) -> None:
        """Do what the user has asked for, and show its error if it is refused."""
        try:
            action(*arguments)
        except (ValueError, TypeError, OSError, ImportError) as error:
            self._on_failed(error)

    def on_click(self, control: PushButton, action: Callable[[], object]) -> None:
        """Attempt an action on each click of a button."""
        control.clicked.connect(lambda *_: self.attempt(action))

    def ask_for_file(self, caption: str, kinds: str, suggestion: str | None = None) -> str:
        """Ask for a file to save to if there is a `suggestion`, or else to open, or return ""."""
        ask = QFileDialog.getSaveFileName if suggestion else QFileDialog.getOpenFileName
        return ask(self.native, caption, suggestion or "", kinds)[0]

    def ask_for_labels(self, caption: str, use: Callable[[Path], object]) -> None:
        """Ask for a file of labels and use it. If it holds several, ask which one is meant."""
        path = Path(chosen) if (chosen := self.ask_for_file(caption, LABEL_FILES)) else None
        while path is not None:
            try:
                use(path)
                return
            except AmbiguousLabelsError as error:
                home = whole_store(path)
                names = [os.path.relpath(each, home) for each in error.choices]
                question = "This file holds several. Which one do you mean?"
                name, is_chosen = QInputDialog.getItem(
                    self.native, caption, question, names, 0, False
                )
                path = error.choices[names.index(name)] if is_chosen else None

    def _open(self) -> None:
        """Connect the settings, as the last step of a dock's construction."""
        self.form.finish()
        self._show_values()
        for name, control in self._options.items():
            control.changed.connect(partial(self._on_option_changed, name))
        self.listen(self._values.changed, self._show_values)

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

    @contextmanager
    def _setting(self) -> Iterator[None]:
        """Let controls be given values that are only shown, and are no edit."""
        before, self._is_setting = self._is_setting, True
        try:
            yield
        finally:
            self._is_setting = before

    def _on_failed(self, error: Exception) -> None:
        self.status.refuse(error)

    def _arrange(self) -> None:
        """Move the dock from where napari has put it to its own place."""
        frame = self.native.parentWidget()
        window = frame and frame.parentWidget()
        if isinstance(frame, QDockWidget) and isinstance(window, QMainWindow):
            if self._overview is not None:
                self.add_runner().later(self._restore_overview, _RESIZED_MS)
            if self.is_wide:
                _place_under_canvas(window, frame)
            else:
                _place_at_side(window, frame, self.tab)
            _share_height(window)
        self._scrolled.show()

    def _camera_state(self) -> object:
        camera = get_camera(self._viewer)
        return camera.center, camera.zoom

    def _restore_overview(self) -> None:
        """Fit the layers into what the dock has left of the canvas, unless the view has moved."""
        if self._camera_state() == self._overview:
            self._viewer.reset_view()

    def _on_parent_changed(self) -> None:
        self.is_closed = self.native.parent() is None
        if self.is_closed:
            for runner in self._runners:
                runner.cancel()
            self._refresh()
        else:
            self.reset_choices()
            self._overview = self._camera_state() if shows_everything(self._viewer) else None
            self._arranging.start()  # napari has yet to place it


class ProjectActions(Dock):
    """A dock that can save and open the project."""

    @property
    def _study(self) -> Study:
        return get_study(self._viewer)

    def save_project(self, path: PathLike) -> None:
        """Save the images' paths, strokes and masks, the classes, settings and calibration."""
        project, warnings = self._study.save(path), []
        if loose := [each.name for each in project.images if not (each.paths or each.sample)]:
            warnings.append(
                f"{', '.join(loose)} came from no file. To get its strokes back, have it open "
                "under that name, or save it and locate it."
            )
        painted = sum(each.scribbles is not None for each in project.images)
        if painted and "classes" not in project.settings:
            warnings.append("To use it for a folder, click Segment and save it again.")
        text = f"Saved {Path(path).name}, with the strokes of {count_of(painted, 'image')}."
        self.status.say(text, warnings)

    def load_project(self, path: PathLike) -> None:
        """Open a project in the place of the study."""
        self._study.load(path)

    def _project_suggestion(self) -> str:
        study, image = self._study, self._workspace.inputs.image
        paths = [path.parent for entry in study.entries for path in entry.stored.paths[:1]]
        folder = study.folder or next(iter(paths), Path())
        name = folder.name if study.folder or image is None else image.name
        return str(study.free_path(study.path or folder / f"{name or 'study'}{SUFFIX}"))

    def _on_project_loaded(self, text: str, warnings: Sequence[str]) -> None:
        self.status.say(text, warnings)
