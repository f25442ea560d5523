"""The controls that say which pixels to work on: the image, its level and its channels."""

from functools import partial

from napari.layers import Layer
from napari.viewer import Viewer

from napari_regularity.widgets.controls.values import Choice, Entries
from napari_regularity.widgets.layers.placement import placement
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, full_shape
from napari_regularity.widgets.state.inputs import Inputs


def layer_choice(
    viewer: Viewer, kinds: type | tuple[type, ...], *, none: str = "none", name: str, tooltip: str
) -> Choice:
    def entries() -> Entries:
        layers = [layer for layer in viewer.layers if isinstance(layer, kinds)]
        return [(none, None), *((layer.name, layer) for layer in layers)]  # type: ignore[attr-defined]

    return Choice(entries, name=name, tooltip=tooltip)


class SourceChoices:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._viewer = inputs, inputs.viewer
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

    def as_layer(self, choice: Choice, value: object) -> object:
        """A script may give an array, as it would to `segment`. It becomes a layer."""
        if isinstance(value, Layer) or not hasattr(value, "shape"):
            return value
        if known := [layer for layer in choice.choices if layer and layer.data is value]:
            return known[0]
        if choice is self.image:
            return self._viewer.add_image(value)
        whole = self._inputs.whole()
        place = (
            placement(whole)
            if whole and whole.shape == value.shape and not whole.channel_axis
            else {}
        )
        return self._viewer.add_labels(value, name=choice.name, visible=False, **place)

    def _as_layer_axis(self, axis: object) -> object:
        layer = self._inputs.image
        if layer is None or not isinstance(axis, int):
            return axis
        axis = axis + layer.ndim + layer.rgb if axis < 0 else axis
        return None if layer.rgb and axis == layer.ndim else axis

    def _images(self) -> Entries:
        return [(layer.name, layer) for layer in self._inputs.images()]

    def _channel_axes(self) -> Entries:
        entries: list[tuple[str, object]] = [("none", None)]
        for axis in self._inputs.channel_axes():
            entries.append((f"axis {axis} ({full_shape(self._inputs.image)[axis]} long)", axis))
        if len(self._inputs.bands()) > 1:
            entries.append(("visible layers of this size", OTHER_LAYERS))
        return entries

    def _channels(self) -> Entries:
        if (whole := self._inputs.whole()) is None or whole.n_channels == 1:
            return [("all", None)]
        names = [str(n) for n in range(whole.n_channels)]
        if whole.rgb:
            names[:3] = "red", "green", "blue"
        elif len(whole.layers) > 1:
            names = [layer.name for layer in whole.layers]
        return [("all", None), *zip(names, range(len(names)), strict=True)]

    def _levels(self) -> Entries:
        layer = self._inputs.image
        shapes = [] if layer is None else [s[: layer.ndim][-2:] for s in layer.level_shapes]
        return [(f"{n or 'full'}: {s[0]} × {s[1]}", n) for n, s in enumerate(shapes)]
