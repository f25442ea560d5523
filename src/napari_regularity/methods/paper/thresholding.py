"""Classes from thresholds on a denoised map of slopes, as `smooth`, `tv` and `tvw` find them.

The coarsest leaders reach about 24 pixels. Where one texture is many times stronger at that scale,
as cells are beside a wound, the faint one's slopes read high that far in, whatever the threshold.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_regularity.estimation.leaders import Leaders
from napari_regularity.images.cells import blur, sample_cells, upsample_cells, window_max
from napari_regularity.methods.base import (
    Algorithm,
    Arrays,
    Patch,
    Seeds,
    TrainingData,
    is_one_texture,
)
from napari_regularity.methods.paper.model import (
    Denoising,
    ThresholdModel,
    classify,
    restoration_knots,
    slope_noise,
)
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import map_threads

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


_STRONGER = np.log(4.0**2)  # in energy; between synthesized fields it stays under half of this
_SAMPLES = 64  # along a side


def remove_halos(labels: np.ndarray, leaders: Leaders, n_classes: int) -> np.ndarray:
    """For labels by rising h. Near such a border, the finest scale's energy decides."""
    cell, step = leaders.analysis.cell, 1 + max(leaders.data_weight.shape) // _SAMPLES
    some = sample_cells(labels, cell)[::step, ::step] * (leaders.present[::step, ::step] > 0)
    coarse, fine = np.log(leaders.energy[[-1, 0], ::step, ::step] + np.float32(1e-30))
    levels = {
        label: (np.median(coarse[inside]), np.median(fine[inside]))
        for label in range(1, n_classes + 1)
        if np.count_nonzero(inside := some == label) >= 16
    }
    reach = 2 ** (len(leaders.energy))  # cells
    for faint, strong in ((a, b) for a in levels for b in levels if a < b):
        if (
            levels[strong][0] - levels[faint][0] > _STRONGER
            and levels[strong][1] > levels[faint][1]
        ):
            cells = sample_cells(labels, cell)
            energy = blur(np.log(leaders.energy[0] + np.float32(1e-30)), 2)
            allowed = (cells == strong) & (energy < (levels[faint][1] + levels[strong][1]) / 2)
            grown = own = cells == faint
            for _ in range(reach):
                grown = own | (window_max(grown, 1) & allowed)
            share, before = blur(grown, 3), cells == strong
            far = before & ~window_max(own, reach)
            cut_off = _joined(before, far) & ~_joined(before & (share <= 0.5), far)
            share[window_max(cut_off & (share <= 0.5), 1)] = 1
            taken = upsample_cells(share, cell, (labels.shape[0], labels.shape[1])) > 0.5
            labels = np.where(taken & (labels == strong), np.uint8(faint), labels)
    return labels


def level_relabelled_rims(
    denoised: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The map with each rim that changed its label at the usual value of its new class."""
    if after is before:
        return denoised
    denoised, taken = denoised.copy(), after != before
    for label in np.unique(after[taken]):
        denoised[taken & (after == label)] = np.median(denoised[before == label])
    return denoised


def _joined(region: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The connected pieces of `region` that reach into `to`."""
    pieces = ndimage.label(region)[0]
    return region & np.isin(pieces, np.unique(pieces[to]))


_MAX_AUTOMATIC_CLASSES = 8
_VARIANCE_CUT = 4
_APART = 15  # standard errors; splitting noise along TV's plateaus reaches about half of that
_RAMP = 3  # cells
_LEVEL_SHARE = 0.75
_ENOUGH_CELLS = 2**14  # more add nothing to a histogram


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The denoised and the raw slope of trusted cells, from all patches."""

    denoised: np.ndarray
    raw: np.ndarray
    n_cells: int  # that these stand for

    @classmethod
    def of(
        cls,
        patches: Sequence[Patch],
        maps: Sequence[np.ndarray],
        where: Sequence[np.ndarray] | None = None,
    ) -> "_Slopes":
        wanted = [patch.leaders.data_weight > 0 for patch in patches]
        if where is not None:
            wanted = [a & b for a, b in zip(wanted, where, strict=True)]
        n_cells = sum(map(np.count_nonzero, wanted))
        step = max(1, int(np.sqrt(n_cells / _ENOUGH_CELLS)))
        if not any(cells[::step, ::step].any() for cells in wanted):
            step = 1
        sparse = np.s_[::step, ::step]
        trusted = [cells[sparse] for cells in wanted]
        denoised, raw = (
            np.concatenate([a[sparse][cells] for a, cells in zip(arrays, trusted, strict=True)])
            for arrays in (maps, [patch.leaders.slope for patch in patches])
        )
        return cls(denoised, raw, n_cells)

    def classes(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each class's number of cells, denoised mean and raw mean. An empty one sits at a cut."""
        index = classify(self.denoised, cuts)
        sizes = np.bincount(index, minlength=len(cuts) + 2)[1:]
        fallback = np.r_[cuts, cuts[-1:]] if len(cuts) else np.zeros(1)
        denoised, raw = (
            np.where(
                sizes, np.bincount(index, v, len(cuts) + 2)[1:] / np.maximum(sizes, 1), fallback
            )
            for v in (self.denoised, self.raw)
        )
        return sizes * self.n_cells / len(index), denoised, raw


def find_classes(
    training: TrainingData, maps: Sequence[np.ndarray], denoising: Denoising, settings: Settings
) -> ThresholdModel:
    slopes = _Slopes.of(training.patches, maps)
    histogram = Histogram.of(slopes.denoised)
    if training.is_painted:
        painted = _painted_means(training, maps, int(settings.n_classes))
        order = np.argsort(painted, kind="stable")
        cuts = _painted_cuts(histogram, painted[order])
    else:
        count = settings.n_classes
        cuts = histogram.thresholds(_count(training, maps) if count == "auto" else count)
        order = np.arange(len(cuts) + 1)

    _, shrunk, means = slopes.classes(cuts)
    shifts = np.maximum.accumulate(means - shrunk)  # rising, so that the order of values is kept
    knots = restoration_knots(shrunk, cuts)
    return ThresholdModel(
        **vars(denoising), n_classes=len(order), cuts=cuts, order=order + 1, means=np.sort(means),
        noise=slope_noise(training), denoised_means=shrunk, shrunk=knots,
        restored=knots + np.repeat(shifts, 2),
    )  # fmt: skip


def _count(training: TrainingData, maps: Sequence[np.ndarray]) -> int:
    """The most classes that still cut the variance within classes sharply, and stand apart."""
    patches = training.patches
    if is_one_texture(patches):
        return 1
    # The ramps between regions would blur the classes, and make some of their own.
    ranges = [window_max(values, _RAMP) + window_max(-values, _RAMP) for values in maps]
    steep = np.quantile(_Slopes.of(patches, ranges).denoised, _LEVEL_SHARE)
    slopes = _Slopes.of(patches, maps, [values <= steep for values in ranges])
    histogram = Histogram.of(slopes.denoised)
    count, before = 2, histogram.variance_within(histogram.otsu(2))
    for candidate in range(3, _MAX_AUTOMATIC_CLASSES + 1):
        cuts = histogram.otsu(candidate)
        within = histogram.variance_within(cuts)
        sizes, _, means = slopes.classes(cuts)
        inverse = 1 / np.maximum(sizes, 1)
        errors = slope_noise(training) * np.sqrt(inverse[1:] + inverse[:-1])
        if within * _VARIANCE_CUT < before and (np.diff(means) > _APART * errors).all():
            count = candidate
        before = within
    return count


def _painted_means(training: TrainingData, maps: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The median of the denoised map under each class's strokes."""
    classes, values = [], []
    for seeds, denoised in zip(training.seeds, maps, strict=True):
        if seeds is not None:
            rows, columns = np.nonzero(seeds)
            classes.append(seeds[rows, columns])
            cell = training.analysis.cell
            values.append(denoised[rows // cell, columns // cell])
    painted, under = np.concatenate(classes), np.concatenate(values)
    return np.array([np.median(under[painted == n + 1]) for n in range(count)], np.float64)


def _painted_cuts(histogram: Histogram, painted: np.ndarray) -> np.ndarray:
    """Let the image settle the thresholds, but keep each well between its two painted values."""
    gaps = np.diff(painted)
    cuts = painted[:-1] + gaps / 2
    for _ in range(8):
        cuts = np.clip(histogram.settled(cuts, 1), painted[:-1] + gaps / 4, painted[1:] - gaps / 4)
    return cuts


_FAINT = 0.04  # between denoised classes
_RIPPLE = 0.006  # a little more than the solver leaves
_TOUCHY = 0.008  # of the cells


class Thresholding(Algorithm[ThresholdModel]):
    @abstractmethod
    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        """How to denoise these patches."""

    @abstractmethod
    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        """The slopes on the working grid. A second call with the same values must be quick."""

    def fit(self, training: TrainingData, settings: Settings) -> ThresholdModel:
        def classes(how: Denoising) -> ThresholdModel:
            maps = map_threads(lambda patch: self.denoise(patch, how, settings), training.patches)
            return find_classes(training, maps, how, settings)

        model = classes(self.begin(training, settings))
        if model.denoised_gap < _FAINT:  # the solver's ripples would show as ragged borders
            return classes(replace(model.denoising, faint=True))
        return model

    def label(
        self, patch: Patch, model: ThresholdModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return model.in_painted_order(self._ranks_and_map(patch, model, settings)[0])

    def denoised(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        return self._ranks_and_map(patch, model, settings)[1]

    def _ranks_and_map(
        self, patch: Patch, model: ThresholdModel, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        cells = self.denoise(patch, model.denoising, settings)
        pixels = patch.cache.call(
            upsample_cells, cells, patch.leaders.analysis.cell, patch.plane.shape
        )
        # A threshold set by hand is followed to the letter.
        return patch.cached(_cut, pixels, model.cuts, settings.thresholds is None)

    def costs(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        if settings.thresholds is None:
            return model.costs(patch)
        # Thresholds set by hand: means that lie evenly about each, as far as they can.
        bounds, half = model.restoration(model.cuts), model.least_gap / 2
        means = np.r_[bounds[0] - half, (bounds[1:] + bounds[:-1]) / 2, bounds[-1] + half]
        return model.costs(patch, means)

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> ThresholdModel:
        return ThresholdModel.from_arrays(n_classes, smoothness, arrays)

    def depends_on_start(
        self, training: TrainingData, model: ThresholdModel, settings: Settings
    ) -> bool:
        """It does where cells lie right at a threshold, or have no exponent to pull them."""
        loose = present = 0
        for patch in training.patches:
            values = self.denoise(patch, model.denoising, settings)[::2, ::2]
            undecided = patch.leaders.data_weight[::2, ::2] == 0
            for cut in model.cuts.astype(np.float32):
                undecided |= np.abs(values - cut) < _RIPPLE
            has_data = patch.leaders.present[::2, ::2] > 0
            loose += int(np.count_nonzero(undecided & has_data))
            present += int(np.count_nonzero(has_data))
        return loose > _TOUCHY * present


def _cut(
    patch: Patch, denoised: np.ndarray, cuts: np.ndarray, mends_halos: bool
) -> tuple[np.ndarray, np.ndarray]:
    ranks = classify(denoised, cuts)
    mended = remove_halos(ranks, patch.leaders, len(cuts) + 1) if mends_halos else ranks
    return mended, level_relabelled_rims(denoised, ranks, mended)
