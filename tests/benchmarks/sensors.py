"""The figures of docs/accuracy/exponent.md on sensors and real images. Arguments name parts."""

import os
import sys
from functools import partial
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data, filters

from napari_regularity import estimate_regularity
from tests.benchmarks.report import table
from tests.fields import field
from tests.objects import covered, grid, measured
from tests.sensors import SENSORS, recorded
from tests.shared_data import DATA

EXPONENTS = (0.2, 0.35, 0.5, 0.65, 0.8)
OTHERS = {
    "Averaged 4 × 4 from a band-limited field, in 8 bits": {"fine": 4, "aliases": False, "bits": 8},
    "Averaged, with offsets between columns, in 16 bits": {"lines": 2, "line_axis": -1, "bits": 16},
    "Averaged, with twice the noise": {"noise": 2},
    "Averaged, behind optics of σ = 1, with half the noise": {"blur": 1, "noise": 0.5, "fine": 2},
    "Averaged over pixels twice as tall as wide": {"steps": (2, 1)},
}


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _fields(count, **options):
    for n in range(count):
        h = EXPONENTS[n % len(EXPONENTS)]
        yield h, recorded(h, seed=50_000 + n, **options)


def _sensor_rows(sensors, count):
    def row(name, options):
        values = []
        for h, image in _fields(count, **options):
            whole, small = measured(image), measured(image, grid(image.shape, 12, gap=0))
            errors = whole["h_uncorrected"][0] - h, whole["h"][0] - h
            half, of_map = whole["h_high"][0] - whole["h"][0], estimate_regularity(image).mean() - h
            of_small = small["h"].mean() - h, covered(small, "h", h).mean()
            values.append([*errors, covered(whole, "h", h)[0], half, of_map, *of_small])
        plain, error, holds, half, of_map, small, small_holds = np.transpose(values)
        worst = (np.abs(v.reshape(-1, len(EXPONENTS)).mean(axis=0)).max() for v in (of_map, small))
        shares = 100 * holds.mean(), half.mean(), *worst, 100 * small_holds.mean()
        return name, _rms(plain), _rms(error), *shares

    header = ["Sensor", "Plain slope", "h", "Covered, %", "Half-width", "Bias of the map"]
    header += ["Bias of 12 × 12", "Of those, covered, %"]
    table(f"{count} fields of 512²", header, (row(*item) for item in sensors.items()))


def exponents():
    _sensor_rows(SENSORS, 60)


def others():
    _sensor_rows(OTHERS, 30)


def intermittency():
    def row(name, options):
        cells = []
        for c2 in (0, -0.04):
            tables = [measured(recorded(0.6, seed=60_000 + n, c2=c2, **options)) for n in range(20)]
            values, h = (np.concatenate([t[key] for t in tables]) for key in ("c2", "h"))
            holds = np.mean([covered(t, "c2", c2) for t in tables])
            cells += [f"{values.mean():z.3f} ± {values.std():.3f}", 100 * holds]
        return name, *cells, h.mean()

    header = ["Sensor", "c2 of 0", "Covered, %", "c2 of -0.04", "Covered, %", "Its h of 0.6"]
    table("20 fields of 512²", header, (row(*item) for item in SENSORS.items()))


def volumes():
    def drifting():
        """Planes that each differ a little from the one before, as frames or thin slices do."""
        for n in range(30):
            h = EXPONENTS[n % len(EXPONENTS)]
            fields = [recorded(h, (128, 128), 70_000 + 4 * n + k) for k in range(4)]
            weights = np.exp(-np.square(np.linspace(0, 3, 24)[:, None] - np.arange(4)))
            yield h, np.tensordot(weights / np.linalg.norm(weights, axis=1)[:, None], fields, 1)

    def row(name, options):
        errors, holds, parts = [], [], []
        for h, volume in _fields(30, shape=(48, 96, 96), **options) if options else drifting():
            whole = measured(volume, spacing=(1, 1, 1))
            errors.append(whole["h"][0] - h)
            holds.append(covered(whole, "h", h)[0])
            parts.append(
                covered(measured(volume, grid(volume.shape[1:], 28), (1, 1, 1)), "h", h).mean()
            )
        return name, _rms(errors), 100 * np.mean(holds), 100 * np.mean(parts)

    cases = {
        "Sampled at points": {"aperture": "point"},
        "Averaged over each voxel": {"fine": 2, "aliases": False},
        "The same, with noise": {"fine": 2, "aliases": False, "noise": 1},
        "Averaged over each pixel, in planes that are almost alike": None,
    }
    header = ["Sensor", "Error of h", "Covered, %", "Columns of 28 × 28, covered, %"]
    table("30 volumes", header, (row(*item) for item in cases.items()))


def real():
    if not DATA.exists():
        return
    paths = [path for kind in ("real", "more") for path in sorted(DATA.glob(f"{kind}/*/??.png"))]
    images = [np.array(Image.open(path)) for path in paths]

    def row(side):
        tables = [measured(image[:side, :side]) for image in images]
        h, fits = (np.concatenate([t[name] for t in tables]) for name in ("h", "aperture"))
        return side or "Whole", len(h), np.count_nonzero(fits != ""), np.nanmin(h), np.nanmax(h)

    header = ["Side", "Images", "A power law fits", "Least h", "Greatest h"]
    table("Real images", header, map(row, (None, 256, 128)))
    means = [
        [np.nanmean(measured(part, grid(part.shape[:2], side, 0))["h"]) for side in (12, 40, 64)]
        for part in (image[:320, :320] for image in images if min(image.shape[:2]) >= 320)
    ]
    gaps = np.ptp(np.compress(np.isfinite(means).all(axis=1), means, axis=0), axis=1)
    print(f"\nSquares of 12, 40 and 64 differ by {np.median(gaps):.3f}, at most {gaps.max():.3f}.")

    image = tifffile.imread(DATA / "microscopy/xy_16bit__scanR_datatype_issue.tif").astype(float)
    nuclei = ndimage.binary_opening(image > filters.threshold_otsu(image), iterations=2)

    def of_nuclei(sigma):
        found = measured(ndimage.gaussian_filter(image, sigma), nuclei, pieces=True, min_area=50)
        counts = len(found["h"]), np.isfinite(found["h"]).sum()
        return sigma, *counts, np.nanmean(found["h"]), found["sharpness"][0], found["noise"][0]

    header = ["Defocus, σ", "Nuclei", "With an h", "Mean h", "Sharpness", "Noise"]
    table("Real nuclei", header, map(of_nuclei, (0, 0.5, 1)))


_TIMER = """
import sys, time, warnings
import numpy as np
from napari_regularity import segment

warnings.simplefilter("ignore")
for line in sys.stdin:
    image, start = np.load(line.strip()), time.perf_counter()
    result = segment(image, method="tv", scales=(1, 4))
    result.labels, result.regularity, result.regions
    print(time.perf_counter() - start, flush=True)
"""


def cost():
    """`tv` against the same call in an earlier version, whose source is in EARLIER_SOURCE."""
    if not (earlier := os.environ.get("EARLIER_SOURCE")):
        return print("\nThe time against version 0.1 is left out: EARLIER_SOURCE is not set.")
    images = {f"A field of {n}²": field((0.5, 0.7), (n, n))[0] for n in (256, 512, 1024, 2048)}
    images["A photograph of 512²"] = data.gravel()
    start = partial(Popen, [sys.executable, "-c", _TIMER], stdin=PIPE, stdout=PIPE, text=True)

    def seconds(process, path):
        print(path, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    def row(name, image):
        np.save(path := f"{folder}/image.npy", image)
        repeats = 6 if image.size > 512**2 else 20
        before, now = np.min([[seconds(p, path) for p in (old, new)] for _ in range(repeats)], 0)
        return name, 1e3 * before, 1e3 * now, now / before

    environment = os.environ | {"PYTHONPATH": earlier}
    with TemporaryDirectory() as folder, start(env=environment) as old, start() as new:
        header = ["Image", "Before, ms", "Now, ms", "Ratio"]
        table("segment with tv", header, (row(*item) for item in images.items()))


if __name__ == "__main__":
    parts = {p.__name__: p for p in (exponents, others, intermittency, volumes, real, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
