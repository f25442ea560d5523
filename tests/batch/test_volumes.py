"""Stacks in files: --link, their axes, and their volumes."""

import csv

import numpy as np
import pytest
import tifffile
import zarr
from typer.testing import CliRunner

from napari_regularity import save_settings
from napari_regularity.cli import app
from tests.fields import quietly
from tests.volumes import volume

IMAGE, TRUTH = volume((0.3, 0.8), 96, step=4, n_planes=6)


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def linked(image, axis):
    spacing = (1, 4, 1, 1)[-image.ndim :]
    return quietly(image, scales="auto", linked_axes=axis, spacing=spacing).labels


@pytest.fixture
def series(tmp_path):
    image = np.stack([IMAGE, IMAGE[:, ::-1]])
    stated = {"axes": "TZYX", "spacing": 2, "unit": "um", "finterval": 30}
    tifffile.imwrite(tmp_path / "a.tif", image, imagej=True, resolution=(2, 2), metadata=stated)
    return tmp_path / "a.tif", image


def test_the_command_links_at_the_file_s_spacing_and_gives_volumes(series, tmp_path):
    (path, image), out = series, tmp_path / "out"
    assert command("segment", path, "--out", out).exit_code == 0
    labels = tifffile.imread(out / "a_labels.tif")
    np.testing.assert_array_equal(labels, linked(image, 1))
    wanted = [0.5 * np.sum(each == label) for each in labels for label in (1, 2)]
    rows = rows_of(out / "volumes.csv")
    assert [float(row["time"]) for row in rows] == [0, 0, 30, 30]
    assert [float(row["volume"]) for row in rows] == wanted
    assert rows[0]["volume_unit"] == "micrometer³"

    table = tmp_path / "objects.csv"
    given = "--labels", out / "a_labels.tif", "--through-planes"
    assert command("measure", path, *given, "--out", table).exit_code == 0
    assert [row["frame"] for row in rows_of(table)] == ["0", "0", "1", "1"]
    assert [float(row["volume (µm³)"]) for row in rows_of(table)] == wanted

    # Those results were linked, so a run without the link does not take them for its own.
    assert (
        "1 finished earlier" not in command("segment", path, "--out", out, "--link", "none").output
    )


def test_a_given_z_step_gives_volumes_also_with_depth_before_time(tmp_path):
    path, out = tmp_path / "a.ome.tif", tmp_path / "out"
    image = np.stack([IMAGE[:3], IMAGE[:3, ::-1]], axis=1)
    tifffile.imwrite(path, image, photometric="minisblack", metadata={"axes": "ZTYX"})
    given = "segment", path, "--out", out, "--method", "tv", "--z-step", "3 um"
    assert "needs a pixel size" in " ".join(command(*given).output.split())
    assert command(*given, "--pixel-size", "2 um").exit_code == 0
    labels, rows = tifffile.imread(out / "a_labels.tif"), rows_of(out / "volumes.csv")
    masks = [labels[:, frame] == label for frame in (0, 1) for label in (1, 2)]
    assert [float(row["volume"]) for row in rows] == [12 * mask.sum() for mask in masks]
    assert [float(row["share"]) for row in rows] == pytest.approx([mask.mean() for mask in masks])


def test_saved_settings_link_until_told_otherwise(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE)
    np.save(tmp_path / "flat.npy", IMAGE[3])
    save_settings(saved := tmp_path / "s.json", {"linked_axes": 0, "spacing": (4, 1, 1)})
    inputs = tmp_path / "a.npy", tmp_path / "flat.npy", "--settings", saved, "--refit"
    for out, more, wanted in (("one", [], 0), ("two", ["--link", "none"], None)):
        assert command("segment", *inputs, "--out", tmp_path / out, *more).exit_code == 0
        labels = tifffile.imread(tmp_path / out / "a_labels.tif")
        np.testing.assert_array_equal(labels, linked(IMAGE, wanted))


def test_an_axis_that_cannot_be_linked_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE, imagej=True, metadata={"axes": "TYX"})
    for axis, text in (("z", "no axis z"), ("c", "z, t, t,z or none")):
        outcome = command("segment", tmp_path / "a.tif", "--out", tmp_path / axis, "--link", axis)
        assert outcome.exit_code != 0
        assert text in " ".join(outcome.output.split())


def test_a_store_with_its_slices_last_is_cut_along_them(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("0", data=IMAGE.T[None])
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "xyz"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 4]}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    out = tmp_path / "out"
    assert command("segment", tmp_path / "a.zarr", "--out", out).exit_code == 0
    (stored,) = out.glob("a_labels*/labels/*/0/.zarray")
    np.testing.assert_array_equal(np.squeeze(zarr.open_array(stored.parent)[:]).T, linked(IMAGE, 0))
    assert sorted({row["z"] for row in rows_of(out / "regions.csv")}) == list("012345")
