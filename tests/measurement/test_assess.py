"""Accuracy against scikit-learn's, and truths as users have them."""

import dask.array as da
import numpy as np
import pytest
from sklearn import metrics

from napari_regularity import misclassification
from napari_regularity.measurement.assessment import (
    AmbiguousZeroError,
    assess,
    colours_to_labels,
)

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.integers(0, 4, (60, 70))
LABELS = np.where(RANDOM.random(TRUTH.shape) < 0.7, TRUTH.clip(1), RANDOM.integers(1, 4, (60, 70)))
MAP = 1 + (np.arange(100).reshape(10, 10) >= 70)
TWO = {1: "clear", 2: "cloud"}

pytestmark = pytest.mark.filterwarnings("error::napari_regularity.RegularityWarning")


@pytest.mark.parametrize("kind", [np.uint8, np.int32, np.float32])
def test_every_figure_is_that_of_scikit_learn(kind):
    report = assess(LABELS.astype(kind), TRUTH.astype(kind))
    pair = TRUTH[TRUTH > 0], LABELS[TRUTH > 0]
    assert report.accuracy == pytest.approx(metrics.accuracy_score(*pair))
    assert report.kappa == pytest.approx(metrics.cohen_kappa_score(*pair))
    np.testing.assert_array_equal(report.confusion, metrics.confusion_matrix(*pair))
    for key, name in (("iou", "jaccard"), *((key, key) for key in ("precision", "recall", "f1"))):
        wanted = getattr(metrics, f"{name}_score")(*pair, average=None)
        np.testing.assert_allclose(report.classes[key], wanted)
    table = report.table({2: "wood"})
    assert table["labelled wood"] == [*report.confusion[:, 1], (pair[1] == 2).sum()]


def test_blocks_of_a_lazy_stack_add_up(monkeypatch):
    monkeypatch.setattr("napari_regularity.measurement.assessment._BLOCK", 32)
    report = assess(da.from_array(np.stack([LABELS] * 2), 25), np.stack([TRUTH] * 2))
    np.testing.assert_array_equal(report.confusion, 2 * assess(LABELS, TRUTH).confusion)


def test_matching_undoes_any_numbering_and_never_pairs_label_0():
    report = assess(np.array([0, 7, 3, 5])[LABELS], TRUTH, match=True)
    np.testing.assert_array_equal(report.confusion, assess(LABELS, TRUTH).confusion)
    assert report.pairs == {7: 1, 3: 2, 5: 3}
    report = assess([0, 0, 0, 1, 2], [1, 1, 1, 2, 2], match=True)
    assert (report.accuracy, report.confusion.sum(), report.confusion[0, -1]) == (0.2, 5, 3)
    assert np.isnan(assess([1, 1], [1, 2]).classes["precision"][1])


def test_gaps_are_ignored_and_a_mask_is_two_classes():
    for truth in ([1, 2, np.nan], np.ma.array([1, 2, 2], mask=[0, 0, 1])):
        assert assess([1, 2, 1], truth).accuracy == 1
    assert assess([1, 2, 1], [1, 2, -9999], nodata=-9999).accuracy == 1
    for truth in (MAP - 1, 255 * (MAP - 1), MAP == 2, MAP * 100):
        assert assess(MAP, truth).accuracy == 1
        assert misclassification(np.ones_like(MAP), truth) == 0.3
    assert misclassification(np.ones_like(MAP), 3 - MAP) == 0.7  # the numbers are those of labels


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (MAP[1:], "shape"),
        (0 * MAP, "0 or missing"),
        (MAP / 3, "whole"),
        (MAP.astype(str), "numbers"),
    ],
)
def test_refusals(truth, words):
    with pytest.raises((ValueError, TypeError), match=words):
        assess(MAP, truth)


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    "values", [(0, 1), (1, 0), (0, 255), (1, 2), (10, 20), (0, 1, 255), (1, 2, 0), (1, 2, -9999)]
)
def test_a_map_with_one_wrong_pixel_reads_so_however_its_truth_is_numbered(values, numbered):
    truth, labels = np.array(values)[MAP - 1], MAP.copy()
    labels[0, 0] = 2
    gap = 10 if len(values) > 2 else 0
    truth[3, :gap] = values[-1]
    report = assess(labels, truth, not numbered, names=TWO)
    assert misclassification(labels, truth, match=not numbered) == 1 / (100 - gap)
    assert report.confusion.tolist() == [[69 - gap, 1], [0, 30]]


def test_painted_numbers_and_names_are_taken_at_their_word():
    assert assess(MAP, 3 - MAP, False, names=TWO).accuracy == 0
    assert "2 is clear" in assess(MAP, 3 - MAP, True, names=TWO).note
    assert assess(MAP, MAP, False, names=TWO, truth_names={1: "Cloud", 2: "clear"}).kappa < 0
    colours = np.array([[0, 0, 0], [255, 0, 0], [0, 255, 0]], np.uint8)[MAP]
    assert assess(MAP, colours_to_labels(colours), False, names=TWO).accuracy == 1


def test_it_asks_what_0_means_where_that_does_not_show():
    names, labels = {1: "a", 2: "b", 3: "c"}, TRUTH.clip(1)
    with pytest.raises(AmbiguousZeroError, match="0, 1, 2"):
        assess(labels, labels - 1, False, names=names)
    assert assess(labels, labels - 1, False, names=names, zero="class").accuracy == 1
    report = assess(labels, labels * (labels < 3), False, names=names, zero="unlabelled")
    assert (report.accuracy, report.classes["true_pixels"][2]) == (1, 0)
    with pytest.raises(ValueError, match='zero="class"'):
        misclassification(labels, labels - 1)


def test_painted_pixels_are_left_out():
    truth = np.ma.masked_equal([[1, 1, 2, 2, 2, 9]], 9)
    report = assess([[1, 1, 1, 2, 2, 2]], truth, scribbles=[[1, 0, 0, 0, 2, 0]])
    assert report.confusion.tolist() == [[1, 0], [1, 1]]
