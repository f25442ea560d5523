"""What the tests of the docks share."""

import csv
import os
import re
import tempfile
import threading
import time
import warnings
from functools import cache
from unittest.mock import patch

import napari.settings
import numpy as np
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QCheckBox, QLineEdit

import napari_regularity
from napari_regularity import RegularityWarning, phantom, segment, synthesize
from napari_regularity.pipeline.pipeline import Pipeline
from napari_regularity.progress import Cancelled, checkpoint
from napari_regularity.widgets.jobs import warm_up
from napari_regularity.widgets.jobs.export import script
from napari_regularity.widgets.layers.selection import get_camera, view_to_data
from napari_regularity.widgets.model.recovery import recovery_folder

PLUGIN = "napari-regularity"
SHAPE = (192, 256)
_UNSAVED = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
TRUTH = phantom("ellipse", SHAPE)


@cache
def field(seed=0, shape=SHAPE, layout="ellipse", h=(0.3, 0.8)):
    image = synthesize(np.array(h)[phantom(layout, shape) - 1], seed=seed)
    image.flags.writeable = False
    return image


def expected(image, **options):
    """What Python gives, with `tv` unless another method is named."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegularityWarning)
        return segment(image, **{"method": "auto" if "classes" in options else "tv", **options})


def isolate_settings():
    """Keep napari from reading or writing the user's own settings, or unsaved strokes."""
    napari.settings._SETTINGS = napari.settings.NapariSettings(config_path=None)
    os.environ["NAPARI_REGULARITY_UNSAVED"] = tempfile.mkdtemp(dir=_UNSAVED.name)


def skip_warm_up():
    """On a busy machine, its process of low priority could take minutes."""
    with patch.object(warm_up, "_warm_up"):
        warm_up.start_warm_up().join()


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    QApplication.processEvents()
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.002)
        QApplication.processEvents()


def settle(*docks):
    until(lambda: not any(dock.busy for dock in docks))


def run(dock):
    dock.run.native.click()
    settle(dock)


def finish(workspace):
    """The outcome of the run under way, or its error."""
    errors = []
    workspace.session.runner.failed.connect(keep := lambda error: errors.append(error))
    until(lambda: not workspace.session.runner.is_busy)
    workspace.session.runner.failed.disconnect(keep)
    if errors:
        raise errors[0]
    return workspace.outcome


def strokes():
    return TRUTH * (np.arange(SHAPE[1]) % 32 < 4)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def agreement(a, b):
    return np.mean(np.asarray(a) == np.asarray(b))


def is_refusal(dock, *words):
    return all(word in dock.status.value for word in ("✖", *words))


def close(viewer, dock):
    viewer.window.remove_dock_widget(dock.native)


def pasted(viewer, dock):
    """The result of the code that "Copy as Python" gives."""
    dock.copy_as_python.native.click()
    assert not is_refusal(dock), dock.status.value
    return executed(viewer, QApplication.clipboard().text())["result"]


def executed(viewer, code):
    """The names that copied code leaves. It may import public names of the package only."""
    for module, imported in re.findall(r"^from (napari_regularity\S*) import (.*)", code, re.M):
        assert module == "napari_regularity"
        assert set(imported.split(", ")) <= set(napari_regularity.__all__)
    namespace = {"viewer": viewer}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegularityWarning)
        exec(code, namespace)
    return namespace


def copied(space):
    """The same for the latest result of a workspace."""
    outcome = space.outcome
    return executed(space.viewer, script(outcome.request, recovery_folder(), outcome.classes))


def show_window(viewer):
    viewer.window.show()
    viewer.window.resize(1366, 700)  # what a title bar and a task bar leave of 768
    QTest.qWaitForWindowExposed(viewer.window._qt_window)
    QApplication.processEvents()


def click(control):
    """With the mouse, on a control that must be on the screen."""
    widget = getattr(control, "native", control)
    until(widget.isVisible, 5)
    at = (
        QPoint(8, widget.height() // 2) if isinstance(widget, QCheckBox) else widget.rect().center()
    )
    QTest.mouseClick(widget, Qt.MouseButton.LeftButton, pos=at)


def click_row(table, row, column=0):
    at = table.visualRect(table.model().index(row, column)).center()
    QTest.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=at)
    return at


def type_in_cell(table, row, title, text):
    """Double-click it, type, and press Enter."""
    at = click_row(table, row, table.titles.index(title))
    QTest.mouseDClick(table.viewport(), Qt.MouseButton.LeftButton, pos=at)
    editor = table.findChildren(QLineEdit)[-1]
    QTest.keyClicks(editor, text)
    QTest.keyClick(editor, Qt.Key.Key_Return)
    until(lambda: table.state() != table.State.EditingState, 5)


def column(table, title, role=Qt.ItemDataRole.DisplayRole):
    model, number = table.model(), table.titles.index(title)
    return [model.index(row, number).data(role) for row in range(model.rowCount())]


def show_tab(dock, title):
    bar = dock.tabs.tabBar()
    dock.tabs.setCurrentIndex([bar.tabText(n) for n in range(bar.count())].index(title))
    settle(dock)


def press(viewer, key):
    """On the canvas of the window, which must be the active one for shortcuts to work."""
    window = viewer.window._qt_window
    if not window.isActiveWindow():
        window.activateWindow()
        assert QTest.qWaitForWindowActive(window)
    QTest.keyClick(viewer.window._qt_viewer.canvas.native, key)


def at_cross(viewer, layer):
    """The pixel of a layer that the viewer is centred on."""
    position = np.array(viewer.dims.point, float)
    position[list(viewer.dims.displayed)] = get_camera(viewer).center[-2:]
    return tuple(np.rint(view_to_data(viewer, layer, position)).astype(int).tolist())


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def drag(widget, start, stop):
    left, none = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
    for kind, share, button, held in (
        (QEvent.Type.MouseMove, 0, none, none),
        (QEvent.Type.MouseButtonPress, 0, left, left),
        (QEvent.Type.MouseMove, 0.5, none, left),
        (QEvent.Type.MouseMove, 1, none, left),
        (QEvent.Type.MouseButtonRelease, 1, left, none),
    ):
        at = start + (stop - start) * share
        where = QPointF(at), QPointF(widget.mapToGlobal(at))
        event = QMouseEvent(kind, *where, button, held, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(widget, event)
        QTest.qWait(30)  # pyqtgraph ignores moves that come faster


class Gate:
    """Holds each segmentation at its start, as a long run would, until it is opened."""

    def __init__(self, monkeypatch):
        self.entered, self.cancelled, self._open = [], [], threading.Event()
        real = Pipeline.segment

        def held(pipeline, settings, *others, **options):
            self.entered.append(settings)
            try:
                while not self._open.wait(0.002):
                    checkpoint(0.5)
            except Cancelled:
                self.cancelled.append(settings)
                raise
            return real(pipeline, settings, *others, **options)

        monkeypatch.setattr(Pipeline, "segment", held)

    def hold(self, dock):
        count = len(self.entered)
        dock.run.native.click()
        until(lambda: len(self.entered) > count)

    def open(self):
        self._open.set()
