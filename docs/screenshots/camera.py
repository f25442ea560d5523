"""Open a viewer of a laptop's size for a scene, and save what it shows."""

import time
from pathlib import Path

from PIL import Image
from qtpy.QtWidgets import QApplication

IMAGES = Path(__file__).parents[1] / "images"
PLUGIN = "napari-regularity"


def wait(*docks):
    """Wait until the docks are idle and the window has been drawn."""
    quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 0.5:
        QApplication.processEvents()
        time.sleep(0.005)
        if any(dock.busy for dock in docks):
            quiet_since = time.monotonic()


def photograph(viewer, width=1024):
    """Return a picture of the window, once its docks are idle."""
    wait(*viewer.window.dock_widgets.values())
    picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
    return picture.resize((width, round(width * picture.height / picture.width)), Image.LANCZOS)


def with_palette(picture):
    """Reduce a picture to 256 colours, which keeps its file small."""
    return picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)


def take(scene):
    """Play a scene in a new viewer, and save its pictures."""
    import napari

    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1366, 720)
    names = scene(viewer, lambda title: viewer.window.add_plugin_dock_widget(PLUGIN, title)[1])
    if names is None:
        wait(*viewer.window.dock_widgets.values())
        viewer.reset_view()
        names = [scene.__name__]
    for name in names:
        with_palette(photograph(viewer)).save(IMAGES / f"{name}.png", optimize=True)
    viewer.close()
