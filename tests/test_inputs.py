"""Every kind of array that users load."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_regularity import (
    RegularityWarning,
    estimate_regularity,
    misclassification,
    segment,
    synthesize,
)
from tests.fields import PAPER_METHODS, field, quietly, strokes

UNAIDED = (*PAPER_METHODS, "signature")
IMAGE, TRUTH = field((0.3, 0.7), (256, 288))
BYTES = np.round(np.interp(IMAGE, (IMAGE.min(), IMAGE.max()), (1, 127)))
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)


def differ(first, second):
    assert first.shape == second.shape
    return np.mean(first != second)


def strided(image):
    wide = np.zeros((image.shape[0] * 2, image.shape[1] * 3), image.dtype)
    wide[::-2, ::3] = image
    return wide[::-2, ::3]


@seeded
@given(
    dtype=st.sampled_from(["u1", "i1", ">u2", "i2", "u4", ">i8", "u8", "f2", ">f4", "f8", "g"]),
    arrange=st.sampled_from([np.ascontiguousarray, np.asfortranarray, strided]),
    method=st.sampled_from(UNAIDED),
)
def test_type_and_layout_do_not_matter(dtype, arrange, method):
    image = arrange(BYTES.astype(dtype))
    image.flags.writeable = False
    expected = quietly(BYTES.astype(np.float32), method=method).labels
    np.testing.assert_array_equal(quietly(image, method=method).labels, expected)


def test_booleans():
    image = np.random.default_rng(0).random(IMAGE.shape) < np.where(TRUTH == 1, 0.5, 0.2)
    labels = quietly(image).labels
    assert labels.all()
    np.testing.assert_array_equal(labels, quietly(image.astype(np.float32)).labels)


@seeded
@given(
    gain=st.sampled_from([1e-12, -1e-12, 1e12, -1, 3.7, 1e-150, 1e150]),
    offset=st.sampled_from([0, 5, -32963, 1e9]),
    method=st.sampled_from(UNAIDED),
)
def test_gain_and_offset_do_not_matter(gain, offset, method):
    expected = quietly(IMAGE, method=method)
    result = quietly(gain * (IMAGE.astype(np.float64) + offset), method=method)
    assert differ(result.labels, expected.labels) < 1e-3
    np.testing.assert_allclose(result.regions["h"], expected.regions["h"], atol=1e-3)


@seeded
@given(shape=st.tuples(st.integers(48, 200), st.integers(48, 200)), method=st.sampled_from(UNAIDED))
def test_results_have_the_images_shape(shape, method):
    result = quietly(IMAGE[: shape[0], : shape[1]], method=method)
    assert result.labels.shape == result.regularity.shape == result.confidence.shape == shape
    assert (result.labels.dtype, result.regularity.dtype) == (np.uint8, np.float32)
    assert result.labels.all()
    assert np.isfinite([result.regularity, result.confidence]).all()


@pytest.mark.parametrize("method", UNAIDED)
def test_transposed_and_flipped(method):
    image, _ = field((0.5, 0.7), (511, 400))
    labels = segment(image, method=method).labels
    assert differ(segment(image.T, method=method).labels.T, labels) < 0.005
    flipped = segment(image[::-1, ::-1], method=method).labels[::-1, ::-1]
    assert differ(flipped, labels) < 0.015
    drift = np.subtract(*(ndimage.center_of_mass(found == 2) for found in (flipped, labels)))
    assert np.abs(drift).max() < 1.5


@pytest.mark.parametrize("shape", [(516, 862), (511, 257), (64, 4000)])
def test_odd_shapes_are_aligned_up_to_their_edges(shape):
    stripes = np.broadcast_to(1 + (np.arange(shape[1]) >= shape[1] - 90), shape)
    labels = segment(synthesize(np.array([0.3, 0.7])[stripes - 1], seed=0)).labels
    assert (labels[:, -1] == 2).all()
    assert (labels == 2).sum(axis=1).mean() == pytest.approx(90, abs=4)


def with_gap(kind, gap):
    if kind == "mask":
        return {"image": np.where(gap, 1e6, IMAGE), "mask": ~gap}
    if kind == "masked array":
        return {"image": np.ma.masked_array(np.where(gap, -9999, IMAGE), gap)}
    if kind == "alpha":
        return {"image": np.dstack([BYTES] * 3 + [255 * ~gap]).astype(np.uint8)}
    return {"image": np.where(gap, kind, IMAGE)}


@pytest.mark.parametrize("method", UNAIDED)
@pytest.mark.parametrize("kind", [np.nan, -np.inf, "mask", "masked array", "alpha", 50.0, -3e38])
def test_a_gap_gets_label_0_and_no_rim(kind, method):
    gap = np.zeros(IMAGE.shape, bool)
    gap[:, :20] = gap[110:150, 120:170] = gap[215:245, 220:260] = True
    result = quietly(**with_gap(kind, gap), method=method)
    np.testing.assert_array_equal(result.labels == 0, gap)
    np.testing.assert_array_equal(np.isnan(result.regularity), gap)
    assert not result.confidence[gap].any()
    rim = ndimage.binary_dilation(gap, iterations=6) & ~gap
    assert misclassification(result.labels, TRUTH * rim) < 0.02
    assert misclassification(result.labels, TRUTH * ~gap) < 0.035
    np.testing.assert_allclose(result.regions["h"], [0.3, 0.7], atol=0.05)


@pytest.mark.parametrize("share", [0.002, 0.05])
def test_scattered_missing_pixels(share):
    gap = np.random.default_rng(0).random(IMAGE.shape) < share
    result = quietly(np.where(gap, np.nan, IMAGE))
    assert misclassification(result.labels, TRUTH * ~gap) < 0.03
    np.testing.assert_allclose(result.regions["h"], [0.3, 0.7], atol=0.05)
    np.testing.assert_array_equal(np.isnan(estimate_regularity(IMAGE, mask=~gap)), gap)


@pytest.mark.parametrize("method", ["auto", "tv"])
def test_flat_areas_are_warned_of_with_their_share(method):
    with pytest.warns(RegularityWarning, match="75 % of the image is flat"):
        labels = segment(
            np.pad(IMAGE, ((128, 128), (144, 144)), constant_values=9), method=method
        ).labels
    assert np.count_nonzero(labels) == IMAGE.size
    assert misclassification(labels[128:-128, 144:-144], TRUTH) < 0.03


@pytest.mark.parametrize("method", UNAIDED)
@pytest.mark.parametrize("textures", [1, 2])
def test_a_painted_flat_area_is_a_class(method, textures):
    image, truth = IMAGE.copy(), np.minimum(TRUTH, textures)
    image[:40, :100], truth[:40, :100] = 9, 3
    painted = strokes(truth)
    image[-14:] = -9
    painted[-14:] = truth[-14:] = 0
    result = quietly(image, method=method, scribbles=painted)
    assert (result.labels[:40, :100] == 3).all()
    assert not result.labels[-14:].any()
    assert misclassification(result.labels, truth) < 0.03
    assert np.isnan(result.regions["h"][-1])


def test_with_brightness_a_flat_area_is_data():
    image = field((0.5,))[0].copy()
    image[:100, :100] = 9
    labels = quietly(image, method="signature", brightness=True).labels
    assert misclassification(labels, 1 + (image == 9), match=True) < 0.02


@pytest.mark.parametrize("method", ["tv", "signature"])
@pytest.mark.parametrize("channel_axis", [None, -1])
def test_grey_saved_as_colour_gives_the_grey_labels(method, channel_axis):
    expected = quietly(BYTES, method=method).labels
    rgb = np.dstack([BYTES] * 3).astype(np.uint8)
    for image in (rgb, 257 * rgb.astype(np.uint16), np.dstack([rgb, 255 + 0 * rgb[..., 0]])):
        assert (
            differ(quietly(image, method=method, channel_axis=channel_axis).labels, expected) < 1e-3
        )


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_band_can_be_chosen_and_signature_uses_all(axis):
    others = [field((0.5,), IMAGE.shape, seed)[0] for seed in (1, 2, 3)]
    bands = np.stack([*others, IMAGE], axis)  # the fourth is no alpha
    chosen = segment(bands, channel_axis=axis, channel=3).labels
    np.testing.assert_array_equal(chosen, segment(IMAGE).labels)
    labels = quietly(bands, channel_axis=axis, method="signature").labels
    assert misclassification(labels, TRUTH, match=True) < 0.03


def test_colours_are_weighted_as_luminance():
    rgb = np.dstack([field((0.5,), IMAGE.shape, 1)[0], 5 * IMAGE, field((0.2,), IMAGE.shape, 2)[0]])
    expected = estimate_regularity(rgb @ [0.2126, 0.7152, 0.0722])
    np.testing.assert_allclose(estimate_regularity(rgb), expected, atol=1e-3)


@pytest.mark.parametrize("method", UNAIDED)
def test_planes_of_a_stack_share_their_classes(method):
    rough, smooth = (field((h,), IMAGE.shape, 1)[0] for h in (0.3, 0.7))
    stack = np.stack([smooth, IMAGE, np.full_like(IMAGE, np.nan), rough]).reshape(2, 1, 2, 256, 288)
    result = quietly(stack, method=method)
    assert result.labels.shape == result.confidence.shape == stack.shape
    planes = result.labels.reshape(4, *IMAGE.shape)
    for labels, truth in zip(planes, [2, TRUTH, 0, 1], strict=True):
        assert np.mean(labels != truth) < 0.035
    table = result.plane_regions
    assert list(table["plane"]) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert list(table["area"]) == [np.sum(plane == n) for plane in planes for n in (1, 2)]
    np.testing.assert_allclose(table["h"][[1, 2, 3, 6]], [0.7, 0.3, 0.7, 0.3], atol=0.05)


def test_channels_among_the_axes_of_a_stack_and_one_mask_for_all_planes():
    tczyx = np.broadcast_to(IMAGE, (2, 3, 1, *IMAGE.shape))
    mask = np.arange(288) > np.zeros((256, 1)) + 10
    labels = segment(tczyx, channel_axis=1, mask=mask).labels
    assert labels.shape == (2, 1, *IMAGE.shape)
    assert differ(labels[1, 0], segment(IMAGE, mask=mask).labels) < 0.002


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (IMAGE[:20], "largest scale that fits is 2"),
        (np.zeros((100, 100, 2)), "channel_axis"),
        (np.full((64, 64), 7), "constant"),
        (np.full((64, 64), np.nan), "entirely missing"),
        (IMAGE.astype(complex), "real numbers"),
        (np.full((64, 64), "a"), "real numbers"),
        ("cells.tif", "real numbers"),
        (None, "real numbers"),
        (np.arange(500), "2 dimensions"),
        (np.zeros((0, 64, 64)), "empty"),
        (np.broadcast_to(IMAGE[0, 0], (10**6, 10**6)), "GB of memory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("function", [segment, estimate_regularity])
def test_unusable_images_are_refused(function, image, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        function(image)


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"n_classes": 1}, "2 to 32"),
        ({"n_classes": 33}, "2 to 32"),
        ({"n_classes": 2.5}, "2 to 32"),
        ({"smoothness": -1}, "0 or more"),
        ({"smoothness": np.nan}, "0 or more"),
        ({"smoothness": "high"}, "0 or more"),
        ({"method": "kmeans"}, "smooth, tv, tvw, potts, signature"),
        ({"wavelet": "morl"}, "db2"),
        ({"scales": (3, 3)}, "finest < coarsest"),
        ({"scales": 4}, "two integers"),
        ({"weighting": "ols"}, "count, equal"),
        ({"gamma": -1}, "0 or more"),
        ({"mask": np.ones((3, 3))}, r"\(256, 288\)"),
        ({"mask": np.zeros(IMAGE.shape, bool)}, "entirely missing"),
        ({"channel_axis": 2}, "from -2 to 1"),
        ({"channel": 1}, "from 0 to 0"),
        ({"brightness": True, "method": "tv"}, "signature"),
        ({"thresholds": [0.6, 0.4]}, "rising"),
        ({"thresholds": [0.5], "method": "potts"}, "smooth, tv, tvw"),
        ({"thresholds": [0.5], "n_classes": 4}, "make 2 classes"),
        ({"thresholds": [0.4, 0.5], "scribbles": TRUTH}, "need 1 threshold"),
        ({"scribbles": np.ones(IMAGE.shape, int)}, "2 to 32 classes"),
        ({"scribbles": 300 * TRUTH.astype(int)}, "1 to 255"),
        ({"scribbles": TRUTH, "mask": TRUTH == 1}, "Label 2 is painted only where"),
        ({"classes": 3}, "earlier result"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_arguments_are_refused_with_what_is_allowed(options, allowed):
    with pytest.raises((ValueError, TypeError), match=allowed):
        segment(IMAGE, **options)


def test_editing_a_result_changes_nothing_else():
    result = segment(IMAGE)
    result.labels[:] = 0
    assert result.regions["area"].sum() == IMAGE.size
