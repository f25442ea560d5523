"""Labels from a model: regions on the cells, then their borders on a grid twice as fine."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.cells import blur, coverage, to_pixels, window_max
from napari_regularity.methods.base import Patch, Rule
from napari_regularity.methods.signature.gaussians import relative, surprise, winners
from napari_regularity.methods.signature.model import Model, View, from_parameters, view
from napari_regularity.methods.signature.predictors import pixel_surprise
from napari_regularity.progress import stage
from napari_regularity.solvers.simplex import on_finer_grid, solve_simplex

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

_TOLERANCE = 3e-4
_BORDER_TOLERANCE = 2e-3
_BAND = 3  # cells: how far a border may move when it is refined
_BORDER_SMOOTHNESS = 0.9  # of that of the regions
_LOG_ODDS = 4  # how many cells of the working grid confidence may count as independent


@dataclass(frozen=True, eq=False)
class _Evidence:
    """The costs of each class, which do not depend on the smoothness."""

    cells: np.ndarray
    fine: np.ndarray  # on the working grid


def label(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    if rule.n_classes == 1:
        return np.ones(patch.plane.shape, np.uint8)
    with stage(0, 0.3):
        evidence = _evidence(patch, rule)
    key = evidence, rule.smoothness
    return patch.memory.recall("signature labels", key, lambda: _solve(patch, *key)).copy()


def costs(patch: Patch, rule: Rule, settings: "Settings") -> np.ndarray:
    if rule.n_classes == 1:
        return np.zeros((1, *patch.leaders.trust.shape), np.float32)
    return _LOG_ODDS * _evidence(patch, rule).fine


def reach(rule: Rule, analysis: Analysis) -> float:
    """A disc survives if its radius in cells is four times the smoothness over its margin."""
    return (8 + 4 * rule.smoothness / from_parameters(rule.parameters).margin) * 2 * analysis.cell


def _evidence(patch: Patch, rule: Rule) -> _Evidence:
    key = tuple(np.asarray(array).tobytes() for array in rule.parameters.values())
    return patch.memory.recall(
        "signature evidence", key, lambda: _weigh(patch, from_parameters(rule.parameters))
    )


def _weigh(patch: Patch, model: Model) -> _Evidence:
    seen = view(
        patch, model.palette, orientation=model.orientation, brightness=model.colours is not None
    )
    if len(seen.cells.features) != len(model.textures.centre):
        raise ValueError(
            "These classes were learned on another number of scales. Use the scales that were "
            "saved with them, or learn the classes again."
        )
    coarse = model.textures.costs(seen.cells) + model.rarities.astype(np.float32)[:, None, None]
    if model.tones is not None:
        coarse += model.tones.costs(seen.cells)
    coarse = relative(coarse) * seen.cells.trust

    fine = _pixel_costs(seen, model)
    if not patch.plane.valid.all():
        # A filter that reaches a filled pixel predicts too well.
        fine *= window_max(coverage(~patch.plane.valid, patch.leaders.analysis.cell), 1) == 0
    for layer, cell_costs in zip(fine, coarse, strict=True):
        layer += to_pixels(cell_costs / 4, 2, layer.shape)
    return _Evidence(coarse, fine)


def _pixel_costs(seen: View, model: Model) -> np.ndarray:
    if model.colours is None or seen.colours is None:
        return relative(pixel_surprise(seen.pixels, model.predictors))
    if model.tones is not None:
        # Land cover has no even texture for a filter to predict, so colour places its borders.
        return relative(surprise(seen.colours, model.colours, float(model.tones.tails))) / 2
    by_filters = relative(pixel_surprise(seen.pixels, model.predictors))
    return (by_filters + relative(surprise(seen.colours, model.colours))) / 2


def _solve(patch: Patch, evidence: _Evidence, smoothness: float) -> np.ndarray:
    with stage(0.3, 0.6):
        regions = solve_simplex(evidence.cells, smoothness, _TOLERANCE)
    with stage(0.6, 1):
        shape = evidence.fine.shape[1], evidence.fine.shape[2]
        # A class may take only what lies near its regions: pixels move borders, and make none.
        found = winners(regions.shares)
        barred = np.stack([~window_max(found == q + 1, _BAND) for q in range(len(regions.shares))])
        barred = barred.repeat(2, axis=1).repeat(2, axis=2)[:, : shape[0], : shape[1]]
        fine = evidence.fine + barred * np.float32(20 + 8 * smoothness)
        start = on_finer_grid(regions, shape)
        weight = _BORDER_SMOOTHNESS * smoothness
        shares = solve_simplex(fine, weight, _BORDER_TOLERANCE, start).shares
    # A slight blur turns the staircase of the grid into a border between pixels.
    rounded = (blur(share, 1) for share in shares)
    cell = patch.leaders.analysis.cell
    return winners(to_pixels(share, cell, patch.plane.shape) for share in rounded)
