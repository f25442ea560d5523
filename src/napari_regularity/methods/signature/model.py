"""The model of `signature`, with the autoregressive predictors that place its borders.

Wavelet energies spill over a border, the stronger texture's into the weaker. These filters reach
two pixels only, so they can say where the border is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from typing import TypeVar

import numpy as np

from napari_regularity.compiled import kernel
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

MAX_COMPONENTS = 3
_REACH = 2
# One of each two opposite neighbours: a stationary texture weights both alike.
_NEIGHBOURS = np.array([(y, x) for y in range(3) for x in range(-2, 3) if (y, x) > (0, 0)])
_STRIDE = 3  # odd, so that the samples do not fall in step with JPEG's blocks
_TAILS = 8  # degrees of freedom of the errors' Student distribution
_MIN_VARIANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Predictors:
    weights: np.ndarray  # (components, classes, neighbours), summing to 1/2
    variances: np.ndarray  # (components, classes), of the errors


def fit_predictors(
    images: Sequence[np.ndarray], labels: Sequence[np.ndarray], n_classes: int, *, orientation: bool
) -> Predictors:
    """Least squares on (components, rows, columns) images and their labels on cells of 4 pixels."""
    n = len(_NEIGHBOURS)
    products = np.zeros((len(images[0]), n_classes, n, n))
    counts = np.zeros(n_classes, np.int64)
    for image, cells in zip(images, labels, strict=True):
        for component, total in zip(image, products, strict=True):
            _add_products(_padded(component), cells, _NEIGHBOURS, total, counts)
    products /= np.maximum(counts / len(products), 1)[:, None, None]

    # Without orientation, neighbours at the same distance share one weight.
    distances = (_NEIGHBOURS**2).sum(axis=1)
    coupling = np.eye(n) if orientation else (distances[:, None] == np.unique(distances)) * 1.0
    ridge = 1e-6 * np.trace(products, axis1=2, axis2=3) + _MIN_VARIANCE
    system = coupling.T @ (products + ridge[..., None, None] * np.eye(n)) @ coupling
    weights = np.linalg.inv(system) @ coupling.sum(axis=0) @ coupling.T
    weights /= 2 * weights.sum(axis=-1, keepdims=True)
    variances = np.einsum("kqi,kqij,kqj->kq", weights, products, weights)
    return Predictors(weights, variances + _MIN_VARIANCE)


def pixel_negative_log_likelihood(image: np.ndarray, predictors: Predictors) -> np.ndarray:
    """The negative log-likelihood of each 2×2 block in each class, as a mean over components."""
    shape = (predictors.variances.shape[1], *(-(-n // 2) for n in image.shape[1:]))
    total, odds = np.zeros(shape, np.float32), np.empty(shape, np.float32)
    for component, weights, variances in zip(
        image, predictors.weights, predictors.variances, strict=True
    ):
        standard = (weights / np.sqrt(_TAILS * variances)[:, None]).astype(np.float32)
        _block_odds(_padded(component), _NEIGHBOURS, standard, odds)
        total += np.float32((_TAILS + 1) / 2) * np.log(odds, out=odds)
        total += 2 * np.log(variances, dtype=np.float32)[:, None, None]
    return total / len(image)


def _padded(image: np.ndarray) -> np.ndarray:
    return np.pad(image, [(_REACH, _REACH + n % 2) for n in image.shape], "reflect")


@kernel
def _add_products(
    image: np.ndarray, cells: np.ndarray, neighbours: np.ndarray,
    products: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    bends = np.empty(len(neighbours))
    for y in range(_REACH + 1, image.shape[0] - _REACH, _STRIDE):
        for x in range(_REACH + 1, image.shape[1] - _REACH, _STRIDE):
            q = np.int64(cells[(y - _REACH) >> 2, (x - _REACH) >> 2]) - 1
            if q < 0:
                continue
            counts[q] += 1
            for k in range(len(bends)):
                dy, dx = neighbours[k, 0], neighbours[k, 1]
                bends[k] = image[y + dy, x + dx] + image[y - dy, x - dx] - 2 * image[y, x]
            for k in range(len(bends)):
                for m in range(len(bends)):
                    products[q, k, m] += bends[k] * bends[m]


@kernel
def _block_odds(
    image: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The product of ``1 + error²`` over each 2×2 block, which needs one logarithm, not four."""
    width = 2 * out.shape[2]
    one, most = np.float32(1), np.float32(1e8)
    bends, error = np.empty((len(neighbours), width), np.float32), np.empty(width, np.float32)
    for y in range(2 * out.shape[1]):
        here = image[y + _REACH, _REACH:]
        for k in range(len(neighbours)):
            dy, dx = neighbours[k, 0], neighbours[k, 1]
            ahead = image[y + _REACH + dy, _REACH + dx :]
            behind = image[y + _REACH - dy, _REACH - dx :]
            for x in range(width):
                bends[k, x] = ahead[x] + behind[x] - here[x] - here[x]
        for q in range(len(weights)):
            for x in range(width):
                error[x] = 0
            for k in range(len(neighbours)):
                weight = weights[q, k]
                for x in range(width):
                    error[x] += weight * bends[k, x]
            for x in range(width):
                error[x] = min(one + error[x] * error[x], most)
            for x in range(out.shape[2]):
                pair = error[2 * x] * error[2 * x + 1]
                out[q, y >> 1, x] = pair * out[q, y >> 1, x] if y & 1 else pair


Part = TypeVar("Part")
FAINT_MARGIN = 1.0


@dataclass(frozen=True, eq=False)
class ProjectedClassifier:
    """A distribution for each class, in some projection of the features."""

    centre: np.ndarray
    projection: np.ndarray
    gaussians: Gaussians
    tails: float = 0.0  # see `surprise`
    weight: float = 1.0

    def costs(self, cells: CellFeatures) -> np.ndarray:
        features = whiten_features(cells, self.centre, self.projection).features
        return np.float32(self.weight) * negative_log_likelihood(
            features, self.gaussians, float(self.tails)
        )


@dataclass(frozen=True, eq=False)
class TextureClasses:
    palette: ChannelPCA
    orientation: bool
    textures: ProjectedClassifier
    tones: ProjectedClassifier | None  # a second opinion, from colour alone
    rarities: np.ndarray  # nats added to each class's cost
    margin: float  # nats by which a cell prefers its class, for the two closest classes
    predictors: Predictors
    colours: Gaussians | None  # of the components in 2×2 steps, if brightness counts

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "TextureClasses":
        def build(kind: type[Part], prefix: str, **parts: object) -> Part:
            names = (name for name in kind.__annotations__ if name not in parts)
            return kind(**parts, **{name: arrays[prefix + name] for name in names})

        def judge(prefix: str) -> ProjectedClassifier:
            return build(
                ProjectedClassifier, prefix, gaussians=build(Gaussians, f"{prefix}gaussians.")
            )

        return cls(
            palette=build(ChannelPCA, "palette."),
            orientation=bool(arrays["orientation"]),
            textures=judge("textures."),
            tones=judge("tones.") if "tones.centre" in arrays else None,
            rarities=arrays["rarities"],
            margin=float(arrays["margin"]),
            predictors=build(Predictors, "predictors."),
            colours=build(Gaussians, "colours.") if "colours.means" in arrays else None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SignatureModel(Model):
    textures: (
        TextureClasses  # one object whatever the smoothness, so that its evidence stays cached
    )

    @property
    def may_be_faint(self) -> bool:
        return self.textures.margin < FAINT_MARGIN

    def to_arrays(self) -> dict[str, np.ndarray]:
        return flatten_arrays(self.textures)


def flatten_arrays(part: object, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays in nested dataclasses, under names such as ``textures.gaussians.means``."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in vars(part).items():
        if is_dataclass(value):
            arrays |= flatten_arrays(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value, np.float64)
    return arrays


@dataclass(frozen=True, eq=False)
class PatchFeatures:
    """A patch in the components of a palette."""

    cells: CellFeatures
    pixels: np.ndarray  # the leading components, with one pixel per step
    colours: np.ndarray | None  # all components on the working grid, if brightness counts


def patch_features(
    patch: Patch, palette: ChannelPCA, *, orientation: bool, brightness: bool
) -> PatchFeatures:
    plane = patch.plane
    if len(plane.values) != len(palette.origin):
        raise ValueError(
            f"These classes were learned on {len(palette.origin)} channel(s), but the image has "
            f"{len(plane.values)}. Check channel_axis and channel, or learn the classes again."
        )
    arrays = palette.mixing, palette.origin, palette.span
    return patch.cached(_view, *arrays, orientation, brightness)


def _measured(
    patch: Patch, mixing: np.ndarray, origin: np.ndarray, span: np.ndarray, orientation: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a view with brightness shares with one without."""
    analysis = patch.leaders.analysis
    values, levels = project_channels(patch.plane, ChannelPCA(mixing, origin, span))
    features = signature_features(
        values, analysis.wavelet, analysis.scales, orientation=orientation
    )
    return block_means(values, sampling_step(analysis.scales)), levels, features


def _view(
    patch: Patch, mixing: np.ndarray, origin: np.ndarray, span: np.ndarray, orientation: bool,
    brightness: bool,
) -> PatchFeatures:  # fmt: skip
    plane, analysis, palette = patch.plane, patch.leaders.analysis, ChannelPCA(mixing, origin, span)
    cell = STEPS_PER_CELL * sampling_step(analysis.scales)
    pixels, levels, features = patch.cached(_measured, mixing, origin, span, orientation)
    colours = None
    if brightness:
        colours = block_means(pixels, 2) + levels.astype(np.float32)[:, None, None]
        features = append_brightness(
            features, colours, cell_coverage(plane.flat, cell) == 1, palette
        )
    cells = CellFeatures(features, cell_weights(plane.valid, cell))
    return PatchFeatures(cells, pixels[:MAX_COMPONENTS], colours)
