"""In a real viewer, each stroke corrects the result before it, and all routes give its labels."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt

from napari_regularity import phantom
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace
from tests.batch.folders import command
from tests.widgets.driving import (
    TRUTH,
    click_row,
    column,
    expected,
    field,
    names,
    pasted,
    rows_of,
    run,
    settle,
    show_tab,
    strokes,
)

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")

H = (0.45, 0.6)


def dab(w, spot, label):
    """Paint, and return the labels that follow."""
    w.scribbles.value.paint(spot, label)
    settle(w)
    return w.result.labels


def start_painting(w, labels=None):
    w.paint.clicked()
    if labels is not None:
        w.scribbles.value.data = labels.astype(np.uint8)
    w.scribbles.value.brush_size = 11
    settle(w)


def test_strokes_correct_the_result_and_undo_and_erasing_leave_no_trace(viewer, dock):
    image = viewer.add_image(field(h=H), name="cells").data
    start_painting(w := dock("Segment texture"), strokes())
    layer, first = w.scribbles.value, w.result
    second = dab(w, (20, 20), 1)
    corrected = expected(image, method="trained", scribbles=layer.data, previous=first).labels
    np.testing.assert_array_equal(second, corrected)
    assert (second != expected(image, method="trained", scribbles=layer.data).labels).any()
    np.testing.assert_array_equal(pasted(viewer, w).labels, second)

    third = dab(w, (170, 20), 1)
    layer.undo()
    settle(w)
    np.testing.assert_array_equal(viewer.layers["cells labels"].data, second)
    assert (dab(w, (20, 240), 2) != second)[layer.data == 0].sum() > 60  # The wrong one spreads.
    dab(w, (170, 20), 1)
    np.testing.assert_array_equal(dab(w, (20, 240), 0), third)

    w.probabilities.value = True
    settle(w)
    shown = [viewer.layers[f"cells probability {label}"].data for label in (1, 2)]
    np.testing.assert_array_equal(np.argmax(shown, axis=0) + 1, third)
    assert viewer.layers.selection.active is layer
    w.probabilities.value = False
    settle(w)
    assert "cells probability 1" not in names(viewer)


def test_a_project_has_the_same_labels_in_a_run_in_the_command_and_when_reopened(
    viewer, dock, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for n in range(3):
        tifffile.imwrite(f"in/{n}.tif", (1 + n) * field(n, h=H) + n)
    w, study_dock, study = dock("Segment texture"), dock("Texture study"), get_study(viewer)
    study.open_folder(tmp_path / "in")
    w.mask.value = viewer.add_labels(np.tile(np.arange(256) >= 30, (len(TRUTH), 1)).astype("u1"))
    start_painting(w, strokes())
    dab(w, (96, 112), 1)  # which the model would overrule
    study.step(1)
    start_painting(w)
    dab(w, (20, 20), 1)
    dab(w, (96, 128), 2)
    click_row(study_dock.class_list, 0, study_dock.class_list.titles.index("ignore"))

    def look_at_each():
        found = {}
        for entry in study.entries:
            study.open(entry)
            run(w)
            found[entry.stored.name] = w.result.labels
        return found

    shown = look_at_each()
    assert (shown["0"][96, 112], shown["0"][:, :30].any()) == (1, False)
    w.save_project("p.regularity")
    show_tab(study_dock, "Run")
    run(study_dock)
    assert [row["share"] for row in rows_of(tmp_path / "in/results/regions.csv")[:2]] == ["", "1.0"]
    command("segment in -o out --settings p.regularity")
    further = dab_on_first(study, w)

    record = json.loads(Path("p.regularity").read_text())
    record["images"].reverse()
    Path("p.regularity").write_text(json.dumps(record))
    get_workspace(viewer).previous = None
    w.load_project("p.regularity")
    settle(w)
    for name, labels in look_at_each().items():
        np.testing.assert_array_equal(labels, shown[name])
        for folder in ("in/results", "out"):
            np.testing.assert_array_equal(tifffile.imread(f"{folder}/{name}_labels.tif"), labels)
    w.save_project("p.regularity")
    assert "3 finished earlier" in command("segment in -o in/results --settings p.regularity")
    np.testing.assert_array_equal(dab_on_first(study, w), further)


def dab_on_first(study, w):
    study.open(next(entry for entry in study.entries if entry.stored.name == "0"))
    start_painting(w)
    return dab(w, (170, 240), 1)


def test_a_class_of_any_result_can_be_ignored(viewer, dock, w):
    truth = phantom("three_regions", TRUTH.shape)
    viewer.add_image(field(layout="three_regions", h=(0.1, 0.5, 0.9)), name="cells")
    w.n_classes.value, w.truth.value = 3, viewer.add_labels(truth)
    run(w)
    table, space = dock("Texture study").class_list, get_workspace(viewer)
    click_row(table, 0, table.titles.index("ignore"))
    ticks = column(table, "ignore", Qt.ItemDataRole.CheckStateRole)
    assert [tick == Qt.CheckState.Checked for tick in ticks] == [True, False, False]
    assert w.scribbles.value is None
    for _ in range(2):  # at once, and after a further run
        labels = w.result.labels
        areas = np.bincount(labels.ravel())[2:]
        shares = viewer.layers["cells labels"].features["share"][1:]
        np.testing.assert_allclose(shares, [np.nan, *(areas / areas.sum())])
        np.testing.assert_array_equal(w.result.regions["share"], shares)
        counted = (labels != 1) & (truth != 1)
        assert space.outcome.assessment.accuracy == np.mean((labels == truth)[counted])
        run(w)
    assert pasted(viewer, w).classes.ignored == [1]
