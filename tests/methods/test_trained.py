import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import ndimage

from napari_regularity import (
    load_settings,
    misclassification,
    save_settings,
    synthesize,
    tiling,
    train,
)
from napari_regularity.estimation import survey
from napari_regularity.features.multiscale import _contrast_layers
from napari_regularity.features.pooling import WeightedBlur
from napari_regularity.files.settings import _checksum
from napari_regularity.methods.arguments import make_settings
from napari_regularity.methods.trained import model
from napari_regularity.methods.trained.classifiers import fit_forest
from napari_regularity.pipeline.pipeline import Pipeline
from tests.fields import field, quietly, strokes
from tests.painted import painter

IMAGE, TRUTH = field()
PAINT = strokes(TRUTH)


def trained(image=IMAGE, paint=PAINT, **options):
    return quietly(image, scribbles=paint, method="trained", **options)


@pytest.fixture(scope="module")
def result():
    return trained()


@pytest.mark.parametrize(("effort", "max_features"), [(0, "sqrt"), (400, 2), (np.inf, None)])
def test_the_trees_vote_as_scikit_learn_does(effort, max_features):
    from sklearn.tree import ExtraTreeRegressor

    random = np.random.default_rng(0)
    values = random.integers(-900, 900, (600, 6)).astype(np.int16)
    classes = (values[:, 1] > 0) + (values[:, 4] > values[:, 2]).astype(int)
    columns, some = np.array([1, 2, 4]), slice(200)
    forest = fit_forest(
        values[some],
        classes[some],
        np.ones(200),
        columns,
        n_classes=3,
        n_trees=1,
        min_samples_leaf=5,
        effort=effort,
    )
    tree = ExtraTreeRegressor(min_samples_leaf=5, max_features=max_features, random_state=0)
    expected = tree.fit(values[some, columns], np.eye(3)[classes[some]]).predict(values[:, columns])
    np.testing.assert_allclose(forest.probabilities(values.T.copy()).T, expected, atol=0.003)


def test_local_contrast_ignores_a_ramp_and_gives_the_curvatures_of_a_saddle():
    y, x = np.mgrid[-80:81, -80:81].astype(np.float32) / 80
    ramp, saddle = (
        [layer[80, 80] for _, layer in _contrast_layers(each, WeightedBlur(None), [])]
        for each in (2 + x - 3 * y, 3 * x * x - y * y)
    )
    np.testing.assert_allclose(ramp, 0, atol=1e-3)
    expected = np.outer(8 * np.square([1, 2, 4]), [6, -2]).ravel() / 80**2
    np.testing.assert_allclose(saddle[5:], expected, rtol=0.01)


def test_released_classes_keep_their_features_when_they_are_extended_and_saved(tmp_path, result):
    old = load_settings(Path(__file__).parents[1] / "files/released/v2-trained.json")["classes"]
    for classes, version in ((train([IMAGE], [PAINT], adding_to=old), 1), (result.classes, 2)):
        save_settings(tmp_path / "a.json", classes)
        loaded = load_settings(tmp_path / "a.json")["classes"]
        assert loaded.fitted.model.ensemble.feature_config.version == version
        assert misclassification(quietly(IMAGE, classes=loaded).labels, TRUTH) < 0.05


def test_strokes_keep_their_class_and_confidence_marks_the_errors(result):
    wrong = result.labels != TRUTH
    assert wrong.mean() < 0.01
    assert (result.labels[PAINT > 0] == PAINT[PAINT > 0]).all()
    assert np.mean(result.confidence[wrong] < np.quantile(result.confidence, 0.1)) > 0.7
    np.testing.assert_allclose(result.regions["h"], [0.3, 0.7], atol=0.04)


def test_a_class_with_two_looks_is_learned_from_a_correction():
    image, truth = field((0.2, 0.5, 0.8), (320, 384))
    paint, wanted = strokes(truth), np.array([0, 4, 9, 4])
    assert misclassification(trained(image, wanted[paint]).labels, wanted[truth]) < 0.02


def test_thin_lines_survive_also_where_they_are_not_painted():
    truth = np.ones((256, 256), np.uint8)
    truth[:, np.arange(256) % 50 > 44] = 2
    image, paint = field((0.5,))[0] + 4 * (truth == 2), np.zeros_like(truth)
    paint[60:120, 96:99], paint[100:160, 15:22], paint[30:90, 165:172] = 2, 1, 1
    labels = trained(image, paint).labels
    assert np.mean(labels[:, 190:][truth[:, 190:] == 2] == 2) > 0.8
    assert np.mean(labels[~ndimage.binary_dilation(truth == 2, iterations=3)] == 2) < 0.01


@pytest.mark.parametrize(("gain", "offset"), [(257, 0), (1e-9, 0), (0.5, 1000)])
def test_gain_and_offset_do_not_matter(result, gain, offset):
    changed = gain * IMAGE.astype(float) + offset
    assert np.mean(trained(changed).labels != result.labels) < 0.005
    again = quietly(changed, classes=result.classes)
    assert np.mean(again.labels != result.labels) < 0.005
    assert again.warnings == ()


def test_absolute_brightness_tells_what_relative_cannot():
    dark, bright = field((0.5,), seed=1)[0], field((0.5,), seed=2)[0] + 8
    paint = strokes(np.ones_like(TRUTH))
    classes = train([dark, bright], [paint, 2 * paint], intensity="absolute")
    other = field((0.5,), seed=3)[0]
    assert (quietly(other, classes=classes).labels == 1).mean() > 0.99
    assert (quietly(other + 8, classes=classes).labels == 2).mean() > 0.99


def test_images_of_any_size_may_lack_a_class_and_classes_can_be_added_to():
    image, truth = field((0.2, 0.5, 0.8), (320, 384))
    other, other_truth = field((0.2, 0.5, 0.8), (300, 260), seed=1)
    paint, more = strokes(truth), strokes(other_truth)
    first = train([image], [paint * (paint < 3)]).renamed({2: "middle"})
    compute_on_stack = train([image, other, IMAGE], [paint * (paint < 3), more * (more != 2), None])
    added = train([other], [more * (more != 2)], adding_to=first)
    third, third_truth = field((0.2, 0.5, 0.8), (320, 320), seed=2)
    for classes in (compute_on_stack, added):
        assert misclassification(quietly(third, classes=classes).labels, third_truth) < 0.06
    assert added.names == {1: "class 1", 2: "middle", 3: "class 3"}


def test_gaps_and_an_unpainted_flat_border_get_no_class_and_move_nothing(result):
    image = np.pad(IMAGE, [(0, 0), (0, 64)], constant_values=-9)
    image[:20, :100] = np.nan
    paint = np.pad(PAINT, [(0, 0), (0, 64)])
    found = trained(image, paint)
    assert not found.labels[:, 256:].any()
    assert not found.labels[:20, :100].any()
    assert np.mean(found.labels[20:, :256] != result.labels[20:]) < 0.015
    assert "paint a stroke on it" in found.warnings[0]
    paint[100:140, 280:285] = 3
    assert (trained(image, paint).labels[:, 262:] == 3).all()


def test_too_little_paint_gets_a_result_or_says_what_to_paint():
    dot = PAINT * (PAINT == 1)
    dot[128, 128] = 2
    assert trained(paint=dot).labels[128, 128] == 2
    with pytest.raises(ValueError, match="Paint a stroke in each"):
        trained(paint=PAINT * (PAINT == 1))
    with pytest.raises(ValueError, match="Paint it on the image too"):
        trained(np.where(PAINT > 0, np.nan, IMAGE))
    with pytest.raises(ValueError, match="Paint one in each"):
        trained(paint=None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((IMAGE, PAINT), "must be a list"),
        (([IMAGE, IMAGE], [PAINT]), "scribbles has 1"),
        (([IMAGE, IMAGE[:99]], [PAINT, PAINT]), r"images\[1\]: scribbles has shape"),
        (([IMAGE, np.dstack([IMAGE, IMAGE**2, IMAGE**3])], [PAINT, PAINT]), "same channels"),
        (([IMAGE], [PAINT], None, "deep"), "wavelet, pretrained"),
    ],
)
def test_train_names_what_is_wrong(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        train(*arguments)


def test_a_further_stroke_keeps_the_features(monkeypatch):
    live, settings, paint = Pipeline(IMAGE), make_settings(method="trained"), PAINT.copy()
    live.segment(settings, paint)
    paint[5:12, 5:45] = 1
    fresh = trained(paint=paint).labels
    monkeypatch.delattr(model, "multiscale_features")
    np.testing.assert_array_equal(live.segment(settings, paint).labels, fresh)


def test_tiles_on_a_cluster_have_no_seams(monkeypatch):
    truth = np.tile(TRUTH, (3, 4))
    image, paint = synthesize(np.array([0.3, 0.7])[truth - 1], seed=0), np.zeros_like(truth)
    paint[:256, :256] = PAINT
    whole = trained(image, paint)
    monkeypatch.setattr(tiling, "TILE", 512)
    monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
    monkeypatch.setattr(survey, "SAMPLE_PIXELS", 500_000)
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        tiled = trained(da.from_array(image, 300), paint).labels.compute()
    assert misclassification(tiled, truth) < misclassification(whole.labels, truth) + 0.005
    seam = np.s_[:, 508:516]
    assert np.mean(tiled[seam] != truth[seam]) < 0.01


def test_saved_classes_are_small_and_give_the_same_labels(result, tmp_path):
    save_settings(tmp_path / "a.json", {"classes": result.classes.recoloured({1: "#FF0000"})})
    assert (tmp_path / "a.json").stat().st_size < 1e6
    loaded = load_settings(tmp_path / "a.json")
    assert loaded["classes"].colours == {1: "#ff0000"}
    expected = quietly(IMAGE, classes=result.classes).labels
    np.testing.assert_array_equal(quietly(IMAGE, **loaded).labels, expected)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("forest0.upper", lambda v: 0 * v),  # a loop
        ("forest1.upper", lambda v: v + 10**6),
        ("forest2.features", lambda v: v + 10**4),
        ("forest3.roots", lambda v: v - 5),
        ("borders.shares", lambda v: v[:1]),
        ("borders.features", lambda v: v + 0.5),
        ("linear", lambda v: v * np.nan),
        ("linear", lambda v: v[:, :-1]),
        ("rarities", lambda v: v[:1]),
        ("examples", lambda v: v + 50),
        ("features", lambda v: v + 1),
    ],
)
def test_a_malformed_model_is_refused_even_with_a_right_checksum(result, name, damage, tmp_path):
    path = tmp_path / "a.json"
    save_settings(path, result)
    record = json.loads(path.read_text())
    arrays = {key: np.array(value) for key, value in record["classes"]["parameters"].items()}
    arrays[name] = damage(arrays[name])
    record["classes"]["parameters"][name] = arrays[name].tolist()
    record["classes"]["checksum"] = _checksum(("trained", (1, 4), 2, 1), arrays)
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=r"of its classes are damaged|newer features"):
        load_settings(path)


def test_corrections_help_on_real_images_whatever_the_draw():
    errors = []
    for draw, name in enumerate(("real/histology", "real/sonar", "real/forest", "real/steel")):
        image, truth = next(painter().images(name))
        pipeline, settings = Pipeline(image), make_settings(method="trained")
        errors.append(
            painter().errors(lambda p: pipeline.segment(settings, p).labels, truth, 70 + draw)  # noqa: B023
        )
    first, _, last = np.mean(errors, axis=0)
    assert last < min(0.85 * first, 11)
