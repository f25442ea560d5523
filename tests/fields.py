"""Synthetic images with known answers, for tests and benchmarks."""

import warnings
from functools import lru_cache

import numpy as np
from scipy import ndimage
from skimage.transform import rescale

from napari_regularity import RegularityWarning, misclassification, phantom, segment, synthesize
from napari_regularity.exceptions import Kind, message_kind

PAPER_METHODS = ("smooth", "tv", "tvw", "potts")
UNAIDED = (*PAPER_METHODS, "signature")  # these split by h with no strokes
SHARED_SETS = {"fbm_05-07": (0.5, 0.7), "fbm_06-07": (0.6, 0.7), "fbm_02-04-07": (0.2, 0.4, 0.7)}


@lru_cache(maxsize=32)
def field(h=(0.3, 0.7), shape=(256, 256), seed=0, layout=None):
    """A read-only (image, truth), on the phantom with as many regions as `h` has values."""
    if len(h) == 1:
        truth = np.ones(shape, np.uint8)
    else:
        layouts = {2: "ellipse", 3: "three_regions", 4: "voronoi"}
        truth = phantom(layout or layouts[len(h)], shape, seed=seed)
    image = synthesize(np.array(h)[truth - 1], seed=seed)
    image.flags.writeable = truth.flags.writeable = False
    return image, truth


def quietly(*arguments, **options):
    """`segment` without Python warnings. They are still in `result.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegularityWarning)
        return segment(*arguments, **options)


def percent_wrong(pairs, **options):
    """The mean over (image, truth) pairs, with the truth's number of classes."""
    results = ((quietly(image, int(truth.max()), **options), truth) for image, truth in pairs)
    return 100 * np.mean([misclassification(result.labels, truth) for result, truth in results])


def enlarged(image, truth, factor, order, centred=True):
    """By scikit-image, which centres the new pixels on the old, or by SciPy, which does not."""
    image = image.astype(np.float32)
    if centred:
        image = rescale(image, factor, order=order, clip=False)
    else:
        image = ndimage.zoom(image, factor, order=order)
    return image, truth.repeat(factor, axis=0).repeat(factor, axis=1)


def strokes(truth, seed=0, length=40):
    """Three short horizontal strokes well inside each class."""
    random, painted = np.random.default_rng(seed), np.zeros_like(truth)
    for label in np.unique(truth):
        inside = ndimage.minimum_filter(truth == label, (15, length + 10), mode="constant")
        for row, column in random.choice(np.argwhere(inside), 3):
            painted[row - 2 : row + 3, column - length // 2 : column + length // 2] = label
    return painted


def misfits(result):
    """The warnings that say that saved classes do not fit the image."""
    return tuple(text for text in result.warnings if message_kind(text) is Kind.CLASSES_DO_NOT_FIT)
