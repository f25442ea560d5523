"""Layers that are too large for memory. The limit is lowered, so that small ones count."""

import dask.array as da
import numpy as np
import pytest
import zarr

from napari_regularity import phantom
from napari_regularity.widgets.layers.selection import get_camera
from tests.widgets.driving import (
    agreement,
    expected,
    field,
    is_refusal,
    names,
    pasted,
    run,
    settle,
    until,
)

SHAPE = (640, 1152)


@pytest.fixture
def slide(viewer, monkeypatch):
    monkeypatch.setattr("napari_regularity.widgets.layers.selection.WHOLE_PIXELS", 600_000)
    monkeypatch.setattr("napari_regularity.widgets.layers.annotations._LARGEST_SIDE", 600)
    full = da.from_array(field(shape=SHAPE), 256)
    layer = viewer.add_image([full, full[::2, ::2]], name="slide", scale=(0.5, 0.5), units="um")
    get_camera(viewer).center, get_camera(viewer).zoom = (160, 100), 4
    return layer


def test_tuned_on_the_view_and_written_to_a_store(viewer, slide, w, tmp_path):
    assert (w.preview.value, w.apply.enabled) == (True, False)
    w.mask.value = viewer.add_shapes([[[-1, -1], [299.75, 600]]], units="um")
    run(w)
    classes = w.result.classes
    w.apply.native.click()
    assert is_refusal(w, "Choose a store")

    w.store.value = tmp_path / "slide.ome.zarr"
    w.apply.native.click()
    settle(w)
    labels = viewer.layers["slide labels"]
    assert labels.multiscale
    assert (tuple(labels.scale), labels.units) == ((0.5, 0.5), slide.units)
    mask = np.indices(SHAPE)[0] < 600
    stored = zarr.open(tmp_path / "slide.ome.zarr" / "labels" / "texture" / "0")[:]
    assert (
        agreement(stored, expected(field(shape=SHAPE), classes=classes, mask=mask).labels) > 0.995
    )
    assert agreement(labels.data[0], stored) == 1
    assert agreement(pasted(viewer, w).labels, stored) == 1
    assert labels.features["pixels"][2] == (stored == 2).sum()


def test_scribbles_on_a_large_image_have_coarser_pixels(viewer, slide, w, tmp_path):
    w.paint.native.click()
    scribbles = w.scribbles.value
    assert scribbles.data.shape == (320, 576)
    scribbles.data[150:170, 200:380] = 5
    run(w)
    assert "two classes" in w.status.value
    assert not is_refusal(w)
    scribbles.data[10:30, 10:200] = 6
    w.store.value = tmp_path / "slide.ome.zarr"
    w.apply.native.click()
    settle(w)
    finished, labels = w.result, np.asarray(viewer.layers["slide labels"].data[0])
    truth = 7 - phantom("ellipse", SHAPE)
    assert agreement(labels, truth) > 0.97

    w.truth.value = viewer.add_labels(truth, scale=(0.5, 0.5), units="um")
    settle(w)
    is_unpainted = scribbles.data.repeat(2, 0).repeat(2, 1) == 0
    assert w.result is finished
    assert f"Error: {100 * np.mean((labels != truth)[is_unpainted]):.2f} %" in w.status.value


def test_a_cancelled_write_leaves_nothing(viewer, slide, dock, w, gate, tmp_path):
    w.preview.value, w.store.value = False, tmp_path / "slide.ome.zarr"
    gate.hold(w)
    w.smoothness.value, w.live.value = 2, True
    w.apply.clicked()
    assert is_refusal(w, "preview first")
    until(lambda: w.cancel.native.isVisibleTo(w.native))
    assert not gate.cancelled, "a touched control must not throw away hours of work"
    w.cancel.native.click()
    until(lambda: gate.cancelled)
    assert (list(tmp_path.iterdir()), names(viewer)) == ([], ["slide"])

    estimate = dock("Estimate regularity")
    estimate.preview.value = False
    for other, button in ((estimate, estimate.run), (w, w.compare)):
        button.native.click()
        assert is_refusal(other, "too large", "Preview")
