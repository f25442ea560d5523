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

_FAINT = 0.08  # a gain below which classes are hardly better than a cut through noise
_MOSAIC = 0.28  # a gain above which classes are even textures in large regions
_ROUNDS = 2
_SCRIBBLE_ROUNDS = 6

# For land cover. Strokes show a small part of each class, so its likelihood is given heavy tails
# and less than full weight. These values come from a sweep on aerial images.
COVER_SMOOTHNESS = 1.5
_TEXTURE_TAILS, _TEXTURE_WEIGHT = 100, 0.6
_TONE_TAILS, _TONE_WEIGHT = 2, 1.5
_BREADTH_REFUND = 0.35
_RARITY_WEIGHT = 3
_SCRIBBLE_WEIGHT = 6
_RAREST = 0.02


@dataclass(frozen=True, eq=False)
class _TrainingLabels:
    """The cells that each class is to be learned from."""

    labels: np.ndarray  # of the cells, with 0 for those that teach nothing
    smoothness: float
    margin: float  # see `automatic_smoothness`
    subspace: np.ndarray | None = None  # of the whitened features, if only a part is to count
    land_cover: bool = False  # the classes are no even textures, and the labels are the scribbles


def fit_model(
    training: TrainingData, n_classes: int | Literal["auto"], brightness: bool, orientation: bool
) -> SignatureModel:
    """Learn the classes of the training patches, from their scribbles if they have any.

    The cells are labelled first. Each class then gets a Gaussian on their features, and a
    predictor of their pixels.
    """
    patches, scales = training.patches, training.analysis.scales
    options = {"orientation": orientation, "brightness": brightness}
    with stage(0, 0.3):
        pca = fit_channel_pca([patch.plane for patch in patches], sampling_step(scales))
        views = map_threads(lambda patch: patch_features(patch, pca, **options), patches)
        features, windows = concatenate_planes([view.cells.features for view in views])
        measured = CellFeatures(
            features, concatenate_planes([view.cells.data_weight for view in views])[0]
        )
        centre, projection = fit_projection(measured)
        cells = whiten_features(measured, centre, projection)

    size = float(np.clip(training.extent, 1, 3))
    count = None if n_classes == "auto" else n_classes
    laws = projection @ power_law_basis(len(pca.mixing), scales, **options)
    with stage(0.3, 0.9):
        if count and training.is_painted:
            scribbles = majority_scribble_cells(training, count)
            targets = _label_from_scribbles(cells, scribbles, size, laws, brightness)
        elif any(patch.stack for patch in patches):
            targets = _label_stacks(cells, count, size, laws)
            if count is None and targets.labels.max() == 1 and has_lasting_regions(patches):
                targets = _label_stacks(cells, 2, size, laws)
        else:
            targets = _label_unsupervised(cells, count, size, laws)
    if targets.subspace is not None:
        projection = targets.subspace @ projection
        cells = CellFeatures(project_features(targets.subspace, cells.features), cells.data_weight)

    classes = class_members(targets.labels, cells.data_weight)
    textures = ProjectedClassifier(centre, projection, fit_gaussians(cells.features, classes))
    tones, rarities = None, np.zeros(len(classes))
    if targets.land_cover:
        textures, tones, rarities = fit_land_cover(
            measured, targets.labels, textures, len(pca.mixing)
        )
    used = targets.labels * np.any(classes, axis=0)
    predictors = fit_predictors(
        [view.pixels for view in views],
        [np.ascontiguousarray(used[window]) for window in windows],
        len(classes),
        orientation=orientation,
    )
    samples = [view.colours[:, ::2, ::2] for view in views if view.colours is not None]
    fitted = TextureClasses(
        palette=pca,
        orientation=orientation,
        textures=textures,
        tones=tones,
        rarities=rarities,
        margin=targets.margin,
        predictors=predictors,
        colours=fit_gaussians(concatenate_planes(samples)[0], classes) if samples else None,
    )
    return SignatureModel(n_classes=len(classes), smoothness=targets.smoothness, textures=fitted)


def _label_unsupervised(
    cells: CellFeatures, count: int | None, size: float, laws: np.ndarray
) -> _TrainingLabels:
    """Cluster the cells. `laws` spans the directions in which two fractals can differ."""
    labels, gain = split_and_merge(cells, count, size)
    if count and gain < _FAINT:
        # Gaussians in all the features would fit the noise. Two fractals differ in the level, the
        # slope and the anisotropy of their log-log lines alone, so try with those.
        subspace = np.linalg.qr(laws)[0].T
        reduced = CellFeatures(project_features(subspace, cells.features), cells.data_weight)
        other_labels, other_gain = split_by_blurring(reduced, count, size)
        if gain < 2 * max(other_gain, 0) + _FAINT / 2:
            smoothness, margin = automatic_smoothness(reduced, other_labels, size)
            return _TrainingLabels(other_labels, smoothness, margin, subspace)
    smoothness, margin = automatic_smoothness(cells, labels, size)
    return _TrainingLabels(
        *refine_clusters(cells, labels, smoothness, _ROUNDS, min_classes=labels.max()), margin
    )


def _label_stacks(
    cells: CellFeatures, count: int | None, size: float, laws: np.ndarray
) -> _TrainingLabels:
    """Cluster the cells of linked planes, which can keep regions too small for a single plane."""
    attempts = map_threads(
        lambda each: _label_unsupervised(cells, count, each, laws), [size, size / 2]
    )

    def merit(targets: _TrainingLabels) -> float:
        n_found = int(targets.labels.max())
        return weakest_gain(cells, targets.labels) if n_found >= (count or 2) else -np.inf

    usual, finer = attempts
    if (count is None and usual.labels.max() > 1) or merit(finer) <= merit(usual):
        return usual
    if finer.subspace is not None:
        cells = CellFeatures(project_features(finer.subspace, cells.features), cells.data_weight)
    smoothness, margin = automatic_smoothness(cells, finer.labels, size)
    return replace(finer, smoothness=smoothness, margin=margin)


def _label_from_scribbles(
    cells: CellFeatures, scribbles: np.ndarray, size: float, laws: np.ndarray, brightness: bool
) -> _TrainingLabels:
    """Grow the classes from the cells that have scribbles."""
    labels, _ = refine_clusters(
        cells, scribbles, USUAL_SMOOTHNESS * size, _SCRIBBLE_ROUNDS, scribbles=scribbles
    )
    gain = weakest_gain(cells, labels)
    if brightness and gain < _MOSAIC * size:
        # Land cover is no mosaic of even textures: learning from its own labels leads it astray.
        margin = automatic_smoothness(cells, scribbles, size)[1]
        return _TrainingLabels(scribbles, COVER_SMOOTHNESS * size, margin, land_cover=True)
    if gain < _FAINT:
        # A few strokes are too small a sample of faint classes, but they can name them.
        clusters = _label_unsupervised(cells, int(scribbles.max()), size, laws)
        if (named := match_to_scribbles(clusters.labels, scribbles)) is not None:
            return replace(clusters, labels=named)
    return _TrainingLabels(labels, *automatic_smoothness(cells, labels, size))


def majority_scribble_cells(training: TrainingData, n_classes: int) -> np.ndarray:
    """Return the class most scribbled in each cell, or 0. Every class gets at least one cell."""
    amounts = []
    for patch, pixels in zip(training.patches, training.seeds, strict=True):
        seeds = patch.plane.valid * (np.uint8(0) if pixels is None else pixels)
        cell = 2 * patch.leaders.analysis.cell
        amounts.append(np.stack([block_sums(seeds == q + 1, cell) for q in range(n_classes)]))
    counts = concatenate_planes(amounts)[0]
    scribbles = argmax_labels(counts) * counts.any(axis=0)
    for label in np.setdiff1d(np.arange(1, n_classes + 1), scribbles):
        scribbles.flat[counts[label - 1].argmax()] = label
    if len(np.unique(scribbles[scribbles > 0])) < n_classes:
        raise ValueError(
            f"Scribbles of different classes lie within the same {cell}×{cell} pixels and nowhere "
            "else. Paint a longer stroke for each class."
        )
    return scribbles


def match_to_scribbles(labels: np.ndarray, scribbles: np.ndarray) -> np.ndarray | None:
    """Renumber the labels as the scribbles on them, or return None if those disagree."""
    classes = range(1, int(scribbles.max()) + 1)
    votes = [np.bincount(labels[scribbles == label]) for label in classes]
    chosen = [int(vote.argmax()) for vote in votes]
    if sorted(chosen) != list(classes) or any(vote.max() < 0.6 * vote.sum() for vote in votes):
        return None
    return np.argsort([0, *chosen]).astype(np.uint8)[labels]


def fit_land_cover(
    cells: CellFeatures, scribbles: np.ndarray, textures: ProjectedClassifier, n_components: int
) -> tuple[ProjectedClassifier, ProjectedClassifier, np.ndarray]:
    """Return classifiers of texture and of tone, and the nats that each class pays for being rare.

    `cells` are not whitened. The areas come from the image, since the amount of paint only hints
    at them: thin classes get short strokes. A varied class gets back part of what its breadth
    costs, since its strokes show the least of it.
    """
    textures = replace(textures, tails=_TEXTURE_TAILS, weight=_TEXTURE_WEIGHT)
    tones = _fit_tones(cells, scribbles, textures.centre, n_components)
    costs = textures.costs(cells) + tones.costs(cells)
    breadths = np.linalg.slogdet(textures.gaussians.covariances)[1] / 2
    counts = np.bincount(scribbles.ravel())[1:]
    hints = np.log(np.maximum(counts / counts.max(), 0.5))
    rarities = prior = -_BREADTH_REFUND * breadths - _SCRIBBLE_WEIGHT * hints
    costs, data_weight = costs[:, ::2, ::2], block_sums(cells.data_weight, 2)
    for _ in range(8):
        total = relative_costs(costs + rarities.astype(np.float32)[:, None, None])
        labels = argmax_labels(-blur(layer, 1) for layer in total)
        areas = (
            np.bincount(labels.ravel(), data_weight.ravel(), len(costs) + 1)[1:] / data_weight.sum()
        )
        rarities = prior - _RARITY_WEIGHT * np.log(areas + _RAREST)
    return textures, tones, rarities


def _fit_tones(
    cells: CellFeatures, scribbles: np.ndarray, centre: np.ndarray, n_components: int
) -> ProjectedClassifier:
    """Fit a classifier to the means of the components and the energy of the finest scale."""
    identity = np.eye(len(centre))
    chosen = np.vstack([identity[-n_components:], identity[:3].mean(axis=0)])
    projection = fit_projection(whiten_features(cells, centre, chosen))[1] @ chosen
    features = whiten_features(cells, centre, projection).features
    fitted = fit_gaussians(features, class_members(scribbles, cells.data_weight))
    return ProjectedClassifier(centre, projection, fitted, _TONE_TAILS, _TONE_WEIGHT)
