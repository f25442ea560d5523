"""A file of labels or polygons, laid on an image's pixels: strokes, a mask or a truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import ImageFile, import_optional, is_large
from napari_regularity.files.pixels import lazy_blocks
from napari_regularity.files.polygons import is_polygons, read_polygons
from napari_regularity.files.reading import read_label_file
from napari_regularity.images.geometry import Georeference
from napari_regularity.images.source import Array, load_array
from napari_regularity.measurement.assessment import colours_to_labels
from napari_regularity.measurement.labels import ObjectsLike, Outline

_SAME = 1e-3  # of a pixel


@dataclass(frozen=True, eq=False)
class Annotation:
    """In the shape of the image's results, and lazy if that is large."""

    values: Array  # 0 where they are not `known`
    known: Array | None = None  # false at the file's nodata, and where it does not reach
    names: Mapping[int, str] = field(default_factory=dict)
    outlines: Sequence[Outline] | None = None  # of a file of polygons
    covered: Array | None = None  # by any polygon, with or without a class

    @property
    def data(self) -> Array:
        """The label of each pixel, which is 0 where there is none."""
        return self.values

    @property
    def mask(self) -> Array:
        """True wherever the file marks anything."""
        return (self.values if self.covered is None else self.covered) != 0

    @property
    def objects(self) -> ObjectsLike:
        """What `measure` gives a row each: the labels, or the polygons in their order."""
        return self.values if self.outlines is None else self.outlines

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)


def read_labels(path: PathLike, like: ImageFile | None = None) -> Annotation:
    """Read a file of labels or polygons, and lay it on the image `like`.

    The result serves as the `scribbles` or the `mask` of `segment`, or as the `labels` of
    `measure`. Its `data` holds a label for each pixel, and its `names` those of the classes.
    """
    path = Path(path)
    if not is_polygons(path):
        if like is None:
            like = read_label_file(path, lazy=True)
        return read_annotation(path, like)
    if like is None:
        raise ValueError(f"{path.name} holds polygons. Give the image that they lie on as like.")
    polygons = read_polygons(path)
    has_classes = any(feature.name for feature in polygons.features)
    annotation = read_annotation(path, like, polygons.labels() if has_classes else None)
    shapes = polygons.in_pixels(like.shape, like.grid)
    axes = ["z" if axis.name == "q" else axis.name for axis in like.grid.axes[:-2]]
    outlines = [
        Outline(
            [ring[:, ::-1] - 0.5 for ring in shape.rings],
            tuple(dict(feature.plane).get(axis, 0) for axis in axes) if feature.plane else (),
        )
        for feature, shape in zip(polygons.features, shapes, strict=True)
        if shape.is_filled
    ]
    covered = polygons.rasterize(like.shape, like.grid)
    return replace(annotation, outlines=outlines, covered=covered)


def read_annotation(
    path: Path, image: ImageFile, labels: Mapping[str, int] | None = None
) -> Annotation:
    """Polygons get the `labels` of their classes, or all 1. Files count where they lie."""
    if is_polygons(path):
        burnt = read_polygons(path).rasterize(image.shape, image.grid, labels)
        return Annotation(burnt, None, {label: name for name, label in (labels or {}).items()})
    file = read_label_file(path)
    values, known = _numbers(file), file.mask()
    if values.dtype.kind == "f":
        known = np.isfinite(values) if known is None else known & np.isfinite(values)
    own, wanted = file.grid.georeference, image.grid.georeference
    if own and wanted and own.transform and wanted.transform and not _is_same_grid(file, image):
        reached = da.ones(values.shape, dtype=bool) if known is None else known
        values, known = (_moved(array, own, wanted, image.shape) for array in (values, reached))
        if not is_large(image.shape):
            values, known = load_array(values), load_array(known)
            if not known.any():
                raise ValueError(f"{path.name} lies elsewhere on the map than {image.path.name}.")
    values = _fitted(values, image, path)
    if known is None:
        return Annotation(values, None, file.class_names)
    known = _fitted(known, image, path)
    return Annotation(np.where(known, values, values.dtype.type(0)), known, file.class_names)


def _numbers(file: ImageFile) -> Array:
    if file.channel_axis is None:
        return file.data
    order = [n for n in range(file.data.ndim) if n != file.channel_axis]
    if file.rgb:
        return colours_to_labels(file.data.transpose(*order, file.channel_axis))
    # The labels of a stack on the map have a band for each plane.
    return file.data.transpose(file.channel_axis, *order)


def _fitted(array: Array, image: ImageFile, path: Path) -> Array:
    """One plane serves every plane of a stack."""
    shape, planes = image.shape, [length for length in array.shape[:-2] if length > 1]
    stacks = [length for length in shape[:-2] if length > 1], [np.prod(shape[:-2])]
    if array.shape[-2:] != shape[-2:] or (planes and planes not in stacks):
        own, wanted = (" × ".join(map(str, each)) for each in (array.shape, shape))
        raise ValueError(
            f"{path.name} has {own} pixels, but {image.path.name} has {wanted}. Give one of the "
            "same size, or polygons."
        )
    return array.reshape(shape) if planes else np.broadcast_to(array.reshape(shape[-2:]), shape)


def _matrix(place: Georeference) -> np.ndarray:
    return np.reshape([*(place.transform or ())[:6], 0, 0, 1], (3, 3))


def _is_same_grid(file: ImageFile, image: ImageFile) -> bool:
    own, wanted = file.grid.georeference, image.grid.georeference
    assert own is not None
    assert wanted is not None
    corners = np.array([(0, 0), (image.shape[-1], 0), (0, image.shape[-2])], float).T
    found = _in_pixels_of(own, wanted, *corners)
    return file.shape[-2:] == image.shape[-2:] and bool(np.abs(found - corners).max() < _SAME)


def _in_pixels_of(
    own: Georeference, other: Georeference, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The columns and rows in `own` of these in `other`."""
    x, y, _ = np.tensordot(_matrix(other), [columns, rows, np.ones_like(rows)], 1)
    if own.crs and other.crs and own.crs != other.crs:
        pyproj = import_optional("pyproj", "geo", "A file in another CRS")
        x, y = pyproj.Transformer.from_crs(other.crs, own.crs, always_xy=True).transform(x, y)
    with np.errstate(invalid="ignore"):
        return np.tensordot(np.linalg.inv(_matrix(own))[:2], [x, y, np.ones_like(x)], 1)


def _moved(array: Array, own: Georeference, wanted: Georeference, shape: tuple[int, ...]) -> Array:
    """Each pixel takes the value that lies under its centre, or 0."""
    sample = partial(_sampled, array, own, wanted)
    return lazy_blocks(sample, (*array.shape[:-2], *shape[-2:]), array.dtype, lazy=True)


def _sampled(
    array: Array, own: Georeference, wanted: Georeference, index: Sequence[slice]
) -> np.ndarray:
    down, across = ((part.start, part.stop) for part in index[-2:])
    array = array[tuple(index[:-2])]
    centres = np.meshgrid(np.arange(*across) + 0.5, np.arange(*down) + 0.5)
    x, y = np.floor(_in_pixels_of(own, wanted, *centres))
    inside = (x >= 0) & (x < array.shape[-1]) & (y >= 0) & (y < array.shape[-2])
    block = np.zeros((*array.shape[:-2], *inside.shape), array.dtype)
    if inside.any():
        rows, columns = y[inside].astype(np.int64), x[inside].astype(np.int64)
        top, left = rows.min(), columns.min()
        window = load_array(array[..., top : rows.max() + 1, left : columns.max() + 1])
        block[..., inside] = window[..., rows - top, columns - left]
    return block
