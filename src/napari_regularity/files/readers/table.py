"""Open any supported file as an `ImageFile`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
import zarr
from PIL import JpegImagePlugin, PngImagePlugin

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import (
    DecodedPixels,
    ImageFile,
    RawPixels,
    UnreadableImage,
    check_piece,
    check_size,
    chunked,
    cut_short,
    guess_channel_axis,
    hide_alpha,
    is_large,
    without,
)
from napari_regularity.files.readers.store import is_store, open_store, read_ome_zarr
from napari_regularity.files.readers.tiff import read_tiff
from napari_regularity.images.geometry import Grid

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".svs", ".png", ".jpg", ".jpeg", ".npy", ".zarr")


def read_image(
    path: PathLike, *, lazy: bool | None = None, channel_axis: int | None = None
) -> ImageFile:
    """Read a TIFF, GeoTIFF, PNG, JPEG, ``.npy`` file or OME-Zarr store, whatever its suffix.

    The pixels come as a Dask array if `lazy`: by default, if `segment` goes by tiles. It pickles,
    and reopens the file wherever it is computed. `channel_axis` serves files that name none.
    Raises `UnreadableImage`, a ValueError that names the file, the cause and the remedy.
    """
    path = Path(path).absolute()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        image = _open(path, channel_axis)
        if is_large(image.shape) if lazy is None else lazy:
            return image
        # Never on a cluster: the pixels are wanted here.
        data, visible = da.compute(image.data, image.visible, scheduler="synchronous")
        return replace(image, levels=(data, *image.levels[1:]), visible=visible)
    except UnreadableImage as error:
        raise UnreadableImage(f"Cannot read {path.name}: {error}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # decoders fail on damaged files with errors of every type
        raise UnreadableImage(
            f"Cannot read {path.name}: it is damaged or cut short ({error.__cause__ or error}). "
            "Copy or export it again."
        ) from error


def _open(path: Path, channel_axis: int | None) -> ImageFile:
    if path.is_dir():
        if not is_store(path):
            raise UnreadableImage("the folder is not a Zarr store. Give an image file or a store.")
        store = open_store(path)
        if isinstance(store, zarr.Group):
            return read_ome_zarr(path, store)
        check_piece(store.chunks, store.dtype.itemsize)
        return _bare_array(path, store, store.chunks, channel_axis)
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return read_tiff(path, channel_axis)
    if magic.startswith((b"\x89PNG", b"\xff\xd8")):
        return _read_picture(path, is_png=magic.startswith(b"\x89PNG"))
    if magic == b"\x93NUMPY":
        return _read_npy(path, channel_axis)
    raise UnreadableImage(
        "it is not a TIFF, PNG, JPEG or .npy file. Export it as one of these, or as OME-Zarr."
        if magic
        else "it is empty. Copy or export it again."
    )


def _read_picture(path: Path, *, is_png: bool) -> ImageFile:
    # Not Image.open, whose limit on size is lower than ours and can only be changed for everyone.
    with (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(path) as file:
        channels = 4 if file.mode == "P" else len(file.getbands())
        across, down = file.info.get("dpi", (0.0, 0.0))
    with path.open("rb") as header:
        check_piece((*file.size, channels), 2 if is_png and header.read(25)[-1] == 16 else 1)
    decode = partial(_decode_png if is_png else _decode_jpeg, path)
    pixels = decode()
    axis, count = (None, 1) if pixels.ndim == 2 else (2, pixels.shape[2])
    source = DecodedPixels(decode, pixels.shape, pixels.dtype, pixels)
    levels = (chunked(source, (1,) * pixels.ndim, axis),)
    grid = Grid.plain(2, (float(down), float(across)))
    image = ImageFile(path, "picture", levels, grid, axis, rgb=count >= 3)
    return hide_alpha(image, count - 1) if count in (2, 4) else image


def _decode_png(path: Path) -> np.ndarray:
    # Pillow would cut 16-bit colour down to 8 bits.
    return imagecodecs.png_decode(path.read_bytes())


def _decode_jpeg(path: Path) -> np.ndarray:
    with JpegImagePlugin.JpegImageFile(path) as file:
        return np.asarray(file.convert("RGB") if file.mode == "CMYK" else file)


def _read_npy(path: Path, channel_axis: int | None) -> ImageFile:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        pixels = RawPixels(path, shape, dtype, file.tell(), "F" if is_fortran else "C")
    image = _bare_array(path, pixels, (1,) * len(shape), channel_axis)
    if pixels.offset + image.data.nbytes > path.stat().st_size:
        raise cut_short()
    return image


def _bare_array(
    path: Path, source: Any, stored: tuple[int, ...], channel_axis: int | None
) -> ImageFile:
    if source.dtype.kind not in "biuf":
        raise UnreadableImage(f"it holds {source.dtype} values. Save an array of real numbers.")
    axis = guess_channel_axis(source.shape, channel_axis)
    check_size(source.shape, axis)
    return ImageFile(
        path,
        "array",
        (chunked(source, stored, axis),),
        Grid.plain(len(without(source.shape, axis))),
        axis,
        rgb=axis == source.ndim - 1 and source.shape[-1] == 3,
    )
