"""Saved classes give the same pixels the same labels, and say what differs in other images."""

import json

import dask.array as da
import numpy as np
import pytest
from skimage import data
from skimage.transform import downscale_local_mean, rescale

from napari_regularity import load_settings, save_settings, tiling, train
from tests.fields import field, misfits, quietly, strokes
from tests.painted import painter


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
CONVERSIONS = {
    "16 bits": lambda image: image * np.uint16(257),
    "0 to 1": lambda image: (image / 255).astype(np.float32),
    "half the gain": lambda image: image / 2,
}


@pytest.fixture(scope="module", params=WAYS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "a.json"
    described = {"pixel_size": "0.5 um", "channel_names": ["R", "G", "B"]}
    save_settings(path, quietly(IMAGE, **WAYS[request.param], **described))
    return load_settings(path)


def test_bit_depth_and_gain_change_no_label_even_of_a_crop(saved):
    for image in (IMAGE, IMAGE[:96, :160]):
        expected = quietly(image, **saved).labels
        for name, convert in CONVERSIONS.items():
            result = quietly(convert(image), **saved)
            assert np.mean(result.labels != expected) < 0.002, name
            assert misfits(result) == ()


def test_a_gain_changes_no_label_of_an_image_that_was_exposed_otherwise():
    (first, truth), (other, _), *_ = painter().images("real/steel")
    classes = train([first[:, :512]], [painter().first_strokes(truth[:, :512], 0)])
    labels = [quietly(gain * other[:256, :256], classes=classes).labels for gain in (1, 0.7)]
    assert np.mean(labels[0] != labels[1]) < 0.002


def test_an_offset_changes_no_label_unless_brightness_is_absolute(saved):
    result = quietly(IMAGE + 1000.0, **saved)
    if saved.get("intensity") == "absolute":
        assert "offset" in misfits(result)[0]
    else:
        assert np.mean(result.labels != quietly(IMAGE, **saved).labels) < 0.002


def test_a_crop_of_one_class_is_not_stretched_until_it_has_two(saved):
    whole = quietly(IMAGE, **saved).labels
    for crop in (np.s_[:80, :96], np.s_[150:230, 144:240]):
        assert len(np.unique(TRUTH[crop])) == 1
        assert np.mean(quietly(IMAGE[crop], **saved).labels != whole[crop]) < 0.05


def test_narrower_pixels_are_resampled_and_the_table_stays_theirs(saved):
    large = rescale(IMAGE, 2, order=1, channel_axis=-1, preserve_range=True)
    result = quietly(large, pixel_size="250 nm", **saved)
    assert np.mean(result.labels[::2, ::2] != quietly(IMAGE, **saved).labels) < 0.03
    assert result.regularity.shape == result.confidence.shape == large.shape[:2]
    assert result.regions["area"].sum() == result.labels.size
    assert misfits(result) == ()


@pytest.mark.parametrize("method", ["tv", "signature", "trained"])
def test_binned_pixels_keep_both_textures_also_in_tiles(method, monkeypatch):
    image, truth = field((0.4, 0.7), (384, 384))
    scribbles = strokes(truth) if method == "trained" else None
    classes = quietly(image, method=method, scribbles=scribbles, pixel_size=1).classes
    binned = downscale_local_mean(image, 2)
    monkeypatch.setattr(tiling, "TILE", 128)
    for pixels in (binned, da.from_array(binned)):
        labels = np.asarray(quietly(pixels, classes=classes, pixel_size=2).labels)
        assert np.mean(labels != truth[::2, ::2]) < 0.07


def test_an_image_is_adapted_in_tiles_as_in_one_piece(monkeypatch):
    classes = quietly(IMAGE, method="signature", brightness=True, pixel_size=3).classes
    large = 40 * rescale(IMAGE, 1.5, channel_axis=-1, preserve_range=True) + 100
    whole = quietly(large, classes=classes, pixel_size=2).labels
    monkeypatch.setattr(tiling, "TILE", 320)
    tiled = quietly(da.from_array(large), classes=classes, pixel_size=2).labels
    assert np.mean(np.asarray(tiled) != whole) < 0.01
    assert np.mean(whole[::3, ::3] != TRUTH[::2, ::2]) < 0.03


def test_images_of_two_pixel_sizes_train_one_set_of_classes():
    other, truth = scene(1)
    images = [rescale(IMAGE, 2, channel_axis=-1, preserve_range=True), other]
    scribbles = [strokes(TRUTH).repeat(2, 0).repeat(2, 1), np.where(truth == 1, strokes(truth), 0)]
    classes = train(images, scribbles, pixel_size=["1 um", "2 um"])
    assert np.mean(quietly(other, classes=classes, pixel_size="2 um").labels != truth) < 0.03


def test_a_painted_flat_class_is_found_at_another_bit_depth():
    image, scribbles = IMAGE.copy(), strokes(TRUTH)
    image[:40], scribbles[:40], scribbles[10:14, 50:90] = 255, 0, 3
    classes = quietly(image, scribbles=scribbles, method="tv").classes
    assert (quietly(image * np.uint16(257), classes=classes).labels[:40] == 3).all()


def test_classes_of_a_colour_image_take_one_that_happens_to_be_grey():
    classes = quietly(IMAGE, method="clusters", cue="contrast").classes
    assert np.mean(quietly(IMAGE[..., [1, 1, 1]], classes=classes).labels != TRUTH) < 0.05


def test_swapped_channels_and_a_fading_series_give_the_same_labels_or_a_warning(saved):
    expected = quietly(IMAGE, **saved).labels
    fading = np.stack([IMAGE * gain for gain in (1, 0.7, 0.45, 0.3)])
    for image, words in ((IMAGE[..., ::-1], "BGR"), (fading, "such as plane")):
        result = quietly(image, **saved)
        assert np.mean(result.labels != expected) < 0.002 or words in result.warnings[0]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("labels", list(range(1, 41)), "40 labels, but the limit is 32"),
        ("n_channels", 10**9, "channels, but the limit"),
        ("references", [{"blocks": [], "exposure": [1], "quantum": 1}], "references .* damaged"),
    ],
)
def test_classes_of_an_absurd_size_are_refused(key, value, cause, tmp_path):
    save_settings(tmp_path / "a.json", quietly(IMAGE, method="clusters"))
    record = json.loads((tmp_path / "a.json").read_text())
    record["classes"][key] = value
    (tmp_path / "a.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=cause):
        load_settings(tmp_path / "a.json")


def test_wider_pixels_or_another_subject_warn_and_the_same_kind_does_not(saved):
    small = quietly(downscale_local_mean(IMAGE, (2, 2, 1)), pixel_size="1 µm", **saved)
    assert "pixel size is 1 micrometer" in small.warnings[0]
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
