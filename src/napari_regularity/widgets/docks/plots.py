"""The plots of the dock “Measure regions”, which follow the table that was last in front."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from napari.utils.events import Event
from napari.utils.theme import get_theme
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.compat import isalive

from napari_regularity.legend import Legend
from napari_regularity.measurement.exponents import LogLogPlot
from napari_regularity.measurement.regions import spectrum
from napari_regularity.widgets.controls.charts import (
    Chart,
    HistogramChart,
    Line,
    LineChart,
    LogLogChart,
)
from napari_regularity.widgets.controls.values import Choice, button
from napari_regularity.widgets.docks.base import NO_RESULT, Dock
from napari_regularity.widgets.jobs.display import shown_legend
from napari_regularity.widgets.jobs.measurement import MeasureOutcome
from napari_regularity.widgets.jobs.plots import (
    LogLogPlots,
    Series,
    class_series,
    cumulants_job,
    histogram_job,
    log_log_job,
)
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.placement import listed_times, selection_areas, selection_grid
from napari_regularity.widgets.layers.selection import Selection, view_to_data
from napari_regularity.widgets.model.workspace import Workspace

_CLICK = 4  # pixels on the screen that the mouse may slip
_FEW_ROWS = 5  # of a table of objects, which are plotted until one is picked
_OBJECT_BINS = 24
_QUANTITIES = [("area", "area"), ("h", "h"), ("width", "width")]
_SPECTRUM = (
    "The multifractal spectrum, from h and c2: the dimension of the points that have each exponent."
)
_ARCH = "A wide arch means bursts. Noise narrows it, and edges widen it."


@dataclass(frozen=True, eq=False)
class ObjectRows:
    """A table of objects, and the row that is picked in it."""

    measured: MeasureOutcome
    row: int | None = None


class PlotsPanel:
    """Four charts of the result's classes, or of measured objects.

    Only the chart in front is computed, in a worker of its own.
    """

    changed = Signal()  # what there is to say about the chart in front

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.reset = button("reset", "Auto", "Choose what you have dragged from the image again.")
        self.quantity = Choice(
            lambda: _QUANTITIES,
            name="quantity",
            tooltip="What to plot. Only a band, such as a wound, has a width.",
        )
        self.histogram, self.log_log = HistogramChart(), LogLogChart()
        self.spectrum = LineChart("exponent", "dimension", _SPECTRUM, points=False)
        self.series = LineChart("frame", "area", "Each class through the stack.", points=True)
        self.charts: dict[str, Chart] = {
            "Histogram": self.histogram,
            "Log-log": self.log_log,
            "Spectrum": self.spectrum,
            "Series": self.series,
        }
        self.spot: LogLogPlot | None = None
        self.message: tuple[str, list[str]] = "", []
        self._subject: Outcome | ObjectRows | None = None
        self._front: Chart | None = None
        self._position: Sequence[float] | None = None  # of the spot, in the viewer

    def attach(self, dock: Dock, *others: Chart) -> None:
        """Connect the charts once their dock exists. Its `others` follow the theme with them."""
        self._themed = [*self.charts.values(), *others]
        self._runner = dock.add_runner()
        self.histogram.dragged.connect(partial(self._set, "thresholds"))
        self.log_log.dragged.connect(partial(self._set, "scales"))
        self.quantity.changed.connect(self._draw)
        dock.on_click(self.reset, self._reset)
        self._workspace.viewer.events.theme.connect(self._on_theme)
        self._on_theme()

    def show(self, subject: Outcome | ObjectRows | None, front: Chart | None) -> None:
        """Draw the chart in `front`."""
        self._subject, self._front = subject, front
        self.reset.visible = isinstance(subject, Outcome) and front in (
            self.histogram,
            self.log_log,
        )
        self.quantity.visible = front is self.series
        self._draw()

    def show_spot(self, position: Sequence[float]) -> None:
        """Add to the log-log plot the surroundings of a position in the viewer."""
        self._position = position
        self._draw()

    def on_mouse(self, viewer: Viewer, event: Event) -> Iterator[None]:
        """Take a click on the image for a spot, while the classes' log-log plot is in front."""
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_idle = getattr(viewer.layers.selection.active, "mode", "pan_zoom") == "pan_zoom"
        if is_idle and self._front is self.log_log and np.abs(event.pos - start).max() <= _CLICK:
            self.show_spot(event.position)

    def _draw(self, *_: object) -> None:
        self._runner.cancel()
        subject, front = self._subject, self._front
        if subject is None:
            self.spot = None
            self.histogram.empty()
            self.log_log.draw([], None)
            self.spectrum.draw([])
            self.series.draw([])
            self._say(NO_RESULT)
        elif isinstance(subject, ObjectRows):
            self._draw_objects(subject)
        elif front is not None:
            self._draw_classes(subject, shown_legend(self._workspace.viewer, subject))

    def _draw_classes(self, outcome: Outcome, legend: Legend) -> None:
        selection, start = outcome.request.selection, self._runner.start
        if self._front is self.histogram:
            start(partial(histogram_job, outcome), partial(self._draw_histogram, outcome, legend))
        elif self._front is self.log_log:
            work = partial(log_log_job, outcome, self._spot_pixel(selection))
            start(work, partial(self._draw_log_log, outcome, legend))
        elif self._front is self.spectrum:
            start(partial(cumulants_job, outcome), partial(self._draw_spectra, legend))
        else:
            place = selection_grid(selection), selection_areas(selection), listed_times(selection)
            table, labels = outcome.plane_regions or {}, outcome.stored_labels
            start(lambda: [class_series(table, labels, *place)], partial(self._draw_series, legend))

    def _spot_pixel(self, selection: Selection) -> tuple[int, ...] | None:
        viewer = self._workspace.viewer
        if self._position is None or len(self._position) != viewer.dims.ndim:
            return None
        point = view_to_data(viewer, selection.layer, self._position)
        point = (point - selection.origin) / selection.factors
        return tuple(np.floor(point[selection.axes] + 0.5).astype(int).tolist())

    def _draw_histogram(
        self, outcome: Outcome, legend: Legend, data: tuple[np.ndarray, dict[int, np.ndarray]]
    ) -> None:
        edges, counts = data
        bars = [(tuple(legend.rgb(label)), count) for label, count in counts.items()]
        self.histogram.set_titles("denoised h (rough to smooth)", "pixels")
        self.histogram.draw(edges, bars, outcome.thresholds or (), list(map(legend.name, counts)))
        has_lines = outcome.thresholds is not None
        self._say(
            "Drag a line to move a threshold." if has_lines else "The h of each class's pixels."
        )

    def _draw_log_log(self, outcome: Outcome, legend: Legend, plots: LogLogPlots) -> None:
        curves = [(legend.name(n), tuple(legend.rgb(n)), each) for n, each in plots.curves.items()]
        self.spot = plots.spot
        spots = [("clicked spot", None, plots.spot)] if plots.spot else []
        self.log_log.draw([*curves, *spots], outcome.result.scales)
        self._say("Drag the band for the scales that split. Click the image to add a spot.")

    def _draw_spectra(self, legend: Legend, cumulants: dict[int, tuple[float, float]]) -> None:
        items = cumulants.items()
        self.spectrum.draw([_arch(legend.name(n), legend.rgb(n), *each) for n, each in items])
        self._say(_ARCH)

    def _draw_series(self, legend: Legend, series: Series) -> None:
        name, values, lines = self.quantity.value, series.values, []
        for n, curve in values[name].items():
            interval = (values["h_low"][n], values["h_high"][n]) if name == "h" else None
            lines.append(
                Line(legend.name(n), tuple(legend.rgb(n)), series.times, curve, "", interval)
            )
        self.series.draw(lines, (series.titles["time"], series.titles[name]))
        unit = series.rate_unit.split("/")[0]
        bands = [
            f"{legend.name(n)} is a band: {values['width'][n][0]:.4g} {unit} wide at first, "
            f"{'closing' if rate >= 0 else 'widening'} by {abs(rate):.3g} {series.rate_unit}."
            for n, rate in series.rates.items()
        ]
        no_band = "No class is a band across the first frame, so none has a width."
        self._say(
            " ".join(bands) or (no_band if name == "width" else "Each class through the stack.")
        )

    def _draw_objects(self, subject: ObjectRows) -> None:
        measured, table = subject.measured, subject.measured.table
        rows = np.flatnonzero(np.isfinite(table["h"]))[:_FEW_ROWS].tolist()
        rows = rows if subject.row is None else [subject.row]
        names = {row: f"label {table['label'][row]}" for row in rows}
        colours = {row: tuple(Legend().rgb(n)) for n, row in enumerate(rows, 1)}
        text = "Click a row under Objects to plot that object."
        if self._front is self.histogram:
            counts, edges = np.histogram(table["h"][np.isfinite(table["h"])], _OBJECT_BINS)
            self.histogram.set_titles("h (rough to smooth)", "objects")
            self.histogram.draw(edges, [(tuple(Legend().rgb(1)), counts)], (), ["objects"])
            text = "The h of each object. Heights are square roots of the counts."
        elif self._front is self.log_log:
            curves = {row: measured.measurement.plot(row) for row in rows}
            self.log_log.draw([(names[n], colours[n], c) for n, c in curves.items() if c], None)
        elif self._front is self.spectrum:
            known = [row for row in rows if np.isfinite(table["h"][row] + table["c2"][row])]
            self.spectrum.draw(
                [_arch(names[n], colours[n], table["h"][n], table["c2"][n]) for n in known]
            )
        elif self._front is self.series:
            name, lines = "h" if self.quantity.value == "h" else "area", []
            step = "plane" if "plane" in table else "frame"
            for row in {table["label"][row]: row for row in rows}.values() if step in table else ():
                same = table["label"] == table["label"][row]
                lines.append(Line(names[row], colours[row], table[step][same], table[name][same]))
            title = name if name == "h" else f"area ({table['area_unit'][0]})"
            self.series.draw(lines, (step, title))
        self._say(text)

    def _say(self, text: str, warnings: Sequence[str] = ()) -> None:
        self.message = text, list(warnings)
        self.changed.emit()

    def _set(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)
        self._workspace.session.update_soon()

    def _reset(self) -> None:
        self._set(*(("thresholds", None) if self._front is self.histogram else ("scales", "auto")))

    def _on_theme(self) -> None:
        theme = get_theme(self._workspace.viewer.theme)
        for chart in self._themed:
            if isalive(chart):
                chart.set_colours(theme.background.as_hex(), theme.text.as_hex())


def _arch(name: str, colour: Sequence[int], h: float, c2: float) -> Line:
    return Line(name, tuple(colour), *spectrum(h, c2), f": c1 {h:z.2f}, c2 {c2:z.3f}")
