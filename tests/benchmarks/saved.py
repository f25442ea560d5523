"""Whether saved classes give the same pixels the same labels, in percent of labels that change.

Name parts to run only those: ``python -m tests.benchmarks.saved same_image folders``.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from skimage.transform import downscale_local_mean, rescale, resize

from napari_regularity import misclassification, train
from napari_regularity.exceptions import suppress_warnings
from tests.benchmarks.report import table
from tests.fields import field, quietly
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
    "Twice as wide": (
        2,
        lambda x, axis: downscale_local_mean(
            x[: len(x) // 2 * 2, : x.shape[1] // 2 * 2], (2, 2, 1)[: x.ndim]
        ),
    ),
}
COLUMNS = ["Worst quarter", *VALUES, *SIZES]


def images(name):
    """The middle of the first four images of a set."""
    for image, truth in list(painter().images(name))[:4]:
        sides = [min(SIDE, n) for n in truth.shape]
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
        changed.append(np.mean(resize(labels, whole.shape, order=0) != whole))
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


def fields():
    """Regions that do differ in h, which is what the paper's methods are for."""
    pairs = [field((0.4, 0.7), (SIDE, SIDE), seed) for seed in range(3)]
    pairs = [(np.rint(128 + 25 * image).clip(0, 255), truth) for image, truth in pairs]
    with suppress_warnings():
        rows = [
            [
                method,
                *np.mean(
                    [changes(image, learn(image, truth, method)) for image, truth in pairs], 0
                ).round(1),
            ]
            for method in METHODS[:-1]
        ]
    table("Fields with h = 0.4 and 0.7", ["Method", *COLUMNS], rows)


def other_image():
    _report("Another image of its kind", 1, METHODS[:2])


def _folder(name, method):
    pairs = list(images(name))
    with suppress_warnings():
        count = max(len(np.unique(truth[truth > 0])) for _, truth in pairs)
        classes = train([image for image, _ in pairs], n_classes=count, method=method)
    labels = [quietly(image, classes=classes).labels.ravel() for image, _ in pairs]
    truths = [truth.ravel() for _, truth in pairs]
    return 100 * misclassification(np.hstack(labels)[None], np.hstack(truths)[None], match=True)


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
    for part in sys.argv[1:] or ["same_image", "fields", "other_image", "folders"]:
        globals()[part]()
