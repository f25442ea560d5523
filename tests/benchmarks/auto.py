"""`auto` and its alternatives, given only the number of classes."""

from functools import partial

import numpy as np
from scipy import ndimage

from napari_regularity import misclassification
from tests.benchmarks.report import best_times, shared_sets, table
from tests.benchmarks.trained import by_set
from tests.fields import SHARED_SETS, field, quietly
from tests.painted import painter, real_sets


def figures(pairs):
    """Percent wrong for three methods and for the best split offered, and percent that warn."""
    found = []
    for image, truth in pairs:
        count = max(2, len(np.unique(truth[truth > 0])))
        result = quietly(image, count, method="auto")
        splits = [quietly(image, count, method=m, scales="auto") for m in ("tv", "signature")]
        splits += [result, *(quietly(image, **other) for other in result.alternatives)]
        errors = [misclassification(each.labels, truth, match=True) for each in splits]
        found.append((*errors[:3], min(errors[2:]), bool(result.warnings)))
    return 100 * np.mean(found, axis=0)


def soft_and_noisy(image):
    blurred = ndimage.gaussian_filter(image.astype(float), 1)
    return blurred + np.random.default_rng(0).normal(0, np.diff(blurred).std(), image.shape)


def main():
    image = field((0.5, 0.7), (512, 512))[0]
    calls = {m: partial(quietly, image, method=m, scales="auto") for m in ("signature", "auto")}
    times = best_times(calls, 5)
    table(
        "512²",
        ["Method", "ms", "Over signature"],
        ([m, 1e3 * t, t / times["signature"]] for m, t in times.items()),
    )
    if not (sets := shared_sets(SHARED_SETS)):
        return

    def errors(pairs):
        results = ((quietly(image, int(t.max()), method="auto"), t) for image, t in pairs)
        return 100 * np.mean([misclassification(r.labels, t, match=True) for r, t in results])

    rows = (
        [name, errors(pairs), errors([(soft_and_noisy(i), t) for i, t in pairs])]
        for name, pairs in sets.items()
    )
    table("Percent wrong", ["Fields", "Clean", "A blur of 1 pixel, and noise"], rows)
    names = ["outex", *(name for name in real_sets() if "ultrasound" not in name)]
    columns = {
        "tv / signature / auto / best offered / warns": lambda name: figures(painter().images(name))
    }
    by_set("Percent wrong, and percent of images with a warning", columns, names)
    by_set("Kinds that no rule was set on", columns, ["aerial", "real/ultrasound"])


if __name__ == "__main__":
    main()
