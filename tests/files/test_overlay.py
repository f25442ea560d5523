import dask.array as da
import numpy as np
from PIL import Image

from napari_regularity.files.writers.overlay import write_overlay
from napari_regularity.legend import CLASS_COLORS, Legend


def drawn(tmp_path, image, labels, **options):
    write_overlay(tmp_path / "o.png", image, labels, **options)
    with Image.open(tmp_path / "o.png") as picture:
        return np.asarray(picture).astype(int)


def test_every_class_has_its_own_colour():
    assert len({tuple(Legend().rgb(label)) for label in range(1, 33)}) == len(CLASS_COLORS) == 32


def test_classes_are_outlined_and_nodata_leaves_the_contrast_alone(tmp_path):
    image = np.random.default_rng(0).random((40, 60), np.float32)
    labels = np.repeat([[0, 1, 2]], 20, axis=1).repeat(40, axis=0)
    image[:, :10], image[:, 10:20] = -3.4e38, np.nan
    picture = drawn(tmp_path, image, labels)
    assert (picture[:, :20] == 0).all()
    assert (picture[:, 39] == Legend().rgb(1)).all()
    assert (picture[:, 40] == Legend().rgb(2)).all()
    assert np.corrcoef(picture[:, 22:38, 0].ravel(), image[:, 22:38].ravel())[0, 1] > 0.99


def test_channels_on_any_axis_give_the_same_picture(tmp_path):
    image = np.random.default_rng(0).random((2, 20, 30, 3))
    labels = np.ones((2, 20, 30), np.uint8)
    last = drawn(tmp_path, image, labels)
    assert last.shape == (20, 64, 3)
    for axis in (0, 1):
        moved = drawn(tmp_path, np.moveaxis(image, -1, axis), labels, channel_axis=axis)
        np.testing.assert_array_equal(moved, last)


def test_large_labels_are_thinned_over_a_coarser_image(tmp_path):
    labels = da.zeros((400, 8000), dtype=np.uint8, chunks=2000) + 1
    picture = drawn(tmp_path, np.tile(np.arange(1000.0), (50, 1)), labels)
    assert picture.shape == (100, 2000, 3)
    assert (np.diff(picture[0, ::100, 0]) > 0).all()
