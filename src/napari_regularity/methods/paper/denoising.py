"""The methods `tv`, `smooth` and `tvw`, which differ in how they denoise the raw slopes."""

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

# The automatic weight of TV, in units of the noise level. These were tuned on synthesized fields.
_PER_NOISE = (1.1, 2.8)  # its bounds
_PER_NOISE_TO_CONTRAST = 0.75  # times the ratio of noise to contrast
_PILOT_PER_NOISE = 1.8  # in the pilot run, which measures the contrast
_MAX_LOST = 0.65  # the share of the contrast that denoising may remove
_EXTENTS = (0.6, 2.0)  # the bounds of the factor for the image's size
_PILOT_BLOCK = 4  # cells

# The price of a link between planes, over the contrast, and its bounds. Faint regions need more.
_PRICE, _PRICES = 0.6, (0.5, 1.6)
_HOMOGENEOUS_VARIANCE = 1.6  # of the blocks of one texture, whose neighbours are a little alike
_BRIDGE = 4  # cells by which regions reach into a gap, from each side
_MAX_SPECK_RADIUS = 16  # cells
_TOLERANCE = 0.15  # leaves about 0.002 rms in h

# The automatic σ of `smooth`.
_SIGMA_PER_NOISE = 2.8
_MAX_SIGMA = 20  # cells, on the paper's grid
_MAX_EXTENT = 4.0

# The soft constraints of `tvw`.
_JOINT_TOLERANCE = 2e-3
_ALTERNATIONS = 3  # between the weights and the map, on linked planes


class TotalVariation(Thresholding):
    """The method `tv`, which denoises the slopes by total variation."""

    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        weight = settings.smoothness
        return Denoising(automatic_weight(training, settings) if weight is None else weight)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.compute_on_stack(_solve_linked_tv, denoising)
        return solve_slopes(patch, denoising).values

    def overlap(self, model: SlopeModel, analysis: WaveletParameters) -> float:
        """Return 1.5 times the radius of the largest disc that TV removes, 2 weight / contrast."""
        return 3 * model.smoothness / model.least_gap * analysis.cell

    def least_area(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        """Return the area of a disc that would need a contrast of 2 in h to survive.

        Smaller specks appear where a wide plateau lies at a threshold, within the solver's
        tolerance.
        """
        return np.pi * (min(model.smoothness, _MAX_SPECK_RADIUS) * analysis.cell) ** 2


def automatic_weight(training: TrainingData, settings: Settings) -> float:
    """Choose the weight of TV in proportion to the noise level and to the image's side.

    Noise makes no region of its own once the weight exceeds about its level, and larger images have
    larger regions. A faint contrast needs more to get its borders right. A pilot run on a coarse
    grid measures the contrast.
    """
    level = slope_noise(training)
    unit = level * float(np.clip(training.extent, *_EXTENTS))
    maps = map_threads(lambda patch: _pilot_map(patch, _PILOT_PER_NOISE * unit), training.patches)
    pilot = find_classes(training, maps, Denoising(0), settings)
    affordable = _PILOT_PER_NOISE * _MAX_LOST / pilot.contrast_lost
    wanted = _PER_NOISE_TO_CONTRAST * level / pilot.least_gap
    return unit * float(np.clip(min(wanted, affordable), *_PER_NOISE))


def initial_classes(training: TrainingData, settings: Settings) -> ThresholdModel:
    """Return the classes of `tv` at its automatic smoothness, from which other methods start."""
    return training.cached(_fit_tv, settings.n_classes)


def solve_slopes(
    patch: Patch, denoising: Denoising, data_weight: np.ndarray | None = None
) -> TVSolution:
    """Denoise a patch's slopes by TV, with its own data weight or the given one.

    The solver starts from its last solution of the same kind.
    """
    weight, tolerance = denoising.smoothness, _tolerance(denoising)
    return patch.starts.solve(
        (solve_slopes, data_weight is None, denoising.faint),
        (weight, data_weight),
        lambda start: solve_tv(patch.cached(_tv_problem, data_weight), weight, tolerance, start),
    )


def solve_linked_slopes(
    stack: Stack[Patch],
    denoising: Denoising,
    data_weights: Sequence[np.ndarray | None],
    slopes: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Denoise linked planes by TV, taking their own slopes unless `slopes` is given."""
    problems = stack.each(
        lambda patch, data_weight: patch.cached(_tv_problem, data_weight), data_weights
    )
    if slopes is not None:
        problems = [replace(p, data=data) for p, data in zip(problems, slopes, strict=True)]
    cell, weight = stack.patches[0].leaders.analysis.cell, denoising.smoothness
    return denoise_linked(
        problems, stack.cached(slope_coupling), cell, weight, _tolerance(denoising)
    )


def slope_coupling(stack: Stack[Patch]) -> PlaneCoupling:
    """Return the coupling of a stack's planes, adapted to their slopes and their contrast."""
    leaders = [patch.leaders for patch in stack.patches]
    maps, data_weights = (
        [each.slope[None] for each in leaders],
        [each.data_weight for each in leaders],
    )
    coupling = stack.tied_by(maps, data_weights, cell := leaders[0].analysis.cell).coupling
    assert coupling is not None
    if stack.loosens:  # a sudden change shows far more clearly in the contrast than in the slope
        logs = [each.logs[:1] - each.logs[0].mean() for each in leaders]
        coupling = coupling.loosened(logs, data_weights, cell, changes=None)
    return replace(coupling, price=float(np.clip(_PRICE / _contrast(leaders), *_PRICES)))


def _contrast(leaders: Sequence[Leaders]) -> float:
    """Return the deviation of the blocks' slopes beyond their noise, in units of that noise."""
    means = np.concatenate(
        [weighted_block_means(each.slope, each.data_weight).ravel() for each in leaders]
    )
    variance = np.nanvar(means) if np.isfinite(means).any() else 0
    return float(
        np.sqrt(max(variance / (noise_level(leaders) / BLOCK) ** 2 - _HOMOGENEOUS_VARIANCE, 1e-6))
    )


def _solve_linked_tv(stack: Stack[Patch], denoising: Denoising) -> list[np.ndarray]:
    return solve_linked_slopes(stack, denoising, [None] * len(stack.patches))


def _tolerance(denoising: Denoising) -> float:
    """Return a tolerance that allows for the gap overstating the error at large weights."""
    return _TOLERANCE * max(1, denoising.smoothness / 1.5) ** 0.25 / (4 if denoising.faint else 1)


def _fit_tv(training: TrainingData, n_classes: int | Literal["auto"]) -> ThresholdModel:
    return TV.fit(training.cold(), Settings(n_classes=n_classes))


def _pilot_map(patch: Patch, weight: float) -> np.ndarray:
    coarse = patch.compute_on_stack(_pilot_maps, weight / _PILOT_BLOCK)
    return upsample_cells(coarse, _PILOT_BLOCK, patch.leaders.slope.shape)


def _pilot_maps(stack: Stack[Patch], weight: float) -> list[np.ndarray]:
    problems = stack.each(lambda patch: patch.cached(_tv_problem, None).coarsened(_PILOT_BLOCK))
    if stack.coupling is None:
        return [solve_tv(problem, weight, _TOLERANCE).values for problem in problems]
    cell = _PILOT_BLOCK * stack.patches[0].leaders.analysis.cell
    return denoise_linked(problems, stack.cached(slope_coupling), cell, weight, _TOLERANCE)


def _tv_problem(patch: Patch, data_weight: np.ndarray | None) -> TVProblem:
    """Return a problem whose regions cross only narrow gaps, such as lost scan lines."""
    present = patch.leaders.present > 0
    domain = None if present.all() else window_max(present, _BRIDGE).astype(np.float32, order="C")
    return TVProblem(
        patch.leaders.slope,
        patch.leaders.data_weight if data_weight is None else data_weight,
        domain,
    )


class Smooth(Thresholding):
    """The method `smooth`, which blurs the slopes with a Gaussian."""

    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        """Take the given σ, or one that leaves the noise a small part of the classes' contrast."""
        if settings.smoothness is not None:
            return Denoising(settings.smoothness)
        side = min(training.extent, _MAX_EXTENT)
        gap = initial_classes(training, settings).least_gap
        cells = _SIGMA_PER_NOISE * (slope_noise(training) / gap) ** 1.25 * np.sqrt(side)
        return Denoising(float(min(cells, _MAX_SIGMA * side)) * training.analysis.cell)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.compute_on_stack(_gaussian_blur_linked, denoising.smoothness)
        return patch.cached(_gaussian_blur, denoising.smoothness)

    def overlap(self, model: ThresholdModel, analysis: WaveletParameters) -> float:
        return 3 * model.smoothness


def _gaussian_blur(patch: Patch, pixels: float) -> np.ndarray:
    leaders = patch.leaders
    width = min(pixels / leaders.analysis.cell, 2 * max(leaders.slope.shape))
    # A trace of weight keeps the middle of a wide gap finite.
    data_weight = leaders.data_weight + np.float32(1e-6)
    total = ndimage.gaussian_filter(data_weight * leaders.slope, width)
    checkpoint(0.5)
    return total / (
        data_weight if np.ptp(data_weight) == 0 else ndimage.gaussian_filter(data_weight, width)
    )


def _gaussian_blur_linked(stack: Stack[Patch], pixels: float) -> list[np.ndarray]:
    def weighted(patch: Patch) -> np.ndarray:
        data_weight = patch.leaders.data_weight
        mass = blur(
            data_weight, 1 + int(min(pixels / patch.leaders.analysis.cell, max(data_weight.shape)))
        )
        return (mass + np.float32(1e-6)) * np.stack(
            [_gaussian_blur(patch, pixels), np.ones_like(mass)]
        )

    pooled = stack.cached(slope_coupling).pooled(stack.each(weighted), pixels)
    return [total / mass for total, mass in pooled]


class LearnedWeights(TotalVariation):
    """The method `tvw`, which estimates the regression weights together with the map.

    With hard constraints on the weights, this is `tv` in which a cell counts for more the better
    its leaders follow a power law. With a finite `eta`, that solution is the start of the paper's
    Algorithm 1.
    """

    def begin(self, training: TrainingData, settings: Settings) -> Denoising:
        level, mass = training.cached(_mean_log_leader)
        if settings.smoothness is not None:
            return Denoising(settings.smoothness, level=level)
        data_weights = (
            patch.cached(_equivalent_weight, level, settings[RHO]) for patch in training.patches
        )
        mean_weight = sum(float(data_weight.sum()) for data_weight in data_weights) / mass
        return Denoising(automatic_weight(training, settings) * (mean_weight or 1), level=level)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        return _solve_tvw(patch, denoising, settings)[0]

    def weights(self, patch: Patch, model: ThresholdModel, settings: Settings) -> np.ndarray:
        values, weights = _solve_tvw(patch, model.denoising, settings)
        if weights is None:
            return _joint_problem(patch, model.level or 0, settings[RHO]).constrained_weights(
                values
            )
        return weights


def _mean_log_leader(training: TrainingData) -> tuple[float, float]:
    """Return the mean log leader and the total data weight.

    Soft constraints depend on the leaders' level, so this mean is subtracted. The image's gain then
    does not matter.
    """
    total = mass = 0.0
    for leaders in (patch.leaders for patch in training.patches):
        patch_mass = float(leaders.data_weight.sum())
        total += (
            float((leaders.logs.mean(axis=0) * leaders.data_weight).sum())
            + leaders.log_gain * patch_mass
        )
        mass += patch_mass
    return total / mass, mass


def _joint_problem(patch: Patch, level: float, rho: float) -> JointProblem:
    leaders, octaves = patch.leaders, patch.leaders.analysis.octaves
    series = leaders.logs + np.float32(leaders.log_gain - level)
    prior = regression_weights(octaves, leaders.analysis.weighting)
    return JointProblem(series, leaders.data_weight, octaves, prior, rho)


def _equivalent_weight(patch: Patch, level: float, rho: float) -> np.ndarray:
    return _joint_problem(patch, level, rho).equivalent_weight()


def _solve_tvw(
    patch: Patch, denoising: Denoising, settings: Settings
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the map, and the regression weights unless their constraints are hard."""
    if patch.stack is not None:
        return patch.compute_on_stack(_solve_linked_tvw, denoising, settings[RHO], settings[ETA])
    hard = solve_slopes(
        patch, denoising, patch.cached(_equivalent_weight, denoising.level or 0, settings[RHO])
    )
    return patch.cached(_relax_constraints, hard, denoising, settings[RHO], settings[ETA])


def _solve_linked_tvw(
    stack: Stack[Patch], denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Solve `tvw` on linked planes, alternating between each plane's weights and the map of all."""
    level, (first, second) = denoising.level or 0, np.broadcast_to(eta, 2)
    data_weights = stack.each(lambda patch: patch.cached(_equivalent_weight, level, rho))
    if not any(data_weight.any() for data_weight in data_weights):  # rho = 0: any constant will do
        leaders = [patch.leaders for patch in stack.patches]
        mass = sum(float(each.data_weight.sum()) for each in leaders) or 1
        mean = sum(float((each.data_weight * each.slope).sum()) for each in leaders) / mass
        maps = [np.full_like(each.slope, mean) for each in leaders]
    else:
        maps = solve_linked_slopes(stack, denoising, data_weights)
    if np.isinf(first) and np.isinf(second):
        return [(values, None) for values in maps]

    def refit(patch: Patch, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = _joint_problem(patch, level, rho)
        weights = best_weights(problem, (first, second), _JOINT_TOLERANCE, values)
        return weights, (weights * problem.series).sum(axis=0)

    for _ in range(_ALTERNATIONS):
        weights, slopes = zip(*stack.each(refit, maps), strict=True)
        maps = solve_linked_slopes(stack, denoising, [None] * len(maps), slopes)
    return list(zip(maps, weights, strict=True))


def _relax_constraints(
    patch: Patch, hard: TVSolution, denoising: Denoising, rho: float, eta: tuple[float, ...] | float
) -> tuple[np.ndarray, np.ndarray | None]:
    leaders, level = patch.leaders, denoising.level or 0
    if not patch.cached(_equivalent_weight, level, rho).any() and leaders.data_weight.any():
        mean = np.average(
            leaders.slope, weights=leaders.data_weight
        )  # rho = 0: any constant will do
        hard = replace(hard, values=np.full_like(leaders.slope, mean))
    first, second = np.broadcast_to(eta, 2)
    if np.isinf(first) and np.isinf(second):
        return hard.values, None
    problem = _joint_problem(patch, level, rho)
    return solve_joint(problem, (first, second), denoising.smoothness, _JOINT_TOLERANCE, hard)


TV = TotalVariation()
SMOOTH = Smooth()
TVW = LearnedWeights()
