"""The dock “Segment texture”: click, pick, paint, and export."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast

from magicgui.widgets import CheckBox, Label, Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QSizePolicy

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import SUFFIX, is_project
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.files.writers.overlay import OverlayStyle
from napari_regularity.files.writers.table import write_table
from napari_regularity.methods.registry import METHODS, all_options
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import (
    LinkControls,
    estimation_controls,
    segmentation_controls,
)
from napari_regularity.widgets.controls.sources import ColourPicker, layer_choice, truth_choice
from napari_regularity.widgets.controls.status import Activity, HeldQuestion, RecoveryOffer
from napari_regularity.widgets.controls.thumbnails import ThumbnailRow
from napari_regularity.widgets.controls.values import Choice, button, check_box, unwrap_proxy
from napari_regularity.widgets.docks.base import PROJECT_FILES, ProjectActions, open_dock
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.jobs.compare import Variant
from napari_regularity.widgets.jobs.display import region_columns, shown_legend
from napari_regularity.widgets.jobs.export import (
    COPIED,
    cite_segmentation,
    copy_to_clipboard,
    figure_writer,
    labels_writer,
    outlines_writer,
    save_job,
    script,
)
from napari_regularity.widgets.jobs.request import Learning, Mode, TooFewScribblesError
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.composite import (
    composite_layer,
    figure_colours,
    has_had_composite,
    shown_colours,
)
from napari_regularity.widgets.layers.file_metadata import layer_georeference
from napari_regularity.widgets.model.check import get_check
from napari_regularity.widgets.model.painting import paint
from napari_regularity.widgets.model.recovery import recovery_folder
from napari_regularity.widgets.model.workspace import Workspace, get_workspace

_STUDY, _MEASURE = "Texture study", "Measure regions"
_SETTINGS_FILES = "Settings and classes (*.json)"
_COARSE = "They were learned on a coarse level. To use them on others, give the pixel size first."
_HOW_TO_PAINT = "Paint a stroke in one class. Press 2, and paint the next. The result follows."
_BETTER = "The method “from your strokes” learns more from them than this one."
_STAYS = "This is the whole image. It stays until you change a stroke or a setting."
_COMPARISONS = [
    ("the paper's four methods", "paper"),
    ("all methods", "all"),
    ("nine values of smoothness", "smoothness"),
]


class SegmentDock(ProjectActions, ImageDock):
    """The main dock. It edits the viewer's `Workspace`, which the other docks read."""

    title = "Segment texture"

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrap_proxy(napari_viewer)
        workspace = get_workspace(viewer)
        confidence = check_box(
            "confidence", "Add a confidence layer", "Dark where the label is likely wrong."
        )
        probabilities = check_box(
            "probabilities", "Add layers of probabilities", "How likely each painted class is."
        )
        linking = LinkControls(workspace.inputs)
        options = [
            *segmentation_controls(),
            *estimation_controls(),
            confidence,
            probabilities,
            *linking.controls,
        ]
        super().__init__(viewer, _own_controls(workspace), options, workspace.session)
        self._linking, self._saving = linking, self.add_runner()
        self._colouring, self._check = self.add_runner(), get_check(viewer)
        self.splits, self._invitation = ThumbnailRow(), Label()
        self.offer = RecoveryOffer(self._study, self.status.refuse)
        self.question = HeldQuestion(self._study, self.status.refuse)
        self._lay_out()
        for control, action in (
            (self.paint, self._paint),
            (self.apply, workspace.apply_preview),
            (self.table, partial(open_dock, viewer, _MEASURE)),
            (self.study, partial(open_dock, viewer, _STUDY)),
            (self.compare, lambda: workspace.compare(self.vary.value)),
            (self.csv, partial(self._ask_to_export, "regions.csv", self.save_table)),
            (self.geojson, partial(self._ask_to_export, "outlines.geojson", self.save_outlines)),
            (self.geotiff, partial(self._ask_to_export, "labels.tif", self.save_labels)),
            (self.figure, partial(self._ask_to_export, "figure.png", self.save_figure)),
            (self.save, self._ask_to_save),
            (self.load, self._ask_to_load),
            (self.copy_as_python, self._copy_code),
            (self.copy_methods, self._copy_methods),
            (self.restore_defaults, workspace.restore_defaults),
        ):
            self.on_click(control, action)
        self.keep_classes.changed.connect(self._on_keep_toggled)
        self.outlines.changed.connect(workspace.result_model.set_outlined)
        self.colours.changed.connect(self._on_colours_picked)
        self.method.native.activated.connect(self._on_method_picked)
        self.method.picked.connect(partial(self._on_option_changed, "method"))
        self.splits.picked.connect(workspace.pick)
        self.listen(workspace.labelled, self._on_labelled)
        self.listen(workspace.finished, self._on_finished)
        self.listen(workspace.compared, self._on_compared)
        self.listen(self._study.loaded, self._on_project_loaded)
        for signal in (
            workspace.inputs.turned,
            workspace.method_choice.changed,
            workspace.result_model.changed,
            self._study.recovery.changed,
        ):
            self.listen(signal, self._refresh)
        self._open()
        self._colouring.later(self._show_in_colour)

    @property  # type: ignore[misc]
    def orientation(self) -> CheckBox:  # type: ignore[override]
        """The check box, in the place of a Container's direction of layout."""
        return self["orientation"]

    @property
    def result(self) -> Segmentation | None:
        """The segmentation of the last finished run."""
        outcome = self._workspace.outcome
        return outcome.result if outcome else None

    def save_settings(self, path: PathLike) -> None:
        """Save the settings, with the classes if they have been run."""
        save_settings(path, arguments := self._workspace.arguments())
        if "classes" in arguments:
            is_sized = cast(Classes, arguments["classes"]).fitted.origin.pixel_size
            warnings = [_COARSE] if self.level.value and not is_sized else []
            if self._workspace.is_painted:
                warnings.append("Only a project file keeps the strokes.")
            self.status.say(f"Saved the settings and the classes to {Path(path).name}.", warnings)
        else:
            warning = "It holds no classes, since these settings have not been run yet."
            self.status.say(f"Saved the settings to {Path(path).name}.", [warning])

    def load_settings(self, path: PathLike) -> None:
        """Take the settings of a file, and label with its classes if it has any."""
        self._workspace.take_settings(arguments := load_settings(path))
        self.form.unfold("Save and reuse")
        self.status.say(
            f"Loaded the settings{' and the classes' if 'classes' in arguments else ''}."
        )

    def save_table(self, path: PathLike) -> None:
        """Save the result's table as CSV, with a row for each class, and each plane of a stack."""
        columns = region_columns(self._final_outcome(), per_plane=True)
        self._export(lambda path: write_table(path, columns), path)

    def save_outlines(self, path: PathLike) -> None:
        """Save the result's regions as polygons."""
        outcome = self._final_outcome()
        legend = shown_legend(self._viewer, outcome)
        self._export(outlines_writer(outcome, legend, on_map=self.on_map.value), path)

    def save_labels(self, path: PathLike) -> None:
        """Save the result's labels as a TIFF, which is a GeoTIFF for a scene."""
        outcome = self._final_outcome()
        self._export(labels_writer(outcome, shown_legend(self._viewer, outcome)), path)

    def save_figure(self, path: PathLike) -> None:
        """Save the image with the result's outlines or fill, a legend and a scale bar, as a PNG."""
        outcome = self._final_outcome()
        selection, legend = outcome.request.selection, shown_legend(self._viewer, outcome)
        image = next(each for each in self._inputs.known if selection.layer in each.images)
        colours = figure_colours(self._viewer, selection, image.offered())
        style: OverlayStyle = "outlines" if self.outlines.value else "fill"
        self._export(figure_writer(outcome, legend, image.levels(), colours, style), path)

    def _lay_out(self) -> None:
        form = self.form
        form.wide(self.offer)
        form.wide(self.question)
        form.row(self.image)
        self._source_rows(form)
        form.row(self.method)
        form.row(self.n_classes)
        form.wide(self.link_planes)
        form.row(self.store)
        form.beside(self.run, self.apply, self.live, self.outlines)
        form.wide(self._activity)
        form.wide(self.status)
        form.wide(self.splits)
        form.beside(self._invitation, self.paint)
        form.row(self.smoothness)
        form.wide(self.table, self.study, self.compare)
        form.wide(self.csv, self.geojson, self.geotiff, self.figure)
        form.wide(Activity(self.title, self._saving, self.status, "cancel_saving"))
        self.run.native.setStyleSheet("font-weight: bold")
        self.paint.max_width = 70
        self._invitation.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

        more = form.fold("More settings")
        more.row(self.colours)
        more.wide(self.decibels)
        more.wide(self.preview)
        self._option_rows(more, expert=False)
        for control in (self.link_along, self.link_step, self.scribbles, self.mask, self.truth):
            more.row(control)
        more.row(self.min_area)
        more.wide(self.keep_surround)
        more.wide(self.confidence)
        more.wide(self.probabilities)
        more.row(self.vary)

        reuse = form.fold("Save and reuse")
        reuse.wide(self.keep_classes)
        reuse.wide(self.on_map)
        reuse.wide(self.save, self.load)
        reuse.wide(self.copy_as_python, self.copy_methods)
        reuse.wide(self.restore_defaults)

        expert = form.fold("Expert")
        for name in (
            "channel",
            "scales",
            "thresholds",
            "wavelet",
            "gamma",
            "weighting",
            "quantity",
        ):
            expert.row(self[name])
        expert.row(self.link_strength)
        self._option_rows(expert, expert=True)
        expert.wide(self.calibrate)
        expert.wide(self.correct)

    def _option_rows(self, form: Form, *, expert: bool) -> None:
        for name, option in all_options().items():
            if option.expert == expert:
                (form.wide if option.kind == "flag" else form.row)(self[name])

    def _edit(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)

    def _edit_input(self, name: str, value: object) -> None:
        (self._workspace.edit if name == "scribbles" else self._inputs.set)(name, value)

    def _annotation_choices(self) -> list[Choice]:
        return [self.mask, self.scribbles, self.truth]

    def _refresh(self) -> None:
        super()._refresh()
        workspace, method, form = self._workspace, self._workspace.method, self.form
        choice, outcome, whole = workspace.method_choice, workspace.outcome, self._inputs.whole()
        for name, option in all_options().items():
            form.show_row(self[name], option in method.options)
        self._linking.refresh(form, workspace.settings)
        form.show_row(self.thresholds, method.has_thresholds)
        form.show_row(self.probabilities, method.needs_strokes)
        tuned = outcome.classes.fitted.method if method.chooses and outcome else method
        self.smoothness.span(*tuned.smoothness_span)
        form.show_row(self.smoothness, not method.chooses or choice.has_run)
        form.show_row(self.n_classes, not (workspace.is_painted or workspace.learning.applied))
        for line in (self.offer, self.question):
            form.show_row(line, line.follow())
        form.show_row(self.splits, len(choice.splits) > 1)
        self.splits.show_splits(choice.splits, choice.picked, workspace.legend)
        self._invitation.value = _invitation(workspace)
        self.paint.enabled = whole is not None
        self.compare.enabled = self.run.enabled
        self.keep_classes.enabled = bool(outcome or workspace.learning.applied)
        is_on_map = bool(outcome and layer_georeference(outcome.request.selection.layer))
        form.show_row(self.csv, outcome is not None)
        form.show_row(self.on_map, is_on_map)
        form.show_row(self.colours, bool(self._inputs.current and self._inputs.current.has_bands))
        self.geotiff.text = "GeoTIFF…" if is_on_map else "TIFF…"
        with self._setting():
            self.keep_classes.value = workspace.learning.mode is Mode.APPLY
            self.colours.reset_choices()
            with suppress(ValueError):  # its channels have just changed
                self.colours.value = shown_colours(self._viewer, whole.layer) if whole else ()
        self.run.text = "Preview" if self.preview.value else "Segment"
        self.apply.visible = self.preview.value
        self.apply.enabled = workspace.can_apply and self.run.enabled
        self.outlines.visible = outcome is not None

    def _on_switched(self) -> None:
        super()._on_switched()
        self._colouring.later(self._show_in_colour)  # napari may still be adding its layer

    def _show_in_colour(self) -> None:
        current = self._inputs.current
        if current and current.needs_colours and not has_had_composite(current.image):
            current.show_colours(self._viewer)

    def _on_colours_picked(self, colours: tuple[int, ...]) -> None:
        if self._is_setting or (current := self._inputs.current) is None:
            return
        if colours:
            self.attempt(current.show_colours, self._viewer, colours)
        elif (layer := composite_layer(self._viewer, current.image)) is not None:
            self._viewer.layers.remove(layer)

    def _on_labelled(self, outcome: Outcome) -> None:
        self.smoothness.show_chosen(outcome.result.smoothness)
        self.scales.show_chosen(outcome.result.scales)
        self.n_classes.show_chosen(len(outcome.classes.names))

    def _on_finished(self, outcome: Outcome) -> None:
        choice, text, study = self._workspace.method_choice, outcome.summary(), self._study
        warnings = [*outcome.messages(), *study.warnings()]
        picked = choice.splits[choice.picked] if choice.picked else None
        if picked and not (outcome.result.reason or isinstance(picked, Variant)):
            text += f" Split by {picked.text}."
        if outcome.request.is_painted and not METHODS[outcome.result.method].needs_strokes:
            text += f" {_BETTER}"
        if self.preview.value and not outcome.request.selection.is_view:
            text += f" {_STAYS}"
        if study.recovery.error:
            warnings.append(
                f"Save the project: no copy of your strokes is kept. {study.recovery.error}"
            )
        self.status.say(text, warnings)
        if outcome.request.store:
            self._show_inputs()  # the next store has another name

    def _on_compared(self) -> None:
        has_truth = "truth" in self._inputs.annotations
        text = "Click a picture to take its settings."
        self.status.say(f"{text} Under each is its share of wrong pixels." if has_truth else text)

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
        """Choose the smoothness anew, since each method has its own units."""
        self.smoothness.value = None

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._study.recovery.flush()

    def _paint(self) -> None:
        paint(self._workspace)
        open_dock(self._viewer, _STUDY)
        self.status.say(_HOW_TO_PAINT)

    def _final_outcome(self) -> Outcome:
        if (outcome := self._workspace.result_model.up_to_date()) is None:
            raise ValueError("Click Segment first.")
        return outcome

    def _export(self, write: Callable[[Path], None], path: PathLike) -> None:
        if self._saving.is_busy:
            raise ValueError("Another file is still being saved. Wait for it, or cancel it.")
        is_view = self._final_outcome().request.selection.is_view
        warnings = ["It holds the preview only. For all of it, Apply to all."] if is_view else []
        self._saving.start(
            partial(save_job, write, path), lambda text: self.status.say(text, warnings)
        )

    def _ask_to_export(self, suffix: str, save: Callable[[str], None]) -> None:
        name = f"{self._final_outcome().request.selection.layer.name}_{suffix}"
        if path := self.ask_for_file("Save", f"*{Path(suffix).suffix}", name):
            save(path if Path(path).suffix else path + Path(suffix).suffix)

    def _ask_to_save(self) -> None:
        """Ask for a settings file, or first for a project where there are strokes to keep."""
        kinds, suggestion = [_SETTINGS_FILES, PROJECT_FILES], "texture.json"
        if any(entry.is_painted for entry in self._study.entries):
            kinds, suggestion = kinds[::-1], self._project_suggestion()
        if path := self.ask_for_file("Save", ";;".join(kinds), suggestion):
            path += "" if Path(path).suffix else Path(suggestion).suffix
            (self.save_project if is_project(path) else self.save_settings)(path)

    def _ask_to_load(self) -> None:
        if path := self.ask_for_file("Load", f"Settings or a project (*.json *{SUFFIX})"):
            (self.load_project if is_project(path) else self.load_settings)(path)

    def _copy_methods(self) -> None:
        copy_to_clipboard(cite_segmentation(self._final_outcome(), self._check.describe()))
        self.status.say(COPIED)

    def _copy_code(self) -> None:
        outcome = self._workspace.outcome
        if outcome and outcome.request.selection.layer is self.image.value:
            code = script(outcome.request, recovery_folder(), outcome.classes)
        else:
            code = script(self._workspace.request(), recovery_folder())
        copy_to_clipboard(code)
        self.status.say("Copied. Paste it into napari's console.")


def _own_controls(workspace: Workspace) -> list[Widget]:
    inputs = workspace.inputs
    return [
        layer_choice(
            workspace.viewer,
            (Labels, Shapes),
            name="scribbles",
            tooltip="A layer with a few strokes or polygons in each kind of texture of this image. "
            "They set the classes and their numbers.",
        ),
        truth_choice(workspace.viewer),
        ColourPicker(lambda: inputs.current.offered() if inputs.current else ()),
        Choice(
            lambda: _COMPARISONS,
            name="vary",
            label="compare",
            tooltip="What the button Compare runs: methods at their automatic smoothness, or this "
            "method from a quarter of its smoothness to four times it.",
        ),
        check_box(
            "outlines",
            "Outlines",
            "Draw only the borders of the regions, so that the image keeps its own colours.",
            value=workspace.result_model.is_outlined,
        ),
        check_box(
            "on_map",
            "Save outlines on the map",
            "Map coordinates, for QGIS. Unticked, outlines are in pixels, for QuPath.",
            value=True,
        ),
        check_box(
            "keep_classes",
            "Keep these classes",
            "Label other images with the classes of the last result or of the loaded settings, so "
            "that they can be compared. Otherwise each run learns its own.",
        ),
        button("paint", "Paint", "Take a brush and mark examples of each class."),
        button("run", "Segment", "Split the image into regions by texture."),
        button("apply", "Apply to all", "Label the whole image as the preview labels its part."),
        button("table", "Table, plots", "Each class's area, single objects, and all plots."),
        button("study", "Study", "Classes, a folder of images, pixel size, accuracy, the project."),
        button("compare", "Compare", "Show the paper's four methods as pictures to pick from."),
        button("csv", "CSV…", "Save the table of classes, with all its columns."),
        button("geojson", "Outlines…", "Save the regions as polygons, for QGIS or QuPath."),
        button("geotiff", "TIFF…", "Save the labels, with their pixel size and place on the map."),
        button(
            "figure",
            "Figure…",
            "Save the image with its classes, a legend and a scale bar. They are tinted, unless "
            "Outlines is ticked.",
        ),
        button(
            "save", "Save…", "Save the settings and the classes, or the project with its strokes."
        ),
        button("load", "Load…", "Load settings and classes, or a project, that were saved before."),
        button("copy_as_python", "Copy as Python", "Copy the code that gives this result."),
        button("copy_methods", "Copy methods", "Copy a paragraph on this result, for a paper."),
        button("restore_defaults", "Restore defaults", "Reset every setting here."),
    ]


def _invitation(workspace: Workspace) -> str:
    if any(isinstance(split, Variant) for split in workspace.method_choice.splits):
        return "Or show it examples:"
    if len(workspace.method_choice.splits) > 1:
        return "Pick a picture, or show it examples:"
    if workspace.is_painted:
        return "Wrong somewhere? Correct it there:"
    return "Not right? Show it examples:" if workspace.outcome else "Or show it examples:"
