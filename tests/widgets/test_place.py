"""Channels by name, and layers that count where they lie."""

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from napari.layers._source import layer_source
from qtpy.QtCore import QPoint
from skimage.transform import rescale

from napari_regularity.widgets.jobs.display import region_columns
from napari_regularity.widgets.jobs.export import script
from napari_regularity.widgets.layers.annotations import layer_annotation
from napari_regularity.widgets.layers.io_commands import open_scene
from napari_regularity.widgets.layers.selection import get_camera
from napari_regularity.widgets.model import painting
from napari_regularity.widgets.model.opening import open_truth_layer, reopen
from napari_regularity.widgets.model.recovery import recovery_folder
from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import (
    SHAPE,
    TRUTH,
    at_cross,
    click,
    drag,
    executed,
    field,
    finish,
    show_window,
    strokes,
)


def scene(path, data, *, left=500_000, top=4_000_000, size=10, crs="EPSG:32618", **options):
    bands = data.reshape(-1, *data.shape[-2:])
    place = {"crs": crs, "transform": rasterio.Affine(size, 0, left, 0, -size, top), **options}
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], dtype=data.dtype, **place) as file:
        file.write(bands)
    return path


def dropped(model, path):
    """As napari's own reader opens it."""
    with layer_source(path=str(path), reader_plugin="napari"):
        return model.add_image(tifffile.imread(path), rgb=False)


def read(space, layer, role="mask"):
    return layer_annotation(role, layer, space.inputs.whole()).read()


def pasted_inputs(model, space):
    return executed(model, script(space.request(), recovery_folder()).rpartition("result = ")[0])


def test_ticked_bands_keep_their_order_and_a_coarser_one_is_resampled(model, space):
    coarse = np.exp(field(2)[::2, ::2])
    for name, data in (("B04", np.exp(field())), ("B08", np.exp(field(1))), ("B11", coarse)):
        model.add_image(data, name=f"T33_{name}")
    space.inputs.set("channel_axis", "layers")
    before = space.inputs.whole().read()
    assert space.inputs.whole().names == ("B04", "B08", "B11")
    np.testing.assert_allclose(before[2], rescale(coarse, 2, order=1, mode="edge"), rtol=1e-5)

    model.layers[0].visible, model.layers[1].name = False, "nir"
    model.layers.move(0, 3)
    np.testing.assert_array_equal(space.inputs.whole().read(), before)
    space.inputs.set("bands", ("T33_B04", "T33_B11"))
    space.inputs.set("decibels", True)
    wanted = 10 * np.log10(before[[0, 2]])
    np.testing.assert_allclose(space.inputs.whole().read(), wanted, atol=1e-4)
    np.testing.assert_allclose(pasted_inputs(model, space)["image"], wanted, atol=1e-4)
    model.layers.remove("T33_B11")
    assert space.inputs.whole().read().shape == SHAPE


def test_a_layer_counts_where_it_lies(model, space):
    model.add_image(field(), scale=(2, 2), translate=(100, 0), units="um")
    patch = np.arange(1, 13).reshape(3, 4)
    wanted = np.zeros(SHAPE, int)
    wanted[10:16, 20:28] = patch.repeat(2, 0).repeat(2, 1)
    for place in (
        {"data": patch, "scale": (4, 4), "translate": (121, 41), "units": "um"},
        {"data": patch, "scale": (4e3, 4e3), "translate": (121e3, 41e3), "units": "nm"},
        {"data": patch.T, "affine": [[0, 4, 121], [4, 0, 41], [0, 0, 1]], "units": "um"},
    ):
        space.inputs.set("mask", layer := model.add_labels(**place))
        np.testing.assert_array_equal(read(space, layer), wanted)
        np.testing.assert_array_equal(pasted_inputs(model, space)["mask"], wanted)
    shifted = model.add_labels(TRUTH, scale=(2, 2), translate=(100, 60), units="um")
    np.testing.assert_array_equal(read(space, shifted)[:, 30:], TRUTH[:, :-30])
    np.testing.assert_array_equal(read(space, model.add_labels(TRUTH)), TRUTH)
    shifted.translate = (9000, 0)
    with pytest.raises(ValueError, match="does not lie on"):
        read(space, shifted)


def skip_unless_napari_converts_units(viewer):
    if not hasattr(viewer.layers, "units"):
        pytest.skip("Before 0.7, napari draws a nanometre as long as a micrometre.")


def test_shapes_and_the_preview_count_where_they_lie_among_layers_in_other_units(model, space):
    image = model.add_image(np.zeros((1024, 1024), "f4"), scale=(0.5, 0.5), units="um")
    model.add_image(np.zeros((64, 64), "f4"), scale=(5, 5), units="nm")
    space.inputs.set("image", image)
    square = np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * 50_000 + 49_750
    mask = read(space, model.add_shapes([square], units="nm"))
    assert mask.sum() == mask[100:200, 100:200].sum() == 100 * 100
    skip_unless_napari_converts_units(model)
    model.reset_view()
    get_camera(model).zoom *= 8
    rows, _ = space.inputs.whole().in_view(model).window
    assert 256 < rows.start < 512 < rows.stop < 768


def test_scenes_lie_where_they_belong_in_any_crs(model, space, tmp_path):
    first = open_scene(scene(tmp_path / "a.tif", field()), model)
    second = open_scene(
        scene(tmp_path / "b.tif", field(), left=501_000, top=3_999_500, size=20), model
    )
    corner = (-0.5, -0.5)
    np.testing.assert_allclose(
        second.data_to_world(corner), np.add(first.data_to_world(corner), (500, 1000))
    )
    project = pyproj.Transformer.from_crs("EPSG:32618", "EPSG:4326", always_xy=True)
    left, top = project.transform(500_300, 3_999_800)
    third = open_scene(
        scene(tmp_path / "c.tif", field(), left=left, top=top, size=1e-4, crs="EPSG:4326"), model
    )
    np.testing.assert_allclose(
        first.world_to_data(third.data_to_world(corner)), (19.5, 29.5), atol=0.1
    )

    space.edit("method", "smooth")
    space.session.run()
    lons, lats = left + np.array([0, 0.0256, 0.0256, 0]), top - np.array([0, 0, 0.0192, 0.0192])
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lons, lats)
    assert sum(region_columns(finish(space))["area"]) == pytest.approx(abs(area), rel=1e-3)


@pytest.mark.parametrize("bands", [1, 5])
def test_what_is_drawn_goes_along_when_a_scene_is_reopened(model, space, tmp_path, bands):
    path = scene(tmp_path / "a.tif", np.stack([field()] * bands), interleave="pixel")
    dropped(model, path)
    painting.paint(space, 1)
    layer = space.inputs.annotations["scribbles"]
    layer.data = np.broadcast_to(strokes().T, layer.data.T.shape).T.astype(np.uint8)
    if bands == 1:
        space.inputs.set("mask", shapes := model.add_shapes([[[9.5, 19.5], [99.5, 199.5]]]))
    reopen(space.inputs)
    assert tuple(space.inputs.image.scale[-2:]) == (10, 10)
    np.testing.assert_array_equal(read(space, space.inputs.annotations["scribbles"]), strokes())
    if bands == 1:
        assert read(space, shapes).sum() == read(space, shapes)[10:100, 20:200].sum() == 90 * 180


def test_a_truth_with_nodata_on_a_part_of_the_scene(model, space, tmp_path):
    open_scene(scene(tmp_path / "a.tif", field()), model)
    space.edit("method", "tv")
    space.session.run()
    truth = (finish(space).result.labels[40:, 60:] - 1).astype(np.uint8)
    truth[0, :50] = 255
    path = scene(tmp_path / "t.tif", truth, left=500_600, top=3_999_600, nodata=255)
    opened = model.add_layer(open_truth_layer(path, space.inputs.whole(), {}))
    space.inputs.is_picked = True
    for layer in (opened, dropped(model, path)):
        space.inputs.set("truth", layer)
        space.session.run()
        report = finish(space).assessment
        assert (report.accuracy, report.confusion.sum()) == (1, truth.size - 50)


def test_the_brush_meets_an_image_whose_unit_is_not_the_smallest(viewer, w):
    skip_unless_napari_converts_units(viewer)
    viewer.add_image(np.zeros((64, 64), "f4"), scale=(5, 5), units="nm")
    viewer.add_image(field(), scale=(0.5, 0.5), translate=(20, 0), units="um")
    show_window(viewer)
    viewer.reset_view()
    click(w.paint)
    canvas = viewer.window._qt_viewer.canvas.native
    drag(canvas, canvas.rect().center() - QPoint(9, 0), canvas.rect().center() + QPoint(9, 0))
    strokes = get_workspace(viewer).request().read("scribbles")
    assert np.argwhere(strokes).mean(axis=0) == pytest.approx(
        at_cross(viewer, w.image.value), abs=2
    )
