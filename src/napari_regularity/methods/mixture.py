"""A Gaussian mixture of colour and texture that respects edges: the cue "all" of `clusters`.

Each cell has its log colour, and energies at every scale that a rotation leaves alone. These are
averaged over its surroundings, but not across edges. The combinations of them that survive this
best are the ones that form regions, so the image decides how much colour and each scale count.
K-means on those combinations starts a Gaussian mixture, and mean-field steps of a Potts model,
with the same edge-aware kernel, give the labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import linalg

from napari_regularity.features.pooling import GeodesicBlur, squared_gradients
from napari_regularity.images.cells import block_sums, blur
from napari_regularity.methods.base import Arrays, Model
from napari_regularity.methods.signature.gaussians import (
    Gaussians,
    argmax_labels,
    negative_log_likelihood,
    project_features,
    relative_costs,
)
from napari_regularity.progress import map_threads

# tests/benchmarks/auto.py chooses these again with each kind of image left out.
POOLING_RADIUS = 8.0  # cells, for two classes; more classes need more evidence each
EDGE_LENGTH = 3.0  # the cells that a typical step in colour adds to the distance across it
PRIOR_WEIGHT = 0.3  # of the logarithm of a class's share, in its cost

_LABEL_RADIUS = 4.0  # cells, for two classes and a smoothness of 1
_BLACK = np.float32(0.06)  # of the exposure's span; keeps the noise of dark cells out of the log
_LAYERING = 1.3  # the exponent by which the kernel stretches along layers
_MAX_STRETCH = 4
_MAX_GROWTH = 4  # of the radii with the number of classes
_DRIFT_RADIUS = 32  # cells
_DRIFT_WEIGHT = 0.5  # how much the variation across the whole image counts as noise
_RIDGE = 0.3  # of the features' mean noise
_SPARE_FACTORS = 3
_MIN_VARIANCE = 0.02  # of the noise
_AGREEMENT = np.float32(8)  # nats that a class gains where all surroundings have it
_MEAN_FIELD_STEPS = 3
_ROUNDS = 3
_K_MEANS_STEPS = 20
_SAMPLE_SIZE = 20_000  # cells that statistics are taken from


@dataclass(frozen=True, eq=False)
class MixtureFeatures:
    """What the mixture reads of one patch, as float32 on its cells."""

    colours: np.ndarray  # (channels, rows, columns), in units of the exposure
    energies: np.ndarray  # (features, rows, columns), as logarithms
    data_weight: np.ndarray  # (rows, columns)

    def stacked(self, black: np.ndarray) -> np.ndarray:
        """Return the log colours above `black`, in which shading only adds, and the energies."""
        above = np.maximum(self.colours - black.astype(np.float32)[:, None, None], 0)
        return np.concatenate([np.log(above + _BLACK), self.energies])

    def blur(self, metric: np.ndarray, radius: float) -> GeodesicBlur:
        """Return the blur that stops at this patch's edges. `metric` is that of the model."""
        plain, per_step = metric.astype(np.float32)[..., None, None]
        steps = np.sqrt(squared_gradients(self.colours))
        return GeodesicBlur(plain + per_step * steps, radius, self.data_weight)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureModel(Model):
    """A Gaussian for each class, in a projection of the features."""

    black: np.ndarray  # the darkest colour in each channel
    # For rows and for columns: the distance between neighbours, and what a step in colour adds.
    metric: np.ndarray
    projection: np.ndarray  # (factors, features)
    means: np.ndarray  # (classes, factors)
    covariances: np.ndarray
    shares: np.ndarray  # of the area

    @classmethod
    def from_arrays(cls, n_classes: int, smoothness: float, arrays: Arrays) -> Self:
        """Rebuild a saved model, or raise ValueError if its arrays do not belong together."""
        names = [field.name for field in fields(cls)[len(fields(Model)) :]]
        model = cls(n_classes=n_classes, smoothness=smoothness, **{n: arrays[n] for n in names})
        count, factors = model.shares.size, len(model.projection)
        if not (
            count >= n_classes
            and (model.black.ndim, model.projection.ndim, model.metric.shape) == (1, 2, (2, 2))
            and model.means.shape == (count, factors)
            and model.covariances.shape == (count, factors, factors)
            and min(model.shares.min(), model.metric.min()) > 0
            and np.linalg.eigvalsh(model.covariances).min() > 0
        ):
            raise ValueError("The mixture of its classes is damaged. Save them again.")
        return model

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f.name: getattr(self, f.name) for f in fields(self)[len(fields(Model)) :]}

    @property
    def radius(self) -> float:
        """The radius in cells over which the evidence for a label is gathered."""
        return _LABEL_RADIUS * np.sqrt(_growth(self.n_classes) * max(self.smoothness, 1e-6))

    @property
    def overlap(self) -> float:
        """How far in cells a label depends on the image."""
        return 8 + 3 * self.radius / np.sqrt(self.metric[0].min())

    def scores(self, features: MixtureFeatures, costs: np.ndarray) -> np.ndarray:
        """Turn a patch's costs into scores, of which the largest gives a cell's class."""
        return _solve_mean_field(costs, features.blur(self.metric, self.radius))

    def costs(self, features: MixtureFeatures) -> np.ndarray:
        """Return the cost of each cell in each class, as (classes, rows, columns)."""
        layers = features.stacked(self.black)
        if len(layers) != self.projection.shape[1]:
            raise ValueError("The saved classes are damaged: they have another number of features.")
        return self.factor_costs(project_features(self.projection, layers))

    def factor_costs(self, factors: np.ndarray) -> np.ndarray:
        """Return `costs` for features that are projected already."""
        costs = negative_log_likelihood(factors, Gaussians(self.means, self.covariances))
        rarities = -PRIOR_WEIGHT * np.log(self.shares, dtype=np.float32)
        return relative_costs(costs) + rarities[:, None, None]


def _solve_mean_field(costs: np.ndarray, pool: GeodesicBlur) -> np.ndarray:
    """Return a score for each class and cell, from the costs and the classes of its surroundings.

    This is the mean-field approximation of a Potts model whose couplings are the kernel of `pool`
    (Krähenbühl and Koltun, 2011), with the costs averaged by the same kernel.
    """
    scores = pool(-costs)
    for _ in range(_MEAN_FIELD_STEPS):
        odds = np.exp(scores - scores.max(axis=0))
        scores = pool(odds * (_AGREEMENT / odds.sum(axis=0)) - costs)
    return scores


def fit_mixture(
    patches: Sequence[MixtureFeatures],
    n_classes: int,
    scribbles: Sequence[np.ndarray] | None = None,
) -> MixtureModel:
    """Fit the mixture to some patches, at a smoothness of 1.

    `scribbles` have the class of some cells in each patch, and 0 elsewhere. The Gaussians are then
    those of these cells.
    """
    cells, numbers = _Sample(patches), range(len(patches))
    black = cells.rows([patch.colours for patch in patches]).min(axis=0)
    metric = _fit_metric(patches, cells)
    layers = [patch.stacked(black) for patch in patches]
    radius = POOLING_RADIUS * _growth(n_classes)
    pooled = map_threads(lambda n: patches[n].blur(metric, radius)(layers[n]), numbers)
    drifts = [_drift(pooled[n], patches[n].data_weight) for n in numbers]
    smooth = cells.rows(pooled)
    projection = _fit_factors(cells.rows(layers), smooth, cells.rows(drifts))
    projection = projection[: n_classes + _SPARE_FACTORS]
    factors = [project_features(projection, each) for each in layers]

    def fit(points: np.ndarray, members: np.ndarray) -> MixtureModel:
        classes = [points[members == label] for label in range(1, n_classes + 1)]
        classes = [each if len(each) else points for each in classes]
        covariances = np.array([np.atleast_2d(np.cov(each.T, bias=True)) for each in classes])
        return MixtureModel(
            n_classes=n_classes,
            smoothness=1.0,
            black=black,
            metric=metric,
            projection=projection,
            means=np.array([each.mean(axis=0) for each in classes]),
            covariances=covariances + _MIN_VARIANCE * np.eye(len(projection)),
            shares=(np.bincount(members, minlength=n_classes + 1)[1:] + 1) / len(members),
        )

    if scribbles is not None:
        points = np.hstack([factors[n][:, scribbles[n] > 0] for n in numbers]).T
        model = fit(points, np.concatenate([each[each > 0] for each in scribbles]))
        return replace(model, shares=np.full(n_classes, 1 / n_classes))
    points = cells.rows(factors)
    best = model = fit(points, _k_means(smooth @ projection.T, n_classes))
    blurs = [patch.blur(metric, model.radius) for patch in patches]

    def label(n: int) -> np.ndarray:
        return argmax_labels(_solve_mean_field(model.factor_costs(factors[n]), blurs[n]))[None]

    for _ in range(_ROUNDS):
        members = cells.rows(map_threads(label, numbers))[:, 0].astype(np.intp)
        if np.count_nonzero(np.bincount(members)) < n_classes:
            break  # a class has died out, so the last model that had them all stays
        best, model = model, fit(points, members)
    return best


class _Sample:
    """A lattice of the cells that have data, in all patches."""

    def __init__(self, patches: Sequence[MixtureFeatures]) -> None:
        most = max(patch.data_weight.max() for patch in patches)
        usable = [np.flatnonzero(patch.data_weight >= most / 2) for patch in patches]
        stride = (sum(map(len, usable)) // _SAMPLE_SIZE) | 1
        self._cells = [cells[::stride] for cells in usable]

    def rows(self, grids: Sequence[np.ndarray]) -> np.ndarray:
        """Return the (layers, rows, columns) of each patch as one float64 row for each cell."""
        pairs = zip(grids, self._cells, strict=True)
        return np.hstack(
            [g.reshape(len(g), -1).take(cells, 1) for g, cells in pairs], dtype=float
        ).T


def _growth(n_classes: int) -> float:
    return float(np.clip(n_classes / 2, 1, _MAX_GROWTH))


def _fit_metric(patches: Sequence[MixtureFeatures], cells: _Sample) -> np.ndarray:
    """Scale the edges to the image's own, and let the kernel reach further along its layers."""
    squares = cells.rows([squared_gradients(patch.colours) for patch in patches]) + 1e-12
    steepness = np.sqrt(squares.mean(axis=0))
    stretch = min((steepness.max() / steepness.min()) ** _LAYERING, _MAX_STRETCH)
    plain = np.where(steepness == steepness.max(), stretch, stretch**-2)
    return np.array([plain, plain * EDGE_LENGTH / np.sqrt(squares).mean()])


def _drift(layers: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """Return the slow part of (layers, rows, columns), such as uneven light gives."""
    weight = data_weight + np.float32(1e-6)
    total, *sums = (
        blur(block_sums(each, 4), _DRIFT_RADIUS // 4) for each in (weight, *(layers * weight))
    )
    coarse = np.stack(sums) / total
    return coarse.repeat(4, axis=1).repeat(4, axis=2)[:, : layers.shape[1], : layers.shape[2]]


def _fit_factors(points: np.ndarray, pooled: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """Return, best first, the combinations of features that vary most between regions.

    They maximize the variance of the pooled features over that of the noise, which is what pooling
    removed and a part of the drift. Each is scaled so that its noise is 1.
    """
    units = points.std(axis=0) + 1e-6
    between, noise, drift = (np.cov((each / units).T) for each in (pooled, points - pooled, drifts))
    ridge = _RIDGE * np.trace(noise) / len(units) + 1e-6
    noise += _DRIFT_WEIGHT * drift + ridge * np.eye(len(units))
    return linalg.eigh(between, noise)[1][:, ::-1].T / units


def _k_means(points: np.ndarray, count: int) -> np.ndarray:
    """Cluster from centres that lie evenly along the first axis, so that nothing is random."""
    centres = np.tile(points.mean(axis=0), (count, 1))
    low, high = np.quantile(points[:, 0], [0.02, 0.98])
    centres[:, 0] = np.linspace(low, high, 2 * count + 1)[1::2]
    for _ in range(_K_MEANS_STEPS):
        members = (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        inside = members == np.arange(count)[:, None]
        sizes = inside.sum(axis=1, keepdims=True)
        centres = np.where(sizes, inside @ points / np.maximum(sizes, 1), centres)
    return members + 1
