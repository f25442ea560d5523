"""Scenes with a place on the map. rasterio writes and reads the files."""

import json

import numpy as np
import pytest
import rasterio
import tifffile
from napari._app_model import get_app_model
from napari.utils.notifications import notification_manager
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog

from napari_regularity.widgets.layers import io_commands
from tests.shared_data import shared
from tests.widgets.driving import (
    PLUGIN,
    SHAPE,
    TRUTH,
    agreement,
    click,
    field,
    run,
    settle,
    show_window,
    until,
)

TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def write_scene(path, bands):
    """With single nodata pixels, which no test for flat areas would find."""
    data = np.stack([field(seed) for seed in range(bands)]) * 500 + 5000
    data[:, 100, 100] = data[:, :, :20] = -9999
    profile = {"crs": "EPSG:32618", "transform": TRANSFORM, "nodata": -9999, "dtype": "int16"}
    with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], bands, **profile) as file:
        file.write(data.astype("int16"))
    return data[0] != -9999


def assert_in_place(path, labels):
    with rasterio.open(path) as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (32618, TRANSFORM, 0)
        np.testing.assert_array_equal(file.read(1), labels)


@pytest.mark.parametrize("bands", [1, 4])
def test_a_scene_keeps_its_nodata_size_and_place(viewer, w, tmp_path, monkeypatch, bands):
    valid = write_scene(tmp_path / "scene.tif", bands)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([tmp_path / "scene.tif"], ""))
    get_app_model().commands.execute_command(f"{PLUGIN}.open_image").result()
    run(w)
    labels = viewer.layers["scene labels"]
    np.testing.assert_array_equal(labels.data > 0, valid)
    assert agreement(labels.data[valid], TRUTH[valid]) > 0.95
    assert labels.features["area"][1] == 900 * (labels.data == 1).sum()
    assert labels.features["area_unit"][1] == "m²"

    labels.paint((50, 50), 2)
    labels.save(str(tmp_path / "saved.tif"), plugin=PLUGIN)
    assert_in_place(tmp_path / "saved.tif", labels.data)
    assert w.geotiff.text == "GeoTIFF…"
    w.save_labels(tmp_path / "docked.tif")
    settle(w)
    assert_in_place(tmp_path / "docked.tif", labels.data)
    for w.on_map.value, corner in (
        (True, (500_000 + 30 * 20, 4_000_000 - 30 * 192)),
        (False, (20, 0)),
    ):
        w.save_outlines(tmp_path / "o.geojson")
        settle(w)
        polygon = json.loads((tmp_path / "o.geojson").read_text())["features"][0]["geometry"]
        assert tuple(np.min(polygon["coordinates"][0], axis=0)) == corner


def test_a_dropped_scene_keeps_its_place_and_can_be_reopened(viewer, w, tmp_path):
    valid = write_scene(tmp_path / "scene.tif", 1)
    viewer.open(tmp_path / "scene.tif", plugin=None)
    run(w)
    viewer.layers["scene labels"].save(str(tmp_path / "saved.tif"), plugin=PLUGIN)
    assert_in_place(tmp_path / "saved.tif", viewer.layers["scene labels"].data)
    assert w.reopen.native.isVisibleTo(w.native)
    w.reopen.native.click()
    assert w.image.value.name == "scene"
    np.testing.assert_array_equal(np.isfinite(w.image.value.data), valid)
    assert list(viewer.layers) == [w.image.value]
    assert not w.reopen.native.isVisibleTo(w.native)

    (tmp_path / "scene.tif").rename(tmp_path / "scene.geotiff")
    assert tuple(viewer.open(tmp_path / "scene.geotiff", plugin=None)[0].scale) == (30, 30)


def test_plain_tiffs_stay_with_napari(viewer, w, tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", field())
    (layer,) = viewer.open(tmp_path / "plain.tif", plugin=None)
    assert layer.source.reader_plugin == "napari"
    assert not w.reopen.native.isVisibleTo(w.native)
    for plugin in (None, PLUGIN):
        viewer.add_labels(TRUTH).save(str(tmp_path / f"{plugin}.tif"), plugin=plugin)
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"{plugin}.tif"), TRUTH)


def test_reopening_a_stack_raises_no_warning_about_units_and_shows_a_scale_bar(viewer, w, tmp_path):
    stated = {"axes": "ZYX", "unit": "um", "spacing": 2}
    stack = np.stack([field(seed) for seed in range(5)])
    tifffile.imwrite(tmp_path / "s.tif", stack, imagej=True, resolution=(4, 4), metadata=stated)
    show_window(viewer)
    viewer.open(tmp_path / "s.tif")
    w.paint.native.click()
    bar = viewer.canvas.overlays.scale_bar if hasattr(viewer, "canvas") else viewer.scale_bar
    assert not bar.visible
    notification_manager.records.clear()
    click(w.reopen)
    QTest.qWait(200)
    viewer.screenshot(flash=False)
    assert notification_manager.records == []
    image, scribbles = viewer.layers
    assert (image.name, scribbles.name, bar.visible) == ("s", "s scribbles", True)
    assert (tuple(scribbles.scale), scribbles.units) == ((2, 0.25, 0.25), image.units)


@pytest.mark.parametrize("route", ["Open image", "dropped", "study"])
def test_a_scene_of_several_bands_opens_in_colour(viewer, dock, w, tmp_path, route):
    valid = write_scene(path := tmp_path / "scene.tif", 5)
    with rasterio.open(path, "r+") as file:
        file.descriptions = "B02", "B03", "B04", "B08", "B11"
    if route == "Open image":
        io_commands.open_scene(path, viewer)
    elif route == "study":
        dock("Texture study").open_folder(tmp_path)
    else:
        viewer.open(path, plugin=None)
        run(w)
    settle(w)
    shown = viewer.layers["scene colours"]
    assert (w.image.choices, viewer.layers.index(shown)) == ((viewer.layers["scene"],), 1)
    for chosen, seeds in ((None, (2, 1, 0)), (("B08", "B04", "B03"), (3, 2, 1))):
        if chosen:
            w.colours.value = chosen
        assert (shown.rgb, shown.visible, w.colours.value) == (True, True, seeds)
        for colour, seed in zip(np.moveaxis(shown.data, -1, 0), seeds, strict=True):
            assert np.corrcoef(colour[valid], field(seed)[valid])[0, 1] > 0.99
    assert len(w.bands.value) == 5
    viewer.layers.remove("scene")
    until(lambda: shown not in viewer.layers, 5)


def test_the_empty_border_of_the_landsat_scene_gets_label_0(viewer, w):
    path = shared("geotiff/RGB.byte.tif")
    for open_it in (viewer.open, io_commands.open_scene):
        open_it(path)
        run(w)
        empty = ~tifffile.imread(path).any(axis=-1)
        labels = viewer.layers[-1].data
        assert agreement(labels[empty], 0) > 0.999
        assert agreement(labels[~empty], 0) < 0.06


def test_a_hyperstack_has_its_channels_found_and_can_get_its_pixel_size(viewer, w, tmp_path):
    stack = np.stack([[field(), field(1)]] * 3)
    stated = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "h.tif", stack, imagej=True, resolution=(4, 4), metadata=stated)
    viewer.open(tmp_path / "h.tif")
    assert w.channel_axis.value == 1
    w.reopen.native.click()
    run(w)
    assert w.result.labels.shape == (3, *SHAPE)
    assert viewer.layers[-1].features["area"][1] == (w.result.labels == 1).sum() / 16
