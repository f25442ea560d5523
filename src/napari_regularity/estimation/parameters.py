"""The options of the wavelet analysis, and the parameters that they come to for one image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pywt

from napari_regularity import checks
from napari_regularity.estimation.wavelets import vanishing_moments

WEIGHTINGS = ("count", "equal")
QUANTITIES = ("leaders", "coefficients")
MAX_SCALES = 10
LARGEST_GAMMA = 4
KERNEL_RADIUS = 8  # beyond this many samples, every kernel is zero or next to it

Scales = tuple[int, int] | Literal["auto"]


def _cubic_convolution(t: np.ndarray) -> np.ndarray:
    t = np.abs(t)
    near, far = 1.5 * t**3 - 2.5 * t**2 + 1, -0.5 * t**3 + 2.5 * t**2 - 4 * t + 2
    return np.select([t < 1, t < 2], [near, far], 0.0)


def _spline(t: np.ndarray) -> np.ndarray:
    """Evaluate the cubic spline through 1 at 0 and through 0 at all other integers."""
    knots = np.floor(t)[..., None] + np.arange(-1, 3)
    distance = np.abs(t[..., None] - knots)
    b_splines = (np.maximum(0, 2 - distance) ** 3 - 4 * np.maximum(0, 1 - distance) ** 3) / 6
    weights = np.sqrt(3) * (np.sqrt(3) - 2) ** np.minimum(np.abs(knots), 2 * KERNEL_RADIUS)
    return (weights * b_splines).sum(axis=-1) * (np.abs(t) < KERNEL_RADIUS)


def _linear(t: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(t))


KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "nearest": lambda t: 1.0 * ((t >= -0.5) & (t < 0.5)),
    "linear": _linear,
    "centred linear": _linear,  # a whole factor, with the new pixels set evenly about the old
    "cubic": _cubic_convolution,
    "spline": _spline,
}


@dataclass(frozen=True)
class Enlargement:
    """An interpolation that made an image `factor` times larger, with one of `KERNELS`."""

    factor: float = 1.0
    kernel: str = "nearest"

    @property
    def first_scale(self) -> int:
        """The finest scale that holds texture rather than interpolation."""
        return 1 + round(float(np.log2(self.factor)))

    @property
    def step(self) -> int:
        """The power of two that is nearest to the factor."""
        return 2 ** (self.first_scale - 1)

    @property
    def is_centred(self) -> bool:
        """Whether the new pixels lie evenly about each of the original samples."""
        return self.kernel in ("nearest", "centred linear") and self.factor.is_integer()

    def phases(self) -> np.ndarray:
        """Return the positions between two samples at which the pixels fall."""
        count = int(self.factor) if self.is_centred else 8
        return (np.arange(count) + 0.5) / count - 0.5

    def weights(self, positions: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the matrix that takes samples to their interpolation at `positions`."""
        return KERNELS[self.kernel](positions[:, None] - np.arange(n_samples))

    def autocorrelation(self, taps: np.ndarray) -> np.ndarray:
        """Return a filter's autocorrelation on the original samples, negative lags folded in."""
        versions = [taps]
        if self != NOT_ENLARGED:
            positions = KERNEL_RADIUS + np.arange(len(taps)) / self.factor
            length = int(positions[-1]) + KERNEL_RADIUS + 2
            versions = [taps @ self.weights(positions + p, length) for p in self.phases()]
        folded = np.mean([np.correlate(v, v, "full")[len(v) - 1 :] for v in versions], axis=0)
        folded[1:] *= 2
        return folded

    def apply(self, samples: np.ndarray) -> np.ndarray:
        """Enlarge a square image, without the margin that the kernel cannot fill."""
        pixels = np.arange(int((len(samples) - 2 * KERNEL_RADIUS) * self.factor))
        drift = 0 if self.is_centred else pixels / len(pixels)  # so that all phases occur
        positions = KERNEL_RADIUS + (pixels + 0.5) / self.factor - 0.5 + drift
        matrix = self.weights(positions, len(samples)).astype(np.float32)
        return matrix @ samples @ matrix.T


NOT_ENLARGED = Enlargement()


@dataclass(frozen=True)
class Blur(Enlargement):
    """A Gaussian blur of the original samples, which is easily mistaken for an enlargement."""

    sigma: float = 1.0

    def phases(self) -> np.ndarray:
        return np.zeros(1)

    def weights(self, positions: np.ndarray, n_samples: int) -> np.ndarray:
        distances = positions[:, None] - np.arange(n_samples)
        return np.exp(-((distances / self.sigma) ** 2) / 2) * (np.abs(distances) < KERNEL_RADIUS)


@dataclass(frozen=True, kw_only=True)
class EstimationSettings:
    """The validated options of `estimate_regularity`."""

    wavelet: str = "db2"
    scales: Scales = "auto"
    gamma: float = 1.0
    weighting: str = "count"
    quantity: str = "leaders"
    calibrate: bool = True
    correct: bool = True
    channel: int | None = None

    def __post_init__(self) -> None:
        gamma = checks.check_non_negative("gamma", self.gamma)
        if gamma > LARGEST_GAMMA:
            raise ValueError(f"gamma must be from 0 to {LARGEST_GAMMA}, not {gamma:g}.")
        if self.channel is not None and not checks.is_integer(self.channel):
            raise TypeError(f"channel must be a channel's index or None, not {self.channel!r}.")
        self._set(
            wavelet=_check_wavelet(self.wavelet),
            scales=check_scales(self.scales),
            gamma=gamma,
            weighting=checks.check_choice("weighting", self.weighting, WEIGHTINGS),
            quantity=checks.check_choice("quantity", self.quantity, QUANTITIES),
            calibrate=checks.check_flag("calibrate", self.calibrate),
            correct=checks.check_flag("correct", self.correct),
            channel=None if self.channel is None else int(self.channel),
        )

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class WaveletParameters:
    """The parameters that decide the raw slopes of a plane, and their calibration."""

    wavelet: str = "db2"
    scales: tuple[int, int] = (1, 4)
    gamma: float = 1.0
    weighting: str = "count"
    quantity: str = "leaders"
    enlargement: Enlargement = NOT_ENLARGED

    @property
    def cell(self) -> int:
        """The side in pixels of a cell of the working grid, which is that of the finest scale."""
        return int(2 ** self.scales[0])

    @property
    def diagonal_only(self) -> bool:
        """Whether variances are taken from the diagonal details alone.

        Shading, or its removal, leaks into the other two at coarse scales and with Haar's wavelet.
        """
        return self.scales[0] > self.enlargement.first_scale or vanishing_moments(self.wavelet) < 2

    @property
    def octaves(self) -> np.ndarray:
        """Every scale from the finest to the coarsest."""
        return np.arange(self.scales[0], self.scales[1] + 1)


def _check_wavelet(wavelet: object) -> str:
    # dmey only approximates a wavelet: it does not ignore a constant offset.
    if wavelet == "dmey" or wavelet not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"Unknown wavelet {wavelet!r}. Choose from haar, db1 to db38 (db2 is the default), "
            "sym2 to sym20, coif1 to coif17, or PyWavelets' bior and rbio families."
        )
    return str(wavelet)


def check_scales(scales: object) -> Scales:
    """Return a range of scales as two integers or ``"auto"``, or raise ValueError."""
    if isinstance(scales, str) and scales == "auto":
        return "auto"
    values = list(scales) if isinstance(scales, tuple | list | np.ndarray) else []
    is_pair = len(values) == 2 and all(map(checks.is_integer, values))
    if not (is_pair and 1 <= values[0] < values[1] <= MAX_SCALES):
        raise ValueError(
            f'scales must be "auto" or two integers (finest, coarsest) with '
            f"1 <= finest < coarsest <= {MAX_SCALES}, not {scales!r}."
        )
    return int(values[0]), int(values[1])
