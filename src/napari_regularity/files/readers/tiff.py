"""Read TIFF files: plain, ImageJ, OME and Aperio. Georeferenced ones go on to rasterio."""

import math
import re
import struct
import weakref
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from napari_regularity.files.image import (
    DecodedPixels,
    Format,
    ImageFile,
    RawPixels,
    apply_palette,
    check_piece,
    check_size,
    chunked,
    cut_short,
    guess_channel_axis,
    hide_alpha,
    without,
)
from napari_regularity.files.readers.geotiff import is_georeferenced, read_geotiff
from napari_regularity.images.geometry import Axis, Grid

_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_COLOR = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
_UNITS_PER_INCH = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 2.54}
GDAL_NODATA = 42113


def read_tiff(path: Path, channel_axis: int | None = None) -> ImageFile:
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise cut_short()
        pixels = _ome_pixels(tiff)
        _check_claims(tiff, pixels)
        series: Any = tiff.series[0]
        page = series.keyframe
        axis = _channel_axis(series, channel_axis)
        check_size(series.shape, axis)
        _check_complete(tiff, series)
        if is_georeferenced(path, page):
            return read_geotiff(path)

        names = [n.lower() if n in "TZCYX" else "q" for n in without(series.axes, axis)]
        names[-2:] = "yx"
        kind: Format = "ome-tiff" if pixels else "imagej" if tiff.is_imagej else "tiff"
        if kind == "ome-tiff":
            grid = Grid(tuple(_ome_axis(name, pixels) for name in names))
        elif kind == "imagej":
            grid = Grid(tuple(_imagej_axis(name, tiff.imagej_metadata, page) for name in names))
        else:
            grid = Grid((*map(Axis, names[:-2]), *Grid.plain(2, _dpi(page)).axes))
        nodata = page.tags.valueof(GDAL_NODATA)
        others = sum(not other.keyframe.subfiletype for other in tiff.series[1:])
        note = f"Only the first of its {others + 1} images was read."
        has_samples = axis is not None and series.axes[axis] == "S"
        image = ImageFile(
            path,
            kind,
            tuple(_level(path, series, number, axis) for number in range(len(series.levels))),
            grid,
            axis,
            rgb=has_samples and page.photometric in _COLOR and _color_count(page) == 3,
            nodata=None if nodata is None else float(nodata.replace(",", ".")),
            notes=(note,) if others and not tiff.is_svs else (),
        )
        extras = page.extrasamples if has_samples else ()
        for number, extra in enumerate(extras, page.samplesperpixel - len(extras)):
            if extra in _ALPHA:
                return hide_alpha(image, number)
        # In ImageJ and OME files a palette only tints the display of real intensities.
        if kind == "tiff" and axis is None and page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            return apply_palette(image, np.array(page.colormap).T)
        return image


def _color_count(page: Any) -> int:
    return page.samplesperpixel - sum(extra in _ALPHA for extra in page.extrasamples)


def _channel_axis(series: Any, given: int | None) -> int | None:
    for name in "SC":
        if name in series.axes:
            return series.axes.index(name)
    is_named = set(series.axes) <= set("TZYX")
    return None if is_named and given is None else guess_channel_axis(series.shape, given)


def _check_claims(tiff: Any, pixels: dict[str, str]) -> None:
    """Check the sizes that tifffile would act on when it lists the planes."""
    page = tiff.pages.first
    planes = math.prod(int(pixels.get(f"Size{name}", 1)) for name in "TZC")
    imagej = tiff.imagej_metadata or {}
    check_size((max(planes, int(imagej.get("images", 1))), page.imagelength, page.imagewidth))


def _check_complete(tiff: Any, series: Any) -> None:
    """tifffile reads what there is of a truncated stack, and would leave planes out unnoticed."""
    page, file = series.keyframe, tiff.filehandle
    if tiff.is_imagej and int(tiff.imagej_metadata.get("images", 1)) * page.size > series.size * (
        page.samplesperpixel
    ):
        raise cut_short()
    if series.dataoffset is not None:
        if series.dataoffset + series.nbytes > series.parent.filehandle.size:
            raise cut_short()
    else:
        check_piece(page.chunks, page.dtype.itemsize)
        for plane in series:
            if plane is None or len(plane.dataoffsets) < math.prod(page.chunked):
                raise cut_short()
            ends = map(sum, zip(plane.dataoffsets, plane.databytecounts, strict=False))
            if max(ends) > plane.parent.filehandle.size:
                raise cut_short()
    if series.kind in ("generic", "uniform"):
        file.seek(tiff.pages.next_page_offset)
        if struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))[0]:
            raise cut_short()


def _level(path: Path, series: Any, number: int, channel_axis: int | None) -> Any:
    level = series.levels[number]
    if level.dataoffset is not None and not level.is_multifile and level.parent is series.parent:
        dtype = level.dtype.newbyteorder(level.parent.byteorder)
        raw = RawPixels(Path(level.parent.filehandle.path), level.shape, dtype, level.dataoffset)
        return chunked(raw, (1,) * raw.ndim, channel_axis)
    with series.aszarr(level=number) as store:
        stored = zarr.open_array(store, mode="r").chunks
    coded = DecodedPixels(partial(_open_level, path, number), level.shape, level.dtype)
    return chunked(coded, stored, channel_axis)


def _open_level(path: Path, number: int) -> zarr.Array:
    tiff = tifffile.TiffFile(path)
    array = zarr.open_array(tiff.series[0].aszarr(level=number), mode="r")
    weakref.finalize(array, tiff.close)
    return array


def _ome_pixels(tiff: Any) -> dict[str, str]:
    if not tiff.is_ome:
        return {}
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
    return {} if pixels is None else pixels.attrib


def _ome_axis(name: str, pixels: dict[str, str]) -> Axis:
    key, unit = ("TimeIncrement", "s") if name == "t" else (f"PhysicalSize{name.upper()}", "µm")
    return Axis.stated(name, pixels.get(key), pixels.get(f"{key}Unit", unit))


def _imagej_axis(name: str, metadata: Any, page: Any) -> Axis:
    if name == "t":
        return Axis.stated(name, metadata.get("finterval"), metadata.get("tunit", "s"))
    across, down = _resolution(page)
    size = {"x": across and 1 / across, "y": down and 1 / down, "z": metadata.get("spacing", 1)}
    escaped = str(metadata.get(f"{name}unit", metadata.get("unit", "")))
    unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), escaped)
    axis = Axis.stated(name, size.get(name), unit)
    origin = float(metadata.get(f"{name}origin", 0.0))
    return Axis(name, axis.scale, axis.unit, 0.0 - origin * axis.scale)


def _resolution(page: Any) -> list[float]:
    fractions = (page.tags.valueof(f"{name}Resolution", (0, 1)) for name in "XY")
    return [top / bottom if bottom else 0.0 for top, bottom in fractions]


def _dpi(page: Any) -> tuple[float, float]:
    if page.is_svs and (match := re.search(r"\bMPP = ([\d.]+)", page.description)):
        return 25400 / float(match[1]), 25400 / float(match[1])
    across, down = _resolution(page)
    factor = _UNITS_PER_INCH.get(page.resolutionunit, 0.0)
    return down * factor, across * factor
