"""Extremely randomized trees and logistic regression, stored as plain arrays."""

import warnings
from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.methods.base import Arrays
from napari_regularity.progress import checkpoint

_LEAF_TOTAL = 255  # a leaf's shares add up to about this
_MAX_TREES = 256  # whose votes add up within 16 bits
_CELLS_PER_BATCH = 4096  # go through all trees together, which keeps their features in the cache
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
                and len(roots) <= min(count, _MAX_TREES)
                and 0 <= roots.min() <= roots.max() < count
                and features.max() < n_features
                and 0 <= shares.min() <= shares.max() <= _LEAF_TOTAL
                and (np.where(splits, np.arange(count) + 1, 0) <= upper).all()
                and (upper < np.where(splits, count, len(shares))).all()
            ):
                return cls(*(field.astype(np.int32) for field in fields))
        raise ValueError("The trees of its classes are damaged. Save them again.")

    def extended(self, other: "Forest", n_trees: int) -> "Forest":
        """Return this forest with the first `n_trees` of another after its own."""
        end = [*other.roots, len(other.features)][min(n_trees, len(other.roots))]
        is_leaf, upper = other.features[:end] < 0, other.upper[:end]
        added = (
            other.roots[:n_trees] + len(self.features),
            other.features[:end],
            other.thresholds[:end],
            upper + np.where(is_leaf, len(self.shares), len(self.features)),
            other.shares[: upper[is_leaf].max() + 1],
        )
        fields = zip(vars(self).values(), added, strict=True)
        return Forest(*(np.concatenate(field).astype(np.int32) for field in fields))

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """Predict (classes, ...) probabilities from int16 (features, ...) values."""
        flat, n_classes = values.reshape(len(values), -1), self.shares.shape[1]
        # Four classes share a 64-bit word, so that one addition counts the votes for all four.
        padded = np.pad(self.shares, [(0, 0), (0, -n_classes % 4)]).astype(np.uint16, order="C")
        packed = np.ascontiguousarray(padded.view(np.uint64).T)
        votes = np.zeros((len(packed), flat.shape[1]), np.uint64)
        _vote(flat, self.roots, self.features, self.thresholds, self.upper, packed, votes)
        checkpoint()
        unpacked = votes.view(np.uint16).reshape(len(packed), -1, 4).swapaxes(1, 2)
        scale = np.float32(1 / (_LEAF_TOTAL * len(self.roots)))
        probabilities = np.multiply(unpacked, scale, dtype=np.float32, order="C")
        return probabilities.reshape(padded.shape[1], *values.shape[1:])[:n_classes]


def fit_forest(
    examples: np.ndarray,
    classes: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    *,
    n_classes: int,
    n_trees: int,
    min_samples_leaf: int,
    effort: float = np.inf,
    seed: int = 0,
) -> Forest:
    """Fit extremely randomized trees (Geurts, Ernst and Wehenkel 2006).

    `examples` is (examples, features), of which only `columns` are used. `classes` count from 0.
    Each split is the best among `effort` / examples features, or among the square root of their
    number if that is more. So few examples get good splits, and many take little longer.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    values = np.asfortranarray(examples[:, columns], np.float32)
    max_features = int(np.clip(effort / len(values), np.sqrt(len(columns)), len(columns)))
    random, nodes, leaves = np.random.RandomState(seed), 0, 0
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
    """Add each cell's leaves to its votes.

    Each node partitions the list of the cells that reach it. Walking down the tree cell by cell
    would take twice as long, because the processor cannot predict those branches.
    """
    batch, higher = np.empty(_CELLS_PER_BATCH, np.uint16), np.empty(_CELLS_PER_BATCH, np.uint16)
    for start in range(0, values.shape[1], _CELLS_PER_BATCH):
        count = min(_CELLS_PER_BATCH, values.shape[1] - start)
        for root in roots:
            for n in range(count):
                batch[n] = n
            pending = [(np.int64(root), np.int64(0), np.int64(count))]
            while pending:
                node, first, last = pending.pop()
                cells = batch[first:last]
                if features[node] < 0:
                    for word in range(len(shares)):
                        totals, share = votes[word, start:], shares[word, upper[node]]
                        for cell in cells:
                            totals[cell] += share
                    continue
                row, threshold = values[features[node], start:], thresholds[node]
                n_lower = n_higher = np.uint64(0)
                for cell in cells:
                    is_lower = np.uint64(row[cell] <= threshold)
                    cells[n_lower] = higher[n_higher] = cell
                    n_lower += is_lower
                    n_higher += np.uint64(1) - is_lower
                middle = first + np.int64(n_lower)
                for n in range(last - middle):
                    batch[middle + n] = higher[n]
                if n_higher:
                    pending.append((np.int64(upper[node]), middle, last))
                if n_lower:
                    pending.append((node + 1, first, middle))


@dataclass(frozen=True, eq=False)
class LinearClassifier:
    """A multinomial logistic regression."""

    weights: np.ndarray  # (classes, 1 + features): the intercept, then the slopes

    def blended(self, other: "LinearClassifier", share: float) -> "LinearClassifier":
        """Return the classifier whose scores are by `share` those of another."""
        return LinearClassifier((1 - share) * self.weights + share * other.weights)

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
