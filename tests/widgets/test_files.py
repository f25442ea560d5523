"""A file gives in the viewer what it gives in the command, and results are saved whole."""

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from napari._app_model import get_app_model
from PIL import Image
from qtpy.QtWidgets import QFileDialog

from napari_regularity.batch.run import run_batch
from napari_regularity.widgets.layers.file_metadata import is_misread, read_file_metadata
from napari_regularity.widgets.layers.io_commands import open_scene
from tests.batch.folders import rows, texture
from tests.files.examples import geotiff
from tests.files.instruments import ome_set
from tests.widgets.driving import PLUGIN, pasted, run

SHEARED = rasterio.Affine(30, 25, 5e5, 0, -30, 4e6)


def grey(seed=0):
    values = texture(seed).astype(float)
    return np.interp(values, (values.min(), values.max()), (1, 255)).astype(np.uint8)


def with_nodata(path):
    band = grey()
    band[::7, ::9] = 0
    geotiff(path, band[None], nodata=0, transform=SHEARED)


def with_palette(path):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(order[grey()])
    picture.putpalette(np.argsort(order).astype(np.uint8).repeat(3).tobytes())
    picture.save(path, dpi=(2540, 2540))


def band_by_band(path):
    geotiff(path, np.stack([grey(n) for n in range(3)]), interleave="band", crs="+proj=eqearth")


def five_bands(path):
    geotiff(path, np.stack([texture(n) for n in range(5)]))


@pytest.mark.parametrize("write", [with_nodata, with_palette, band_by_band, five_bands])
def test_a_dropped_file_gives_the_commands_results(viewer, w, tmp_path, write):
    write(tmp_path / "a.tif")
    run_batch([tmp_path / "a.tif"], tmp_path / "out", {"method": "tv", "scales": (1, 4)})
    viewer.open(tmp_path / "a.tif", plugin=None)
    w.method.value = "tv"
    run(w)
    np.testing.assert_array_equal(pasted(viewer, w).labels, w.result.labels)
    areas = [float(row["physical_area"]) for row in rows(tmp_path / "out")]
    assert viewer.layers["a labels"].features["area"][1:].tolist() == pytest.approx(areas)
    for kind in ("labels", "regularity"):
        viewer.layers[f"a {kind}"].save(str(tmp_path / "saved.tif"), plugin=PLUGIN)
        paths = tmp_path / "saved.tif", tmp_path / f"out/a_{kind}.tif"
        with rasterio.open(paths[0]) as saved, rasterio.open(paths[1]) as expected:
            np.testing.assert_allclose(saved.read(), expected.read(), atol=1e-3)
            assert (saved.crs, saved.transform) == (expected.crs, expected.transform)
            assert kind != "labels" or saved.colormap(1) == expected.colormap(1)
        if write is with_palette:
            with tifffile.TiffFile(paths[0]) as file:
                assert file.pages.first.resolution == pytest.approx((0.1, 0.1))


def test_a_dropped_store_is_read_along_its_stated_axes(viewer, w, tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("0", data=np.stack([grey(n).T for n in range(2)], -1))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "xyz"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 2, 900]}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    viewer.open(tmp_path / "a.zarr", plugin="napari")
    run(w)
    assert w.result.labels.shape == (2, *grey().shape)
    assert tuple(w.image.value.scale) == (900, 2, 2)


def test_the_dock_takes_the_image_of_a_file_that_is_shown(viewer, w, tmp_path):
    paths = ome_set(tmp_path, {"A1": [grey(0)], "B2": [grey(1)]}, compression="lzw")
    assert open_scene(paths, viewer) is w.image.value


def test_open_image_gives_each_position_and_a_dropped_one_is_known_to_be_wrong(
    viewer, tmp_path, monkeypatch
):
    paths = ome_set(tmp_path, {"A1": [grey(0)], "B2": [grey(1)]}, compression="lzw")
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (paths, ""))
    get_app_model().commands.execute_command(f"{PLUGIN}.open_image").result()
    assert [tuple(layer.scale) for layer in viewer.layers] == [(3, 1), (3, 2)]
    np.testing.assert_array_equal(viewer.layers[1].data, grey(1))

    first, second = (viewer.open(path, plugin="napari")[0] for path in paths)
    assert (is_misread(first), is_misread(second), read_file_metadata(second)) == (
        False,
        True,
        None,
    )
