"""The dock “Texture study”."""

from collections.abc import Callable
from functools import partial

from napari.layers import Labels
from napari.viewer import Viewer
from qtpy.QtWidgets import QHBoxLayout, QTabWidget, QWidget

from napari_regularity.files.atomic import PathLike
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.pipeline.classes import check_colour
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.values import unwrap_proxy
from napari_regularity.widgets.docks.base import ProjectActions, ResultDock, button
from napari_regularity.widgets.docks.study_tabs import (
    AccuracyPanel,
    ClassesPanel,
    ImagesPanel,
    ScalePanel,
)
from napari_regularity.widgets.jobs.request import TooFewScribblesError
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.model.painting import add_polygons, paint
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace


class StudyDock(ProjectActions, ResultDock):
    title = "Texture study"

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrap_proxy(napari_viewer)
        workspace, study = get_workspace(viewer), get_study(viewer)
        if workspace.inputs.image is None:
            workspace.inputs.take_likeliest()
        self._classes, self._images = ClassesPanel(workspace, study), ImagesPanel(workspace, study)
        self._accuracy = AccuracyPanel(workspace, study)
        self._panels = [self._classes, self._images, ScalePanel(workspace, study), self._accuracy]
        own = [
            button("previous", "◀", "Open the image before this one in the list."),
            button("next", "▶", "Open the next image in the list, and label it."),
            button("load", "Open project…", "Open a project: its images, strokes and classes."),
            button(
                "save", "Save project…", "Save the images' paths, strokes, classes and settings."
            ),
        ]
        super().__init__(viewer, [*own, *(c for panel in self._panels for c in panel.controls)])
        self.runner, self.tabs, steps = self._runner, QTabWidget(), QWidget()
        self.class_list, self.image_list = self._classes.table, self._images.table
        self.confusion = self._accuracy.table
        self._held: Labels | None = None
        for panel in self._panels:
            panel.host = self
            panel.lay_out(form := Form(margin=3))
            self.tabs.addTab(form, panel.title)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 5px; margin: 0 }")
        row = QHBoxLayout(steps)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(2)
        for control, by in ((self.previous, -1), (self.next, 1)):
            control.native.setFixedWidth(30)
            row.addWidget(control.native)
            self._on_click(control, partial(study.step, by))
        self.tabs.setCornerWidget(steps)
        self.form.wide(self.tabs, stretch=1, least=156)
        for controls in ([self._activity], [self.status], [self.load, self.save]):
            self.form.wide(*controls)
        self._on_click(self.load, self._ask_to_open_project)
        self._on_click(self.save, self._ask_to_save_project)
        self._on_click(self.run_all, partial(self._open_dock, "Segment folder"))
        self.tabs.currentChanged.connect(self._explain)
        for signal in (workspace.session.changed, workspace.brush.changed, study.changed):
            self._listen(signal, self._show_all)
        self._listen(study.loaded, self._on_project_loaded)
        self._open()
        self._explain()

    @property
    def busy(self) -> bool:
        return super().busy or self._workspace.session.runner.is_busy

    @property
    def report(self) -> Assessment | None:
        """The accuracy that is shown."""
        return self._accuracy.report

    def set_class(self, label: int, name: str | None = None, colour: str | None = None) -> None:
        """Add a class to the list, or change its name or its colour, given as ``"#rrggbb"``."""
        if label not in range(1, 256):
            raise ValueError(f"A label must be a whole number from 1 to 255, not {label!r}.")
        name = self._workspace.legend.name(label) if name is None else name or default_name(label)
        colours = {} if colour is None else {label: check_colour(colour)}
        self._workspace.edit_legend(Legend({label: name}, colours))

    def paint(self, label: int) -> None:
        paint(self._workspace, label)

    def add_polygons(self, path: PathLike) -> None:
        add_polygons(self._workspace, path)

    def open_folder(self, path: PathLike) -> None:
        self._study.open_folder(path)

    def open_truth(self, path: PathLike) -> None:
        self._accuracy.open_truth(path)

    def save_accuracy(self, path: PathLike) -> None:
        self._accuracy.export(path)

    def attempt(self, action: Callable[[], object]) -> None:
        with self._reporting():
            if self.status.is_refusal:
                self._explain()
            action()

    def ask_for_file(self, caption: str, kinds: str, suggestion: str | None = None) -> str:
        return self._ask_for_file(caption, kinds, suggestion)

    def _draw(self, outcome: Outcome | None) -> None:
        self._show_all()

    def _show_all(self) -> None:
        for panel in self._panels:
            panel.refresh()
        self.previous.enabled = self.next.enabled = len(self._study.entries) > 1
        layer = self._workspace.inputs.annotations.get("scribbles")
        if isinstance(layer, Labels) and layer is not self._held:
            self._held = layer
            layer.events.selected_label.connect(self._on_label_selected)

    def _on_label_selected(self) -> None:
        if not self.is_closed:
            self._classes.refresh()

    def _explain(self) -> None:
        panel = self._panels[self.tabs.currentIndex()]
        if panel is self._accuracy:
            self.status.say(*self._accuracy.said)
        else:
            self.status.say(panel.hint, self._study.warnings())

    def _on_failed(self, error: Exception) -> None:
        self.status.say(str(error)) if isinstance(
            error, TooFewScribblesError
        ) else super()._on_failed(error)

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        self._workspace.session.attend(self, is_open=not self.is_closed)
        self._study.recovery.flush()
