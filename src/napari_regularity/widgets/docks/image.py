"""What the docks that work on an image share: its choice, its channels, a mask, live updates."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import ref

from magicgui.types import FileDialogMode
from napari.layers import Image, Labels, Layer, Shapes

from napari_regularity.widgets.controls.options import check_box, path_control
from napari_regularity.widgets.controls.sources import SourceChoices
from napari_regularity.widgets.controls.values import Choice, unwrapped
from napari_regularity.widgets.docks.base import Dock, button
from napari_regularity.widgets.layers.drawings import drawing_of
from napari_regularity.widgets.layers.geotiff import open_scene
from napari_regularity.widgets.layers.metadata import PLUGIN, georeference_record, made_by
from napari_regularity.widgets.layers.outputs import is_untouched, results_of
from napari_regularity.widgets.layers.placement import georeference, grid_of
from napari_regularity.widgets.layers.selection import camera_of
from napari_regularity.widgets.layers.tiffs import channel_axis_of, has_more_to_tell
from napari_regularity.widgets.layers.watching import LayerWatch, layer_choice
from napari_regularity.widgets.run.request import Pipelines, Request

_NO_IMAGE = "Open an image first: drop a file here, or take one from File ▸ Open Sample."
_SETTLE_MS = 200  # after the view has moved


class ImageDock(Dock):
    def __init__(self, viewer: Any, controls: Sequence[Any], options: Sequence[Any]) -> None:
        viewer = unwrapped(viewer)
        self._source = source = SourceChoices(viewer)
        mask = layer_choice(
            viewer,
            (Labels, Shapes),
            name="mask",
            tooltip="Only what is painted or outlined in this layer counts. Shapes that are all on "
            "one plane serve every plane.",
        )
        store = path_control(
            "store",
            "write to",
            FileDialogMode.OPTIONAL_FILE,
            "This image is too large for memory, so its results go to this OME-Zarr store.",
            filter="*.zarr",
        )
        reopen = button(
            "reopen",
            "Reopen with its pixel size",
            "The file states a pixel size or nodata that napari has not read. With them, areas "
            "are in real units.",
        )
        live = check_box("live", "Live", "Update the result whenever something changes.")
        preview = check_box(
            "preview",
            "Preview what I see",
            "Work only on the visible part of the current plane, which is quick on any image.",
        )
        inputs = [source.image, source.level, source.channel_axis, mask, store, preview, reopen]
        super().__init__(viewer, [*inputs, *controls], [source.channel, live, *options])
        self._pipelines = Pipelines()
        self._is_clicked = False  # the run under way is not a live update
        self._follows_view = True  # until the preview is applied to everything
        self._last_store: Path | None = None
        self._watch = LayerWatch(viewer, self._on_pixels_changed)
        for choice in self._drawing_choices():
            choice.convert = partial(source.as_layer, choice)

    def _open(self) -> None:
        before = self._workspace.inputs.get(self.title, {})
        known = {name: v() if isinstance(v, ref) else v for name, v in before.items()}
        is_back = known.get("image") in self.image.choices
        active = self._viewer.layers.selection.active
        if self.image.choices:
            newest = known["image"] if is_back else self.image.choices[-1]
            self._follow(active if active in self.image.choices else newest)
        self._on_image_changed()
        for name, value in known.items():
            if self.image.value is known["image"] and value in self[name].choices[1:]:
                self[name].value = value
        self._on_input_changed()
        super()._open()
        self._on_click(self.run, self._run)
        self._on_click(self.reopen, self._reopen)
        self.image.changed.connect(self._on_image_changed)
        for control in (self.level, self.channel_axis, self.preview, *self._drawing_choices()):
            control.changed.connect(self._on_input_changed)
        for control in self._options.values():
            control.changed.connect(self._on_changed)
        layers, camera = self._viewer.layers.events, camera_of(self._viewer).events
        layers.inserted.connect(self._on_layer_added, position="last")
        layers.removed.connect(self.reset_choices)
        for moved in (camera.center, camera.zoom, self._viewer.dims.events.point):
            moved.connect(self._on_view_moved)

    @property
    def is_too_large(self) -> bool:
        """Whether a run would have to go to a store."""
        whole = self._source.whole()
        return whole is not None and whole.needs_store and not self.preview.value

    def _source_rows(self) -> None:
        for control in (self.image, self.level, self.channel_axis, self.channel):
            self.form.row(control)
        self.form.wide(self.reopen)

    def _drawing_choices(self) -> list[Choice]:
        return [self.mask]

    def _submit(self, *, clicked: bool) -> None:
        raise NotImplementedError

    def _launch(
        self, request: Request, work: Callable[..., Any], show: Callable[..., None]
    ) -> None:
        self._follows_view, self._last_store = request.selection.is_view, request.store
        self._start(partial(work, request, self._pipelines), show)

    def _run(self) -> None:
        # A click starts afresh, so it also sees pixels that a script has changed in place.
        self._pipelines = Pipelines()
        self._is_clicked = True
        self._submit(clicked=True)

    def _update(self) -> None:
        if self.image.value is not None and not (self.is_too_large or self._is_writing):
            self._is_clicked = False
            self._submit(clicked=False)

    def _refresh(self) -> None:
        whole = self._source.whole()
        for control in (self.level, self.channel_axis, self.channel):
            self.form.show_row(control, len(control.choices) > 1)
        self.form.show_row(self.store, bool(whole and whole.needs_store))
        self.run.enabled = whole is not None and not (self._is_clicked and self._runner.job)
        if whole is None:
            self.status.say(_NO_IMAGE)

    def _request(self, settings: Any, *, whole: bool = False, **drawings: Any) -> Request:
        self.reset_choices()
        if (selection := self._source.whole()) is None:
            raise ValueError(_NO_IMAGE)
        if self.preview.value and not whole:
            selection = selection.in_view(self._viewer)
        store = Path(self.store.value) if selection.needs_store else None
        if store is not None and not store.name:
            raise ValueError(
                "This image is too large for memory. Choose a store beside “write to”, or tick "
                "“Preview what I see”."
            )
        layers = {"mask": self.mask.value, **drawings}
        drawn: Any = {role: drawing_of(role, layer, selection) for role, layer in layers.items()}
        grid = grid_of(selection) if store else None
        return Request(selection, settings, store=store, grid=grid, **drawn)

    def _record(self, request: Request, **facts: Any) -> dict[str, Any]:
        selection = request.selection
        drawn = {choice.name: choice.value for choice in self._drawing_choices()}
        return made_by(
            dock=self.title,
            images=[layer.name for layer in selection.layers],
            level=selection.level,
            window=[[part.start, part.stop] for part in selection.window],
            channel_axis=selection.array_channel_axis,
            store=request.store and str(request.store),
            **{role: layer and layer.name for role, layer in drawn.items()},
            **georeference_record(georeference(selection)),
            **facts,
        )

    def _reopen(self) -> None:
        plain = self.image.value
        self._follow(open_scene(plain.source.path, self._viewer))
        # In pixels, they would lie elsewhere, and napari would complain of mixed units.
        for layer in (*filter(is_untouched, results_of(self._viewer, plain).values()), plain):
            self._viewer.layers.remove(layer)
        self._viewer.reset_view()

    def _suggest_store(self) -> None:
        """Beside the image's file, if it has one, and under a name that is free."""
        layer = self.image.value
        path = layer and (layer.source.path or layer.metadata.get(PLUGIN, {}).get("path"))
        self.store.line_edit.value = ""
        if path and Path(path).exists():
            stem = Path(path).name.split(".")[0]
            names = (f"{stem}_texture{n if n > 1 else ''}.ome.zarr" for n in range(1, 1000))
            free = (name for name in map(Path(path).with_name, names) if not name.exists())
            self.store.value = next(free, "")

    def _follow(self, layer: Any) -> None:
        """Take an image that the user did not pick, and drop what belonged to the one before."""
        for choice in self._drawing_choices():
            choice.value = None
        self.image.value = layer
        self.image.was_set = False

    def _on_layer_added(self, event: Any) -> None:
        if self.is_closed:
            return
        self.reset_choices()
        is_free = not self.image.was_set and self._runner.job is None
        if is_free and event.value in self.image.choices and event.value is not self.image.value:
            self._follow(event.value)
        self._refresh()

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._pipelines = Pipelines()

    def _on_image_changed(self) -> None:
        self._stop()
        self._pipelines = Pipelines()
        self.reset_choices()
        if (layer := self.image.value) is not None:
            self.level.value = 0
            axis = channel_axis_of(layer)
            self.channel_axis.value = axis if axis in self.channel_axis.choices else None
            if (whole := self._source.whole()) and whole.needs_store:
                self.preview.value = True
            self.status.say("")
        self.form.show_row(self.reopen, bool(layer and has_more_to_tell(layer)))
        self._suggest_store()
        self._on_input_changed()
        if not self.image.was_set:
            self._soon.stop()  # the image before was deleted, and nobody has asked for this one

    def _on_input_changed(self) -> None:
        self.channel.reset_choices()
        whole = self._source.whole()
        drawn = [choice.value for choice in self._drawing_choices()]
        self._watch.watch([*(whole.layers if whole else ()), *drawn])
        choices = [self.image, self.level, self.channel_axis, *self._drawing_choices()]
        self._workspace.inputs[self.title] = {
            c.name: ref(c.value) if isinstance(c.value, Layer) else c.value for c in choices
        }
        self._on_changed()

    def _on_pixels_changed(self, layer: Any) -> None:
        if isinstance(layer, Image):
            self._stop()
            self._pipelines = Pipelines()
        self._on_changed()

    def _on_changed(self) -> None:
        self._refresh()
        if self.live.value:
            self._update_soon()

    def _on_view_moved(self) -> None:
        if not self.is_closed and self._follows_view and self.live.value and self.preview.value:
            self._update_soon(_SETTLE_MS)

    @property
    def _is_writing(self) -> bool:
        """A live change must not cancel what may have taken hours."""
        return self._runner.job is not None and self._last_store is not None
