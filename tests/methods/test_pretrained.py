"""With the real weights, which are downloaded once."""

import json
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest

from napari_regularity import load_settings, misclassification, save_settings, tiling
from napari_regularity.features import network
from napari_regularity.progress import report_progress
from tests.fields import quietly
from tests.textures import photographs, slanted_strokes

IMAGE, TRUTH = (each[64:448:, 64:448] for each in photographs())
OPTIONS = {"method": "trained", "scribbles": slanted_strokes(TRUTH, 0), "features": "pretrained"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, result = tmp_path_factory.mktemp("network") / "a.json", quietly(IMAGE, **OPTIONS)
    assert misclassification(result.labels, TRUTH) < 0.04
    save_settings(path, result)
    return path


def test_saved_classes_name_the_network_and_work_in_tiles(saved, monkeypatch):
    needs = json.loads(saved.read_text())["classes"]["needs"]
    assert (needs["network"], len(needs["sha256"])) == ("facebook/dinov2-small", 64)
    whole = quietly(IMAGE, **load_settings(saved)).labels
    assert misclassification(whole, TRUTH) < 0.04
    monkeypatch.setattr(tiling, "TILE", 256)
    tiled = quietly(da.from_array(IMAGE[:256]), **load_settings(saved)).labels
    assert np.mean(tiled.compute() != whole[:256]) < 0.03


def test_other_weights_and_a_wrong_folder_are_named(saved, tmp_path, monkeypatch):
    other = network.Network(network.load_network().model, bytes(32))
    monkeypatch.setenv(network.FOLDER_VARIABLE, str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"lacks config\.json and model\.safetensors"):
        quietly(IMAGE, **OPTIONS)
    monkeypatch.setattr(network, "load_network", lambda: other)
    with pytest.raises(ValueError, match="other weights"):
        quietly(IMAGE, **load_settings(saved))


def test_a_correction_keeps_the_network():
    image, truth, paint = IMAGE[::2, ::2], TRUTH[::2, ::2], 0 * TRUTH[::2, ::2]
    paint[:, 20::40] = paint[:, 21::40] = paint[:, 22::40] = truth[:, 21::40]
    first = quietly(image, **OPTIONS | {"scribbles": paint})
    paint[90:96, 110:135] = truth[90:96, 110:135]
    second = quietly(image, scribbles=paint, previous=first)
    assert second.fitted.model.needs["network"] == network.NAME
    assert np.mean(second.labels != truth) < np.mean(first.labels != truth) + 0.01


def test_files_download_into_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(network, "_FILES", ["config.json"])  # the small one of the two
    folder = network._download_weights()
    assert folder.is_relative_to(tmp_path)
    assert json.loads((folder / "config.json").read_text())["hidden_size"] == network.DEPTH


def test_progress_follows_the_bytes_that_have_arrived(tmp_path, monkeypatch):
    shown, seen = [], threading.Event()

    def download(name, **options):
        part = tmp_path / "models--facebook--dinov2-small" / "blobs" / "a.incomplete"
        part.parent.mkdir(parents=True)
        with part.open("wb") as file:
            file.truncate(22_000_000)
        seen.wait(10)
        return tmp_path

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    with report_progress(lambda done: done and (shown.append(done), seen.set())):
        assert network._download_weights() == tmp_path
    assert set(shown) == {0.25}


def test_offline_with_nothing_cached(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(ConnectionError, match=network.FOLDER_VARIABLE):
        network._download_weights()


def test_without_torch_the_default_works_and_the_extra_is_named():
    code = """
import sys
from tests.fields import field, quietly, strokes
image, truth = field()
quietly(image, method="trained", scribbles=strokes(truth))
assert "torch" not in sys.modules
sys.modules["torch"] = None
quietly(image, method="trained", scribbles=strokes(truth), features="pretrained")
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert '"torch>=2.6"' in run.stderr.splitlines()[-1]
