"""How true the table and the maps are on another program's fields."""

import numpy as np

from napari_regularity import estimate_regularity
from tests.benchmarks.report import shared_sets, table
from tests.fields import SHARED_SETS, quietly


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


if __name__ == "__main__":
    truth()
