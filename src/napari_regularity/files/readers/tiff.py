"""The reader of TIFF files, and of the sets of files that OME-TIFF allows."""

import math
import struct
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from tifffile import TiffFile, TiffPage, TiffPageSeries
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, WrapperStore

from napari_regularity.files.image import (
    Format,
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    check_size,
    is_large,
    truncated_error,
    unique_names,
)
from napari_regularity.files.layout import (
    guess_axes,
    hide_alpha_unless_data,
    iter_positions,
    keep_recorded,
    normalize_axes,
)
from napari_regularity.files.pixels import (
    StoredArray,
    decoded_pixels,
    raw_pixels,
)
from napari_regularity.files.readers.gdal import geotiff_images, is_for_gdal
from napari_regularity.files.readers.micromanager import is_micromanager_stack, micromanager_images
from napari_regularity.files.readers.tiff_metadata import (
    SOFTWARE,
    OmeImage,
    apply_frame_calibration,
    check_not_preview,
    companion_xml,
    crop_data_bar,
    is_sem,
    ome_images,
    read_calibration,
    read_class_names,
    stated_ome_images,
)
from napari_regularity.images.geometry import Axis

GDAL_NODATA = 42113
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
# What slide scanners store beside the specimen.
_NOT_SPECIMENS = {"label", "macro", "map", "overview", "thumbnail", "probability"}


def tiff_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield each image of a TIFF file, but not thumbnails, masks or a slide's label."""
    with _open_tiff(path) as tiff:
        if not tiff.pages:
            raise truncated_error()
        if is_micromanager_stack(tiff):
            yield from micromanager_images(path, tiff)
            return
        check_not_preview(tiff.pages.first)
        _check_claims(tiff)
        images = _specimens(tiff)
        if is_for_gdal(path, tiff):
            for number, level in images:
                _check_complete(tiff, tiff.series[number].levels[level])
            yield from geotiff_images(path)
            return
        yield from _entries(path, tiff, images, channel_axis)


def _open_tiff(path: Path) -> TiffFile:
    tiff = TiffFile(path)
    if not (tiff.pages and (xml := companion_xml(path, tiff))):
        return tiff
    tiff.close()
    return TiffFile(path, omexml=xml)


def _specimens(tiff: TiffFile) -> list[tuple[int, int]]:
    """Return the series and level of each image.

    tifffile takes any page of half the size for a level, though it may be an image of its own.
    """
    images = []
    for number, series in enumerate(tiff.series):
        name = series.name.lower().removesuffix(" image")
        is_slide = series.kind not in ("generic", "shaped")
        if series.keyframe.is_reduced or series.keyframe.is_mask or _is_preview(series, tiff):
            continue
        if not (is_slide and name in _NOT_SPECIMENS):
            images.append((number, 0))
        for level, smaller in enumerate(series.levels[1:], 1):
            page = smaller.keyframe
            if not (is_slide or page.is_reduced or page.is_tiled or page.is_subifd):
                images.append((number, level))
    return images or [(0, 0)]


def _is_preview(series: TiffPageSeries, tiff: TiffFile) -> bool:
    """Return whether a first page that has no flag is a small 8-bit copy of a deeper image."""
    page = series.keyframe
    if series is not tiff.series[0] or series.kind == "ome" or len(series) > 1:
        return False
    return any(
        page.bitspersample <= 8 < other.bitspersample
        and other.imagewidth >= 2 * page.imagewidth
        and abs(other.imagelength * page.imagewidth / other.imagewidth - page.imagelength) <= 1
        for other in (each.keyframe for each in tiff.series[1:])
    )


def _entries(
    path: Path, tiff: TiffFile, images: list[tuple[int, int]], channel_axis: int | None
) -> Iterator[ImageEntry]:
    described = ome_images(tiff)
    names = unique_names(
        [described[number].name if described else tiff.series[number].name for number, _ in images]
    )
    files = [_files_of(path, tiff.series[number]) for number, _ in images]
    is_here = [path in own_files for own_files in files]
    for (number, level), name, own_files, here in zip(images, names, files, is_here, strict=True):
        if any(is_here) and not here:
            continue
        series = tiff.series[number].levels[level]
        # In LSM files P is a position, and elsewhere a phase.
        codes = "MP" if series.kind == "lsm" else "MR"
        places = list(
            iter_positions(series.shape, [n for n, c in enumerate(series.axes) if c in codes])
        )
        levels = [
            n
            for n in range(level, len(tiff.series[number].levels))
            if n == level or (level == 0 and (number, n) not in images)
        ]
        stated = described[number] if described else None
        for fixed, place in zip(places, unique_names([""] * len(places)), strict=True):
            describe = partial(_describe, path, tiff, number, levels, fixed, stated, channel_axis)
            yield ImageEntry(describe, f"{name} {place}".strip(), own_files, is_alone=all(is_here))


def _files_of(path: Path, series: TiffPageSeries) -> tuple[Path, ...]:
    if series.kind != "ome":
        return (path,)
    owners = dict.fromkeys(page.parent for page in series if page is not None)
    return tuple(
        path if owner is series.parent else path.with_name(owner.filename) for owner in owners
    )


def _describe(
    path: Path,
    tiff: TiffFile,
    number: int,
    levels: list[int],
    fixed: dict[int, int],
    stated: OmeImage | None,
    channel_axis: int | None,
) -> ImageFile:
    series = tiff.series[number].levels[levels[0]]
    page = series.keyframe
    axes, channel_names, notes = read_calibration(tiff, series, _axes(series, channel_axis), stated)
    recorded = _check_complete(tiff, series)
    _check_codec(page)
    check_not_preview(page)
    kind: Format = "ome-tiff" if stated else "imagej" if tiff.is_imagej else "tiff"
    colours = page.samplesperpixel - sum(extra in _ALPHA for extra in page.extrasamples)
    image = normalize_axes(
        path,
        "instrument" if tiff.is_lsm else kind,
        [_level(path, tiff, number, level) for level in levels],
        axes,
        fixed=fixed,
        channel_names=channel_names,
        rgb="S" in series.axes and _is_rgb(page) and colours == 3,
    )
    nodata = page.tags.valueof(GDAL_NODATA)
    image = replace(
        image.with_nodata(None if nodata is None else float(nodata.replace(",", "."))),
        notes=notes,
        class_names=read_class_names(page),
        orientation=int(page.tags.valueof("Orientation", 1)) if kind == "tiff" else 1,
        is_result=page.software.startswith(SOFTWARE),
    )
    if not recorded.all():
        image = keep_recorded(image, _by_plane(recorded, series, axes, fixed))
    image = apply_frame_calibration(image, tiff, stated)
    if "S" in series.axes and "C" not in series.axes:
        extras = page.extrasamples
        for sample, extra in enumerate(extras, page.samplesperpixel - len(extras)):
            if extra in _ALPHA:
                image = hide_alpha_unless_data(image, sample)
                break
    if is_sem(page):
        return crop_data_bar(image, tiff)
    # In microscopes' files a palette only tints the display of real intensities.
    is_indexed = kind == "tiff" and series.kind in ("generic", "uniform", "shaped")
    if (
        is_indexed
        and image.channel_axis is None
        and page.photometric == tifffile.PHOTOMETRIC.PALETTE
    ):
        return replace(image, palette=np.array(page.colormap).T)
    return image


def _is_rgb(page: TiffPage) -> bool:
    """Return whether a page decodes to RGB. Of the codecs, only JPEG's convert from YCbCr."""
    if page.photometric == tifffile.PHOTOMETRIC.YCBCR:
        return "JP" in getattr(page.compression, "name", "")
    return page.photometric == tifffile.PHOTOMETRIC.RGB


def _axes(series: TiffPageSeries, channel_axis: int | None) -> list[Axis]:
    # E is the wavelength of a spectral scan.
    names = ["c" if c == "E" else c.lower() if c in "TZCSYX" else "q" for c in series.axes]
    is_named = set(series.axes) <= set("TZYXMPR") and channel_axis is None
    if not (is_named or {"c", "s"} & set(names)):
        guessed = [axis.name for axis in guess_axes(series.shape, channel_axis)]
        if "c" in guessed:
            names[guessed.index("c")] = "c"
            for n, name in zip(
                [n for n, c in enumerate(names) if c != "c"][-2:], "yx", strict=True
            ):
                names[n] = name
    return [Axis(name) for name in names]


def _by_plane(
    recorded: np.ndarray, series: TiffPageSeries, axes: list[Axis], fixed: dict[int, int]
) -> np.ndarray:
    """Reduce a flag for each page to one for each plane of the image."""
    outer = len(series.shape) - len(series.keyframe.shape)
    flags = recorded.reshape(series.shape[:outer])
    channels = tuple(n for n in range(outer) if axes[n].name == "c")
    flags = np.asarray(flags.all(channels, keepdims=True))
    return np.asarray(
        flags[tuple(fixed.get(n, 0 if axes[n].name == "c" else slice(None)) for n in range(outer))]
    )


def _check_claims(tiff: TiffFile) -> None:
    """Check the sizes that tifffile would act on when it lists the planes."""
    page = tiff.pages.first
    claims = [image.planes for image in stated_ome_images(tiff)]
    imagej = tiff.imagej_metadata or {}
    claims.append(math.prod(int(imagej.get(key, 1)) for key in ("frames", "slices", "channels")))
    check_size((max(*claims, int(imagej.get("images", 1))), page.imagelength, page.imagewidth))


def _check_complete(tiff: TiffFile, series: TiffPageSeries) -> np.ndarray:
    """Refuse a truncated file, and return which of its pages were recorded.

    tifffile would fill in zeros for both.
    """
    page, file = series.keyframe, tiff.filehandle
    claimed = int((tiff.imagej_metadata or {}).get("images", 1)) if series.kind != "ome" else 1
    if claimed * page.size > series.size * page.samplesperpixel:
        raise truncated_error()
    recorded = np.ones(1, bool)
    if series.dataoffset is not None:
        if series.dataoffset + series.nbytes > page.parent.filehandle.size:
            raise truncated_error()
    else:
        check_chunk_size(page.chunks, series.dtype.itemsize)
        recorded = np.array([plane is not None for plane in series])
        for plane in filter(None, series):
            ends = map(sum, zip(plane.dataoffsets, plane.databytecounts, strict=False))
            if len(plane.dataoffsets) < math.prod(page.chunked):
                raise truncated_error()
            if max(ends) > plane.parent.filehandle.size:
                raise truncated_error()
    if not recorded.all() and series.kind != "ome":
        raise truncated_error()
    if series.kind in ("generic", "uniform") or not recorded.all():
        file.seek(tiff.pages.next_page_offset or 0)
        pointer = file.read(tiff.tiff.offsetsize).ljust(tiff.tiff.offsetsize, b"\xff")
        if struct.unpack(tiff.tiff.offsetformat, pointer)[0]:
            raise truncated_error()
    return recorded


def _check_codec(page: TiffPage) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise UnreadableImageError(
            f"imagecodecs has no decoder for its compression ({name}). Export it uncompressed, "
            "or with LZW or Deflate."
        )


def _level(path: Path, tiff: TiffFile, number: int, level: int) -> StoredArray:
    series = tiff.series[number].levels[level]
    owner = series.keyframe.parent
    if series.dataoffset is not None and not series.is_multifile and series.kind != "mdgel":
        dtype = series.dtype.newbyteorder(owner.byteorder)
        return raw_pixels(Path(owner.filehandle.path), series.shape, dtype, series.dataoffset)
    if not is_large(series.shape) and not series.keyframe.is_tiled:
        return decoded_pixels(partial(_decode, path, number, level), series.shape, series.dtype)
    with tiff.series[number].aszarr(level=level) as store:
        chunks = zarr.open_array(store, mode="r").chunks
    opener = partial(_open_level, path, number, level)
    return decoded_pixels(opener, series.shape, series.dtype, chunks)


def _decode(path: Path, number: int, level: int) -> np.ndarray:
    with _open_tiff(path) as tiff:
        return tiff.series[number].levels[level].asarray()


class _ByteRangeStore(WrapperStore):
    """Serve the byte ranges that zarr asks for from 3.5 on, and that tifffile's store refuses."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        chunk = await super().get(key, prototype)
        if chunk is None or byte_range is None:
            return chunk
        return await MemoryStore({key: chunk}).get(key, prototype, byte_range)


def _open_level(path: Path, number: int, level: int) -> zarr.Array:
    tiff = _open_tiff(path)
    store = _ByteRangeStore(tiff.series[number].aszarr(level=level))
    array = zarr.open_array(store, mode="r")
    weakref.finalize(array, tiff.close)
    return array
