"""Write results as TIFF, in the dialect of their image."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.image import Format
from napari_regularity.files.readers.calibration import SOFTWARE
from napari_regularity.files.readers.tiff import GDAL_NODATA
from napari_regularity.files.writers.dialects import dialect_for, first_page_options
from napari_regularity.files.writers.legend import Legend
from napari_regularity.files.writers.place import geotiff_tags, sidecar_content, sidecar_of
from napari_regularity.files.writers.pyramid import (
    CHUNK,
    FORMAT_VERSION,
    Index,
    Level,
    blocks,
    put,
    temporary_levels,
    window_of,
)
from napari_regularity.images.geometry import Georeference, Grid
from napari_regularity.progress import checkpoint, cores, in_order, stage

_CLASSIC_BYTES = 2**31  # well short of 4 GiB, since a pyramid adds a third and noise can inflate
_READ_SIDE = 4096
_EFFORT = 1  # of Deflate
_WORTH_COMPRESSING = 0.7
_MOST_THREADS = 16
_MOST_PIXELS_IN_STRIPS = 4096**2


def write_geotiff(
    path: PathLike,
    labels: Level,
    georeference: Georeference,
    *,
    names: Mapping[int, str] | None = None,
    colors: Mapping[int, str] | None = None,
) -> None:
    """Save labels with 0 as nodata, or a map with NaN. The planes of a stack become bands."""
    grid = Grid(Grid.plain(labels.ndim).axes, georeference)
    save_tiff(path, labels, grid, names=names, colors=colors)


def save_tiff(
    path: PathLike,
    values: Level,
    grid: Grid,
    *,
    names: Mapping[int, str] | None = None,
    colors: Mapping[int, str] | None = None,
) -> None:
    """Save labels or a map, NumPy, Dask or Zarr, with their pixel size and place on the map."""
    is_labels, dtype = values.dtype.kind != "f", values.dtype
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif is_labels and isinstance(values, np.ndarray) and values.min() >= 0:
        # napari paints in wider integers than a TIFF can give colours to.
        narrow = np.min_scalar_type(values.max())
        dtype = narrow if narrow.itemsize <= 2 else dtype
    legend = Legend(names or {}, colors or {}) if is_labels else None
    with replacing(path) as draft:
        levels = temporary_levels(draft.with_name("levels.tmp"), values.shape, dtype)
        parts = blocks(values.shape, _READ_SIDE, _READ_SIDE)
        for number, index in enumerate(parts):
            checkpoint(0.5 * number / len(parts))
            put(levels, index, np.asarray(values[index]))
        with stage(0.5, 1.0):
            sidecar = write_tiff(draft, levels, grid, like="instrument", legend=legend)
    if sidecar:
        with replacing(sidecar_of(Path(path))) as draft:
            draft.write_bytes(sidecar)
    elif os.path.lexists(sidecar_of(Path(path))):  # it would override this file's place and names
        sidecar_of(Path(path)).unlink()


def write_tiff(
    path: Path, levels: Sequence[Level], grid: Grid, *, like: Format, legend: Legend | None = None
) -> bytes | None:
    """Write the levels of one result, and return the content of its ``.aux.xml`` if it needs one.

    Large planes get tiles and a pyramid. Small ones get strips, which ImageJ reads unaided.
    """
    full = levels[0]
    planes = math.prod(full.shape[:-2])
    as_bands = grid.georeference is not None and planes > 1
    tiled = as_bands or math.prod(full.shape[-2:]) > _MOST_PIXELS_IN_STRIPS
    big = math.prod(full.shape) * full.dtype.itemsize > _CLASSIC_BYTES
    dialect = dialect_for(grid, full.dtype, like, tiled=tiled, big=big)
    levels = levels if tiled and dialect != "tiff" else levels[:1]

    first = first_page_options(dialect, grid, legend.names if legend else {})
    coarser: dict[str, Any] = {"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "metadata": None}
    every: dict[str, Any] = {"photometric": "minisblack"}
    if tiled or _compresses(full):
        every |= {"compression": "zlib", "compressionargs": {"level": _EFFORT}}
    sidecar = None
    if place := grid.georeference:
        tags, holds_crs = geotiff_tags(place)
        nodata = (GDAL_NODATA, "s", 0, "nan" if full.dtype.kind == "f" else "0", True)
        first["extratags"] += [*tags, nodata]
        sidecar = sidecar_content(None if holds_crs else place.crs, legend)
    elif dialect == "ome-tiff":
        first["subifds"] = len(levels) - 1
    if as_bands:
        every["planarconfig"] = "separate"
    elif legend and full.dtype in (np.uint8, np.uint16):
        count = 256 if dialect == "imagej" else 256**full.dtype.itemsize
        every["colormap"] = legend.palette(count).T * np.uint16(257)
        every["photometric"] = None if dialect == "imagej" else "palette"

    with tifffile.TiffWriter(
        path, bigtiff=big, imagej=dialect == "imagej", ome=dialect == "ome-tiff"
    ) as tiff:
        for number, level in enumerate(levels):
            with stage(1 - 0.25**number, 1 - 0.25 ** (number + 1)):
                tiff.write(
                    _tiles(level) if tiled else _planes(level),
                    shape=(planes, *level.shape[-2:]) if as_bands else level.shape,
                    dtype=level.dtype,
                    tile=(CHUNK, CHUNK) if tiled else None,
                    buffersize=2**24,
                    software=f"{SOFTWARE} format {FORMAT_VERSION}",
                    **every,
                    **(coarser if number else first),
                )
    return sidecar


def _compresses(level: Level) -> bool:
    """A detailed map of h shrinks by a fifth, in a quarter of the time that segmenting takes."""
    if level.dtype.kind != "f" or not isinstance(level, np.ndarray):
        return True
    rows = level.reshape(-1, level.shape[-1])
    sample = rows[:: 1 + len(rows) // 16].tobytes()
    return len(imagecodecs.deflate_encode(sample, _EFFORT)) < _WORTH_COMPRESSING * len(sample)


def _planes(level: Level) -> Iterator[np.ndarray]:
    stack = level.shape[:-2]
    for number, plane in enumerate(np.ndindex(stack)):
        checkpoint(number / math.prod(stack))
        yield window_of(level, plane, (slice(None), slice(None)))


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
