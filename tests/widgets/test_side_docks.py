"""Plots, the table, the comparison and the folder run."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.utils.theme import get_theme
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor, QTextDocument
from qtpy.QtTest import QTest

from napari_regularity import load_settings, misclassification
from napari_regularity.methods.registry import METHODS
from napari_regularity.widgets import docks
from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import (
    TRUTH,
    agreement,
    click,
    click_row,
    close,
    column,
    drag,
    expected,
    field,
    is_refusal,
    names,
    pasted,
    rows_of,
    run,
    settle,
    show_tab,
    show_window,
    strokes,
    type_in_cell,
    until,
)


def drag_in(chart, start, stop):
    view = chart.getViewBox()
    height = np.mean(view.viewRange()[1])
    ends = (chart.mapFromScene(view.mapViewToScene(QPointF(x, height))) for x in (start, stop))
    drag(chart.viewport(), *ends)


def test_dragging_a_threshold_or_the_scales_moves_the_result(viewer, cells, dock, w):
    show_window(viewer)
    run(w)
    click(w.table)
    m, labels = dock("Measure regions"), viewer.layers["cells labels"]
    show_tab(m, "Histogram")
    plots = m.plots
    QTest.qWait(50)
    (line,), (automatic,) = plots.histogram.lines, w.result.thresholds
    assert line.value() == automatic
    drag_in(plots.histogram, automatic, 0.72)
    settle(w)
    assert w.thresholds.value == (line.value(),) == (pytest.approx(0.72, abs=0.02),)
    assert agreement(labels.data, expected(field(), thresholds=w.thresholds.value).labels) == 1
    click(plots.reset)
    settle(w, m)
    assert line.value() == automatic

    show_tab(m, "Log-log")
    QTest.qWait(50)
    drag_in(plots.log_log, 4.4, 3.3)
    settle(w)
    assert w.scales.value == w.result.scales == (1, 3)

    canvas = viewer.window._qt_viewer.canvas.native
    QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center())
    until(lambda: plots.spot, 10)
    assert plots.spot.h == pytest.approx(0.8, abs=0.1)

    for theme in ("light", "dark"):
        viewer.theme = theme
        assert plots.log_log.backgroundBrush().color() == QColor(
            get_theme(theme).background.as_hex()
        )
    viewer.window._qt_window.hide()  # with Mesa, napari crashes on drawing the labels alone
    viewer.layers.remove(cells)
    assert (plots.histogram.lines, plots.spot) == ([], None)
    close(viewer, m)
    assert plots.on_mouse not in viewer.mouse_drag_callbacks


def test_a_time_series_gives_a_table_of_named_areas_per_frame(viewer, dock, w, tmp_path):
    stack = np.stack([field(), field(1, h=(0.3, 0.3))])
    viewer.add_image(
        stack, name="cells", scale=(1, 0.5, 0.5), units=("s", "um", "um"), axis_labels=tuple("tyx")
    )
    regions = dock("Measure regions")
    assert not regions.export.enabled
    run(w)
    type_in_cell(regions.class_table, 1, "name", "wound")
    settle(regions)
    labels = viewer.layers["cells labels"]
    assert labels.features["name"].tolist() == ["", "class 1", "wound"]
    run(w)
    assert column(regions.class_table, "name") == ["class 1", "wound"] * 2

    regions.save_table(tmp_path / "t.csv")
    settle(regions)
    w.save_table(tmp_path / "same.csv")
    settle(w)
    assert rows_of(tmp_path / "t.csv") == rows_of(tmp_path / "same.csv")
    rows = [row for row in rows_of(tmp_path / "t.csv") if row["name"] == "wound"]
    assert [(row["t"], row["area_unit"]) for row in rows] == [("0", "µm²"), ("1", "µm²")]
    assert [float(row["area"]) for row in rows] == list((labels.data == 2).sum((1, 2)) / 4)
    assert float(rows[0]["h_low"]) < float(rows[0]["h"]) < float(rows[0]["h_high"])
    h, low, high = map(float, re.findall(r"-?[\d.]+", column(regions.class_table, "h (95 %)")[1]))
    assert h == pytest.approx(float(rows[0]["h"]), abs=0.005)
    assert 0 <= float(rows[0]["h_low"]) - low < 0.01
    assert 0 <= high - float(rows[0]["h_high"]) < 0.01
    w.save_settings(tmp_path / "s.json")
    assert load_settings(tmp_path / "s.json")["classes"].names[2] == "wound"

    (tmp_path / "file").touch()
    regions.save_table(tmp_path / "file" / "t.csv")
    settle(regions)
    assert is_refusal(regions)


def test_outlines_of_a_coarse_level_are_in_the_pixels_of_the_full_image(viewer, dock, w, tmp_path):
    full = field(shape=(384, 512))
    viewer.add_image([full, full[::2, ::2]], name="cells")
    w.level.value = 1
    run(w)
    w.save_outlines(tmp_path / "o.geojson")
    settle(w)
    features = json.loads((tmp_path / "o.geojson").read_text())["features"]
    corners = np.concatenate([f["geometry"]["coordinates"][0] for f in features])
    assert (corners.min(0).tolist(), corners.max(0).tolist()) == ([0, 0], [512, 384])


def test_one_click_compares_the_papers_methods_as_pictures_and_leaves_no_slider(viewer, cells, w):
    w.truth.value = viewer.add_labels(TRUTH)
    w.compare.native.click()
    settle(w)
    assert (names(viewer), viewer.dims.ndim) == (["cells", "TRUTH"], 2)
    captions = [button.text().split() for button in w.splits.buttons]
    assert [method for method, *_ in captions] == ["smooth", "tv", "tvw", "potts"]
    for button, (method, percent, _) in zip(w.splits.buttons, captions, strict=True):
        button.click()
        settle(w)
        labels = viewer.layers["cells labels"].data
        assert (w.method.value, button.isChecked()) == (method, True)
        assert agreement(labels, expected(field(), method=method).labels) > 0.995
        assert float(percent) == pytest.approx(100 * misclassification(labels, TRUTH), abs=0.1)

    w.method.value, w.vary.value, w.smoothness.value = "tv", "smoothness", 1.0
    w.compare.native.click()
    settle(w)
    assert [button.text().split()[0] for button in w.splits.buttons][::4] == ["0.25", "1", "4"]
    w.splits.buttons[6].click()
    settle(w)
    assert w.smoothness.value == w.result.smoothness == 2

    w.vary.value = "all"
    w.compare.native.click()
    settle(w)
    assert len(w.splits.buttons) == sum(
        not (m.chooses or m.needs_strokes) for m in METHODS.values()
    )


def test_the_folder_run_uses_the_classes_of_the_dock(viewer, cells, dock, w, tmp_path, recwarn):
    tifffile.imwrite(tmp_path / "rough.tif", np.pad(field(1, h=(0.3, 0.3)), 32))
    (tmp_path / "broken.tif").write_bytes(b"II*\0")
    run(w)
    folder = dock("Texture study")
    run(folder)
    assert is_refusal(folder, "Choose the folder")
    folder.inputs.value, folder.out.value = tmp_path, tmp_path / "out"
    run(folder)
    assert "1 segmented, 1 failed" in folder.status.value
    assert "broken.tif" in folder.status.value
    assert "flat" in column(folder.image_list, "image", Qt.ItemDataRole.ToolTipRole)[0]
    assert not [caught for caught in recwarn if "flat" in str(caught.message)]
    assert (
        agreement(tifffile.imread(tmp_path / "out" / "rough_labels.tif")[32:-32, 32:-32], 1) > 0.98
    )
    assert (tmp_path / "out" / "regions.csv").exists()

    click_row(folder.image_list, 0)
    settle(w)
    written = tifffile.imread(tmp_path / "out" / "rough_labels.tif")
    np.testing.assert_array_equal(pasted(viewer, w).labels, written)


def test_run_all_follows_the_studys_folder(viewer, dock, w, tmp_path):
    study = dock("Texture study")
    for name, seed in (("a", 0), ("b", 1)):
        (folder := tmp_path / name).mkdir()
        tifffile.imwrite(folder / "A1.tif", field(seed))
        study.open_folder(folder)
        settle(study)
        study.run_all.native.click()
        assert (study.inputs.value, study.out.value) == (folder, folder / "results")
        run(study)
        assert not is_refusal(study), study.status.value
        labels = tifffile.imread(folder / "results" / "A1_labels.tif")
        assert agreement(labels, w.result.labels) > 0.995
    viewer.open(tmp_path / "a" / "A1.tif")
    w.image.reset_choices()
    assert [w.image.native.itemText(n) for n in range(2)] == ["b/A1.tif", "a/A1.tif"]


def test_names_with_markup_stay_text(viewer, dock, w, tmp_path):
    name = "<h1>A&B"
    tifffile.imwrite(tmp_path / f"{name}.tif", field())
    study, m = dock("Texture study"), dock("Measure regions")
    study.open_folder(tmp_path)
    study.paint(1)
    study.set_class(1, name)
    w.scribbles.value.data = strokes().astype(np.uint8)
    settle(study, m)
    assert column(m.class_table, "name")[0] == column(study.image_list, "image")[0] == name
    study.remove_class.native.click()
    show_tab(m, "Log-log")
    for shown in (
        study.status.value,
        column(study.image_list, "image", Qt.ItemDataRole.ToolTipRole)[0],
        m.plots.log_log.legend.items[0][1].text,
    ):
        (document := QTextDocument()).setHtml(shown)
        assert name in document.toPlainText()


def test_side_docks_work_without_the_main_dock_and_do_not_reopen_it(viewer, cells, dock, w):
    run(w)
    m, runner = dock("Measure regions"), get_workspace(viewer).session.runner
    close(viewer, w)
    m.plots.histogram.dragged.emit((0.7,))
    until(lambda: not runner.is_busy)
    labels = viewer.layers["cells labels"]
    assert agreement(labels.data, expected(field(), thresholds=(0.7,)).labels) == 1
    assert not any("Segment texture" in title for title in viewer.window.dock_widgets)
    assert dock("Segment texture").thresholds.value == (0.7,)


def test_no_dock_knows_another():
    """They import only their bases, and cannot get hold of one another."""
    package = Path(docks.__file__).parents[1]
    titled = re.findall(
        r"(widgets\.docks\.\w+):", (package.parent / "napari.yaml").read_text("utf-8")
    )
    assert len(titled) == 5
    for path in package.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not [module for module in titled if f"{module} import" in text]
        if path.name not in ("base.py", "demo.py"):
            assert not re.search("dock_widget", text), path


def test_the_result_and_its_table_have_the_colours_of_the_scribbles(viewer, cells, dock, w):
    colours = {1: "red", 2: "lime", None: "transparent"}
    w.scribbles.value = viewer.add_labels(TRUTH * (np.arange(256) % 32 < 4), colormap=colours)
    run(w)
    assert tuple(viewer.layers["cells labels"].get_color(2)) == (0, 1, 0, 1)
    swatch = column(dock("Measure regions").class_table, "name", Qt.ItemDataRole.DecorationRole)[0]
    assert swatch.pixmap(8).toImage().pixelColor(1, 1).name() == "#ff0000"
