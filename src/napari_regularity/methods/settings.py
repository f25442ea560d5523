"""The options of `segment`, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.settings import EstimationSettings
from napari_regularity.methods.table import METHODS

MOST_CLASSES = 32


@dataclass(frozen=True, kw_only=True)
class Settings(EstimationSettings):
    """Each field is the argument of `segment` with the same name."""

    n_classes: int | Literal["auto"] = 2
    method: str = "tv"
    smoothness: float | None = None
    thresholds: Sequence[float] | None = None
    min_area: float = 0
    brightness: bool = False
    orientation: bool = True
    rho: float = 1.0
    eta: tuple[float, float] | float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        automatic = self.smoothness is None
        self._set(
            method=checks.choice("method", self.method, METHODS),
            n_classes=_checked_count(self.n_classes),
            smoothness=None if automatic else checks.not_negative("smoothness", self.smoothness),
            min_area=checks.not_negative("min_area", self.min_area),
            brightness=checks.flag("brightness", self.brightness),
            orientation=checks.flag("orientation", self.orientation),
            rho=checks.not_negative("rho", self.rho),
            eta=_checked_eta(self.eta),
        )
        if self.brightness and self.method != "signature":
            raise ValueError(
                f'brightness=True needs method="signature": {self.method} looks at h alone.'
            )
        if self.thresholds is not None:
            self._set(thresholds=self._checked_thresholds())

    def changed(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return {name: value for name, (value, default) in values.items() if value != default}

    def _checked_thresholds(self) -> tuple[float, ...]:
        if METHODS[self.method].denoise is None:
            allowed = ", ".join(name for name, method in METHODS.items() if method.denoise)
            raise ValueError(f"{self.method} has no thresholds. They apply to {allowed}.")
        values = np.atleast_1d(np.asarray(self.thresholds))
        numbers = values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all()
        if not (numbers and 0 < len(values) < MOST_CLASSES and (np.diff(values) > 0).all()):
            raise ValueError(
                f"thresholds must be 1 to {MOST_CLASSES - 1} finite values of h in rising order, "
                f"not {self.thresholds!r}."
            )
        if self.n_classes not in (Settings.n_classes, "auto", len(values) + 1):
            raise ValueError(
                f"{len(values)} thresholds make {len(values) + 1} classes, not {self.n_classes}."
            )
        return tuple(map(float, values))


def _checked_count(n_classes: Any) -> int | str:
    if isinstance(n_classes, str) and n_classes == "auto":
        return n_classes
    if not checks.is_integer(n_classes) or not 2 <= n_classes <= MOST_CLASSES:
        raise ValueError(
            f'n_classes must be an integer from 2 to {MOST_CLASSES} or "auto", not {n_classes!r}.'
        )
    return int(n_classes)


def _checked_eta(eta: Any) -> tuple[float, ...] | float:
    if isinstance(eta, tuple | list) and len(eta) == 2:
        return tuple(checks.not_negative("eta", value, infinite=True) for value in eta)
    return checks.not_negative("eta", eta, infinite=True)
