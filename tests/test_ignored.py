"""Classes that count in no share and no accuracy, and the probabilities, also in the command."""

import numpy as np
import pytest
import tifffile

from napari_regularity import assess, load_settings, segment
from napari_regularity.files import image as image_files
from tests.batch.folders import command, rows
from tests.fields import field, quietly, strokes

IMAGE, TRUTH = field((0.2, 0.5, 0.8), (320, 384))
PAINT = strokes(TRUTH)


@pytest.fixture(scope="module")
def result():
    return quietly(IMAGE, scribbles=PAINT, ignored=[3])


def test_an_ignored_class_is_labelled_but_has_no_share(result):
    areas = np.bincount(result.labels.ravel())[1:]
    np.testing.assert_array_equal(result.regions["area"], areas)
    np.testing.assert_allclose(result.regions["share"], [*(areas[:2] / areas[:2].sum()), np.nan])
    assert result.classes.renamed({1: "glass"}).ignoring(["glass", 2]).ignored == [1, 2]
    for ignored, cause in (([4], "no class 4"), ([1, 2, 3], "At least one"), ("sky", "a list")):
        with pytest.raises((TypeError, ValueError), match=cause):
            result.classes.ignoring(ignored)


@pytest.mark.parametrize(
    "truth", [[1, 1, 2, 2, 2, 3, 3], [1, 1, 2, 2, 2, 0, 0], [7, 7, 5, 5, 5, 9, 9]]
)
def test_it_counts_in_no_accuracy_whether_or_not_the_truth_has_it(truth):
    labels = np.repeat([1, 1, 2, 1, 3, 3, 1], [1, 1, 2, 1, 1, 3, 1])
    truth = np.repeat(truth, [1, 1, 2, 1, 1, 3, 1])
    report = assess(labels, truth, names={1: "a", 2: "b", 3: "c"}, ignored=[3])
    assert (report.accuracy, report.confusion.tolist()) == (0.8, [[2, 0], [1, 2]])
    assert assess(labels, truth, ignored=[3]).accuracy == 0.8


def test_probabilities_add_up_follow_the_labels_and_mark_the_errors():
    image = IMAGE.copy()
    image[:10, :50] = np.nan
    found = segment(image, scribbles=np.array([0, 9, 2, 5])[PAINT])
    probabilities, valid = found.probabilities, np.isfinite(image)
    assert (probabilities.shape, probabilities.dtype) == ((3, *image.shape), np.float32)
    assert np.isnan(probabilities[:, ~valid]).all()
    np.testing.assert_allclose(probabilities.sum(axis=0)[valid], 1, atol=1e-5)
    labels = np.array([2, 5, 9])[probabilities[:, valid].argmax(axis=0)]
    np.testing.assert_array_equal(labels, found.labels[valid])
    best, wrong = probabilities.max(axis=0), found.labels != np.array([0, 9, 2, 5])[TRUTH]
    assert (best[valid & (PAINT > 0)] == 1).all()
    assert best[valid & wrong].mean() < 0.75 < best[valid & ~wrong].mean()


def test_the_command_stores_ignored_classes_and_writes_probabilities(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in {"a": IMAGE, "paint": PAINT, "truth": TRUTH}.items():
        tifffile.imwrite(f"{name}.tif", values)
    command("train a.tif --strokes paint.tif --ignore 3 -o c.json")
    expected = segment(IMAGE, **load_settings("c.json"))
    assert expected.classes.ignored == [3]
    line = "segment a.tif --settings c.json --truth truth.tif --probabilities -o"
    counted = (TRUTH != 3) & (expected.labels != 3)
    assert f"accuracy {np.mean((expected.labels == TRUTH)[counted]):.2%}" in command(f"{line} out")
    written = [tifffile.imread(f"out/a_probability_{label}.tif") for label in (1, 2, 3)]
    np.testing.assert_array_equal(written, expected.probabilities)

    # The shares of labels that were edited since leave it out too.
    tifffile.imwrite("out/a_labels.tif", TRUTH)
    command(f"{line} out")
    *shares, none = (row["share"] for row in rows(tmp_path / "out"))
    areas = np.bincount(TRUTH.ravel())[1:3]
    assert (list(map(float, shares)), none) == (pytest.approx(areas / areas.sum()), "")

    monkeypatch.setattr(image_files, "WHOLE_PIXELS", 1000)
    command(f"{line} tiled --ignore 1")
    np.testing.assert_allclose(tifffile.imread("tiled/a_probability_2.tif"), written[1], atol=1e-4)
    assert [row["share"] == "" for row in rows(tmp_path / "tiled")] == [True, False, False]
    assert "learned from strokes" in command("segment a.tif --probabilities -o no", status=2)
