"""The dock “Measure regions”: the tables of classes, objects and samples, and their plots."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_regularity.batch.pairing import pair_inputs
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.stacks import voxel_depth
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.objects import MeasureSettings
from napari_regularity.widgets.controls.charts import KINDS, Chart, save_chart
from napari_regularity.widgets.controls.form import Form, Scrolled, make_tabs
from napari_regularity.widgets.controls.options import estimation_controls, measuring_controls
from napari_regularity.widgets.controls.sources import layer_choice
from napari_regularity.widgets.controls.status import Activity
from napari_regularity.widgets.controls.table import (
    TableView,
    class_columns,
    object_columns,
)
from napari_regularity.widgets.controls.values import (
    Choice,
    Control,
    Entries,
    button,
    unwrap_proxy,
)
from napari_regularity.widgets.docks.base import NO_RESULT
from napari_regularity.widgets.docks.findings import FindingsPanel
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.docks.plots import ObjectRows, PlotsPanel
from napari_regularity.widgets.jobs.display import labels_layer, region_columns, shown_legend
from napari_regularity.widgets.jobs.display_objects import (
    centre_on_object,
    hide_values,
    show_objects,
    show_values,
    summarize,
)
from napari_regularity.widgets.jobs.export import (
    COPIED,
    cite_measurement,
    cite_segmentation,
    copy_to_clipboard,
    save_job,
)
from napari_regularity.widgets.jobs.measurement import (
    MeasureInputs,
    MeasureOutcome,
    find_classes,
    measure_job,
    measure_study_job,
    value_map,
)
from napari_regularity.widgets.jobs.request import Request
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.annotations import layer_annotation
from napari_regularity.widgets.layers.outputs import (
    LayerContent,
    is_result,
)
from napari_regularity.widgets.layers.placement import (
    selection_areas,
    selection_grid,
)
from napari_regularity.widgets.model.findings import get_findings
from napari_regularity.widgets.model.inputs import NO_IMAGE
from napari_regularity.widgets.model.study import get_study
from napari_regularity.widgets.model.workspace import get_workspace

_OBJECTS = (
    "A labels or shapes layer: cells, fields, ROIs or a segmentation. With no labels, the whole "
    "image gets one row, as suits a height map."
)
_HOW_TO_MEASURE = "Click Measure for a row for each label or shape, or else for the whole image."
_FOLLOW_MS = 300  # after the result has changed, so that painting comes first


class MeasureDock(ImageDock):
    """Tabs of tables, then of plots. It starts on the latest result, and follows that."""

    title, is_wide = "Measure regions", True

    def __init__(self, napari_viewer: Viewer) -> None:
        viewer = unwrap_proxy(napari_viewer)
        self.measured: MeasureOutcome | None = None
        self.plots = plots = PlotsPanel(get_workspace(viewer))
        self.findings = findings = FindingsPanel(get_findings(viewer))
        self.class_table, self.table = TableView(is_sortable=True), TableView(is_sortable=True)
        self._followed = self.class_table  # by the plots
        self._class_labels: list[int] = []  # of the rows of the table of classes
        self._about_objects: tuple[str, list[str]] = _HOW_TO_MEASURE, []
        self._is_on_result = False  # the objects were last measured on the result's layer
        self._wants_no_labels = False  # the user has picked that, so none are taken unasked
        expert = [c for c in estimation_controls() if c.name in ("scales", "wavelet")]
        expert[0].value, expert[1].value = MeasureSettings.scales, MeasureSettings.wavelet
        controls = [
            layer_choice(
                viewer, (Labels, Shapes), name="objects", tooltip=_OBJECTS, none="no labels"
            ),
            Choice(
                self._numeric_columns,
                name="colour_by",
                tooltip="Add a layer in which each object has its value in this column.",
            ),
            button("run", "Measure", "Give each object its area, place, h and c2."),
            button(
                "run_all",
                "Measure all",
                "Measure every image of the study: with the labels of its latest run, with files "
                "of your own labels, or whole.",
            ),
            button("export", "Save…", "Save the table or the plot that is in front."),
            button("copy_methods", "Copy methods", "Copy a paragraph for a paper, with citations."),
        ]
        controls += [plots.reset, plots.quantity, *findings.controls]
        super().__init__(viewer, controls, [*measuring_controls(), *expert])
        self._study_runner = self.add_runner()  # Stepping to another image must not stop it.
        self._lay_out(expert)
        plots.attach(self, findings.chart)
        self.table.picked.connect(self.go_to)
        self.class_table.edited.connect(self._on_renamed)
        self.tabs.currentChanged.connect(self._on_tab_changed)
        self.colour_by.changed.connect(self._colour)
        for control in (self.per_plane, self.show_h):
            control.changed.connect(self._show_front)
        self.on_click(self.run_all, self._measure_study)
        self.on_click(self.export, self._ask_to_save)
        self.on_click(self.copy_methods, self._copy_methods)
        self.listen(plots.changed, self._explain)
        self.listen(findings.changed, self._show_front)
        self.listen(get_findings(viewer).changed, self._show_front)
        self.listen(get_findings(viewer).arrived, self._on_findings_arrived)
        self.listen(self._workspace.result_model.changed, self._on_result_changed)
        self.listen(self._workspace.session.runner.failed, self._on_run_failed)
        viewer.layers.events.removed.connect(self._on_layer_removed)
        self._open()
        self.pieces.changed.connect(self._on_pieces_ticked)  # after its value is stored
        self._take_likeliest_labels()
        if self._workspace.outcome is None and self.objects.value is not None:
            self.tabs.setCurrentWidget(self.table)
        self._show_front()

    @property
    def busy(self) -> bool:
        """Whether a measurement, a plot or the recount of a correction is under way."""
        return super().busy or self._workspace.result_model.correcting.is_busy

    def save_table(self, path: PathLike) -> None:
        """Save as CSV the table that was last in front."""
        columns: Mapping[str, Any]
        if self._has_findings_in_front:
            columns = self.findings.table
        elif self._followed is self.table:
            columns = self._measured.table
        else:
            self._workspace.result_model.up_to_date()
            columns = self._class_table(self._outcome)
        work = partial(save_job, lambda path: write_table(path, columns), path)
        self.runner.start(work, self.status.say)

    def save_plot(self, path: PathLike) -> None:
        """Save the plot in front as SVG, PNG or CSV, by the ending of the name."""
        front = self.tabs.currentWidget()
        chart = self.findings.chart if front is self.findings.groups else front
        if not isinstance(chart, Chart):
            raise ValueError("Bring a plot to the front first.")
        save_chart(chart, path)
        self.status.say(f"Saved {Path(path).name}.")

    def go_to(self, row: int) -> None:
        """Centre the view on the object in this row of the table, and select it."""
        measured = self._measured
        self.table.select(row)
        self._show_front()
        centre_on_object(self._viewer, measured, row)

    @property
    def _has_findings_in_front(self) -> bool:
        return self.tabs.currentWidget() in self.findings.pages.values()

    @property
    def _measured(self) -> MeasureOutcome:
        if self.measured is None:
            raise ValueError("Nothing is measured yet. Click Measure.")
        return self.measured

    @property
    def _outcome(self) -> Outcome:
        if self._workspace.outcome is None:
            raise ValueError(NO_RESULT)
        return self._workspace.outcome

    def _lay_out(self, expert: list[Control]) -> None:
        self._columns = left, right = Form(), Form()
        left.row(self.image)
        self._source_rows(left)
        left.wide(self.decibels)
        left.row(self.channel)
        left.wide(self.per_channel)
        left.wide(self.copy_methods)
        right.row(self.classes)
        right.row(self.min_area, self.shape)
        for control in (self.mask, *expert):
            right.row(control)
        right.wide(self.correct)
        right.row(self.noise)
        for column in self._columns:
            column.finish()
        (settings := Form(margin=2)).wide(left, right)
        plots, self._settings_tab = self.plots, Scrolled(settings)
        self.tabs = make_tabs()
        self.tabs.addTab(self.class_table, "Classes")
        self.tabs.addTab(self.table, "Objects")
        pages: dict[str, QWidget] = {**plots.charts, **self.findings.pages}
        for title, page in pages.items():
            self.tabs.addTab(page, title)
        self.tabs.addTab(self._settings_tab, "Settings")
        self._settings_tab.setMinimumWidth(1)  # the tab bar alone sets the least width
        self.form.row(self.objects, self.pieces, self.run, self.run_all, self.export)
        self.form.wide(self.tabs, stretch=1)
        of_a_tab = self.colour_by, self.show_h, self.per_plane, plots.quantity, plots.reset
        progress = Activity(self.title, self._study_runner, self.status, "cancel_all")
        self.form.beside(self.status, self._activity, progress, *of_a_tab, *self.findings.controls)
        self.store.visible = self.live.visible = self.preview.visible = False

    def _show_row(self, control: Widget, is_shown: bool) -> None:
        for column in self._columns:
            column.show_row(control, is_shown)

    def _annotation_choices(self) -> list[Choice]:
        return [self.mask, self.objects]

    def _edit_input(self, name: str, value: object) -> None:
        if name == "objects":
            self._wants_no_labels = value is None
        super()._edit_input(name, value)

    def _refresh(self) -> None:
        super()._refresh()
        whole = self._inputs.whole()
        self.pieces.visible = isinstance(self._inputs.annotations.get("objects"), Labels)
        self._show_row(self.per_channel, bool(whole and whole.n_channels > 1))
        self._show_row(self.noise, self.correct.value)
        self.run_all.visible = bool(
            get_study(self._viewer).folder or get_findings(self._viewer).summary
        )

    def _take_likeliest_labels(self) -> None:
        """Choose the selected labels of the user's own, or else the result, or else the newest."""
        if self._wants_no_labels or "objects" in self._inputs.annotations:
            return
        others = self._workspace.inputs
        layers = [layer for layer in self.objects.choices if layer and layer.visible]
        layers = [layer for layer in layers if layer not in others.scribble_layers()]
        active = self._viewer.layers.selection.active
        if active in layers and not (is_result(active) or active in others.annotations.values()):
            self._inputs.set("objects", active)
        elif not self._take_result() and layers:
            self._inputs.set("objects", layers[-1])

    def _take_result(self) -> bool:
        """Choose the result's labels, with its image and channels. Return whether there is one."""
        outcome, source = self._workspace.outcome, self._workspace.inputs.current
        layer = outcome and labels_layer(self._viewer, outcome)
        if not (outcome and layer and source and source.image is outcome.request.selection.layer):
            return False
        if layer is not self._inputs.annotations.get("objects"):
            annotations = self._inputs.annotations if self._inputs.image is source.image else {}
            annotations = annotations | {"objects": layer}
            self._inputs.adopt(replace(source, annotations=annotations, is_listed=False))
            self._inputs.take(source.image)
        return True

    def _on_result_changed(self) -> None:
        objects = self._inputs.annotations.get("objects")
        is_free = not self._inputs.is_picked and (objects is None or is_result(objects))
        if is_free and not self._wants_no_labels and self._take_result() and self._is_on_result:
            self._keep(None)  # its rows are of labels that are gone
        self._show_front()

    def _on_tab_changed(self) -> None:
        if (page := self.tabs.currentWidget()) in (self.class_table, self.table):
            self._followed = page
        self._show_front()

    def _on_findings_arrived(self) -> None:
        self.findings.choose_likeliest()
        if not self._has_findings_in_front:
            self.tabs.setCurrentWidget(self.findings.likeliest_page())
        self._refresh()
        self._show_front()

    def _on_pieces_ticked(self, is_ticked: bool) -> None:
        """Let pieces connect through a volume, where a body would count once in each slice."""
        whole = self._inputs.whole()
        if is_ticked and not self._is_setting and whole and voxel_depth(selection_grid(whole)):
            self.per_plane.value = False

    def _show_front(self, *_: object) -> None:
        """Bring the tab in front up to date. The others cost nothing until they are shown."""
        for page in self.findings.pages.values():
            self.tabs.setTabVisible(self.tabs.indexOf(page), self.findings.has_content(page))
        outcome, front = self._workspace.outcome, self.tabs.currentWidget()
        subject: Outcome | ObjectRows | None = outcome
        selection = outcome.request.selection if outcome else None
        if self._followed is self.table:
            subject = ObjectRows(self.measured, self.table.current_row) if self.measured else None
            selection = self._inputs.whole()
            if self._is_on_result and not (
                self.measured or self.runner.job or self._inputs.is_too_large
            ):
                self._session.update_soon(_FOLLOW_MS)
        is_stack = selection is not None and math.prod(selection.shape[:-2]) > 1
        if selection is not None:  # between two images, the tab stays
            self.tabs.setTabVisible(self.tabs.indexOf(self.plots.series), is_stack)
        self.per_plane.visible = is_stack and front in (self.class_table, self.table)
        self.show_h.visible = front is self.class_table and bool(outcome and not outcome.is_about_h)
        self.colour_by.visible = front is self.table and self.measured is not None
        self.findings.show(front)
        self.copy_methods.enabled = subject is not None
        self.export.enabled = bool(self.findings.table if self._has_findings_in_front else subject)
        self._show_classes(outcome)
        front = self.tabs.currentWidget()
        self.plots.show(subject, front if isinstance(front, Chart) else None)
        self._explain()

    def _explain(self) -> None:
        outcome, front = self._workspace.outcome, self.tabs.currentWidget()
        if self._has_findings_in_front:
            self.status.say(*self.findings.message)
        elif self._inputs.image is None:
            self.status.say(NO_IMAGE)
        elif front is self._settings_tab:
            self.status.say("These settings apply when you click Measure.")
        elif front is self.table or (self._followed is self.table and self.measured is None):
            self.status.say(*self._about_objects)
        elif front is not self.class_table:
            self.status.say(*self.plots.message)
        elif outcome is None:
            self.status.say(NO_RESULT)
        else:
            text = "It includes your corrections. " if outcome.is_corrected else ""
            warnings = ["This is the preview only."] if outcome.request.selection.is_view else []
            self.status.say(f"{text}Double-click a name to change it.", warnings)

    def _on_switched(self) -> None:
        self._explain()

    def _class_table(self, outcome: Outcome) -> dict[str, list[Any]]:
        return region_columns(outcome, per_plane=self.per_plane.value, per_volume=True)

    def _show_classes(self, outcome: Outcome | None) -> None:
        if outcome is None:
            self.class_table.show_columns([])
            return
        table, legend = self._class_table(outcome), shown_legend(self._viewer, outcome)
        self._class_labels, with_h = table["label"], outcome.is_about_h or self.show_h.value
        columns = class_columns(table, legend, with_h=with_h)
        self.class_table.show_columns(columns, table["note"] if with_h else ())

    def _on_renamed(self, row: int, name: str) -> None:
        label = self._class_labels[row]
        self._workspace.edit_result_legend(Legend({label: name or default_name(label)}))

    def _submit(self) -> None:
        self._take_likeliest_labels()
        selection, layers = self._inputs.selection(whole=True), dict(self._inputs.annotations)
        layer, outcome = layers.get("objects"), self._workspace.outcome
        names = outcome.names if outcome and layer is labels_layer(self._viewer, outcome) else {}
        settings = replace(
            self._settings(has_labels=isinstance(layer, Labels)),
            per_channel=self.per_channel.value and selection.n_channels > 1,
            per_plane=self.per_plane.value and len(selection.shape) > 2,
            classes=find_classes(self._class_texts(), names) if isinstance(layer, Labels) else None,
        )
        numbers = None
        if isinstance(layer, Shapes):
            numbers = 1 + np.flatnonzero([k not in ("line", "path") for k in layer.shape_type])
        annotations = {
            role: layer_annotation(role, each, selection) for role, each in layers.items()
        }
        wanted = MeasureInputs(
            selection_grid(selection), selection_areas(selection), names, numbers
        )
        request = Request(selection, settings, layers, annotations)
        self.runner.start(partial(measure_job, wanted, request), self._show)

    def _measure_study(self) -> None:
        self._take_likeliest_labels()
        layer, findings = self._inputs.annotations.get("objects"), get_findings(self._viewer)
        study, summary, classes = get_study(self._viewer), findings.summary, self._class_texts()
        images = [path for entry in study.entries for path in entry.stored.paths]
        find_pairs = partial(pair_inputs, images, "labels", recursive=False)
        is_whole = layer is None and (self._wants_no_labels or summary is None)
        if is_whole:
            find_pairs = partial(find_pairs, [])
        elif layer is not None and not is_result(layer):
            caption = "The folder with each image's labels"
            if not (folder := QFileDialog.getExistingDirectory(self.native, caption)):
                return
            find_pairs = partial(find_pairs, [folder])
        elif summary and (rows := summary.regions):
            find_classes(classes, dict(zip(rows["label"], rows["name"], strict=True)))  # type: ignore[arg-type]
            find_pairs = partial(dict, [(f.ref, f.labels) for f in summary.files if f.labels])
        else:
            raise ValueError("Label every image first, with Run all… in “Texture study”.")
        reading, settings = study.reading_arguments(), self._settings(has_labels=not is_whole)
        job = partial(measure_study_job, find_pairs, study.draft(), reading, settings, classes)
        self._study_runner.start(job, findings.take_objects)

    def _settings(self, *, has_labels: bool) -> MeasureSettings:
        values = self.options_in_use()
        names = "wavelet", "scales", "channel", "correct", "min_area", "shape", "per_channel"
        return MeasureSettings(
            **{name: values[name] for name in (*names, "per_plane")},  # type: ignore[arg-type]
            pieces=self.pieces.value and has_labels,
            noise=self.noise.value or None if self.correct.value else None,
        )

    def _class_texts(self) -> list[str]:
        text = self.classes.value.strip()
        is_one = text in self._workspace.legend.names.values()  # A name may have a comma.
        return [text] if is_one else list(filter(None, map(str.strip, text.split(","))))

    def _show(self, measured: MeasureOutcome) -> None:
        show_objects(self._viewer, measured, self.title)
        self.scales.show_chosen(measured.measurement.scales)
        outcome = self._workspace.outcome
        result = outcome and labels_layer(self._viewer, outcome)
        self._is_on_result = result is not None and measured.request.layers.get("objects") is result
        self._keep(measured)
        self._about_objects = summarize(measured), list(measured.measurement.warnings)
        if self._session.is_clicked:
            self._followed = self.table
            self.tabs.setCurrentWidget(self.table)
        self._show_front()

    def _keep(self, measured: MeasureOutcome | None) -> None:
        self.measured, self._about_objects = measured, (_HOW_TO_MEASURE, [])
        if measured is None:
            self.runner.cancel()
            self.table.show_columns([])
            return
        self.table.show_columns(object_columns(measured.table), measured.table["note"])
        self.colour_by.reset_choices()
        self._refresh()
        self._colour()

    def _numeric_columns(self) -> Entries:
        table = self.measured.table if self.measured else {}
        names = [name for name, column in table.items() if column.dtype.kind == "f"]
        return [("colour by…", None), *zip(names, names, strict=True)]

    def _colour(self, *_: object) -> None:
        if self.measured is None:
            return
        if (column := self.colour_by.value) is not None:
            work = partial(value_map, self.measured, column)
            self.runner.start(work, partial(self._show_values_map, column))
        else:
            hide_values(self._viewer, self.measured)

    def _show_values_map(self, column: str, content: LayerContent) -> None:
        show_values(self._viewer, self._measured, self.title, column, content)
        low, high = content.limits or (0, 1)
        self.status.say(f"{column} runs from {low:.3g} (dark) to {high:.3g} (yellow).")

    def _ask_to_save(self) -> None:
        front = self.tabs.currentWidget()
        page = self._followed if front is self._settings_tab else front
        if self._has_findings_in_front:
            name = self.subject.value or "study"
        else:
            subject = self._measured if self._followed is self.table else self._outcome
            name = subject.request.selection.layer.name
        stem = f"{name}_{self.tabs.tabText(self.tabs.indexOf(page)).lower()}"
        if not isinstance(page, TableView):
            if path := self.ask_for_file("Save the plot", KINDS, f"{stem}.svg"):
                self.save_plot(path)
        elif path := self.ask_for_file("Save the table", "*.csv", f"{stem}.csv"):
            self.save_table(path)

    def _copy_methods(self) -> None:
        if self._followed is self.table:
            request, estimator = self._measured.request, self._measured.measurement.estimator
            level, masked = request.selection.level, "mask" in request.annotations
            copy_to_clipboard(cite_measurement(estimator, request.settings, level, masked))
        else:
            copy_to_clipboard(cite_segmentation(self._outcome))
        self.status.say(COPIED)

    def _on_run_failed(self, error: Exception) -> None:
        if not self._workspace.session.docks:  # or else another dock says it
            self._on_failed(error)

    def _on_layer_removed(self) -> None:
        is_gone = self.measured and self.measured.request.selection.layer not in self._viewer.layers
        if is_gone and not self.is_closed:
            self._keep(None)
            self._show_front()

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        callbacks = self._viewer.mouse_drag_callbacks
        if self.plots.on_mouse in callbacks:
            callbacks.remove(self.plots.on_mouse)
        if not self.is_closed:
            callbacks.append(self.plots.on_mouse)
