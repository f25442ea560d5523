"""Warnings about a weak or unstable segmentation, and about saved classes that do not fit."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import is_homogeneous, noise_level
from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.images.cells import at_cells, block_sums
from napari_regularity.images.source import Source
from napari_regularity.methods.auto import FAINT_GAIN, Traits
from napari_regularity.methods.base import Patch, has_lasting_regions
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import Look
from napari_regularity.pipeline.provenance import (
    MOST_PORTRAITS,
    Origin,
    Portrait,
    Sees,
    differences,
    pixel_difference,
    portrait_of,
)

_MOST_DRIFT = 0.4  # of the gap between two classes
_MISSED = 0.6  # one synthesized texture leaves 0.1
_ALL = 0.93
_MOST_JUDGED = 4  # patches
_LEAST_SHARE = 0.15  # of a patch, for a class's mean there to count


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
    if _is_weak(pieces, learned):
        return [
            f"The split is weak: the image looks like a single homogeneous texture, so these "
            f"{wanted} classes probably divide noise. If you can see regions, paint them."
        ]
    if found < wanted:
        remedy = (
            "Move the thresholds apart" if learned.settings.thresholds else "Lower the smoothness"
        )
        return [f"Only {found} of {wanted} classes were found. {remedy}."]
    return []


def _is_weak(pieces: Sequence[LabelledPatch], learned: Learned) -> bool:
    is_one = pieces[0].patch.cache.call(is_homogeneous, [piece.patch.leaders for piece in pieces])
    if not (is_one or learned.model.may_be_faint):
        return False
    if has_lasting_regions([piece.patch for piece in pieces]):
        return False
    places = np.linspace(0, len(pieces), min(len(pieces), _MOST_JUDGED) + 2)[1:-1]
    some = [pieces[int(n)] for n in places]  # the ends of a volume are often empty
    cells = [at_cells(piece.labels, 2 * learned.analysis.cell) for piece in some]
    traits = Traits([piece.patch for piece in some], cells)
    return not traits.stands_out and (is_one or traits.gains[1] < FAINT_GAIN)


def doubts_about_drift(pieces: Sequence[LabelledPatch]) -> list[str]:
    """Whether a class's own h moves between planes by much of the gap to the next class."""
    if len(pieces) < 2:
        return []
    counts, slopes = np.array([piece.sums.sums[:, :2] for piece in pieces]).T  # (classes, pieces)
    seen = counts.sum(axis=1) > 0
    if seen.sum() < 2:
        return []
    gap = np.diff(np.sort(slopes.sum(axis=1)[seen] / counts.sum(axis=1)[seen])).min()
    noise = pieces[0].patch.cache.call(noise_level, [piece.patch.leaders for piece in pieces])
    drifts = False
    for count, total in zip(counts, slopes, strict=True):
        ample = count > _LEAST_SHARE * counts.sum(axis=0)
        means, chance = total[ample] / count[ample], 3 * noise / np.sqrt(count[ample])
        drifts |= (
            ample.any() and (means - chance).max() - (means + chance).min() > _MOST_DRIFT * gap
        )
    # Or a whole plane has crossed the threshold: it is one class, though its parts still differ.
    areas = np.array([piece.sums.area for piece in pieces])
    is_one_class = areas.max(axis=1) > _ALL * areas.sum(axis=1)
    for piece in itertools.compress(pieces, is_one_class):
        allowed = _MOST_DRIFT * (2 if piece.patch.stack else 1)  # a link parts fainter classes
        drifts |= _spread(piece.patch.leaders, noise) > allowed * gap
    if not drifts and np.median([_contrast_missed(piece) for piece in pieces[:8]]) > _MISSED:
        return [
            "The classes may not be stable through the series: its regions differ far more in "
            "contrast than in h, and the classes do not follow them. Use the method auto."
        ]
    if not drifts:
        return []
    return [
        "The classes are not stable through the series: h drifts from plane to plane by much of "
        "the gap between them, so their areas can change when nothing moves. Use the method auto, "
        "or paint strokes on early and late planes."
    ]


def _contrast_missed(piece: LabelledPatch) -> float:
    """The deviation of the blocks' log energies that the labels leave, if it is most of it."""
    leaders = piece.patch.leaders
    side, cells = 4 * BLOCK, at_cells(piece.labels, leaders.analysis.cell)
    full = block_sums(leaders.present, side) > 0.9 * side**2
    if full.sum() < 16:
        return 0.0
    energy = np.log(block_sums(leaders.energy[0], side)[full] + 1e-30)
    shares = np.array([block_sums(cells == label, side)[full] for label in piece.learned.labels]).T
    left = float(np.std(energy - shares @ np.linalg.lstsq(shares, energy, rcond=None)[0]))
    return left if left > 0.7 * energy.std() else 0.0


def _spread(leaders: Leaders, noise: float) -> float:
    """Between the slopes of the low and the high parts of a plane, beyond what chance gives."""
    side = max(8, min(leaders.trust.shape) // 6)
    mass, total = (block_sums(a, side) for a in (leaders.trust, leaders.trust * leaders.slope))
    full = mass > mass.max() / 2
    if full.sum() < 8:
        return 0.0
    low, high = np.quantile(total[full] / mass[full], [0.15, 0.85])
    return float(np.sqrt(max(0, (high - low) ** 2 - (3 * noise / side) ** 2)))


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


_MOST_PLANES = 64  # that are looked at one by one


def with_named_channels(source: Source, names: Sequence[str] | None) -> Source:
    """The channels with these names, in this order, if the image has them all."""
    own = [name.casefold() for name in source.channel_names or ()]
    wanted = [name.casefold() for name in names or ()]
    if not wanted or len(set(wanted)) < len(wanted) or any(own.count(n) != 1 for n in wanted):
        return source
    return replace(source, channels=tuple(map(own.index, wanted)))


def origin_of(looks: Sequence[Look], learned: Learned) -> Origin:
    portraits = [*learned.origin.portraits]
    for look in looks:
        portraits += _portraits(look, learned, MOST_PORTRAITS // 2).values()
    sizes = [look.source.pixel_size for look in looks if look.source.pixel_size]
    return Origin(
        sizes[0] if sizes else learned.origin.pixel_size,
        looks[0].source.names_in_use or learned.origin.channel_names,
        portraits[:: -(-len(portraits) // (4 * MOST_PORTRAITS)) or 1],
    )


def misfits(look: Look, learned: Learned) -> list[str]:
    """One doubt that says all that differs, or none."""
    origin, source = learned.origin, look.source
    found = pixel_difference(source.pixel_size, origin.pixel_size)
    own, known = (
        [name.casefold() for name in names or ()]
        for names in (source.names_in_use, origin.channel_names)
    )
    if own != known and set(own) & set(known):
        found.append(f"its channels are {', '.join(own)}, not {', '.join(known)}")
    algorithm, settings = learned.algorithm, learned.settings
    sees = Sees(
        algorithm.sees_contrast(settings), learned.sees_brightness, algorithm.is_relative(settings)
    )
    if sees.relative and math.prod(source.shape[:-2]) == 1:  # one plane sets its own exposure
        sees = Sees(contrast=False, brightness=False, relative=True)
    planes = {
        plane: differences(portrait, origin.portraits, sees)
        for plane, portrait in _portraits(look, learned, _MOST_PLANES).items()
    }
    if odd := [plane for plane, reasons in planes.items() if reasons]:
        some = f"in {len(odd)} of {len(planes)} planes checked, such as plane {odd[-1]}, "
        found.append((some if len(planes) > 1 else "") + "; ".join(planes[odd[-1]]))
    if not found:
        return []
    return [
        f"The saved classes may not fit this image: {'; '.join(found)}. Check the overlay. "
        "Make the image like those that they were learned on, or learn classes on it too."
    ]


def _portraits(look: Look, learned: Learned, most: int) -> dict[int, Portrait]:
    relative = learned.algorithm.is_relative(learned.settings)
    planes = [window[:-2] for window in look.survey.windows]
    return look.cache.call(_by_plane, look.patches(learned.analysis), planes, relative, most)


def _by_plane(
    patches: Sequence[Patch], planes: Sequence[tuple[int, ...]], relative: bool, most: int
) -> dict[int, Portrait]:
    """Of at most `most` planes, the first and the last among them, by their first index."""
    groups: dict[tuple[int, ...], list[Patch]] = {}
    for patch, plane in zip(patches, planes, strict=True):
        groups.setdefault(plane, []).append(patch)
    ordered, found = sorted(groups), {}
    for n in range(most):
        position = round(n * (len(ordered) - 1) / (most - 1))
        if position not in found:
            found[position] = portrait_of(groups[ordered[position]], relative)
    is_flat_stack = len(ordered[0]) == 1
    return {ordered[n][0] if is_flat_stack else n: each for n, each in found.items() if each}
