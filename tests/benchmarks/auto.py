"""`auto`, given only the number of classes. Name some of its parts to run only those."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, lru_cache, partial
from unittest import mock

import loky
import numpy as np
from scipy import ndimage
from skimage import data
from skimage.feature import multiscale_basic_features

from napari_regularity import misclassification
from napari_regularity.methods import auto, mixture
from napari_regularity.methods.arguments import make_settings
from napari_regularity.methods.base import TrainingData
from napari_regularity.methods.clusters import ALGORITHM
from napari_regularity.pipeline.pipeline import Pipeline
from tests.benchmarks.report import best_times, shared_sets, table
from tests.fields import SHARED_SETS, field, quietly
from tests.painted import painter, real_sets

N_IMAGES = 4  # of each kind
MIXTURES = {
    "POOLING_RADIUS": (6.0, 8.0, 11.0),
    "EDGE_LENGTH": (2.0, 3.0, 4.5),
    "PRIOR_WEIGHT": (0.0, 0.3),
}
RULES = {
    "SHARP_EDGE": (2.2, 2.5, 2.8),
    "MIN_TEXTURE_GAIN": (0.02, 0.04, 0.08),
    "MIN_SHARED": (0.3, 0.4, 0.5),
    "DISTINCT_GAIN": (0.1, 0.15, 0.25),
    "MAX_SPREAD": (0.0, 0.8, 1.0),  # 0 turns its rule off
}


def kinds():
    return ["outex", *(name for name in real_sets() if "ultrasound" not in name), *painter().MORE]


def for_each_image(function, names):
    """An array of (kinds, images, ...), computed in a process for each core."""
    pairs = [each for name in names for each in itertools.islice(painter().images(name), N_IMAGES)]
    pool = loky.get_reusable_executor(env={"OMP_NUM_THREADS": "1"})
    values = np.array(list(pool.map(function, *zip(*pairs, strict=True))))
    return values.reshape(len(names), N_IMAGES, *values.shape[1:])


def count(truth):
    return max(2, len(np.unique(truth[truth > 0])))


def wrong(labels, truth):
    return 100 * misclassification(labels, truth, match=True)


def errors(image, truth):
    pipeline = Pipeline(image)

    def run(**arguments):
        return pipeline.segment(make_settings(**{"n_classes": count(truth)} | arguments))

    result = run()
    offered = [wrong(run(**split.arguments).labels, truth) for split in result.splits[1:]]
    chosen, signature = (wrong(r.labels, truth) for r in (result, run(method="signature")))
    return wrong(np.ones_like(truth), truth), signature, chosen, min(chosen, *offered)


def accuracy():
    header = ["Kind", "One class for all", "signature", "auto", "Best on offer"]
    means = for_each_image(errors, kinds()).mean(axis=1)
    rows = [[name, *row] for name, row in zip(kinds(), means, strict=True)]
    table("Percent wrong", header, [*rows, ["mean", *means.mean(axis=0)]])
    names = ["aerial", "real/ultrasound"]
    means = for_each_image(errors, names).mean(axis=1)
    table("Other kinds", header, ([name, *row] for name, row in zip(names, means, strict=True)))


def settings_in(grid):
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


class Remembered(auto.SplitStatistics):
    """Its statistics do not depend on the limits, so each is computed once."""

    explained = lru_cache(auto.SplitStatistics.explained)
    shared_information = lru_cache(auto.SplitStatistics.shared_information)
    width = property(lru_cache(auto.SplitStatistics.width.fget))
    is_split = property(lru_cache(auto.SplitStatistics.is_split.fget))


def errors_of_all_constants(image, truth):
    """The percent wrong for each setting of the mixture, and each setting of the rules."""
    pipeline = Pipeline(image)

    @cache
    def run(candidate):
        more = (
            {}
            if candidate.detail == 1
            else {"smoothness": run(auto.TEXTURE).smoothness / candidate.detail}
        )
        return pipeline.segment(
            make_settings(n_classes=count(truth), **candidate.arguments, **more)
        )

    @cache
    def split(candidate):
        return Remembered([run(candidate).assembly.samples[0].patch], [run(candidate).labels])

    (patch,), settings = split(auto.GENERAL).patches, run(auto.GENERAL).fitted.settings
    has_bursts = auto._has_bursts(split(auto.TEXTURE).patches)
    found, error = [], cache(lambda split: wrong(split.pixel_labels[0], truth))
    for constants in settings_in(MIXTURES):
        with mock.patch.multiple(mixture, **constants):
            model = ALGORITHM.fit(TrainingData([patch], [None]), settings)
            general = Remembered([patch], [ALGORITHM.label(patch, model, settings, None)])

        def splitter(candidate, general=general):
            return general if candidate is auto.GENERAL else split(candidate)

        found.append([])
        with mock.patch.dict(vars(auto), _has_bursts=lambda _: has_bursts):
            for limits in settings_in(RULES):
                vars(auto).update(limits)
                found[-1].append(error(splitter(auto.choose_candidate(splitter))))
    return found


def left_out():
    """Choose the constants on all other kinds, and measure on the one that was left out."""
    means = for_each_image(errors_of_all_constants, kinds()).mean(axis=1).reshape(len(kinds()), -1)
    best = [np.delete(means, n, axis=0).mean(axis=0).argmin() for n in range(len(means))]
    held_out = means[np.arange(len(means)), best]
    rows = [*zip(kinds(), held_out, means.mean(axis=1), strict=True)]
    header = ["Kind", "Constants chosen on the other kinds", "Mean over all constants"]
    table("Percent wrong", header, [*rows, ["mean", held_out.mean(), means.mean()]])


def changes(image, truth):
    """The percent of labels that change, as they are numbered and once they are paired."""
    labels, percents = quietly(image, count(truth)).labels, []
    for view in (np.s_[:, ::-1], np.s_[::-1], np.s_[1:, 1:], np.s_[:-1, :-1]):
        other = quietly(image[view], count(truth)).labels
        percents.append([100 * np.mean(other != labels[view]), wrong(other, labels[view])])
    return percents


def stability():
    counts = (for_each_image(changes, kinds()) > 10).sum(axis=(0, 1))
    names = (
        "Mirrored left to right",
        "Mirrored top to bottom",
        "Less the first row and column",
        "Less the last",
    )
    table(
        f"Of {N_IMAGES * len(kinds())} images, those in which over a tenth of the labels change",
        ["Image", "As numbered", "With the classes paired"],
        ([name, *row] for name, row in zip(names, counts, strict=True)),
    )


def soft_and_noisy(image):
    blurred = ndimage.gaussian_filter(image.astype(float), 1)
    return blurred + np.random.default_rng(0).normal(0, np.diff(blurred).std(), image.shape)


def fields():
    def mean(pairs):
        return np.mean([wrong(quietly(image, count(t)).labels, t) for image, t in pairs])

    rows = (
        [name, mean(pairs), mean([(soft_and_noisy(image), t) for image, t in pairs])]
        for name, pairs in shared_sets(SHARED_SETS).items()
    )
    table("Percent wrong", ["Fields", "Clean", "A blur of 1 pixel, and noise"], rows)


def speed():
    """A tissue is settled by the first rule that can, and a mosaic needs `signature` too."""
    h = (0.5, 0.7)
    images = {
        "A colour megapixel of tissue": np.tile(data.immunohistochemistry(), (2, 2, 1)),
        "A colour megapixel of fields": np.dstack([field(h, (1024, 1024), n)[0] for n in range(3)]),
    }
    rows = []
    for name, image in images.items():
        times = best_times(
            {
                "features": partial(multiscale_basic_features, image, channel_axis=-1),
                "labels": partial(quietly, image),
                "pictures": lambda image=image: quietly(image).splits,
            },
            5,
        )
        rows.append(
            [name, times["labels"], *(times[k] / times["features"] for k in ("labels", "pictures"))]
        )
    table(
        "Beside scikit-image's features", ["Image", "Seconds", "Ratio", "With all pictures"], rows
    )


def growth():
    """The larger pair ends above the size from which an image is labelled in tiles."""
    patterns = {
        "Tissue": data.immunohistochemistry(),
        "A field": field((0.5, 0.7), (1024, 1024))[0],
    }

    def seconds(pattern, side):
        pad = [(0, side), (0, side)] + [(0, 0)] * (pattern.ndim - 2)
        image = np.pad(pattern, pad, "symmetric")[:side, :side].copy()
        start = time.perf_counter()
        result = quietly(image)
        labelled = time.perf_counter()
        _ = result.regularity, result.regions
        return labelled - start, time.perf_counter() - start

    rows = []
    for name, pattern in patterns.items():
        for sides in ((768, 2429), (1024, 3238)):
            small, large = np.min([[seconds(pattern, n) for n in sides] for _ in range(2)], axis=0)
            rows.append([name, f"{sides[0]}²", *(large / small)])
    table("Ten times the pixels", ["Image", "From", "Labels alone", "With map and table"], rows)


def first_process():
    """Whole processes, with an empty cache of compiled kernels and then with the one it left."""
    images = {
        "Tissue": "skimage.data.immunohistochemistry()",
        "A field": "synthesize(0.3 + 0.2 * phantom('ellipse'), seed=0)",
    }

    def seconds(image, cache_folder):
        code = f"import skimage.data; from napari_regularity import *; segment({image})"
        environment = os.environ | {"NUMBA_CACHE_DIR": cache_folder}
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)
        return time.perf_counter() - start

    def pair(image):
        with tempfile.TemporaryDirectory() as folder:
            return seconds(image, folder), seconds(image, folder)

    times = {
        name: np.min([pair(image) for _ in range(2)], axis=0) for name, image in images.items()
    }
    rows = ([name, first, later, first / later] for name, (first, later) in times.items())
    table("Seconds", ["Image", "First process", "Next process", "Ratio"], rows)


def main(names):
    parts = [speed, growth, first_process]
    if shared_sets(SHARED_SETS):
        parts += [fields, accuracy, stability, left_out]
    for part in parts:
        if part.__name__ in names or not names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
