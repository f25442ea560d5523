"""Logistic regression as plain arrays."""

import warnings
from dataclasses import dataclass

import numpy as np

from napari_regularity.compiled import kernel

_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Linear:
    weights: np.ndarray  # (classes, 1 + features): the intercept, then the slopes

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Log-odds, (classes, ...), for (features, ...)."""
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
    freedom: float,
) -> Linear:
    """Each feature counts in its `units`. Every class from 0 up must have an example."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    centre = np.average(examples, axis=0, weights=weights)
    fitted = LogisticRegression(max_iter=_MOST_STEPS, tol=2e-3)
    # scikit-learn 1.10 replaces C by its inverse, alpha.
    has_alpha = "alpha" in fitted.get_params()
    fitted.set_params(**{"alpha": 1 / freedom} if has_alpha else {"C": freedom})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted.fit((examples - centre) / units, classes, sample_weight=weights)
    slopes = fitted.coef_ / units
    found = np.c_[fitted.intercept_ - slopes @ centre, slopes]
    return Linear(np.r_[0 * found, found] if len(found) == 1 else found)


def softmax(scores: np.ndarray) -> np.ndarray:
    odds = np.exp(np.maximum(scores - scores.max(axis=0), np.float32(-30)))
    return odds / odds.sum(axis=0)


@kernel
def _add_products(weights: np.ndarray, values: np.ndarray, scores: np.ndarray) -> None:
    for feature in range(len(values)):
        for q in range(len(weights)):
            weight = weights[q, feature]
            for cell in range(values.shape[1]):
                scores[q, cell] += weight * np.float32(values[feature, cell])
