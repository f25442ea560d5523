"""The figures of docs/accuracy/exponent.md on objects and classes. Arguments name parts."""

import resource
import subprocess
import sys

import numpy as np

from napari_regularity import phantom, synthesize
from tests.benchmarks.report import best_times, table
from tests.fields import quietly
from tests.objects import covered, grid, measured, objects_on_ground

EXPONENTS = (0.2, 0.35, 0.5, 0.65, 0.8)


def objects():
    def row(side, discs, c2, n_fields):
        labels, parts = grid((1040, 1040), side, discs=discs), []
        for n in range(n_fields * len(EXPONENTS)):
            h = EXPONENTS[n % len(EXPONENTS)]
            found = measured(objects_on_ground(labels, h, c2, seed=7000 + n), labels)
            widths = found["h_high"] - found["h_low"]
            errors = found["h"] - h, found["c2"] - c2
            parts.append([*errors, widths / 2, covered(found, "h", h), covered(found, "c2", c2)])
        means = np.reshape(np.mean(parts, axis=-1), (n_fields, len(EXPONENTS), -1)).mean(axis=0)
        _, bias, half, *shares = means.mean(axis=0)
        name = f"{side}, {'disc' if discs else 'square'}"
        count = labels.max() * len(parts)
        return name, c2, count, np.abs(means[:, 0]).max(), half, bias, *(100 * s for s in shares)

    cases = [
        (12, False),
        (12, True),
        (22, False),
        (32, True),
        (32, False),
        (64, False),
        (128, False),
        (256, False),
    ]
    rows = [(*case, 0, 1 + case[0] // 100) for case in cases]
    rows += [(side, False, -0.04, 1 + side // 100) for side in (32, 64, 256)]
    header = ["Side", "c2", "Objects", "Largest bias of h", "Half-width of h", "Bias of c2"]
    table("Objects", [*header, "h covered, %", "c2 covered, %"], (row(*case) for case in rows))


def classes():
    def row(name, count, side, n_fields):
        hits, halves = [], []
        for seed in range(9000, 9000 + n_fields):
            random = np.random.default_rng(seed)
            gap = random.uniform(0.1, 0.4) if count == 2 else random.uniform(0.17, 0.24)
            h = random.uniform(0.1, 0.9 - gap * (count - 1)) + gap * np.arange(count)
            layout = phantom(name, (side, side), seed=seed)
            found = quietly(
                synthesize(random.permutation(h)[layout - 1], seed=seed), count, method="tv"
            ).regions
            known = np.isfinite(found["h"])
            hits.extend(covered(found, "h", h)[known])
            halves.extend((found["h_high"] - found["h_low"])[known] / 2)
        return name, side, len(hits), 100 * np.mean(hits), np.median(halves), np.max(halves)

    cases = [
        ("ellipse", 2, 128, 200), ("ellipse", 2, 256, 200), ("ellipse", 2, 512, 120),
        ("three_regions", 3, 384, 70), ("voronoi", 4, 512, 50), ("thin_shapes", 2, 384, 60),
    ]  # fmt: skip
    header = ["Layout", "Side", "Classes", "Covered, %", "Median half-width", "Largest"]
    table("Intervals of segment", header, (row(*case) for case in cases))


def _large(count):
    image = np.tile(synthesize(np.full((1024, 1024), 0.5), seed=0), (4, 4))
    across = np.arange(4096, dtype=np.int32) * round(count**0.5) // 4096
    down = np.arange(4096, dtype=np.int32) * -(-count // (across[-1] + 1)) // 4096
    return image, down[:, None] * (across[-1] + 1) + across + 1


def _peak(count):
    measured(*_large(count))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def scale():
    def peak(count):
        code = f"from tests.benchmarks.measuring import _peak; _peak({count})"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    peaks = {count: peak(count) for count in (2, 100_000)}  # first, as a child inherits our peak
    cases = {count: _large(count) for count in peaks}
    times = best_times({n: lambda c=case: measured(*c) for n, case in cases.items()}, repeats=2)
    rows = ((cases[n][1].max(), t, t / times[2], peaks[n]) for n, t in times.items())
    table("A 4096² image", ["Objects", "Seconds", "Ratio", "Peak of the process, GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (objects, classes, scale)}
    for name in sys.argv[1:] or parts:
        parts[name]()
