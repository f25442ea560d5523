"""The numbers behind the plots that explain a result."""

from dataclasses import replace

import numpy as np

from napari_regularity.images.pixels import Plane
from napari_regularity.images.source import Window
from napari_regularity.measurement.exponents import Estimator, LogLogPlot
from napari_regularity.measurement.regions import sum_regions
from napari_regularity.measurement.texture import Increments, TextureSums
from napari_regularity.pipeline.label import LabelledPatch, total_sums
from napari_regularity.pipeline.result import Segmentation, corrected_sums

_MAX_PIXELS = 4_000_000
_EXTRA_SCALES = 2  # beyond those of the table, to show whether the power law goes on
_SPOT = 32  # times the finest lag, each way


def histogram(result: Segmentation, bins: int = 96) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the edges of the bins of the denoised h, and each label's counts."""
    pieces = result.assembly.samples
    step = 1 + int(np.sqrt(sum(piece.labels.size for piece in pieces))) // 256
    h = np.concatenate([piece.regularity[::step, ::step].ravel() for piece in pieces])
    labels = np.concatenate([piece.labels[::step, ::step].ravel() for piece in pieces])
    known = np.isfinite(h)
    h, labels = h[known], labels[known]
    low, high = np.quantile(h, [0.001, 0.999]) if h.size else (0, 1)
    margin = max(0.02, 0.1 * (high - low))
    edges = np.linspace(low - margin, high + margin, bins + 1)
    return edges, {
        n: np.histogram(h[labels == n], bins, (edges[0], edges[-1]))[0]
        for n in result.classes.names
    }


def class_scaling(result: Segmentation, labels: np.ndarray | None = None) -> dict[int, LogLogPlot]:
    """Return the fit behind the h of each class, in the result's labels or in corrected ones."""
    estimator, (fitted, plane_sums) = result.assembly.estimator, corrected_sums(result, labels)
    sums, coarser = sum(plane_sums[1:], plane_sums[0]).texture, _coarser(estimator)
    plots = {label: estimator.plot(sums, row) for row, label in enumerate(fitted.all_labels)}
    if labels is None:
        beyond = total_sums(_some_pieces(result), coarser).texture
        for row, label in enumerate(fitted.all_labels):
            plots[label] = _extend(plots[label], coarser, beyond, row)
    return {label: plot for label, plot in plots.items() if plot}


def class_cumulants(result: Segmentation) -> dict[int, tuple[float, float]]:
    """Return h and c2 of each class that has both, from the samples of a large image."""
    estimator = replace(result.assembly.estimator, with_c2=True)
    table = estimator.columns(total_sums(_some_pieces(result), estimator).texture)
    rows = zip(result.fitted.all_labels, table["h"].tolist(), table["c2"].tolist(), strict=True)
    return {label: (h, c2) for label, h, c2 in rows if np.isfinite(h + c2)}


def spot_scaling(result: Segmentation, position: tuple[int, ...]) -> LogLogPlot | None:
    """Return the fit in a square around a pixel of the result, or None where it has no h."""
    estimator, source = result.assembly.estimator, result.source
    if not all(0 <= index < n for index, n in zip(position, source.shape, strict=True)):
        return None
    radius = _SPOT * int(estimator.increments.lags[0])
    around = (slice(max(0, index - radius), index + radius) for index in position[-2:])
    window: Window = (*position[:-2], *around)
    plane = source.read(window)
    if not plane.valid[position[-2] - window[-2].start, position[-1] - window[-1].start]:
        return None
    coarser = _coarser(estimator)
    plot = estimator.plot(_sum_plane(estimator, plane), 0)
    return _extend(plot, coarser, _sum_plane(coarser, plane), 0)


def _some_pieces(result: Segmentation) -> list[LabelledPatch]:
    pieces = [piece for piece in result.assembly.samples if piece.has_data]
    return pieces[:: -(-sum(piece.labels.size for piece in pieces) // _MAX_PIXELS) or 1]


def _sum_plane(estimator: Estimator, plane: Plane) -> TextureSums:
    return sum_regions(estimator, plane, np.ones(plane.shape, np.uint8), [1], (0, 0, 0)).texture


def _coarser(estimator: Estimator) -> Estimator:
    """Return an estimator of plain slopes, whose scales go on from the coarsest of this one."""
    wavelet, (_, coarsest) = estimator.increments.wavelet, estimator.increments.scales
    increments = Increments(wavelet, (coarsest, coarsest + _EXTRA_SCALES))
    return replace(estimator, increments=increments, correct=False)


def _extend(
    plot: LogLogPlot | None, coarser: Estimator, sums: TextureSums, row: int
) -> LogLogPlot | None:
    """Add the coarser scales to a plot, if the region has room for them."""
    if plot is None or (more := coarser.plot(sums, row)) is None:
        return plot
    rise = plot.h * np.arange(1, _EXTRA_SCALES + 1)
    curve = plot.curve[-1] + rise
    if plot.is_corrected:
        noise = max(0, 4 ** plot.curve[-1] - 4 ** plot.line[-1])
        logs = coarser.expected_logs(plot.h)
        curve = np.log2(4 ** plot.line[-1] * np.exp(logs[1:] - logs[0]) + noise) / 2
    return replace(
        plot,
        scales=np.r_[plot.scales, more.scales[1:]],
        values=np.r_[plot.values, more.values[1:] - more.values[0] + plot.values[-1]],
        curve=np.r_[plot.curve, curve],
        line=np.r_[plot.line, plot.line[-1] + rise],
    )
