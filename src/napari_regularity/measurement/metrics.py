"""How far labels are from a known truth."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment


def misclassification(labels: ArrayLike, truth: ArrayLike, *, match: bool = False) -> float:
    """The fraction of pixels whose label is wrong. Pixels with truth 0 are ignored.

    With both ranked by h, as `segment` and `phantom` give them, this is the paper's rate. For a
    truth in another order, ``match=True`` first pairs the classes as well as possible. Label 0 is
    never paired, so it is wrong wherever there is a truth.

    Examples
    --------
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0])
    1.0
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0], match=True)
    0.0
    """
    labels, truth = np.asarray(labels), np.asarray(truth)
    if labels.shape != truth.shape:
        raise ValueError(f"labels has shape {labels.shape}, but truth has {truth.shape}.")
    known = truth != 0
    if not known.any():
        raise ValueError("truth is 0 everywhere, and 0 means unlabelled: nothing can be compared.")
    labels, truth = labels[known], truth[known]
    if not match:
        return float(np.mean(labels != truth))
    found, rows = np.unique(labels, return_inverse=True)
    true, columns = np.unique(truth, return_inverse=True)
    overlap = np.bincount(rows * len(true) + columns, minlength=len(found) * len(true))
    overlap = overlap.reshape(len(found), len(true))[found != 0]
    return float(1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / truth.size)
