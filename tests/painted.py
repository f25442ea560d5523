"""The simulated painter and its sets of real images, which are kept outside the project."""

import importlib.util
from functools import cache

import numpy as np

from napari_regularity.methods.arguments import make_settings
from napari_regularity.pipeline.pipeline import Pipeline
from tests.shared_data import DATA, shared


@cache
def painter():
    shared("real")
    spec = importlib.util.spec_from_file_location("painter", DATA.parent / "painter.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def real_sets():
    return [name for name in painter().SETS if name.startswith("real/")]


def wrong(labels, truth):
    """In percent of the pixels that have a truth."""
    return 100 * float(np.mean((labels != truth)[truth > 0]))


def errors_on_another(taught, pair, seed, rounds, count):
    """Percent wrong in `pair` after first strokes on `taught`, and after each correction in it."""
    others = [(Pipeline(taught[0]), painter().first_strokes(taught[1], seed))]
    pipeline, truth, settings = Pipeline(pair[0]), pair[1], make_settings(method="trained")
    results, paint = [pipeline.segment(settings, others=others)], 0 * truth
    for done in range(rounds):
        last = results[-1]
        paint = painter().corrected(paint, last.labels, truth, 1000 * seed + done, count)
        results.append(pipeline.segment(settings, paint, others=others, previous=last.classes))
    return [wrong(result.labels, truth) for result in results]
