"""Hearing when the content of layers changes."""

from collections.abc import Callable, Iterable

from napari.layers import Labels, Layer
from napari.utils.events import Event, EventEmitter
from napari.viewer import Viewer


class LayerWatch:
    """Calls back when a layer gets new data, when the brush is lifted from it, and on undo."""

    def __init__(self, viewer: Viewer, callback: Callable[[Layer], object]) -> None:
        self._dims, self._callback = viewer.dims, callback
        self._layers: list[Layer] = []
        self._drawn_at: dict[int, object] = {}

    def watch(self, layers: Iterable[Layer | None]) -> None:
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._layers = list(dict.fromkeys(layer for layer in layers if layer is not None))
        self._drawn_at = {id(layer): self._view() for layer in self._layers}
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
        if not str(getattr(event, "action", "")).endswith("ing"):
            self._callback(event.source)

    def _on_redrawn(self, event: Event) -> None:
        """Undo has no event of its own. It shows as a redraw that the view does not explain."""
        layer = event.source
        before, self._drawn_at[id(layer)] = self._drawn_at[id(layer)], self._view()
        if before == self._view() and layer.mode != "pan_zoom":
            self._callback(layer)

    def _view(self) -> object:
        return self._dims.point, self._dims.displayed
