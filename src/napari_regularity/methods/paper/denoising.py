"""The methods `tv`, `smooth` and `tvw`, which differ in how they denoise the raw slopes.

With hard constraints on the weights this is `tv` in which a cell counts for more the better its
leaders follow a power law. With a finite `eta` that answer is the start of the paper's Algorithm 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_regularity.estimation.homogeneity import noise_level, weighted_block_means
from napari_regularity.estimation.leaders import BLOCK, Leaders, regression_weights
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.cells import blur, upsample_cells, window_max
from napari_regularity.methods.base import Patch, Stack, TrainingData
from napari_regularity.methods.options import ETA, RHO
from napari_regularity.methods.paper.model import Denoising, SlopeModel, ThresholdModel, slope_noise
from napari_regularity.methods.paper.thresholding import Thresholding, find_classes
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import checkpoint, map_threads
from napari_regularity.solvers.coupling import PlaneCoupling
from napari_regularity.solvers.joint import JointProblem, best_weights, solve_joint
from napari_regularity.solvers.stack_tv import denoise_linked
from napari_regularity.solvers.tv import TVProblem, TVSolution, solve_tv

# The next five were tuned on synthesized fields.
_PER_NOISE = (1.1, 2.8)
_PER_NOISE_TO_CONTRAST = 0.75
_PILOT_PER_NOISE = 1.8
_MAX_LOST = 0.65
_EXTENTS = (0.6, 2.0)
_PRICE, _PRICES = 0.6, (0.5, 1.6)  # of a tie, over the contrast: faint regions need firm ones
_IN_ONE = 1.6  # the variance of the blocks of one texture, whose neighbours are a little alike
_PILOT_BLOCK = 4
_BRIDGE = 4  # cells from each side
_LARGEST_SPECK = 16  # its radius, in cells
_TOLERANCE = 0.15  # leaves about 0.002 rms in h


class TotalVariation(Thresholding):
    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        weight = settings.smoothness
        return Denoising(automatic_weight(training, settings) if weight is None else weight)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.compute_on_stack(_solve_linked, denoising)
        return solve_slopes(patch, denoising).values

    def overlap(self, model: SlopeModel, analysis: WaveletParameters) -> float:
        """TV removes a disc whose radius is under twice the weight over its contrast."""
        return 3 * model.smoothness / model.least_gap * analysis.cell

    def least_area(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        """A smaller disc would need a contrast above 2 in h to survive.

        Such specks appear where a wide plateau lies at a threshold, within the solver's tolerance.
        """
        return np.pi * (min(model.smoothness, _LARGEST_SPECK) * analysis.cell) ** 2


def automatic_weight(training: TrainingData, settings: Settings) -> float:
    """In proportion to the noise, and to the image's side: larger images have larger regions.

    Noise makes no region of its own once the weight exceeds about its level. A faint contrast needs
    more to get its borders right, and a rough first pass on a coarse grid tells the contrast.
    """
    level = slope_noise(training)
    unit = level * float(np.clip(training.extent, *_EXTENTS))
    maps = map_threads(lambda patch: _rough_map(patch, _PILOT_PER_NOISE * unit), training.patches)
    pilot = find_classes(training, maps, Denoising(0), settings)
    affordable = _PILOT_PER_NOISE * _MAX_LOST / pilot.contrast_lost
    wanted = _PER_NOISE_TO_CONTRAST * level / pilot.least_gap
    return unit * float(np.clip(min(wanted, affordable), *_PER_NOISE))


def initial_classes(training: TrainingData, settings: Settings) -> ThresholdModel:
    """The classes of `tv` at its automatic smoothness, from which other methods start."""
    return training.cached(_first_classes, settings.n_classes)


def solve_slopes(
    patch: Patch, denoising: Denoising, data_weight: np.ndarray | None = None
) -> TVSolution:
    """Denoise under the patch's own trust or another, from the last answer of the same kind."""
    weight, tolerance = denoising.smoothness, _tolerance(denoising)
    return patch.starts.solve(
        (solve_slopes, data_weight is None, denoising.faint),
        (weight, data_weight),
        lambda start: solve_tv(patch.cached(_problem, data_weight), weight, tolerance, start),
    )


def solve_linked_slopes(
    stack: Stack[Patch], denoising: Denoising, data_weights: Sequence[np.ndarray | None],
    slopes: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:  # fmt: skip
    """As `solve`, for the planes' own slopes or others."""
    problems = stack.each(
        lambda patch, data_weight: patch.cached(_problem, data_weight), data_weights
    )
    if slopes is not None:
        problems = [replace(p, data=own) for p, own in zip(problems, slopes, strict=True)]
    cell, weight = stack.patches[0].leaders.analysis.cell, denoising.smoothness
    return denoise_linked(
        problems, stack.cached(slope_coupling), cell, weight, _tolerance(denoising)
    )


def slope_coupling(stack: Stack[Patch]) -> PlaneCoupling:
    measured = [patch.leaders for patch in stack.patches]
    maps, data_weights = (
        [each.slope[None] for each in measured],
        [each.data_weight for each in measured],
    )
    coupling = stack.tied_by(maps, data_weights, cell := measured[0].analysis.cell).coupling
    assert coupling is not None
    if stack.loosens:  # a sudden change shows far more clearly in the contrast than in the slope
        logs = [each.logs[:1] - each.logs[0].mean() for each in measured]
        coupling = coupling.loosened(logs, data_weights, cell, changes=None)
    return replace(coupling, price=float(np.clip(_PRICE / _contrast(measured), *_PRICES)))


def _contrast(measured: Sequence[Leaders]) -> float:
    """The deviation of the blocks' slopes beyond their noise, in units of that noise."""
    means = np.concatenate(
        [weighted_block_means(each.slope, each.data_weight).ravel() for each in measured]
    )
    variance = np.nanvar(means) if np.isfinite(means).any() else 0
    return float(np.sqrt(max(variance / (noise_level(measured) / BLOCK) ** 2 - _IN_ONE, 1e-6)))


def _solve_linked(stack: Stack[Patch], denoising: Denoising) -> list[np.ndarray]:
    return solve_linked_slopes(stack, denoising, [None] * len(stack.patches))


def _tolerance(denoising: Denoising) -> float:
    """The gap overstates the error more, the larger the weight."""
    return _TOLERANCE * max(1, denoising.smoothness / 1.5) ** 0.25 / (4 if denoising.faint else 1)


def _first_classes(training: TrainingData, n_classes: int | Literal["auto"]) -> ThresholdModel:
    return TV.fit(training.cold(), Settings(n_classes=n_classes))


def _rough_map(patch: Patch, weight: float) -> np.ndarray:
    rough = patch.compute_on_stack(_rough_maps, weight / _PILOT_BLOCK)
    return upsample_cells(rough, _PILOT_BLOCK, patch.leaders.slope.shape)


def _rough_maps(stack: Stack[Patch], weight: float) -> list[np.ndarray]:
    problems = stack.each(lambda patch: patch.cached(_problem, None).coarsened(_PILOT_BLOCK))
    if stack.coupling is None:
        return [solve_tv(problem, weight, _TOLERANCE).values for problem in problems]
    cell = _PILOT_BLOCK * stack.patches[0].leaders.analysis.cell
    return denoise_linked(problems, stack.cached(slope_coupling), cell, weight, _TOLERANCE)


def _problem(patch: Patch, data_weight: np.ndarray | None) -> TVProblem:
    """Regions reach across narrow gaps, such as lost scan lines, but end at wide ones."""
    present = patch.leaders.present > 0
    domain = None if present.all() else window_max(present, _BRIDGE).astype(np.float32, order="C")
    return TVProblem(
        patch.leaders.slope,
        patch.leaders.data_weight if data_weight is None else data_weight,
        domain,
    )


TV = TotalVariation()


_SIGMA_PER_NOISE = 2.8
_WIDEST = 20  # cells, on the paper's grid
_LARGEST_EXTENT = 4.0


class Smooth(Thresholding):
    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        """Automatically, wide enough that the noise left is a small part of the classes' gap."""
        if settings.smoothness is not None:
            return Denoising(settings.smoothness)
        side = min(training.extent, _LARGEST_EXTENT)
        gap = initial_classes(training, settings).least_gap
        cells = _SIGMA_PER_NOISE * (slope_noise(training) / gap) ** 1.25 * np.sqrt(side)
        return Denoising(float(min(cells, _WIDEST * side)) * training.analysis.cell)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.compute_on_stack(_blurred_linked, denoising.smoothness)
        return patch.cached(_blurred, denoising.smoothness)

    def overlap(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return 3 * model.smoothness


def _blurred(patch: Patch, pixels: float) -> np.ndarray:
    leaders = patch.leaders
    width = min(pixels / leaders.analysis.cell, 2 * max(leaders.slope.shape))
    # A trace of weight keeps the middle of a wide gap finite.
    data_weight = leaders.data_weight + np.float32(1e-6)
    total = ndimage.gaussian_filter(data_weight * leaders.slope, width)
    checkpoint(0.5)
    return total / (
        data_weight if np.ptp(data_weight) == 0 else ndimage.gaussian_filter(data_weight, width)
    )


def _blurred_linked(stack: Stack[Patch], pixels: float) -> list[np.ndarray]:
    def weighted(patch: Patch) -> np.ndarray:
        data_weight = patch.leaders.data_weight
        mass = blur(
            data_weight, 1 + int(min(pixels / patch.leaders.analysis.cell, max(data_weight.shape)))
        )
        return (mass + np.float32(1e-6)) * np.stack([_blurred(patch, pixels), np.ones_like(mass)])

    pooled = stack.cached(slope_coupling).pooled(stack.each(weighted), pixels)
    return [total / mass for total, mass in pooled]


SMOOTH = Smooth()


_JOINT_TOLERANCE = 2e-3
_TURNS = 3


class LearnedWeights(TotalVariation):
    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        level, mass = training.cached(_level_and_mass)
        if settings.smoothness is not None:
            return Denoising(settings.smoothness, level=level)
        data_weights = (
            patch.cached(_data_weight, level, settings[RHO]) for patch in training.patches
        )
        kept = sum(float(data_weight.sum()) for data_weight in data_weights) / mass
        return Denoising(automatic_weight(training, settings) * (kept or 1), level=level)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        return _solve(patch, denoising, settings)[0]

    def weights(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        values, weights = _solve(patch, model.denoising, settings)
        if weights is None:
            return _weighted_problem(patch, model.level or 0, settings[RHO]).constrained_weights(
                values
            )
        return weights


def _level_and_mass(training: TrainingData) -> tuple[float, float]:
    """Soft constraints see the leaders' level, so it is set to zero whatever the image's gain."""
    total = mass = 0.0
    for leaders in (patch.leaders for patch in training.patches):
        own = float(leaders.data_weight.sum())
        total += (
            float((leaders.logs.mean(axis=0) * leaders.data_weight).sum()) + leaders.log_gain * own
        )
        mass += own
    return total / mass, mass


def _weighted_problem(patch: Patch, level: float, rho: float) -> JointProblem:
    leaders, octaves = patch.leaders, patch.leaders.analysis.octaves
    series = leaders.logs + np.float32(leaders.log_gain - level)
    prior = regression_weights(octaves, leaders.analysis.weighting)
    return JointProblem(series, leaders.data_weight, octaves, prior, rho)


def _data_weight(patch: Patch, level: float, rho: float) -> np.ndarray:
    return _weighted_problem(patch, level, rho).equivalent_weight()


def _solve(
    patch: Patch, denoising: Denoising, settings: Settings
) -> tuple[np.ndarray, np.ndarray | None]:
    if patch.stack is not None:
        return patch.compute_on_stack(_solve_linked_tvw, denoising, settings[RHO], settings[ETA])
    hard = solve_slopes(
        patch, denoising, patch.cached(_data_weight, denoising.level or 0, settings[RHO])
    )
    return patch.cached(_from_hard, hard, denoising, settings[RHO], settings[ETA])


def _solve_linked_tvw(
    stack: Stack[Patch], denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Soft constraints take turns: each plane's weights for the map, then the map of all."""
    level, (first, second) = denoising.level or 0, np.broadcast_to(eta, 2)
    data_weights = stack.each(lambda patch: patch.cached(_data_weight, level, rho))
    if not any(data_weight.any() for data_weight in data_weights):  # rho = 0: any constant will do
        measured = [patch.leaders for patch in stack.patches]
        mass = sum(float(each.data_weight.sum()) for each in measured) or 1
        mean = sum(float((each.data_weight * each.slope).sum()) for each in measured) / mass
        maps = [np.full_like(each.slope, mean) for each in measured]
    else:
        maps = solve_linked_slopes(stack, denoising, data_weights)
    if np.isinf(first) and np.isinf(second):
        return [(values, None) for values in maps]

    def refit(patch: Patch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = _weighted_problem(patch, level, rho)
        weights = best_weights(problem, (first, second), _JOINT_TOLERANCE, values)
        return weights, (weights * problem.series).sum(axis=0)

    for _ in range(_TURNS):
        weights, slopes = zip(*stack.each(refit, maps), strict=True)
        maps = solve_linked_slopes(stack, denoising, [None] * len(maps), slopes)
    return list(zip(maps, weights, strict=True))


def _from_hard(
    patch: Patch, hard: TVSolution, denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> tuple[np.ndarray, np.ndarray | None]:
    leaders, level = patch.leaders, denoising.level or 0
    if not patch.cached(_data_weight, level, rho).any() and leaders.data_weight.any():
        mean = np.average(
            leaders.slope, weights=leaders.data_weight
        )  # rho = 0: any constant will do
        hard = replace(hard, values=np.full_like(leaders.slope, mean))
    first, second = np.broadcast_to(eta, 2)
    if np.isinf(first) and np.isinf(second):
        return hard.values, None
    problem = _weighted_problem(patch, level, rho)
    return solve_joint(problem, (first, second), denoising.smoothness, _JOINT_TOLERANCE, hard)


TVW = LearnedWeights()
