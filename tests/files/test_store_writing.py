import numpy as np
import pytest
import zarr
from napari.components import ViewerModel
from napari_ome_zarr import napari_get_reader
from ome_zarr_models import open_ome_zarr
from ome_zarr_models.v04.image import ImageAttrs

from napari_regularity.files.reading import read_image
from napari_regularity.files.writers.ome_zarr import write_like_store, write_store
from napari_regularity.images.geometry import Axis, Grid
from napari_regularity.progress import Cancelled, checkpoint, report_progress
from tests.files.examples import KnownResult, noise, ome_zarr


def opened(path):
    """The layers that napari-ome-zarr makes of a store, which must also pass the standard."""
    group = zarr.open_group(path, mode="r")
    if group.metadata.zarr_format == 3:
        open_ome_zarr(group)
    else:
        ImageAttrs.model_validate(group.attrs.asdict())
    viewer = ViewerModel()
    for data, options, kind in napari_get_reader(str(path))(str(path)):
        getattr(viewer, f"add_{kind}")(data, **options)
    return list(viewer.layers)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_labels_open_on_top_of_their_image(tmp_path, zarr_format):
    data = noise(2, 2, 60, 90)
    source = ome_zarr(tmp_path / "in.zarr", data, zarr_format)
    before = contents(source)
    result = KnownResult(data[:, 0] % 3)
    write_like_store(tmp_path / "labels.zarr", tmp_path / "h.zarr", result, read_image(source))
    assert (contents(source), result.passes) == (before, 1)
    assert zarr.open(tmp_path / "labels.zarr").metadata.zarr_format == zarr_format

    original = opened(source)[0]
    _, second, labels = opened(tmp_path / "labels.zarr")
    (regularity,) = opened(tmp_path / "h.zarr")
    np.testing.assert_array_equal(second.data[0], data[:, 1])
    np.testing.assert_array_equal(labels.data[0], result.labels)
    np.testing.assert_array_equal(labels.data[1], result.labels[:, 1::3, 1::3])
    np.testing.assert_array_equal(regularity.data[0], result.regularity)
    for layer in (second, labels, regularity):
        np.testing.assert_array_equal(layer.extent.world, original.extent.world)
        assert layer.units == original.units
    assert read_image(tmp_path / "h.zarr").grid == read_image(source).grid


def test_a_store_holds_pyramids_of_both_results(tmp_path):
    result = KnownResult(noise(2, 800, 1500) % 3)
    grid = Grid((Axis("t", 3, "s"), Axis("y", 0.5, "µm", 7), Axis("x", 0.25, "micrometer")))
    levels = write_store(tmp_path / "a.zarr", result, grid)
    assert result.passes == 1
    regularity, labels = opened(tmp_path / "a.zarr")
    assert list(labels.scale) == list(regularity.scale) == [3, 0.5, 0.25]
    units = [axis.unit for axis in read_image(tmp_path / "a.zarr").grid.axes]
    assert units == ["second", "micrometer", "micrometer"]
    assert list(labels.features["name"]) == ["rough", "smooth"]
    for found in (labels.data, levels.labels):
        np.testing.assert_array_equal(found[0], result.labels)
        np.testing.assert_array_equal(found[1], result.labels[:, 1::2, 1::2])
    np.testing.assert_array_equal(levels.regularity[0], result.regularity)


def test_only_results_are_replaced_and_only_on_request(tmp_path):
    path, first, second = tmp_path / "a.zarr", *(KnownResult(np.full((9, 9), n)) for n in (1, 2))
    old = write_store(path, first)
    with pytest.raises(FileExistsError, match="exists already"):
        write_store(path, second)
    new = write_store(path, second, overwrite=True)
    assert (new.labels[0] == 2).all()
    assert new.labels[0].name != old.labels[0].name  # or napari's cache would show the old labels
    with pytest.raises(FileExistsError, match="not a result"):
        write_store(ome_zarr(tmp_path / "in.zarr", noise(1, 1, 9, 9)), first, overwrite=True)


def test_cancelling_keeps_the_earlier_store(tmp_path):
    class Watched(KnownResult):
        def tiles(self):
            yield from super().tiles()
            checkpoint(0.9)

    def cancel(fraction):
        raise Cancelled

    write_store(tmp_path / "a.zarr", KnownResult(np.full((9, 9), 1)))
    before = contents(tmp_path)
    with pytest.raises(Cancelled), report_progress(cancel):
        write_store(tmp_path / "a.zarr", Watched(np.full((9, 9), 2)), overwrite=True)
    assert contents(tmp_path) == before


def test_a_result_shares_no_file_with_its_input(tmp_path):
    source = ome_zarr(tmp_path / "in.zarr", noise(1, 1, 60, 90))
    before, result = contents(source), KnownResult(noise(1, 60, 90) % 3)
    write_like_store(tmp_path / "labels.zarr", tmp_path / "h.zarr", result, read_image(source))
    for path in contents(tmp_path / "labels.zarr"):
        path.write_bytes(b"edited")
    assert contents(source) == before


@pytest.mark.parametrize("names", ["zt", "qt", "zq"])
def test_depth_before_time_is_stored_in_the_order_of_the_standard(tmp_path, names):
    result = KnownResult(noise(3, 2, 20, 30) % 3)
    grid = Grid((Axis(names[0], 4, "µm"), Axis(names[1], 9, "s"), Axis("y"), Axis("x")))
    np.testing.assert_array_equal(
        write_store(tmp_path / "a.zarr", result, grid).labels[0], result.labels
    )
    stored = read_image(tmp_path / "a.zarr/labels/texture")
    np.testing.assert_array_equal(stored.data, result.labels.swapaxes(0, 1))
    assert stored.grid.axes[:2] == (Axis("t", 9, "second"), Axis("z", 4, "micrometer"))
