"""From the sums of any number of objects to their h and c2, with intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_regularity.estimation.camera import BAND_SCALES, CameraFit, fit_camera
from napari_regularity.estimation.local import (
    FAR,
    C2Law,
    SlopeLaw,
    effective_sites,
    local_calibration,
)
from napari_regularity.estimation.settings import Analysis
from napari_regularity.measurement.exponents import Table, note_on
from napari_regularity.measurement.object_sums import TextureSums
from napari_regularity.progress import checkpoint

TOO_SMALL = "too small, too thin or too full of gaps to measure"
NO_TEXTURE = "flat or missing, so there is no texture to measure"
SPARSE = "much of it has no fine detail, as with few grey levels or photons, so h means little"
TOO_SMALL_FOR_C2 = "too small or too thin for c2"
TOO_SMALL_TO_CORRECT = "not corrected: too small to tell noise and blur from h"
DOES_NOT_FIT = (
    "not corrected: a power law with blur and noise does not fit, as after JPEG compression, "
    "denoising or sharpening, or in a texture with a grain or edges"
)

_LEAST_SITES = 9  # about 20 pixels a side; below it, the interval spans every usual h
_WITH_DETAIL = 0.8  # of the sites
_LEAST_PAIRS = 8
_LONG_PAIRS = 16000  # about 200 pixels a side
_THIRD_SCALE_SITES = 100  # about 48 pixels a side; below it, the third scale adds only scatter
_LEAST_PIXELS_TO_CORRECT = (32**2, 64**2)  # of the interior, for each of BAND_SCALES
# These were tuned on synthesized fields, for the intervals to hold the truth 95 times in 100.
_GAUSSIAN_SITES = 24  # what a Gaussian field's scatter counts for, beside an object's own sites
_PRIOR_BLOCKS = 12  # what the scatter of sites counts for, beside that of blocks
_SHADING = 0.0035  # times h: the deviation from an image's shading, or its removal
_BURSTS = 0.1  # times c2 / h: by how much bursts finer than a cell pull h down
_C2_EVEN, _C2_BURSTY = 3.15, 6.7  # half-widths, in standard errors of independent sites
_C2_STRETCH = 0.7  # how that of bursts grows with the distances
_C2_SKEW = 28  # √sites
_BIAS_FACTOR = 1.5
_BEND = 3.7  # octaves off the line for each unit between the h of two scales and of three


@dataclass(frozen=True, eq=False)
class _Means:
    """Of one statistic in each object. All are NaN where it has no site."""

    count: np.ndarray
    mean: np.ndarray
    between_sites: np.ndarray  # the variance of a site
    between_blocks: np.ndarray  # the variance of the mean, as the scatter of blocks tells it
    freedom: np.ndarray  # of that

    @classmethod
    def of(cls, moments: np.ndarray, least: int, span: int) -> "_Means":
        count, total, squares, counts2, products, totals2 = moments.T
        count = np.where(count >= least, count, np.nan)
        mean, blocks = total / count, count**2 / np.maximum(counts2, 1)
        scatter = np.maximum(totals2 - 2 * mean * products + mean**2 * counts2, 0) / count**2
        # Neighbouring blocks share their rims, so their means are not quite independent.
        shared = effective_sites(count / blocks, span) / effective_sites(count, span) * blocks
        scatter *= shared * blocks / np.maximum(blocks - 1, 1e-6)
        return cls(count, mean, np.maximum(squares / count - mean**2, 0), scatter, blocks - 1)

    def variance(self, prior: np.ndarray) -> np.ndarray:
        """Of the mean: `prior` in a small object, and more the blocks' the more it has."""
        share = self.freedom / (self.freedom + _PRIOR_BLOCKS)
        return prior + share * (self.between_blocks - prior)


def texture_columns(sums: TextureSums, analysis: Analysis) -> Table:
    """h, c2, their intervals, the coarsest scale in h, and a note."""
    calibration = local_calibration(analysis)
    found = [_exponents(sums.slopes[:, n], law) for n, law in enumerate(calibration.slopes)]
    (fine, fine_half), (wide, wide_half) = found[0], found[-1]
    third = (sums.slopes[:, 1, 0] >= _THIRD_SCALE_SITES) & np.isfinite(fine)
    h, half = np.where(third, wide, fine), np.where(third, wide_half, fine_half)
    short, long = (_c2(sums.c2[:, n], h, law) for n, law in enumerate(calibration.c2))
    c2, c2_low, c2_high = np.where(sums.c2[:, 1, 0] >= _LONG_PAIRS, long, short)

    # Where the finest two scales tell another h beyond doubt, the interval must hold that too.
    apart, chance = np.abs(h - fine), np.hypot(fine_half, half)
    bias = _BIAS_FACTOR**2 * np.maximum(0, apart**2 - chance**2)
    half = np.sqrt(half**2 + bias)
    bursts = _BURSTS * np.fmax(-c2, 0) / np.maximum(h, 0.2)
    notes = note_on(h, 2 ** (-_BEND / 2 * (apart - chance)), 0, analysis, margin=half)
    notes[(notes == "") & np.isnan(c2)] = TOO_SMALL_FOR_C2
    notes[sums.slopes[:, 0, 0] < _WITH_DETAIL * sums.room] = SPARSE
    notes[np.isnan(h)] = TOO_SMALL
    notes[np.isnan(h) & ((sums.textured == 0) | (sums.room >= _LEAST_SITES))] = NO_TEXTURE
    return {
        "h": h, "h_low": h - half, "h_high": h + half + bursts,
        "c2": c2, "c2_low": c2_low, "c2_high": c2_high,
        "coarsest_scale": np.where(np.isnan(h), 0, analysis.scales[0] + 1 + third),
        "note": notes,
    }  # fmt: skip


def corrected_columns(
    sums: TextureSums, analysis: Analysis, noise: float | None, compressed: bool
) -> Table:
    """The same with `noise` and `blur`. Where they cannot be fitted, h stays as it is."""
    table = texture_columns(sums, analysis)
    notes = table.pop("note")
    table["h_uncorrected"] = table["h"].copy()
    table["noise"], table["blur"] = np.full((2, len(notes)), np.nan)
    notes[np.isfinite(table["h"])] = DOES_NOT_FIT if compressed else TOO_SMALL_TO_CORRECT
    if compressed:  # mild JPEG can pass for noise, and would then give a wrong h
        return table | {"note": notes}
    large = np.flatnonzero(sums.bands[:, 0, 0] * analysis.cell**2 >= _LEAST_PIXELS_TO_CORRECT[0])
    for done, row in enumerate(large.tolist()):
        checkpoint(done / len(large))
        if np.isnan(table["h"][row]) or (found := fit_object(sums, row, analysis, noise)) is None:
            continue
        fit = found[1]
        notes[row] = "" if fit.fits else DOES_NOT_FIT
        if fit.fits:
            half = 1.96 * fit.deviation
            values = fit.h, fit.h - half, fit.h + half, fit.noise, fit.blur, len(fit.bands) // 2
            names = "h", "h_low", "h_high", "noise", "blur", "coarsest_scale"
            for name, value in zip(names, values, strict=True):
                table[name][row] = value
    return table | {"note": notes}


def fit_object(
    sums: TextureSums, row: int, analysis: Analysis, noise: float | None
) -> tuple[np.ndarray, CameraFit] | None:
    """An object's mean band energies and their fit, over as many scales as it has room for."""
    for choice in reversed(range(len(BAND_SCALES))):
        cells, *totals = sums.bands[row, choice, : 1 + 2 * BAND_SCALES[choice]]
        if cells * analysis.cell**2 >= _LEAST_PIXELS_TO_CORRECT[choice] and min(totals) > 0:
            bands = np.array(totals) / cells
            return bands, fit_camera(bands, cells * analysis.cell**2, analysis.wavelet, noise)
    return None


def _exponents(moments: np.ndarray, law: SlopeLaw) -> tuple[np.ndarray, np.ndarray]:
    """h, and half the width of its interval."""
    means = _Means.of(moments, _LEAST_SITES, law.span)
    h = law.curve(means.mean)
    # Sites that overlap scatter less about their own mean than about the true one.
    of_mean = law.area(h) / effective_sites(means.count, law.span)
    gaussian = law.variance(h)
    own = means.between_sites + gaussian * of_mean
    weight = means.count / (means.count + _GAUSSIAN_SITES * law.span)
    deviation = np.sqrt(means.variance((gaussian + weight * (own - gaussian)) * of_mean))
    half = special.stdtrit(means.freedom + 2 * _PRIOR_BLOCKS, 0.975) * deviation
    half = (law.curve(means.mean + half) - law.curve(means.mean - half)) / 2
    return h, np.hypot(half, 2 * _SHADING * np.clip(h, 0.2, 1))


def _c2(moments: np.ndarray, h: np.ndarray, law: C2Law) -> list[np.ndarray]:
    """c2 and its interval, which reaches further down: a small object may have missed a burst."""
    means = _Means.of(moments, _LEAST_PAIRS, law.stretch * FAR + 2)
    c2, root = means.mean - law.mean(h), np.sqrt(means.count)
    scatter = np.sqrt(means.between_sites) + 1e-12
    bursty = law.stretch**_C2_STRETCH * np.maximum(0, 1 - law.scatter(h) / scatter)
    down = (_C2_EVEN + _C2_BURSTY * bursty) * scatter / root
    up = (_C2_EVEN + _C2_BURSTY * bursty * root / (root + _C2_SKEW)) * scatter / root
    prior = np.square((down + up) / 2 / 1.96)
    widening = np.sqrt(means.variance(prior) / prior)
    return [c2, c2 - widening * down, c2 + widening * up]
