"""Click, pick, paint."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QScrollArea
from skimage import data

from napari_regularity.widgets.model import painting
from napari_regularity.widgets.model.study import get_study
from tests.widgets.driving import (
    agreement,
    expected,
    field,
    finish,
    pasted,
    run,
    settle,
    show_window,
    strokes,
    type_in_cell,
)


def test_click_pick_and_paint_on_a_small_screen(viewer, dock):
    tissue = data.immunohistochemistry()[:256, :320]
    show_window(viewer)
    viewer.add_image(tissue, name="tissue")
    w = dock("Segment texture")
    assert (w.method.value, w.smoothness.native.isVisibleTo(w.native)) == ("auto", False)
    defaults = w.options_in_use()
    run(w)
    first, labels = expected(tissue, method="auto"), viewer.layers["tissue labels"]
    np.testing.assert_array_equal(labels.data, first.labels)
    assert first.reason in w.status.value
    assert "means little" not in w.status.value
    assert len(w.splits.buttons) == 1 + len(first.alternatives) > 1
    QTest.qWait(50)
    area = w.native.findChild(QScrollArea)
    assert area.widget().height() <= area.viewport().height()

    for number, arguments in [*enumerate(first.alternatives, 1)][:2]:
        w.splits.buttons[number].click()
        settle(w)
        assert {name: w.options_in_use()[name] for name in arguments} == arguments
        assert agreement(labels.data, expected(tissue, **arguments).labels) > 0.99
        assert w.splits.buttons[number].isChecked()
    w.method.value = "auto"
    assert w.options_in_use() == defaults

    w.paint.native.click()
    scribbles, study = w.scribbles.value, dock("Texture study")
    type_in_cell(study.class_list, 1, "name", "stroma")
    settle(study)
    scribbles.paint((100, 100), 1)
    canvas = viewer.window._qt_viewer.canvas.native
    QTest.keyClick(canvas, Qt.Key.Key_2)
    assert (scribbles.selected_label, scribbles.mode) == (2, "paint")
    assert study.class_list.current_row == 1
    scribbles.paint((220, 290), 2)
    settle(w)
    assert w.method.value == w.result.method == "trained"
    assert labels.features["name"].tolist() == ["", "class 1", "stroma"]
    assert agreement(pasted(viewer, w).labels, labels.data) > 0.995
    study.set_class(2, colour="#ff0000")
    assert tuple(labels.get_color(2)) == tuple(scribbles.get_color(2)) == (1, 0, 0, 1)
    QTest.keyClick(study.class_list, Qt.Key.Key_1)
    assert scribbles.selected_label == 1


def test_after_a_run_the_slider_tunes_what_was_chosen(model, space):
    model.add_image(data.immunohistochemistry()[:192, :192])
    space.session.run()
    chosen = finish(space).result
    space.edit("smoothness", 1.1 * chosen.smoothness)
    space.session.run()
    assert space.settings["method"] == chosen.method != "tv"
    assert agreement(finish(space).result.labels, chosen.labels) > 0.95


@pytest.mark.parametrize("given", [{"thresholds": (0.6,)}, {"brightness": True}, {"smoothness": 2}])
def test_a_setting_without_a_method_does_what_it_does_in_python(model, space, given):
    model.add_image(field())
    space.edit(*next(iter(given.items())))
    space.session.run()
    wanted = expected(field(), method="auto", **given)
    assert finish(space).result.method == wanted.method
    np.testing.assert_array_equal(space.outcome.result.labels, wanted.labels)


def test_the_dock_offers_unsaved_strokes_back(model, space, viewer, cells, dock):
    get_study(model)
    model.add_image(field(), name="cells")
    painting.paint(space, 1)
    space.inputs.annotations["scribbles"].data = strokes()
    model.layers.clear()
    w = dock("Segment texture")
    assert w.offer.isVisibleTo(w.native)
    assert "Strokes on cells were not saved" in w.offer.text()
    w.offer.linkActivated.emit("restore")
    settle(w)
    np.testing.assert_array_equal(w.scribbles.value.data, strokes())
    assert (w.result.method, w.offer.isVisibleTo(w.native)) == ("trained", False)


def test_the_two_maps_of_h_do_not_overwrite_each_other(viewer, cells, dock, w):
    run(dock("Estimate regularity"))
    raw = viewer.layers["cells regularity"]
    before = raw.data.copy()
    run(w)
    np.testing.assert_array_equal(raw.data, before)
    np.testing.assert_array_equal(
        viewer.layers["cells denoised regularity"].data, w.result.regularity
    )
    assert raw.visible
