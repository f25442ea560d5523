"""Extremely randomized trees and logistic regression, stored as plain arrays."""

import warnings
from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.methods.base import Arrays
from napari_regularity.progress import checkpoint

_LEAF_TOTAL = 255  # a leaf's shares add up to about this
_CELLS_PER_BATCH = (
    512  # cells that go through all trees together, which keeps their features in cache
)
_MAX_STEPS = 40  # of the logistic regression


@dataclass(frozen=True, eq=False)
class Forest:
    """Decision trees as one list of nodes, in which a node's lower child comes right after it."""

    roots: np.ndarray
    features: np.ndarray  # -1 for a leaf
    thresholds: np.ndarray
    upper: np.ndarray  # the other child, or for a leaf its row in `shares`
    shares: np.ndarray  # (leaves, classes)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the fields, with `prefix` before their names."""
        return {f"{prefix}.{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str, n_features: int, n_classes: int) -> "Forest":
        """Rebuild a forest, checking every index, since the kernel follows them blindly."""
        fields = [arrays[f"{prefix}.{name}"] for name in cls.__annotations__]
        is_plain = all(p.dtype.kind == "i" and p.size and abs(p).max() < 2**31 for p in fields)
        roots, features, thresholds, upper, shares = fields
        if is_plain and roots.ndim == features.ndim == 1 and shares.shape[1:] == (n_classes,):
            count, splits = len(features), features >= 0
            if (
                thresholds.shape == upper.shape == (count,)
                and len(roots) <= min(count, 1024)
                and 0 <= roots.min() <= roots.max() < count
                and features.max() < n_features
                and shares.min() >= 0
                and (np.where(splits, np.arange(count) + 1, 0) <= upper).all()
                and (upper < np.where(splits, count, len(shares))).all()
            ):
                return cls(*(field.astype(np.int32) for field in fields))
        raise ValueError("The trees of its classes are damaged. Save them again.")

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """Predict (classes, ...) probabilities from int16 (features, ...) values."""
        flat = values.reshape(len(values), -1)
        votes = np.zeros((flat.shape[1], self.shares.shape[1]), np.int32)
        _vote(flat, self.roots, self.features, self.thresholds, self.upper, self.shares, votes)
        checkpoint()
        scale = np.float32(1 / (_LEAF_TOTAL * len(self.roots)))
        return np.multiply(votes.T, scale, dtype=np.float32, order="C").reshape(
            -1, *values.shape[1:]
        )


def fit_forest(
    examples: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    *,
    n_classes: int,
    n_trees: int,
    min_samples_leaf: int,
    max_features: str | None = "sqrt",
) -> Forest:
    """Fit extremely randomized trees (Geurts, Ernst and Wehenkel 2006) with a fixed seed.

    `examples` is (examples, features), of which only `columns` are used. `classes` count from 0.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    values = np.asfortranarray(examples[:, columns], np.float32)
    random, nodes, leaves = np.random.RandomState(0), 0, 0
    # Least squares on these is Gini's criterion, and spares the checks of a classifier.
    targets, trees = np.eye(n_classes)[classes], []
    # Tree by tree: the checks and the job queue of scikit-learn's forest take ten times as long.
    with config_context(skip_parameter_validation=True):
        for _ in range(n_trees):
            fitted = ExtraTreeRegressor(
                min_samples_leaf=min_samples_leaf, max_features=max_features, random_state=random
            ).fit(values, targets, sample_weight=weights, check_input=False)
            tree = fitted.tree_
            is_leaf = tree.children_left < 0
            shares = tree.value[is_leaf, :, 0]
            trees.append(
                (
                    [nodes],
                    np.where(is_leaf, -1, columns[np.maximum(tree.feature, 0)]),
                    np.floor(tree.threshold) * ~is_leaf,
                    np.where(is_leaf, leaves + is_leaf.cumsum() - 1, nodes + tree.children_right),
                    np.rint(_LEAF_TOTAL * shares),
                )
            )
            nodes, leaves = nodes + len(is_leaf), leaves + len(shares)
    checkpoint()
    return Forest(*(np.concatenate(field).astype(np.int32) for field in zip(*trees, strict=True)))


@kernel
def _vote(
    values: np.ndarray,
    roots: np.ndarray,
    features: np.ndarray,
    thresholds: np.ndarray,
    upper: np.ndarray,
    shares: np.ndarray,
    votes: np.ndarray,
) -> None:
    for start in range(0, len(votes), _CELLS_PER_BATCH):
        for root in roots:
            for cell in range(
                np.uint64(start), np.uint64(min(start + _CELLS_PER_BATCH, len(votes)))
            ):
                node = np.uint64(root)
                while features[node] >= 0:
                    is_low = values[np.uint64(features[node]), cell] <= thresholds[node]
                    node = node + np.uint64(1) if is_low else np.uint64(upper[node])
                leaf = np.uint64(upper[node])
                for q in range(shares.shape[1]):
                    votes[cell, q] += shares[leaf, q]


@dataclass(frozen=True, eq=False)
class LinearClassifier:
    """A multinomial logistic regression."""

    weights: np.ndarray  # (classes, 1 + features): the intercept, then the slopes

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Predict (classes, ...) log-odds from (features, ...) values."""
        flat, weights = values.reshape(len(values), -1), self.weights.astype(np.float32)
        scores = np.repeat(weights[:, :1], flat.shape[1], axis=1)
        if flat.dtype == np.int16:
            _add_products(np.ascontiguousarray(weights[:, 1:]), flat, scores)
        else:
            scores += weights[:, 1:] @ flat.astype(np.float32)
        return scores.reshape(-1, *values.shape[1:])


def fit_linear(
    examples: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    inverse_penalty: float,
) -> LinearClassifier:
    """Fit a logistic regression to the features divided by `units`.

    `inverse_penalty` is scikit-learn's C. Every class from 0 up must have an example.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    centre = np.average(examples, axis=0, weights=weights)
    fitted = LogisticRegression(max_iter=_MAX_STEPS, tol=2e-3)
    # scikit-learn 1.10 replaces C by its inverse, alpha.
    has_alpha = "alpha" in fitted.get_params()
    fitted.set_params(**{"alpha": 1 / inverse_penalty} if has_alpha else {"C": inverse_penalty})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted.fit((examples - centre) / units, classes, sample_weight=weights)
    slopes = fitted.coef_ / units
    coefficients = np.c_[fitted.intercept_ - slopes @ centre, slopes]
    return LinearClassifier(
        np.r_[0 * coefficients, coefficients] if len(coefficients) == 1 else coefficients
    )


def softmax(scores: np.ndarray) -> np.ndarray:
    """Convert log-odds to probabilities along the first axis."""
    odds = np.exp(np.maximum(scores - scores.max(axis=0), np.float32(-30)))
    return odds / odds.sum(axis=0)


@kernel
def _add_products(weights: np.ndarray, values: np.ndarray, scores: np.ndarray) -> None:
    for feature in range(len(values)):
        for q in range(len(weights)):
            weight = weights[q, feature]
            for cell in range(values.shape[1]):
                scores[q, cell] += weight * np.float32(values[feature, cell])
