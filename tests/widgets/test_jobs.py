"""Whole jobs on real images, from the first click to the table, with no Python but clicks."""

import os

import numpy as np
import tifffile
from PIL import Image
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog
from scipy import ndimage, stats

from tests.shared_data import shared
from tests.widgets.driving import (
    agreement,
    at_cross,
    click,
    click_row,
    close,
    column,
    is_refusal,
    press,
    rows_of,
    run,
    settle,
    show_tab,
    show_window,
    type_in_cell,
)

MIDDLE = 128, 128, 512, 512  # of a slide, which takes a third of the time


def screenshot(viewer, name):
    """With SCREENSHOTS set to a folder, each step leaves its picture there."""
    if folder := os.environ.get("SCREENSHOTS"):
        QTest.qWait(400)
        viewer.window.screenshot(f"{folder}/{name}.png", flash=False)


def answering(monkeypatch, path):
    for name in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))


def dab(study, w, where, truth, count):
    """In the middle of the largest patches of each class, within `where`."""
    show_tab(study, "Classes")
    for label in np.unique(truth[truth > 0]).tolist():
        click_row(study.class_list, label - 1)
        depth = ndimage.distance_transform_edt(np.pad(where & (truth == label), 1))[1:-1, 1:-1]
        for _ in range(count):
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            if depth[y, x] > 4:
                w.scribbles.value.brush_size = min(20, int(depth[y, x]))
                w.scribbles.value.paint((y, x), w.scribbles.value.selected_label)
            depth[max(0, y - 60) : y + 60, max(0, x - 60) : x + 60] = 0
    settle(w, study)


def test_tumour_share_in_two_groups(viewer, dock, tmp_path, monkeypatch):
    slides, truths = tmp_path / "slides", {}
    for number, path in enumerate(sorted(shared("real/histology").glob("0[0-3].png"))):
        (group := slides / ("control" if number < 2 else "treated")).mkdir(
            parents=True, exist_ok=True
        )
        Image.open(path).crop(MIDDLE).save(group / path.name)
        truths[path.stem] = np.array(Image.open(path.with_stem(f"{path.stem}_truth")).crop(MIDDLE))
    show_window(viewer)
    w = dock("Segment texture")
    screenshot(viewer, "slides-0-empty")
    w.study.native.click()
    study = dock("Texture study")
    show_tab(study, "Images")
    answering(monkeypatch, slides)
    study.folder.native.click()
    settle(w)
    screenshot(viewer, "slides-1-first")
    study.pixel_size.value = "0.5 um"
    click(w.paint)
    show_tab(study, "Classes")
    for row, name in enumerate(["other", "tumour"]):
        type_in_cell(study.class_list, row, "name", name)
        settle(study)
    dab(study, w, True, truths["00"], 4)
    screenshot(viewer, "slides-2-painted")

    show_tab(study, "Images")
    click(study.run_all)
    click(study.run)
    settle(study)
    screenshot(viewer, "slides-3-folder")
    worst = study.summary.least_confident[0].path.stem
    click_row(study.image_list, 0)
    settle(w)
    assert w.image.value.name == worst
    before = agreement(w.result.labels, truths[worst])
    dab(study, w, w.result.labels != truths[worst], truths[worst], 4)
    assert agreement(w.result.labels, truths[worst]) > before
    show_tab(study, "Images")
    screenshot(viewer, "slides-4-corrected")
    show_tab(study, "Accuracy")
    QTest.qWait(50)
    tabs, status = (each.mapToGlobal(QPoint()).y() for each in (study.tabs, study.status.native))
    assert tabs + study.tabs.height() <= status

    run(study)
    assert not is_refusal(study), study.status.value
    found = {(row["file"], row["name"]): row for row in rows_of(slides / "results" / "regions.csv")}
    area = float(found[f"{worst}.png", "tumour"]["physical_area"])
    assert abs(area / ((w.result.labels == 2).sum() / 4) - 1) < 0.02
    (m := dock("Measure regions")).subject.value = "tumour"
    screenshot(viewer, "slides-5-groups")
    assert m.tabs.currentWidget() is m.findings.groups
    shares = [100 * float(found[f"{name}.png", "tumour"]["share"]) for name in truths]
    welch = stats.ttest_ind(shares[2:], shares[:2], equal_var=False)
    shown = [m.findings.table[f"difference_{end}"][1] for end in ("low", "high")]
    np.testing.assert_allclose(shown, welch.confidence_interval())
    assert column(m.findings.statistics, "n") == ["2", "2"]
    assert viewer.window._qt_window.width() == 1366

    answering(monkeypatch, slides / "study")
    study.save.native.click()
    labels = w.result.labels
    for each in (w, study, m):
        close(viewer, each)
    viewer.add_image(np.zeros((9, 9)), name="other")
    for layer in viewer.layers[:-1]:
        viewer.layers.remove(layer)
    viewer.open(slides / "study.regularity", plugin=None)
    settle(w := dock("Segment texture"))
    screenshot(viewer, "slides-6-reopened")
    assert agreement(w.result.labels, labels) > 0.995
    assert w.scribbles.value is viewer.layers[f"{worst} scribbles"]
    assert w.result.classes.names == {1: "other", 2: "tumour"}


def test_a_forests_area_with_its_interval(viewer, dock, tmp_path, monkeypatch):
    truth = np.array(Image.open(shared("real/forest/03_truth.png")))
    show_window(viewer)
    (image,) = viewer.open(shared("real/forest/03.png"), plugin=None)
    click((w := dock("Segment texture")).paint)
    study = dock("Texture study")
    for row, name in enumerate(["cleared", "forest"]):
        type_in_cell(study.class_list, row, "name", name)
    dab(study, w, True, truth, 2)
    show_tab(study, "Scale")
    QTest.keyClicks(study.pixel_size.native, "10 m\r")
    settle(w, study)
    show_tab(study, "Accuracy")
    screenshot(viewer, "forest-1-painted")
    strokes, labels = w.scribbles.value.data.copy(), w.result.labels
    click(study.check)
    settle(study)
    screenshot(viewer, "forest-2-first")
    for _ in range(30):
        press(viewer, str(truth[at_cross(viewer, image)]))
    screenshot(viewer, "forest-3-answering")
    press(viewer, Qt.Key.Key_Escape)
    screenshot(viewer, "forest-4-stopped")
    run(w)
    settle(study)
    np.testing.assert_array_equal(w.scribbles.value.data, strokes)
    np.testing.assert_array_equal(w.result.labels, labels)

    answering(monkeypatch, tmp_path / "shares.csv")
    click(study.export)
    forest = rows_of(tmp_path / "shares.csv")[1]
    low, area, high = (float(forest[f"area{end}"]) / 1e4 for end in ("_low", "", "_high"))
    assert forest["name"] == "forest"
    assert low < np.sum(truth == 2) / 100 < high < low + 0.3 * truth.size / 100
    assert column(study.confusion, "area (ha)")[1].startswith(f"{area:.0f} ({int(low)}, ")
    answering(monkeypatch, tmp_path / "figure.png")
    click(w.figure)
    settle(w)
    assert Image.open(tmp_path / "figure.png").width == truth.shape[1]
    w.copy_methods.native.click()
    text = QApplication.clipboard().text()
    for words in ("randomized trees", "red, green and blue", "at 30 ", "Olofsson P", "Geurts P"):
        assert words in text


def test_a_map_from_separate_bands(viewer, dock, tmp_path, monkeypatch):
    show_window(viewer)
    for name in ("blue", "green", "red", "nir"):
        viewer.open(shared(f"cloud/{name}.tif"), plugin=None)
    truth = 1 + (tifffile.imread(shared("cloud/gt.tif")) > 0)
    w = dock("Segment texture")
    w.channel_axis.value = "layers"
    assert w.bands.value == ("blue", "green", "red", "nir")
    run(w)
    screenshot(viewer, "bands-1-first")
    w.paint.native.click()
    study = dock("Texture study")
    study.set_class(1, "clear")
    study.set_class(2, "cloud")
    study.pixel_size.value = "30 m"
    dab(study, w, True, truth, 3)
    dab(study, w, w.result.labels != truth, truth, 3)
    screenshot(viewer, "bands-2-painted")

    show_tab(study, "Accuracy")
    answering(monkeypatch, shared("cloud/gt.tif"))
    study.truth_file.native.click()
    settle(w, study)
    screenshot(viewer, "bands-3-accuracy")
    unpainted = w.scribbles.value.data == 0
    assert study.report.accuracy == agreement(w.result.labels[unpainted], truth[unpainted]) > 0.85
    answering(monkeypatch, tmp_path / "accuracy.csv")
    study.export.native.click()
    assert float(rows_of(tmp_path / "accuracy.csv")[-1]["kappa"]) == study.report.kappa

    click(w.table)
    assert dock("Measure regions").class_table.titles == ["name", "area (ha)", "share"]
    answering(monkeypatch, tmp_path / "regions.csv")
    click(w.csv)
    settle(w)
    screenshot(viewer, "bands-4-table")
    cloud = rows_of(tmp_path / "regions.csv")[1]
    assert (cloud["name"], float(cloud["area"])) == ("cloud", 900 * (w.result.labels == 2).sum())
