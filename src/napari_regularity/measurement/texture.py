"""The h and c2 of any number of objects, from sums that add up over planes and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from napari_regularity.compiled import kernel
from napari_regularity.estimation.camera import (
    BAND_SCALES,
    BAND_TAIL,
    CameraFit,
    band_energies,
    by_scale,
    fit_camera,
)
from napari_regularity.estimation.local import (
    FAR,
    PAIR_SITES,
    STRETCHES,
    C2Law,
    SlopeLaw,
    effective_sites,
    local_c2,
    local_calibration,
    local_slopes,
    log_amplitude,
    scale_energies,
    shifted,
)
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.estimation.wavelets import wavelet_transform
from napari_regularity.images.pixels import Plane
from napari_regularity.measurement.labels import CompactLabels, Interiors
from napari_regularity.measurement.regions import Table, expected_amplitudes, exponent_notes
from napari_regularity.progress import checkpoint

BLOCK = 16  # cells; the scatter between blocks tells how far a mean can be trusted


@dataclass(frozen=True, eq=False)
class TextureSums:
    """A row for each object, of one channel.

    The moments of a statistic are its number of sites, their sum and their sum of squares; then,
    over blocks, the sums of count², of count × sum and of sum².
    """

    textured: np.ndarray  # pixels that are neither missing nor flat
    room: np.ndarray  # sites for a slope over two scales, whether or not they hold detail
    slopes: np.ndarray  # (objects, 2, moments): over two scales, and over three
    c2: np.ndarray  # (objects, 2, moments): for each of `STRETCHES`
    # For each of `BAND_SCALES`: a number of cells, then their `band_energies` in the image's units
    bands: np.ndarray

    @classmethod
    def zeros(cls, n_rows: int, *, bands: bool) -> "TextureSums":
        shapes = (), (), (2, 6), (2, 6), (len(BAND_SCALES), 1 + 2 * BAND_SCALES[-1] * bands)
        return cls(*(np.zeros((n_rows, *shape)) for shape in shapes))

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True, eq=False)
class ObjectSums:
    """A row for each label that occurs, in rising order."""

    labels: np.ndarray
    extents: np.ndarray  # the number of pixels, the sum of each of their coordinates, their area
    textures: list[TextureSums]  # one for each channel that is measured

    @classmethod
    def total(cls, parts: Sequence["ObjectSums"]) -> "ObjectSums":
        if len(parts) == 1:
            return parts[0]
        labels = np.unique(np.concatenate([part.labels for part in parts]))
        places = [np.searchsorted(labels, part.labels) for part in parts]

        def added(arrays: Sequence[np.ndarray]) -> np.ndarray:
            total = np.zeros((len(labels), *arrays[0].shape[1:]), arrays[0].dtype)
            for rows, array in zip(places, arrays, strict=True):
                total[rows] += array
            return total

        textures = [
            TextureSums(*map(added, zip(*(texture.arrays() for texture in channel), strict=True)))
            for channel in zip(*(part.textures for part in parts), strict=True)
        ]
        return cls(labels, added([part.extents for part in parts]), textures)

    def where(self, kept: np.ndarray) -> "ObjectSums":
        textures = [TextureSums(*(a[kept] for a in texture.arrays())) for texture in self.textures]
        return ObjectSums(self.labels[kept], self.extents[kept], textures)


class LocalTexture:
    """The local statistics of one window, ready to be summed over any labels."""

    def __init__(self, plane: Plane, analysis: WaveletParameters, *, bands: bool) -> None:
        image, gain = plane.luminance
        coarsest = max(int(analysis.octaves[:3][-1]), BAND_SCALES[-1] if bands else 0)
        levels = list(wavelet_transform(image, analysis.wavelet, coarsest, analysis.cell))
        energies = scale_energies(levels, analysis)
        logs = log_amplitude(energies[0])
        self._valid, self._analysis, self._gain = plane.valid, analysis, gain
        self._slopes = local_slopes(energies)
        self._c2 = [[local_c2(logs, axis, n) for axis in (0, 1)] for n in STRETCHES]
        self._bands = band_energies(levels) if bands else []

    def sums(self, numbered: CompactLabels, inner: tuple[slice, slice]) -> TextureSums:
        """Of the sites in `inner`, which must start on the border of a block."""
        analysis, n_rows = self._analysis, len(numbered.labels) + 1
        rows = numbered.rows if self._valid.all() else numbered.rows * self._valid
        interiors = Interiors(rows, analysis.wavelet, analysis.cell)
        cells = tuple(slice(s.start // analysis.cell, -(-s.stop // analysis.cell)) for s in inner)

        def moments(owners: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> np.ndarray:
            known = [o[cells] * np.isfinite(v[cells]) for o, v in zip(owners, values, strict=True)]
            out = np.zeros((n_rows, 6))
            _add_moments(np.array(known), np.array([v[cells] for v in values]), out)
            return out[1:]

        slopes = np.zeros((n_rows - 1, 2, 6))
        for n, slope in enumerate(self._slopes, 1):
            owners = interiors.owners(analysis.scales[0] + n, 2**n)
            slopes[:, n - 1] = moments([owners], [slope])
            if n == 1:
                room = np.bincount(owners[cells].ravel(), minlength=n_rows)[1:]
        sites = interiors.owners(analysis.scales[0], 2)
        c2 = [
            moments([_pairs(sites, axis, stretch) for axis in (0, 1)], values)
            for stretch, values in zip(STRETCHES, self._c2, strict=True)
        ]
        bands = np.zeros((n_rows, len(BAND_SCALES), 1 + len(self._bands)))
        for choice, n_scales in enumerate(BAND_SCALES if self._bands else ()):
            owners = interiors.owners(n_scales, 1, BAND_TAIL)[cells].ravel().astype(np.intp)
            bands[:, choice, 0] = np.bincount(owners, minlength=n_rows)
            for n, band in enumerate(self._bands[: 2 * n_scales], 1):
                bands[:, choice, n] = np.bincount(owners, band[cells].ravel(), n_rows)
        bands[..., 1:] *= self._gain**2
        textured = np.bincount(rows[inner].ravel(), minlength=n_rows)[1:]
        return TextureSums(textured, room, slopes, np.stack(c2, axis=1), bands[1:])


def _pairs(sites: np.ndarray, axis: int, stretch: int) -> np.ndarray:
    """The owner of all the sites of `local_c2`, or 0."""
    same = [shifted(sites, stretch * n, axis, 0) == sites for n in PAIR_SITES[1:]]
    return sites * np.logical_and.reduce(same)


@kernel
def _add_moments(owners: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Both are (layers, rows, columns). The work does not grow with the number of objects."""
    layers, height, width = owners.shape
    counts, totals = np.zeros(len(out)), np.zeros(len(out))
    present = np.empty(layers * BLOCK * BLOCK, np.int64)
    for top in range(0, height, BLOCK):
        for left in range(0, width, BLOCK):
            n_present = 0
            for layer in range(layers):
                for y in range(top, min(height, top + BLOCK)):
                    for x in range(left, min(width, left + BLOCK)):
                        row = owners[layer, y, x]
                        if row > 0:
                            if not counts[row]:
                                present[n_present] = row
                                n_present += 1
                            value = np.float64(values[layer, y, x])
                            counts[row] += 1
                            totals[row] += value
                            out[row, 2] += value * value
            for n in range(n_present):
                row = present[n]
                count, total = counts[row], totals[row]
                out[row, 0] += count
                out[row, 1] += total
                out[row, 3] += count * count
                out[row, 4] += count * total
                out[row, 5] += total * total
                counts[row] = totals[row] = 0


TOO_SMALL = "too small, too thin or too full of gaps to measure"
NO_TEXTURE = "flat or missing, so there is no texture to measure"
SPARSE = "much of it has no fine detail, as with few grey levels or photons, so h means little"
TOO_SMALL_FOR_C2 = "too small or too thin for c2"
TOO_SMALL_TO_CORRECT = "not corrected: too small to tell noise and blur from h"
DOES_NOT_FIT = (
    "not corrected: a power law with blur and noise does not fit, as after JPEG compression, "
    "denoising or sharpening, or in a texture with a grain or edges"
)

_MIN_SITES = 9  # about 20 pixels a side; below it, the interval spans every usual h
_WITH_DETAIL = 0.8  # of the sites
_MIN_PAIRS = 8
_LONG_PAIRS = 16000  # about 200 pixels a side
_THIRD_SCALE_SITES = 100  # about 48 pixels a side; below it, the third scale adds only scatter
_MIN_PIXELS_TO_CORRECT = (32**2, 64**2)  # of the interior, for each of BAND_SCALES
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


def texture_columns(sums: TextureSums, analysis: WaveletParameters) -> Table:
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
    notes = exponent_notes(h, 2 ** (-_BEND / 2 * (apart - chance)), 0, analysis, margin=half)
    notes[(notes == "") & np.isnan(c2)] = TOO_SMALL_FOR_C2
    notes[sums.slopes[:, 0, 0] < _WITH_DETAIL * sums.room] = SPARSE
    notes[np.isnan(h)] = TOO_SMALL
    notes[np.isnan(h) & ((sums.textured == 0) | (sums.room >= _MIN_SITES))] = NO_TEXTURE
    return {
        "h": h, "h_low": h - half, "h_high": h + half + bursts,
        "c2": c2, "c2_low": c2_low, "c2_high": c2_high,
        "coarsest_scale": np.where(np.isnan(h), 0, analysis.scales[0] + 1 + third),
        "note": notes,
    }  # fmt: skip


def corrected_columns(
    sums: TextureSums, analysis: WaveletParameters, noise: float | None, compressed: bool
) -> Table:
    """The same with `noise` and `blur`. Where they cannot be fitted, h stays as it is."""
    table = texture_columns(sums, analysis)
    notes = table.pop("note")
    table["h_uncorrected"] = table["h"].copy()
    table["noise"], table["blur"] = np.full((2, len(notes)), np.nan)
    notes[np.isfinite(table["h"])] = DOES_NOT_FIT if compressed else TOO_SMALL_TO_CORRECT
    if compressed:  # mild JPEG can pass for noise, and would then give a wrong h
        return table | {"note": notes}
    large = np.flatnonzero(sums.bands[:, 0, 0] * analysis.cell**2 >= _MIN_PIXELS_TO_CORRECT[0])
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
    sums: TextureSums, row: int, analysis: WaveletParameters, noise: float | None
) -> tuple[np.ndarray, CameraFit] | None:
    """An object's mean band energies and their fit, over as many scales as it has room for."""
    for choice in reversed(range(len(BAND_SCALES))):
        cells, *totals = sums.bands[row, choice, : 1 + 2 * BAND_SCALES[choice]]
        if cells * analysis.cell**2 >= _MIN_PIXELS_TO_CORRECT[choice] and min(totals) > 0:
            bands = np.array(totals) / cells
            return bands, fit_camera(bands, cells * analysis.cell**2, analysis.wavelet, noise)
    return None


def _exponents(moments: np.ndarray, law: SlopeLaw) -> tuple[np.ndarray, np.ndarray]:
    """h, and half the width of its interval."""
    means = _Means.of(moments, _MIN_SITES, law.span)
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
    means = _Means.of(moments, _MIN_PAIRS, law.stretch * FAR + 2)
    c2, root = means.mean - law.mean(h), np.sqrt(means.count)
    scatter = np.sqrt(means.between_sites) + 1e-12
    bursty = law.stretch**_C2_STRETCH * np.maximum(0, 1 - law.scatter(h) / scatter)
    down = (_C2_EVEN + _C2_BURSTY * bursty) * scatter / root
    up = (_C2_EVEN + _C2_BURSTY * bursty * root / (root + _C2_SKEW)) * scatter / root
    prior = np.square((down + up) / 2 / 1.96)
    widening = np.sqrt(means.variance(prior) / prior)
    return [c2, c2 - widening * down, c2 + widening * up]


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
    sums: TextureSums, row: int, analysis: WaveletParameters, noise: float | None = None
) -> CameraCurve | None:
    """None if the object is too small, or the model does not fit it."""
    found = fit_object(sums, row, analysis, noise)
    if found is None or not (fit := found[1]).fits:
        return None
    scales = np.arange(1, len(fit.bands) // 2 + 1)
    bend = expected_amplitudes(fit.h, scales, WaveletParameters(analysis.wavelet)) - fit.h * scales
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
