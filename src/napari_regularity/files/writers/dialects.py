"""What a TIFF result states of its axes and classes, as ImageJ, OME or tifffile read it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_regularity.files.image import Format
from napari_regularity.files.readers.calibration import GDAL_METADATA
from napari_regularity.files.writers.place import names_as_metadata
from napari_regularity.images.geometry import Grid, meters, unit_symbol


def dialect_for(grid: Grid, dtype: np.dtype, like: Format, *, tiled: bool, big: bool) -> Format:
    """That of the image where it can hold the result. Instruments' results are for Fiji."""
    if grid.georeference:
        return "geotiff"
    names = [axis.name for axis in grid.axes[:-2]]
    if len(names) > 2 or names in (["t", "t"], ["z", "z"]) or dtype in (np.int64, np.uint64):
        return "tiff"
    if like in ("imagej", "instrument"):
        fits = dtype in (np.uint8, np.uint16, np.float32) and _known_axes(grid) != "ZTYX"
        return "imagej" if fits and not (tiled or big) else "ome-tiff"
    return "ome-tiff" if tiled or like == "ome-tiff" else "tiff"


def first_page_options(dialect: Format, grid: Grid, names: Mapping[int, str]) -> dict[str, Any]:
    """For tifffile. The names of classes go where GDAL shows them, and where Fiji does."""
    lines = "\n".join(f"label {label} = {name}" for label, name in names.items())
    options: dict[str, Any] = {"metadata": None}
    if dialect == "imagej":
        options = _imagej_options(grid)
        options["metadata"] |= {"Info": lines} if names else {}
    elif dialect == "ome-tiff":
        described = {"Description": lines} if names else {}
        options = {"metadata": _ome_metadata(grid) | described, **_resolution(grid)}
    elif dialect == "tiff":
        axes = "".join(axis.name if axis.name in "tzcyx" else "q" for axis in grid.axes).upper()
        classes = {"classes": dict(names)} if names else {}
        options = {"metadata": {"axes": axes, **classes}, **_resolution(grid)}
    tags = [(GDAL_METADATA, "s", 0, names_as_metadata(names), True)] if names else []
    return options | {"extratags": tags}


def _resolution(grid: Grid) -> dict[str, Any]:
    down, across = (axis.scale * (meters(axis.unit) or 0.0) * 100 for axis in grid.axes[-2:])
    if not (down and across) or min(down, across) < 2**-31:
        return {}
    return {"resolution": (1 / across, 1 / down), "resolutionunit": "centimeter"}


def _known_axes(grid: Grid) -> str:
    """OME and ImageJ have no unnamed axes, so those become Z, then T."""
    names = [axis.name for axis in grid.axes[:-2]]
    spare = [name for name in "ctz" if name not in names]
    return "".join([n if n in "tzc" else spare.pop() for n in names[::-1]][::-1]).upper() + "YX"


def _ome_metadata(grid: Grid) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": _known_axes(grid)}
    for axis in grid.axes:
        if axis.name in "tzyx" and (symbol := unit_symbol(axis.unit)):
            key = "TimeIncrement" if axis.name == "t" else f"PhysicalSize{axis.name.upper()}"
            metadata |= {key: axis.scale, f"{key}Unit": symbol}
    return metadata


def _imagej_options(grid: Grid) -> dict[str, Any]:
    down, across = grid.axes[-2:]
    metadata: dict[str, Any] = {"axes": _known_axes(grid)}
    for axis in grid.axes:
        if axis.name in "tz" and (axis.unit or axis.scale != 1):
            metadata["finterval" if axis.name == "t" else "spacing"] = axis.scale
        if axis.offset:
            metadata[f"{axis.name}origin"] = -axis.offset / axis.scale
        if axis.unit and (axis is across or axis.unit != across.unit):
            text = "micron" if axis.unit == "micrometer" else unit_symbol(axis.unit) or axis.unit
            escaped = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)
            metadata["unit" if axis is across else f"{axis.name}unit"] = escaped
    return {"metadata": metadata, "resolution": (1 / across.scale, 1 / down.scale)}
