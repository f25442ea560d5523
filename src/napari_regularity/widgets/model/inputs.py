"""The chosen image, and the channels, mask and scribbles of each image."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from weakref import ref

import numpy as np
from napari.layers import Image, Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.files.channels import ChannelSelection, default_channel_names, find_channels
from napari_regularity.widgets.jobs.request import AnySettings, Request, scribbled_labels
from napari_regularity.widgets.layers.annotations import (
    has_scribbles,
    layer_annotation,
    painting_grid,
)
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.file_metadata import (
    layer_channel_axis,
    layer_channel_names,
    layer_georeference,
)
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.layers.placement import (
    pixel_size_text,
    set_frame_interval,
    set_pixel_size,
)
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection, full_shape
from napari_regularity.widgets.layers.world import (
    align_layer,
    band_matrix,
    band_names,
    finest_layer,
    is_unplaced,
    plane_shape,
)


@dataclass(eq=False)
class ImageInputs:
    image: Image
    level: int = 0
    channel_axis: int | str | None = None
    bands: tuple[Image, ...] = ()  # the channels in their order, if they are `OTHER_LAYERS`
    picked: tuple[int, ...] = ()  # of the channels along an axis; none for all
    decibels: bool = False
    annotations: dict[str, Layer] = field(default_factory=dict)  # by role, such as "mask"
    shown: tuple[int, ...] = ()  # the viewer's two axes on show, counted from its last
    pixel_size: str = ""  # as typed
    frame_interval: str = ""
    is_settled: bool = False  # what is drawn was made for this image, or has been used on it
    is_listed: bool = False  # among a study's images, so that it lasts while its layers are closed

    @classmethod
    def of(cls, image: Image) -> "ImageInputs":
        axis = layer_channel_axis(image)
        return cls(image, channel_axis=axis if axis in channel_axes(image) else None)

    @property
    def images(self) -> list[Image]:
        return list(dict.fromkeys([self.image, *self.bands]))

    @property
    def layers(self) -> list[Layer]:
        return list(dict.fromkeys([*self.images, *self.annotations.values()]))

    def whole(self) -> Selection:
        whole, names = self._with_all_channels(), self.all_names()
        if picked := tuple(n for n in self.picked if n < whole.n_channels):
            names = tuple(
                (names or default_channel_names(whole.n_channels, rgb=whole.rgb))[n] for n in picked
            )
        whole = replace(whole, picked=picked, names=names, decibels=self.decibels)
        return whole.showing([self.image.ndim + axis for axis in self.shown])

    def all_names(self) -> tuple[str, ...]:
        """Those of the channels, ticked or not; none if they have none."""
        if self.bands:
            return band_names(self.bands)
        names = layer_channel_names(self.image)
        return tuple(names) if len(names) == self._with_all_channels().n_channels else ()

    def offered(self) -> tuple[str, ...]:
        """A name for each channel, ticked or not."""
        whole = self._with_all_channels()
        return self.all_names() or default_channel_names(whole.n_channels, rgb=whole.rgb)

    @property
    def channels(self) -> ChannelSelection:
        """The choice, for other images."""
        return ChannelSelection(
            self.whole().names if self.bands or self.picked else (), self.decibels
        )

    def use(self, channels: ChannelSelection) -> None:
        if channels.names and not self.bands:
            places = tuple(find_channels(channels.names, offered := self.offered()))
            self.picked = () if places == tuple(range(len(offered))) else places
        self.decibels = channels.decibels

    def has_channels_of(self, other: "ImageInputs") -> bool:
        """Whether one model could serve both."""
        own, theirs = self.whole(), other.whole()
        counts = [3 if each.rgb and not each.picked else each.n_used for each in (own, theirs)]
        is_named_alike = set(own.names) == set(theirs.names) or not (own.names and theirs.names)
        return counts[0] == counts[1] and is_named_alike and own.decibels == theirs.decibels

    def join(self, bands: Sequence[Image]) -> None:
        """Make these layers the channels. Results then have the pixels of the finest."""
        self.bands, self.picked = tuple(bands), ()
        if bands:
            self.image = finest_layer(bands, self.image if self.image in bands else bands[0])
        for band in bands:
            if is_unplaced(band) and plane_shape(band) != plane_shape(self.image):
                align_layer(self.image, band, self._to(band))

    def calibrate(
        self, pixel_size: str | None, frame_interval: str | None, others: Sequence[Layer] = ()
    ) -> None:
        """None leaves one as it is. Its layers and the `others` stay on the image."""
        layers = [*self.layers, *others]
        if pixel_size is not None and layer_georeference(self.image) is None:
            set_pixel_size(self.image, layers, pixel_size)
            self.pixel_size = pixel_size
        if frame_interval is not None:
            set_frame_interval(self.whole(), layers, frame_interval)
            self.frame_interval = frame_interval

    def _with_all_channels(self) -> Selection:
        image, axis = self.image, self.channel_axis
        level = self.level if self.level < len(image.level_shapes) else 0
        if axis == OTHER_LAYERS and self.bands:
            return Selection.of_bands(image, level, self.bands, list(map(self._to, self.bands)))
        return Selection.of(image, level, axis if axis in range(image.ndim) else None)  # type: ignore[arg-type]

    def _to(self, band: Image) -> np.ndarray:
        matrix = None if band is self.image else band_matrix(self.image, band)
        return np.eye(3) if matrix is None else matrix


def channel_axes(image: Image) -> list[int]:
    """The axes that could hold channels."""
    if image.rgb or image.ndim <= 2:
        return []
    shape = full_shape(image)
    last = [image.ndim - 1] if shape[-1] < min(shape[-3:-1]) else []
    return [*range(image.ndim - 2), *last]


NO_IMAGE = (
    "Open an image first: drop a file here, or take one from File ▸ Open Sample. For a file that "
    "napari cannot open, or takes for labels, use File ▸ IO Utilities ▸ Open image…."
)

_OF_A_SETUP = {"image": None, "level": 0, "channel_axis": None, "decibels": False}


class InputModel:
    switched = Signal()  # to another image, before `changed`
    changed = Signal()
    turned = Signal()  # the viewer shows other axes, which the next run will take as the planes'
    edited = Signal(object)  # the content of this layer

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = ref(viewer)  # which owns the workspace
        self.current: ImageInputs | None = None
        self.known: list[ImageInputs] = []
        self.is_picked = False  # by the user or a script; until then the image is the newest
        self.preview = False
        self.store: Path | None = None
        self.known_classes: Callable[[], Mapping[int, str]] = dict  # for shapes that bear a name
        self._arrivals: list[Layer] = list(viewer.layers)  # dragging a layer changes nothing here
        self._deleted: dict[str, Layer] = {}  # from over a listed image, perhaps along with it
        self._watch = LayerWatch(viewer, self.edited.emit)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.dims.events.order.connect(self._on_turned)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    @property
    def image(self) -> Image | None:
        return self.current.image if self.current else None

    @property
    def annotations(self) -> dict[str, Layer]:
        return self.current.annotations if self.current else {}

    def value_of(self, name: str) -> object:
        if name in _OF_A_SETUP:
            return getattr(self.current, name, _OF_A_SETUP[name])
        if name == "bands":
            return self.ticked()
        return self.preview if name == "preview" else self.annotations.get(name)

    def set(self, name: str, value: object) -> None:
        """What a control of this name shows. Any other name is the role of a drawn layer."""
        if name == "image":
            self.take(value, is_picked=True)
        elif value != self.value_of(name):
            if name == "preview":
                self.preview = bool(value)
            elif self.current is not None:
                self._change(self.current, name, value)
            self.announce()

    def _change(self, setup: ImageInputs, name: str, value: object) -> None:
        if name == "bands":
            assert isinstance(value, Sequence)
            self._tick(setup, value)
        elif name in _OF_A_SETUP:
            setattr(setup, name, value)
            if name == "channel_axis":
                shown = [band for band in self.bands() if band.visible or band is setup.image]
                self._join(setup, shown if value == OTHER_LAYERS else [])
        elif value is None:
            del setup.annotations[name]
        else:
            for other in self.known:  # strokes train one image only
                if name == "scribbles" and other.annotations.get(name) is value:
                    del other.annotations[name]
            setup.annotations[name] = value

    def take(self, image: Image | None, *, is_picked: bool = False) -> None:
        """Go to an image, and to what is drawn on that one."""
        before, was_picked, self.is_picked = self.current, self.is_picked, is_picked
        if image is self.image:
            return
        known = (each for each in (before, *self.known) if each and image in each.images)
        self.current, self._deleted = next(known, None), {}
        if self.current is None and image is not None:
            self.current = ImageInputs.of(image)
            self.known.append(self.current)
            self._follow_view()
            # A script may choose the layers first, and only then say which image they are for.
            if before and is_picked and not (was_picked or before.is_settled):
                self.current.annotations, before.annotations = before.annotations, {}
        elif self.current is not None:
            self.current.image = finest_layer(self.current.bands, image)
        if self.current is not before:
            whole = self.whole()
            self.preview = self.preview or bool(whole and whole.needs_store)
            self.suggest_store()
            self.switched.emit()
        self.announce()

    def take_likeliest(self) -> None:
        """The selected image, or else the one in use, or else the newest."""
        images, active = self.images(), self.viewer.layers.selection.active
        if active in images and not (self.current and active in self.current.images):
            self.take(active)
        elif images and self.image is None:
            self.take(images[-1])

    def images(self) -> list[Image]:
        layers = self.viewer.layers
        return [layer for layer in layers if isinstance(layer, Image) and not is_result(layer)]

    def bands(self) -> list[Image]:
        """The layers that could be channels with the chosen image, in their order of arrival."""
        if self.current is None:
            return []
        image, ticked, images = self.current.image, self.current.bands, self.images()
        return [
            layer
            for layer in self._arrivals
            if layer in ticked or (layer in images and band_matrix(image, layer) is not None)
        ]

    def offered(self) -> tuple[str, ...]:
        """The names of the channels that can be ticked."""
        if self.current and self.current.bands:
            return tuple(layer.name for layer in self.bands())
        return self.current.offered() if self.current else ()

    def ticked(self) -> tuple[str, ...]:
        if self.current and self.current.bands:
            return tuple(layer.name for layer in self.current.bands)
        offered = self.offered()
        picked = self.current.picked if self.current else ()
        return tuple(offered[n] for n in picked if n < len(offered)) or offered

    def _tick(self, setup: ImageInputs, names: Sequence[str]) -> None:
        if setup.bands:
            layers = {layer.name: layer for layer in self.bands()}
            self._join(setup, [layers[name] for name in names])
        else:
            setup.use(ChannelSelection(tuple(names), setup.decibels))

    def _join(self, setup: ImageInputs, bands: Sequence[Image]) -> None:
        setup.join(bands)
        for other in [each for each in self.known if each is not setup and each.image in bands]:
            setup.annotations = other.annotations | setup.annotations
            self.known.remove(other)

    def settle(self) -> None:
        """What is drawn belongs to this image from now on."""
        if self.current:
            self.current.is_settled = True

    def adopt(self, setup: ImageInputs) -> None:
        """In the place of any that its images had."""
        self.known = [each for each in self.known if each.image not in setup.images] + [setup]
        self._follow_view()
        if self.current not in self.known:
            self.current = None

    def loose_layers(self, setup: ImageInputs) -> list[Layer]:
        """Labels and shapes that can only be meant for this image, since no other is open."""
        if set(self.images()) != set(setup.images):
            return []
        return [layer for layer in self.viewer.layers if not isinstance(layer, Image)]

    def scribble_layers(self) -> list[Layer]:
        """Return the layer of scribbles of each image that has one, empty or not."""
        layers = (each.annotations.get("scribbles") for each in self.known)
        return [layer for layer in layers if layer is not None]

    def has_scribbles(self) -> bool:
        """Return whether anything is painted on any image."""
        return any(map(has_scribbles, self.scribble_layers()))

    def labels_painted(self) -> Collection[int]:
        """On any image."""
        found = set[int]()
        for setup in (each for each in self.known if "scribbles" in each.annotations):
            grid, known = painting_grid(setup.whole()), self.known_classes()
            found |= scribbled_labels(
                layer_annotation("scribbles", setup.annotations["scribbles"], grid, known).read()
            )
        return found

    def request(
        self,
        settings: AnySettings,
        setup: ImageInputs | None = None,
        selection: Selection | None = None,
    ) -> Request[AnySettings]:
        """For the chosen image, or for another, whose truth then plays no part."""
        if (setup := setup or self.current) is None:
            raise ValueError(NO_IMAGE)
        selection, known = selection or setup.whole(), self.known_classes()
        layers = {
            r: each
            for r, each in setup.annotations.items()
            if r != "truth" or setup is self.current
        }
        drawn = {
            role: layer_annotation(role, layer, selection, known) for role, layer in layers.items()
        }
        return Request(
            selection, settings, layers, drawn, setup.image.name, pixel_size_text(selection)
        )

    def whole(self) -> Selection | None:
        return self.current.whole() if self.current else None

    def selection(self, *, whole: bool = False) -> Selection:
        """What a run works on: all of the image, or the preview."""
        if (selection := self.whole()) is None:
            raise ValueError(NO_IMAGE)
        return selection.in_view(self.viewer) if self.preview and not whole else selection

    @property
    def is_too_large(self) -> bool:
        """Whether a run would have to go to a store."""
        whole = self.whole()
        return whole is not None and whole.needs_store and not self.preview

    def suggest_store(self) -> None:
        """Beside the image's file, if it has one, and under a name that is free."""
        image, self.store = self.image, None
        path = image and (image.metadata.get(PLUGIN, {}).get("path") or image.source.path)
        if path and Path(path).exists():
            stem = Path(path).name.split(".")[0]
            names = (f"{stem}_texture{n if n > 1 else ''}.ome.zarr" for n in range(1, 1000))
            free = (name for name in map(Path(path).with_name, names) if not name.exists())
            self.store = next(free, None)

    def announce(self) -> None:
        """Also for whoever has changed a setup."""
        self._watch.watch(self.current.layers if self.current else ())
        self.changed.emit()

    def _follow_view(self) -> None:
        order = self.viewer.dims.order
        for setup in self.known:
            setup.shown = tuple(axis - len(order) for axis in order[-2:])

    def _on_turned(self) -> None:
        self._follow_view()
        self.turned.emit()

    def _on_inserted(self, event: Event) -> None:
        self._arrivals.append(event.value)

    def _on_removed(self, event: Event) -> None:
        layer, current = event.value, self.current
        self._arrivals = [each for each in self._arrivals if each is not layer]
        for setup in [each for each in self.known if layer in each.layers]:
            if setup.is_listed and not all(each in self.viewer.layers for each in setup.images):
                setup.annotations = (self._deleted if setup is current else {}) | setup.annotations
            elif layer in setup.images and len(setup.bands) > 1:
                self._join(setup, [band for band in setup.bands if band is not layer])
            elif layer in setup.images:
                self.known.remove(setup)
            else:
                gone = {role: each for role, each in setup.annotations.items() if each is layer}
                setup.annotations = {
                    r: each for r, each in setup.annotations.items() if r not in gone
                }
                self._deleted |= gone if setup is current else {}
            if setup is current and layer in setup.images:
                self.current = None
                if others := self.images():
                    self.take(others[-1])
                    continue
                self.store, self.is_picked = None, False
                self.switched.emit()
            if setup is current:
                self.announce()
