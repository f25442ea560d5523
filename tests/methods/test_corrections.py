"""Strokes that go on from a previous result, on one image, in a study and in a large scene."""

import gc
import json
import pickle
import weakref
from itertools import product

import dask.array as da
import numpy as np
import pytest

from napari_regularity import load_settings, save_settings, segment, synthesize, train
from napari_regularity.estimation import survey
from napari_regularity.methods.arguments import make_settings
from napari_regularity.methods.trained import model
from napari_regularity.methods.trained.examples import Runs
from napari_regularity.pipeline.history import History
from napari_regularity.pipeline.pipeline import Pipeline
from napari_regularity.pipeline.places import resume
from tests.fields import field, quietly, strokes
from tests.painted import errors_on_another, painter

IMAGE, TRUTH = field((0.45, 0.6))
FIRST = strokes(TRUTH) | (TRUTH * (np.arange(256) % 128 // 6 == 15))
SETTINGS = make_settings()


def dab(paint, row, column, label=None, truth=TRUTH):
    """A short stroke, of the true classes unless a label is given."""
    paint, where = paint.copy(), np.s_[..., row : row + 7, column : column + 30]
    paint[where] = label or truth[where]
    return paint


def paint_in_turn(*paints, result=None):
    for paint in paints:
        result = quietly(IMAGE, scribbles=paint, previous=result)
    return result


def assert_same(result, other):
    np.testing.assert_array_equal(result.probabilities, other.probabilities)
    np.testing.assert_array_equal(result.labels, other.labels)


@pytest.fixture(scope="module")
def first():
    return paint_in_turn(FIRST)


SECOND = dab(FIRST, 60, 20)


@pytest.fixture(scope="module")
def second(first):
    return paint_in_turn(SECOND, result=first)


def test_corrections_do_not_overshoot_where_a_fresh_fit_does():
    image, truth = list(painter().images("more/superalloy"))[1]
    pipeline, results = Pipeline(image), []

    def label(paint):
        previous = results[-1].classes if results else None
        results.append(pipeline.segment(SETTINGS, paint, previous=previous))
        return results[-1].labels

    afresh = painter().errors(lambda p: pipeline.segment(SETTINGS, p).labels, truth, 0, 1)
    corrected = painter().errors(label, truth, 0, 2)
    assert afresh[1] > afresh[0] + 3
    assert np.diff(corrected).max() < 1
    assert corrected[-1] < corrected[0]


def test_corrections_all_around_one_small_object_do_not_flood_the_image():
    image, truth = list(painter().images("real/ultrasound"))[4]
    first, corrected = painter().errors(painter().labeller(image, "trained"), truth, 4, 1)
    assert corrected < first + 6


@pytest.mark.parametrize(("name", "number"), [("real/cells", 5), ("real/steel", 3)])
def test_one_stroke_on_a_second_image_does_not_flood_it(name, number):
    """The cells are seen under another exposure until they have paint."""
    pairs = list(painter().images(name))
    before, after = errors_on_another(pairs[number + 1], pairs[number], number, 1, 1)
    assert after < before + 3


def test_first_strokes_that_come_one_at_a_time_give_the_result_of_all_at_once():
    paints = [dab(dab(0 * TRUTH, 4, 4), 125, 110)]
    for row, column in ((245, 200), (100, 120), (4, 200)):
        paints.append(dab(paints[-1], row, column))
    assert_same(paint_in_turn(*paints), paint_in_turn(paints[-1]))


def test_first_strokes_may_come_one_whole_class_after_the_other():
    paints = [0 * TRUTH]
    for row, column in product((4, 14, 24, 235, 245), (4, 200)):
        paints[0] = dab(paints[0], row, column)
    for row in (105, 120, 135):
        paints.append(dab(paints[-1], row, 112))
    assert len(np.unique(paints[0])) == 2 < len(np.unique(paints[1]))
    assert_same(paint_in_turn(*paints[1:]), paint_in_turn(paints[-1]))


def test_an_image_is_freed_with_its_pipeline_and_not_by_a_later_collection():
    gc.disable()
    try:
        pipeline = Pipeline(IMAGE)
        plane = weakref.ref(pipeline.segment(SETTINGS, FIRST).assembly.samples[0].patch.plane)
        del pipeline
        assert plane() is None
    finally:
        gc.enable()


def test_the_result_of_a_view_keeps_no_features_beyond_its_pipeline():
    pipeline = Pipeline(IMAGE)
    result = pipeline.segment(SETTINGS, FIRST, window=np.s_[:96, :96])
    config = result.classes.fitted.model.ensemble.feature_config
    features = weakref.ref(model.patch_features(result.assembly.samples[0].patch, config))
    assert features() is not None
    del pipeline
    assert features() is None
    assert result.probabilities.shape == (2, 96, 96)


def test_undo_gives_back_the_result_before(first, second):
    assert not np.array_equal(second.probabilities, paint_in_turn(SECOND).probabilities)
    undone = paint_in_turn(FIRST, result=second)
    assert_same(undone, first)
    assert_same(paint_in_turn(SECOND, result=undone), second)
    painted_over = np.where(SECOND != FIRST, 3 - SECOND, SECOND)
    assert_same(paint_in_turn(painted_over, SECOND, result=second), second)


def test_a_wrong_stroke_leaves_no_trace_when_it_is_erased_or_painted_over(first, second):
    wrong = dab(FIRST, 240, 150, label=2)
    spoiled = paint_in_turn(wrong, dab(wrong, 60, 20), result=first)
    assert np.sum((spoiled.labels == 2)[225:, 130:200] & (wrong == 0)[225:, 130:200]) > 60
    assert_same(paint_in_turn(SECOND, result=spoiled), second)
    right = np.where(wrong != FIRST, 1, SECOND)
    assert_same(paint_in_turn(right, result=spoiled), paint_in_turn(right, result=second))


def test_a_class_can_be_added_late_and_taken_away_again():
    image, truth = field((0.2, 0.5, 0.8), (320, 384))
    paint = truth * (np.arange(384) % 96 // 6 == 8)
    two = quietly(image, scribbles=paint * (paint != 2))
    three = quietly(image, scribbles=paint * (paint != 2) | strokes(truth), previous=two)
    assert np.mean(three.labels != truth) < 0.05
    again = quietly(image, scribbles=paint * (paint != 2), previous=three)
    np.testing.assert_array_equal(again.labels, two.labels)


def test_settings_and_names_stay_and_a_changed_setting_takes_effect():
    result = quietly(IMAGE, scribbles=FIRST, smoothness=2, ignored=[1])
    result.classes = result.classes.renamed({2: "smooth"})
    result = paint_in_turn(SECOND, result=result)
    assert (result.smoothness, result.classes.names[2], result.classes.ignored) == (
        2,
        "smooth",
        [1],
    )
    coarser = quietly(IMAGE, scribbles=SECOND, previous=result, scales=(2, 4))
    start = quietly(IMAGE, scribbles=FIRST, smoothness=2, scales=(2, 4))
    assert_same(coarser, paint_in_turn(SECOND, result=start))


def test_strokes_on_the_result_of_saved_classes_add_to_them(first):
    other = field((0.45, 0.6), seed=1)[0]
    applied = quietly(other, classes=first.classes)
    one_class = dab(0 * TRUTH, 125, 110)
    result = quietly(other, scribbles=one_class, previous=applied)
    result = quietly(other, scribbles=dab(one_class, 100, 120), previous=result)
    assert np.mean(result.labels != TRUTH) < np.mean(applied.labels != TRUTH) + 0.02


def test_previous_is_checked_and_other_methods_start_afresh(first):
    for arguments, cause in (
        ({"previous": first.classes}, "earlier result"),
        ({"scribbles": None}, "needs scribbles"),
        ({"classes": first.classes}, "not both"),
        ({"image": IMAGE[:200], "scribbles": FIRST[:200]}, "another image"),
        ({"scribbles": FIRST * (FIRST == 1)}, "Paint a stroke in each"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            segment(**{"image": IMAGE, "scribbles": FIRST, "previous": first} | arguments)
    tv = quietly(IMAGE, scribbles=FIRST, method="tv", previous=first)
    assert (tv.method, tv.probabilities) == ("tv", None)
    assert_same(paint_in_turn(FIRST, result=tv), first)


def test_a_study_does_not_depend_on_the_order_of_its_images():
    images = [IMAGE, 3 * field((0.45, 0.6), seed=1)[0], field((0.45, 0.6), seed=2)[0]]
    steps = [[FIRST, None, FIRST], [FIRST, dab(0 * TRUTH, 60, 20), SECOND]]
    found = []
    for orders in (((0, 1, 2), (0, 1, 2)), ((2, 0, 1), (1, 2, 0))):
        classes = None
        for paints, order in zip(steps, orders, strict=True):
            classes = train(
                [images[n] for n in order], [paints[n] for n in order], previous=classes
            )
        found.append(quietly(field((0.45, 0.6), seed=3)[0], classes=classes))
    assert_same(*found)


def test_a_stack_is_corrected_and_undone_plane_by_plane():
    stack = np.stack([field((0.45, 0.6), seed=seed)[0] for seed in range(2)], axis=1)
    paint = np.stack([FIRST, 0 * FIRST], axis=1)
    before = quietly(stack, scribbles=paint, linked_axes=1)
    more = np.stack([FIRST, dab(0 * FIRST, 60, 20)], axis=1)
    after = quietly(stack, scribbles=more, previous=before)
    assert np.mean(after.labels != TRUTH[:, None]) < np.mean(before.labels != TRUTH[:, None]) + 0.01
    np.testing.assert_array_equal(after.probabilities.argmax(axis=0) + 1, after.labels)
    assert_same(quietly(stack, scribbles=paint, previous=after), before)


def test_stored_classes_and_their_history_go_on_as_if_never_closed(first, second, tmp_path):
    save_settings(tmp_path / "a.json", second)
    stored = load_settings(tmp_path / "a.json")["classes"]
    record = json.loads(json.dumps(second.fitted.history.to_record()))
    third = dab(SECOND, 180, 200)
    expected = paint_in_turn(third, result=second)
    for classes in (resume(stored, record), pickle.loads(pickle.dumps(second.classes))):
        for paint, result in ((SECOND, second), (third, expected), (FIRST, first)):
            assert_same(Pipeline(IMAGE).segment(SETTINGS, paint, previous=classes), result)
    # A project of the last release has no history.
    adopted = Pipeline(IMAGE).segment(SETTINGS, SECOND, previous=resume(stored))
    assert_same(adopted, second)
    assert_same(paint_in_turn(third, result=adopted), expected)
    record["places"][0]["steps"][1][1] = 10**9
    with pytest.raises(ValueError, match="order of the strokes is damaged"):
        resume(stored, record)


def test_a_large_scene_has_one_model_of_all_its_strokes_and_a_view_shows_it(monkeypatch):
    monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
    monkeypatch.setattr(survey, "SAMPLE_PIXELS", 300_000)
    truth = np.repeat(np.array([1, 2, 1, 3], np.uint8), 400)[None].repeat(300, axis=0)
    image = da.from_array(synthesize(np.array([0.2, 0.5, 0.8])[truth - 1], seed=0), 300)
    paint = truth * (np.arange(1600) % 400 // 6 == 30)
    pipeline, view = Pipeline(image), np.s_[20:290, 701:1003]
    shown = pipeline.segment(SETTINGS, paint, window=view)
    assert list(shown.classes.names) == [1, 2, 3]

    computed, compute = [], model.multiscale_features
    monkeypatch.setattr(model, "multiscale_features", lambda *a: computed.append(1) or compute(*a))
    more = dab(paint, 100, 780, truth=truth)
    shown = pipeline.segment(SETTINGS, more, previous=shown.classes, window=view)
    assert len(computed) <= 1  # the stroke's own block, and neither the view nor the others
    whole = pipeline.segment(SETTINGS, more, previous=shown.classes)
    assert whole.fitted.model is shown.fitted.model
    labels, probabilities = da.compute(whole.labels, whole.probabilities)
    assert np.mean(labels != truth) < 0.02
    assert np.mean(shown.labels != labels[view]) < 0.002
    assert shown.regions["area"].sum() == shown.labels.size
    assert np.abs(shown.probabilities - probabilities[:, *view]).mean() < 0.01
    np.testing.assert_array_equal(probabilities.argmax(axis=0) + 1, labels)


def test_the_order_of_strokes_outlasts_hundreds_of_steps():
    paint, history = np.zeros((2, 300), np.uint8), History()
    for step in range(300):
        paint[0, step] = 1
        history = history.updated({(0,): Runs.encode(paint)}, {}, lambda now, *_: now)
    np.testing.assert_array_equal(history.steps[0,].decode()[0], np.arange(1, 301))
