"""A live session, which keeps a result up to date with an image and its settings."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar
from weakref import WeakSet

from napari.layers import Image, Layer
from napari.utils.events import Event
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.widgets.jobs.request import AnySettings, PipelineCache, Request
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.placement import selection_grid
from napari_regularity.widgets.layers.selection import get_camera
from napari_regularity.widgets.model.inputs import InputModel

_SETTLE_MS = 50  # after the view has moved

Item = TypeVar("Item")


class SettingValues(Mapping[str, object]):
    """The values of a dock's settings, which outlast its controls."""

    changed = Signal()

    def __init__(self, defaults: Mapping[str, object] | None = None) -> None:
        self.defaults = dict(defaults or {})
        self._set: dict[str, object] = {}

    def update(self, values: Mapping[str, object]) -> None:
        """Set several values with one signal. Names that have no default are left out."""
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


class LiveSession:
    """Decides when a job must run: on a click, and while Live is ticked on every change.

    `submit` starts the job, usually through `request_for` and `launch`.
    """

    changed = Signal()  # its inputs or its settings

    def __init__(
        self, inputs: InputModel, settings: SettingValues, submit: Callable[[], None]
    ) -> None:
        self.inputs, self.settings, self._submit = inputs, settings, submit
        self.runner = Runner(QObject())
        self.pipelines = PipelineCache()
        self.docks: WeakSet[object] = WeakSet()  # that are open on it; with none, nothing is live
        self.is_clicked = False  # the latest run was asked for, and is not a live update
        self._launched: Request | None = None
        self._has_whole = False  # the latest result is not a preview
        self._image = inputs.image  # as of the latest change
        inputs.switched.connect(self._on_switched)
        inputs.changed.connect(self.notify)
        inputs.edited.connect(self._on_edited)
        settings.changed.connect(self.notify)
        viewer = inputs.viewer
        viewer.layers.events.inserted.connect(self._on_layer_added, position="last")
        viewer.layers.events.removed.connect(self._on_layer_removed)
        camera = get_camera(viewer).events
        for moved in (camera.center, camera.zoom, viewer.dims.events.point):
            moved.connect(self._on_view_moved)

    @property
    def is_live(self) -> bool:
        """Whether a change starts a run by itself."""
        return bool(self.docks and self.settings.get("live"))

    def attend(self, dock: object, *, is_open: bool) -> None:
        """Note that a dock was opened or closed. The last one to close frees the cache."""
        if is_open:
            self.docks.add(dock)
        else:
            self.docks.discard(dock)
        if not self.docks:
            self.pipelines = PipelineCache()

    def run(self, submit: Callable[[], None] | None = None) -> None:
        """Start the job, or `submit` in its place, as for a click.

        Nothing cached is used, so that pixels that a script has changed in place are seen too.
        """
        self.is_clicked, self.pipelines = True, self.pipelines.without(self.inputs.image)
        (submit or self._submit)()

    def update_soon(self, milliseconds: int = 0) -> None:
        """Run again what has changed. Changes that come together cause one run."""
        self.runner.later(self._update, milliseconds)

    def notify(self) -> None:
        """Announce a change, and follow it if live, unless it is an image that came unasked."""
        is_unasked = self.inputs.image is not self._image and not self.inputs.is_picked
        self._image = self.inputs.image
        self.changed.emit()
        if self.is_live and not is_unasked:
            self.update_soon()

    def request_for(self, settings: AnySettings, *, whole: bool = False) -> Request[AnySettings]:
        """Return a request for the preview if that is ticked, or else for the whole image."""
        selection = self.inputs.selection(whole=whole)
        store = self.inputs.store if selection.needs_store else None
        if selection.needs_store and store is None:
            raise ValueError(
                "This image is too large for memory. Choose a store beside “write to”, or tick "
                "“Preview what I see” under More settings."
            )
        request = self.inputs.request(settings, selection=selection)
        return replace(request, store=store, grid=selection_grid(selection) if store else None)

    def launch(
        self,
        request: Request[AnySettings],
        work: Callable[[Request[AnySettings], PipelineCache], Iterable[Item]],
        show: Callable[[Item], None],
    ) -> None:
        """Run `work` in the worker, and hand each item that it yields to `show`."""

        def receive(item: Item) -> None:
            self._has_whole = not is_view
            show(item)

        self._launched, is_view = request, request.selection.is_view
        self.inputs.settle()
        self.runner.start(partial(work, request, self.pipelines), receive)

    def _update(self) -> None:
        is_whole = self._launched and not self._launched.selection.is_view
        if self.runner.job and self.is_clicked and is_whole and self.inputs.preview:
            self.update_soon(_SETTLE_MS)  # a preview must not cancel what may have taken hours
        elif self.inputs.image is not None and not self.inputs.is_too_large:
            self.is_clicked = False
            self._submit()

    def _on_switched(self) -> None:
        self._has_whole = False
        self.runner.cancel()

    def _on_edited(self, layer: Layer) -> None:
        if isinstance(layer, Image):
            self.runner.cancel()
            self.pipelines = self.pipelines.without(layer)
        self.notify()

    def _on_layer_added(self, event: Event) -> None:
        is_free = self.docks and not self.inputs.is_picked and self.runner.job is None
        is_meant = event.value.visible or self.inputs.image is None  # a file shows its first image
        if is_free and is_meant and event.value in self.inputs.images():
            self.inputs.take(event.value)

    def _on_layer_removed(self, event: Event) -> None:
        if not any(event.value in each.images for each in self.inputs.known):
            self.pipelines = self.pipelines.without(event.value)
        if self._launched and event.value in self._launched.selection.layers:
            self._launched = None  # it holds the pixels

    def _on_view_moved(self) -> None:
        # Looking around must not replace a finished map of the whole image with a preview.
        if self.is_live and self.inputs.preview and not self._has_whole:
            self.update_soon(_SETTLE_MS)
