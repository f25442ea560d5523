import numpy as np
import pytest
from skimage.filters import threshold_multiotsu
from skimage.measure import label as connected

from napari_regularity import misclassification
from napari_regularity.images.cells import blur
from napari_regularity.methods.paper.thresholding import Histogram
from napari_regularity.pipeline.label import merge_fragments


def mixture(means, sizes, deviation):
    random = np.random.default_rng(0)
    return random.normal(np.repeat(means, sizes), deviation).astype(np.float32)


@pytest.mark.parametrize("n_classes", [2, 3, 4])
def test_otsu_agrees_with_scikit_image(n_classes):
    values = mixture([0, 1, 2, 3.5], [9000, 5000, 7000, 3000], 0.4)
    expected = threshold_multiotsu(values, n_classes)
    np.testing.assert_allclose(Histogram.of(values).otsu(n_classes), expected, atol=0.05)


def test_thresholds_lie_at_the_minimum_between_unequal_modes():
    histogram = Histogram.of(mixture([0, 1], [90000, 10000], 0.2))
    places = np.linspace(0, 1, 1001)
    density = 9 * np.exp(-(places**2) / 0.08) + np.exp(-((places - 1) ** 2) / 0.08)
    assert histogram.thresholds(2)[0] == pytest.approx(places[density.argmin()], abs=0.05)
    assert histogram.otsu(2)[0] < 0.52


def test_32_classes():
    cuts = Histogram.of(mixture(range(32), 300, 0.05)).thresholds(32)
    np.testing.assert_allclose(cuts, np.arange(31) + 0.5, atol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_no_small_fragment_is_left_and_no_large_one_changes(seed):
    noise = np.random.default_rng(seed).random((3, 90, 121), np.float32)
    labels = (np.argmax([blur(plane, 2) for plane in noise], axis=0) + 1).astype(np.uint8)
    merged = merge_fragments(labels, labels > 0, 60, None)
    before, after = (connected(values, connectivity=1) for values in (labels, merged))
    large = np.bincount(before.ravel())[before] >= 60
    assert not large.all()
    assert np.bincount(after.ravel())[1:].min() >= 60
    np.testing.assert_array_equal(merged[large], labels[large])


def test_painted_fragments_and_islands_stay():
    labels, painted = np.ones((2, 20, 20), np.uint8) * np.uint8([1, 0])[:, None, None]
    labels[2:4, 2:4] = labels[2:4, 8:10] = labels[14:16, 14:16] = painted[2, 2] = 2
    valid = np.ones((20, 20), bool)
    valid[12:18, 12:18] = labels[12:18, 12:18] == 2
    merged = merge_fragments(labels, valid, 10, painted)
    assert [merged[3, 3], merged[3, 9], merged[15, 15]] == [2, 1, 2]


def test_misclassification():
    truth = np.array([1, 1, 2, 2, 3, 0])
    assert misclassification([1, 2, 2, 2, 3, 1], truth) == pytest.approx(0.2)
    assert misclassification([7, 7, 1, 1, 2, 2], truth, match=True) == 0
    assert misclassification([0, 0, 1, 1, 1, 1], truth, match=True) == pytest.approx(0.6)
    with pytest.raises(ValueError, match="shape"):
        misclassification([1], truth)
    with pytest.raises(ValueError, match="everywhere"):
        misclassification([1], [0])
