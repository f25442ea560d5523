"""What is known of an image besides its pixels."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_regularity.images.geometry import meters, unit_name


@dataclass(frozen=True)
class PixelSize:
    value: float
    unit: str | None = None

    @classmethod
    def of(cls, given: object) -> "PixelSize":
        """From a number, or from text such as ``"0.65 um"``."""
        value, unit = math.nan, None
        if isinstance(given, str):
            if match := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*)?", given):
                value, unit = float(match[1]), unit_name(match[2])
        elif isinstance(given, numbers.Real) and not isinstance(given, bool):
            value = float(given)
        if not 0 < value < math.inf:
            raise ValueError(
                f'pixel_size must be a positive number or text such as "0.65 um", not {given!r}.'
            )
        return cls(value, unit)

    def over(self, other: "PixelSize") -> float | None:
        """The ratio of the two, if their units can be compared."""
        if self.unit == other.unit:
            return self.value / other.value
        own, theirs = meters(self.unit), meters(other.unit)
        return self.value * own / (other.value * theirs) if own and theirs else None

    def __str__(self) -> str:
        return f"{self.value:.6g} {self.unit or ''}".strip()


def checked_names(names: Sequence[str] | None, n_channels: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or len(names) != n_channels:
        raise ValueError(
            f"channel_names must be a list with a name for each of the image's {n_channels} "
            f"channel(s), not {names!r}."
        )
    return tuple(map(str, names))
