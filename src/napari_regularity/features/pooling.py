"""Local averaging of features: blurs that ignore missing cells, and blurs that stop at edges."""

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.images.cells import blur

_MIN_WEIGHT = np.float32(1e-3)  # keeps the middle of a wide gap finite
_ZERO = np.float32(0)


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


class GeodesicBlur:
    """A weighted mean whose kernel falls as ``exp(-distance / radius)``, along rows and columns.

    `distances` between neighbours are laid out as by `squared_gradients`. Large ones keep regions
    apart. Unlike `edge_aware_blur`, it gives a mirrored grid exactly the mirrored result, and the
    cells on the rim count no more than others.
    """

    def __init__(self, distances: np.ndarray, radius: float, data_weight: np.ndarray) -> None:
        self._passes = []
        for length in (radius, radius / 2):
            down, across = np.exp(distances / np.float32(-length))
            for feedback, weight in ((across.T, data_weight.T), (down, data_weight)):
                feedback, weight = feedback.copy(), np.add(weight, _MIN_WEIGHT, order="C")
                ones, total = np.ones((2, 1, *weight.shape), np.float32)
                _sum_both_ways(ones.copy(), feedback, weight, ones[0], total)
                self._passes.append((feedback, weight, 1 / total[0]))

    def __call__(self, layers: np.ndarray) -> np.ndarray:
        """Blur (layers, rows, columns), and return them as float32."""
        for feedback, weight, scale in self._passes:
            turned = np.array(layers.swapaxes(1, 2), np.float32, order="C")
            layers = np.empty_like(turned)
            _sum_both_ways(turned, feedback, weight, scale, layers)
        return layers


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


@kernel
def _sum_both_ways(
    layers: np.ndarray, feedback: np.ndarray, weight: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    """Sum down and up each column with decay, times `scale`. The layers are overwritten."""
    count, height, width = layers.shape
    for n in range(count):
        for y in range(height):
            for x in range(width):
                value = layers[n, y, x] * weight[y, x]
                layers[n, y, x] = value
                out[n, y, x] = value + feedback[y - 1, x] * out[n, y - 1, x] if y else value
        for y in range(height - 1, -1, -1):
            for x in range(width):
                below = feedback[y, x] * layers[n, y + 1, x] if y < height - 1 else _ZERO
                layers[n, y, x] += below
                out[n, y, x] = (out[n, y, x] + below) * scale[y, x]
