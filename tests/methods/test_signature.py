"""`signature` on images made here. The checks that all methods share are in test_methods.py."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_regularity import load_settings, misclassification, phantom, save_settings, synthesize
from napari_regularity.estimation.leaders import compute_leaders
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.pixels import measure_exposure, normalize_plane
from napari_regularity.methods.base import Patch, TrainingData
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature import fitting
from napari_regularity.methods.signature.algorithm import ALGORITHM
from napari_regularity.pipeline.pipeline import Pipeline
from tests.fields import enlarged, field, percent_wrong, quietly
from tests.textures import grain, increments, photographs, signature_error, slanted_strokes

ELLIPSE = phantom("ellipse", (256, 256))


def run(image, n_classes=2, **options):
    return quietly(image, n_classes, method="signature", **options)


def patch_of(image):
    plane = normalize_plane(image[None])
    return Patch(plane, compute_leaders(plane, WaveletParameters()), measure_exposure([plane]))


@pytest.mark.parametrize(
    ("h", "shape", "most"),
    [
        ((0.6, 0.7), (512, 512), 0.45),
        ((0.2, 0.4, 0.7), (401, 653), 0.4),
        ((0.5, 0.7), (256, 256), 0.7),
    ],
)
def test_fields_come_out_ranked_by_h_with_borders_to_the_pixel(h, shape, most):
    assert percent_wrong([field(h, shape, seed) for seed in (1, 2)], method="signature") < most


@pytest.mark.parametrize("seed", range(3))
def test_photographs(seed):
    image, truth = photographs(seed)
    assert signature_error(image, truth) < 2
    assert signature_error(image, truth, slanted_strokes(truth, seed)) < 2


def test_faint_classes_are_not_worn_away():
    assert (
        np.mean([signature_error(*increments((0.5, 0.6), (0.6, 0.7), seed=s)) for s in range(6)])
        < 13
    )


def test_scribbles_name_classes_that_are_too_faint_to_learn_from_them():
    image, truth = increments((0.5, 0.7), (0.6, 0.7), seed=1)
    for named in (truth, 3 - truth):
        assert signature_error(image, named, slanted_strokes(named, 0)) < 10


@pytest.mark.parametrize("degrees", [(0, 90), (45, 135), (0, 25)])
def test_direction_alone_makes_a_class(degrees):
    image = np.choose(ELLIPSE - 1, [grain(angle) for angle in degrees])
    assert signature_error(image, ELLIPSE) < 2.5


@pytest.mark.parametrize("degrees", [30, 45, 90])
def test_without_orientation_a_texture_and_its_rotation_are_one_class(degrees):
    turned = np.where(np.arange(256) < 128, grain(0), grain(degrees, seed=1))
    image = np.where(ELLIPSE == 1, turned, grain(None, seed=2))
    assert signature_error(image, ELLIPSE, orientation=False) < 4
    assert run(image, "auto", orientation=False).labels.max() == 2
    assert run(image, "auto").labels.max() == 3


@pytest.mark.parametrize("h", [(0.3,), (0.8,), (0.6, 0.7), (0.2, 0.4, 0.7), (0.2, 0.4, 0.6, 0.8)])
def test_counts_the_classes(h):
    assert run(field(h, (384, 384))[0], "auto").labels.max() == len(h)


def test_counts_more_classes_than_its_first_guess():
    truth = np.arange(12).reshape(3, 4).repeat(128, axis=0).repeat(128, axis=1) + 1
    image = synthesize(np.where(truth % 2, 0.3, 0.7), seed=0) * 2.0 ** ((truth - 1) // 2)
    labels = run(image, "auto").labels
    assert labels.max() == 12
    assert misclassification(labels, truth, match=True) < 0.03


def test_a_stack_counts_as_many_classes_as_one_of_its_planes():
    planes = [field((0.6, 0.7), seed=seed) for seed in range(16)]
    images, truths = map(np.stack, zip(*planes, field((0.7,)), strict=True))
    truths[-1] = 2
    assert misclassification(run(images, "auto").labels, truths) < 0.01


def test_a_gradual_change_of_contrast_makes_no_class():
    image, truth = field((0.4, 0.7), (384, 384))
    assert signature_error(image * np.geomspace(1, 2, 384), truth) < 1
    assert run(image * np.geomspace(1, 2, 384), "auto").labels.max() == 2


def test_thin_shapes_that_are_missed_do_not_hide_the_others():
    assert run(field((0.4, 0.7), (512, 512), 1, "thin_shapes")[0], "auto").labels.max() == 2


def test_a_small_region_is_found():
    truth = 1 + (np.hypot(*np.indices((512, 512)) - 200) < 40).astype(np.uint8)
    image = synthesize(np.array([0.5, 0.7])[truth - 1], seed=0)
    assert misclassification(run(image).labels, truth) < 0.002


def test_invariances_hold_for_photographs_in_colour():
    grey = photographs()[0][:383, 100:].astype(float)
    image = np.dstack([grey, np.sqrt(grey), grey + 5 * grain(None, grey.shape)])
    labels = run(image, 3, channel_axis=-1, brightness=True).labels

    def differ(changed, undo=lambda found: found):
        found = run(changed, 3, channel_axis=-1, brightness=True).labels
        return np.mean(undo(found) != labels)

    assert differ(image) == 0
    assert differ(1e-9 - 1e-12 * image) < 0.001
    assert differ(image.swapaxes(0, 1), np.transpose) < 0.005
    assert differ(image[::-1], np.flipud) < 0.02


@pytest.mark.parametrize(("factor", "order", "scales"), [(2, 0, (2, 5)), (4, 3, (3, 6))])
def test_enlarged_images(factor, order, scales):
    assert signature_error(*enlarged(*field((0.5, 0.7)), factor, order), scales=scales) < 0.8


def test_one_telling_channel_among_many():
    image, truth = field((0.4, 0.7))
    noise = np.random.default_rng(0).standard_normal((19, *image.shape))
    assert signature_error(np.concatenate([noise, image[None]]), truth, channel_axis=0) < 2


@pytest.mark.parametrize("kind", ["hole", "lines", "dots"])
def test_gaps_get_no_rim_and_no_class(kind):
    image, truth = field((0.5, 0.7), (320, 320))
    y, x = np.indices(image.shape)
    gaps = {
        "hole": np.hypot(y - 160, x - 70) < 50,
        "lines": y % 32 < 3,
        "dots": np.random.default_rng(0).random(image.shape) < 0.05,
    }
    labels = run(image, "auto", mask=~gaps[kind]).labels
    assert labels.max() == 2
    assert misclassification(labels, truth * ~gaps[kind]) < 0.01


def test_brightness_counts_only_when_asked():
    texture = np.random.default_rng(0).standard_normal(ELLIPSE.shape)
    halves = 1 + (np.indices(ELLIPSE.shape)[1] >= 128).astype(np.uint8)
    image = texture * np.where(halves == 1, 1, 1.4) + ndimage.gaussian_filter(3.0 * ELLIPSE, 4)
    assert signature_error(image, halves) < 3
    assert signature_error(image, ELLIPSE, slanted_strokes(ELLIPSE, 0), brightness=True) < 2


def test_a_saturated_area_keeps_its_outline():
    assert (
        signature_error(np.where(ELLIPSE == 2, 9, field((0.5,))[0]), ELLIPSE, brightness=True) < 1.5
    )


def test_a_single_painted_pixel_keeps_its_class_in_order():
    image, truth = field((0.2, 0.4, 0.7))
    scribbles = slanted_strokes(truth, 0) * (truth != 2)
    scribbles[tuple(np.argwhere(scribbles == 1)[40])] = 2
    labels = run(image, scribbles=scribbles).labels
    assert np.mean(labels[truth == 3] == 3) > 0.95


def test_scribbles_that_share_their_only_cell_are_refused():
    scribbles = np.zeros(ELLIPSE.shape, np.uint8)
    scribbles[100, 100:102] = 1, 2
    with pytest.raises(ValueError, match="longer stroke"):
        run(field()[0], scribbles=scribbles)


@pytest.mark.parametrize("options", [{}, {"orientation": False}, {"brightness": True}])
def test_saved_classes_label_the_next_image(options, tmp_path):
    (image, truth), (following, its_truth) = (field((0.4, 0.7), seed=seed) for seed in (0, 1))
    result = run(50 + 9 * image, scribbles=slanted_strokes(truth, 0), **options)
    save_settings(tmp_path / "classes.json", result)
    saved = load_settings(tmp_path / "classes.json")
    assert np.mean(quietly(50 + 9 * image, **saved).labels != result.labels) < 0.001
    assert misclassification(quietly(50 + 9 * following, **saved).labels, its_truth) < 0.03


def test_a_tile_with_its_overlap_gets_the_labels_of_the_whole():
    image, settings = photographs()[0], Settings(method="signature", n_classes=3)
    whole = patch_of(image)
    model = ALGORITHM.fit(TrainingData([whole], [None]), settings)
    assert ALGORITHM.overlap(model, WaveletParameters()) < 128
    tile = ALGORITHM.label(patch_of(image[64:, :384]), model, settings, None)
    assert (
        np.mean(tile[128:, :256] != ALGORITHM.label(whole, model, settings, None)[192:, :256])
        < 0.002
    )


def test_a_step_of_smoothness_fits_nothing_and_equals_a_fresh_run(monkeypatch):
    image, settings = field((0.6, 0.7))[0], Settings(method="signature")
    used, lighter = Pipeline(image), replace(settings, smoothness=0.2)
    first, expected = used.segment(settings).labels, Pipeline(image).segment(lighter).labels
    monkeypatch.delattr(fitting, "fit_channel_pca")
    np.testing.assert_array_equal(used.segment(lighter).labels, expected)
    assert np.mean(first != expected) > 0.005
