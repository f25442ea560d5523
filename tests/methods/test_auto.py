import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.transform import downscale_local_mean

from napari_regularity import (
    load_settings,
    misclassification,
    phantom,
    save_settings,
    synthesize,
    tiling,
)
from tests.fields import PAPER_METHODS, enlarged, field, quietly, strokes
from tests.shared_data import shared

IMAGE, TRUTH = field((0.5, 0.7), (384, 384))
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal((3, 384, 384))


def wrong(result, truth=TRUTH):
    return misclassification(result.labels, truth, match=True)


def discs(radius, count):
    centres = np.zeros(TRUTH.shape, bool)
    centres[tuple(np.random.default_rng(1).integers(0, 384, (2, count)))] = True
    return 1 + (ndimage.distance_transform_edt(~centres) < radius).astype(np.uint8)


def test_it_records_its_choice_and_each_alternative_is_another_split(tmp_path):
    result = quietly(data.immunohistochemistry()[:320, :320], method="auto")
    assert result.reason.startswith("Split by")
    assert 1 <= len(result.alternatives) <= 5
    image = data.immunohistochemistry()[:320, :320]
    splits = [result.labels, *(quietly(image, **each).labels for each in result.alternatives)]
    for n, labels in enumerate(splits):
        assert all(misclassification(labels, other, match=True) > 0.04 for other in splits[:n])
    np.testing.assert_array_equal(quietly(image, **result.splits[0].arguments).labels, splits[0])
    save_settings(tmp_path / "a.json", result)
    again = quietly(image, **load_settings(tmp_path / "a.json") | {"method": "auto"})
    assert again.method == result.method != "auto"
    np.testing.assert_array_equal(again.labels, result.labels)


def test_roughness_colour_and_bursts_are_each_found():
    assert wrong(quietly(IMAGE, method="auto")) < 0.006
    tints = np.array([(120, 100, 90), (100, 120, 90)])[TRUTH - 1]
    coloured = quietly(tints + 4 * np.moveaxis(NOISE, 0, -1), method="auto")
    assert (wrong(coloured) < 0.01, "colour" in coloured.reason) == (True, True)
    truth = phantom("ellipse")
    bursts = synthesize(np.full(truth.shape, 0.6), c2=np.array([-0.02, -0.08])[truth - 1], seed=0)
    offered = quietly(bursts, method="auto").splits
    assert "multifractal" in [split.arguments["method"] for split in offered]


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


@pytest.mark.parametrize("cue", ["colour", "contrast", "both"])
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
