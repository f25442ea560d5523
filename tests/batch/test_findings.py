"""Shared classes, tables that agree with the files, groups, bands and answered points."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import stats

from napari_regularity import estimate_shares, measure, sample_points, segment, synthesize
from napari_regularity.files.project import (
    PackedLabels,
    Project,
    ProjectImage,
    load_project,
    save_project,
)
from tests.batch.folders import command, folder_of, rows, texture

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")
OUT = Path("out")
RUN = "segment in -o out --method tv"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, image, **options):
    (path := Path("in", name)).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, image, **options)


def smooth_beyond(column, seed=0):
    h = np.where(np.arange(128) < column, 0.2, 0.8) * np.ones((128, 1))
    return synthesize(h, seed=seed).astype(np.float32)


def column(name, kind=str, table="regions.csv"):
    return [kind(row[name]) for row in rows(OUT, table)]


@pytest.mark.parametrize("method", ["auto", "tv", "signature"])
def test_a_label_means_one_texture_in_every_image_also_in_those_added_later(method):
    write("0 blank.tif", np.random.default_rng(0).normal(size=(128, 128)).astype(np.float32))
    write("0 constant.tif", np.zeros((128, 128), np.float32))
    for seed in range(2):
        write(f"{seed + 1}.tif", smooth_beyond(64, seed))
    command(f"segment in -o out --method {method}", status=1)
    Path("in/0 constant.tif").unlink()
    write("3.tif", smooth_beyond(0, 5))
    assert "learned from" not in command(f"segment in -o out --method {method}")
    first, second, added = (tifffile.imread(f"out/{n}_labels.tif") for n in "123")
    smooth = first[64, 120]
    for labels in (first, second):
        assert np.mean((labels == smooth) == (np.arange(128) >= 64)) > 0.9
    assert np.mean(added == smooth) > 0.9
    assert set(column("class_set")) == {"1"}


def test_refit_fits_each_image_alone_and_compares_no_groups():
    folder_of(Path("in"), "a.tif", "b.tif")
    command("segment in -o out --refit")
    np.testing.assert_array_equal(tifffile.imread("out/b_labels.tif"), segment(texture(1)).labels)
    assert (column("class_set"), (OUT / "groups.csv").exists()) == (list("aabb"), False)


def test_images_with_other_channels_form_their_own_set():
    folder_of(Path("in"), "b.tif")
    write("c.tif", np.dstack([texture(1)] * 3), photometric="rgb")  # grey, saved as colour
    write("a.tif", np.stack([texture(2), texture(3)]), imagej=True, metadata={"axes": "CYX"})
    command(RUN)
    assert column("class_set") == list("221111")
    assert ["channels differ" in text for text in column("warning")[::2]] == [True, False, False]
    assert column("n", int, "groups.csv") == [2, 2, 1, 1]


def test_the_table_has_the_warnings_of_a_split_that_means_nothing():
    image = texture(0, (0.5, 0.5))
    write("a.tif", image)
    command(RUN)
    warnings = segment(image, method="tv").warnings
    assert warnings
    assert all(warning in column("warning")[0] for warning in warnings)


def test_the_tables_follow_edited_labels_and_deleted_images():
    folder_of(Path("in"), "a.tif", "b.tif", "c.tif")
    command(f"{RUN} --pixel-size 2um")
    labels = np.ones((128, 128), np.uint8)
    labels[:, 70:110], labels[:8] = 5, 0
    tifffile.imwrite("out/a_labels.tif", labels)
    Path("in/b.tif").unlink()
    assert "leave out b_*" in command("segment in/c.tif -o out --method tv --pixel-size 2um")
    assert column("file") == ["a.tif"] * 3 + ["c.tif"] * 2
    assert column("physical_area", float)[:3] == [4 * 120 * 88, 0, 4 * 120 * 40]
    found = [float(column("h")[row]) for row in (0, 2)]
    np.testing.assert_allclose(found, measure(texture(0), labels)["h"])
    assert (column("label", int, "bands.csv"), column("width", float, "bands.csv")) == ([5], [80])
    tifffile.imwrite("out/a_labels.tif", labels[:50])
    assert "cannot be measured" in command(f"{RUN} --pixel-size 2um")
    assert set(column("file")) == {"c.tif"}


def test_subfolders_are_groups_and_samples_and_a_table_can_change_them():
    names = ["control/a", "control/b", "control/c", "drug/m1/a", "drug/m1/b", "drug/m2/a"]
    for seed, (name, edge) in enumerate(zip(names, (90, 80, 96, 40, 56, 32), strict=True)):
        write(f"{name}.tif", smooth_beyond(edge, seed))
    command(RUN)
    shares = column("share", float)[1::2]
    control, drug = shares[:3], [np.mean(shares[3:5]), shares[5]]
    row = rows(OUT, "groups.csv")[3]
    assert (row["group"], row["label"], row["n"]) == ("drug", "2", "2")
    welch = stats.ttest_ind(drug, control, equal_var=False)
    expected = [*stats.ttest_1samp(drug, 0).confidence_interval(), *welch.confidence_interval()]
    keys = "share_low", "share_high", "share_difference_low", "share_difference_high"
    assert [float(row[key]) for key in keys] == pytest.approx(expected)

    Path("g.csv").write_text("File;Group;Sample\r\nc.tif;drug;m2\r\n;;\r\n", encoding="utf-8-sig")
    assert "6 finished earlier" in command(f"{RUN} --groups g.csv --control drug")
    assert column("n", int, "groups.csv") == [2] * 4
    assert [bool(text) for text in column("share_p", str, "groups.csv")] == [1, 1, 0, 0]
    Path("g.csv").write_text("file,group\na.tif,drug\n")
    assert "Line 2 of g.csv names 'a.tif'" in command(f"{RUN} --groups g.csv", status=2)
    assert "control, drug" in command(f"{RUN} --control placebo", status=2)

    command("measure in --labels out -o objects.csv")
    objects = rows(Path(), "objects.csv")
    assert [row["group"] for row in objects[::2]] == ["control"] * 3 + ["drug"] * 3
    assert [row["pixels"] for row in objects] == column("area")
    assert len({row["image"] for row in objects}) == 6


def test_a_drifting_wound_at_uneven_times_gets_its_width_and_closing_rate():
    distance = np.abs(np.arange(320) + 0.5 - np.array([100, 220, 130])[:, None, None])
    h = np.where(distance < np.array([60, 50, 20])[:, None, None], 0.8, 0.2) * np.ones((128, 1))
    frames = np.float32([synthesize(frame, seed=n) for n, frame in enumerate(h)])
    write("well.tif", frames, photometric="minisblack")
    command(f"{RUN} --pixel-size 0.5um --times", "0, 2, 8 h")
    (row,) = rows(OUT, "bands.csv")
    assert (row["label"], row["rate_unit"]) == ("2", "micrometer/hour")
    assert [float(row["width"]), float(row["closing_rate"])] == pytest.approx([60, 5], rel=0.1)
    assert column("time", float)[::2] == [0, 2, 8]
    assert rows(OUT, "groups.csv")[1]["closing_rate"] == row["closing_rate"]
    assert "3 frames" in command(f"{RUN} --overwrite --times", "0, 2 h", status=1)
    assert "rising times" in command(f"{RUN} --times", "3, 2, 1 h", status=2)


def test_answered_points_give_what_python_gives():
    folder_of(Path("in"), "=a.tif")
    write("b.tif", np.stack([texture(1), texture(2)]))
    command(f"{RUN} --pixel-size 2um")
    command("points out -o p.csv --count 80")
    assert "no answer" in command("shares out --points p.csv -o s.csv", status=2)
    maps = [tifffile.imread(f"out/{name}_labels.tif") for name in ("=a", "b")]
    points, table = sample_points(maps, 80), rows(Path(), "p.csv")
    answers = np.where(np.arange(80) < 60, 1 + (points[:, -1] > 50) + (points[:, -1] > 120), 0)
    with Path("p.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, table[0], delimiter=";")
        writer.writeheader()
        for row, answer in zip(table, answers, strict=True):
            writer.writerow(row | {"answer": ["", "Class 1", "2", "3"][answer]})
    assert "From 60 points" in command("shares out --points p.csv -o s.csv")
    expected, found = estimate_shares(maps, points, answers, pixel_area=4), rows(Path(), "s.csv")
    for key in ("share", "share_low", "area_high", "accuracy"):
        np.testing.assert_allclose([float(row[key]) for row in found], expected[key])
    assert found[0]["area_unit"] == "micrometer²"

    assert "may hold answers" in command("points out -o p.csv", status=2)
    shutil.copy("in/=a.tif", "in/c.tif")
    command(f"{RUN} --pixel-size 2um")
    assert "Draw new points" in command("shares out --points p.csv -o t.csv", status=2)


def test_truths_beside_their_images_are_not_segmented():
    folder_of(Path("in"), "a.tif", "a_roi.tif")
    write("a_truth.tif", np.repeat([[1, 2]], 64, axis=1).repeat(128, axis=0).astype(np.uint8))
    assert "labels of other images: a_truth.tif" in command(RUN)
    assert set(column("file")) == {"a.tif", "a_roi.tif"}


def test_an_image_of_a_project_keeps_its_mask_its_scale_and_its_painted_pixels():
    folder_of(Path("in"), "a.tif", "b.tif")
    truth = np.repeat([[1, 2]], 64, axis=1).repeat(128, axis=0).astype(np.uint8)
    strokes = np.zeros_like(truth)
    strokes[30:118, 24:30], strokes[30:118, 98:104], strokes[60:62, 110:112] = 1, 2, 1
    mask = np.arange(128)[:, None] >= np.full(128, 20)
    expected = segment(texture(0), scribbles=strokes, mask=mask)
    image = ProjectImage(
        "a",
        (Path("in/a.tif").absolute(),),
        shape=(128, 128),
        pixel_size="2 um",
        scribbles=PackedLabels.of(strokes),
        mask=PackedLabels.of(mask[::2, ::2]),
    )
    save_project("p.regularity", project := Project((image,), {"classes": expected.classes}))
    tifffile.imwrite("truth.tif", truth)
    command("segment in -o out --settings p.regularity --truth truth.tif")
    np.testing.assert_array_equal(tifffile.imread("out/a_labels.tif"), expected.labels)
    assert tifffile.imread("out/b_labels.tif").all()
    assert column("area_unit")[::2] == ["micrometer²", ""]
    assessed = [row for row in rows(OUT, "assessment.csv") if row["file"] == "a.tif"][:2]
    assert sum(int(row["true_pixels"]) for row in assessed) == np.sum(mask & (strokes == 0))

    save_project("p.regularity", load_project("p.regularity"))
    assert "2 finished earlier" in command("segment in -o out --settings p.regularity")
    save_project("p.regularity", replace(project, images=(replace(image, mask=None),)))
    line = "segment in -o out --settings p.regularity --overwrite"
    assert "1 segmented, 1 finished earlier" in command(line)
