"""`tv`: total-variation denoising of the raw slopes, then thresholds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import to_pixels, window_max
from napari_regularity.methods.base import Patch, Rule
from napari_regularity.methods.paper.model import contrast_lost, extent, least_gap, noise
from napari_regularity.methods.paper.slope_classes import with_classes
from napari_regularity.methods.paper.thresholding import thresholding
from napari_regularity.progress import in_threads
from napari_regularity.solvers.tv import Denoised, Problem, solve_tv

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_PER_NOISE = (1.1, 2.8)
_PER_NOISE_TO_CONTRAST = 0.75
_PILOT_PER_NOISE = 1.8
_PILOT_BLOCK = 4
_MOST_LOST = 0.65
_EXTENTS = (0.6, 2.0)
_BRIDGE = 4  # cells from each side
_LARGEST_SPECK = 16  # its radius, in cells
_TOLERANCE = 0.15  # leaves about 0.002 rms in h


def automatic_weight(patches: Sequence[Patch], settings: "Settings") -> float:
    """In proportion to the noise, and to the image's side: larger images have larger regions.

    Noise makes no region of its own once the weight exceeds about its level. A faint contrast needs
    more to get its borders right, and a rough first pass on a coarse grid tells the contrast.
    """
    level = noise(patches)
    unit = level * float(np.clip(extent(patches), *_EXTENTS))
    maps = in_threads(lambda patch: _rough_map(patch, _PILOT_PER_NOISE * unit), patches)
    pilot = with_classes(Rule(0, 0, {}), patches, maps, settings)
    affordable = _PILOT_PER_NOISE * _MOST_LOST / contrast_lost(pilot)
    wanted = _PER_NOISE_TO_CONTRAST * level / least_gap(pilot)
    return unit * float(np.clip(min(wanted, affordable), *_PER_NOISE))


def first_classes(patches: Sequence[Patch], settings: "Settings") -> Rule:
    """The classes of `tv` at its automatic smoothness, from which other methods start."""
    plain = replace(settings, method="tv", smoothness=None, thresholds=None)
    key = plain.n_classes, tuple(patches)
    return patches[0].memory.recall("first classes", key, lambda: METHOD.fit(patches, plain))


def solve(patch: Patch, stage: str, trust: np.ndarray, rule: Rule, key: object = ()) -> Denoised:
    """Denoise, starting from the last answer of the same `stage`."""
    weight, memory = rule.smoothness, patch.memory
    # The gap overstates the error more, the larger the weight.
    tolerance = _TOLERANCE * max(1, weight / 1.5) ** 0.25
    if "faint" in rule.parameters:
        stage, tolerance = f"{stage}, closely", tolerance / 4
    return memory.recall(
        stage,
        (weight, key),
        lambda: solve_tv(_problem(patch, trust), weight, tolerance, memory.last(stage)),
    )


def reach(rule: Rule, analysis: Analysis) -> float:
    """TV removes a disc whose radius is under twice the weight over its contrast."""
    return 3 * rule.smoothness / least_gap(rule) * analysis.cell


def least_area(rule: Rule, analysis: Analysis) -> float:
    """A smaller disc would need a contrast above 2 in h to survive.

    Such specks appear where a wide plateau lies at a threshold, within the solver's tolerance.
    """
    return np.pi * (min(rule.smoothness, _LARGEST_SPECK) * analysis.cell) ** 2


def _begin(patches: Sequence[Patch], settings: "Settings") -> Rule:
    weight = settings.smoothness
    return Rule(0, automatic_weight(patches, settings) if weight is None else weight, {})


def _rough_map(patch: Patch, weight: float) -> np.ndarray:
    problem = _problem(patch, patch.leaders.trust).coarsened(_PILOT_BLOCK)
    rough = solve_tv(problem, weight / _PILOT_BLOCK, _TOLERANCE).values
    return to_pixels(rough, _PILOT_BLOCK, patch.leaders.slope.shape)


def _problem(patch: Patch, trust: np.ndarray) -> Problem:
    """Regions reach across narrow gaps, such as lost scan lines, but end at wide ones."""
    present = patch.leaders.present > 0
    domain = None if present.all() else window_max(present, _BRIDGE).astype(np.float32, order="C")
    return Problem(patch.leaders.slope, trust, domain)


def _denoise(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    return solve(patch, "tv", patch.leaders.trust, rule).values


METHOD = replace(thresholding(_denoise, _begin, reach), least_area=least_area)
