"""What `smooth`, `tv` and `tvw` share: denoise the raw slopes, then cut at thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.homogeneity import is_homogeneous, noise_level
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.grid import to_pixels, window_max
from napari_regularity.progress import in_threads
from napari_regularity.segmentation.method import Method, Patch, Rule
from napari_regularity.segmentation.thresholds import Histogram

if TYPE_CHECKING:
    from napari_regularity.segmentation.settings import Settings

Denoise = Callable[[Patch, Rule, "Settings"], np.ndarray]

_MOST_AUTOMATIC_CLASSES = 8
_RAMP = 3  # cells
_LEVEL_SHARE = 0.75
_ENOUGH_CELLS = 2**14  # more add nothing to a histogram
_EVIDENCE_CELLS = 200  # in the window over which confidence averages the costs
_FAINT = 0.04
_RIPPLE = 0.006  # a little more than the solver leaves
_TOUCHY = 0.008
_LEAST_GAP = 0.02


@dataclass(frozen=True, eq=False)
class Slopes:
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
    ) -> "Slopes":
        wanted = [patch.local.trust > 0 for patch in patches]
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
            for arrays in (maps, [patch.local.slope for patch in patches])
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


def thresholding(
    denoise: Denoise,
    begin: Callable[[Sequence[Patch], "Settings"], Rule],
    reach: Callable[[Rule, Analysis], float],
) -> Method:
    """The method that thresholds `denoise`. `begin` gives the rule that `denoise` needs."""

    def fit(patches: Sequence[Patch], settings: "Settings") -> Rule:
        def classes(rule: Rule) -> tuple[Rule, list[np.ndarray]]:
            maps = in_threads(lambda patch: denoise(patch, rule, settings), patches)
            return with_classes(rule, patches, maps, settings), maps

        rule, maps = classes(begin(patches, settings))
        if denoised_gap(rule) < _FAINT:  # the solver's ripples would show as ragged borders
            rule, maps = classes(replace(rule, parameters=rule.parameters | {"faint": np.array(1)}))
        touchy = _is_touchy(patches, maps, rule.parameters["cuts"])
        redo = [patch.memory.distrust_starts(touchy) for patch in patches]
        return classes(rule)[0] if any(redo) else rule

    def label(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
        pixels = denoised_pixels(patch, denoise(patch, rule, settings))
        return in_painted_order(classify(pixels, rule.parameters["cuts"]), rule)

    return Method(fit, label, costs, reach, denoise=denoise)


def noise(patches: Sequence[Patch]) -> float:
    measured = tuple(patch.local for patch in patches)
    return patches[0].memory.recall("noise", measured, lambda: noise_level(measured))


def extent(patches: Sequence[Patch]) -> float:
    """The side of a plane's data, in units of the paper's grid of 256 cells."""
    cells = np.mean([float(patch.local.trust.sum()) / patch.share for patch in patches])
    return float(np.sqrt(cells)) / 256


def least_gap(rule: Rule) -> float:
    """The smallest difference between the raw means of two classes."""
    return max(_LEAST_GAP, float(np.diff(rule.parameters["means"]).min(initial=1)))


def denoised_gap(rule: Rule) -> float:
    """The same after denoising, which shrinks it."""
    return float(np.diff(rule.parameters["denoised_means"]).min(initial=1))


def contrast_lost(rule: Rule) -> float:
    """The share of the gap that denoising took. It grows in proportion to TV's weight."""
    return max(1e-3, 1 - denoised_gap(rule) / least_gap(rule))


def classify(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """1 plus the number of cuts below each value."""
    index = np.ones(values.shape, np.uint8)
    for cut in cuts.astype(np.float32):
        index += values > cut
    return index


def in_painted_order(ranks: np.ndarray, rule: Rule) -> np.ndarray:
    order = rule.parameters["order"].astype(np.uint8)
    return ranks if (np.diff(order.astype(int)) > 0).all() else np.r_[order[:1], order][ranks]


def denoised_pixels(patch: Patch, denoised: np.ndarray) -> np.ndarray:
    def interpolate() -> tuple[np.ndarray, np.ndarray]:  # holding `denoised` keeps its id unique
        return to_pixels(denoised, patch.local.analysis.cell, patch.plane.shape), denoised

    return patch.memory.recall("pixels", id(denoised), interpolate)[0]


def single_class(rule: Rule) -> Rule:
    """The same denoising, with no threshold."""
    zero = np.zeros(1)
    alone = {"cuts": zero[:0], "order": zero + 1, "means": zero, "shrunk": zero, "restored": zero}
    return replace(rule, n_classes=1, parameters=rule.parameters | alone)


def restoration(rule: Rule) -> Curve:
    """Denoising shrinks contrast. This curve gives each class its raw mean back."""
    return Curve.through(rule.parameters["shrunk"], rule.parameters["restored"])


def costs(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    means = rule.parameters["means"]
    if "cuts" in rule.parameters and settings.thresholds is not None:
        # Thresholds set by hand: means that lie evenly about each, as far as they can.
        bounds = restoration(rule)(rule.parameters["cuts"])
        half = least_gap(rule) / 2
        means = np.r_[bounds[0] - half, (bounds[1:] + bounds[:-1]) / 2, bounds[-1] + half]
    means = means[np.argsort(rule.parameters["order"])].astype(np.float32)
    sharpness = np.float32(_EVIDENCE_CELLS / (2 * rule.parameters["noise"] ** 2))
    return sharpness * patch.local.trust * (patch.local.slope - means[:, None, None]) ** 2


def with_classes(
    rule: Rule, patches: Sequence[Patch], maps: Sequence[np.ndarray], settings: "Settings"
) -> Rule:
    slopes = Slopes.of(patches, maps)
    histogram = Histogram.of(slopes.denoised)
    if any(patch.seeds is not None for patch in patches):
        painted = _painted_means(patches, maps, int(settings.n_classes))
        order = np.argsort(painted, kind="stable")
        cuts = _painted_cuts(histogram, painted[order])
    else:
        count = settings.n_classes
        cuts = histogram.thresholds(_count(patches, maps) if count == "auto" else count)
        order = np.arange(len(cuts) + 1)

    _, shrunk, means = slopes.classes(cuts)
    shifts = np.maximum.accumulate(means - shrunk)  # rising, so that the order of values is kept
    # A class is shifted as a whole up to halfway to its threshold.
    knots = np.stack([(shrunk[:-1] + cuts) / 2, (cuts + shrunk[1:]) / 2], axis=1).ravel()
    knots = np.r_[shrunk[0], knots, shrunk[-1]] + 1e-7 * np.arange(2 * len(shrunk))
    found = {
        "cuts": cuts,
        "order": order + 1,
        "means": np.sort(means),
        "noise": np.array(noise(patches)),
        "denoised_means": shrunk,
        "shrunk": knots,
        "restored": knots + np.repeat(shifts, 2),
    }
    return replace(rule, n_classes=len(order), parameters=rule.parameters | found)


def _is_touchy(patches: Sequence[Patch], maps: Sequence[np.ndarray], cuts: np.ndarray) -> bool:
    """Whether a warm start could give other labels than a fresh run.

    It can where cells lie right at a threshold, and where they have no exponent to pull them.
    """
    loose = present = 0
    for patch, values in zip(patches, maps, strict=True):
        undecided = patch.local.trust[::2, ::2] == 0
        for cut in cuts.astype(np.float32):
            undecided |= np.abs(values[::2, ::2] - cut) < _RIPPLE
        has_data = patch.local.present[::2, ::2] > 0
        loose, present = loose + (undecided & has_data).sum(), present + has_data.sum()
    return loose > _TOUCHY * present


def _count(patches: Sequence[Patch], maps: Sequence[np.ndarray]) -> int:
    """The most classes that still cut the variance within classes sharply, and stand apart."""
    if is_homogeneous([patch.local for patch in patches]):
        return 1
    # The ramps between regions would blur the classes, and make some of their own.
    ranges = [window_max(values, _RAMP) + window_max(-values, _RAMP) for values in maps]
    steep = np.quantile(Slopes.of(patches, ranges).denoised, _LEVEL_SHARE)
    slopes = Slopes.of(patches, maps, [values <= steep for values in ranges])
    histogram = Histogram.of(slopes.denoised)
    count, before = 2, histogram.variance_within(histogram.otsu(2))
    for candidate in range(3, _MOST_AUTOMATIC_CLASSES + 1):
        cuts = histogram.otsu(candidate)
        within = histogram.variance_within(cuts)
        sizes, _, means = slopes.classes(cuts)
        inverse = 1 / np.maximum(sizes, 1)
        errors = noise(patches) * np.sqrt(inverse[1:] + inverse[:-1])
        if within * 4 < before and (np.diff(means) > 15 * errors).all():
            count = candidate
        before = within
    return count


def _painted_means(patches: Sequence[Patch], maps: Sequence[np.ndarray], count: int) -> np.ndarray:
    """The median of the denoised map under each class's strokes."""
    classes, values = [], []
    for patch, denoised in zip(patches, maps, strict=True):
        if patch.seeds is not None:
            rows, columns = np.nonzero(patch.seeds)
            classes.append(patch.seeds[rows, columns])
            cell = patch.local.analysis.cell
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
