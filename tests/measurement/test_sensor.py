"""h through sensors, on fields that the plugin did not make. The benchmark `sensors` has more."""

from functools import cache

import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from skimage import filters

from napari_regularity import (
    RegularityWarning,
    estimate_regularity,
    measure,
    misclassification,
    synthesize,
)
from napari_regularity.files.settings import from_record, to_record
from tests.fields import field, quietly
from tests.objects import as_jpeg, covered, grid, measured
from tests.painted import painter
from tests.sensors import SENSORS, degraded, recorded

EXPONENTS = np.array([0.2, 0.5, 0.8])


@cache
def averaged(h, shape=(512, 512), seed=0):
    return recorded(h, shape, seed)


def column(tables, name):
    return np.concatenate([table[name] for table in tables])


@pytest.mark.parametrize("options", [*SENSORS.values(), {"steps": (2, 1), "bits": 8}], ids=str)
def test_h_is_true_through_a_sensor_in_large_and_small_objects(options):
    images = [recorded(h, fine=2, **options) for h in EXPONENTS]
    tables = [measure(image) for image in images]
    assert np.sqrt(np.mean((column(tables, "h") - EXPONENTS) ** 2)) < 0.035
    assert sum(covered(t, "h", h)[0] for t, h in zip(tables, EXPONENTS, strict=True)) >= 2
    assert column(tables, "note").tolist() == [""] * 3
    np.testing.assert_allclose(column(tables, "c2"), 0, atol=0.003)
    small = measure(images[1], grid(images[1].shape, 12, gap=0))
    assert small["h"].mean() == pytest.approx(0.5, abs=0.1 if "noise" in options else 0.05)
    assert covered(small, "h", 0.5).mean() > 0.87
    assert estimate_regularity(images[1]).mean() == pytest.approx(0.5, abs=0.05)


def test_the_sensor_is_reported_and_does_not_depend_on_the_labels():
    image = 100 * recorded(0.5, blur=0.8, noise=0.2, fine=2)
    whole, parts = measure(image), measure(image, grid(image.shape, 100))
    assert whole["blur"][0] == pytest.approx(0.8, abs=0.1)
    assert whole["noise"][0] == pytest.approx(20, rel=0.05)
    for name in ("blur", "noise", "sharpness", "aperture", "finest_scale", "coarsest_scale"):
        assert set(parts[name]) == set(whole[name])
    alone = measure(image, grid(image.shape, 100) == 7)
    assert alone["h"][0] == pytest.approx(parts["h"][6], abs=1e-9)


def test_the_outlines_of_many_objects_are_not_taken_for_their_texture():
    image, random = averaged(0.5), np.random.default_rng(0)
    squares, discs = grid(image.shape, 32), grid(image.shape, 36, gap=20, discs=True)
    on_ground = np.where(squares, image, random.normal(0, 2, image.shape))
    on_glass = np.where(discs, image + 100, 0) + random.normal(0, 0.1, image.shape)
    for table in (measure(on_ground, squares), measure(on_glass, discs)):
        assert table["h"].mean() == pytest.approx(0.5, abs=0.06)


def test_a_grain_is_not_taken_for_a_blurred_and_almost_white_texture():
    image = next(painter().images("more/superalloy"))[0]
    smooth = ndimage.gaussian_filter(image, 2)
    is_bright = smooth > filters.threshold_otsu(smooth)
    h = [measure(turn(image), turn(is_bright))["h"][0] for turn in (np.array, np.fliplr, np.flipud)]
    assert np.ptp(h) < 0.25


def test_saturated_peaks_do_not_count():
    image = averaged(0.5)
    clipped = np.clip(image, *np.percentile(image, [3, 97]))
    assert measure(clipped)["h"] == pytest.approx(measure(image)["h"], abs=0.02)


def test_without_the_correction_h_is_the_plain_slope():
    image = averaged(0.5)
    plain = measure(image, correct=False)
    logs = []
    for lag in (1, 2, 4):
        steps = image[lag:] - image[:-lag]
        logs.append(np.log2(np.std(steps[:, lag:] - steps[:, :-lag])))
    assert plain["h"][0] == pytest.approx(np.polyfit(range(3), logs, 1)[0], abs=0.05)
    assert plain["h"] == measure(image)["h_uncorrected"] > 0.7
    assert "plain slope" in plain["note"][0]
    assert estimate_regularity(image, correct=False).mean() > 0.65


def test_a_measured_noise_is_kept():
    image = degraded(averaged(0.5), np.random.default_rng(0), noise=1)
    table = measure(image, noise=1)
    assert (table["noise"][0], table["h"][0]) == (1, pytest.approx(0.5, abs=0.03))
    with pytest.warns(RegularityWarning, match="No power law fits"):
        assert "plain slope" in measure(image, noise=100)["note"][0]


@pytest.mark.parametrize(
    "image",
    [
        as_jpeg(field((0.7,), (256, 256))[0], 50)[3:, 5:],
        field((0.5,), (256, 256))[0] + np.sin(0.8 * np.indices((256, 256)).sum(axis=0)),
        skimage.data.grass(),
        skimage.data.immunohistochemistry(),
    ],
)
def test_where_no_power_law_fits_the_row_says_so(image):
    table = measure(image)
    assert table["h"] == table["h_uncorrected"]
    assert "no power law fits" in table["note"][0]
    assert np.isfinite([table["noise"], table["sharpness"]]).all()


def test_on_a_real_image_size_does_not_matter_and_defocus_shows():
    image = skimage.data.immunohistochemistry()[..., 1].astype(float)
    means = [
        np.nanmean(measure(image, grid(image.shape, side, gap=0))["h"]) for side in (12, 40, 64)
    ]
    assert np.ptp(means) < 0.03
    sharp, soft = measure(image), measure(ndimage.gaussian_filter(image, 0.5))
    noisy = measure(degraded(image, np.random.default_rng(0), noise=8))
    assert soft["sharpness"] < 0.95 * sharp["sharpness"]
    assert noisy["noise"][0] == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize("grain", [0, 0.8])
def test_blank_glass_is_noted(grain):
    tissue = skimage.data.immunohistochemistry()[:256, :256, 1]
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 1, tissue.shape), grain)
    image = np.hstack([tissue, np.round(240 + 1.5 * noise / noise.std())])
    notes = measure(image, np.kron([[1, 2]], np.ones(tissue.shape, int)))["note"]
    assert ["noise" in note for note in notes] == [False, True]


def test_c2_through_a_sensor():
    tables = [measure(recorded(0.6, seed=n, c2=-0.04, fine=2, lines=1)) for n in range(3)]
    assert column(tables, "c2").mean() == pytest.approx(-0.04, abs=0.008)
    assert column(tables, "h").mean() == pytest.approx(0.6, abs=0.03)


def test_planes_that_are_alike_do_not_narrow_the_interval():
    image = averaged(0.5)[:256, :256]
    for labels in (None, grid(image.shape, 30)):
        one, many = measure(image, labels), measure(np.stack([image] * 12), labels)
        ratios = (many["h_high"] - many["h_low"]) / (one["h_high"] - one["h_low"])
        assert 0.9 < ratios.min() <= ratios.max() < 1.6


def test_a_tilt_draws_no_frame_and_makes_no_class():
    image, truth = field((0.5, 0.7), (300, 300))
    image = np.where(np.hypot(*(np.indices(image.shape) - 40)) < 20, np.nan, image)
    tilted = image + np.tensordot([0.5, -2], np.indices(image.shape), 1)
    assert np.nanmax(abs(estimate_regularity(tilted) - estimate_regularity(image)).mean(1)) < 0.02
    assert misclassification(quietly(tilted, method="tv").labels, truth * np.isfinite(image)) < 0.03
    np.testing.assert_allclose(measured(tilted, truth)["h"], (0.5, 0.7), atol=0.03)


def test_thresholds_are_values_of_the_corrected_map_unless_an_earlier_release_stored_them():
    image = np.hstack([averaged(0.2)[:256, :200], averaged(0.5)[:256, :200]])
    result = quietly(image, thresholds=[0.35])
    assert result.thresholds == (0.35,)
    np.testing.assert_allclose(result.regions["share"], 0.5, atol=0.05)
    again = quietly(image, **from_record(to_record(result)))
    np.testing.assert_array_equal(again.labels, result.labels)
    assert again.thresholds == (0.35,)
    moved = quietly(image, **from_record(to_record(result)) | {"thresholds": [0.36]})
    np.testing.assert_allclose(moved.regions["share"], 0.5, atol=0.05)
    old = quietly(image, **from_record({"version": 2, "thresholds": [0.62]}))
    np.testing.assert_allclose(old.regions["share"], 0.5, atol=0.05)


@pytest.mark.parametrize("options", [{"blur": 0.7}, {"aperture": "band-limited"}, {}], ids=str)
def test_synthesize_sees_a_field_as_a_sensor_does(options):
    def ratio(image):
        return np.diff(image, 2).std() / np.diff(image[:, ::4], 2).std()

    own = synthesize(np.full((256, 256), 0.4), seed=0, **{"aperture": "pixel"} | options)
    assert ratio(own) == pytest.approx(ratio(recorded(0.4, (256, 256), fine=4, **options)), 0.04)
    noisy = synthesize(
        np.full((256, 256), 0.4), seed=0, noise=0.1, **{"aperture": "pixel"} | options
    )
    assert np.std(noisy - own) == pytest.approx(0.1, 0.02)
