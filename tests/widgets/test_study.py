"""Classes, strokes that belong to their image, the project file and its recovery.

Most need no window, so they drive the workspace on a viewer's model, which is far quicker.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel

from napari_regularity import load_settings, save_settings, segment, train
from napari_regularity.files.project import load_project
from napari_regularity.legend import Legend
from napari_regularity.widgets.jobs.display import region_columns
from napari_regularity.widgets.model import painting
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import TRUTH, agreement, copied, expected, field, finish, strokes

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")


def painted(space, labels):
    painting.paint(space, 1)
    space.inputs.annotations["scribbles"].data = labels.astype(np.uint8)
    return finish(space)


def folder_of(path, count=3):
    path.mkdir()
    for seed in range(count):
        tifffile.imwrite(path / f"{seed}.tif", field(seed))
    return path


def test_strokes_stay_with_their_image_and_all_train_one_model(model, space):
    first = model.add_image(field(), name="first")
    assert painted(space, strokes()).result.method == "trained"
    second = model.add_image(field(1)[::-1, ::-1], name="second")
    assert (space.inputs.image, space.inputs.annotations) == (second, {})
    space.session.run()
    assert agreement(finish(space).result.labels, TRUTH[::-1, ::-1]) > 0.95

    third = np.zeros_like(TRUTH)
    third[5:15, 5:60] = 3
    outcome = painted(space, third)
    classes = train([second.data, first.data], [third, strokes()], scales="auto")
    wanted = segment(second.data, classes=classes, scribbles=third).labels
    assert list(outcome.classes.names) == [1, 2, 3]
    assert agreement(outcome.result.labels, wanted) > 0.995
    assert "this image and first" in outcome.summary()
    np.testing.assert_array_equal(copied(space)["result"].labels, outcome.result.labels)

    space.inputs.set("image", first)
    assert space.inputs.annotations["scribbles"].name == "first scribbles"
    model.add_image(np.stack([field()] * 3, -1), name="colour", rgb=True)
    space.inputs.set("image", model.layers["colour"])
    assert not space.is_painted
    assert not space.method.needs_strokes


def test_a_further_stroke_keeps_the_pipeline_and_loaded_classes_are_added_to(
    model, space, tmp_path
):
    model.add_image(field(), name="first")
    pipeline = space.session.pipelines.pipelines_for(painted(space, strokes()).request)[0]
    space.inputs.annotations["scribbles"].paint((5, 5), 1)
    assert space.session.pipelines.pipelines_for(finish(space).request)[0] is pipeline

    space.edit_legend(Legend({2: "tumour"}, {2: "#ff0000"}))
    save_settings(tmp_path / "s.json", space.arguments())
    model.layers.clear()
    model.add_image(field(1), name="next")
    space.take_settings(load_settings(tmp_path / "s.json"))
    outcome = painted(space, strokes() * (TRUTH == 1))
    assert (outcome.classes.names[2], outcome.classes.colours[2]) == ("tumour", "#ff0000")
    assert agreement(outcome.result.labels, TRUTH) > 0.95
    np.testing.assert_array_equal(copied(space)["result"].labels, outcome.result.labels)


def test_a_name_follows_its_texture_through_new_runs_and_into_strokes(model, space):
    model.add_image(field(layout="three_regions", h=(0.1, 0.3, 0.85)))
    space.edit("method", "tv")
    space.session.run()
    smooth = finish(space).result.labels == 2
    space.edit_result_legend(Legend({2: "smooth"}))
    space.edit("n_classes", 3)
    space.session.run()
    assert finish(space).classes.names == {1: "class 1", 2: "class 2", 3: "smooth"}

    space.edit("scribbles", model.add_labels((2 - smooth) * (np.arange(256) % 32 < 4)))
    space.session.run()
    assert finish(space).classes.names == {1: "smooth", 2: "class 2"}
    assert space.legend.custom_names == {1: "smooth"}


def test_names_typed_for_painting_do_not_name_a_split_that_nobody_painted(model, space):
    model.add_image(field())
    space.edit_legend(Legend({1: "stroma", 2: "tumour", 3: "fat"}))
    space.edit("method", "tv")
    space.session.run()
    assert finish(space).classes.names == {1: "class 1", 2: "class 2"}
    columns = region_columns(painted(space, strokes()))
    assert (columns["name"], columns["pixels"][2]) == (["stroma", "tumour", "fat"], 0)


def test_keeping_other_classes_does_not_cost_the_strokes_their_names(model, space, tmp_path):
    model.add_image(field())
    save_settings(tmp_path / "s.json", expected(field()))
    space.edit_legend(Legend({2: "tumour"}))
    painted(space, strokes())
    space.take_settings(load_settings(tmp_path / "s.json"))
    assert finish(space).classes.names[2] == "class 2"
    painting.paint(space)
    space.session.run()
    assert (finish(space).classes.names[2], space.outcome.result.method) == ("tumour", "trained")


def test_the_list_names_a_split_and_the_brush_starts_with_those_names(model, space):
    model.add_image(field())
    space.edit("method", "tv")
    space.session.run()
    finish(space)
    space.edit_legend(Legend({2: "smooth"}, {2: "#ff0000"}))
    assert (space.outcome.classes.names[2], space.brush.legend.name(2)) == ("smooth", "class 2")
    outcome = painted(space, strokes())
    assert (outcome.classes.names[2], outcome.classes.colours) == ("smooth", {2: "#ff0000"})
    space.edit_legend(Legend({2: "class 2"}))
    space.session.run()
    assert finish(space).classes.names[2] == "class 2"


def test_copied_code_runs_after_the_image_of_its_classes_is_closed(model, space):
    model.add_image(field())
    painted(space, strokes())
    space.keep_latest()
    space.edit_legend(Legend({2: "tumour"}))
    model.layers.clear()
    model.add_image(field(1))
    space.edit("smoothness", 3.0)
    labels = finish(space).result.labels
    result = copied(space)["result"]
    np.testing.assert_array_equal(result.labels, labels)
    assert (result.classes.names[2], result.smoothness) == ("tumour", 3)


@pytest.mark.parametrize("kind", ["painted", "kept", "extended"])
def test_a_project_of_the_last_release_opens_whole(model, space, tmp_path, kind):
    folder_of(tmp_path / "slides")
    path = shutil.copy(Path(__file__).parents[1] / f"files/released/v1-{kind}.regularity", tmp_path)
    (study := get_study(model)).load(path)
    outcome = finish(space)
    assert [entry.is_painted for entry in study.entries] == [True, kind == "extended", False]
    assert outcome.classes.names == {1: "stroma", 2: "tumeur é"}
    assert outcome.classes.colours == {2: "#123456"}
    assert space.learning.mode.name == {"painted": "LEARN", "kept": "APPLY"}.get(kind, "EXTEND")
    assert agreement(outcome.result.labels[:, 16:], TRUTH[:, 16:]) > 0.98
    assert outcome.result.labels[:, :16].any() == (kind != "painted")  # its mask
    stored = load_project(path).settings["classes"].fitted.model.to_arrays()
    np.testing.assert_equal(outcome.classes.fitted.model.to_arrays(), stored)
    assert region_columns(outcome)["area"][1] == (outcome.result.labels == 2).sum() / 4


def test_corrections_on_a_result_reach_the_table(model, space):
    model.add_image(np.stack([field(), field(1)]), name="cells")
    space.edit("method", "tv")
    space.session.run()
    before, layer = region_columns(finish(space)), model.layers["cells labels"]
    layer.data[1][layer.data[1] == 2] = 9
    after = region_columns(space.result_model.up_to_date(), per_plane=True)
    assert after["label"] == [1, 2, 9] * 2
    assert after["pixels"] == [(plane == n).sum() for plane in layer.data for n in (1, 2, 9)]
    assert after["h"][5] == pytest.approx(0.8, abs=0.05)
    assert layer.features["pixels"][9] == before["pixels"][1] - after["pixels"][1]


def test_polygons_of_a_layer_or_a_file_are_strokes(model, space, tmp_path):
    model.add_image(field(), name="cells")
    boxes = np.array([[[2, 2], [30, 60]], [[80, 100], [110, 150]]])
    space.edit_legend(Legend({4: "inner"}))
    features = {"name": ["outer", "Inner"]}
    space.edit("scribbles", model.add_shapes(list(boxes), features=features))
    space.session.run()
    assert agreement(finish(space).result.labels == 4, TRUTH == 2) > 0.9
    assert sorted(space.outcome.classes.names.values()) == ["inner", "outer"]
    space.edit_legend(Legend({4: "core"}))
    space.session.run()
    assert finish(space).classes.names == {1: "outer", 4: "core"}

    ring = [[200, 170], [250, 170], [250, 190], [200, 190]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    stated = {"classification": {"name": "corner", "color": [9, 9, 9]}}
    (tmp_path / "a.geojson").write_text(json.dumps([{"geometry": geometry, "properties": stated}]))
    painting.add_polygons(space, tmp_path / "a.geojson")
    classes = finish(space).classes
    label = space.outcome.result.labels[180, 220]
    assert (classes.names[label], classes.colours[label], len(classes.names)) == (
        "corner",
        "#090909",
        3,
    )


def test_a_project_moves_with_its_folder_and_a_missing_image_is_located(model, space, tmp_path):
    study = get_study(model)
    study.open_folder(folder_of(tmp_path / "a"))
    study.calibrate("0.5 um")
    space.edit_legend(Legend({2: "tumour"}, {2: "#123456"}))
    painted(space, strokes())
    study.step(1)
    labels = painted(space, strokes() * (TRUTH == 2)).result.labels
    assert [layer.name for layer in model.layers if layer.name.startswith("0")] == []
    study.save(tmp_path / "a" / "p.regularity")
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "b" / "0.tif").rename(tmp_path / "moved.tif")

    again = ViewerModel()
    study, space = get_study(again), get_workspace(again)
    study.load(tmp_path / "b" / "p.regularity")
    assert "0.tif is not in" in study.warnings()[0]
    study.save(tmp_path / "b" / "q.regularity")
    assert load_project(tmp_path / "b" / "q.regularity").images[0].scribbles is not None
    tifffile.imwrite(tmp_path / "other.tif", field()[:100])
    with pytest.raises(ValueError, match="shape"):
        study.locate(study.entries[0], tmp_path / "other.tif")
    study.locate(study.entries[0], tmp_path / "moved.tif")
    np.testing.assert_array_equal(space.inputs.annotations["scribbles"].data, strokes())
    study.step(1)
    outcome = finish(space)
    np.testing.assert_array_equal(outcome.result.labels, labels)
    assert (outcome.classes.names[2], outcome.classes.colours[2]) == ("tumour", "#123456")
    assert region_columns(outcome)["area"][1] == (labels == 2).sum() / 4
    assert study.warnings() == []


def test_images_of_one_name_are_told_apart_and_located_apart(model, space, tmp_path):
    (tmp_path / "data").mkdir()
    for day in ("day1", "day2"):
        folder_of(tmp_path / "data" / day, 1)
    study = get_study(model)
    study.open_folder(tmp_path / "data", recursive=True)
    assert study.titles() == ["day1/0.tif", "day2/0.tif"]
    study.save(tmp_path / "p.regularity")
    (tmp_path / "data").rename(tmp_path / "moved")

    study = get_study(again := ViewerModel())
    study.load(tmp_path / "p.regularity")
    study.locate(study.entries[0], tmp_path / "moved" / "day1" / "0.tif")
    get_workspace(again).session.runner.cancel()
    assert [entry.stored.paths[0].parent.name for entry in study.entries] == ["day1", "day2"]
    assert (study.folder, study.warnings()) == (tmp_path / "moved", [])


def test_unsaved_strokes_are_offered_back_and_saved_ones_are_not(model, space, tmp_path):
    study = get_study(model)
    study.open_folder(folder_of(tmp_path / "a", 1))
    painting.paint(space, 2)
    space.inputs.annotations["scribbles"].paint((50, 50), 2)
    wanted = space.inputs.annotations["scribbles"].data
    assert get_study(ViewerModel()).recovery.offers == []
    model.layers.clear()  # as closing the window does, with no time for any timer

    later = get_study(again := ViewerModel())
    (offer,) = later.recovery.offers
    later.load(offer, is_recovered=True)
    np.testing.assert_array_equal(again.layers["0 scribbles"].data, wanted)
    later.save(tmp_path / "p.regularity")
    again.layers.clear()
    get_study(third := ViewerModel()).load(tmp_path / "p.regularity")
    third.layers.clear()
    assert get_study(ViewerModel()).recovery.offers == []


def test_the_frame_interval_reaches_the_table_and_the_strokes_stay_in_place(model, space):
    model.add_image(np.stack([field(), field(1)]), name="cells")
    labels = painted(space, np.stack([strokes(), 0 * TRUTH])).result.labels
    get_study(model).calibrate("2 nm", "2.5 min")
    columns = region_columns(space.outcome, per_plane=True)
    assert (columns["t"], columns["frame"]) == ([0, 0, 2.5, 2.5], [0, 0, 1, 1])
    assert (columns["t_unit"][0], columns["area_unit"][0]) == ("min", "nm²")
    assert {tuple(layer.scale) for layer in model.layers} == {(2.5, 2, 2)}
    space.session.run()
    np.testing.assert_array_equal(finish(space).result.labels, labels)
    for text in ("2", "2 s", "-1 um"):
        with pytest.raises(ValueError, match="such as"):
            get_study(model).calibrate(text)
