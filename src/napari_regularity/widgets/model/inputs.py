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
from napari_regularity.files.writers.overlay import default_colours
from napari_regularity.widgets.jobs.request import AnySettings, Request, scribbled_labels
from napari_regularity.widgets.layers.annotations import (
    has_scribbles,
    layer_annotation,
    painting_grid,
)
from napari_regularity.widgets.layers.composite import show_composite
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.file_metadata import (
    image_paths,
    layer_channel_axis,
    layer_channel_names,
    layer_georeference,
    read_file_metadata,
    source_file,
)
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import is_result, show_scale_bar
from napari_regularity.widgets.layers.placement import (
    pixel_size_text,
    set_frame_interval,
    set_pixel_size,
    set_z_step,
    stated_depth,
)
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection, full_shape
from napari_regularity.widgets.layers.world import (
    align_layer,
    band_matrix,
    band_names,
    finest_layer,
    is_unplaced,
    length_unit,
    plane_shape,
)


@dataclass(eq=False)
class ImageInputs:
    """One image with its channels, its calibration and the layers that are drawn on it."""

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
    z_step: str = ""
    is_settled: bool = False  # what is drawn was made for this image, or has been used on it
    is_listed: bool = False  # among a study's images, so that it lasts while its layers are closed

    @classmethod
    def of(cls, image: Image) -> "ImageInputs":
        """Return the inputs of an image that is new, with the channel axis that it states."""
        axis = layer_channel_axis(image)
        return cls(image, channel_axis=axis if axis in channel_axes(image) else None)

    @property
    def images(self) -> list[Image]:
        """The image's layer, and any further bands."""
        return list(dict.fromkeys([self.image, *self.bands]))

    @property
    def layers(self) -> list[Layer]:
        """The image's layers, and those that are drawn on it."""
        return list(dict.fromkeys([*self.images, *self.annotations.values()]))

    def whole(self) -> Selection:
        """Return the selection of all its pixels, in the ticked channels."""
        whole, names = self._with_all_channels(), self.all_names()
        if picked := tuple(n for n in self.picked if n < whole.n_channels):
            names = tuple(
                (names or default_channel_names(whole.n_channels, rgb=whole.rgb))[n] for n in picked
            )
        whole = replace(whole, picked=picked, names=names, decibels=self.decibels)
        turned = whole.showing([self.image.ndim + axis for axis in self.shown])
        if not turned.plane and stated_depth(whole) == whole.axes[-1]:  # napari cuts across these
            return whole.showing(whole.axes[-3:-1])
        return turned

    def all_names(self) -> tuple[str, ...]:
        """Return the names of the channels, ticked or not, or () if they have none."""
        if self.bands:
            return band_names(self.bands)
        names = layer_channel_names(self.image)
        return tuple(names) if len(names) == self._with_all_channels().n_channels else ()

    def offered(self) -> tuple[str, ...]:
        """Return a name for each channel, ticked or not."""
        whole = self._with_all_channels()
        return self.all_names() or default_channel_names(whole.n_channels, rgb=whole.rgb)

    @property
    def channels(self) -> ChannelSelection:
        """The choice of channels, as it applies to other images."""
        return ChannelSelection(
            self.whole().names if self.bands or self.picked else (), self.decibels
        )

    def use(self, channels: ChannelSelection) -> None:
        """Tick the channels of these names."""
        if channels.names and not self.bands:
            places = tuple(find_channels(channels.names, offered := self.offered()))
            self.picked = () if places == tuple(range(len(offered))) else places
        self.decibels = channels.decibels

    def has_channels_of(self, other: "ImageInputs") -> bool:
        """Return whether one model could serve both images."""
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
        self,
        pixel_size: str | None,
        frame_interval: str | None,
        z_step: str | None,
        others: Sequence[Layer] = (),
    ) -> None:
        """Set the pixel size, the frame interval and the z step, unless they are None.

        Its own layers and the `others` stay on the image.
        """
        layers = [*self.layers, *others]
        if pixel_size is not None and layer_georeference(self.image) is None:
            set_pixel_size(self.image, layers, pixel_size)
            self.pixel_size = pixel_size
        if z_step is not None:
            set_z_step(self.whole(), layers, z_step)
            self.z_step = z_step
        if frame_interval is not None:
            set_frame_interval(self.whole(), layers, frame_interval)
            self.frame_interval = frame_interval

    @property
    def has_bands(self) -> bool:
        """Whether it has several channels other than red, green and blue.

        napari takes a fourth band of a dropped file for alpha.
        """
        whole = self.whole()
        if whole.rgb:
            return whole.n_channels > 3 and source_file(self.image) is not None
        return whole.n_channels > 1

    @property
    def is_sideways(self) -> bool:
        """Whether it is a dropped file with its bands last, of which napari shows slivers."""
        described = read_file_metadata(self.image)
        return described is not None and described.channel_axis == self.image.ndim - 1

    @property
    def needs_colours(self) -> bool:
        """Whether it is a file that states its bands, which napari does not show in colour."""
        is_stated = self.image.rgb or layer_channel_axis(self.image) is not None
        return (
            bool(image_paths(self.image)) and is_stated and self.has_bands and not self.is_sideways
        )

    def show_colours(self, viewer: Viewer, colours: Sequence[int] | None = None) -> None:
        """Show these three channels as red, green and blue, or the likeliest three."""
        show_composite(viewer, self.levels(), colours or default_colours(self.offered()))

    def levels(self) -> list[Selection]:
        """Return all pixels and all channels at each resolution, the finest first."""
        count = len(self.image.level_shapes)
        return [replace(self, level=n)._with_all_channels() for n in range(count)]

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
    """Return the axes of an image that could hold channels."""
    if image.rgb or image.ndim <= 2:
        return []
    shape = full_shape(image)
    last = [image.ndim - 1] if shape[-1] < min(shape[-3:-1]) else []
    return [*range(image.ndim - 2), *last]


NO_IMAGE = (
    "Open an image first: drop a file here, or take one from File ▸ Open Sample. For a file that "
    "napari cannot open, or takes for labels, use File ▸ IO Utilities ▸ Open image…."
)

_PER_IMAGE = {"image": None, "level": 0, "channel_axis": None, "decibels": False}


class InputModel:
    """The image that a dock works on, and the inputs of every image that it has worked on."""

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
        self._unit: str | None = None  # of length, for which the scale bar was last set
        self._watch = LayerWatch(viewer, self.edited.emit)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.dims.events.order.connect(self._on_turned)

    @property
    def viewer(self) -> Viewer:
        """The viewer whose layers these are."""
        return self._viewer()

    @property
    def image(self) -> Image | None:
        """The chosen image."""
        return self.current.image if self.current else None

    @property
    def annotations(self) -> dict[str, Layer]:
        """The layers that are drawn on the chosen image, by role."""
        return self.current.annotations if self.current else {}

    def value_of(self, name: str) -> object:
        """Return what the control of this name must show."""
        if name in _PER_IMAGE:
            return getattr(self.current, name, _PER_IMAGE[name])
        if name == "bands":
            return self.ticked()
        return self.preview if name == "preview" else self.annotations.get(name)

    def set(self, name: str, value: object) -> None:
        """Take the value of a control. A name that is no control's is the role of a drawn layer."""
        if name == "image":
            self.take(value, is_picked=True)
        elif value != self.value_of(name):
            if name == "preview":
                self.preview = bool(value)
            elif self.current is not None:
                self._change(self.current, name, value)
            self.announce()

    def _change(self, inputs: ImageInputs, name: str, value: object) -> None:
        if name == "bands":
            assert isinstance(value, Sequence)
            self._tick(inputs, value)
        elif name in _PER_IMAGE:
            setattr(inputs, name, value)
            if name == "channel_axis":
                shown = [band for band in self.bands() if band.visible or band is inputs.image]
                self._join(inputs, shown if value == OTHER_LAYERS else [])
        elif value is None:
            del inputs.annotations[name]
        else:
            for other in self.known:  # strokes train one image only
                if name == "scribbles" and other.annotations.get(name) is value:
                    del other.annotations[name]
            inputs.annotations[name] = value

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
        """Go to the selected image, or else stay, or else go to the newest."""
        images, active = self.images(), self.viewer.layers.selection.active
        if active in images and not (self.current and active in self.current.images):
            self.take(active)
        elif images and self.image is None:
            self.take(images[-1])

    def images(self) -> list[Image]:
        """Return the viewer's images, less those that a dock has made from others."""
        layers = self.viewer.layers
        return [layer for layer in layers if isinstance(layer, Image) and not is_result(layer)]

    def bands(self) -> list[Image]:
        """Return the layers that could be channels with the chosen image, in order of arrival."""
        if self.current is None:
            return []
        image, ticked, images = self.current.image, self.current.bands, self.images()
        return [
            layer
            for layer in self._arrivals
            if layer in ticked or (layer in images and band_matrix(image, layer) is not None)
        ]

    def offered(self) -> tuple[str, ...]:
        """Return the names of the channels that can be ticked."""
        if self.current and self.current.bands:
            return tuple(layer.name for layer in self.bands())
        return self.current.offered() if self.current else ()

    def ticked(self) -> tuple[str, ...]:
        """Return the names of the channels that are in use."""
        if self.current and self.current.bands:
            return tuple(layer.name for layer in self.current.bands)
        offered = self.offered()
        picked = self.current.picked if self.current else ()
        return tuple(offered[n] for n in picked if n < len(offered)) or offered

    def _tick(self, inputs: ImageInputs, names: Sequence[str]) -> None:
        if inputs.bands:
            layers = {layer.name: layer for layer in self.bands()}
            self._join(inputs, [layers[name] for name in names])
        else:
            inputs.use(ChannelSelection(tuple(names), inputs.decibels))

    def _join(self, inputs: ImageInputs, bands: Sequence[Image]) -> None:
        inputs.join(bands)
        for other in [each for each in self.known if each is not inputs and each.image in bands]:
            inputs.annotations = other.annotations | inputs.annotations
            self.known.remove(other)

    def settle(self) -> None:
        """Let what is drawn belong to the chosen image from now on."""
        if self.current:
            self.current.is_settled = True

    def adopt(self, inputs: ImageInputs) -> None:
        """Take in these inputs, in the place of any that their images had."""
        self.known = [each for each in self.known if each.image not in inputs.images] + [inputs]
        self._follow_view()
        if self.current not in self.known:
            self.current = None

    def loose_layers(self, inputs: ImageInputs) -> list[Layer]:
        """Return the labels and shapes that must be meant for this image, as no other is open."""
        if set(self.images()) != set(inputs.images):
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
        """Return the labels that are painted on any image."""
        labels = set[int]()
        for inputs in (each for each in self.known if "scribbles" in each.annotations):
            grid, known = painting_grid(inputs.whole()), self.known_classes()
            labels |= scribbled_labels(
                layer_annotation("scribbles", inputs.annotations["scribbles"], grid, known).read()
            )
        return labels

    def request(
        self,
        settings: AnySettings,
        inputs: ImageInputs | None = None,
        selection: Selection | None = None,
    ) -> Request[AnySettings]:
        """Return a request for the chosen image, or for another, whose truth is left out."""
        if (inputs := inputs or self.current) is None:
            raise ValueError(NO_IMAGE)
        selection, known = selection or inputs.whole(), self.known_classes()
        layers = {
            r: each
            for r, each in inputs.annotations.items()
            if r != "truth" or inputs is self.current
        }
        annotations = {
            role: layer_annotation(role, layer, selection, known) for role, layer in layers.items()
        }
        return Request(
            selection, settings, layers, annotations, inputs.image.name, pixel_size_text(selection)
        )

    def whole(self) -> Selection | None:
        """Return the selection of all of the chosen image, if there is one."""
        return self.current.whole() if self.current else None

    def selection(self, *, whole: bool = False) -> Selection:
        """Return what a run works on: the preview if it is ticked, unless `whole`."""
        if (selection := self.whole()) is None:
            raise ValueError(NO_IMAGE)
        return selection.in_view(self.viewer) if self.preview and not whole else selection

    @property
    def is_too_large(self) -> bool:
        """Whether a run would have to go to a store."""
        whole = self.whole()
        return whole is not None and whole.needs_store and not self.preview

    def suggest_store(self) -> None:
        """Set the store to a free name beside the image's file, if it has one."""
        image, self.store = self.image, None
        path = image and (image.metadata.get(PLUGIN, {}).get("path") or image.source.path)
        if path and Path(path).exists():
            stem = Path(path).name.split(".")[0]
            names = (f"{stem}_texture{n if n > 1 else ''}.ome.zarr" for n in range(1, 1000))
            free = (name for name in map(Path(path).with_name, names) if not name.exists())
            self.store = next(free, None)

    def announce(self) -> None:
        """Signal a change. Whoever changes an `ImageInputs` directly calls this."""
        self._watch.watch(self.current.layers if self.current else ())
        self._follow_unit()
        self.changed.emit()

    def _follow_unit(self) -> None:
        """Show the scale bar with a calibrated image. In between, it is the user's to hide."""
        if (unit := length_unit(self.image) if self.image else None) != self._unit:
            self._unit = unit
            show_scale_bar(self.viewer, unit)

    def _follow_view(self) -> None:
        order = self.viewer.dims.order
        for inputs in self.known:
            inputs.shown = tuple(axis - len(order) for axis in order[-2:])

    def _on_turned(self) -> None:
        self._follow_view()
        self.turned.emit()

    def _on_inserted(self, event: Event) -> None:
        self._arrivals.append(event.value)

    def _on_removed(self, event: Event) -> None:
        layer, current = event.value, self.current
        self._arrivals = [each for each in self._arrivals if each is not layer]
        for inputs in [each for each in self.known if layer in each.layers]:
            if inputs.is_listed and not all(each in self.viewer.layers for each in inputs.images):
                inputs.annotations = (
                    self._deleted if inputs is current else {}
                ) | inputs.annotations
            elif layer in inputs.images and len(inputs.bands) > 1:
                self._join(inputs, [band for band in inputs.bands if band is not layer])
            elif layer in inputs.images:
                self.known.remove(inputs)
            else:
                gone = {role: each for role, each in inputs.annotations.items() if each is layer}
                inputs.annotations = {
                    r: each for r, each in inputs.annotations.items() if r not in gone
                }
                self._deleted |= gone if inputs is current else {}
            if inputs is current and layer in inputs.images:
                self.current = None
                if others := self.images():
                    self.take(others[-1])
                    continue
                self.store, self.is_picked = None, False
                self.switched.emit()
            if inputs is current:
                self.announce()
