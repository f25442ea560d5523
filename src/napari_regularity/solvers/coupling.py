"""The coupling between neighbouring planes of a stack, from their spacing and from the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_regularity.images.cells import block_sums

# These were tuned on synthesized volumes and series; see docs/volumes.md.
_BLOCK = 8  # pixels
_LAG = 3  # blocks, across which the noise is unrelated
_WINDOW = 3  # blocks
_RELIEF = 1.0
_SIGNIFICANCE = 3.0  # standard errors
_STEADY = 0.03
# The relative changes up to which a coupling is kept whole, and from which it is removed.
CHANGES = _STEADY, 0.75


@dataclass(frozen=True, eq=False)
class PlaneCoupling:
    """The strength of the link between neighbouring planes on a lattice, which may have holes."""

    shape: tuple[int, ...]
    places: np.ndarray  # the flat index of each plane
    onward: np.ndarray  # (axes, lattice): the coupling to the next plane; 1 at a pixel's distance
    # What it costs to differ from the next plane in one pixel at a coupling of 1, where a
    # border within the plane costs 1 for each pixel of its length.
    price: float = 0.25

    @classmethod
    def between(cls, positions: np.ndarray, weights: Sequence[float]) -> "PlaneCoupling":
        """Couple the neighbours among (planes, axes) positions, with a weight for each axis."""
        columns = [np.unique(column, return_inverse=True) for column in positions.T]
        shape = tuple(len(values) for values, _ in columns)
        places = np.ravel_multi_index([ranks for _, ranks in columns], shape)
        occupied, onward = set(map(tuple, positions)), np.zeros((len(shape), math.prod(shape)))
        for axis, step in enumerate(np.eye(len(shape), dtype=int)):
            onward[axis, places] = [
                weights[axis] * (tuple(p) in occupied) for p in positions + step
            ]
        return cls(shape, places, onward)

    @property
    def strides(self) -> np.ndarray:
        """The step of the flat index along each axis of the lattice."""
        return np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])

    def relief(self) -> np.ndarray:
        """Return the factor on the in-plane smoothing at each place of the lattice.

        A plane that is coupled to its neighbours needs less smoothing of its own.
        """
        total = self.onward.sum(axis=0)
        for coupling, stride in zip(self.onward, self.strides, strict=True):
            total[stride:] += coupling[:-stride]
        return 1 / (1 + _RELIEF * np.minimum(total, 2))

    def prices(self) -> np.ndarray:
        """Return the weight of each link in `onward`, scaled by its planes' smaller `relief`."""
        relief = self.relief()
        smaller = [np.minimum(relief, np.roll(relief, -n)) for n in self.strides]
        return self.price * self.onward * smaller

    def pairs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each coupled axis, with the indices of the first and second plane of its links."""
        numbers = np.zeros(self.onward.shape[1], int)
        numbers[self.places] = np.arange(len(self.places))
        for axis, stride in enumerate(self.strides):
            if len(coupled := np.flatnonzero(self.onward[axis])):
                yield axis, numbers[coupled], numbers[coupled + stride]

    def loosened(
        self,
        maps: Sequence[np.ndarray],
        data_weights: Sequence[np.ndarray],
        cell: int,
        changes: tuple[float, float] | None = CHANGES,
    ) -> "PlaneCoupling":
        """Weaken the links across which the regions change.

        `maps` has (layers, rows, columns) for each plane, in cells of `cell` pixels. `changes` is
        like `CHANGES`. If it is None, only a sudden change weakens a link.
        """
        size, onward = max(1, _BLOCK // cell), self.onward.copy()
        mass = np.stack([block_sums(data_weight, size) for data_weight in data_weights])[:, None]
        sums = np.stack([block_sums(m * t, size) for m, t in zip(maps, data_weights, strict=True)])
        means, valid = sums / np.maximum(mass, 1e-6), mass > 0.25 * mass.max()
        for axis, first, second in self.pairs():
            pairs = means[first], means[second], valid[first] & valid[second]
            factor = 1 - _suddenness(*pairs)
            if changes is not None:
                steady, unrelated = np.log(changes)
                factor *= (unrelated - np.log(_relative_change(*pairs).clip(*changes))) / (
                    unrelated - steady
                )
            onward[axis, self.places[first]] *= factor
        return replace(self, onward=onward)

    def pooled(self, planes: Sequence[np.ndarray], width: float) -> list[np.ndarray]:
        """Blur the planes through the stack, with a σ of `width` planes at a coupling of 1."""
        pooled = [plane.astype(np.float32) for plane in planes]
        for axis, first, second in self.pairs():
            # It solves (1 + coupling · Laplacian) x = planes, by elimination along each chain.
            coupling = np.square(width * self.onward[axis, self.places[first]]) / 2
            chain = list(zip(first, second, coupling.tolist(), strict=True))
            mass: dict[int, float] = {}
            for a, b, weight in chain:
                pivot = mass.get(a, 1.0)
                passed = pivot * weight / (pivot + weight)
                mass[b] = 1 + passed
                pooled[b] += passed / mass[b] * (pooled[a] - pooled[b])
            for a, b, weight in reversed(chain):
                pooled[a] += weight / (mass.get(a, 1.0) + weight) * (pooled[b] - pooled[a])
        return pooled


def _suddenness(first: np.ndarray, second: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return 0 to 1 for each pair of planes: 1 if it differs far more than most, as at a cut."""
    count = np.maximum(valid.sum(axis=(1, 2, 3)), 1)
    difference, total = (
        np.square(_window_mean(maps)).sum(axis=(1, 2, 3)) / count
        for maps in ((first - second) * valid, _subtract_mean(first + second, valid))
    )
    relative_error = (
        np.sqrt(2 * _WINDOW**2 / count) / 1.5
    )  # of a sum of squares over overlapping windows
    baseline = np.minimum(
        np.quantile(difference, 0.25) * (1 + relative_error), np.median(difference)
    )
    excess = difference - baseline
    z_score = excess / (baseline * relative_error + _STEADY * total / _SIGNIFICANCE + 1e-12)
    return np.clip((z_score - _SIGNIFICANCE) / 2, 0, 1)


def _window_mean(maps: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(maps, _WINDOW, mode="constant", axes=(2, 3))


def _subtract_mean(maps: np.ndarray, valid: np.ndarray) -> np.ndarray:
    count = np.maximum(valid.sum(axis=(2, 3), keepdims=True), 1)
    return (maps - (maps * valid).sum(axis=(2, 3), keepdims=True) / count) * valid


def _relative_change(first: np.ndarray, second: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return 0 for each pair of planes with the same regions, and 1 for unrelated ones.

    One pair says little about faint regions, so it follows the others unless it clearly differs.
    """
    difference, noise = _lagged_covariance(first - second, valid)
    total = (difference + _lagged_covariance(first + second, valid)[0]) / 2
    standard_error = noise.mean() / math.sqrt(len(noise)) + 1e-12
    usual = max(0, np.median(difference) - standard_error) / max(
        total.mean(), _SIGNIFICANCE * standard_error
    )
    lower = (difference - _SIGNIFICANCE * noise) / np.maximum(
        total - _SIGNIFICANCE * noise, noise + 1e-12
    )
    upper = (difference + _SIGNIFICANCE * noise) / np.maximum(total, 1e-12)
    return np.maximum(lower, np.minimum(usual, np.maximum(upper, 0)))


def _lagged_covariance(maps: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each map's autocovariance at `_LAG`, and the standard error of that."""
    maps, count = _subtract_mean(maps, valid), np.maximum(valid.sum(axis=(1, 2, 3)), 1)
    products = [
        (maps[:, :, _LAG:] * maps[:, :, :-_LAG]).sum(axis=1).reshape(len(maps), -1),
        (maps[..., _LAG:] * maps[..., :-_LAG]).sum(axis=1).reshape(len(maps), -1),
    ]
    both = np.concatenate(products, axis=1, dtype=np.float64)
    return both.sum(axis=1) / count, np.sqrt(np.square(both).sum(axis=1)) / count
