"""The model of `signature`, the features that it reads, and the predictors that place its borders.

Wavelet energies spill over a border, the stronger texture's into the weaker. The predictors reach
two pixels only, so they can say where the border is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from typing import TypeVar

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.estimation.leaders import remove_tilt
from napari_regularity.features.signature import (
    STEPS_PER_CELL,
    ChannelPCA,
    append_brightness,
    block_means,
    cell_weights,
    project_channels,
    sampling_step,
    signature_features,
)
from napari_regularity.images.cells import cell_coverage
from napari_regularity.methods.base import Arrays, Model, Patch
from napari_regularity.methods.signature.gaussians import (
    CellFeatures,
    Gaussians,
    negative_log_likelihood,
    whiten_features,
)

MAX_COMPONENTS = 3  # that get predictors
_RADIUS = 2  # pixels
# One of each two opposite neighbours: a stationary texture weights both alike.
_NEIGHBOURS = np.array([(y, x) for y in range(3) for x in range(-2, 3) if (y, x) > (0, 0)])
_STRIDE = 3  # odd, so that the samples do not fall in step with JPEG's blocks
_TAILS = 8  # degrees of freedom of the errors' Student distribution
_MIN_VARIANCE = 1e-4
FAINT_MARGIN = 1.0  # nats for each cell

Component = TypeVar("Component")


@dataclass(frozen=True, eq=False)
class Predictors:
    """Linear filters that predict a pixel from its 5×5 neighbours, for each class and component."""

    weights: np.ndarray  # (components, classes, neighbours), summing to 1/2
    variances: np.ndarray  # (components, classes), of the errors


def fit_predictors(
    images: Sequence[np.ndarray], labels: Sequence[np.ndarray], n_classes: int, *, orientation: bool
) -> Predictors:
    """Fit each class's autoregressive filter by least squares.

    `images` are (components, rows, columns). `labels` are on their cells of 4×4 pixels, with 0
    where a cell is not to be used.
    """
    n = len(_NEIGHBOURS)
    products = np.zeros((len(images[0]), n_classes, n, n))
    counts = np.zeros(n_classes, np.int64)
    for image, cells in zip(images, labels, strict=True):
        for component, total in zip(image, products, strict=True):
            _accumulate_products(_pad(component), cells, _NEIGHBOURS, total, counts)
    products /= np.maximum(counts / len(products), 1)[:, None, None]

    # Without orientation, neighbours at the same distance share one weight.
    distances = (_NEIGHBOURS**2).sum(axis=1)
    sharing = np.eye(n) if orientation else (distances[:, None] == np.unique(distances)) * 1.0
    ridge = 1e-6 * np.trace(products, axis1=2, axis2=3) + _MIN_VARIANCE
    system = sharing.T @ (products + ridge[..., None, None] * np.eye(n)) @ sharing
    weights = np.linalg.inv(system) @ sharing.sum(axis=0) @ sharing.T
    weights /= 2 * weights.sum(axis=-1, keepdims=True)
    variances = np.einsum("kqi,kqij,kqj->kq", weights, products, weights)
    return Predictors(weights, variances + _MIN_VARIANCE)


def pixel_negative_log_likelihood(image: np.ndarray, predictors: Predictors) -> np.ndarray:
    """Return the cost of each 2×2 block of pixels in each class, from the errors of its predictor.

    The errors follow Student's distribution, and the costs are averaged over the components.
    """
    shape = (predictors.variances.shape[1], *(-(-n // 2) for n in image.shape[1:]))
    total, odds = np.zeros(shape, np.float32), np.empty(shape, np.float32)
    for component, weights, variances in zip(
        image, predictors.weights, predictors.variances, strict=True
    ):
        standard = (weights / np.sqrt(_TAILS * variances)[:, None]).astype(np.float32)
        _block_odds(_pad(component), _NEIGHBOURS, standard, odds)
        total += np.float32((_TAILS + 1) / 2) * np.log(odds, out=odds)
        total += 2 * np.log(variances, dtype=np.float32)[:, None, None]
    return total / len(image)


def _pad(image: np.ndarray) -> np.ndarray:
    return np.pad(image, [(_RADIUS, _RADIUS + n % 2) for n in image.shape], "reflect")


@kernel
def _accumulate_products(
    image: np.ndarray,
    cells: np.ndarray,
    neighbours: np.ndarray,
    products: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add to each class the outer products of the second differences around a lattice of pixels."""
    differences = np.empty(len(neighbours))
    for y in range(_RADIUS + 1, image.shape[0] - _RADIUS, _STRIDE):
        for x in range(_RADIUS + 1, image.shape[1] - _RADIUS, _STRIDE):
            q = np.int64(cells[(y - _RADIUS) >> 2, (x - _RADIUS) >> 2]) - 1
            if q < 0:
                continue
            counts[q] += 1
            for k in range(len(differences)):
                dy, dx = neighbours[k, 0], neighbours[k, 1]
                differences[k] = image[y + dy, x + dx] + image[y - dy, x - dx] - 2 * image[y, x]
            for k in range(len(differences)):
                for m in range(len(differences)):
                    products[q, k, m] += differences[k] * differences[m]


@kernel
def _block_odds(
    image: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Multiply ``1 + error²`` over each 2×2 block, which then needs one logarithm, not four."""
    width = 2 * out.shape[2]
    one, ceiling = np.float32(1), np.float32(1e8)
    differences, error = np.empty((len(neighbours), width), np.float32), np.empty(width, np.float32)
    for y in range(2 * out.shape[1]):
        here = image[y + _RADIUS, _RADIUS:]
        for k in range(len(neighbours)):
            dy, dx = neighbours[k, 0], neighbours[k, 1]
            forward = image[y + _RADIUS + dy, _RADIUS + dx :]
            backward = image[y + _RADIUS - dy, _RADIUS - dx :]
            for x in range(width):
                differences[k, x] = forward[x] + backward[x] - here[x] - here[x]
        for q in range(len(weights)):
            for x in range(width):
                error[x] = 0
            for k in range(len(neighbours)):
                weight = weights[q, k]
                for x in range(width):
                    error[x] += weight * differences[k, x]
            for x in range(width):
                error[x] = min(one + error[x] * error[x], ceiling)
            for x in range(out.shape[2]):
                pair = error[2 * x] * error[2 * x + 1]
                out[q, y >> 1, x] = pair * out[q, y >> 1, x] if y & 1 else pair


@dataclass(frozen=True, eq=False)
class ProjectedClassifier:
    """A distribution for each class, in a linear projection of the features."""

    centre: np.ndarray
    projection: np.ndarray
    gaussians: Gaussians
    tails: float = 0.0  # the degrees of freedom of a Student distribution, or 0 for a Gaussian
    weight: float = 1.0

    def costs(self, cells: CellFeatures) -> np.ndarray:
        """Return the weighted negative log-likelihoods, as (classes, rows, columns)."""
        features = whiten_features(cells, self.centre, self.projection).features
        return np.float32(self.weight) * negative_log_likelihood(
            features, self.gaussians, float(self.tails)
        )


@dataclass(frozen=True, eq=False)
class TextureClasses:
    """All that was learned of the classes, apart from the smoothness.

    The names of the fields, and of their own fields, are the keys of saved classes.
    """

    palette: ChannelPCA
    orientation: bool  # whether the features tell directions apart
    textures: ProjectedClassifier
    tones: ProjectedClassifier | None  # a second opinion, from colour alone
    rarities: np.ndarray  # nats added to each class's cost
    margin: float  # nats by which a cell prefers its class, for the two closest classes
    predictors: Predictors
    colours: Gaussians | None  # of the components in 2×2 steps, if brightness counts
    levelled: bool = True  # whether a steep tilt is removed, as it was not in the first release

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "TextureClasses":
        """Rebuild the classes from the arrays of `flatten_arrays`."""

        def build(kind: type[Component], prefix: str, **nested: object) -> Component:
            names = (name for name in kind.__annotations__ if name not in nested)
            return kind(**nested, **{name: arrays[prefix + name] for name in names})

        def classifier(prefix: str) -> ProjectedClassifier:
            return build(
                ProjectedClassifier, prefix, gaussians=build(Gaussians, f"{prefix}gaussians.")
            )

        return cls(
            palette=build(ChannelPCA, "palette."),
            orientation=bool(arrays["orientation"]),
            textures=classifier("textures."),
            tones=classifier("tones.") if "tones.centre" in arrays else None,
            rarities=arrays["rarities"],
            margin=float(arrays["margin"]),
            predictors=build(Predictors, "predictors."),
            colours=build(Gaussians, "colours.") if "colours.means" in arrays else None,
            levelled=bool(arrays.get("levelled", False)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SignatureModel(Model):
    """The classes of `signature`, with the weight of their Potts model."""

    # It is one object whatever the smoothness, so that the costs computed from it stay cached.
    textures: TextureClasses

    @property
    def may_be_faint(self) -> bool:
        return self.textures.margin < FAINT_MARGIN

    def to_arrays(self) -> dict[str, np.ndarray]:
        return flatten_arrays(self.textures)


def flatten_arrays(instance: object, prefix: str = "") -> dict[str, np.ndarray]:
    """Return the arrays in nested dataclasses, under names such as ``textures.centre``."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in vars(instance).items():
        if is_dataclass(value):
            arrays |= flatten_arrays(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value, np.float64)
    return arrays


@dataclass(frozen=True, eq=False)
class PatchFeatures:
    """What `signature` reads of a patch, in the principal components of its channels."""

    cells: CellFeatures
    pixels: np.ndarray  # the leading components, with one pixel per step
    colours: np.ndarray | None  # all components on the working grid, if brightness counts


def patch_features(
    patch: Patch, pca: ChannelPCA, *, orientation: bool, brightness: bool, levelled: bool = True
) -> PatchFeatures:
    """Return the features of a patch in the components of `pca`, which are computed once."""
    plane = patch.plane
    if len(plane.values) != len(pca.origin):
        raise ValueError(
            f"These classes were learned on {len(pca.origin)} channel(s), but the image has "
            f"{len(plane.values)}. Check channel_axis and channel, or learn the classes again."
        )
    arrays = pca.mixing, pca.origin, pca.span
    return patch.cached(_compute_features, *arrays, orientation, levelled, brightness)


def _texture_features(
    patch: Patch,
    mixing: np.ndarray,
    origin: np.ndarray,
    span: np.ndarray,
    orientation: bool,
    levelled: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the components, their offsets and their energies, which brightness does not alter."""
    analysis = patch.leaders.analysis
    values, offsets = project_channels(patch.plane, ChannelPCA(mixing, origin, span))
    lag = 2 ** (analysis.scales[1] - 1)
    textures = (
        [remove_tilt(each, patch.plane.valid, lag) for each in values] if levelled else values
    )
    features = signature_features(
        textures, analysis.wavelet, analysis.scales, orientation=orientation
    )
    return block_means(values, sampling_step(analysis.scales)), offsets, features


def _compute_features(
    patch: Patch,
    mixing: np.ndarray,
    origin: np.ndarray,
    span: np.ndarray,
    orientation: bool,
    levelled: bool,
    brightness: bool,
) -> PatchFeatures:
    plane, analysis, pca = patch.plane, patch.leaders.analysis, ChannelPCA(mixing, origin, span)
    cell = STEPS_PER_CELL * sampling_step(analysis.scales)
    pixels, offsets, features = patch.cached(
        _texture_features, mixing, origin, span, orientation, levelled
    )
    colours = None
    if brightness:
        colours = block_means(pixels, 2) + offsets.astype(np.float32)[:, None, None]
        features = append_brightness(features, colours, cell_coverage(plane.flat, cell) == 1, pca)
    cells = CellFeatures(features, cell_weights(plane.valid, cell))
    return PatchFeatures(cells, pixels[:MAX_COMPONENTS], colours)
