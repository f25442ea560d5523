"""Readers of plain arrays and volumes: NumPy, HDF5, NIfTI and MRC."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    check_file_length,
    check_size,
    import_optional,
)
from napari_regularity.files.layout import (
    axis_name,
    guess_axes,
    name_slice_axis,
    normalize_axes,
    with_moves_from_stored,
)
from napari_regularity.files.pixels import StoredArray, decoded_pixels, raw_pixels
from napari_regularity.images.geometry import Axis

_SMALLEST_SIDE = 16  # below it, a dataset is a table or a matrix of settings
# The coarser levels of Imaris and BigDataViewer, and anyone's previews.
_COPIES = re.compile(
    r".*ResolutionLevel [1-9].*|t\d+/s\d+/[1-9]\d*/cells|(?i:.*(thumbnail|preview).*)"
)

Dataset = Any  # of h5py, which has no types


def npy_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the array of a ``.npy`` file."""
    yield ImageEntry(partial(_describe_npy, path, channel_axis))


def _describe_npy(path: Path, channel_axis: int | None) -> ImageFile:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        pixels = raw_pixels(path, shape, dtype, file.tell(), "F" if is_fortran else "C")
    if dtype.hasobject:
        raise UnreadableImageError(
            "it holds Python objects, which are not safe to load. If it is Cellpose's _seg.npy, "
            "save the masks from Cellpose as PNG or TIFF."
        )
    image = bare_array(path, pixels, channel_axis)
    check_file_length(path, pixels.end)
    return image


def bare_array(
    path: Path, pixels: StoredArray, channel_axis: int | None, dimensions: Sequence[str] = ()
) -> ImageFile:
    """Return the image of an array whose file states at most the names of its dimensions."""
    axes = _named_axes(dimensions, len(pixels.shape)) or guess_axes(pixels.shape, channel_axis)
    image = normalize_axes(path, "array", [pixels], axes, rgb=_is_rgb(pixels, axes))
    return with_moves_from_stored(image)


def unpack_values(image: ImageFile, attributes: Mapping[str, Any]) -> ImageFile:
    """Apply the missing values, the scale and the offset of the CF conventions (2.5.1 and 8.1)."""

    def numbers(key: str) -> list[float]:
        values = np.ravel(attributes.get(key, ()))
        return values.astype(float).tolist() if values.dtype.kind in "iuf" else []

    missing = [*numbers("_FillValue"), *numbers("missing_value")]
    for value in dict.fromkeys(value for value in missing if not math.isnan(value)):
        if image.nodata not in (None, value):
            image = replace(image.with_nan(), nodata=value).with_nan()
        else:
            image = image.with_nodata(value)
    limits = numbers("valid_range")
    low, high = limits[:1] or numbers("valid_min"), limits[1:] or numbers("valid_max")
    if low or high:
        inside: Any = (image.data >= [*low, -math.inf][0]) & (image.data <= [*high, math.inf][0])
        axis = image.channel_axis
        image = image.masked(inside if axis is None else inside.all(axis))
    return image.rescaled(numbers("scale_factor") or 1, numbers("add_offset") or 0)


def _is_rgb(pixels: StoredArray, axes: list[Axis]) -> bool:
    return bool(axes) and axes[-1].name == "c" and pixels.shape[-1] == 3


def hdf5_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield each dataset of numbers with rows and columns, named by its place in the file."""
    h5py = import_optional("h5py", "formats", "HDF5")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        names = [
            name
            for name in names
            if isinstance(item := file[name], h5py.Dataset)
            and item.dtype.kind in "biuf"
            and sum(length >= _SMALLEST_SIDE for length in item.shape or ()) >= 2
            and not _COPIES.fullmatch(name)
        ]
        if not names:
            raise UnreadableImageError(
                "none of its datasets is laid out in rows and columns. Export the image as TIFF "
                "from the program that wrote it."
            )
        for name in names:
            describe = partial(_describe_hdf5, path, file[name], channel_axis)
            yield ImageEntry(describe, name if len(names) > 1 else "")


def _describe_hdf5(path: Path, dataset: Dataset, channel_axis: int | None) -> ImageFile:
    named = _named_axes(dimensions := _dimension_names(dataset), dataset.ndim)
    axes = named or guess_axes(dataset.shape, channel_axis)
    # The convention of Fiji's HDF5 plugin and of ilastik: z, y and x, or the last of them.
    sizes = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    spatial = [n for n, axis in enumerate(axes) if axis.name not in "ct"]
    for n, name, size in zip(spatial[::-1], "xyz", sizes[::-1], strict=False):
        if axes[n].name == "q":
            axes[n] = replace(axes[n], name=name)
        stated = dict(zip("xyz", sizes[::-1], strict=False)).get(axes[n].name, size)
        axes[n] = Axis.stated(axes[n].name, stated, "µm")
    if not named:
        axes = name_slice_axis(axes)
    opener = partial(_open_dataset, path, dataset.name)
    pixels = decoded_pixels(opener, dataset.shape, dataset.dtype, dataset.chunks)
    names = np.ravel(dataset.attrs.get("channel_names", ())).tolist()
    image = normalize_axes(
        path,
        "instrument" if sizes else "array",
        [pixels],
        axes,
        channel_names=[_text(name) for name in names],
        rgb=_is_rgb(pixels, axes),
        squeeze=True,
    )
    # Version 1 of projects knew the planes by these two names only, and not by dimension scales.
    is_scaled = dimensions == hdf5_dimensions(dataset) != [each.label for each in dataset.dims]
    if is_scaled or not {"y", "x"} <= {name.lower() for name in dimensions}:
        image = with_moves_from_stored(image)
    return unpack_values(image, dataset.attrs)


def _dimension_names(dataset: Dataset) -> list[str]:
    """Read ilastik's tags, an attribute such as "zyx", or HDF5's own labels and scales."""
    if "axistags" in dataset.attrs:
        return [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    if isinstance(stated := dataset.attrs.get("axes"), str | bytes):
        return list(_text(stated))
    return hdf5_dimensions(dataset)


def hdf5_dimensions(dataset: Dataset) -> list[str]:
    """Return the label of each dimension, or else the name of its scale, as NetCDF-4 has it."""
    return [
        dimension.label or (dimension[0].name.rpartition("/")[2] if len(dimension) else "")
        for dimension in dataset.dims
    ]


def _named_axes(dimensions: Sequence[str], ndim: int) -> list[Axis] | None:
    names = [axis_name(dimension) for dimension in dimensions]
    return list(map(Axis, names)) if len(names) == ndim and {"y", "x"} <= set(names) else None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _open_dataset(path: Path, name: str) -> Dataset:
    # The dataset keeps its file open for as long as it lives.
    return import_optional("h5py", "formats", "HDF5").File(path, "r")[name]


def nifti_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the volume of a NIfTI file."""
    yield ImageEntry(partial(_describe_nifti, path))


def _load_nifti(path: Path) -> Any:
    return import_optional("nibabel", "formats", "NIfTI").load(path)


def _describe_nifti(path: Path) -> ImageFile:
    """Read the axes backwards, as t, z, y, x, since the file's x runs fastest."""
    volume = _load_nifti(path)
    stored = volume.dataobj
    space, time = volume.header.get_xyzt_units()
    # By way of text, a float32 gains no digits that it never had.
    sizes = [str(size) for size in volume.header.get_zooms()]
    units = [space, space, space, time if time.endswith("sec") else None, None, None, None]
    axes = list(map(Axis.stated, "xyztcqq", sizes, units))[::-1]
    shape, dtype = volume.shape[::-1], stored.dtype
    if len(shape) > 2 and min(shape[-3:]) > 1:
        axes = name_slice_axis(axes)
    affine = _nifti_affine(volume, [axis.name for axis in axes[::-1]])
    if dtype.names:
        shape, dtype, axes = (*shape, len(dtype.names)), dtype[0], [*axes, Axis("s")]
    pixels: StoredArray
    if path.suffix.lower() == ".gz":
        check_chunk_size(shape, dtype.itemsize)
        pixels = decoded_pixels(partial(_decode_nifti, path), shape, dtype)
    else:
        pixels = raw_pixels(path, shape, dtype, stored.offset)
    image = normalize_axes(
        path,
        "instrument",
        [pixels],
        axes,
        rgb=axes[-1].name == "s" and shape[-1] == 3,
        squeeze=True,
    )
    if path.suffix.lower() != ".gz":
        check_file_length(path, stored.offset + math.prod(shape) * dtype.itemsize)
    image = with_moves_from_stored(image).rescaled(stored.slope, stored.inter)
    return replace(image, affine=affine, has_new_values=False)


def _nifti_affine(volume: Any, names: Sequence[str]) -> np.ndarray | None:
    """Return `ImageFile.affine`, given the names of the file's axes in its own order."""
    if not (volume.header["sform_code"] or volume.header["qform_code"]):
        return None
    millimeters = {"meter": 1e3, "micron": 1e-3}.get(volume.header.get_xyzt_units()[0], 1)
    columns = [[*names[:3], "z"].index(name) for name in "zyx"]
    return np.diag([*[millimeters] * 3, 1]) @ volume.affine[:, [*columns, 3]]


def _decode_nifti(path: Path) -> np.ndarray:
    values = np.ascontiguousarray(_load_nifti(path).dataobj.get_unscaled().T)
    if values.dtype.names:
        return values.view(values.dtype[0]).reshape(*values.shape, -1)
    return values


def mrc_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the image, stack or volume of an MRC file."""
    yield ImageEntry(partial(_describe_mrc, path))


def _describe_mrc(path: Path) -> ImageFile:
    """Take the file's sections for planes, whichever way these lie in the specimen."""
    mrcfile = import_optional("mrcfile", "formats", "MRC")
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
    check_file_length(path, pixels.end)
    return normalize_axes(path, "instrument", [pixels], axes, squeeze=True)
