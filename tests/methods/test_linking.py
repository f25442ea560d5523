"""Linked planes. The figures of docs/accuracy/volumes.md are a benchmark; these are smaller."""

import dask.array as da
import numpy as np
import pytest

from napari_regularity import (
    load_settings,
    measure,
    phantom,
    save_settings,
    segment,
    synthesize,
    tiling,
)
from napari_regularity.estimation import survey
from napari_regularity.images.source import open_source
from tests.fields import quietly
from tests.volumes import discs, moving, series, volume, wrong

IMAGE, TRUTH = volume((0.3, 0.8), 96, step=4, n_planes=6)
MOVING = series(moving(12))


@pytest.mark.parametrize(
    ("method", "most"),
    [("tv", 4), ("tvw", 4), ("potts", 4), ("smooth", 8), ("signature", 1), ("auto", 2)],
)
def test_linking_finds_a_moving_disc(method, most):
    linked = wrong(*MOVING, method=method, linked_axes=0)
    assert linked < min(most, wrong(*MOVING, method=method))


def test_soft_constraints_are_linked_too():
    result = quietly(MOVING[0], method="tvw", eta=1, linked_axes=0)
    assert np.mean(result.labels != MOVING[1]) < 0.04
    assert result.weights.shape == (12, 4, 64, 64)


def test_linking_finds_bursts():
    truth = moving(8)
    c2 = np.array([-0.01, -0.08])[truth - 1]
    image = np.stack([synthesize(np.full(c.shape, 0.6), c2=c, seed=n) for n, c in enumerate(c2)])
    options = {"method": "multifractal"}
    assert wrong(image, truth, linked_axes=0, **options) < 0.8 * wrong(image, truth, **options)


def test_signature_finds_a_faint_ellipsoid_in_far_planes():
    image, truth = volume((0.6, 0.7), step=4, seed=2)
    assert wrong(image, truth, method="signature", linked_axes=0, spacing=(4, 1, 1)) < 5


def test_regions_that_last_through_the_planes_are_no_noise():
    link = {"linked_axes": 0, "spacing": (4, 1, 1)}
    for method in ("tv", "signature"):
        result = quietly(volume(step=4)[0], "auto", method=method, **link)
        assert (len(result.classes.names), result.warnings) == (2, ())
    assert "homogeneous" in quietly(volume((0.6, 0.6), step=4)[0], **link).warnings[0]


def test_strokes_on_every_fifth_plane_serve_the_others():
    image, truth = series(moving(11), (0.6, 0.7))
    strokes = truth * (np.arange(11) % 5 == 0)[:, None, None] * (np.arange(128) % 32 < 3)
    options = {"method": "trained", "scribbles": strokes}
    assert wrong(image, truth, linked_axes=0, **options) < 0.9 * wrong(image, truth, **options)


@pytest.mark.parametrize("method", ["tv", "signature"])
def test_a_cut_and_a_frame_that_stands_alone_are_kept(method):
    image, truth = series(discs([(44, 44)] * 3 + [(84, 84)] + [(44, 84)] * 3), (0.4, 0.7))
    errors = [
        np.mean(quietly(image, method=method, linked_axes=axis).labels != truth, axis=(1, 2))
        for axis in (0, None)
    ]
    assert (errors[0] < errors[1] + 0.01).all()


def test_flicker_falls_and_a_change_of_area_is_not_delayed():
    image, _ = series(discs([(64, 64)] * 12, [22] * 6 + [38] * 6), (0.5, 0.7))
    linked, alone = (quietly(image, linked_axes=axis, method="tv").labels for axis in (0, None))
    flicker = [np.mean(labels[7:] != labels[6:-1]) for labels in (linked, alone)]
    assert flicker[0] < flicker[1] / 2
    areas = (linked == 2).sum(axis=(1, 2))
    assert areas[6] - areas[5] > 0.8 * (areas[-1] - areas[0]) > 0


def test_no_strength_is_no_link_and_a_blank_frame_changes_nothing_beyond_it():
    unlinked = quietly(IMAGE, linked_axes=0, link_strength=0, method="tv")
    np.testing.assert_array_equal(unlinked.labels, quietly(IMAGE, method="tv").labels)
    result = quietly(IMAGE, linked_axes=0, method="tv")
    longer = quietly(np.r_[IMAGE, 0 * IMAGE[:1]], classes=result.classes)
    np.testing.assert_array_equal(longer.labels, np.r_[result.labels, 0 * result.labels[:1]])


def test_slices_may_be_stored_last():
    first = quietly(IMAGE, linked_axes=0, spacing=(4, 1, 1), method="tv")
    last = quietly(np.moveaxis(IMAGE, 0, -1), linked_axes=-1, spacing=(1, 1, 4), method="tv")
    np.testing.assert_array_equal(last.labels, np.moveaxis(first.labels, 0, -1))
    np.testing.assert_array_equal(last.regularity, np.moveaxis(first.regularity, 0, -1))
    assert all(np.array_equal(last.labels[index], part) for index, part, _ in last.tiles())
    assert last.regions["volume"].tolist() == [4 * np.sum(first.labels == n) for n in (1, 2)]
    mask = np.tri(96, dtype=bool)
    masked = quietly(np.moveaxis(IMAGE, 0, -1), linked_axes=-1, mask=mask, method="tv").labels
    assert ((masked != 0) == mask[..., None]).all()


def test_saved_classes_keep_their_link_where_it_fits(tmp_path):
    result = quietly(IMAGE, linked_axes=0, spacing=(4, 1, 1), method="tv")
    save_settings(tmp_path / "linked.json", result)
    saved = load_settings(tmp_path / "linked.json")
    assert (saved["linked_axes"], saved["spacing"]) == ((0,), (4, 1, 1))
    np.testing.assert_array_equal(quietly(IMAGE, **saved).labels, result.labels)
    alone = quietly(IMAGE, classes=result.classes, linked_axes=None).labels
    np.testing.assert_array_equal(quietly(IMAGE[3], classes=result.classes).labels, alone[3])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"linked_axes": 0, "channel_axis": 0}, "holds the channels"),
        ({"linked_axes": 3}, "from -3 to 2"),
        ({"linked_axes": (0, -3)}, "twice"),
        ({"linked_axes": (0, 1)}, "no two axes left"),
        ({"linked_axes": "z"}, "number of an axis"),
        ({"linked_axes": 0, "spacing": (4, 1)}, "needs 3"),
        ({"linked_axes": 0, "spacing": (0, 1, 1)}, "above 0"),
        ({"linked_axes": 0, "spacing": (-4, 1, 1)}, "above 0"),
        ({"linked_axes": 0, "spacing": (np.nan, 1, 1)}, "above 0"),
        ({"linked_axes": 0, "link_strength": -1}, "link_strength"),
    ],
)
def test_a_link_that_cannot_be_is_refused(options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        segment(IMAGE, **options)


@pytest.mark.parametrize("method", ["tv", "signature"])
def test_blocks_agree_with_one_piece(method, monkeypatch):
    image = np.stack([series(discs([(90, 60 + 3 * n) for n in range(20)], 50, 192), (0.4, 0.7))[0]])
    whole = quietly(image, method=method, linked_axes=1)
    monkeypatch.setattr(tiling, "VOXELS", 16 * 192**2)
    monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
    tiled = quietly(da.from_array(image, chunks=(1, 7, 100, 100)), classes=whole.classes)
    assert len(tiled.labels.chunks[1]) > 1
    labels = np.zeros(image.shape, np.uint8)
    for index, part, _ in tiled.tiles():
        labels[index] = part
    assert np.mean(labels != whole.labels, axis=(0, 2, 3)).max() < 0.005
    areas = [np.sum(plane == label) for plane in labels[0] for label in (1, 2)]
    assert tiled.plane_regions["area"].tolist() == areas
    np.testing.assert_array_equal(tiled.labels[0, -1].compute(), labels[0, -1])


def test_depth_and_time_link_together_and_each_time_point_has_its_volumes():
    image, truth = (np.stack([each, each]) for each in series(moving(4)))
    image[1] = series(moving(4), seed=1)[0]
    result = quietly(image, linked_axes=(0, 1), spacing=(0.5, 2, 0.5, 0.5), method="tv")
    assert np.mean(result.labels != truth) < 0.04
    volumes = [0.5 * np.sum(each == label) for each in result.labels for label in (1, 2)]
    assert result.volume_regions["volume"].tolist() == volumes
    table = measure(image, result.labels, spacing=(30, 2, 0.5, 0.5))
    assert (table["t"].tolist(), table["area"].tolist()) == ([0, 0, 1, 1], volumes)


@pytest.mark.parametrize("blank", range(3))
def test_a_blank_frame_does_not_change_how_channels_are_read(blank):
    bands = np.random.default_rng(0).integers(1, 255, (3, 64, 64, 4), np.uint8)
    for value in (0, 255):
        bands[blank] = value
        assert open_source(bands).channels == (0, 1, 2, 3)
        assert open_source(bands[..., :3]).channels == (0, 1, 2)
        assert open_source(bands[..., [0, 0, 0]]).channels == (0,)
    bands[blank] = np.arange(64)[:, None]  # a grey title
    assert open_source(bands[..., :3]).channels == (0, 1, 2)


@pytest.mark.parametrize("h", [0.3, 0.7])
def test_a_synthesized_volume_has_its_exponent_along_each_axis(h):
    field = synthesize(np.full((48, 48, 48), h), seed=0, trend=None)
    for turned in (field.swapaxes(0, axis) for axis in range(3)):
        bends = [np.std(turned[2 * n :] - 2 * turned[n:-n] + turned[: -2 * n]) for n in (1, 4)]
        assert np.log2(bends[1] / bends[0]) / 2 == pytest.approx(h, abs=0.04)


def test_the_ellipsoid_has_its_volume():
    share = np.mean(phantom("ellipse", (40, 60, 80)) == 2)
    assert share == pytest.approx(4 / 3 * np.pi * 0.36 * 0.23 * 0.33, rel=0.02)
    for name, count in (("three_regions", 3), ("thin_shapes", 2), ("voronoi", 4)):
        assert phantom(name, (20, 30, 40)).max() == count
