"""Classes from thresholds on a denoised map of slopes, as `smooth`, `tv` and `tvw` find them."""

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
_TAIL = 0.001  # the share of the values beyond each end of a histogram
_MAX_HISTOGRAM_CELLS = 2**14  # more add nothing
_VALLEY_BLUR = 1 / 8  # of the distance between two class means
_MIN_VALLEY_VARIANCE = 0.9  # of the variance between classes that Otsu's thresholds reach

_HALO_LOG_RATIO = np.log(4.0**2)  # of energies; synthesized fields stay under half of this
_HALO_SAMPLES = 64  # along a side

# The automatic number of classes.
_MAX_AUTOMATIC_CLASSES = 8
_VARIANCE_CUT = 4  # by which a further class must divide the variance within classes
_MIN_SEPARATION = 15  # standard errors; splitting noise along TV's plateaus reaches about half
_RAMP_RADIUS = 3  # cells
_PLATEAU_SHARE = 0.75  # of the cells; the steeper rest counts as ramps

_FAINT = 0.04  # a gap between denoised classes that needs a tighter tolerance
_RIPPLE = 0.006  # a little more than the error that the solver leaves
_MAX_UNDECIDED = 0.008  # the share of cells at a threshold up to which warm starts are safe


@dataclass(frozen=True, eq=False)
class Histogram:
    """A histogram with evenly spaced bins, and the thresholds that split it into classes."""

    centres: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Bin the values linearly. Extreme values count in the outer bins."""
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
        """Return the size and the mean of each class. An empty one has the middle of its range."""
        edges, mass, moment = self._cumulative
        bounds = np.r_[edges[0], cuts, edges[-1]]
        sizes, sums = (np.diff(np.interp(bounds, edges, total)) for total in (mass, moment))
        middles = (bounds[1:] + bounds[:-1]) / 2
        return sizes, np.where(sizes > 1e-6, sums / np.maximum(sizes, 1e-6), middles)

    def variance_between(self, cuts: np.ndarray) -> float:
        """Return the variance of the class means under these thresholds."""
        sizes, means = self.classes(cuts)
        return float(np.average((means - np.average(means, weights=sizes)) ** 2, weights=sizes))

    def variance_within(self, cuts: np.ndarray) -> float:
        """Return the mean variance within the classes under these thresholds."""
        mean = np.average(self.centres, weights=self.counts)
        total = float(np.average((self.centres - mean) ** 2, weights=self.counts))
        return total - self.variance_between(cuts)

    def otsu(self, n_classes: int) -> np.ndarray:
        """Return the thresholds with the largest variance between classes (Otsu 1979).

        They are found by dynamic programming, since scikit-image's search takes minutes from six
        classes on.
        """
        edges, mass, moment = self._cumulative
        moment = moment - mass * moment[-1] / mass[-1]
        variance = (moment - moment[:, None]) ** 2 / np.maximum(mass - mass[:, None], 1e-9)
        variance[np.tri(len(mass), dtype=bool)] = -np.inf
        best, starts = variance[0], []
        for _ in range(n_classes - 1):
            totals = best[:, None] + variance
            starts.append(totals.argmax(axis=0))
            best = totals.max(axis=0)
        ends = [_BINS]
        for start in reversed(starts):
            ends.append(int(start[ends[-1]]))
        return self.isodata(edges[ends[:0:-1]], rounds=2)

    def isodata(self, cuts: np.ndarray, rounds: int) -> np.ndarray:
        """Move each threshold to halfway between the means of its classes, `rounds` times."""
        for _ in range(rounds):
            means = self.classes(cuts)[1]
            cuts = (means[1:] + means[:-1]) / 2
        return cuts

    def thresholds(self, n_classes: int) -> np.ndarray:
        """Return the minima between the modes of the histogram, or else Otsu's thresholds."""
        cuts = self.otsu(n_classes)
        needed = _MIN_VALLEY_VARIANCE * self.variance_between(cuts)
        means = self.classes(cuts)[1]
        for n in range(len(cuts)):
            moved = cuts.copy()
            moved[n] = self._valley(means[n], means[n + 1])
            if self.variance_between(moved) >= needed:
                cuts = moved
        return cuts

    def _valley(self, low: float, high: float) -> float:
        """Return the centre of the lowest stretch. A bare minimum would hop between TV's spikes."""
        places = np.linspace(low, high, 65)
        distance = (places[:, None] - self.centres) / (_VALLEY_BLUR * (high - low) + 1e-12)
        density = np.exp(-(distance**2) / 2) @ self.counts
        lowest, shoulder = density.min(), min(density[0], density[-1])
        depth = np.maximum(0, lowest + 0.1 * (shoulder - lowest) - density)
        clarity = float(np.clip(2 * (1 - lowest / (shoulder + 1e-12)), 0, 1))
        valley = float(np.average(places, weights=depth + 1e-12))
        return clarity * valley + (1 - clarity) * (low + high) / 2


def remove_halos(labels: np.ndarray, leaders: Leaders, n_classes: int) -> np.ndarray:
    """Give a faint, rough texture back the rim that it loses beside a much stronger one.

    The coarsest leaders reach about 24 pixels. Where one texture is many times stronger at that
    scale, as cells are beside a wound, the faint one's slopes read high that far in, whatever the
    threshold. In that rim, the energy of the finest scale decides. `labels` must be numbered by
    rising h.
    """
    cell, step = leaders.analysis.cell, 1 + max(leaders.data_weight.shape) // _HALO_SAMPLES
    sample = sample_cells(labels, cell)[::step, ::step] * (leaders.present[::step, ::step] > 0)
    coarse, fine = np.log(leaders.energy[[-1, 0], ::step, ::step] + np.float32(1e-30))
    levels = {
        label: (np.median(coarse[inside]), np.median(fine[inside]))
        for label in range(1, n_classes + 1)
        if np.count_nonzero(inside := sample == label) >= 16
    }
    radius = 2 ** (len(leaders.energy))  # cells
    for faint, strong in ((a, b) for a in levels for b in levels if a < b):
        if (
            levels[strong][0] - levels[faint][0] > _HALO_LOG_RATIO
            and levels[strong][1] > levels[faint][1]
        ):
            cells = sample_cells(labels, cell)
            energy = blur(np.log(leaders.energy[0] + np.float32(1e-30)), 2)
            allowed = (cells == strong) & (energy < (levels[faint][1] + levels[strong][1]) / 2)
            grown = faint_cells = cells == faint
            for _ in range(radius):
                grown = faint_cells | (window_max(grown, 1) & allowed)
            share, strong_cells = blur(grown, 3), cells == strong
            far = strong_cells & ~window_max(faint_cells, radius)
            cut_off = _components_touching(strong_cells, far) & ~_components_touching(
                strong_cells & (share <= 0.5), far
            )
            share[window_max(cut_off & (share <= 0.5), 1)] = 1
            relabelled = upsample_cells(share, cell, (labels.shape[0], labels.shape[1])) > 0.5
            labels = np.where(relabelled & (labels == strong), np.uint8(faint), labels)
    return labels


def _fill_relabelled_rims(
    denoised: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return the map with each relabelled pixel at the median of its new class."""
    if after is before:
        return denoised
    denoised, relabelled = denoised.copy(), after != before
    for label in np.unique(after[relabelled]):
        denoised[relabelled & (after == label)] = np.median(denoised[before == label])
    return denoised


def _components_touching(region: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Mask the connected components of `region` that overlap `targets`."""
    components = ndimage.label(region)[0]
    return region & np.isin(components, np.unique(components[targets]))


@dataclass(frozen=True, eq=False)
class _SlopeSample:
    """The denoised and the raw slopes of a sample of the cells that have data weight."""

    denoised: np.ndarray
    raw: np.ndarray
    n_cells: int  # that these stand for

    @classmethod
    def of(
        cls,
        patches: Sequence[Patch],
        maps: Sequence[np.ndarray],
        where: Sequence[np.ndarray] | None = None,
    ) -> "_SlopeSample":
        eligible = [patch.leaders.data_weight > 0 for patch in patches]
        if where is not None:
            eligible = [a & b for a, b in zip(eligible, where, strict=True)]
        n_cells = sum(map(np.count_nonzero, eligible))
        step = max(1, int(np.sqrt(n_cells / _MAX_HISTOGRAM_CELLS)))
        if not any(cells[::step, ::step].any() for cells in eligible):
            step = 1
        sparse = np.s_[::step, ::step]
        selected = [cells[sparse] for cells in eligible]
        denoised, raw = (
            np.concatenate([a[sparse][cells] for a, cells in zip(arrays, selected, strict=True)])
            for arrays in (maps, [patch.leaders.slope for patch in patches])
        )
        return cls(denoised, raw, n_cells)

    def classes(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each class's size, denoised mean and raw mean. An empty one lies at a cut."""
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
    """Fit thresholds to the denoised `maps` of the training patches, guided by any scribbles."""
    slopes = _SlopeSample.of(training.patches, maps)
    histogram = Histogram.of(slopes.denoised)
    if training.is_painted:
        medians = _scribbled_medians(training, maps, int(settings.n_classes))
        order = np.argsort(medians, kind="stable")
        cuts = _scribbled_cuts(histogram, medians[order])
    else:
        count = settings.n_classes
        cuts = histogram.thresholds(_count_classes(training, maps) if count == "auto" else count)
        order = np.arange(len(cuts) + 1)

    _, shrunk, means = slopes.classes(cuts)
    shifts = np.maximum.accumulate(means - shrunk)  # rising, so that the order of values is kept
    knots = restoration_knots(shrunk, cuts)
    return ThresholdModel(
        **vars(denoising),
        n_classes=len(order),
        cuts=cuts,
        order=order + 1,
        means=np.sort(means),
        noise=slope_noise(training),
        denoised_means=shrunk,
        shrunk=knots,
        restored=knots + np.repeat(shifts, 2),
    )


def _count_classes(training: TrainingData, maps: Sequence[np.ndarray]) -> int:
    """Return the most classes that still cut the variance within classes, and stand apart."""
    patches = training.patches
    if is_one_texture(patches):
        return 1
    # The ramps between regions would blur the classes, and make some of their own.
    ranges = [
        window_max(values, _RAMP_RADIUS) + window_max(-values, _RAMP_RADIUS) for values in maps
    ]
    steep = np.quantile(_SlopeSample.of(patches, ranges).denoised, _PLATEAU_SHARE)
    slopes = _SlopeSample.of(patches, maps, [values <= steep for values in ranges])
    histogram = Histogram.of(slopes.denoised)
    count, before = 2, histogram.variance_within(histogram.otsu(2))
    for candidate in range(3, _MAX_AUTOMATIC_CLASSES + 1):
        cuts = histogram.otsu(candidate)
        within = histogram.variance_within(cuts)
        sizes, _, means = slopes.classes(cuts)
        inverse = 1 / np.maximum(sizes, 1)
        errors = slope_noise(training) * np.sqrt(inverse[1:] + inverse[:-1])
        if within * _VARIANCE_CUT < before and (np.diff(means) > _MIN_SEPARATION * errors).all():
            count = candidate
        before = within
    return count


def _scribbled_medians(
    training: TrainingData, maps: Sequence[np.ndarray], count: int
) -> np.ndarray:
    """Return the median of the denoised map under each class's scribbles."""
    classes, values = [], []
    for seeds, denoised in zip(training.seeds, maps, strict=True):
        if seeds is not None:
            rows, columns = np.nonzero(seeds)
            classes.append(seeds[rows, columns])
            cell = training.analysis.cell
            values.append(denoised[rows // cell, columns // cell])
    labels, slopes = np.concatenate(classes), np.concatenate(values)
    return np.array([np.median(slopes[labels == n + 1]) for n in range(count)], np.float64)


def _scribbled_cuts(histogram: Histogram, medians: np.ndarray) -> np.ndarray:
    """Iterate the thresholds on the histogram, keeping each well between its classes' medians."""
    gaps = np.diff(medians)
    cuts = medians[:-1] + gaps / 2
    for _ in range(8):
        cuts = np.clip(histogram.isodata(cuts, 1), medians[:-1] + gaps / 4, medians[1:] - gaps / 4)
    return cuts


class Thresholding(Algorithm[ThresholdModel]):
    """A method that denoises the slopes and then thresholds them."""

    @abstractmethod
    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        """Choose the parameters with which to denoise these patches."""

    @abstractmethod
    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        """Return the denoised slopes on the working grid. A repeated call must be quick."""

    def fit(self, training: TrainingData, settings: Settings) -> ThresholdModel:
        def fit_with(denoising: Denoising) -> ThresholdModel:
            maps = map_threads(
                lambda patch: self.denoise(patch, denoising, settings), training.patches
            )
            return find_classes(training, maps, denoising, settings)

        model = fit_with(self.begin(training, settings))
        if model.denoised_gap < _FAINT:  # the solver's ripples would show as ragged borders
            return fit_with(replace(model.denoising, faint=True))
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
        return patch.cached(_threshold, pixels, model.cuts, settings.thresholds is None)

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
        """Return whether many cells lie right at a threshold, or have no data weight."""
        n_undecided = n_present = 0
        for patch in training.patches:
            values = self.denoise(patch, model.denoising, settings)[::2, ::2]
            undecided = patch.leaders.data_weight[::2, ::2] == 0
            for cut in model.cuts.astype(np.float32):
                undecided |= np.abs(values - cut) < _RIPPLE
            has_data = patch.leaders.present[::2, ::2] > 0
            n_undecided += int(np.count_nonzero(undecided & has_data))
            n_present += int(np.count_nonzero(has_data))
        return n_undecided > _MAX_UNDECIDED * n_present


def _threshold(
    patch: Patch, denoised: np.ndarray, cuts: np.ndarray, without_halos: bool
) -> tuple[np.ndarray, np.ndarray]:
    ranks = classify(denoised, cuts)
    mended = remove_halos(ranks, patch.leaders, len(cuts) + 1) if without_halos else ranks
    return mended, _fill_relabelled_rims(denoised, ranks, mended)
