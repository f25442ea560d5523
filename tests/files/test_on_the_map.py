"""Places, masks and areas of scenes, against GDAL and against geodesics."""

import sys

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio import Affine

from napari_regularity.files.reading import read_image, read_label_file
from napari_regularity.files.writers.tiff import save_tiff
from napari_regularity.images.areas import pixel_areas
from napari_regularity.images.geometry import Axis, Georeference, Grid
from tests.files.examples import UTM, geotiff, noise

GREY = noise(40, 50)
LEGEND = {"names": {1: "forêt & <co>", 3: "water"}, "colors": {1: "#102030"}}


def grid_on(crs, transform):
    return Grid(Grid.plain(2).axes, Georeference(crs, transform[:6]))


@pytest.mark.parametrize(
    ("name", "world"), [("a.png", "a.pgw"), ("a.jpg", "a.wld"), ("a.bmp", "a.bpw")]
)
def test_a_world_file_and_its_projection(tmp_path, name, world):
    Image.fromarray(GREY).save(tmp_path / name, dpi=(2400, 2400))
    (tmp_path / world).write_text("30\n0\n0\n-20\n500015\n3999990\n")
    assert read_image(tmp_path / name).grid.pixel_area is None
    (tmp_path / "a.prj").write_text(pyproj.CRS(UTM["crs"]).to_wkt("WKT1_ESRI"))
    grid = read_image(tmp_path / name).grid
    assert (grid.georeference.transform, grid.pixel_area) == (UTM["transform"][:6], (600, "meter"))
    assert pyproj.CRS(grid.georeference.crs).to_epsg() == 32618


@pytest.mark.parametrize("driver", ["PNG", "GTiff", "JP2OpenJPEG"])
def test_a_place_in_a_sidecar_or_a_box(tmp_path, driver):
    path = tmp_path / {"PNG": "a.png", "GTiff": "a.tif", "JP2OpenJPEG": "a.jp2"}[driver]
    options = {"GTiff": {"profile": "baseline"}}.get(driver, {})
    with rasterio.open(path, "w", driver, 50, 40, 1, dtype="uint8", **UTM, **options) as scene:
        scene.write(GREY[None])
    assert read_image(path).grid.georeference.transform == UTM["transform"][:6]


def test_statistics_and_tables_beside_it_do_not_make_a_stack_a_scene(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 40, 50))
    band = '<Metadata><MDI key="STATISTICS_MEAN">3</MDI></Metadata>'
    xml = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    (tmp_path / "a.tif.aux.xml").write_text(xml)
    (tmp_path / "a.tab").write_text("area\t3")
    assert read_image(tmp_path / "a.tif").shape == (5, 40, 50)


@pytest.mark.parametrize(
    ("stored", "stated"), [(np.finfo("f4").min, -3.40282e38), (-9999.0005, -9999), (1e-7, 0)]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_floating_nodata_is_missing_where_gdal_says(tmp_path, stored, stated, lazy):
    band = GREY.astype("f4")
    band[:9], band[20] = stored, stated
    path = geotiff(tmp_path / "a.tif", band[None], nodata=stated)
    with rasterio.open(path) as scene:
        np.testing.assert_array_equal(read_image(path, lazy=lazy).mask(), scene.read_masks(1) > 0)


def test_a_colour_that_is_nodata_only_in_all_bands_together(tmp_path):
    bands = noise(3, 40, 50)
    bands[:, :9] = bands[0, 20] = 255
    with rasterio.open(geotiff(tmp_path / "a.tif", bands), "r+") as scene:
        scene.update_tags(NODATA_VALUES="255 255 255")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").mask(), (bands < 255).any(axis=0))


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.5, 0, 170, 0, -1, 75)),
        ("EPSG:4807", Affine(0.01, 0, 0, 0, -0.01, 55)),  # in grads
        ("EPSG:3857", Affine(1e4, 0, 0, 0, -5e4, 9e6)),
        ("EPSG:3031", Affine(1e4, 3e3, -2e5, 0, -1e4, 2e5)),  # sheared, over the pole
        ("EPSG:2263", Affine(10, 0, 1e6, 0, -10, 2e5)),  # in feet
        ("IAU_2015:49900", Affine(0.1, 0, 0, 0, -0.1, 40)),  # on Mars
    ],
)
def test_areas_are_those_of_geodesic_polygons(crs, transform):
    labels = np.repeat([1, 2], 20)[:, None].repeat(50, axis=1)
    areas = pixel_areas(grid_on(crs, transform), labels.shape)
    system = pyproj.CRS(crs)
    angles = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    degrees = np.degrees(system.geodetic_crs.axis_info[0].unit_conversion_factor)
    for label, top in ((1, 0), (2, 20)):
        steps = np.linspace(0, 4, 2001)
        x = np.interp(steps, range(5), [0, 50, 50, 0, 0])
        y = np.interp(steps, range(5), [0, 0, 20, 20, 0]) + top
        outline = np.array(angles.transform(*(transform * (x, y)))) * degrees
        expected = abs(system.get_geod().polygon_area_perimeter(*outline)[0])
        assert areas.by_label(labels)[label] == pytest.approx(expected, rel=3e-4)
    assert areas.unit == "meter"


def test_a_map_of_the_world_and_a_utm_scene():
    world = pixel_areas(grid_on("EPSG:4326", Affine(1, 0, -180, 0, -1, 90)), (180, 360))
    assert world.by_label(np.ones((180, 360), int))[1] == pytest.approx(510.066e12, rel=1e-3)
    assert pixel_areas(grid_on(**UTM), (40, 50)).mean == 600


def test_without_pyproj_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(ValueError, match="Install the extra geo "):
        pixel_areas(grid_on(**UTM), (41, 51))


@pytest.mark.parametrize(
    "grid",
    [
        grid_on(**UTM),
        grid_on("+proj=eqearth +lon_0=11", UTM["transform"]),
        Grid((Axis("y", 2, "micrometer"), Axis("x", 3, "micrometer"))),
        Grid((Axis("z"), Axis("t"), Axis("y", 2, "micrometer"), Axis("x", 3, "micrometer"))),
    ],
)
def test_labels_keep_their_values_and_carry_colours_names_and_place(tmp_path, grid):
    labels = noise(*[2] * (len(grid.axes) - 2), 40, 50, dtype=np.int32) % 4
    save_tiff(tmp_path / "a.tif", labels, grid, **LEGEND)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), labels)
    with rasterio.open(tmp_path / "a.tif") as scene:
        assert [scene.colormap(1)[n][:3] for n in (1, 2)] == [(16, 32, 48), (230, 159, 0)]
        assert scene.tags(1)["CLASS_1"] == LEGEND["names"][1]
        assert scene.crs == (
            grid.georeference and rasterio.CRS.from_user_input(grid.georeference.crs)
        )
    again = read_label_file(tmp_path / "a.tif")
    np.testing.assert_array_equal(again.data, labels)
    assert again.class_names == LEGEND["names"]
    assert again.grid.pixel_area == ((600, "meter") if grid.georeference else (6, "micrometer"))


def test_a_stack_on_the_map_has_a_band_for_each_plane_and_no_old_sidecar(tmp_path):
    save_tiff(tmp_path / "a.tif", GREY, grid_on("+proj=eqearth", UTM["transform"]))
    values = noise(2, 3, 40, 50, dtype=np.float32)
    save_tiff(tmp_path / "a.tif", values, Grid(Grid.plain(4).axes, grid_on(**UTM).georeference))
    with rasterio.open(tmp_path / "a.tif") as scene:
        np.testing.assert_array_equal(scene.read(), values.reshape(6, 40, 50))
        assert scene.crs == UTM["crs"]
