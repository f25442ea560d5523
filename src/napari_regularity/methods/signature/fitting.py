"""Fitting of the model of `signature`, with or without scribbles."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_regularity.features.signature import fit_channel_pca, power_law_basis, sampling_step
from napari_regularity.images.cells import block_sums, blur
from napari_regularity.methods.base import TrainingData, has_lasting_regions
from napari_regularity.methods.signature.clustering import (
    USUAL_SMOOTHNESS,
    automatic_smoothness,
    class_members,
    refine_clusters,
    split_and_merge,
    split_by_blurring,
    weakest_gain,
)
from napari_regularity.methods.signature.gaussians import (
    CellFeatures,
    argmax_labels,
    concatenate_planes,
    fit_gaussians,
    fit_projection,
    project_features,
    relative_costs,
    whiten_features,
)
from napari_regularity.methods.signature.model import (
    ProjectedClassifier,
    SignatureModel,
    TextureClasses,
    fit_predictors,
    patch_features,
)
from napari_regularity.progress import map_threads, stage

# For land cover. Strokes show a small part of each class, so its likelihood is given heavy tails
# and less than full weight. These values come from a sweep on aerial images.
COVER_SMOOTHNESS = 1.5
_TEXTURE_TAILS, _TEXTURE_WEIGHT = 100, 0.6
_TONE_TAILS, _TONE_WEIGHT = 2, 1.5
_BREADTH_REFUND = 0.35
_RARITY_WEIGHT = 3
_PAINT_WEIGHT = 6
_RAREST = 0.02


def majority_scribble_cells(training: TrainingData, n_classes: int) -> np.ndarray:
    """The class with the most paint in each cell, or 0. Every class gets at least one cell."""
    amounts = []
    for patch, strokes in zip(training.patches, training.seeds, strict=True):
        seeds = patch.plane.valid * (np.uint8(0) if strokes is None else strokes)
        cell = 2 * patch.leaders.analysis.cell
        amounts.append(np.stack([block_sums(seeds == q + 1, cell) for q in range(n_classes)]))
    paint = concatenate_planes(amounts)[0]
    painted = argmax_labels(paint) * paint.any(axis=0)
    for label in np.setdiff1d(np.arange(1, n_classes + 1), painted):
        painted.flat[paint[label - 1].argmax()] = label
    if len(np.unique(painted[painted > 0])) < n_classes:
        raise ValueError(
            f"Scribbles of different classes lie within the same {cell}×{cell} pixels and nowhere "
            "else. Paint a longer stroke for each class."
        )
    return painted


def match_to_scribbles(labels: np.ndarray, painted: np.ndarray) -> np.ndarray | None:
    """The labels with the painted classes' numbers, or None if the paint disagrees."""
    classes = range(1, int(painted.max()) + 1)
    votes = [np.bincount(labels[painted == label]) for label in classes]
    chosen = [int(vote.argmax()) for vote in votes]
    if sorted(chosen) != list(classes) or any(vote.max() < 0.6 * vote.sum() for vote in votes):
        return None
    return np.argsort([0, *chosen]).astype(np.uint8)[labels]


def fit_land_cover(
    cells: CellFeatures, painted: np.ndarray, textures: ProjectedClassifier, n_components: int
) -> tuple[ProjectedClassifier, ProjectedClassifier, np.ndarray]:
    """The judges of texture and of tone, and the nats that each class pays for being rare.

    `cells` are not whitened. The areas come from the image, since the amount of paint only hints
    at them: thin classes get short strokes. A varied class gets back part of what its breadth
    costs, since its strokes show the least of it.
    """
    textures = replace(textures, tails=_TEXTURE_TAILS, weight=_TEXTURE_WEIGHT)
    tones = _tones(cells, painted, textures.centre, n_components)
    costs = textures.costs(cells) + tones.costs(cells)
    breadths = np.linalg.slogdet(textures.gaussians.covariances)[1] / 2
    paint = np.bincount(painted.ravel())[1:]
    hints = np.log(np.maximum(paint / paint.max(), 0.5))
    rarities = known = -_BREADTH_REFUND * breadths - _PAINT_WEIGHT * hints
    costs, data_weight = costs[:, ::2, ::2], block_sums(cells.data_weight, 2)
    for _ in range(8):
        paid = relative_costs(costs + rarities.astype(np.float32)[:, None, None])
        labels = argmax_labels(-blur(layer, 1) for layer in paid)
        areas = (
            np.bincount(labels.ravel(), data_weight.ravel(), len(costs) + 1)[1:] / data_weight.sum()
        )
        rarities = known - _RARITY_WEIGHT * np.log(areas + _RAREST)
    return textures, tones, rarities


def _tones(
    cells: CellFeatures, painted: np.ndarray, centre: np.ndarray, n_components: int
) -> ProjectedClassifier:
    """From the means of the components, which come last, and the energy of the finest scale."""
    identity = np.eye(len(centre))
    chosen = np.vstack([identity[-n_components:], identity[:3].mean(axis=0)])
    projection = fit_projection(whiten_features(cells, centre, chosen))[1] @ chosen
    features = whiten_features(cells, centre, projection).features
    fitted = fit_gaussians(features, class_members(painted, cells.data_weight))
    return ProjectedClassifier(centre, projection, fitted, _TONE_TAILS, _TONE_WEIGHT)


_FAINT = 0.08  # a gain below which classes are hardly better than a cut through noise
_MOSAIC = 0.28  # a gain above which classes are even textures in large regions
_ROUNDS = 2
_PAINTED_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class _Lesson:
    """The cells that each class is to be learned from."""

    labels: np.ndarray
    smoothness: float
    margin: float
    subspace: np.ndarray | None = None  # of the whitened features, if only a part is to count
    land_cover: bool = False


def fit_model(
    training: TrainingData, n_classes: int | Literal["auto"], brightness: bool, orientation: bool
) -> SignatureModel:
    patches, scales = training.patches, training.analysis.scales
    options = {"orientation": orientation, "brightness": brightness}
    with stage(0, 0.3):
        palette = fit_channel_pca([patch.plane for patch in patches], sampling_step(scales))
        views = map_threads(lambda patch: patch_features(patch, palette, **options), patches)
        features, places = concatenate_planes([seen.cells.features for seen in views])
        measured = CellFeatures(
            features, concatenate_planes([seen.cells.data_weight for seen in views])[0]
        )
        centre, projection = fit_projection(measured)
        cells = whiten_features(measured, centre, projection)

    size = float(np.clip(training.extent, 1, 3))
    count = None if n_classes == "auto" else n_classes
    laws = projection @ power_law_basis(len(palette.mixing), scales, **options)
    with stage(0.3, 0.9):
        if count and training.is_painted:
            painted = majority_scribble_cells(training, count)
            training_set = _from_paint(cells, painted, size, laws, brightness)
        elif any(patch.stack for patch in patches):
            training_set = _from_stacks(cells, count, size, laws)
            if count is None and training_set.labels.max() == 1 and has_lasting_regions(patches):
                training_set = _from_stacks(cells, 2, size, laws)
        else:
            training_set = _from_image(cells, count, size, laws)
    if training_set.subspace is not None:
        projection = training_set.subspace @ projection
        cells = CellFeatures(
            project_features(training_set.subspace, cells.features), cells.data_weight
        )

    classes = class_members(training_set.labels, cells.data_weight)
    textures = ProjectedClassifier(centre, projection, fit_gaussians(cells.features, classes))
    tones, rarities = None, np.zeros(len(classes))
    if training_set.land_cover:
        textures, tones, rarities = fit_land_cover(
            measured, training_set.labels, textures, len(palette.mixing)
        )
    taught = training_set.labels * np.any(classes, axis=0)
    predictors = fit_predictors(
        [seen.pixels for seen in views],
        [np.ascontiguousarray(taught[place]) for place in places],
        len(classes),
        orientation=orientation,
    )
    samples = [seen.colours[:, ::2, ::2] for seen in views if seen.colours is not None]
    fitted = TextureClasses(
        palette=palette,
        orientation=orientation,
        textures=textures,
        tones=tones,
        rarities=rarities,
        margin=training_set.margin,
        predictors=predictors,
        colours=fit_gaussians(concatenate_planes(samples)[0], classes) if samples else None,
    )
    return SignatureModel(
        n_classes=len(classes), smoothness=training_set.smoothness, textures=fitted
    )


def _from_image(cells: CellFeatures, count: int | None, size: float, laws: np.ndarray) -> _Lesson:
    labels, gain = split_and_merge(cells, count, size)
    if count and gain < _FAINT:
        # Gaussians in all the features would fit the noise. Two fractals differ in the level, the
        # slope and the anisotropy of their log-log lines alone, so try with those.
        subspace = np.linalg.qr(laws)[0].T
        reduced = CellFeatures(project_features(subspace, cells.features), cells.data_weight)
        other_labels, other_gain = split_by_blurring(reduced, count, size)
        if gain < 2 * max(other_gain, 0) + _FAINT / 2:
            smoothness, margin = automatic_smoothness(reduced, other_labels, size)
            return _Lesson(other_labels, smoothness, margin, subspace)
    smoothness, margin = automatic_smoothness(cells, labels, size)
    return _Lesson(
        *refine_clusters(cells, labels, smoothness, _ROUNDS, at_least=labels.max()), margin
    )


def _from_stacks(cells: CellFeatures, count: int | None, size: float, laws: np.ndarray) -> _Lesson:
    """Linked planes can keep regions that are too small for one, so those are sought too."""
    lessons = map_threads(lambda each: _from_image(cells, count, each, laws), [size, size / 2])

    def merit(training_set: _Lesson) -> float:
        found = int(training_set.labels.max())
        return weakest_gain(cells, training_set.labels) if found >= (count or 2) else -np.inf

    usual, finer = lessons
    if (count is None and usual.labels.max() > 1) or merit(finer) <= merit(usual):
        return usual
    if finer.subspace is not None:
        cells = CellFeatures(project_features(finer.subspace, cells.features), cells.data_weight)
    smoothness, margin = automatic_smoothness(cells, finer.labels, size)
    return replace(finer, smoothness=smoothness, margin=margin)


def _from_paint(
    cells: CellFeatures, painted: np.ndarray, size: float, laws: np.ndarray, brightness: bool
) -> _Lesson:
    labels, _ = refine_clusters(
        cells, painted, USUAL_SMOOTHNESS * size, _PAINTED_ROUNDS, painted=painted
    )
    gain = weakest_gain(cells, labels)
    if brightness and gain < _MOSAIC * size:
        # Land cover is no mosaic of even textures: learning from its own labels leads it astray.
        margin = automatic_smoothness(cells, painted, size)[1]
        return _Lesson(painted, COVER_SMOOTHNESS * size, margin, land_cover=True)
    if gain < _FAINT:
        # A few strokes are too small a sample of faint classes, but they can name them.
        found = _from_image(cells, int(painted.max()), size, laws)
        if (named := match_to_scribbles(found.labels, painted)) is not None:
            return replace(found, labels=named)
    return _Lesson(labels, *automatic_smoothness(cells, labels, size))
