"""The dock “Region table”."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
from napari.viewer import Viewer
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

from napari_regularity.files.writers.geojson import write_outlines
from napari_regularity.files.writers.table import write_table
from napari_regularity.files.writers.tiff import write_geotiff
from napari_regularity.images.geometry import Georeference
from napari_regularity.images.source import Array
from napari_regularity.legend import Legend, default_name
from napari_regularity.widgets.controls.options import check_box
from napari_regularity.widgets.docks.base import NO_RESULT, ResultDock, button
from napari_regularity.widgets.jobs.display import layer_colours, layer_hex_colours, region_columns
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.placement import (
    from_layer_array,
    georeference,
    selection_grid,
    to_full_resolution,
)

_MAX_ROWS = 1000
_WIDEST = 370  # pixels; a wider table scrolls, so that the image keeps its room
_SCROLL_BAR = 20
_HECTARE = 1e4
_LABEL = Qt.ItemDataRole.UserRole


class RegionsDock(ResultDock):
    title = "Region table"

    def __init__(self, napari_viewer: Viewer) -> None:
        options = [
            check_box(
                "per_plane",
                "Each plane",
                "Rows for each plane of the stack. Untick it for volumes.",
                value=True,
            ),
            check_box(
                "on_map",
                "Outlines on the map",
                "Map coordinates, for QGIS. Unticked, outlines are in pixels, for QuPath.",
                value=True,
            ),
        ]
        buttons = [
            button("csv", "CSV…", "Save this table, with all its columns."),
            button("geojson", "Outlines…", "Save the regions as GeoJSON, for QGIS or QuPath."),
            button("geotiff", "GeoTIFF…", "Save the labels with their place on the map."),
        ]
        super().__init__(napari_viewer, buttons, options)
        self.table = QTableWidget()
        self.table.setWordWrap(False)
        self.table.setStyleSheet("* { font-size: 8pt } QHeaderView::section { padding: 2px }")
        self.table.itemChanged.connect(self._on_edited)
        rows = cast(QHeaderView, self.table.verticalHeader())
        rows.hide()
        rows.setDefaultSectionSize(22)
        self.form.wide(self.table, stretch=1)
        for row in (options[:1], options[1:], buttons, [self._activity], [self.status]):
            self.form.wide(*row)
        for control, suffix, save in (
            (self.csv, "regions.csv", self.save_table),
            (self.geojson, "outlines.geojson", self.save_outlines),
            (self.geotiff, "labels.tif", self.save_geotiff),
        ):
            self._on_click(control, partial(self._ask_to_save, suffix, save))
        self.per_plane.changed.connect(self._on_posted)
        self._open()

    def save_table(self, path: str | PathLike[str]) -> None:
        self._workspace.result_model.up_to_date()
        self._write(write_table, path, self._columns(self._outcome))

    def save_outlines(self, path: str | PathLike[str]) -> None:
        outcome = self._outcome
        grid = selection_grid(outcome.request.selection)
        if not (self.on_map.value and grid.georeference and grid.georeference.transform):
            pixels = tuple(to_full_resolution(outcome.request.selection)[:2].ravel().tolist())
            grid = replace(grid, georeference=Georeference(None, pixels))
        self._write(write_outlines, path, self._shown_labels(), grid, **self._legend())

    def save_geotiff(self, path: str | PathLike[str]) -> None:
        if (place := georeference(self._outcome.request.selection)) is None:
            raise ValueError("This image has no place on the map. Save its labels from File.")
        self._write(write_geotiff, path, self._shown_labels(), place, **self._legend())

    @property
    def busy(self) -> bool:
        return super().busy or self._workspace.result_model.correcting.is_busy

    def _shown_labels(self) -> Array:
        """With any corrections that the user has painted."""
        outcome = self._workspace.result_model.up_to_date() or self._outcome
        if not outcome.request.store:
            return outcome.final_labels
        data = outcome.labels.data
        return from_layer_array(
            outcome.request.selection, data[0] if isinstance(data, list) else data
        )

    def _legend(self) -> dict[str, object]:
        return {
            "names": self._outcome.names,
            "colors": layer_hex_colours(self._viewer, self._outcome),
        }

    def _write(
        self,
        write: Callable[..., None],
        path: str | PathLike[str],
        *content: object,
        **options: object,
    ) -> None:
        self._start(partial(_saving, write, Path(path), content, options), self.status.say)

    def _ask_to_save(self, suffix: str, save: Callable[[str], None]) -> None:
        name = f"{self._outcome.request.selection.layer.name}_{suffix}"
        if path := self._ask_for_file("Save", f"*{Path(suffix).suffix}", name):
            save(path)

    def _columns(self, outcome: Outcome) -> dict[str, list[Any]]:
        return region_columns(outcome, per_plane=self.per_plane.value, per_volume=True)

    def _draw(self, outcome: Outcome | None) -> None:
        selection = outcome.request.selection if outcome else None
        is_on_map = bool(selection and georeference(selection))
        self.form.show_row(self.per_plane, bool(selection and len(selection.shape) > 2))
        self.form.show_row(self.on_map, is_on_map)
        self.geotiff.visible = is_on_map
        self.csv.enabled = self.geojson.enabled = outcome is not None
        if outcome is None or selection is None:
            self.table.setRowCount(0)
            self.status.say(NO_RESULT)
            return
        columns = self._columns(outcome)
        with self._setting():
            self._fill(columns, layer_colours(self._viewer, outcome))
        warnings = ["This is the table of the preview only."] if selection.is_view else []
        if len(columns["label"]) > _MAX_ROWS:
            warnings.append(f"The first {_MAX_ROWS} rows are shown. The CSV file has all.")
        is_corrected = outcome.corrected and outcome.corrected.checksum != outcome.labels.checksum
        said = "It includes your corrections. " if is_corrected else ""
        self.status.say(f"{said}Double-click a name to change it.", warnings)

    def _fill(self, columns: dict[str, list[Any]], colours: dict[int, tuple[int, ...]]) -> None:
        places = list(columns)[: list(columns).index("label")]
        is_land = columns["area_unit"][0] == "m²" and max(columns["area"]) >= _HECTARE
        unit, size = ("ha", _HECTARE) if is_land else (columns["area_unit"][0], 1)
        extent = "volume" if "volume" in columns else "area"
        unit, size = (columns["volume_unit"][0], 1) if "volume" in columns else (unit, size)
        timed = [
            f"{p} ({columns[f'{p}_unit'][0]})" if f"{p}_unit" in columns else p for p in places
        ]
        titles = [*timed, "name", f"{extent} ({unit})", "share", "h (95 %)"]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        self.table.setColumnCount(len(titles))
        self.table.setHorizontalHeaderLabels(titles)
        self.table.setRowCount(min(len(rows), _MAX_ROWS))
        for number, row in enumerate(rows[:_MAX_ROWS]):
            value = row[extent] / size
            area = f"{value:,.0f}" if 1e3 <= value < 1e8 else f"{value:.4g}"
            texts = [*(row[p] for p in places), row["name"], area, f"{row['share']:.1%}", _h(row)]
            items = [QTableWidgetItem(str(text)) for text in texts]
            for column, item in enumerate(items):
                if column == len(places):
                    item.setData(Qt.ItemDataRole.DecorationRole, QColor(*colours[row["label"]]))
                    item.setData(_LABEL, row["label"])
                else:
                    item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                item.setToolTip(_details(row))
                self.table.setItem(number, column, item)
        header = cast(QHeaderView, self.table.horizontalHeader())
        header.setMinimumSectionSize(16)
        header.setStretchLastSection(False)  # or it would keep its width, and cut the interval off
        header.resizeSections(QHeaderView.ResizeMode.ResizeToContents)
        self.table.setMinimumWidth(min(header.length() + _SCROLL_BAR, _WIDEST))
        header.setStretchLastSection(True)

    def _on_edited(self, item: QTableWidgetItem) -> None:
        if not self._is_setting and (label := item.data(_LABEL)):
            # Not now: drawing the table anew would delete the item that Qt is still editing.
            self._renamed = label, item.text().strip() or default_name(label)
            self._update_soon()

    def _update(self) -> None:
        self._workspace.edit_result_legend(Legend(dict([self._renamed])))


def _h(row: dict[str, Any]) -> str:
    if math.isnan(row["h"]):
        return "–"
    # Both ends, rounded outwards: on real images the interval is rarely centred on h.
    low, high = np.floor(100 * row["h_low"]) / 100, np.ceil(100 * row["h_high"]) / 100
    text = f"{row['h']:z.2f} ({low:z.2f}, {high:z.2f})".replace("inf", "∞")
    return text + (" ⚠" if row["note"] else "")


def _details(row: dict[str, Any]) -> str:
    text = f"Label {row['label']}, {row['pixels']:,} pixels."
    if not math.isnan(row["h"]):
        text += f" h lies between {row['h_low']:.3f} and {row['h_high']:.3f}."
    return f"<p>{text}" + (f" It means little: {row['note']}." if row["note"] else "") + "</p>"


def _saving(
    write: Callable[..., None], path: Path, content: tuple[object, ...], options: dict[str, object]
) -> Iterator[str]:
    write(path, *content, **options)
    yield f"Saved {path.name}."
