"""Share a short screen: “Segment texture” stays in view, and the other docks are tabs under it."""

from napari.viewer import Viewer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_regularity.widgets.layers.metadata import MAIN_DOCK, PLUGIN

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
