"""How strongly each plane of a stack is tied to the next, from its spacing and from the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_regularity.images.cells import block_sums

# These were tuned on synthesized volumes and series; see docs/volumes.md.
_BLOCK = 8  # pixels
_LAG = 3  # blocks, across which the noise is unrelated
_WIDE = 3  # blocks
_RELIEF = 1.0
_CHANCE = 3.0  # standard errors
_STEADY = 0.03
CHANGES = _STEADY, 0.75  # that which keeps all of a tie, and that which leaves none


@dataclass(frozen=True, eq=False)
class PlaneCoupling:
    """Planes on a lattice, which may have holes."""

    shape: tuple[int, ...]
    places: np.ndarray  # the flat index of each plane
    onward: np.ndarray  # (axes, lattice): the tie to the next plane; 1 is full, a pixel apart
    # What it costs to differ from the next plane in one pixel under a full tie, where a border
    # within the plane costs 1 for each pixel of its length.
    price: float = 0.25

    @classmethod
    def between(cls, positions: np.ndarray, weights: Sequence[float]) -> "PlaneCoupling":
        """For planes at (planes, axes) positions, with a weight for each axis."""
        columns = [np.unique(column, return_inverse=True) for column in positions.T]
        shape = tuple(len(values) for values, _ in columns)
        places = np.ravel_multi_index([ranks for _, ranks in columns], shape)
        known, onward = set(map(tuple, positions)), np.zeros((len(shape), math.prod(shape)))
        for axis, step in enumerate(np.eye(len(shape), dtype=int)):
            onward[axis, places] = [weights[axis] * (tuple(p) in known) for p in positions + step]
        return cls(shape, places, onward)

    @property
    def strides(self) -> np.ndarray:
        return np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])

    def relief(self) -> np.ndarray:
        """For each place, the share of the smoothing that its ties leave to the plane itself."""
        total = self.onward.sum(axis=0)
        for coupling, stride in zip(self.onward, self.strides, strict=True):
            total[stride:] += coupling[:-stride]
        return 1 / (1 + _RELIEF * np.minimum(total, 2))

    def prices(self) -> np.ndarray:
        """Of each tie in `onward`, with the relief of the more firmly held of its two planes."""
        relief = self.relief()
        least = [np.minimum(relief, np.roll(relief, -n)) for n in self.strides]
        return self.price * self.onward * least

    def pairs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each axis with ties, the numbers of the planes at their two ends, in order."""
        numbers = np.zeros(self.onward.shape[1], int)
        numbers[self.places] = np.arange(len(self.places))
        for axis, stride in enumerate(self.strides):
            if len(tied := np.flatnonzero(self.onward[axis])):
                yield axis, numbers[tied], numbers[tied + stride]

    def loosened(
        self, maps: Sequence[np.ndarray], data_weights: Sequence[np.ndarray], cell: int,
        changes: tuple[float, float] | None = CHANGES,
    ) -> "PlaneCoupling":  # fmt: skip
        """Weaker where the regions in these (layers, rows, columns) change from plane to plane.

        Without `changes`, only a sudden one counts.
        """
        size, onward = max(1, _BLOCK // cell), self.onward.copy()
        mass = np.stack([block_sums(data_weight, size) for data_weight in data_weights])[:, None]
        sums = np.stack([block_sums(m * t, size) for m, t in zip(maps, data_weights, strict=True)])
        means, known = sums / np.maximum(mass, 1e-6), mass > 0.25 * mass.max()
        for axis, first, second in self.pairs():
            pairs = means[first], means[second], known[first] & known[second]
            kept = 1 - _suddenness(*pairs)
            if changes is not None:
                steady, unrelated = np.log(changes)
                kept *= (unrelated - np.log(_change(*pairs).clip(*changes))) / (unrelated - steady)
            onward[axis, self.places[first]] *= kept
        return replace(self, onward=onward)

    def pooled(self, planes: Sequence[np.ndarray], width: float) -> list[np.ndarray]:
        """Blurred through the stack, with a σ of `width` planes where the ties are 1."""
        pooled = [plane.astype(np.float32) for plane in planes]
        for axis, first, second in self.pairs():
            # It solves (1 + coupling · Laplacian) x = planes, by elimination along each chain.
            coupling = np.square(width * self.onward[axis, self.places[first]]) / 2
            chain = list(zip(first, second, coupling.tolist(), strict=True))
            mass: dict[int, float] = {}
            for a, b, weight in chain:
                own = mass.get(a, 1.0)
                passed = own * weight / (own + weight)
                mass[b] = 1 + passed
                pooled[b] += passed / mass[b] * (pooled[a] - pooled[b])
            for a, b, weight in reversed(chain):
                pooled[a] += weight / (mass.get(a, 1.0) + weight) * (pooled[b] - pooled[a])
        return pooled


def _suddenness(first: np.ndarray, second: np.ndarray, known: np.ndarray) -> np.ndarray:
    """1 for each pair of planes that differs far more than the calm pairs do, as at a cut."""
    count = np.maximum(known.sum(axis=(1, 2, 3)), 1)
    apart, total = (
        np.square(_wide(maps)).sum(axis=(1, 2, 3)) / count
        for maps in ((first - second) * known, _centred(first + second, known))
    )
    chance = np.sqrt(2 * _WIDE**2 / count) / 1.5  # of a sum of squares over overlapping windows
    calm = np.minimum(np.quantile(apart, 0.25) * (1 + chance), np.median(apart))
    excess = apart - calm
    certainty = excess / (calm * chance + _STEADY * total / _CHANCE + 1e-12)
    return np.clip((certainty - _CHANCE) / 2, 0, 1)


def _wide(maps: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(maps, _WIDE, mode="constant", axes=(2, 3))


def _centred(maps: np.ndarray, known: np.ndarray) -> np.ndarray:
    count = np.maximum(known.sum(axis=(2, 3), keepdims=True), 1)
    return (maps - (maps * known).sum(axis=(2, 3), keepdims=True) / count) * known


def _change(first: np.ndarray, second: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each pair of planes: 0 if they have the same regions, 1 if theirs are unrelated.

    One pair says little about faint regions, so it follows the others unless it clearly differs.
    """
    apart, noise = _structure(first - second, known)
    total = (apart + _structure(first + second, known)[0]) / 2
    least = noise.mean() / math.sqrt(len(noise)) + 1e-12
    usual = max(0, np.median(apart) - least) / max(total.mean(), _CHANCE * least)
    own = (apart - _CHANCE * noise) / np.maximum(total - _CHANCE * noise, noise + 1e-12)
    upper = (apart + _CHANCE * noise) / np.maximum(total, 1e-12)
    return np.maximum(own, np.minimum(usual, np.maximum(upper, 0)))


def _structure(maps: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of each map with itself some way off, and the standard error of that."""
    maps, count = _centred(maps, known), np.maximum(known.sum(axis=(1, 2, 3)), 1)
    products = [
        (maps[:, :, _LAG:] * maps[:, :, :-_LAG]).sum(axis=1).reshape(len(maps), -1),
        (maps[..., _LAG:] * maps[..., :-_LAG]).sum(axis=1).reshape(len(maps), -1),
    ]
    both = np.concatenate(products, axis=1, dtype=np.float64)
    return both.sum(axis=1) / count, np.sqrt(np.square(both).sum(axis=1)) / count
