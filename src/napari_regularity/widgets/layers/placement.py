"""Where a result lies in the viewer and in the specimen, so that it sits exactly on its image."""

from functools import lru_cache

import numpy as np
from napari.layers import Layer
from napari.utils.transforms import CompositeAffine

from napari_regularity.arrays import Array
from napari_regularity.images.geometry import Axis, Georeference, Grid, meters, unit_name
from napari_regularity.widgets.layers.selection import Selection, as_dask
from napari_regularity.widgets.layers.tiffs import file_behind, georeference_of


def placement(selection: Selection, *, stacked_as: str | None = None) -> dict[str, object]:
    """The arguments of a layer for `displayed` arrays, or for a stack of them along a new axis."""
    layer = selection.layer
    origin = _data_to_physical(layer)(selection.origin)
    moved = _composite(layer.scale * selection.factors, origin, layer.rotate, layer.shear)
    affine, units, names = layer.affine, tuple(layer.units), tuple(layer.axis_labels)
    if stacked_as:
        moved, affine = moved.expand_dims([0]), affine.expand_dims([0])
        units, names = ("pixel", *units), (stacked_as, *names)
    elif selection.channel_axis == 0:
        moved, affine = (each.set_slice(sorted(selection.axes)) for each in (moved, affine))
        units, names = units[1:], names[1:]
    parts = {n: np.array(getattr(moved, n)) for n in ("scale", "translate", "rotate", "shear")}
    return parts | {"affine": affine.affine_matrix, "units": units, "axis_labels": names}


def displayed(selection: Selection, result: Array, *, stacked: bool = False) -> Array:
    """A result that shows on every channel. napari itself repeats a layer along leading axes."""
    axis = selection.channel_axis
    if selection.plane:
        result = result if isinstance(result, np.ndarray) else as_dask(result)
        result = result.transpose(np.argsort(selection.axes).tolist())
    if axis is None or (axis == 0 and not stacked):
        return result
    return np.repeat(result[(*[slice(None)] * axis, None)], selection.n_channels, axis)


def undisplayed(selection: Selection, data: Array, channel: int = 0) -> Array:
    axis = selection.channel_axis
    data = data[(slice(None),) * axis + (channel,)] if axis else data
    ranks = np.argsort(np.argsort(selection.axes)).tolist()
    return data.transpose(ranks) if selection.plane else data


def grid_of(selection: Selection) -> Grid:
    """The size, unit and offset of a result's pixels, and their place on the map if known."""
    layer = selection.layer
    linear, offset = _linear(selection), layer.data_to_world(selection.origin)
    axes = []
    for axis in selection.axes:
        name = str(layer.axis_labels[axis]).lower()[:1]
        unit = unit_name(layer.units[axis])
        name = dict(zip(selection.axes[-2:], "yx", strict=True)).get(
            axis, name if name in ("t", "z") else "q"
        )
        axes.append(Axis(name, float(np.linalg.norm(linear[:, axis])), unit, float(offset[axis])))
    if (file := file_behind(layer)) and len(file.grid.axes) == len(axes):
        for n, (axis, stated) in enumerate(zip(selection.axes, file.grid.axes, strict=True)):
            if layer.scale[axis] == 1 and axes[n].unit is None:  # napari has not read it
                size, offset = (stated.scale * each for each in (axes[n].scale, axes[n].offset))
                name = stated.name if axes[n].name == "q" else axes[n].name
                axes[n] = Axis(name, size, stated.unit, offset)
    return Grid(tuple(axes), georeference(selection))


def pixel_area(selection: Selection) -> tuple[float, str | None]:
    """In the square of the layer's unit, with that unit if it has one."""
    plane = selection.axes[-2:]
    sides = _linear(selection)[:, plane]
    down, across = (unit_name(selection.layer.units[axis]) for axis in plane)
    if down is None and (stated := grid_of(selection).pixel_area):
        return stated
    ratio = (meters(down) or 1.0) / (meters(across) or 1.0) if down and across else 1.0
    return float(np.sqrt(np.linalg.det(sides.T @ sides))) * ratio, across


def to_full_resolution(selection: Selection) -> np.ndarray:
    """The matrix from (column, row, 1) at a result's pixel corners to the same in the image."""
    rows, columns = selection.axes[-2:]
    (down, across), window = selection.factors[[rows, columns]], selection.window
    left, top = window[columns].start * across, window[rows].start * down
    return np.array([[across, 0, left], [0, down, top], [0, 0, 1]])


def georeference(selection: Selection) -> Georeference | None:
    place, part = georeference_of(selection.layer), to_full_resolution(selection)
    if place is None or (part == np.eye(3)).all():
        return place
    if place.transform is None:
        (across, _, left), (_, down, top), _ = part.tolist()
        points = tuple(
            ((row - top) / down, (column - left) / across, *where)
            for row, column, *where in place.gcps
        )
        return Georeference(place.crs, None, points) if points else None
    transform = np.reshape(place.transform[:6], (2, 3)) @ part
    return Georeference(place.crs, tuple(transform.ravel().tolist()))


def _data_to_physical(layer: Layer) -> CompositeAffine:
    return _composite(layer.scale, layer.translate, layer.rotate, layer.shear)


def _composite(*parts: np.ndarray) -> CompositeAffine:
    """From a scale, a translation, a rotation and a shear. It is shared, so do not change it."""
    return _built(*((np.shape(part), *np.ravel(part).tolist()) for part in parts))


@lru_cache(maxsize=8)  # each live step asks a dozen times, and napari is slow to build one
def _built(*parts: tuple) -> CompositeAffine:
    scale, translate, rotate, shear = (np.reshape(values, shape) for shape, *values in parts)
    return CompositeAffine(scale=scale, translate=translate, rotate=rotate, shear=shear)


def _linear(selection: Selection) -> np.ndarray:
    """A column per axis: the step in the world from one of the result's pixels to the next."""
    layer = selection.layer
    return layer.affine.linear_matrix @ _data_to_physical(layer).linear_matrix * selection.factors
