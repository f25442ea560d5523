"""A folder of small files, against a plain loop of `segment` over the same arrays in memory."""

import os
import shutil
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import tifffile

from napari_regularity import RegularityWarning, segment
from napari_regularity.batch.run import run_batch
from tests.benchmarks.report import table
from tests.fields import field

COUNT = 200


def seconds(function):
    """On the clock, and of all cores and helpers together."""
    start = np.array([time.perf_counter(), sum(os.times()[:4])])
    function()
    return np.array([time.perf_counter(), sum(os.times()[:4])]) - start


def main():
    warnings.simplefilter("ignore", RegularityWarning)
    fields = [field((0.5, 0.7), (512, 512), seed=seed)[0] for seed in range(10)]
    images = [(30_000 + 3000 * image / image.std()).astype(np.uint16) for image in fields]
    images = [images[n % len(images)].copy() for n in range(COUNT)]
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name, "out")
        paths = [folder / f"{number:03}.tif" for number in range(COUNT)]
        for path, image in zip(paths, images, strict=True):
            tifffile.imwrite(path, image)

        def run(count=COUNT):
            shutil.rmtree(out, ignore_errors=True)
            return seconds(lambda: run_batch(paths[:count], out))

        def loop():
            for image in images:
                segment(image, scales="auto")

        run(4)
        rounds = [(seconds(loop), run()) for _ in range(2)]
        plain, batch = np.min(rounds, axis=0)
        rows = zip(("Clock", "All cores"), plain, batch, batch / plain, strict=True)
        table(f"{COUNT} files of 512², seconds", ["Time", "Loop", "Folder", "Ratio"], rows)

        def peak(count):
            tracemalloc.start()
            run(count)
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return count, most / 2**20

        table("Peak memory of the main process", ["Files", "MiB"], map(peak, (20, COUNT)))


if __name__ == "__main__":
    main()
