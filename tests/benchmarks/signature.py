"""Errors and speed of `signature` on default settings."""

import imageio.v3 as iio
import numpy as np
from scipy import ndimage

from tests.benchmarks.accuracy import own_sets
from tests.benchmarks.report import shared_sets, table
from tests.fields import SHARED_SETS, field, quietly
from tests.shared_data import DATA
from tests.textures import (
    aerial,
    cloud,
    increments,
    outex,
    photographs,
    signature_error,
    slanted_strokes,
)

N_DRAWS = 6


def unsupervised(sets):
    def row(name, pairs):
        errors = [signature_error(*pair) for pair in pairs]
        blind = np.mean([signature_error(*pair, orientation=False) for pair in pairs])
        right = sum(
            len(quietly(image, "auto", method="signature").regions["h"]) == truth.max()
            for image, truth in pairs
        )
        return name, np.mean(errors), max(errors), blind, f"{right} of {len(pairs)}"

    header = ["Images", "Mean", "Worst", "Mean, no orientation", "Classes counted right"]
    table("Percent wrong without scribbles", header, (row(*item) for item in sets.items()))


def homogeneous():
    def row(side):
        images = (field((0.1 + 0.04 * seed,), (side, side), seed)[0] for seed in range(20))
        return side, sum(quietly(i, "auto", method="signature").labels.max() == 1 for i in images)

    table("Homogeneous fields", ["Side", "One class, of 20"], map(row, (128, 256, 512)))


def with_scribbles():
    def row(name, images, **options):
        given = [signature_error(*one, **options) for one in images if one[2] is not None]
        draws = [
            np.mean(
                [
                    signature_error(image, truth, slanted_strokes(truth, (n, draw)), **options)
                    for n, (image, truth, _) in enumerate(images)
                ]
            )
            for draw in range(N_DRAWS)
        ]
        spread = f"{min(draws):.1f} to {max(draws):.1f}"
        return name, np.mean(given) if given else "", np.mean(draws), spread

    rows = [
        row("Outex", outex()),
        row("Outex, brightness", outex(), brightness=True),
        row("Aerial, brightness", aerial(), channel_axis=-1, brightness=True),
        row("Clouds, brightness", [(*cloud(), None)], channel_axis=0, brightness=True),
    ]
    header = ["Images", "Given strokes", f"Mean of {N_DRAWS} new draws", "Range of the draws"]
    table("Percent wrong with scribbles", header, rows)


def scratch_assay():
    def row(path):
        image = iio.imread(path)
        wounds = [
            quietly(image, method="signature", scales=s).labels == 1 for s in ((1, 4), "auto")
        ]
        return path.stem, *(ndimage.label(wound)[1] for wound in wounds), 100 * wounds[0].mean()

    header = ["Frame", "Pieces, scales 1 to 4", "Pieces, automatic scales", "Percent of the frame"]
    table("The wound", header, map(row, sorted((DATA / "scratch-assay").glob("*.jpeg"))))


def main():
    sets = shared_sets([*SHARED_SETS, "fgn_05-09", "fgn_05-07", "fgn_05-06"])
    if DATA.exists():
        sets["Outex"] = [mosaic[:2] for mosaic in outex()]
    sets["Brick, grass, gravel"] = [photographs(seed) for seed in range(4)]
    sets["0.6, 0.7 at 512²"] = [field((0.6, 0.7), (512, 512), seed) for seed in range(10)]
    sets["Noises 0.5, 0.6 at 256²"] = [
        increments((0.5, 0.6), (0.6, 0.7), seed=s) for s in range(10)
    ]
    unsupervised(sets | own_sets())
    homogeneous()
    if DATA.exists():
        with_scribbles()
        scratch_assay()


if __name__ == "__main__":
    main()
