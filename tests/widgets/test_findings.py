"""Groups, objects and bands of a study in the viewer, against scipy and the command."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from scipy import ndimage, stats

from napari_regularity import synthesize
from napari_regularity.widgets.jobs.display import region_columns
from napari_regularity.widgets.model.findings import get_findings
from napari_regularity.widgets.model.study import get_study
from tests.batch.folders import command, texture
from tests.widgets.driving import (
    click,
    column,
    finish,
    is_refusal,
    rows_of,
    run,
    settle,
    show_tab,
    show_window,
    type_in_cell,
)
from tests.widgets.test_jobs import answering, screenshot

HOURS = np.array([0, 2, 8])
RATES = {"dmso/A1": 5, "dmso/A2": 6, "drug/B1": 2, "drug/B2": 3}  # pixels an hour


def wound(rate):
    """1 for cells and 2 for the wound, on a plate that drifts."""
    across = np.arange(160) - 70.5 - 8 * np.arange(3)[:, None, None] + np.zeros((96, 1))
    return 1 + (np.abs(across) < (76 - rate * HOURS)[:, None, None] / 2)


def numbers(rows, key):
    return [float(row[key]) for row in rows]


def test_closing_rates_of_several_wells(viewer, dock, w, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name, rate in RATES.items():
        (path := Path("plate", f"{name}.tif")).parent.mkdir(parents=True, exist_ok=True)
        frames = 100 + rng.normal(size=(3, 96, 160)) * np.where(wound(rate) == 1, 20, 3)
        tifffile.imwrite(path, frames.astype("f4"), imagej=True, metadata={"axes": "ZYX"})
    show_window(viewer)
    study = dock("Texture study")
    show_tab(study, "Images")
    answering(monkeypatch, tmp_path / "plate")
    click(study.folder)
    settle(w)
    assert column(study.image_list, "group") == ["dmso", "dmso", "drug", "drug"]
    study.pixel_size.value, study.frame_interval.value = "2 um", "0, 2 h"
    assert is_refusal(study, "3 frames")
    study.frame_interval.value = "0, 2, 8 h"
    w.method.value = "auto"  # The first split was quick with tv. From here on, strokes decide.
    click(w.paint)
    study.set_class(1, "cells")
    study.set_class(2, "wound")
    strokes = np.zeros((3, 96, 160), np.uint8)
    strokes[0, 30:60, 8:20], strokes[0, 30:60, 64:76] = 1, 2
    w.scribbles.value.data = strokes
    run(w)
    show_tab(study, "Run")
    click(study.run)
    settle(study)

    m = dock("Measure regions")
    settle(m)
    assert m.tabs.currentWidget() is m.findings.groups
    assert (m.subject.value, m.column.value, m.control.value) == ("wound", "closing_rate", None)
    m.control.value = "dmso"
    screenshot(viewer, "wells-1-groups")
    bands = rows_of(Path("plate/results/bands.csv"))
    rates = numbers(bands, "closing_rate")
    np.testing.assert_allclose(rates, [2 * rate for rate in RATES.values()], atol=0.7)
    welch = stats.ttest_ind(rates[2:], rates[:2], equal_var=False)
    found = [m.findings.table[key][1] for key in ("difference_low", "difference_high", "p")]
    np.testing.assert_allclose(found, [*welch.confidence_interval(), welch.pvalue])
    written = rows_of(Path("plate/results/groups.csv"))[-1]
    assert float(written["closing_rate_p"]) == pytest.approx(welch.pvalue)
    m.save_plot("plot.svg")
    assert "drug − dmso" in "".join(ElementTree.parse("plot.svg").getroot().itertext())
    show_tab(m, "Bands")
    screenshot(viewer, "wells-2-bands")
    assert column(m.findings.bands, "closing rate (µm/h)") == [f"{rate:.4g}" for rate in rates]
    show_tab(m, "Series")
    assert f"closing by {rates[0]:.3g} µm/h" in m.status.value

    for row, name in enumerate(column(study.image_list, "image")):
        if "B" in name:
            type_in_cell(study.image_list, row, "sample", "=one well")
            settle(w, study)
    show_tab(m, "Samples")
    screenshot(viewer, "wells-3-samples")
    assert column(m.findings.samples, "images") == ["1", "1", "2"]
    assert m.findings.table["closing_rate (µm/h)"][2] == pytest.approx(np.mean(rates[2:]))
    study.save_project("study.regularity")
    command("segment plate --settings study.regularity --out again")
    for name in ("groups.csv", "bands.csv"):
        assert rows_of(Path("again", name)) == rows_of(Path("plate/results", name))


def test_measuring_a_study_counts_empty_images_and_tells_of_blur(
    viewer, dock, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    counts = {"control": [3, 2, 0], "soft": [1, 3, 2]}
    for group, (number, count) in ((g, each) for g in counts for each in enumerate(counts[g])):
        image = synthesize(np.full((96, 96), 0.3), seed=number)
        labels = np.zeros((96, 96), np.uint8)
        labels[:3, :3], labels[80:, 40:] = 1, 2  # too small, and of another class
        for piece in range(count):
            labels[10:40, 30 * piece + 5 : 30 * piece + 25] = 1
        blurred = ndimage.gaussian_filter(image, 1.5 * (group == "soft"))
        for folder, pixels in (("in", blurred), ("labels", labels)):
            Path(folder, group).mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(Path(folder, group, f"{number}.tif"), pixels)
    get_study(viewer).open_folder("in")
    (m := dock("Measure regions")).objects.value = None
    m.run_all.native.click()
    settle(m)
    assert (m.subject.value, m.column.value) == ("whole images", "h")
    assert "differ in sharpness" in m.status.value
    m.column.value = "mean"
    m.save_plot("plot.csv")
    assert [row["n"] for row in rows_of(Path("plot.csv")) if row["difference_low"]] == ["3"]
    assert "sharpness" not in m.status.value

    m.objects.value = viewer.add_labels(tifffile.imread("labels/control/0.tif"))
    m.pieces.value, m.classes.value, m.min_area.value, m.shape.value = True, "1", 10, True
    answering(monkeypatch, "labels")
    m.run_all.native.click()
    settle(m)
    assert (m.column.value, m.findings.table["mean"].tolist()) == ("count", [5 / 3, 2])
    show_tab(m, "Samples")
    m.rows.value = "image"
    assert column(m.findings.samples, "count") == list("320132")
    m.rows.value = "object"
    m.save_table("viewer.csv")
    settle(m)
    command("measure in --labels labels --pieces --class 1 --min-area 10 --shape -o command.csv")
    rows = rows_of(Path("viewer.csv"))
    assert rows == rows_of(Path("command.csv"))
    run(m)
    for key in ("area", "eccentricity", "std"):
        np.testing.assert_allclose(m.measured.table[key], numbers(rows[:3], key))
    m.classes.value = "nuclei"
    run(m)
    assert is_refusal(m, "nuclei")


def test_a_typed_z_step_gives_volumes_and_pieces_run_through_them(viewer, dock, tmp_path):
    labels = np.zeros((3, 64, 64), np.uint8)
    labels[:, 5:25, 5:25] = labels[1:, 35:60, 35:55] = 1
    viewer.add_image(np.stack([synthesize(np.full((64, 64), 0.5), seed=n) for n in range(3)]))
    viewer.add_labels(labels)
    study, m = dock("Texture study"), dock("Measure regions")
    study.z_step.value = "2 um"
    assert is_refusal(study, "pixel size")
    study.pixel_size.value, study.z_step.value = "500 nm", "2 um"
    assert not study.frame_interval.enabled
    m.pieces.value = True
    run(m)
    np.testing.assert_allclose(m.measured.table["volume (nm³)"], np.array([1200, 1000]) * 5e8)
    study.z_step.value = ""
    assert study.frame_interval.enabled


def test_edited_groups_last_and_a_file_s_own_times_reach_the_table(model, space, tmp_path):
    stated = {"axes": "TYX", "Plane": {"DeltaT": [0.0, 60.0, 600.0], "DeltaTUnit": ["s"] * 3}}
    frames = np.stack([texture(seed) for seed in range(3)])
    for group in "ab":
        (folder := tmp_path / "in" / group).mkdir(parents=True)
        tifffile.imwrite(folder / "1.ome.tif", frames, photometric="minisblack", metadata=stated)
    study, findings = get_study(model), get_findings(model)
    space.edit("method", "tv")
    study.open_folder(tmp_path / "in")
    assert region_columns(finish(space), per_plane=True)["t"][::2] == [0, 60, 600]

    findings.set_membership(study.entries[1], "drug", "mouse")
    findings.set_control("drug")
    with pytest.raises(ValueError, match="needs a group"):
        findings.set_membership(study.entries[0], "", "")
    study.save(tmp_path / "s.regularity")
    study.open_folder(tmp_path / "in" / "b")
    assert study.entries[0].stored.group == "b"
    study.load(tmp_path / "s.regularity")
    study.open_folder(tmp_path / "in")
    groups = [(entry.stored.group, entry.stored.group_sample) for entry in study.entries]
    assert (groups, study.control) == ([("a", ""), ("drug", "mouse")], "drug")
