"""The dock “Texture study”."""

from collections.abc import Callable
from functools import partial

from napari.layers import Labels
from napari.viewer import Viewer

from napari_regularity.batch.outputs import RunSummary
from napari_regularity.batch.plan import WouldOverwriteError
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import SUFFIX, is_project
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.measurement.regions import Table
from napari_regularity.pipeline.classes import check_colour
from napari_regularity.widgets.controls.form import Form, make_tabs
from napari_regularity.widgets.controls.values import button, unwrap_proxy
from napari_regularity.widgets.docks.base import PROJECT_FILES, ProjectActions
from napari_regularity.widgets.docks.study_accuracy import AccuracyPanel
from napari_regularity.widgets.docks.study_images import ImagesPanel, RunPanel
from napari_regularity.widgets.docks.study_tabs import (
    ClassesPanel,
    Panel,
    ScalePanel,
)
from napari_regularity.widgets.jobs.request import TooFewScribblesError
from napari_regularity.widgets.model.check import get_check
from napari_regularity.widgets.model.painting import add_polygons, paint
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace


class StudyDock(ProjectActions):
    """Tabs for the classes, the images, the folder run, the scale and the accuracy."""

    title, tab = "Texture study", "Study"

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrap_proxy(napari_viewer)
        workspace, study = get_workspace(viewer), get_study(viewer)
        self._check = get_check(viewer)
        if workspace.inputs.image is None:
            workspace.inputs.take_likeliest()
        self._classes, self._images = ClassesPanel(workspace, study), ImagesPanel(workspace, study)
        self._folder, self._accuracy = RunPanel(workspace, study), AccuracyPanel(workspace, study)
        scale = ScalePanel(workspace, study)
        self._panels = [self._classes, self._images, self._folder, scale, self._accuracy]
        steps = [
            button("previous", "◀", "Open the image before this one in the list."),
            button("next", "▶", "Open the next image in the list, and label it."),
        ]
        project = [
            button("load", "Open project…", "Open a project: its images, strokes and classes."),
            button(
                "save", "Save project…", "Save the images' paths, strokes, classes and settings."
            ),
        ]
        controls = [*steps, *project, *(c for panel in self._panels for c in panel.controls)]
        super().__init__(viewer, controls, self._folder.options)
        self.class_list, self.image_list = self._classes.table, self._images.table
        self.confusion, self.tabs = self._accuracy.table, make_tabs(steps)
        self._watched: Labels | None = None  # the scribbles, whose selected label the list shows
        for panel in self._panels:
            panel.dock = self
            panel.lay_out(form := Form(margin=2))
            self.tabs.addTab(form, panel.title)
        for control, by in zip(steps, (-1, 1), strict=True):
            control.native.setFixedWidth(26)
            self.on_click(control, partial(study.step, by))
        self.form.wide(self.tabs, stretch=1)
        for row in ([self._activity], [self.status], project):
            self.form.wide(*row)
        self.on_click(self.load, self._ask_to_open_project)
        self.on_click(self.save, self._ask_to_save_project)
        self.on_click(self.run_all, partial(self._show_panel, self._folder))
        self.tabs.currentChanged.connect(self._on_tab_changed)
        self._folder.finished.connect(self._on_folder_finished)
        self._images.opened.connect(self._folder.prepare_correction)
        for signal in (
            workspace.session.changed,
            workspace.brush.changed,
            workspace.result_model.changed,
            study.changed,
        ):
            self.listen(signal, self._refresh)
        self.listen(study.loaded, self._on_project_loaded)
        self.listen(workspace.session.runner.failed, self._on_run_failed)
        for runner in (self._check.runner, self._check.cutting):
            self.listen(runner.failed, self._on_failed)
        self._open()
        self._explain()

    @property
    def busy(self) -> bool:
        """Whether a job of this dock, or a segmentation, is under way or about to start."""
        runners = self._workspace.session.runner, self._check.runner, self._check.cutting
        return super().busy or any(runner.is_busy for runner in runners)

    @property
    def report(self) -> Assessment | None:
        """The accuracy that is shown."""
        return self._accuracy.report

    @property
    def shares(self) -> Table | None:
        """The table of `estimate_shares` from the points that have been answered."""
        return self._check.shares

    @property
    def summary(self) -> RunSummary | None:
        """The outcome of the latest folder run."""
        return self._folder.summary

    def set_class(self, label: int, name: str | None = None, colour: str | None = None) -> None:
        """Add a class to the list, or change its name or its colour, given as ``"#rrggbb"``."""
        if label not in range(1, 256):
            raise ValueError(f"A label must be a whole number from 1 to 255, not {label!r}.")
        name = self._workspace.legend.name(label) if name is None else name or default_name(label)
        colours = {} if colour is None else {label: check_colour(colour)}
        self._workspace.edit_legend(Legend({label: name}, colours))

    def paint(self, label: int) -> None:
        """Hand over the brush, with this class."""
        paint(self._workspace, label)

    def add_polygons(self, path: PathLike) -> None:
        """Add the polygons of a file to the strokes."""
        add_polygons(self._workspace, path)

    def open_folder(self, path: PathLike) -> None:
        """List the images of a folder, and open the first."""
        self._study.open_folder(path)

    def open_truth(self, path: PathLike) -> None:
        """Open a picture of labels or a file of polygons as the truth."""
        self._accuracy.open_truth(path)

    def save_accuracy(self, path: PathLike) -> None:
        """Save the corrected shares, or with a truth the confusion matrix, as CSV."""
        self._accuracy.export(path)

    def attempt(self, action: Callable[..., object], *arguments: object) -> None:
        """Do what the user has asked for, after clearing the last refusal."""
        if self.status.is_refusal:
            self._explain()
        super().attempt(action, *arguments)

    def _refresh(self) -> None:
        for panel in self._panels:
            panel.refresh()
        self.previous.enabled = self.next.enabled = len(self._study.entries) > 1
        layer = self._workspace.inputs.annotations.get("scribbles")
        if isinstance(layer, Labels) and layer is not self._watched:
            self._watched = layer
            layer.events.selected_label.connect(self._on_label_selected)

    def _show_panel(self, panel: Panel) -> None:
        self.tabs.setCurrentIndex(self._panels.index(panel))

    def _explain(self) -> None:
        text, warnings = self._panels[self.tabs.currentIndex()].message()
        self.status.say(text, [*warnings, *self._study.warnings()])

    def _on_tab_changed(self) -> None:
        self._check.stop()
        self._check.follow()  # The tab Run may name another folder of results.
        self._explain()

    def _on_label_selected(self) -> None:
        if not self.is_closed:
            self._classes.refresh()

    def _on_folder_finished(self) -> None:
        self._show_panel(self._images)
        self.status.say(*self._folder.message())

    def _on_run_failed(self, error: Exception) -> None:
        if self._workspace.session.docks <= {self}:  # or else “Segment texture” says it
            self._on_failed(error)

    def _on_failed(self, error: Exception) -> None:
        if isinstance(error, TooFewScribblesError):
            self.status.say(str(error))
        elif isinstance(error, WouldOverwriteError):
            self.status.refuse(ValueError(f"{error} Choose another folder, or tick Overwrite."))
        else:
            super()._on_failed(error)

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._workspace.session.attend(self, is_open=not self.is_closed)
        self._check.stop()
        self._study.recovery.flush()

    def _ask_to_save_project(self) -> None:
        if path := self.ask_for_file("Save the project", PROJECT_FILES, self._project_suggestion()):
            self.save_project(path if is_project(path) else path + SUFFIX)

    def _ask_to_open_project(self) -> None:
        if path := self.ask_for_file("Open a project", PROJECT_FILES):
            self.load_project(path)
