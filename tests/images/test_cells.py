import numpy as np
import pytest
from scipy import ndimage

from napari_regularity.images.background import find_flat_areas
from napari_regularity.images.cells import (
    apply_curve,
    block_sums,
    box_blur,
    sums_by_label,
    upsample_cells,
    window_max,
)

VALUES = np.random.default_rng(0).random((23, 30), np.float32)


@pytest.mark.parametrize("radius", [0, 1, 5, 40])
def test_filters_agree_with_scipy(radius):
    side = 2 * radius + 1
    np.testing.assert_allclose(
        box_blur(VALUES, radius), ndimage.uniform_filter(VALUES, side), atol=1e-6
    )
    np.testing.assert_array_equal(window_max(VALUES, radius), ndimage.maximum_filter(VALUES, side))


def test_interpolation_agrees_with_scipy():
    expected = ndimage.zoom(VALUES, 4, order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(upsample_cells(VALUES, 4, (89, 120)), expected[:89], atol=1e-6)


def test_block_sums_take_in_ragged_edges():
    expected = np.pad(VALUES, ((0, 1), (0, 2))).reshape(6, 4, 8, 4).sum(axis=(1, 3))
    np.testing.assert_allclose(block_sums(VALUES, 4), expected, rtol=1e-6)


def test_flat_areas_are_constant_windows_and_their_clipped_tips():
    image = np.random.default_rng(0).uniform(1, 2, (80, 80))
    expected = np.zeros(image.shape, bool)
    expected[5:16, 5:16] = True
    image[expected] = 1.5
    image[30:40, 5:40] = 1.5  # a row short of the window
    rows, columns = np.indices(image.shape)
    wedge = rows > 79 - columns / 4
    image[wedge] = 0
    np.testing.assert_array_equal(find_flat_areas(image[None], image < 9), expected | wedge)


def test_curves_and_sums_are_those_of_numpy():
    random = np.random.default_rng(0)
    values, inputs = random.random((3, 500), np.float32), np.r_[-1, np.sort(random.random(9)), 2]
    outputs, labels = np.sort(random.random(11)), random.integers(0, 4, 100).repeat(5)
    expected = np.interp(values, inputs, outputs)
    np.testing.assert_allclose(apply_curve(values, inputs, outputs), expected, atol=1e-6)
    expected = [np.bincount(labels, layer, 5) for layer in values]
    np.testing.assert_allclose(sums_by_label(values, labels, 5), expected, rtol=1e-5)
