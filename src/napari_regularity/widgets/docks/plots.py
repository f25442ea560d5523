"""The dock “Texture plots”."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
from napari.utils.events import Event
from napari.utils.theme import get_theme
from napari.viewer import Viewer
from qtpy.QtWidgets import QSizePolicy, QTabWidget

from napari_regularity.files.atomic import PathLike
from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import Grid
from napari_regularity.measurement.texture import CameraCurve, spectrum
from napari_regularity.pipeline.plots import LogLogPlot, spot_scaling
from napari_regularity.widgets.controls.charts import (
    KINDS,
    Chart,
    HistogramChart,
    Line,
    LineChart,
    LogLogChart,
    save_chart,
)
from napari_regularity.widgets.controls.options import check_box
from napari_regularity.widgets.controls.values import Choice
from napari_regularity.widgets.docks.base import NO_RESULT, ResultDock, button
from napari_regularity.widgets.jobs.display import layer_colours
from napari_regularity.widgets.jobs.export import COPIED, cite_segmentation, copy_to_clipboard
from napari_regularity.widgets.jobs.plots import (
    ClassTextures,
    Plots,
    Series,
    class_series,
    class_textures,
)
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.placement import (
    from_layer_array,
    selection_areas,
    selection_grid,
)

_CLICK = 4  # pixels on the screen that the mouse may slip
_TABS = "Histogram", "Log-log", "Spectrum", "Series"
_QUANTITIES = [("area", "area"), ("h", "h"), ("width", "width")]
_SPECTRUM = (
    "The multifractal spectrum, from h and c2: the dimension of the points that have each exponent."
)


class PlotsDock(ResultDock):
    title = "Texture plots"

    def __init__(self, napari_viewer: Viewer) -> None:
        reset = button("reset", "Auto", "Choose what you have dragged from the image again.")
        export = button("export", "Save…", "Save this plot as SVG or PNG, or its numbers as CSV.")
        methods = button(
            "copy_methods", "Copy methods", "Copy a paragraph for a paper, with what to cite."
        )
        correct = check_box(
            "correct",
            "Noise, blur",
            "Fit noise and blur. Each class gets its fitted curve and, dotted, the texture's own "
            "line, whose slope is h.",
        )
        quantity = Choice(
            lambda: _QUANTITIES,
            name="quantity",
            tooltip="What to plot. Only a band, such as a wound, has a width.",
        )
        super().__init__(napari_viewer, [reset, export, methods], [correct, quantity])
        self.histogram, self.log_log, self.tabs = HistogramChart(), LogLogChart(), QTabWidget()
        self.spectrum = LineChart("exponent", "dimension", _SPECTRUM, points=False)
        self.series = LineChart("frame", "area", "Each class through the stack.", points=True)
        self.spot: LogLogPlot | None = None
        self._plots: Plots | None = None
        self._textures: ClassTextures | None = None
        self._series: Series | None = None
        self._clicked_at: Sequence[float] | None = None
        self._wanted_spot: tuple[int, ...] | None = None
        for chart, title in zip(self._charts, _TABS, strict=True):
            self.tabs.addTab(chart, title)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 2px 5px }")
        self.form.wide(self.tabs, stretch=1)
        self.tabs.setCornerWidget(reset.native)
        self.form.wide(correct, quantity, export, methods)
        self.form.wide(self.status)
        for control in (correct, export, methods):  # one row, as the plot needs the height
            control.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.histogram.dragged.connect(partial(self._set, "thresholds"))
        self.log_log.dragged.connect(partial(self._set, "scales"))
        for changed in (self.tabs.currentChanged, correct.changed, quantity.changed):
            changed.connect(self._on_view_changed)
        self._on_click(reset, self._reset)
        self._on_click(export, self._ask_to_save)
        self._on_click(methods, self._copy_methods)
        self._viewer.events.theme.connect(self._on_theme)
        self._open()
        self._on_theme()

    @property
    def _charts(self) -> tuple[Chart, ...]:
        return self.histogram, self.log_log, self.spectrum, self.series

    def save_plot(self, path: PathLike) -> None:
        """The plot in front, as SVG, PNG or CSV by the name's ending."""
        save_chart(cast(Chart, self.tabs.currentWidget()), path)
        self.status.say(f"Saved {Path(path).name}.")

    def show_spot(self, position: Sequence[float]) -> None:
        """Add the log-log plot around a point in world coordinates."""
        selection = self._outcome.request.selection
        at = (selection.layer.world_to_data(position) - selection.origin) / selection.factors
        pixel = tuple(np.floor(at[selection.axes] + 0.5).astype(int).tolist())
        self._clicked_at, self._wanted_spot = position, pixel
        self._compute()

    def _draw(self, outcome: Outcome | None) -> None:
        self._stop()
        self.spot = self._textures = self._series = self._wanted_spot = None
        self._plots = None
        if outcome is None:
            self.histogram.empty()
        else:
            self._plots = Plots.of(outcome.result)
            (edges, counts), colours = self._plots.histogram, layer_colours(self._viewer, outcome)
            bars = [(colours[label], count) for label, count in counts.items()]
            names = [outcome.classes.names[label] for label in counts]
            self.histogram.draw(edges, bars, outcome.thresholds or (), names)
            if self._clicked_at is not None and len(self._clicked_at) == self._viewer.dims.ndim:
                self.show_spot(self._clicked_at)
        is_stack = outcome is not None and np.prod(outcome.request.selection.shape[:-2]) > 1
        self.tabs.setTabVisible(self.tabs.indexOf(self.series), bool(is_stack))
        self._on_view_changed()

    def _on_view_changed(self, *_: object) -> None:
        self._compute()
        self._draw_curves()

    def _compute(self) -> None:
        """Start on what the plot in front still lacks. The others cost nothing until they show."""
        if (outcome := self._workspace.outcome) is None:
            return
        front, selection = self.tabs.currentWidget(), outcome.request.selection
        correct = front is self.log_log and self.correct.value
        if self._wanted_spot is not None:
            self._start(partial(_measuring, outcome, self._wanted_spot), self._on_spot)
        elif front is self.series and self._series is None:
            with self._reporting():
                work = partial(
                    _following, outcome, selection_grid(selection), selection_areas(selection)
                )
                self._start(work, self._on_series)
        elif (correct or front is self.spectrum) and self._textures is None:
            self._start(partial(_describing, outcome), self._on_textures)

    def _draw_curves(self) -> None:
        outcome, textures = self._workspace.outcome, self._textures
        names, colours = (
            (outcome.classes.names, layer_colours(self._viewer, outcome)) if outcome else ({}, {})
        )
        scalings: dict[int, LogLogPlot | CameraCurve] = (
            {**self._plots.scalings} if self._plots else {}
        )
        if textures and self.correct.value:
            scalings |= textures.curves
        curves: list[tuple[str, tuple[int, ...] | None, LogLogPlot | CameraCurve]]
        curves = [(names[n], colours[n], each) for n, each in scalings.items()]
        if self.spot is not None:
            curves.append(("clicked spot", None, self.spot))
        self.log_log.draw(curves, outcome.result.scales if outcome else (1, 4))
        self.spectrum.draw(
            [
                Line(names[n], colours[n], *spectrum(h, c2), f": c1 {h:z.2f}, c2 {c2:z.3f}")
                for n, (h, c2) in (textures.cumulants if textures else {}).items()
            ]
        )
        lines, titles = [], None
        if (series := self._series) is not None:
            name, values = self.quantity.value, series.values
            titles = series.titles["time"], series.titles[name]
            for n, curve in values[name].items():
                interval = (values["h_low"][n], values["h_high"][n]) if name == "h" else None
                lines.append(Line(names[n], colours[n], series.times, curve, "", interval))
        self.series.draw(lines, titles)
        self._explain()

    def _explain(self) -> None:
        outcome, front = self._workspace.outcome, self.tabs.currentWidget()
        warnings = []
        if outcome is None:
            text = NO_RESULT
        elif front is self.series:
            text = self._about_bands(outcome)
        elif front is self.spectrum:
            text = "A wide arch means bursts. Noise narrows it, and edges in a class widen it."
        elif front is self.log_log:
            text = "Drag the band. Click the image to add a spot."
            if self.correct.value and self._textures and self._plots:
                failed = self._plots.scalings.keys() - self._textures.curves.keys()
                if listed := ", ".join(outcome.classes.names[n] for n in sorted(failed)):
                    warnings.append(f"Noise and blur do not explain {listed}: not corrected.")
        elif outcome.thresholds is None:
            text = f"{outcome.arguments['method']} has no thresholds to drag."
        else:
            text = "Drag a line to move a threshold."
        self.status.say(text, warnings)
        self.correct.visible = front is self.log_log
        self.quantity.visible = front is self.series
        self.export.enabled = self.copy_methods.enabled = outcome is not None
        self.reset.enabled = outcome is not None and front in (self.histogram, self.log_log)

    def _about_bands(self, outcome: Outcome) -> str:
        if (series := self._series) is None:
            return ""
        unit = series.rate_unit.split("/")[0]
        texts = [
            f"{outcome.classes.names[n]} is a band: {series.values['width'][n][0]:.4g} {unit} wide "
            f"at first, {'closing' if rate >= 0 else 'widening'} by {abs(rate):.3g} "
            f"{series.rate_unit}."
            for n, rate in series.rates.items()
        ]
        return " ".join(texts) or "No class is a band across the first frame, so none has a width."

    def _on_spot(self, spot: LogLogPlot | None) -> None:
        self.spot, self._wanted_spot = spot, None
        self._on_view_changed()

    def _on_series(self, series: Series) -> None:
        self._series = series
        self._draw_curves()

    def _on_textures(self, textures: ClassTextures) -> None:
        self._textures = textures
        self._draw_curves()

    def _ask_to_save(self) -> None:
        title = self.tabs.tabText(self.tabs.currentIndex()).lower()
        name = f"{self._outcome.request.selection.layer.name}_{title}.svg"
        if path := self._ask_for_file("Save the plot", KINDS, name):
            self.save_plot(path)

    def _copy_methods(self) -> None:
        copy_to_clipboard(cite_segmentation(self._outcome))
        self.status.say(COPIED)

    def _set(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)
        self._workspace.session.update_soon()

    def _reset(self) -> None:
        is_histogram = self.tabs.currentWidget() is self.histogram
        self._set(*(("thresholds", None) if is_histogram else ("scales", "auto")))

    def _on_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        for chart in self._charts:
            chart.set_colours(theme.background.as_hex(), theme.text.as_hex())

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        callbacks = self._viewer.mouse_drag_callbacks
        if self._on_mouse in callbacks:
            callbacks.remove(self._on_mouse)
        if not self.is_closed:
            callbacks.append(self._on_mouse)

    def _on_mouse(self, viewer: Viewer, event: Event) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_idle = getattr(viewer.layers.selection.active, "mode", "pan_zoom") == "pan_zoom"
        if is_idle and self._workspace.outcome and np.abs(event.pos - start).max() <= _CLICK:
            self.tabs.setCurrentWidget(self.log_log)
            self.show_spot(event.position)


def _measuring(outcome: Outcome, pixel: tuple[int, ...]) -> Iterator[LogLogPlot | None]:
    yield spot_scaling(outcome.result, pixel)


def _describing(outcome: Outcome) -> Iterator[ClassTextures]:
    yield class_textures(outcome.result)


def _following(outcome: Outcome, grid: Grid, areas: PixelAreas | None) -> Iterator[Series]:
    labels, data = outcome.final_labels, outcome.labels.data
    if outcome.request.store:  # reading them back is quicker than computing them again
        labels = from_layer_array(
            outcome.request.selection, data[0] if isinstance(data, list) else data
        )
    yield class_series(outcome.plane_regions or {}, labels, grid, areas)
