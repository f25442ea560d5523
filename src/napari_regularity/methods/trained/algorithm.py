"""The method `trained`, and how it is fitted to scribbles.

The constants were tuned with a simulated painter; see docs/accuracy/strokes.md.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from napari_regularity.estimation.leaders import leader_radius
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.features import network
from napari_regularity.features.multiscale import RADIUS, UNIT, FeatureKind
from napari_regularity.images.cells import blur, sample_cells, upsample_cells
from napari_regularity.methods.base import Algorithm, Arrays, Patch, Seeds, Stack, TrainingData
from napari_regularity.methods.options import INTENSITY
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.signature.gaussians import argmax_labels
from napari_regularity.methods.signature.model import fit_predictors
from napari_regularity.methods.trained import labelling
from napari_regularity.methods.trained.classifiers import (
    Forest,
    LinearClassifier,
    fit_forest,
    fit_linear,
    softmax,
)
from napari_regularity.methods.trained.examples import (
    Correction,
    LabelledModel,
    Place,
    PlaceExamples,
    Runs,
    cell_values,
    draw_anchors,
    drop_contradicted,
    random_cells,
    select_scribbled,
    take_cells,
)
from napari_regularity.methods.trained.model import (
    TOKEN_UNIT,
    BorderClassifiers,
    Ensemble,
    Examples,
    FeatureConfig,
    TrainedModel,
    patch_features,
)
from napari_regularity.progress import map_threads, stage
from napari_regularity.solvers.parallel import run_concurrently

MAX_LABELLED = 12  # places that one fit labels; the others only lend their examples

_MAX_EXAMPLES, _STORED_EXAMPLES = 2400, 480  # of all classes together
_BACKGROUND = 1500  # random cells, which stand for the images
_TREES, _LEAF = 14, 2
_FIRST_EFFORT, _LATER_EFFORT = 80_000, 40_000  # without anchors, and with them
_LEANING = 0.8
_INVERSE_PENALTY, _TOKEN_INVERSE_PENALTY = 0.1, 0.03
_FINE_EXAMPLES, _FINE_TREES, _FINE_LEAF = 4000, 4, 25
_BY_BREADTH, _BY_CERTAINTY = 0.35, 0.2  # the weights of two signs that a class is small
_FEW_STROKES = 3  # for each class in each image
_NEAR_A_BORDER = 3  # cells
_REGION_LOG_ODDS = 1.5  # for a class deep inside its region

# Painted cells for each class. Below the first, a result is too poor to be kept. Below the second,
# strokes that mostly agree with it are further first strokes, and no corrections. From the third
# on, even the strokes of a new class are corrections.
_POOR, _YOUNG, _GROWN, _AGREEING = 60, 95, 160, 0.7
# The trees of the previous model that each forest keeps, after corrections of these mean depths in
# cells. A deep one shows a large mistake, which may take a large step.
_DEPTHS, _KEPT_TREES = (4, 12), (8, 4)
_GROWTH_AT_ONCE, _GROWTH_OVER_TIME = 1.06, 1.25
# For each painted cell: as a rule, in a plane that gets its first paint, and in other places.
_ANCHORS, _ANCHORS_AT_FIRST, _ANCHORS_ELSEWHERE = 1.5, 4, 0.5
_MIN_PAINT, _MAX_ANCHORS = 200, 1500
_MOST_DROPPED = 0.5  # of a class's anchors


class _Fit(NamedTuple):
    """What the stages of one fit share. Classes count from 0, in the order of `labels`."""

    places: dict[Place, PlaceExamples]
    labels: tuple[int, ...]
    config: FeatureConfig
    scribbled: Examples
    background: np.ndarray
    random: np.random.Generator

    @property
    def kinds(self) -> tuple[FeatureKind, ...]:
        return next(iter(self.places.values())).kinds

    @property
    def known_planes(self) -> set[Hashable]:
        """The planes that had paint when the previous model was fitted."""
        return {place.plane for place in self.places if place.before}

    def classes(self, labels: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.searchsorted(self.labels, labels)


def fit_model(
    places: Sequence[Place],
    config: FeatureConfig,
    previous: LabelledModel | None = None,
    earlier: LabelledModel | None = None,
) -> LabelledModel | None:
    """Fit a model to the scribbles of some places, or return None if they have under two classes.

    The new scribbles correct the `previous` model. `earlier` is a model of other scribbles, whose
    stored examples are learned from too.
    """
    with stage(0, 0.5):
        found = map_threads(lambda place: place.examples(config), places)
    examples = {place: each for place, each in zip(places, found, strict=True) if each}
    painted = {int(label) for each in examples.values() for label in set(each.scribbled.classes)}
    labels = tuple(sorted({*painted, *(earlier.labels if earlier else ())}))
    if not examples or len(labels) < 2:
        return None if examples else earlier

    scribbled = select_scribbled([*examples.values()], _MAX_EXAMPLES // len(labels))
    if earlier:
        stored = earlier.model.examples
        scribbled += replace(stored, classes=np.take(earlier.labels, stored.classes))
    scribbled = replace(scribbled, classes=np.searchsorted(labels, scribbled.classes))
    count = -(-_BACKGROUND // len(examples))
    background = np.concatenate([each.background[:count] for each in examples.values()])
    # The seed changes as paint is added, so that the trees of successive models differ.
    random = np.random.default_rng(sum(each.n_cells for each in examples.values()))
    fit = _Fit(examples, labels, config, scribbled, background, random)
    with stage(0.5, 1):
        model = _fit_correction(fit, previous, earlier) if previous else None
        return LabelledModel(model or _fit_afresh(fit, earlier), labels)


def _fit_afresh(fit: _Fit, earlier: LabelledModel | None) -> TrainedModel:
    with stage(0, 0.3):
        ensemble = _fit_ensemble(fit, fit.scribbled.take(np.arange(0)), _TREES)
    places = _representative(fit, [*fit.places])
    with stage(0.3, 0.6):
        rarities = np.zeros(len(fit.labels)) if earlier else _rarities(fit, places, ensemble)
    with stage(0.6, 1):
        borders = _fit_borders(fit, places, ensemble, rarities, earlier)
    return _assemble(fit, ensemble, rarities, borders, earlier)


def _fit_correction(
    fit: _Fit, previous: LabelledModel, earlier: LabelledModel | None
) -> TrainedModel | None:
    """Fit the scribbles and anchors, or return None while the first strokes are being painted."""
    old = previous.model
    changed = [place for place in fit.places if place.scribbles != place.before]
    places, n_classes = _representative(fit, changed), len(fit.labels)
    if not places or not set(previous.labels) <= set(fit.labels):
        return None if places else old

    def compare(place: Place) -> tuple[np.ndarray, Correction]:
        seen = place.formerly or place
        regions = _regions(seen, place.before, previous.labels, old.ensemble, old.rarities)
        patch, now = place.load(place.scribbles)
        new = now if place.before is None else now * (now != place.load(place.before)[1])
        cell = 2 * patch.leaders.analysis.cell
        # In a plane that had no paint, the labels on show can be far from those regions.
        if place.plane not in fit.known_planes:
            shown = labelling.label_stack(seen.load(seen.scribbles)[0].alone(), old, [None])[0]
            cells = sample_cells(shown, cell)
            regions = np.where(cells, cells.astype(np.intp) - 1, regions)
        return regions, Correction.measure(new, cell, np.take(previous.labels, regions))

    with stage(0, 0.2):
        compared = dict(zip(places, map_threads(compare, places), strict=True))
    new_labels = np.concatenate([correction.labels for _, correction in compared.values()])
    depths = np.concatenate([correction.depths for _, correction in compared.values()])
    n_painted = sum(each.n_cells for each in fit.places.values())
    agrees = (depths == 0) | ~np.isin(new_labels, previous.labels)
    can_start_anew = not earlier and _have_every_class(fit, places)
    if can_start_anew and _are_first_strokes(fit, new_labels, agrees, n_painted):
        return None

    with stage(0.2, 0.6):
        anchors = _anchors(fit, previous, compared)
        is_same = previous.labels == fit.labels and not any(each.formerly for each in places)
        depth = depths.mean() if len(depths) else 0
        kept = round(float(np.interp(depth, _DEPTHS, _KEPT_TREES))) if is_same else 0
        ensemble = _fit_ensemble(fit, anchors, _TREES - kept)
        rarities = np.zeros(n_classes)
        if is_same:
            ensemble = ensemble.blended(old.ensemble, kept)
            rarities = old.rarities * kept / _TREES
    if is_same and not _needs_new_borders(n_painted - len(depths), n_painted):
        return _assemble(fit, ensemble, rarities, old.borders, earlier)
    with stage(0.6, 1):
        is_everywhere = len(places) == len(fit.places)
        borders = _fit_borders(
            fit, places, ensemble, rarities, earlier if is_everywhere else previous
        )
    return _assemble(fit, ensemble, rarities, borders, earlier)


def _have_every_class(fit: _Fit, places: Sequence[Place]) -> bool:
    """Return whether every class is painted in the planes of these places.

    If not, a fresh fit could take all that sets a plane apart, such as its light, for a class.
    """
    painted: dict[Hashable, set[int]] = {place.plane: set() for place in places}
    for place in fit.places:
        painted.get(place.plane, set()).update(place.scribbles.distinct)
    return all(labels >= set(fit.labels) for labels in painted.values())


def _are_first_strokes(fit: _Fit, labels: np.ndarray, agrees: np.ndarray, n_painted: int) -> bool:
    """Return whether cells that were newly painted with these labels are still no corrections."""
    usual = (n_painted - len(labels)) / len(fit.labels)
    enough = _YOUNG if agrees.sum() > _AGREEING * len(agrees) else _POOR
    # Many users paint one whole class after the other, so the latest class lags behind.
    classes, counts = np.unique(fit.classes(labels), return_counts=True)
    before = np.bincount(fit.scribbled.classes)[classes] - counts
    return usual < enough or (usual < _GROWN and before.max(initial=0) < enough)


def _needs_new_borders(before: int, now: int) -> bool:
    """Return whether the number of painted cells has grown much, at once or little by little."""
    first, last = np.log([max(before, 1), now]) // np.log(_GROWTH_OVER_TIME)
    return now > _GROWTH_AT_ONCE * before or bool(first != last)


def _anchors(
    fit: _Fit, previous: LabelledModel, compared: dict[Place, tuple[np.ndarray, Correction]]
) -> Examples:
    """Return cells of the previous result with its classes, except where it has been corrected."""
    old, classes = previous.model, fit.classes(previous.labels)
    anchors, corrected = [], []
    for place, (regions, correction) in compared.items():
        patch, seen = (each.load(place.scribbles)[0] for each in (place, place.formerly or place))
        costs = seen.cached(labelling.cell_costs, old.ensemble) + old.rarities[:, None, None]
        confidence = np.take_along_axis(softmax(-costs), regions[None], axis=0)[0]
        confidence *= patch_features(patch, fit.config).present
        n_painted = max(fit.places[place].n_cells, _MIN_PAINT / len(compared))
        is_new = place.plane not in fit.known_planes
        wanted = (_ANCHORS_AT_FIRST if is_new else _ANCHORS) * n_painted
        count = int(min(wanted, _MAX_ANCHORS / len(compared)))
        is_sparse = is_new or not _have_every_class(fit, [place])
        cells = draw_anchors(
            regions, confidence, correction, count, fit.random, everywhere=is_sparse
        )
        anchors.append(
            Examples(cell_values(patch, fit.config, cells), classes[regions.flat[cells]])
        )
        new = Examples(correction.cells, fit.classes(correction.labels)).thinned(_MIN_PAINT)
        corrected.append(replace(new, values=cell_values(patch, fit.config, new.values)))
    # To label the other places would take too long, so the classifiers alone speak for them.
    if others := [each for place, each in fit.places.items() if place not in compared]:
        n_painted = sum(each.n_cells for each in others)
        count = 1 + int(min(_ANCHORS_ELSEWHERE * n_painted, _MAX_ANCHORS) / len(others))
        values = np.concatenate([fit.random.choice(each.background, count) for each in others])
        costs = labelling.example_costs(values, old.ensemble) + old.rarities[:, None]
        anchors.append(Examples(values, classes[costs.argmin(axis=0)]))
    units = fit.background.std(axis=0) + 1
    # Among several images, a cell's nearest stroke is often just the one in its own image.
    most = _MOST_DROPPED if len({place.plane for place in fit.places}) > 1 else 1
    return drop_contradicted(
        Examples.concatenate(anchors), Examples.concatenate(corrected), fit.scribbled, units, most
    )


def _fit_ensemble(fit: _Fit, anchors: Examples, n_trees: int) -> Ensemble:
    """Fit forests that see different features, so that they err in different places."""
    scribbled, kinds = fit.scribbled, fit.kinds
    if (np.bincount(scribbled.classes) < 2 * _LEAF).any():  # or no leaf could hold such a class
        scribbled = sum([scribbled.thinned(1)] * 2 * _LEAF, scribbled)
    examples, of_strokes, of_anchors = (
        scribbled + anchors,
        scribbled.weights(),
        np.ones(len(anchors)),
    )
    weights = np.r_[of_strokes, of_anchors]
    plain = replace(examples, values=examples.values[:, : len(kinds)])
    leaning = plain + _leaning(fit, scribbled) + _leaning(fit, scribbled)
    leaning_weights = np.r_[of_strokes, 3 * of_anchors, of_strokes, of_strokes]
    guided = np.array([kind.group == "guided" for kind in kinds])
    small = np.array([kind.radius <= 1 and kind.scale <= 2 for kind in kinds])
    grow = partial(
        fit_forest,
        n_classes=len(fit.labels),
        n_trees=n_trees,
        min_samples_leaf=_LEAF,
        effort=_LATER_EFFORT if len(anchors) else _FIRST_EFFORT,
        seed=int(fit.random.integers(2**31)),
    )
    units = np.r_[fit.background[:, : len(kinds)], plain.values].std(axis=0) + 1e-3 * UNIT
    tasks: list[Callable[[], Forest | LinearClassifier]] = [
        partial(fit_linear, plain.values, plain.classes, weights, units, _INVERSE_PENALTY),
        partial(grow, leaning.values, leaning.classes, leaning_weights, np.flatnonzero(~guided)),
        *(
            partial(grow, plain.values, plain.classes, weights, np.flatnonzero(columns))
            for columns in (~guided, small, small | guided)
        ),
    ]
    linear, *forests = map_threads(lambda task: task(), tasks)
    assert isinstance(linear, LinearClassifier)
    of_tokens = None
    if fit.config.digest is not None:
        tokens = examples.values[:, len(kinds) :] / TOKEN_UNIT
        of_tokens = fit_linear(
            tokens, plain.classes, weights, np.array(2.0), _TOKEN_INVERSE_PENALTY
        )
    return Ensemble(
        fit.config, tuple(f for f in forests if isinstance(f, Forest)), linear, of_tokens
    )


def _leaning(fit: _Fit, examples: Examples) -> Examples:
    """Return the examples as if a border were near, with wide features mixed with random cells'.

    First strokes lie deep inside regions. Without this, a thin class would claim every border.
    """
    radii = np.array(
        [np.hypot(kind.radius, 0.375 * 2**kind.scale) for kind in fit.kinds], np.float32
    )
    distance = np.exp(fit.random.uniform(np.log(0.7), np.log(8), (len(examples), 1)))
    share = _LEANING * np.clip(1 - distance.astype(np.float32) / (2 * radii), 0, 1)
    others = fit.random.choice(fit.background, len(examples))[:, : len(radii)]
    values = (1 - share) * examples.values[:, : len(radii)] + share * others
    return replace(examples, values=values.astype(np.int16))


def _rarities(fit: _Fit, places: Sequence[Place], ensemble: Ensemble) -> np.ndarray:
    """Return the cost that each class pays for seeming small. It fades as strokes are added.

    A class is small if its examples are more alike than random cells are, and if the classifiers
    are sure of it in few places.
    """
    n_classes, kinds = len(fit.labels), enumerate(fit.kinds)
    columns = [n for n, kind in kinds if kind.group in ("colour", "energy") and kind.radius]
    units = fit.background[:, columns].std(axis=0) + 1e-3 * UNIT
    sample, background = fit.scribbled.thinned(40), fit.background[::3, columns] / units
    breadths = []
    for q in range(n_classes):
        members = sample.values[sample.classes == q][:, columns] / units
        nearer = cdist(members, background)[:, None] < cdist(members, members)[:, :, None]
        breadths.append(nearer.mean())

    def certainty(place: Place) -> np.ndarray:
        costs = place.load(place.scribbles)[0].cached(labelling.cell_costs, ensemble)
        return np.square(np.square(softmax(-costs[:, ::2, ::2]))).mean(axis=(1, 2))

    sure = np.mean(map_threads(certainty, places), axis=0)
    n_strokes = sum(each.n_strokes for each in fit.places.values())
    n_strokes_per_plane = n_strokes / len({place.plane for place in fit.places})
    rarities = -_BY_BREADTH * np.log(np.add(breadths, 0.01)) - _BY_CERTAINTY * np.log(sure + 0.01)
    return (rarities - rarities.min()) * min(1, _FEW_STROKES * n_classes / n_strokes_per_plane) ** 2


def _fit_borders(
    fit: _Fit,
    places: Sequence[Place],
    ensemble: Ensemble,
    rarities: np.ndarray,
    elsewhere: LabelledModel | None,
) -> BorderClassifiers:
    """Learn from the regions of some places, which reach up to the borders as strokes do not.

    The model `elsewhere` lends the examples of all other places.
    """
    all_regions = map_threads(
        lambda place: _regions(place, place.scribbles, fit.labels, ensemble, rarities), places
    )
    examples, images, cell_classes, n_classes = [], [], [], len(fit.labels)
    for place, regions in zip(places, all_regions, strict=True):
        patch, strokes = place.load(place.scribbles)[0], fit.places[place].fine
        features, present = patch_features(patch, fit.config), patch.leaders.present
        count = _FINE_EXAMPLES // (len(fit.places) if elsewhere else len(places))
        cells = random_cells(present, max(count, _FINE_EXAMPLES // MAX_LABELLED), fit.random)
        rows, columns = np.divmod(cells, present.shape[1])
        examples.append(
            Examples(take_cells(features.fine, cells), regions[rows // 2, columns // 2])
        )
        examples.append(replace(strokes, classes=fit.classes(strokes.classes)))
        images.append(features.grey)
        cell_classes.append((regions + 1).astype(np.uint8) * (features.present == 1))
    if elsewhere:
        known, before = fit.classes(elsewhere.labels), elsewhere.model.borders
        examples.append(replace(before.examples, classes=known[before.examples.classes]))
    fine = Examples.concatenate(examples)
    grow = partial(
        fit_forest,
        fine.values,
        fine.classes,
        fine.weights(0.5),
        np.arange(fine.values.shape[1]),
        n_classes=n_classes,
        n_trees=_FINE_TREES,
        min_samples_leaf=_FINE_LEAF,
    )
    regress = partial(fit_predictors, images, cell_classes, n_classes, orientation=True)
    forest, predictors = run_concurrently([grow, regress], images[0].shape)
    if elsewhere:
        predictors.weights[:, known] = before.predictors.weights
        predictors.variances[:, known] = before.predictors.variances
    return BorderClassifiers(forest, predictors, fine.thinned(2 * _STORED_EXAMPLES // n_classes))


def _regions(
    place: Place,
    scribbles: Runs | None,
    labels: Sequence[int],
    ensemble: Ensemble,
    rarities: np.ndarray,
) -> np.ndarray:
    """Return the class of each cell of a place, as a position in `labels`."""
    patch, painted = place.load(scribbles or place.scribbles)
    seeds = None
    if scribbles:
        numbers = np.zeros(256, np.uint8)
        numbers[list(labels)] = np.arange(1, len(labels) + 1)
        seeds = numbers.take(painted)
    arguments = ensemble, rarities, labelling.DEFAULT_SMOOTHNESS, [seeds]
    partition = patch.alone().cached(labelling.solve_regions, *arguments)
    return argmax_labels(partition.shares[0]).astype(np.intp) - 1


def _representative(fit: _Fit, places: Sequence[Place]) -> list[Place]:
    """Choose at most `MAX_LABELLED` places: for each class in turn, one with the most of it."""
    counts = {p: np.bincount(fit.places[p].scribbled.classes, minlength=256) for p in places}
    by_class = [
        sorted((p for p in places if counts[p][label]), key=lambda p: -counts[p][label])
        for label in fit.labels
    ]
    in_turn = dict.fromkeys(filter(None, chain(*zip_longest(*by_class))))
    return list(islice(in_turn, MAX_LABELLED))


def _assemble(
    fit: _Fit,
    ensemble: Ensemble,
    rarities: np.ndarray,
    borders: BorderClassifiers,
    earlier: LabelledModel | None,
) -> TrainedModel:
    ranges = [each.colours for each in fit.places.values()]
    colours = np.concatenate([*ranges, earlier.model.colours] if earlier else ranges)
    return TrainedModel(
        n_classes=len(fit.labels),
        smoothness=labelling.DEFAULT_SMOOTHNESS,
        ensemble=ensemble,
        rarities=rarities,
        borders=borders,
        examples=fit.scribbled.thinned(_STORED_EXAMPLES // len(fit.labels)),
        colours=np.array([colours.min(axis=0), colours.max(axis=0)]),
    )


class Trained(Algorithm[TrainedModel]):
    """An ensemble of classifiers of the painted cells, regularized by the Potts model."""

    def fit(self, training: TrainingData, settings: Settings) -> TrainedModel:
        """Refuse an image without scribbles. With them, the pipeline calls `fit_model`."""
        raise ValueError(
            "trained learns from strokes. Paint one in each kind of texture, each with its own "
            "label, and give them as scribbles."
        )

    def label(
        self, patch: Patch, model: TrainedModel, settings: Settings, seeds: Seeds
    ) -> np.ndarray:
        return labelling.label_stack(patch.alone(), model, [seeds])[0]

    def label_linked(
        self, stack: Stack[Patch], model: TrainedModel, settings: Settings, seeds: Sequence[Seeds]
    ) -> list[np.ndarray]:
        return labelling.label_stack(stack, model, seeds)

    def costs(self, patch: Patch, model: TrainedModel, settings: Settings) -> np.ndarray:
        costs = patch.cached(labelling.cell_costs, model.ensemble)
        shape = patch.leaders.data_weight.shape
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

    def probabilities(self, patch: Patch, model: TrainedModel, classes: np.ndarray) -> np.ndarray:
        """Weigh the classifiers' odds with the share that each class has of the surroundings."""
        costs = patch.cached(labelling.cell_costs, model.ensemble)
        scores = np.stack(
            [upsample_cells(-layer, 2, (classes.shape[0], classes.shape[1])) for layer in costs]
        )
        for number, layer in enumerate(scores, 1):
            layer += _REGION_LOG_ODDS * blur(classes == number, _NEAR_A_BORDER)
        return softmax(scores)

    def overlap(self, model: TrainedModel, analysis: WaveletParameters) -> float:
        cells = RADIUS if model.ensemble.of_tokens is None else network.RADIUS
        # A light smoothing reaches only cells whose features are still all but exact.
        cells += round(4 * max(0, model.smoothness - 1))
        # The features do not build on the leaders, so the two reaches do not add up.
        return cells * 2 * analysis.cell - leader_radius(analysis)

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
