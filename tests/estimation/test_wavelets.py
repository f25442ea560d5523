import numpy as np
import pytest
import pywt
from scipy import ndimage

from napari_regularity.estimation.calibration import exponent_grid, log_amplitudes
from napari_regularity.estimation.leaders import compute_leaders, regression_weights
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.estimation.wavelets import vanishing_moments, wavelet_transform
from napari_regularity.images.pixels import normalize_plane
from napari_regularity.synthesis import synthesize


def blob(shape=(256, 320), side=24):
    """Noise in the middle and zeros around, so that the edges' extension does not matter."""
    image = np.zeros(shape, np.float32)
    top, left = (n // 2 - side // 2 for n in shape)
    image[top : top + side, left : left + side] = np.random.default_rng(0).random((side, side))
    return image


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "sym4", "bior2.2"])
def test_coefficients_are_those_of_pywavelets(wavelet):
    image = blob()
    theirs = [details for _, details in pywt.swt2(image, wavelet, 3)][::-1]
    for scale, (level, bands) in enumerate(
        zip(wavelet_transform(image, wavelet, 3, 1), theirs, strict=True), 1
    ):
        for energy, band in zip(level.energy, bands, strict=True):
            expected = np.sort(np.abs(band), axis=None) / 2**scale
            np.testing.assert_allclose(np.sort(np.sqrt(energy), axis=None), expected, atol=1e-6)


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db6", "coif2"])
def test_every_scale_is_centred_on_its_pixel(wavelet):
    spike = np.zeros((257, 257), np.float32)
    spike[128, 128] = 1
    for level in wavelet_transform(spike, wavelet, 4, 1):
        for energy in level.energy:
            np.testing.assert_allclose(ndimage.center_of_mass(energy), 128, atol=0.51)


def test_cells_pool_their_pixels_also_at_ragged_edges():
    image = np.random.default_rng(0).random((50, 43), np.float32)
    cells = np.arange(50)[:, None] // 4 * 11 + np.arange(43) // 4
    for pooled, fine in zip(
        wavelet_transform(image, "db2", 2, 4), wavelet_transform(image, "db2", 2, 1), strict=True
    ):
        means = ndimage.mean(fine.energy[1], cells, range(13 * 11))
        np.testing.assert_allclose(pooled.energy[1].ravel(), means, rtol=1e-4)
        largest = ndimage.maximum(np.sqrt(fine.energy.max(axis=0)), cells, range(13 * 11))
        np.testing.assert_allclose(pooled.peak.ravel(), largest, rtol=1e-4)


@pytest.mark.parametrize("gamma", [0.0, 1.0, 1.5])
def test_leaders_follow_their_definition(gamma):
    plane = normalize_plane(np.random.default_rng(0).random((1, 96, 96)))
    leaders = compute_leaders(plane, WaveletParameters(scales=(1, 3), gamma=gamma))
    peaks = [level.peak for level in wavelet_transform(plane.values[0], "db2", 3, 1)]
    for scale, radius in [(1, 3), (2, 7), (3, 13)]:
        window = np.s_[41 - radius : 41 + radius, 51 - radius : 51 + radius]
        leader = max(2 ** (gamma * j) * peaks[j - 1][window].max() for j in range(1, scale + 1))
        expected = np.log2(leader) - gamma * scale
        assert leaders.logs[scale - 1, 20, 25] == pytest.approx(expected, abs=1e-4)


def test_regression_weights_are_those_of_least_squares():
    octaves, values = np.arange(2, 7), np.random.default_rng(0).random(5)
    for weighting, weights in [("equal", None), ("count", 2.0**-octaves)]:
        expected = np.polyfit(octaves, values, 1, w=weights)[0]
        assert regression_weights(octaves, weighting) @ values == pytest.approx(expected)


def test_vanishing_moments():
    assert [vanishing_moments(w) for w in ("haar", "db2", "sym5", "coif2")] == [1, 2, 5, 4]


def test_closed_form_variances_match_a_synthesized_field():
    analysis, column = WaveletParameters(), 20
    image = synthesize(np.full((900, 900), exponent_grid("db2")[column]), seed=0, trend=None)
    measured = (
        np.log2(compute_leaders(normalize_plane(image[None]), analysis).energy.mean(axis=(1, 2)))
        / 2
    )
    expected = log_amplitudes(analysis, analysis.octaves)[:, column]
    np.testing.assert_allclose(np.diff(measured), np.diff(expected), atol=0.02)
