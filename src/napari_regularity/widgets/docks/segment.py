"""The dock “Segment texture”."""

from functools import partial
from pathlib import Path

from magicgui.widgets import CheckBox
from napari.viewer import Viewer
from qtpy.QtWidgets import QApplication

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.settings import save_settings
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS, all_options
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.widgets.controls.options import (
    check_box,
    estimation_controls,
    segmentation_controls,
)
from napari_regularity.widgets.controls.values import Choice, unwrapped
from napari_regularity.widgets.docks import segment_form
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.layers.scribbling import new_scribbles, take_brush
from napari_regularity.widgets.run import snippet
from napari_regularity.widgets.run.outcome import Outcome, TooFewStrokes
from napari_regularity.widgets.run.request import Request
from napari_regularity.widgets.workspace import workspace_of

_SETTINGS_FILES = "Settings (*.json)"
_COARSE = "They were learned on a coarse level, and suit only images with that pixel size."
_HOW_TO_PAINT = (
    "Paint a stroke in one texture. Raise “label” in the layer controls, and paint the next. "
    "The result follows each stroke."
)


class SegmentDock(ImageDock):
    title = "Segment texture"

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrapped(napari_viewer)
        confidence = check_box(
            "confidence", "Add a confidence layer", "Dark where the label is likely wrong."
        )
        options = [*segmentation_controls(), *estimation_controls(), confidence]
        super().__init__(viewer, segment_form.own_controls(viewer), options, workspace_of(viewer))
        workspace = self._workspace
        self._source_rows()
        segment_form.lay_out(self, self._activity)
        for control, action in (
            (self.paint, self._paint),
            (self.apply, workspace.apply_preview),
            (self.plots, partial(self._open_dock, "Texture plots")),
            (self.table, partial(self._open_dock, "Region table")),
            (self.compare, partial(self._open_dock, "Compare settings")),
            (self.save, self._ask_to_save),
            (self.load, self._ask_to_load),
            (self.copy_as_python, self._copy),
            (self.restore_defaults, self._restore_defaults),
        ):
            self._on_click(control, action)
        self.keep_classes.changed.connect(self._on_keep_toggled)
        self.method.native.activated.connect(self._on_method_picked)
        self._listen(workspace.labelled, self._on_labelled)
        self._listen(workspace.finished, self._on_finished)
        self._open()

    @property  # type: ignore[misc]
    def orientation(self) -> CheckBox:  # type: ignore[override]
        """The check box, in the place of a Container's direction of layout."""
        return self["orientation"]

    @property
    def result(self) -> Segmentation | None:
        """That of the last finished run."""
        outcome = self._workspace.outcome
        return outcome.result if outcome else None

    def settings(self, **changes: object) -> Settings:
        """Those of the controls that apply to the method."""
        return self._workspace.settings_in_use(**changes)

    def request(self, *, whole: bool = False) -> Request[Settings]:
        return self._workspace.request(whole=whole)

    def arguments(self) -> dict[str, object]:
        """The settings as arguments of `segment`, with the classes if they belong to them."""
        return self._workspace.arguments()

    def save_settings(self, path: PathLike) -> None:
        save_settings(path, arguments := self.arguments())
        if "classes" in arguments:
            doubts = [_COARSE] if self.level.value else []
            self.status.say(f"Saved the settings and the classes to {Path(path).name}.", doubts)
        else:
            doubt = "It holds no classes, since these settings have not been run yet."
            self.status.say(f"Saved the settings to {Path(path).name}.", [doubt])

    def load_settings(self, path: PathLike) -> None:
        self._workspace.load_settings(path)
        self.form.unfold("Save and reuse")
        self.status.say(f"Loaded the settings{' and the classes' if self._workspace.kept else ''}.")

    def update_result(self) -> None:
        """Run again with what has changed, whether or not `live` is ticked."""
        self._workspace.update_soon()

    def _edit(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)

    def _edit_input(self, name: str, value: object) -> None:
        (self._workspace.edit if name == "scribbles" else self._inputs.set)(name, value)

    def _drawing_choices(self) -> list[Choice]:
        return [self.mask, self.scribbles, self.truth]

    def _refresh(self) -> None:
        super()._refresh()
        workspace, method, form = self._workspace, METHODS[self.method.value], self.form
        for name, option in all_options().items():
            form.show_row(self[name], option in method.options)
        form.show_row(self.thresholds, method.has_thresholds)
        self.smoothness.span(*method.smoothness_span)
        form.show_row(self.n_classes, self.scribbles.value is None)
        self.paint.enabled = self.image.value is not None
        self.keep_classes.enabled = bool(workspace.outcome or workspace.kept)
        with self._setting():
            self.keep_classes.value = workspace.kept is not None
        self.run.text = "Preview" if self.preview.value else "Segment"
        self.apply.visible = self.preview.value
        self.apply.enabled = workspace.has_preview and self.run.enabled

    def _on_labelled(self, outcome: Outcome) -> None:
        self.smoothness.show_chosen(outcome.result.smoothness)
        self.scales.show_chosen(outcome.result.scales)
        self.n_classes.show_chosen(len(outcome.classes.names))

    def _on_finished(self, outcome: Outcome) -> None:
        self.status.say(outcome.summary(), [*outcome.notes, *outcome.warnings])
        self._show_inputs()

    def _on_failed(self, error: Exception) -> None:
        if isinstance(error, TooFewStrokes):
            self.status.say(f"{_HOW_TO_PAINT} {error}")
        else:
            super()._on_failed(error)

    def _on_keep_toggled(self, is_ticked: bool) -> None:
        if not self._is_setting:
            self._workspace.keep_latest() if is_ticked else self._workspace.keep(None)
            self._refresh()

    def _on_method_picked(self) -> None:
        """Each method has its own units. A script is left to know them."""
        self.smoothness.value = None

    def _paint(self) -> None:
        if self.scribbles.value is None and (whole := self._inputs.whole()):
            self.scribbles.value = self._viewer.add_layer(new_scribbles(whole))
        take_brush(self._viewer, self.scribbles.value)
        self.live.value = True
        self._runner.forget_later()
        self.status.say(_HOW_TO_PAINT)

    def _ask_to_save(self) -> None:
        if path := self._ask_for_file("Save settings", _SETTINGS_FILES, "texture.json"):
            self.save_settings(path)

    def _ask_to_load(self) -> None:
        if path := self._ask_for_file("Load settings", _SETTINGS_FILES):
            self.load_settings(path)

    def _copy(self) -> None:
        outcome = self._workspace.outcome
        is_shown = outcome and outcome.request.selection.layer is self.image.value
        request = outcome.request if outcome and is_shown else self.request()
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(snippet.script(request))
        self.status.say("Copied. Paste it into napari's console.")

    def _restore_defaults(self) -> None:
        self._workspace.keep(None, self._values.defaults | {"live": self.live.value})
