"""Whether a camera's noise pulls h down, where nobody asked for a correction."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.estimation.calibration import exponent_grid, log_variances
from napari_regularity.estimation.camera import (
    BAND_TAIL,
    band_energies,
    by_scale,
    fit_camera,
    log_variances_of_bands,
)
from napari_regularity.estimation.parameters import NOT_ENLARGED, WaveletParameters
from napari_regularity.estimation.scales import central_window, is_jpeg
from napari_regularity.estimation.wavelets import wavelet_transform
from napari_regularity.images.cells import block_sums, sample_cells
from napari_regularity.images.pixels import Plane
from napari_regularity.measurement.labels import Interiors
from napari_regularity.measurement.regions import fit_exponent

_WAVELET, _SCALES, _CELL = "db2", 4, 8
_BLOCK = 8  # cells
_RIM = 2  # cells that see beyond the image
_SIDE = 512  # of the middle of a plane with no labels: this check must cost little
_MAX_PLANES = 4
_MIN_PIXELS = 64**2
_MAX_FITS = 4
_BIAS = 0.1
_BENT = 0.06  # noise of that bias bends synthesized fields by more, unless it drowns them
_DROWNED = 0.08
_SLACK = 3.0  # a class is less pure a power law than one that is worth correcting


def noise_warnings(planes: Sequence[Plane], analysis: WaveletParameters) -> list[str]:
    """A doubt if noise lowers the h of the image, or of its faintest third, by more than 0.1."""
    return bias_warnings(noise_bias(planes, analysis))


def bias_warnings(bias: float | None) -> list[str]:
    if bias is None or bias <= _BIAS:
        return []
    return [
        f"Noise makes h read about {bias:.1f} too low. For the texture's own h, use Measure "
        "regions with Correct noise and blur, or measure(image, labels, correct=True)."
    ]


def noise_bias(
    planes: Sequence[Plane],
    analysis: WaveletParameters,
    labels: Sequence[np.ndarray] | None = None,
    *,
    pooled: bool = False,
) -> float | None:
    """The most that noise takes from the h of a label. None if no label is large enough to tell.

    It is 0 unless a power law over a white floor explains the energies, so that a texture which
    merely bends is not called noisy. `pooled` takes all labels for one texture.
    """
    if analysis.scales[0] > _SCALES - 2 or analysis.enlargement != NOT_ENLARGED:
        return 0.0
    blocks: dict[int, list[np.ndarray]] = {}
    wanted = [n for n, plane in enumerate(planes) if (labels[n] if labels else plane.valid).any()]
    for n in wanted[:: -(-len(wanted) // _MAX_PLANES) or 1]:
        for label, found in _blocks(planes[n], None if labels is None else labels[n], pooled):
            blocks.setdefault(label, []).append(found)
    groups = [np.concatenate(found, axis=1) for found in blocks.values()]
    if labels is None and groups:  # the faintest texture suffers first
        faintest = np.argsort(groups[0][1] / groups[0][0])[: groups[0].shape[1] // 3]
        groups.append(groups[0][:, faintest])
    means = [_mean_bands(group) for group in groups]
    means = [mean for mean in means if mean[1] >= _MIN_PIXELS]
    if not means:
        return None
    # Noise flattens the finest scales. Most images show no such bend, and need no fit.
    bent = sorted((m for m in means if _bend(m[0]) > _BENT), key=lambda m: -_bend(m[0]))
    bias = max((_bias(*mean, analysis) for mean in bent[:_MAX_FITS]), default=0.0)
    return 0.0 if bias > _BIAS and is_jpeg(planes) else bias  # then nothing could be corrected


def _blocks(plane: Plane, labels: np.ndarray | None, pooled: bool) -> list[tuple[int, np.ndarray]]:
    """For each label, the pixels and then the sums of the band energies in each of its blocks."""
    middle = central_window(plane, _SIDE if labels is None else max(plane.shape))
    image, gain = plane.luminance
    rows = (plane.valid[middle] & ~plane.flat[middle]).astype(np.int32)
    if labels is not None:
        rows *= labels[middle]
    if labels is None and rows.all():
        owners = np.pad(sample_cells(rows, _CELL)[_RIM:-_RIM, _RIM:-_RIM], _RIM)
    else:
        owners = Interiors(rows, _WAVELET, _CELL).owners(_SCALES, 1, BAND_TAIL)
    if pooled:
        owners = np.minimum(owners, 1)
    if not owners.any():
        return []
    bands = band_energies(list(wavelet_transform(image[middle], _WAVELET, _SCALES, _CELL)))
    cells = np.array([np.ones(owners.shape), *bands]) * _CELL**2
    found = []
    for label in np.unique(owners[owners > 0]):
        sums = block_sums(cells * (owners == label), _BLOCK).reshape(len(cells), -1)
        sums = sums[:, (sums > 0).all(axis=0)].astype(np.float64)
        sums[1:] *= gain**2
        found.append((int(label), sums))
    return found


def _mean_bands(blocks: np.ndarray) -> tuple[np.ndarray, float, int]:
    """The geometric mean, its pixels and its blocks. A sum of power laws would bend like noise."""
    pixels = float(blocks[0].sum())
    logs = np.log(blocks[1:] / blocks[0]) @ blocks[0] / max(pixels, 1)
    return np.exp(logs), pixels, blocks.shape[1]


def _bend(bands: np.ndarray) -> float:
    """How much more h the coarser diagonal details tell than the finest. Shading spares them."""
    amplitudes = np.log2(bands[1::2]) / 2
    expected = [log_variances(_WAVELET, j, NOT_ENLARGED)[1] / 2 for j in range(1, _SCALES + 1)]
    slopes = zip(np.diff(amplitudes), np.diff(expected, axis=0), strict=True)
    fine, *coarser = (np.interp(slope, table, exponent_grid(_WAVELET)) for slope, table in slopes)
    return float(max(coarser) - fine + _BENT * (fine < _DROWNED))


def _bias(bands: np.ndarray, pixels: float, n_blocks: int, analysis: WaveletParameters) -> float:
    # The logarithm of a block's energy falls short by half its variance.
    bands = bands * np.exp(log_variances_of_bands(_WAVELET, _SCALES) * (n_blocks - 1) / pixels / 2)
    fits = (fit_camera(bands, pixels, _WAVELET, slack=slack) for slack in (1, _SLACK))
    if (fit := next((fit for fit in fits if fit.fits), None)) is None:
        return 0.0
    used = WaveletParameters(scales=(analysis.scales[0], min(analysis.scales[1], _SCALES)))
    read, noiseless = (
        fit_exponent(np.log2(by_scale(energies)[used.octaves - 1]) / 2, used)[0]
        for energies in (fit.bands, fit.noiseless)
    )
    # Blur raises h. What counts is how far the reading lies below the texture's own h.
    return min(noiseless, fit.h) - read
