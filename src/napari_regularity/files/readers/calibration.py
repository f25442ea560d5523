"""The pixel size and the names of channels, as each dialect of TIFF states them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import unescape
from typing import Any

import tifffile
from tifffile import TiffFile, TiffPage, TiffPageSeries

from napari_regularity.files.readers import electron
from napari_regularity.files.readers.ome import OmeImage
from napari_regularity.images.geometry import Axis

GDAL_METADATA = 42112
SOFTWARE = "napari-regularity"
_UNITS_PER_INCH: dict[int, float] = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 2.54}
# Cameras and editors state up to this many dots per inch for a print, whatever the subject.
_PRINT_DPI = 1201
_SCAN_DPI = 399  # from here on, it may as well be a flatbed scanner's

Sizes = Mapping[str, Axis]


def calibrated(
    tiff: TiffFile, series: TiffPageSeries, axes: Sequence[Axis], stated: OmeImage | None
) -> tuple[list[Axis], Sequence[object], tuple[str, ...]]:
    """The axes with their sizes, the names of the channels, and notes."""
    page = series.keyframe
    names: Sequence[object] = ()
    sizes: Sizes = {}
    if stated:
        sizes, names = {name: stated.axis(name) for name in "tzyx"}, stated.channel_names
    elif lsm := tiff.lsm_metadata:
        sizes = {n: Axis.in_meters(n, lsm.get(f"VoxelSize{n.upper()}")) for n in "zyx"}
        sizes |= {"t": Axis.stated("t", lsm.get("TimeIntervall"), "s")}
        names = (lsm.get("ChannelColors") or {}).get("ColorNames", ())
    elif imagej := tiff.imagej_metadata:
        sizes = {name: _imagej_axis(name, imagej, page) for name in "tzyx"}
        names = _imagej_channels(imagej)
    elif series.kind == "qpi":
        names = [
            (re.findall(r"<Name>(.*?)</Name>", plane.aspage().description) or [""])[0]
            for plane in filter(None, series)
        ]
    notes: tuple[str, ...] = ()
    if not (sizes and sizes["x"].unit):
        plane = electron.pixel_size(tiff, page) or _slide_size(page)
        if plane is None and not electron.is_sem(page):
            plane, notes = resolution_axes(page)
        if plane and plane[1].unit:
            sizes = {**sizes, "y": plane[0], "x": plane[1]}
    return [sizes.get(axis.name, axis) for axis in axes], names, notes


def resolution_axes(page: TiffPage) -> tuple[tuple[Axis, Axis], tuple[str, ...]]:
    across, down = _resolution(page)
    factor = _UNITS_PER_INCH.get(page.resolutionunit, 0.0)
    # Bio-Formats leaves ImageJ's unit out, and states a real size in centimetres.
    is_exported = page.description.startswith("ImageJ=\n") and factor == 2.54 and across != 1
    return from_dpi(
        down * factor, across * factor, is_exported or page.software.startswith(SOFTWARE)
    )


def from_dpi(
    down: float, across: float, is_measured: bool = False
) -> tuple[tuple[Axis, Axis], tuple[str, ...]]:
    """The axes of a plane, with a size only if these dots per inch are not for a printer."""
    if min(down, across) > 0 and (is_measured or max(down, across) > _PRINT_DPI):
        return (Axis.stated("y", 25400 / down, "µm"), Axis.stated("x", 25400 / across, "µm")), ()
    note = (
        f"Its {across:.0f} dpi were taken for a printing resolution. If it is a scan, give its "
        f"pixel size, {25400 / (across or 1):.4g} µm."
    )
    return (Axis("y"), Axis("x")), (note,) if min(down, across) > _SCAN_DPI else ()


def class_names_in(page: TiffPage) -> dict[int, str]:
    """As our own label files state them."""
    items = re.findall(r'name="CLASS_(\d+)"[^>]*>([^<]*)<', page.tags.valueof(GDAL_METADATA, ""))
    return {int(label): unescape(unescape(name)) for label, name in items}


def _slide_size(page: TiffPage) -> tuple[Axis, Axis] | None:
    # A scanner writes the decimal sign of its computer's language.
    if page.is_svs and (match := re.search(r"\bMPP\s*=\s*(\d*[.,]?\d+)", page.description)):
        size = match[1].replace(",", ".")
        return Axis.stated("y", size, "µm"), Axis.stated("x", size, "µm")
    return None


def _imagej_axis(name: str, metadata: Mapping[str, Any], page: TiffPage) -> Axis:
    if name == "t":
        return Axis.stated(name, metadata.get("finterval"), metadata.get("tunit", "s"))
    across, down = _resolution(page)
    size = {"x": across and 1 / across, "y": down and 1 / down, "z": metadata.get("spacing", 1)}
    escaped = str(metadata.get(f"{name}unit", metadata.get("unit", "")))
    unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), escaped)
    axis = Axis.stated(name, size.get(name), unit)
    # ImageJ carries a photograph's printing resolution on as a size in inches.
    if axis.unit == "inch" and across <= _PRINT_DPI and abs(across - round(across)) < 1e-3:
        return Axis(name)
    return replace(axis, offset=0.0 - float(metadata.get(f"{name}origin", 0.0)) * axis.scale)


def _imagej_channels(metadata: Mapping[str, Any]) -> Sequence[str]:
    labels, count = metadata.get("Labels"), int(metadata.get("channels", 1))
    if not isinstance(labels, list) or len(set(labels)) != count:
        return ()
    return labels[:count]


def _resolution(page: TiffPage) -> list[float]:
    fractions = (page.tags.valueof(f"{name}Resolution", (0, 1)) for name in "XY")
    return [top / bottom if bottom else 0.0 for top, bottom in fractions]
