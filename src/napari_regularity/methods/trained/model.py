"""The model of `trained`, and the features that it is fitted on."""

from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.features import network
from napari_regularity.features.multiscale import VERSION, MultiscaleFeatures, multiscale_features
from napari_regularity.features.signature import sampling_step
from napari_regularity.images.pixels import Exposure
from napari_regularity.methods.base import Arrays, Model, Patch
from napari_regularity.methods.signature.model import Predictors
from napari_regularity.methods.trained.classifiers import Forest, LinearClassifier

_N_FORESTS = 4


@dataclass(frozen=True, eq=False)
class Examples:
    values: np.ndarray  # int16 (examples, features)
    classes: np.ndarray  # from 0

    def __add__(self, other: "Examples") -> "Examples":
        return Examples(np.r_[self.values, other.values], np.r_[self.classes, other.classes])

    def thinned(self, most: int) -> "Examples":
        """At most `most` of each class, evenly spread."""
        kept = []
        for q in np.unique(self.classes):
            own = np.flatnonzero(self.classes == q)
            kept.append(own[np.linspace(0, len(own) - 1, min(most, len(own))).astype(int)])
        return Examples(self.values[np.concatenate(kept)], self.classes[np.concatenate(kept)])

    def weights(self, balance: float = 1.0) -> np.ndarray:
        """With a `balance` of 1, all classes weigh the same."""
        weights = np.bincount(self.classes)[self.classes] ** -float(balance)
        return weights / weights.mean()


@dataclass(frozen=True, eq=False)
class FeatureConfig:
    """All that decides the features of an image."""

    scale: Exposure | None  # of colour, if it is absolute
    digest: bytes | None  # of the network's weights, if it is used
    keeps_hue: bool  # relative colour takes one centre for all channels


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The classifiers of cells."""

    feature_config: FeatureConfig
    forests: tuple[Forest, ...]
    linear: LinearClassifier
    of_tokens: LinearClassifier | None


@dataclass(frozen=True, eq=False)
class BorderClassifiers:
    """The classifiers of what is too small for a cell, learned from the regions that it found."""

    forest: Forest
    predictors: Predictors
    examples: Examples


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel(Model):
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
        ensemble, borders, feature_config = (
            self.ensemble,
            self.borders,
            self.ensemble.feature_config,
        )
        arrays = {
            "features": np.array(VERSION),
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
        def take(name: str, *shape: int) -> np.ndarray:
            """-1 stands for any length."""
            values = arrays[name]
            lengths = zip(shape, values.shape, strict=False)
            fits = values.ndim == len(shape) and all(n in (-1, own) for n, own in lengths)
            if not (fits and values.size and np.isfinite(values).all()):
                raise ValueError(f"The {name} of its classes are damaged. Save them again.")
            return values

        def examples(name: str, width: int) -> Examples:
            rows = take(name, -1, width)
            if not np.isin(rows[:, 0], range(n_classes)).all():
                raise ValueError(f"The {name} of its classes are damaged. Save them again.")
            return Examples(rows[:, 1:].astype(np.int16), rows[:, 0].astype(np.intp))

        if take("features") != VERSION:
            raise ValueError("Its classes use newer features. Update napari-regularity.")
        linear, fine = (
            LinearClassifier(take("linear", n_classes, -1)),
            examples("borders.examples", -1),
        )
        width, has_tokens = linear.weights.shape[1] - 1, "sha256" in arrays
        feature_config = FeatureConfig(
            Exposure(*take("exposure", 4, -1)) if "exposure" in arrays else None,
            bytes(take("sha256", 32).astype(np.uint8)) if has_tokens else None,
            bool(take("keeps_hue")),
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


_ENOUGH_PAINT = 0.2  # of a cell; a line one pixel wide covers a quarter
_ALIKE = 4  # the ratio of the spans of channels that were measured on one scale


def make_feature_config(exposure: Exposure, absolute: bool, pretrained: bool) -> FeatureConfig:
    """For images like the one with this exposure."""
    is_colour = len(exposure.span) >= 3 and exposure.span.max() < _ALIKE * exposure.span.min()
    overlap = exposure.low.max() < exposure.high.min() + exposure.span.max()
    digest = network.load_network().digest if pretrained else None
    return FeatureConfig(exposure if absolute else None, digest, bool(is_colour and overlap))


def patch_features(patch: Patch, feature_config: FeatureConfig) -> MultiscaleFeatures:
    scale = (
        None
        if feature_config.scale is None
        else np.array(list(vars(feature_config.scale).values()))
    )
    return patch.cached(_features, scale, feature_config.keeps_hue)


def patch_tokens(patch: Patch, feature_config: FeatureConfig) -> np.ndarray:
    if network.load_network().digest != feature_config.digest:
        raise ValueError(
            f"These classes were learned with other weights of {network.NAME}, whose SHA-256 is "
            f"{(feature_config.digest or b'').hex()}. Name a folder with those in the "
            f"environment variable {network.FOLDER_VARIABLE}, or learn the classes again."
        )
    return patch.cached(_tokens)


def patch_token_offset(patch: Patch) -> tuple[int, int]:
    return network.token_offset(patch.corner, sampling_step(patch.leaders.analysis.scales))


def scribbled_cells(seeds: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat index and the class, from 0, of each painted cell. Every class gets at least one."""
    at = np.flatnonzero(seeds)
    rows, columns = np.divmod(at, seeds.shape[1])
    cells = rows // size * -(-seeds.shape[1] // size) + columns // size
    keys, counts = np.unique(cells * 256 + seeds.ravel()[at] - 1, return_counts=True)
    cells, classes = np.divmod(keys, 256)
    most = np.zeros(256, int)
    np.maximum.at(most, classes, counts)
    kept = np.flatnonzero(counts >= np.minimum(_ENOUGH_PAINT * size**2, most[classes]))
    kept = kept[np.argsort(counts[kept], kind="stable")]  # where two share a cell, the last wins
    return cells[kept], classes[kept]


def _features(patch: Patch, scale: np.ndarray | None, keeps_hue: bool) -> MultiscaleFeatures:
    if scale is not None and scale.shape[1] != len(patch.plane.values):
        raise ValueError("The saved classes are damaged: their channels do not add up.")
    step, own = sampling_step(patch.leaders.analysis.scales), patch.exposure
    of_colour = _by_range(own, keeps_hue) if scale is None else Exposure(*scale)
    return multiscale_features(patch.plane, step, own, of_colour)


def _by_range(own: Exposure, keeps_hue: bool) -> Exposure:
    """The median would move with the classes' shares, which are what is to be measured."""
    middle = (own.low + own.high) / 2
    return replace(own, centre=np.full_like(middle, middle.mean()) if keeps_hue else middle)


def _tokens(patch: Patch) -> np.ndarray:
    step = sampling_step(patch.leaders.analysis.scales)
    return network.compute_tokens(patch.plane, step, patch.exposure, patch.corner)
