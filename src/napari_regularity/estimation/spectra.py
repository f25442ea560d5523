"""The spectra of the textures in an image, from the cosine transforms of its blocks.

Blocks that hold an edge are left out, and the rest are grouped by contrast and slope, because a sum
of two power laws would bend as noise does. The first row and column of each transform are not used.
They hold all that a tilt or the offsets between scan lines add.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy import fft

from napari_regularity.estimation.optics import FilterBank

# The radii between the bands, in units of the Nyquist frequency.
_RADII = np.array([0.05, 0.1, 0.14, 0.2, 0.27, 0.35, 0.44, 0.54, 0.65, 0.77, 0.9, 1.03, 1.18, 2])
_MAX_RATIO = 4  # of the two frequencies; nearer to an axis, stripes and straight edges leak in
_LOW_RADIUS = 0.35

_CELL = 4  # pixels, over which the energy is averaged to find edges
_MAX_UNEVENNESS = 0.5
_USUAL_QUANTILE, _USUAL_FACTOR = 0.2, 2.2
_LEVEL_RADIUS, _SLOPE_RADIUS = 0.45, 0.45  # of a group of blocks of 32, in ln of energy
_MAX_GROUPS, _MAX_SEEDS = 6, 100
_MAX_COUNT = 30  # coefficients; a fine band has no more say in the grouping, as it may be noise
_MIN_GROUP, _MIN_GROUP_SHARE = 4, 0.015
_PRIOR_BLOCKS = 8  # what a Gaussian field's scatter counts for, beside that of a group's blocks
_QUIET = 0.1  # the quantile of the blocks that shows the noise


@dataclass(frozen=True, eq=False)
class Bands:
    """Rings of frequencies in the cosine transform of a square block."""

    side: int
    bank: FilterBank
    counts: np.ndarray  # of independent coefficients in each band
    radii: np.ndarray

    @cached_property
    def members(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places and weights of the coefficients band by band, and where each band starts."""
        pooling = self.bank.pooling.reshape(-1, len(self.counts)).T
        band, places = np.nonzero(pooling)
        starts = np.searchsorted(band, np.arange(len(pooling)))
        return places, pooling[band, places].astype(np.float32), starts


@cache
def ring_bands(side: int, halved: bool = False) -> Bands:
    """Return the bands of a block. If `halved`, each ring has one on each side of the diagonal."""
    down, across = np.meshgrid(*[np.arange(1, side)] * 2, indexing="ij")
    radius = np.hypot(down, across) / side
    ring = np.searchsorted(_RADII[1.5 / side < _RADII], radius) - 1
    ring[np.maximum(down, across) > _MAX_RATIO * np.minimum(down, across)] = -1
    members = ring[..., None] == np.unique(ring[ring >= 0])
    if halved:
        halves = [members & side[..., None] for side in (down > across, down < across)]
        members = np.concatenate(halves, axis=-1)
    pooling = members * radius[..., None] ** 2  # which about evens out a usual texture
    pooling /= pooling.sum(axis=(0, 1))
    bank = FilterBank(list(fft.dct(np.eye(side), norm="ortho", axis=0)[1:]), pooling)
    return Bands(side, bank, 1 / np.square(pooling).sum(axis=(0, 1)), np.tensordot(radius, pooling))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The mean spectrum of each group of blocks, the largest group first."""

    bands: Bands
    logs: np.ndarray  # (groups, bands): ln of the mean energy
    variances: np.ndarray  # of those
    shares: np.ndarray  # of all blocks that have data


class Blocks:
    """The blocks without missing pixels in some windows of an image."""

    def __init__(self, windows: Sequence[np.ndarray], side: int) -> None:
        """Transform windows that are NaN where they have no texture."""
        blocks = np.concatenate([_pack(window, side) for window in windows])
        blocks -= blocks[:, :1, :1].copy()
        self.side, self.count = side, len(blocks)
        self._energies = np.square(_transform(blocks)).reshape(self.count, (side - 1) ** 2)
        self._rings = self._pool(ring_bands(side))
        self._groups = self._group(_unevenness(blocks)) if self.count else []

    def spectra(self, *, halved: bool = False) -> Spectra | None:
        """Return the spectra of the groups, or None if every block holds an edge.

        With `halved` bands, only that of the largest group is returned.
        """
        if not self._groups:
            return None
        bands = ring_bands(self.side, halved)
        energies, logs, variances = self._pool(bands) if halved else self._rings, [], []
        for members in self._groups[: 1 if halved else None]:
            mean = energies[members].mean(axis=0)
            ratios = energies[members] / mean
            levels = ratios @ bands.counts[:, None] / bands.counts.sum()
            gaussian = 2 / bands.counts
            scatter = np.square(ratios - levels).sum(axis=0)
            scatter += _PRIOR_BLOCKS * gaussian * np.mean(levels**2)
            variance = np.maximum(scatter / (len(ratios) - 1 + _PRIOR_BLOCKS), gaussian)
            variances.append(variance / len(ratios))
            logs.append(np.log(mean) + variances[-1] / 2)  # a logarithm falls short by that much
        shares = np.sum(self._groups[: len(logs)], axis=1) / self.count
        return Spectra(bands, np.array(logs), np.array(variances), shares)

    def textured_share(self) -> float:
        """Return the share of the blocks that lie in a group and hold more than white noise."""
        if (spectra := self.spectra()) is None:
            return 0.0
        fall = spectra.logs[:, :3].mean(axis=1) - spectra.logs[:, -3:].mean(axis=1)
        return float(spectra.shares @ (fall > 0.5))

    def noise_floor(self) -> float:
        """Return the rms of the highest frequencies in the quiet blocks, which bounds the noise."""
        if not self.count:
            return np.nan
        bands = ring_bands(self.side)
        highest = np.average(self._rings[:, -3:], axis=1, weights=bands.counts[-3:])
        return float(np.sqrt(np.quantile(highest, _QUIET)))

    def _pool(self, bands: Bands) -> np.ndarray:
        # A product of matrices would wake the threads of BLAS, which then hold up the solver's.
        places, weights, starts = bands.members
        sums = np.add.reduceat(self._energies.take(places, axis=1) * weights, starts, axis=1)
        return sums.astype(np.float64) + 1e-30

    def _group(self, unevenness: np.ndarray) -> list[np.ndarray]:
        """Take out the densest cluster in level and slope, again and again."""
        usual = _USUAL_FACTOR * np.quantile(unevenness, _USUAL_QUANTILE)
        remaining = unevenness < min(usual, _MAX_UNEVENNESS)
        bands = ring_bands(self.side)
        logs, weights = np.log(self._rings), np.minimum(bands.counts, _MAX_COUNT)
        levels = logs @ weights / weights.sum()
        slopes = logs @ _slope_weights(self.side)
        points = np.array([levels / _LEVEL_RADIUS, slopes / _SLOPE_RADIUS]) * self.side / 32
        first, second = points.astype(np.float32)
        seeds = np.flatnonzero(remaining)[:: 1 + self.count // _MAX_SEEDS]
        near = np.maximum(abs(first[seeds, None] - first), abs(second[seeds, None] - second)) < 0.75
        groups: list[np.ndarray] = []
        while remaining[seeds].any() and len(groups) < _MAX_GROUPS:
            densest = np.argmax(np.count_nonzero(near & remaining, axis=1) * remaining[seeds])
            centre = np.median(points[:, remaining & near[densest]], axis=1, keepdims=True)
            members = remaining & (abs(points - centre) < 1).all(axis=0)
            if members.sum() < max(_MIN_GROUP if groups else 1, _MIN_GROUP_SHARE * self.count):
                break
            groups.append(members)
            remaining = remaining & ~members
        return groups


def plane_redundancy(planes: Sequence[Sequence[np.ndarray]], side: int) -> float:
    """Return by what factor the likeness of these planes raises the variance of their mean energy.

    Each of the n planes is given as the same windows. The factor is ``Σ ρ² / n`` over all pairs of
    planes, where ρ is the correlation of their coarse coefficients.
    """
    bands = ring_bands(side)
    rows, columns = np.nonzero(bands.bank.pooling[..., bands.radii < _LOW_RADIUS].any(axis=-1))
    blocks = ([_split(window, side).reshape(-1, side, side) for window in each] for each in planes)
    coarse = np.array([_transform(np.concatenate(each))[:, rows, columns] for each in blocks])
    coarse = np.nan_to_num(coarse * np.hypot(rows + 1, columns + 1) ** 1.5)
    coarse /= np.linalg.norm(coarse, axis=-1, keepdims=True) + 1e-30
    vectors = coarse.reshape(len(planes), -1)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30
    chance = (len(planes) - 1) / max(1, vectors.shape[1])
    return max(1.0, float(np.square(vectors @ vectors.T).sum() / len(planes) - chance))


@cache
def _slope_weights(side: int) -> np.ndarray:
    bands = ring_bands(side)
    weights = np.sqrt(np.minimum(bands.counts, _MAX_COUNT))
    return np.polyfit(np.log(bands.radii), np.eye(len(weights)), 1, w=weights)[0]


def _split(window: np.ndarray, side: int) -> np.ndarray:
    """Return a view of a window's whole blocks, as (down, across, rows, columns)."""
    down, across = (n // side for n in window.shape)
    return window[: down * side, : across * side].reshape(down, side, across, side).swapaxes(1, 2)


def _pack(window: np.ndarray, side: int) -> np.ndarray:
    """Return the blocks without NaN on a window's grid, and then on grids that are shifted."""
    if (is_free := np.isfinite(window)).all():
        return _split(window, side).reshape(-1, side, side)
    blocks = []
    for top, left in product(range(0, side, side // 4), repeat=2):
        free = _split(is_free[top:, left:], side)
        fits = free.all(axis=(2, 3))
        blocks.append(_split(window[top:, left:], side)[fits])
        free[fits] = False
    return np.concatenate(blocks)


def _transform(blocks: np.ndarray) -> np.ndarray:
    matrix = np.array(ring_bands(blocks.shape[-1]).bank.filters, np.float32)
    return matrix @ blocks @ np.ascontiguousarray(matrix.T)


def _unevenness(blocks: np.ndarray) -> np.ndarray:
    """Return ln of the arithmetic over the geometric mean of the energies in each block's cells."""
    steps = blocks[:, 2:] - blocks[:, :-2]
    energies = np.square(steps[..., 2:] - steps[..., :-2])
    length = energies.shape[-1]
    count = length // _CELL
    pooling = np.arange(length) * count // length == np.arange(count)[:, None]
    pooling = (pooling / pooling.sum(axis=1, keepdims=True)).astype(np.float32)
    cells = (pooling @ energies @ pooling.T).reshape(len(blocks), -1) + 1e-30
    return np.log(cells.mean(axis=1)) - np.log(cells).mean(axis=1)
