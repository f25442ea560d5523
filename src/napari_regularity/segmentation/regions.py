"""The table of regions: area, and h with its interval.

A region's h is the one whose closed-form wavelet variances have the slope of the measured ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.local import regression_weights
from napari_regularity.estimation.settings import Analysis
from napari_regularity.estimation.theory import exponents, log_amplitudes
from napari_regularity.segmentation.tally import Tally

Table = dict[str, np.ndarray]

_FITTED_SCALES = 3  # coarser ones add little, and reach across borders
_UNMODELLED = 0.002  # deviation of h from misplaced borders and from the image's edges
_STRAIGHT_ENOUGH = 0.85
_NEAR_THE_LIMIT = 0.15
_WHITE_NOISE = 0.03


@dataclass(frozen=True)
class Exponent:
    h: float = np.nan
    h_low: float = np.nan
    h_high: float = np.nan
    straightness: float = np.nan
    note: str = ""


def region_table(tally: Tally, names: Mapping[int, str], analysis: Analysis) -> Table:
    found = [exponent(*row, analysis) for row in zip(tally.sums, tally.products, strict=True)]
    return {
        "label": np.array(list(names), np.uint8),
        "name": np.array(list(names.values())),
        "area": tally.area,
        "share": tally.area / max(1, tally.area.sum()),
        **{name: np.array([getattr(e, name) for e in found]) for name in vars(Exponent())},
    }


def doubts_about(table: Table) -> list[str]:
    rows = zip(table["label"], table["note"], strict=True)
    return [f"The h of class {label} means little: {note}." for label, note in rows if note]


def exponent(sums: np.ndarray, products: np.ndarray, analysis: Analysis) -> Exponent:
    """From one row of a `Tally`."""
    if not (sums > 0).all():
        return Exponent()
    measured = np.log2(sums[1:]) / 2
    n_blocks = sums[0] ** 2 / products[0, 0]
    freedom = max(n_blocks - 1, 0.5)
    # The delta method, for contrasts between scales: in those the size of a block cancels.
    covariance = (
        products[1:, 1:] / np.outer(sums[1:], sums[1:]) / np.log(4) ** 2 * n_blocks / freedom
    )

    def deviation(contrast: np.ndarray) -> float:
        return float(np.sqrt(max(0, contrast @ covariance @ contrast)))

    h, gradient = fit_exponent(measured, analysis, _FITTED_SCALES)
    half = special.stdtrit(freedom, 0.975) * np.hypot(deviation(gradient), _UNMODELLED)
    # Where the finest two scales tell another h beyond doubt, the interval must hold that too.
    finest, finest_gradient = fit_exponent(measured, analysis, 2)
    disagreement = (h - finest) ** 2 - (2 * deviation(gradient - finest_gradient)) ** 2
    half = float(np.sqrt(half**2 + 4 * max(0, disagreement))) if n_blocks > 1.5 else np.inf

    residuals = measured - expected_amplitudes(h, analysis.octaves, analysis)
    lines = np.stack([np.ones(len(measured)), analysis.octaves], axis=1)
    departure = np.eye(len(measured)) - lines @ np.linalg.pinv(lines)
    bends = np.abs(departure @ residuals)
    certain_bend = max(
        bend - 3 * deviation(row) for bend, row in zip(bends, departure, strict=True)
    )
    note = _note(h, 2**-certain_bend, analysis)
    return Exponent(h, h - half, h + half, float(2 ** -bends.max()), note)


def fit_exponent(
    measured: np.ndarray, analysis: Analysis, n_scales: int = _FITTED_SCALES
) -> tuple[float, np.ndarray]:
    """h from log2 of the rms coefficients at the analysis' scales, and its gradient in them."""
    octaves = analysis.octaves[:n_scales]
    weights = np.zeros(len(measured))
    weights[: len(octaves)] = regression_weights(octaves, "count")
    slopes = weights[: len(octaves)] @ log_amplitudes(
        analysis.wavelet, octaves, analysis.enlargement
    )
    curve = Curve.through(np.maximum.accumulate(slopes), exponents(analysis.wavelet))
    below, h, above = curve(weights @ measured + np.array([-0.01, 0, 0.01]))
    return float(h), weights * (above - below) / 0.02


def expected_amplitudes(h: float, octaves: np.ndarray, analysis: Analysis) -> np.ndarray:
    """log2 of the rms coefficients of a field with exponent h, up to a constant."""
    table = log_amplitudes(analysis.wavelet, octaves, analysis.enlargement)
    grid = exponents(analysis.wavelet)
    beyond = h - np.clip(h, grid[0], grid[-1])
    return np.array([np.interp(h, grid, row) for row in table - table[0]]) + beyond * octaves


def _note(h: float, straightness: float, analysis: Analysis) -> str:
    if h > exponents(analysis.wavelet)[-1] - _NEAR_THE_LIMIT:
        return (
            f"it is at the limit of what {analysis.wavelet} can measure; "
            "try a longer wavelet or coarser scales"
        )
    if straightness < _STRAIGHT_ENOUGH:
        return "its log-log plot is not straight, so there is no power law at these scales"
    if h < _WHITE_NOISE:
        return "it is as rough as white noise, which has no exponent"
    return ""
