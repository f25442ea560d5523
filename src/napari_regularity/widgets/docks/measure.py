"""The dock “Measure regions”."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
from magicgui.widgets import FloatSpinBox
from napari.layers import Labels, Layer, Shapes
from napari.utils.theme import get_theme
from napari.viewer import Viewer
from qtpy.QtWidgets import QTabWidget

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.writers.table import write_table
from napari_regularity.measurement.objects import MeasureSettings
from napari_regularity.measurement.texture import camera_curve
from napari_regularity.widgets.controls.charts import KINDS, LogLogChart, save_chart
from napari_regularity.widgets.controls.options import check_box, estimation_controls
from napari_regularity.widgets.controls.sources import layer_choice
from napari_regularity.widgets.controls.table import ObjectTable
from napari_regularity.widgets.controls.values import Choice, Control, Entries, unwrap_proxy
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.jobs.export import COPIED, cite_measurement, copy_to_clipboard
from napari_regularity.widgets.jobs.measurement import (
    MeasureInputs,
    MeasureOutcome,
    measure_job,
    value_map,
)
from napari_regularity.widgets.jobs.request import Request
from napari_regularity.widgets.layers.annotations import layer_annotation
from napari_regularity.widgets.layers.outputs import (
    LayerContent,
    attach_features,
    result_layers,
    show_result,
)
from napari_regularity.widgets.layers.placement import (
    layer_transform,
    selection_areas,
    selection_grid,
)
from napari_regularity.widgets.layers.selection import get_camera

_NO_LABELS = "Choose a labels or shapes layer: cells, fields, ROIs or a segmentation."
_FLAGS = {
    "pieces": ("Each connected piece", "Measure each separate piece of a label by itself."),
    "per_channel": ("Each channel", "Add the columns of every channel."),
    "per_plane": ("Each plane", "A row for each plane. Unticked, a label is one 3-D object."),
    "correct": (
        "Correct noise and blur",
        "Fit the camera's noise and blur together with h, in objects of about 64 pixels a side "
        "and more. It needs raw images: JPEG and denoising defeat it.",
    ),
}
_COLOURS = "objects by value"
_OBJECT_ON_SCREEN = 160  # pixels
_CLOSEST = 8  # pixels on the screen for one of the image


class MeasureDock(ImageDock):
    title = "Measure regions"

    def __init__(self, napari_viewer: Viewer) -> None:
        self.measured: MeasureOutcome | None = None
        labels = layer_choice(
            unwrap_proxy(napari_viewer), (Labels, Shapes), name="objects", tooltip=_NO_LABELS
        )
        flags = [check_box(n, *texts, value=n == "per_plane") for n, texts in _FLAGS.items()]
        noise = FloatSpinBox(
            name="noise", max=1e9, step=None,
            tooltip="The noise's standard deviation in the image's units, if you have measured it.",
        )  # fmt: skip
        noise.native.setDecimals(4)
        noise.native.setSpecialValueText("fit it")
        expert = [c for c in estimation_controls() if c.name in ("scales", "wavelet")]
        expert[0].value = MeasureSettings.scales
        colour = Choice(
            self._numeric_columns, name="colour_by", label="colour by",
            tooltip="Add a layer in which each object has its value in this column.",
        )  # fmt: skip
        buttons = [
            button("run", "Measure", "Give each object its area, place, h and c2."),
            button("export", "Save…", "Save the table as CSV, or the plot if that is in front."),
            button("copy_methods", "Copy methods", "Copy a paragraph for a paper, with citations."),
        ]
        super().__init__(napari_viewer, [labels, colour, *buttons], [*flags, noise, *expert])
        self.table, self.log_log, self.tabs = ObjectTable(), LogLogChart(), QTabWidget()
        self.tabs.addTab(self.table, "Table")
        self.tabs.setTabBarAutoHide(True)
        self._lay_out(expert)
        self.table.picked.connect(self.go_to)
        colour.changed.connect(self._colour)
        self._on_click(self.export, self._ask_to_save)
        self._on_click(self.copy_methods, self._copy_methods)
        self._viewer.events.theme.connect(self._on_theme)
        self._viewer.layers.events.removed.connect(self._on_layer_removed)
        self._open()
        self._on_theme()
        self._take_likeliest_labels()

    def save_table(self, path: PathLike) -> None:
        self._start(partial(_saving, path, self._result), self.status.say)

    def go_to(self, row: int) -> None:
        """Centre the view on the object in this row of the table, and select it."""
        measured, viewer = self._result, self._viewer
        selection, found = measured.request.selection, measured.found
        centre = np.array([found.table[f"centroid-{n}"][row] for n in range(len(selection.axes))])
        if measured.request.settings.correct:
            curve = np.isfinite(found.table["blur"][row]) and camera_curve(
                found.texture, row, found.analysis, measured.request.settings.noise
            )
            name = f"label {measured.table['label'][row]}"
            self.log_log.draw([(name, None, curve)] if curve else [], None)
        if np.isnan(centre).any():
            return
        at = np.zeros(selection.layer.ndim)
        at[selection.axes] = centre
        world = np.array(selection.layer.data_to_world(at * selection.factors + selection.origin))
        for axis in selection.axes[:-2]:
            viewer.dims.set_point(axis + viewer.dims.ndim - len(world), world[axis])
        camera, plane = get_camera(viewer), selection.axes[-2:]
        camera.center = tuple(world[plane])
        pixel = np.abs(selection.layer.extent.step * selection.factors)[plane].max()
        camera.zoom = min(_OBJECT_ON_SCREEN / np.sqrt(found.pixels[row]), _CLOSEST) / pixel
        layer, label = self._layer_of(measured), int(measured.table["label"][row])
        if isinstance(layer, Labels):
            layer.selected_label = label
        elif layer is not None and label <= len(layer.data):
            layer.selected_data = {label - 1}

    @property
    def _result(self) -> MeasureOutcome:
        if self.measured is None:
            raise ValueError("Nothing is measured yet. Choose labels, and click Measure.")
        return self.measured

    def _lay_out(self, expert: list[Control]) -> None:
        form = self.form
        self._source_rows()
        form.row(self.objects)
        for row in (self.pieces, self.per_channel, self.per_plane, self.correct):
            form.wide(row)
        form.row(self.noise)
        for row in (self.run, self._activity, self.status):
            form.wide(row)
        form.wide(self.tabs, stretch=1)
        form.row(self.colour_by)
        form.wide(self.export, self.copy_methods)
        fold = form.fold("Expert")
        for control in (self.mask, *expert):
            fold.row(control)
        self.store.visible = self.live.visible = self.preview.visible = False

    def _drawing_choices(self) -> list[Choice]:
        return [self.mask, self.objects]

    def _take_likeliest_labels(self) -> None:
        layers = [layer for layer in self.objects.choices if layer and layer.visible]
        if layers and "objects" not in self._inputs.annotations:
            active = self._viewer.layers.selection.active
            self._inputs.set("objects", active if active in layers else layers[-1])

    def _refresh(self) -> None:
        super()._refresh()
        whole, layer = self._inputs.whole(), self._inputs.annotations.get("objects")
        for control, shown in (
            (self.pieces, not isinstance(layer, Shapes)),
            (self.per_channel, whole and whole.n_channels > 1),
            (self.per_plane, whole and len(whole.shape) > 2),
            (self.noise, self.correct.value),
            (self.colour_by, self.measured),
            (self.export, self.measured),
        ):
            self.form.show_row(control, bool(shown))

    def _submit(self) -> None:
        self._take_likeliest_labels()
        selection, layers = self._inputs.selection(whole=True), dict(self._inputs.annotations)
        if (layer := layers.get("objects")) is None:
            raise ValueError(_NO_LABELS)
        values = self.options_in_use()
        settings = MeasureSettings(
            **{name: values[name] for name in ("wavelet", "scales", "channel", "correct")},  # type: ignore[arg-type]
            noise=self.noise.value or None if self.correct.value else None,
            per_channel=self.per_channel.value and selection.n_channels > 1,
            per_plane=self.per_plane.value and len(selection.shape) > 2,
        )
        numbers = None
        if isinstance(layer, Shapes):
            numbers = 1 + np.flatnonzero([k not in ("line", "path") for k in layer.shape_type])
        drawn = {role: layer_annotation(role, each, selection) for role, each in layers.items()}
        wanted = MeasureInputs(
            selection_grid(selection), selection_areas(selection), self.pieces.value, numbers
        )
        request = Request(selection, settings, layers, drawn)
        self._start(partial(measure_job, wanted, request), self._show)

    def _show(self, measured: MeasureOutcome) -> None:
        request, table, analysis = measured.request, measured.table, measured.found.analysis
        selection, warnings = request.selection, list(measured.found.warnings)
        record = self._record(measured)
        if measured.pieces:
            show_result(
                self._viewer,
                selection.layer,
                "pieces",
                measured.pieces,
                layer_transform(selection),
                record,
                inputs=list(request.layers.values()),
                colormap=None,
                opacity=0.5,
            )
        if not measured.has_a_row_for_each_label:
            warnings.append("Labels recur in several planes, so the layer's features are not set.")
        elif (layer := self._layer_of(measured)) is not None:
            attach_features(layer, table, record)
        self._keep(measured)
        self.scales.show_chosen(analysis.scales)
        h, count = table["h"][np.isfinite(table["h"])], len(table["h"])
        text = f"{count:,} {'object' if count == 1 else 'objects'}"
        text += f", median h {np.median(h):z.2f}." if h.size else "."
        if h.size < count:
            text += (
                f" {count - h.size:,} too small or flat for h, which needs about 20 × 20 pixels."
            )
        self.status.say(text, warnings)

    def _keep(self, measured: MeasureOutcome | None) -> None:
        self.measured = measured
        self.table.show_table(measured.table if measured else {})
        self.log_log.draw([], None)
        self.tabs.removeTab(self.tabs.indexOf(self.log_log))
        if measured and measured.request.settings.correct:
            self.tabs.addTab(self.log_log, "Log-log of the chosen row")
        self.colour_by.reset_choices()
        self._refresh()
        self._colour()

    def _record(self, measured: MeasureOutcome) -> dict[str, object]:
        request, found = measured.request, measured.found
        facts = {"scales": list(found.analysis.scales), "warnings": found.warnings}
        return request.record(self.title, settings=asdict(request.settings), **facts)

    def _layer_of(self, measured: MeasureOutcome) -> Layer | None:
        if measured.pieces:
            return result_layers(self._viewer, measured.request.selection.layer).get("pieces")
        layer = measured.request.layers["objects"]
        return layer if layer in self._viewer.layers else None

    def _numeric_columns(self) -> Entries:
        table = self.measured.table if self.measured else {}
        names = [name for name, column in table.items() if column.dtype.kind == "f"]
        return [("nothing", None), *zip(names, names, strict=True)]

    def _colour(self, *_: object) -> None:
        if self.measured is None:
            return
        if (column := self.colour_by.value) is not None:
            self._start(partial(value_map, self.measured, column), partial(self._paint, column))
        elif layer := result_layers(self._viewer, self.measured.request.selection.layer).get(
            _COLOURS
        ):
            if layer.visible and (objects := self._layer_of(self.measured)) is not None:
                objects.visible = True
            layer.visible = False

    def _paint(self, column: str, content: LayerContent) -> None:
        measured = self._result
        selection, record = measured.request.selection, self._record(measured) | {"column": column}
        place = layer_transform(selection)
        layer = show_result(
            self._viewer, selection.layer, _COLOURS, content, place, record, opacity=0.7
        )
        layer.contrast_limits_range = layer.contrast_limits = content.limits
        layer.visible = True
        for objects in (self._layer_of(measured), measured.request.layers["objects"]):
            if objects is not None:
                objects.visible = False  # their own colours would show through, and pass for values
        self._viewer.layers.move(self._viewer.layers.index(layer), len(self._viewer.layers))
        low, high = content.limits or (0, 1)
        self.status.say(f"{column} runs from {low:.3g} (dark) to {high:.3g} (yellow).")

    def _ask_to_save(self) -> None:
        stem = self._result.request.selection.layer.name
        if self.tabs.currentWidget() is self.log_log:
            if path := self._ask_for_file("Save the plot", KINDS, f"{stem}_log-log.svg"):
                save_chart(self.log_log, path)
                self.status.say(f"Saved {Path(path).name}.")
        elif path := self._ask_for_file("Save the table", "*.csv", f"{stem}_objects.csv"):
            self.save_table(path)

    def _copy_methods(self) -> None:
        request, analysis = self._result.request, self._result.found.analysis
        level, masked = request.selection.level, "mask" in request.annotations
        copy_to_clipboard(cite_measurement(analysis, request.settings, level, masked))
        self.status.say(COPIED)

    def _on_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        self.log_log.set_colours(theme.background.as_hex(), theme.text.as_hex())

    def _on_layer_removed(self) -> None:
        if self.measured and self.measured.request.selection.layer not in self._viewer.layers:
            self._keep(None)


def _saving(path: PathLike, measured: MeasureOutcome) -> Iterator[str]:
    write_table(path, measured.table)
    yield f"Saved {Path(path).name}."
