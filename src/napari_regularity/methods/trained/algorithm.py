"""The method `trained`, and how it is fitted to scribbles.

The constants were tuned with a simulated painter on nine kinds of image; see docs/trained.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.features import network
from napari_regularity.features.multiscale import RADIUS, UNIT, FeatureKind
from napari_regularity.images.cells import blur, upsample_cells
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Stack, TrainingData
from napari_regularity.methods.options import FEATURES, INTENSITY
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature.gaussians import argmax_labels
from napari_regularity.methods.signature.model import Predictors, fit_predictors
from napari_regularity.methods.trained import labelling
from napari_regularity.methods.trained.classifiers import Forest, fit_forest, fit_linear, softmax
from napari_regularity.methods.trained.model import (
    BorderClassifiers,
    Ensemble,
    Examples,
    FeatureConfig,
    TrainedModel,
    make_feature_config,
    patch_features,
    patch_token_offset,
    patch_tokens,
    scribbled_cells,
)
from napari_regularity.progress import map_threads, stage

_MAX_EXAMPLES, _STORED_EXAMPLES = 2400, 480  # of all classes together
_BACKGROUND = 1500  # random cells, which stand for the images
_TREES = 14
_LEAF = 2
_LEANING = 0.8
_FREEDOM, _TOKEN_FREEDOM = 0.1, 0.03
_FINE_EXAMPLES, _FINE_TREES, _FINE_LEAF = 4000, 4, 25
_BY_BREADTH, _BY_CERTAINTY = 0.35, 0.2
_FEW_STROKES = 3  # for each class in each image
_TOKEN_UNIT = 256


@dataclass(frozen=True, eq=False)
class _Painted:
    patch: Patch
    seeds: np.ndarray
    cells: np.ndarray
    classes: np.ndarray


def fit_model(
    training: TrainingData, n_classes: int, absolute: bool, pretrained: bool
) -> TrainedModel:
    earlier, numbers = training.earlier or (None, ())
    assert earlier is None or isinstance(earlier, TrainedModel)
    size, order = 2 * training.analysis.cell, np.array(numbers, np.intp) - 1
    pairs = zip(training.patches, training.seeds, strict=True)
    painted = [
        _Painted(p, s, *scribbled_cells(s, size)) for p, s in pairs if s is not None and s.any()
    ]
    if not painted:
        assert earlier is not None
        return earlier
    exposure = painted[0].patch.exposure
    feature_config = (
        earlier.ensemble.feature_config
        if earlier
        else make_feature_config(exposure, absolute, pretrained)
    )
    random = np.random.default_rng(0)
    with stage(0, 0.6):
        first, *others = map_threads(lambda each: _examples(each, feature_config), painted)
        examples = sum(others, first)
    if earlier:
        examples += replace(earlier.examples, classes=order[earlier.examples.classes])
    examples = examples.thinned(_MAX_EXAMPLES // n_classes)
    cells = [patch_features(each.patch, feature_config) for each in painted]
    background = np.concatenate(
        [_columns(f.cells, _anywhere(f.present, _BACKGROUND // len(cells), random)) for f in cells]
    )
    with stage(0.6, 0.7):
        ensemble = _fit_ensemble(examples, background, cells[0].kinds, feature_config, random)
    with stage(0.7, 0.8):
        rarities = (
            np.zeros(n_classes) if earlier else _rarities(painted, ensemble, examples, background)
        )
    with stage(0.8, 1):
        fine, predictors = _border_examples(painted, ensemble, rarities, random)
    colours = np.concatenate(
        [
            _columns(f.fine[: f.n_colours], scribbled_cells(each.seeds, size // 2)[0])
            for f, each in zip(cells, painted, strict=True)
        ]
    )
    if earlier:
        colours, before = np.r_[colours, earlier.colours], earlier.borders
        unseen = ~np.isin(order, np.concatenate([each.classes for each in painted]))
        predictors.weights[:, order[unseen]] = before.predictors.weights[:, unseen]
        predictors.variances[:, order[unseen]] = before.predictors.variances[:, unseen]
        fine += replace(before.examples, classes=order[before.examples.classes])
    forest = fit_forest(
        fine.values,
        fine.classes,
        fine.weights(0.5),
        np.arange(fine.values.shape[1]),
        n_classes=n_classes,
        n_trees=_FINE_TREES,
        min_samples_leaf=_FINE_LEAF,
        max_features=None,
    )
    return TrainedModel(
        n_classes=n_classes,
        smoothness=labelling.DEFAULT_SMOOTHNESS,
        ensemble=ensemble,
        rarities=rarities,
        borders=BorderClassifiers(
            forest, predictors, fine.thinned(2 * _STORED_EXAMPLES // n_classes)
        ),
        examples=examples.thinned(_STORED_EXAMPLES // n_classes),
        colours=np.array([colours.min(axis=0), colours.max(axis=0)]),
    )


def _examples(painted: _Painted, feature_config: FeatureConfig) -> Examples:
    cells = patch_features(painted.patch, feature_config).cells
    own = Examples(painted.cells[:, None], painted.classes).thinned(_MAX_EXAMPLES)
    values = _columns(cells, own.values[:, 0])
    if feature_config.digest is not None:
        tokens = patch_tokens(painted.patch, feature_config)
        places = (
            np.unravel_index(own.values[:, 0], cells.shape[1:]),
            patch_token_offset(painted.patch),
        )
        at = [
            (place + lead + 0.5) / network.CELLS - 0.5 for place, lead in zip(*places, strict=True)
        ]
        layers = (layer.astype(np.float32) for layer in tokens)
        found = np.array([ndimage.map_coordinates(t, at, order=1, mode="nearest") for t in layers])
        values = np.c_[values, np.rint(_TOKEN_UNIT * found.T.clip(-127, 127)).astype(np.int16)]
    return Examples(values, own.classes)


def _fit_ensemble(
    examples: Examples,
    background: np.ndarray,
    kinds: Sequence[FeatureKind],
    feature_config: FeatureConfig,
    random: np.random.Generator,
) -> Ensemble:
    """Forests that see different things, so that they err in different places."""
    if (np.bincount(examples.classes) < 2 * _LEAF).any():  # or no leaf could hold such a class
        examples = sum([examples.thinned(1)] * 2 * _LEAF, examples)
    own = replace(examples, values=examples.values[:, : len(kinds)])
    leaning = (
        own + _leaning(own, background, kinds, random) + _leaning(own, background, kinds, random)
    )
    guided = np.array([kind.group == "guided" for kind in kinds])
    small = np.array([kind.radius <= 1 and kind.scale <= 2 for kind in kinds])

    def grow(training_set: tuple[Examples, np.ndarray]) -> Forest:
        taught, seen = training_set
        return fit_forest(
            taught.values,
            taught.classes,
            taught.weights(),
            np.flatnonzero(seen),
            n_classes=int(own.classes.max()) + 1,
            n_trees=_TREES,
            min_samples_leaf=_LEAF,
        )

    forests = map(grow, [(own, ~guided), (leaning, ~guided), (own, small), (own, small | guided)])
    units = np.r_[background, own.values].std(axis=0) + 1e-3 * UNIT
    linear = fit_linear(own.values, own.classes, own.weights(), units, _FREEDOM)
    of_tokens = None
    if feature_config.digest is not None:
        tokens = examples.values[:, len(kinds) :] / _TOKEN_UNIT
        of_tokens = fit_linear(tokens, own.classes, own.weights(), np.array(2.0), _TOKEN_FREEDOM)
    return Ensemble(feature_config, tuple(forests), linear, of_tokens)


def _leaning(
    examples: Examples,
    background: np.ndarray,
    kinds: Sequence[FeatureKind],
    random: np.random.Generator,
) -> Examples:
    """The examples as if a border were near: their wide features lean towards some other place.

    First strokes lie deep inside regions. Without this, a thin class would claim every border.
    """
    reach = np.array([np.hypot(kind.radius, 0.375 * 2**kind.scale) for kind in kinds], np.float32)
    distance = np.exp(random.uniform(np.log(0.7), np.log(8), (len(examples.classes), 1)))
    share = _LEANING * np.clip(1 - distance.astype(np.float32) / (2 * reach), 0, 1)
    others = background[random.integers(len(background), size=len(share))]
    return replace(
        examples, values=((1 - share) * examples.values + share * others).astype(np.int16)
    )


def _rarities(
    painted: Sequence[_Painted], ensemble: Ensemble, examples: Examples, background: np.ndarray
) -> np.ndarray:
    """What each class pays for seeming small. Further strokes correct it better, so it fades.

    A class is small if its examples are more alike than random cells are, and if the classifiers
    are sure of it in few places.
    """
    n_classes, kinds = (
        len(ensemble.linear.weights),
        patch_features(painted[0].patch, ensemble.feature_config).kinds,
    )
    seen = [n for n, kind in enumerate(kinds) if kind.group in ("colour", "energy") and kind.radius]
    units = background[:, seen].std(axis=0) + 1e-3 * UNIT
    some, anywhere, breadths = examples.thinned(40), background[::3, seen] / units, []
    for q in range(n_classes):
        own = some.values[some.classes == q][:, seen] / units
        nearer = cdist(own, anywhere)[:, None] < cdist(own, own)[:, :, None]
        breadths.append(nearer.mean())
    sure, strokes = np.zeros(n_classes), 0.0
    for each in painted:
        costs = each.patch.cached(labelling.cell_costs, ensemble)
        sure += np.square(np.square(softmax(-costs[:, ::2, ::2]))).mean(axis=(1, 2)) / len(painted)
        marks = np.zeros(costs.shape[1:], bool)
        marks.flat[each.cells] = True
        strokes += ndimage.label(marks, np.ones((3, 3)))[1] / len(painted)
    rarities = -_BY_BREADTH * np.log(np.add(breadths, 0.01)) - _BY_CERTAINTY * np.log(sure + 0.01)
    return (rarities - rarities.min()) * min(1, _FEW_STROKES * n_classes / strokes) ** 2


def _border_examples(
    painted: Sequence[_Painted],
    ensemble: Ensemble,
    rarities: np.ndarray,
    random: np.random.Generator,
) -> tuple[Examples, Predictors]:
    """The regions reach up to the borders, which the strokes do not."""
    arguments = ensemble, rarities, labelling.DEFAULT_SMOOTHNESS
    found = map_threads(
        lambda p: p.patch.alone().cached(labelling.solve_regions, *arguments, [p.seeds]), painted
    )
    examples, images, taught = [], [], []
    for each, partition in zip(painted, found, strict=True):
        features, labels = (
            patch_features(each.patch, ensemble.feature_config),
            argmax_labels(partition.shares[0]),
        )
        has_data = each.patch.leaders.present
        at = _anywhere(has_data, _FINE_EXAMPLES // len(painted), random)
        rows, columns = np.divmod(at, has_data.shape[1])
        own = Examples(
            _columns(features.fine, at), labels[rows // 2, columns // 2].astype(np.intp) - 1
        )
        cells, classes = scribbled_cells(each.seeds, each.patch.leaders.analysis.cell)
        strokes = Examples(_columns(features.fine, cells), classes)
        examples.append(own + strokes.thinned(_FINE_EXAMPLES // 20))
        images.append(features.grey)
        taught.append(labels * (features.present == 1))
    predictors = fit_predictors(images, taught, len(rarities), orientation=True)
    return sum(examples[1:], examples[0]), predictors


def _anywhere(present: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    return random.choice(np.flatnonzero(present >= present.max() / 2), max(count, 8))


def _columns(layers: np.ndarray, at: np.ndarray) -> np.ndarray:
    return layers.reshape(len(layers), -1).take(at, axis=1).T


_NEAR_A_BORDER = 3  # cells


class Trained(Algorithm[TrainedModel]):
    def fit(self, training: TrainingData, settings: Settings) -> TrainedModel:
        options = not self.is_relative(settings), settings[FEATURES] == "pretrained"
        model = training.cached(fit_model, int(settings.n_classes), *options)
        smoothness = settings.smoothness
        return model if smoothness is None else replace(model, smoothness=smoothness)

    def label(
        self, patch: Patch, model: TrainedModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return labelling.label_stack(patch.alone(), model, [seeds])[0]

    def label_linked(
        self, stack: Stack[Patch], model: TrainedModel, settings: Settings, seeds: Sequence[Seeds]
    ) -> list[np.ndarray]:
        return labelling.label_stack(stack, model, seeds)

    def costs(self, patch: Patch, model: TrainedModel, settings: Settings) -> np.ndarray:
        costs, shape = (
            patch.cached(labelling.cell_costs, model.ensemble),
            patch.leaders.data_weight.shape,
        )
        return np.stack([upsample_cells(layer, 2, (shape[0], shape[1])) for layer in costs])

    def confidence(
        self, patch: Patch, model: TrainedModel, settings: Settings, classes: np.ndarray
    ) -> np.ndarray:
        belief = softmax(-self.costs(patch, model, settings))
        rated = np.zeros(classes.shape, np.float32)
        for number, layer in enumerate(belief, 1):
            inside = classes == number
            rated += inside * layer * (1 + blur(inside, _NEAR_A_BORDER)) / 2
        return rated

    def overlap(self, model: TrainedModel, analysis: WaveletParameters) -> float:
        cells = RADIUS if model.ensemble.of_tokens is None else network.RADIUS
        return (cells + 4 * model.smoothness) * 2 * analysis.cell

    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> TrainedModel:
        return TrainedModel.from_arrays(n_classes, smoothness, arrays)

    def automatic_smoothness(
        self, training: TrainingData, model: TrainedModel, settings: Settings
    ) -> float:
        return labelling.DEFAULT_SMOOTHNESS

    def sees_contrast(self, settings: Settings) -> bool:
        return True

    def sees_brightness(self, settings: Settings) -> bool:
        return True

    def is_relative(self, settings: Settings) -> bool:
        return settings[INTENSITY] == "relative"


ALGORITHM = Trained()
