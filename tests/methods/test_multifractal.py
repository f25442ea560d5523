import dask.array as da
import numpy as np
import pytest

from napari_regularity import (
    load_settings,
    misclassification,
    phantom,
    save_settings,
    synthesize,
    tiling,
)
from tests.fields import PAPER_METHODS, field, percent_wrong, quietly, strokes
from tests.shared_data import synthetic_set


def walk(c2, seed=0, side=512):
    truth = phantom("ellipse", (side, side)) if len(c2) > 1 else np.ones((side, side), np.uint8)
    return synthesize(np.full(truth.shape, 0.6), c2=np.array(c2)[truth - 1], seed=seed), truth


def test_classes_that_differ_in_c2_alone_are_found_and_counted():
    image, truth = walk((-0.02, -0.08))
    result = quietly(image, "auto", method="multifractal")
    assert misclassification(result.labels, truth) < 0.03
    assert not any("homogeneous" in warning for warning in result.warnings)
    wrong = result.labels != truth
    assert result.confidence[wrong].mean() < result.confidence[~wrong].mean() - 0.2


def test_another_programs_walks():
    assert percent_wrong(synthetic_set("mrw_002-008"), method="multifractal") < 4


def test_strokes_name_the_classes_and_another_image_gets_them():
    image, truth = walk((-0.08, -0.02), side=384)
    first = quietly(image, method="multifractal", scribbles=strokes(truth))
    assert misclassification(first.labels, truth) < 0.04
    other, truth = walk((-0.02, -0.08), seed=1, side=384)
    assert misclassification(quietly(7 * other, classes=first.classes).labels, 3 - truth) < 0.04


@pytest.mark.parametrize("method", [*PAPER_METHODS, "signature", "multifractal"])
def test_a_homogeneous_walk_is_one_class(method):
    for seed, c2 in enumerate((-0.02, -0.08)):
        assert quietly(walk((c2,), seed, 384)[0], "auto", method=method).labels.max() == 1


def test_classes_of_h_are_no_classes_of_c2():
    assert quietly(field((0.4, 0.6))[0], "auto", method="multifractal").labels.max() == 1


def test_walks_that_differ_in_h_or_in_contrast_are_not_homogeneous():
    truth = phantom("ellipse", (512, 512))
    image = synthesize(np.array([0.4, 0.7])[truth - 1], c2=-0.04, seed=0)
    assert misclassification(quietly(image, "auto", method="tv").labels, truth) < 0.06
    result = quietly(walk((-0.02,))[0] * np.array([1, 6])[truth - 1], method="signature")
    assert not any("homogeneous" in warning for warning in result.warnings)


def test_saved_classes_and_tiles_give_the_same_labels(tmp_path, monkeypatch):
    image, _ = walk((-0.02, -0.08))
    whole = quietly(image, method="multifractal")
    save_settings(tmp_path / "classes.json", whole)
    monkeypatch.setattr(tiling, "TILE", 256)
    tiled = quietly(da.from_array(image, 200), **load_settings(tmp_path / "classes.json"))
    assert np.mean(tiled.labels.compute() != whole.labels) < 0.005


@pytest.mark.parametrize("method", ["signature", "auto"])
def test_a_small_walk_is_one_class_too_and_can_be_saved(method, tmp_path):
    for seed in range(4):
        image = walk((-0.08,), seed, 256)[0]
        save_settings(tmp_path / "one.json", quietly(image, "auto", method=method))
        assert quietly(image, **load_settings(tmp_path / "one.json")).labels.max() == 1
