import warnings

import numpy as np
import pytest
import skimage.data

from napari_regularity import RegularityWarning, estimate_regularity, measure, segment
from tests.fields import field
from tests.objects import as_jpeg, covered, grid, measured, through_camera

IMAGE, TRUTH = field((0.5, 0.7), (512, 512))


@pytest.mark.parametrize(
    ("noise", "blur", "most"),
    [(0, 0, 0.02), (1, 0, 0.04), (0, 1, 0.04), (1, 1, 0.06), (2, 0, 0.07)],
)
def test_noise_and_blur_are_fitted_with_h(noise, blur, most):
    errors = []
    for seed, h in enumerate((0.3, 0.5, 0.7)):
        image, labels = field((h,), (512, 512), seed)
        table = measured(100 * through_camera(image, noise, blur, seed), labels, correct=True)
        step = 100 * np.diff(image).std()
        assert table["noise"][0] / step == pytest.approx(noise, abs=0.15)
        assert table["blur"][0] == pytest.approx(blur, abs=0.2)
        errors.append(table["h"][0] - h)
    assert np.sqrt(np.mean(np.square(errors))) < most


def test_a_measured_noise_level_is_kept():
    noise = float(np.diff(IMAGE).std())
    table = measured(through_camera(IMAGE, 1), TRUTH, correct=True, noise=noise)
    np.testing.assert_allclose(table["noise"], noise)
    assert covered(table, "h", np.array([0.5, 0.7])).all()
    assert (table["h_uncorrected"] < 0.3).all()
    absurd = measured(IMAGE, TRUTH, correct=True, noise=100)
    assert all("does not fit" in note for note in absurd["note"])


@pytest.mark.parametrize(("h", "quality"), [(0.7, 50), (0.3, 90), (0.5, 95)])
def test_after_jpeg_nothing_is_corrected(h, quality):
    image, labels = field((h,), (256, 256))
    image, labels = as_jpeg(image, quality)[3:, 5:], labels[3:, 5:]
    with pytest.warns(RegularityWarning, match="does not fit"):
        table = measure(image, labels, correct=True)
    assert table["h"] == measured(image, labels)["h"]
    assert np.isnan([table["noise"], table["blur"]]).all()


def test_eight_bits_are_no_jpeg_but_a_grating_is_no_power_law():
    table = measured(np.round(128 + 25 * IMAGE).astype(np.uint8), TRUTH, correct=True)
    np.testing.assert_allclose(table["h"], [0.5, 0.7], atol=0.03)
    assert np.isfinite(table["blur"]).all()
    table = measured(IMAGE + np.sin(0.8 * np.arange(512)), TRUTH, correct=True)
    assert all("does not fit" in note for note in table["note"])


def test_a_small_object_is_left_as_it_is():
    table = measured(IMAGE, grid(IMAGE.shape, 40), correct=True)
    np.testing.assert_array_equal(table["h"], table["h_uncorrected"])
    assert all("too small to tell noise" in note for note in table["note"])


@pytest.mark.parametrize("labels", [TRUTH, grid(IMAGE.shape, 60), grid(IMAGE.shape, 24)])
def test_a_noise_floor_is_warned_of(labels):
    with pytest.warns(RegularityWarning, match=r"Noise makes h read about 0\.[3-6].*correct=True"):
        measure(through_camera(IMAGE, 1), labels)


@pytest.mark.parametrize(
    "image",
    [
        IMAGE,
        field((0.1, 0.9), (512, 512))[0],
        through_camera(IMAGE, 0.05),
        through_camera(IMAGE, blur=0.5),
        skimage.data.grass(),
    ],
)
def test_no_warning_without_one(image):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for labels in (TRUTH, np.ones_like(TRUTH)):
            measure(image, labels)
        estimate_regularity(image)


@pytest.mark.parametrize("function", [estimate_regularity, segment])
def test_maps_and_classes_warn_of_a_noise_floor_too(function):
    with pytest.warns(RegularityWarning) as caught:
        function(through_camera(IMAGE, 0.5))
    assert any("Noise makes h read" in str(warning.message) for warning in caught)
