"""Readers of light microscopes' own formats: Nikon's ND2, Leica's LIF and Zeiss's CZI."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import imagecodecs
import numpy as np

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    check_file_length,
    check_size,
    import_optional,
    unique_names,
)
from napari_regularity.files.layout import iter_positions, keep_recorded, normalize_axes
from napari_regularity.files.pixels import (
    Box,
    BoxedPixels,
    FrameReader,
    LazyHandle,
    Shape,
    decoded_pixels,
)
from napari_regularity.images.geometry import Axis

Handle = Any  # an object of nd2, liffile or czifile, which are imported on use

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_CZI_ORDER = "BVHIRTZC"  # block, view, phase, illumination, rotation, time, depth, channel


def nd2_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the image at each stage position of an ND2 file."""
    with _open_nd2(path) as file:
        places = list(iter_positions(file.shape, [n for n, c in enumerate(file.sizes) if c == "P"]))
        loops = [loop.parameters for loop in file.experiment if loop.type == "XYPosLoop"]
        names = [point.name for loop in loops for point in loop.points]
        names = unique_names(names if len(names) == len(places) else [""] * len(places))
        for index, name in zip(places, names, strict=True):
            yield ImageEntry(partial(_describe_nd2, path, file, index), name)


def _open_nd2(path: Path) -> Handle:
    return import_optional("nd2", "formats", "ND2").ND2File(path)


def _describe_nd2(path: Path, file: Handle, index: dict[int, int]) -> ImageFile:
    channels = [] if file.is_legacy else file.metadata.channels or []
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    sizes = {
        name: Axis.stated(name, size, "µm")
        for name, size, is_known in zip("xyz", file.voxel_size(), known, strict=True)
        if is_known
    }
    axes = [sizes.get(code.lower(), Axis(code.lower())) for code in file.sizes]
    depth = sum(code not in "CYXS" for code in file.sizes)
    is_coded = file.is_legacy or file.attributes.compressionType == "lossless"
    chunks = (*[1] * depth, *(n if is_coded else 1 for n in file.shape[depth:]))
    read = FrameReader(partial(_nd2_frame, LazyHandle(partial(_open_nd2, path)), file.shape), depth)
    image = normalize_axes(
        path,
        "instrument",
        [BoxedPixels(file.shape, file.dtype, chunks, read)],
        axes,
        fixed=index,
        channel_names=[channel.channel.name for channel in channels],
        rgb=file.is_rgb,
        squeeze=True,
    )
    image = replace(image, has_new_values=file.is_rgb and not file.is_legacy)
    return image.with_times(_nd2_planned_times(file)).with_times(_nd2_times(file, index, depth))


def _nd2_planned_times(file: Handle) -> np.ndarray:
    """Return the times of the frames in seconds, by the interval of each phase."""
    phases = []
    for loop in file.experiment:
        if loop.type == "TimeLoop":
            phases.append((loop.parameters, loop.count))
        elif loop.type == "NETimeLoop":
            phases += [(period, period.count) for period in loop.parameters.periods]
    steps = [p.periodDiff.avg or p.periodMs or 0 for p, count in phases for _ in range(count)]
    return np.cumsum([0, *steps])[: file.sizes.get("T", 0)] / 1000


def _nd2_times(file: Handle, position: Mapping[int, int], depth: int) -> list[float]:
    """Return when the first plane of each frame was taken at a stage position, in seconds."""
    if file.is_legacy or "T" not in file.sizes:
        return []
    index: list[Any] = [position.get(axis, 0) for axis in range(depth)]
    index[list(file.sizes).index("T")] = np.arange(file.sizes["T"])
    numbers = np.ravel_multi_index(index, file.shape[:depth]).tolist()
    try:
        return [
            float(file.frame_metadata(n).channels[0].time.relativeTimeMs) / 1000 for n in numbers
        ]
    except IndexError:  # the acquisition was stopped
        return []


def _nd2_frame(opened: LazyHandle[Handle], shape: Shape, index: Shape, box: Box) -> np.ndarray:
    number = int(np.ravel_multi_index(index, shape[: len(index)])) if index else 0
    with opened.lock:
        file = opened()
        frame = file.read_frame(number).reshape(shape[len(index) :])
        if file.is_rgb and not file.is_legacy:  # stored as BGR, and nd2 leaves it so
            frame = frame[..., [2, 1, 0, 3][: shape[-1]]]
        return np.array(frame[box])  # a copy, since the frame is a view of the open file


def lif_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield each image of a LIF project, and each tile of a scan that is not merged."""
    with import_optional("liffile", "formats", "LIF").LifFile(path) as file:
        images = list(file.images)
        names = unique_names([image.path for image in images])
        for number, (image, name) in enumerate(zip(images, names, strict=True)):
            if image.is_flim:
                yield ImageEntry(_refuse_lifetimes, name)
                continue
            tiles = list(
                iter_positions(image.shape, [n for n, c in enumerate(image.dims) if c == "M"])
            )
            for index, tile in zip(tiles, unique_names([""] * len(tiles)), strict=True):
                describe = partial(_describe_lif, path, image, number, index)
                yield ImageEntry(describe, f"{name} {tile}".strip())


def _refuse_lifetimes() -> ImageFile:
    raise UnreadableImageError("it holds photon arrival times. Export its intensity from LAS X.")


def _describe_lif(path: Path, image: Handle, number: int, index: dict[int, int]) -> ImageFile:
    names = ["c" if code[0] in "CλΛ" else code.lower() for code in image.dims]
    plane = [name for name in names if name not in ("c", "s")][-2:]
    # A scan along x and z has sections for planes, and its y leads through the stack.
    is_section = plane == ["z", "x"]
    axes = []
    for code, name in zip(image.dims, names, strict=True):
        step = _lif_step(image, code)
        name = {"y": "z", "z": "y"}.get(name, name) if is_section else name
        if name in ("x", "y", "z"):
            axes.append(Axis.in_meters(name, step))
        else:
            axes.append(Axis.stated(name, step, "s") if name == "t" else Axis(name))
    pixels = decoded_pixels(partial(_map_lif, path, number), image.shape, image.dtype)
    described = normalize_axes(
        path,
        "instrument",
        [pixels],
        axes,
        fixed=index,
        channel_names=() if "S" in image.sizes else _lif_channels(image),
        rgb=image.sizes.get("S") == 3,
        squeeze=True,
    )
    check_file_length(path, image.memory_block.offset + image.nbytes)
    described = described.with_times(_lif_times(image, index))
    return replace(
        described, notes=("Its planes are sections along x and z.",) if is_section else ()
    )


def _lif_times(image: Handle, tile: Mapping[int, int]) -> np.ndarray:
    """Return the times of a tile's frames in seconds, if each stored plane has a time stamp."""
    stamps = image.timestamps
    shape = image.shape[: -3 if "S" in image.sizes else -2]
    if stamps is None or "T" not in image.dims[: len(shape)] or stamps.size != np.prod(shape):
        return np.empty(0)
    index = (slice(None) if code == "T" else tile.get(n, 0) for n, code in enumerate(image.dims))
    return stamps.reshape(shape)[tuple(index)[: len(shape)]].astype("M8[ms]").astype(float) / 1000


def _lif_step(image: Handle, code: str) -> float | None:
    """Return a pixel's size. A stated length runs from the first pixel's centre to the last's."""
    number = {"X": 1, "Y": 2, "Z": 3, "T": 4}.get(code)
    stated = image.xml_element.find(f"./Data/Image/*/Dimensions/*[@DimID='{number}']")
    if stated is None or stated.get("Unit") not in ("m", "s") or image.sizes[code] < 2:
        return None
    return abs(float(stated.get("Length", 0))) / (image.sizes[code] - 1)


def _lif_channels(image: Handle) -> list[str]:
    """Name the channels by their dyes if each has one, and otherwise by their tints."""
    xml = image.xml_element
    channels = xml.iterfind("./Data/Image/*/Channels/*")
    tints = [
        c.get("LUTName", "") for c in sorted(channels, key=lambda c: int(c.get("BytesInc", 0)))
    ]
    named = (band.get("DyeName", "") for band in xml.iterfind("./Data/Image//MultiBand"))
    dyes = list(dict.fromkeys(dye.removeprefix("Leica/") for dye in named if dye))
    is_sequential = xml.find("./Data/Image//LDM_Block_Sequential") is not None
    return dyes if len(dyes) == len(tints) and not is_sequential else tints


def _map_lif(path: Path, number: int) -> np.ndarray:
    with import_optional("liffile", "formats", "LIF").LifFile(path) as file:
        # Copy on write, because liffile puts the colours of a BGR image in order in place.
        return file.images[number].asarray(mode="c", out="memmap")


@dataclass(frozen=True)
class _Tile:
    """A subblock of a CZI file."""

    number: int  # in the file's directory
    start: Mapping[str, int]
    size: Mapping[str, int]
    samples: int
    dtype: np.dtype


def czi_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield each scene of a CZI file, with its tiles put together."""
    with _open_czi(path) as file:
        if file.header.file_part:
            raise UnreadableImageError("it continues another CZI file. Save them as one from ZEN.")
        check_file_length(
            path, max(file.header.directory_position, file.header.metadata_position) + 32
        )
        xml = ElementTree.fromstring(file.metadata() or "<none/>")
        scenes: dict[int, list[_Tile]] = defaultdict(list)
        # Where tiles overlap, ZEN shows the one with the higher index.
        listed = sorted(enumerate(file.subblock_directory), key=lambda e: e[1].mosaic_index or 0)
        for number, entry in listed:
            # The others are a pyramid, unless the acquisition itself was finer than its grid.
            if np.prod(entry.stored_shape) >= np.prod(entry.shape):
                tile = _czi_tile(number, entry)
                scenes[tile.start.get("S", getattr(entry, "scene_index", 0))].append(tile)
        stated = {s.get("Index"): s.get("Name") for s in xml.iterfind(".//Dimensions/S/Scenes/*")}
        names = unique_names([stated.get(str(scene)) for scene in sorted(scenes)])
        for scene, name in zip(sorted(scenes), names, strict=True):
            yield ImageEntry(partial(_describe_czi, path, file, scenes[scene], xml), name)


def _open_czi(path: Path) -> Handle:
    return import_optional("czifile", "formats", "CZI").CziFile(str(path))


def _czi_tile(number: int, entry: Handle) -> _Tile:
    # czifile changed its names in 2026, and Python 3.11 still gets the older release.
    codes = (entry.dims if hasattr(entry, "dims") else entry.axes)[:-1]
    start, size = (dict(zip(codes, map(int, v), strict=False)) for v in (entry.start, entry.shape))
    return _Tile(number, start, size, int(entry.shape[-1]), np.dtype(entry.dtype).base)


def _describe_czi(
    path: Path, file: Handle, tiles: list[_Tile], xml: ElementTree.Element
) -> ImageFile:
    entries = [file.subblock_directory[tile.number] for tile in tiles]
    if any(e.stored_shape != e.shape or e.file_part for e in entries):
        raise UnreadableImageError(
            "its tiles are supersampled or lie in further files. Export it from ZEN as OME-TIFF."
        )
    if len({tile.samples for tile in tiles}) > 1:
        raise UnreadableImageError("it mixes grey and colour channels. Export them apart from ZEN.")
    codes = [code for code in (*_CZI_ORDER, "Y", "X") if code in tiles[0].start]
    starts = np.array([[tile.start[code] for code in codes] for tile in tiles])
    starts -= starts.min(axis=0)
    stops = starts + [[tile.size[code] for code in codes] for tile in tiles]
    shape, samples = tuple(stops.max(axis=0).tolist()), tiles[0].samples
    dtype = np.result_type(*{tile.dtype for tile in tiles})
    check_size(shape, codes.index("C") if "C" in codes else None)
    check_chunk_size((*(stops - starts).max(axis=0), samples), dtype.itemsize)
    check_file_length(path, max(entry.file_position for entry in entries) + 256)

    mosaic = _Mosaic(LazyHandle(partial(_open_czi, path)), tiles, codes, starts, stops, dtype)
    tile_shape = (stops - starts).max(axis=0)[-2:].tolist()
    full, depth = (*shape, min(samples, 3)), len(codes) - 2
    chunks = (*[1] * depth, *tile_shape, full[-1])
    axes = [*(_czi_axis(code, xml) for code in codes), Axis("s")]
    channels = xml.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    image = normalize_axes(
        path,
        "instrument",
        [BoxedPixels(full, dtype, chunks, FrameReader(mosaic.pixels, depth))],
        axes,
        channel_names=[channel.get("Name") for channel in channels],
        rgb=samples > 1,
        squeeze=True,
    )
    recorded = np.zeros(shape[:-2], bool)
    for first, last in zip(starts[:, :-2], stops[:, :-2], strict=True):
        recorded[tuple(map(slice, first, last))] = True
    if (stops[:, -2:] - starts[:, -2:] != shape[-2:]).any():
        covered = BoxedPixels(
            shape, np.dtype(bool), chunks[:-1], FrameReader(mosaic.covered, depth)
        )
        cover = normalize_axes(path, "instrument", [covered], axes[:-1], squeeze=True)
        axis = cover.channel_axis
        image = image.masked(cover.data if axis is None else da.all(cover.data, axis=axis))
    whole = recorded.all(codes.index("C")) if "C" in codes else recorded
    image = keep_recorded(image, np.reshape(whole, image.shape[:-2]))
    if "t" not in (names := [axis.name for axis in image.grid.axes]):
        return image
    first = min(tile.start["T"] for tile in tiles)
    return image.with_times(_czi_times(file, xml)[first:][: image.shape[names.index("t")]])


def _czi_times(file: Handle, xml: ElementTree.Element) -> np.ndarray:
    """Return the times of the frames in seconds, as stamped, or else as the XML lists them."""
    for entry in file.attachment_directory:
        if entry.name == "TimeStamps":
            has_new_names = hasattr(entry, "read_segment_data")
            segment = entry.read_segment_data(file) if has_new_names else entry.data_segment()
            return np.asarray(segment.data(), float)
    return np.array((xml.findtext(".//Dimensions/T/Positions/List/Offsets") or "").split(), float)


def _czi_axis(code: str, xml: ElementTree.Element) -> Axis:
    if code in "ZYX":
        size = xml.findtext(f".//Scaling/Items/Distance[@Id='{code}']/Value")
        return Axis.in_meters(code.lower(), size)
    if code == "T":
        return Axis.stated("t", xml.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    return Axis("c" if code == "C" else "q")


@dataclass(frozen=True)
class _Mosaic:
    """The tiles of one CZI scene, read as frames."""

    file: LazyHandle[Handle]
    tiles: Sequence[_Tile]
    codes: Sequence[str]
    starts: np.ndarray  # (tiles, axes)
    stops: np.ndarray
    dtype: np.dtype

    def pixels(self, index: Shape, box: Box) -> np.ndarray:
        plane = np.zeros([span.stop - span.start for span in box], self.dtype)
        for number, inside, target in self._overlaps(index, box):
            plane[target] = self._decoded(self.tiles[number])[(*inside, box[2])]
        return plane

    def covered(self, index: Shape, box: Box) -> np.ndarray:
        plane = np.zeros([span.stop - span.start for span in box], bool)
        for _, _, target in self._overlaps(index, box):
            plane[target] = True
        return plane

    def _overlaps(self, index: Shape, box: Box) -> Iterator[tuple[int, Box, Box]]:
        """Yield each tile in a window: its number, the box within it, and that box's place."""
        low = np.array([*index, box[0].start, box[1].start])
        high = np.array([*(n + 1 for n in index), box[0].stop, box[1].stop])
        for number in np.flatnonzero(((self.starts < high) & (self.stops > low)).all(axis=1)):
            start = self.starts[number]
            first, last = np.maximum(start, low), np.minimum(self.stops[number], high)
            inside = tuple(map(slice, first - start, last - start))
            yield int(number), inside, tuple(map(slice, (first - low)[-2:], (last - low)[-2:]))

    def _decoded(self, tile: _Tile) -> np.ndarray:
        """Decode a tile, with the axes `codes` and then the samples."""
        with self.file.lock:
            file = self.file()
            entry = file.subblock_directory[tile.number]
            if hasattr(entry, "read_segment_data"):
                data = entry.read_segment_data(file).data()
            elif entry.compression in (_ZSTD, _ZSTD_WITH_HEADER):
                data = _unzstd(entry.data_segment().data(raw=True), entry.compression, tile)
            else:
                data = entry.data_segment().data()
        stored = [code for code in tile.size if code in self.codes]
        data = data.reshape(*(tile.size[code] for code in stored), tile.samples)
        return data.transpose(*map(stored.index, self.codes), -1)


def _unzstd(content: bytes, compression: int, tile: _Tile) -> np.ndarray:
    """Decode ZEN's default compression since 2022, which the older czifile lacks."""
    header = content[0] if compression == _ZSTD_WITH_HEADER else 0
    data = np.frombuffer(imagecodecs.zstd_decode(content[header:]), np.uint8)
    if header == 3 and content[1] == 1 and content[2] & 1:  # all low bytes, then all high ones
        data = np.ascontiguousarray(data.reshape(2, -1).T)
    pixels = data.ravel().view(tile.dtype).reshape(-1, tile.samples)
    return pixels[:, [2, 1, 0, 3][: tile.samples]] if tile.samples > 1 else pixels
