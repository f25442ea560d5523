"""Merging small fragments into their surroundings.

It works on runs of equal labels along the rows. A label image has few, so this is fast enough to
follow a slider.
"""

import numpy as np
from scipy.sparse import coo_array, csgraph

_MOST_ROUNDS = 32


def merge_fragments(
    labels: np.ndarray, valid: np.ndarray, min_area: float, painted: np.ndarray | None
) -> np.ndarray:
    """Give each 4-connected fragment under `min_area` the label of its largest neighbour.

    A fragment that the user painted in stays, and so does one with only missing pixels around it.
    """
    values = (labels * valid).ravel()
    changes = np.ones(values.size, bool)
    np.not_equal(values[1:], values[:-1], out=changes[1:])
    changes[:: labels.shape[1]] = True
    starts = np.flatnonzero(changes)
    lengths, original = np.diff(starts, append=values.size), values[starts]
    first, second = _touching(starts, labels.shape)
    both_valid = (original[first] != 0) & (original[second] != 0)
    first, second = first[both_valid], second[both_valid]

    runs = original
    for _ in range(_MOST_ROUNDS):
        same = runs[first] == runs[second]
        links = coo_array((same[same], (first[same], second[same])), (len(runs), len(runs)))
        count, fragment = csgraph.connected_components(links, directed=False)
        area = np.bincount(fragment, lengths)
        small = area < min_area
        if painted is not None:
            small[fragment[np.searchsorted(starts, np.flatnonzero(painted), "right") - 1]] = False
        # Ranks break ties, so that two equal fragments do not swap labels.
        by_size = np.lexsort((area, ~small))
        rank = np.argsort(by_size)
        a, b = fragment[first[~same]], fragment[second[~same]]
        largest = rank.copy()
        np.maximum.at(largest, np.r_[a, b], rank[np.r_[b, a]])
        host = np.where(small, by_size[largest], np.arange(count))
        if (host == np.arange(count)).all():
            break
        own = np.empty(count, np.uint8)
        own[fragment] = runs
        runs = own[host][fragment]
    if runs is original:
        return labels
    return np.where(valid, runs.repeat(lengths).reshape(labels.shape), labels)


def _touching(starts: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of runs that share an edge."""
    height, width = shape
    corners = np.r_[starts[starts < (height - 1) * width], starts[starts >= width] - width]
    above, below = (np.searchsorted(starts, corners + step, "right") - 1 for step in (0, width))
    right = np.flatnonzero(starts % width)
    return np.r_[above, right - 1], np.r_[below, right]
