"""A plot as SVG or PNG, in black on white whatever the theme, or its numbers as CSV."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyqtgraph as pg
from qtpy.QtCore import QBuffer, QRect, QRectF, QSize
from qtpy.QtGui import QImage, QPaintDevice, QPainter
from qtpy.QtSvg import QSvgGenerator

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.writers.table import write_table
from napari_regularity.widgets.controls.charts import Chart

KINDS = "Vector picture (*.svg);;Picture (*.png);;Numbers (*.csv)"

_SIZE = QSize(480, 340)  # about a journal's column, with the text at its size on the screen
_PNG_ZOOM = 4


def save_chart(chart: Chart, path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".svg", ".png", ".csv"):
        raise ValueError(f"The name {Path(path).name} must end in .svg, .png or .csv.")
    if not chart.columns:
        raise ValueError("This plot is empty, so there is nothing to save.")
    if suffix == ".csv":
        write_table(path, chart.columns)
        return
    buffer = QBuffer()
    buffer.open(QBuffer.OpenModeFlag.WriteOnly)
    if suffix == ".svg":
        drawing = QSvgGenerator()
        drawing.setOutputDevice(buffer)
        drawing.setSize(_SIZE)
        drawing.setViewBox(QRect(0, 0, _SIZE.width(), _SIZE.height()))
        drawing.setResolution(chart.logicalDpiX())
        _paint(chart, drawing, 1)
    else:
        picture = QImage(_SIZE * _PNG_ZOOM, QImage.Format.Format_RGB32)
        _paint(chart, picture, _PNG_ZOOM)
        picture.save(buffer, "PNG")
    with replacing(path) as draft:
        draft.write_bytes(buffer.data().data())


def _paint(chart: Chart, device: QPaintDevice, zoom: int) -> None:
    source = QRectF(0, 0, _SIZE.width(), _SIZE.height())
    target = QRectF(0, 0, zoom * _SIZE.width(), zoom * _SIZE.height())
    with _for_print(chart, source, zoom):
        painter = QPainter(device)
        try:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillRect(target, chart.backgroundBrush())
            chart.scene().render(painter, target, source)
        finally:
            painter.end()


@contextmanager
def _for_print(chart: Chart, area: QRectF, zoom: int) -> Iterator[None]:
    plot, colours = chart.getPlotItem(), (chart.paper, chart.ink)
    before = plot.geometry()
    chart.set_colours("#ffffff", "#000000")
    plot.setGeometry(area)
    plot.layout.activate()
    chart.scene().prepareForPaint()
    items = [item for item in chart.scene().items() if hasattr(item, "setExportMode")]
    # Pens are a number of the device's pixels wide, so they must grow with the picture.
    pens = [(item, item.opts["pen"]) for item in items if isinstance(item, pg.PlotCurveItem)]
    for item in items:
        item.setExportMode(True, {"antialias": True, "resolutionScale": zoom})
    for item, pen in pens:
        if pen is not None:
            wide = pg.mkPen(pen)
            wide.setWidthF(zoom * max(1, pen.widthF()))
            item.setPen(wide)
    try:
        yield
    finally:
        for item in items:
            item.setExportMode(False)
        plot.setGeometry(before)
        chart.set_colours(*colours)
