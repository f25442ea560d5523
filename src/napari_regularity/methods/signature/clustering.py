"""Unsupervised clustering of cells into regions, by splitting and merging Gaussian classes.

Nothing is random, so a transposed or rescaled image takes the same path. The work is done on
cells twice as wide as usual. `size` is the image's side over 128 cells, from 1 to 3.
"""

from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from napari_regularity.images.cells import block_sums, window_max
from napari_regularity.methods.signature.gaussians import (
    CellFeatures,
    argmax_labels,
    blur_features,
    downsample_features,
    fit_gaussians,
    fit_projection,
    negative_log_likelihood,
    project_features,
    relative_costs,
    whiten_features,
    whitening_matrix,
)
from napari_regularity.progress import checkpoint
from napari_regularity.solvers.potts import solve_simplex

_TOLERANCE = 3e-3
_SETTLED = 0.002  # the share of the cells that may still change
_MAX_HALVINGS = 6  # of the smoothness, to keep enough classes alive

# The most nats that a cell saves, and one deep inside its class. Without such a limit, a few flaws
# in a fabric outweigh a whole texture.
_MAX_PER_CELL, _MAX_PER_DEEP_CELL = 4, 25
_BY_CHANCE = 0.06  # the most that cutting a homogeneous field gains
_MAX_DRIFT = 0.2
_DRIFT_LAG = 4  # cells
_SHARP = 0.75  # the share of two classes' difference that a sharp border shows

USUAL_SMOOTHNESS = 3.0
_MIN_SMOOTHNESS = 2.5
_PER_MARGIN = 2.1
_PER_BLOTCHINESS = 0.5
_BLOCK = 8  # cells over which blotchiness is measured

_SMOOTHNESS = 2.0  # while classes are merged
_SPARE_CLASSES = 4
_GUESSES = (10, 20, 32)  # how many clusters to start from when the classes are to be counted
_LANDMARKS = 500  # cells that Ward's method clusters
_MIN_INTERIOR = 0.25  # of a class, or it is only the seam between two others
_ROUNDS = 2
_RADIUS = 2  # cells
_K_MEANS_STEPS = 4


def class_members(labels: np.ndarray, data_weight: np.ndarray) -> list[np.ndarray]:
    """Return a mask of the cells to learn each class from: off the rims of gaps, if enough are."""
    reliable, members = data_weight > 0.5, []
    for label in range(1, int(labels.max()) + 1):
        region = labels == label
        inner = region & reliable
        members.append(inner if 4 * np.count_nonzero(inner) > np.count_nonzero(region) else region)
    return members


def cell_costs(cells: CellFeatures, classes: list[np.ndarray]) -> np.ndarray:
    """Fit a Gaussian under each mask, and return each cell's weighted relative costs."""
    fitted = fit_gaussians(cells.features, classes)
    return relative_costs(negative_log_likelihood(cells.features, fitted)) * cells.data_weight


def relabel_sequential(labels: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """Number the labels from 1 with none unused, and set the gaps to 0."""
    labels = labels * (data_weight > 0)
    used = np.bincount(labels.ravel()) > 0
    used[0] = False
    return np.cumsum(used).astype(np.uint8)[labels]


def refine_clusters(
    cells: CellFeatures,
    labels: np.ndarray,
    smoothness: float,
    rounds: int,
    *,
    min_classes: int = 1,
    scribbles: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Alternate between fitting Gaussians and solving the Potts model, for at most `rounds`.

    Classes may die out, down to `min_classes`, below which the smoothness gives way. Cells with
    `scribbles` keep their class. The labels are returned with the smoothness that was last used.
    """
    partition = None
    for _ in range(rounds):
        classes = class_members(labels, cells.data_weight)
        costs = cell_costs(cells, classes)
        if scribbles is not None:
            others = np.arange(1, len(classes) + 1)[:, None, None] != scribbles
            costs = np.where(scribbles > 0, others * np.float32(8 + 8 * smoothness), costs)
        if partition is not None and len(partition.shares) != len(classes):
            partition = None
        for _ in range(_MAX_HALVINGS):
            partition = solve_simplex(costs, smoothness, _TOLERANCE, partition)
            solved = argmax_labels(partition.shares)
            if scribbles is not None:
                solved = np.where(scribbles > 0, scribbles, solved)
            solved = relabel_sequential(solved, cells.data_weight)
            if solved.max() >= min(min_classes, len(classes)):
                break
            smoothness /= 2
        else:
            break
        changed = np.count_nonzero(solved != labels)
        labels = solved
        if changed < _SETTLED * np.count_nonzero(labels):
            break
    return labels, smoothness


def pairwise_gains(cells: CellFeatures, labels: np.ndarray) -> dict[tuple[int, int], float]:
    """Return for each two labels the nats saved by keeping them apart, per length of their border.

    Cutting one texture in two saves little, or needs a long border. The unit is the side of the
    image, which lets a small one have small regions, but at limits 64 cells.
    """
    classes = class_members(labels, cells.data_weight)
    fitted = fit_gaussians(cells.features, classes)
    counts = np.array([np.count_nonzero(member) for member in classes])
    volumes = counts * np.linalg.slogdet(fitted.covariances)[1]
    borders = _border_lengths(labels)
    surroundings = [window_max(member, 3) & ~window_max(member, 1) for member in classes]
    deep = np.bincount(labels.ravel(), interior_cells(labels, 3).ravel())[1:]
    limits = _MAX_PER_CELL * counts + _MAX_PER_DEEP_CELL * deep
    n = len(cells.features)
    gains = {}
    for a, b in combinations(range(len(classes)), 2):
        total, lesser = counts[a] + counts[b], min(counts[a], counts[b])
        share, apart = counts[a] / total, fitted.means[a] - fitted.means[b]
        merged = share * fitted.covariances[a] + (1 - share) * fitted.covariances[b]
        sharpness = 1.0
        if borders[a, b]:
            sides = surroundings[b] & classes[a], surroundings[a] & classes[b]
            sharpness = _sharpness(cells, sides, apart, merged)
        merged += share * (1 - share) * np.outer(apart, apart)
        saved = (total * np.linalg.slogdet(merged)[1] - volumes[a] - volumes[b]) / 2
        # Akaike's price of the parameters, with its correction for few samples.
        price = n * (n + 3) / 2 * lesser / max(lesser - n - 2, 1)
        saved = min(sharpness * saved - price, limits[a], limits[b])
        border = borders[a, b] + 2 * np.sqrt(lesser)  # classes that do not touch have one too
        gains[a + 1, b + 1] = float(saved / border / min(np.sqrt(counts.sum()), 64))
    return gains


def min_split_gain(cells: CellFeatures, labels: np.ndarray, size: float) -> float:
    """Return what two classes must gain to count as two.

    A photographed texture drifts with the light and the weave, so cutting it in two always gains
    something, and more in a larger image. The drift shows as a covariance between cells of one
    class that lie far apart.
    """
    classes = class_members(labels, cells.data_weight)
    fitted = fit_gaussians(cells.features, classes)
    inverse_roots = np.linalg.inv(np.linalg.cholesky(fitted.covariances))
    residuals = np.zeros_like(cells.features)
    for member, mean, inverse in zip(classes, fitted.means, inverse_roots, strict=True):
        residuals[:, member] = inverse @ (cells.features[:, member] - mean[:, None])
    inner, products = labels * interior_cells(labels, 2), []
    for values, names in ((residuals, inner), (residuals.swapaxes(1, 2), inner.T)):
        same = (names[_DRIFT_LAG:] == names[:-_DRIFT_LAG]) & (names[_DRIFT_LAG:] > 0)
        products.append((values[:, _DRIFT_LAG:] * values[:, :-_DRIFT_LAG]).sum(axis=0)[same])
    pairs = np.concatenate(products)
    # The median, since small shapes that were missed are no drift.
    drift = float(np.median(pairs)) if len(pairs) else 0.0
    return _BY_CHANCE + size * float(np.clip(drift, 0, _MAX_DRIFT))


def automatic_smoothness(
    cells: CellFeatures, labels: np.ndarray, size: float
) -> tuple[float, float]:
    """Return the smoothness for these classes, and the margin of the two that are closest.

    The margin is the nats by which a cell prefers its own class, on average. A disc survives if its
    radius exceeds four times the smoothness over the margin, so faint classes get less. Blotchy
    ones, such as scattered cells with gaps between them, get more: the blotchiness is the spread
    of that preference summed over blocks.
    """
    classes = class_members(labels, cells.data_weight)
    if len(classes) == 1:
        return USUAL_SMOOTHNESS, 1.0
    costs = cell_costs(cells, classes)
    mean_costs = np.array([costs[:, member].mean(axis=1) for member in classes])
    margins = mean_costs - np.diag(mean_costs)[:, None]
    margin = max(0.01, float((margins + margins.T)[np.triu_indices(len(classes), 1)].min() / 2))
    sums, blotchiness = block_sums(costs, _BLOCK), 0.0
    for q, member in enumerate(classes):
        inner = sums[:, block_sums(member, _BLOCK) == _BLOCK**2]
        if inner.shape[1] >= 8:
            blotchiness = max(blotchiness, float((inner - inner[q]).std(axis=1).max()) / _BLOCK)
    wanted = max(_MIN_SMOOTHNESS * np.sqrt(size), _PER_BLOTCHINESS * blotchiness * size)
    return float(min(wanted, _PER_MARGIN * margin * size)), margin


def interior_cells(labels: np.ndarray, radius: int) -> np.ndarray:
    """Mask the cells with no other class within `radius`. A gap is no other class."""
    # Negating uint8 reverses the order of the classes and leaves the gaps at 0.
    return (window_max(labels, radius) == labels) & (window_max(-labels, radius) == -labels)


def _sharpness(
    cells: CellFeatures,
    sides: tuple[np.ndarray, np.ndarray],
    apart: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """Return 1 if two classes differ across their border as they do overall, and else less."""
    direction = np.linalg.solve(covariance, apart)
    if min(map(np.count_nonzero, sides)) < 16 or direction @ apart < 1:
        return 1.0  # too little to tell from noise
    first, second = (cells.features[:, side].mean(axis=1) for side in sides)
    step = direction @ (first - second) / (direction @ apart)
    return float(np.clip(step / _SHARP, 0.3, 1) ** 2)


def _border_lengths(labels: np.ndarray) -> np.ndarray:
    """Return the length of the border between each two classes; π/4 undoes the staircase."""
    n = int(labels.max()) + 1
    wide = labels.astype(np.intp)
    pairs = [wide[1:] * n + wide[:-1], wide[:, 1:] * n + wide[:, :-1]]
    steps = sum(np.bincount(pair.ravel(), minlength=n**2) for pair in pairs)
    table = np.reshape(steps, (n, n))[1:, 1:]
    return (table + table.T) * np.pi / 4


def split_and_merge(
    cells: CellFeatures, n_classes: int | None, size: float
) -> tuple[np.ndarray, float]:
    """Cut the cells into too many clusters, and merge those that gain least by staying apart.

    With `n_classes` None, merging stops when all gain more than chance. The labels are returned
    with the gain of the two classes that differ most.
    """
    coarse = downsample_features(cells)
    # A covariance in d features takes d²/2 parameters, which a small image cannot pay for.
    max_features = max(16, int(np.sqrt(coarse.data_weight.sum()) / 2))
    coarse = whiten_features(coarse, *fit_projection(coarse, 2, max_features))
    for count in _GUESSES if n_classes is None else [max(n_classes + _SPARE_CLASSES, 8)]:
        labels = _merge_clusters(coarse, count, n_classes, size)
        if labels.max() < count - 2:
            break
    return _upsample_with_gain(labels, coarse, cells)


def split_by_blurring(cells: CellFeatures, n_classes: int, size: float) -> tuple[np.ndarray, float]:
    """Cluster the blurred features, and return the same as `split_and_merge`.

    This is for very faint classes, which the Potts model would wear away.
    """
    coarse = downsample_features(cells)
    labels = _ward_clusters(
        blur_features(coarse, round(_RADIUS * size)), coarse.data_weight, n_classes
    )
    return _upsample_with_gain(labels, coarse, cells)


def weakest_gain(cells: CellFeatures, labels: np.ndarray) -> float:
    """Return the gain of the two classes that differ least, on cells twice as wide."""
    coarse = downsample_features(cells)
    sampled = relabel_sequential(labels[::2, ::2], coarse.data_weight)
    return min(pairwise_gains(coarse, sampled).values()) if sampled.max() == labels.max() else 0.0


def _upsample_with_gain(
    labels: np.ndarray, coarse: CellFeatures, cells: CellFeatures
) -> tuple[np.ndarray, float]:
    height, width = cells.data_weight.shape
    doubled = labels.repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
    gain = max(pairwise_gains(coarse, labels).values(), default=0.0)
    return doubled * (cells.data_weight > 0), gain


def _merge_clusters(
    cells: CellFeatures, count: int, n_classes: int | None, size: float
) -> np.ndarray:
    radius = round(_RADIUS * size)
    smooth = blur_features(cells, radius)
    # Distances are in units of how the blurred features vary within one texture.
    within = whitening_matrix(blur_features(cells, radius // 2) - smooth, cells.data_weight)
    labels = _ward_clusters(project_features(within, smooth), cells.data_weight, count)
    while True:
        checkpoint(1 - labels.max() / count)
        labels, _ = refine_clusters(
            cells, labels, _SMOOTHNESS * size, _ROUNDS, min_classes=n_classes or 1
        )
        if labels.max() <= (n_classes or 1):
            return labels
        if n_classes is None and (seam := _find_seam(labels)):
            labels = relabel_sequential(labels * (labels != seam), cells.data_weight)
            continue
        (target, merged), gain = min(
            pairwise_gains(cells, labels).items(), key=lambda item: item[1]
        )
        if n_classes is None and gain > min_split_gain(cells, labels, size):
            return labels
        labels = relabel_sequential(np.where(labels == merged, target, labels), cells.data_weight)


def _find_seam(labels: np.ndarray) -> int:
    """Return a class with hardly any interior, or 0. Filters see one where two textures meet."""
    inner = interior_cells(labels, 1)
    shares = np.bincount(labels.ravel(), inner.ravel())[1:] / np.bincount(labels.ravel())[1:]
    return int(shares.argmin()) + 1 if shares.min() < _MIN_INTERIOR else 0


def _ward_clusters(features: np.ndarray, data_weight: np.ndarray, count: int) -> np.ndarray:
    """Cluster a lattice of cells by Ward's method and then k-means, and label all cells."""
    usable = data_weight > data_weight.max() / 2
    stride = max(1, round(np.sqrt(usable.sum() / max(_LANDMARKS, 30 * count))))
    lattice = (slice(stride // 2, None, stride),) * 2
    points = features[:, *lattice][:, usable[lattice]].T
    if not 4 * count <= len(points) <= 8 * _LANDMARKS:
        points = features[:, data_weight > 0].T[
            :: 1 + np.count_nonzero(data_weight) // (4 * _LANDMARKS)
        ]
    if len(points) < 2:
        return (data_weight > 0).astype(np.uint8)
    groups = fcluster(linkage(points, "ward"), count, "maxclust")
    for _ in range(_K_MEANS_STEPS):
        centres = np.array([points[groups == group].mean(axis=0) for group in np.unique(groups)])
        offsets = (centres**2).sum(axis=1) / 2
        groups = (points @ centres.T - offsets).argmax(axis=1)
    return relabel_sequential(
        argmax_labels(project_features(centres, features) - offsets[:, None, None]), data_weight
    )
