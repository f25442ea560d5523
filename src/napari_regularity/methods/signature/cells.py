"""Features on a grid of cells with gaps: pooling, blurring and whitening them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_regularity.images.cells import block_sums, blur

_GUTTER = 8


@dataclass(frozen=True, eq=False)
class Cells:
    features: np.ndarray  # float32 (features, rows, columns)
    trust: np.ndarray  # float32 (rows, columns), 0 to 1


def pasted(grids: Sequence[np.ndarray]) -> tuple[np.ndarray, list[tuple[slice, slice]]]:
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


def halved(cells: Cells) -> Cells:
    """Cells twice as wide."""
    total = block_sums(cells.trust, 2)
    return Cells(block_sums(cells.features * cells.trust, 2) / np.maximum(total, 1e-6), total / 4)


def blurred(cells: Cells, radius: int) -> np.ndarray:
    """The features under a tent of twice this radius, in which gaps have no say."""
    weighted = [cells.trust, *(cells.features * cells.trust)]
    total, *sums = (blur(layer, radius) for layer in weighted)
    return np.stack(sums) / np.maximum(total, 1e-6)


def scatter(deviations: np.ndarray, trust: np.ndarray) -> np.ndarray:
    flat = (deviations * np.sqrt(trust)).reshape(len(deviations), -1).astype(np.float64)
    return flat @ flat.T / trust.sum()


def whitening(deviations: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The matrix that gives these deviations unit covariance. Redundant directions drop out."""
    covariance = scatter(deviations, trust)
    units = np.sqrt(np.maximum(np.diag(covariance), 1e-6))
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    kept = variances > 1e-5
    if not kept.any():
        return np.diag(1 / units)
    return (axes[:, kept] / np.sqrt(variances[kept])).T / units


def projected(matrix: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), features, 1)


def fit_projection(cells: Cells, radius: int = 4, most: int = 48) -> tuple[np.ndarray, np.ndarray]:
    """A centre, and a matrix that makes the variation *within* a texture white.

    Of more than `most` features it keeps the combinations that change most from place to place.
    """
    centre = np.tensordot(cells.features, cells.trust / cells.trust.sum(), 2).astype(np.float64)
    local = blurred(cells, radius)
    matrix = whitening(cells.features - local, cells.trust)
    if len(matrix) > most:
        between = scatter(projected(matrix, local - centre[:, None, None]), cells.trust)
        matrix = np.linalg.eigh(between)[1][:, -most:].T @ matrix
    return centre, matrix


def in_white(cells: Cells, centre: np.ndarray, matrix: np.ndarray) -> Cells:
    centred = cells.features - centre.astype(np.float32)[:, None, None]
    return Cells(projected(matrix, centred), cells.trust)
