"""What `trained` learns."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.features import network, scaling
from napari_regularity.images.exposure import Exposure
from napari_regularity.methods.base import Arrays, Model
from napari_regularity.methods.signature.predictors import Predictors
from napari_regularity.methods.trained.forest import Forest
from napari_regularity.methods.trained.linear import Linear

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
class Sight:
    """All that decides the features of an image."""

    scale: Exposure | None  # of colour, if it is absolute
    digest: bytes | None  # of the network's weights, if it is used
    keeps_hue: bool  # relative colour takes one centre for all channels


@dataclass(frozen=True, eq=False)
class Jury:
    """The classifiers of cells."""

    sight: Sight
    forests: tuple[Forest, ...]
    linear: Linear
    of_tokens: Linear | None


@dataclass(frozen=True, eq=False)
class Borders:
    """The classifiers of what is too small for a cell, learned from the regions that it found."""

    forest: Forest
    predictors: Predictors
    examples: Examples


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel(Model):
    jury: Jury
    rarities: np.ndarray  # nats added to each class's cost
    borders: Borders
    examples: Examples  # some of those painted, with any tokens last, for later strokes to add to
    colours: np.ndarray  # (2, colours): the least and the most that was painted

    @property
    def needs(self) -> dict[str, str]:
        digest = self.jury.sight.digest
        return {} if digest is None else {"network": network.NAME, "sha256": digest.hex()}

    def to_arrays(self) -> dict[str, np.ndarray]:
        jury, borders, sight = self.jury, self.borders, self.jury.sight
        arrays = {
            "features": np.array(scaling.VERSION),
            "linear": jury.linear.weights,
            "keeps_hue": np.array(int(sight.keeps_hue)),
            "rarities": self.rarities,
            "colours": self.colours,
            "examples": np.c_[self.examples.classes, self.examples.values],
            "borders.examples": np.c_[borders.examples.classes, borders.examples.values],
            "borders.weights": borders.predictors.weights,
            "borders.variances": borders.predictors.variances,
        } | borders.forest.to_arrays("borders")
        for number, forest in enumerate(jury.forests):
            arrays |= forest.to_arrays(f"forest{number}")
        if sight.scale is not None:
            arrays["exposure"] = np.array(list(vars(sight.scale).values()))
        if sight.digest is not None and jury.of_tokens is not None:
            arrays |= {"sha256": np.array(list(sight.digest)), "tokens": jury.of_tokens.weights}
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

        if take("features") != scaling.VERSION:
            raise ValueError("Its classes use newer features. Update napari-regularity.")
        linear, fine = Linear(take("linear", n_classes, -1)), examples("borders.examples", -1)
        width, has_tokens = linear.weights.shape[1] - 1, "sha256" in arrays
        sight = Sight(
            Exposure(*take("exposure", 4, -1)) if "exposure" in arrays else None,
            bytes(take("sha256", 32).astype(np.uint8)) if has_tokens else None,
            bool(take("keeps_hue")),
        )
        names = (f"forest{number}" for number in range(_N_FORESTS))
        forests = tuple(Forest.from_arrays(arrays, name, width, n_classes) for name in names)
        of_tokens = Linear(take("tokens", n_classes, 1 + network.DEPTH)) if has_tokens else None
        predictors = Predictors(
            take("borders.weights", 1, n_classes, 12),
            np.maximum(take("borders.variances", 1, n_classes), 1e-9),
        )
        of_fine = Forest.from_arrays(arrays, "borders", fine.values.shape[1], n_classes)
        return cls(
            n_classes=n_classes,
            smoothness=smoothness,
            jury=Jury(sight, forests, linear, of_tokens),
            rarities=take("rarities", n_classes),
            borders=Borders(of_fine, predictors, fine),
            examples=examples("examples", 1 + width + has_tokens * network.DEPTH),
            colours=take("colours", 2, fine.values.shape[1] // 2 - 1),
        )
