"""Labels, maps and tables stay those of the first release, which wrote ``pinned.npz``."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from napari_regularity import tiling
from napari_regularity.estimation import survey
from tests.fields import field, quietly, strokes

METHODS = ("smooth", "tv", "tvw", "potts", "signature")
WAYS = ("whole", "painted", "adjusted", "tiled")
IMAGE, TRUTH = field((0.3, 0.5, 0.8), (320, 384))


def outcome(method, way, monkeypatch):
    image, options = IMAGE, {"n_classes": 3, "method": method}
    if way == "painted":
        options = {"method": method, "scribbles": strokes(np.array([0, 9, 2, 5])[TRUTH])}
    elif way == "adjusted":
        first = quietly(image, **options)
        options = {"classes": first.classes, "smoothness": 0.7 * first.smoothness, "min_area": 99}
    elif way == "tiled":
        monkeypatch.setattr(tiling, "TILE", 192)
        monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
        image = da.from_array(image, chunks=128)
    result = quietly(image, **options)
    return {
        "labels": np.asarray(result.labels),
        "regularity": np.asarray(result.regularity)[::16, ::16],
        "confidence": np.asarray(result.confidence)[::16, ::16],
        "table": np.array([result.regions[key] for key in ("label", "share", "h")]),
    }


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", METHODS)
def test_results_are_those_of_the_first_release(method, way, monkeypatch):
    found = outcome(method, way, monkeypatch)
    with np.load(Path(__file__).with_name("pinned.npz")) as file:
        pinned = {part: file[f"{method} {way} {part}"] for part in found}
    # Another processor rounds differently, which can move a solver's last step.
    assert np.mean(found["labels"] != pinned["labels"]) < 5e-4
    for part in ("regularity", "confidence"):
        assert np.abs(found[part] - pinned[part]).mean() < 1e-3
    np.testing.assert_allclose(found["table"][:2], pinned["table"][:2], atol=2e-3)
    # That release had another estimator for the table.
    np.testing.assert_allclose(found["table"][2], pinned["table"][2], atol=0.03)
