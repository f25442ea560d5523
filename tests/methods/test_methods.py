import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_regularity import RegularityWarning, misclassification, segment
from tests.fields import PAPER_METHODS, SHARED_SETS, field, percent_wrong, quietly, strokes
from tests.shared_data import shared, synthetic_set

ALL_METHODS = (*PAPER_METHODS, "signature")
MAX_WRONG = {
    "fbm_05-07": (3, 1.3, 1.3, 1.8),
    "fbm_06-07": (8, 3.5, 3.5, 5.5),
    "fbm_02-04-07": (5, 2.2, 2.2, 2.2),
}


@pytest.mark.parametrize("name", MAX_WRONG)
def test_errors_on_fields_made_elsewhere(name):
    for method, most in zip(PAPER_METHODS, MAX_WRONG[name], strict=True):
        assert percent_wrong(synthetic_set(name), method=method) < most


@pytest.mark.parametrize("name", SHARED_SETS)
def test_automatic_choices_and_h_on_fields_made_elsewhere(name):
    for image, truth in synthetic_set(name):
        result = quietly(image, "auto", scales="auto", method="tv")
        assert (result.scales, result.warnings) == ((1, 4), ())
        np.testing.assert_allclose(result.regions["h"], SHARED_SETS[name], atol=0.03)
        means = ndimage.mean(result.regularity, truth, result.regions["label"])
        np.testing.assert_allclose(means, SHARED_SETS[name], atol=0.05)


@pytest.mark.parametrize("frame", ["00", "03", "06", "09"])
def test_the_wound_is_one_band_whose_h_agrees_with_the_map(frame):
    result = quietly(iio.imread(shared(f"scratch-assay/{frame}.jpeg")), scales="auto", method="tv")
    wound = result.labels == 1
    assert (ndimage.label(wound)[1], ndimage.label(~wound)[1]) == (1, 2)
    assert wound[:, 720:800].mean() > 0.9
    assert not wound[:, :350].any()
    assert not wound[:, 1200:].any()
    means = ndimage.mean(result.regularity, result.labels, [1, 2])
    np.testing.assert_allclose(result.regions["h"], means, atol=0.15)


def test_the_empty_border_of_a_landsat_scene_gets_label_0():
    scene = tifffile.imread(shared("geotiff/RGB.byte.tif"))
    labels, empty = quietly(scene).labels, ~scene.any(axis=-1)
    assert np.mean(labels[empty] == 0) > 0.999
    assert np.mean(labels[~empty] == 0) < 0.03


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("h", [(0.7, 0.4), (0.2, 0.5, 0.8)])
def test_labels_rise_with_h_and_the_map_is_true(method, h):
    image, regions = field(h, (400, 333))
    result = segment(image, len(h), method=method)
    truth = np.argsort(np.argsort(h))[regions - 1] + 1
    assert misclassification(result.labels, truth) < (0.05 if method == "smooth" else 0.025)
    means = ndimage.mean(result.regularity, truth, result.regions["label"])
    np.testing.assert_allclose(means, sorted(h), atol=0.05)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_reported_smoothness_reproduces_the_result(method):
    image, _ = field()
    result = segment(image, method=method)
    again = segment(image, method=method, smoothness=result.smoothness)
    np.testing.assert_array_equal(again.labels, result.labels)


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("smoothness", [0, 1e9])
def test_extreme_smoothness(method, smoothness):
    result = quietly(field()[0], 3, method=method, smoothness=smoothness)
    assert set(np.unique(result.labels)) <= {1, 2, 3}
    assert np.isfinite(result.regularity).all()
    assert np.isfinite(result.confidence).all()


@pytest.mark.parametrize("method", ALL_METHODS)
def test_32_classes(method):
    result = quietly(field()[0], 32, method=method)
    assert len(result.regions["label"]) == 32
    assert result.regions["area"].sum() == result.labels.size


@pytest.mark.parametrize("h", [(0.5,), (0.4, 0.7), (0.2, 0.4, 0.7), (0.2, 0.4, 0.6, 0.8)])
def test_the_number_of_classes_is_found(h):
    image, _ = field(h, (512, 480), 7)
    for method in ("tv", "potts"):
        assert np.unique(segment(image, "auto", method=method).labels).size == len(h)


def test_a_homogeneous_field_is_warned_of():
    results = [quietly(field((0.1 + 0.04 * n,), (256, 256), n)[0]) for n in range(20)]
    assert sum("homogeneous" in " ".join(result.warnings) for result in results) >= 19


def test_a_small_image_of_plainly_unlike_parts_is_not_called_homogeneous():
    image = field((0.5,), (64, 64))[0] * np.where(np.arange(64) // 16 % 3, 1, 8)
    assert "homogeneous" not in " ".join(quietly(image).warnings)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_the_least_confident_tenth_holds_most_errors(method):
    image, truth = field((0.5, 0.7), (512, 512))
    result = segment(image, method=method)
    assert 0 <= result.confidence.min() < result.confidence.max() <= 1
    doubtful = result.confidence <= np.quantile(result.confidence, 0.1)
    assert doubtful[result.labels != truth].mean() > 0.8


@pytest.mark.parametrize("method", ALL_METHODS)
def test_scribbles_set_the_classes_and_keep_their_label(method):
    image, regions = field((0.2, 0.5, 0.8), (400, 400))
    truth = np.uint8([0, 9, 200, 4])[regions]
    painted = strokes(truth)
    painted[5:7, 5:9] = 4  # a slip of the brush
    result = quietly(image, method=method, scribbles=painted)
    assert misclassification(result.labels, truth) < 0.05
    np.testing.assert_array_equal(result.labels[painted > 0], painted[painted > 0])
    assert list(result.regions["label"]) == [4, 9, 200]
    np.testing.assert_allclose(result.regions["h"], [0.8, 0.2, 0.5], atol=0.05)


@pytest.mark.parametrize("method", ["smooth", "tv", "tvw"])
def test_thresholds_cut_the_map(method):
    image, _ = field()
    automatic = segment(image, method=method)
    for cuts in (automatic.thresholds, [0.65], [0.35, 0.6]):
        result = quietly(image, method=method, thresholds=cuts)
        assert result.thresholds == tuple(cuts)
        assert misclassification(result.labels, np.digitize(result.regularity, cuts) + 1) < 0.002
    assert misclassification(quietly(image, thresholds=[0.65]).labels, automatic.labels) > 0.01


def test_calibration_does_not_move_the_labels():
    image, _ = field()
    raw, calibrated = segment(image, calibrate=False), segment(image)
    np.testing.assert_array_equal(raw.labels, calibrated.labels)
    assert raw.regularity.mean() < calibrated.regularity.mean() - 0.1


def test_min_area_merges_fragments():
    def areas(**options):
        labels = segment(field()[0], smoothness=0.05, **options, method="tv").labels
        return np.concatenate(
            [np.bincount(ndimage.label(labels == n)[0].ravel())[1:] for n in (1, 2)]
        )

    assert areas().min() < 200 <= areas(min_area=200).min()


def test_tvw_gives_its_weights_and_algorithm_1_agrees_with_the_fast_path():
    image, truth = field()
    fast, hard, soft = (segment(image, method="tvw", eta=eta) for eta in (np.inf, 1000, 0.05))
    assert misclassification(hard.labels, fast.labels) < 0.003
    assert misclassification(soft.labels, truth) < 0.05
    assert fast.weights.shape == (4, 128, 128)
    assert fast.weights.std(axis=(1, 2)).min() > 0.005
    for result, kept in ((fast, True), (hard, True), (soft, False)):
        slope_gain = np.tensordot(np.arange(1, 5), result.weights, 1)
        assert (np.abs([result.weights.sum(axis=0), slope_gain - 1]).max() < 0.02) == kept


def test_tvw_as_printed_is_flat_and_says_so():
    with pytest.warns(RegularityWarning, match="Only 1 of 2 classes"):
        assert np.ptp(segment(field()[0], method="tvw", rho=0).regularity) < 1e-3
