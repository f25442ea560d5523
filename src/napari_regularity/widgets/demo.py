"""napari on a segmented sample."""

from typing import Any

import napari

from napari_regularity.widgets.metadata import PLUGIN


def segment_sample(viewer: Any) -> Any:
    """Open the sample and the dock, and start the run. Returns the dock."""
    _, truth = viewer.open_sample(PLUGIN, "two_textures")
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")
    dock.truth.value = truth
    dock.run.clicked()
    return dock


def run_viewer() -> None:
    viewer = napari.Viewer()
    segment_sample(viewer)
    napari.run()
