"""A layer's pixel size and frame interval, as text."""

import math
import re
from collections.abc import Iterable

import numpy as np
from napari.layers import Layer

from napari_regularity.images.description import PixelSize
from napari_regularity.images.geometry import Axis, meters, unit_name, unit_symbol
from napari_regularity.widgets.layers.placement import grid_of
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.world import carrying, move, to_world

TIMES = ("microsecond", "millisecond", "second", "minute", "hour", "day")


def pixel_size_of(selection: Selection) -> str:
    """Of the selection's level; empty if unknown. Of oblong pixels, the side of an equal square."""
    down, across = grid_of(selection).axes[-2:]
    if not (meters(down.unit) and meters(across.unit)):
        return ""
    ratio = (meters(down.unit) or 1) / (meters(across.unit) or 1)
    return _text(Axis("x", math.sqrt(down.scale * ratio * across.scale), across.unit))


def frame_interval_of(selection: Selection) -> str:
    return next((_text(axis) for axis in grid_of(selection).axes if axis.unit in TIMES), "")


def time_axis_of(selection: Selection) -> int | None:
    """Among the layer's: the one that is called t, or else the first that is not called z."""
    names = [axis.name for axis in grid_of(selection).axes[:-2]]
    return next((selection.axes[names.index(name)] for name in "tq" if name in names), None)


def _parse_length(text: str) -> tuple[float, str]:
    size = PixelSize.of(text.replace(",", "."))
    if size.unit is None or not meters(size.unit):
        raise ValueError(f'Give the pixel size with its unit, such as "0.65 um", not {text!r}.')
    return size.value, size.unit


def _parse_interval(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"\s*(\d*[.,]?\d+)\s*(\D+)", text)
    size, unit = (float(match[1].replace(",", ".")), unit_name(match[2])) if match else (0, None)
    if unit is None or unit not in TIMES or not size:
        raise ValueError(
            f'{text!r} is not an interval. Give a number above 0 and its unit, such as "10 min". '
            f"The units are {', '.join(str(unit_symbol(name)) for name in TIMES)}."
        )
    return size, unit


def set_pixel_size(image: Layer, others: Iterable[Layer], text: str) -> None:
    """The `others` stay on the image. Empty text goes back to pixels."""
    size, unit = _parse_length(text) if text else (1.0, "pixel")
    steps = np.linalg.norm(to_world(image)[:2, :2], axis=0)
    with carrying(image, others):
        move(image, np.diag([*(size / steps), 1]), (unit, unit))


def set_frame_interval(selection: Selection, others: Iterable[Layer], text: str) -> None:
    size, unit = _parse_interval(text) if text else (1.0, "pixel")
    image, axis = selection.layer, time_axis_of(selection)
    if axis is None:
        return
    ratio, from_the_end = size / image.scale[axis], axis - image.ndim
    for layer in dict.fromkeys([image, *others]):
        if layer.ndim >= -from_the_end:
            stretch, units, names = np.ones(layer.ndim), list(layer.units), list(layer.axis_labels)
            stretch[from_the_end], units[from_the_end], names[from_the_end] = ratio, unit, "t"
            layer.scale, layer.translate = layer.scale * stretch, layer.translate * stretch
            layer.units, layer.axis_labels = tuple(units), tuple(names)


def _text(axis: Axis) -> str:
    return f"{axis.scale:.6g} {unit_symbol(axis.unit)}"
