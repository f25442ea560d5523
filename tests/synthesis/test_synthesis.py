import numpy as np
import pytest
from scipy import ndimage

from napari_regularity import estimate_regularity, phantom, synthesize
from tests.objects import c2_of_p_leaders
from tests.shared_data import synthetic_set

LAGS = 2 ** np.arange(5)


@pytest.mark.parametrize("h", [0.1, 0.5, 0.8])
def test_increments_grow_as_lag_to_the_power_2h(h):
    fields = np.array([synthesize(np.full((200, 256), h), seed=s, trend=None) for s in range(16)])
    for along in (fields, fields.swapaxes(1, 2)):
        variances = [np.mean((along[:, lag:] - along[:, :-lag]) ** 2) for lag in LAGS]
        assert np.polyfit(np.log(LAGS), np.log(variances), 1)[0] / 2 == pytest.approx(h, abs=0.02)


def test_regions_differ_in_roughness_alone():
    truth = phantom("ellipse", (700, 900))
    image = synthesize(np.array([0.2, 0.8])[truth - 1], seed=0)
    assert (image.shape, image.dtype) == (truth.shape, np.float32)
    np.testing.assert_allclose(ndimage.mean(image, truth, [1, 2]), 0, atol=0.05)
    np.testing.assert_allclose([image[truth == n].std() for n in (1, 2)], 1, atol=0.08)


def test_a_smooth_map_is_followed():
    h = np.tile(np.linspace(0.15, 0.85, 640), (768, 1))
    found = estimate_regularity(synthesize(h, seed=1))
    by_band = [values.reshape(768, 5, -1).mean(axis=(0, 2)) for values in (found, h)]
    np.testing.assert_allclose(*by_band, atol=0.03)


@pytest.mark.parametrize("c2", [0, -0.04, -0.08])
def test_a_multifractal_walk_has_its_c2_by_p_leaders(c2):
    fields = [synthesize(np.full((512, 512), 0.6), c2=c2, seed=seed) for seed in range(4)]
    assert np.mean([c2_of_p_leaders(image) for image in fields]) == pytest.approx(c2, abs=0.01)


def test_moments_of_increments_scale_as_in_a_log_normal_cascade():
    """ζ(q) = h q + c2 q² / 2."""
    fields = np.array(
        [synthesize(np.full((256, 256), 0.5), c2=-0.06, seed=s, trend=None) for s in range(16)]
    )
    for q in (1, 2):
        moments = [np.mean(np.abs(fields[:, lag:] - fields[:, :-lag]) ** q) for lag in LAGS]
        zeta = np.polyfit(np.log(LAGS), np.log(moments), 1)[0]
        assert zeta == pytest.approx(0.5 * q - 0.03 * q**2, abs=0.025 * q)


def test_a_map_of_c2_gives_what_another_program_gives():
    pairs = synthetic_set("mrw_002-008")
    for label in (1, 2):
        theirs = [c2_of_p_leaders(image, truth == label) for image, truth in pairs]
        ours = [
            c2_of_p_leaders(
                synthesize(np.full(t.shape, 0.6), c2=np.array([-0.02, -0.08])[t - 1], seed=seed),
                t == label,
            )
            for seed, (_, t) in enumerate(pairs * 2)
        ]
        assert np.mean(ours) == pytest.approx(np.mean(theirs), abs=0.016)


def test_a_volume_is_as_rough_along_each_axis():
    volumes = np.array(
        [synthesize(np.full((40, 40, 40), 0.4), seed=s, trend=None) for s in range(6)]
    )
    for axis in (1, 2, 3):
        along = volumes.swapaxes(1, axis)
        variances = [np.mean((along[:, lag:] - along[:, :-lag]) ** 2) for lag in LAGS[:3]]
        slope = np.polyfit(np.log(LAGS[:3]), np.log(variances), 1)[0]
        assert slope / 2 == pytest.approx(0.4, abs=0.02)


def test_opposite_edges_are_unrelated():
    image = synthesize(np.full((2000, 64), 0.7), seed=0)
    assert abs(np.corrcoef(image[:, 0], image[:, -1])[0, 1]) < 0.3


def test_the_seed_decides():
    h = np.full((33, 7), 0.5)
    np.testing.assert_array_equal(synthesize(h, seed=3), synthesize(h, seed=3))
    assert not np.array_equal(synthesize(h, seed=3), synthesize(h, seed=4))


@pytest.mark.parametrize(
    ("name", "count"), [("ellipse", 2), ("three_regions", 3), ("thin_shapes", 2), ("voronoi", 4)]
)
def test_phantoms(name, count):
    labels = phantom(name, (127, 300))
    assert (labels.shape, labels.dtype) == ((127, 300), np.uint8)
    assert list(np.unique(labels)) == list(range(1, count + 1))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: synthesize(0.5), "2-D"),
        (lambda: synthesize(np.ones((8, 8))), "between 0 and 1"),
        (lambda: synthesize(np.full((8, 8), np.nan)), "between 0 and 1"),
        (lambda: synthesize(np.full((8, 8), 0.5), trend=0), "trend"),
        (lambda: synthesize(np.full((8, 8), 0.5), c2=0.02), "from -0.25 to 0"),
        (lambda: synthesize(np.full((8, 8), 0.5), c2=np.nan), "from -0.25 to 0"),
        (lambda: synthesize(np.full((8, 8), 0.5), c2=np.zeros(8)), "shape"),
        (lambda: synthesize(np.full((8, 8), 0.1), c2=-0.1), "above 0"),
        (lambda: phantom("circle"), "ellipse"),
        (lambda: phantom("ellipse", (0, 4)), "positive"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
