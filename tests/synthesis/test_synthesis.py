import numpy as np
import pytest
from scipy import ndimage

from napari_regularity import estimate_regularity, phantom, synthesize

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
        (lambda: phantom("circle"), "ellipse"),
        (lambda: phantom("ellipse", (0, 4)), "positive"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
