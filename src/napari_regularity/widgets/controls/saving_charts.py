"""A plot as SVG or PNG, in black on white whatever the theme, or its numbers as CSV."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qtpy.QtCore import QBuffer, QRectF, QSize, Qt
from qtpy.QtGui import QImage, QPainter
from qtpy.QtSvg import QSvgGenerator, QSvgRenderer

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.writers.table import write_table
from napari_regularity.widgets.controls.charts import Chart

KINDS = "Vector picture (*.svg);;Picture (*.png);;Numbers (*.csv)"

_SIZE = QSize(480, 340)  # about a journal's column, with the text at its size on the screen
_PNG_ZOOM = 4
_MARGIN, _AXIS_WIDTH = 8, 64


def save_chart(chart: Chart, path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".svg", ".png", ".csv"):
        raise ValueError(f"The name {Path(path).name} must end in .svg, .png or .csv.")
    if not chart.columns:
        raise ValueError("This plot is empty, so there is nothing to save.")
    if suffix == ".csv":
        write_table(path, chart.columns)
        return
    drawing = _drawn(chart)
    with replacing(path) as draft:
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
