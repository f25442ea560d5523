import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, stats

from napari_regularity import estimate_shares, sample_points
from napari_regularity.images.areas import PixelAreas
from napari_regularity.measurement.points import PointCounter

RNG = np.random.default_rng(0)
FIELD, ERRORS = (ndimage.gaussian_filter(RNG.normal(size=(96, 96)), 4) for _ in range(2))
TRUTH = (1 + (FIELD > 0)).astype(np.uint8)
TRUTH[:10, :18] = 3  # 2 %, which the map lacks
MAP = (1 + (FIELD + 0.6 * ERRORS > 0.02)).astype(np.uint8)


def answered(labels, truth, count=200, seed=0, **options):
    points = sample_points(labels, count, seed)
    return estimate_shares(labels, points, truth[tuple(points.T)], **options)


def test_points_are_distinct_avoid_label_0_and_ignore_the_classes():
    labels = MAP * (FIELD > -0.05)
    points = sample_points(labels, np.count_nonzero(labels), seed=3)
    assert sorted(map(tuple, points)) == sorted(map(tuple, np.argwhere(labels)))
    np.testing.assert_array_equal(sample_points(labels > 0, 37, seed=3), points[:37])


def test_every_pixel_of_every_image_is_as_likely_at_any_place_in_the_sample():
    maps = [np.ones((2, 3)), np.ones((2, 2, 2)), np.eye(3)]
    drawn = np.array([sample_points(maps, 6, seed) for seed in range(600)])
    for place in (0, 5):
        counts = np.unique(drawn[:, place], axis=0, return_counts=True)[1]
        assert len(counts) == 17
        assert stats.chisquare(counts).pvalue > 0.001


def test_intervals_hold_and_beat_plain_counting_on_another_map_than_the_points_came_from():
    true = np.bincount(TRUTH.ravel())[1:] / TRUTH.size
    tables = []
    for seed in range(200):
        points = sample_points(np.ones_like(MAP), 200, seed)[:150]
        answers = TRUTH[tuple(points.T)]
        answers[np.random.default_rng(seed).random(150) < 0.1] = 0
        tables.append(estimate_shares(MAP, points, answers, names={3: "rare"}))
    share, low, high, accuracy_low, accuracy_high = (
        np.array([table[name] for table in tables])
        for name in ("share", "share_low", "share_high", "accuracy_low", "accuracy_high")
    )
    np.testing.assert_allclose(share.sum(axis=1), 1)
    np.testing.assert_allclose(share.mean(axis=0), true, atol=0.007)
    assert ((low <= true) & (true <= high)).mean(axis=0).min() > 0.91
    accuracy = np.mean(MAP == TRUTH)
    assert np.mean((accuracy_low <= accuracy) & (accuracy <= accuracy_high)) > 0.91
    assert (high - low)[:, 0].mean() < 0.85 * 3.92 * np.sqrt(true[0] * (1 - true[0]) / 135)


def test_with_one_stratum_and_few_points_it_is_the_jeffreys_interval():
    points = np.argwhere(np.ones((4, 5)))
    table = estimate_shares(np.ones((4, 5)), points, [1] * 14 + [2] * 6, pixel_area=2)
    expected = np.array([0.3, *stats.beta.ppf([0.025, 0.975], 6.5, 14.5)])
    for name, scale in (("share", 1), ("area", 40)):
        found = [table[name + end][1] for end in ("", "_low", "_high")]
        np.testing.assert_allclose(found, scale * expected)
    assert (table["accuracy"][0], table["map_share"].tolist()) == (0.7, [1, 0])


def test_a_class_that_no_point_shows_is_not_ruled_out():
    table = answered(np.ones_like(MAP), np.ones_like(MAP), names={2: "rare"})
    assert table["share"].tolist() == [1, 0]
    assert 0.01 < table["share_high"][1] < 0.02
    assert answered(np.ones_like(MAP), np.ones_like(MAP))["share_low"][0] < 0.99


def test_an_ignored_class_counts_neither_in_shares_nor_in_accuracy():
    table = answered(MAP, TRUTH, MAP.size, ignored=[2])
    counted = TRUTH != 2
    assert table["label"].tolist() == [1, 3]
    assert table["share"][1] == pytest.approx(np.mean(TRUTH[counted] == 3))
    assert table["area"][1] == pytest.approx(180)
    assert table["accuracy"][0] == pytest.approx(np.mean((MAP == TRUTH)[counted]))


def test_a_lazy_volume_of_several_blocks_gives_what_it_gives_in_memory():
    labels, truth = (np.tile(each[:20], (2, 1, 12)) for each in (MAP, TRUTH))
    lazy, whole = answered(da.from_array(labels, 300), truth), answered(labels, truth)
    for name, column in whole.items():
        np.testing.assert_array_equal(lazy[name], column)


def test_pixels_count_by_their_area():
    maps = [MAP[:8], MAP[8:16]]
    points = sample_points(maps, 16 * 96)
    answers = TRUTH[points[:, 1] + 8 * points[:, 0], points[:, 2]]
    sloping = PixelAreas("meter", (8, 96), np.array([[1.0], [8.0]]))
    weights = np.r_[[4.0] * 8, 1:9].repeat(96)
    table = PointCounter(maps, points, [4.0, sloping]).estimate(answers)
    np.testing.assert_allclose(table["area"], np.bincount(TRUTH[:16].ravel(), weights)[1:])


def test_before_the_first_answer_nothing_is_claimed():
    for answers in ([], [0, 0]):
        table = PointCounter(MAP, sample_points(MAP, 9)).estimate(answers)
        assert np.isnan(table["share"]).all()
        assert (table["share_high"] - table["share_low"]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample_points(MAP * 0, 5), "0 labelled pixels"),
        (lambda: sample_points(MAP, 2.5), "n_points"),
        (lambda: sample_points(FIELD, 5), "whole numbers"),
        (lambda: sample_points([], 5), "rows and columns"),
        (lambda: estimate_shares(MAP, [[3, 96]], [1]), r"\[3, 96\] lies outside"),
        (lambda: estimate_shares(MAP, [[-1, 0]], [1]), "outside"),
        (lambda: estimate_shares([MAP], [[3, 3]], [1]), r"shape \(n, 3\)"),
        (lambda: estimate_shares(MAP, [[3, 3]], [1, 2]), "one label for each point"),
        (lambda: estimate_shares(MAP, [[3, 3]], ["tumour"]), "answers must be whole"),
        (lambda: estimate_shares(MAP, [[3, 3]], [1], pixel_area=0), "pixel_area"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
