"""A method that is only an entry in the table works everywhere."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_regularity import load_settings, save_settings, tiling
from napari_regularity.cli import make_app
from napari_regularity.methods.registry import METHODS
from tests.fields import field, quietly
from tests.tiny_method import TINY
from tests.widgets.driving import PLUGIN, isolate_settings, run, skip_warm_up

IMAGE = field()[0]


@pytest.fixture
def labels(monkeypatch):
    monkeypatch.setitem(METHODS, "tiny", TINY)
    return quietly(IMAGE, method="tiny", rough_share=0.7).labels


def test_from_python_with_checks_and_saved_classes(labels, tmp_path):
    assert np.mean(labels == 1) == pytest.approx(0.7, abs=0.01)
    save_settings(tmp_path / "a.json", quietly(IMAGE, method="tiny", rough_share=0.7))
    assert (quietly(IMAGE, **load_settings(tmp_path / "a.json")).labels == labels).all()
    with pytest.raises(ValueError, match="rough_share must be"):
        quietly(IMAGE, method="tiny", rough_share=-1)
    with pytest.raises(ValueError, match='needs method="tiny"'):
        quietly(IMAGE, method="tv", rough_share=0.7)
    with pytest.raises(ValueError, match="tiny has no thresholds"):
        quietly(IMAGE, method="tiny", thresholds=[0.5])
    with pytest.raises(TypeError, match="Did you mean 'rough_share'"):
        quietly(IMAGE, method="tiny", rough_shar=0.7)


def test_in_tiles(labels, monkeypatch):
    monkeypatch.setattr(tiling, "TILE", 128)
    tiled = quietly(da.from_array(IMAGE), method="tiny", rough_share=0.7).labels
    assert tiled.numblocks == (2, 2)
    assert np.mean(tiled.compute() != labels) < 1e-3


def test_from_the_command(labels, tmp_path):
    text = CliRunner().invoke(make_app(), ["segment", "--help"], env={"COLUMNS": "400"}).output
    assert all(words in text for words in ("tiny: one quantile", "How much is rough."))
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    flags = ["--out", str(tmp_path / "out"), "--method", "tiny", "--rough-share", "0.7"]
    assert (
        CliRunner().invoke(make_app(), ["segment", str(tmp_path / "a.tif"), *flags]).exit_code == 0
    )
    assert (tifffile.imread(tmp_path / "out" / "a_labels.tif") == labels).all()


def test_in_the_dock(labels, make_napari_viewer_proxy):
    isolate_settings()
    skip_warm_up()
    viewer = make_napari_viewer_proxy().__wrapped__
    viewer.add_image(IMAGE, name="cells")
    dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Segment texture")[1]
    dock.form.unfold("More settings")
    assert not dock.rough_share.native.isVisibleTo(dock.native)
    dock.method.value, dock.rough_share.value = "tiny", 0.7
    assert dock.rough_share.native.isVisibleTo(dock.native)
    run(dock)
    assert (viewer.layers["cells labels"].data == labels).all()
