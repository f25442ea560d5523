"""Finding the classes in denoised maps: how many, and where their thresholds lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.cells import window_max
from napari_regularity.methods.base import Patch, Training
from napari_regularity.methods.linking import is_one_texture
from napari_regularity.methods.paper.histogram import Histogram
from napari_regularity.methods.paper.model import (
    Denoising,
    ThresholdModel,
    classify,
    knots_between,
    noise,
)
from napari_regularity.methods.settings import Settings

_MOST_AUTOMATIC_CLASSES = 8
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
        wanted = [patch.leaders.trust > 0 for patch in patches]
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
    training: Training, maps: Sequence[np.ndarray], denoising: Denoising, settings: Settings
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
    knots = knots_between(shrunk, cuts)
    return ThresholdModel(
        **vars(denoising), n_classes=len(order), cuts=cuts, order=order + 1, means=np.sort(means),
        noise=noise(training), denoised_means=shrunk, shrunk=knots,
        restored=knots + np.repeat(shifts, 2),
    )  # fmt: skip


def _count(training: Training, maps: Sequence[np.ndarray]) -> int:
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
    for candidate in range(3, _MOST_AUTOMATIC_CLASSES + 1):
        cuts = histogram.otsu(candidate)
        within = histogram.variance_within(cuts)
        sizes, _, means = slopes.classes(cuts)
        inverse = 1 / np.maximum(sizes, 1)
        errors = noise(training) * np.sqrt(inverse[1:] + inverse[:-1])
        if within * _VARIANCE_CUT < before and (np.diff(means) > _APART * errors).all():
            count = candidate
        before = within
    return count


def _painted_means(training: Training, maps: Sequence[np.ndarray], count: int) -> np.ndarray:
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
