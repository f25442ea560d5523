"""Write results as TIFF, in the dialect of their image."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.image import Format
from napari_regularity.files.readers.geotiff import geotiff_tags
from napari_regularity.files.readers.tiff import GDAL_NODATA
from napari_regularity.files.writers.pyramid import (
    CHUNK,
    FORMAT_VERSION,
    Index,
    Level,
    blocks,
    put,
    temporary_levels,
)
from napari_regularity.images.geometry import Georeference, Grid, meters, unit_symbol
from napari_regularity.progress import checkpoint, cores, in_order, stage

_CLASSIC_BYTES = 2**31  # well short of 4 GiB, since a pyramid adds a third and noise can inflate
_READ_SIDE = 4096
_EFFORT = 1  # of Deflate
_MOST_THREADS = 16
_MOST_PIXELS_IN_STRIPS = 4096**2


def write_geotiff(path: PathLike, labels: Level, georeference: Georeference) -> None:
    """Save one plane of labels, NumPy, Dask or Zarr, with 0 as nodata. Floats get NaN."""
    if labels.ndim != 2:
        raise ValueError(
            f"A GeoTIFF holds one plane, but the labels have the shape {labels.shape}. "
            "Save each plane by itself."
        )
    grid = Grid(Grid.plain(2).axes, georeference)
    with replacing(path) as draft:
        dtype = np.uint8 if labels.dtype == bool else labels.dtype
        levels = temporary_levels(draft.with_name("levels.tmp"), labels.shape, dtype)
        parts = blocks(labels.shape, _READ_SIDE, _READ_SIDE)
        for number, index in enumerate(parts):
            checkpoint(0.5 * number / len(parts))
            put(levels, index, np.asarray(labels[index]))
        with stage(0.5, 1.0):
            write_tiff(draft, levels, grid, like="geotiff")


def write_tiff(path: Path, levels: Sequence[Level], grid: Grid, *, like: Format) -> None:
    """Write the levels of one result. Large planes get tiles and a pyramid.

    Small ones get strips, the only layout that ImageJ reads unaided.
    """
    full = levels[0]
    tiled = math.prod(full.shape[-2:]) > _MOST_PIXELS_IN_STRIPS
    big = math.prod(full.shape) * full.dtype.itemsize > _CLASSIC_BYTES
    if grid.georeference:
        dialect = "geotiff"
    elif full.ndim <= 4 and (tiled or like == "ome-tiff" or (big and like == "imagej")):
        dialect = "ome-tiff"
    else:
        dialect = "imagej" if like == "imagej" else "tiff"
    levels = levels if tiled and dialect != "tiff" else levels[:1]

    first: dict[str, Any]
    coarser: dict[str, Any] = {"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "metadata": None}
    if grid.georeference:
        nodata = (GDAL_NODATA, "s", 0, "nan" if full.dtype.kind == "f" else "0", True)
        first = {"metadata": None, "extratags": [*geotiff_tags(grid.georeference), nodata]}
    elif dialect == "imagej":
        first = _imagej_options(grid)
    elif dialect == "ome-tiff":
        first = {"metadata": _ome_metadata(grid), "subifds": len(levels) - 1, **_resolution(grid)}
    else:
        axes = "".join(axis.name if axis.name in "tzcyx" else "q" for axis in grid.axes).upper()
        first = {"metadata": {"axes": axes}, **_resolution(grid)}

    with tifffile.TiffWriter(
        path, bigtiff=big, imagej=dialect == "imagej", ome=dialect == "ome-tiff"
    ) as tiff:
        for number, level in enumerate(levels):
            with stage(1 - 0.25**number, 1 - 0.25 ** (number + 1)):
                tiff.write(
                    _tiles(level) if tiled else _planes(level),
                    shape=level.shape,
                    dtype=level.dtype,
                    tile=(CHUNK, CHUNK) if tiled else None,
                    photometric="minisblack",
                    compression="zlib",
                    compressionargs={"level": _EFFORT},
                    buffersize=2**24,
                    software=f"napari-regularity format {FORMAT_VERSION}",
                    **(coarser if number else first),
                )


def _planes(level: Level) -> Iterator[np.ndarray]:
    stack = level.shape[:-2]
    for number, plane in enumerate(np.ndindex(stack)):
        checkpoint(number / math.prod(stack))
        yield np.asarray(level[plane])


def _tiles(level: Level) -> Iterator[bytes]:
    """Compressed already: tifffile would leave cores idle while it reads and writes."""

    def compress(index: Index) -> list[bytes]:
        band = np.asarray(level[index])
        rows, columns = band.shape[-2:]
        band = band.reshape(rows, columns)
        if rows % CHUNK or columns % CHUNK:
            band = np.pad(band, [(0, -rows % CHUNK), (0, -columns % CHUNK)])
        tiles = (tile.tobytes() for tile in np.hsplit(band, band.shape[1] // CHUNK))
        return [bytes(imagecodecs.deflate_encode(tile, _EFFORT)) for tile in tiles]

    bands = blocks(level.shape, CHUNK, _READ_SIDE)
    for tiles in in_order(compress, bands, min(cores(), _MOST_THREADS)):
        yield from tiles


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
