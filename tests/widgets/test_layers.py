"""Whatever layer the user has, and whatever happens to it during a run."""

import threading

import dask.array as da
import numpy as np
import pytest

from napari_regularity.pipeline.pipeline import Pipeline
from tests.widgets.driving import (
    SHAPE,
    TRUTH,
    agreement,
    close,
    expected,
    field,
    is_refusal,
    names,
    pasted,
    run,
    settle,
    until,
)


def assert_on_top(result, image, points):
    for point in points:
        np.testing.assert_allclose(
            result.data_to_world(point), image.data_to_world(point), atol=1e-9
        )


@pytest.mark.parametrize("rgb", [False, True])
def test_results_sit_on_a_transformed_image_and_areas_are_in_its_units(viewer, w, rgb):
    place = {"scale": (0.5, 0.25), "translate": (7, -3), "rotate": 30, "shear": [0.2]}
    data = np.stack([field()] * 3, -1).clip(-4, 4) / 8 + 0.5 if rgb else field()
    affine = [[0, 2, 5], [1, 0, 9], [0, 0, 1]]
    image = viewer.add_image(
        data, name="cells", rgb=rgb, affine=affine, units="um", axis_labels=("v", "u"), **place
    )
    for _ in range(2):
        run(w)
        for layer in viewer.layers[1:]:
            assert layer.data.shape == SHAPE
            assert (layer.units, layer.axis_labels) == (image.units, image.axis_labels)
            assert_on_top(layer, image, [(0, 0), (191, 0), (17, 255)])
        image.translate = (40, 2)
    labels = viewer.layers["cells labels"]
    assert labels.features["label"].tolist() == [0, 1, 2]
    assert labels.features["area"][2] == pytest.approx((labels.data == 2).sum() * 0.5 * 0.25 * 2)
    assert labels.features["area_unit"][2] == "µm²"


def test_a_multiscale_layer_runs_at_full_resolution_or_at_the_chosen_level(viewer, w):
    full = field(shape=(384, 512))
    image = viewer.add_image([full, full[::2, ::2]], name="cells", scale=(3, 3), rotate=10)
    w.mask.value = viewer.add_labels(np.tri(384, 512, 300, np.uint8), scale=(3, 3), rotate=10)
    run(w)
    labels = viewer.layers["cells labels"]
    np.testing.assert_array_equal(labels.data, expected(full, mask=w.mask.value.data).labels)
    assert not w.level.native.parent().isHidden()

    w.level.value = 1
    run(w)
    mask = w.mask.value.data[1::2, 1::2]
    np.testing.assert_array_equal(labels.data, expected(full[::2, ::2], mask=mask).labels)
    np.testing.assert_array_equal(labels.data, pasted(viewer, w).labels)
    np.testing.assert_allclose(
        labels.data_to_world((-0.5, -0.5)), image.data_to_world((-0.5, -0.5))
    )
    np.testing.assert_allclose(labels.data_to_world((9.5, 4.5)), image.data_to_world((19.5, 9.5)))


def test_of_a_dask_layer_only_what_is_needed_is_read_and_not_on_the_gui_thread(viewer, w):
    reads = []

    def plane(block_id):
        reads.append((block_id[0], threading.current_thread() is threading.main_thread()))
        return field(block_id[0])[None]

    lazy = da.map_blocks(
        plane, chunks=((1,) * 5, *[(n,) for n in SHAPE]), meta=np.empty((0, 0, 0), "f4")
    )
    viewer.add_image(lazy, name="cells", contrast_limits=(-3, 3), cache=False)
    viewer.dims.set_point(0, 3)
    viewer.layers[0].visible = False  # or napari itself would read it, to draw it
    reads.clear()
    w.preview.value = True
    run(w)
    assert reads == [(3, False)]
    np.testing.assert_array_equal(viewer.layers["cells preview"].data[0], expected(field(3)).labels)
    assert viewer.layers["cells preview"].translate[0] == 3


def test_without_an_image_run_is_disabled_and_says_why(viewer, dock):
    docks = dock("Segment texture"), dock("Estimate regularity")
    for has_image in (False, True, False):
        if has_image:
            viewer.add_image(field())
        elif viewer.layers:
            viewer.layers.pop()
        for w in docks:
            assert w.run.enabled == has_image
            assert ("Open an image" in w.status.value) != has_image


@pytest.mark.parametrize("event", ["deleted", "switched", "new data", "dock closed"])
def test_a_run_is_dropped_when_its_image_or_its_dock_goes(viewer, cells, w, gate, event):
    other = viewer.add_image(field(1), name="other")
    w.image.value = cells
    gate.hold(w)
    assert not w.run.enabled
    if event == "deleted":
        w.live.value = True
        viewer.layers.remove(cells)
    elif event == "switched":
        w.image.value = other
    elif event == "new data":
        cells.data = field(2)
    else:
        close(viewer, w)
    until(lambda: gate.cancelled)
    gate.open()
    settle(w)
    assert set(names(viewer)) <= {"cells", "other"}
    assert w.run.enabled


def test_a_run_survives_a_rename_a_new_image_and_the_loss_of_its_layer(viewer, cells, w, gate):
    gate.hold(w)
    viewer.add_image(field(1), name="other")
    cells.name = "wound"
    gate.open()
    settle(w)
    assert w.image.value is cells
    np.testing.assert_array_equal(viewer.layers["wound labels"].data, expected(field()).labels)

    w.run.clicked()
    viewer.layers.remove("wound labels")
    cells.name = "gap"
    settle(w)
    assert set(names(viewer)) == {"gap", "other", "gap labels", "gap regularity"}


def test_running_again_keeps_the_look_and_never_overwrites_paint(viewer, cells, w):
    run(w)
    labels, regularity = viewer.layers["cells labels"], viewer.layers["cells regularity"]
    labels.opacity, labels.colormap = 0.9, {1: "red", 2: "lime", None: "white"}
    regularity.colormap, regularity.contrast_limits = "gray", (0.1, 0.2)
    w.n_classes.value = 3
    run(w)
    assert len(viewer.layers) == 3
    assert (labels.data.max(), labels.opacity, tuple(labels.get_color(1))) == (3, 0.9, (1, 0, 0, 1))
    assert (regularity.colormap.name, regularity.contrast_limits) == ("gray", [0.1, 0.2])

    labels.paint((20, 20), 9)
    painted = labels.data == 9
    run(w)
    until(lambda: w.scribbles.value is not None and not w.busy)
    np.testing.assert_array_equal(labels.data == 9, painted)
    assert "your corrections" in w.status.value
    assert len(viewer.layers) == 4


def test_a_result_that_serves_as_the_truth_is_left_alone(viewer, cells, w):
    run(w)
    w.truth.value = truth = viewer.layers["cells labels"]
    w.n_classes.value = 3
    run(w)
    assert truth.data.max() == 2
    assert "Error" in w.status.value


def test_refusals_errors_and_doubts_show_in_the_dock(viewer, cells, w, monkeypatch):
    for data, words in (
        (np.ones(SHAPE), "constant"),
        (np.full(SHAPE, np.nan), "missing"),
        (field()[:20, :20], "scale"),
    ):
        cells.data = data
        w.scales.value = (1, 4)
        run(w)
        assert is_refusal(w, words)
        assert (names(viewer), w.run.enabled) == (["cells"], True)

    cells.data = np.pad(field(), 40)
    w.mask.value = viewer.add_labels(np.ones((50, 60), int), name="small")
    run(w)
    assert is_refusal(w, "small", "(272, 336)")
    w.mask.value = None
    run(w)
    assert "⚠" in w.status.value and "flat" in w.status.value  # noqa: PT018
    assert not viewer.layers["cells labels"].data[:30].any()

    def fail(*_, **__):
        raise RuntimeError("a <fault>")

    monkeypatch.setattr(Pipeline, "segment", fail)
    run(w)
    assert is_refusal(w, "RuntimeError: a &lt;fault&gt;")
    assert w.run.enabled


def test_channels_along_any_axis_or_in_several_layers(viewer, w):
    bands = np.stack([field(), field(1)[::-1]])
    wanted = expected(bands[1]).labels
    image = viewer.add_image(bands, name="first", scale=(1, 2, 3), translate=(0, 4, 5))
    w.channel_axis.value, w.channel.value = 0, 1
    run(w)
    labels = viewer.layers["first labels"]
    np.testing.assert_array_equal(labels.data, wanted)
    np.testing.assert_allclose(labels.data_to_world((3, 4)), image.data_to_world((0, 3, 4))[1:])

    viewer.add_image(np.stack([bands] * 3), name="middle")
    w.channel_axis.value, w.channel.value = 1, 1
    run(w)
    labels = viewer.layers["middle labels"].data
    assert labels.shape == (3, 2, *SHAPE)
    assert agreement(labels, wanted) > 0.99
    np.testing.assert_array_equal(labels[:, 0], pasted(viewer, w).labels)

    viewer.add_image(bands, channel_axis=0, name=["red", "nir"])
    w.channel_axis.value, w.method.value = "layers", "signature"
    run(w)
    wanted = expected(bands, channel_axis=0, method="signature").labels
    np.testing.assert_array_equal(viewer.layers["nir labels"].data, wanted)
    np.testing.assert_array_equal(pasted(viewer, w).labels, wanted)


def test_a_stack_has_one_set_of_classes_and_a_mask_from_labels_or_shapes(viewer, w):
    stack = np.stack([field(), field(1, h=(0.3, 0.3)), field(2)])
    viewer.add_image(stack, name="cells", scale=(1, 2, 2), translate=(0, 10, 0))
    w.truth.value = viewer.add_labels(TRUTH, scale=(2, 2), translate=(10, 0))
    run(w)
    labels = viewer.layers["cells labels"]
    assert agreement(labels.data[1], 1) > 0.99
    assert agreement(labels.data[[0, 2]], TRUTH) > 0.97

    y, x = np.indices(SHAPE)
    ellipse = np.hypot((y - 100) / 80, (x - 120) / 110) < 1
    w.mask.value = viewer.add_labels(ellipse * 5, scale=(2, 2), translate=(10, 0))
    run(w)
    assert agreement(labels.data > 0, ellipse) == 1

    w.mask.value = shapes = viewer.add_shapes(ndim=3)
    run(w)
    assert is_refusal(w, "encloses nothing")
    w.live.value = True
    shapes.add_ellipses([[[1, 50, 20], [1, 50, 460], [1, 370, 460], [1, 370, 20]]])
    settle(w)
    assert agreement(labels.data > 0, ellipse) > 0.995
    shapes.add_rectangles([[[2, 9, -1], [2, 9, 255], [2, 393, 255], [2, 393, -1]]])
    settle(w)
    assert not labels.data[0].any()
    assert agreement(labels.data[2] > 0, x < 128) == 1
    assert agreement(labels.data, pasted(viewer, w).labels) > 0.995


def test_a_script_may_give_arrays_for_layers(viewer, w):
    mask = np.indices(SHAPE)[1] > 30
    w.image.value = np.stack([field(), field(1)], axis=-1)
    w.channel_axis.value, w.channel.value, w.mask.value, w.truth.value = -1, 0, mask, TRUTH * mask
    run(w)
    np.testing.assert_array_equal(w.result.labels, expected(field(), mask=mask).labels)
    assert "Error" in w.status.value
