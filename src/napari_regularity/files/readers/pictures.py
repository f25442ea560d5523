"""The readers of PNG, JPEG, JPEG 2000, BMP and their like, with their sidecars' georeference."""

import io
import math
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import (
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    ImageSequence,
    Jpeg2KImagePlugin,
    JpegImagePlugin,
    PngImagePlugin,
    PpmImagePlugin,
    WebPImagePlugin,
)
from PIL import ImageFile as Pillow

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    truncated_error,
)
from napari_regularity.files.layout import hide_alpha, normalize_axes
from napari_regularity.files.pixels import DecodedPixels, LazyHandle
from napari_regularity.files.readers.gdal import (
    Dataset,
    apply_gdal_metadata,
    describe_scene,
    needs_gdal,
)
from napari_regularity.files.readers.tiff_metadata import axes_from_dpi
from napari_regularity.images.geometry import Axis

# Not Image.open, whose limit on size is lower than ours and can only be changed for everyone.
Opener = Callable[[Path], Pillow.ImageFile]
_PNG_TEXT = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_GEO_BOXES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.root-instance")
_HEADER_BYTES = 2**20
_PNM_HEADER = re.compile(rb"P(\d)" + rb"(?:\s|#[^\r\n]*+)+(\d+)" * 3 + rb"\s")
_ORIENTATION = 274  # EXIF's tag


def png_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the picture or animation of a PNG file."""
    yield ImageEntry(partial(_describe_png, path))


def jpeg_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the picture of a JPEG file of 8 to 16 bits."""
    yield ImageEntry(partial(_describe_jpeg, path))


def jpeg2000_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the picture of a JPEG 2000 file, through GDAL if it has a place on the map."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if needs_gdal(path) or any(box in header for box in _GEO_BOXES):
        yield ImageEntry(partial(describe_scene, path, Dataset(str(path), "JP2OpenJPEG")))
    else:
        yield ImageEntry(partial(_describe_jpeg2000, path))


def other_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the picture or animation of a BMP, GIF, WebP or PNM file."""
    with path.open("rb") as file:
        magic = file.read(2)
    kinds: dict[bytes, tuple[Opener, str]] = {
        b"BM": (BmpImagePlugin.BmpImageFile, "BMP"),
        b"GI": (GifImagePlugin.GifImageFile, "GIF"),
        b"RI": (WebPImagePlugin.WebPImageFile, "WEBP"),
    }
    if magic in (b"P2", b"P3", b"P5", b"P6"):
        yield ImageEntry(partial(_picture, path, partial(_decode_pnm, path), {}, "PNM"))
    else:
        opener, driver = kinds.get(magic, (PpmImagePlugin.PpmImageFile, "PNM"))
        yield ImageEntry(partial(_describe, path, opener, driver))


def _decode_pnm(path: Path) -> np.ndarray:
    """Decode the stored numbers, which Pillow would stretch to 255, or cut down to 8 bits."""
    with path.open("rb") as file:
        if not (header := _PNM_HEADER.match(file.read(_HEADER_BYTES))):
            raise truncated_error()
        kind, width, height, top = map(int, header.groups())
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        dtype = np.dtype(">u2" if top > 255 else "u1")
        check_chunk_size(shape, dtype.itemsize)
        file.seek(header.end())
        if kind < 4:  # in decimal text
            values = np.fromstring(file.read(), np.uint16, sep=" ")[: math.prod(shape)]
        else:
            values = np.fromfile(file, dtype, math.prod(shape))
    if values.size < math.prod(shape):
        raise truncated_error()
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def _describe_png(path: Path) -> ImageFile:
    with _open_png(path) as file:
        if file.mode == "P" or getattr(file, "n_frames", 1) > 1:
            return _describe(path, _open_png, "PNG")
        with path.open("rb") as header:
            depth = header.read(25)[-1]
        check_chunk_size((*file.size, len(file.getbands())), 2 if depth == 16 else 1)
        # Pillow would cut 16-bit colour down to 8 bits.
        return _picture(path, partial(_decode_png, path, depth), file.info, "PNG")


def _png_bytes(path: Path, omitted: tuple[bytes, ...] = _PNG_TEXT) -> bytes:
    """Read a PNG without its comments and profiles, which can make a decoder refuse it."""
    content, offset, chunks = memoryview(path.read_bytes()), 8, []
    while offset + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, offset)
        if kind not in omitted:
            chunks.append(content[offset : offset + 12 + length])
        if kind == b"IEND":
            return b"".join([content[:8], *chunks])
        offset += 12 + length
    raise truncated_error()


def _open_png(path: Path) -> Pillow.ImageFile:
    return PngImagePlugin.PngImageFile(io.BytesIO(_png_bytes(path)))


def _decode_png(path: Path, depth: int) -> np.ndarray:
    """Decode the stored numbers. The decoder stretches those of 2 or 4 bits to 255."""
    pixels = imagecodecs.png_decode(_png_bytes(path, (*_PNG_TEXT, b"eXIf")))
    return pixels // np.uint8(255 // (2**depth - 1)) if depth in (2, 4) else pixels


def _describe_jpeg(path: Path) -> ImageFile:
    try:
        file = JpegImagePlugin.JpegImageFile(path)
    except SyntaxError:  # Pillow reads no more than 8 bits
        check_chunk_size(_jpeg_shape(path.read_bytes()), 2)
        return _picture(path, partial(_decode, imagecodecs.jpeg_decode, path), {}, "JPEG")
    with file:
        if any(content.startswith(b"FLIR\0") for _, content in file.applist):
            raise UnreadableImageError(
                "it is a thermal image, of which the JPEG is only a preview. Export the "
                "temperatures from FLIR's software as TIFF."
            )
        check_chunk_size((*file.size, len(file.getbands())), 1)
        opener = partial(_decode_frames, JpegImagePlugin.JpegImageFile, path)
        return _picture(path, opener, file.info, "JPEG")


def _jpeg_shape(content: bytes) -> tuple[int, ...]:
    """Read the shape from the frame header, and refuse a truncated file.

    The decoder would fill one up with grey.
    """
    offset = 2
    while offset + 10 <= len(content):
        marker, length, _, *shape = struct.unpack_from(">xBHBHHB", content, offset)
        if 0xC0 <= marker <= 0xCF and marker not in (0xC4, 0xC8, 0xCC):
            if b"\xff\xd9" not in content[offset:]:
                break
            return tuple(shape)
        offset += 2 + length
    raise truncated_error()


def _describe_jpeg2000(path: Path) -> ImageFile:
    with Jpeg2KImagePlugin.Jpeg2KImageFile(path) as file:
        check_chunk_size((*file.size, len(file.getbands())), 2)
    if b"\xff\xd9" not in path.read_bytes():  # some decoders would give a blurred image
        raise truncated_error()
    return _picture(path, partial(_decode, imagecodecs.jpeg2k_decode, path), {}, "JP2OpenJPEG")


def _decode(decoder: Callable[[bytes], np.ndarray], path: Path) -> np.ndarray:
    return decoder(path.read_bytes())


def _describe(path: Path, opener: Opener, driver: str) -> ImageFile:
    with opener(path) as file:
        frames = getattr(file, "n_frames", 1)
        check_chunk_size((frames, *file.size, 4 if frames > 1 else len(file.getbands())), 1)
        decode = partial(_decode_frames, opener, path)
        image = _picture(path, decode, file.info, driver, is_stack=frames > 1)
        if file.mode != "P" or frames > 1:
            return image
        palette = np.array(file.getpalette("RGB"), np.uint8).reshape(-1, 3)
        if "transparency" in file.info:
            image = image.masked(np.asarray(file.convert("RGBA"))[..., 3] > 0)
        return replace(image, palette=palette)


def _decode_frames(opener: Opener, path: Path) -> np.ndarray:
    with opener(path) as file:
        if getattr(file, "n_frames", 1) == 1:
            return np.asarray(file.convert("RGB") if file.mode == "CMYK" else file)
        mode = "RGBA" if file.mode == "P" else file.mode
        return np.stack([np.asarray(frame.convert(mode)) for frame in ImageSequence.Iterator(file)])


def _picture(
    path: Path,
    decode: Callable[[], np.ndarray],
    info: dict,
    driver: str,
    *,
    is_stack: bool = False,
) -> ImageFile:
    pixels = decode()
    across, down = info.get("dpi", (0.0, 0.0))
    plane, notes = axes_from_dpi(float(down), float(across))
    count = pixels.shape[-1] if pixels.ndim - is_stack == 3 else 1
    axes = [*([Axis("t")] if is_stack else []), *plane, Axis("s")][: pixels.ndim]
    source = DecodedPixels(
        pixels.shape, pixels.dtype, (1,) * pixels.ndim, LazyHandle(decode, pixels)
    )
    image = replace(
        normalize_axes(path, "picture", [source], axes, rgb=count in (3, 4)), notes=notes
    )
    image = replace(image, orientation=_orientation(info.get("exif", b"")))
    if count in (2, 4):
        image = hide_alpha(image, count - 1)
    if is_stack or not needs_gdal(path):
        return image
    dataset = Dataset(str(path), driver)
    with dataset.opened() as scene:
        return apply_gdal_metadata(image, dataset, scene)


def _orientation(content: bytes) -> int:
    exif = Image.Exif()
    try:
        exif.load(content)
        return int(exif.get(_ORIENTATION, 1))
    except (SyntaxError, struct.error, TypeError, ValueError):  # viewers then turn nothing either
        return 1
