"""`trained` under a simulated painter, on other images, and against scikit-image's recipe.

Name parts to run only those: ``python -m tests.benchmarks.trained speed others``.
"""

import resource
import sys
import time
from functools import partial

import dask.array as da
import numpy as np
from scipy import ndimage
from skimage import data, feature, future
from sklearn.ensemble import RandomForestClassifier

from napari_regularity import train
from napari_regularity.exceptions import suppress_warnings as no_warnings
from napari_regularity.methods.arguments import make_settings
from napari_regularity.pipeline.pipeline import Pipeline
from tests.benchmarks.report import best_times, table
from tests.fields import misfits, quietly
from tests.painted import errors_on_another, painter, real_sets, wrong
from tests.shared_data import DATA


def ours(image, **options):
    """Each call corrects the result of the one before, as in the viewer."""
    pipeline, settings = Pipeline(image), make_settings(scales="auto", **options)
    previous = None

    def label(strokes):
        nonlocal previous
        result = pipeline.segment(settings, strokes, previous=previous)
        previous = result.classes
        return result.labels

    return label


def forest(image):
    axis = -1 if image.ndim == 3 else None
    features = feature.multiscale_basic_features(image, channel_axis=axis)

    def label(strokes):
        trees = RandomForestClassifier(
            50, max_depth=10, max_samples=0.05, n_jobs=-1, random_state=0
        )
        return future.predict_segmenter(features, future.fit_segmenter(strokes, features, trees))

    return label


def errors(name, labeller, rounds, count=4):
    """For each image, the percent wrong at first and after each round of `count` strokes."""
    return [
        painter().errors(labeller(image), truth, seed, rounds, count)
        for seed, (image, truth) in enumerate(painter().images(name))
    ]


def painted(name, labeller, rounds):
    return np.mean(errors(name, labeller, rounds), axis=0)


def by_set(title, columns, names=None):
    """Each column gives some figures for the name of a set."""
    found = []

    def rows():
        for name in names or painter().SETS:
            found.append([np.atleast_1d(column(name)) for column in columns.values()])
            yield name, *map(_joined, found[-1])
        yield "mean", *(_joined(np.mean(each, axis=0)) for each in zip(*found, strict=True))

    table(title, ["Set", *columns], rows())


def _joined(values):
    return " / ".join(f"{value:.1f}" for value in values)


def corrections(title, rounds, count, shown):
    steps = []

    def means(name):
        found = errors(name, partial(ours, method="trained"), rounds, count)
        steps.extend(np.diff(found).ravel())
        return np.mean(found, axis=0)[shown]

    by_set(title, {"trained": means}, painter().SETS + painter().MORE)
    harmful = np.mean(np.greater(steps, 1))
    print(f"\n{harmful:.1%} of {len(steps)} steps cost over a point, the worst {max(steps):.1f}.")


def strokes():
    corrections("Percent wrong at first, and after 1, 2 and 5 rounds", 5, 4, [0, 1, 2, 5])


def single():
    corrections("Percent wrong after eight single strokes", 8, 1, [8])


def in_turn():
    """The first strokes come one at a time: class by class in every other image, or else mixed."""

    def error(seed, image, truth):
        paint, label, pieces = painter().first_strokes(truth, seed), ours(image), []
        for value in np.unique(paint)[1:]:
            numbers, count = ndimage.label(paint == value, np.ones((3, 3)))
            pieces += [(n, value, numbers == n) for n in range(1, count + 1)]
        pieces.sort(key=lambda piece: piece[1::-1] if seed % 2 else piece[:2])
        for so_far in np.logical_or.accumulate([inside for _, _, inside in pieces]):
            if len(np.unique(paint[so_far])) > 1:
                labels = label(paint * so_far)
        return wrong(ours(image)(paint), truth), wrong(labels, truth)

    def means(name):
        return np.mean([error(n, *pair) for n, pair in enumerate(painter().images(name))], axis=0)

    title = "Percent wrong with the first strokes all at once, and one at a time"
    by_set(title, {"trained": means}, painter().SETS + painter().MORE)


def second():
    """Each image is corrected, after the next one of its set has had the first strokes."""

    def row(count):
        found = []
        for name in painter().SETS + painter().MORE:
            pairs = list(painter().images(name))
            for n, (pair, taught) in enumerate(zip(pairs, pairs[1:] + pairs[:1], strict=True)):
                if {*np.unique(pair[1])} <= {0, *np.unique(taught[1])}:
                    found.append(errors_on_another(taught, pair, n, 4, count))
        steps = np.diff(found)
        means = _joined(np.mean(found, axis=0))
        return count, len(found), means, 100 * np.mean(steps > 1), steps.max()

    header = ["Strokes a step", "Images", "Percent wrong", "% that cost over a point", "Worst"]
    table("Four steps of corrections on a second image", header, map(row, (1, 4)))


def peers():
    signature = partial(ours, method="signature", brightness=True)
    columns = {
        "signature": lambda name: painted(name, signature, 2)[[0, 2]],
        "forest": lambda name: painted(name, forest, 2)[[0, 2]],
    }
    by_set("Percent wrong at first and after 2 rounds", columns)


def network():
    labeller = partial(ours, method="trained", features="pretrained")
    columns = {"pretrained": lambda name: painted(name, labeller, 2)[[0, 2]]}
    by_set("Percent wrong at first and after 2 rounds", columns)


def others():
    def error(name, intensity):
        pairs = list(painter().images(name))
        count = 2 if len(pairs) == 4 else 3
        found = []
        for taught, rest in ((pairs[:count], pairs[count:]), (pairs[-count:], pairs[:-count])):
            paint = [painter().first_strokes(truth, n) for n, (_, truth) in enumerate(taught)]
            classes = train([image for image, _ in taught], paint, intensity=intensity)
            results = [(quietly(image, classes=classes), truth) for image, truth in rest]
            found += [(wrong(r.labels, truth), 100 * bool(misfits(r))) for r, truth in results]
        return np.mean(found, axis=0)

    columns = {kind: partial(error, intensity=kind) for kind in ("relative", "absolute")}
    by_set("Unpainted images: percent wrong / percent that warn", columns, real_sets())


def six_classes():
    """A colour megapixel of six photographs, first strokes, and those with one more in turn."""
    photographs = data.immunohistochemistry(), data.astronaut()
    tints = {data.brick: (1, 0.8, 0.7), data.grass: (0.8, 1, 0.7), data.gravel: (0.9, 0.9, 0.9)}
    grey = [load()[..., None] * tint for load, tint in (tints | {data.moon: (0.8, 0.8, 1)}).items()]
    truth = np.kron(np.arange(1, 7).reshape(2, 3), np.ones((512, 342)))[:, :1024].astype(np.uint8)
    tiled = [np.tile(each, (2, 2, 1)).astype(np.uint8) for each in (*photographs, *grey)]
    paints = [0 * truth]
    for row in (100, 250, 400, 612, 762, 912):
        for column in (140, 480, 820):
            paints[0][row : row + 7, column : column + 61] = truth[row, column]
    for n in range(9):
        paints.append(paints[-1].copy())
        where = np.s_[50 + 110 * n : 57 + 110 * n, 290 + 342 * (n % 2) : 331 + 342 * (n % 2)]
        paints[-1][where] = truth[where]
    return np.choose(truth[..., None] - 1, tiled), paints[0], paints[1:]


def speed():
    def whole(image, paint):
        return quietly(image, scribbles=paint, method="trained").labels

    image, paint, further = six_classes()
    label, further = ours(image, method="trained"), iter(further)
    label(paint)
    calls = {
        "whole run": partial(whole, image, paint),
        "a further stroke": lambda: label(next(further)),
    }
    times = best_times(calls, 8)
    large = np.tile(image, (4, 4, 1))[:3160, :3160], np.pad(paint, (0, 3160 - 1024))
    calls = {
        "ten times the pixels": partial(whole, *large),
        "scikit-image's recipe": lambda: forest(image)(paint),
    }
    times |= best_times(calls, 0)
    rows = ([name, seconds, seconds / times["whole run"]] for name, seconds in times.items())
    table("1024² in colour, six classes", ["Call", "Seconds", "Over a whole run"], rows)


def large():
    """First, since the peak of a process never falls."""
    side, tile = 8192, data.immunohistochemistry()
    image = da.tile(da.from_array(tile), (side // 512, side // 512, 1))
    paint = np.zeros((1024, 1024), np.uint8)
    paint[100:107, 60:240], paint[400:407, 300:480] = 1, 2
    strokes = da.pad(da.from_array(paint), (0, side - 1024)).rechunk(1024)
    start, differing = time.perf_counter(), []
    result = quietly(image, scribbles=strokes, method="trained")
    for (rows, columns), labels, _ in result.tiles():
        # The image repeats, so away from its edges and the strokes a seam shows as a difference.
        if min(rows.start, columns.start) >= 1024 and max(rows.stop, columns.stop) < side:
            middle = tuple(np.array(labels.shape) // 1024 * 512)
            inner = labels[middle[0] : middle[0] + 512, middle[1] : middle[1] + 512]
            differing.append(np.mean(labels != np.tile(inner, np.array(labels.shape) // 512)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = time.perf_counter() - start, peak, 100 * np.mean(differing)
    table(f"{side}² in colour, by tiles", ["Seconds", "Peak GB", "% unlike a tile's middle"], [row])


if __name__ == "__main__":
    with no_warnings():
        for part in sys.argv[1:] or [
            "large",
            "speed",
            "strokes",
            "single",
            "in_turn",
            "second",
            "peers",
            "others",
            "network",
        ]:
            if part in ("large", "speed") or DATA.exists():
                globals()[part]()
