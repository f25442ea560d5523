"""The alignment of a label image with its image: on the map, in the patient, or by its size."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from napari_regularity.files.image import ImageFile, import_optional, is_large, stack_axis_names
from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.files.resampling import resample
from napari_regularity.images.geometry import Georeference, unit_in_meters
from napari_regularity.images.source import Array, Window, load_array

_TOLERANCE = 1e-2  # of a pixel
# From a pixel's index (row, column, 1) to the (column, row, 1) that a map's transform takes.
_TO_CORNERS = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])
# For each of EXIF's orientations: whether to transpose, then the steps along rows and columns.
_TO_UPRIGHT = {
    2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip

# From the indices of an image's pixels along its last axes, one axis a row, to those in the labels:
# an affine matrix, or a function for planes.
Locator: TypeAlias = np.ndarray | Callable[[np.ndarray], np.ndarray]


class OutsideImageError(ValueError):
    """Labels lie elsewhere than their image. Among several images, that may be no mistake."""


def align_labels(
    values: Array, known: Array | None, file: ImageFile, image: ImageFile
) -> tuple[Array, Array | None]:
    """Give the `values` of a label `file`, and where they are `known`, the shape of `image`.

    Each pixel takes the label under its centre. Where the file does not reach, it is not known.
    """
    locator = _locator(file, image)
    if locator is not None:
        reached = np.broadcast_to(True, values.shape) if known is None else known
        values, known = (_resample(array, locator, image.shape) for array in (values, reached))
        if not is_large(image.shape):
            values, known = load_array(values), load_array(known)
            if not known.any():
                raise OutsideImageError(f"{file.path.name} lies elsewhere than {image.path.name}.")

    def fit(array: Array) -> Array:
        return _broadcast(_orient(array, file, image) if locator is None else array, file, image)

    return fit(values), None if known is None else fit(known)


def transform_matrix(place: Georeference) -> np.ndarray:
    """Return the matrix from a pixel's corner (column, row, 1) to the map's (x, y, 1)."""
    return np.reshape([*(place.transform or ())[:6], 0, 0, 1], (3, 3))


def is_geographic(crs: str | None) -> bool:
    """Return whether a map's x is a longitude, and so repeats every 360 degrees."""
    return bool(crs) and import_optional("pyproj", "geo", "A CRS").CRS(crs).is_geographic


def is_turned(image: ImageFile) -> bool:
    """Return whether programs that obey EXIF show the image otherwise than it is stored."""
    return image.orientation in _TO_UPRIGHT


def turned_image_error(name: str, image: ImageFile) -> ValueError:
    """Return the error for labels that may have been drawn on the stored or the upright image."""
    return ValueError(
        f"{image.path.name} has an EXIF rotation, which some programs apply and others do not, and "
        f"{name} does not show which way up it was drawn. Save the image as PNG or TIFF from the "
        "program in which the labels were drawn, and use that copy."
    )


def _locator(file: ImageFile, image: ImageFile) -> Locator | None:
    """Return where the image's pixels lie in the file.

    None means that the two have the same grid, or do not both state theirs.
    """
    locator: Locator | None
    source, target = file.grid.georeference, image.grid.georeference
    if source and target and source.transform and target.transform:
        locator = _map_locator(source, target, file.shape)
    elif (locator := _volume_matrix(file, image)) is None:
        locator = _plane_matrix(file, image)
    if locator is None:
        return None
    shape = image.shape[-_n_axes(locator) :]
    corners = np.column_stack([np.zeros(len(shape)), np.diag(shape)])
    is_unmoved = np.abs(_locate(locator, corners) - corners).max() < _TOLERANCE
    return None if is_unmoved and file.shape[-len(shape) :] == shape else locator


def _n_axes(locator: Locator) -> int:
    return len(locator) - 1 if isinstance(locator, np.ndarray) else 2


def _locate(locator: Locator, indices: np.ndarray) -> np.ndarray:
    return _apply(locator, indices) if isinstance(locator, np.ndarray) else locator(indices)


def _apply(matrix: np.ndarray, indices: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a point outside a projection is infinite
        return np.tensordot(matrix[:-1], [*indices, np.ones_like(indices[0])], 1)


def _map_locator(source: Georeference, target: Georeference, shape: Sequence[int]) -> Locator:
    if is_geographic(source.crs):
        meridian = transform_matrix(source)[0] @ (shape[-1] / 2, shape[-2] / 2, 1)
        return partial(_locate_on_map, source, target, meridian)
    if source.crs and target.crs and source.crs != target.crs:
        return partial(_locate_on_map, source, target, None)
    to_source, to_target = (transform_matrix(place) @ _TO_CORNERS for place in (source, target))
    return np.linalg.solve(to_source, to_target)


def _locate_on_map(
    source: Georeference, target: Georeference, meridian: float | None, indices: np.ndarray
) -> np.ndarray:
    """Longitudes are taken within 180 degrees of `meridian`, whichever range each file uses."""
    x, y = _apply(transform_matrix(target), indices[::-1] + 0.5)
    if source.crs and target.crs and source.crs != target.crs:
        pyproj = import_optional("pyproj", "geo", "A file in another CRS")
        x, y = pyproj.Transformer.from_crs(target.crs, source.crs, always_xy=True).transform(x, y)
    if meridian is not None:
        with np.errstate(invalid="ignore"):
            x = (x - meridian + 180) % 360 + meridian - 180
    return _apply(np.linalg.inv(transform_matrix(source)), np.array([x, y]))[::-1] - 0.5


def _volume_matrix(file: ImageFile, image: ImageFile) -> np.ndarray | None:
    """Return the matrix from an image's (z, y, x, 1) to the file's, if both lie in a patient."""
    if file.affine is None or image.affine is None:
        return None
    matrix = np.linalg.inv(file.affine) @ image.affine
    shape, file_shape = ((1, *each.shape)[-3:] for each in (image, file))
    # Scripts often save a mask with the identity in place of its image's affine.
    is_default = np.allclose(np.abs(file.affine), np.eye(4)[:, [2, 1, 0, 3]])
    middles = _apply(matrix, np.subtract(shape, 1) / 2), np.subtract(file_shape, 1) / 2
    if is_default and shape == file_shape and not np.allclose(*middles, atol=_TOLERANCE):
        return None
    if len(image.shape) > 2 and image.grid.axes[-3].name == "z":
        return matrix
    return matrix[1:, 1:] if file_shape[0] == 1 else None


def _plane_matrix(file: ImageFile, image: ImageFile) -> np.ndarray | None:
    """Return the matrix from an image's (y, x, 1) to the file's, if their axes tell it.

    Label files often lack their image's calibration, so between equal shapes only offsets count.
    """
    axes = list(zip(file.grid.axes[-2:], image.grid.axes[-2:], strict=True))
    are_stores = file.format == image.format == "ome-zarr"
    units = [
        (unit_in_meters(a.unit), unit_in_meters(b.unit)) if a.unit or b.unit else (are_stores,) * 2
        for a, b in axes
    ]
    if not all(a and b for a, b in units):
        return None
    ratios = np.array([(b or 1) / (a or 1) for a, b in units])
    steps = ratios * [b.scale / a.scale for a, b in axes]
    shifts = np.array(
        [(b.offset * r - a.offset) / a.scale for (a, b), r in zip(axes, ratios, strict=True)]
    )
    has_offset = any(a.offset for a, _ in axes)
    if file.shape[-2:] == image.shape[-2:]:
        if not (are_stores and has_offset):
            return None
    elif np.abs(steps * image.shape[-2:] - file.shape[-2:]).max() <= max(1, *steps):
        # The same field of view, whichever corner or centre each file counts its offset from.
        if not has_offset or np.abs(shifts).max() <= max(1, *steps):
            steps = np.divide(file.shape[-2:], image.shape[-2:])
            shifts = (steps - 1) / 2
    elif not (are_stores or has_offset):
        return None
    return np.vstack([np.column_stack([np.diag(steps), shifts]), [0, 0, 1]])


def _resample(array: Array, locator: Locator, shape: tuple[int, ...]) -> Array:
    """Lazily give the last axes of `array` those of `shape`, with 0 where it does not reach."""
    ndim = _n_axes(locator)
    if isinstance(locator, np.ndarray) and ndim == 2:
        return resample(array, locator, shape[-2:], lazy=True)
    array = array if array.ndim >= ndim else array[None]  # one slice of a volume
    block = partial(_sample, array, locator)
    return lazy_blocks(block, (*array.shape[:-ndim], *shape[-ndim:]), array.dtype, lazy=True)


def _sample(array: Array, locator: Locator, window: Sequence[slice]) -> np.ndarray:
    ndim = _n_axes(locator)
    array, centres = array[tuple(window[:-ndim])], np.mgrid[tuple(window[-ndim:])].astype(float)
    nearest = np.floor(_locate(locator, centres) + 0.5 + 1e-6)
    lengths = np.reshape(array.shape[-ndim:], (-1, *[1] * ndim))
    inside = ((nearest >= 0) & (nearest < lengths)).all(axis=0)
    block = np.zeros((*array.shape[:-ndim], *inside.shape), array.dtype)
    if inside.any():
        indices = nearest[:, inside].astype(np.int64)
        starts, stops = indices.min(axis=1), indices.max(axis=1) + 1
        index: Window = (..., *map(slice, starts, stops))
        box = load_array(array[index])
        block[..., inside] = box[(..., *(indices - starts[:, None]))]
    return block


def _orient(array: Array, file: ImageFile, image: ImageFile) -> Array:
    """Turn labels to the image's stored orientation, if they were drawn on the upright image."""
    if (
        file.orientation == image.orientation
        or file.is_result
        or not any(map(is_turned, (file, image)))
    ):
        return array
    transposes, down, across = _TO_UPRIGHT.get(image.orientation, (False, 1, 1))
    if is_turned(file):
        swaps, rows, columns = _TO_UPRIGHT[file.orientation]
        array = (array.swapaxes(-1, -2) if swaps else array)[..., ::rows, ::columns]
    elif not transposes or image.shape[-1] == image.shape[-2]:
        raise turned_image_error(file.path.name, image)
    elif array.shape[-2:] != image.shape[-2:][::-1]:
        return array
    array = array[..., ::down, ::across]
    return array.swapaxes(-1, -2) if transposes else array


def _broadcast(array: Array, file: ImageFile, image: ImageFile) -> Array:
    """Give the planes the stack's shape. One plane serves all, and one volume every time point."""
    shape = image.shape
    planes, stack = (_long_axes(each.shape) for each in (array, image))
    file_names, names = (
        [axis.name for axis, n in zip(each.grid.axes[:-2], each.shape, strict=False) if n > 1]
        for each in (file, image)
    )
    if array.shape[-2:] == shape[-2:]:
        array = array.reshape(*planes, *shape[-2:])
        if file_names[::-1] == names and set(names) == {"t", "z"}:
            array, planes = array.swapaxes(0, 1), planes[::-1]
        if planes in (stack, [math.prod(stack)]):
            return array.reshape(shape)
        wanted = "t" if file_names == ["t"] else "z"
        lengths = [
            n if name == wanted else 1
            for name, n in zip(stack_axis_names(image.grid), shape, strict=False)
        ]
        if planes in ([], [math.prod(lengths)]):
            return np.broadcast_to(array.reshape(*(lengths if planes else ()), *shape[-2:]), shape)
    sizes = [" × ".join(map(str, each)) for each in (array.shape, shape)]
    raise ValueError(
        f"{file.path.name} has {sizes[0]} pixels, but {image.path.name} has {sizes[1]}. Give one "
        "of the same size, or polygons."
    )


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [length for length in shape[:-2] if length > 1]
