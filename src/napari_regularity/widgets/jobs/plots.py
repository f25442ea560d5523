"""The data of the plots: the fit of each class, and its area and h through a stack."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.areas import PixelAreas
from napari_regularity.images.geometry import SECONDS, Axis, Grid, unit_in_meters, unit_symbol
from napari_regularity.images.source import Array
from napari_regularity.measurement.bands import measure_bands
from napari_regularity.measurement.exponents import LogLogPlot
from napari_regularity.measurement.objects import MeasureSettings, measure_objects
from napari_regularity.measurement.regions import Table
from napari_regularity.pipeline.plots import class_cumulants, class_scaling, histogram, spot_scaling
from napari_regularity.widgets.jobs.segmentation import Outcome


@dataclass(frozen=True, eq=False)
class LogLogPlots:
    """The log-log plot of each class, and of a spot if one was asked for."""

    curves: dict[int, LogLogPlot]
    spot: LogLogPlot | None


def log_log_job(outcome: Outcome, pixel: tuple[int, ...] | None) -> Iterator[LogLogPlots]:
    """Yield the fits behind the table of a result, with the user's corrections."""
    spot = None if pixel is None else spot_scaling(outcome.result, pixel)
    yield LogLogPlots(class_scaling(outcome.result, _corrected_labels(outcome)), spot)


def histogram_job(outcome: Outcome) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
    """Yield the edges of the bins of the denoised h, and the counts of each class as corrected."""
    edges, counts = histogram(outcome.result)
    if (labels := _corrected_labels(outcome)) is not None:
        h = np.asarray(outcome.result.regularity)
        counts = {label: np.histogram(h[labels == label], edges)[0] for label in outcome.names}
    yield edges, counts


def cumulants_job(outcome: Outcome) -> Iterator[dict[int, tuple[float, float]]]:
    """Yield h and c2 of each class that has both, with the user's corrections."""
    labels, selection = _corrected_labels(outcome), outcome.request.selection
    if labels is None or labels.ndim > 3:  # a series of volumes would get rows for each
        yield class_cumulants(outcome.result)
        return
    fitted = outcome.classes.fitted.settings
    settings = MeasureSettings(channel=fitted.channel, correct=fitted.correct)
    table = measure_objects(
        selection.read(), labels, settings, channel_axis=selection.array_channel_axis
    ).table
    rows = zip(*(table[name].tolist() for name in ("label", "h", "c2")), strict=True)
    yield {label: (h, c2) for label, h, c2 in rows if np.isfinite(h + c2)}


def _corrected_labels(outcome: Outcome) -> np.ndarray | None:
    return np.asarray(outcome.final_labels) if outcome.is_corrected else None


@dataclass(frozen=True, eq=False)
class Series:
    """The classes through a stack. Each quantity has a value for each of `times`, by label."""

    times: np.ndarray
    titles: dict[str, str]  # with units: of "time", and of each quantity
    values: dict[str, dict[int, np.ndarray]]  # "area", "h", "h_low", "h_high"; "width" of bands
    rates: dict[int, float]  # at which each band closes
    rate_unit: str


def class_series(
    table: Table, labels: Array, grid: Grid, areas: PixelAreas | None, listed: np.ndarray | None
) -> Series:
    """Follow the classes along the axis t, or else the first, averaged over any other.

    Uneven times are `listed`, in the unit of that axis.
    """
    stack = labels.shape[:-2]
    along = next((n for n, axis in enumerate(grid.axes[:-2]) if axis.name == "t"), None)
    along = int(np.argmax(np.array(stack) > 1)) if along is None else along
    times, time_title, time_unit = _times(grid.axes[along], stack[along], listed)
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
    titles = {"time": time_title, "area": f"area ({unit}{'²' if areas else ''})"}
    titles |= {"h": "h", "width": f"width ({unit})"}
    rates = {label: band.closing_rate(times) for label, band in bands.items()}
    return Series(times, titles, values, rates, f"{unit}/{time_unit}")


def _times(axis: Axis, count: int, listed: np.ndarray | None) -> tuple[np.ndarray, str, str]:
    """Return the times, in the largest unit that the series lasts two of, with title and unit."""
    times, unit = np.arange(count) * axis.scale, axis.unit
    if listed is not None and len(listed) == count:
        times = listed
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
