import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from napari_regularity.images.geometry import Axis, Grid
from napari_regularity.measurement.bands import Band, measure_bands

Y, X = np.indices((200, 400))


def bands(inside, grid=None):
    labels = np.asarray(inside).astype(np.uint8) + 1
    return measure_bands(labels, grid or Grid.plain(labels.ndim), (1, 2))


@pytest.mark.parametrize("turned", [False, True])
def test_a_tilted_band_is_measured_square_to_its_sides(turned):
    distance = np.abs((X - 200) * np.cos(0.4) + 2 * (Y - 100) * np.sin(0.4))  # rows are 2 apart
    frames = np.array([distance < half for half in (30, 20, 10)])
    frames[2, :20, :20] = True  # a hole elsewhere is no part of the wound
    sides = [Axis("y", 2, "micrometer"), Axis("x", 1, "micrometer")]
    if turned:
        frames, sides = frames.swapaxes(1, 2), sides[::-1]
    ((label, band),) = bands(frames, Grid((Axis("t"), *sides))).items()
    assert (label, band.unit) == (2, "micrometer")
    np.testing.assert_allclose(band.widths, [60, 40, 20], rtol=0.01)


@pytest.mark.parametrize(
    "inside", [X < 90, np.hypot(Y - 100, X - 150) < 70, X < 0, X % 50 == 25, (X + Y) % 2 == 0]
)
def test_sheets_discs_and_stripes_are_no_bands(inside):
    assert bands(inside) == {}


@pytest.mark.parametrize("centres", [[200] * 6, [100, 140, 180, 220, 260, 300], [100, 300] * 3])
def test_a_wound_is_followed_as_it_drifts_breaks_up_and_closes(centres):
    wave = 10 * np.sin(Y / 15)
    frames = np.array(
        [np.abs(X + 0.5 - c - wave) < w for c, w in zip(centres, range(40, -1, -8), strict=True)]
    )
    frames[3:, 40:100] = False  # a bridge of cells
    true = frames.sum(axis=(1, 2)) / 200
    frames[:, 150:165, 5:20] = True  # a hole that stays
    np.testing.assert_allclose(bands(frames)[2].widths, true, rtol=0.01)


def test_a_wound_that_is_bridged_from_the_start_has_a_width_and_scattered_cells_have_none():
    assert bands((np.abs(X - 199.5) < 20) & (Y // 30 != 3))[2].widths == pytest.approx([34])
    rng = np.random.default_rng(0)
    for share in (0.1, 0.2, 0.3) * 4:
        blobs = ndimage.gaussian_filter(rng.normal(size=Y.shape), 8)
        assert bands(blobs < np.quantile(blobs, share)) == {}


def test_a_layer_that_grows_is_not_cut_to_its_first_outline():
    frames = [np.abs(Y - 99.5) < half for half in (5, 20, 60)]
    np.testing.assert_allclose(bands(frames)[2].widths, [10, 40, 120])


def test_cracks_a_data_bar_and_a_round_field_leave_the_width_alone():
    labels = 1 + (np.abs(X - 199.5) < 20).astype(np.uint8)
    cracked, barred, round_field = (
        labels * ~((Y % 60 == 30) & (labels == 2)),
        labels * (Y < 160),
        labels * (np.hypot(Y - 100, X - 200) < 95),
    )
    for each in (cracked, barred, round_field):
        assert measure_bands(each, Grid.plain(2), [2])[2].widths == pytest.approx([40], rel=0.02)


def test_frames_that_do_not_show_the_band_are_left_out_of_the_rate():
    places = [(200, 40), (200, 35), (200, 30), (390, 25), (200, 20)]
    labels = np.array([1 + (np.abs(X + 0.5 - c) < w) for c, w in places], np.uint8)
    labels[0] = 0
    band = measure_bands(da.from_array(labels), Grid.plain(3), [2])[2]
    np.testing.assert_allclose(band.widths, [np.nan, 70, 60, np.nan, 40])
    assert band.closing_rate(np.arange(5.0)) == pytest.approx(10)


def test_the_rate_follows_uneven_times_and_ignores_frames_after_closure():
    band = Band(np.array([30.0, 25, 10, 0, 0]), None)
    assert band.closing_rate(np.array([0.0, 1, 4, 12, 24])) == pytest.approx(5)
