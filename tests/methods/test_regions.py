import dask.array as da
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from napari_regularity import RegularityWarning, segment, tiling
from napari_regularity.estimation import survey
from napari_regularity.measurement.exponents import Caveat
from napari_regularity.measurement.regions import exponent_warnings
from napari_regularity.pipeline.plots import class_scaling, histogram, spot_scaling
from tests.fields import field, quietly
from tests.objects import measured
from tests.sensors import recorded

H = np.array([0.3, 0.7])
GRATING = np.sin(1.2 * np.indices((256, 256)).sum(axis=0))


def test_the_interval_holds_the_truth_about_95_times_in_100():
    tables = [quietly(field(tuple(H), (320, 320), s)[0], method="tv").regions for s in range(50)]
    covered = [(table["h_low"] <= H) & (table["h_high"] >= H) for table in tables]
    assert 0.88 <= np.mean(covered) < 1


def assert_as_measured(regions, table):
    for name in {*regions} & {*table}:
        if regions[name].dtype.kind == "f":
            np.testing.assert_allclose(regions[name], table[name], 1e-4, 1e-4, err_msg=name)
        else:
            assert regions[name].tolist() == table[name].tolist(), name
    assert {"h", "h_low", "dimension", "noise", "note"} < {*regions} & {*table}


@pytest.mark.parametrize("options", [{"method": "tv", "wavelet": "db3", "scales": (2, 4)}, {}])
@pytest.mark.parametrize("is_real", [False, True])
def test_the_table_is_that_of_measure(is_real, options):
    image = skimage.data.immunohistochemistry()[:256]
    if not is_real:
        image = np.hstack([recorded(h, (256, 160), noise=0.3) for h in H])
    result = quietly(image, **options)
    assert_as_measured(result.regions, measured(image, result.labels))
    if not options and not is_real:
        np.testing.assert_allclose(result.regions["h"], H, atol=0.06)


@pytest.mark.parametrize("is_tiled", [False, True])
def test_so_are_the_tables_of_planes_and_volumes(is_tiled, monkeypatch):
    planes = [field(tuple(H), (200, 300), seed)[0] for seed in (0, 0, 1, 2)]
    image = given = np.reshape(planes, (2, 2, 200, 300))
    if is_tiled:
        monkeypatch.setattr(tiling, "TILE", 192)
        monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
        monkeypatch.setattr(survey, "SAMPLE_PIXELS", 200_000)
        given = da.from_array(image, chunks=100)
    result = quietly(given, method="tv")
    labels = np.asarray(result.labels)
    monkeypatch.undo()
    assert_as_measured(result.plane_regions, measured(image, labels, per_plane=True))
    assert_as_measured(result.volume_regions, measured(image, labels))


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
        atol=0.025,
    )


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda noise: noise, "white noise"),
        (lambda noise: ndimage.gaussian_filter(noise, 8), "smoother than these scales"),
        (lambda noise: noise + 9 * GRATING, "not straight"),
    ],
)
def test_an_h_that_means_little_is_warned_of(make, warning):
    image = make(np.random.default_rng(0).standard_normal((256, 256)))
    with pytest.warns(RegularityWarning) as caught:
        regions = segment(image, "auto", method="tv", scales=(1, 4)).regions
    assert warning in regions["note"][0]
    assert any(warning in str(each.message) for each in caught)


def test_classes_with_the_same_doubt_share_a_warning():
    caveats = [Caveat.BENT, Caveat.NONE, Caveat.WHITE_NOISE, Caveat.BENT, Caveat.BENT]
    noise, bent = exponent_warnings(range(1, 6), caveats)
    assert noise.startswith("The h of class 3 means little: it cannot be told from white noise")
    assert bent == "The h of classes 1, 4 and 5 means little: the log-log plot is not straight."


def test_straightness_tells_a_power_law_from_a_grating():
    image, _ = field((0.5,))
    assert segment(image, "auto", method="tv", scales=(1, 4)).regions["straightness"][0] > 0.97
    assert quietly(image + GRATING, "auto", method="tv").regions["straightness"][0] < 0.8


def test_log_log_plots_are_straight_with_the_slope_h():
    result = segment(field(tuple(H), (512, 512))[0], method="tv")
    plots = class_scaling(result).values()
    np.testing.assert_allclose([plot.h for plot in plots], result.regions["h"])
    for plot, h in zip(plots, H, strict=True):
        assert list(plot.scales) == [1, 2, 3, 4, 5]
        np.testing.assert_allclose(np.diff(plot.values[:3]), h, atol=0.04)
        np.testing.assert_allclose(plot.values[:4], plot.line[:4], atol=0.08)
    assert spot_scaling(result, (256, 256)).h == pytest.approx(0.7, abs=0.1)
    assert spot_scaling(result, (30, 30)).h == pytest.approx(0.3, abs=0.1)
    assert spot_scaling(result, (-1, 30)) is None


def test_the_plot_follows_the_sensor_beyond_the_fitted_scales():
    result = quietly(recorded(0.4, blur=0.6, noise=0.2, fine=2), "auto", method="tv")
    (plot,) = class_scaling(result).values()
    assert plot.scales[-1] > plot.fitted_scales[1]
    np.testing.assert_allclose(plot.curve, plot.values, atol=0.05)


def test_the_histogram_has_each_class_at_its_h():
    edges, counts = histogram(segment(field(tuple(H), (512, 512))[0], method="tv"))
    np.testing.assert_allclose([edges[c.argmax()] for c in counts.values()], H, atol=0.04)
