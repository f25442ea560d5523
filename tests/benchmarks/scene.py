"""Painting on a scene of 8000² pixels with four 16-bit bands, in a real viewer.

Each way of opening it runs in a process of its own, whose peak memory is the viewer's.
"""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import napari
import numpy as np
import tifffile

from napari_regularity import synthesize
from napari_regularity.widgets.layers.io_commands import open_scene
from napari_regularity.widgets.layers.selection import get_camera
from tests.benchmarks.live import seconds_to_layer
from tests.benchmarks.report import table
from tests.widgets.driving import (
    PLUGIN,
    expected,
    isolate_settings,
    settle,
    show_window,
    skip_warm_up,
    until,
)

SIDE, FIELD, CLASSES, REPEATS = 8000, 250, 5, 3
FIELDS = np.random.default_rng(0).integers(1, CLASSES + 1, (SIDE // FIELD,) * 2, np.uint8)


def write_scene(path):
    """Square fields of five kinds, which differ in roughness and a little in colour."""
    random, side = np.random.default_rng(1), 4 * FIELD
    textures = [
        synthesize(np.full((side, side), h), seed=0) for h in np.linspace(0.1, 0.7, CLASSES)
    ]
    colours = random.uniform(9000, 11_000, (CLASSES, 4))
    scene = np.empty((4, SIDE, SIDE), np.uint16)
    for (row, column), label in np.ndenumerate(FIELDS):
        for band, colour in zip(scene, colours[label - 1], strict=True):
            top, left = random.integers(side - FIELD, size=2)
            part = textures[label - 1][top:, left:][:FIELD, :FIELD]
            values = colour + 800 * (part - part.mean()) / part.std()
            band[row * FIELD :, column * FIELD :][:FIELD, :FIELD] = values
    options = {"photometric": "minisblack", "metadata": {"axes": "CYX"}, "tile": (512, 512)}
    tifffile.imwrite(path, scene, ome=True, **options)


def paint_fields(strokes, fields):
    for row, column in fields:
        strokes[row * FIELD + 120 :, column * FIELD + 60 :][:10, :130] = FIELDS[row, column]


def peak_memory():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


@cache
def read_corner(path):
    return tifffile.imread(path, selection=np.s_[:, :2200, :2200])


def plain_seconds(path, shape):
    """A call of `segment` on as many pixels, with a stroke in each whole field."""
    image = np.ascontiguousarray(read_corner(path)[:, : shape[0], : shape[1]])
    strokes = np.zeros(shape, np.uint8)
    paint_fields(strokes, np.ndindex(shape[0] // FIELD, shape[1] // FIELD))
    start = time.perf_counter()
    expected(image, method="trained", scribbles=strokes, channel_axis=0)
    return time.perf_counter() - start


def steps(viewer, dock, places, plain):
    """The view's size, and the least seconds of a plain call, of a new view and of a stroke."""
    layer, times = viewer.layers["scene preview"], []
    for row, column in islice(places, REPEATS):
        centre = (row + 0.25) * FIELD, (column + 0.5) * FIELD
        move = partial(setattr, get_camera(viewer), "center", centre)
        dab = partial(dock.scribbles.value.paint, centre, int(FIELDS[row, column]))
        seconds = [seconds_to_layer(dock, layer, each)[0] for each in (move, dab)]
        times.append([plain(layer.data.shape), *seconds])
    call, *others = np.min(times, axis=0)
    return "{} × {}".format(*layer.data.shape), call, *(others / call)


def paint_and_look(viewer, dock, plain, memory):
    scribbles, random = dock.scribbles.value, np.random.default_rng(2)
    assert scribbles.data.shape == (SIDE, SIDE)
    scribbles.brush_size = 20
    places = (random.integers(5, len(FIELDS) - 5, 2) for _ in range(100))
    few = [np.argwhere(label == FIELDS)[100] for label in range(1, CLASSES + 1)]
    for fields in (few, np.argwhere(random.random(FIELDS.shape) < 0.05)):
        paint_fields(scribbles.data, fields)
        scribbles.refresh()
        for zoom in (1, 0.1):
            get_camera(viewer).zoom = zoom
            settle(dock)
            yield len(fields), *steps(viewer, dock, places, plain)
            memory.append((f"{len(fields)} strokes, at a zoom of {zoom}", peak_memory()))


def finish(viewer, dock, store, memory):
    preview, start = viewer.layers["scene preview"], time.perf_counter()
    dock.store.value = store
    dock.apply.clicked()
    until(lambda: not dock.busy, 3600)
    seconds, labels = time.perf_counter() - start, viewer.layers["scene labels"]
    memory.append(("Apply to all", peak_memory()))
    dock.truth.value = viewer.add_labels(
        FIELDS, scale=(FIELD,) * 2, translate=(FIELD / 2 - 0.5,) * 2
    )
    settle(dock)
    memory.append(("The accuracy against a truth", peak_memory()))
    whole = labels.data[0] if labels.multiscale else labels.data
    (top, left), (height, width) = preview.translate[-2:].astype(int), preview.data.shape
    same = np.mean(np.asarray(whole[top : top + height, left : left + width]) == preview.data)
    return (
        f"Apply to all takes {seconds:.0f} s, and has the last preview's labels in "
        f"{100 * same:.2f} % of its pixels. {re.search('Error.*? %', dock.status.value)[0]}."
    )


def session(path, opened):
    isolate_settings()
    skip_warm_up()
    # The plain calls take turns with the viewer's, in a process whose memory does not count.
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        other.submit(plain_seconds, path, (500, 500))
        viewer = napari.Viewer()
        show_window(viewer)
        viewer.open(path, plugin="napari") if opened == "dropped" else open_scene(path, viewer)
        dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")[1]
        get_camera(viewer).zoom = 1
        dock.paint.clicked()
        settle(dock)
        memory = [("Opening, and a click on Paint", peak_memory())]
        rows = paint_and_look(
            viewer, dock, lambda shape: other.submit(plain_seconds, path, shape).result(), memory
        )
        header = ["Strokes", "View", "Plain call, s", "A new view, of that", "A stroke, of that"]
        table(f"Time to the labels, {opened}", header, rows)
    print("\n" + finish(viewer, dock, Path(path).with_name(f"{opened}.ome.zarr"), memory))
    table(f"Peak memory, {opened}", ["Up to", "GB"], memory)
    viewer.close()


if __name__ == "__main__":
    if sys.argv[1:]:
        session(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            write_scene(path := Path(folder) / "scene.tif")
            for opened in ("dropped", "lazily"):
                subprocess.run([sys.executable, "-m", __spec__.name, path, opened], check=True)
