"""What the names and units of a stack's axes say about its link and its volumes."""

import math
from collections.abc import Sequence

from napari_regularity.images.geometry import Axis, Grid, meters, unit_symbol


def spacing_of(grid: Grid) -> tuple[float, ...]:
    """For `segment`, in the unit of the columns. Time and unknown steps count a pixel."""
    *stack, down, across = grid.axes
    plane = _step(down, across) or abs(across.scale), abs(across.scale)
    pixel = math.sqrt(plane[0] * plane[1])
    steps = (*(_step(axis, across) or pixel for axis in stack), *plane)
    return tuple(float(f"{step:.6g}") for step in steps)


def voxel_depth(grid: Grid) -> float | None:
    """The step between planes in the unit of the columns, if they are slices of a volume."""
    if len(grid.axes) < 3:
        return None
    axis, across = grid.axes[-3], grid.axes[-1]
    is_depth = axis.name == "z" or meters(axis.unit) or (axis.scale, across.scale) != (1, 1)
    return _step(axis, across) if is_depth else None


def cube_of(grid: Grid) -> str:
    """The unit of a volume."""
    if (unit := grid.axes[-1].unit) is None:
        return "px" if all(axis.scale == 1 for axis in grid.axes[-3:]) else "units³"
    return f"{unit_symbol(unit) or unit}³"


def named_axes(names: Sequence[str], grid: Grid) -> tuple[int, ...]:
    """The axes of the stack called z or t. Unnamed ones are taken to be in the order t, z."""
    own, found = [axis.name for axis in grid.axes[:-2]], set()
    for name in names:
        unnamed = [n for n, each in enumerate(own) if each == "q" and n not in found]
        if name not in own and not unnamed:
            has = f"only {' and '.join(own)}" if own else "one plane"
            raise ValueError(f"It has no axis {name} to link: it has {has}.")
        found.add(own.index(name) if name in own else unnamed[0 if name == "t" else -1])
    return tuple(sorted(found))


def among_all(axes: Sequence[int], channel_axis: int | None) -> tuple[int, ...]:
    """Axes of a result as those of its image."""
    return tuple(n + (channel_axis is not None and 0 <= channel_axis <= n) for n in axes)


def saved_axes(axes: Sequence[int], channel_axis: int | None, ndim: int) -> tuple[int, ...]:
    """The axes of a result's stack that `linked_axes` means, which were saved for another image.

    That one may have had its channels elsewhere, or more axes.
    """
    count = ndim - 2
    if len(axes) >= count:
        return tuple(range(count))
    own = among_all(range(count), channel_axis)
    if not set(axes) <= set(own):
        raise ValueError(
            f"The settings link axis {', '.join(map(str, axes))}, but the planes of this image "
            f"lie along its axes {', '.join(map(str, own))}. Say which to link."
        )
    return tuple(map(own.index, axes))


def _step(axis: Axis, across: Axis) -> float | None:
    if axis.name == "t" or not axis.scale:
        return None
    own, unit = meters(axis.unit), meters(across.unit)
    if own and unit:
        return abs(axis.scale) * own / unit
    return abs(axis.scale) if axis.unit == across.unit else None
