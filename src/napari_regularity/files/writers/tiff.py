"""The writer of results as TIFF, in the dialect of their image."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import imagecodecs
import numpy as np
import tifffile

from napari_regularity.files.atomic import PathLike, atomic_write, check_suffix
from napari_regularity.files.image import Format, stack_axis_names
from napari_regularity.files.readers.gdal import GEO_TAGS, import_rasterio
from napari_regularity.files.readers.tiff import GDAL_NODATA
from napari_regularity.files.readers.tiff_metadata import GDAL_METADATA, SOFTWARE
from napari_regularity.files.writers.pyramid import (
    CHUNK,
    FORMAT_VERSION,
    Index,
    Level,
    iter_blocks,
    read_window,
    temporary_levels,
    write_tile,
)
from napari_regularity.images.geometry import Georeference, Grid, unit_in_meters, unit_symbol
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint, cpu_count, imap_threads, stage

_CLASSIC_BYTES = 2**31  # well short of 4 GiB, since a pyramid adds a third and noise can inflate
_READ_SIDE = 4096
_EFFORT = 1  # of Deflate
_WORTH_COMPRESSING = 0.7
_MAX_THREADS = 16
_MAX_PIXELS_IN_STRIPS = 4096**2
# XML cannot hold these, even as references.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Tag = tuple[Any, ...]  # as tifffile takes it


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
    check_suffix(path, "a TIFF", ".tif", ".tiff")
    is_labels, dtype = values.dtype.kind != "f", values.dtype
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif is_labels and isinstance(values, np.ndarray) and values.min() >= 0:
        # napari paints in wider integers than a TIFF can give colours to.
        narrow = np.min_scalar_type(values.max())
        dtype = narrow if narrow.itemsize <= 2 else dtype
    legend = Legend(names or {}, colors or {}) if is_labels else None
    with atomic_write(path) as draft:
        levels = temporary_levels(draft.with_name("levels.tmp"), values.shape, dtype)
        blocks = iter_blocks(values.shape, _READ_SIDE, _READ_SIDE)
        for number, index in enumerate(blocks):
            checkpoint(0.5 * number / len(blocks))
            write_tile(levels, index, np.asarray(values[index]))
        with stage(0.5, 1.0):
            sidecar = write_tiff(draft, levels, grid, like="instrument", legend=legend)
    if sidecar:
        with atomic_write(sidecar_path(Path(path))) as draft:
            draft.write_bytes(sidecar)
    for stale in stale_sidecars(Path(path)):
        if not (sidecar and stale == sidecar_path(Path(path))):
            stale.unlink(missing_ok=True)


def write_tiff(
    path: Path, levels: Sequence[Level], grid: Grid, *, like: Format, legend: Legend | None = None
) -> bytes | None:
    """Write the levels of one result, and return the content of its ``.aux.xml`` if it needs one.

    Large planes get tiles and a pyramid. Small ones get strips, which ImageJ reads unaided.
    """
    if legend:
        legend = legend.updated({n: _NOT_IN_XML.sub(" ", name) for n, name in legend.names.items()})
    full = levels[0]
    planes = math.prod(full.shape[:-2])
    as_bands = grid.georeference is not None and planes > 1
    tiled = as_bands or math.prod(full.shape[-2:]) > _MAX_PIXELS_IN_STRIPS
    big = math.prod(full.shape) * full.dtype.itemsize > _CLASSIC_BYTES
    dialect = choose_dialect(grid, full.dtype, like, tiled=tiled, big=big)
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
    """Return whether Deflate is worth its time.

    A detailed map of h shrinks by a fifth, in a quarter of the time that segmenting takes.
    """
    if level.dtype.kind != "f" or not isinstance(level, np.ndarray):
        return True
    rows = level.reshape(-1, level.shape[-1])
    sample = rows[:: 1 + len(rows) // 16].tobytes()
    return len(imagecodecs.deflate_encode(sample, _EFFORT)) < _WORTH_COMPRESSING * len(sample)


def _planes(level: Level) -> Iterator[np.ndarray]:
    stack = level.shape[:-2]
    for number, plane in enumerate(np.ndindex(stack)):
        checkpoint(number / math.prod(stack))
        yield read_window(level, plane, (slice(None), slice(None)))


def _tiles(level: Level) -> Iterator[bytes]:
    """Yield compressed tiles, since tifffile would leave cores idle while it reads and writes."""

    def compress(index: Index) -> list[bytes]:
        band = np.asarray(level[index])
        rows, columns = band.shape[-2:]
        band = band.reshape(rows, columns)
        if rows % CHUNK or columns % CHUNK:
            band = np.pad(band, [(0, -rows % CHUNK), (0, -columns % CHUNK)])
        tiles = (tile.tobytes() for tile in np.hsplit(band, band.shape[1] // CHUNK))
        return [bytes(imagecodecs.deflate_encode(tile, _EFFORT)) for tile in tiles]

    bands = iter_blocks(level.shape, CHUNK, _READ_SIDE)
    for tiles in imap_threads(compress, bands, min(cpu_count(), _MAX_THREADS)):
        yield from tiles


def geotiff_tags(georeference: Georeference) -> tuple[list[Tag], bool]:
    """Return the tags in which GDAL states this place, and whether they hold its whole CRS.

    GDAL itself does not write the results, since it can close a file on a full disk in silence.
    """
    gdal = import_rasterio()
    place: dict[str, object] = {"crs": georeference.crs}
    if georeference.transform:
        place["transform"] = gdal.Affine(*georeference.transform[:6])
    if georeference.gcps:
        place["gcps"] = [gdal.control.GroundControlPoint(*p) for p in georeference.gcps]
    if georeference.rpcs:
        place["rpcs"] = gdal.rpc.RPC(**georeference.rpcs)
    warnings.filterwarnings(
        "ignore", category=gdal.errors.NotGeoreferencedWarning, module="rasterio"
    )
    with gdal.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        content = memory.read()
    with gdal.MemoryFile(content) as memory, memory.open() as scene:
        stored_crs = scene.crs or scene.gcps[1]
    is_whole = not georeference.crs or stored_crs == gdal.crs.CRS.from_user_input(georeference.crs)
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        return [tag.astuple() for tag in tiff.pages.first.tags if tag.code in GEO_TAGS], is_whole


def names_as_metadata(names: Mapping[int, str]) -> str:
    """Return class names as the content of GDAL's tag, which is ASCII and escaped twice."""
    items = (
        f'<Item name="CLASS_{label}" sample="0">{escape(escape(name))}</Item>'
        for label, name in names.items()
    )
    return f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode(
        "ascii", "xmlcharrefreplace"
    ).decode()


def sidecar_path(path: Path) -> Path:
    """Return the path of a file's ``.aux.xml``."""
    return path.with_name(f"{path.name}.aux.xml")


def stale_sidecars(path: Path) -> list[Path]:
    """Return the files that GIS programs derive from a TIFF, and show in place of a new one's.

    These hold its place and names, overviews, a mask, or the table of its values.
    """
    endings = (
        ".aux.xml",
        ".ovr",
        ".ovr.aux.xml",
        ".msk",
        ".msk.ovr",
        ".aux",
        ".vat.dbf",
        ".vat.cpg",
    )
    return [path.with_name(path.name + ending) for ending in endings]


def sidecar_content(crs: str | None, legend: Legend | None) -> bytes | None:
    """Return an ``.aux.xml`` for what a GeoTIFF cannot hold, or None if there is nothing.

    That is some coordinate systems, and the names in QGIS's legend.
    """
    root = ElementTree.Element("PAMDataset")
    if crs:
        ElementTree.SubElement(root, "SRS").text = (
            import_rasterio().crs.CRS.from_user_input(crs).to_wkt()
        )
    if legend and legend.has_own_names:
        band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
        names = ElementTree.SubElement(band, "CategoryNames")
        for label in range(max(legend.names) + 1):
            ElementTree.SubElement(names, "Category").text = legend.names.get(label, "")
    return ElementTree.tostring(root, encoding="utf-8") if len(root) else None


def crs_name(crs: str) -> str:
    """Return the name of a coordinate system in GeoJSON: its code, or else its full text."""
    authority = (
        import_rasterio().crs.CRS.from_user_input(crs).to_authority(confidence_threshold=100)
    )
    return "urn:ogc:def:crs:{}::{}".format(*authority) if authority else crs


def choose_dialect(grid: Grid, dtype: np.dtype, like: Format, *, tiled: bool, big: bool) -> Format:
    """Return the image's own dialect if it can hold the result, or else the nearest.

    The results of instruments' formats are written for Fiji.
    """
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
    """Return tifffile's options, with class names where GDAL and Fiji show them."""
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
    down, across = (
        axis.scale * (unit_in_meters(axis.unit) or 0.0) * 100 for axis in grid.axes[-2:]
    )
    if not (down and across) or min(down, across) < 2**-31:
        return {}
    return {"resolution": (1 / across, 1 / down), "resolutionunit": "centimeter"}


def _known_axes(grid: Grid) -> str:
    return "".join(stack_axis_names(grid)).upper() + "YX"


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
