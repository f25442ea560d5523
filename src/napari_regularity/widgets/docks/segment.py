"""The dock “Segment texture”."""

from functools import partial
from itertools import groupby
from pathlib import Path

from magicgui.widgets import CheckBox, Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QLabel, QWidget

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import SUFFIX, is_project
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.methods.registry import METHODS, SCRIBBLE_METHOD, all_options, methods_with
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import (
    LinkControls,
    check_box,
    estimation_controls,
    segmentation_controls,
)
from napari_regularity.widgets.controls.sources import layer_choice, truth_choice
from napari_regularity.widgets.controls.status import RecoveryOffer
from napari_regularity.widgets.controls.thumbnails import ThumbnailRow
from napari_regularity.widgets.controls.values import Choice, unwrap_proxy
from napari_regularity.widgets.docks.base import PROJECT_FILES, Dock, ProjectActions, button
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.jobs.export import (
    COPIED,
    cite_segmentation,
    copy_to_clipboard,
    script,
)
from napari_regularity.widgets.jobs.request import Learning, Mode, TooFewScribblesError
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.outputs import is_result
from napari_regularity.widgets.model.painting import paint
from napari_regularity.widgets.model.recovery import recovery_folder
from napari_regularity.widgets.model.workspace import Workspace, get_workspace


def own_controls(viewer: Viewer) -> list[Widget]:
    return [
        layer_choice(
            viewer,
            (Labels, Shapes),
            name="scribbles",
            tooltip="A layer with a few strokes or polygons in each kind of texture of this image. "
            "They set the classes and their numbers.",
        ),
        truth_choice(viewer),
        check_box(
            "keep_classes",
            "Keep these classes",
            "Label other images with the classes of the last result or of the loaded settings, so "
            "that they can be compared. Otherwise each run learns its own.",
        ),
        button("paint", "Paint", "Take a brush and mark examples of each class."),
        button("run", "Segment", "Split the image into regions by texture."),
        button("apply", "Apply to all", "Label everything with the classes of the preview."),
        button("table", "Table", "The area and h of each class, to name and to save."),
        button("study", "Study", "Classes, a folder of images, pixel size, accuracy, the project."),
        button("plots", "Plots", "See why: the histogram with its thresholds, and log-log plots."),
        button("compare", "Compare", "Flip through the methods, or through smoothness values."),
        button(
            "save", "Save…", "Save the settings and the classes, or the project with its strokes."
        ),
        button("load", "Load…", "Load settings and classes, or a project, that were saved before."),
        button("copy_as_python", "Copy as Python", "Copy the code that gives this result."),
        button("copy_methods", "Copy methods", "Copy a paragraph on this result, for a paper."),
        button("restore_defaults", "Restore defaults", "Reset every setting here."),
    ]


def lay_out(dock: Dock, activity: QWidget, splits: QWidget, invitation: QLabel) -> None:
    form = dock.form
    for control in (dock.method, dock.n_classes, dock.smoothness):
        form.row(control)
    _option_rows(dock, form, expert=False)
    form.wide(dock.link_planes)
    form.row(dock.link_along)
    form.row(dock.link_step)
    form.row(dock.scribbles)
    form.row(dock.store)
    form.wide(dock.live, dock.preview)
    form.wide(dock.run, dock.apply)
    form.wide(activity)
    form.wide(dock.status)
    form.wide(splits)
    form.beside(invitation, dock.paint)
    form.wide(dock.table, dock.study, dock.plots, dock.compare)
    dock.run.native.setStyleSheet("font-weight: bold")

    more = form.fold("Mask, truth, fragments")
    more.row(dock.mask)
    more.wide(dock.keep_surround)
    for control in (dock.truth, dock.min_area):
        more.row(control)
    more.wide(dock.confidence)

    keep = form.fold("Save and reuse")
    keep.wide(dock.keep_classes)
    keep.wide(dock.save, dock.load)
    keep.wide(dock.copy_as_python, dock.copy_methods)
    keep.wide(dock.restore_defaults)

    expert = form.fold("Expert")
    for name in ("channel", "scales", "thresholds", "wavelet", "gamma", "weighting", "quantity"):
        expert.row(dock[name])
    expert.row(dock.link_strength)
    _option_rows(dock, expert, expert=True)
    expert.wide(dock.calibrate)


def _option_rows(dock: Dock, form: Form, *, expert: bool) -> None:
    """Flags that belong to the same methods share a row, two at a time."""
    options = [option for option in all_options().values() if option.expert == expert]
    for (is_flag, _), run in groupby(options, lambda o: (o.kind == "flag", methods_with(o))):
        controls = [dock[option.name] for option in run]
        for start in range(0, len(controls), 2 if is_flag else 1):
            form.wide(*controls[start : start + 2]) if is_flag else form.row(controls[start])


_STUDY = "Texture study"
_SETTINGS_FILES = "Settings and classes (*.json)"
_COARSE = "They were learned on a coarse level, and suit only images with that pixel size."
_HOW_TO_PAINT = "Paint a stroke in one class. Press 2, and paint the next. The result follows."
_BETTER = "The method {} learns more from strokes than this one."


class SegmentDock(ProjectActions, ImageDock):
    title = "Segment texture"

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrap_proxy(napari_viewer)
        confidence = check_box(
            "confidence", "Add a confidence layer", "Dark where the label is likely wrong."
        )
        options = [*segmentation_controls(), *estimation_controls(), confidence]
        linking = LinkControls(get_workspace(viewer).inputs)
        options += linking.controls
        super().__init__(viewer, own_controls(viewer), options, get_workspace(viewer).session)
        workspace, self._linking = self._workspace, linking
        self.splits, self._invitation = ThumbnailRow(), QLabel()
        self.offer = RecoveryOffer(self._study, self.status.refuse)
        self.form.wide(self.offer)
        self._source_rows(one_channel=False)
        lay_out(self, self._activity, self.splits, self._invitation)
        for control, action in (
            (self.paint, self._paint),
            (self.apply, workspace.apply_preview),
            (self.plots, partial(self._open_dock, "Texture plots")),
            (self.table, partial(self._open_dock, "Region table")),
            (self.study, partial(self._open_dock, _STUDY)),
            (self.compare, partial(self._open_dock, "Compare settings")),
            (self.save, self._ask_to_save),
            (self.load, self._ask_to_load),
            (self.copy_as_python, self._copy),
            (self.copy_methods, self._copy_methods),
            (self.restore_defaults, workspace.restore_defaults),
        ):
            self._on_click(control, action)
        self.keep_classes.changed.connect(self._on_keep_toggled)
        self.method.native.activated.connect(self._on_method_picked)
        self._listen(workspace.labelled, self._on_labelled)
        self._listen(workspace.inputs.turned, self._refresh)
        self._listen(workspace.finished, self._on_finished)
        self._listen(workspace.method_choice.changed, self._refresh)
        self._listen(self._study.recovery.changed, self._refresh)
        self._listen(self._study.loaded, self._on_project_loaded)
        self.method.picked.connect(partial(self._on_option_changed, "method"))
        self.splits.picked.connect(workspace.pick)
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

    def save_settings(self, path: PathLike) -> None:
        save_settings(path, arguments := self._workspace.arguments())
        if "classes" in arguments:
            warnings = [_COARSE] if self.level.value else []
            warnings += (
                ["Only a project file keeps the strokes."] if self._workspace.is_painted else []
            )
            self.status.say(f"Saved the settings and the classes to {Path(path).name}.", warnings)
        else:
            warning = "It holds no classes, since these settings have not been run yet."
            self.status.say(f"Saved the settings to {Path(path).name}.", [warning])

    def load_settings(self, path: PathLike) -> None:
        self._workspace.take_settings(arguments := load_settings(path))
        self.form.unfold("Save and reuse")
        self.status.say(
            f"Loaded the settings{' and the classes' if 'classes' in arguments else ''}."
        )

    def _edit(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)

    def _edit_input(self, name: str, value: object) -> None:
        (self._workspace.edit if name == "scribbles" else self._inputs.set)(name, value)

    def _drawing_choices(self) -> list[Choice]:
        return [self.mask, self.scribbles, self.truth]

    def _refresh(self) -> None:
        super()._refresh()
        workspace, method, form = self._workspace, self._workspace.method, self.form
        for name, option in all_options().items():
            form.show_row(self[name], option in method.options)
        self._linking.refresh(form, workspace.settings)
        form.show_row(self.thresholds, method.has_thresholds)
        self.smoothness.span(*method.smoothness_span)
        choosing = workspace.method_choice
        if method.chooses and workspace.outcome:
            self.smoothness.span(*METHODS[workspace.outcome.result.method].smoothness_span)
        form.show_row(self.smoothness, not method.chooses or choosing.has_run)
        form.show_row(self.n_classes, not workspace.is_painted)
        is_foreign = (each is not None and not is_result(each) for each in self.scribbles.choices)
        form.show_row(self.scribbles, any(is_foreign) or self.scribbles.value is not None)
        form.show_row(self.offer, self.offer.follow())
        form.show_row(self.splits, len(choosing.splits) > 1)
        self.splits.show_splits(choosing.splits, choosing.picked, workspace.brush.legend.colours)
        self._invitation.setText(_invitation(workspace))
        self.paint.enabled = self.image.value is not None
        self.keep_classes.enabled = bool(workspace.outcome or workspace.learning.applied)
        with self._setting():
            self.keep_classes.value = workspace.learning.mode is Mode.APPLY
        self.run.text = "Preview" if self.preview.value else "Segment"
        self.apply.visible = self.preview.value
        self.apply.enabled = workspace.has_preview and self.run.enabled

    def _on_labelled(self, outcome: Outcome) -> None:
        self.smoothness.show_chosen(outcome.result.smoothness)
        self.scales.show_chosen(outcome.result.scales)
        self.n_classes.show_chosen(len(outcome.classes.names))

    def _on_finished(self, outcome: Outcome) -> None:
        choosing, text, study = self._workspace.method_choice, outcome.summary(), self._study
        warnings = [*outcome.messages(), *study.warnings()]
        if choosing.picked and not outcome.result.reason:
            text = f"Split by {choosing.splits[choosing.picked].text}. {text}"
        if outcome.request.is_painted and not METHODS[outcome.result.method].needs_strokes:
            text += f" {_BETTER.format(SCRIBBLE_METHOD)}"
        if study.recovery.error:
            warnings.append(
                f"Save the project: no copy of your strokes is kept. {study.recovery.error}"
            )
        self.status.say(text, warnings)
        if outcome.request.store:
            self._show_inputs()  # the next store has another name

    def _on_failed(self, error: Exception) -> None:
        if isinstance(error, TooFewScribblesError):
            is_painting = self.scribbles.value is not None
            self.status.say(f"{error} {_HOW_TO_PAINT if is_painting else 'Click Paint.'}")
        else:
            super()._on_failed(error)

    def _on_keep_toggled(self, is_ticked: bool) -> None:
        if self._is_setting:
            return
        if is_ticked:
            self._workspace.keep_latest()
        else:
            self._workspace.set_learning(Learning())
        self._refresh()

    def _on_method_picked(self) -> None:
        """Each method has its own units. A script is left to know them."""
        self.smoothness.value = None

    def _paint(self) -> None:
        paint(self._workspace)
        self._open_dock(_STUDY)
        self.status.say(_HOW_TO_PAINT)

    def _ask_to_save(self) -> None:
        """Where there are strokes, the file that keeps them comes first."""
        kinds, suggestion = [_SETTINGS_FILES, PROJECT_FILES], "texture.json"
        if any(entry.is_painted for entry in self._study.entries):
            kinds, suggestion = kinds[::-1], self._project_suggestion()
        if path := self._ask_for_file("Save", ";;".join(kinds), suggestion):
            path += "" if Path(path).suffix else Path(suggestion).suffix
            (self.save_project if is_project(path) else self.save_settings)(path)

    def _ask_to_load(self) -> None:
        if path := self._ask_for_file("Load", f"Settings or a project (*.json *{SUFFIX})"):
            (self.load_project if is_project(path) else self.load_settings)(path)

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._study.recovery.flush()

    def _copy_methods(self) -> None:
        if (outcome := self._workspace.outcome) is None:
            raise ValueError("Click Segment first.")
        copy_to_clipboard(cite_segmentation(outcome))
        self.status.say(COPIED)

    def _copy(self) -> None:
        outcome = self._workspace.outcome
        if outcome and outcome.request.selection.layer is self.image.value:
            code = script(outcome.request, recovery_folder(), outcome.classes)
        else:
            code = script(self._workspace.request(), recovery_folder())
        copy_to_clipboard(code)
        self.status.say("Copied. Paste it into napari's console.")


def _invitation(workspace: Workspace) -> str:
    if workspace.is_painted:
        return "Wrong somewhere? Correct it there:"
    if len(workspace.method_choice.splits) > 1:
        return "Pick a picture, or show it examples:"
    return "Not right? Show it examples:" if workspace.outcome else "Or show it examples:"
