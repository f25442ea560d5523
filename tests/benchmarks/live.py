"""How soon a change in the dock reaches the labels layer, against a whole run."""

import statistics
import time
from functools import partial
from itertools import cycle

import napari
import numpy as np
from qtpy.QtCore import QEventLoop

from napari_regularity import phantom, synthesize
from napari_regularity.widgets.run.warm_up import warming_up
from tests.widgets.driving import PLUGIN, isolate_settings, settle

SHAPE = (1024, 1024)
REPEATS = 9


def main():
    isolate_settings()
    viewer = napari.Viewer(show=False)
    h = np.array([0.5, 0.7])[phantom("ellipse", SHAPE) - 1]
    viewer.add_image(synthesize(h, seed=0), name="field")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")[1]
    warming_up().join()
    dock.run.clicked()
    settle(dock)
    print("| Method | Change | Time to the layer (ms) | Of a whole run | Labels as a fresh run's |")
    print("|---|---|---|---|---|")
    for method in ("tv", "tvw", "potts", "signature"):
        for row in _rows(dock, viewer.layers["field labels"], method):
            print(f"| `{method}` | {row} |", flush=True)
    viewer.close()


def _rows(dock, layer, method):
    dock.live.value = False
    dock.restore_defaults.clicked()
    dock.method.value = method
    whole = statistics.median(_seconds(dock, layer, dock.run.clicked) for _ in range(REPEATS))
    yield f"whole run | {1000 * whole:.0f} | 1 | "

    smoothness, thresholds = dock.result.smoothness, dock.result.thresholds
    changes = [("smoothness by 20 %", dock.smoothness, [1.2 * smoothness, smoothness])]
    if thresholds:
        moved = [(thresholds[0] + step,) for step in (0.02, -0.02)]
        changes.append(("threshold by 0.04", dock.thresholds, moved))
    for name, control, values in changes:
        dock.live.value = True
        steps = [
            _seconds(dock, layer, partial(setattr, control, "value", value))
            for value, _ in zip(cycle(values), range(REPEATS))
        ]
        live, step = layer.data, statistics.median(steps)
        _seconds(dock, layer, dock.run.clicked)
        same = np.mean(live == layer.data)
        yield f"{name} | {1000 * step:.0f} | {step / whole:.2f} | {100 * same:.2f} %"


def _seconds(dock, layer, action):
    """From the action until the layer hands new data to the canvas. The run then finishes."""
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
    return arrived[0] - start


if __name__ == "__main__":
    main()
