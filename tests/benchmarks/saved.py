"""Whether saved classes give the same pixels the same labels, in percent of labels that change.

Name parts to run only those: ``python -m tests.benchmarks.saved same_image folders``.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from skimage.transform import downscale_local_mean, rescale

from napari_regularity import misclassification, train
from napari_regularity.exceptions import suppress_warnings
from tests.benchmarks.report import table
from tests.fields import quietly
from tests.painted import painter
from tests.shared_data import DATA

SIDE = 512
METHODS = (
    "trained",
    "auto",
    "signature",
    "clusters",
    "tv",
    "tvw",
    "potts",
    "smooth",
    "multifractal",
)
VALUES = {
    "16 bits": lambda image: image.astype(np.uint16) * 257,
    "Gain": lambda image: 0.7 * image,
    "Gain and offset, rounded": lambda image: np.rint(11.3 * image + 500).astype(np.uint16),
}
# By how much the pixels get wider.
SIZES = {
    "Pixels half as wide": (0.5, lambda x, axis: rescale(x, 2, order=1, channel_axis=axis)),
    "A quarter wider": (1.25, lambda x, axis: rescale(x, 0.8, channel_axis=axis)),
    "Twice as wide": (2, lambda x, axis: downscale_local_mean(x, (2, 2, 1)[: x.ndim])),
}
COLUMNS = ["Worst quarter", *VALUES, *SIZES]


def images(name):
    """The middle of the first four images of a set, in a size that all the zooms divide."""
    for image, truth in list(painter().images(name))[:4]:
        sides = [min(SIDE, n) // 10 * 10 for n in truth.shape]
        window = tuple(
            slice((n - s) // 2, (n + s) // 2) for n, s in zip(truth.shape, sides, strict=True)
        )
        if len(np.unique(truth[window][truth[window] > 0])) > 1:
            yield image[window], truth[window]


def quarters(shape):
    rows, columns = ((slice(n // 2), slice(n // 2, None)) for n in shape)
    return [(row, column) for row in rows for column in columns]


def changes(image, classes):
    def label(pixels, size=1):
        return quietly(pixels, classes=classes, pixel_size=size).labels

    whole, axis = label(image), -1 if image.ndim == 3 else None
    changed = [max(np.mean(label(image[q]) != whole[q]) for q in quarters(whole.shape))]
    changed += [np.mean(label(change(image)) != whole) for change in VALUES.values()]
    for size, change in SIZES.values():
        labels = label(change(image.astype(float), axis), size)
        rows, columns = (((np.arange(n) + 0.5) * size).astype(int) for n in labels.shape)
        changed.append(np.mean(labels != whole[np.ix_(rows, columns)]))
    return 100 * np.array(changed)


def learn(image, truth, method):
    if method == "trained":
        return train([image], [painter().first_strokes(truth, 0)], pixel_size=1)
    return quietly(image, len(np.unique(truth[truth > 0])), method=method, pixel_size=1).classes


def _of_set(name, method, number):
    with suppress_warnings():
        pairs = list(images(name))
        return changes(pairs[number % len(pairs)][0], learn(*pairs[0], method))


def _by_set(function):
    with ProcessPoolExecutor(2) as pool:
        return np.array(list(pool.map(function, painter().SETS + painter().MORE)))


def _report(title, number, methods):
    def rows():
        for method in methods:
            changed = _by_set(partial(_of_set, method=method, number=number))
            yield (
                method,
                *(
                    f"{a:.1f} ({b:.1f})"
                    for a, b in zip(changed.mean(0), changed.max(0), strict=True)
                ),
            )

    table(f"{title}: the mean over the sets (the worst set)", ["Method", *COLUMNS], rows())


def same_image():
    _report("The image that the classes were learned on", 0, METHODS)


def other_image():
    _report("Another image of its kind", 1, METHODS[:2])


def _folder(name, method):
    pairs = list(images(name))
    with suppress_warnings():
        count = max(len(np.unique(truth[truth > 0])) for _, truth in pairs)
        classes = train([image for image, _ in pairs], n_classes=count, method=method)
    labels = np.concatenate([quietly(image, classes=classes).labels.ravel() for image, _ in pairs])
    return 100 * misclassification(
        labels[None], np.concatenate([t.ravel() for _, t in pairs])[None]
    )


def folders():
    errors = np.array([_by_set(partial(_folder, method=method)) for method in METHODS[1:4]]).T
    rows = [
        *zip(painter().SETS + painter().MORE, *errors.T, strict=True),
        ("mean", *errors.mean(0)),
    ]
    table(
        "One set of classes for a set, without strokes: percent wrong", ["Set", *METHODS[1:4]], rows
    )


if __name__ == "__main__" and DATA.exists():
    for part in sys.argv[1:] or ["same_image", "other_image", "folders"]:
        globals()[part]()
