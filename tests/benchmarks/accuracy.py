"""Errors of the paper's four methods, and of every automatic choice."""

import numpy as np

from napari_regularity import misclassification
from tests.benchmarks.report import shared_sets, table
from tests.fields import PAPER_METHODS, SHARED_SETS, enlarged, field, percent_wrong, quietly

SWEEPS = {
    "smooth": np.geomspace(4, 56, 12),
    "tv": np.geomspace(0.5, 4, 12),
    "tvw": np.geomspace(0.5, 4, 12),
    "potts": np.geomspace(0.1, 2, 14),
}


def own_sets():
    return {
        "0.5, 0.7 at 384×700": [field((0.5, 0.7), (384, 700), seed) for seed in range(4)],
        "0.6, 0.7 at 1024²": [field((0.6, 0.7), (1024, 1024), seed) for seed in range(2)],
        "0.3, 0.6 at 256²": [field((0.3, 0.6), (256, 256), seed) for seed in range(6)],
        "0.2, 0.4, 0.7 at 601×449": [field((0.2, 0.4, 0.7), (601, 449), s) for s in range(4)],
        "0.2 to 0.8, Voronoi": [field((0.2, 0.4, 0.6, 0.8), (512, 512), s) for s in range(4)],
        "0.4, 0.7, thin shapes": [
            field((0.4, 0.7), (512, 512), s, "thin_shapes") for s in range(4)
        ],
    }


def smoothness(sets):
    def cell(pairs, method):
        best = min(percent_wrong(pairs, method=method, smoothness=s) for s in SWEEPS[method])
        return f"{percent_wrong(pairs, method=method):.2f} ({best:.2f})"

    rows = ([name, *(cell(pairs, m) for m in PAPER_METHODS)] for name, pairs in sets.items())
    table("Percent wrong: automatic smoothness (best of a sweep)", ["Fields", *PAPER_METHODS], rows)

    pairs = [field((0.6, 0.7), (512, 512), seed) for seed in range(100, 130)]
    errors = {m: [percent_wrong([pair], method=m) for pair in pairs] for m in PAPER_METHODS}
    rows = ([m, np.mean(e), np.max(e)] for m, e in errors.items())
    table("Percent wrong on 30 fields with h = 0.6, 0.7", ["Method", "Mean", "Worst"], rows)


def counts(sets):
    def row(name, pairs):
        found = [len(quietly(image, "auto", method="tv").regions["h"]) for image, _ in pairs]
        warned = sum(bool(quietly(image, int(t.max()), method="tv").warnings) for image, t in pairs)
        scales = {quietly(image, scales="auto", method="tv").scales for image, _ in pairs}
        return name, ", ".join(map(str, found)), warned, ", ".join(map(str, scales))

    header = ["Fields", "Classes found", "Warned", "Scales chosen"]
    table("Automatic choices of tv", header, (row(*item) for item in sets.items()))

    def homogeneous(shape):
        images = (field((0.1 + 0.008 * seed,), shape, seed)[0] for seed in range(100))
        return sum(
            any("homogeneous" in w for w in quietly(image, method="tv").warnings)
            for image in images
        )

    rows = ([shape, homogeneous(shape)] for shape in [(512, 512), (256, 256), (130, 700)])
    table("Homogeneous fields, h from 0.1 to 0.9", ["Shape", "Warned, of 100"], rows)


def confidence(sets):
    def share(pairs, method):
        caught = errors = 0
        for image, truth in pairs:
            result = quietly(image, int(truth.max()), method=method)
            wrong = (result.labels != truth).ravel()
            least = np.argsort(result.confidence, axis=None, kind="stable")[: wrong.size // 10]
            caught, errors = caught + wrong[least].sum(), errors + wrong.sum()
        return f"{100 * caught / errors:.0f}"

    methods = [*PAPER_METHODS, "signature"]
    rows = ([name, *(share(pairs, m) for m in methods)] for name, pairs in sets.items())
    table("Percent of errors in the least confident tenth", ["Fields", *methods], rows)


def enlargement(sets):
    def row(name, h, pairs, factor, order):
        errors, offsets, scales = [], [], set()
        for n, pair in enumerate(pairs):
            image, truth = enlarged(*pair, factor, order, centred=n % 2 == 0)
            result = quietly(image, len(h), scales="auto", method="tv")
            errors.append(100 * misclassification(result.labels, truth))
            means = [result.regularity[truth == label + 1].mean() for label in range(len(h))]
            offsets.append(np.abs([result.regions["h"] - h, np.subtract(means, h)]).max(axis=1))
            scales.add(result.scales)
        kind = {0: "nearest", 1: "linear", 3: "cubic"}[order]
        worst = np.max(offsets, axis=0)
        return (
            name,
            f"{factor}× {kind}",
            *scales,
            percent_wrong(pairs, method="tv"),
            np.mean(errors),
            *worst,
        )

    known = SHARED_SETS | {"0.5, 0.7 at 384×700": (0.5, 0.7)}
    rows = (
        row(name, known[name], pairs, factor, order)
        for name, pairs in sets.items()
        if name in known
        for factor in (2, 4)
        for order in (0, 1, 3)
    )
    header = [
        "Fields",
        "Enlarged",
        "Scales",
        "Original's % wrong",
        "% wrong",
        "Worst h",
        "Worst map",
    ]
    table('Enlarged fields with scales="auto"', header, rows)


def main():
    sets = shared_sets(SHARED_SETS) | own_sets()
    for experiment in (smoothness, counts, confidence, enlargement):
        experiment(sets)


if __name__ == "__main__":
    main()
