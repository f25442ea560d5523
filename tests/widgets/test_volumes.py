"""Link planes, and planes that are not along a layer's last two axes."""

import numpy as np
import pytest

from napari_regularity import load_settings
from napari_regularity.widgets.jobs.display import region_columns
from napari_regularity.widgets.model.workspace import get_workspace
from tests.volumes import volume
from tests.widgets.driving import copied, expected, finish, run

IMAGE, TRUTH = volume((0.3, 0.8), 96, step=4, n_planes=6)
PLACE = {"scale": (2, 0.5, 0.5), "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}


def segmented(space, **settings):
    space.inputs.take_likeliest()
    space.settings.update({"method": "tv", **settings})
    space.session.run()
    return finish(space)


def test_the_dock_links_a_stack_at_the_layer_s_spacing(viewer, w, cells, tmp_path):
    assert not w.link_planes.native.isVisibleTo(w.native)
    w.image.value = viewer.add_image(IMAGE, name="stack", **PLACE)
    assert w.link_planes.native.isVisibleTo(w.native)
    assert w.link_planes.value
    assert w.link_along.native.currentText() == "z"
    run(w)
    wanted = expected(IMAGE, linked_axes=0, spacing=(4, 1, 1)).labels
    np.testing.assert_array_equal(viewer.layers["stack labels"].data, wanted)
    assert (wanted != expected(IMAGE).labels).any()
    assert tuple(viewer.layers["stack labels"].scale) == PLACE["scale"]

    w.save_settings(tmp_path / "linked.json")
    assert load_settings(tmp_path / "linked.json")["spacing"] == (2, 0.5, 0.5)
    w.link_step.value = 9
    assert get_workspace(viewer).settings_in_use().spacing == (4.5, 0.5, 0.5)
    with pytest.raises(ValueError, match="above 0"):
        w.link_step.value = 0
    w.link_planes.value = False
    assert get_workspace(viewer).settings_in_use().linked_axes == ()
    w.load_settings(tmp_path / "linked.json")
    assert (w.link_planes.value, get_workspace(viewer).settings_in_use().spacing) == (
        True,
        (2, 0.5, 0.5),
    )


@pytest.mark.parametrize(
    ("place", "is_linked"),
    [
        ({"scale": (1, 1, 4)}, True),
        ({"scale": (0.5, 0.5, 2), "axis_labels": tuple("yxz"), "units": "um"}, True),
        ({"scale": (4, 1, 1)}, True),
        ({"scale": (4, 1, 1), "axis_labels": tuple("tyx")}, False),
        ({"scale": (1, 1, 1)}, False),
    ],
)
def test_a_stack_that_states_its_depth_is_linked_on_the_right_planes(
    model, space, place, is_linked
):
    depth = int(np.argmax(place["scale"]))
    model.add_image(np.moveaxis(IMAGE, 0, depth), name="stack", **place)
    segmented(space)
    link = {"linked_axes": 0, "spacing": (4, 1, 1)} if is_linked else {}
    shown = np.moveaxis(model.layers["stack labels"].data, depth, 0)
    np.testing.assert_array_equal(shown, expected(IMAGE, **link).labels)
    np.testing.assert_array_equal(copied(space)["result"].labels, shown)


@pytest.mark.parametrize("channels", [False, True])
def test_the_planes_are_those_on_show(model, space, channels):
    stored, strokes = np.moveaxis(IMAGE, 0, -1), TRUTH * (np.arange(96) % 24 < 3)
    names = ("y", "x", "z")
    if channels:
        stored, names = np.stack([stored, stored]), ("c", *names)
    model.add_image(stored, name="stack", scale=(1, 1, 1, 4)[-len(names) :], axis_labels=names)
    drawn = model.add_labels(np.moveaxis(strokes, 0, -1), name="strokes", scale=(1, 1, 4))
    model.dims.order = (0, 3, 1, 2) if channels else (2, 0, 1)
    space.inputs.take_likeliest()
    if channels:
        model.layers.remove(drawn)
        drawn = model.add_labels(np.stack([drawn.data] * 2), name="strokes", scale=(1, 1, 1, 4))
    space.edit("scribbles", drawn)
    outcome = segmented(space, link_planes=True)
    wanted = expected(IMAGE, scribbles=strokes, linked_axes=0, spacing=(4, 1, 1)).labels
    shown = model.layers["stack labels"]
    assert np.mean(shown.data != np.moveaxis(wanted, 0, -1)) < 1e-3
    assert tuple(shown.scale) == (1, 1, 4)
    assert region_columns(outcome, per_plane=True)["z"] == sorted([*range(6)] * 2)

    np.testing.assert_array_equal(copied(space)["result"].labels, outcome.result.labels)

    shown.data[:8, :8, 2] = 2
    corrected = region_columns(space.result_model.up_to_date(), per_plane=True)
    assert corrected["pixels"][5] == np.count_nonzero(shown.data[..., 2] == 2)


def test_the_3d_view_looks_through_the_class_that_surrounds_the_others(model, space):
    model.add_image(IMAGE, name="stack", **PLACE)
    segmented(space, link_planes=True)
    for ndisplay, wanted in ((2, [1, 1]), (3, [0, 1]), (2, [1, 1])):
        model.dims.ndisplay = ndisplay
        assert model.layers["stack labels"].colormap.map(np.uint8([1, 2]))[:, 3].tolist() == wanted


def test_a_series_of_volumes_has_a_row_for_each_time_point(model, space):
    place = {name: (first, *PLACE[name]) for name, first in zip(PLACE, (5, "s", "t"), strict=True)}
    model.add_image(np.stack([IMAGE, IMAGE[:, ::-1]]), **place)
    outcome = segmented(space, link_planes=True)
    assert outcome.request.settings.linked_axes == (1,)
    rows = region_columns(outcome, per_volume=True)
    assert (rows["t"], rows["volume_unit"][0]) == ([0, 0, 5, 5], "µm³")
    voxels = [np.sum(each == label) for each in outcome.result.labels for label in (1, 2)]
    assert rows["volume"] == pytest.approx(np.multiply(voxels, 2 * 0.5 * 0.5))
    assert segmented(space, link_along=(0, 1)).request.settings.spacing == (0.5, 2, 0.5, 0.5)
