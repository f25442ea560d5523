"""The controls that say which pixels to work on: the image, its level and its channels."""

from collections.abc import Callable, Sequence
from functools import partial

from magicgui.widgets import CheckBox
from napari.layers import Image, Labels, Layer, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QCheckBox, QMenu, QPushButton, QSizePolicy, QWidgetAction

from napari_regularity.widgets.controls.values import Choice, Composite, Entries
from napari_regularity.widgets.layers.placement import layer_transform
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, full_shape
from napari_regularity.widgets.model.inputs import InputModel, channel_axes

_LONGEST = 22  # letters on the button


class ChannelPicker(Composite):
    """Its value is the ticked names, in the order in which they are offered."""

    _value: tuple[str, ...]

    def __init__(
        self, offered: Callable[[], Sequence[str]], *, name: str, label: str, tooltip: str
    ) -> None:
        self._offered, self.boxes = offered, dict[str, QCheckBox]()
        self._button, self._menu = QPushButton(), QMenu()
        self._button.setMenu(self._menu)
        self._button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._menu.aboutToShow.connect(self._fill)
        super().__init__(list[CheckBox](), (), name=name, label=label, tooltip=tooltip)
        self.native.layout().addWidget(self._button)

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(self._offered())

    def _checked(self, value: object) -> tuple[str, ...]:
        names = [value] if isinstance(value, str) else value
        if isinstance(names, Sequence):
            names = [getattr(each, "name", each) for each in names]
            if set(names) <= set(self.choices) and (names or not self.choices):
                return tuple(name for name in self.choices if name in names)
        raise ValueError(f"{self.name} must be some of {list(self.choices)}, not {value!r}.")

    def _draw(self) -> None:
        text = ", ".join(self._value)
        count = f"{len(self._value)} of {len(self.choices)}"
        self._button.setText(text if len(text) <= _LONGEST else count)
        for name, box in self.boxes.items():
            box.setChecked(name in self._value)

    def _fill(self) -> None:
        self._menu.clear()
        self.boxes = {name: QCheckBox(name) for name in self.choices}
        for box in self.boxes.values():
            box.setStyleSheet("padding: 3px 8px")
            box.clicked.connect(self._on_clicked)
            action = QWidgetAction(self._menu)  # unlike a checkable one, it leaves the menu open
            action.setDefaultWidget(box)
            self._menu.addAction(action)
        self._draw()

    def _on_clicked(self) -> None:
        self.set_value([name for name, box in self.boxes.items() if box.isChecked()] or self._value)


def layer_choice(
    viewer: Viewer, kinds: type | tuple[type, ...], *, none: str = "none", name: str, tooltip: str
) -> Choice:
    def entries() -> Entries:
        layers = [layer for layer in viewer.layers if isinstance(layer, kinds)]
        return [(none, None), *((layer.name, layer) for layer in layers)]  # type: ignore[attr-defined]

    return Choice(entries, name=name, tooltip=tooltip)


def truth_choice(viewer: Viewer) -> Choice:
    """napari opens a picture of labels as an image, so those of whole numbers are offered too."""

    def entries() -> Entries:
        drawn = [each for each in viewer.layers if isinstance(each, Labels | Shapes)]
        images = [
            each for each in viewer.layers if isinstance(each, Image) and each.dtype.kind in "biu"
        ]
        return [("none", None), *((layer.name, layer) for layer in (*drawn, *images))]

    tooltip = "Labels or polygons that are known to be right. The share of wrong pixels is shown."
    return Choice(entries, name="truth", tooltip=tooltip)


class SourceChoices:
    def __init__(self, inputs: InputModel) -> None:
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
            tooltip="Use one channel only. Otherwise tv and its like use the sum of all.",
        )
        self.bands = ChannelPicker(
            inputs.offered,
            name="bands",
            label="channels",
            tooltip="Tick those to use. Coarser bands are resampled to the finest.",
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
            layer_transform(whole)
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
        for axis in channel_axes(image) if (image := self._inputs.image) else ():
            entries.append((f"axis {axis} ({full_shape(image)[axis]} long)", axis))
        if len(self._inputs.bands()) > 1:
            entries.append(("several layers", OTHER_LAYERS))
        return entries

    def _channels(self) -> Entries:
        if (whole := self._inputs.whole()) is None or whole.n_used == 1:
            return [("all", None)]
        names = self._inputs.ticked()
        return [("all", None), *zip(names, range(len(names)), strict=True)]

    def _levels(self) -> Entries:
        layer = self._inputs.image
        shapes = [] if layer is None else [s[: layer.ndim][-2:] for s in layer.level_shapes]
        return [(f"{n or 'full'}: {s[0]} × {s[1]}", n) for n, s in enumerate(shapes)]
