"""napari on a segmented sample."""

import napari
from magicgui.widgets import Container
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QApplication

from napari_regularity.widgets.layers.metadata import PLUGIN


def segment_sample(viewer: Viewer) -> Container:
    """Open the sample and the dock, start the run, and return the dock."""
    _, truth = viewer.open_sample(PLUGIN, "two_textures")
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")
    QApplication.processEvents()  # the dock takes its room from the canvas
    viewer.reset_view()
    dock.truth.value = truth
    dock.run.clicked()
    return dock


def run_viewer() -> None:
    """Open napari on the segmented sample, until its window is closed."""
    viewer = napari.Viewer()
    if screen := QApplication.primaryScreen():  # napari's first size leaves the image little room
        size = (screen.availableSize() * 0.9).boundedTo(QSize(1500, 900))
        viewer.window.resize(size.width(), size.height())
    segment_sample(viewer)
    napari.run()
