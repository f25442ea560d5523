"""The table of a segmentation: the area of each class, and its h with an interval.

There are two ways to a region's h. The one whose closed-form wavelet variances have the measured
slope is the more exact, for a Gaussian texture. Where sparse edges or spots dominate the variances,
the mean slope of the leaders tells the typical h, as the map does. The table gives the first while
the two agree and the second once they do not, and the interval then holds both.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from napari_regularity.compiled import kernel
from napari_regularity.estimation.calibration import (
    Curve,
    calibration_curve,
    exponent_grid,
    log_amplitudes,
)
from napari_regularity.estimation.leaders import Leaders, regression_weights
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.cells import box_blur, window_max

_BLOCK = 16  # cells; blocks count as independent in the interval
_MARGIN = 6  # cells: the reach of the third scale, the coarsest in the fit
_SPECK = 4.5  # deviations above a class's usual leader
_ENOUGH = 0.15  # of a class's cells


@dataclass(frozen=True, eq=False)
class RegionSums:
    """A row per class.

    A block's vector holds its number of cells, the sum of their slopes, and then the sum of their
    energies at each scale.
    """

    area: np.ndarray  # pixels
    sums: np.ndarray  # of the blocks' vectors
    products: np.ndarray  # of their outer products

    def __add__(self, other: "RegionSums") -> "RegionSums":
        return RegionSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def core_cells(leaders: Leaders, rows: np.ndarray, n_classes: int) -> np.ndarray:
    """`rows` (each cell's class, from 1) where a cell speaks for its class alone, else 0.

    Cells near a border, a gap or a speck are left out, unless a class is too thin to spare them.
    """
    partial = leaders.present < 1
    gaps = box_blur(leaders.present, 1) < 0.5 if partial.any() else partial
    filled = rows * ~gaps
    rows = rows * (leaders.data_weight > 0)
    border = np.zeros(rows.shape, bool)
    border[1:] = filled[1:] != filled[:-1]
    border[:, 1:] |= filled[:, 1:] != filled[:, :-1]
    specks = _specks(leaders, rows, n_classes)
    spoilt = border | specks

    core = np.zeros_like(rows)
    wanted = np.maximum(1, _ENOUGH * np.bincount(rows.ravel(), minlength=n_classes + 1))
    waiting = np.arange(n_classes + 1) > 0
    for margin, left_out in ((_MARGIN, spoilt), (_MARGIN // 3, spoilt), (0, specks)):
        kept = ~window_max(left_out, margin)
        if margin:
            edge = margin // 2
            kept[:edge] = kept[-edge:] = kept[:, :edge] = kept[:, -edge:] = False
            kept &= ~window_max(partial, margin // _MARGIN)
        candidate = rows * kept
        served = waiting & (np.bincount(candidate.ravel(), minlength=n_classes + 1) >= wanted)
        waiting &= ~served
        core += candidate if served[1:].all() else candidate * served.take(rows)
        if not waiting.any():
            break
    return core


def sum_cells(leaders: Leaders, core: np.ndarray, area: np.ndarray) -> RegionSums:
    down, across = (-(-n // _BLOCK) for n in core.shape)
    vectors = np.zeros((down * across, len(area) + 1, 2 + len(leaders.energy)))
    rows = np.require(core, np.uint8, ["C", "W"])
    for column, values in enumerate(
        [np.ones(core.shape, np.float32), leaders.slope, *leaders.energy]
    ):
        _add_up(rows, np.require(values, np.float32, ["C", "W"]), column, vectors)
    vectors = vectors[:, 1:]
    # In units of the class's contrast here, so that a bright plane counts like a dim one.
    totals = vectors.sum(axis=0)
    vectors[..., 2:] *= (totals[:, 0] / np.maximum(totals[:, 2], 1e-100))[:, None]
    return RegionSums(area, vectors.sum(axis=0), np.einsum("bqi,bqj->qij", vectors, vectors))


@kernel
def _add_up(rows: np.ndarray, values: np.ndarray, column: int, sums: np.ndarray) -> None:
    height, width = rows.shape
    across = -(-width // _BLOCK)
    for y in range(height):
        for start in range(0, width, _BLOCK):
            block, row, total = y // _BLOCK * across + start // _BLOCK, rows[y, start], 0.0
            for x in range(start, min(start + _BLOCK, width)):
                if rows[y, x] != row:
                    sums[block, row, column] += total
                    row, total = rows[y, x], 0.0
                total += values[y, x]
            sums[block, row, column] += total


def _specks(leaders: Leaders, rows: np.ndarray, n_classes: int) -> np.ndarray:
    """Cells whose leader at one of the two finest scales is far above its class's."""
    step = 1 + int(np.sqrt(rows.size)) // 96
    some_rows, some_logs = rows[::step, ::step], leaders.logs[:2, ::step, ::step]
    limits = np.full((2, n_classes + 1), np.inf, np.float32)
    for row in range(1, n_classes + 1):
        if (values := some_logs[:, some_rows == row]).shape[1] > 16:
            # The spread is taken from below, where specks do not reach.
            low, middle = np.quantile(values, [0.16, 0.5], axis=1)
            limits[:, row] = middle + _SPECK * (middle - low)
    specks = np.zeros(rows.shape, bool)
    for logs, limit in zip(leaders.logs[:2], limits, strict=True):
        high = np.flatnonzero(logs > limit.min())  # few, so that looking up their limits is quick
        specks.ravel()[high] |= logs.ravel()[high] > limit[rows.ravel()[high]]
    return specks


Table = dict[str, np.ndarray]

_FITTED_SCALES = 3  # coarser ones add little, and reach across borders
# The next seven were tuned on synthesized fields, for 95 intervals in 100 to hold the truth.
_UNMODELLED = 0.0005, 0.0025  # deviation from borders and shading: a constant, and a share of h
_GAUSSIAN_SCATTER = 0.75  # the deviation of h, times √cells
_PRIOR_BLOCKS = 4  # what that counts for, beside the scatter of the class's own blocks
_BIAS_FACTORS = 1.5, 2.8  # of what leaving out the third scale changes, and adding the coarser ones
_COARSE_FACTOR = 1.8  # more of the latter from coarse scales, where shading bends them all
_MIXTURE = 2.0  # of the gap between the two ways to h: how far a stray texture pulls the first
_MAX_MIXTURE = 0.04
_AGREEMENT = 0.04
_DISAGREEMENT = 0.3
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


def region_table(sums: RegionSums, names: Mapping[int, str], analysis: WaveletParameters) -> Table:
    found = [
        estimate_exponent(*row, analysis) for row in zip(sums.sums, sums.products, strict=True)
    ]
    return {
        "label": np.array(list(names), np.uint8),
        "name": np.array(list(names.values())),
        "area": sums.area,
        "share": sums.area / max(1, sums.area.sum()),
        **{name: np.array([getattr(e, name) for e in found]) for name in vars(Exponent())},
    }


def exponent_warnings(table: Table) -> list[str]:
    """One for each cause, however many classes it holds for."""
    warnings = []
    for note in filter(None, dict.fromkeys(table["note"])):
        *others, last = map(str, table["label"][table["note"] == note])
        classes = f"classes {', '.join(others)} and {last}" if others else f"class {last}"
        warnings.append(f"The h of {classes} means little: {note}.")
    return warnings


def estimate_exponent(
    sums: np.ndarray, products: np.ndarray, analysis: WaveletParameters
) -> Exponent:
    """From one row of a `RegionSums`."""
    if not (sums[2:] > 0).all():
        return Exponent()
    n_blocks = sums[0] ** 2 / products[0, 0]
    freedom = max(n_blocks - 1, 0.5)
    student = special.stdtrit(freedom + 2 * _PRIOR_BLOCKS, 0.975)

    def deviation(gradient: np.ndarray) -> float:
        """Of a function of `sums` that does not change with their scale (the delta method)."""
        return float(np.sqrt(max(0, gradient @ products @ gradient) * n_blocks / freedom))

    def in_sums(contrast: np.ndarray) -> np.ndarray:
        return np.r_[0, 0, contrast / sums[2:] / np.log(4)]

    measured = np.log2(sums[2:]) / 2
    exact, gradient = fit_exponent(measured, analysis)
    # Where fewer scales or more tell another h beyond doubt, the interval must hold that too.
    bias = 0.0
    factors = np.multiply(_BIAS_FACTORS, (1, _COARSE_FACTOR if analysis.scales[0] > 1 else 1))
    for factor, n_scales in zip(factors, (2, len(measured)), strict=True):
        other, its_gradient = fit_exponent(measured, analysis, n_scales)
        chance = 2 * deviation(in_sums(gradient - its_gradient))
        bias = max(bias, factor**2 * ((exact - other) ** 2 - chance**2))
    # A few blocks cannot tell their own scatter.
    own = (n_blocks - 1) / (n_blocks - 1 + _PRIOR_BLOCKS)
    variance = own * deviation(in_sums(gradient)) ** 2 + (1 - own) * _GAUSSIAN_SCATTER**2 / sums[0]
    unmodelled = _UNMODELLED[0] + _UNMODELLED[1] * np.clip(exact, 0, 1)
    half = np.sqrt(student**2 * variance + max(bias, (2 * unmodelled) ** 2))

    slope = sums[1] / sums[0]
    typical, steepness = _with_derivative(calibration_curve(analysis), slope)
    typical_gradient = steepness / sums[0] * np.r_[-slope, 1, np.zeros(len(measured))]
    chance = min(2 * deviation(typical_gradient - in_sums(gradient)), _AGREEMENT)
    share = float(np.clip((abs(typical - exact) - chance) / _AGREEMENT - 1, 0, 1))
    h = exact + share * (typical - exact)
    spread = share * student * deviation(typical_gradient)
    low, high = min(exact - half, h - spread), max(exact + half, h + spread)
    # Patches of another texture, or bursts, pull the variances more than they pull the leaders.
    if (gap := typical - exact - chance) > 0:
        high = max(high, typical + min(_MIXTURE * gap, _MAX_MIXTURE))

    lines = np.stack([np.ones(len(measured)), analysis.octaves], axis=1)
    departure = np.eye(len(measured)) - lines @ np.linalg.pinv(lines)
    bends = np.abs(departure @ (measured - expected_amplitudes(exact, analysis.octaves, analysis)))
    certain_bend = (bends - [3 * deviation(in_sums(row)) for row in departure]).max()
    (note,) = exponent_notes(h, 2**-certain_bend, abs(typical - exact), analysis)
    return Exponent(h, float(low), float(high), float(2 ** -bends.max()), note)


def _with_derivative(curve: Curve, at: float) -> tuple[float, float]:
    below, value, above = curve(at + np.array([-0.01, 0, 0.01]))
    return float(value), float(above - below) / 0.02


def fit_exponent(
    measured: np.ndarray, analysis: WaveletParameters, n_scales: int = _FITTED_SCALES
) -> tuple[float, np.ndarray]:
    """h from log2 of the rms coefficients at the analysis' scales, and its gradient in them."""
    octaves = analysis.octaves[:n_scales]
    weights = np.zeros(len(measured))
    weights[: len(octaves)] = regression_weights(octaves, "count")
    slopes = weights[: len(octaves)] @ log_amplitudes(analysis, octaves)
    curve = Curve.through(np.maximum.accumulate(slopes), exponent_grid(analysis.wavelet))
    h, steepness = _with_derivative(curve, weights @ measured)
    return h, weights * steepness


def expected_amplitudes(h: float, octaves: np.ndarray, analysis: WaveletParameters) -> np.ndarray:
    """log2 of the rms coefficients of a field with exponent h, up to a constant."""
    table = log_amplitudes(analysis, octaves)
    grid = exponent_grid(analysis.wavelet)
    beyond = h - np.clip(h, grid[0], grid[-1])
    return np.array([np.interp(h, grid, row) for row in table - table[0]]) + beyond * octaves


def exponent_notes(
    h: ArrayLike, straightness: ArrayLike, disagreement: ArrayLike, analysis: WaveletParameters,
    margin: ArrayLike = 0,
) -> np.ndarray:  # fmt: skip
    """Why each h means little, or "". A small object's h may stray by `margin` and mean no harm."""
    causes = {
        f"it is at the limit of what {analysis.wavelet} can measure; "
        "try a longer wavelet or coarser scales":
            np.greater(h, exponent_grid(analysis.wavelet)[-1] - _NEAR_THE_LIMIT),
        "the log-log plot is not straight, so there is no power law at these scales":
            np.less(straightness, _STRAIGHT_ENOUGH),
        "a few edges or spots hold most of the contrast, so there is no single exponent":
            np.greater(disagreement, _DISAGREEMENT),
        "the texture is as rough as white noise, which has no exponent":
            np.add(h, np.divide(margin, 2)) < _WHITE_NOISE,
    }  # fmt: skip
    # Objects, since a fixed width of text for each of a million rows would take 400 MB.
    first = np.select(list(causes.values()), range(1, len(causes) + 1))
    return np.array(["", *causes], object)[np.atleast_1d(first)]
