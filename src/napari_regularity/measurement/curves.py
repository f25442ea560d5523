"""The curves that go with an object's numbers: its fitted log-log plot, and its spectrum."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.camera import by_scale
from napari_regularity.estimation.settings import Analysis
from napari_regularity.measurement.exponents import expected_amplitudes
from napari_regularity.measurement.object_sums import TextureSums
from napari_regularity.measurement.objects import fit_object

_POINTS = 101


@dataclass(frozen=True, eq=False)
class CameraCurve:
    """In log2 of the rms coefficient, less the bend that sampling gives a perfect power law."""

    scales: np.ndarray
    values: np.ndarray  # as measured
    curve: np.ndarray  # the model, with its noise and blur
    line: np.ndarray  # the texture alone; its slope is `h`
    h: float
    noise: float
    blur: float


def camera_curve(
    sums: TextureSums, row: int, analysis: Analysis, noise: float | None = None
) -> CameraCurve | None:
    """None if the object is too small, or the model does not fit it."""
    found = fit_object(sums, row, analysis, noise)
    if found is None or not (fit := found[1]).fits:
        return None
    scales = np.arange(1, len(fit.bands) // 2 + 1)
    bend = expected_amplitudes(fit.h, scales, Analysis(analysis.wavelet)) - fit.h * scales
    values, curve, line = (
        np.log2(by_scale(bands)) / 2 - (bend - bend[-1])
        for bands in (found[0], fit.bands, fit.texture)
    )
    return CameraCurve(scales, values, curve, line, fit.h, fit.noise, fit.blur)


def spectrum(h: float, c2: float) -> tuple[np.ndarray, np.ndarray]:
    """Exponents, and the dimension of the points that have each: ``2 + (x - h)² / (2 c2)``.

    That is the multifractal spectrum to second order. Without bursts it is the one point (h, 2).
    """
    if not c2 < 0:
        return np.array([h]), np.array([2.0])
    shares = np.linspace(-1, 1, _POINTS)
    return h + 2 * np.sqrt(-c2) * shares, 2 * (1 - shares**2)
