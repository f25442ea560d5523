import csv
import json

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_regularity.cli import app
from tests.batch.folders import folder_of, texture
from tests.objects import measured
from tests.sensors import recorded

HALVES = np.repeat([[3, 700]], 64, axis=1).repeat(128, axis=0).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(folder_of(tmp_path, "a.tif", "a_2.tif"))
    tifffile.imwrite("a_masks.tif", HALVES)
    tifffile.imwrite("a_2_masks.tif", HALVES == 3)


def command(line, *more):
    arguments = ["measure", *line.split(), *more, "--out", "t.csv"]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def column(name, kind=str, path="t.csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:  # noqa: PTH123
        return [kind(row[name]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "line", ["a.tif a_2.tif --labels a_masks.tif a_2_masks.tif", ". --labels ."]
)
def test_the_table_is_that_of_measure_in_real_units(line):
    assert command(line, "--pixel-size", "0.5 um").exit_code == 0
    assert sorted(zip(column("image"), column("label", int), strict=True)) == [
        ("a.tif", 3), ("a.tif", 700), ("a_2.tif", 1)
    ]  # fmt: skip
    assert (column("area", float), column("area_unit")) == ([2048] * 3, ["µm²"] * 3)
    rows, expected = np.array(column("image")) == "a.tif", measured(texture(), HALVES, spacing=0.5)
    for ours, theirs in (("h", "h"), ("c2_low", "c2_low"), ("x (µm)", "centroid-1")):
        np.testing.assert_allclose(np.array(column(ours, float))[rows], expected[theirs])


def test_without_labels_each_image_is_one_row_and_all_share_their_scales():
    tifffile.imwrite("noisy.tif", recorded(0.7, (256, 256), noise=2).astype(np.float32))
    assert measured(tifffile.imread("noisy.tif"))["coarsest_scale"] > 3
    assert command("a.tif a_2.tif noisy.tif", "--pixel-size", "0.5 um").exit_code == 0
    assert (column("coarsest_pixels"), column("coarsest_length", float)) == (["4"] * 3, [2] * 3)
    assert column("length_unit") == ["µm"] * 3
    assert column("dimension", float)[0] == pytest.approx(measured(texture())["dimension"][0])
    arguments = "segment a.tif a_2.tif noisy.tif --method tv --out results"
    assert CliRunner().invoke(app, arguments.split()).exit_code == 0
    assert set(column("coarsest_scale", path="results/regions.csv")) == {"3"}


def test_pieces_are_filtered_and_counted_in_each_image():
    labels = np.zeros((128, 128), np.uint8)
    labels[:20, :20] = labels[40:60, :30] = labels[100:103, :3] = 1
    labels[70:90, 70:90] = 2
    tifffile.imwrite("a_masks.tif", labels)
    tifffile.imwrite("a_2_masks.tif", labels * (labels == 2))
    line = ". --labels . --pieces --class 1 --min-area 10 --shape --counts n.csv"
    assert command(line).exit_code == 0
    assert (column("pixels", int), column("extent", float)) == ([400, 600], [1, 1])
    counts = zip(*(column(name, path="n.csv") for name in ("image", "count 1")), strict=True)
    assert dict(counts) == {"a.tif": "2", "a_2.tif": "0"}


def test_each_polygon_is_an_object(tmp_path):
    def square(name, x, side):
        ring = [[x, 0], [x + side, 0], [x + side, side], [x, side], [x, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}

    features = [square("rough", 0, 64), square("=smooth", 64, 60), square("rough", 10, 40)]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    (tmp_path / "rois.geojson").write_text(text)
    command("a.tif --labels rois.geojson")
    assert column("class") == ["rough", "'=smooth", "rough"]
    assert column("area", float) == [64**2, 60**2, 40**2]
    assert column("x", float) == [31.5, 93.5, 29.5]
    np.testing.assert_allclose(column("h", float), [0.2, 0.8, 0.2], atol=0.15)


def test_pieces_in_each_plane_of_a_series():
    labels = np.ones((2, 128, 128), np.uint8)
    labels[1, :, 60:68] = 0
    facts = {"axes": "TYX", "finterval": 30}
    tifffile.imwrite("s.tif", np.stack([texture(0), texture(1)]), imagej=True, metadata=facts)
    tifffile.imwrite("l.tif", labels, imagej=True, metadata=facts)
    command("s.tif --labels l.tif --pieces")
    assert (column("label", int), column("class")) == ([1, 2, 3], ["1"] * 3)
    assert column("t (s)", float) == [0, 30, 30]


def test_ground_areas_of_a_scene_in_degrees():
    rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 10, 0, -0.1, 70)}
    with rasterio.open("g.tif", "w", "GTiff", 128, 128, 1, dtype="uint16", **place) as file:
        file.write(texture(), 1)
    tifffile.imwrite("l.tif", HALVES.T)
    command("g.tif --labels l.tif")
    east = np.linspace(10, 22.8, 200)
    for area, (north, south) in zip(column("area", float), [(70, 63.6), (63.6, 57.2)], strict=True):
        ring = np.r_[east, east[::-1]], np.repeat([south, north], 200)
        expected = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0]
        assert area == pytest.approx(expected, rel=1e-3)
    assert column("map_y", float) == pytest.approx([66.8, 60.4])


def test_a_bad_pair_is_named_and_the_others_finish():
    tifffile.imwrite("a_2_masks.tif", HALVES[:50])
    outcome = command(". --labels .")
    assert (outcome.exit_code, column("image")) == (1, ["a.tif"] * 2)
    assert "failed a_2.tif" in outcome.output
    assert "50 × 128 pixels" in outcome.output


def test_a_table_is_not_overwritten_unasked(tmp_path):
    (tmp_path / "t.csv").write_text("mine")
    assert "--overwrite" in command("a.tif --labels a_masks.tif").output
    assert (tmp_path / "t.csv").read_text() == "mine"
    assert command("a.tif --labels a_masks.tif --overwrite").exit_code == 0


def test_files_that_do_not_pair_up_are_refused():
    outcome = command("a.tif --labels a_masks.tif a_2_masks.tif")
    assert outcome.exit_code == 2
    assert "files of labels" in outcome.output


def test_a_volume_whose_slices_come_last_has_the_h_that_python_gives():
    volume = np.stack([recorded(0.5, (64, 64), seed) for seed in range(24)])
    np.save("volume.npy", np.moveaxis(volume, 0, -1))
    assert command("volume.npy --through-planes").exit_code == 0
    assert column("h", float) == pytest.approx(measured(volume)["h"])
    assert command("volume.npy --overwrite").exit_code == 0
    assert column("h", float) == pytest.approx(measured(volume, per_plane=True)["h"])
