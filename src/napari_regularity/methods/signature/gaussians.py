"""Whitening of features on a grid of cells, and a Gaussian model for each class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.cells import block_sums, blur

_GUTTER = 8


@dataclass(frozen=True, eq=False)
class CellFeatures:
    features: np.ndarray  # float32 (features, rows, columns)
    data_weight: np.ndarray  # float32 (rows, columns), 0 to 1


def concatenate_planes(grids: Sequence[np.ndarray]) -> tuple[np.ndarray, list[tuple[slice, slice]]]:
    """The grids of several planes on one sheet, with zeros between, and the place of each."""
    places, top = [], 0
    for grid in grids:
        places.append((slice(top, top + grid.shape[-2]), slice(0, grid.shape[-1])))
        top += grid.shape[-2] + grid.shape[-2] % 2 + _GUTTER
    shape = places[-1][0].stop, max(columns.stop for _, columns in places)
    sheet = np.zeros((*grids[0].shape[:-2], *shape), grids[0].dtype)
    for grid, place in zip(grids, places, strict=True):
        sheet[..., *place] = grid
    return sheet, places


def downsample_features(cells: CellFeatures) -> CellFeatures:
    """Cells twice as wide."""
    total = block_sums(cells.data_weight, 2)
    return CellFeatures(
        block_sums(cells.features * cells.data_weight, 2) / np.maximum(total, 1e-6), total / 4
    )


def blur_features(cells: CellFeatures, radius: int) -> np.ndarray:
    """The features under a tent of twice this radius, in which gaps have no say."""
    weighted = [cells.data_weight, *(cells.features * cells.data_weight)]
    total, *sums = (blur(layer, radius) for layer in weighted)
    return np.stack(sums) / np.maximum(total, 1e-6)


def scatter_matrix(deviations: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    flat = (deviations * np.sqrt(data_weight)).reshape(len(deviations), -1).astype(np.float64)
    return flat @ flat.T / data_weight.sum()


def whitening_matrix(deviations: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """The matrix that gives these deviations unit covariance. Redundant directions drop out."""
    covariance = scatter_matrix(deviations, data_weight)
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-6))
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    kept = variances > 1e-5
    if not kept.any():
        return np.diag(1 / units)
    return (axes[:, kept] / np.sqrt(variances[kept])).T / units


def project_features(matrix: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), features, 1)


def fit_projection(
    cells: CellFeatures, radius: int = 4, most: int = 48
) -> tuple[np.ndarray, np.ndarray]:
    """A centre, and a matrix that makes the variation *within* a texture white.

    Of more than `most` features it keeps the combinations that change most from place to place.
    """
    centre = np.tensordot(cells.features, cells.data_weight / cells.data_weight.sum(), 2).astype(
        np.float64
    )
    local = blur_features(cells, radius)
    matrix = whitening_matrix(cells.features - local, cells.data_weight)
    if len(matrix) > most:
        between = scatter_matrix(
            project_features(matrix, local - centre[:, None, None]), cells.data_weight
        )
        matrix = np.linalg.eigh(between)[1][:, -most:].T @ matrix
    return centre, matrix


def whiten_features(cells: CellFeatures, centre: np.ndarray, matrix: np.ndarray) -> CellFeatures:
    centred = cells.features - centre.astype(np.float32)[:, None, None]
    return CellFeatures(project_features(matrix, centred), cells.data_weight)


_CEILING = np.float32(5)  # nats: no single cell, however odd, counts for more
_RIDGE = 0.02
_BORROWED = 0.1  # cells per feature


@dataclass(frozen=True, eq=False)
class Gaussians:
    means: np.ndarray  # (classes, features)
    covariances: np.ndarray  # (classes, features, features)


def fit_gaussians(features: np.ndarray, members: list[np.ndarray]) -> Gaussians:
    """Fit to whitened (features, rows, columns); `members` holds a mask of cells for each class.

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
    own = np.array(covariances)
    common = own.mean(axis=0)
    sizes = np.einsum("ij,qij->q", np.linalg.inv(common), own) / n
    borrowed = _BORROWED * n / (_BORROWED * n + np.array(counts))[:, None, None]
    return Gaussians(
        np.array(means), (1 - borrowed) * own + borrowed * sizes[:, None, None] * common
    )


def negative_log_likelihood(
    features: np.ndarray, gaussians: Gaussians, tails: float = 0
) -> np.ndarray:
    """The negative log-likelihoods, (classes, rows, columns), up to a constant.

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
    """Each cell's costs less its least, up to the ceiling."""
    return np.minimum(costs - costs.min(axis=0), _CEILING)


def argmax_labels(scores: Iterable[np.ndarray]) -> np.ndarray:
    """The class with the largest score, from 1; several times faster than `argmax` on axis 0."""
    remaining = iter(scores)
    best = next(remaining).copy()
    labels = np.ones(best.shape, np.uint8)
    for label, score in enumerate(remaining, 2):
        np.maximum(labels, (score > best) * np.uint8(label), out=labels)
        np.maximum(best, score, out=best)
    return labels
