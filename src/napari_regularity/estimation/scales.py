"""Choice of the scales that hold texture, with detection of enlargement.

An enlarged image has no texture at its finest scales. Its energies at scales 1 to 4 are compared
with those that theory gives for an original field and for fields enlarged in several ways.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from operator import itemgetter

import numpy as np
import pywt

from napari_regularity.estimation.calibration import log_variances
from napari_regularity.estimation.parameters import (
    KERNELS,
    NOT_ENLARGED,
    Blur,
    Enlargement,
    EstimationSettings,
    Scales,
    WaveletParameters,
)
from napari_regularity.estimation.wavelets import wavelet_transform
from napari_regularity.images.cells import cell_coverage
from napari_regularity.images.pixels import Plane

_PROBE_WAVELET, _PROBE_SCALES, _PROBE_BLOCK, _PROBE_PLANES = "db2", 4, 64, 8
_AUTO_SPAN = 3
# Most real images are a little soft, and fit a factor below 2. Scale 1 still serves them well.
_FACTORS = (1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0)
_MIN_FACTOR = 2.0
# Misfits are in log2 of energy.
_ORIGINAL_FITS = 0.3
_CLOSE_FIT = 0.13
_CLOSE_FIT_WITH_NOISE = 0.09
_FAR_BETTER = 0.23
_SHARP_QUANTILE, _SHARP = 0.9, 1.5  # a quantile of the blocks, and octaves of diagonal energy
_NOISE_SHARES = 1 - 2 ** -np.arange(0.25, 10, 0.25)
_CANDIDATES = tuple(
    Enlargement(factor, kernel)
    for factor in _FACTORS
    for kernel in KERNELS
    if kernel != "nearest" and (kernel != "centred linear" or factor.is_integer())
) + tuple(Blur(sigma=0.05 * n) for n in range(13, 29))


def choose_wavelet_parameters(
    enlargement: Enlargement, shape: tuple[int, ...], settings: EstimationSettings
) -> tuple[WaveletParameters, list[str]]:
    """Return the parameters that `settings` give for an image of `shape`, and any warnings."""
    largest = check_size(shape, settings)
    start = enlargement.first_scale
    warnings = []
    if settings.scales == "auto":
        finest = min(start, largest - 1)
        scales = finest, min(finest + _AUTO_SPAN, largest)
    else:
        scales = settings.scales
    if scales[0] < start:
        better = start, min(start + _AUTO_SPAN, largest)
        remedy = (
            f'Use scales={better} or scales="auto".' if start < largest else "Use a larger image."
        )
        warnings.append(
            f"The image looks enlarged about {enlargement.factor:g} times, so scale {scales[0]} "
            f"holds interpolation, not texture. {remedy}"
        )
        enlargement = NOT_ENLARGED
    options = settings.gamma, settings.weighting, settings.quantity
    return WaveletParameters(settings.wavelet, scales, *options, enlargement), warnings


def enlargement_at(enlargement: Enlargement, scales: Scales) -> Enlargement:
    """Return the enlargement, or none if `scales` start among those that it has filled in."""
    return enlargement if scales == "auto" or scales[0] >= enlargement.first_scale else NOT_ENLARGED


def largest_scale(shape: tuple[int, ...], wavelet: str) -> int:
    """Return the coarsest scale whose filters fit into a plane of `shape`."""
    return int(pywt.dwt_max_level(min(shape[-2:]), wavelet))


def check_size(shape: tuple[int, ...], settings: EstimationSettings) -> int:
    """Return the largest scale that fits, or raise ValueError if `settings` need a larger one."""
    largest = largest_scale(shape, settings.wavelet)
    needed = _AUTO_SPAN if settings.scales == "auto" else settings.scales[1]
    if largest >= needed:
        return largest
    side = (pywt.Wavelet(settings.wavelet).dec_len - 1) * 2**needed
    remedy = f"Use scales=(1, {largest}), or" if largest > 1 else "Two scales are needed: use"
    channels = " If one of these axes holds channels, pass channel_axis." if len(shape) > 2 else ""
    raise ValueError(
        f"A plane of {shape[-2]}×{shape[-1]} pixels is too small for scale {needed} with "
        f"{settings.wavelet}: the largest scale that fits is {largest}. {remedy} an image of at "
        f"least {side} pixels a side.{channels}"
    )


def find_enlargement(planes: Sequence[Plane]) -> Enlargement:
    """Detect whether the planes were enlarged, by repeating pixels or by interpolation."""
    planes = [plane for plane in planes if plane.valid.any()]
    planes = planes[:: -(-len(planes) // _PROBE_PLANES)]
    factor = round(2 * float(np.median([_repetition(plane) for plane in planes]))) / 2
    if _MIN_FACTOR <= factor <= 2 * _FACTORS[-1]:
        return Enlargement(factor, "nearest")
    if largest_scale(planes[0].shape, _PROBE_WAVELET) < _PROBE_SCALES:
        return NOT_ENLARGED

    by_scale = _log_energies(planes)
    blocks = np.array([next(by_scale), next(by_scale)])
    finest, second = np.quantile(blocks[:, 1], _SHARP_QUANTILE, axis=-1)
    if finest > second - _SHARP:  # an enlarged image is soft all over
        return NOT_ENLARGED
    observed = np.mean([*blocks, *by_scale], axis=-1)  # of logs, so that no region dominates
    original = _misfits(observed, (NOT_ENLARGED,))[0]
    if not original > _ORIGINAL_FITS:
        return NOT_ENLARGED
    misfit, best = _best_fit(observed)
    if misfit > _CLOSE_FIT:
        if best.factor > _MIN_FACTOR and misfit < _FAR_BETTER * original:
            # A real texture, which is no exact power law. Part of the factor is its own softness.
            return Enlargement(2.0 if best.factor <= 4 else 4.0, "spline")
        # So little is left at scale 1 that rounding to 8 bits, or any white noise, can exceed it.
        white = 2 ** observed[0, 1] * 4.0 ** -np.arange(_PROBE_SCALES)[:, None]
        cleaned = (np.maximum(2**observed - share * white, 1e-30) for share in _NOISE_SHARES)
        misfit, best = min((_best_fit(np.log2(energy)) for energy in cleaned), key=itemgetter(0))
        if misfit > _CLOSE_FIT_WITH_NOISE:
            return NOT_ENLARGED
    return best if best.factor >= _MIN_FACTOR else NOT_ENLARGED


def _repetition(plane: Plane) -> float:
    """Return how many times, on average, each row and each column is repeated."""
    image, runs = plane.luminance[0], []
    for values, valid in ((image, plane.valid), (image.T, plane.valid.T)):
        both = valid[1:] & valid[:-1]
        changes = ((values[1:] != values[:-1]) & both).any(axis=1)
        runs.append(both.any(axis=1).sum() / max(1, changes.sum()))
    return float(min(runs))


def _log_energies(planes: Sequence[Plane]) -> Iterator[np.ndarray]:
    """Yield for each scale log2 of the straight and the diagonal energies, as (2, blocks)."""
    share = np.concatenate([cell_coverage(p.valid & ~p.flat, _PROBE_BLOCK).ravel() for p in planes])
    probe = _PROBE_WAVELET, _PROBE_SCALES, _PROBE_BLOCK
    for levels in zip(*(wavelet_transform(p.luminance[0], *probe) for p in planes), strict=True):
        energy = np.hstack([level.energy.reshape(3, -1) for level in levels])
        energy = energy[:, share >= 0.9 * share.max()] + 1e-20
        yield np.log2([energy[:2].mean(axis=0), energy[2]])


def _best_fit(observed: np.ndarray) -> tuple[float, Enlargement]:
    misfits = _misfits(observed, _CANDIDATES)
    return float(misfits.min()), _CANDIDATES[misfits.argmin()]


def _misfits(observed: np.ndarray, candidates: tuple[Enlargement, ...]) -> np.ndarray:
    """Return the rms departure from each candidate's theory, at the best h and contrast."""
    centred = observed.ravel() - observed.mean()
    expected, norms = _expected(candidates)
    squares = (norms - 2 * expected @ centred).min(axis=1) + centred @ centred
    return np.sqrt(np.maximum(squares, 0) / centred.size)


@cache
def _expected(candidates: tuple[Enlargement, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return centred log energies as (candidates, exponents, scales × 2), and squared norms."""
    scales = range(1, _PROBE_SCALES + 1)
    table = np.array(
        [np.vstack([log_variances(_PROBE_WAVELET, j, c) for j in scales]).T for c in candidates]
    )
    table -= table.mean(axis=-1, keepdims=True)
    return table, np.square(table).sum(axis=-1)
