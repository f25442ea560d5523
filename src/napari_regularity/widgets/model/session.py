"""A live session, which keeps a result up to date with an image and its settings."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar
from weakref import WeakMethod, WeakSet

from napari.layers import Image, Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.widgets.jobs.request import AnySettings, PipelineCache, Request
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.placement import selection_grid
from napari_regularity.widgets.layers.selection import get_camera
from napari_regularity.widgets.model.inputs import InputModel


class SettingValues(Mapping[str, object]):
    changed = Signal()

    def __init__(self, defaults: Mapping[str, object] | None = None) -> None:
        self.defaults = dict(defaults or {})
        self._set: dict[str, object] = {}

    def update(self, values: Mapping[str, object]) -> None:
        """Names that have no default are left out."""
        known = {name: value for name, value in values.items() if name in self.defaults}
        if changes := {name: value for name, value in known.items() if value != self[name]}:
            self._set |= changes
            self.changed.emit()

    def __getitem__(self, name: str) -> object:
        return self._set.get(name, self.defaults[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.defaults)

    def __len__(self) -> int:
        return len(self.defaults)


_SETTLE_MS = 200  # after the view has moved

Found = TypeVar("Found")


class LiveSession:
    changed = Signal()  # its inputs or its settings

    def __init__(self, viewer: Viewer, settings: SettingValues) -> None:
        self.inputs, self.settings = InputModel(viewer), settings
        self.runner = Runner(QObject())
        self.pipelines = PipelineCache()
        self.docks: WeakSet[object] = WeakSet()  # that are open on it; with none, nothing is live
        self.is_clicked = False  # the run under way is not a live update
        self._submit: Callable[[], Callable[..., None] | None] = lambda: None
        self._follows_view = True  # until the preview is applied to everything
        self._last_store: Path | None = None
        self._is_unasked = False
        self.inputs.switched.connect(self._on_switched)
        self.inputs.changed.connect(self._on_changed)
        self.inputs.edited.connect(self._on_edited)
        settings.changed.connect(self._on_changed)
        viewer.layers.events.inserted.connect(self._on_layer_added, position="last")
        viewer.layers.events.removed.connect(self._on_layer_removed)
        camera = get_camera(viewer).events
        for moved in (camera.center, camera.zoom, viewer.dims.events.point):
            moved.connect(self._on_view_moved)

    @property
    def viewer(self) -> Viewer:
        return self.inputs.viewer

    @property
    def is_live(self) -> bool:
        return bool(self.docks and self.settings.get("live"))

    def serve(self, submit: Callable[..., None]) -> None:
        """Name the method that starts a run. It takes the keyword `clicked`."""
        self._submit = WeakMethod(submit)

    def attend(self, dock: object, *, is_open: bool) -> None:
        (self.docks.add if is_open else self.docks.discard)(dock)
        if not self.docks:
            self.pipelines = PipelineCache()  # frees their memory

    def run(self) -> None:
        """Start afresh, so that pixels that a script has changed in place are seen too."""
        self.pipelines = self.pipelines.without(self.inputs.image)
        self._start(clicked=True)

    def update_soon(self, milliseconds: int = 0) -> None:
        """Run again what has changed. Changes that come together cause one run."""
        self.runner.later(self._update, milliseconds)

    def request_for(self, settings: AnySettings, *, whole: bool = False) -> Request[AnySettings]:
        selection = self.inputs.selection(whole=whole)
        store = self.inputs.store if selection.needs_store else None
        if selection.needs_store and store is None:
            raise ValueError(
                "This image is too large for memory. Choose a store beside “write to”, or tick "
                "“Preview what I see”."
            )
        request = self.inputs.request(settings, selection=selection)
        return replace(request, store=store, grid=selection_grid(selection) if store else None)

    def launch(
        self,
        request: Request[AnySettings],
        work: Callable[[Request[AnySettings], PipelineCache], Iterable[Found]],
        show: Callable[[Found], None],
    ) -> None:
        self._follows_view, self._last_store = request.selection.is_view, request.store
        self.inputs.settle()
        self.runner.start(partial(work, request, self.pipelines), show)

    def _start(self, *, clicked: bool) -> None:
        self.is_clicked = clicked
        if submit := self._submit():
            submit(clicked=clicked)

    def _update(self) -> None:
        # A live change must not cancel what may have taken hours.
        is_writing = self.runner.job is not None and self._last_store is not None
        if self.inputs.image is not None and not (self.inputs.is_too_large or is_writing):
            self._start(clicked=False)

    def _on_switched(self) -> None:
        self.runner.cancel()
        self._is_unasked = not self.inputs.is_picked

    def _on_changed(self) -> None:
        is_unasked, self._is_unasked = self._is_unasked, False
        self.changed.emit()
        if self.is_live and not is_unasked:
            self.update_soon()

    def _on_edited(self, layer: Layer) -> None:
        if isinstance(layer, Image):
            self.runner.cancel()
            self.pipelines = self.pipelines.without(layer)
        self._on_changed()

    def _on_layer_added(self, event: Event) -> None:
        is_free = self.docks and not self.inputs.is_picked and self.runner.job is None
        if is_free and event.value in self.inputs.images():
            self.inputs.take(event.value)

    def _on_layer_removed(self, event: Event) -> None:
        if not any(event.value in setup.images for setup in self.inputs.setups):
            self.pipelines = self.pipelines.without(event.value)

    def _on_view_moved(self) -> None:
        if self._follows_view and self.is_live and self.inputs.preview:
            self.update_soon(_SETTLE_MS)
