"""Labels from a model: regions on the cells, then their borders on a grid twice as fine."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.images.cells import blur, coverage, to_pixels, window_max
from napari_regularity.methods.base import Patch
from napari_regularity.methods.signature.gaussians import relative, surprise, winners
from napari_regularity.methods.signature.model import Textures, View, view
from napari_regularity.methods.signature.predictors import pixel_surprise
from napari_regularity.methods.stack import Stack
from napari_regularity.progress import stage

_TOLERANCE = 3e-4
_BORDER_TOLERANCE = 2e-3
_BAND = 3  # cells: how far a border may move when it is refined
_BORDER_SMOOTHNESS = 0.9  # of that of the regions


@dataclass(frozen=True, eq=False)
class Evidence:
    """The costs of each class, which do not depend on the smoothness."""

    cells: np.ndarray
    trust: np.ndarray  # of the cells
    fine: np.ndarray  # on the working grid


def weigh(patch: Patch, model: Textures) -> Evidence:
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
    return Evidence(coarse, seen.cells.trust, fine)


def _pixel_costs(seen: View, model: Textures) -> np.ndarray:
    if model.colours is None or seen.colours is None:
        return relative(pixel_surprise(seen.pixels, model.predictors))
    if model.tones is not None:
        # Land cover has no even texture for a filter to predict, so colour places its borders.
        return relative(surprise(seen.colours, model.colours, float(model.tones.tails))) / 2
    by_filters = relative(pixel_surprise(seen.pixels, model.predictors))
    return (by_filters + relative(surprise(seen.colours, model.colours))) / 2


def solve(stack: Stack[Patch], model: Textures, smoothness: float) -> list[np.ndarray]:
    cell = stack.patches[0].leaders.analysis.cell
    with stage(0, 0.3):
        evidence = stack.each(lambda patch: patch.cached(weigh, model))
        costs = [each.cells for each in evidence]
        stack = stack.tied_by(costs, [each.trust for each in evidence], 2 * cell)
    with stage(0.3, 0.6):
        regions = stack.partition(costs, 2 * cell, smoothness, _TOLERANCE)
    with stage(0.6, 1):
        bar = np.float32(20 + 8 * smoothness)
        fine = stack.each(
            lambda _, own, shares: own.fine + bar * _barred(shares, own.fine.shape),
            evidence, regions.shares,
        )  # fmt: skip
        weight = _BORDER_SMOOTHNESS * smoothness
        borders = stack.partition(fine, cell, weight, _BORDER_TOLERANCE, regions)
    return stack.each(_at_pixels, borders.shares)


def _barred(shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A class may take only what lies near its regions: pixels move borders, and make none."""
    found = winners(shares)
    barred = np.stack([~window_max(found == q + 1, _BAND) for q in range(len(shares))])
    return barred.repeat(2, axis=1).repeat(2, axis=2)[:, : shape[1], : shape[2]]


def _at_pixels(patch: Patch, shares: np.ndarray) -> np.ndarray:
    # A slight blur turns the staircase of the grid into a border between pixels.
    rounded = (blur(share, 1) for share in shares)
    cell = patch.leaders.analysis.cell
    return winners(to_pixels(share, cell, patch.plane.shape) for share in rounded)
