"""The controls that say which pixels to work on: the image, its level and its channels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image, Labels, Layer, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QMenu, QWidgetAction

from napari_regularity.files.writers.overlay import default_colours
from napari_regularity.widgets.controls.values import Choice, Composite, Control, Entries
from napari_regularity.widgets.layers.file_metadata import distinct_titles, image_paths
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.layers.placement import layer_transform
from napari_regularity.widgets.layers.selection import OTHER_LAYERS
from napari_regularity.widgets.model.inputs import InputModel, channel_axes

_LONGEST = 12  # letters on the button


class ChannelPicker(Composite):
    """A menu of channels. Its value is the ticked names, in the order they are offered in."""

    _value: tuple[str, ...]

    def __init__(
        self, offered: Callable[[], Sequence[str]], *, name: str, label: str, tooltip: str
    ) -> None:
        self._offered, self.boxes = offered, dict[str, CheckBox]()
        self._button, self._menu = PushButton(), QMenu()
        self._button.native.setMenu(self._menu)
        self._button.min_width = 80
        self._menu.aboutToShow.connect(self._fill)
        super().__init__(list[CheckBox](), (), name=name, label=label, tooltip=tooltip)
        self.native.layout().addWidget(self._button.native)

    @property
    def choices(self) -> tuple[str, ...]:
        """The names of all channels."""
        return tuple(self._offered())

    def _checked(self, value: object) -> tuple[str, ...]:
        names = [value] if isinstance(value, str) else value
        if isinstance(names, Sequence):
            names = [getattr(each, "name", each) for each in names]
            if set(names) <= set(self.choices) and (names or not self.choices):
                return tuple(name for name in self.choices if name in names)
        raise ValueError(f"{self.name} must be some of {list(self.choices)}, not {value!r}.")

    def _draw(self) -> None:
        text, count = ", ".join(self._value), len(self.choices)
        if len(self._value) == count or len(text) > _LONGEST:
            text = f"all {count}" if len(self._value) == count else f"{len(self._value)} of {count}"
        self._button.text = _literal(text)
        for name, box in self.boxes.items():
            box.native.setChecked(name in self._value)

    def _fill(self) -> None:
        self._menu.clear()
        self.boxes = {name: CheckBox(text=_literal(name)) for name in self.choices}
        for box in self.boxes.values():
            box.native.setStyleSheet("padding: 3px 8px")
            box.native.clicked.connect(self._on_clicked)
            action = QWidgetAction(self._menu)  # unlike a checkable one, it leaves the menu open
            action.setDefaultWidget(box.native)
            self._menu.addAction(action)
        self._draw()

    def _on_clicked(self) -> None:
        self.set_value([name for name, box in self.boxes.items() if box.value] or self._value)


def _literal(text: str) -> str:
    """Return text for a button, where Qt would take an ampersand for a shortcut."""
    return text.replace("&", "&&")


class ColourPicker(Composite):
    """The numbers of the three channels that are shown as red, green and blue, or () for none."""

    def __init__(self, offered: Callable[[], Sequence[str]]) -> None:
        self._offered = offered
        self._lists = [
            Choice(self._entries, tooltip=f"The channel to show as {colour}.")
            for colour in ("red", "green", "blue")
        ]
        for each in self._lists:
            each.native.setMinimumContentsLength(2)
        tooltip = "The channels to show as red, green and blue. They do not change the result."
        super().__init__(self._lists, (), name="colours", label="show as RGB", tooltip=tooltip)

    def _entries(self) -> Entries:
        return [("–", None), *((name, n) for n, name in enumerate(self._offered()))]

    def _checked(self, value: Any) -> tuple[int, ...]:
        names = list(self._offered())
        numbers = tuple(names.index(each) if each in names else each for each in value)
        if len(numbers) not in (0, 3) or not set(numbers) <= set(range(len(names))):
            raise ValueError(f"colours must be three of {names}, not {value!r}.")
        return numbers

    def _draw(self) -> None:
        for each, number in zip(self._lists, self._value or [None] * 3, strict=True):
            each.value = number

    def _read(self, part: Control) -> tuple[int, ...]:
        usual = self._value or default_colours(self._offered())
        chosen = (
            part.value if each is part else n for each, n in zip(self._lists, usual, strict=True)
        )
        return () if part.value is None else tuple(chosen)

    def reset_choices(self, *_: object) -> None:
        with self._quietly():
            for each in self._lists:
                each.reset_choices()


def layer_choice(
    viewer: Viewer, kinds: type | tuple[type, ...], *, none: str = "none", name: str, tooltip: str
) -> Choice:
    """Return a list of the viewer's layers of these kinds, led by an entry for none."""

    def entries() -> Entries:
        layers = [layer for layer in viewer.layers if isinstance(layer, kinds)]
        return [(none, None), *((layer.name, layer) for layer in layers)]  # type: ignore[attr-defined]

    return Choice(entries, name=name, tooltip=tooltip)


def truth_choice(viewer: Viewer, none: str = "none") -> Choice:
    """Return a list of possible truths, with the images of whole numbers that napari may make."""

    def entries() -> Entries:
        drawn = [each for each in viewer.layers if isinstance(each, Labels | Shapes)]
        images = [
            each for each in viewer.layers if isinstance(each, Image) and each.dtype.kind in "biu"
        ]
        images = [each for each in images if not is_result(each)]
        return [(none, None), *((layer.name, layer) for layer in (*drawn, *images))]

    tooltip = "Labels or polygons that are known to be right. The share of wrong pixels is shown."
    return Choice(entries, name="truth", tooltip=tooltip)


class SourceChoices:
    """The controls for the image, its level and its channels."""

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
            label="channels",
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
        """Turn an array that a script gives, as it would to `segment`, into a layer."""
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
        layers = self._inputs.images()
        titles = distinct_titles(
            [(each.name, next(iter(image_paths(each)), None)) for each in layers]
        )
        return list(zip(titles, layers, strict=True))

    def _channel_axes(self) -> Entries:
        entries: list[tuple[str, object]] = [("one", None)]
        if self._inputs.image is not None and self._inputs.image.rgb:
            return [("colours", None)]
        for axis in channel_axes(image) if (image := self._inputs.image) else ():
            entries.append((f"in axis {axis}", axis))
        if len(self._inputs.bands()) > 1:
            entries.append(("in several layers", OTHER_LAYERS))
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
