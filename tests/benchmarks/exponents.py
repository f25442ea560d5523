"""How true h is, and how often its interval holds the truth. Arguments name parts."""

import sys

import numpy as np

from napari_regularity import estimate_regularity, phantom, synthesize
from tests.benchmarks.report import shared_sets, table
from tests.fields import SHARED_SETS, quietly

N_FIELDS = 200
SHAPES = [(512, 512), (384, 640), (400, 400), (571, 433)]
OPTIONS = [
    {},
    {"wavelet": "db3"},
    {"wavelet": "sym4"},
    {"wavelet": "haar"},
    {"scales": (1, 3)},
    {"scales": (2, 4)},
    {"scales": (2, 5)},
    {"wavelet": "db4", "scales": (2, 5)},
    {"scales": (3, 6)},
    {"method": "signature"},
]


def truth():
    def row(name, pairs):
        h, offsets = np.array(SHARED_SETS[name]), []
        for image, regions in pairs:
            result = quietly(image, len(h), method="tv")
            maps = result.regularity, estimate_regularity(image)
            means = [[m[regions == label + 1].mean() for label in range(len(h))] for m in maps]
            offsets.append(np.abs([result.regions["h"], *means] - h).max(axis=1))
        return name, *np.max(offsets, axis=0)

    rows = (row(*item) for item in shared_sets(SHARED_SETS).items())
    table("Largest error of h", ["Fields", "Table", "Denoised map", "Raw map"], rows)


def coverage(options, size=1, trend=16):
    found = [[] for _ in options]
    for seed in range(N_FIELDS):
        random = np.random.default_rng(seed)
        low = random.uniform(0.15, 0.55)
        h = np.array([low, low + random.uniform(0.2, 0.3)])[:: random.choice([1, -1])]
        regions = phantom("ellipse", tuple(size * n for n in SHAPES[seed % len(SHAPES)]))
        image = synthesize(h[regions - 1], seed=1000 + seed, trend=trend)
        for rows, option in zip(found, options, strict=True):
            regions = quietly(image, **{"method": "tv", **option}).regions
            rows.extend(np.transpose([regions[k] - np.sort(h) for k in ("h", "h_low", "h_high")]))

    def row(option, offsets):
        error, low, high = np.transpose(offsets)
        name = ", ".join(f"{key}={value!r}" for key, value in option.items()) or "defaults"
        covered = 100 * np.mean((low <= 0) & (high >= 0))
        return name, covered, np.nanmedian(error), np.nanmedian(high - low) / 2

    header = ["Options", "Covered, %", "Median error", "Median half-width"]
    title = f"Intervals of both regions in {N_FIELDS} fields, size × {size}, trend={trend}"
    table(title, header, map(row, options, found))


def options():
    coverage(OPTIONS)


def coarse():
    """With the default trend, the power law ends at scale 4."""
    coverage([{"scales": (3, 6)}], size=2, trend=64)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (truth, options, coarse)}
    for name in sys.argv[1:] or parts:
        parts[name]()
