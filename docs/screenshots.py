"""Regenerate the manual's screenshots from the plugin's own samples: ``make screenshots``."""

import os
import tempfile
import time
from pathlib import Path

from PIL import Image
from qtpy.QtWidgets import QApplication

IMAGES = Path(__file__).with_name("images")
PLUGIN = "napari-regularity"
# (label, from, to) in the tissue sample: 1 in the glands, 2 in the stroma.
STROKES = [
    (1, (90, 90), (190, 200)),
    (1, (60, 400), (230, 420)),
    (1, (340, 310), (440, 320)),
    (1, (260, 50), (420, 110)),
    (2, (270, 150), (290, 250)),
    (2, (330, 200), (470, 205)),
    (2, (60, 495), (460, 460)),
]


def overview(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    dock("Segment texture").run.clicked()


def tissue(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    segment = dock("Segment texture")
    segment.paint.clicked()
    for label, name in enumerate(["glands", "stroma"], 1):
        dock("Texture study").set_class(label, name)
    scribbles = segment.scribbles.value
    for label, start, stop in STROKES:
        for step in range(81):
            at = [a + (b - a) * step / 80 for a, b in zip(start, stop, strict=True)]
            scribbles.paint(at, label)
    segment.outlines.value = True
    dock("Measure regions")


def moon(viewer, dock):
    viewer.theme = "light"
    viewer.open_sample(PLUGIN, "moon")
    segment, measure = dock("Segment texture"), dock("Measure regions")
    segment.method.value = "tv"
    segment.run.clicked()
    wait(segment)
    segment.compare.clicked()
    measure.tabs.setCurrentWidget(measure.plots.log_log)


def wait(*docks):
    """Until the docks are idle and the window has been drawn."""
    quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 0.5:
        QApplication.processEvents()
        time.sleep(0.005)
        if any(dock.busy for dock in docks):
            quiet_since = time.monotonic()


def take(scene):
    import napari

    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1366, 720)
    scene(viewer, lambda title: viewer.window.add_plugin_dock_widget(PLUGIN, title)[1])
    wait(*viewer.window.dock_widgets.values())
    viewer.reset_view()
    wait()
    picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
    picture = picture.resize((1024, round(1024 * picture.height / picture.width)), Image.LANCZOS)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(
        IMAGES / f"{scene.__name__}.png", optimize=True
    )
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Set before napari is imported, so that the user's own settings stay out of it.
        os.environ["NAPARI_CONFIG"] = str(Path(folder) / "settings.yaml")
        os.environ["NAPARI_REGULARITY_UNSAVED"] = folder
        for each in (overview, tissue, moon):
            take(each)
            for unsaved in Path(folder).glob("*.regularity"):
                unsaved.unlink()
