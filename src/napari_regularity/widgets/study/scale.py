"""The tab “Scale”: the pixel size and the frame interval."""

from functools import partial

from magicgui.widgets import LineEdit

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.layers.calibrating import (
    frame_interval_of,
    pixel_size_of,
    time_axis_of,
)
from napari_regularity.widgets.layers.tiffs import georeference_of
from napari_regularity.widgets.state.study import Study
from napari_regularity.widgets.study.panel import Panel
from napari_regularity.widgets.workspace import Workspace


class ScalePanel(Panel):
    title = "Scale"
    hint = "Filled from the file where it says. What you type applies to every image of the folder."

    def __init__(self, workspace: Workspace, study: Study) -> None:
        super().__init__(workspace, study)
        self._size = LineEdit(
            name="pixel_size",
            label="pixel size",
            tooltip="The side of a pixel, with its unit. Areas are then in that unit.",
        )
        self._interval = LineEdit(
            name="frame_interval",
            label="frame interval",
            tooltip="The time from one plane to the next. The table then has each plane's time.",
        )
        self.controls = [self._size, self._interval]
        self._shown = {"pixel_size": "", "frame_interval": ""}

    def lay_out(self, form: Form) -> None:
        for control, example in ((self._size, "0.65 um"), (self._interval, "10 min")):
            control.native.setPlaceholderText(f"unknown; such as {example}")
            control.native.editingFinished.connect(partial(self._apply, control))
            control.changed.connect(partial(self._on_text, control))
            form.row(control)
        form.finish()

    def refresh(self) -> None:
        whole = self.workspace.inputs.whole()
        full = whole and whole.resized(whole.full_shape)
        texts = (pixel_size_of(full), frame_interval_of(full)) if full else ("", "")
        for control, text in zip((self._size, self._interval), texts, strict=True):
            if self._shown[control.name] != text or not control.native.hasFocus():
                self._shown[control.name] = control.value = text
        self._size.enabled = bool(full and georeference_of(full.layer) is None)
        self._interval.enabled = bool(full and time_axis_of(full) is not None)

    def _on_text(self, control: LineEdit, *_: object) -> None:
        if not control.native.isModified():  # set by a script, and not half typed
            self._apply(control)

    def _apply(self, control: LineEdit) -> None:
        if (text := control.value.strip()) != self._shown[control.name]:
            self.host.attempt(partial(self.study.calibrate, **{control.name: text}))
