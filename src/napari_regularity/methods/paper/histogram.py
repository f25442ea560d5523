"""Thresholds from the histogram of a denoised map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_BINS = 256
_TAIL = 0.001
_VALLEY_BLUR = 1 / 8  # of the distance between two class means
_VALLEY_KEEPS = 0.9  # of the variance between classes that Otsu's thresholds reach


@dataclass(frozen=True, eq=False)
class Histogram:
    centres: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Over all but the extreme values, which count in the outer bins."""
        low, high = map(float, np.quantile(values[:: 1 + values.size // 16384], [_TAIL, 1 - _TAIL]))
        width = max(high - low, 1e-4) / (_BINS - 1)
        position = np.clip((values - np.float32(low)) / np.float32(width), 0, _BINS - 1)
        # Each value is shared between two bins, so that a small change moves a threshold little.
        left = np.minimum(position.astype(np.intp), _BINS - 2)
        upper = np.bincount(left, position - left, _BINS)
        counts = np.bincount(left, minlength=_BINS) - upper + np.roll(upper, 1)
        return cls(low + width * np.arange(_BINS), counts)

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width = self.centres[1] - self.centres[0]
        edges = np.r_[self.centres - width / 2, self.centres[-1] + width / 2]
        return (
            edges,
            np.r_[0, self.counts.cumsum()],
            np.r_[0, (self.counts * self.centres).cumsum()],
        )

    def classes(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size and the mean of each class. An empty one has the middle of its range."""
        edges, mass, moment = self._cumulative
        bounds = np.r_[edges[0], cuts, edges[-1]]
        sizes, sums = (np.diff(np.interp(bounds, edges, total)) for total in (mass, moment))
        middles = (bounds[1:] + bounds[:-1]) / 2
        return sizes, np.where(sizes > 1e-6, sums / np.maximum(sizes, 1e-6), middles)

    def variance_between(self, cuts: np.ndarray) -> float:
        sizes, means = self.classes(cuts)
        return float(np.average((means - np.average(means, weights=sizes)) ** 2, weights=sizes))

    def variance_within(self, cuts: np.ndarray) -> float:
        mean = np.average(self.centres, weights=self.counts)
        total = float(np.average((self.centres - mean) ** 2, weights=self.counts))
        return total - self.variance_between(cuts)

    def otsu(self, n_classes: int) -> np.ndarray:
        """The thresholds with the largest variance between classes, by dynamic programming.

        scikit-image's search takes minutes from six classes on.
        """
        edges, mass, moment = self._cumulative
        moment = moment - mass * moment[-1] / mass[-1]
        merit = (moment - moment[:, None]) ** 2 / np.maximum(mass - mass[:, None], 1e-9)
        merit[np.tri(len(mass), dtype=bool)] = -np.inf
        best, starts = merit[0], []
        for _ in range(n_classes - 1):
            totals = best[:, None] + merit
            starts.append(totals.argmax(axis=0))
            best = totals.max(axis=0)
        ends = [_BINS]
        for start in reversed(starts):
            ends.append(int(start[ends[-1]]))
        return self.settled(edges[ends[:0:-1]], rounds=2)

    def settled(self, cuts: np.ndarray, rounds: int) -> np.ndarray:
        """Move each threshold to halfway between the means of its classes, again and again."""
        for _ in range(rounds):
            means = self.classes(cuts)[1]
            cuts = (means[1:] + means[:-1]) / 2
        return cuts

    def thresholds(self, n_classes: int) -> np.ndarray:
        """The minima of the smoothed histogram between its modes, or else Otsu's thresholds."""
        cuts = self.otsu(n_classes)
        needed = _VALLEY_KEEPS * self.variance_between(cuts)
        means = self.classes(cuts)[1]
        for n in range(len(cuts)):
            moved = cuts.copy()
            moved[n] = self._valley(means[n], means[n + 1])
            if self.variance_between(moved) >= needed:
                cuts = moved
        return cuts

    def _valley(self, low: float, high: float) -> float:
        """The centre of the lowest stretch. A bare minimum would hop between TV's small spikes."""
        places = np.linspace(low, high, 65)
        distance = (places[:, None] - self.centres) / (_VALLEY_BLUR * (high - low) + 1e-12)
        density = np.exp(-(distance**2) / 2) @ self.counts
        lowest, shoulder = density.min(), min(density[0], density[-1])
        depth = np.maximum(0, lowest + 0.1 * (shoulder - lowest) - density)
        clarity = float(np.clip(2 * (1 - lowest / (shoulder + 1e-12)), 0, 1))
        valley = float(np.average(places, weights=depth + 1e-12))
        return clarity * valley + (1 - clarity) * (low + high) / 2
