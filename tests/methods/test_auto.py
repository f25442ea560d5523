import gc
import subprocess
import sys
import weakref

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.transform import downscale_local_mean
from threadpoolctl import ThreadpoolController

from napari_regularity import (
    load_settings,
    misclassification,
    phantom,
    save_settings,
    synthesize,
    tiling,
    train,
)
from napari_regularity.methods.signature import algorithm
from napari_regularity.progress import report_progress, serial_blas
from tests.fields import PAPER_METHODS, enlarged, field, quietly, strokes
from tests.shared_data import shared, synthetic_set
from tests.volumes import volume

IMAGE, TRUTH = field((0.5, 0.7), (384, 384))
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal((3, 384, 384))
ROWS, COLUMNS = np.indices(TRUTH.shape)
TISSUE = data.immunohistochemistry()[192:, :320]


def wrong(result, truth=TRUTH):
    return misclassification(result.labels, truth, match=True)


def discs(radius, count):
    centres = np.zeros(TRUTH.shape, bool)
    centres[tuple(np.random.default_rng(1).integers(0, 384, (2, count)))] = True
    return 1 + (ndimage.distance_transform_edt(~centres) < radius).astype(np.uint8)


def test_it_records_its_choice_and_each_picture_is_another_split_as_a_click_gives_it(tmp_path):
    result = quietly(TISSUE, min_area=400)
    assert result.reason.startswith("Split by")
    assert 3 <= len(result.alternatives) <= 5
    splits = [quietly(TISSUE, **split.arguments).labels for split in result.splits]
    np.testing.assert_array_equal(splits[0], result.labels)
    for n, labels in enumerate(splits):
        np.testing.assert_array_equal(result.splits[n].labels, labels[::3, ::3])
        assert all(misclassification(labels, other, match=True) > 0.04 for other in splits[:n])
    save_settings(tmp_path / "a.json", result)
    again = quietly(TISSUE, **load_settings(tmp_path / "a.json") | {"method": "auto"})
    assert again.method == result.method != "auto"
    np.testing.assert_array_equal(again.labels, result.labels)


def test_the_labels_do_not_wait_for_the_alternatives(monkeypatch):
    fits, fit = [], algorithm.fit_model
    monkeypatch.setattr(algorithm, "fit_model", lambda *given: fits.append(1) or fit(*given))
    result = quietly(TISSUE)
    assert (result.labels.max(), len(result.regions["h"]), fits) == (2, 2, [])
    assert {"signature"} <= {arguments["method"] for arguments in result.alternatives}
    assert fits


@pytest.mark.parametrize("view", [np.s_[:, ::-1], np.s_[::-1], np.s_[1:, 1:]])
def test_a_mirror_or_a_crop_changes_few_labels(view):
    for image in (TISSUE, data.coins()):
        assert np.mean(quietly(image[view]).labels != quietly(image).labels[view]) < 0.06


def test_a_result_frees_its_planes_without_the_garbage_collector():
    quietly(TISSUE[:128, :128])  # compiling leaves cycles of its own
    gc.disable()
    try:
        plane = weakref.ref(quietly(TISSUE[:128, :128]).assembly.samples[0].patch.plane)
        assert plane() is None
    finally:
        gc.enable()


def test_blas_has_one_thread_in_a_run_and_its_own_number_after_overlapping_runs():
    if not ThreadpoolController().select(user_api="blas").info():
        pytest.skip("this BLAS has no threads to set")
    # The number of threads belongs to the whole process, so other tests must stay out of it.
    code = "from tests.methods.test_auto import check_blas_threads; check_blas_threads()"
    subprocess.run([sys.executable, "-c", code], check=True)


def check_blas_threads():
    pools = ThreadpoolController().select(user_api="blas")

    def threads():
        return {pool["num_threads"] for pool in pools.info()}

    during, first, second = [], serial_blas(), serial_blas()
    with pools.limit(limits=2):
        with report_progress(lambda _: during.append(threads())):
            quietly(TISSUE[:96, :96])
        assert 1 in set().union(*during)
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads()
        assert threads() == {2}


def test_objects_are_found_under_uneven_light_that_defeats_a_threshold():
    truth = discs(16, 30)
    image = COLUMNS / 150 + (truth == 2) * (1 + NOISE[0] / 2) + NOISE[1] / 10
    assert wrong(quietly(image, method="clusters", cue="colour"), truth) > 0.2
    assert wrong(quietly(image), truth) < 0.06


def test_phases_that_differ_only_in_level_are_found():
    blobs = ndimage.gaussian_filter(NOISE[0], 8)
    truth = 1 + np.digitize(blobs, np.quantile(blobs, [0.25, 0.7]))
    assert wrong(quietly(truth + NOISE[1] / 3, 3), truth) < 0.1


@pytest.mark.parametrize("slope", [1, 20])
def test_a_tilt_or_a_shadow_makes_no_class(slope):
    tilt = slope * np.diff(IMAGE).std() * (COLUMNS + ROWS / 2)
    assert wrong(quietly(IMAGE + tilt)) < 0.006
    for method in ("auto", "signature"):
        tilted = field((0.5,), TRUTH.shape)[0] + tilt
        assert quietly(tilted, "auto", method=method).labels.max() == 1
    shadow = ndimage.gaussian_filter(NOISE[0], 30)
    assert wrong(quietly(IMAGE + 4 * slope * IMAGE.std() * shadow / shadow.std())) < 0.006


def test_a_faint_difference_is_found_through_blur_and_noise():
    image, truth = synthetic_set("fbm_06-07")[0]
    blurred = ndimage.gaussian_filter(image.astype(float), 1)
    noise = np.random.default_rng(0).normal(0, np.diff(blurred).std(), truth.shape)
    assert wrong(quietly(blurred + noise), truth) < 0.07


def test_a_faint_difference_in_many_bands_adds_up():
    random, truth = np.random.default_rng(0), TRUTH[::2, ::2]
    image = random.random((2, 24))[truth - 1] + random.standard_normal((*truth.shape, 24))
    assert wrong(quietly(image, channel_axis=-1), truth) < 0.02


def test_an_empty_border_or_a_blank_frame_changes_little_in_a_colour_image():
    alone = quietly(TISSUE).labels
    framed = quietly(np.pad(TISSUE, [(200, 200), (120, 40), (0, 0)]))
    assert not framed.labels[:200].any()
    assert np.mean(framed.labels[200:-200, 120:-40] != alone) < 0.04
    assert "is flat" in framed.warnings[0]
    first, blank = quietly(np.stack([TISSUE, 0 * TISSUE])).labels
    assert (np.mean(first != alone) < 0.04, blank.any()) == (True, False)


@pytest.mark.parametrize("method", ["auto", "signature"])
@pytest.mark.parametrize("widths", [[(8, 8), (8, 8)], [(0, 0), (0, 4)]])
def test_a_thin_border_has_no_class_either(method, widths):
    labels = quietly(np.pad(IMAGE, widths, constant_values=9), method=method).labels
    np.testing.assert_array_equal(labels > 0, np.pad(TRUTH, widths) > 0)
    assert misclassification(labels, np.pad(TRUTH, widths), match=True) < 0.006


def test_several_images_get_one_choice():
    truths = [discs(14, 12), discs(14, 150)[:300]]
    images = [(truth == 2) * (1 + NOISE[0, : len(truth)] / 3) for truth in truths]
    images = [image + NOISE[1, : len(image)] / 10 for image in images]
    classes = train(images)
    labels = np.vstack([quietly(image, classes=classes).labels for image in images])
    assert misclassification(labels, np.vstack(truths), match=True) < 0.04


@pytest.mark.parametrize("name", ["covariances", "metric", "shares"])
def test_a_damaged_mixture_is_refused(name):
    fitted = quietly(TISSUE[:96, :96], cue="all").classes.fitted
    arrays = fitted.model.to_arrays()
    for damaged in (-arrays[name], arrays[name][:1]):
        with pytest.raises(ValueError, match="damaged"):
            fitted.algorithm.from_arrays(2, 1.0, arrays | {name: damaged})


def test_roughness_colour_and_bursts_are_each_found():
    assert wrong(quietly(IMAGE, method="auto")) < 0.006
    tints = np.array([(120, 100, 90), (100, 120, 90)])[TRUTH - 1]
    coloured = quietly(tints + 4 * np.moveaxis(NOISE, 0, -1), method="auto")
    assert (wrong(coloured) < 0.01, "colour" in coloured.reason) == (True, True)
    truth = phantom("ellipse")
    bursts = synthesize(np.full(truth.shape, 0.6), c2=np.array([-0.02, -0.08])[truth - 1], seed=0)
    assert wrong(quietly(bursts), truth) < 0.03


@pytest.mark.parametrize("seed", [0, 1])
def test_the_highs_and_lows_of_a_field_are_not_taken_for_its_classes(seed):
    image, truth = volume(step=4, seed=seed)
    assert wrong(quietly(image, linked_axes=0, spacing=(4, 1, 1)), truth) < 0.03


def test_regions_the_size_of_cells_survive():
    truth = discs(8, 70)
    assert (
        wrong(quietly(synthesize(np.array([0.8, 0.3])[truth - 1], seed=0), method="auto"), truth)
        < 0.035
    )


def test_it_chooses_the_scales_and_the_count_unless_given_and_learns_from_strokes():
    large, truth = enlarged(*field(), 2, 0)
    assert quietly(large, method="auto").scales == (2, 5)
    assert quietly(large, method="auto", scales=(1, 4)).scales == (1, 4)
    assert quietly(field((0.2, 0.5, 0.8), (320, 384))[0], "auto", method="auto").labels.max() == 3
    assert quietly(data.coins(), "auto").labels.max() == 2
    assert quietly(large, method="auto", scribbles=strokes(truth)).method == "trained"
    with pytest.raises(ValueError, match="learns from strokes"):
        quietly(IMAGE, method="auto", features="pretrained")


def test_tiles_take_one_choice(monkeypatch):
    whole = quietly(IMAGE, method="auto")
    monkeypatch.setattr(tiling, "TILE", 256)
    assert (
        np.mean(quietly(da.from_array(IMAGE), method="auto").labels.compute() != whole.labels)
        < 0.002
    )


@pytest.mark.parametrize("cue", ["colour", "contrast", "both", "all"])
def test_clusters_with_strokes_saved_classes_and_tiles(cue, tmp_path, monkeypatch):
    image = 9 * TRUTH + NOISE[0] * TRUTH**2
    assert quietly(image, "auto", method="clusters", cue=cue).labels.max() == 2
    result = quietly(image, method="clusters", cue=cue, scribbles=strokes(9 - TRUTH))
    assert misclassification(result.labels, 9 - TRUTH) < 0.02
    save_settings(tmp_path / "a.json", result)
    monkeypatch.setattr(tiling, "TILE", 256)
    tiled = quietly(da.from_array(3 * image + 5), **load_settings(tmp_path / "a.json"))
    assert np.mean(tiled.labels.compute() != result.labels) < 0.002


def test_a_blur_is_not_taken_for_an_enlargement():
    result = quietly(ndimage.gaussian_filter(IMAGE, 1), scales="auto")
    assert (result.scales, wrong(result) < 0.05) == ((1, 4), True)
    partly_sharp = np.where(
        np.arange(384) < 96, NOISE[0], 6 * ndimage.gaussian_filter(NOISE[0], 1.6)
    )
    assert quietly(partly_sharp, scales="auto").scales == (1, 4)


@pytest.mark.parametrize("method", ["auto", "tv"])
@pytest.mark.parametrize(("row", "radius"), [(192, 175), (170, 215)])
def test_the_dark_surround_of_a_round_field_is_left_out_unless_it_is_kept(method, row, radius):
    distance = np.hypot(*(np.indices(TRUTH.shape) - np.array([row, 192])[:, None, None]))
    lit = ndimage.gaussian_filter(1.0 * (distance < radius), 2)
    image = lit * (300 + 30 * IMAGE) + 10 + NOISE[0]
    result = quietly(image, method=method)
    assert not result.labels[distance > radius].any()
    assert wrong(result, TRUTH * (distance < radius - 12)) < 0.03
    assert "keep_surround" in result.warnings[0]
    assert quietly(image, method=method, keep_surround=True).labels.all()


def test_a_black_background_is_a_class_but_an_empty_border_is_not():
    truth = discs(22, 14)
    for floor in (0, 5 + NOISE[1]):
        result = quietly(np.where(truth == 2, 100 + 15 * IMAGE, floor), method="auto")
        assert result.labels.all()
        assert wrong(result, truth) < 0.04
    framed = quietly(np.pad(IMAGE, 48, constant_values=-9), method="auto").labels
    assert not framed[:48].any()
    assert misclassification(framed[48:-48, 48:-48], TRUTH) < 0.01


@pytest.mark.parametrize("method", ["auto", "tv", "signature", "clusters"])
def test_one_texture_alone_is_called_a_weak_split(method):
    for image in (data.gravel()[:384, :384], data.brick(), field((0.6,), (256, 256))[0]):
        assert any("weak" in text for text in quietly(image, method=method).warnings)
    assert not any("weak" in text for text in quietly(IMAGE, method=method).warnings)


def test_flaws_of_h_stay_in_the_table():
    result = quietly(np.choose(TRUTH - 1, [data.brick()[:384, :384], 40 * NOISE[0]]), method="auto")
    assert (any(result.regions["note"]), result.warnings) == (True, ())


def test_a_threshold_outside_the_range_of_h_is_named():
    assert "threshold 1.5 lies outside" in quietly(IMAGE, thresholds=[1.5]).warnings[0]


def test_a_series_warns_only_if_its_h_drifts():
    def series(drift):
        frames = (synthesize(np.array([0.3, 0.5])[TRUTH - 1] + drift * t, seed=t) for t in range(4))
        return " ".join(quietly(np.stack(list(frames)), method="tv").warnings)

    assert "not stable" in series(0.07)
    assert "stable" not in series(0)


def test_a_faint_texture_keeps_its_rim_beside_a_strong_one():
    band = np.abs(np.arange(384) - 192) < 70
    image = NOISE[0] + 150 * ndimage.gaussian_filter(NOISE[1], 2) * ~band
    assert np.mean(quietly(image, method="tv").labels == 1) == pytest.approx(band.mean(), abs=0.02)


def test_the_wound_is_followed_or_the_classes_are_called_unstable():
    frames = np.stack([iio.imread(path) for path in sorted(shared("scratch-assay").glob("*.jpeg"))])
    assert (quietly(frames).labels[..., 720:800] == 1).mean(axis=(1, 2)).min() > 0.95
    binned = downscale_local_mean(frames[:, :1530, :1530], (1, 2, 2))
    labels = quietly(binned, method="auto").labels
    wound = labels == labels[0, 380, 380]
    assert wound[..., 360:400].mean(axis=(1, 2)).min() > 0.9
    assert (np.abs(wound.mean(axis=(1, 2)) - 0.3) < 0.07).all()
    for method in PAPER_METHODS:
        assert any("stable" in text for text in quietly(binned, method=method).warnings)
