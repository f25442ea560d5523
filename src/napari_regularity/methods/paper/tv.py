"""`tv`: total-variation denoising of the raw slopes, then thresholds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from napari_regularity.estimation.homogeneity import block_means, noise_level
from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import to_pixels, window_max
from napari_regularity.methods.base import Patch, Training
from napari_regularity.methods.paper.model import Denoising, SlopeModel, ThresholdModel, noise
from napari_regularity.methods.paper.slope_classes import find_classes
from napari_regularity.methods.paper.thresholding import Thresholding
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.stack import Stack
from napari_regularity.progress import in_threads
from napari_regularity.solvers.linked import denoise_linked
from napari_regularity.solvers.ties import Ties
from napari_regularity.solvers.tv import Denoised, Problem, solve_tv

# The next five were tuned on synthesized fields.
_PER_NOISE = (1.1, 2.8)
_PER_NOISE_TO_CONTRAST = 0.75
_PILOT_PER_NOISE = 1.8
_MOST_LOST = 0.65
_EXTENTS = (0.6, 2.0)
_PRICE, _PRICES = 0.6, (0.5, 1.6)  # of a tie, over the contrast: faint regions need firm ones
_IN_ONE = 1.6  # the variance of the blocks of one texture, whose neighbours are a little alike
_PILOT_BLOCK = 4
_BRIDGE = 4  # cells from each side
_LARGEST_SPECK = 16  # its radius, in cells
_TOLERANCE = 0.15  # leaves about 0.002 rms in h


class TotalVariation(Thresholding):
    def begin(self, training: Training, settings: Settings) -> Denoising:
        weight = settings.smoothness
        return Denoising(automatic_weight(training, settings) if weight is None else weight)

    def denoise(self, patch: Patch, denoising: Denoising, settings: Settings) -> np.ndarray:
        if patch.stack is not None:
            return patch.together(_solve_linked, denoising)
        return solve(patch, denoising).values

    def reach(self, model: SlopeModel, analysis: Analysis) -> float:
        """TV removes a disc whose radius is under twice the weight over its contrast."""
        return 3 * model.smoothness / model.least_gap * analysis.cell

    def least_area(self, model: ThresholdModel, analysis: Analysis) -> float:
        """A smaller disc would need a contrast above 2 in h to survive.

        Such specks appear where a wide plateau lies at a threshold, within the solver's tolerance.
        """
        return np.pi * (min(model.smoothness, _LARGEST_SPECK) * analysis.cell) ** 2


def automatic_weight(training: Training, settings: Settings) -> float:
    """In proportion to the noise, and to the image's side: larger images have larger regions.

    Noise makes no region of its own once the weight exceeds about its level. A faint contrast needs
    more to get its borders right, and a rough first pass on a coarse grid tells the contrast.
    """
    level = noise(training)
    unit = level * float(np.clip(training.extent, *_EXTENTS))
    maps = in_threads(lambda patch: _rough_map(patch, _PILOT_PER_NOISE * unit), training.patches)
    pilot = find_classes(training, maps, Denoising(0), settings)
    affordable = _PILOT_PER_NOISE * _MOST_LOST / pilot.contrast_lost
    wanted = _PER_NOISE_TO_CONTRAST * level / pilot.least_gap
    return unit * float(np.clip(min(wanted, affordable), *_PER_NOISE))


def first_classes(training: Training, settings: Settings) -> ThresholdModel:
    """The classes of `tv` at its automatic smoothness, from which other methods start."""
    return training.cached(_first_classes, settings.n_classes)


def solve(patch: Patch, denoising: Denoising, trust: np.ndarray | None = None) -> Denoised:
    """Denoise under the patch's own trust or another, from the last answer of the same kind."""
    weight, tolerance = denoising.smoothness, _tolerance(denoising)
    return patch.starts.solve(
        (solve, trust is None, denoising.faint),
        (weight, trust),
        lambda start: solve_tv(patch.cached(_problem, trust), weight, tolerance, start),
    )


def solve_linked(
    stack: Stack[Patch], denoising: Denoising, trusts: Sequence[np.ndarray | None],
    slopes: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:  # fmt: skip
    """As `solve`, for the planes' own slopes or others."""
    problems = stack.each(lambda patch, trust: patch.cached(_problem, trust), trusts)
    if slopes is not None:
        problems = [replace(p, data=own) for p, own in zip(problems, slopes, strict=True)]
    cell, weight = stack.patches[0].leaders.analysis.cell, denoising.smoothness
    return denoise_linked(
        problems, stack.cached(ties_by_slope), cell, weight, _tolerance(denoising)
    )


def ties_by_slope(stack: Stack[Patch]) -> Ties:
    measured = [patch.leaders for patch in stack.patches]
    maps, trusts = [each.slope[None] for each in measured], [each.trust for each in measured]
    ties = stack.tied_by(maps, trusts, cell := measured[0].analysis.cell).ties
    assert ties is not None
    if stack.loosens:  # a sudden change shows far more clearly in the contrast than in the slope
        logs = [each.logs[:1] - each.logs[0].mean() for each in measured]
        ties = ties.loosened(logs, trusts, cell, changes=None)
    return replace(ties, price=float(np.clip(_PRICE / _contrast(measured), *_PRICES)))


def _contrast(measured: Sequence[Leaders]) -> float:
    """The deviation of the blocks' slopes beyond their noise, in units of that noise."""
    means = np.concatenate([block_means(each.slope, each.trust).ravel() for each in measured])
    variance = np.nanvar(means) if np.isfinite(means).any() else 0
    return float(np.sqrt(max(variance / (noise_level(measured) / BLOCK) ** 2 - _IN_ONE, 1e-6)))


def _solve_linked(stack: Stack[Patch], denoising: Denoising) -> list[np.ndarray]:
    return solve_linked(stack, denoising, [None] * len(stack.patches))


def _tolerance(denoising: Denoising) -> float:
    """The gap overstates the error more, the larger the weight."""
    return _TOLERANCE * max(1, denoising.smoothness / 1.5) ** 0.25 / (4 if denoising.faint else 1)


def _first_classes(training: Training, n_classes: int | Literal["auto"]) -> ThresholdModel:
    return ALGORITHM.fit(training.cold(), Settings(n_classes=n_classes))


def _rough_map(patch: Patch, weight: float) -> np.ndarray:
    rough = patch.together(_rough_maps, weight / _PILOT_BLOCK)
    return to_pixels(rough, _PILOT_BLOCK, patch.leaders.slope.shape)


def _rough_maps(stack: Stack[Patch], weight: float) -> list[np.ndarray]:
    problems = stack.each(lambda patch: patch.cached(_problem, None).coarsened(_PILOT_BLOCK))
    if stack.ties is None:
        return [solve_tv(problem, weight, _TOLERANCE).values for problem in problems]
    cell = _PILOT_BLOCK * stack.patches[0].leaders.analysis.cell
    return denoise_linked(problems, stack.cached(ties_by_slope), cell, weight, _TOLERANCE)


def _problem(patch: Patch, trust: np.ndarray | None) -> Problem:
    """Regions reach across narrow gaps, such as lost scan lines, but end at wide ones."""
    present = patch.leaders.present > 0
    domain = None if present.all() else window_max(present, _BRIDGE).astype(np.float32, order="C")
    return Problem(patch.leaders.slope, patch.leaders.trust if trust is None else trust, domain)


ALGORITHM = TotalVariation()
