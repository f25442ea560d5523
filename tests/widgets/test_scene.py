"""A large scene has one model. The limits are lowered, so that a small one counts as large."""

import dask.array as da
import numpy as np
import pytest
import tifffile

from napari_regularity import synthesize
from napari_regularity.images.source import open_source
from napari_regularity.pipeline.prepare import windows_to_search
from napari_regularity.widgets.layers.annotations import layer_annotation, painting_grid
from napari_regularity.widgets.layers.composite import show_composite
from napari_regularity.widgets.layers.selection import Selection, as_dask, get_camera
from tests.widgets.driving import agreement, click, is_refusal, run, settle, show_window

TRUTH = np.repeat(np.array([1, 2, 3, 2, 1, 2], np.uint8), 256)[None].repeat(256, axis=0)
IMAGE = synthesize(np.array([0.15, 0.5, 0.85])[TRUTH - 1], seed=0)


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    monkeypatch.setattr("napari_regularity.widgets.layers.selection.WHOLE_PIXELS", 300_000)
    monkeypatch.setattr("napari_regularity.estimation.survey.WHOLE_PIXELS", 300_000)
    monkeypatch.setattr("napari_regularity.estimation.survey.SAMPLE_PIXELS", 200_000)


def look_at(viewer, w, column):
    get_camera(viewer).center, get_camera(viewer).zoom = (128, column), 2
    settle(w)


def paint(w, *columns):
    for column in columns:
        w.scribbles.value.data[40:220, column : column + 8] = TRUTH[0, column]
    w.scribbles.value.refresh()
    settle(w)


def preview(viewer):
    """Its labels, and the columns that it covers."""
    layer = viewer.layers["scene preview"]
    left = round(layer.translate[1])
    return layer.data, np.s_[:, left : left + layer.data.shape[1]]


def test_all_strokes_count_and_the_finished_map_stays(viewer, dock, tmp_path):
    viewer.add_image(IMAGE, name="scene")
    w = dock("Segment texture")
    show_window(viewer)
    click(w.paint)
    assert w.preview.value
    look_at(viewer, w, 1280)
    paint(w, 120, 380, 630)
    labels, columns = preview(viewer)
    assert not w.scribbles.value.data[columns].any()
    assert agreement(labels, TRUTH[columns]) > 0.9, "strokes out of view count"
    paint(w, 1150, 1400)
    classes = w.result.classes
    assert list(classes.names) == [1, 2, 3]
    look_at(viewer, w, 768)
    assert w.result.fitted.model is classes.fitted.model
    labels, columns = preview(viewer)
    assert "preview of" in w.status.value

    click(w.apply)
    w.truth.value = viewer.add_labels(TRUTH, visible=False)  # which must not cancel the run
    settle(w)
    finished, layer = w.result, viewer.layers["scene labels"]
    whole = layer.data
    assert finished.fitted.model is classes.fitted.model
    assert agreement(whole[columns], labels) > 0.995
    assert set(np.unique(whole)) == {1, 2, 3}

    scribbles = w.scribbles.value
    for change in (
        lambda: look_at(viewer, w, -5000),
        lambda: setattr(scribbles, "visible", False),
        lambda: setattr(w.confidence, "value", True),
        lambda: dock("Texture study").set_class(1, "forest"),
        lambda: run(w),
        lambda: look_at(viewer, w, 768),
    ):
        change()
        settle(w)
        assert (w.result, layer.visible, is_refusal(w)) == (finished, True, False)
    assert "scene confidence" in viewer.layers
    assert f"Error: {100 * np.mean((whole != TRUTH)[scribbles.data == 0]):.2f} %" in w.status.value
    w.save_labels(tmp_path / "map.tif")
    settle(w)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "map.tif"), whole)

    scribbles.visible = True
    scribbles.paint((128, 900), 2)
    settle(w)
    assert (layer.visible, viewer.layers["scene preview"].visible) == (False, True)


def test_a_map_without_strokes_stays_too_and_kept_classes_label_each_view_alike(viewer, w):
    viewer.add_image(IMAGE, name="scene")
    show_window(viewer)
    w.preview.value = w.live.value = True
    look_at(viewer, w, 256)
    click(w.apply)
    settle(w)
    finished = w.result
    w.truth.value = viewer.add_labels(TRUTH, visible=False)
    settle(w)
    w.keep_classes.value = True
    settle(w)
    assert w.result is finished

    viewer.layers.remove("scene labels")
    look_at(viewer, w, 768)
    run(w)
    labels, columns = preview(viewer)
    assert agreement(labels, finished.labels[columns]) > 0.99


@pytest.mark.parametrize(
    ("shape", "step"), [((8000, 8000), 1), ((10_980, 10_980), 1), ((40_000, 30_000), 3)]
)
def test_strokes_have_the_resolution_of_a_scene(model, shape, step):
    levels = [da.zeros((shape[0] // n, shape[1] // n), chunks=4096, dtype="u1") for n in (1, 50)]
    layer = model.add_image(levels, contrast_limits=(0, 1))
    assert painting_grid(Selection.of(layer, 0, None)).shape[1] == shape[1] // step


def test_the_colours_of_a_large_scene_get_coarser_levels(model, monkeypatch):
    monkeypatch.setattr("napari_regularity.widgets.layers.composite.LARGEST_VIEW", 200)
    layer = model.add_image(np.stack([IMAGE, -IMAGE, IMAGE[::-1]]))
    show_composite(model, [Selection.of(layer, 0, 0)], (0, 1, 2))
    full, half, quarter = model.layers[1].data
    np.testing.assert_array_equal(half, full[::2, ::2])
    assert quarter.shape == (64, 384, 3)


def test_an_image_in_memory_becomes_lazy_without_a_copy():
    image = np.ma.masked_array(np.zeros((1500, 40, 3)), False)
    lazy = as_dask(image)
    image[1400, 2], image[3] = 7, np.ma.masked
    assert (lazy[1400, 2, 1].compute(), lazy.compute().count()) == (7, image.count())


@pytest.mark.parametrize("kind", ["brush", "polygons"])
def test_a_slide_is_searched_for_strokes_only_where_they_are(model, kind):
    slide = model.add_image(da.zeros((900, 1300), chunks=500), contrast_limits=(0, 1))
    if kind == "brush":
        coarse = np.zeros((300, 434), np.uint8)
        coarse[30:37, 80:90], coarse[250, 300:340] = 2, 5
        layer = model.add_labels(coarse, scale=(3, 3), translate=(1, 1), rotate=4)
    else:
        corners = [[[90, 240], [110, 270]], [[750, 900], [753, 1020]]]
        layer = model.add_shapes(corners, features={"label": [2, 5]})
    annotation = layer_annotation("scribbles", layer, Selection.of(slide, 0, None))
    strokes, sparse = annotation.read(), annotation.read_sparse()
    windows = list(windows_to_search(open_source(slide.data), sparse, 100))
    assert sum(np.count_nonzero(strokes[window]) for window in windows) == np.count_nonzero(strokes)
    assert len(windows) < 20, "of 117"
    assert sparse.labels == set(np.unique(strokes)[1:])
    np.testing.assert_array_equal(sparse.compute(), strokes)
