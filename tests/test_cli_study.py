"""train, --mask, --truth, --pixel-size, and a project as --settings."""

import csv
import json

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.warp import transform as reproject
from sklearn.metrics import cohen_kappa_score

from napari_regularity import load_settings, save_settings, segment
from napari_regularity.files.channels import ChannelSelection
from napari_regularity.files.project import Project, save_project
from napari_regularity.legend import Legend
from tests.batch.folders import command, folder_of, rows, texture
from tests.files.examples import UTM, geotiff

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")
TRUTH = np.repeat([[1, 2]], 64, axis=1).repeat(128, axis=0).astype(np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def boxes(path, **named):
    """Left, top, right and bottom, by class."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[a, b], [c, b], [c, d], [a, d], [a, b]]],
            },
        }
        for name, (a, b, c, d) in named.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def assessment(out):
    with (out / "assessment.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file) if row["name"] == "all"}


def test_masks_are_matched_by_name_and_are_not_inputs(tmp_path):
    folder = folder_of(tmp_path / "in", "a.tif", "b.tif", "c.tif")
    inside = np.arange(128)[:, None] >= np.full(128, 30)
    Image.fromarray(np.dstack([inside * np.uint8(255)] * 3)).save(folder / "a_mask.png")
    boxes(folder / "b.geojson", any=(0, 0, 128, 90))
    assert "No mask has its name" in command("segment in -o out --mask in", status=1)
    np.testing.assert_array_equal(tifffile.imread("out/a_labels.tif") > 0, inside)
    assert np.count_nonzero(tifffile.imread("out/b_labels.tif")) == 90 * 128
    assert {row["file"] for row in rows(tmp_path / "out")} == {"a.tif", "b.tif"}

    boxes(folder / "b.geojson", any=(0, 0, 128, 80))
    assert "goes with it" in command("segment in -o out --mask in", status=2)
    Image.fromarray(inside[:99]).save("small.png")
    assert "99 × 128" in command("segment in/a.tif -o other --mask small.png", status=1)


def test_a_mask_in_another_crs_counts_where_it_lies(tmp_path):
    geotiff(tmp_path / "scene.tif", texture()[None])
    grid = rasterio.Affine(0.001, 0, -75.01, 0, -0.001, 36.14)
    mask = np.zeros((1, 40, 80), np.uint8)
    mask[:, :, 20:] = 1
    geotiff(tmp_path / "mask.tif", mask, crs="EPSG:4326", transform=grid)
    command("segment scene.tif -o out --mask mask.tif")
    x, y = UTM["transform"] * np.meshgrid(np.arange(128) + 0.5, np.arange(128) + 0.5)
    east, north = np.reshape(
        reproject(UTM["crs"], "EPSG:4326", x.ravel(), y.ravel()), (2, 128, 128)
    )
    expected = (east >= -74.99) & (north <= 36.14)
    assert 0.4 < expected.mean() < 0.8
    np.testing.assert_array_equal(tifffile.imread("out/scene_labels.tif") > 0, expected)


def test_a_truth_of_0_and_255_given_after_the_run(tmp_path):
    folder_of(tmp_path / "in", "a.tif", "b.tif", "c.tif")
    (tmp_path / "truths").mkdir()
    # One has no 0 at all, and is read like the other.
    truths = {"a": (TRUTH == 1) * np.uint8(255), "b": np.full_like(TRUTH, 255)}
    for name, truth in truths.items():
        Image.fromarray(truth).save(f"truths/{name}_truth.png")
    save_settings("s.json", segment(texture()))
    command("segment in -o out --settings s.json")
    said = command("segment in -o out --settings s.json --truth truths")
    assert ("3 finished earlier" in said, "No truth was found for c.tif" in said) == (True, True)
    found = np.stack([tifffile.imread(f"out/{name}_labels.tif") == 1 for name in truths])
    true = np.stack([truth > 0 for truth in truths.values()])
    table = assessment(tmp_path / "out")
    accuracies = [float(table[name]["accuracy"]) for name in ("a.tif", "b.tif")]
    assert accuracies == pytest.approx((found == true).mean(axis=(1, 2)))
    assert float(table["all"]["kappa"]) == pytest.approx(
        cohen_kappa_score(true.ravel(), found.ravel())
    )


def test_a_truth_whose_0_is_unclear_asks(tmp_path):
    folder_of(tmp_path, "a.tif")
    tifffile.imwrite("t.tif", TRUTH * (np.arange(128)[:, None] > 9))
    line = "segment a.tif -o out --classes 3 --truth t.tif"
    assert "--truth-zero" in command(line, status=1)
    assert "accuracy" in command(f"{line} --truth-zero unlabelled")


def test_a_pixel_size_and_a_project(tmp_path):
    tifffile.imwrite("a.tif", np.stack([texture(3, (0.5, 0.5)), texture()]), imagej=True)
    assert "needs a unit" in command("segment a.tif -o out --pixel-size 0.5", status=2)
    classes = segment(texture()).classes.renamed({1: "rough"})
    study = Project(
        settings={"classes": classes},
        legend=Legend(colours={1: "#ff0000"}),
        channels=ChannelSelection(("channel 1",)),
        pixel_size="2 mm",
    )
    save_project("study.regularity", study)
    for flag, area, unit in (("", 4, "millimeter²"), ("--pixel-size 0.5um", 0.25, "micrometer²")):
        command(f"segment a.tif -o out --overwrite --settings study.regularity {flag}")
        row = rows(tmp_path / "out")[0]
        assert (float(row["physical_area"]), row["area_unit"]) == (int(row["area"]) * area, unit)
    assert row["name"] == "rough"
    with tifffile.TiffFile("out/a_labels.tif") as file:
        np.testing.assert_array_equal(file.asarray(), segment(texture(), classes=classes).labels)
        assert file.pages.first.colormap[:, 1].tolist() == [65535, 0, 0]


def test_classes_that_do_not_fit_say_so_in_the_table(tmp_path):
    folder_of(tmp_path, "a.tif")
    save_settings("s.json", segment(texture(), pixel_size="1 um"))
    command("segment a.tif -o out --settings s.json --pixel-size 3um")
    assert "pixel size is 3" in rows(tmp_path / "out")[0]["warning"]


def test_training_on_polygons_whose_classes_are_spread_over_files(tmp_path):
    folder_of(tmp_path / "in", "a.tif", "b.tif", "c.tif")
    boxes(tmp_path / "a.geojson", wound=(10, 10, 45, 118))
    boxes(tmp_path / "b.geojson", cells=(83, 10, 118, 118))
    said = command("train in --strokes b.geojson a.geojson --out classes.json")
    assert "for want of strokes: c.tif" in said
    assert load_settings("classes.json")["classes"].names == {1: "cells", 2: "wound"}
    boxes(tmp_path / "t.geojson", wound=(0, 0, 64, 128), cells=(64, 0, 128, 128))
    command("segment in/c.tif -o out --settings classes.json --truth t.geojson")
    accuracy = np.mean(tifffile.imread("out/c_labels.tif") == 3 - TRUTH)
    assert float(assessment(tmp_path / "out")["all"]["accuracy"]) == pytest.approx(accuracy)
    assert accuracy > 0.9


def test_training_on_label_files_in_order(tmp_path):
    folder_of(tmp_path, "a.tif", "b.tif")
    strokes = np.zeros_like(TRUTH)
    strokes[10:118, 25:30], strokes[10:118, 98:103] = 7, 3
    picture = Image.fromarray(strokes)
    picture.putpalette(np.arange(768, dtype=np.uint8)[::-1].tobytes())
    picture.save("one.png")
    tifffile.imwrite("two.tif", strokes)
    assert "2 images and 3 files" in command(
        "train a.tif b.tif --strokes one.png two.tif two.tif -o c.json", status=2
    )
    assert "not a settings file" in command("train a.tif --strokes one.png -o b.tif", status=2)
    command("train a.tif b.tif --strokes one.png --strokes two.tif -o c.json")
    labels = segment(texture(5), **load_settings("c.json")).labels
    assert np.mean(labels == np.where(TRUTH == 1, 7, 3)) > 0.9
