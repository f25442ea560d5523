from pathlib import Path

import numpy as np
import pytest
from npe2 import PluginManifest

import napari_regularity
from napari_regularity import misclassification, samples, segment

MANIFEST = Path(napari_regularity.__file__).with_name("napari.yaml")
KEYS = [sample.key for sample in PluginManifest.from_file(MANIFEST).contributions.sample_data]


def test_the_top_level_manifest_is_a_copy_of_the_shipped_one():
    assert (Path(__file__).parents[1] / "napari.yaml").read_text() == MANIFEST.read_text()


@pytest.mark.parametrize("key", KEYS)
def test_each_sample_is_the_same_image_every_time_and_needs_no_download(key, monkeypatch):
    monkeypatch.setattr("socket.socket", None)
    first, again = (getattr(samples, key)()[0] for _ in range(2))
    assert first[2] == "image"
    assert first[0].shape[:2] == ((64, 128) if key == "volume" else (512, 512))
    np.testing.assert_array_equal(first[0], again[0])


@pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")
@pytest.mark.parametrize("sample", [samples.two_textures, samples.three_textures, samples.mosaic])
def test_the_default_method_finds_the_truth_that_comes_with_a_sample(sample):
    (image, *_), (truth, *_) = sample()
    assert misclassification(segment(image, int(truth.max())).labels, truth) < 0.05
