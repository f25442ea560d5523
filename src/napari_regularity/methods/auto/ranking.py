"""Ranking splits by what can be seen of them, with no truth."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_regularity.features.pooling import steps_in
from napari_regularity.methods.auto.candidates import Candidate
from napari_regularity.methods.base import Patch
from napari_regularity.methods.clusters import plain_of

# A split's merit is its candidate's, plus these times its traits. They were fitted to the errors
# on real and synthetic images, and checked with each kind left out in turn; see docs/auto.md.
WEIGHTS = {"consensus": 1.0}


def ranked(
    candidates: Sequence[Candidate],
    patches: Sequence[Patch],
    splits: Sequence[Sequence[np.ndarray]],
) -> list[int]:
    """The candidates' positions, best first. Each split has the labels of each patch's cells."""
    merits = [
        candidate.merit + sum(weight * traits[name] for name, weight in WEIGHTS.items())
        for candidate, traits in zip(candidates, traits_of(patches, splits), strict=True)
    ]
    return sorted(range(len(merits)), key=lambda n: -merits[n])


def traits_of(
    patches: Sequence[Patch], splits: Sequence[Sequence[np.ndarray]]
) -> list[dict[str, float]]:
    flat = [np.concatenate([labels[::2, ::2].ravel() for labels in split]) for split in splits]
    agreements = np.eye(len(flat))
    for a, b in zip(*np.triu_indices(len(flat), 1), strict=True):
        agreements[a, b] = agreements[b, a] = agreement(flat[a], flat[b])
    found = []
    for split, shared in zip(splits, agreements, strict=True):
        each = [_traits(patch, labels) for patch, labels in zip(patches, split, strict=True)]
        means = {name: float(np.mean([traits[name] for traits in each])) for name in each[0]}
        found.append(means | {"consensus": float(shared.mean())})
    return found


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The share of cells in which two splits agree, once their classes are paired."""
    size = int(max(first.max(), second.max())) + 1
    pairs = np.bincount((first.astype(np.intp) * size + second).ravel(), minlength=size**2)
    overlap = pairs.reshape(size, size)[1:, 1:]
    return float(
        overlap[linear_sum_assignment(overlap, maximize=True)].sum() / max(overlap.sum(), 1)
    )


def _traits(patch: Patch, labels: np.ndarray) -> dict[str, float]:
    has_data = labels > 0
    border = np.zeros(labels.shape, bool)
    for marks, own, known in ((border, labels, has_data), (border.T, labels.T, has_data.T)):
        marks[:-1] |= (own[1:] != own[:-1]) & known[1:] & known[:-1]
    sizes = np.bincount(labels.ravel())[1:]
    count, shares = max(int(sizes.sum()), 1), sizes[sizes > 0] / max(sizes.sum(), 1)
    traits = {
        "balance": float(-(shares * np.log(shares)).sum()),
        "raggedness": float(np.log(0.5 + border.sum() / np.sqrt(count))),
    }
    for name, (layers, steps) in patch.cached(_maps).items():
        within = total = 1e-9
        for layer in layers:
            values = layer[has_data].astype(np.float64)
            values -= values.sum() / count
            sums = np.bincount(labels[has_data], values)[1:]
            total += values @ values
            within += values @ values - (sums**2 / np.maximum(sizes, 1)).sum()
        traits[f"explained {name}"] = 1 - within / total
        on_border = steps[border].mean() / (steps.mean() + 1e-9) if border.any() else 1
        traits[f"edge of {name}"] = float(np.log(max(on_border, 0.1)))
    return traits


def _maps(patch: Patch) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The cells' colours and contrasts, each with how steeply it changes."""
    plain, maps = plain_of(patch), {}
    for name, layers in (("colour", plain.colours), ("contrast", plain.contrasts)):
        pooled = np.stack([plain.pool(layer, 1) for layer in layers])
        maps[name] = pooled, np.sqrt(steps_in(pooled).sum(axis=0))
    return maps
