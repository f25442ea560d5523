"""A Gaussian for each class, and what each class charges for a cell."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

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


def surprise(features: np.ndarray, gaussians: Gaussians, tails: float = 0) -> np.ndarray:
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


def relative(costs: np.ndarray) -> np.ndarray:
    """Each cell's costs less its least, up to the ceiling."""
    return np.minimum(costs - costs.min(axis=0), _CEILING)


def winners(scores: Iterable[np.ndarray]) -> np.ndarray:
    """The class with the largest score, from 1; several times faster than `argmax` on axis 0."""
    remaining = iter(scores)
    best = next(remaining).copy()
    labels = np.ones(best.shape, np.uint8)
    for label, score in enumerate(remaining, 2):
        np.maximum(labels, (score > best) * np.uint8(label), out=labels)
        np.maximum(best, score, out=best)
    return labels
