import numpy as np
import pytest
from scipy import ndimage

from napari_regularity import RegularityWarning, segment
from napari_regularity.measurement.regions import exponent_warnings
from napari_regularity.pipeline.plots import class_scaling, histogram, spot_scaling
from tests.fields import field, quietly

H = np.array([0.3, 0.7])


@pytest.mark.parametrize("options", [{}, {"wavelet": "db3", "scales": (2, 4)}], ids=str)
def test_the_interval_holds_the_truth_about_95_times_in_100(options):
    tables = [
        quietly(field(tuple(H), (320, 320), s)[0], method="tv", **options).regions
        for s in range(50)
    ]
    covered = [(table["h_low"] <= H) & (table["h_high"] >= H) for table in tables]
    assert 0.88 <= np.mean(covered) < 1


def test_area_and_share():
    result = segment(field()[0], method="tv")
    areas = np.bincount(result.labels.ravel())[1:]
    np.testing.assert_array_equal(result.regions["area"], areas)
    np.testing.assert_allclose(result.regions["share"], areas / areas.sum())


@pytest.mark.parametrize(("radius", "height"), [(0, 30), (2, 8), (1, 1000)])
def test_bright_specks_do_not_move_h(radius, height):
    image, _ = field(tuple(H), (512, 512))
    specked = image.copy()
    for row, column in np.random.default_rng(0).integers(8, 500, (25, 2)):
        specked[row - radius : row + radius + 1, column - radius : column + radius + 1] += height
    np.testing.assert_allclose(
        quietly(specked, method="tv").regions["h"],
        segment(image, method="tv").regions["h"],
        atol=0.02,
    )


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda noise: noise, "white noise"),
        (lambda noise: ndimage.gaussian_filter(noise, 8), "limit of what db2"),
        (lambda noise: noise + 4 * np.sin(np.arange(256) * 0.8), "not straight"),
    ],
)
def test_an_h_that_means_little_is_warned_of(make, warning):
    image = make(np.random.default_rng(0).standard_normal((256, 256)))
    with pytest.warns(RegularityWarning) as caught:
        regions = segment(image, "auto", method="tv", scales=(1, 4)).regions
    assert warning in regions["note"][0]
    assert any(warning in str(each.message) for each in caught)


def test_classes_with_the_same_doubt_share_a_warning():
    table = {"label": np.arange(1, 6), "note": np.array(["bent", "", "noise", "bent", "bent"])}
    assert exponent_warnings(table) == [
        "The h of classes 1, 4 and 5 means little: bent.",
        "The h of class 3 means little: noise.",
    ]


def test_straightness_tells_a_power_law_from_a_grating():
    image, _ = field((0.5,))
    assert segment(image, "auto", method="tv", scales=(1, 4)).regions["straightness"][0] > 0.97
    assert (
        quietly(image + np.sin(np.arange(256) * 0.8), "auto", method="tv").regions["straightness"][
            0
        ]
        < 0.8
    )


def test_log_log_plots_are_straight_with_the_slope_h():
    result = segment(field(tuple(H), (512, 512))[0], method="tv")
    for plot, h in zip(class_scaling(result).values(), H, strict=True):
        assert list(plot.scales) == [1, 2, 3, 4, 5, 6]
        np.testing.assert_allclose(np.diff(plot.values[:3]), h, atol=0.04)
        np.testing.assert_allclose(plot.values[:4], plot.line[:4], atol=0.08)
    assert spot_scaling(result, (256, 256)).h == pytest.approx(0.7, abs=0.1)
    assert spot_scaling(result, (30, 30)).h == pytest.approx(0.3, abs=0.1)
    assert spot_scaling(result, (-1, 30)) is None


def test_the_histogram_has_each_class_at_its_h():
    edges, counts = histogram(segment(field(tuple(H), (512, 512))[0], method="tv"))
    np.testing.assert_allclose([edges[c.argmax()] for c in counts.values()], H, atol=0.04)
