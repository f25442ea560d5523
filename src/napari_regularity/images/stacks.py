"""The axes of a stack: which of them are linked, and how far apart its planes lie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_regularity import checks
from napari_regularity.images.geometry import Axis, Grid, unit_in_meters, unit_symbol

_CLOSEST = 0.25  # pixels; planes that lie closer add nothing new


@dataclass(frozen=True)
class PlaneLink:
    """The axes of a stack along which regions run on from plane to plane."""

    axes: tuple[int, ...]  # of the stack, in rising order
    steps: tuple[float, ...]  # from plane to plane along each, in pixels
    strength: float | None = None  # None takes it from the data

    @property
    def coupling(self) -> list[float]:
        """The weight of the link along each axis, ``strength / sqrt(step)``.

        Far planes share less of their regions, but less of their noise too.
        """
        strength = 1 if self.strength is None else self.strength
        return [strength / math.sqrt(max(step, _CLOSEST)) for step in self.steps]


def check_linked_axes(axes: object) -> tuple[int, ...] | None:
    """Return one axis or several as a tuple of integers, and None as it is."""
    if axes is None:
        return None
    values = list(axes) if isinstance(axes, tuple | list | np.ndarray) else [axes]
    if not all(map(checks.is_integer, values)):
        raise TypeError(
            f"linked_axes must be the number of an axis, such as 0, or several, not {axes!r}."
        )
    return tuple(np.array(values, int).tolist())


def check_spacing(spacing: object) -> tuple[float, ...] | None:
    """Return the steps as a tuple of floats, or refuse any that is not finite and positive."""
    if spacing is None:
        return None
    values = np.asarray(spacing, object)
    is_numbers = values.ndim == 1 and np.array(values.tolist()).dtype.kind in "fiu"
    if not (is_numbers and len(values) and all(0 < value < math.inf for value in values)):
        raise ValueError(
            "spacing must be a finite number above 0 for each axis but the channels', such as "
            f"(4, 1, 1), not {spacing!r}."
        )
    return tuple(map(float, values))


def make_link(
    shape: Sequence[int],
    channel_axis: int | None,
    axes: Sequence[int] | None,
    spacing: Sequence[float] | None,
    strength: float | None,
) -> tuple[PlaneLink | None, tuple[int, ...]]:
    """Return the link for an image of `shape`, and the order of axes that puts its planes last.

    The planes are the last two axes that are neither linked nor the channels'. The order does not
    count the channel axis.
    """
    ndim = len(shape)
    others = [axis for axis in range(ndim) if axis != channel_axis]
    if spacing is not None and len(spacing) != len(others):
        raise ValueError(
            f"spacing has {len(spacing)} number(s), but needs {len(others)}: one for each axis of "
            f"the image's shape {tuple(shape)} but the channels'."
        )
    for axis in axes or ():
        if not -ndim <= axis < ndim:
            raise ValueError(
                f"linked_axes must be axes of the image, from {-ndim} to {ndim - 1}, not {axis}."
            )
        if axis % ndim == channel_axis:
            raise ValueError(
                f"Axis {axis} holds the channels, so it cannot be linked. Link an axis of planes, "
                "or say where the channels are with channel_axis."
            )
    linked = sorted(others.index(axis % ndim) for axis in axes or ())
    if len(set(linked)) < len(linked):
        raise ValueError(f"linked_axes names an axis twice: {axes}.")
    plane = [n for n in range(len(others)) if n not in linked][-2:]
    if len(plane) < 2:
        raise ValueError(
            f"Linking needs a stack of planes, but an image of shape {tuple(shape)} has no two "
            "axes left for them. Leave out linked_axes, or name only the axis of depth or time."
        )
    order = (*(n for n in range(len(others)) if n not in plane), *plane)
    sizes = spacing or [1.0] * len(others)
    pixel = math.sqrt(sizes[plane[0]] * sizes[plane[1]])
    linked = [n for n in linked if shape[others[n]] > 1 and strength != 0]
    steps = tuple(sizes[n] / pixel for n in linked)
    return PlaneLink(tuple(map(order.index, linked)), steps, strength) if linked else None, order


def grid_spacing(grid: Grid) -> tuple[float, ...]:
    """Return the `spacing` of a grid, in the unit of its columns.

    Time, and a step that is unknown, count as one pixel.
    """
    *stack, down, across = grid.axes
    plane = _step(down, across) or abs(across.scale), abs(across.scale)
    pixel = math.sqrt(plane[0] * plane[1])
    steps = (*(_step(axis, across) or pixel for axis in stack), *plane)
    return tuple(float(f"{step:.6g}") for step in steps)


def voxel_depth(grid: Grid) -> float | None:
    """Return the step between planes in the unit of the columns, if they are slices of a volume."""
    if len(grid.axes) < 3:
        return None
    axis, across = grid.axes[-3], grid.axes[-1]
    is_depth = axis.name == "z" or unit_in_meters(axis.unit) or (axis.scale, across.scale) != (1, 1)
    return _step(axis, across) if is_depth else None


def stated_link(grid: Grid, channel_axis: int | None) -> dict[str, Any]:
    """Return `linked_axes` and `spacing` for a grid that gives a depth and its step, or else {}.

    The depth is the last axis if that is called z, or if it alone has another step. Otherwise it
    is the axis before the planes. A bare z with no step does not count: ImageJ calls any stack so.
    """
    if len(grid.axes) < 3:
        return {}
    first, second, last = grid.axes[-3:]
    has_square_planes = first.name not in ("t", "z") and _step(first, second) == abs(second.scale)
    if last.name == "z" or (has_square_planes and _step(last, second) != abs(second.scale)):
        if last.name == "t" or not (step := _step(last, second)):
            return {}
        *spacing, _ = grid_spacing(Grid((*grid.axes[:-1], second)))
        depth, spacing = len(grid.axes) - 1, [*spacing, step]
    elif voxel_depth(grid) and (unit_in_meters(first.unit) or first.scale != 1):
        depth, spacing = len(grid.axes) - 3, list(grid_spacing(grid))
    elif (
        first.name == "t"
        and (outer := grid.axes[0]).name == "z"
        and _step(outer, last)
        and outer.unit
    ):
        depth, spacing = 0, list(grid_spacing(grid))  # stored with depth before time
    else:
        return {}
    return {"linked_axes": to_image_axes([depth], channel_axis), "spacing": tuple(spacing)}


def volume_unit(grid: Grid) -> str:
    """Return the unit in which a volume on this grid is measured, such as ``"µm³"``."""
    if (unit := grid.axes[-1].unit) is None:
        return "px" if all(axis.scale == 1 for axis in grid.axes[-3:]) else "units³"
    return f"{unit_symbol(unit) or unit}³"


def find_named_axes(names: Sequence[str], grid: Grid) -> tuple[int, ...]:
    """Find the axes of the stack called z or t. Unnamed ones are taken to be in the order t, z."""
    stack_names, axes = [axis.name for axis in grid.axes[:-2]], set()
    for name in names:
        unnamed = [n for n, each in enumerate(stack_names) if each == "q" and n not in axes]
        if name not in stack_names and not unnamed:
            has = f"only {' and '.join(stack_names)}" if stack_names else "one plane"
            raise ValueError(f"It has no axis {name} to link: it has {has}.")
        axes.add(
            stack_names.index(name) if name in stack_names else unnamed[0 if name == "t" else -1]
        )
    return tuple(sorted(axes))


def find_time_axis(grid: Grid) -> int | None:
    """Return the axis that typed times are for: t, or else the first that has no name.

    A bare z with no step serves too, since ImageJ calls any stack so.
    """
    names = ["bare" if a.name == "z" and not a.unit else a.name for a in grid.axes[:-2]]
    return next((names.index(name) for name in ("t", "q", "bare") if name in names), None)


def find_depth_axis(grid: Grid) -> int | None:
    """Return the axis that a typed z step is for: z, or else the last that has no name."""
    axes = {axis.name: number for number, axis in enumerate(grid.axes[:-2])}
    return axes.get("z", axes.get("q"))


def to_image_axes(axes: Sequence[int], channel_axis: int | None) -> tuple[int, ...]:
    """Convert axes of a result to those of its image, which may also have a channel axis."""
    return tuple(n + (channel_axis is not None and 0 <= channel_axis <= n) for n in axes)


def resolve_saved_axes(axes: Sequence[int], channel_axis: int | None, ndim: int) -> tuple[int, ...]:
    """Convert `linked_axes` that were saved for another image to axes of a result's stack.

    That image may have had its channels elsewhere, or more axes.
    """
    count = ndim - 2
    if len(axes) >= count:
        return tuple(range(count))
    stack_axes = to_image_axes(range(count), channel_axis)
    if not set(axes) <= set(stack_axes):
        raise ValueError(
            f"The settings link axis {', '.join(map(str, axes))}, but the planes of this image "
            f"lie along its axes {', '.join(map(str, stack_axes))}. Say which to link."
        )
    return tuple(map(stack_axes.index, axes))


def _step(axis: Axis, across: Axis) -> float | None:
    if axis.name == "t" or not axis.scale:
        return None
    meters, unit = unit_in_meters(axis.unit), unit_in_meters(across.unit)
    if meters and unit:
        return abs(axis.scale) * meters / unit
    return abs(axis.scale) if axis.unit == across.unit else None
