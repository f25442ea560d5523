"""Between the controls of **Link planes** and the arguments of `segment`."""

import math
from collections.abc import Mapping
from typing import cast

from napari_regularity.images.stacks import among_all, saved_axes, spacing_of, voxel_depth
from napari_regularity.widgets.layers.placement import grid_of
from napari_regularity.widgets.layers.selection import Selection

# None stands for what the layer says.
LINK_DEFAULTS = {"link_planes": False, "link_along": None, "link_step": None}

Axes = tuple[int, ...]  # of a result's stack


def ways_to_link(whole: Selection | None) -> list[tuple[str, Axes]]:
    """Each with its text, the likeliest first: depth, then the axes before it, then all."""
    if whole is None or len(whole.shape) < 3:
        return []
    names = {
        n: f"axis {whole.axes[n]}" if axis.name == "q" else axis.name
        for n, axis in enumerate(grid_of(whole).axes[:-2])
        if whole.shape[n] > 1
    }
    singles = sorted(names, key=lambda n: (names[n] != "z", -n))
    ways = [*((n,) for n in singles), *([tuple(names)] if len(names) > 1 else [])]
    return [(" and ".join(names[n] for n in way), way) for way in ways]


def axes_to_link(values: Mapping[str, object], whole: Selection | None) -> Axes:
    """Those that are chosen, whether or not the box is ticked."""
    ways = [way for _, way in ways_to_link(whole)]
    return cast(Axes, values["link_along"]) if values["link_along"] in ways else (*ways, ())[0]


def step_of(whole: Selection, axes: Axes) -> float:
    """From plane to plane along the last of these axes, in pixels, as the layer has it."""
    return _in_pixels(spacing_of(grid_of(whole)), axes[-1])


def link_arguments(values: Mapping[str, object], whole: Selection | None) -> dict[str, object]:
    if whole is None or not (values["link_planes"] and (axes := axes_to_link(values, whole))):
        return {"linked_axes": None, "spacing": None, "link_strength": None}
    spacing = list(spacing_of(grid_of(whole)))
    if isinstance(step := values["link_step"], int | float):
        spacing[axes[-1]] = float(f"{step * math.sqrt(spacing[-2] * spacing[-1]):.6g}")
    return {"linked_axes": among_all(axes, whole.array_channel_axis), "spacing": tuple(spacing)}


def link_values(arguments: Mapping[str, object], whole: Selection | None) -> dict[str, object]:
    """For saved arguments. The layer's own step, if it has one, goes before theirs."""
    numbers = cast(Axes, arguments.get("linked_axes") or ())
    values: dict[str, object] = {**LINK_DEFAULTS, "link_planes": bool(numbers)}
    if not numbers or whole is None or len(whole.shape) < 3:
        return values
    axes = saved_axes(numbers, whole.array_channel_axis, len(whole.shape))
    spacing, step = cast(tuple[float, ...], arguments.get("spacing") or ()), None
    if len(spacing) == len(whole.shape) and voxel_depth(grid_of(whole)) is None:
        step = _in_pixels(spacing, axes[-1])
    along = None if axes == axes_to_link(values, whole) else axes
    return values | {"link_along": along, "link_step": None if step == 1 else step}


def _in_pixels(spacing: tuple[float, ...], axis: int) -> float:
    return float(f"{spacing[axis] / math.sqrt(spacing[-2] * spacing[-1]):.6g}")
