"""The data of the plots: the fit of each class, and its area and h through a stack."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import SECONDS, Axis, Grid, unit_in_meters, unit_symbol
from napari_regularity.images.source import Array
from napari_regularity.measurement.bands import measure_bands
from napari_regularity.measurement.exponents import LogLogPlot
from napari_regularity.measurement.regions import Table
from napari_regularity.pipeline.plots import class_scaling, spot_scaling
from napari_regularity.widgets.jobs.segmentation import Outcome


@dataclass(frozen=True, eq=False)
class LogLogPlots:
    """The log-log plot of each class, and of a spot if one was asked for."""

    curves: dict[int, LogLogPlot]
    spot: LogLogPlot | None


def log_log_job(outcome: Outcome, pixel: tuple[int, ...] | None) -> Iterator[LogLogPlots]:
    """Yield the fits behind the table of a result."""
    spot = None if pixel is None else spot_scaling(outcome.result, pixel)
    yield LogLogPlots(class_scaling(outcome.result), spot)


@dataclass(frozen=True, eq=False)
class Series:
    """Each quantity has a value for each of `times`, by label."""

    times: np.ndarray
    titles: dict[str, str]  # with units: of "time", and of each quantity
    values: dict[str, dict[int, np.ndarray]]  # "area", "h", "h_low", "h_high"; "width" of bands
    rates: dict[int, float]  # at which each band closes
    rate_unit: str


def class_series(table: Table, labels: Array, grid: Grid, areas: PixelAreas | None) -> Series:
    """Along the axis t, or else the first. Planes are averaged over any other axis."""
    stack = labels.shape[:-2]
    along = next((n for n, axis in enumerate(grid.axes[:-2]) if axis.name == "t"), None)
    along = int(np.argmax(np.array(stack) > 1)) if along is None else along
    times, time_title, time_unit = _times(grid.axes[along], stack[along])
    unit = (unit_symbol(areas.unit) or areas.unit) if areas else "px"
    values: dict[str, dict[int, np.ndarray]] = {}
    for name in ("area", "h", "h_low", "h_high"):
        column = table[name] * (areas.mean if areas and name == "area" else 1)
        values[name] = {
            label: _mean_along(column[table["label"] == label].reshape(stack), along)
            for label in np.unique(table["label"]).tolist()
        }
    bands = measure_bands(labels, grid, list(values["area"])) if len(times) > 1 else {}
    values["width"] = {label: band.widths for label, band in bands.items()}
    titles = {"time": time_title, "area": f"area ({unit}{'²' * bool(areas)})"}
    titles |= {"h": "h", "width": f"width ({unit})"}
    rates = {label: band.closing_rate(times) for label, band in bands.items()}
    return Series(times, titles, values, rates, f"{unit}/{time_unit}")


def _times(axis: Axis, count: int) -> tuple[np.ndarray, str, str]:
    """In the largest unit of time that the series lasts at least two of."""
    times, unit = np.arange(count) * axis.scale, axis.unit
    if unit in SECONDS:
        seconds = times * SECONDS[unit]
        unit = next((u for u in ("hour", "minute") if seconds[-1] >= 2 * SECONDS[u]), unit)
        times = seconds / SECONDS[unit]
    if unit is None:
        step = "plane" if axis.name == "z" else "frame"
        return np.arange(count), step, step
    symbol = unit_symbol(unit) or unit
    return times, f"{'depth' if unit_in_meters(unit) else 'time'} ({symbol})", symbol


def _mean_along(values: np.ndarray, axis: int) -> np.ndarray:
    rows = np.ma.masked_invalid(np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1))
    return rows.mean(axis=1).filled(np.nan)
