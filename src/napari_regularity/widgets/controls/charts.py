"""The plots of the docks, which can be saved as pictures or as numbers."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QBuffer, QRectF, QSize, Qt, Signal
from qtpy.QtGui import QImage, QPainter
from qtpy.QtSvg import QSvgGenerator, QSvgRenderer

from napari_regularity.files.atomic import PathLike, atomic_write
from napari_regularity.files.writers.table import write_table
from napari_regularity.measurement.exponents import LogLogPlot
from napari_regularity.widgets.controls.form import rich_text

_MIN_GAP = 1e-3
_MAX_NAMED = 5  # a longer legend would cover the plot
_LEGEND_ROW = 14  # pixels
_GOLDEN = 0.618
_CONTROL_COLOUR, _GROUP_COLOUR = "#8c8c8c", "#e69f00"

Colour = tuple[int, ...]


class Chart(pg.PlotWidget):
    """A plot in the viewer's colours that keeps the numbers it has drawn, for saving."""

    dragged = Signal(object)

    def __init__(self, across: str, up: str, tooltip: str) -> None:
        super().__init__(enableMenu=False)
        self.ink = "#888888"
        self.paper = "#000000"
        self.columns: dict[str, list[object]] = {}  # what is drawn, as a table
        self._redraw: Callable[[], None] = lambda: None
        self._is_placing = False  # a line moves, but not by the user's hand
        self._titles = {"bottom": across, "left": up}
        self.legend = self.addLegend(offset=(4, 1), verSpacing=-8, labelTextSize="8pt")
        self.legend.layout.setContentsMargins(4, 0, 0, 0)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setToolTip(rich_text(tooltip))
        self.setStyleSheet("padding: 0; border: none")

    def set_colours(self, paper: str, ink: str) -> None:
        """Set the colours of the background and of the axes, and draw again."""
        self.paper, self.ink = paper, ink
        self.setBackground(paper)
        for side, title in self._titles.items():
            axis = self.getAxis(side)
            axis.setPen(ink)
            axis.setTextPen(ink)
            axis.enableAutoSIPrefix(False)
            axis.setLabel(escape(title), color=ink)
        self._redraw()

    def set_titles(self, across: str, up: str) -> None:
        """Set the titles of the axes, which are plain text."""
        self._titles = {"bottom": across, "left": up}
        for side, title in self._titles.items():
            self.getAxis(side).setLabel(escape(title), color=self.ink)

    def _tabulate(self, **columns: object) -> None:
        """Add rows. A single value serves them all."""
        arrays = np.broadcast_arrays(*(np.asarray(column) for column in columns.values()))
        for name, array in zip(columns, arrays, strict=True):
            self.columns.setdefault(name, []).extend(array.tolist())


class HistogramChart(Chart):
    """Stacked bars of h, with a line to drag for each threshold."""

    def __init__(self) -> None:
        super().__init__(
            "denoised h (rough to smooth)",
            "pixels",
            "How many pixels have each value of h. Drag a line to move the border between two "
            "classes. Heights are square roots, so that small classes show.",
        )
        self.lines: list[pg.InfiniteLine] = []
        self._bars: list[pg.BarGraphItem] = []
        self.getAxis("left").setTicks([])

    def draw(
        self,
        edges: np.ndarray,
        counts: Sequence[tuple[tuple[int, ...], np.ndarray]],
        thresholds: Sequence[float],
        names: Sequence[str] = (),
    ) -> None:
        """Draw a colour and its counts for each class, and the thresholds."""
        self._redraw, self.columns = partial(self.draw, edges, counts, thresholds, names), {}
        for name, (_, count) in zip(names, counts, strict=False):
            share = count / max(1, sum(each.sum() for _, each in counts))
            self._tabulate(name=name, h_from=edges[:-1], h_to=edges[1:], share=share)
        while self._bars:
            self.removeItem(self._bars.pop())
        total = np.maximum(sum((count for _, count in counts), np.zeros(len(edges) - 1)), 1)
        base = np.zeros(len(total))
        self.legend.setLabelTextColor(self.ink)
        self.legend.hide()  # on the screen, the classes' colours are in the viewer
        for position, (colour, count) in enumerate(counts):
            height = count / np.sqrt(total)
            box = {"x0": edges[:-1], "x1": edges[1:], "y0": base, "height": height}
            title = escape(names[position]) if position < min(len(names), _MAX_NAMED) else None
            self._bars.append(pg.BarGraphItem(**box, brush=colour, pen=pg.mkPen(None), name=title))
            self.addItem(self._bars[-1])
            base = base + height
        # The result of a drag comes late, and must not pull the line back from under the mouse.
        if not any(line.moving for line in self.lines):
            self._place(thresholds)
            ends = [edges[0], edges[-1], *thresholds]
            self.setRange(xRange=(min(ends), max(ends)), yRange=(0, 1.15 * base.max() or 1))

    def empty(self) -> None:
        """Remove all that is drawn."""
        self.draw(np.array([0.0, 1.0]), [], ())

    def _place(self, thresholds: Sequence[float]) -> None:
        while len(self.lines) > len(thresholds):
            self.removeItem(self.lines.pop())
        while len(self.lines) < len(thresholds):
            line = pg.InfiniteLine(movable=True, label="{value:.2f}", labelOpts={"position": 0.93})
            line.setCursor(Qt.CursorShape.SizeHorCursor)
            line.setZValue(1)
            line.addMarker("<|>", 0.5, 10)
            line.sigPositionChanged.connect(self._on_moved)
            self.lines.append(line)
            self.addItem(line)
        self._is_placing = True
        for line, value in zip(self.lines, thresholds, strict=True):
            line.setBounds((None, None))
            line.setValue(value)
            line.setPen(self.ink, width=2)
            line.setHoverPen(self.ink, width=4)
            line.label.setColor(self.ink)
        self._keep_in_order()
        self._is_placing = False

    def _keep_in_order(self) -> None:
        values = [-np.inf, *(line.value() for line in self.lines), np.inf]
        for line, low, own, high in zip(self.lines, values, values[1:], values[2:], strict=False):
            line.maxRange = [min(low + _MIN_GAP, own), max(high - _MIN_GAP, own)]

    def _on_moved(self) -> None:
        if not self._is_placing:
            self._keep_in_order()
            self.dragged.emit(tuple(float(line.value()) for line in self.lines))


class LogLogChart(Chart):
    """Amplitude against scale, with a band to drag over the scales in use."""

    def __init__(self) -> None:
        super().__init__(
            "scale j (2ʲ⁻¹ pixels apart)",
            "log₂ amplitude",
            "The strength of detail against its size. The slope is h, which means most where the "
            "points follow the line. Drag the edges of the band to choose the scales in use.",
        )
        self.band = pg.LinearRegionItem(brush=(128, 128, 128, 50), hoverBrush=(128, 128, 128, 80))
        self.band.setZValue(-1)
        self.band.sigRegionChangeFinished.connect(self._on_moved)
        self.addItem(self.band)
        self._curves: list[pg.PlotDataItem] = []

    def draw(
        self,
        curves: Sequence[tuple[str, Colour | None, LogLogPlot]],
        scales: tuple[int, int] | None,
    ) -> None:
        """Draw curves, each with a name and a colour, or None for a spot's.

        The band covers `scales`, and is hidden if they are None.
        """
        self._redraw, self.columns = partial(self.draw, curves, scales), {}
        while self._curves:
            self.removeItem(self._curves.pop())
        self.legend.setLabelTextColor(self.ink)
        for position, (name, own, scaling) in enumerate(curves):
            colour = own or self.ink
            style = Qt.PenStyle.DashLine if own is None else Qt.PenStyle.SolidLine
            text, fitted = f"{name}: slope {scaling.h:z.2f}", scaling.line
            if scaling.is_corrected:
                text, fitted = f"{name}: h {scaling.h:z.2f}", scaling.curve
                texture = pg.mkPen(colour, style=Qt.PenStyle.DotLine)
                self._curves.append(self.plot(scaling.scales, scaling.line, pen=texture))
            self._tabulate(
                name=name,
                scale=scaling.scales,
                log2_amplitude=scaling.values,
                fitted=fitted,
                power_law=scaling.line,
                h=scaling.h,
            )
            title = escape(text) if position < _MAX_NAMED or own is None else None
            points = {"symbolBrush": colour, "symbolPen": None, "symbolSize": 7}
            self._curves += [
                self.plot(scaling.scales, fitted, pen=pg.mkPen(colour, style=style)),
                self.plot(scaling.scales, scaling.values, pen=None, name=title, **points),
            ]
        self.band.setVisible(bool(curves and scales))
        scales = scales or (1, 4)
        last = max([scales[1], *(int(scaling.scales[-1]) for *_, scaling in curves)])
        self.getAxis("bottom").setTicks([[(j, str(j)) for j in range(1, last + 1)]])
        self.setXRange(0.5, last + 0.5, padding=0.01)
        self.enableAutoRange(axis="y")
        self._is_placing = True
        self.band.setBounds((0.6, last + 0.4))
        self.band.setRegion((scales[0] - 0.4, scales[1] + 0.4))
        for line in self.band.lines:
            line.setPen("#888888", width=2)
            line.setHoverPen(self.ink, width=4)
        self._is_placing = False

    def _on_moved(self) -> None:
        if not self._is_placing:
            low, high = self.band.getRegion()
            finest = max(1, round(low + 0.4))
            self.dragged.emit((finest, max(finest + 1, round(high - 0.4))))


@dataclass(frozen=True, eq=False)
class Line:
    """One curve of a `LineChart`."""

    name: str
    colour: Colour
    x: np.ndarray
    y: np.ndarray
    legend: str = ""  # after the name
    interval: tuple[np.ndarray, np.ndarray] | None = None


class LineChart(Chart):
    """A curve for each class."""

    def __init__(self, across: str, up: str, tooltip: str, *, points: bool) -> None:
        super().__init__(across, up, tooltip)
        self._points = points
        self._heights = np.zeros(0)
        self.getViewBox().sigResized.connect(self._keep_below_legend)

    def draw(self, lines: Sequence[Line], titles: tuple[str, str] | None = None) -> None:
        """Draw these lines, with new `titles` for the axes if they are given."""
        self._redraw, self.columns = partial(self.draw, lines, titles), {}
        self.set_titles(*(titles or self._titles.values()))
        self.clear()
        self.legend.setLabelTextColor(self.ink)
        across, up = self._titles.values()
        for position, line in enumerate(lines):
            name = escape(line.name + line.legend) if position < _MAX_NAMED else None
            points = {"symbolBrush": line.colour, "symbolPen": None, "symbolSize": 6}
            style = points if len(line.x) < (60 if self._points else 2) else {}
            pen = pg.mkPen(line.colour, width=2)
            self.plot(line.x, line.y, pen=pen, name=name, connect="finite", **style)
            ends = {}
            if line.interval:
                ends = dict(zip(("low", "high"), line.interval, strict=True))
                top, bottom = np.nan_to_num([ends["high"] - line.y, line.y - ends["low"]], posinf=0)
                known = np.isfinite(line.y)
                bars = {"x": line.x, "y": line.y, "top": top, "bottom": bottom}
                bars = {key: values[known] for key, values in bars.items()}
                self.addItem(pg.ErrorBarItem(**bars, pen=pg.mkPen(line.colour)))
            self._tabulate(name=line.name, **{across: line.x, up: line.y}, **ends)
        heights = np.concatenate([[np.nan], *(np.ravel(line.interval or line.y) for line in lines)])
        self._heights = heights[np.isfinite(heights)]
        self._keep_below_legend()

    def _keep_below_legend(self, *_: object) -> None:
        if self._heights.size:
            low, span = self._heights.min(), np.ptp(self._heights) or abs(self._heights[0]) or 1
            pixels = _LEGEND_ROW * (len(self.legend.items) + 0.5)
            taken = min(0.5, pixels / max(1, self.getViewBox().height()))
            self.setYRange(low, low + span / (1 - taken))
            self.enableAutoRange(axis="x")


class DotChart(Chart):
    """A dot for each sample by group, beside the group's mean with its 95 % interval."""

    def __init__(self) -> None:
        tooltip = "Each dot is a sample. The bar is the group's mean, with its 95 % interval."
        super().__init__("", "", tooltip)

    def draw(
        self,
        dots: Sequence[tuple[str, np.ndarray]],
        means: Mapping[str, np.ndarray],
        control: str | None,
        title: str,
        captions: Sequence[str] = (),
    ) -> None:
        """Draw each group's values and its row of `compare_groups`, with a line at the control's.

        The `means` are the numbers to save. The `captions` show only in a saved picture.
        """
        self._redraw, self.columns = partial(self.draw, dots, means, control, title, captions), {}
        self._tabulate(**means)
        self.set_titles("", title)
        self.getAxis("bottom").showLabel(False)
        self.clear()
        self.legend.setLabelTextColor(self.ink)
        self.legend.hide()
        for caption in captions[:_MAX_NAMED]:
            self.plot([], [], pen=None, name=escape(caption))
        pen, heights = pg.mkPen(self.ink, width=2), [np.zeros(0)]
        for place, (group, values) in enumerate(dots):
            mean, low, high = (means[key][place] for key in ("mean", "mean_low", "mean_high"))
            if not (values := np.sort(values[np.isfinite(values)])).size:
                continue
            spread = 0.3 * (np.arange(len(values)) * _GOLDEN % 1)  # so that no dot hides another
            colour = _CONTROL_COLOUR if group == control else _GROUP_COLOUR
            points = {"symbolBrush": colour, "symbolPen": None, "symbolSize": 7}
            self.plot(place - spread, values, pen=None, **points)
            self.plot([place + 0.08, place + 0.28], [mean, mean], pen=pen)
            if np.isfinite(low):
                self.plot([place + 0.18] * 2, [low, high], pen=pen)
            if group == control:
                self.addLine(y=mean, pen=pg.mkPen(colour, style=Qt.PenStyle.DotLine))
            heights.append(np.r_[values, low, high])
        self.getAxis("bottom").setTicks([[(n, group) for n, (group, _) in enumerate(dots)]])
        self.setXRange(-0.5, len(dots) - 0.5, padding=0)
        if (known := np.concatenate(heights)).size:
            low, span = np.nanmin(known), np.nanmax(known) - np.nanmin(known) or abs(known[0]) or 1
            self.setYRange(low, low + span * (1 + 0.07 * len(captions[:_MAX_NAMED])))


KINDS = "Vector picture (*.svg);;Picture (*.png);;Numbers (*.csv)"

_SIZE = QSize(480, 340)  # about a journal's column, with the text at its size on the screen
_PNG_ZOOM = 4
_MARGIN, _AXIS_WIDTH = 8, 64


def save_chart(chart: Chart, path: PathLike) -> None:
    """Save a chart as SVG or PNG, on white, or its numbers as CSV."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".svg", ".png", ".csv"):
        raise ValueError(f"The name {Path(path).name} must end in .svg, .png or .csv.")
    if not chart.columns:
        raise ValueError("This plot is empty, so there is nothing to save.")
    if suffix == ".csv":
        write_table(path, chart.columns)
        return
    drawing = _drawn(chart)
    with atomic_write(path) as draft:
        draft.write_bytes(drawing if suffix == ".svg" else _as_png(drawing))


def _drawn(chart: Chart) -> bytes:
    buffer, drawing = QBuffer(), QSvgGenerator()
    area = QRectF(0, 0, _SIZE.width(), _SIZE.height())
    drawing.setOutputDevice(buffer)
    drawing.setSize(_SIZE)
    drawing.setViewBox(area)
    drawing.setResolution(chart.logicalDpiX())
    with _for_print(chart, area), QPainter(drawing) as painter:
        painter.fillRect(area, chart.backgroundBrush())
        chart.scene().render(painter, area, area)
    return buffer.data().data()


def _as_png(drawing: bytes) -> bytes:
    # A plot's pens are a number of the device's pixels wide, and would not grow with the picture.
    drawing = re.sub(
        rb'stroke-width="([\d.]+)"',
        lambda match: b'stroke-width="%g"' % (_PNG_ZOOM * float(match[1])),
        drawing,
    )
    buffer, picture = QBuffer(), QImage(_SIZE * _PNG_ZOOM, QImage.Format.Format_RGB32)
    picture.fill(Qt.GlobalColor.white)
    with QPainter(picture) as painter:
        QSvgRenderer(drawing).render(painter)
    picture.save(buffer, "PNG")
    return buffer.data().data()


@contextmanager
def _for_print(chart: Chart, area: QRectF) -> Iterator[None]:
    plot, colours, side = chart.getPlotItem(), (chart.paper, chart.ink), chart.getAxis("left")
    before = plot.geometry()
    chart.set_colours("#ffffff", "#000000")
    chart.legend.show()
    side.setWidth(_AXIS_WIDTH)
    plot.setGeometry(area.adjusted(_MARGIN, _MARGIN, -_MARGIN, -_MARGIN))
    plot.layout.activate()
    chart.scene().prepareForPaint()
    items = [item for item in chart.scene().items() if hasattr(item, "setExportMode")]
    for item in items:
        item.setExportMode(True, {"antialias": True})
    try:
        yield
    finally:
        for item in items:
            item.setExportMode(False)
        side.setWidth(None)
        plot.setGeometry(before)
        chart.set_colours(*colours)
