"""Memory and time of the command on large images on disk. It needs 8 GB of disk, and Linux.

Name a part to run only that: ``python -m tests.benchmarks.tiles agreement``.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import tifffile

from napari_regularity import misclassification
from napari_regularity.estimation import survey
from tests.benchmarks.report import table
from tests.fields import UNAIDED, field, quietly

PATTERN, TILE = 3072, 512
SMALL, MEDIUM, LARGE = 8192, 16384, 32768


def write_image(path, side):
    """A 16-bit tiled TIFF that repeats one field, whose period is not that of the tiles."""
    image, _ = field((0.5, 0.7), (PATTERN, PATTERN))
    pattern = (32768 + 2000 * image).astype(np.uint16)
    starts = np.arange(0, side, TILE) % PATTERN
    tiles = (pattern[y : y + TILE, x : x + TILE] for y in starts for x in starts)
    tifffile.imwrite(path, tiles, shape=(side, side), dtype="u2", tile=(TILE, TILE), bigtiff=True)


def run(path, n_cores):
    """Wall seconds and peak resident bytes of the whole command, and its percent wrong."""
    cores = sorted(os.sched_getaffinity(0))[:n_cores]
    # The child reports its own peak: ru_maxrss would start from this process's.
    script = (
        f"import atexit, os; os.sched_setaffinity(0, {cores}); "
        "atexit.register(lambda: print(open('/proc/self/status').read())); "
        "from napari_regularity.cli import main; main()"
    )
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        command = [sys.executable, "-c", script, "segment", path, "--out", out]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        seconds = time.perf_counter() - start
        corner = np.s_[:PATTERN, :PATTERN]
        labels = tifffile.imread(Path(out) / f"{path.stem}_labels.tif", selection=corner)
    peak = 1024 * int(printed.split("VmHWM:")[1].split()[0])
    return seconds, peak, 100 * misclassification(labels, field((0.5, 0.7), labels.shape)[1])


def agreement():
    def differing(image, n_classes, method):
        tiled = quietly(
            da.from_array(image, chunks=1000), n_classes, method=method
        ).labels.compute()
        with mock.patch.object(survey, "WHOLE_PIXELS", image.size):
            return 100 * np.mean(tiled != quietly(image, n_classes, method=method).labels)

    def row(h):
        image, _ = field(h, (4200, 4200))
        return ", ".join(map(str, h)), *(differing(image, len(h), method) for method in UNAIDED)

    rows = map(row, [(0.5, 0.7), (0.6, 0.7), (0.2, 0.4, 0.7), (0.2, 0.4, 0.6, 0.8)])
    table("Percent of labels that differ from one piece, at 4200²", ["h", *UNAIDED], rows)


def command():
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for side, n_cores in [(SMALL, 2), (SMALL, 2), (MEDIUM, 2), (LARGE, 2), (LARGE, 1)]:
            if not (path := Path(folder) / f"{side}.tif").exists():
                write_image(path, side)
            results[side, n_cores] = run(path, n_cores)  # the first run only fills the caches

    rows = (
        [f"{side}²", n_cores, seconds, 1e9 * seconds / side**2, peak / 1e9, wrong]
        for (side, n_cores), (seconds, peak, wrong) in results.items()
    )
    header = ["Image", "Cores", "Seconds", "ns per pixel", "Peak GB", "% wrong"]
    table("From a TIFF to labels, map, table and overlay on disk", header, rows)
    # Starting Python, the fit and the overlay cost the same at any size, and cancel in differences.
    sides = np.array([SMALL, MEDIUM, LARGE])
    seconds = np.array([results[side, 2][0] for side in sides])
    per_pixel, per_added_pixel = seconds / sides**2, np.diff(seconds) / np.diff(sides**2)
    rows = [
        ["Peak memory, large over small", results[LARGE, 2][1] / results[SMALL, 2][1]],
        ["Time per pixel, large over small", per_pixel[2] / per_pixel[0]],
        ["Time per added pixel, second step over first", per_added_pixel[1] / per_added_pixel[0]],
        ["One core over two", results[LARGE, 1][0] / results[LARGE, 2][0]],
    ]
    table("Ratios", ["Ratio", "Value"], rows)


if __name__ == "__main__":
    for part in (agreement, command):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
