"""The base of the docks that work on an image: controls for the inputs of their session."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from magicgui.types import FileDialogMode
from magicgui.widgets import Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import path_control
from napari_regularity.widgets.controls.sources import SourceChoices, layer_choice
from napari_regularity.widgets.controls.values import (
    Choice,
    Control,
    button,
    check_box,
    unwrap_proxy,
)
from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.layers.file_metadata import (
    has_unread_metadata,
    is_misread,
    layer_georeference,
)
from napari_regularity.widgets.model.inputs import NO_IMAGE
from napari_regularity.widgets.model.opening import reopen
from napari_regularity.widgets.model.session import LiveSession
from napari_regularity.widgets.model.workspace import get_workspace


class ImageDock(Dock):
    """A dock with controls for an image, its channels and its mask.

    Without a `session` it gets one of its own, whose runs start in `_submit`.
    """

    def __init__(
        self,
        viewer: Viewer,
        controls: Sequence[Widget],
        options: Sequence[Control],
        session: LiveSession | None = None,
    ) -> None:
        viewer = unwrap_proxy(viewer)
        if session is None:
            workspace = get_workspace(viewer)
            values = workspace.values_of(self.title)
            session = LiveSession(workspace.inputs_of(self.title), values, self._submit)
        self._session, self._inputs = session, session.inputs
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
            "The file states a pixel size, a place or nodata that napari has not read. Results "
            "use them already; this makes the viewer show them too.",
        )
        live = check_box("live", "Live", "Update the result whenever something changes.")
        preview = check_box(
            "preview",
            "Preview what I see",
            "Work only on the visible part of the current plane, which is quick on any image.",
        )
        decibels = check_box(
            "decibels",
            "dB, for radar",
            "Take 10 log10 of each channel first, as for radar backscatter.",
        )
        channels = [source.channel_axis, source.bands, decibels]
        inputs = [source.image, source.level, *channels, mask, store, preview, reopen]
        super().__init__(viewer, [*inputs, *controls], [source.channel, live, *options], session)
        for choice in self._annotation_choices():
            choice.convert = partial(source.as_layer, choice)

    def _open(self) -> None:
        self._show_inputs()
        super()._open()
        self._session.docks.add(self)
        self.on_click(self.run, self._run)
        self.on_click(self.reopen, self._reopen)
        for choice in self._input_choices():
            choice.picked.connect(partial(self._on_input_picked, choice.name))
        for control in (self.preview, self.bands, self.decibels):
            control.changed.connect(partial(self._on_input_picked, control.name))
        self.store.line_edit.changed.connect(self._on_store_typed)
        self.listen(self._inputs.switched, self._on_switched)
        self.listen(self._inputs.changed, self._show_inputs)
        self.listen(self._session.changed, self._refresh)

    def _submit(self) -> None:
        raise NotImplementedError

    def _source_rows(self, form: Form) -> None:
        """Add the rows that say which pixels to use, less those that are rarely needed."""
        form.row(self.level)
        form.row(self.channel_axis, self.bands)
        form.wide(self.reopen)

    def _show_row(self, control: Widget, is_shown: bool) -> None:
        self.form.show_row(control, is_shown)

    def _annotation_choices(self) -> list[Choice]:
        """Return the lists whose layers are among the inputs' `annotations`, under their names."""
        return [self.mask]

    def _input_choices(self) -> list[Choice]:
        return [self.image, self.level, self.channel_axis, *self._annotation_choices()]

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
            for control in (*self._input_choices(), self.preview, self.bands, self.decibels):
                with suppress(ValueError):  # as for a level while there is no image
                    control.value = inputs.value_of(control.name)
            self.store.line_edit.value = str(inputs.store or "")
        self.channel.reset_choices()
        current = inputs.current
        is_better = current and (current.is_sideways or has_unread_metadata(current.image))
        self._show_row(self.reopen, bool(is_better))
        self._refresh()

    def _refresh(self) -> None:
        whole = self._inputs.whole()
        for control in (self.level, self.channel):
            self._show_row(control, len(control.choices) > 1)
        # Colours are rarely picked from, and a lone band is rarely radar unless it is on a map.
        current = self._inputs.current
        has_bands = bool(current and (current.has_bands or current.picked))
        is_scene = bool(whole and (whole.decibels or layer_georeference(whole.layer)))
        self._show_row(self.channel_axis, has_bands or len(self.channel_axis.choices) > 1)
        self.bands.visible = has_bands
        self._show_row(self.decibels, has_bands or is_scene)
        self._show_row(self.store, bool(whole and whole.needs_store))
        self.run.enabled = whole is not None and not (self._session.is_clicked and self.runner.job)
        if whole is None:
            self.status.say(NO_IMAGE)

    def reset_choices(self, *_: object) -> None:
        """Refresh the lists of layers, and the choices in them."""
        super().reset_choices()
        if not self.is_closed and self in self._session.docks:
            self._show_inputs()  # a study's scribbles enter the viewer after their image

    def _run(self) -> None:
        current = self._inputs.current
        if current and (is_misread(current.image) or current.is_sideways):
            self._reopen()
        self._session.run()

    def _reopen(self) -> None:
        reopen(self._inputs)

    def _on_switched(self) -> None:
        self.status.say("")

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._session.attend(self, is_open=not self.is_closed)
        if not self.is_closed:
            self._show_inputs()
