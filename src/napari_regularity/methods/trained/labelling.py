"""Labels from a model: regions on the cells, then their borders on a grid twice as fine.

The weights here were tuned with a simulated painter; see docs/accuracy/strokes.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.features import network
from napari_regularity.features.multiscale import UNIT, MultiscaleFeatures
from napari_regularity.features.pooling import edge_aware_blur, squared_gradients
from napari_regularity.images.cells import (
    blur,
    cell_coverage,
    interpolate,
    upsample_cells,
    window_max,
)
from napari_regularity.methods.base import Patch, Seeds, Stack
from napari_regularity.methods.signature.gaussians import argmax_labels, relative_costs
from napari_regularity.methods.signature.model import pixel_negative_log_likelihood
from napari_regularity.methods.trained.classifiers import Forest, LinearClassifier, softmax
from napari_regularity.methods.trained.model import (
    TOKEN_UNIT,
    BorderClassifiers,
    Ensemble,
    FeatureConfig,
    TrainedModel,
    patch_features,
    patch_token_offset,
    patch_tokens,
    scribbled_cells,
)
from napari_regularity.progress import map_threads, stage
from napari_regularity.solvers.coupling import PlaneCoupling
from napari_regularity.solvers.parallel import map_row_ranges, run_concurrently
from napari_regularity.solvers.stack_tv import StackPartition

DEFAULT_SMOOTHNESS = 0.85
_MIN_PROBABILITY = np.float32(0.02)  # no classifier is surer than this allows
_LINEAR_WEIGHT = 0.5  # against 1 for each forest
_TOKEN_SHARE = 0.4
_PROXIMITY_WEIGHT, _PROXIMITY_RADIUS, _PROXIMITY_FLOOR = 1.0, 12, 0.06
_PROXIMITY_DEPTH = 8  # linked planes, where they are a pixel apart
# A classifier's mistakes are wide too, and change from plane to plane, so its ties give way later.
_CHANGES, _COUPLING_PRICE = (0.4, 0.9), 0.6
_BARRIER = 100  # how much a change of the likeliest class stops a stroke's nearness
_MIN_PRICE = 0.2  # of a border, where it follows an edge of colour
_EDGE = 0.3
_LOCAL_WEIGHT, _DETAIL_WEIGHT, _PREDICTOR_WEIGHT = 0.6, 0.7, 0.35
_FINE_SMOOTHNESS = 2.0  # of that of the regions, whose cells are twice as wide
_TOLERANCE, _FINE_TOLERANCE = 5e-3, 1e-2
_UNSEEN_COLOUR = 0.6 * UNIT  # how far beyond the painted colours a flat area is still theirs


def cell_costs(patch: Patch, ensemble: Ensemble) -> np.ndarray:
    """Return the ensemble's mean negative log probability, as (classes, rows, columns)."""
    with stage(0, 0.8):
        cells = patch_features(patch, ensemble.feature_config).cells
    if len(cells) != ensemble.linear.weights.shape[1] - 1:
        raise ValueError("The saved classes are damaged: they have another number of features.")
    with stage(0.8, 0.9):
        costs = _feature_costs(cells, ensemble)
    if ensemble.of_tokens is None:
        return costs
    with stage(0.9, 1):
        scores = ensemble.of_tokens.scores(patch_tokens(patch, ensemble.feature_config))
    top, left = patch_token_offset(patch)
    shape = top + cells.shape[1], left + cells.shape[2]
    scores = np.stack(
        [upsample_cells(score, network.CELLS, shape)[top:, left:] for score in scores]
    )
    return _with_tokens(costs, scores)


def example_costs(values: np.ndarray, ensemble: Ensemble) -> np.ndarray:
    """Return the costs of `cell_costs` as (classes, examples), for the values of `Examples`."""
    features, tokens = np.split(values.T.copy(), [ensemble.linear.weights.shape[1] - 1])
    costs = _feature_costs(features, ensemble)
    if ensemble.of_tokens is None:
        return costs
    return _with_tokens(costs, ensemble.of_tokens.scores(tokens / TOKEN_UNIT))


def costs_with_context(
    stack: Stack[Patch], ensemble: Ensemble, rarities: np.ndarray, seeds: Sequence[Seeds]
) -> list[np.ndarray]:
    """Return each plane's cell costs, with a stroke's class favoured as far as no edge stops it."""

    def favoured(patch: Patch, near: np.ndarray) -> np.ndarray:
        costs = patch.cached(cell_costs, ensemble) + rarities.astype(np.float32)[:, None, None]
        costs -= (
            np.float32(_PROXIMITY_WEIGHT) * near / (near.sum(axis=0) + np.float32(_PROXIMITY_FLOOR))
        )
        return (costs - costs.min(axis=0)) * patch_features(patch, ensemble.feature_config).present

    near = stack.each(lambda patch, own: _scribble_proximity(patch, ensemble, own), seeds)
    return stack.each(favoured, _with_coupling(stack, ensemble).pooled(near, _PROXIMITY_DEPTH))


def solve_regions(
    stack: Stack[Patch],
    ensemble: Ensemble,
    rarities: np.ndarray,
    smoothness: float,
    seeds: Sequence[Seeds],
) -> StackPartition:
    """Solve the Potts model on the cells."""
    cell = 2 * stack.patches[0].leaders.analysis.cell
    costs = stack.cached(costs_with_context, ensemble, rarities, seeds)
    costs = stack.each(
        lambda _, own, held: _clamp_scribbled(own, held, cell, smoothness), costs, seeds
    )
    prices = stack.each(
        lambda patch: _border_prices(patch_features(patch, ensemble.feature_config).edges)
    )
    return _with_coupling(stack, ensemble).partition(
        costs, cell, smoothness, _TOLERANCE, prices=prices
    )


def label_stack(
    stack: Stack[Patch], model: TrainedModel, seeds: Sequence[Seeds]
) -> list[np.ndarray]:
    """Label the pixels of each plane, from 1, with 0 in flat areas of an unknown colour."""
    ensemble, cell = model.ensemble, stack.patches[0].leaders.analysis.cell
    weight = _FINE_SMOOTHNESS * model.smoothness

    def fine_costs(patch: Patch, coarse: np.ndarray, held: Seeds) -> np.ndarray:
        costs = patch.cached(_border_costs, ensemble.feature_config, model.borders).copy()
        for layer, of_cells in zip(costs, coarse, strict=True):
            layer += upsample_cells(of_cells, 2, (costs.shape[1], costs.shape[2]))
        return _clamp_scribbled(costs, held, cell, weight)

    def at_pixels(patch: Patch, shares: np.ndarray) -> np.ndarray:
        labels = _likeliest_at_pixels(shares, cell, patch.plane.shape)
        if patch.plane.flat.any():
            labels[
                _unseen_flat_areas(
                    patch, patch_features(patch, ensemble.feature_config), model.colours
                )
            ] = 0
        return labels

    with stage(0, 0.7):
        found = stack.cached(solve_regions, ensemble, model.rarities, model.smoothness, seeds)
    with stage(0.7, 1):
        coarse = stack.cached(costs_with_context, ensemble, model.rarities, seeds)
        costs = stack.each(fine_costs, coarse, seeds)
        prices = stack.each(
            lambda patch: _border_prices(patch_features(patch, ensemble.feature_config).fine_edges)
        )
        borders = _with_coupling(stack, ensemble).partition(
            costs, cell, weight, _FINE_TOLERANCE, found, prices
        )
    return stack.each(at_pixels, borders.shares)


def _likeliest_at_pixels(shares: np.ndarray, cell: int, shape: tuple[int, int]) -> np.ndarray:
    pixels = np.empty(shape, np.float32)

    def label(top: int, bottom: int) -> np.ndarray:
        def interpolated(share: np.ndarray) -> np.ndarray:
            interpolate(share, cell, pixels, top, bottom)
            return pixels[top:bottom]

        return argmax_labels(map(interpolated, np.require(shares, np.float32, ["C", "W"])))

    return np.concatenate(map_row_ranges(label, shape))


def _feature_costs(values: np.ndarray, ensemble: Ensemble) -> np.ndarray:
    def costs(classifier: Forest | LinearClassifier) -> np.ndarray:
        if isinstance(classifier, Forest):
            return _negative_log_likelihood(classifier.probabilities(values))
        return _LINEAR_WEIGHT * _negative_log_likelihood(softmax(classifier.scores(values)))

    classifiers: list[Forest | LinearClassifier] = [*ensemble.forests, ensemble.linear]
    first, *others = map_threads(costs, classifiers)
    return sum(others, first) / np.float32(len(ensemble.forests) + _LINEAR_WEIGHT)


def _with_tokens(costs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return (1 - _TOKEN_SHARE) * costs + _TOKEN_SHARE * _negative_log_likelihood(softmax(scores))


def _scribble_proximity(patch: Patch, ensemble: Ensemble, seeds: Seeds) -> np.ndarray:
    own = patch.cached(cell_costs, ensemble)
    paint = np.zeros_like(own)
    if seeds is None:
        return paint
    cells, classes = scribbled_cells(seeds, 2 * patch.leaders.analysis.cell)
    paint.reshape(len(paint), -1)[classes, cells] = 1
    edges = patch_features(patch, ensemble.feature_config).edges + _BARRIER * squared_gradients(
        softmax(-own)
    )
    return edge_aware_blur(paint, edges, _PROXIMITY_RADIUS)


def _with_coupling(stack: Stack[Patch], ensemble: Ensemble) -> Stack[Patch]:
    return (
        stack
        if stack.coupling is None
        else replace(stack, coupling=stack.cached(_coupling, ensemble))
    )


def _coupling(stack: Stack[Patch], ensemble: Ensemble) -> PlaneCoupling | None:
    beliefs = stack.each(lambda patch: softmax(-patch.cached(cell_costs, ensemble)))
    present = [patch_features(patch, ensemble.feature_config).present for patch in stack.patches]
    coupling = stack.tied_by(
        beliefs, present, 2 * stack.patches[0].leaders.analysis.cell, _CHANGES
    ).coupling
    return coupling and replace(coupling, price=_COUPLING_PRICE)


def _border_costs(patch: Patch, config: FeatureConfig, borders: BorderClassifiers) -> np.ndarray:
    features = patch_features(patch, config)
    if len(features.fine) != borders.examples.values.shape[1]:
        raise ValueError("The saved classes are damaged: they have another number of features.")
    tasks = [
        lambda: _negative_log_likelihood(borders.forest.probabilities(features.fine)),
        lambda: relative_costs(pixel_negative_log_likelihood(features.grey, borders.predictors)),
    ]
    local, costs = run_concurrently(tasks, features.fine.shape[1:])
    costs *= np.float32(_PREDICTOR_WEIGHT)
    for layer, own in zip(costs, local, strict=True):
        # Mostly its detail: over a wide area, the cells' classifiers know better.
        layer += (_LOCAL_WEIGHT + _DETAIL_WEIGHT) * own - _DETAIL_WEIGHT * blur(own, 2)
    if not patch.plane.valid.all():  # a filter that reaches a filled pixel predicts too well
        costs *= window_max(cell_coverage(~patch.plane.valid, patch.leaders.analysis.cell), 1) == 0
    return costs


def _clamp_scribbled(costs: np.ndarray, seeds: Seeds, size: int, smoothness: float) -> np.ndarray:
    """Return the costs with each scribbled cell bound to its class."""
    if seeds is None:
        return costs
    costs, (cells, classes) = costs.copy(), scribbled_cells(seeds, size)
    flat = costs.reshape(len(costs), -1)
    flat[:, cells] = (np.arange(len(costs))[:, None] != classes) * (8 + 8 * smoothness)
    return costs


def _unseen_flat_areas(
    patch: Patch, features: MultiscaleFeatures, painted: np.ndarray
) -> np.ndarray:
    """Mask the flat areas of a colour that no stroke comes near, such as an empty border."""
    colours, flat = features.fine[: features.n_colours], patch.plane.flat
    low, high = painted[:, :, None, None]
    unseen = ((colours < low - _UNSEEN_COLOUR) | (colours > high + _UNSEEN_COLOUR)).any(axis=0)
    return flat & (
        upsample_cells(window_max(unseen, 1), patch.leaders.analysis.cell, patch.plane.shape) > 0
    )


def _border_prices(edges: np.ndarray) -> np.ndarray:
    return _MIN_PRICE + (1 - _MIN_PRICE) * np.exp(-_EDGE * (edges[0] + edges[1]))


def _negative_log_likelihood(probabilities: np.ndarray) -> np.ndarray:
    return -np.log(probabilities + _MIN_PROBABILITY)
