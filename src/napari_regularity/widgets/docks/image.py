"""What the docks that work on an image share: controls for the inputs of their bench."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from magicgui.types import FileDialogMode
from magicgui.widgets import Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer

from napari_regularity.widgets.controls.options import check_box, path_control
from napari_regularity.widgets.controls.sources import SourceChoices, layer_choice
from napari_regularity.widgets.controls.values import Choice, Control, unwrapped
from napari_regularity.widgets.docks.base import Dock, button
from napari_regularity.widgets.layers.geotiff import open_scene
from napari_regularity.widgets.layers.outputs import is_untouched, results_of
from napari_regularity.widgets.layers.tiffs import has_more_to_tell
from napari_regularity.widgets.state.bench import Bench
from napari_regularity.widgets.state.inputs import NO_IMAGE
from napari_regularity.widgets.workspace import workspace_of


class ImageDock(Dock):
    """Without a `bench` it has one of its own, whose runs start in its `_submit`."""

    def __init__(
        self,
        viewer: Viewer,
        controls: Sequence[Widget],
        options: Sequence[Control],
        bench: Bench | None = None,
    ) -> None:
        viewer = unwrapped(viewer)
        if bench is None:
            bench = workspace_of(viewer).bench_of(self.title)
            bench.serve(self._submit)
        self._bench, self._inputs = bench, bench.inputs
        self._inputs.take_likeliest()
        source = SourceChoices(self._inputs)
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
        super().__init__(viewer, [*inputs, *controls], [source.channel, live, *options], bench)
        for choice in self._drawing_choices():
            choice.convert = partial(source.as_layer, choice)

    def _open(self) -> None:
        self._show_inputs()
        super()._open()
        self._bench.docks.add(self)
        self._on_click(self.run, self._bench.run)
        self._on_click(self.reopen, self._reopen)
        for choice in self._input_choices():
            choice.picked.connect(partial(self._on_input_picked, choice.name))
        self.preview.changed.connect(partial(self._on_input_picked, "preview"))
        self.store.line_edit.changed.connect(self._on_store_typed)
        self._listen(self._inputs.switched, self._on_switched)
        self._listen(self._bench.changed, self._show_inputs)

    @property
    def is_too_large(self) -> bool:
        """Whether a run would have to go to a store."""
        return self._inputs.is_too_large

    def _submit(self, *, clicked: bool) -> None:
        raise NotImplementedError

    def _source_rows(self) -> None:
        for control in (self.image, self.level, self.channel_axis, self.channel):
            self.form.row(control)
        self.form.wide(self.reopen)

    def _drawing_choices(self) -> list[Choice]:
        """Each one's layer is among the inputs' `drawn`, under its name."""
        return [self.mask]

    def _input_choices(self) -> list[Choice]:
        return [self.image, self.level, self.channel_axis, *self._drawing_choices()]

    def _on_input_picked(self, name: str, *_: object) -> None:
        if not self._is_setting:
            self._edit_input(name, self[name].value)

    def _edit_input(self, name: str, value: object) -> None:
        self._inputs.set(name, value)

    def _on_store_typed(self, text: str) -> None:
        if not self._is_setting:
            self._inputs.store = Path(self.store.value) if text.strip() else None

    def _show_inputs(self) -> None:
        inputs = self._inputs
        with self._setting():
            for control in (*self._input_choices(), self.preview):
                with suppress(ValueError):  # as for a level while there is no image
                    control.value = inputs.value_of(control.name)
            self.store.line_edit.value = str(inputs.store or "")
        self.channel.reset_choices()
        self.form.show_row(self.reopen, bool(inputs.image and has_more_to_tell(inputs.image)))
        self._refresh()

    def _refresh(self) -> None:
        whole = self._inputs.whole()
        for control in (self.level, self.channel_axis, self.channel):
            self.form.show_row(control, len(control.choices) > 1)
        self.form.show_row(self.store, bool(whole and whole.needs_store))
        self.run.enabled = whole is not None and not (self._bench.is_clicked and self._runner.job)
        if whole is None:
            self.status.say(NO_IMAGE)

    def reset_choices(self, *_: object) -> None:
        super().reset_choices()
        if not self.is_closed and self in self._bench.docks:
            self._refresh()

    def _reopen(self) -> None:
        plain = self.image.value
        self._inputs.take(open_scene(plain.source.path, self._viewer))
        # In pixels, they would lie elsewhere, and napari would complain of mixed units.
        for layer in (*filter(is_untouched, results_of(self._viewer, plain).values()), plain):
            self._viewer.layers.remove(layer)
        self._viewer.reset_view()

    def _on_switched(self) -> None:
        self.status.say("")

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._bench.attend(self, is_open=not self.is_closed)
        if not self.is_closed:
            self._show_inputs()
