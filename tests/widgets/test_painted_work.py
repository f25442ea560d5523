"""Nothing that is painted is lost, or laid on another image."""

import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers._source import layer_source
from napari_builtins.io import magic_imread
from PIL import Image
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_regularity.files.matching import match_files
from napari_regularity.files.project import load_project, save_project
from napari_regularity.widgets.layers.selection import get_camera
from napari_regularity.widgets.model import painting
from napari_regularity.widgets.model.recovery import recovery_folder
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace
from tests.batch.folders import command
from tests.files.test_values import netcdf
from tests.widgets.driving import (
    SHAPE,
    TRUTH,
    agreement,
    copied,
    field,
    finish,
    is_refusal,
    rows_of,
    settle,
    strokes,
    until,
)
from tests.widgets.test_place import scene
from tests.widgets.test_study import folder_of

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")


@pytest.fixture
def model(viewer):
    """All of this is tried in a real viewer, which `space` then belongs to."""
    return viewer


@pytest.fixture
def new_window(make_napari_viewer_proxy):
    return lambda: make_napari_viewer_proxy().__wrapped__


@pytest.fixture
def reopened(new_window):
    def reopen(path):
        get_study(viewer := new_window()).load(path)
        get_workspace(viewer).session.runner.cancel()
        return get_study(viewer), viewer

    return reopen


def draw(viewer, labels=None):
    """Paint on the chosen image. With no dock open, nothing is segmented."""
    painting.paint(space := get_workspace(viewer), 1)
    layer = space.inputs.annotations["scribbles"]
    layer.data = (strokes() if labels is None else labels).astype(np.uint8)
    return layer


def test_a_replaced_image_and_a_second_window_cost_no_strokes(
    viewer, dock, reopened, tmp_path, monkeypatch
):
    study, w = get_study(viewer), dock("Segment texture")
    study.open_folder(folder := folder_of(tmp_path / "in", 2))
    draw(viewer)
    settle(w)
    w.save_project(path := tmp_path / "p.regularity")
    study.step(1)
    tifffile.imwrite(folder / "0.tif", field(7)[::-1])
    assert "0.tif is not the image that was painted" in command(
        f"segment {folder}/0.tif -o {tmp_path}/out --settings {path}"
    )
    labels = tifffile.imread(tmp_path / "out/0_labels.tif")
    assert (labels != strokes())[strokes() > 0].any()

    w.load_project(path)
    settle(w)
    assert (w.scribbles.value, w.question.isVisibleTo(w.native)) == (None, True)
    w.save_project(path)
    assert load_project(path).images[0].held[0].scribbles.unpacked().any()
    w.question.linkActivated.emit("show")
    np.testing.assert_array_equal(viewer.layers["0 held scribbles"].data, strokes())
    assert w.scribbles.value is None
    w.question.linkActivated.emit("use")
    settle(w)
    np.testing.assert_array_equal(w.scribbles.value.data, strokes())
    assert not w.question.isVisibleTo(w.native)
    assert "0 held scribbles" not in viewer.layers

    other, window = reopened(path)
    other.step(1)
    draw(window)
    other.save(path)
    theirs = path.read_bytes()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    w.save.native.click()
    assert is_refusal(w, "p 2.regularity")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *given: (given[2], ""))
    w.save.native.click()
    assert path.read_bytes() == theirs
    assert load_project(tmp_path / "p 2.regularity").images[0].scribbles.unpacked().any()
    other.save(path)


@pytest.mark.parametrize("is_painted", [False, True])
def test_a_correction_of_the_result_outlasts_stepping_saving_and_the_run(
    viewer, dock, reopened, tmp_path, is_painted
):
    w, s = dock("Segment texture"), dock("Texture study")
    s.open_folder(folder_of(tmp_path / "in", 2))
    if is_painted:
        draw(viewer)
    else:
        w.method.value = "tv"
        w.run.native.click()
    settle(w)
    s.set_class(2, "tumour")
    viewer.layers.selection.active = result = viewer.layers["0 labels"]
    result.mode, result.selected_label, result.brush_size = "paint", 2, 9
    result.paint((12, 20), 2)
    until(lambda: viewer.layers.selection.active is w.scribbles.value, 30)
    assert (w.scribbles.value.data[12, 20], w.scribbles.value.brush_size) == (2, 9)
    w.scribbles.value.undo()
    assert not w.scribbles.value.data[12, 20]
    w.scribbles.value.redo()
    w.scribbles.value.paint((180, 20), 2)
    settle(w)
    result.data[170:180, 240:250] = 0  # as a script erases, with no event
    for step in (s.next, s.previous):
        step.native.click()
        settle(w)
    labels = viewer.layers["0 labels"].data.copy()
    assert (labels[12, 20], labels[180, 20], labels[175, 245], TRUTH[12, 20]) == (2, 2, 0, 1)
    assert w.result.classes.names[2] == "tumour"

    s.run.native.click()
    settle(s)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "in/results/0_labels.tif"), labels)
    s.save_project(tmp_path / "p.regularity")
    _, again = reopened(tmp_path / "p.regularity")
    (space := get_workspace(again)).session.run()
    np.testing.assert_array_equal(finish(space).result.labels, labels)
    np.testing.assert_array_equal(copied(space)["result"].labels, labels)


def test_undo_on_the_result_takes_its_stroke_back_and_a_new_label_has_a_row(model, space, tmp_path):
    (study := get_study(model)).open_folder(folder_of(tmp_path / "in", 1))
    space.edit("method", "tv")
    space.session.run()
    before, layer = finish(space).result.labels, model.layers["0 labels"]
    layer.paint((12, 20), 9)
    study.corrections.take()
    table, count = finish(space).regions, np.sum(layer.data == 9)
    assert (table["label"][-1], table["area"][-1]) == (9, count)
    study.save(path := tmp_path / "p.regularity")
    command(f"segment {tmp_path}/in -o {tmp_path}/out --settings {path}")
    assert rows_of(tmp_path / "out/regions.csv")[-1]["area"] == str(count)
    layer.undo()
    study.corrections.take()
    np.testing.assert_array_equal(finish(space).result.labels, before)
    assert not space.inputs.has_scribbles()


def test_a_correction_of_a_preview_lies_where_it_was_painted(model, space):
    study, image = get_study(model), model.add_image(np.stack([field(0, (640, 640))] * 2))
    space.edit("method", "tv")
    space.inputs.set("preview", True)
    model.dims.set_point(0, 1)
    get_camera(model).center, get_camera(model).zoom = (0, 500, 400), 8
    space.session.run()
    finish(space)
    layer = model.layers[f"{image.name} preview"]
    layer.data[tuple(np.rint(layer.world_to_data((1, 500, 400))).astype(int))] = 3
    study.corrections.take()
    assert np.argwhere(space.inputs.annotations["scribbles"].data).tolist() == [[1, 500, 400]]


def test_two_windows_cannot_start_a_project_under_one_name(model, new_window, tmp_path):
    first, second = get_study(model), get_study(window := new_window())
    window.add_image(field())
    time.sleep(0.02)  # the clock of a file system is coarse
    second.save(tmp_path / "p.regularity")
    with pytest.raises(FileExistsError):
        first.save(tmp_path / "p.regularity")


def test_locating_gives_no_image_the_strokes_of_another(model, reopened, tmp_path):
    (data := tmp_path / "data").mkdir()
    for seed, day in enumerate(("day1", "day2")):
        (data / day).mkdir()
        tifffile.imwrite(data / day / "A1.tif", field(seed))
    (study := get_study(model)).open_folder(data, recursive=True)
    for label in (1, 2):
        assert get_workspace(model).inputs.image.name == f"A1 (day{label})"
        draw(model, label * (strokes() > 0))
        study.step(1)
    get_workspace(model).session.runner.cancel()
    study.save(path := tmp_path / "p.regularity")
    for day in ("day1", "day2"):
        shutil.move(data / day / "A1.tif", tmp_path / f"{day}.tif")

    study, viewer = reopened(path)
    first, second = study.entries
    study.locate(first, tmp_path / "day2.tif")
    assert (first.is_painted, bool(first.stored.held), bool(second.problem)) == (False, True, True)
    with pytest.raises(ValueError, match="in the study already"):
        study.locate(second, tmp_path / "day2.tif")
    study.locate(first, tmp_path / "day1.tif")
    study.locate(second, tmp_path / "day2.tif")
    get_workspace(viewer).session.runner.cancel()
    images = study.save(path).images
    assert [(i.paths[0].stem, i.scribbles.unpacked().max(), i.held) for i in images] == [
        ("day1", 1, ()),
        ("day2", 2, ()),
    ]


def test_dropped_files_are_known_again_as_the_plugin_reads_them(model, reopened, tmp_path):
    grey = np.clip(128 + 4 * field() / field().std(), 0, 255).astype("u1")
    colours = np.stack([grey, grey[::-1], grey[:, ::-1]], -1)
    Image.fromarray(colours).save(tmp_path / "a.jpg")
    Image.fromarray(np.dstack([colours, (strokes() == 0) * np.uint8(255)])).save(tmp_path / "b.png")
    Image.fromarray(colours).quantize(9).save(tmp_path / "c.png")
    scene(tmp_path / "d.tif", np.where(strokes(), 0, colours.transpose(2, 0, 1)), nodata=0)
    for path in sorted(tmp_path.iterdir()):
        with layer_source(path=str(path), reader_plugin="napari"):
            get_workspace(model).inputs.take(model.add_image(magic_imread(str(path))))
        draw(model)
    project = get_study(model).save(tmp_path / "p.regularity")
    assert [match_files(image).held for image in project.images] == [()] * 4
    study, _ = reopened(tmp_path / "p.regularity")
    assert [(e.is_painted, e.trouble) for e in study.entries] == [(True, "")] * 4


def test_a_project_of_the_last_release_follows_a_file_that_is_read_otherwise(
    model, space, reopened, tmp_path
):
    """That release read a NetCDF file without coordinates from the bottom up."""
    text = (Path(__file__).parents[1] / "files/released/v1-painted.regularity").read_text()
    (path := tmp_path / "p.regularity").write_text(text.replace("0.tif", "0.nc"))
    netcdf(folder_of(tmp_path / "slides") / "0.nc", "yx", field()[::-1])
    stored = load_project(path).images[0]
    (study := get_study(model)).load(path)
    assert space.previous is None
    assert agreement(finish(space).result.labels[::-1, 16:], TRUTH[:, 16:]) > 0.95
    study.save(path)
    _, viewer = reopened(path)
    for role, labels in (("scribbles", stored.scribbles), ("mask", stored.mask)):
        np.testing.assert_array_equal(viewer.layers[f"0 {role}"].data, labels.unpacked()[::-1])


def test_an_image_from_no_file_is_known_by_its_pixels_whatever_its_channel_axis(
    model, new_window, tmp_path
):
    (inputs := get_workspace(model).inputs).take(model.add_image(np.stack([field()] * 2), name="a"))
    inputs.set("channel_axis", 0)
    draw(model)
    get_study(model).save(path := tmp_path / "p.regularity")
    for seed in range(2):
        (again := new_window()).add_image(np.stack([field(seed)] * 2), name="a")
        (study := get_study(again)).load(path)
        get_workspace(again).session.runner.cancel()
        assert (study.current.is_painted, len(study.current.stored.held)) == (not seed, seed)


@pytest.mark.parametrize("role", ["scribbles", "mask"])
def test_steady_painting_is_written_for_recovery(model, role):
    study, inputs = get_study(model), get_workspace(model).inputs
    inputs.take(model.add_image(field()))
    inputs.set(role, layer := model.add_labels(np.zeros(SHAPE, np.uint8)))
    study.recovery.flush()
    deadline = time.monotonic() + 30
    while not study.recovery.path.exists():
        assert time.monotonic() < deadline
        layer.data_setitem(tuple(np.random.default_rng().integers(99, size=(2, 1))), 1)
        QApplication.processEvents()
        time.sleep(0.02)
    (image,) = load_project(study.recovery.path).images
    assert getattr(image, role).unpacked().any()


def test_old_unsaved_work_stays_on_offer_under_many_newer_copies(model, new_window, tmp_path):
    (study := get_study(model)).open_folder(folder_of(tmp_path / "in", 1))
    draw(model)
    get_workspace(model).session.runner.cancel()
    study.recovery.set_aside()
    (old,) = recovery_folder().iterdir()
    time.sleep(0.02)
    for number in range(25):
        save_project(old.with_stem(f"x-{number}"), load_project(old))
    recovery = get_study(new_window()).recovery
    for _ in range(25):
        recovery.pass_over()
    assert (recovery.offers[0], old.exists()) == (old, True)


def test_a_mask_without_strokes_lasts_through_reopening_and_another_folder(
    model, reopened, tmp_path
):
    (study := get_study(model)).open_folder(folder_of(tmp_path / "in", 2))
    get_workspace(model).inputs.set("mask", model.add_labels(strokes()))
    study.step(1)
    get_workspace(model).session.runner.cancel()
    study.save(path := tmp_path / "p.regularity")
    study, viewer = reopened(path)
    study.open_folder(folder_of(tmp_path / "more", 1))
    get_workspace(viewer).session.runner.cancel()
    (mask,) = (image.mask for image in study.save(path).images if image.mask)
    np.testing.assert_array_equal(mask.unpacked(), strokes() > 0)
