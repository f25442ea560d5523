"""The method `signature`: regions on the cells, then their borders on a grid twice as fine."""

from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.estimation.homogeneity import is_one_multifractal
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.cells import blur, cell_coverage, upsample_cells, window_max
from napari_regularity.methods.base import (
    Algorithm,
    Arrays,
    Patch,
    Seeds,
    Stack,
    TrainingData,
    has_lasting_regions,
)
from napari_regularity.methods.options import BRIGHTNESS, ORIENTATION
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature.fitting import fit_model
from napari_regularity.methods.signature.gaussians import (
    argmax_labels,
    negative_log_likelihood,
    relative_costs,
)
from napari_regularity.methods.signature.model import (
    PatchFeatures,
    SignatureModel,
    TextureClasses,
    patch_features,
    pixel_negative_log_likelihood,
)
from napari_regularity.progress import stage

_TOLERANCE = 3e-4
_BORDER_TOLERANCE = 2e-3
_BAND = 3  # cells: how far a border may move when it is refined
_BORDER_SMOOTHNESS = 0.9  # of that of the regions
_LOG_ODDS = 4  # how many cells of the working grid confidence may count as independent


@dataclass(frozen=True, eq=False)
class ClassCosts:
    """The cost of each class in each cell, which does not depend on the smoothness."""

    cells: np.ndarray  # (classes, rows, columns)
    data_weight: np.ndarray  # of the cells
    fine: np.ndarray  # the same on the working grid, with the evidence of single pixels


class Signature(Algorithm[SignatureModel]):
    """Gaussian classes of wavelet energies, labelled under a Potts model."""

    def fit(self, training: TrainingData, settings: Settings) -> SignatureModel:
        options = settings.n_classes, settings[BRIGHTNESS], settings[ORIENTATION]
        model = training.cached(fit_model, *options)
        if settings.n_classes == "auto" and model.n_classes > 1 and _is_one_cascade(training):
            model = model.as_one_class()
        smoothness = settings.smoothness
        return model if smoothness is None else replace(model, smoothness=smoothness)

    def label(
        self, patch: Patch, model: SignatureModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return patch.compute_on_stack(solve_borders, model.textures, model.smoothness)

    def costs(self, patch: Patch, model: SignatureModel, settings: Settings) -> np.ndarray:
        return _LOG_ODDS * patch.cached(compute_costs, model.textures).fine

    def overlap(self, model: SignatureModel, analysis: WaveletParameters) -> float:
        """Return the radius of the smallest disc that survives, with a margin of eight cells.

        In cells, that radius is four times the smoothness over the margin of the classes.
        """
        return (8 + 4 * model.smoothness / model.textures.margin) * 2 * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> SignatureModel:
        textures = TextureClasses.from_arrays(arrays)
        return SignatureModel(n_classes=n_classes, smoothness=smoothness, textures=textures)

    def sees_contrast(self, settings: Settings) -> bool:
        return True

    def sees_brightness(self, settings: Settings) -> bool:
        return settings[BRIGHTNESS]


def compute_costs(patch: Patch, model: TextureClasses) -> ClassCosts:
    """Return the costs of the classes on the cells of a patch, and on its working grid."""
    features = patch_features(
        patch,
        model.palette,
        orientation=model.orientation,
        brightness=model.colours is not None,
        levelled=model.levelled,
    )
    if len(features.cells.features) != len(model.textures.centre):
        raise ValueError(
            "These classes were learned on another number of scales. Use the scales that were "
            "saved with them, or learn the classes again."
        )
    coarse = model.textures.costs(features.cells) + model.rarities.astype(np.float32)[:, None, None]
    if model.tones is not None:
        coarse += model.tones.costs(features.cells)
    coarse = relative_costs(coarse) * features.cells.data_weight

    fine = _pixel_costs(features, model)
    if not patch.plane.valid.all():
        # A filter that reaches a filled pixel predicts too well.
        fine *= window_max(cell_coverage(~patch.plane.valid, patch.leaders.analysis.cell), 1) == 0
    for layer, cell_costs in zip(fine, coarse, strict=True):
        layer += upsample_cells(cell_costs / 4, 2, layer.shape)
    return ClassCosts(coarse, features.cells.data_weight, fine)


def _pixel_costs(features: PatchFeatures, model: TextureClasses) -> np.ndarray:
    if model.colours is None or features.colours is None:
        return relative_costs(pixel_negative_log_likelihood(features.pixels, model.predictors))
    if model.tones is not None:
        # Land cover has no even texture for a filter to predict, so colour places its borders.
        tails = float(model.tones.tails)
        return relative_costs(negative_log_likelihood(features.colours, model.colours, tails)) / 2
    by_filters = relative_costs(pixel_negative_log_likelihood(features.pixels, model.predictors))
    return (
        by_filters + relative_costs(negative_log_likelihood(features.colours, model.colours))
    ) / 2


def solve_borders(
    stack: Stack[Patch], model: TextureClasses, smoothness: float
) -> list[np.ndarray]:
    """Label the pixels of each plane: find the regions on the cells, then refine their borders."""
    cell = stack.patches[0].leaders.analysis.cell
    with stage(0, 0.3):
        evidence = stack.each(lambda patch: patch.cached(compute_costs, model))
        costs = [each.cells for each in evidence]
        stack = stack.tied_by(costs, [each.data_weight for each in evidence], 2 * cell)
    with stage(0.3, 0.6):
        regions = stack.partition(costs, 2 * cell, smoothness, _TOLERANCE)
    with stage(0.6, 1):
        penalty = np.float32(20 + 8 * smoothness)
        fine = stack.each(
            lambda _, class_costs, shares: (
                class_costs.fine + penalty * _far_from_regions(shares, class_costs.fine.shape)
            ),
            evidence,
            regions.shares,
        )
        weight = _BORDER_SMOOTHNESS * smoothness
        borders = stack.partition(fine, cell, weight, _BORDER_TOLERANCE, regions)
    return stack.each(_pixel_labels, borders.shares)


def _far_from_regions(shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mask where each class may not spread, so that pixels move borders but make no new ones."""
    labels = argmax_labels(shares)
    far = np.stack([~window_max(labels == q + 1, _BAND) for q in range(len(shares))])
    return far.repeat(2, axis=1).repeat(2, axis=2)[:, : shape[1], : shape[2]]


def _pixel_labels(patch: Patch, shares: np.ndarray) -> np.ndarray:
    # A slight blur turns the staircase of the grid into a border between pixels.
    rounded = (blur(share, 1) for share in shares)
    cell = patch.leaders.analysis.cell
    return argmax_labels(upsample_cells(share, cell, patch.plane.shape) for share in rounded)


def _is_one_cascade(training: TrainingData) -> bool:
    """Return whether a grey image is a single multifractal texture.

    The test sees the luminance alone, so it cannot speak for colours.
    """
    is_grey = len(training.patches[0].plane.values) == 1
    is_one = is_grey and is_one_multifractal([patch.leaders for patch in training.patches])
    return is_one and not has_lasting_regions(training.patches)


ALGORITHM = Signature()
