"""The method `clusters`: k-means on colour or contrast, then the Potts model.

The cue "all" has a model of its own, which is in `mixture`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_regularity.estimation.homogeneity import is_homogeneous
from napari_regularity.estimation.leaders import Leaders, remove_tilt
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.features.pooling import WeightedBlur
from napari_regularity.features.signature import block_means, signature_features
from napari_regularity.images.cells import cell_coverage, upsample_cells
from napari_regularity.images.pixels import Exposure, Plane, luminance_weights
from napari_regularity.methods.base import (
    Algorithm,
    Arrays,
    Model,
    Patch,
    Seeds,
    Stack,
    TrainingData,
)
from napari_regularity.methods.mixture import MixtureFeatures, MixtureModel, fit_mixture
from napari_regularity.methods.options import CUE, KEEP_FLAT
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature.fitting import majority_scribble_cells
from napari_regularity.methods.signature.gaussians import (
    argmax_labels,
    concatenate_planes,
    relative_costs,
)
from napari_regularity.progress import map_threads

_FLOOR = 0.05  # of the usual step between pixels; keeps log(0) out
_LOG_ENERGY_RANGE = -5, 7  # in usual steps; flat areas and hot pixels lie beyond
# The Potts weight for each cue. These were tuned on real images of nine kinds.
_SMOOTHNESS = {"both": 1.0, "colour": 1.0, "contrast": 1.0, "hue": 1.5, "broad": 8.0}
_BROAD_RADIUS = 3  # cells
_LINKED_PLANES = 3  # over which the costs of the mixture are averaged, for cubic voxels
_MIN_HUE = 0.01  # of the exposure's span
_SAMPLE_SIZE = 4096  # cells that k-means is fitted on
_NUM_ITER = 16
_TOLERANCE = 5e-3
_MAX_COUNTED = 8  # classes
_VARIANCE_CUT = 4  # how many times a further class must lower the variance within classes


@dataclass(frozen=True, eq=False)
class ColourContrast:
    """The colour and contrast of each cell, relative to the image's exposure.

    Both are float32 (layers, rows, columns).
    """

    colours: np.ndarray  # a layer for each channel
    contrasts: np.ndarray  # the log energy of the two finest scales
    present: np.ndarray  # (rows, columns): the share of the cell that has data
    pool: WeightedBlur


def colour_contrast_features(plane: Plane, leaders: Leaders, exposure: Exposure) -> ColourContrast:
    """Measure the mean colour and the fine contrast in cells twice as wide as the leaders' grid."""
    cell = 2 * leaders.analysis.cell
    gain = (plane.gain / exposure.span).astype(np.float32)[:, None, None]
    offset = ((plane.offset - exposure.centre) / exposure.span).astype(np.float32)[:, None, None]
    # A few very bright cells would otherwise be a class of their own.
    colours = np.clip(block_means(plane.values, cell) * gain + offset, -1.25, 1.25)
    energy = block_means(leaders.energy[:2], 2) * np.float32(
        min((2**leaders.log_gain / _usual_step(exposure)) ** 2, 1e20)
    )
    present = cell_coverage(plane.valid, cell)
    pool = WeightedBlur(None if plane.valid.all() else present)
    return ColourContrast(colours, np.log(energy + np.float32(_FLOOR**2)), present, pool)


@dataclass(frozen=True, eq=False, kw_only=True)
class KMeansModel(Model):
    """The centres of the classes, in the features of one cue."""

    centres: np.ndarray  # (classes, features)
    weights: np.ndarray  # of each feature's squared distance

    @property
    def may_be_faint(self) -> bool:
        return True  # k-means splits anything

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"centres": self.centres, "weights": self.weights}


ClusterModel = KMeansModel | MixtureModel


class Clusters(Algorithm[ClusterModel]):
    """K-means on the cells' features, with the squared distances as costs of a Potts model."""

    def fit(self, training: TrainingData, settings: Settings) -> ClusterModel:
        cue = settings[CUE]
        if cue == "hue" and len(training.patches[0].plane.values) == 1:
            raise ValueError("One channel has no hue. Split by colour or brightness instead.")
        if cue == "all":
            model = training.cached(_fit_mixture, settings.n_classes)
            smoothness = settings.smoothness
            return model if smoothness is None else replace(model, smoothness=smoothness)
        points, scribbled = _sample_points(training, cue)
        units = points.std(axis=0) + 1e-6
        if cue == "both":  # the channels count as much together as the two contrasts
            units[:-2] *= np.sqrt((len(units) - 2) / 2)
        if cue == "hue":
            units[:] = units.mean()
        points /= units
        if scribbled:
            centres = np.array([features.mean(axis=0) / units for features in scribbled])
        elif settings.n_classes == "auto":
            centres = _k_means_of_best_count(
                points, is_homogeneous([p.leaders for p in training.patches])
            )
        else:
            centres = _k_means(points, settings.n_classes)
        smoothness = _SMOOTHNESS[cue] if settings.smoothness is None else settings.smoothness
        weights = 1 / (2 * max(_inertia(points, centres), 1e-4) * units**2)
        return KMeansModel(
            n_classes=len(centres), smoothness=smoothness, centres=centres * units, weights=weights
        )

    def label(
        self, patch: Patch, model: ClusterModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return patch.compute_on_stack(_label_stack, model, settings[CUE])

    def costs(self, patch: Patch, model: ClusterModel, settings: Settings) -> np.ndarray:
        height, width = patch.leaders.data_weight.shape
        costs = _cell_costs(patch, model, settings[CUE])
        return np.stack([upsample_cells(4 * layer, 2, (height, width)) for layer in costs])

    def overlap(self, model: ClusterModel, analysis: WaveletParameters) -> float:
        if isinstance(model, MixtureModel):
            return model.overlap * 2 * analysis.cell
        return (8 + 8 * model.smoothness) * 2 * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> ClusterModel:
        if "centres" not in arrays:
            return MixtureModel.from_arrays(n_classes, smoothness, arrays)
        centres, weights = arrays["centres"], arrays["weights"]
        if centres.ndim != 2 or len(centres) < n_classes or centres.shape[1:] != weights.shape:
            raise ValueError("The centres of its classes are damaged. Save them again.")
        return KMeansModel(
            n_classes=n_classes, smoothness=smoothness, centres=centres, weights=weights
        )

    def sees_contrast(self, settings: Settings) -> bool:
        return True

    def sees_brightness(self, settings: Settings) -> bool:
        return settings[KEEP_FLAT]  # also by contrast alone, a flat area is data: it has none

    def is_relative(self, settings: Settings) -> bool:
        return True


def cached_features(patch: Patch) -> ColourContrast:
    """Return the colour and contrast of a patch, which are computed once."""
    return patch.cache.call(colour_contrast_features, patch.plane, patch.leaders, patch.exposure)


def cue_layers(patch: Patch, cue: str) -> np.ndarray:
    """Return the features that a cue clusters, as (layers, rows, columns) of cells."""
    return patch.cache.recall((_compute_cue, cue), (), lambda: _compute_cue(patch, cue))


def has_hue(patches: Sequence[Patch]) -> bool:
    """Return whether the hue varies. It does not in a grey image saved in three channels."""
    return any(
        len(patch.plane.values) > 1 and cue_layers(patch, "hue").std() > _MIN_HUE
        for patch in patches
    )


def _mixture_features(patch: Patch) -> MixtureFeatures:
    analysis, features = patch.leaders.analysis, cached_features(patch)
    luminance, gain = patch.plane.luminance
    luminance = remove_tilt(luminance, patch.plane.valid, 2 ** (analysis.scales[1] - 1))
    in_steps = np.clip(luminance * np.float32(gain / _usual_step(patch.exposure)), -1e5, 1e5)
    energies = signature_features([in_steps], analysis.wavelet, analysis.scales, orientation=False)
    energies = np.clip(energies, *_LOG_ENERGY_RANGE)
    return MixtureFeatures(features.colours, energies, features.present)


def _usual_step(exposure: Exposure) -> float:
    return float(exposure.step @ luminance_weights(len(exposure.step))) or 1.0


def _fit_mixture(training: TrainingData, n_classes: int | Literal["auto"]) -> MixtureModel:
    features = map_threads(lambda patch: patch.cached(_mixture_features), training.patches)
    if n_classes == "auto":  # as many as there are modes of colour and contrast
        n_classes = ALGORITHM.fit(training, Settings(n_classes="auto")).n_classes
    if not training.is_painted:
        return fit_mixture(features, n_classes)
    scribbles = majority_scribble_cells(training, n_classes)
    windows = concatenate_planes([each.data_weight for each in features])[1]
    return fit_mixture(features, n_classes, [scribbles[window] for window in windows])


def _compute_cue(patch: Patch, cue: str) -> np.ndarray:
    features = cached_features(patch)
    if cue == "colour":
        return features.colours
    if cue == "hue":
        return np.stack(
            [features.pool(c, 1) for c in features.colours - features.colours.mean(axis=0)]
        )
    if cue == "broad":  # a few strong edges make an area busy, so the energies are pooled first
        logs = (np.log(np.maximum(features.pool(np.exp(c), 1), 1e-9)) for c in features.contrasts)
        return np.stack([features.pool(layer, _BROAD_RADIUS) for layer in logs])
    contrasts = np.stack([features.pool(layer, 1) for layer in features.contrasts])
    return contrasts if cue == "contrast" else np.concatenate([features.colours, contrasts])


def _sample_points(training: TrainingData, cue: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the features of a lattice of cells as rows, and those under each class's scribbles."""
    points, scribbled, classes = [], [], []
    for patch, seeds in zip(training.patches, training.seeds, strict=True):
        layers, present = cue_layers(patch, cue), cached_features(patch).present
        usable = present >= present.max() / 2
        stride = int(np.sqrt(usable.sum() * len(training.patches) / _SAMPLE_SIZE)) or 1
        stride = stride if usable[::stride, ::stride].any() else 1
        points.append(layers[:, ::stride, ::stride][:, usable[::stride, ::stride]].T)
        if seeds is not None:
            rows, columns = np.nonzero(seeds)
            cell = 2 * training.analysis.cell
            scribbled.append(layers[:, rows // cell, columns // cell].T)
            classes.append(seeds[rows, columns])
    if not scribbled:
        return np.concatenate(points, dtype=np.float64), []
    under, numbers = np.concatenate(scribbled), np.concatenate(classes)
    by_class = [under[numbers == n] for n in np.unique(numbers)]
    return np.concatenate(points, dtype=np.float64), by_class


def _k_means(points: np.ndarray, count: int) -> np.ndarray:
    """Run Lloyd's algorithm from centres along the first principal axis, so nothing is random."""
    middle = points.mean(axis=0)
    axis = np.linalg.eigh(np.atleast_2d(np.cov(points.T, bias=True)))[1][:, -1]
    low, high = np.quantile((points - middle) @ axis, [0.02, 0.98])
    centres = middle + np.linspace(low, high, 2 * count + 1)[1::2, None] * axis
    for _ in range(_NUM_ITER):
        member = _squared_distances(points, centres).argmin(axis=1) == np.arange(count)[:, None]
        sizes = member.sum(axis=1, keepdims=True)
        centres = np.where(sizes, member @ points / np.maximum(sizes, 1), centres)
    return centres


def _k_means_of_best_count(points: np.ndarray, is_one_texture: bool) -> np.ndarray:
    """Return the most centres that still cut the variance within classes sharply."""
    tried = [_k_means(points, count) for count in range(1, _MAX_COUNTED + 1)]
    within = [_inertia(points, centres) for centres in tried]
    sharp = [n for n in range(1, len(tried)) if within[n] * _VARIANCE_CUT < within[n - 1]]
    return tried[max(sharp, default=0 if is_one_texture else 1)]


def _squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the squared distance of each point from each centre, less that from the origin."""
    return np.square(centres).sum(axis=1) - 2 * points @ centres.T


def _inertia(points: np.ndarray, centres: np.ndarray) -> float:
    """Return the mean squared distance of the points from their nearest centres."""
    return float(
        np.mean(_squared_distances(points, centres).min(axis=1) + np.square(points).sum(axis=1))
    )


def _label_stack(stack: Stack[Patch], model: ClusterModel, cue: str) -> list[np.ndarray]:
    cell, shape = 2 * stack.patches[0].leaders.analysis.cell, stack.patches[0].plane.shape
    costs = stack.each(lambda patch: _cell_costs(patch, model, cue))
    coupled = stack.tied_by(costs, [cached_features(p).present for p in stack.patches], cell)
    if isinstance(model, MixtureModel):
        pooled = coupled.pooled(costs, _LINKED_PLANES)
        scores = stack.each(lambda p, each: model.scores(p.cached(_mixture_features), each), pooled)
    else:
        scores = coupled.partition(costs, cell, model.smoothness, _TOLERANCE).shares
    return [argmax_labels(upsample_cells(each, cell, shape) for each in plane) for plane in scores]


def _cell_costs(patch: Patch, model: ClusterModel, cue: str) -> np.ndarray:
    if isinstance(model, MixtureModel):
        return (
            relative_costs(model.costs(patch.cached(_mixture_features)))
            * cached_features(patch).present
        )
    layers, weights = cue_layers(patch, cue), model.weights.astype(np.float32)
    if len(layers) != len(weights):
        raise ValueError("The saved classes are damaged: they have another number of features.")
    centres = model.centres.astype(np.float32)[:, :, None, None]
    costs = np.stack([np.tensordot(weights, np.square(layers - centre), 1) for centre in centres])
    return relative_costs(costs) * cached_features(patch).present


ALGORITHM = Clusters()
