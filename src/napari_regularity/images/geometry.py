"""Units, axes, pixel sizes and georeferences: where the pixels of an image lie."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

# The names of OME-Zarr, which napari understands too, then the OME symbol and other spellings.
_UNITS = {
    "angstrom": ("Å", "a", "ångström"),
    "picometer": ("pm",),
    "nanometer": ("nm",),
    "micrometer": ("µm", "μm", "um", "micron"),
    "millimeter": ("mm",),
    "centimeter": ("cm",),
    "meter": ("m",),
    "kilometer": ("km",),
    "inch": ("in", "inches"),
    "foot": ("ft", "feet"),
    "microsecond": ("µs", "μs", "us", "usec"),
    "millisecond": ("ms", "msec"),
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
}
_SPELLINGS = {text.lower(): name for name, texts in _UNITS.items() for text in (name, *texts)}
_METERS = {
    "angstrom": 1e-10,
    "picometer": 1e-12,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "meter": 1.0,
    "kilometer": 1e3,
    "inch": 0.0254,
    "foot": 0.3048,
}
SECONDS = {
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}


def unit_name(text: object) -> str | None:
    """Return the standard name of a unit, the text itself if it has none, or None for pixels."""
    given = str(text or "").strip()
    key = given.lower().replace("metre", "meter")
    if key in ("", "pixel", "pixels", "px", "unknown", "dimensionless"):
        return None
    return _SPELLINGS.get(key) or _SPELLINGS.get(key.removesuffix("s"), given)


def unit_symbol(name: str | None) -> str | None:
    """Return the OME symbol of a standard unit, or None for any other."""
    return _UNITS[name][0] if name in _UNITS else None


def unit_in_meters(name: str | None) -> float | None:
    """Return the size in metres of a standard unit of length, or None for any other."""
    return _METERS.get(name or "")


def parse_times(text: str) -> tuple[tuple[float, ...], str]:
    """Parse an interval such as ``"30 min"``, or the frames' times such as ``"0, 3, 12 h"``.

    A single comma between two digits is a decimal comma.
    """
    digits, word = re.split(r"(?=[^\d\s.,;])|$", text, maxsplit=1)
    if digits.count(",") == 1 or ";" in digits:
        digits = re.sub(r"(?<=\d),(?=\d)", ".", digits)
    words = re.findall(r"[^\s,;]+", digits)
    are_numbers = all(re.fullmatch(r"\d*\.?\d+", each) for each in words)
    values = tuple(map(float, words)) if are_numbers else ()
    is_rising = any(values) and all(a < b for a, b in pairwise(values))
    if not is_rising or (unit := unit_name(word)) is None or unit not in SECONDS:
        raise ValueError(
            f'{text!r} is neither an interval such as "10 min" nor rising times such as '
            f'"0, 3, 12 h". The units are {", ".join(_UNITS[name][0] for name in SECONDS)}.'
        )
    return values, unit


@dataclass(frozen=True)
class Axis:
    """Pixel i lies at ``offset + i * scale``. `name` is t, z, c, y, x, or q if unknown."""

    name: str
    scale: float = 1.0
    unit: str | None = None
    offset: float = 0.0

    @classmethod
    def stated(cls, name: str, scale: object, unit: object, offset: float = 0.0) -> "Axis":
        """Make the axis that metadata describes, without a size if that is missing or nonsense."""
        try:
            size = float(str(scale))
        except (TypeError, ValueError):
            return cls(name)
        return cls(name, size, unit_name(unit), offset) if 0 < size < math.inf else cls(name)

    @classmethod
    def in_meters(cls, name: str, size: object) -> "Axis":
        """Make an axis in micrometres from a pixel size that is stated in metres."""
        axis = cls.stated(name, size, "m")
        if axis.unit is None or axis.scale < 1e-15:  # an instrument's way of saying none
            return cls(name)
        return cls(name, float(f"{axis.scale * 1e6:.12g}"), "micrometer")


@dataclass(frozen=True)
class Georeference:
    """A place on the map, in plain values so that it needs no rasterio.

    `transform` is rasterio's (a, b, c, d, e, f): the corner of the pixel at (row, column) lies at
    ``x = a * column + b * row + c``, ``y = d * column + e * row + f``. A scene that is not
    rectified has none, but control points (row, column, x, y, z) or rational polynomials.
    """

    crs: str | None  # WKT, or a code such as "EPSG:32618"
    transform: tuple[float, ...] | None
    gcps: tuple[tuple[float, ...], ...] = ()
    rpcs: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Grid:
    """The axes of a result, which are those of its image less the channel axis."""

    axes: tuple[Axis, ...]
    georeference: Georeference | None = None

    @classmethod
    def plain(cls, ndim: int) -> "Grid":
        """Make a grid whose stack has unnamed axes, and whose pixels have no size."""
        return cls((*[Axis("q")] * (ndim - 2), Axis("y"), Axis("x")))

    def with_pixel_size(self, size: float, unit: str) -> "Grid":
        """Return this grid with square pixels of the given size, whatever the file said."""
        plane = (Axis(axis.name, size, unit) for axis in self.axes[-2:])
        return Grid((*self.axes[:-2], *plane), self.georeference)

    @property
    def pixel_area(self) -> tuple[float, str] | None:
        """The area of a pixel, and the unit whose square it is in, if the file says.

        Of a scene it is the area on the map. `areas.pixel_areas` gives that on the ground.
        """
        down, across = self.axes[-2:]
        if down.unit is None or across.unit is None:
            return None
        if self.georeference and self.georeference.transform:
            a, b, _, d, e, _ = self.georeference.transform
            return abs(a * e - b * d), across.unit
        ratio = (unit_in_meters(down.unit) or 1.0) / (unit_in_meters(across.unit) or 1.0)
        return down.scale * ratio * across.scale, across.unit


@dataclass(frozen=True)
class PixelSize:
    """The side of a pixel, with its unit if that is known."""

    value: float
    unit: str | None = None

    @classmethod
    def of(cls, given: object) -> "PixelSize":
        """Parse a number, or text such as ``"0.65 um"``."""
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
        """Return this size divided by `other`, or None if their units cannot be compared."""
        if self.unit == other.unit:
            return self.value / other.value
        meters, other_meters = unit_in_meters(self.unit), unit_in_meters(other.unit)
        return (
            self.value * meters / (other.value * other_meters) if meters and other_meters else None
        )

    def __str__(self) -> str:
        return f"{self.value:.6g} {self.unit or ''}".strip()


def check_channel_names(names: Sequence[str] | None, n_channels: int) -> tuple[str, ...] | None:
    """Return the names as a tuple, or refuse them unless there is one for each channel."""
    if names is None:
        return None
    if isinstance(names, str) or len(names) != n_channels:
        raise ValueError(
            f"channel_names must be a list with a name for each of the image's {n_channels} "
            f"channel(s), not {names!r}."
        )
    return tuple(map(str, names))
