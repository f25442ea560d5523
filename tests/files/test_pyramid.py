import numpy as np
import pytest

from napari_regularity.files import image as image_module
from napari_regularity.files.writers.pyramid import iter_blocks, temporary_levels, write_levels


class InTiles:
    def __init__(self, labels, h):
        self.labels, self.h = labels, h

    def tiles(self):
        for index in iter_blocks(self.h.shape, 701, 999):
            yield index, self.labels[index], self.h[index]


def filled(tmp_path, shape):
    random = np.random.default_rng(0)
    given = InTiles(random.integers(0, 3, shape, np.uint8), random.random(shape, np.float32))
    given.h[given.labels == 0] = np.nan
    labels = temporary_levels(tmp_path / "labels", shape, np.uint8)
    h = temporary_levels(tmp_path / "h", shape, np.float32)
    write_levels(given, labels, h)
    return given, labels, h


def test_a_small_map_is_stored_exactly(tmp_path):
    given, _, (h,) = filled(tmp_path, (40, 1200))
    np.testing.assert_array_equal(h, given.h)


@pytest.mark.parametrize("shape", [(1600, 1200), (2, 32, 17_600)])
def test_a_large_result_has_each_level_and_a_rounded_map(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(image_module, "WHOLE_PIXELS", 100)
    given, labels, h = filled(tmp_path, shape)
    for number, level in enumerate(labels):
        centres = slice(2**number // 2, None, 2**number)
        np.testing.assert_array_equal(level[:], given.labels[..., centres, centres])
    np.testing.assert_allclose(h[0][:], given.h, rtol=0, atol=0.5 / 4096)
    assert len(np.unique(h[0][:][given.labels != 0])) <= 4097
