"""Whole calls on default settings, as ratios within this run."""

import tracemalloc
from functools import partial

import pywt

from tests.benchmarks.report import best_times, table
from tests.fields import UNAIDED, field, quietly


def whole_call(image, **options):
    result = quietly(image, **options)
    return result.labels, result.regularity, result.regions


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    image, _ = field((0.5, 0.7), (512, 512))
    calls = {method: partial(whole_call, image, method=method) for method in UNAIDED}
    times = best_times(calls | {"pywt": partial(pywt.wavedec2, image, "db2", level=4)}, 20)
    rows = ([name, 1e3 * t, t / times["pywt"], t / times["tv"]] for name, t in times.items())
    table("512², labels, map and table", ["Call", "ms", "Over wavedec2", "Over tv"], rows)

    large, _ = field((0.5, 0.7), (1619, 1619))

    def growth(method):
        options = {"method": method, "smoothness": quietly(image, method=method).smoothness}
        pair = {"small": partial(whole_call, image, **options)}
        pair["large"] = partial(whole_call, large, **options)
        seconds = best_times(pair, 7)
        memory = {name: peak_memory(function) for name, function in pair.items()}
        per_pixel = memory["large"] / large.size
        return method, *(m["large"] / m["small"] for m in (seconds, memory)), per_pixel

    header = ["Method", "Time", "Peak memory", "Bytes per pixel"]
    table("Ten times the pixels at the same smoothness", header, map(growth, UNAIDED))


if __name__ == "__main__":
    main()
