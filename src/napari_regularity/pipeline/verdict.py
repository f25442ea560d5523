"""Doubts about a split that was found without strokes or saved classes, each with its remedy."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.estimation.homogeneity import is_homogeneous
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.labelling import LabelledPatch


def doubts_about_split(
    pieces: Sequence[LabelledPatch], learned: Learned, *, unsupervised: bool
) -> list[str]:
    wanted = learned.model.n_classes
    found = sum(any((piece.labels == label).any() for piece in pieces) for label in learned.labels)
    if learned.sees_brightness and (left_out := _flat_left_out(pieces)):
        return [
            f"{min(100 * left_out, 99):.2g} % of the image is flat, and like no stroke, so it has "
            "label 0. If it belongs to a class, paint a stroke on it."
        ]
    if learned.settings.thresholds and found < wanted and (outside := _outside(pieces, learned)):
        return [outside]
    if not unsupervised or wanted == 1:
        return []
    leaders = [piece.patch.leaders for piece in pieces]
    if not learned.sees_brightness and pieces[0].patch.cache.call(is_homogeneous, leaders):
        return [
            f"The image looks like a single homogeneous texture, so these {wanted} classes "
            "probably divide noise."
        ]
    if found < wanted:
        remedy = (
            "Move the thresholds apart" if learned.settings.thresholds else "Lower the smoothness"
        )
        return [f"Only {found} of {wanted} classes were found. {remedy}."]
    return []


def _flat_left_out(pieces: Sequence[LabelledPatch]) -> float:
    count = sum(np.count_nonzero(p.labels[p.patch.plane.flat] == 0) for p in pieces)
    return float(count / sum(piece.labels.size for piece in pieces))


def _outside(pieces: Sequence[LabelledPatch], learned: Learned) -> str | None:
    h = np.concatenate([piece.regularity[::4, ::4].ravel() for piece in pieces])
    h = h[np.isfinite(h)]
    if not h.size:
        return None
    low, high = np.quantile(h, [0.001, 0.999])
    for threshold in learned.settings.thresholds or ():
        if not low <= threshold <= high:
            return (
                f"The threshold {threshold:g} lies outside this image's range of h, {low:z.2f} to "
                f"{high:z.2f}, so a class is empty. Move it into that range, or leave it automatic."
            )
    return None
