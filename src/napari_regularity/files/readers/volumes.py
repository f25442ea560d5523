"""NIfTI and MRC."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.files.image import (
    Entry,
    ImageFile,
    check_length,
    check_piece,
    check_size,
    library,
)
from napari_regularity.files.layout import arranged
from napari_regularity.files.pixels import Stored, decoded_pixels, raw_pixels
from napari_regularity.images.geometry import Axis


def nifti_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    yield Entry(partial(_describe_nifti, path))


def _load_nifti(path: Path) -> Any:
    return library("nibabel", "formats", "NIfTI").load(path)


def _describe_nifti(path: Path) -> ImageFile:
    """The file's x runs fastest, so its axes are read backwards: t, z, y, x."""
    volume = _load_nifti(path)
    stored = volume.dataobj
    space, time = volume.header.get_xyzt_units()
    # By way of text, a float32 gains no digits that it never had.
    sizes = [str(size) for size in volume.header.get_zooms()]
    units = [space, space, space, time if time.endswith("sec") else None, None, None, None]
    axes = list(map(Axis.stated, "xyztcqq", sizes, units))[::-1]
    shape, dtype = volume.shape[::-1], stored.dtype
    if dtype.names:
        shape, dtype, axes = (*shape, len(dtype.names)), dtype[0], [*axes, Axis("s")]
    pixels: Stored
    if path.suffix.lower() == ".gz":
        check_piece(shape, dtype.itemsize)
        pixels = decoded_pixels(partial(_decode_nifti, path), shape, dtype)
    else:
        pixels = raw_pixels(path, shape, dtype, stored.offset)
    image = arranged(path, "instrument", [pixels], axes, rgb=shape[-1] == 3, squeeze=True)
    if path.suffix.lower() != ".gz":
        check_length(path, stored.offset + math.prod(shape) * dtype.itemsize)
    return image.rescaled(stored.slope, stored.inter)


def _decode_nifti(path: Path) -> np.ndarray:
    values = np.ascontiguousarray(_load_nifti(path).dataobj.get_unscaled().T)
    if values.dtype.names:
        return values.view(values.dtype[0]).reshape(*values.shape, -1)
    return values


def mrc_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    yield Entry(partial(_describe_mrc, path))


def _describe_mrc(path: Path) -> ImageFile:
    """Planes are the file's sections, whichever way these lie in the specimen."""
    mrcfile = library("mrcfile", "formats", "MRC")
    with warnings.catch_warnings():
        # Microscopes' own files often break the standard in ways that do no harm.
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header, size = file.header, file.voxel_size
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    check_size(shape)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    # IMOD has flagged whether its bytes are signed since the standard said that they are.
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, 152)
    if dtype == np.int8 and stamp == 1146047817 and not flags & 1:
        dtype = np.dtype(np.uint8)
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    sizes = [str(size["xyz"[n - 1]]) for n in order]
    axes = [Axis("q"), *map(Axis.stated, "zyx", sizes, ["Å"] * 3)][-len(shape) :]
    if len(shape) == 3 and header.ispg == 0:  # a stack of images, such as a tilt series
        axes[0] = Axis("q")
    pixels = raw_pixels(path, shape, dtype, header.nbytes + int(header.nsymbt))
    check_length(path, pixels.end)
    return arranged(path, "instrument", [pixels], axes, squeeze=True)
