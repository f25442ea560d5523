"""Results that are held open, inputs that change under a run's records, and awkward names."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from napari_regularity import segment
from napari_regularity.batch.plan import WouldOverwriteError
from napari_regularity.batch.run import run_batch
from tests.batch.folders import contents, folder_of, rows, texture, visible
from tests.files.examples import geotiff
from tests.files.instruments import ome_set

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")
OTHER = {"method": "smooth"}
DEGREES = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, 0, 0, -0.5, 64)}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def statuses(*arguments, **options):
    return [file.status for file in run_batch(*arguments, **options).files]


def byte_texture(seed=0):
    values = texture(seed).astype(float)
    return np.interp(values, (values.min(), values.max()), (0, 255)).astype(np.uint8)


def hold_open(patch, held):
    """As on Windows, where such a file can be neither moved, replaced nor deleted."""
    for name in ("rename", "replace", "unlink"):

        def refusing(*paths, function=getattr(os, name), **options):  # noqa: B008
            if held in map(Path, paths):
                raise PermissionError(13, "It is being used by another process")
            return function(*paths, **options)

        patch.setattr(os, name, refusing)


@pytest.mark.parametrize("name", ["a_labels.tif", "a_overlay.png", "regions.csv"])
def test_a_file_held_open_leaves_the_old_set_whole(tmp_path, out, monkeypatch, name):
    folder = folder_of(tmp_path / "in", "a.tif")
    run_batch([folder], out)
    tifffile.imwrite(out / "a_regularity.tif", texture())
    before = contents(out)
    with monkeypatch.context() as patch:
        hold_open(patch, out / name)
        try:
            (message,) = run_batch([folder], out, OTHER, overwrite=True).failed[0].messages
        except PermissionError as error:
            message = str(error)
    assert message.startswith(f"{name} cannot be replaced")
    assert contents(out) == before
    assert statuses([folder], out) == ["kept"]
    assert statuses([folder], out, OTHER, overwrite=True) == ["done"]


def test_a_changed_sidecar_is_noticed_but_statistics_are_not(tmp_path, out):
    Image.fromarray(byte_texture()).save(tmp_path / "a.png")
    run_batch([tmp_path], out)
    statistics = '<PAMRasterBand band="1"><Histograms><HistItem>7</HistItem></Histograms>'
    (tmp_path / "a.png.aux.xml").write_text(
        f"<PAMDataset>{statistics}</PAMRasterBand></PAMDataset>"
    )
    assert statuses([tmp_path], out) == ["kept"]
    for size in (2, 3):
        (tmp_path / "a.pgw").write_text(f"{size}\n0\n0\n-2\n0\n0\n")
        with pytest.raises(FileExistsError, match="a file that goes with it"):
            run_batch([tmp_path], out)
        assert statuses(tmp_path.glob("a.*"), out, overwrite=True) == ["done"]
        with rasterio.open(out / "a_labels.tif") as scene:
            assert scene.res == (size, 2)


def test_a_renamed_image_is_listed_once_and_swapped_ones_are_noticed(tmp_path, out):
    folder = folder_of(tmp_path / "in", "a.tif", "b.tif")
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9))  # as after unpacking: equal in size and time
    run_batch([folder], out)
    (folder / "a.tif").rename(folder / "c.tif")
    assert "leave out a_*" in run_batch([folder], out).notes[0]
    run_batch([folder], out)
    assert {row["file"] for row in rows(out)} == {"b.tif", "c.tif"}
    for old, new in ("bx", "cb", "xc"):
        (folder / f"{old}.tif").rename(folder / f"{new}.tif")
    with pytest.raises(FileExistsError, match="image has changed"):
        run_batch([folder], out)


def test_names_as_long_as_the_file_system_allows(tmp_path, out):
    names = [f"{'x' * 250}{n}.tif" for n in (1, 2)] + [f"{'é' * 122}.tif"]
    folder = folder_of(tmp_path / "in", *names)
    assert statuses([folder], out, geojson=True) == ["done"] * 3
    assert statuses([folder], out) == ["kept"] * 3
    assert {row["file"] for row in rows(out)} == set(names)
    assert all((out / f"{row['results']}_labels.tif").exists() for row in rows(out))


@pytest.mark.parametrize("version", [1, 2])
def test_the_records_of_earlier_releases_claim_their_results(tmp_path, out, version):
    folder = folder_of(tmp_path / "in", "a.tif")
    run_batch([folder], out)
    (path,) = out.glob(".*/a.json")
    keys = ["name", "source", "source_stamp", "outputs", "messages", "columns"]
    if version == 2:
        keys += ["position", "digest", "confidence", "is_superseded", "volumes"]
    record = json.loads(path.read_text())
    stored = {"version": version, "settings": "of that release"} | {k: record[k] for k in keys}
    path.write_text(json.dumps(stored))
    with pytest.raises(WouldOverwriteError, match="other settings"):
        run_batch([folder], out)
    assert statuses([folder], out, overwrite=True) == ["done"]
    assert not list(out.glob(".*/kept"))  # as there would be of files that no record claims


def test_each_position_has_its_own_results_and_rows(tmp_path, out):
    wells = {"A1": [byte_texture(0), byte_texture(1)], "B2": [byte_texture(2)]}
    ome_set(tmp_path, wells)
    with tifffile.TiffWriter(tmp_path / "pages.ome.tif") as file:
        for seed, name in enumerate(("../left", "right")):
            file.write(texture(seed), metadata={"Name": name})
    summary = run_batch([tmp_path], out)
    assert [(row["position"], row["results"]) for row in rows(out)[::2]] == [
        *[("A1", "A1_t0")] * 2,
        ("B2", "B2_t0"),
        ("../left", "pages_left"),
        ("right", "pages_right"),
    ]
    expected = segment(byte_texture(2), scales="auto")
    np.testing.assert_array_equal(tifffile.imread(out / "B2_t0_labels.tif"), expected.labels)
    again = run_batch([tmp_path], out)
    assert again.files[1].confidence == pytest.approx(expected.confidence.mean(), abs=1e-4)
    ranked = [file.confidence for file in again.least_confident]
    assert ranked == sorted(file.confidence for file in summary.files)


def test_files_that_are_not_read_are_named(tmp_path, out):
    folder = folder_of(tmp_path / "in", "a.tif")
    shutil.copy(folder / "a.tif", folder / "no suffix")
    shutil.copy(folder / "a.tif", folder / "a.tif.ovr")
    for name in ("b.dm3", "c.xyz"):
        (folder / name).write_bytes(bytes(99))
    summary = run_batch([folder], out)
    found = {file.path.name: file.status for file in summary.files}
    assert found == {"a.tif": "done", "b.dm3": "failed", "no suffix": "done"}
    assert "c.xyz" in summary.notes[-1]


def test_areas_follow_the_latitude_of_each_class(tmp_path, out):
    geotiff(tmp_path / "a.tif", texture().T[None], **DEGREES)
    run_batch([tmp_path], out, geojson=True)
    labels = tifffile.imread(out / "a_labels.tif")
    bands = 6371e3**2 * np.radians(0.5) * -np.diff(np.sin(np.radians(64 - np.arange(129) / 2)))
    features = json.loads((out / "a_outlines.geojson").read_text())["features"]
    for label, row in enumerate(rows(out), 1):
        area = float(row["physical_area"])
        assert area == pytest.approx(bands @ (labels == label).sum(axis=1), rel=0.006)  # a sphere
        assert float(row["share"]) == pytest.approx(area / bands.sum() / 128, rel=0.006)
        own = [f["properties"] for f in features if f["properties"]["label"] == label]
        assert sum(piece["area"] for piece in own) == pytest.approx(area)


def test_a_crs_that_needs_a_sidecar_gets_one(tmp_path, out):
    geotiff(tmp_path / "a.tif", texture()[None], crs="+proj=eqearth")
    run_batch([tmp_path], out)
    for kind in ("labels", "regularity"):
        with (
            rasterio.open(tmp_path / "a.tif") as scene,
            rasterio.open(out / f"a_{kind}.tif") as own,
        ):
            assert own.crs == scene.crs
    (tmp_path / "a.tif.aux.xml").unlink()
    geotiff(tmp_path / "a.tif", texture()[None])
    (out / "a_labels.tif.ovr").write_bytes(b"overviews of the old labels")
    run_batch([tmp_path], out, overwrite=True)
    assert not [name for name in visible(out) if name.endswith((".xml", ".ovr"))]


def test_results_lie_in_a_store_as_its_image_does(tmp_path, out):
    stack = np.stack([texture(0)[:100], texture(1)[:100]])
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("0", data=stack.T[None])
    group.attrs["multiscales"] = [{"axes": list("cxyz"), "datasets": [{"path": "0"}]}]
    assert statuses([tmp_path], out, geojson=True) == ["done"]
    labels = zarr.open_array(out / "a_labels.ome.zarr/labels/texture/0")[:]
    np.testing.assert_array_equal(labels.T, segment(stack, scales="auto").labels)
