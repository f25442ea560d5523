"""Local averaging of features: blurs that ignore missing cells, and blurs that stop at edges."""

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.images.cells import blur

_MIN_WEIGHT = np.float32(1e-3)  # keeps the middle of a wide gap finite


class WeightedBlur:
    """A normalized convolution, ``blur(weight * values) / blur(weight)``, on one grid of cells.

    Missing cells have no weight, so they do not leak into their neighbours. With `data_weight`
    None, it is a plain blur.
    """

    def __init__(self, data_weight: np.ndarray | None) -> None:
        self._data_weight = None if data_weight is None else data_weight + _MIN_WEIGHT
        self._totals: dict[int, np.ndarray] = {}

    def __call__(self, values: np.ndarray, radius: int) -> np.ndarray:
        """Blur one (rows, columns) layer, with a σ of about `radius` cells."""
        if not radius:
            return values
        if self._data_weight is None:
            return blur(values, radius)
        if radius not in self._totals:
            self._totals[radius] = blur(self._data_weight, radius)
        return blur(values * self._data_weight, radius) / self._totals[radius]


def squared_gradients(guide: np.ndarray) -> np.ndarray:
    """Return the squared forward differences of (layers, rows, columns), summed over the layers.

    The result is (2, rows, columns): first down the rows, then across the columns.
    """
    steps = np.zeros((2, *guide.shape[1:]), np.float32)
    for layer in guide:
        steps[0, :-1] += np.square(layer[1:] - layer[:-1])
        steps[1, :, :-1] += np.square(layer[:, 1:] - layer[:, :-1])
    return steps


def edge_aware_blur(layers: np.ndarray, edges: np.ndarray, radius: float) -> np.ndarray:
    """Blur (layers, rows, columns) within regions, but not across their edges.

    This is the recursive domain transform of Gastal and Oliveira (2011), in which the distance
    between two neighbours is ``1 + edges``. `edges` is laid out as by `squared_gradients`.
    """
    layers = np.array(layers, np.float32)
    for length in (radius, radius / 2):
        _recursive_filter(layers, np.exp((-1 - edges) / np.float32(length)))
    return layers


@kernel
def _recursive_filter(layers: np.ndarray, feedback: np.ndarray) -> None:
    """Filter each layer in place, from left, right, top and bottom in turn."""
    height, width = feedback.shape[1:]
    for n in range(len(layers)):
        layer = layers[n]
        for top in range(0, height, 8):  # several rows in turn, since each is one long chain
            rows = range(top, min(top + 8, height))
            for x in range(1, width):
                for y in rows:
                    layer[y, x] += feedback[1, y, x - 1] * (layer[y, x - 1] - layer[y, x])
            for x in range(width - 2, -1, -1):
                for y in rows:
                    layer[y, x] += feedback[1, y, x] * (layer[y, x + 1] - layer[y, x])
        for y in range(1, height):
            for x in range(width):
                layer[y, x] += feedback[0, y - 1, x] * (layer[y - 1, x] - layer[y, x])
        for y in range(height - 2, -1, -1):
            for x in range(width):
                layer[y, x] += feedback[0, y, x] * (layer[y + 1, x] - layer[y, x])
