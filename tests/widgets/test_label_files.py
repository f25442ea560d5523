"""The docks read files of labels, and images' values, as Python and the command do."""

import h5py
import nibabel
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image
from qtpy.QtWidgets import QFileDialog, QInputDialog

from napari_regularity import assess, read_image, read_labels
from napari_regularity.widgets.layers.file_metadata import is_misread
from napari_regularity.widgets.layers.io_commands import open_scene
from napari_regularity.widgets.model.opening import open_truth_layer
from napari_regularity.widgets.model.painting import add_polygons
from tests.widgets.driving import TRUTH, field, finish, strokes
from tests.widgets.test_place import dropped, scene


@pytest.mark.parametrize("is_dropped", [False, True])
def test_a_truth_of_0_and_255_does_not_count_over_nodata(model, space, tmp_path, is_dropped):
    values = field().copy()
    values[:30] = -99
    path = scene(tmp_path / "a.tif", values, nodata=-99)
    truth = scene(tmp_path / "t.tif", (255 * (TRUTH - 1)).astype("u1"))
    dropped(model, path) if is_dropped else open_scene(path, model)
    space.edit("method", "tv")
    space.inputs.is_picked = True
    space.inputs.set("truth", model.add_layer(open_truth_layer(truth, space.inputs.whole(), {})))
    space.session.run()
    outcome = finish(space)
    wanted = assess(outcome.result.labels, read_labels(truth, like=read_image(path)))
    assert outcome.assessment.confusion.sum() == TRUTH[30:].size
    assert outcome.assessment.accuracy == wanted.accuracy > 0.9


def test_a_truth_drawn_upright_lies_on_a_rotated_photograph(model, space, tmp_path):
    exif, labels = Image.Exif(), np.arange(600, dtype="u1").reshape(20, 30) % 7
    exif[274] = 8
    Image.fromarray(labels * 30).save(tmp_path / "a.jpg", exif=exif)
    Image.fromarray(np.rot90(labels)).save(tmp_path / "t.png")
    open_scene(tmp_path / "a.jpg", model)
    layer = open_truth_layer(tmp_path / "t.png", space.inputs.whole(), {})
    np.testing.assert_array_equal(layer.data, labels)


def test_strokes_in_another_orientation_lie_on_their_volume(model, space, tmp_path):
    affine, painted = np.diag([-1, -1, 3, 1]), np.stack([strokes(), 0 * strokes()]).astype("u1")
    nibabel.save(nibabel.Nifti1Image(np.stack([field()] * 2).T, affine), tmp_path / "a.nii")
    turned = nibabel.as_closest_canonical(nibabel.Nifti1Image(painted.T, affine))
    nibabel.save(turned, tmp_path / "b.nii")
    open_scene(tmp_path / "a.nii", model)
    assert add_polygons(space, tmp_path / "b.nii") == (2, [])
    np.testing.assert_array_equal(space.inputs.annotations["scribbles"].data, painted)


def test_the_dialogs_ask_which_layer_dataset_or_channel(viewer, dock, tmp_path, monkeypatch):
    open_scene(scene(tmp_path / "a.tif", field()), viewer)
    for layer, width in (("fit", 300), ("check", 600)):
        box = shapely.to_wkb([shapely.box(5e5, 4e6 - 100, 5e5 + width, 4e6)])
        options = {"layer": layer, "crs": "EPSG:32618", "geometry_type": "Polygon"}
        pyogrio.raw.write(tmp_path / "a.gpkg", box, [np.array([2])], ["class"], **options)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["first"], file["second"] = 0 * TRUTH, np.stack([3 - TRUTH, TRUTH])
        file["second"].attrs.update(axes="cyx", channel_names=["cells", "nuclei"])
    study, asked = dock("Texture study"), []

    def click(button, name, is_confirmed=True):
        def choose_last(parent, title, question, names, *_):
            asked.append(names)
            return names[-1], is_confirmed

        monkeypatch.setattr(QInputDialog, "getItem", choose_last)
        monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / name), ""))
        button.native.click()

    click(study.truth_file, "a.h5", is_confirmed=False)
    assert "a truth" not in viewer.layers
    click(study.truth_file, "a.h5")
    np.testing.assert_array_equal(viewer.layers["a truth"].data, TRUTH)
    click(study.polygons, "a.gpkg")
    assert asked[1:] == [["first", "second"], ["cells", "nuclei"], ["fit", "check"]]
    assert np.sum(viewer.layers["a scribbles"].data == 2) == 600


def test_decibels_are_refused_with_the_cause(model, space):
    model.add_image(field() - field().max() - 5)
    space.inputs.set("decibels", True)
    space.session.run()
    with pytest.raises(ValueError, match="in dB already"):
        finish(space)


def test_a_dropped_scene_with_a_stored_scale_is_not_taken_as_napari_shows_it(model, tmp_path):
    with rasterio.open(path := scene(tmp_path / "a.tif", field()), "r+") as file:
        file.scales = [0.01]
    assert is_misread(dropped(model, path))
    assert not is_misread(dropped(model, scene(tmp_path / "b.tif", field())))
