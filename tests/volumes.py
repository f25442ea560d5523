"""Volumes and series with known answers, for tests and benchmarks."""

from functools import lru_cache

import numpy as np

from napari_regularity import misclassification, phantom, synthesize
from tests.fields import quietly


@lru_cache(maxsize=16)
def volume(h=(0.5, 0.7), side=96, step=1, seed=0, n_planes=None):
    """Every `step`-th plane of one 3-D field, on the phantom with as many regions as `h` has."""
    layout = {2: "ellipse", 3: "three_regions", 4: "voronoi"}[len(h)]
    truth = phantom(layout, (step * n_planes if n_planes else side, side, side), seed=seed)
    return synthesize(np.array(h)[truth - 1], seed=seed)[::step], truth[::step]


def discs(centres, radii=30, side=128):
    """A frame for each (row, column)."""
    rows, columns = np.indices((side, side))
    pairs = zip(centres, np.broadcast_to(radii, len(centres)), strict=True)
    return np.stack([1 + (np.hypot(rows - y, columns - x) < r) for (y, x), r in pairs]).astype("u1")


def moving(n_frames=40, speed=1):
    return discs([(64, 64 + speed * (n - n_frames / 2)) for n in range(n_frames)])


def series(truth, h=(0.55, 0.7), seed=0):
    """Each frame is a new field."""
    maps = np.array(h)[truth - 1]
    return np.stack([synthesize(each, seed=1000 * seed + n) for n, each in enumerate(maps)]), truth


def wrong(image, truth, **options):
    """Percent."""
    if "scribbles" not in options and "classes" not in options:
        options["n_classes"] = int(truth.max())
    return 100 * misclassification(np.asarray(quietly(image, **options).labels), truth)
