"""A call that names no option gets the best that the product can do."""

import json

import numpy as np
import pytest
import tifffile
from skimage import data

from napari_regularity import (
    estimate_regularity,
    load_settings,
    measure,
    misclassification,
    read_image,
    save_settings,
    train,
)
from napari_regularity.images.geometry import Axis, Grid
from napari_regularity.images.stacks import stated_link
from tests.fields import enlarged, field, quietly, strokes
from tests.painted import painter

IMAGE, TRUTH = field()
VOLUME = field(shape=(24, 96, 96))[0]


def test_strokes_mean_trained_and_no_strokes_mean_auto():
    assert quietly(IMAGE, scribbles=strokes(TRUTH)).method == "trained"
    assert quietly(IMAGE).reason.startswith("Split by")


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"thresholds": [0.5]}, "tv"),
        ({"thresholds": [0.5], "method": "auto"}, "tv"),
        ({"thresholds": [0.5], "rho": 2}, "tvw"),
        ({"brightness": True, "scribbles": strokes(TRUTH)}, "signature"),
        ({"orientation": False}, "signature"),
        ({"cue": "both"}, "clusters"),
    ],
)
def test_an_option_picks_a_method_that_has_it(options, method):
    assert quietly(IMAGE, **options).method == method


def test_options_of_two_methods_are_refused():
    with pytest.raises(ValueError, match="No method has cue and thresholds"):
        quietly(IMAGE, cue="colour", thresholds=[0.5])


def test_an_enlarged_image_has_the_h_of_the_original():
    image, _ = enlarged(*field((0.5,)), 2, 3)
    assert estimate_regularity(image).mean() == pytest.approx(0.5, abs=0.06)
    assert quietly(image, method="tv").scales == (2, 5)


@pytest.mark.parametrize(
    ("record", "method"),
    [({}, "tv"), ({"version": 1}, "tv"), ({"version": 2}, "tv"), ({"version": 3}, None)],
)
def test_a_file_that_names_no_method_means_the_default_of_its_version(record, method, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(record))
    assert load_settings(tmp_path / "a.json").get("method") == method


def test_trained_classes_are_saved_as_they_are(tmp_path):
    classes = train([IMAGE], [strokes(TRUTH)])
    save_settings(tmp_path / "a.json", classes)
    again = quietly(IMAGE, **load_settings(tmp_path / "a.json"))
    np.testing.assert_array_equal(again.labels, quietly(IMAGE, classes=classes).labels)


def test_bands_first_or_last_are_refused_until_they_are_named():
    bands = np.moveaxis(data.immunohistochemistry()[:192, :192], -1, 0)
    with pytest.raises(ValueError, match="channel_axis=0"):
        quietly(bands)
    with pytest.raises(ValueError, match="channel_axis=0"):
        measure(bands, np.ones(bands.shape[1:], int))
    with pytest.raises(ValueError, match="channel_axis=-1"):
        quietly(np.dstack([*bands] * 10))
    assert quietly(bands, method="tv", channel_axis=0).labels.shape == bands.shape[1:]
    assert quietly(bands, method="tv", linked_axes=()).labels.shape == bands.shape


def test_a_series_that_fades_is_not_taken_for_bands():
    noise = np.random.default_rng(0).normal(0, 0.01, (3, *IMAGE.shape))
    series = (IMAGE + 5) * np.array([1, 0.8, 0.6])[:, None, None] + noise
    assert quietly(series, method="tv").labels.shape == series.shape


def test_slices_that_come_last_are_not_cut_across():
    expected = quietly(VOLUME, method="tv").labels
    labels = quietly(np.moveaxis(VOLUME, 0, -1), method="tv").labels
    np.testing.assert_array_equal(np.moveaxis(labels, -1, 0), expected)
    h = estimate_regularity(np.moveaxis(VOLUME, 0, -1))
    np.testing.assert_array_equal(np.moveaxis(h, -1, 0), estimate_regularity(VOLUME))


def test_a_long_series_of_narrow_planes_keeps_its_planes():
    series = np.stack([np.roll(IMAGE, 37 * n, (0, 1))[:100, :48] for n in range(100)])
    assert quietly(series, method="smooth").source.order == ()


def test_the_depth_that_a_file_states_is_linked(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, imagej=True, resolution=(1, 1), metadata=metadata)
    image = read_image(tmp_path / "a.tif")
    for options, linked in (
        ({}, {"linked_axes": 0, "spacing": (2, 1, 1)}),
        ({"linked_axes": ()}, {}),
    ):
        expected = quietly(VOLUME, method="tv", **linked).labels
        np.testing.assert_array_equal(quietly(image, method="tv", **options).labels, expected)


@pytest.mark.parametrize(
    ("names", "steps", "axes"),
    [
        ("qyx", (4, 1, 1), (0,)),
        ("qyx", (1, 1, 4), (2,)),
        ("tzyx", (9, 2, 1, 1), (1,)),
        ("tyx", (4, 1, 1), None),
        ("zyx", (1, 1, 1), None),
        ("qyx", (1, 0.5, 0.5), None),
    ],
)
def test_which_grids_state_a_depth(names, steps, axes):
    link = stated_link(Grid(tuple(map(Axis, names, steps))), None)
    assert link.get("linked_axes") == axes
    assert not link or link["spacing"][-3:] == steps[-3:]


@pytest.mark.parametrize("method", ["auto", "tv", "signature", "clusters"])
def test_images_share_one_set_of_classes_and_blank_ones_decide_nothing(method):
    images = [IMAGE, field(seed=1)[0][:200]]
    blanks = [np.zeros((128, 128)), np.random.default_rng(0).normal(0, 0.01, (256, 256))]
    other, truth = field(seed=2)
    labels = quietly(other, classes=train([*blanks, *images], method=method)).labels
    np.testing.assert_array_equal(
        labels, quietly(other, classes=train(images, method=method)).labels
    )
    assert misclassification(labels, truth, match=False) < 0.08


def test_one_set_of_classes_finds_cells_of_several_kinds():
    images, truths = zip(*list(painter().images("real/cells"))[6:10], strict=True)
    classes = train(list(images))
    labels = [quietly(image, classes=classes).labels for image in images]
    assert misclassification(labels, list(truths), match=True) < 0.13


def test_one_image_gives_the_classes_of_segment():
    labels = quietly(IMAGE, classes=train([IMAGE])).labels
    assert np.mean(labels != quietly(IMAGE).labels) < 1e-3
