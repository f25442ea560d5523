"""How an enlarged image came from its original samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

REACH = 8  # beyond this many samples, every kernel is zero or next to it


def _keys(t: np.ndarray) -> np.ndarray:
    t = np.abs(t)
    near, far = 1.5 * t**3 - 2.5 * t**2 + 1, -0.5 * t**3 + 2.5 * t**2 - 4 * t + 2
    return np.select([t < 1, t < 2], [near, far], 0.0)


def _spline(t: np.ndarray) -> np.ndarray:
    """The cubic spline through 1 at 0 and through 0 at all other integers, from four B-splines."""
    knots = np.floor(t)[..., None] + np.arange(-1, 3)
    distance = np.abs(t[..., None] - knots)
    b_splines = (np.maximum(0, 2 - distance) ** 3 - 4 * np.maximum(0, 1 - distance) ** 3) / 6
    weights = np.sqrt(3) * (np.sqrt(3) - 2) ** np.minimum(np.abs(knots), 2 * REACH)
    return (weights * b_splines).sum(axis=-1) * (np.abs(t) < REACH)


def _linear(t: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(t))


KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "nearest": lambda t: 1.0 * ((t >= -0.5) & (t < 0.5)),
    "linear": _linear,
    "centred linear": _linear,  # a whole factor, with the new pixels set evenly about the old
    "cubic": _keys,
    "spline": _spline,
}


@dataclass(frozen=True)
class Enlargement:
    factor: float = 1.0
    kernel: str = "nearest"

    @property
    def first_scale(self) -> int:
        """The finest scale that holds texture rather than interpolation."""
        return 1 + round(float(np.log2(self.factor)))

    @property
    def is_centred(self) -> bool:
        return self.kernel in ("nearest", "centred linear") and self.factor.is_integer()

    def phases(self) -> np.ndarray:
        """Where between two samples the pixels fall."""
        count = int(self.factor) if self.is_centred else 8
        return (np.arange(count) + 0.5) / count - 0.5

    def weights(self, positions: np.ndarray, n_samples: int) -> np.ndarray:
        """The matrix that takes samples to their interpolation at `positions`."""
        return KERNELS[self.kernel](positions[:, None] - np.arange(n_samples))

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Enlarge a square image, less a margin."""
        pixels = np.arange(int((len(samples) - 2 * REACH) * self.factor))
        drift = 0 if self.is_centred else pixels / len(pixels)  # so that all phases occur
        positions = REACH + (pixels + 0.5) / self.factor - 0.5 + drift
        matrix = self.weights(positions, len(samples)).astype(np.float32)
        return matrix @ samples @ matrix.T


NOT_ENLARGED = Enlargement()


@dataclass(frozen=True)
class Blur(Enlargement):
    """No enlargement, but easily taken for one: a Gaussian blur of the original samples."""

    sigma: float = 1.0

    def phases(self) -> np.ndarray:
        return np.zeros(1)

    def weights(self, positions: np.ndarray, n_samples: int) -> np.ndarray:
        distances = positions[:, None] - np.arange(n_samples)
        return np.exp(-((distances / self.sigma) ** 2) / 2) * (np.abs(distances) < REACH)
