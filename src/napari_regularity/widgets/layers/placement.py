"""The position, pixel size and frame interval of a layer, which its results inherit."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from napari.layers import Layer
from napari.utils.transforms import CompositeAffine

from napari_regularity.files.image import ImageFile
from napari_regularity.files.reading import list_images, read_image
from napari_regularity.images.areas import PixelAreas, pixel_areas
from napari_regularity.images.geometry import (
    SECONDS,
    Axis,
    Georeference,
    Grid,
    PixelSize,
    parse_times,
    unit_in_meters,
    unit_name,
    unit_symbol,
)
from napari_regularity.images.source import Array
from napari_regularity.images.stacks import find_depth_axis, find_time_axis, stated_link
from napari_regularity.widgets.layers.file_metadata import layer_georeference, source_file
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.selection import Selection, as_dask
from napari_regularity.widgets.layers.world import keep_aligned, to_world, transform_layer


def layer_transform(selection: Selection) -> dict[str, object]:
    """Return the arguments that put a layer of `to_layer_array` on the selection's pixels."""
    layer = selection.layer
    origin = _data_to_physical(layer)(selection.origin)
    moved = _composite(layer.scale * selection.factors, origin, layer.rotate, layer.shear)
    affine, units, names = layer.affine, tuple(layer.units), tuple(layer.axis_labels)
    if selection.channel_axis == 0:
        moved, affine = (each.set_slice(sorted(selection.axes)) for each in (moved, affine))
        units, names = units[1:], names[1:]
    parts = {n: np.array(getattr(moved, n)) for n in ("scale", "translate", "rotate", "shear")}
    return parts | {"affine": affine.affine_matrix, "units": units, "axis_labels": names}


def to_layer_array(selection: Selection, result: Array) -> Array:
    """Return a result with the axes of its image's layer, so that it shows on every channel."""
    axis = selection.channel_axis
    if selection.plane:
        result = result if isinstance(result, np.ndarray) else as_dask(result)
        result = result.transpose(np.argsort(selection.axes).tolist())
    if not axis:  # napari itself repeats a layer along a leading axis
        return result
    return np.repeat(result[(*[slice(None)] * axis, None)], selection.n_channels, axis)


def from_layer_array(selection: Selection, data: Array, channel: int = 0) -> Array:
    """Undo `to_layer_array`, taking the copy that shows on this channel."""
    axis = selection.channel_axis
    data = data[(slice(None),) * axis + (channel,)] if axis else data
    ranks = np.argsort(np.argsort(selection.axes)).tolist()
    return data.transpose(ranks) if selection.plane else data


def selection_grid(selection: Selection) -> Grid:
    """Return the size, unit and offset of a result's pixels, and their place on the map."""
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
    if (file := source_file(layer)) and len(file.grid.axes) == len(axes):
        for n, (axis, stated) in enumerate(zip(selection.axes, file.grid.axes, strict=True)):
            if layer.scale[axis] == 1 and axes[n].unit is None:  # napari has not read it
                size, offset = (stated.scale * each for each in (axes[n].scale, axes[n].offset))
                name = stated.name if axes[n].name == "q" else axes[n].name
                axes[n] = Axis(name, size, stated.unit, offset)
    return Grid(tuple(axes), georeference(selection))


def selection_image(selection: Selection) -> ImageFile:
    """Describe a selection's whole image for `read_labels`, as the command would see its file."""
    layer, full = selection.layer, selection.resized(selection.full_shape)
    record, file = layer.metadata.get(PLUGIN, {}), source_file(layer)
    if file is None and Path(record.get("path", "")).exists() and "position" in record:
        files = [record["path"], *record.get("files", ())]
        refs = [ref for ref in list_images(files) if ref.position == record["position"]]
        file = read_image(refs[0], lazy=True) if refs else None
    blank = (np.broadcast_to(np.uint8(0), full.shape),)
    if file is None or file.shape != full.shape:
        return ImageFile(Path(layer.name), "array", blank, selection_grid(full))
    return file


def stated_depth(selection: Selection) -> int | None:
    """Return the layer's axis of depth, if the layer or its file gives one and its spacing."""
    if len(selection.axes) < 3:
        return None
    stored = selection.showing(()).resized(selection.full_shape)
    *axes, last = selection_grid(stored).axes
    if (label := str(selection.layer.axis_labels[stored.axes[-1]]).lower()) in ("t", "z"):
        last = replace(last, name=label)
    link = stated_link(Grid((*axes, last)), None)
    return stored.axes[link["linked_axes"][0]] if link else None


def pixel_area(selection: Selection) -> tuple[float, str | None]:
    """Return a pixel's area in the square of the layer's unit, and that unit if it has one."""
    plane = selection.axes[-2:]
    sides = _linear(selection)[:, plane]
    down, across = (unit_name(selection.layer.units[axis]) for axis in plane)
    if down is None and (stated := selection_grid(selection).pixel_area):
        return stated
    ratio = (
        (unit_in_meters(down) or 1.0) / (unit_in_meters(across) or 1.0) if down and across else 1.0
    )
    return float(np.sqrt(np.linalg.det(sides.T @ sides))) * ratio, across


def to_full_resolution(selection: Selection) -> np.ndarray:
    """Return the matrix from (column, row, 1) at a result's pixel corners to the image's."""
    rows, columns = selection.axes[-2:]
    (down, across), window = selection.factors[[rows, columns]], selection.window
    left, top = window[columns].start * across, window[rows].start * down
    return np.array([[across, 0, left], [0, down, top], [0, 0, 1]])


def georeference(selection: Selection) -> Georeference | None:
    """Return the place on the map of a selection's own pixels, if its image has one."""
    place, part = layer_georeference(selection.layer), to_full_resolution(selection)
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
    """Return the transform of a scale, a translation, a rotation and a shear. It is shared."""
    return _built(*((np.shape(part), *np.ravel(part).tolist()) for part in parts))


@lru_cache(maxsize=8)  # each live step asks a dozen times, and napari is slow to build one
def _built(*parts: tuple) -> CompositeAffine:
    scale, translate, rotate, shear = (np.reshape(values, shape) for shape, *values in parts)
    return CompositeAffine(scale=scale, translate=translate, rotate=rotate, shear=shear)


def _linear(selection: Selection) -> np.ndarray:
    """Return a column for each axis: the step in the world between a result's pixels."""
    layer = selection.layer
    return layer.affine.linear_matrix @ _data_to_physical(layer).linear_matrix * selection.factors


def selection_areas(selection: Selection) -> PixelAreas | None:
    """Return the pixels' areas: on the ground for a scene, and None for plain pixels."""
    grid, (height, width) = selection_grid(selection), selection.shape[-2:]
    if grid.georeference and grid.georeference.crs and grid.georeference.transform:
        return pixel_areas(grid, selection.shape)
    size, unit = pixel_area(selection)
    if unit is None and abs(size - 1) < 1e-9:
        return None
    return PixelAreas(unit or "units", (height, width), np.full((1, 1), size))


def pixel_size_text(selection: Selection) -> str:
    """Return the side of the selection's pixels as text, or "" if it is unknown.

    Oblong pixels give the side of a square of equal area.
    """
    down, across = selection_grid(selection).axes[-2:]
    if not (unit_in_meters(down.unit) and unit_in_meters(across.unit)):
        return ""
    ratio = (unit_in_meters(down.unit) or 1) / (unit_in_meters(across.unit) or 1)
    return _text(Axis("x", math.sqrt(down.scale * ratio * across.scale), across.unit))


def z_step_text(selection: Selection) -> str:
    """Return the distance of slices as text, or "" if it is unknown."""
    axes = selection_grid(selection).axes[:-2]
    return next((_text(axis) for axis in axes if unit_in_meters(axis.unit)), "")


def frame_interval_text(selection: Selection) -> str:
    """Return the time between planes, or the list of their times, or "" if it is unknown."""
    axis = next((axis for axis in selection_grid(selection).axes if axis.unit in SECONDS), None)
    if axis and (times := listed_times(selection)) is not None:
        return f"{', '.join(f'{time:.6g}' for time in times)} {unit_symbol(axis.unit)}"
    return _text(axis) if axis else ""


def listed_times(selection: Selection) -> np.ndarray | None:
    """Return the time of every frame of the layer, in the unit of its axis, if they are uneven."""
    layer, file = selection.layer, source_file(selection.layer)
    seconds = layer.metadata.get(PLUGIN, {}).get("times", file.times if file else ())
    for number, axis in zip(selection.axes, selection_grid(selection).axes, strict=True):
        if axis.unit in SECONDS and len(seconds) == selection.full_shape[number]:
            return np.array(seconds) / SECONDS[axis.unit]
    return None


def _parse_length(text: str) -> tuple[float, str]:
    size = PixelSize.of(text.replace(",", "."))
    if size.unit is None or not unit_in_meters(size.unit):
        raise ValueError(f'Give the size with its unit, such as "0.65 um", not {text!r}.')
    return size.value, size.unit


def check_calibration(selection: Selection, times: str | None, z_step: str | None) -> None:
    """Refuse typed times or a z step that do not suit this image."""
    if z_step and not pixel_size_text(selection):
        raise ValueError("A z step needs a pixel size. Type that first.")
    if times and (axis := find_time_axis(selection_grid(selection))) is not None:
        count, frames = len(parse_times(times)[0]), selection.full_shape[selection.axes[axis]]
        if count not in (1, frames):
            raise ValueError(f"This image has {frames} frames, but {count} times were given.")


def set_pixel_size(image: Layer, others: Iterable[Layer], text: str) -> None:
    """Scale an image to a typed pixel size, with the `others` on it. "" goes back to pixels."""
    size, unit = _parse_length(text) if text else (1.0, "pixel")
    steps = np.linalg.norm(to_world(image)[:2, :2], axis=0)
    with keep_aligned(image, others):
        transform_layer(image, np.diag([*(size / steps), 1]), (unit, unit))


def set_z_step(selection: Selection, others: Iterable[Layer], text: str) -> None:
    """Scale the axis of depth of an image and of the `others` to a typed step."""
    size, unit = _parse_length(text) if text else (1.0, None)
    if (axis := find_depth_axis(selection_grid(selection))) is not None:
        _scale_axis(selection.layer, others, selection.axes[axis], Axis("z", size, unit))


def set_frame_interval(selection: Selection, others: Iterable[Layer], text: str) -> None:
    """Scale the time axis of an image and of the `others` to a typed interval, or a list of times.

    napari's slider has even steps, so it gets their mean. The list is kept in the metadata.
    """
    if (axis := find_time_axis(selection_grid(selection))) is None:
        return
    image, axis = selection.layer, selection.axes[axis]
    times, unit = parse_times(text) if text else ((1.0,), None)
    if len(times) not in (1, selection.full_shape[axis]):  # They were typed for another image.
        times, unit = (1.0,), None
    step = float(np.diff(times).mean()) if times[1:] else times[0]
    _scale_axis(image, others, axis, Axis("t", step, unit))
    record = image.metadata.setdefault(PLUGIN, {})
    record.pop("times", None)
    if unit:
        record["times"] = [time * SECONDS[unit] for time in times] if times[1:] else []


def _scale_axis(image: Layer, others: Iterable[Layer], number: int, axis: Axis) -> None:
    """Give one axis of a stack a step and a name. Without a unit, it loses both."""
    ratio, place = axis.scale / image.scale[number], number - image.ndim
    for layer in dict.fromkeys([image, *others]):
        if layer.ndim >= -place:
            stretch, units, names = np.ones(layer.ndim), list(layer.units), list(layer.axis_labels)
            stretch[place], units[place] = ratio, axis.unit or "pixel"
            names[place] = axis.name if axis.unit else "q"
            layer.scale, layer.translate = layer.scale * stretch, layer.translate * stretch
            layer.units, layer.axis_labels = tuple(units), tuple(names)


def _text(axis: Axis) -> str:
    return f"{axis.scale:.6g} {unit_symbol(axis.unit)}"
