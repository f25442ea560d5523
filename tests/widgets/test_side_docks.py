"""Plots, the table, the comparison and the folder run."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.utils.theme import get_theme
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor
from qtpy.QtTest import QTest

from napari_regularity import load_settings, misclassification
from napari_regularity.methods.registry import METHODS
from napari_regularity.widgets import docks
from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import (
    TRUTH,
    agreement,
    close,
    drag,
    expected,
    field,
    is_refusal,
    pasted,
    run,
    settle,
    show_window,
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
    w.plots.native.click()
    plots, labels = dock("Texture plots"), viewer.layers["cells labels"]
    QTest.qWait(50)
    (line,), (automatic,) = plots.histogram.lines, w.result.thresholds
    assert line.value() == automatic
    drag_in(plots.histogram, automatic, 0.72)
    settle(w)
    assert w.thresholds.value == (line.value(),) == (pytest.approx(0.72, abs=0.02),)
    assert agreement(labels.data, expected(field(), thresholds=w.thresholds.value).labels) == 1
    plots.reset.native.click()
    settle(w)
    assert line.value() == automatic

    plots.tabs.setCurrentWidget(plots.log_log)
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
    viewer.layers.remove(cells)
    assert (plots.histogram.lines, plots.spot) == ([], None)
    close(viewer, plots)
    assert plots._on_mouse not in viewer.mouse_drag_callbacks


def test_a_time_series_gives_a_table_of_named_areas_per_frame(viewer, dock, w, tmp_path):
    stack = np.stack([field(), field(1, h=(0.3, 0.3))])
    viewer.add_image(
        stack, name="cells", scale=(1, 0.5, 0.5), units=("s", "um", "um"), axis_labels=tuple("tyx")
    )
    regions = dock("Region table")
    assert not regions.csv.enabled
    run(w)
    assert regions.table.rowCount() == 4
    regions.table.item(1, 1).setText("wound")
    settle(regions)
    labels = viewer.layers["cells labels"]
    assert labels.features["name"].tolist() == ["", "class 1", "wound"]
    run(w)
    assert regions.table.item(3, 1).text() == "wound"

    regions.save_table(tmp_path / "t.csv")
    settle(regions)
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["name"] == "wound"]
    assert [(row["t"], row["area_unit"]) for row in rows] == [("0", "µm²"), ("1", "µm²")]
    assert [float(row["area"]) for row in rows] == list((labels.data == 2).sum((1, 2)) / 4)
    assert float(rows[0]["h_low"]) < float(rows[0]["h"]) < float(rows[0]["h_high"])
    h, low, high = map(float, re.findall(r"-?[\d.]+", regions.table.item(1, 4).text()))
    assert h == pytest.approx(float(rows[0]["h"]), abs=0.005)
    assert 0 <= float(rows[0]["h_low"]) - low < 0.01
    assert 0 <= high - float(rows[0]["h_high"]) < 0.01
    w.save_settings(tmp_path / "s.json")
    assert load_settings(tmp_path / "s.json")["classes"].names[2] == "wound"

    (tmp_path / "file").touch()
    regions.save_table(tmp_path / "file" / "t.csv")
    settle(regions)
    assert is_refusal(regions)


def test_the_table_of_a_stack_shows_whole_intervals_on_a_small_screen(viewer, dock, w):
    show_window(viewer)
    viewer.add_image(np.stack([field(seed) for seed in range(4)]), name="cells")
    table = dock("Region table").table
    run(w)
    table.item(0, 1).setText("cell layer")
    QTest.qWait(300)
    assert table.columnWidth(4) >= table.sizeHintForColumn(4)
    assert table.horizontalHeader().length() <= table.viewport().width()


def test_outlines_of_a_coarse_level_are_in_the_pixels_of_the_full_image(viewer, dock, w, tmp_path):
    full = field(shape=(384, 512))
    viewer.add_image([full, full[::2, ::2]], name="cells")
    w.level.value = 1
    run(w)
    regions = dock("Region table")
    regions.save_outlines(tmp_path / "o.geojson")
    settle(regions)
    features = json.loads((tmp_path / "o.geojson").read_text())["features"]
    corners = np.concatenate([f["geometry"]["coordinates"][0] for f in features])
    assert (corners.min(0).tolist(), corners.max(0).tolist()) == ([0, 0], [512, 384])


def test_compare_gives_a_stack_to_flip_through_with_errors(viewer, cells, dock, w):
    cells.scale, cells.rotate = (2, 3), 20
    w.truth.value = viewer.add_labels(TRUTH)
    compare = dock("Compare settings")
    run(compare)
    stack = viewer.layers["cells comparison"]
    assert [candidate.method for candidate in compare.candidates] == [
        name for name, method in METHODS.items() if not (method.chooses or method.needs_strokes)
    ]
    for candidate, labels in zip(compare.candidates, stack.data, strict=True):
        assert agreement(labels, expected(field(), method=candidate.method).labels) > 0.995
        assert candidate.error == pytest.approx(misclassification(labels, TRUTH))
    np.testing.assert_allclose(stack.data_to_world((0, 5, 9))[1:], cells.data_to_world((5, 9)))

    compare.vary.value, w.smoothness.value = "smoothness", 1.0
    run(compare)
    assert [c.smoothness for c in compare.candidates][::4] == [0.25, 1, 4]
    assert viewer.dims.current_step[0] == 4
    viewer.dims.set_current_step(0, 6)
    assert compare.choices.currentItem().text().startswith("tv, smoothness 2:")
    compare.use.native.click()
    settle(w)
    assert w.smoothness.value == 2
    assert agreement(viewer.layers["cells labels"].data, stack.data[6]) > 0.995
    assert not stack.visible


def test_the_folder_run_uses_the_classes_of_the_dock(viewer, cells, dock, w, tmp_path, recwarn):
    tifffile.imwrite(tmp_path / "rough.tif", np.pad(field(1, h=(0.3, 0.3)), 32))
    (tmp_path / "broken.tif").write_bytes(b"II*\0")
    run(w)
    folder = dock("Segment folder")
    run(folder)
    assert is_refusal(folder, "Choose the folder")
    folder.inputs.value, folder.out.value = tmp_path, tmp_path / "out"
    run(folder)
    assert "1 segmented, 1 failed" in folder.status.value
    assert "broken.tif" in folder.status.value
    assert "flat" in folder.status.value
    assert not [caught for caught in recwarn if "flat" in str(caught.message)]
    assert (
        agreement(tifffile.imread(tmp_path / "out" / "rough_labels.tif")[32:-32, 32:-32], 1) > 0.98
    )
    assert (tmp_path / "out" / "regions.csv").exists()

    folder.ranking.setCurrentRow(0)
    folder.ranking.itemClicked.emit(folder.ranking.item(0))
    settle(w)
    written = tifffile.imread(tmp_path / "out" / "rough_labels.tif")
    np.testing.assert_array_equal(pasted(viewer, w).labels, written)


def test_side_docks_work_without_the_main_dock_and_do_not_reopen_it(viewer, cells, dock, w):
    run(w)
    plots, compare, workspace = (
        dock("Texture plots"),
        dock("Compare settings"),
        get_workspace(viewer),
    )
    close(viewer, w)
    plots.histogram.dragged.emit((0.7,))
    until(lambda: not workspace.session.runner.is_busy)
    labels = viewer.layers["cells labels"]
    assert agreement(labels.data, expected(field(), thresholds=(0.7,)).labels) == 1

    compare.vary.value = "smoothness"
    run(compare)
    compare.choices.setCurrentRow(0)
    compare.use.native.click()
    until(lambda: not workspace.session.runner.is_busy)
    assert not any("Segment texture" in title for title in viewer.window.dock_widgets)
    again = dock("Segment texture")
    assert again.thresholds.value == (0.7,)
    assert again.smoothness.value == again.result.smoothness == compare.candidates[0].smoothness


def test_no_dock_knows_another():
    """They import only their bases, and cannot get hold of one another."""
    paths = list(Path(docks.__file__).parent.glob("*.py"))
    titled = [
        path
        for path in paths
        if re.search(
            r"^class \w+\(\w*Dock\b.*\n(.*\n){,4}    title = ", path.read_text("utf-8"), re.M
        )
    ]
    assert len(titled) >= 7
    for path in Path(docks.__file__).parents[1].rglob("*.py"):
        text = path.read_text("utf-8")
        assert not [other for other in titled if f"widgets.docks.{other.stem} import" in text]
        if path.name not in ("base.py", "demo.py"):
            assert not re.search("dock_widget", text), path


def test_the_result_and_its_table_have_the_colours_of_the_scribbles(viewer, cells, dock, w):
    colours = {1: "red", 2: "lime", None: "transparent"}
    w.scribbles.value = viewer.add_labels(TRUTH * (np.arange(256) % 32 < 4), colormap=colours)
    run(w)
    assert tuple(viewer.layers["cells labels"].get_color(2)) == (0, 1, 0, 1)
    swatch = dock("Region table").table.item(0, 0).data(Qt.ItemDataRole.DecorationRole)
    assert swatch.name() == "#ff0000"
