"""How soon a change in the dock reaches the labels layer, against a plain call of `segment`."""

import os
import tempfile
import time
from functools import partial
from itertools import cycle
from unittest.mock import patch

import napari
import numpy as np
from qtpy.QtCore import QEventLoop
from skimage import data

from napari_regularity import phantom, synthesize
from napari_regularity.widgets.jobs.warm_up import start_warm_up
from tests.benchmarks.trained import six_classes
from tests.widgets.driving import PLUGIN, expected, isolate_settings, settle

SHAPE = (1024, 1024)
REPEATS = 9


def main():
    isolate_settings()
    viewer = napari.Viewer(show=False)
    h = np.array([0.5, 0.7])[phantom("ellipse", SHAPE) - 1]
    viewer.add_image(synthesize(h, seed=0), name="field")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")[1]
    start_warm_up().join()
    dock.method.value = "tv"
    dock.run.clicked()
    settle(dock)
    header = (
        "Method",
        "Change",
        "To the layer (ms)",
        "Of a plain call",
        "Table too",
        "As a fresh run",
    )
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for method in ("smooth", "tv", "tvw", "potts", "signature"):
        for row in _rows(dock, viewer.layers["field labels"], method):
            print(f"| `{method}` | {row} |", flush=True)
    print(f"\n{_while_compiling(dock, viewer.layers['field labels'])}")
    print(f"\n{_click(viewer, dock)}")
    print(f"\n{_stroke(viewer, dock)}")
    viewer.close()


def _while_compiling(dock, layer):
    """The warm-up is given an empty cache, as after installing, and steps come at intervals."""
    dock.live.value = False
    dock.restore_defaults.clicked()
    dock.method.value = "tv"
    seconds_to_layer(dock, layer, dock.run.clicked)
    dock.live.value = True
    values = cycle([1.2 * dock.smoothness.value, dock.smoothness.value])

    def step():
        time.sleep(0.3)
        return seconds_to_layer(
            dock, layer, partial(setattr, dock.smoothness, "value", next(values))
        )[0]

    idle = [step() for _ in range(20)]
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        thread = start_warm_up.__wrapped__()
        busy = [step() for _ in range(40)]
        assert thread.is_alive()
        thread.join()
    idle += [step() for _ in range(20)]
    median, slowest = np.quantile(busy, [0.5, 0.95]) / np.quantile(idle, [0.5, 0.95])
    return (
        f"While the kernels compile, a step of `tv` takes {median:.2f} times as long at the "
        f"median, and {slowest:.2f} times at the 95th percentile."
    )


def _click(viewer, dock):
    dock.live.value = False
    dock.restore_defaults.clicked()
    viewer.add_image(np.tile(data.immunohistochemistry(), (2, 2, 1)), name="glands")
    dock.run.clicked()
    settle(dock)
    layer = viewer.layers["glands labels"]
    shown, done = np.median(
        [seconds_to_layer(dock, layer, dock.run.clicked) for _ in range(5)], axis=0
    )
    return (
        f"`auto`: the first overlay of a colour megapixel comes after {1e3 * shown:.0f} ms, which "
        f"is {shown / done:.2f} of the whole click."
    )


def _stroke(viewer, dock):
    """Each stroke takes turns with a whole call of `segment` on the same strokes."""
    dock.live.value = False
    dock.restore_defaults.clicked()
    image, first, further = six_classes()
    viewer.add_image(image, name="mosaic")
    dock.paint.clicked()
    scribbles, steps = dock.scribbles.value, []
    scribbles.data = first.copy()
    settle(dock)
    for paint in further:
        new = np.nonzero(paint != scribbles.data)
        stroke = partial(scribbles.data_setitem, new, paint[new])
        step = seconds_to_layer(dock, viewer.layers["mosaic labels"], stroke)
        start = time.perf_counter()
        expected(image, method="trained", scribbles=paint)
        steps.append((*step, time.perf_counter() - start))
    shown, done, whole = np.median(steps, axis=0)
    return (
        f"`trained`: a further stroke reaches the layer in {1e3 * shown:.0f} ms, which is "
        f"{shown / whole:.2f} of a whole call; with the table, {done / whole:.2f}."
    )


def _rows(dock, layer, method):
    dock.live.value = False
    dock.restore_defaults.clicked()
    dock.method.value = method
    seconds_to_layer(dock, layer, dock.run.clicked)
    smoothness, thresholds = dock.result.smoothness, dock.result.thresholds
    changes = [("smoothness by 20 %", dock.smoothness, [1.2 * smoothness, smoothness])]
    if thresholds:
        moved = [(thresholds[0] + step,) for step in (0.02, -0.02)]
        changes.append(("threshold by 0.04", dock.thresholds, moved))
    for name, control, values in changes:
        dock.live.value = True
        steps = []
        for value, _ in zip(cycle(values), range(REPEATS)):
            step = seconds_to_layer(dock, layer, partial(setattr, control, "value", value))
            start = time.perf_counter()
            options = {"smoothness": dock.smoothness.value, "thresholds": dock.thresholds.value}
            fresh = expected(dock.image.value.data, method=method, scales=(1, 4), **options)
            steps.append((*step, time.perf_counter() - start))
        shown, done, plain = np.median(steps, axis=0)
        same = 100 * np.mean(fresh.labels == layer.data)
        ratios = f"{shown / plain:.2f} | {done / plain:.2f}"
        yield f"{name} | {1e3 * shown:.0f} | {ratios} | {same:.2f} %"


def seconds_to_layer(dock, layer, action):
    """From the action until the layer hands new data to the canvas, and until the run ends."""
    loop, arrived, before = QEventLoop(), [], layer.data

    def on_data():
        if layer.data is not before:
            arrived.append(time.perf_counter())
            loop.quit()

    layer.events.set_data.connect(on_data, position="first")
    start = time.perf_counter()
    action()
    loop.exec()
    layer.events.set_data.disconnect(on_data)
    settle(dock)
    return arrived[0] - start, time.perf_counter() - start


if __name__ == "__main__":
    main()
