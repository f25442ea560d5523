"""What the user may choose about the estimation, and what those choices come to for one image."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pywt

from napari_regularity import checks
from napari_regularity.estimation.enlargement import NOT_ENLARGED, Enlargement
from napari_regularity.estimation.wavelets import vanishing_moments

WEIGHTINGS = ("count", "equal")
QUANTITIES = ("leaders", "coefficients")
MOST_SCALES = 10
LARGEST_GAMMA = 4

Scales = tuple[int, int] | Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class EstimationSettings:
    """The options of `estimate_regularity`, checked."""

    wavelet: str = "db2"
    scales: Scales = (1, 4)
    gamma: float = 1.0
    weighting: str = "count"
    quantity: str = "leaders"
    calibrate: bool = True
    channel: int | None = None

    def __post_init__(self) -> None:
        gamma = checks.not_negative("gamma", self.gamma)
        if gamma > LARGEST_GAMMA:
            raise ValueError(f"gamma must be from 0 to {LARGEST_GAMMA}, not {gamma:g}.")
        if self.channel is not None and not checks.is_integer(self.channel):
            raise TypeError(f"channel must be a channel's index or None, not {self.channel!r}.")
        self._set(
            wavelet=_checked_wavelet(self.wavelet),
            scales=_checked_scales(self.scales),
            gamma=gamma,
            weighting=checks.choice("weighting", self.weighting, WEIGHTINGS),
            quantity=checks.choice("quantity", self.quantity, QUANTITIES),
            calibrate=checks.flag("calibrate", self.calibrate),
            channel=None if self.channel is None else int(self.channel),
        )

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Analysis:
    """All that decides the raw slopes of a plane and their calibration."""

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
        return np.arange(self.scales[0], self.scales[1] + 1)


def _checked_wavelet(wavelet: object) -> str:
    # dmey only approximates a wavelet: it does not ignore a constant offset.
    if wavelet == "dmey" or wavelet not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"Unknown wavelet {wavelet!r}. Choose from haar, db1 to db38 (db2 is the default), "
            "sym2 to sym20, coif1 to coif17, or PyWavelets' bior and rbio families."
        )
    return str(wavelet)


def _checked_scales(scales: object) -> Scales:
    if isinstance(scales, str) and scales == "auto":
        return "auto"
    values = list(scales) if isinstance(scales, tuple | list | np.ndarray) else []
    is_pair = len(values) == 2 and all(map(checks.is_integer, values))
    if not (is_pair and 1 <= values[0] < values[1] <= MOST_SCALES):
        raise ValueError(
            f'scales must be "auto" or two integers (finest, coarsest) with '
            f"1 <= finest < coarsest <= {MOST_SCALES}, not {scales!r}."
        )
    return int(values[0]), int(values[1])
