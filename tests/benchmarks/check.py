"""How soon the check by points shows the next point, against one step of the smoothness slider."""

import tempfile
import time
from functools import partial
from pathlib import Path

import napari
import numpy as np
import tifffile

from napari_regularity import phantom, synthesize
from napari_regularity.widgets.layers.outputs import result_layers
from napari_regularity.widgets.layers.selection import get_camera
from tests.benchmarks.report import table
from tests.widgets.driving import (
    PLUGIN,
    isolate_settings,
    press,
    run,
    settle,
    show_tab,
    show_window,
    skip_warm_up,
    until,
)

N_STEPS, N_POINTS = 7, 60


def picture(side, seed=0):
    h = np.array([0.5, 0.7])[phantom("ellipse", (side, side)) - 1]
    return (synthesize(h, seed=seed) * 4000 + 2**15).clip(0, 2**16 - 1).astype(np.uint16)


def drawn_after(viewer, action, is_shown=lambda: True):
    """The seconds from an action until the canvas has been drawn with its effect."""
    start = time.perf_counter()
    action()
    until(is_shown)
    viewer.window._qt_viewer.canvas.native.repaint()
    return time.perf_counter() - start


def slider_step(viewer, dock):
    layers = result_layers(viewer, dock.image.value)
    layer, seconds = layers.get("labels") or layers["preview"], []
    dock.live.value, smoothness = True, dock.result.smoothness
    for step in range(N_STEPS):
        settle(dock)
        move = partial(setattr, dock.smoothness, "value", smoothness * (1.2, 1)[step % 2])
        seconds.append(drawn_after(viewer, move, lambda old=layer.data: layer.data is not old))
    settle(dock)
    dock.live.value = False
    return np.median(seconds)


def measure(name, images, folder):
    for number, image in enumerate(images):
        tifffile.imwrite(folder / f"{number}.tif", image, tile=(256, 256), photometric="minisblack")
    show_window(viewer := napari.Viewer())
    dock, study = (
        viewer.window.add_plugin_dock_widget(PLUGIN, title)[1]
        for title in ("Segment texture", "Texture study")
    )
    dock.method.value = "tv"
    study.open_folder(folder)
    if dock.preview.value:  # The preview is of about as many pixels as the canvas has.
        get_camera(viewer).zoom = 1
    run(dock)
    step = slider_step(viewer, dock)
    if dock.preview.value:
        dock.apply.clicked()
    elif len(images) > 1:
        study.run.clicked()
    settle(dock, study)
    show_tab(study, "Accuracy")
    first = drawn_after(viewer, study.check.clicked, lambda: not study.busy)
    seconds = []
    for _ in range(N_POINTS):
        settle(study)  # The user looks at the point meanwhile.
        seconds.append(drawn_after(viewer, partial(press, viewer, "1")))
    assert study.shares["n_points"].sum() == N_POINTS
    viewer.close()
    median, slowest = np.quantile(seconds, [0.5, 0.95])
    return name, first, 1e3 * step, 1e3 * median, median / step, slowest / step


def rows():
    for name, images in {
        "An image of 512²": [picture(512)],
        "An image of 1024²": [picture(1024)],
        "A volume of 16 × 256²": [np.stack([picture(256, n) for n in range(16)])],
        "A study of 10 images of 512²": [picture(512, n) for n in range(10)],
        "A scene of 4096², in a store": [np.tile(picture(1024), (4, 4))],
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            yield measure(name, images, Path(folder))


if __name__ == "__main__":
    isolate_settings()
    skip_warm_up()
    header = ["Map", "First point, s", "Slider step, ms", "Next point, ms", "Ratio", "At 95 %"]
    table("The next point", header, rows())
