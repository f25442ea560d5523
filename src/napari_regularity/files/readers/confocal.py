"""Nikon's ND2 and Leica's LIF."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.files.image import (
    Entry,
    ImageFile,
    UnreadableImage,
    check_length,
    distinct,
    library,
)
from napari_regularity.files.layout import arranged, positions
from napari_regularity.files.pixels import Box, BoxedPixels, Frames, Opened, Shape, decoded_pixels
from napari_regularity.images.geometry import Axis

Handle = Any  # an object of nd2 or liffile, which are imported on use


def nd2_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    with _open_nd2(path) as file:
        places = list(positions(file.shape, [n for n, c in enumerate(file.sizes) if c == "P"]))
        loops = [loop.parameters for loop in file.experiment if loop.type == "XYPosLoop"]
        names = [point.name for loop in loops for point in loop.points]
        names = distinct(names if len(names) == len(places) else [""] * len(places))
        for at, name in zip(places, names, strict=True):
            yield Entry(partial(_describe_nd2, path, file, at), name)


def _open_nd2(path: Path) -> Handle:
    return library("nd2", "formats", "ND2").ND2File(path)


def _describe_nd2(path: Path, file: Handle, at: dict[int, int]) -> ImageFile:
    channels = [] if file.is_legacy else file.metadata.channels or []
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    sizes = {
        name: Axis.stated(name, size, "µm")
        for name, size, is_known in zip("xyz", file.voxel_size(), known, strict=True)
        if is_known
    }
    for loop in (loop.parameters for loop in file.experiment if loop.type == "TimeLoop"):
        sizes["t"] = Axis.stated("t", (loop.periodDiff.avg or loop.periodMs or 0) / 1000, "s")
    axes = [sizes.get(code.lower(), Axis(code.lower())) for code in file.sizes]
    depth = sum(code not in "CYXS" for code in file.sizes)
    is_coded = file.is_legacy or file.attributes.compressionType == "lossless"
    chunks = (*[1] * depth, *(n if is_coded else 1 for n in file.shape[depth:]))
    read = Frames(partial(_nd2_frame, Opened(partial(_open_nd2, path)), file.shape), depth)
    return arranged(
        path,
        "instrument",
        [BoxedPixels(file.shape, file.dtype, chunks, read)],
        axes,
        at=at,
        channel_names=[channel.channel.name for channel in channels],
        rgb=file.is_rgb,
        squeeze=True,
    )


def _nd2_frame(opened: Opened[Handle], shape: Shape, at: Shape, box: Box) -> np.ndarray:
    number = int(np.ravel_multi_index(at, shape[: len(at)])) if at else 0
    with opened.lock:
        # A copy, since the frame is a view of the open file.
        return np.array(opened().read_frame(number).reshape(shape[len(at) :])[box])


def lif_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    with library("liffile", "formats", "LIF").LifFile(path) as file:
        images = list(file.images)
        names = distinct([image.path for image in images])
        for number, (image, name) in enumerate(zip(images, names, strict=True)):
            if image.is_flim:
                yield Entry(_refuse_lifetimes, name)
                continue
            tiles = list(positions(image.shape, [n for n, c in enumerate(image.dims) if c == "M"]))
            for at, tile in zip(tiles, distinct([""] * len(tiles)), strict=True):
                describe = partial(_describe_lif, path, image, number, at)
                yield Entry(describe, f"{name} {tile}".strip())


def _refuse_lifetimes() -> ImageFile:
    raise UnreadableImage("it holds photon arrival times. Export its intensity from LAS X.")


def _describe_lif(path: Path, image: Handle, number: int, at: dict[int, int]) -> ImageFile:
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
    described = arranged(
        path,
        "instrument",
        [pixels],
        axes,
        at=at,
        channel_names=_lif_channels(image),
        rgb=image.sizes.get("S") == 3,
        squeeze=True,
    )
    check_length(path, image.memory_block.offset + image.nbytes)
    return replace(described, notes=("Its planes are sections along x and z.",) * is_section)


def _lif_step(image: Handle, code: str) -> float | None:
    """A dimension's length runs from its first pixel's centre to its last's."""
    number = {"X": 1, "Y": 2, "Z": 3, "T": 4}.get(code)
    stated = image.xml_element.find(f"./Data/Image/*/Dimensions/*[@DimID='{number}']")
    if stated is None or stated.get("Unit") not in ("m", "s") or image.sizes[code] < 2:
        return None
    return abs(float(stated.get("Length", 0))) / (image.sizes[code] - 1)


def _lif_channels(image: Handle) -> list[str]:
    """The dyes, if each channel has one, and otherwise the colours in which they were shown."""
    xml = image.xml_element
    tints = [c.get("LUTName", "") for c in xml.iterfind("./Data/Image/*/Channels/*")]
    named = (band.get("DyeName", "") for band in xml.iterfind("./Data/Image//MultiBand"))
    dyes = list(dict.fromkeys(dye.removeprefix("Leica/") for dye in named if dye))
    is_sequential = xml.find("./Data/Image//LDM_Block_Sequential") is not None
    return dyes if len(dyes) == len(tints) and not is_sequential else tints


def _map_lif(path: Path, number: int) -> np.ndarray:
    with library("liffile", "formats", "LIF").LifFile(path) as file:
        # Copy on write, because liffile puts the colours of a BGR image in order in place.
        return file.images[number].asarray(mode="c", out="memmap")
