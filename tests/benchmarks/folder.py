"""Runs over folders: their accuracy, and their time against a plain loop of `segment`.

Name parts to run only those: ``python -m tests.benchmarks.folder classes``.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from napari_regularity import RegularityWarning, misclassification, segment
from napari_regularity.batch.run import run_batch
from tests.benchmarks.report import table
from tests.fields import field
from tests.shared_data import DATA

COUNT = 200
COMMAND = [sys.executable, "-c", "from napari_regularity.cli import main; main()", "segment"]


def classes(folder):
    """One pairing of labels with true classes serves all images, as it must for a table."""
    paths = sorted((DATA / "real" / "cells").glob("??.png"))
    if not paths:
        return print("\nThe accuracy is left out: ../shared/data is not here.")
    grey = np.full((520, 704), 128.0)
    noisy = grey + np.random.default_rng(0).normal(0, 2, grey.shape)

    def wrong(images, blank=None, **options):
        shutil.rmtree(folder)
        (folder / "in").mkdir(parents=True)
        for path in images:
            shutil.copy(path, folder / "in")
        if blank is not None:
            Image.fromarray(blank.astype(np.uint8)).save(folder / "in" / "0.png")
        run_batch([folder / "in"], folder / "out", **options)
        labels = [tifffile.imread(folder / "out" / f"{path.stem}_labels.tif") for path in images]
        truths = [Image.open(path.with_stem(f"{path.stem}_truth")) for path in images]
        return 100 * misclassification(labels, list(map(np.asarray, truths)), match=True)

    rows = (
        [name, wrong(own), wrong(own, grey), wrong(own, noisy), wrong(own, refit=True)]
        for name, own in (("First five", paths[:5]), ("Other six", paths[5:]))
    )
    header = ["Images", "Default", "A flat blank first", "A noisy blank first", "Each alone"]
    table("Phase contrast of cells, percent wrong", header, rows)


def write_images(folder):
    fields = [field((0.5, 0.7), (512, 512), seed=seed)[0] for seed in range(10)]
    images = [(30_000 + 3000 * image / image.std()).astype(np.uint16) for image in fields]
    images = [images[n % len(images)].copy() for n in range(COUNT)]
    for number, image in enumerate(images):
        tifffile.imwrite(folder / f"{number:03}.tif", image)
    return images


def speed(folder):
    """The command's time includes starting Python. The loop's images are in memory."""
    images = write_images(folder)

    def command(*options):
        shutil.rmtree(folder / "out", ignore_errors=True)
        start = time.perf_counter()
        line = [*COMMAND, folder, "--out", folder / "out", *options]
        subprocess.run(line, check=True, capture_output=True)
        return time.perf_counter() - start

    def loop(method):
        segment(images[0], method=method)
        start = time.perf_counter()
        for image in images:
            segment(image, method=method)
        return time.perf_counter() - start

    def row(method):
        plain, batch = np.min([(loop(method), command("--method", method)) for _ in range(2)], 0)
        return method, plain, batch, batch / plain

    header = ["Method", "Loop", "Command", "Ratio"]
    table(f"{COUNT} files of 512², seconds", header, map(row, ("tv", "auto")))


def memory(folder):
    write_images(folder)

    def peak(count):
        tracemalloc.start()
        run_batch(sorted(folder.glob("*.tif"))[:count], folder / str(count))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return count, most / 2**20

    table("Peak memory of the main process", ["Files", "MiB"], map(peak, (20, COUNT)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", RegularityWarning)
    for part in (classes, speed, memory):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
