"""Whitening of features on a grid of cells, and a Gaussian model for each class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.cells import block_sums, blur

_GUTTER = 8  # cells between two planes that are concatenated
_MAX_COST = np.float32(5)  # nats: no single cell, however odd, counts for more
_RIDGE = 0.02
_PRIOR_CELLS = 0.1  # for each feature: the weight of the mean covariance in that of a class


@dataclass(frozen=True, eq=False)
class CellFeatures:
    """A vector of features for each cell of a grid, and how much each cell counts."""

    features: np.ndarray  # float32 (features, rows, columns)
    data_weight: np.ndarray  # float32 (rows, columns), 0 to 1


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A multivariate normal distribution for each class."""

    means: np.ndarray  # (classes, features)
    covariances: np.ndarray  # (classes, features, features)


def concatenate_planes(grids: Sequence[np.ndarray]) -> tuple[np.ndarray, list[tuple[slice, slice]]]:
    """Lay the grids of several planes below each other, with rows of zeros between them.

    The slices that are returned with the joint grid say where each plane lies in it.
    """
    windows, top = [], 0
    for grid in grids:
        windows.append((slice(top, top + grid.shape[-2]), slice(0, grid.shape[-1])))
        top += grid.shape[-2] + grid.shape[-2] % 2 + _GUTTER
    shape = windows[-1][0].stop, max(columns.stop for _, columns in windows)
    joint = np.zeros((*grids[0].shape[:-2], *shape), grids[0].dtype)
    for grid, window in zip(grids, windows, strict=True):
        joint[..., *window] = grid
    return joint, windows


def downsample_features(cells: CellFeatures) -> CellFeatures:
    """Average the features over cells twice as wide, by their weights."""
    total = block_sums(cells.data_weight, 2)
    return CellFeatures(
        block_sums(cells.features * cells.data_weight, 2) / np.maximum(total, 1e-6), total / 4
    )


def blur_features(cells: CellFeatures, radius: int) -> np.ndarray:
    """Blur each feature with a σ of about `radius` cells, by the weights of the cells."""
    weighted = [cells.data_weight, *(cells.features * cells.data_weight)]
    total, *sums = (blur(layer, radius) for layer in weighted)
    return np.stack(sums) / np.maximum(total, 1e-6)


def scatter_matrix(deviations: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the outer products of (features, rows, columns) deviations."""
    flat = (deviations * np.sqrt(data_weight)).reshape(len(deviations), -1).astype(np.float64)
    return flat @ flat.T / data_weight.sum()


def whitening_matrix(deviations: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """Return the matrix that gives the deviations unit covariance, less redundant directions."""
    covariance = scatter_matrix(deviations, data_weight)
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-6))
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    significant = variances > 1e-5
    if not significant.any():
        return np.diag(1 / units)
    return (axes[:, significant] / np.sqrt(variances[significant])).T / units


def project_features(matrix: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply the features of each cell by a matrix."""
    return np.tensordot(matrix.astype(np.float32), features, 1)


def fit_projection(
    cells: CellFeatures, radius: int = 4, max_features: int = 48
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the features, and a matrix that whitens their variation within a texture.

    That variation is what a blur of `radius` cells removes. Of more than `max_features`, the matrix
    keeps the combinations that change most from place to place.
    """
    centre = np.tensordot(cells.features, cells.data_weight / cells.data_weight.sum(), 2).astype(
        np.float64
    )
    local = blur_features(cells, radius)
    matrix = whitening_matrix(cells.features - local, cells.data_weight)
    if len(matrix) > max_features:
        between = scatter_matrix(
            project_features(matrix, local - centre[:, None, None]), cells.data_weight
        )
        matrix = np.linalg.eigh(between)[1][:, -max_features:].T @ matrix
    return centre, matrix


def whiten_features(cells: CellFeatures, centre: np.ndarray, matrix: np.ndarray) -> CellFeatures:
    """Centre and project the features, as with the result of `fit_projection`."""
    centred = cells.features - centre.astype(np.float32)[:, None, None]
    return CellFeatures(project_features(matrix, centred), cells.data_weight)


def fit_gaussians(features: np.ndarray, members: list[np.ndarray]) -> Gaussians:
    """Fit a Gaussian to the whitened (features, rows, columns) under each mask in `members`.

    A class with few cells borrows the shape of the mean covariance but keeps its own size: water
    varies far less than a town.
    """
    n = len(features)
    flat = features.reshape(n, -1)
    means, covariances, counts = [], [], []
    for member in members:
        cells = flat.compress(member.ravel(), axis=1).astype(np.float64)
        means.append(cells.mean(axis=1))
        cells -= means[-1][:, None]
        covariances.append(cells @ cells.T / cells.shape[1] + _RIDGE * np.eye(n))
        counts.append(cells.shape[1])
    empirical = np.array(covariances)
    common = empirical.mean(axis=0)
    sizes = np.einsum("ij,qij->q", np.linalg.inv(common), empirical) / n
    shrinkage = _PRIOR_CELLS * n / (_PRIOR_CELLS * n + np.array(counts))[:, None, None]
    return Gaussians(
        np.array(means), (1 - shrinkage) * empirical + shrinkage * sizes[:, None, None] * common
    )


def negative_log_likelihood(
    features: np.ndarray, gaussians: Gaussians, tails: float = 0
) -> np.ndarray:
    """Return the cost of each cell in each class, as (classes, rows, columns), up to a constant.

    With `tails`, they are those of Student's distribution with as many degrees of freedom.
    """
    flat = features.reshape(len(features), -1)
    roots = np.linalg.cholesky(gaussians.covariances)
    inverses = np.linalg.inv(roots).astype(np.float32)
    out = np.empty((len(roots), flat.shape[1]), np.float32)
    for q, mean in enumerate(gaussians.means.astype(np.float32)):
        standard = inverses[q] @ (flat - mean[:, None])
        distances = np.einsum("ij,ij->j", standard, standard)
        if tails:
            distances = (tails + len(mean)) * np.log1p(distances / tails)
        out[q] = distances / 2 + np.log(np.diag(roots[q])).sum()
    return out.reshape(-1, *features.shape[1:])


def relative_costs(costs: np.ndarray) -> np.ndarray:
    """Subtract each cell's least cost from its others, and cap them at five nats."""
    return np.minimum(costs - costs.min(axis=0), _MAX_COST)


def argmax_labels(scores: Iterable[np.ndarray]) -> np.ndarray:
    """Return the class with the largest score in each cell, counted from 1, as uint8.

    This is several times faster than `argmax` on the first axis.
    """
    remaining = iter(scores)
    best = next(remaining).copy()
    labels = np.ones(best.shape, np.uint8)
    for label, score in enumerate(remaining, 2):
        np.maximum(labels, (score > best) * np.uint8(label), out=labels)
        np.maximum(best, score, out=best)
    return labels
