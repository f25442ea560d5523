"""The figure of “Segment texture”, against the command's overlay."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_regularity.batch.run import run_batch
from napari_regularity.files.project import load_project
from napari_regularity.widgets.layers import selection
from tests.widgets.driving import TRUTH, field, run, settle


def saved(w, path):
    w.save_figure(path)
    settle(w)
    return np.asarray(Image.open(path))


@pytest.mark.parametrize(("kind", "style"), [("colour", "outlines"), ("bands", "fill")])
def test_the_figure_is_the_commands_overlay(viewer, w, dock, tmp_path, kind, style):
    (folder := tmp_path / "images").mkdir()
    bands = np.stack([field(seed) * 30 + 128 for seed in range(4)]).clip(0, 255).astype(np.uint8)
    image, axes = {
        "colour": (np.moveaxis(bands[:3], 0, -1), "YXS"),
        "bands": (bands * np.uint16(9), "CYX"),
    }[kind]
    tifffile.imwrite(folder / "a.tif", image, imagej=True, metadata={"axes": axes})
    (study := dock("Texture study")).open_folder(folder)
    study.pixel_size.value = "0.5 um"
    if kind == "bands":
        w.bands.value = w.bands.value[2:]
    run(w)
    study.set_class(2, "wet", "#ff00ff")
    study.save_project(tmp_path / "p.regularity")
    project = load_project(tmp_path / "p.regularity")
    w.outlines.value = style == "outlines"
    run_batch([folder], tmp_path / "out", project.settings, project=project, overlay=style)
    overlay = np.asarray(Image.open(tmp_path / "out" / "a_overlay.png"))
    np.testing.assert_array_equal(saved(w, tmp_path / "f.png"), overlay)


def test_a_large_scene_is_drawn_from_the_levels_of_its_store(viewer, w, tmp_path, monkeypatch):
    image = np.tile(field()[:64], (1, 9))  # wider than a figure
    layer = viewer.add_image([image, image[::2, ::2]], multiscale=True, scale=(2, 2), units="um")
    monkeypatch.setattr(selection, "WHOLE_PIXELS", 1000)
    w.method.value, w.store.value = "smooth", tmp_path / "a.ome.zarr"
    run(w)
    assert viewer.layers[f"{layer.name} labels"].multiscale
    picture = saved(w, tmp_path / "f.png")
    assert picture.shape[1] == 1152
    assert (picture[32:, 600:] == 0).all(axis=-1).sum(axis=1).max() == 1000 / 4  # 1 mm


def test_the_figure_has_the_colours_of_the_layers(viewer, w, tmp_path):
    viewer.add_image(field(), colormap="green")
    viewer.add_image((TRUTH == 2) + field(1) / 100, colormap="blue", blending="additive")
    w.channel_axis.value, w.outlines.value = "layers", True
    run(w)
    red, green, blue = saved(w, tmp_path / "f.png")[:192].reshape(-1, 3).T
    is_plain = red == 0
    assert is_plain.mean() > 0.9
    assert np.corrcoef(green[is_plain], field().ravel()[is_plain])[0, 1] > 0.9
    assert np.corrcoef(blue[is_plain], TRUTH.ravel()[is_plain])[0, 1] > 0.9
