"""The scaling signature: the log energy of each scale, orientation and channel, cell by cell.

A *step* is the pixel size at which the finest scale in use would be scale 1, and a cell is four
steps wide. So an image enlarged twofold has, at scales 2 to 5, the signature of the original.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from napari_regularity.estimation.wavelets import wavelet_transform
from napari_regularity.images.cells import block_sums, blur, box_blur, cell_coverage
from napari_regularity.images.pixels import Plane
from napari_regularity.progress import map_threads

STEPS_PER_CELL = 4
_MAX_COMPONENTS = 64
_FLOOR = np.float32(1e-6)  # of the energy of a typical difference; keeps log(0) out
_SAMPLE_SIZE = 16384  # pixels from which the principal components are estimated
_BLUR_RATIO = 1.6  # under an octave, since a Gaussian reaches further than a wavelet
_NEIGHBOUR_SHARE = 0.3
_RIM_WEIGHT = 0.1
_STRIP = 32  # rows


@dataclass(frozen=True, eq=False)
class ChannelPCA:
    """A map from channels in their original units to components: ``mixing @ (channels - origin)``.

    The components are uncorrelated, and neighbouring pixels differ by about 1 in each.
    """

    mixing: np.ndarray  # (components, channels)
    origin: np.ndarray
    span: np.ndarray  # the darkest and brightest of the first component, but for specks


def sampling_step(scales: tuple[int, int]) -> int:
    """Return the side in pixels of one step, which doubles with each scale that is skipped."""
    return 2 ** (scales[0] - 1)


def fit_channel_pca(planes: Sequence[Plane], step: int) -> ChannelPCA:
    """Find the principal components of the differences between pixels that are `step` apart.

    The energies of red, green and blue all measure luminance and hide the texture of the colour,
    which the components bring out. Repeated channels drop out. Channels that are uncorrelated
    already, such as two stains, are only scaled.
    """
    stride = int(np.sqrt(sum(plane.valid.sum() for plane in planes) / _SAMPLE_SIZE)) | 1
    differences = np.concatenate([_differences(plane, step, stride) for plane in planes], axis=1)
    if not differences.any():  # a lattice can miss every edge of a drawing
        differences = np.concatenate([_differences(plane, step, 1) for plane in planes], axis=1)
    units = np.array([np.median(np.abs(d[d != 0])) if d.any() else np.inf for d in differences])
    standard = np.clip(differences / units[:, None], -20, 20)
    covariance = standard @ standard.T / max(1, standard.shape[1])
    variances, axes = np.diag(covariance), np.eye(len(units))
    related = np.abs(covariance - np.diag(variances)) > 0.5 * np.sqrt(np.outer(*[variances] * 2))
    if related.any() or len(units) > _MAX_COMPONENTS:
        variances, axes = np.linalg.eigh(covariance)
    order = np.argsort(-variances, kind="stable")[:_MAX_COMPONENTS]
    order = order[variances[order] > 1e-7 * variances.max()]
    mixing = (axes[:, order] / np.sqrt(variances[order])).T / units if len(order) else axes[:1]
    origin = max(planes, key=lambda plane: plane.valid.sum()).offset
    first = [
        mixing[0] * plane.gain @ plane.values[:, ::stride, ::stride].reshape(len(units), -1)
        + mixing[0] @ (plane.offset - origin)
        for plane in planes
    ]
    return ChannelPCA(mixing, origin, np.quantile(np.concatenate(first), [0.002, 0.998]))


def project_channels(plane: Plane, pca: ChannelPCA) -> tuple[np.ndarray, np.ndarray]:
    """Return a plane's components as float32 (components, rows, columns), and their offsets.

    The offsets are left out of the pixels, where they would swallow the texture in float32.
    """
    mixing = (pca.mixing * plane.gain).astype(np.float32)
    values = np.einsum("kc,cyx->kyx", mixing, plane.values)
    np.clip(values, -1e8, 1e8, out=values)  # so that powers of a hot pixel stay finite
    return values, pca.mixing @ (plane.offset - pca.origin)


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """Average over square blocks of the last two axes. Blocks at the far edges may be partial."""
    if size == 1:
        return values
    rows, columns = (np.minimum(size, n - np.arange(0, n, size)) for n in values.shape[-2:])
    return block_sums(values, size) / np.outer(rows, columns).astype(np.float32)


def signature_features(
    values: np.ndarray | Sequence[np.ndarray],
    wavelet: str,
    scales: tuple[int, int],
    *,
    orientation: bool,
) -> np.ndarray:
    """Return the log energies in each cell of `values`, as float32 (features, rows, columns).

    `values` is (components, rows, columns), and each component has three features for each scale.
    With `orientation` they are the wavelet's three bands, and four diagonal energies of the first
    component follow. Without it, they are invariant to rotation.
    """
    step = sampling_step(scales)
    energies: list[np.ndarray] = []
    for image in values:
        if orientation:
            levels = list(wavelet_transform(image, wavelet, scales[1], STEPS_PER_CELL * step))
            energies += [level.energy for level in levels[scales[0] - 1 :]]
        else:
            at_scale = partial(_isotropic_energies, block_means(image, step))
            energies += map_threads(at_scale, range(scales[1] - scales[0] + 1))
    if orientation:
        energies += _diagonal_energies(block_means(values[0], step))
    # A cell's energy is often near zero by chance, and its logarithm then says little. A share of
    # the neighbours' energy steadies it.
    bands = np.concatenate(energies)
    for band in bands:
        band += np.float32(_NEIGHBOUR_SHARE) * (box_blur(band, 1) - band)
    return np.log(np.maximum(bands, 0) + _FLOOR)


def append_brightness(
    features: np.ndarray, colours: np.ndarray, flat: np.ndarray, pca: ChannelPCA
) -> np.ndarray:
    """Append three features of context and tone, and then the mean colour of each cell.

    `colours` has the components on a grid twice as fine as the cells. The context is the energy
    around a cell: a lawn between houses is no meadow. The tones are the logarithms of the
    distances from black and from white, which spread out water and cloud. Cells that are `flat`
    get no energy at all, or the edge of a saturated area would reach far in.
    """
    context = blur(features[:3].mean(axis=0), 2)
    energies = np.where(flat, np.log(_FLOOR), np.concatenate([features, context[None]]))
    means = block_means(colours, 2)
    low, high = map(float, pca.span)
    tone = np.clip((means[:1] - low) / max(high - low, 1), 0, 1)
    return np.concatenate([energies, np.log(tone + 0.03), np.log(1.03 - tone), means])


def power_law_basis(
    n_components: int, scales: tuple[int, int], *, orientation: bool, brightness: bool
) -> np.ndarray:
    """Return, as columns, how the features move with each component's contrast, h and anisotropy.

    Anisotropy moves the third band of every scale against the other two. Each feature that
    `brightness` adds is a column of its own.
    """
    octaves = np.tile(np.repeat(np.arange(scales[1] - scales[0] + 1), 3), n_components)
    n_bands = len(octaves)
    owners = np.repeat(np.arange(n_components), n_bands // n_components)
    if orientation:
        octaves, owners = np.r_[octaves, 0, 0, 1, 1], np.r_[owners, 0, 0, 0, 0]
    contrasts = owners[:, None] == np.arange(n_components)
    third = (np.arange(len(owners)) % 3 == 2) & (np.arange(len(owners)) < n_bands)
    laws = np.hstack([contrasts, contrasts * octaves[:, None], contrasts * third[:, None]])
    return linalg.block_diag(laws, np.eye(n_components + 3)) if brightness else laws


def cell_weights(valid: np.ndarray, cell: int) -> np.ndarray:
    """Return the weight of each cell's features: 0 in a gap, little on its rim, and else 1.

    The filters of a cell on the rim see the filling of the gap, which has a texture of its own,
    as has the mirror at the image's edge. Single missing pixels make no rim.
    """
    present = cell_coverage(valid, cell)
    rim = ndimage.maximum_filter(present < 0.5, size=3, mode="constant", cval=True) | (
        present < 0.75
    )
    return np.where(rim, np.float32(_RIM_WEIGHT) * present, np.float32(1))


def _differences(plane: Plane, step: int, stride: int) -> np.ndarray:
    here, there = slice(None, -step, stride), slice(step, None, stride)
    differences = []
    for other in ((here, there), (there, here)):
        usable = plane.valid[here, here] & plane.valid[other] & ~plane.flat[other]
        differences.append((plane.values[:, *other] - plane.values[:, here, here])[:, usable])
    return np.concatenate(differences, axis=1) * plane.gain[:, None]


def _diagonal_energies(image: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the energy of second differences along each diagonal, at the two finest scales.

    A separable wavelet has one band for both diagonals, so it takes a twill for its mirror image.
    """
    for size in (1, 2):
        coarse = block_means(image, size)
        around, twice = np.pad(coarse, 1, "symmetric"), 2 * coarse
        for forward, backward in (
            (around[2:, 2:], around[:-2, :-2]),
            (around[2:, :-2], around[:-2, 2:]),
        ):
            yield block_means((forward + backward - twice) ** 2, STEPS_PER_CELL // size)[None]


def _isotropic_energies(image: np.ndarray, scale: int) -> np.ndarray:
    """Return rotation-invariant energies of the Hessian H of the image under a Gaussian blur.

    They are the mean of (trace H)² and the two eigenvalues of the mean of H², which tell stripes
    from blobs. A separable wavelet will not do: its sum over orientations still shifts by half an
    octave when a texture turns by 45°.
    """
    means = []
    for yy, xy, xx in _hessian_strips(image, 0.85 * _BLUR_RATIO**scale):
        trace, stretch = xx + yy, xx - yy
        products = [trace**2, stretch**2 + 4 * xy**2, 2 * trace * stretch, 4 * trace * xy]
        means.append(block_means(np.stack(products), STEPS_PER_CELL))
    round_part, saddle_part, *lean = np.hstack(means)
    total, gap = round_part + saddle_part, np.hypot(*lean)
    # Below a few percent, the lesser eigenvalue of stripes measures the sampling grid.
    return np.stack([round_part, total + gap, total - np.float32(0.97) * gap])


def _hessian_strips(image: np.ndarray, sigma: float) -> Iterator[np.ndarray]:
    """Yield the derivatives yy, xy and xx of the blurred image, for a few rows at a time.

    Strips stay in the cache, and products with banded matrices are faster than SciPy's filters.
    """
    filters = _gaussian_derivatives(sigma)
    margin, width = len(filters[0]) - 1, image.shape[1]
    span = _STRIP + margin
    bands = np.array([linalg.convolution_matrix(f[::-1], span, "valid") for f in filters], "f")
    padded = np.pad(image, margin // 2 + np.array([[0, 0], [0, -width % _STRIP]]), "symmetric")
    for top in range(0, len(image), _STRIP):
        strip = padded[top : top + span]
        down = bands[::-1, : len(strip) - margin, : len(strip)] @ strip
        blocks = sliding_window_view(down, span, axis=2)[:, :, ::_STRIP].swapaxes(1, 2)
        across = (blocks @ bands.swapaxes(1, 2)[:, None]).swapaxes(1, 2)
        yield across.reshape(*down.shape[:2], -1)[..., :width]


def _gaussian_derivatives(sigma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a Gaussian's kernel and those of its first two derivatives.

    Unlike SciPy's, the second sums to zero, so brightness does not leak in.
    """
    radius = int(3.5 * sigma + 1)
    position = np.arange(-radius, radius + 1) / sigma
    blur = np.exp(-(position**2) / 2)
    blur /= blur.sum()
    return blur, position * blur, (position**2 - blur @ position**2) * blur
