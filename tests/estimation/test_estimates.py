import numpy as np
import pytest
import skimage.data
from scipy import fft, ndimage

from napari_regularity import RegularityWarning, estimate_regularity, misclassification
from napari_regularity.estimation.parameters import Enlargement
from tests.fields import enlarged, field, quietly


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"wavelet": "db4"},
        {"wavelet": "haar", "scales": (1, 3)},
        {"scales": (2, 4)},
        {"gamma": 0.5, "weighting": "equal"},
        {"quantity": "coefficients"},
    ],
    ids=str,
)
def test_the_mean_of_the_map_is_h(options):
    for h in (0.2, 0.7):
        found = estimate_regularity(field((h,), (512, 512), 5)[0], **options)
        assert found.mean() == pytest.approx(h, abs=0.04)


def test_the_raw_slope_reads_low():
    assert estimate_regularity(field((0.2,))[0], calibrate=False).mean() < 0.05


def test_h_above_one():
    frequency = np.hypot(fft.fftfreq(512)[:, None], fft.rfftfreq(512))
    frequency[0, 0] = np.inf
    image = fft.irfft2(fft.rfft2(np.random.default_rng(0).random((512, 512))) * frequency**-2.4)
    assert estimate_regularity(image).mean() == pytest.approx(1.4, abs=0.1)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("factor", "order"), [(2, 0), (2, 1), (2, 3), (3, 1), (4, 0), (4, 3)])
def test_an_enlarged_field_gives_the_labels_and_h_of_the_original(factor, order, centred):
    image, truth = field((0.3, 0.7), (256, 300))
    original = misclassification(quietly(image).labels, truth)
    image, truth = enlarged(image, truth, factor, order, centred)
    result = quietly(image, scales="auto")
    assert result.scales in {2: [(2, 5)], 3: [(2, 5), (3, 6)], 4: [(3, 6)]}[factor]
    assert misclassification(result.labels, truth) < 2 * original + 0.01
    np.testing.assert_allclose(result.regions["h"], (0.3, 0.7), atol=0.05)


def test_an_enlargement_is_seen_through_rounding_to_8_bits():
    image, _ = enlarged(*field((0.3, 0.7), (256, 300)), 4, 3)
    assert quietly(np.round(128 + 25 * image).astype(np.uint8), scales="auto").scales == (3, 6)


def test_scales_that_are_too_fine_name_better_ones():
    with pytest.warns(RegularityWarning, match=r"enlarged about 2 times.*scales=\(2, 5\)"):
        estimate_regularity(enlarged(*field(), 2, 1)[0], scales=(1, 4))


@pytest.mark.parametrize(
    ("name", "scales"), [("moon", (2, 5)), ("gravel", (1, 4)), ("immunohistochemistry", (1, 4))]
)
def test_automatic_scales_of_photographs(name, scales):
    assert quietly(getattr(skimage.data, name)(), scales="auto").scales == scales


def test_automatic_scales_fit_a_small_image():
    assert quietly(field()[0][:30, :200], scales="auto").scales == (1, 3)


def test_the_spline_kernel_is_scipys():
    samples, positions = np.random.default_rng(0).random(60), np.linspace(15, 45, 77)
    found = Enlargement(2.0, "spline").weights(positions, 60) @ samples
    np.testing.assert_allclose(found, ndimage.map_coordinates(samples, [positions]), atol=1e-4)
