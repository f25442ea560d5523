"""Which pixels to work on: the image, its level and channels, and the layers drawn over it."""

from pathlib import Path
from weakref import ref

from napari.layers import Image, Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection, full_shape
from napari_regularity.widgets.layers.tiffs import channel_axis_of
from napari_regularity.widgets.layers.watching import LayerWatch

NO_IMAGE = "Open an image first: drop a file here, or take one from File ▸ Open Sample."


class Inputs:
    switched = Signal()  # to another image, before `changed`
    changed = Signal()
    edited = Signal(object)  # the content of this layer

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = ref(viewer)  # which owns the workspace
        self.image: Image | None = None
        self.is_picked = False  # by the user or a script; until then it is the newest
        self.level = 0
        self.channel_axis: int | str | None = None
        self.drawn: dict[str, Layer] = {}  # by role: "mask", "scribbles", "truth"
        self.preview = False
        self.store: Path | None = None
        self._watch = LayerWatch(viewer, self.edited.emit)
        viewer.layers.events.removed.connect(self._on_removed)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    def value_of(self, name: str) -> object:
        return getattr(self, name) if hasattr(self, name) else self.drawn.get(name)

    def set(self, name: str, value: object) -> None:
        """One of the attributes, or the layer that has this role."""
        if name == "image":
            self.take(value, is_picked=True)
        elif value != self.value_of(name):
            if hasattr(self, name):
                setattr(self, name, value)
            elif value is None:
                del self.drawn[name]
            else:
                self.drawn[name] = value
            self._announce()

    def take(self, image: Image | None, *, is_picked: bool = False) -> None:
        """With an image that the user did not pick, what was drawn on the one before is dropped."""
        self.is_picked = is_picked
        if image is self.image:
            return
        self.image, self.level, self.channel_axis = image, 0, None
        if not is_picked:
            self.drawn = {}
        if image is not None and (axis := channel_axis_of(image)) in self.channel_axes():
            self.channel_axis = axis
        whole = self.whole()
        self.preview = self.preview or bool(whole and whole.needs_store)
        self.suggest_store()
        self.switched.emit()
        self._announce()

    def take_likeliest(self) -> None:
        """The selected image, or else the one in use, or else the newest."""
        images, active = self.images(), self.viewer.layers.selection.active
        if active in images and active is not self.image:
            self.take(active)
        elif images and self.image is None:
            self.take(images[-1])

    def images(self) -> list[Image]:
        layers = self.viewer.layers
        return [layer for layer in layers if isinstance(layer, Image) and not is_result(layer)]

    def bands(self) -> list[Image]:
        """The chosen image, and the others that could be its channels, in the order of the list."""
        if (image := self.image) is None:
            return []
        alike = [
            layer
            for layer in self.images()
            if (layer.visible or layer is image)
            and not layer.rgb
            and layer.level_shapes.tolist() == image.level_shapes.tolist()
        ]
        return alike if image in alike else [image]

    def channel_axes(self) -> list[int]:
        """The axes of the image that could hold channels."""
        if (image := self.image) is None or image.rgb or image.ndim <= 2:
            return []
        shape = full_shape(image)
        return [
            *range(image.ndim - 2),
            *([image.ndim - 1] if shape[-1] < min(shape[-3:-1]) else []),
        ]

    def whole(self) -> Selection | None:
        if (image := self.image) is None:
            return None
        axis, level = self.channel_axis, self.level if self.level < len(image.level_shapes) else 0
        if axis == OTHER_LAYERS:
            return Selection.of(image, level, None, self.bands())
        is_valid = isinstance(axis, int) and axis < image.ndim
        return Selection.of(image, level, axis if is_valid else None)  # type: ignore[arg-type]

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
        path = image and (image.source.path or image.metadata.get(PLUGIN, {}).get("path"))
        if path and Path(path).exists():
            stem = Path(path).name.split(".")[0]
            names = (f"{stem}_texture{n if n > 1 else ''}.ome.zarr" for n in range(1, 1000))
            free = (name for name in map(Path(path).with_name, names) if not name.exists())
            self.store = next(free, None)

    def _announce(self) -> None:
        whole = self.whole()
        self._watch.watch([*(whole.layers if whole else ()), *self.drawn.values()])
        self.changed.emit()

    def _on_removed(self, event: Event) -> None:
        if event.value is self.image:
            self.take(next(reversed(self.images()), None))
        for role in [role for role, layer in self.drawn.items() if layer is event.value]:
            self.set(role, None)
