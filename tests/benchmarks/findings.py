"""Shares from answered points, the widths of bands, and the memory of a study.

Name parts to run only those: ``python -m tests.benchmarks.findings bands``.
"""

import resource
import sys
import tempfile
from pathlib import Path

import napari
import numpy as np
import tifffile
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from napari_regularity import estimate_shares, sample_points
from napari_regularity.images.geometry import Grid
from napari_regularity.measurement.bands import measure_bands
from tests.benchmarks.report import table
from tests.fields import field, quietly
from tests.painted import painter
from tests.shared_data import DATA
from tests.widgets.driving import PLUGIN, isolate_settings, run, settle, skip_warm_up

N_POINTS, REPEATS = 200, 200


def painted(image, truth):
    return quietly(image, scribbles=painter().first_strokes(truth, 0), method="trained")


def maps():
    """The first image of each kind under its own strokes, and the last under the same classes."""
    for name in painter().SETS[2:]:
        (image, truth), *_, (other, other_truth) = painter().images(name)
        result = painted(image, truth)
        yield f"{name}, painted", result.labels * (truth > 0), truth
        labels = quietly(other, classes=result.classes).labels
        yield f"{name}, unpainted", labels * (other_truth > 0), other_truth


def check(labels, truth, count=N_POINTS):
    """For each true class: its share, the bias, how often intervals hold, and their width."""
    classes, counts = np.unique(truth[labels > 0], return_counts=True)
    true, accuracy = counts / counts.sum(), np.mean((labels == truth)[labels > 0])
    rows = []
    for seed in range(REPEATS):
        points = sample_points(labels, N_POINTS, seed)[:count]
        names = dict.fromkeys(classes.tolist(), "")
        found = estimate_shares(labels, points, truth[tuple(points.T)], names=names)
        keys = "share", "share_low", "share_high", "accuracy_low", "accuracy_high"
        rows.append([found[key][np.isin(found["label"], classes)] for key in keys])
    share, low, high, accuracy_low, accuracy_high = np.moveaxis(rows, 1, 0)
    return {
        "share": 100 * true,
        "bias": 100 * np.abs(share.mean(axis=0) - true),
        "holds": 100 * np.mean((low <= true) & (true <= high), axis=0),
        "width": np.mean(high - low, axis=0),
        "plain": 2 * 1.96 * np.sqrt(true * (1 - true) / count),
        "accuracy": 100 * np.mean((accuracy_low <= accuracy) & (accuracy <= accuracy_high)),
    }


def summary(found):
    ratio = found["width"].sum() / found["plain"].sum()
    return [found["bias"].max(), found["holds"].mean(), ratio, found["accuracy"]]


def points():
    pairs = {name: (labels, truth) for name, labels, truth in maps()}
    rows = {name: summary(check(*pair)) for name, pair in pairs.items()}
    rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
    header = ["Map", "Largest bias, points", "% that hold", "Width over plain", "% for accuracy"]
    table(f"{N_POINTS} points, {REPEATS} samples", header, ([k, *v] for k, v in rows.items()))

    labels, truth = pairs["real/forest, unpainted"]
    early = ([count, *summary(check(labels, truth, count))] for count in (20, 50, 100))
    table("Stopping early, on the unpainted forest", ["Points", *header[1:]], early)

    def rare(share, is_mapped):
        rows, columns = np.indices(truth.shape)
        disc = np.hypot(rows - 200, columns - 300) < np.sqrt(share * truth.size / np.pi)
        mapped = np.where(np.roll(disc, 10, axis=0) & is_mapped, 9, labels)
        found = check(mapped, np.where(disc, 9, truth))
        return [is_mapped, *(found[key][-1] for key in ("share", "bias", "holds"))]

    cases = (rare(share, mapped) for share in (0.002, 0.01, 0.03) for mapped in (True, False))
    table("A rare class", ["On the map", "Share, %", "Bias, points", "% that hold"], cases)


def band(labels, label):
    return measure_bands(labels, Grid.plain(labels.ndim), [label]).get(label)


def bands():
    def rows():
        for number, (image, truth) in enumerate(painter().images("real/coating")):
            label, strokes = painter().labeller(image, "trained"), painter().first_strokes(truth, 0)
            first = label(strokes)
            corrected = label(painter().corrected(strokes, first, truth, 0))
            found = [band(labels, 2) for labels in (truth, first, corrected)]
            # The truth's unlabelled pixels are cracks in the oxide.
            true = np.sum(truth != 1) / truth.shape[1]
            yield number, true, *(each.widths[0] if each else "none" for each in found)

    header = ["Image", "Truth's area over width", "Truth", "First strokes", "One correction"]
    table("Thickness of the oxide, pixels", header, rows())

    paths = sorted((DATA / "scratch-assay").glob("*.jpeg"))
    frames = np.array([np.asarray(Image.open(path).convert("L")) for path in paths])

    def drifting(step):
        moved = np.array([frame[:, step * n : step * n + 1231] for n, frame in enumerate(frames)])
        found = band(quietly(moved, method="tv").labels, 1)
        return step, *found.widths, found.closing_rate(np.arange(4.0))

    header = ["Drift a frame", *(path.stem for path in paths), "Closing rate"]
    table("Width of a wound under drift, pixels", header, map(drifting, (0, 33, 100)))


def slides():
    pairs = list(painter().images("real/histology"))
    classes = painted(*pairs[0]).classes

    def rows():
        for number, (image, truth) in enumerate(pairs):
            maps = truth, quietly(image, classes=classes).labels, painted(image, truth).labels
            yield number, *(100 * np.mean(labels[truth > 0] == 2) for labels in maps)

    header = ["Slide", "Truth", "With the strokes of slide 0", "With its own strokes"]
    table("Share of tumour, percent", header, rows())


def study():
    """One viewer does the small study and then the large one, so that their peaks compare."""
    isolate_settings()
    skip_warm_up()
    viewer = napari.Viewer(show=False)
    titles = "Segment texture", "Texture study", "Measure regions"
    docks = segment, study, measure = [
        viewer.window.add_plugin_dock_widget(PLUGIN, title)[1] for title in titles
    ]
    segment.method.value, measure.pieces.value = "tv", True
    images = [field((0.4, 0.8), (256, 256), seed=seed)[0].astype(np.float32) for seed in range(5)]

    def peak(count):
        with tempfile.TemporaryDirectory() as folder:
            for number in range(count):
                (group := Path(folder, "ab"[number % 2])).mkdir(exist_ok=True)
                tifffile.imwrite(group / f"{number}.tif", images[number % len(images)])
            study.open_folder(folder)
            for _ in range(count // 2):
                settle(*docks)
                study.next.clicked()
                # As in napari's event loop. Otherwise closed layers stay alive.
                QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
            settle(*docks)
            run(study)
            measure.run_all.clicked()
            settle(*docks)
        samples = measure.findings.table["n"].sum()
        return count, samples, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024

    table("Peak memory of the viewer", ["Images", "Samples", "MiB"], map(peak, (10, 10, 100)))


if __name__ == "__main__":
    if not DATA.exists():
        print("The real images are left out: ../shared/data is not here.")
    for part in (points, bands, slides, study) if DATA.exists() else [study]:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
