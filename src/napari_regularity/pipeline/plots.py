"""The numbers behind the plots that explain a result."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.parameters import MAX_SCALES, WaveletParameters
from napari_regularity.estimation.scales import largest_scale
from napari_regularity.estimation.wavelets import wavelet_transform
from napari_regularity.images.cells import cell_coverage, sums_by_label
from napari_regularity.images.pixels import Plane
from napari_regularity.measurement.regions import expected_amplitudes, fit_exponent
from napari_regularity.pipeline.result import Segmentation

_MAX_PIECES = 8
_EXTRA_SCALES = 2
_SPOT = 16  # cells each way


@dataclass(frozen=True, eq=False)
class LogLogPlot:
    """A log-log plot. Sampling bends even a perfect power law; `values` has that bend taken out."""

    scales: np.ndarray  # 1, 2, ...: also those that were not used
    values: np.ndarray  # log2 of the rms wavelet coefficient, in the image's units
    line: np.ndarray  # the fitted line at `scales`; its slope is `h`
    h: float


def histogram(result: Segmentation, bins: int = 96) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The edges of the bins of the denoised h, and each label's counts."""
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


def class_scaling(result: Segmentation) -> dict[int, LogLogPlot]:
    """The log-log plot of each label that has texture, from the cells that its h comes from."""
    pieces = [piece for piece in result.assembly.samples if piece.has_data]
    analysis, labels = result.fitted.analysis, result.fitted.all_labels
    sums, counts = [], np.zeros(len(labels) + 1)
    for piece in pieces[:: -(-len(pieces) // _MAX_PIECES) or 1]:
        patch, core = piece.patch, piece.core.ravel()
        energies = patch.cache.call(_energies, patch.plane, analysis)
        sums.append(sums_by_label(energies.reshape(len(energies), -1), core, len(counts)))
        counts += [np.count_nonzero(core == row) for row in range(len(counts))]
    return {
        label: _scaling(np.sum(sums, axis=0)[:, row] / counts[row], analysis)
        for row, label in enumerate(labels, 1)
        if counts[row]
    }


def spot_scaling(result: Segmentation, position: tuple[int, ...]) -> LogLogPlot | None:
    """The log-log plot around a pixel of the result, or None where there is no data."""
    analysis, source = result.fitted.analysis, result.source
    if not all(0 <= at < n for at, n in zip(position, source.shape, strict=True)):
        return None
    side = 8 * 2 ** (analysis.scales[1] + _EXTRA_SCALES)
    starts = [
        max(0, min(at - side // 2, n - side)) for at, n in zip(position, source.shape, strict=True)
    ]
    plane = source.read((*position[:-2], *(slice(start, start + side) for start in starts[-2:])))
    row, column = (at - start for at, start in zip(position[-2:], starts[-2:], strict=True))
    if not plane.valid[row, column]:
        return None
    weight = cell_coverage(plane.valid, analysis.cell)
    y, x = np.indices(weight.shape)
    weight *= np.hypot(y - row // analysis.cell, x - column // analysis.cell) <= _SPOT
    return _scaling((_energies(plane, analysis) * weight).sum(axis=(1, 2)) / weight.sum(), analysis)


def _energies(plane: Plane, analysis: WaveletParameters) -> np.ndarray:
    coarsest = analysis.scales[1]
    fits = min(largest_scale(plane.shape, analysis.wavelet), coarsest + _EXTRA_SCALES, MAX_SCALES)
    image, gain = plane.luminance
    levels = wavelet_transform(image, analysis.wavelet, max(coarsest, fits), analysis.cell)
    return (
        np.array([level.variance(analysis.diagonal_only) for level in levels], np.float64) * gain**2
    )


def _scaling(energies: np.ndarray, analysis: WaveletParameters) -> LogLogPlot:
    scales, used = np.arange(1, len(energies) + 1), analysis.octaves - 1
    measured = np.log2(np.maximum(energies, 1e-300)) / 2
    h, _ = fit_exponent(measured[used], analysis)
    bend = expected_amplitudes(h, scales, analysis) - h * scales
    bend[: analysis.enlargement.first_scale - 1] = bend[analysis.enlargement.first_scale - 1]
    values = measured - (bend - bend[-1])
    height = np.average((values - h * scales)[used], weights=4.0**-used)
    return LogLogPlot(scales, values, height + h * scales, h)
