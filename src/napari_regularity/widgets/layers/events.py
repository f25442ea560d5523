"""Detection of changes to the content of layers."""

from collections.abc import Callable, Iterable

from napari.layers import Labels, Layer
from napari.layers.base import ActionType
from napari.utils.events import Event, EventEmitter
from napari.viewer import Viewer

_ANNOUNCEMENTS = ActionType.ADDING, ActionType.REMOVING, ActionType.CHANGING


class LayerWatch:
    """Calls back when a layer gets new data, when the brush is lifted from it, and on undo."""

    def __init__(self, viewer: Viewer, callback: Callable[[Layer], object]) -> None:
        self._dims, self._callback = viewer.dims, callback
        self._layers: list[Layer] = []
        self._drawn_at: dict[int, object] = {}

    def watch(self, layers: Iterable[Layer | None]) -> None:
        """Watch these layers in the place of those before."""
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._layers = list(dict.fromkeys(layer for layer in layers if layer is not None))
        self._drawn_at = {id(layer): self._appearance(layer) for layer in self._layers}
        for emitter, slot in self._connections():
            emitter.connect(slot)

    def _connections(self) -> Iterable[tuple[EventEmitter, Callable[[Event], None]]]:
        for layer in self._layers:
            yield layer.events.data, self._on_changed
            if isinstance(layer, Labels) and not layer.multiscale:
                yield layer.events.paint, self._on_changed
                yield layer.events.set_data, self._on_redrawn

    def _on_changed(self, event: Event) -> None:
        # A shapes layer also announces a change before it is made.
        if getattr(event, "action", None) not in _ANNOUNCEMENTS:
            self._callback(event.source)

    def _on_redrawn(self, event: Event) -> None:
        """Undo has no event of its own. It shows as a redraw that nothing else explains."""
        layer = event.source
        before, self._drawn_at[id(layer)] = self._drawn_at[id(layer)], self._appearance(layer)
        if before == self._appearance(layer) and layer.mode != "pan_zoom":
            self._callback(layer)

    def _appearance(self, layer: Layer) -> object:
        style = (id(layer.colormap), layer.contour) if isinstance(layer, Labels) else None
        return self._dims.point, self._dims.displayed, style
