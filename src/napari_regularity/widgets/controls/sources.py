"""The controls that say which pixels to work on: the image, its level and its channels."""

from functools import partial
from typing import Any

from napari.layers import Image, Layer

from napari_regularity.widgets.controls.values import Choice
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.layers.placement import placement
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection, full_shape


class SourceChoices:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.image = Choice(
            self._images,
            prefers_last=True,
            name="image",
            tooltip="The image to work on. It is never changed.",
        )
        self.channel_axis = Choice(
            self._channel_axes,
            name="channel_axis",
            label="channels in",
            tooltip="Where the colours, stains or bands are. Other axes are planes of a stack.",
        )
        self.level = Choice(
            self._levels,
            name="level",
            tooltip="The resolution to work at. A coarser one is faster, and sees coarser texture.",
        )
        self.channel = Choice(
            self._channels,
            name="channel",
            tooltip="Use one channel only. Otherwise signature uses all, and the others their sum.",
        )
        self.image.convert = partial(self.as_layer, self.image)
        self.channel_axis.convert = self._as_layer_axis

    def whole(self) -> Selection | None:
        if (layer := self.image.value) is None:
            return None
        axis, level = self.channel_axis.value, self.level.value or 0
        level = level if level < len(layer.level_shapes) else 0
        if axis == OTHER_LAYERS:
            return Selection.of(layer, level, None, self._bands())
        return Selection.of(layer, level, axis if axis in range(layer.ndim) else None)

    def as_layer(self, choice: Choice, value: Any) -> Any:
        """A script may give an array, as it would to `segment`. It becomes a layer."""
        if isinstance(value, Layer) or not hasattr(value, "shape"):
            return value
        if known := [layer for layer in choice.choices if layer and layer.data is value]:
            return known[0]
        if choice is self.image:
            return self._viewer.add_image(value)
        whole = self.whole()
        place = placement(whole) if whole and whole.shape == value.shape else {}
        place = place if len(place.get("scale", ())) == value.ndim else {}
        return self._viewer.add_labels(value, name=choice.name, visible=False, **place)

    def _as_layer_axis(self, axis: Any) -> Any:
        layer = self.image.value
        if layer is None or not isinstance(axis, int):
            return axis
        axis = axis + layer.ndim + layer.rgb if axis < 0 else axis
        return None if layer.rgb and axis == layer.ndim else axis

    def _images(self) -> list[tuple[str, Any]]:
        layers = [layer for layer in self._viewer.layers if isinstance(layer, Image)]
        return [(layer.name, layer) for layer in layers if not is_result(layer)]

    def _bands(self) -> list[Any]:
        """The chosen image, and the others that could be its channels, in the order of the list."""
        image = self.image.value
        alike = [
            layer
            for _, layer in self._images()
            if (layer.visible or layer is image)
            and not layer.rgb
            and layer.level_shapes.tolist() == image.level_shapes.tolist()
        ]
        return alike if image in alike else [image]

    def _channel_axes(self) -> list[tuple[str, Any]]:
        entries: list[tuple[str, Any]] = [("none", None)]
        if (layer := self.image.value) is None or layer.rgb:
            return entries
        if layer.ndim > 2:
            shape = full_shape(layer)
            last = [layer.ndim - 1] if shape[-1] < min(shape[-3:-1]) else []
            axes = [*range(layer.ndim - 2), *last]
            entries += [(f"axis {axis} ({shape[axis]} long)", axis) for axis in axes]
        if len(self._bands()) > 1:
            entries.append(("visible layers of this size", OTHER_LAYERS))
        return entries

    def _channels(self) -> list[tuple[str, Any]]:
        if (whole := self.whole()) is None or whole.n_channels == 1:
            return [("all", None)]
        names = [str(n) for n in range(whole.n_channels)]
        if whole.rgb:
            names[:3] = "red", "green", "blue"
        elif len(whole.layers) > 1:
            names = [layer.name for layer in whole.layers]
        return [("all", None), *zip(names, range(len(names)), strict=True)]

    def _levels(self) -> list[tuple[str, Any]]:
        layer = self.image.value
        shapes = [] if layer is None else [s[: layer.ndim][-2:] for s in layer.level_shapes]
        return [(f"{n or 'full'}: {s[0]} × {s[1]}", n) for n, s in enumerate(shapes)]
