"""Saved classes give the same labels on a changed image, or say what differs."""

import numpy as np
import pytest
from skimage import data
from skimage.transform import rescale

from napari_regularity import load_settings, save_settings
from tests.fields import field, misfits, quietly, strokes


def scene(seed=0):
    """8-bit colour, whose classes differ in texture and in tint."""
    image, truth = field((0.3, 0.7), (384, 384), seed)
    tints = np.array([(150, 110, 90), (170, 100, 70)])[truth - 1]
    extra = np.dstack([field((0.5,), (384, 384), seed + n)[0] for n in (5, 6, 7)])
    return (tints + 15 * image[..., None] + 2 * extra).clip(0, 255).astype(np.uint8), truth


IMAGE, TRUTH = scene()
WAYS = {
    "tv": {"method": "tv"},
    "signature": {"method": "signature"},
    "brightness": {"method": "signature", "brightness": True},
    "clusters": {"method": "clusters"},
    "trained": {"method": "trained", "scribbles": strokes(TRUTH)},
    "absolute": {"method": "trained", "scribbles": strokes(TRUTH), "intensity": "absolute"},
}
CHANGES = {
    "16 bits": (IMAGE * np.uint16(257), "contrast is 257 times"),
    "0 to 1": (IMAGE / 255, "contrast is 0.00392 times"),
    "half the gain": (IMAGE / 2, "contrast is 0.5 times"),
    "offset": (IMAGE + 1000.0, "offset"),
    "BGR": (IMAGE[..., ::-1], "BGR"),
    "fading": (np.stack([IMAGE * gain for gain in (1, 0.7, 0.45, 0.3)]), "such as plane"),
}


@pytest.fixture(scope="module", params=WAYS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "a.json"
    described = {"pixel_size": "0.5 um", "channel_names": ["R", "G", "B"]}
    save_settings(path, quietly(IMAGE, **WAYS[request.param], **described))
    return load_settings(path)


def test_changed_values_give_the_same_labels_or_a_warning(saved):
    expected = quietly(IMAGE, **saved).labels
    for name, (image, words) in CHANGES.items():
        result = quietly(image, **saved)
        assert np.mean(result.labels != expected) < 0.002 or words in result.warnings[0], name


def test_another_pixel_size_or_subject_warns_and_the_same_kind_does_not(saved):
    assert "pixel size is 1 micrometer" in quietly(IMAGE, pixel_size="1 µm", **saved).warnings[0]
    for image in (rescale(IMAGE, 2, channel_axis=-1, preserve_range=True), data.astronaut()):
        assert "another subject" in quietly(image, **saved).warnings[0]
    assert misfits(quietly(scene(1)[0], pixel_size="500 nm", **saved)) == ()


def test_channels_are_matched_by_name(saved):
    expected = quietly(IMAGE, **saved).labels
    bands = np.stack([IMAGE[..., 2], IMAGE[::-1, :, 0], IMAGE[..., 0], IMAGE[..., 1]])
    result = quietly(bands, channel_axis=0, channel_names=["b", "nir", "r", "g"], **saved)
    np.testing.assert_array_equal(result.labels, expected)
    assert misfits(result) == ()
    assert (
        "channels are r, g, nir"
        in quietly(IMAGE, channel_names=["R", "G", "NIR"], **saved).warnings[0]
    )


@pytest.mark.parametrize(
    "options", [{"pixel_size": "0,5 um"}, {"pixel_size": -1}, {"channel_names": ["a"]}]
)
def test_a_bad_description_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        quietly(IMAGE, **options)
