"""The three main docks, as a new user or a script drives them."""

import json
import math
import re
from pathlib import Path

import npe2
import numpy as np
import pytest
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QSlider, QTabBar
from scipy import ndimage

from napari_regularity import estimate_regularity, misclassification, phantom, synthesize
from napari_regularity.widgets.demo import segment_sample
from napari_regularity.widgets.layers.selection import get_camera, shows_everything
from tests.shared_data import shared
from tests.widgets.driving import (
    PLUGIN,
    TRUTH,
    expected,
    field,
    is_refusal,
    names,
    run,
    settle,
    show_tab,
    show_window,
    until,
)

MANIFEST = Path(__file__).parents[2] / "napari.yaml"


def test_the_demo_segments_its_sample_and_shows_the_error(viewer):
    w = segment_sample(viewer)
    settle(w)
    error = misclassification(*(viewer.layers[f"ellipse {n}"].data for n in ("labels", "truth")))
    assert 0 < error < 0.02
    assert f"{100 * error:.2f} %" in w.status.value

    viewer.add_image(field(), name="own")
    run(w)
    assert (w.image.value.name, w.truth.value) == ("own", None)
    assert misclassification(viewer.layers["own labels"].data, TRUTH) < 0.03


def test_the_demo_shows_its_whole_sample_beside_the_dock(viewer):
    show_window(viewer)
    viewer.window.resize(1000, 900)
    settle(segment_sample(viewer))
    assert 512 * get_camera(viewer).zoom <= min(viewer.window._qt_viewer.canvas.size)


def test_one_click_gives_what_python_gives(viewer, cells, w):
    w.confidence.value = True
    w.run.clicked()
    settle(w)
    result = expected(field())
    assert names(viewer) == ["cells", "cells regularity", "cells confidence", "cells labels"]
    for name in ("labels", "regularity", "confidence"):
        layer = viewer.layers[f"cells {name}"]
        np.testing.assert_array_equal(layer.data, getattr(result, name))
        record = json.loads(json.dumps(layer.metadata[PLUGIN]))
        assert (record["version"], record["images"]) == (1, ["cells"])
        assert (record["settings"]["method"], record["smoothness"]) == ("tv", result.smoothness)
    np.testing.assert_array_equal(cells.data, field())
    assert (w.smoothness.value, w.smoothness.auto.value) == (result.smoothness, True)
    assert w.image.choices == (cells,)


def test_every_option_takes_plain_values_and_reaches_the_result(viewer, cells, w):
    for options in (
        {"method": "potts", "n_classes": 3, "smoothness": 1.2345678},
        {"method": "smooth", "smoothness": 300.5, "scales": (2, 4), "quantity": "coefficients"},
        {"n_classes": "auto", "wavelet": "db3", "gamma": 0.755, "weighting": "equal"},
        {"method": "tvw", "rho": 0.125, "calibrate": False, "thresholds": (0.3,), "min_area": 50},
        {"method": "signature", "brightness": True, "orientation": False},
    ):
        w.restore_defaults.native.click()
        w.method.value = "tv"
        for name, value in options.items():
            getattr(w, name).value = value
        run(w)
        result = expected(field(), **options)
        np.testing.assert_array_equal(viewer.layers["cells labels"].data, result.labels)
        np.testing.assert_array_equal(viewer.layers["cells regularity"].data, result.regularity)
        assert {name: getattr(w, name).value for name in options} == options
        assert w.smoothness.auto.value == ("smoothness" not in options)


def test_bad_values_are_refused_and_change_nothing(cells, w):
    before = w.options_in_use()
    for name, value, words in (
        ("n_classes", 1, "2 to 32"),
        ("n_classes", 33, "2 to 32"),
        ("smoothness", -1, "smoothness"),
        ("smoothness", math.nan, "smoothness"),
        ("method", "magic", "potts"),
        ("wavelet", "db0", "db2"),
        ("scales", (3, 2), "finest"),
    ):
        with pytest.raises(ValueError, match=words):
            getattr(w, name).value = value
    for text, words in (("0.7, 0.2", "rising"), ("low", "low")):
        type_in(w.thresholds, text)
        assert is_refusal(w, words)
    assert w.options_in_use() == before
    type_in(w.thresholds, "0.2; 0.7")
    type_in(w.eta, "10")
    assert (w.thresholds.value, w.eta.value) == ((0.2, 0.7), 10)


def type_in(control, text):
    edit = control[0].native
    edit.selectAll()
    edit.insert(text)
    edit.editingFinished.emit()


def test_hand_tuning_starts_from_the_chosen_smoothness(cells, w):
    run(w)
    chosen, slider = w.smoothness.value, w.smoothness.native.findChild(QSlider)
    slider.setValue(slider.value() + 1)
    assert not w.smoothness.auto.value
    assert chosen < w.smoothness.value < 1.07 * chosen
    w.method.native.activated.emit(0)
    assert w.smoothness.auto.value


def test_estimate_adds_the_map_with_a_perceptual_colour_map(viewer, cells, dock):
    w = dock("Estimate regularity")
    w.scales.value, w.wavelet.value = (1, 3), "db3"
    run(w)
    layer, h = (
        viewer.layers["cells regularity"],
        estimate_regularity(field(), scales=(1, 3), wavelet="db3"),
    )
    np.testing.assert_array_equal(layer.data, h)
    assert (layer.visible, layer.colormap.name) == (True, "viridis")
    (low, high), ends = layer.contrast_limits, np.quantile(h, [0.01, 0.99])
    assert low <= ends[0] < ends[1] <= high < low + 1.7 * np.ptp(ends)
    assert not hasattr(layer, "colorbar") or layer.colorbar.visible
    assert layer.metadata[PLUGIN]["settings"]["wavelet"] == "db3"

    w.live.value, w.calibrate.value = True, False
    settle(w)
    assert layer.data.mean() < h.mean()
    assert len(viewer.layers) == 2


def test_synthesize_from_a_phantom(viewer, dock):
    w = dock("Synthesize texture")
    w.phantom.value, w.shape.value, w.seed.value = "three_regions", (96, 128), 4
    settle(w)
    assert (len(w.h.value), names(viewer)) == (3, [])
    w.h.value = (0.8, 0.2, 0.5)
    w.aperture.value, w.blur.value, w.noise.value = "pixel", 0.5, 0.025
    run(w)
    layout = phantom("three_regions", (96, 128)) - 1
    sensor = {"aperture": "pixel", "blur": 0.5, "noise": 0.025}
    image = synthesize(np.array([0.8, 0.2, 0.5])[layout], seed=4, **sensor)
    np.testing.assert_array_equal(viewer.layers["texture"].data, image)
    np.testing.assert_array_equal(viewer.layers["texture truth"].data, np.array([3, 1, 2])[layout])
    with pytest.raises(ValueError, match="between 0 and 1"):
        w.h.value = (0.5, 1.0)


def test_synthesize_from_painted_labels(viewer, dock):
    painted = viewer.add_labels(np.zeros((96, 96), int), scale=(2, 3), translate=(5, 0))
    w = dock("Synthesize texture")
    w.painted.value = painted
    settle(w)
    assert len(w.h.value) == 1
    painted.brush_size = 40
    painted.paint((48, 48), 7)
    settle(w)
    run(w)
    np.testing.assert_array_equal(viewer.layers["texture truth"].data, 1 + (painted.data == 7))
    np.testing.assert_array_equal(viewer.layers["texture"].extent.world, painted.extent.world)
    assert dock("Segment texture").image.value is viewer.layers["texture"]


def is_in_view(widget):
    return widget.isVisible() and widget.visibleRegion().boundingRect() == widget.rect()


def rows_in_view(table):
    return table.viewport().visibleRegion().boundingRect().height() // table.rowHeight(0)


def test_five_docks_have_tooltips_and_fit_a_small_screen_on_a_stack_of_bands(viewer, dock):
    titles = [
        each.display_name for each in npe2.PluginManifest.from_file(MANIFEST).contributions.widgets
    ]
    assert len(titles) == 5
    show_window(viewer)
    stack = np.stack([[field(seed, (96, 128)) for seed in range(5)]] * 3)
    viewer.add_image(stack, axis_labels=tuple("tcyx"))
    docks = {title: dock(title) for title in reversed(titles)}
    w, study, m = (docks[f] for f in ("Segment texture", "Texture study", "Measure regions"))
    until(lambda: m.native.width() > 600)
    settle(*docks.values())
    assert shows_everything(viewer), "the docks must not cut off the image"
    w.image.value = viewer.layers[0]
    for each in (w, m, docks["Estimate regularity"], docks["Synthesize texture"]):
        run(each)
    for title, each in docks.items():
        each.native.parent().raise_()
        QTest.qWait(100)
        assert [c.name for c in each if len(c.tooltip) < 25 or "None" in c.tooltip] == []
        if each is study:
            show_tab(study, "Run")
        for control in (each.run, each.status, w.run, w.status, w.paint):
            assert is_in_view(control.native), (title, control.name)
    study.native.parent().raise_()
    for each, tab, table in (
        (study, "Classes", study.class_list),
        (m, "Classes", m.class_table),
        (m, "Objects", m.table),
    ):
        show_tab(each, tab)
        QTest.qWait(50)
        assert rows_in_view(table) >= 5
        assert is_in_view(each.status.native)
    window = viewer.window._qt_window
    assert (window.width(), window.height()) == (1366, 700)
    assert m.native.width() > 600 > w.native.width() + 200
    assert m.native.minimumSizeHint().width() < 560  # napari's own controls can be 60 wider
    for bar in (bar for bar in window.findChildren(QTabBar) if bar.isVisible()):
        for n in filter(bar.isTabVisible, range(bar.count())):
            assert bar.tabRect(n).width() > bar.fontMetrics().horizontalAdvance(bar.tabText(n))
            assert bar.tabRect(n).right() < bar.width()


def test_the_methods_lead_with_three_in_plain_words(w):
    texts = [w.method.native.itemText(n) for n in range(3)]
    assert texts == ["automatic", "from your strokes", "by roughness"]
    assert set(w.method.choices[2:6]) == {"smooth", "tv", "tvw", "potts"}


def test_outlines_leave_the_inside_of_regions_clear_and_start_no_run(viewer, cells, w):
    run(w)
    w.live.value = True
    settle(w)
    w.outlines.value = True
    assert not w.busy
    viewer.add_image(field(1), name="next")
    run(w)
    for name in ("cells labels", "next labels"):
        assert (viewer.layers[name].contour > 0, viewer.layers[name].opacity) == (True, 1)
    w.outlines.value = False
    assert (viewer.layers["next labels"].contour, viewer.layers["next labels"].opacity) == (0, 0.33)


def test_one_click_outlines_the_wound_in_each_frame(viewer, w):
    for path in sorted(shared("scratch-assay").glob("*.jpeg")):
        viewer.open(path)
        run(w)
        wound = viewer.layers[f"{path.stem} labels"].data == 1
        assert ndimage.label(wound)[1] == 1
        assert ndimage.label(~wound)[1] == 2
        assert wound[:, 720:800].mean() > 0.9  # a rim around the cells counts as cells
        assert not wound[:, np.r_[:350, 1200:1531]].any()


def test_the_script_in_the_manual_runs(viewer):
    page = (Path(__file__).parents[2] / "docs" / "docks" / "index.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, {"viewer": viewer})
    labels, truth = (viewer.layers[f"three regions {name}"].data for name in ("labels", "truth"))
    assert misclassification(labels, truth) < 0.05
