"""The model of `trained`, and the features that it is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.features import network
from napari_regularity.features.multiscale import VERSION, MultiscaleFeatures, multiscale_features
from napari_regularity.features.signature import sampling_step
from napari_regularity.images.pixels import Exposure
from napari_regularity.methods.base import Arrays, Model, Patch
from napari_regularity.methods.signature.model import Predictors
from napari_regularity.methods.trained.classifiers import Forest, LinearClassifier

TOKEN_UNIT = 256  # examples store tokens as int16, multiplied by this
_N_FORESTS = 4
_ENOUGH_PAINT = 0.2  # of a cell; a line one pixel wide covers a quarter
_MAX_SPAN_RATIO = 4  # between channels that were measured on one scale


@dataclass(frozen=True, eq=False)
class Examples:
    """The features and classes of some cells."""

    values: np.ndarray  # int16 (examples, features)
    classes: np.ndarray  # from 0

    def __len__(self) -> int:
        return len(self.classes)

    def __add__(self, other: "Examples") -> "Examples":
        return Examples.concatenate([self, other])

    @classmethod
    def concatenate(cls, parts: Sequence["Examples"]) -> "Examples":
        """Join several sets of examples."""
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.concatenate([part.classes for part in parts]))

    def take(self, indices: np.ndarray) -> "Examples":
        """Return the examples at these indices."""
        return Examples(self.values[indices], self.classes[indices])

    def thinned(self, limit: int) -> "Examples":
        """Return at most `limit` examples of each class, evenly spread."""
        indices = [np.arange(0)]
        for q in np.unique(self.classes):
            members = np.flatnonzero(self.classes == q)
            steps = np.linspace(0, len(members) - 1, min(limit, len(members)))
            indices.append(members[steps.astype(int)])
        return self.take(np.concatenate(indices))

    def weights(self, balance: float = 1.0) -> np.ndarray:
        """Return weights with a mean of 1. With a `balance` of 1, all classes weigh the same."""
        weights = np.bincount(self.classes)[self.classes] ** -float(balance)
        return weights / weights.mean()


@dataclass(frozen=True, eq=False)
class FeatureConfig:
    """The choices that, with an image, decide its features."""

    scale: Exposure | None  # of colour, if it is absolute
    digest: bytes | None  # of the network's weights, if it is used
    keeps_hue: bool  # relative colour takes one centre for all channels
    version: int = VERSION

    @property
    def key(self) -> tuple[np.ndarray | None, bytes | None, bool, int]:
        """The fields as values that a cache can compare."""
        scale = None if self.scale is None else np.array(list(vars(self.scale).values()))
        return scale, self.digest, self.keeps_hue, self.version


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The classifiers of cells, whose log probabilities are averaged."""

    feature_config: FeatureConfig
    forests: tuple[Forest, ...]
    linear: LinearClassifier
    of_tokens: LinearClassifier | None

    def blended(self, other: "Ensemble", n_trees: int) -> "Ensemble":
        """Add `n_trees` of each forest of another ensemble, and as much of its linear parts."""
        share = n_trees / (n_trees + len(self.forests[0].roots))
        pairs = zip(self.forests, other.forests, strict=True)
        return Ensemble(
            self.feature_config,
            tuple(forest.extended(older, n_trees) for forest, older in pairs),
            self.linear.blended(other.linear, share),
            self.of_tokens and other.of_tokens and self.of_tokens.blended(other.of_tokens, share),
        )


@dataclass(frozen=True, eq=False)
class BorderClassifiers:
    """The classifiers of detail that is smaller than a cell, learned from the regions."""

    forest: Forest
    predictors: Predictors
    examples: Examples


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel(Model):
    """The classifiers that `trained` has fitted, with some of their examples."""

    ensemble: Ensemble
    rarities: np.ndarray  # nats added to each class's cost
    borders: BorderClassifiers
    examples: Examples  # some of those painted, with any tokens last, for later strokes to add to
    colours: np.ndarray  # (2, colours): the least and the most that was painted

    @property
    def needs(self) -> dict[str, str]:
        digest = self.ensemble.feature_config.digest
        return {} if digest is None else {"network": network.NAME, "sha256": digest.hex()}

    def to_arrays(self) -> dict[str, np.ndarray]:
        ensemble, borders = self.ensemble, self.borders
        feature_config = ensemble.feature_config
        arrays = {
            "features": np.array(feature_config.version),
            "linear": ensemble.linear.weights,
            "keeps_hue": np.array(int(feature_config.keeps_hue)),
            "rarities": self.rarities,
            "colours": self.colours,
            "examples": np.c_[self.examples.classes, self.examples.values],
            "borders.examples": np.c_[borders.examples.classes, borders.examples.values],
            "borders.weights": borders.predictors.weights,
            "borders.variances": borders.predictors.variances,
        } | borders.forest.to_arrays("borders")
        for number, forest in enumerate(ensemble.forests):
            arrays |= forest.to_arrays(f"forest{number}")
        if feature_config.scale is not None:
            arrays["exposure"] = np.array(list(vars(feature_config.scale).values()))
        if feature_config.digest is not None and ensemble.of_tokens is not None:
            arrays |= {
                "sha256": np.array(list(feature_config.digest)),
                "tokens": ensemble.of_tokens.weights,
            }
        return arrays

    @classmethod
    def from_arrays(cls, n_classes: int, smoothness: float, arrays: Arrays) -> "TrainedModel":
        """Check the arrays of `to_arrays`, and rebuild the model from them."""

        def take(name: str, *shape: int) -> np.ndarray:
            """Return an array of this shape, in which -1 stands for any length."""
            values = arrays[name]
            lengths = zip(shape, values.shape, strict=False)
            fits = values.ndim == len(shape) and all(n in (-1, length) for n, length in lengths)
            if not (fits and values.size and np.isfinite(values).all()):
                raise ValueError(f"The {name} of its classes are damaged. Save them again.")
            return values

        def examples(name: str, width: int) -> Examples:
            rows = take(name, -1, width)
            if not np.isin(rows[:, 0], range(n_classes)).all():
                raise ValueError(f"The {name} of its classes are damaged. Save them again.")
            return Examples(rows[:, 1:].astype(np.int16), rows[:, 0].astype(np.intp))

        if take("features") not in range(1, VERSION + 1):
            raise ValueError("Its classes use newer features. Update napari-regularity.")
        linear = LinearClassifier(take("linear", n_classes, -1))
        fine = examples("borders.examples", -1)
        width, has_tokens = linear.weights.shape[1] - 1, "sha256" in arrays
        feature_config = FeatureConfig(
            Exposure(*take("exposure", 4, -1)) if "exposure" in arrays else None,
            bytes(take("sha256", 32).astype(np.uint8)) if has_tokens else None,
            bool(take("keeps_hue")),
            int(take("features")),
        )
        names = (f"forest{number}" for number in range(_N_FORESTS))
        forests = tuple(Forest.from_arrays(arrays, name, width, n_classes) for name in names)
        of_tokens = (
            LinearClassifier(take("tokens", n_classes, 1 + network.DEPTH)) if has_tokens else None
        )
        predictors = Predictors(
            take("borders.weights", 1, n_classes, 12),
            np.maximum(take("borders.variances", 1, n_classes), 1e-9),
        )
        of_fine = Forest.from_arrays(arrays, "borders", fine.values.shape[1], n_classes)
        return cls(
            n_classes=n_classes,
            smoothness=smoothness,
            ensemble=Ensemble(feature_config, forests, linear, of_tokens),
            rarities=take("rarities", n_classes),
            borders=BorderClassifiers(of_fine, predictors, fine),
            examples=examples("examples", 1 + width + has_tokens * network.DEPTH),
            colours=take("colours", 2, fine.values.shape[1] // 2 - 1),
        )


def make_feature_config(exposure: Exposure, absolute: bool, pretrained: bool) -> FeatureConfig:
    """Choose the features for images like one with this exposure."""
    is_colour = (
        len(exposure.span) >= 3 and exposure.span.max() < _MAX_SPAN_RATIO * exposure.span.min()
    )
    overlap = exposure.low.max() < exposure.high.min() + exposure.span.max()
    digest = network.load_network().digest if pretrained else None
    return FeatureConfig(exposure if absolute else None, digest, bool(is_colour and overlap))


def patch_features(patch: Patch, feature_config: FeatureConfig) -> MultiscaleFeatures:
    """Return the features of a patch, which it keeps."""
    scale, _, keeps_hue, version = feature_config.key
    return patch.cached(_features, scale, keeps_hue, version)


def patch_tokens(patch: Patch, feature_config: FeatureConfig) -> np.ndarray:
    """Return the network's tokens of a patch, or refuse weights other than the model's."""
    if network.load_network().digest != feature_config.digest:
        raise ValueError(
            f"These classes were learned with other weights of {network.NAME}, whose SHA-256 is "
            f"{(feature_config.digest or b'').hex()}. Name a folder with those in the "
            f"environment variable {network.FOLDER_VARIABLE}, or learn the classes again."
        )
    return patch.cached(_tokens)


def patch_token_offset(patch: Patch) -> tuple[int, int]:
    """Return how many cells before the patch its first token starts."""
    return network.token_offset(patch.corner, sampling_step(patch.leaders.analysis.scales))


def scribbled_cells(seeds: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat index and the class, from 0, of each painted cell of `size` pixels.

    Every painted class gets at least one cell.
    """
    pixels = np.flatnonzero(seeds != 0)  # far quicker for booleans
    rows, columns = np.divmod(pixels, seeds.shape[1])
    cells = rows // size * -(-seeds.shape[1] // size) + columns // size
    keys, counts = np.unique(cells * 256 + seeds.ravel()[pixels] - 1, return_counts=True)
    cells, classes = np.divmod(keys, 256)
    largest = np.zeros(256, int)
    np.maximum.at(largest, classes, counts)
    chosen = np.flatnonzero(counts >= np.minimum(_ENOUGH_PAINT * size**2, largest[classes]))
    chosen = chosen[
        np.argsort(counts[chosen], kind="stable")
    ]  # where two share a cell, the last wins
    return cells[chosen], classes[chosen]


def _features(
    patch: Patch, scale: np.ndarray | None, keeps_hue: bool, version: int
) -> MultiscaleFeatures:
    if scale is not None and scale.shape[1] != len(patch.plane.values):
        raise ValueError("The saved classes are damaged: their channels do not add up.")
    step, exposure = sampling_step(patch.leaders.analysis.scales), patch.exposure
    of_colour = _by_range(exposure, keeps_hue) if scale is None else Exposure(*scale)
    return multiscale_features(patch.plane, step, exposure, of_colour, version)


def _by_range(exposure: Exposure, keeps_hue: bool) -> Exposure:
    """Centre an exposure on its range, since the median moves with the shares to be measured."""
    middle = (exposure.low + exposure.high) / 2
    return replace(exposure, centre=np.full_like(middle, middle.mean()) if keeps_hue else middle)


def _tokens(patch: Patch) -> np.ndarray:
    step = sampling_step(patch.leaders.analysis.scales)
    return network.compute_tokens(patch.plane, step, patch.exposure, patch.corner)
