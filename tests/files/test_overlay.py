import dask.array as da
import numpy as np
import pytest
from PIL import Image

from napari_regularity.files.writers.overlay import channel_colours, write_overlay
from napari_regularity.images.geometry import Grid
from napari_regularity.legend import CLASS_COLORS, Legend


def drawn(tmp_path, image, labels, **options):
    write_overlay(tmp_path / "o.png", image, labels, **options)
    with Image.open(tmp_path / "o.png") as picture:
        return np.asarray(picture).astype(int)


def test_every_class_has_its_own_colour():
    assert len({tuple(Legend().rgb(label)) for label in range(1, 33)}) == len(CLASS_COLORS) == 32


@pytest.mark.parametrize("style", ["outlines", "fill"])
def test_classes_are_outlined_and_nodata_leaves_the_contrast_alone(tmp_path, style):
    image = np.random.default_rng(0).random((40, 60), np.float32)
    labels = np.repeat([[0, 1, 2]], 20, axis=1).repeat(40, axis=0)
    image[:, :10], image[:, 10:20] = -3.4e38, np.nan
    picture = drawn(tmp_path, image, labels, style=style)[:40]
    assert (picture[:, :20] == 0).all()
    assert (picture[:, 39] == Legend().rgb(1)).all()
    assert (picture[:, 40] == Legend().rgb(2)).all()
    inner = np.s_[1:-1, 22:38]
    assert np.corrcoef(picture[inner][..., 0].ravel(), image[inner].ravel())[0, 1] > 0.99
    assert np.ptp(picture[inner], axis=-1).any() == (style == "fill")


def test_a_colour_image_keeps_its_colours_on_any_axis_and_in_any_order(tmp_path):
    image = np.random.default_rng(0).integers(40, 200, (2, 20, 30, 3), np.uint8)
    labels = np.ones((2, 20, 30), np.uint8)
    last = drawn(tmp_path, image, labels)
    np.testing.assert_array_equal(last[1:19, 35:63], image[1, 1:-1, 1:-1])
    for axis in (0, 1):
        moved = drawn(tmp_path, np.moveaxis(image, -1, axis), labels, channel_axis=axis)
        np.testing.assert_array_equal(moved, last)
    colours = channel_colours(["B02", "B03", "B04", "B08"])
    bands = drawn(tmp_path, image[..., [2, 1, 0, 0]] * [1, 10, 100, 1], labels, colours=colours)
    stretched = (image[1, 1:-1, 1:-1] - 40.0) * 255 / 159
    np.testing.assert_allclose(bands[1:19, 35:63], stretched, atol=4)


@pytest.mark.parametrize("steps", [[1], [1, 2, 4, 8]])
def test_large_labels_are_thinned_over_a_coarser_image_and_the_bar_is_true(tmp_path, steps):
    labels = [da.ones((400 // n, 8000 // n), dtype=np.uint8, chunks=2000) for n in steps]
    grid = Grid.plain(2).with_pixel_size(0.65, "micrometer")
    picture = drawn(tmp_path, np.tile(np.arange(1000.0), (50, 1)), labels, grid=grid)
    assert picture.shape[1] == 2000
    assert (np.diff(picture[50, 50::100, 0]) > 0).all()
    bar = (picture[100:, 1000:] == 0).all(axis=-1).sum(axis=1).max()
    assert bar == round(1000 / (4 * 0.65))  # 1 mm


def test_the_legend_has_room_for_every_class(tmp_path):
    legend = Legend({n: f"nécrose\n{'très ' * n}" for n in range(1, 33)})
    caption = drawn(tmp_path, np.eye(64), np.ones((64, 64), int), legend=legend)[64:]
    assert all((caption == legend.rgb(n)).all(axis=-1).sum() > 100 for n in legend.labels)
