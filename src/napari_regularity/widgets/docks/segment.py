"""The dock “Segment texture”."""

from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication

from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.methods.arguments import arguments_of, names_used_by, settings_from
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS, all_options
from napari_regularity.pipeline.classes import ADJUSTABLE
from napari_regularity.widgets.controls.options import (
    check_box,
    estimation_controls,
    segmentation_controls,
)
from napari_regularity.widgets.controls.values import Choice, unwrapped
from napari_regularity.widgets.docks import segment_form
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.layers.scribbling import new_scribbles, take_brush
from napari_regularity.widgets.run import showing, snippet
from napari_regularity.widgets.run.outcome import Outcome, TooFewStrokes, named, segmenting
from napari_regularity.widgets.run.request import Kept, Pipelines, Request

_SETTINGS_FILES = "Settings (*.json)"
_SPARED = "You have painted on {}, so it is kept, hidden, and this result is in a new layer."
_COARSE = "They were learned on a coarse level, and suit only images with that pixel size."
_HOW_TO_PAINT = (
    "Paint a stroke in one texture. Raise “label” in the layer controls, and paint the next. "
    "The result follows each stroke."
)


class SegmentDock(ImageDock):
    title = "Segment texture"

    def __init__(self, napari_viewer: Any) -> None:
        confidence = check_box(
            "confidence", "Add a confidence layer", "Dark where the label is likely wrong."
        )
        options = [*segmentation_controls(), *estimation_controls(), confidence]
        controls = segment_form.own_controls(unwrapped(napari_viewer))
        super().__init__(napari_viewer, controls, options)
        self._shown: Outcome | None = None  # its labels are shown, and the rest is to come
        self._notes: list[str] = []
        self._source_rows()
        segment_form.lay_out(self, self._activity)
        self.keep_classes.value = self._workspace.kept is not None
        for control, action in (
            (self.paint, self._paint),
            (self.apply, self._apply),
            (self.plots, partial(self._open_dock, "Texture plots")),
            (self.table, partial(self._open_dock, "Region table")),
            (self.compare, partial(self._open_dock, "Compare settings")),
            (self.save, self._ask_to_save),
            (self.load, self._ask_to_load),
            (self.copy_as_python, self._copy),
            (self.restore_defaults, self._restore_defaults),
        ):
            self._on_click(control, action)
        for name in arguments_of(Settings()):
            self._options[name].changed.connect(partial(self._on_setting_changed, name))
        self.scribbles.changed.connect(partial(self._on_setting_changed, "scribbles"))
        self.keep_classes.changed.connect(self._on_keep_toggled)
        self.method.native.activated.connect(self._on_method_picked)
        self._open()
        self._workspace.segment_dock = self

    @property  # type: ignore[misc]
    def orientation(self) -> Any:
        """The check box, in the place of a Container's direction of layout."""
        return self._options["orientation"]

    @property
    def result(self) -> Any:
        """The `Segmentation` of the last finished run, or None."""
        return self._workspace.outcome and self._workspace.outcome.result

    def settings(self, **changes: Any) -> Settings:
        """Those of the controls that apply to the method, and to the classes if they are kept."""
        values = self.options_in_use() | changes
        names = names_used_by(values["method"])
        if self.scribbles.value is not None or (values["thresholds"] and "thresholds" in names):
            names.remove("n_classes")
        return settings_from(**{name: values[name] for name in names})

    def request(self, *, whole: bool = False) -> Request:
        drawn = {"scribbles": self.scribbles.value, "truth": self.truth.value}
        request = self._request(self.settings(), whole=whole, **drawn)
        names = dict(self._workspace.names)
        return replace(
            request, kept=self._workspace.kept, names=names, confidence=self.confidence.value
        )

    def arguments(self) -> dict[str, Any]:
        """The settings as arguments of `segment`, with the classes if they belong to them."""
        outcome, kept, settings = self._workspace.outcome, self._workspace.kept, self.settings()
        if (
            outcome
            and outcome.request.settings == settings
            and kept in (None, outcome.request.kept)
        ):
            return outcome.arguments
        return arguments_of(settings) | (
            {"classes": named(kept.classes, self._workspace.names)} if kept else {}
        )

    def save_settings(self, path: str | PathLike[str]) -> None:
        save_settings(path, arguments := self.arguments())
        if "classes" in arguments:
            doubts = [_COARSE] if self.level.value else []
            self.status.say(f"Saved the settings and the classes to {Path(path).name}.", doubts)
        else:
            doubt = "It holds no classes, since these settings have not been run yet."
            self.status.say(f"Saved the settings to {Path(path).name}.", [doubt])

    def load_settings(self, path: str | PathLike[str]) -> None:
        arguments = load_settings(path)
        if (classes := arguments.pop("classes", None)) is not None:
            arguments = arguments_of(classes._learned.settings_under(**arguments))
        self.channel.value = arguments.get("channel")  # the one that may not suit this image
        self.set_options(
            {name: self._defaults[name] for name in arguments_of(Settings())} | arguments
        )
        self.scribbles.value = None
        code = f"classes = load_settings({str(Path(path).absolute())!r})['classes']"
        self._keep(classes and Kept(classes, code))
        self._workspace.names = {}
        self.form.unfold("Save and reuse")
        self.status.say(f"Loaded the settings{' and the classes' if classes else ''}.")

    def update_result(self) -> None:
        """Run again with what has changed, whether or not `live` is ticked."""
        self._update_soon()

    def _submit(self, *, clicked: bool, request: Request | None = None) -> None:
        request = request or self.request()
        self._launch(request, partial(segmenting, labels_first=not clicked), self._show)

    def _apply(self) -> None:
        preview = self._workspace.outcome
        if not self._has_preview or preview is None:
            raise ValueError("Make a preview first: tick “Preview what I see” and click Segment.")
        request = self.request(whole=True)
        request = replace(request, settings=preview.request.settings, kept=_kept_from(preview))
        self._is_clicked, self._pipelines = True, Pipelines()
        self._submit(clicked=True, request=request)

    def _show(self, outcome: Outcome) -> None:
        viewer, request, before = self._viewer, outcome.request, self._shown
        record = self._record(request, **outcome.record())
        if before is None or before.labels is not outcome.labels:
            inputs = [choice.value for choice in self._drawing_choices()]
            earlier = showing.labels_layer(viewer, outcome)
            layer = showing.show_labels(viewer, outcome, record, inputs, self.scribbles.value)
            is_spared = earlier not in (None, layer, *inputs) and (
                earlier.ndim,
                earlier.multiscale,
            ) == (layer.ndim, layer.multiscale)
            self._notes = [_SPARED.format(earlier.name)] if is_spared else []
            showing.bring_forward(viewer, outcome, insist=self._is_clicked)
            self.smoothness.show_chosen(outcome.result.smoothness)
            self.scales.show_chosen(outcome.result.scales)
            self.n_classes.show_chosen(len(outcome.classes.names))
        self._shown = None if outcome.is_complete else outcome
        if outcome.is_complete:
            showing.show_details(viewer, outcome, record)
            self.status.say(outcome.summary(), [*self._notes, *outcome.warnings])
            self._workspace.post(outcome)
            if request.store:
                self._suggest_store()

    def _on_failed(self, error: Exception) -> None:
        if isinstance(error, TooFewStrokes):
            self.status.say(f"{_HOW_TO_PAINT} {error}")
        else:
            super()._on_failed(error)

    def _refresh(self) -> None:
        super()._refresh()
        method, form = METHODS[self.method.value], self.form
        for name, option in all_options().items():
            form.show_row(self._options[name], option in method.options)
        form.show_row(self.thresholds, method.has_thresholds)
        self.smoothness.span(*method.smoothness_span)
        form.show_row(self.n_classes, self.scribbles.value is None)
        self.paint.enabled = self.image.value is not None
        self.keep_classes.enabled = bool(self._workspace.outcome or self._workspace.kept)
        self.run.text = "Preview" if self.preview.value else "Segment"
        self.apply.visible = self.preview.value
        self.apply.enabled = self._has_preview and self.run.enabled

    @property
    def _has_preview(self) -> bool:
        selection = self._workspace.outcome and self._workspace.outcome.request.selection
        return bool(selection and selection.is_view and selection.layer is self.image.value)

    def _drawing_choices(self) -> list[Choice]:
        return [self.mask, self.scribbles, self.truth]

    def _follow(self, layer: Any) -> None:
        outcome = self._workspace.outcome
        if (
            self._workspace.kept is None
            and outcome
            and layer is not outcome.request.selection.layer
        ):
            self.thresholds.value, self._workspace.names = None, {}
        super()._follow(layer)

    def _keep(self, kept: Kept | None) -> None:
        self._workspace.kept = kept
        with self._setting():
            self.keep_classes.value = kept is not None
        self._on_changed()

    def _on_keep_toggled(self, is_ticked: bool) -> None:
        if not self._is_setting:
            outcome = self._workspace.outcome if is_ticked else None
            if outcome:
                self.set_options(outcome.arguments)
                self.scribbles.value = None
            self._keep(_kept_from(outcome) if outcome else None)

    def _on_setting_changed(self, name: str, *_: Any) -> None:
        if self._is_setting:
            return
        if self._workspace.kept and name not in ADJUSTABLE:
            self._keep(None)
        if name in ("n_classes", "scribbles", "calibrate"):
            self.set_options({"thresholds": None})

    def _on_method_picked(self) -> None:
        """Each method has its own units. A script is left to know them."""
        self.smoothness.value = None

    def _paint(self) -> None:
        if self.scribbles.value is None and (whole := self._source.whole()):
            self.scribbles.value = self._viewer.add_layer(new_scribbles(whole))
        take_brush(self._viewer, self.scribbles.value)
        self.live.value = True
        self._soon.stop()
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
        self.set_options(self._defaults | {"live": self.live.value})
        self._keep(None)


def _kept_from(outcome: Outcome) -> Kept:
    return Kept(outcome.classes, snippet.statements(outcome.request) + "\nclasses = result.classes")
