"""Which pixels to work on: the chosen image, and the setup of each image that has been."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from weakref import ref

from napari.layers import Image, Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.files.channels import Channels
from napari_regularity.widgets.layers.bands import band_matrix, finest
from napari_regularity.widgets.layers.calibrating import pixel_size_of
from napari_regularity.widgets.layers.drawings import drawing_of
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.layers.scribbling import painting_grid
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection
from napari_regularity.widgets.layers.watching import LayerWatch
from napari_regularity.widgets.run.learning import labels_in
from napari_regularity.widgets.run.request import AnySettings, Request
from napari_regularity.widgets.state.setup import Setup

NO_IMAGE = (
    "Open an image first: drop a file here, or take one from File ▸ Open Sample. For a file that "
    "napari cannot open, or takes for labels, use File ▸ IO Utilities ▸ Open image…."
)

_OF_A_SETUP = {"image": None, "level": 0, "channel_axis": None, "decibels": False}


class Inputs:
    switched = Signal()  # to another image, before `changed`
    changed = Signal()
    turned = Signal()  # the viewer shows other axes, which the next run will take as the planes'
    edited = Signal(object)  # the content of this layer

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = ref(viewer)  # which owns the workspace
        self.setup: Setup | None = None
        self.setups: list[Setup] = []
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
        return self.setup.image if self.setup else None

    @property
    def drawn(self) -> dict[str, Layer]:
        return self.setup.drawn if self.setup else {}

    def value_of(self, name: str) -> object:
        if name in _OF_A_SETUP:
            return getattr(self.setup, name, _OF_A_SETUP[name])
        if name == "bands":
            return self.ticked()
        return self.preview if name == "preview" else self.drawn.get(name)

    def set(self, name: str, value: object) -> None:
        """What a control of this name shows. Any other name is the role of a drawn layer."""
        if name == "image":
            self.take(value, is_picked=True)
        elif value != self.value_of(name):
            if name == "preview":
                self.preview = bool(value)
            elif self.setup is not None:
                self._change(self.setup, name, value)
            self.announce()

    def _change(self, setup: Setup, name: str, value: object) -> None:
        if name == "bands":
            assert isinstance(value, Sequence)
            self._tick(setup, value)
        elif name in _OF_A_SETUP:
            setattr(setup, name, value)
            if name == "channel_axis":
                shown = [band for band in self.bands() if band.visible or band is setup.image]
                self._join(setup, shown if value == OTHER_LAYERS else [])
        elif value is None:
            del setup.drawn[name]
        else:
            for other in self.setups:  # strokes train one image only
                if name == "scribbles" and other.drawn.get(name) is value:
                    del other.drawn[name]
            setup.drawn[name] = value

    def take(self, image: Image | None, *, is_picked: bool = False) -> None:
        """Go to an image, and to what is drawn on that one."""
        before, was_picked, self.is_picked = self.setup, self.is_picked, is_picked
        if image is self.image:
            return
        known = (each for each in (before, *self.setups) if each and image in each.images)
        self.setup, self._deleted = next(known, None), {}
        if self.setup is None and image is not None:
            self.setup = Setup.of(image)
            self.setups.append(self.setup)
            self._follow_view()
            # A script may choose the layers first, and only then say which image they are for.
            if before and is_picked and not (was_picked or before.is_settled):
                self.setup.drawn, before.drawn = before.drawn, {}
        elif self.setup is not None:
            self.setup.image = finest(self.setup.bands, image)
        if self.setup is not before:
            whole = self.whole()
            self.preview = self.preview or bool(whole and whole.needs_store)
            self.suggest_store()
            self.switched.emit()
        self.announce()

    def take_likeliest(self) -> None:
        """The selected image, or else the one in use, or else the newest."""
        images, active = self.images(), self.viewer.layers.selection.active
        if active in images and not (self.setup and active in self.setup.images):
            self.take(active)
        elif images and self.image is None:
            self.take(images[-1])

    def images(self) -> list[Image]:
        layers = self.viewer.layers
        return [layer for layer in layers if isinstance(layer, Image) and not is_result(layer)]

    def bands(self) -> list[Image]:
        """The layers that could be channels with the chosen image, in their order of arrival."""
        if self.setup is None:
            return []
        image, ticked, images = self.setup.image, self.setup.bands, self.images()
        return [
            layer
            for layer in self._arrivals
            if layer in ticked or (layer in images and band_matrix(image, layer) is not None)
        ]

    def offered(self) -> tuple[str, ...]:
        """The names of the channels that can be ticked."""
        if self.setup and self.setup.bands:
            return tuple(layer.name for layer in self.bands())
        return self.setup.offered() if self.setup else ()

    def ticked(self) -> tuple[str, ...]:
        if self.setup and self.setup.bands:
            return tuple(layer.name for layer in self.setup.bands)
        offered = self.offered()
        picked = self.setup.picked if self.setup else ()
        return tuple(offered[n] for n in picked if n < len(offered)) or offered

    def _tick(self, setup: Setup, names: Sequence[str]) -> None:
        if setup.bands:
            layers = {layer.name: layer for layer in self.bands()}
            self._join(setup, [layers[name] for name in names])
        else:
            setup.use(Channels(tuple(names), setup.decibels))

    def _join(self, setup: Setup, bands: Sequence[Image]) -> None:
        setup.join(bands)
        for other in [each for each in self.setups if each is not setup and each.image in bands]:
            setup.drawn = other.drawn | setup.drawn
            self.setups.remove(other)

    def settle(self) -> None:
        """What is drawn belongs to this image from now on."""
        if self.setup:
            self.setup.is_settled = True

    def adopt(self, setup: Setup) -> None:
        """In the place of any that its images had."""
        self.setups = [each for each in self.setups if each.image not in setup.images] + [setup]
        self._follow_view()
        if self.setup not in self.setups:
            self.setup = None

    def loose_layers(self, setup: Setup) -> list[Layer]:
        """Labels and shapes that can only be meant for this image, since no other is open."""
        if set(self.images()) != set(setup.images):
            return []
        return [layer for layer in self.viewer.layers if not isinstance(layer, Image)]

    def labels_painted(self) -> Collection[int]:
        """On any image."""
        found = set[int]()
        for setup in (each for each in self.setups if "scribbles" in each.drawn):
            grid, known = painting_grid(setup.whole()), self.known_classes()
            found |= labels_in(
                drawing_of("scribbles", setup.drawn["scribbles"], grid, known).read()
            )
        return found

    def request(
        self, settings: AnySettings, setup: Setup | None = None, selection: Selection | None = None
    ) -> Request[AnySettings]:
        """For the chosen image, or for another, whose truth then plays no part."""
        if (setup := setup or self.setup) is None:
            raise ValueError(NO_IMAGE)
        selection, known = selection or setup.whole(), self.known_classes()
        layers = {r: each for r, each in setup.drawn.items() if r != "truth" or setup is self.setup}
        drawn = {role: drawing_of(role, layer, selection, known) for role, layer in layers.items()}
        return Request(
            selection, settings, layers, drawn, setup.image.name, pixel_size_of(selection)
        )

    def whole(self) -> Selection | None:
        return self.setup.whole() if self.setup else None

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
        self._watch.watch(self.setup.layers if self.setup else ())
        self.changed.emit()

    def _follow_view(self) -> None:
        order = self.viewer.dims.order
        for setup in self.setups:
            setup.shown = tuple(axis - len(order) for axis in order[-2:])

    def _on_turned(self) -> None:
        self._follow_view()
        self.turned.emit()

    def _on_inserted(self, event: Event) -> None:
        self._arrivals.append(event.value)

    def _on_removed(self, event: Event) -> None:
        layer, current = event.value, self.setup
        self._arrivals = [each for each in self._arrivals if each is not layer]
        for setup in [each for each in self.setups if layer in each.layers]:
            if setup.is_listed and not all(each in self.viewer.layers for each in setup.images):
                setup.drawn = (self._deleted if setup is current else {}) | setup.drawn
            elif layer in setup.images and len(setup.bands) > 1:
                self._join(setup, [band for band in setup.bands if band is not layer])
            elif layer in setup.images:
                self.setups.remove(setup)
            else:
                gone = {role: each for role, each in setup.drawn.items() if each is layer}
                setup.drawn = {r: each for r, each in setup.drawn.items() if r not in gone}
                self._deleted |= gone if setup is current else {}
            if setup is current and layer in setup.images:
                self.setup = None
                self.take(next(reversed(self.images()), None))
                self.switched.emit()
            if setup is current:
                self.announce()
