from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint

from napari_regularity.files import image as image_module
from napari_regularity.files.reading import read_image
from napari_regularity.files.writers import tiff as tiff_writing
from napari_regularity.files.writers.geojson import write_outlines
from napari_regularity.files.writers.pyramid import temporary_levels, write_levels
from napari_regularity.files.writers.table import write_table
from napari_regularity.files.writers.tiff import save_tiff, write_geotiff, write_tiff
from napari_regularity.images.geometry import Axis, Georeference, Grid
from napari_regularity.legend import Legend
from napari_regularity.progress import Cancelled, report_progress
from tests.files.examples import UTM, KnownResult, geotiff, noise
from tests.shared_data import shared

PLACE = Georeference(UTM["crs"], UTM["transform"][:6])
MICROSCOPE = Grid(
    (
        Axis("t", 5, "minute"),
        Axis("z", 2, "micrometer"),
        Axis("y", 0.5, "micrometer", 3.0),
        Axis("x", 0.25, "micrometer"),
    )
)


@pytest.fixture
def _all_large(monkeypatch):
    monkeypatch.setattr(image_module, "WHOLE_PIXELS", 100)
    monkeypatch.setattr(tiff_writing, "_MAX_PIXELS_IN_STRIPS", 100)


def assert_same_place(source, tmp_path):
    image = read_image(source)
    labels = noise(*image.shape) % 3
    write_geotiff(tmp_path / "labels.tif", labels, image.grid.georeference)
    with rasterio.open(source) as scene, rasterio.open(tmp_path / "labels.tif") as result:
        assert (result.crs, result.transform, result.nodata) == (scene.crs, scene.transform, 0)
        assert repr(result.gcps) == repr(scene.gcps)
        np.testing.assert_array_equal(result.read(1), labels)


@pytest.mark.parametrize(
    "place",
    [
        {},
        {"transform": rasterio.Affine(30, 5, 500_000, 4, -30, 4_000_000)},
        {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 10, 0, -0.01, 50)},
        {"crs": "+proj=laea +lat_0=12 +lon_0=34 +ellps=GRS80 +units=us-ft"},
        {"crs": None},
        {"transform": None, "gcps": [GroundControlPoint(n, n * n, n, -n, 0) for n in range(4)]},
    ],
)
def test_rasterio_finds_the_same_place(tmp_path, place):
    assert_same_place(geotiff(tmp_path / "scene.tif", noise(1, 30, 40), **place), tmp_path)


@pytest.mark.parametrize("name", ["RGB.byte", "cogeo", "float_raster_with_nodata", "all-nodata"])
def test_real_scenes_keep_their_place(tmp_path, name):
    assert_same_place(shared(f"geotiff/{name}.tif"), tmp_path)


@pytest.mark.usefixtures("_all_large")
def test_large_scenes_get_tiles_and_overviews(tmp_path):
    labels = noise(600, 4500, dtype=np.int32)
    write_geotiff(tmp_path / "a.tif", da.from_array(labels, 777), PLACE)
    with rasterio.open(tmp_path / "a.tif") as scene:
        assert (scene.overviews(1), scene.block_shapes) == ([2, 4, 8], [(512, 512)])
        np.testing.assert_array_equal(scene.read(1), labels)
        np.testing.assert_array_equal(scene.read(1, out_shape=(300, 2250)), labels[1::2, 1::2])


def test_a_cancelled_save_leaves_nothing(tmp_path):
    def cancel(fraction):
        if fraction > 0.9:
            raise Cancelled

    with pytest.raises(Cancelled), report_progress(cancel):
        write_geotiff(tmp_path / "a.tif", noise(30, 40), PLACE)
    assert not list(tmp_path.iterdir())


def test_imagej_results_state_their_calibration(tmp_path):
    labels = noise(2, 3, 30, 4)
    write_tiff(tmp_path / "a.tif", [labels], MICROSCOPE, like="imagej")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        expected = {"unit": "micron", "spacing": 2, "finterval": 5, "tunit": "min", "yorigin": -6}
        assert expected.items() <= tiff.imagej_metadata.items()
        assert (tiff.series[0].axes, tiff.pages.first.resolution) == ("TZYX", (4, 2))
        np.testing.assert_array_equal(tiff.asarray(), labels)
    assert read_image(tmp_path / "a.tif").grid == MICROSCOPE


@pytest.mark.parametrize("like", ["tiff", "ome-tiff"])
@pytest.mark.parametrize("shape", [(30, 40), (1, 30, 40), (3, 30, 40), (2, 2, 2, 30, 40)])
def test_unnamed_axes_keep_their_shape(tmp_path, like, shape):
    labels = noise(*shape)
    grid = Grid(
        (*Grid.plain(len(shape)).axes[:-2], Axis("y", 10, "micrometer"), Axis("x", 5, "micrometer"))
    )
    write_tiff(tmp_path / "a.tif", [labels], grid, like=like)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray().squeeze(), labels.squeeze())
        assert tiff.pages.first.get_resolution("centimeter") == pytest.approx((2000, 1000))


@pytest.mark.usefixtures("_all_large")
def test_large_results_are_ome_tiff_pyramids_from_one_pass(tmp_path):
    result = KnownResult(noise(2, 1, 802, 1100) % 3)
    labels = temporary_levels(tmp_path / "labels", result.labels.shape, np.uint8)
    regularity = temporary_levels(tmp_path / "regularity", result.labels.shape, np.float32)
    write_levels(result, labels, regularity)
    assert result.passes == 1
    write_tiff(tmp_path / "a.tif", regularity, MICROSCOPE, like="imagej")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        full, half = (level.asarray() for level in tiff.series[0].levels)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    np.testing.assert_array_equal(full, result.regularity[:, 0])
    np.testing.assert_array_equal(half, result.regularity[:, 0, 1::2, 1::2])
    expected = {"SizeT": 2, "PhysicalSizeX": 0.25, "PhysicalSizeYUnit": "µm", "TimeIncrement": 5}
    assert expected.items() <= pixels.items()


def test_a_rewritten_geotiff_leaves_no_old_overview_or_mask(tmp_path):
    path, place = tmp_path / "a.tif", Georeference("EPSG:32618", tuple(UTM["transform"])[:6])
    write_geotiff(path, np.full((64, 64), 1), place)
    external = rasterio.Env(TIFF_USE_OVR=True, GDAL_TIFF_INTERNAL_MASK=False)
    with external, rasterio.open(path, "r+") as scene:
        scene.write_mask(np.zeros((64, 64), bool))
        scene.build_overviews([2])
    assert len(list(tmp_path.iterdir())) > 2
    write_geotiff(path, np.full((64, 64), 2), place)
    with rasterio.open(path) as scene:
        assert scene.read(1, out_shape=(32, 32), masked=True).filled(0).min() == 2


@pytest.mark.parametrize("like", ["tiff", "imagej", "ome-tiff", "geotiff"])
def test_any_class_name_leaves_the_xml_sound(tmp_path, like):
    place = Georeference("EPSG:32618", tuple(UTM["transform"])[:6]) if like == "geotiff" else None
    grid, legend = Grid(MICROSCOPE.axes[-2:], place), Legend({1: "a\x0bb\0c", 2: '<é & "\ud800">'})
    sidecar = write_tiff(
        tmp_path / "a.tif", [np.eye(9, dtype="u1") + 1], grid, like=like, legend=legend
    )
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        for xml in filter(None, (sidecar, tiff.ome_metadata, tiff.pages.first.tags.valueof(42112))):
            ElementTree.fromstring(xml)
    assert read_image(tmp_path / "a.tif").class_names == {1: "a b c", 2: '<é & " ">'}


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.gpkg", write_outlines),
        ("a.SHP", write_outlines),
        ("a.png", lambda path, labels: save_tiff(path, labels, Grid.plain(2))),
        ("a.xlsx", lambda path, labels: write_table(path, {"label": labels[0]})),
    ],
)
def test_a_name_of_another_format_is_refused(tmp_path, name, write):
    with pytest.raises(ValueError, match="not what its name says"):
        write(tmp_path / name, np.ones((9, 9), "u1"))
    assert not list(tmp_path.iterdir())
