"""From the state of the controls to the arguments of `segment`: the method and the link."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

from psygnal import Signal

from napari_regularity.images.stacks import (
    grid_spacing,
    resolve_saved_axes,
    to_image_axes,
    voxel_depth,
)
from napari_regularity.methods.arguments import make_settings
from napari_regularity.methods.registry import METHODS, SCRIBBLE_METHOD, all_options
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.result import Alternative, Segmentation
from napari_regularity.widgets.layers.placement import selection_grid, stated_depth
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.model.session import SettingValues

# None stands for what the layer says.
LINK_DEFAULTS = {"link_planes": None, "link_along": None, "link_step": None}

Axes = tuple[int, ...]  # of a result's stack


class MethodChoice:
    """Sets the method as the user picks a split or starts to paint, and can take that back."""

    changed = Signal()

    def __init__(self, settings: SettingValues) -> None:
        self._settings = settings
        self.splits: Sequence[Alternative] = ()  # the chosen one first
        self.picked: int | None = None  # the one that the settings give
        self.is_method_given = False  # by the user or a script, and not by a pick or a brush
        self._chosen: Mapping[str, object] | None = None  # what a method that chooses chose
        self._replaced: dict[str, tuple[object, object]] = {}  # by a pick: before it, and after

    @property
    def is_choosing(self) -> bool:
        """Whether the method in the controls is one that chooses another."""
        return METHODS[str(self._settings["method"])].chooses

    @property
    def has_run(self) -> bool:
        """Whether a method that chooses has made its choice for this image."""
        return self._chosen is not None

    def offer(self, result: Segmentation) -> None:
        """Offer the splits that a method that chooses has found."""
        self.splits, self.picked = result.splits, 0
        self._chosen = self.splits[0].arguments if self.splits else {"method": result.method}
        self.changed.emit()

    def offer_variants(self, variants: Sequence[Alternative], current: int | None) -> None:
        """Offer the runs of a comparison, of which the settings give the `current` one."""
        self.splits, self.picked = variants, current
        self.changed.emit()

    def withdraw(self) -> None:
        """Drop the splits, which were of other pixels or of another number of classes."""
        self.splits, self.picked, self._chosen = (), None, None
        self.changed.emit()

    def pick(self, number: int) -> None:
        """Set the controls to one of the splits."""
        self._take(self.splits[number].arguments)
        self.picked, self.is_method_given = number, False
        self.changed.emit()

    def before_edit(self, name: str, value: object) -> None:
        """Prepare for a change of one setting. Tuning starts from the split that was chosen.

        Any other setting that only some methods have picks one of those, as it does in Python.
        """
        if name == "method":
            self._take({"method": value})
            self.picked, self.is_method_given = None, True
            self.changed.emit()
        elif self.is_choosing and value is not None:
            chosen = METHODS[str(self._chosen["method"])] if self._chosen else None
            is_tuning = name == "smoothness" or (
                name == "thresholds" and chosen and chosen.has_thresholds
            )
            if self._chosen and is_tuning:
                self._take(self._chosen)
            elif name == "thresholds" or name in all_options():
                self._take(
                    {
                        "method": make_settings(
                            method=self._settings["method"], **{name: value}
                        ).method
                    }
                )

    def lead_to_scribbles(self) -> None:
        """Switch to the method that learns from scribbles, unless the user has chosen one."""
        is_free = self.is_choosing or not self.is_method_given
        if is_free and not METHODS[str(self._settings["method"])].needs_strokes:
            self._take({"method": SCRIBBLE_METHOD, "smoothness": None, "thresholds": None})
            self.is_method_given = False
        self.withdraw()

    def leave_scribbles(self) -> None:
        """Leave the method that painting has led to, which cannot run without scribbles."""
        if not self.is_method_given and METHODS[str(self._settings["method"])].needs_strokes:
            self._take({"method": Settings.method, "smoothness": None})

    def reset(self, *, is_method_given: bool) -> None:
        """Forget what picks have replaced, before all settings are set anew."""
        self._replaced, self.is_method_given = {}, is_method_given
        self.withdraw()

    def _take(self, arguments: Mapping[str, object]) -> None:
        """Set these arguments in the place of those taken before, but keep the user's changes."""
        settings = self._settings
        back = {name: old for name, (old, new) in self._replaced.items() if settings[name] == new}
        is_offered = any(arguments is split.arguments for split in self.splits)
        is_split = len(arguments) > 1 or is_offered or arguments is self._chosen
        values = back | ({"smoothness": None, "thresholds": None} if is_split else {})
        values |= arguments
        self._replaced = {
            name: (back.get(name, settings[name]), value)
            for name, value in arguments.items()
            if name in settings and name != "method" and value is not None
        }
        settings.update(values)


def link_choices(whole: Selection | None) -> list[tuple[str, Axes]]:
    """Return each way to link a stack with its text: depth first, then other axes, then all."""
    if whole is None or len(whole.shape) < 3:
        return []
    names = {
        n: f"axis {whole.axes[n]}" if axis.name == "q" else axis.name
        for n, axis in enumerate(selection_grid(whole).axes[:-2])
        if whole.shape[n] > 1
    }
    depth = stated_depth(whole)
    singles = sorted(names, key=lambda n: (whole.axes[n] != depth, names[n] != "z", -n))
    ways = [*((n,) for n in singles), *([tuple(names)] if len(names) > 1 else [])]
    return [(" and ".join(names[n] for n in way), way) for way in ways]


def axes_to_link(values: Mapping[str, object], whole: Selection | None) -> Axes:
    """Return the axes that are chosen for the link, whether or not its box is ticked."""
    ways = [way for _, way in link_choices(whole)]
    return cast(Axes, values["link_along"]) if values["link_along"] in ways else (*ways, ())[0]


def is_linked(values: Mapping[str, object], whole: Selection | None) -> bool:
    """Return whether planes are linked: as ticked, or else if the layer gives their spacing."""
    if whole is None or not axes_to_link(values, whole):
        return False
    if values["link_planes"] is None:
        return stated_depth(whole) in whole.axes[:-2]
    return bool(values["link_planes"])


def plane_step(whole: Selection, axes: Axes) -> float:
    """Return the distance between planes along the last of these axes, in pixels."""
    return _in_pixels(grid_spacing(selection_grid(whole)), axes[-1])


def link_arguments(values: Mapping[str, object], whole: Selection | None) -> dict[str, object]:
    """Return the arguments of `segment` for the values of the link's controls."""
    if whole is None or not is_linked(values, whole):
        unlinked = () if values["link_planes"] is False else None  # None leaves it to each file
        return {"linked_axes": unlinked, "spacing": None, "link_strength": None}
    axes = axes_to_link(values, whole)
    spacing = list(grid_spacing(selection_grid(whole)))
    if isinstance(step := values["link_step"], int | float):
        spacing[axes[-1]] = float(f"{step * math.sqrt(spacing[-2] * spacing[-1]):.6g}")
    return {"linked_axes": to_image_axes(axes, whole.array_channel_axis), "spacing": tuple(spacing)}


def link_values(arguments: Mapping[str, object], whole: Selection | None) -> dict[str, object]:
    """Return the values of the link's controls for saved arguments.

    The layer's own step, if it has one, goes before the saved one.
    """
    numbers = cast(Axes | None, arguments.get("linked_axes"))
    values: dict[str, object] = {**LINK_DEFAULTS}
    values["link_planes"] = None if numbers is None else bool(numbers)
    if not numbers or whole is None or len(whole.shape) < 3:
        return values
    axes = resolve_saved_axes(numbers, whole.array_channel_axis, len(whole.shape))
    spacing, step = cast(tuple[float, ...], arguments.get("spacing") or ()), None
    if len(spacing) == len(whole.shape) and voxel_depth(selection_grid(whole)) is None:
        step = _in_pixels(spacing, axes[-1])
    along = None if axes == axes_to_link(values, whole) else axes
    return values | {"link_along": along, "link_step": None if step == 1 else step}


def _in_pixels(spacing: tuple[float, ...], axis: int) -> float:
    return float(f"{spacing[axis] / math.sqrt(spacing[-2] * spacing[-1]):.6g}")
