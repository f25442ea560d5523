import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from napari_regularity import segment
from napari_regularity.batch import executor
from napari_regularity.batch.run import run_batch
from napari_regularity.files import image as image_module
from napari_regularity.pipeline import tiles as segmented
from napari_regularity.progress import Cancelled, report_progress
from tests.batch.folders import contents, folder_of, rows, texture, visible
from tests.files.examples import UTM, geotiff, ome_zarr

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")
OTHER = {"method": "smooth"}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def three(tmp_path):
    return folder_of(tmp_path / "in", "a.tif", "b.tif", "c.tif")


def statuses(*arguments, **options):
    return [file.status for file in run_batch(*arguments, **options).files]


def test_the_files_hold_what_segment_gives(tmp_path, out):
    stack = np.stack([texture(0), texture(1)])
    calibration = {
        "resolution": (4, 2),
        "metadata": {"axes": "TYX", "unit": "um", "finterval": 2.5},
    }
    tifffile.imwrite(tmp_path / "my célls.ome.TIF", stack, imagej=True, **calibration)
    run_batch([tmp_path], out)
    kinds = ("labels.tif", "overlay.png", "regularity.tif")
    assert visible(out) == ["groups.csv", *(f"my célls_{kind}" for kind in kinds), "regions.csv"]

    expected = segment(stack, scales="auto")
    np.testing.assert_array_equal(tifffile.imread(out / "my célls_labels.tif"), expected.labels)
    found = tifffile.imread(out / "my célls_regularity.tif")
    np.testing.assert_array_equal(found, expected.regularity)
    assert [(row["t"], row["label"]) for row in rows(out)] == [(t, n) for t in "01" for n in "12"]
    for row in rows(out):
        area = (expected.labels[int(row["plane"])] == int(row["label"])).sum()
        assert (int(row["area"]), float(row["physical_area"])) == (area, area / 8)
        assert (float(row["time"]), row["time_unit"]) == (2.5 * int(row["t"]), "second")
        assert (row["file"], row["area_unit"]) == ("my célls.ome.TIF", "micrometer²")


def test_a_scene_keeps_its_place_and_nodata_gets_no_class(tmp_path, out):
    band = texture().copy()
    holes = np.zeros(band.shape, bool)
    holes[:30], holes[60::9, ::9] = True, True
    band[holes] = 7
    run_batch([geotiff(tmp_path / "s.tif", band[None], nodata=7)], out, geojson=True)
    for kind in ("labels", "regularity"):
        with rasterio.open(out / f"s_{kind}.tif") as scene:
            assert (scene.crs, scene.transform) == (UTM["crs"], UTM["transform"])
            np.testing.assert_array_equal(scene.read_masks(1) == 0, holes)
    assert sum(float(row["physical_area"]) for row in rows(out)) == 600 * (~holes).sum()
    features = json.loads((out / "s_outlines.geojson").read_text())["features"]
    assert max(y for f in features for _, y in f["geometry"]["coordinates"][0]) == 4e6 - 30 * 20


def test_a_fourth_band_that_looks_like_alpha_is_still_a_band(tmp_path, out):
    bands = np.dstack([texture(0), texture(1), texture(2), np.full((128, 128), 255, np.uint16)])
    bands[:40, :, 3] = 0
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb", extrasamples=["unspecified"])
    run_batch([tmp_path], out)
    assert tifffile.imread(out / "a_labels.tif").all()


@pytest.mark.parametrize("kind", ["tiff", "ome-zarr"])
def test_a_large_image_is_computed_once(tmp_path, out, monkeypatch, kind):
    monkeypatch.setattr(image_module, "WHOLE_PIXELS", 100)
    stack = np.stack([texture(0), texture(1)])
    if kind == "tiff":
        tifffile.imwrite(tmp_path / "a.tif", stack, compression="lzw")
    else:
        ome_zarr(tmp_path / "a.ome.zarr", stack[:, None])
    tiles, run = [], segmented._TileJob.run_with_sums
    monkeypatch.setattr(
        segmented._TileJob,
        "run_with_sums",
        lambda job, block, *rest, **named: tiles.append(block) or run(job, block, *rest, **named),
    )
    assert statuses([tmp_path], out, geojson=True) == ["done"]
    assert sorted(tiles) == [(0, 0, 0), (1, 0, 0)]
    if kind == "tiff":
        labels = tifffile.imread(out / "a_labels.tif")
    else:
        labels = zarr.open_array(out / "a_labels.ome.zarr/labels/texture/0")[:]
    assert np.mean(labels == segment(stack, scales="auto").labels) > 0.995
    assert [int(row["area"]) for row in rows(out)] == [
        (p == n).sum() for p in labels for n in (1, 2)
    ]
    assert statuses([tmp_path], out, OTHER, overwrite=True) == ["done"]


def test_clutter_is_skipped_and_subfolders_are_searched_on_request(tmp_path, out):
    folder = folder_of(tmp_path / "in", "a.tif", "deeper/b.tif")
    for name in ("Thumbs.db", "._a.tif", "notes.txt", "a.tif.aux.xml", ".DS_Store"):
        (folder / name).write_bytes(b"\0\5\26\7")
    assert statuses([folder], out) == ["done"]
    assert statuses(list(folder.glob("*.*")), out) == ["kept"]
    assert statuses([folder, folder / "a.tif"], out, recursive=True) == ["kept", "done"]


def test_files_that_fail_are_named_and_the_others_finish(three, out):
    whole = (three / "b.tif").read_bytes()
    (three / "b.tif").write_bytes(whole[:9000])
    tifffile.imwrite(three / "constant.tif", np.ones((64, 64), np.uint8))
    (three / "link.tif").symlink_to("nowhere")
    summary = run_batch([three], out)
    assert [file.path.name for file in summary.failed] == ["b.tif", "constant.tif", "link.tif"]
    assert "Cannot read b.tif" in summary.failed[0].messages[0]
    assert {row["file"] for row in rows(out)} == {"a.tif", "c.tif"}
    (three / "b.tif").write_bytes(whole)
    assert statuses([three], out) == ["kept", "done", "kept", "failed", "failed"]


def test_inputs_with_the_same_stem_get_results_of_their_own(tmp_path, out):
    folder_of(tmp_path, "one/a.tif", "two/a.tif", "one/b.tif", "one/B.tiff", "later/b.tif")
    run_batch([tmp_path / "one", tmp_path / "two"], out)
    run_batch([tmp_path / "later"], out)
    assert {row["file"]: row["results"] for row in rows(out)} == {
        "one/a.tif": "one_a",
        "two/a.tif": "two_a",
        "one/b.tif": "b_tif",
        "B.tiff": "B_tiff",
        "later/b.tif": "b",
    }
    assert len({path.read_bytes() for path in out.glob("*_regularity.tif")}) == 5
    assert statuses([tmp_path / "two"], out) == ["kept"]


@pytest.mark.parametrize("inside", [".", "results"])
def test_results_are_not_taken_for_inputs(three, inside):
    out = three / inside
    assert statuses([three], out, recursive=True) == ["done"] * 3
    assert statuses([three], out, recursive=True) == ["kept"] * 3
    assert statuses(sorted(three.rglob("*.tif")), out) == ["kept"] * 3
    assert statuses([three], three / "others", recursive=True) == ["done"] * 3


def test_an_input_is_never_overwritten(tmp_path):
    folder = folder_of(tmp_path / "in", "a.tif", "a_labels.tif")
    before = contents(folder)
    assert statuses([folder], folder, overwrite=True) == ["done"] * 2
    assert before.items() < contents(folder).items()
    store = ome_zarr(tmp_path / "a.zarr", texture()[None, None])
    with pytest.raises(ValueError, match="inside the image"):
        run_batch([store], store / "results")


@pytest.mark.parametrize("name", ["b_labels.tif", "c_overlay.png", "regions.csv"])
def test_foreign_files_are_overwritten_only_on_request(three, out, name):
    out.mkdir()
    (out / name).write_text("mine")
    with pytest.raises(FileExistsError, match=name):
        run_batch([three], out)
    assert [(path.name, path.read_text()) for path in out.iterdir()] == [(name, "mine")]
    run_batch([three], out, overwrite=True)
    assert (out / name).read_bytes() != b"mine"
    assert [path.read_text() for path in out.glob(f".*/kept/*/{name}")] == ["mine"]


def test_edits_to_results_are_kept_unless_overwriting(three, out):
    run_batch([three], out)
    original = contents(out)
    tifffile.imwrite(out / "a_labels.tif", np.ones((128, 128), np.uint8))
    (out / "b_overlay.png").unlink()
    assert statuses([three], out) == ["kept", "done", "kept"]
    assert (tifffile.imread(out / "a_labels.tif") == 1).all()
    with pytest.raises(FileExistsError, match=r"a_labels.tif \(edited"):
        run_batch([three], out, geojson=True)
    (out / "regions.csv").write_text("my sums")
    with pytest.raises(FileExistsError, match=r"regions.csv \(edited"):
        run_batch([three], out)
    edited = contents(out)
    summary = run_batch([three], out, overwrite=True)
    assert [file.status for file in summary.files] == ["done", "kept", "kept"]
    assert contents(out) == original
    said = [Path(text.partition(" kept as ")[2]) for text in summary.files[0].messages[-2:]]
    assert {copy.name: copy.read_bytes() for copy in said} == {
        name: edited[name] for name in ("a_labels.tif", "regions.csv")
    }


def test_results_of_other_settings_or_another_image_are_never_mixed_in(three, out):
    run_batch([three / "a.tif", three / "b.tif"], out, geojson=True)
    before = contents(out)
    for inputs in ([three], [three / "c.tif"]):
        with pytest.raises(FileExistsError, match="other settings"):
            run_batch(inputs, out, OTHER)
    tifffile.imwrite(three / "a.tif", texture(9))
    with pytest.raises(FileExistsError, match="image has changed"):
        run_batch([three], out)
    assert contents(out) == before

    summary = run_batch([three / "a.tif"], out, OTHER, overwrite=True)
    assert {row["file"] for row in rows(out)} == {"a.tif"}
    assert any("leave out b_*" in note for note in summary.notes)
    assert not (out / "a_outlines.geojson").exists()


def test_a_moved_folder_is_recognised(three, out):
    run_batch([three], out)
    before = contents(out)
    assert statuses([shutil.move(three, three.parent / "moved" / "in")], out) == ["kept"] * 3
    assert contents(out) == before


def test_formulas_in_file_names_stay_text(tmp_path, out):
    names = ["+b.tif", "-c.tif", "=1+1.tif", "@d.tif"]
    run_batch([folder_of(tmp_path / "in", *names)], out)
    assert [row["file"] for row in rows(out)[::2]] == [f"'{name}" for name in names]
    assert all(row["results"].startswith("'") for row in rows(out))


@pytest.mark.parametrize("step", range(13))
def test_the_disk_fills_up_at_any_step(tmp_path, out, monkeypatch, step):
    folder = folder_of(tmp_path / "in", "a.tif", "b.tif")
    for each in (out, tmp_path / "whole"):
        run_batch([folder / "a.tif"], each, OTHER)
    run_batch([folder], tmp_path / "whole", OTHER)
    steps, replace = iter(range(99)), Path.replace

    def failing(draft, target):
        if next(steps) >= step:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        if step < 12:
            with pytest.raises(OSError, match=r"is full.*run again"):
                run_batch([folder], out, OTHER)
        else:  # one more than there are, so every step has had its turn
            run_batch([folder], out, OTHER)
    whole = contents(tmp_path / "whole")
    assert all(whole[name] == data for name, data in contents(out).items() if ".csv" not in name)
    assert not list(out.rglob("*.partial"))
    assert statuses([folder], out, OTHER)[0] == "kept"
    assert contents(out) == whole


@pytest.mark.parametrize("cores", [1, 2])
def test_cancelling_and_going_on(three, out, monkeypatch, cores):
    monkeypatch.setattr(executor, "cpu_count", lambda: cores)
    fractions = []

    def cancel(fraction):
        fractions.append(fraction)
        if (out / "a_labels.tif").exists():
            raise Cancelled

    with pytest.raises(Cancelled), report_progress(cancel):
        run_batch([three], out)
    assert cores > 1 or len(set(fractions)) > 5
    assert visible(out) == [
        "a_labels.tif",
        "a_overlay.png",
        "a_regularity.tif",
        "groups.csv",
        "regions.csv",
    ]
    assert not list(out.rglob("*.partial"))
    assert statuses([three], out) == ["kept", "done", "done"]


def test_two_runs_cannot_share_a_folder(three, out):
    def intrude(news):
        with pytest.raises(FileExistsError, match="Another run"):
            run_batch([three], out)

    assert statuses([three / "a.tif"], out, report=intrude) == ["done"]


def test_mistakes_in_the_call_are_refused_before_anything_is_written(three, out):
    with pytest.raises(ValueError, match="Unknown method"):
        run_batch([three], out, {"method": "tvv"})
    with pytest.raises(FileNotFoundError, match=r"typo\.tif"):
        run_batch([three, three / "typo.tif"], out)
    (three / "empty").mkdir()
    with pytest.raises(ValueError, match="No images"):
        run_batch([three / "empty"], out)
    with pytest.raises(NotADirectoryError):
        run_batch([three], three / "a.tif")
    assert not out.exists()


def test_transparent_pixels_get_no_class(tmp_path, out):
    grey = (texture() >> 8).astype(np.uint8)
    alpha = np.where(np.arange(128)[:, None] < 30, 0, np.full((128, 128), 255)).astype(np.uint8)
    Image.fromarray(np.dstack([grey, alpha])).save(tmp_path / "a.png")
    run_batch([tmp_path / "a.png"], out)
    np.testing.assert_array_equal(tifffile.imread(out / "a_labels.tif") > 0, alpha > 0)
