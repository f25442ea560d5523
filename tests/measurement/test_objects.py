import dask.array as da
import numpy as np
import pytest
from skimage.draw import polygon2mask
from skimage.measure import regionprops_table

from napari_regularity import synthesize, tiling
from napari_regularity.measurement.labels import Outline
from tests.fields import enlarged, field
from tests.objects import covered, grid, measured, objects_on_ground
from tests.shared_data import synthetic_set

IMAGE, TRUTH = field((0.3, 0.7), (256, 300))
NUMBERS = ("area", "centroid-0", "centroid-1", "h", "h_low", "h_high", "c2", "c2_low", "c2_high")


def assert_same(first, second, names=NUMBERS):
    for name in names:
        np.testing.assert_allclose(first[name], second[name], atol=2e-4, err_msg=name)


@pytest.mark.parametrize(("side", "discs"), [(12, False), (32, True), (56, False)])
@pytest.mark.parametrize(("h", "c2"), [(0.2, 0), (0.8, 0), (0.6, -0.04)])
def test_small_objects_are_unbiased_and_their_intervals_hold(side, discs, h, c2):
    labels = grid((min(1000, 40 * side),) * 2, side, discs=discs)
    table = measured(objects_on_ground(labels, h, c2), labels)
    assert table["h"].mean() == pytest.approx(h, abs=0.025)
    assert 0.88 < covered(table, "h", h).mean() < 0.99
    if side > 12:
        assert table["c2"].mean() == pytest.approx(c2, abs=0.006)
        assert 0.88 < covered(table, "c2", c2).mean() < 0.995


def test_c2_of_another_programs_walks():
    found = [measured(image, truth)["c2"] for image, truth in synthetic_set("mrw_002-008")]
    np.testing.assert_allclose(np.mean(found, axis=0), [-0.02, -0.08], atol=0.012)


def test_area_place_and_shape_are_scikit_images():
    labels = np.random.default_rng(0).permutation(500)[grid(IMAGE.shape, 17, discs=True)]
    names = "label", "area", "centroid", "axis_major_length", "eccentricity", "solidity"
    theirs = regionprops_table(labels, None, names, spacing=(0.5, 3))
    table = measured(IMAGE, labels, spacing=(0.5, 3), shape=True)
    assert_same(table, theirs, theirs)
    for name, function in (("mean", np.mean), ("std", np.std)):
        np.testing.assert_allclose(
            table[name], [function(IMAGE[labels == n]) for n in theirs["label"]], atol=1e-6
        )
    square = measured(IMAGE, labels, spacing=2, shape=True)
    assert np.median(square["perimeter_crofton"]) == pytest.approx(2 * np.pi * 17, rel=0.05)


def test_the_shapes_of_bodies_and_of_polygons_that_overlap():
    balls = np.linalg.norm(np.indices((24, 48, 48)).T * (2, 1, 1) - 23, axis=-1).T < 20
    balls[0, :3, :3] = True
    table = measured(np.stack([IMAGE[:48, :48]] * 24), balls, (2, 1, 1), pieces=True, shape=True)
    for name in ("equivalent_diameter_area", "axis_major_length", "axis_minor_length"):
        assert table[name][1] == pytest.approx(40, rel=0.02)
    square = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    table = measured(IMAGE, [40 * square - 0.5, (20, 80) * square - 0.5], shape=True)
    np.testing.assert_allclose(
        table["axis_major_length"], np.array([40, 80]) / 0.75**0.5, rtol=0.01
    )


def test_an_image_without_labels_is_one_object():
    table = measured(1e9 + IMAGE.astype(float), spacing=0.5)
    assert_same(table, measured(IMAGE, np.ones(IMAGE.shape, int), spacing=0.5))
    np.testing.assert_allclose(table["std"], IMAGE.std(), rtol=1e-5)
    assert table["dimension"] == 3 - table["h"]
    names = [
        f"{end}_{unit}" for unit in ("scale", "pixels", "length") for end in ("finest", "coarsest")
    ]
    assert [table[name][0] for name in names] == [1, 3, 1, 4, 0.5, 2]


@pytest.mark.parametrize(
    "values", [np.array([-7, 2**40]), np.array([5, 2**63 + 1], np.uint64), np.array([2.0, 9.0])]
)
def test_any_numbers_may_be_labels(values):
    table = measured(IMAGE, values[TRUTH - 1])
    assert table["label"].tolist() == values.tolist()
    assert_same(table, measured(IMAGE, TRUTH))


def test_gain_and_offset_do_not_matter():
    assert_same(measured(1e9 - 300 * IMAGE.astype(float), TRUTH), measured(IMAGE, TRUTH))


def test_what_cannot_be_measured_gets_nan_and_a_note():
    image, labels = IMAGE.copy(), np.zeros(IMAGE.shape, np.uint8)
    labels[:5, :5], labels[20:24], labels[40:100, :60], labels[120:, :] = 1, 2, 3, 4
    image[30:110, :70] = 5
    table = measured(image, labels)
    assert np.isnan(table["h"]).tolist() == np.isnan(table["c2_low"]).tolist() == [1, 1, 1, 0]
    for note, cause in zip(table["note"], ("small", "thin", "flat"), strict=False):
        assert cause in note
    assert table["area"].tolist() == [25, 1200, 3600, 136 * 300]


def test_a_ramp_and_a_few_photons_are_told_from_a_texture():
    ramp = measured(np.indices(IMAGE.shape)[0] * 1.0, TRUTH)
    assert all("no texture" in note for note in ramp["note"])
    photons = measured(np.random.default_rng(0).poisson(0.03, IMAGE.shape), TRUTH)
    assert all("photons" in note for note in photons["note"])


def test_no_objects_give_an_empty_table():
    table = measured(IMAGE, np.zeros(IMAGE.shape, int))
    assert {len(column) for column in table.values()} == {0}
    assert {*NUMBERS, "noise"} < set(table)


def test_what_is_masked_or_missing_does_not_count():
    mask = np.ones(IMAGE.shape, bool)
    mask[100:140] = False
    expected = measured(IMAGE, TRUTH * mask)
    masked = measured(np.where(mask, IMAGE, 1e6), TRUTH, mask=mask)
    assert_same(masked, expected, NUMBERS[:3])
    for table in (masked, measured(np.where(mask, IMAGE, np.nan), TRUTH)):
        np.testing.assert_allclose(table["h"], expected["h"], atol=1e-3)


@pytest.mark.parametrize("correct", [False, True])
def test_tiles_give_the_table_of_the_whole(correct, monkeypatch):
    labels = np.where(TRUTH == 2, 999, grid(IMAGE.shape, 40))
    whole = measured(IMAGE, labels, correct=correct)
    monkeypatch.setattr(tiling, "TILE", 128)
    tiled = measured(*(da.from_array(a, chunks=100) for a in (IMAGE, labels)), correct=correct)
    assert_same(tiled, whole)
    assert list(tiled["note"]) == list(whole["note"])


def test_each_channel_if_asked():
    image = np.stack([synthesize(np.full(TRUTH.shape, h), seed=1) for h in (0.3, 0.8)])
    table = measured(image, TRUTH, channel_axis=0, per_channel=True)
    np.testing.assert_allclose([table["h_ch0"], table["h_ch1"]], [[0.3] * 2, [0.8] * 2], atol=0.04)
    np.testing.assert_array_equal(table["c2_ch1"], measured(image[1], TRUTH)["c2"])


def test_a_stack_whole_or_plane_by_plane():
    other = field((0.3, 0.7), IMAGE.shape, seed=1)[0]
    stack, single = np.stack([IMAGE, 50 * other]), measured(other, TRUTH)
    whole = measured(stack, TRUTH, spacing=(4, 1, 1))
    np.testing.assert_allclose(whole["area"], 8 * single["area"])
    np.testing.assert_allclose(whole["centroid-0"], 2)
    assert (whole["h_high"] - whole["h_low"] < single["h_high"] - single["h_low"]).all()
    planes = measured(stack, np.stack([TRUTH == 1, TRUTH]), spacing=(4, 1, 1), per_plane=True)
    assert (planes["plane"].tolist(), planes["label"].tolist()) == ([0, 1, 1], [1, 1, 2])
    assert_same({name: column[1:] for name, column in planes.items()}, single, ("area", "h", "c2"))


def test_slices_that_are_stored_last_are_not_cut_across():
    stack = synthesize(np.full((24, 96, 112), 0.5), seed=0)
    labels = np.broadcast_to(grid(stack.shape[1:], 40), stack.shape)
    first = measured(stack, labels, spacing=(3, 1, 1))
    last = measured(*(np.moveaxis(a, 0, -1) for a in (stack, labels)), spacing=(1, 1, 3))
    assert_same(last, first, ("area", "h", "h_low"))
    np.testing.assert_allclose(last["centroid-2"], first["centroid-0"])


def test_overlapping_polygons_are_each_measured_whole(monkeypatch):
    monkeypatch.setattr(tiling, "TILE", 128)
    polygons = [
        np.array([[-20.31, 10.13], [150.27, 30.41], [90.63, 70.29], [120.71, 200.93]]),
        np.array([[20.5, 20.5], [20.5, 180.5], [140.5, 180.5], [140.5, 20.5]]),
        np.array([[900, 900], [950, 900], [900, 950]]),
    ]
    table = measured(IMAGE, polygons)
    assert (table["label"].tolist(), table["area"][2]) == ([1, 2, 3], 0)
    for row, polygon in enumerate(polygons[:2]):
        alone = measured(IMAGE, polygon2mask(IMAGE.shape, polygon))
        assert_same({name: column[[row]] for name, column in table.items()}, alone)


def test_a_polygon_may_have_a_hole_and_lie_in_one_plane():
    square = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    ring = Outline([100 * square - 0.5, 10 * square + 19.5], plane=(1,))
    table = measured(np.stack([IMAGE, IMAGE]), [ring, 50 * square - 0.5], per_plane=True)
    rows = np.transpose([table[name] for name in ("plane", "label", "area")])
    assert rows.tolist() == [[0, 2, 2500], [1, 1, 9900], [1, 2, 2500]]


def test_pieces_connect_through_planes_and_can_be_filtered():
    labels = np.zeros((3, 40, 40), int)
    labels[:, :10, :10], labels[1:, 20:, 20:], labels[0, 30:, :5] = 4, 4, 7
    image = np.stack([IMAGE[:40, :40]] * 3)

    def rows(**options):
        table = measured(image, labels, **options)
        return list(zip(table.get("class", table["label"]).tolist(), table["area"], strict=True))

    assert rows(pieces=True) == [(4, 300), (7, 50), (4, 800)]
    assert len(rows(pieces=True, per_plane=True)) == 6
    assert rows(pieces=True, classes=[4], min_area=301) == [(4, 800)]
    assert rows(classes=[7]) == [(7, 50)]


@pytest.mark.parametrize("options", [{"wavelet": "db2"}, {"wavelet": "db4"}, {"scales": (2, 3)}])
def test_other_analyses(options):
    table = measured(*field((0.3, 0.7), (512, 512)), **options)
    np.testing.assert_allclose(table["h"], (0.3, 0.7), atol=0.04)
    np.testing.assert_allclose(table["c2"], 0, atol=0.004)


def test_an_enlarged_image_gives_the_originals_h():
    table = measured(*enlarged(IMAGE, TRUTH, 2, 3))
    np.testing.assert_allclose(table["h"], (0.3, 0.7), atol=0.05)


@pytest.mark.parametrize(
    ("labels", "options", "cause"),
    [
        (TRUTH[:-1], {}, "shape"),
        (IMAGE, {}, "whole numbers"),
        ([np.zeros((2, 2))], {}, "three or more"),
        (TRUTH, {"spacing": (1, 1, 1)}, "spacing"),
        (TRUTH, {"spacing": 0}, "positive"),
        (TRUTH, {"noise": 1, "correct": False}, "correct=True"),
        (TRUTH, {"noise": -1}, "0 or more"),
        (TRUTH, {"scales": (1, 9)}, "largest scale that fits is 8"),
    ],
)
def test_refusals(labels, options, cause):
    with pytest.raises(ValueError, match=cause):
        measured(IMAGE, labels, **options)
