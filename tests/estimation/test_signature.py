import numpy as np
import pytest

from napari_regularity.features.pooling import GeodesicBlur
from napari_regularity.features.signature import (
    block_means,
    cell_weights,
    fit_channel_pca,
    power_law_basis,
    project_channels,
    signature_features,
)
from napari_regularity.images.pixels import normalize_plane
from tests.fields import field
from tests.textures import grain


def mean_signature(image, orientation=True, scales=(1, 4)):
    features = signature_features(
        image[None].astype(np.float32), "db2", scales, orientation=orientation
    )
    return features[:, 6:-6, 6:-6].mean(axis=(1, 2))


def test_white_noise_loses_three_quarters_of_its_energy_with_each_scale():
    noise = np.random.default_rng(0).standard_normal((1, 512, 512), np.float32)
    energies = np.exp(signature_features(noise, "db2", (1, 4), orientation=True)).mean(axis=(1, 2))
    np.testing.assert_allclose(energies[:12], np.repeat(4.0 ** -np.arange(1, 5), 3), rtol=0.15)
    np.testing.assert_allclose(energies[12:], [6, 6, 1.5, 1.5], rtol=0.05)


@pytest.mark.parametrize(("orientation", "scale_ratio"), [(True, 2), (False, 1.6)])
def test_contrast_and_h_move_the_signature_along_the_power_laws(orientation, scale_ratio):
    laws = power_law_basis(1, (1, 4), orientation=orientation, brightness=False)
    rough, smooth = (field((h,))[0] for h in (0.4, 0.7))
    louder = mean_signature(3 * rough, orientation) - mean_signature(rough, orientation)
    np.testing.assert_allclose(louder, np.log(9) * laws[:, 0], atol=0.01)

    change = mean_signature(smooth, orientation) - mean_signature(rough, orientation)
    weights = np.linalg.lstsq(laws, change)[0]
    # Sampling bends the power law at the finest scale, which steepens the change.
    assert 1 < weights[1] / (2 * 0.3 * np.log(scale_ratio)) < 1.3


def test_mirror_images_differ():
    assert np.abs(mean_signature(grain(45)) - mean_signature(grain(135))).max() > 1


@pytest.mark.parametrize("degrees", [20, 45, 90, 120])
def test_without_orientation_a_rotation_changes_nothing(degrees):
    upright, turned, blobs = (
        mean_signature(grain(angle, (512, 512)), orientation=False) for angle in (0, degrees, None)
    )
    np.testing.assert_allclose(turned, upright, atol=0.15)
    assert np.abs(blobs - upright).max() > 0.7


def test_an_enlarged_image_has_the_signature_of_the_original_at_coarser_scales():
    image = field((0.5,))[0]
    twice = image.repeat(2, axis=0).repeat(2, axis=1)
    np.testing.assert_allclose(
        mean_signature(twice, False, (2, 5)), mean_signature(image, False), atol=1e-4
    )


def test_components_are_uncorrelated_and_repeats_drop_out():
    first, second = (field((0.5,), seed=seed)[0].astype(float) for seed in (0, 1))
    plane = normalize_plane(np.stack([first, 1e6 * (first + 0.3 * second), 5 - first, 0 * first]))
    values, _ = project_channels(plane, fit_channel_pca([plane], 1))
    differences = np.diff(values, axis=1).reshape(len(values), -1)
    np.testing.assert_allclose(np.cov(differences), np.eye(2), atol=0.05)


def test_a_palette_means_the_same_on_another_plane():
    image = 100 + 7 * np.stack([field((0.5,), seed=seed)[0] for seed in (0, 1)])
    whole, corner = normalize_plane(image), normalize_plane(image[:, :40, :40])
    palette = fit_channel_pca([whole], 1)
    (a, a_level), (b, b_level) = project_channels(whole, palette), project_channels(corner, palette)
    np.testing.assert_allclose(a[:, :40, :40].T + a_level, b.T + b_level, atol=1e-4)


def test_partial_blocks_are_means_of_what_they_hold():
    np.testing.assert_array_equal(block_means(np.arange(9).reshape(3, 3), 2), [[2, 3.5], [6.5, 8]])


def test_gaps_have_a_rim_and_single_missing_pixels_have_none():
    valid = np.ones((64, 64), bool)
    valid[16:32, 16:32] = valid[50, 50] = False
    found = cell_weights(valid, 4)
    np.testing.assert_allclose(found[5, :10], [0.1, 1, 1, 0.1, 0, 0, 0, 0, 0.1, 1])
    assert found[12, 12] == 1


def test_the_geodesic_blur_is_a_weighted_mean_that_falls_with_the_distance():
    random = np.random.default_rng(0)
    values, weights, steps = random.random((3, 20)) + 0.1
    places = np.cumsum(steps) - steps
    expected = values
    for radius in (4, 2):
        kernel = np.exp(-np.abs(places[:, None] - places) / radius) * (weights + 1e-3)
        expected = kernel @ expected / kernel.sum(axis=1)
    for shape in ((1, 20), (20, 1)):
        blur = GeodesicBlur(
            np.float32([steps, steps]).reshape(2, *shape), 4, np.float32(weights).reshape(shape)
        )
        np.testing.assert_allclose(blur(values.reshape(1, *shape)).ravel(), expected, rtol=1e-5)
