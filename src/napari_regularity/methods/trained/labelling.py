"""Labels from a model: regions on the cells, then their borders on a grid twice as fine.

The weights here were tuned with a simulated painter on nine kinds of image; see docs/trained.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.features import network
from napari_regularity.features.multiscale import UNIT, Features
from napari_regularity.features.pooling import pooled_within_edges, steps_in
from napari_regularity.images.cells import blur, coverage, to_pixels, window_max
from napari_regularity.methods.base import Patch, Seeds, Stack
from napari_regularity.methods.signature.gaussians import relative, winners
from napari_regularity.methods.signature.model import pixel_surprise
from napari_regularity.methods.trained.classifiers import softmax
from napari_regularity.methods.trained.model import (
    Borders,
    Jury,
    TrainedModel,
    features_of,
    painted_cells,
    token_lead,
    tokens_of,
)
from napari_regularity.progress import in_threads, stage
from napari_regularity.solvers.coupling import Ties
from napari_regularity.solvers.stack_tv import Partitions

USUAL_SMOOTHNESS = 0.85
_DOUBT = np.float32(0.02)  # no classifier is surer than this allows
_LINEAR_WEIGHT = 0.5  # against 1 for each forest
_TOKEN_SHARE = 0.4
_NEARNESS, _NEARNESS_RADIUS, _NEARNESS_SEEN = 1.0, 12, 0.06
_NEARNESS_DEPTH = 8  # linked planes, where they are a pixel apart
# A classifier's mistakes are wide too, and change from plane to plane, so its ties give way later.
_CHANGES, _TIE_PRICE = (0.4, 0.9), 0.6
_BARRIER = 100  # how much a change of the likeliest class stops a stroke's nearness
_LEAST_PRICE = 0.2  # of a border, where it follows an edge of colour
_EDGE = 0.3
_LOCAL_WEIGHT, _DETAIL_WEIGHT, _PREDICTOR_WEIGHT = 0.6, 0.7, 0.35
_FINE_SMOOTHNESS = 2.0  # of that of the regions, whose cells are twice as wide
_TOLERANCE, _FINE_TOLERANCE = 5e-3, 1e-2
_UNSEEN_COLOUR = 0.6 * UNIT  # how far beyond the painted colours a flat area is still theirs


def cell_costs(patch: Patch, jury: Jury) -> np.ndarray:
    """(classes, rows, columns): the mean of the classifiers' surprise."""
    with stage(0, 0.8):
        cells = features_of(patch, jury.sight).cells
    if len(cells) != jury.linear.weights.shape[1] - 1:
        raise ValueError("The saved classes are damaged: they have another number of features.")
    with stage(0.8, 0.9):
        total = sum(in_threads(lambda forest: _surprise(forest.probabilities(cells)), jury.forests))
    total += _LINEAR_WEIGHT * _surprise(softmax(jury.linear.scores(cells)))
    costs = total / np.float32(len(jury.forests) + _LINEAR_WEIGHT)
    if jury.of_tokens is None:
        return costs
    with stage(0.9, 1):
        scores = jury.of_tokens.scores(tokens_of(patch, jury.sight))
    top, left = token_lead(patch)
    shape = top + cells.shape[1], left + cells.shape[2]
    scores = np.stack([to_pixels(score, network.CELLS, shape)[top:, left:] for score in scores])
    return (1 - _TOKEN_SHARE) * costs + _TOKEN_SHARE * _surprise(softmax(scores))


def with_context(
    stack: Stack[Patch], jury: Jury, rarities: np.ndarray, seeds: Sequence[Seeds]
) -> list[np.ndarray]:
    """The costs of the cells, with a stroke's class favoured as far as no edge stops it."""

    def favoured(patch: Patch, near: np.ndarray) -> np.ndarray:
        costs = patch.cached(cell_costs, jury) + rarities.astype(np.float32)[:, None, None]
        costs -= np.float32(_NEARNESS) * near / (near.sum(axis=0) + np.float32(_NEARNESS_SEEN))
        return (costs - costs.min(axis=0)) * features_of(patch, jury.sight).present

    near = stack.each(lambda patch, own: _nearness(patch, jury, own), seeds)
    return stack.each(favoured, _tied(stack, jury).pooled(near, _NEARNESS_DEPTH))


def regions(
    stack: Stack[Patch], jury: Jury, rarities: np.ndarray, smoothness: float, seeds: Sequence[Seeds]
) -> Partitions:
    cell = 2 * stack.patches[0].leaders.analysis.cell
    costs = stack.cached(with_context, jury, rarities, seeds)
    costs = stack.each(lambda _, own, held: _held(own, held, cell, smoothness), costs, seeds)
    prices = stack.each(lambda patch: _prices(features_of(patch, jury.sight).edges))
    return _tied(stack, jury).partition(costs, cell, smoothness, _TOLERANCE, prices=prices)


def label(stack: Stack[Patch], model: TrainedModel, seeds: Sequence[Seeds]) -> list[np.ndarray]:
    jury, cell = model.jury, stack.patches[0].leaders.analysis.cell
    weight = _FINE_SMOOTHNESS * model.smoothness

    def fine_costs(patch: Patch, coarse: np.ndarray, held: Seeds) -> np.ndarray:
        costs = patch.cached(_border_costs, jury, model.borders).copy()
        for layer, of_cells in zip(costs, coarse, strict=True):
            layer += to_pixels(of_cells, 2, (costs.shape[1], costs.shape[2]))
        return _held(costs, held, cell, weight)

    def at_pixels(patch: Patch, shares: np.ndarray) -> np.ndarray:
        labels = winners(to_pixels(share, cell, patch.plane.shape) for share in shares)
        if patch.plane.flat.any():
            labels[_unseen_flat_areas(patch, features_of(patch, jury.sight), model.colours)] = 0
        return labels

    with stage(0, 0.7):
        found = stack.cached(regions, jury, model.rarities, model.smoothness, seeds)
    with stage(0.7, 1):
        coarse = stack.cached(with_context, jury, model.rarities, seeds)
        costs = stack.each(fine_costs, coarse, seeds)
        prices = stack.each(lambda patch: _prices(features_of(patch, jury.sight).fine_edges))
        borders = _tied(stack, jury).partition(costs, cell, weight, _FINE_TOLERANCE, found, prices)
    return stack.each(at_pixels, borders.shares)


def _nearness(patch: Patch, jury: Jury, seeds: Seeds) -> np.ndarray:
    own = patch.cached(cell_costs, jury)
    paint = np.zeros_like(own)
    if seeds is None:
        return paint
    cells, classes = painted_cells(seeds, 2 * patch.leaders.analysis.cell)
    paint.reshape(len(paint), -1)[classes, cells] = 1
    edges = features_of(patch, jury.sight).edges + _BARRIER * steps_in(softmax(-own))
    return pooled_within_edges(paint, edges, _NEARNESS_RADIUS)


def _tied(stack: Stack[Patch], jury: Jury) -> Stack[Patch]:
    return stack if stack.ties is None else replace(stack, ties=stack.cached(_ties, jury))


def _ties(stack: Stack[Patch], jury: Jury) -> Ties | None:
    beliefs = stack.each(lambda patch: softmax(-patch.cached(cell_costs, jury)))
    present = [features_of(patch, jury.sight).present for patch in stack.patches]
    ties = stack.tied_by(
        beliefs, present, 2 * stack.patches[0].leaders.analysis.cell, _CHANGES
    ).ties
    return ties and replace(ties, price=_TIE_PRICE)


def _border_costs(patch: Patch, jury: Jury, borders: Borders) -> np.ndarray:
    features = features_of(patch, jury.sight)
    if len(features.fine) != borders.examples.values.shape[1]:
        raise ValueError("The saved classes are damaged: they have another number of features.")
    local = _surprise(borders.forest.probabilities(features.fine))
    costs = np.float32(_PREDICTOR_WEIGHT) * relative(
        pixel_surprise(features.grey, borders.predictors)
    )
    for layer, own in zip(costs, local, strict=True):
        # Mostly its detail: over a wide area, the cells' classifiers know better.
        layer += (_LOCAL_WEIGHT + _DETAIL_WEIGHT) * own - _DETAIL_WEIGHT * blur(own, 2)
    if not patch.plane.valid.all():  # a filter that reaches a filled pixel predicts too well
        costs *= window_max(coverage(~patch.plane.valid, patch.leaders.analysis.cell), 1) == 0
    return costs


def _held(costs: np.ndarray, seeds: Seeds, size: int, smoothness: float) -> np.ndarray:
    """With each painted cell bound to its class."""
    if seeds is None:
        return costs
    costs, (cells, classes) = costs.copy(), painted_cells(seeds, size)
    flat = costs.reshape(len(costs), -1)
    flat[:, cells] = (np.arange(len(costs))[:, None] != classes) * (8 + 8 * smoothness)
    return costs


def _unseen_flat_areas(patch: Patch, features: Features, painted: np.ndarray) -> np.ndarray:
    """Flat areas of a colour that no stroke comes near, such as an empty border."""
    colours, flat = features.fine[: features.n_colours], patch.plane.flat
    low, high = painted[:, :, None, None]
    unseen = ((colours < low - _UNSEEN_COLOUR) | (colours > high + _UNSEEN_COLOUR)).any(axis=0)
    return flat & (
        to_pixels(window_max(unseen, 1), patch.leaders.analysis.cell, patch.plane.shape) > 0
    )


def _prices(edges: np.ndarray) -> np.ndarray:
    return _LEAST_PRICE + (1 - _LEAST_PRICE) * np.exp(-_EDGE * (edges[0] + edges[1]))


def _surprise(probabilities: np.ndarray) -> np.ndarray:
    return -np.log(probabilities + _DOUBT)
