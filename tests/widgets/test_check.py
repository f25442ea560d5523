"""The check by points, against `sample_points`, `estimate_shares` and the command."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_regularity import estimate_shares, sample_points
from napari_regularity.batch.points import estimate_from_file
from napari_regularity.legend import Legend
from napari_regularity.widgets.jobs.points import REACH
from napari_regularity.widgets.layers import selection
from napari_regularity.widgets.model.check import get_check
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import (
    SHAPE,
    TRUTH,
    at_cross,
    click,
    click_row,
    field,
    finish,
    is_refusal,
    press,
    run,
    settle,
    show_tab,
    show_window,
    strokes,
    until,
)
from tests.widgets.test_jobs import answering

NUMBERS = [
    f"{name}{end}" for name in ("share", "area", "accuracy") for end in ("", "_low", "_high")
]


def assert_same(found, wanted):
    for name in ("label", "n_points", *NUMBERS):
        np.testing.assert_allclose(found[name], wanted[name], err_msg=name)


def ready(check):
    until(lambda: not (check.runner.is_busy or check.cutting.is_busy))
    return check


def segmented(space, **settings):
    space.inputs.take_likeliest()
    space.settings.update({"method": "smooth", **settings})
    space.session.run()
    return finish(space).stored_labels


def answered(model, image, truth, count):
    """The pixels that the viewer went to. The cross must lie on each."""
    (check := get_check(model)).start()
    ready(check)
    seen = []
    for _ in range(count):
        seen.append(at_cross(model, image))
        cross = model.layers["point"]
        middle = image.world_to_data(cross.data_to_world(cross.data[:12, 0].mean(axis=0)))
        np.testing.assert_allclose(middle[-2:], seen[-1][-2:], atol=1e-6)
        check.answer(int(truth[seen[-1]]))
    check.stop()
    return np.array(seen)


def test_keys_answer_while_the_map_is_hidden_and_the_viewer_is_given_back(viewer, cells, w, dock):
    study = dock("Texture study")
    show_tab(study, "Accuracy")
    study.check.native.click()
    assert is_refusal(study, "Click Segment")
    run(w)
    viewer.add_labels(TRUTH, name="guess")
    viewer.add_image(field(1), name="another")
    w.image.value = cells
    show_window(viewer)
    before = [(layer.name, layer.visible) for layer in viewer.layers], at_cross(viewer, cells)
    click(study.check)
    settle(study)
    viewer.layers.selection.active = cells  # whose own keys 1 and 2 choose tools
    points = sample_points(w.result.labels, 6)
    for point, key in zip(points.tolist(), "1209", strict=False):
        assert [layer.name for layer in viewer.layers if layer.visible] == ["cells", "point"]
        assert list(at_cross(viewer, cells)) == point
        press(viewer, key)
        if key == "2":  # A run shows its labels, and brings a new map.
            run(w)
            settle(study)
    assert is_refusal(study, "no class 9")
    assert cells.mode == "pan_zoom"
    press(viewer, "1")
    press(viewer, Qt.Key.Key_Backspace)
    click_row(study.confusion, 1)
    assert_same(study.shares, estimate_shares(w.result.labels, points[:4], [1, 2, 0, 2]))
    press(viewer, Qt.Key.Key_Escape)
    assert (
        [(each.name, each.visible) for each in viewer.layers],
        at_cross(viewer, cells),
    ) == before
    press(viewer, "1")
    assert "by 3 points" in study.status.value
    w.copy_methods.native.click()
    assert "3 spatially balanced random points (1 more" in QApplication.clipboard().text()


def test_answers_outlast_the_model_and_the_mask_and_never_train(model, space, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", field())
    (study := get_study(model)).open_folder(tmp_path)
    image, check = space.inputs.image, get_check(model)
    mask = np.tile(np.arange(SHAPE[1]) < 64, (SHAPE[0], 1))
    space.inputs.set("mask", model.add_labels(mask.astype(np.uint8)))
    labels = segmented(space)
    points = answered(model, image, TRUTH, 40)
    assert mask[tuple(points.T)].all()
    assert_same(check.shares, estimate_shares(labels, points, TRUTH[tuple(points.T)]))
    np.testing.assert_array_equal(segmented(space), labels)

    space.inputs.set("mask", None)  # The old points alone are no sample of the whole.
    segmented(space)
    assert len(ready(check).answers) < 5
    new = answered(model, image, TRUTH, 30)
    assert not mask[tuple(new.T)].any()
    points = sample_points(TRUTH, len(check.answers))
    assert len(points) > 35
    labels = segmented(space, method="tv", smoothness=0.3)
    wanted = estimate_shares(labels, points, TRUTH[tuple(points.T)])
    assert_same(ready(check).shares, wanted)

    study.recovery.flush()
    (later := get_study(again := ViewerModel())).load(study.recovery.path, is_recovered=True)
    assert len(again.layers)
    later.save(tmp_path / "p.regularity")
    get_study(third := ViewerModel()).load(tmp_path / "p.regularity")
    finish(get_workspace(third))
    assert_same(ready(get_check(third)).shares, wanted)
    tifffile.imwrite(tmp_path / "a.tif", field(1))  # They are no answers about another image.
    get_study(fourth := ViewerModel()).load(tmp_path / "p.regularity")
    segmented(get_workspace(fourth))
    assert ready(get_check(fourth)).answers == []


def test_painted_pixels_do_not_count_against_a_truth_when_the_classes_are_kept(model, space):
    space.inputs.take(model.add_image(field()))
    space.edit("scribbles", model.add_labels(strokes()))
    space.inputs.set("truth", model.add_labels(TRUTH))
    segmented(space)
    space.keep_latest()
    segmented(space)
    assert space.outcome.request.learning.applied
    assert space.outcome.assessment.confusion.sum() == np.sum(strokes() == 0)


def test_answers_follow_their_class_by_name_and_an_ignored_one_has_no_share(model, space):
    image = model.add_image(field())
    segmented(space)
    space.edit_legend(Legend({1: "rough", 2: "smooth"}))
    answered(model, image, TRUTH, 20)
    first, second = get_check(model).shares["n_points"]
    space.edit_legend(Legend({1: "coarse"}))
    assert get_check(model).shares["n_points"].tolist() == [first, second] != [second, first]
    space.edit_legend(Legend({1: "smooth", 2: "rough"}))
    assert get_check(model).shares["n_points"].tolist() == [second, first]
    space.toggle_ignored(1)
    shares = ready(get_check(model)).shares
    assert (shares["label"].tolist(), shares["share"].tolist()) == ([2], [1])


@pytest.mark.parametrize("kind", ["volume", "channels", "turned", "level", "store"])
def test_the_viewer_goes_to_the_points_of(model, space, kind, tmp_path, monkeypatch):
    data, truth, size = np.stack([field(), field(1), field(2)]), np.stack([TRUTH] * 3), 1
    if kind == "volume":
        place = {"scale": (3, 2, 2), "units": "um", "axis_labels": tuple("zyx")}
        image, size = model.add_image(data, translate=(6, -50, 9), **place), 12
    elif kind == "channels":
        image = model.add_image(np.stack([data[:2], data[1:]], axis=1))
        space.inputs.take(image)
        space.inputs.set("channel_axis", 1)
        truth = np.stack([truth[:2]] * 2, axis=1)
    elif kind == "turned":
        image, truth = model.add_image(np.stack([field()] * 5, 1)), np.stack([TRUTH] * 5, 1)
        model.dims.order = 1, 0, 2
    elif kind == "level":
        image, truth, size = (
            model.add_image([field(), field()[::2, ::2]], multiscale=True),
            TRUTH,
            4,
        )
        space.inputs.take(image)
        space.inputs.set("level", 1)
    else:
        image, truth = model.add_image(da.from_array(field(), 64)), TRUTH
        space.inputs.preview = True
        segmented(space)
        with pytest.raises(ValueError, match="Apply to all"):
            get_check(model).start()
        monkeypatch.setattr(selection, "WHOLE_PIXELS", 1000)
        space.inputs.preview, space.inputs.store = False, tmp_path / "a.ome.zarr"
    labels = np.asarray(segmented(space))
    seen = answered(model, image, truth, 12)
    points = seen[:, [0, 2, 3]] if kind == "channels" else seen
    shape = labels.shape if kind == "channels" else truth.shape
    np.testing.assert_array_equal(points, sample_points(np.ones(shape, int), 12))
    points = points[:, [1, 0, 2]] if kind == "turned" else points // (2 if kind == "level" else 1)
    wanted = estimate_shares(labels, points, truth[tuple(seen.T)], pixel_area=size)
    assert_same(get_check(model).shares, wanted)


def test_a_whole_study_gives_the_commands_numbers(viewer, w, dock, tmp_path, monkeypatch):
    images = [np.uint8(np.clip(field(n)[: 192 - 30 * n] * 30 + 128, 0, 255)) for n in range(3)]
    for name, image in zip("abc", images, strict=True):
        Image.fromarray(np.stack([image] * 3, axis=-1)).save(tmp_path / f"{name}.png")
    (study := dock("Texture study")).open_folder(tmp_path)
    study.pixel_size.value = "2 m"
    run(w)
    run(study)
    show_tab(study, "Accuracy")
    assert study.points_on.current_choice == "all images"
    study.check.native.click()
    maps = [tifffile.imread(tmp_path / "results" / f"{name}_labels.tif") for name in "abc"]
    points = sample_points(maps, 8)
    for n, y, x in points:
        settle(study)
        assert [layer.name for layer in viewer.layers if layer.visible] == ["cutout", "point"]
        cutout = viewer.layers["cutout"]
        assert at_cross(viewer, cutout) == (REACH, REACH)
        wanted = np.pad(images[n], REACH)[y : y + 2 * REACH + 1, x : x + 2 * REACH + 1]
        np.testing.assert_array_equal(cutout.data[..., 0], wanted)
        get_check(viewer).answer(int(TRUTH[y, x]))
    study.stop.native.click()
    answers = TRUTH[points[:, 1], points[:, 2]]
    assert_same(study.shares, estimate_shares(maps, points, answers, pixel_area=4))
    answering(monkeypatch, tmp_path / "points.csv")
    study.export_points.native.click()
    assert_same(study.shares, estimate_from_file(tmp_path / "results", tmp_path / "points.csv"))
    assert w.image.value.name == "a"

    wanted = study.shares
    study.next.native.click()
    study.save_project(tmp_path / "p.regularity")
    get_study(again := ViewerModel()).load(tmp_path / "p.regularity")
    assert_same(ready(get_check(again)).shares, wanted)
    for name in "abc":
        (tmp_path / f"{name}.png").unlink()
    study.check.native.click()
    settle(w, study)
    assert is_refusal(study, ".png")
    assert "point" not in viewer.layers
