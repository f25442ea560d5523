"""The figures of docs/accuracy/exponent.md on c2 and a varying h. Arguments name parts."""

import sys

import numpy as np
from scipy import fft

from napari_regularity import estimate_regularity, phantom, synthesize
from tests.benchmarks.report import best_times, shared_sets, table
from tests.convex import rms
from tests.fields import PAPER_METHODS, percent_wrong, quietly
from tests.objects import c2_of_p_leaders, measured, varying_h

SHAPE = (512, 512)


def _textbook_walk(c2, seed):
    """By another route: ω has the covariance ``c2 ln((r + 1) / L)``, and nothing is aliased."""
    lags = np.minimum(np.arange(SHAPE[0]), SHAPE[0] - np.arange(SHAPE[0]))
    distance = np.hypot(lags[:, None], lags)
    power = fft.fft2(np.log(np.maximum(SHAPE[0] / 2 / (distance + 1), 1))).real.clip(0)
    first, second = np.random.default_rng(seed).standard_normal((2, *SHAPE))
    logs = np.sqrt(-c2) * fft.ifft2(fft.fft2(first) * np.sqrt(power)).real
    distance[0, 0] = np.inf
    return fft.ifft2(fft.fft2(np.exp(logs) * second) * distance ** -(1.6 + c2)).real


def c2():
    def spread(values):
        return f"{np.mean(values):.4f} ± {np.std(values):.4f}"

    def row(value):
        ours = [synthesize(np.full(SHAPE, 0.6), c2=value, seed=100 + n) for n in range(20)]
        others = [_textbook_walk(value, n) for n in range(20)]
        found = [
            [measured(image, np.ones(SHAPE, bool))["c2"][0] for image in images]
            for images in (ours, others)
        ]
        return value, *map(spread, found), spread(list(map(c2_of_p_leaders, ours)))

    header = ["c2", "measure", "measure, on another synthesis", "p-leaders"]
    table("c2 of 20 fields of 512²", header, map(row, (0, -0.02, -0.04, -0.08)))
    for pairs in shared_sets(["mrw_002-008"]).values():
        layouts = [truth for _, truth in pairs] * 5
        ours = [(_two_walks(truth, n), truth) for n, truth in enumerate(layouts)]
        rows = (
            (name, *np.mean([measured(*pair)["c2"] for pair in some], axis=0),
             *(np.mean([c2_of_p_leaders(i, t == n) for i, t in some]) for n in (1, 2)))
            for name, some in (("mrw_*", pairs), ("synthesize", ours))
        )  # fmt: skip
        header = ["Fields", "measure, -0.02", "-0.08", "p-leaders, -0.02", "-0.08"]
        table("Against another program", header, rows)


def _two_walks(truth, seed):
    c2 = np.array([-0.02, -0.08])[truth - 1]
    return synthesize(np.full(truth.shape, 0.6), c2=c2, seed=200 + seed)


def method():
    ellipse = phantom("ellipse", SHAPE)
    sets = {"synthesize": [(_two_walks(t, n), t) for n, t in enumerate([ellipse, 3 - ellipse] * 5)]}
    sets |= shared_sets(["mrw_002-008"])

    def either_way(pairs, name):
        errors = np.array([percent_wrong([pair], method=name) for pair in pairs])
        return float(
            np.mean(errors if name == "multifractal" else np.minimum(errors, 100 - errors))
        )

    names = ("multifractal", "tv", "signature")
    rows = ((key, *(either_way(pairs, name) for name in names)) for key, pairs in sets.items())
    table("Percent wrong, c2 = -0.02 against -0.08", ["Fields", *names], rows)


def one_class():
    names = (*PAPER_METHODS, "signature", "multifractal", "clusters", "auto")

    def row(side):
        cases = [(h, value) for h in (0.3, 0.5, 0.6, 0.7, 0.8) for value in (-0.02, -0.04, -0.08)]
        images = [
            synthesize(np.full((side, side), h), c2=value, seed=300 + n)
            for n, (h, value) in enumerate(cases)
        ]
        counts = ([quietly(i, "auto", method=name).labels.max() for i in images] for name in names)
        return side, *(found.count(1) for found in counts)

    table("Of 15 homogeneous walks, taken for one class", ["Side", *names], map(row, (256, 512)))


def smooth():
    def row(name):
        h = varying_h(name)
        images = [synthesize(h, seed=seed) for seed in range(6)]
        maps = ([estimate_regularity(i, denoise=d) for i in images] for d in (None, "tv", "tgv"))
        raw, tv, tgv = (rms(np.array(found), h) for found in maps)
        weights = (0.5, 0.7, 1.0, 1.4)
        best = min(
            rms(np.array([estimate_regularity(i, denoise="tv", smoothness=w) for i in images]), h)
            for w in weights
        )
        return name, raw, tv, best, tgv

    names = ("ramp and disc", "steep ramp and small disc", "ramp", "hill", "two levels")
    table("rms error of the map", ["h", "Raw", "tv", "tv at its best", "tgv"], map(row, names))

    image, slope = synthesize(varying_h("ramp"), seed=0), 0.5 * 8 / 512
    runs = {d: lambda d=d: estimate_regularity(image, denoise=d) for d in (None, "tv", "tgv")}
    times = best_times(runs, repeats=3)
    rows = (
        (d, 100 * np.mean(np.abs(np.diff(runs[d]()[::8, ::8])) < slope / 4), times[d] / times[None])
        for d in ("tv", "tgv")
    )
    table("On the ramp", ["denoise", "Level steps, %", "Time over that of the raw map"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (c2, method, one_class, smooth)}
    for name in sys.argv[1:] or parts:
        parts[name]()
