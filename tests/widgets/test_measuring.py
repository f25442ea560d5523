from xml.etree import ElementTree

import numpy as np
import pytest
import skimage.data
import tifffile
from napari.layers import Labels
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_regularity import estimate_regularity, synthesize
from napari_regularity.widgets.controls.table import object_columns
from napari_regularity.widgets.layers.selection import get_camera
from tests.objects import grid, measured
from tests.widgets.driving import (
    SHAPE,
    TRUTH,
    click_row,
    column,
    field,
    rows_of,
    run,
    settle,
    show_tab,
    strokes,
    until,
)


def test_labels_get_features_that_can_be_sorted_found_coloured_and_saved(viewer, dock, tmp_path):
    place = {"scale": (0.5, 0.5), "translate": (100, 0), "units": "um"}
    viewer.add_image(field(), name="cells", **place)
    labels = grid(SHAPE, 40) * 2
    labels[-5:, -5:] = 1
    own = {"index": [4, 2], "area": ["mine", "yours"]}
    layer = viewer.add_labels(labels, features=own, **place)
    m = dock("Measure regions")
    run(m)
    expected = measured(field(), labels, spacing=0.5)
    features = layer.features.iloc[expected["label"]]
    for name in ("label", "area", "h", "c2_low"):
        np.testing.assert_allclose(features[name], expected[name])
    assert layer.features["area (before)"][[2, 4]].tolist() == ["yours", "mine"]
    assert "21 objects" in m.status.value
    assert "1 too small" in m.status.value

    m.table.sortByColumn(m.table.titles.index("h (95 %)"), Qt.SortOrder.DescendingOrder)
    click_row(m.table, 0)
    assert layer.selected_label == expected["label"][np.nanargmax(expected["h"])]
    assert layer.get_value(get_camera(viewer).center[-2:], world=True) == layer.selected_label

    m.colour_by.value = "h"
    settle(m)
    colours = viewer.layers["cells objects by value"].data
    np.testing.assert_allclose(colours[labels == 2], expected["h"][1], rtol=1e-6)
    assert np.isnan(colours[labels < 2]).all()
    assert not layer.visible
    m.colour_by.value = None
    assert layer.visible

    m.save_table(tmp_path / "t.csv")
    settle(m)
    rows = rows_of(tmp_path / "t.csv")
    assert (rows[1]["area"], rows[1]["area_unit"], rows[1]["x (µm)"]) == ("400.0", "µm²", "9.75")
    run(m)
    assert layer.features["area (before)"][4] == "mine"


def test_no_labels_shapes_pieces_and_huge_labels(viewer, cells, dock):
    m = dock("Measure regions")
    run(m)
    whole = measured(field())
    assert m.measured.table["dimension"] == whole["dimension"]
    assert f"dimension {whole['dimension'][0]:.2f}, over 1 to 4 px" in m.status.value
    shapes = viewer.add_shapes([[0, 0], [50, 50]], shape_type="line")
    shapes.add_rectangles([[9.5, 9.5], [49.5, 59.5]])
    run(m)
    np.testing.assert_array_equal(shapes.features["area"], [np.nan, 2000])

    layer = m.objects.value = viewer.add_labels((grid(SHAPE, 60) > 0) * 10**9)
    run(m)
    assert layer.features["index"].tolist() == [0, 10**9]
    m.pieces.value = True
    run(m)
    pieces = viewer.layers["cells pieces"]
    assert pieces.features["area"][1:].tolist() == [3600] * 12 == [np.sum(pieces.data == 7)] * 12
    assert set(pieces.features["class"][1:]) == {10**9}

    m.objects.value = None
    run(m)
    assert m.measured.table["h"] == whole["h"]


def test_among_plain_slopes_only_blank_glass_has_a_warning_sign():
    tissue = skimage.data.immunohistochemistry()[:256, :256, 1]
    glass = np.random.default_rng(0).integers(238, 243, tissue.shape)
    table = measured(np.hstack([tissue, glass]), np.kron([[1, 2]], np.ones(tissue.shape, int)))
    h = object_columns(table | {"area_unit": ["px"]})[2]
    assert [h.text(row).split()[-1] for row in (0, 1)] == ["slope", "⚠"]


def test_every_plot_of_the_classes_has_the_corrections_that_the_table_has(viewer, cells, dock, w):
    run(w)
    layer = viewer.layers["cells labels"]
    layer.data = np.where(np.indices(SHAPE)[0] < 32, 3, layer.data).astype(np.uint8)
    settle(m := dock("Measure regions"))
    h = float(column(m.class_table, "h (95 %)")[2].split()[0])
    for title, chart in list(m.plots.charts.items())[:3]:
        show_tab(m, title)
        assert set(chart.columns["name"]) == {"class 1", "class 2", "class 3"}
    assert m.plots.log_log.columns["h"][-1] == pytest.approx(h, abs=0.005)
    shares = np.reshape(m.plots.histogram.columns["share"], (3, -1)).sum(axis=1)
    assert shares[2] == pytest.approx(32 / SHAPE[0], abs=0.005)


def test_it_starts_on_the_result_and_its_plots_follow_the_table_to_the_next_image(
    viewer, dock, w, tmp_path
):
    for seed in range(2):
        tifffile.imwrite(tmp_path / f"{seed}.tif", np.stack([field(seed), field(seed + 2)]))
    study = dock("Texture study")
    study.open_folder(tmp_path)
    w.method.value = "trained"
    study.paint(1)
    w.scribbles.value.data = np.stack([strokes()] * 2).astype(np.uint8)
    settle(w)
    m = dock("Measure regions")
    assert m.objects.value is viewer.layers["0 labels"]
    assert "h (95 %)" not in m.class_table.titles
    m.show_h.value = True
    assert column(m.class_table, "h (95 %)")[1].startswith("0.")

    show_tab(m, "Series")
    layer = viewer.layers["0 labels"]
    layer.brush_size = 60
    layer.paint((1, 40, 40), 2)
    settle(m)
    assert m.plots.series.columns["area (px)"][2:] == (layer.data == 2).sum((1, 2)).tolist()
    study.next.native.click()
    settle(study, m)
    assert m.tabs.currentWidget() is m.plots.series
    layer = viewer.layers["1 labels"]
    assert m.plots.series.columns["area (px)"][2:] == (layer.data == 2).sum((1, 2)).tolist()

    run(m)
    click_row(m.table, 1)
    show_tab(m, "Spectrum")
    assert set(m.plots.spectrum.columns["name"]) == {"label 2"}
    study.open_folder(tmp_path)
    study.previous.native.click()
    until(lambda: not (study.busy or m.busy) and m.measured)
    assert (m.tabs.currentWidget(), m.objects.value.name) == (m.plots.spectrum, "0 labels")
    assert m.measured.request.selection.layer.name == "0"


def test_a_mask_of_32_bit_integers_that_napari_opens_as_labels(viewer, cells, dock, w, tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", (TRUTH == 2).astype(np.int32))
    (mask,) = viewer.open(tmp_path / "mask.tif")
    assert isinstance(mask, Labels)
    run(m := dock("Measure regions"))
    assert m.measured.table["pixels"].tolist() == [(TRUTH == 2).sum()]
    w.mask.value = mask
    run(w)
    np.testing.assert_array_equal(w.result.labels > 0, TRUTH == 2)


def test_the_correction_and_its_curve(viewer, dock, w):
    truth = np.repeat([[1, 2]], 200, axis=1).repeat(300, axis=0)
    viewer.add_image(synthesize(np.array([0.3, 0.8])[truth - 1], seed=0, noise=0.12))
    viewer.add_labels(truth)
    m = dock("Measure regions")
    run(m)
    np.testing.assert_allclose(m.measured.table["h"], [0.3, 0.8], atol=0.08)
    click_row(m.table, 1)
    show_tab(m, "Log-log")
    of_the_object = m.plots.log_log.columns
    m.copy_methods.native.click()
    assert "white noise" in QApplication.clipboard().text()

    run(w)
    show_tab(m, "Classes")
    show_tab(m, "Log-log")
    for drawn in (of_the_object, {k: v[-5:] for k, v in m.plots.log_log.columns.items()}):
        np.testing.assert_allclose(drawn["fitted"], drawn["log2_amplitude"], atol=0.15)
        assert drawn["log2_amplitude"][0] > drawn["power_law"][0] + 0.5
        np.testing.assert_allclose(np.diff(drawn["power_law"]), 0.8, atol=0.1)


def test_a_synthesized_multifractal_is_split_and_has_its_spectrum(viewer, dock, w):
    made = dock("Synthesize texture")
    made.h.value, made.c2.value = (0.6, 0.6), (-0.02, -0.08)
    run(made)
    truth = viewer.layers["texture truth"].data
    np.testing.assert_array_equal(
        viewer.layers["texture"].data,
        synthesize(np.full(truth.shape, 0.6), c2=np.array([-0.02, -0.08])[truth - 1], seed=0),
    )
    w.method.value = "multifractal"
    run(w)
    show_tab(plots := dock("Measure regions"), "Spectrum")
    exponents = np.reshape(plots.plots.spectrum.columns["exponent"], (2, -1))
    np.testing.assert_allclose(np.ptp(exponents, axis=1), 4 * np.sqrt([0.02, 0.08]), rtol=0.15)
    plots.copy_methods.native.click()
    text = QApplication.clipboard().text()
    for fact in ("multifractal", f"{w.result.smoothness:.3g}", "db2", "napari-regularity 0."):
        assert fact in text
    assert "doi:10.1109/TCI.2016.2594139" in text


def test_a_wound_closes_in_real_units_and_every_plot_is_saved(viewer, dock, w, tmp_path):
    widths = 120 - 8 * np.arange(11)
    wound = np.abs(np.arange(256) - 127.5) < widths[:, None, None] / 2 + np.zeros((128, 1))
    frames = [synthesize(np.where(inside, 0.2, 0.8), seed=n) for n, inside in enumerate(wound)]
    axes = {"scale": (1800, 2, 2), "units": ("s", "um", "um"), "axis_labels": "tyx"}
    viewer.add_image(np.stack(frames), **axes)
    w.method.value = "tv"
    run(w)
    show_tab(m := dock("Measure regions"), "Series")
    assert "class 1 is a band" in m.status.value
    rate, unit = m.status.value.rstrip(".").split()[-2:]
    assert (float(rate), unit) == (pytest.approx(32, rel=0.1), "µm/h")
    for quantity, title, expected, within in (
        ("area", "area (µm²)", 512 * widths, 5000), ("h", "h", 0.2, 0.1),
        ("width", "width (µm)", 2 * widths, 20),
    ):  # fmt: skip
        m.quantity.value = quantity
        settle(m)
        m.save_plot(tmp_path / "series.csv")
        rows = [row for row in rows_of(tmp_path / "series.csv") if row["name"] == "class 1"]
        assert [float(row["time (h)"]) for row in rows] == [n / 2 for n in range(11)]
        np.testing.assert_allclose([float(row[title]) for row in rows], expected, atol=within)

    for tab, word in enumerate(("denoised h", "amplitude", "dimension", "width"), 2):
        m.tabs.setCurrentIndex(tab)
        settle(m)
        for kind in ("svg", "png", "csv"):
            m.save_plot(tmp_path / f"plot.{kind}")
        assert word in "".join(ElementTree.parse(tmp_path / "plot.svg").getroot().itertext())
        pixels = np.array(Image.open(tmp_path / "plot.png").convert("RGB"))
        assert pixels[0, 0].tolist() == [255] * 3
        assert np.ptp(pixels, axis=-1).max() > 100  # a class's colour
        assert rows_of(tmp_path / "plot.csv")[0]["name"] == "class 1"
    with pytest.raises(ValueError, match=r"\.svg, \.png or \.csv"):
        m.save_plot(tmp_path / "plot.doc")


def test_the_map_is_denoised_live(viewer, cells, dock):
    e = dock("Estimate regularity")
    e.live.value, e.denoise.value = True, "tgv"
    settle(e)
    layer = viewer.layers[-1]
    np.testing.assert_array_equal(layer.data, estimate_regularity(field(), denoise="tgv"))
    assert np.abs(layer.data - np.array([0.3, 0.8])[TRUTH - 1]).mean() < 0.08
    e.smoothness.value = chosen = e.smoothness.value / 2
    settle(e)
    expected = estimate_regularity(field(), denoise="tgv", smoothness=chosen)
    np.testing.assert_array_equal(layer.data, expected)
    e.copy_methods.native.click()
    assert "Bredies K" in QApplication.clipboard().text()


def test_every_method_has_its_paragraph(cells, w):
    for method in ("smooth", "tvw", "potts", "signature"):
        w.method.value = method
        run(w)
        w.copy_methods.native.click()
        paragraph, references = QApplication.clipboard().text().split("\n\n")
        assert f"method {method}," in paragraph
        assert ("wavelet leaders" in paragraph) == (method != "signature")
        assert ("rho = 1" in paragraph) == (method == "tvw")
        assert ("Chambolle A" in references) == (method != "smooth")
