"""Volumes and series with known answers, for tests and benchmarks."""

from functools import lru_cache

import numpy as np
from scipy import ndimage
from skimage import data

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


def sections(seed=0, step=10, n_planes=21, side=256):
    """Like serial sections: small blobs that are cut far apart, and aligned to a few pixels.

    The textures are photographs of gravel and grass, with a new piece and turn in each section.
    """
    random = np.random.default_rng(seed)
    noise = random.standard_normal((n_planes, side + 8, side + 8))
    blobs = ndimage.gaussian_filter(noise, (14 / step, 14, 14), mode="wrap")
    shifts = random.integers(0, 7, (n_planes, 2))
    blobs = np.stack(
        [b[y : y + side, x : x + side] for b, (y, x) in zip(blobs, shifts, strict=True)]
    )
    truth = (1 + (blobs > np.quantile(blobs, 0.75))).astype(np.uint8)

    def piece(photograph):
        top, left = random.integers(0, 512 - side, 2)
        part = np.rot90(photograph[top : top + side, left : left + side], random.integers(4))
        return (part - part.mean()) / part.std()

    photographs = data.gravel(), data.grass()
    image = np.stack([np.choose(own - 1, [*map(piece, photographs)]) for own in truth])
    return image.astype(np.float32), truth


def every_fifth(truth, seed=0):
    """Three strokes of 5 × 25 pixels inside each class, on every fifth plane."""
    random, painted = np.random.default_rng(seed), np.zeros_like(truth)
    for own, strokes in zip(truth[::5], painted[::5], strict=True):
        for label in np.unique(own):
            inside = np.argwhere(ndimage.minimum_filter(own == label, (11, 29), mode="constant"))
            for row, column in random.choice(inside, 3) if len(inside) else ():
                strokes[row - 2 : row + 3, column - 12 : column + 13] = label
    return painted
