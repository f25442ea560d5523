"""The project file, and the channels that it names."""

import json
import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_regularity.files.channels import ChannelSelection, find_channels, select_channels
from napari_regularity.files.image import ImageFile
from napari_regularity.files.project import (
    PackedLabels,
    Project,
    ProjectImage,
    load_project,
    save_project,
)
from napari_regularity.images.geometry import Grid
from napari_regularity.legend import Legend
from tests.fields import field, quietly

STROKES = np.eye(40, 50, dtype=np.uint8) * 7


def project_in(folder, **settings):
    (folder / "slides").mkdir(parents=True)
    (folder / "slides" / "é 1.png").touch()
    paths = [(folder / "slides" / name,) for name in ("é 1.png", "gone.png")]
    images = (
        ProjectImage(
            "é 1", paths[0], shape=(40, 50), scribbles=PackedLabels.of(STROKES), pixel_size="2 um"
        ),
        ProjectImage("gone", paths[1], channels=ChannelSelection(("VV", "VH"), decibels=True)),
    )
    legend = Legend({7: "tumour"}, {7: "#ff0000"})
    return Project(images, settings, legend, folder=folder / "slides")


def test_a_project_comes_back_whole_after_its_folder_has_moved(tmp_path):
    result = quietly(field()[0])
    save_project(
        tmp_path / "a" / "p.regularity", project_in(tmp_path / "a", classes=result.classes)
    )
    (tmp_path / "a").rename(tmp_path / "b")
    found = load_project(tmp_path / "b" / "p.regularity")
    (tmp_path / "b").rename(tmp_path / "c")
    assert replace(found, settings={}) == project_in(tmp_path / "b")
    np.testing.assert_array_equal(found.images[0].scribbles.unpacked(), STROKES)
    assert [[path.name for path in each.missing] for each in found.images] == [[], ["gone.png"]]
    np.testing.assert_array_equal(quietly(field()[0], **found.settings).labels, result.labels)


@pytest.mark.parametrize("kind", ["painted", "kept", "extended"])
def test_version_1_is_saved_as_version_2_with_all_that_it_held(tmp_path, kind):
    text = (Path(__file__).parents[1] / f"released/v1-{kind}.regularity").read_text()
    (path := tmp_path / "p.regularity").write_text(text)
    save_project(path, load_project(path))
    old, new = json.loads(text), json.loads(path.read_text())
    assert (old.pop("version"), new["version"]) == (1, 2)
    for key in ("images", "classes"):
        for before, after in zip(old.pop(key), new[key], strict=True):
            assert before.items() <= after.items()
    for key in ("settings", "earlier"):
        if classes := (old.pop(key) or {}).get("classes"):
            assert classes["parameters"].items() <= new[key]["classes"]["parameters"].items()
    assert old.items() <= new.items()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda r: r.update(version=3), "version 3"),
        (lambda r: r.pop("kind"), "not a project"),
        (lambda r: r.pop("images"), "lacks 'images'"),
        (lambda r: r["classes"][0].update(colour="red"), "classes.0.colour.*#0072b2"),
        (lambda r: r["classes"][0].update(label=256), "classes.0.label"),
        (lambda r: r["images"][1].update(paths="a.png"), "images.1.paths"),
        (lambda r: r["images"][0]["strokes"].update(shape=[-40, -50]), "strokes.shape"),
        (lambda r: r["images"][0]["strokes"].update(shape=[32768] * 2), "é 1.*16,384 pixels"),
        (lambda r: r["images"][0]["strokes"].update(shape=[10**9, 40, 50]), "é 1.*limits"),
        (lambda r: r["images"][0]["strokes"].update(shape=[50, 40]), "é 1.*that of the image"),
        (lambda r: r["images"][0]["strokes"].update(shape=[39, 50]), "é 1.*shape"),
        (lambda r: r["images"][0]["strokes"].update(shape=[40, 49]), "é 1"),
        (lambda r: r["images"][0]["strokes"].update(zlib="AAAA"), "é 1"),
        (lambda r: r["settings"].update(metod="tv"), "metod"),
    ],
)
def test_damage_is_named(tmp_path, damage, words):
    save_project(path := tmp_path / "p.regularity", project_in(tmp_path))
    damage(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=words):
        load_project(path)


def test_opening_a_project_does_not_take_the_memory_that_its_strokes_claim(tmp_path):
    shape = 8192, 8192
    strokes = PackedLabels.of(np.zeros(shape, np.uint8))
    project = Project((ProjectImage("a", shape=shape, scribbles=strokes),))
    save_project(path := tmp_path / "p.regularity", project)
    tracemalloc.start()
    assert load_project(path).images == project.images
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20

    os.truncate(path, 2**28 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        load_project(path)


def test_channels_are_picked_by_name_and_turned_to_decibels(tmp_path):
    data = np.array([1, 10, 1000])[:, None, None] * np.tri(4, dtype=np.uint16)
    image = ImageFile(tmp_path, "tiff", (data,), Grid.plain(2), 0, channel_names=("a", "VV", "VH"))
    picked = select_channels(image, ChannelSelection(("vh", "s1_VV"), decibels=True))
    np.testing.assert_allclose(picked.data[:, 0, :2], [[30, np.nan], [10, np.nan]])
    with pytest.raises(ValueError, match=r"no channel called B8\. It has B8A"):
        find_channels(["B8"], ["B8A"])
