"""Linked planes: accuracy, harm, strokes, time, cores and blocks. Name some to run only those."""

import os
import subprocess
import sys
import time
from functools import partial
from itertools import islice, starmap
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np

from napari_regularity import phantom, synthesize
from napari_regularity.estimation import survey
from napari_regularity.methods.paper import denoising
from napari_regularity.solvers.stack_tv import denoise_linked
from napari_regularity.solvers.tv import solve_tv
from tests.benchmarks.report import best_times, table
from tests.fields import field, quietly
from tests.volumes import discs, every_fifth, moving, sections, series, volume, wrong

SEEDS = range(3)
LARGE = 512, 2048, 2048


def both(cases, step=1, **options):
    """The mean percent wrong of planes alone, and linked."""
    link = {"linked_axes": 0, "spacing": (step, 1, 1)}
    errors = [[wrong(*case, **options, **own) for own in ({}, link)] for case in cases]
    return "{:.1f} → {:.1f}".format(*np.mean(errors, axis=0))


def accuracy():
    methods = "tv", "tvw", "potts", "smooth", "signature", "auto"
    cases = {
        f"Ellipsoid, h = {h[0]} and {h[1]}, step {step}": (
            [volume(h, step=step, seed=seed) for seed in SEEDS],
            step,
        )
        for h in ((0.5, 0.7), (0.6, 0.7))
        for step in (1, 4)
    }
    cases["Moving disc"] = [series(moving(), seed=seed) for seed in SEEDS], 1
    rows = ([name, *(both(*case, method=m) for m in methods)] for name, case in cases.items())
    table("Percent wrong, alone → linked", ["Case", *methods], rows)


def harm():
    methods, random = ("tv", "potts", "smooth", "signature"), np.random.default_rng(0)
    layouts = {
        "A cut": discs([(44, 44)] * 10 + [(84, 84)] * 10),
        "One frame elsewhere": discs([(44, 44)] * 6 + [(84, 84)] + [(44, 44)] * 6),
        "A jump every third frame": discs(random.uniform(30, 98, (7, 2)).repeat(3, axis=0)),
        "A jump every frame": discs(random.uniform(30, 98, (20, 2))),
        "Six pixels a frame": moving(12, 6),
    }
    cases = {
        name: ([series(truth, (0.4, 0.7), seed) for seed in SEEDS], 1)
        for name, truth in layouts.items()
    }
    far = [volume((0.4, 0.7), 128, 24, seed, n_planes=6) for seed in SEEDS]
    cases["Sections 24 pixels apart"] = far, 24
    rows = ([name, *(both(*case, method=m) for m in methods)] for name, case in cases.items())
    table("Percent wrong at h = 0.4 and 0.7, alone → linked", ["Case", *methods], rows)

    image, _ = series(discs([(64, 64)] * 20, [22] * 10 + [38] * 10), (0.5, 0.7))

    def row(method, axis):
        labels = quietly(image, method=method, linked_axes=axis).labels
        areas = (labels == 2).sum(axis=(1, 2))
        flicker = np.delete(np.mean(labels[1:] != labels[:-1], axis=(1, 2)), 9).mean()
        step = (areas[10] - areas[9]) / (np.median(areas[10:]) - np.median(areas[:10]))
        return method, axis is not None, 100 * flicker, 100 * step

    header = ["Method", "Linked", "% of pixels that flicker", "% of the growth in its frame"]
    rows = (row(method, axis) for method in ("tv", "signature") for axis in (None, 0))
    table("A still disc that grows at once", header, rows)


def strokes():
    def row(name, make, step):
        found = []
        for seed in SEEDS:
            image, truth = make(seed=seed)
            run = partial(wrong, image, truth, method="trained", scribbles=every_fifth(truth, seed))
            found.append([run(), run(linked_axes=0, spacing=(step, 1, 1))])
        return name, *np.mean(found, axis=0)

    rows = (
        row("Ellipsoid, h = 0.6 and 0.7", partial(volume, (0.6, 0.7)), 1),
        row("Photographs in sections 4 pixels apart", partial(sections, step=4), 4),
        row("The same 10 pixels apart", partial(sections, step=10), 10),
    )
    table("Percent wrong from strokes on every fifth plane", ["Case", "Alone", "Linked"], rows)


def speed():
    image, truth = volume(side=256, step=2, n_planes=32)

    def row(method, **options):
        runs = {
            axis: partial(quietly, image, method=method, linked_axes=axis, **options)
            for axis in (None, 0)
        }
        seconds = best_times(runs, 1)
        return method, seconds[None], seconds[0], seconds[0] / seconds[None]

    rows = [row(m) for m in ("tv", "tvw", "potts", "smooth", "signature", "multifractal", "auto")]
    rows.append(row("trained", scribbles=every_fifth(truth)))
    table("Seconds for 32 × 256 × 256", ["Method", "Alone", "Linked", "Ratio"], rows)


def cores():
    allowed = sorted(os.sched_getaffinity(0))

    def on(count, run):
        os.sched_setaffinity(0, allowed[:count])
        run()
        os.sched_setaffinity(0, allowed)

    def row(name, run, repeats):
        seconds = best_times({count: partial(on, count, run) for count in (2, 1)}, repeats)
        return name, seconds[1], seconds[2], seconds[1] / seconds[2]

    plane = np.tile(field((0.5, 0.7), (2048, 2048))[0], (4, 4))
    stack = _repeated(_pattern()[0], (96, 512, 512)).compute()
    with mock.patch.object(survey, "WHOLE_PIXELS", plane.size):
        flat, deep = (
            quietly(plane[:4096, :4096], method="tv"),
            quietly(stack, linked_axes=0, method="tv"),
        )
    problem = denoising._tv_problem(flat.assembly.samples[0].patch, None)
    planes = deep.assembly.samples[0].patch.stack
    problems, coupling = (
        [denoising._tv_problem(p, None) for p in planes.patches],
        denoising.slope_coupling(planes),
    )
    solve_3d = partial(denoise_linked, problems, coupling, 2, deep.smoothness, 0.15)
    runs = [
        ("The solver, 4096²", partial(solve_tv, problem, flat.smoothness, 0.15), 6),
        ("The solver, 96 × 512 × 512", solve_3d, 6),
        ("`segment` by tiles, 8192²", partial(quietly, plane), 1),
        ("`segment` by blocks, 96 × 512 × 512", partial(quietly, stack, linked_axes=0), 1),
    ]
    table("Seconds with `tv`", ["", "One core", "Two", "Ratio"], (row(*run) for run in runs))


def seams(methods=("tv", "signature", "trained")):
    # Shifted, so that the blocks meet in the middle of an ellipsoid.
    image, truth = (_repeated(each, (144, 864, 864))[:, 96:, 96:] for each in _pattern())

    def row(method):
        tiled = quietly(image, **_linked(method))
        with mock.patch.object(survey, "WHOLE_PIXELS", image.size):
            whole = quietly(image.compute(), classes=tiled.classes).labels
        labels = tiled.labels.compute()
        differs, found = labels != whole, []
        for axis, chunks in enumerate(tiled.labels.chunks[:2]):
            cuts = np.cumsum(chunks)[:-1]
            found.append(100 * differs.take([*cuts - 1, *cuts], axis).mean())
        return method, 100 * np.mean(labels != truth.compute()), 100 * differs.mean(), *found

    header = ["Method", "Wrong", "Unlike one piece", "In a block's last planes", "In its last rows"]
    table("Percent of voxels, by blocks in 144 × 768 × 768", header, map(row, methods))


def cluster():
    from distributed import Client

    image = _repeated(_pattern()[0], (96, 768, 768))
    result = quietly(image, linked_axes=0, method="tv")
    here = result.labels.compute()
    with Client(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as client:
        there = quietly(image, linked_axes=0, method="tv").labels.compute()
        peak = max(client.run(_peak).values())
    rows = [[np.prod(result.labels.numblocks), 100 * np.mean(here != there), peak]]
    table("On two workers", ["Blocks", "% unlike one process", "Peak GB of a worker"], rows)


def memory():
    """Each in a process of its own. All but the first stop after some blocks."""

    def row(method, n_blocks, axis=0):
        code = f"from tests.benchmarks.volumes import large; large({method!r}, {n_blocks}, {axis})"
        found = subprocess.check_output([sys.executable, "-c", code]).split()
        return method, axis is not None, *map(float, found)

    rows = starmap(row, [("tv", None), ("tv", 64, None), ("signature", 7), ("trained", 7)])
    table(
        f"A Dask volume of {LARGE}", ["Method", "Linked", "ns a voxel", "Peak GB", "% wrong"], rows
    )


def large(method, n_blocks, axis=0):
    pattern, truth = _pattern()
    result = quietly(_repeated(pattern, LARGE), **_linked(method) | {"linked_axes": axis})
    truth, start, voxels, errors = _repeated(truth, LARGE), time.perf_counter(), 0, []
    for index, labels, _ in islice(result.tiles(), n_blocks):
        voxels += labels.size
        errors.append(np.mean(labels[-1] != truth[index][-1].compute()))
    seconds = time.perf_counter() - start
    print(1e9 * seconds / voxels, _peak(), 100 * np.mean(errors))


def _linked(method):
    options = {"method": method, "linked_axes": 0}
    if method == "trained":
        pattern, truth = (each[16:32] for each in _pattern())
        options["classes"] = quietly(pattern, scribbles=every_fifth(truth), method=method).classes
    return options


def _peak():
    """In GB."""
    return 1024e-9 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _pattern():
    """16-bit planes of an ellipsoid, each a new field, so that making them takes little memory."""
    truth = phantom("ellipse", (48, 320, 320))
    planes = [synthesize(np.array([0.5, 0.7])[own - 1], seed=n) for n, own in enumerate(truth)]
    return (32768 + 2000 * np.stack(planes)).astype(np.uint16), truth


def _repeated(pattern, shape):
    """A lazy volume of the pattern and its mirror images, out of step with the blocks."""
    chunks = da.core.normalize_chunks((32, 256, 256), shape)
    return da.map_blocks(partial(_part, pattern), chunks=chunks, meta=pattern[:0, :0, :0])


def _part(pattern, block_info=None):
    for axis, span in enumerate(block_info[None]["array-location"]):
        period = 2 * pattern.shape[axis]
        index = np.arange(*span) % period
        pattern = pattern.take(np.minimum(index, period - 1 - index), axis)
    return pattern


PARTS = accuracy, harm, strokes, speed, cores, seams, cluster, memory

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
