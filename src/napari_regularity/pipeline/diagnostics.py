"""Warnings about a weak or unstable segmentation, and about saved classes that do not fit."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import is_homogeneous, noise_level
from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.exceptions import Kind, Message
from napari_regularity.images.cells import block_sums, sample_cells
from napari_regularity.images.source import ImageSource
from napari_regularity.methods.auto import FAINT_GAIN, Traits
from napari_regularity.methods.base import Patch, has_lasting_regions
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import PreparedImage
from napari_regularity.pipeline.provenance import (
    MAX_STATISTICS,
    ImageStatistics,
    Provenance,
    Sensitivity,
    describe_differences,
    describe_pixel_size_difference,
    image_statistics,
)

_MAX_DRIFT = 0.4  # of the gap between two classes
_MISSED = 0.6  # one synthesized texture leaves 0.1
_ALL = 0.93
_MAX_JUDGED = 4  # patches
_MIN_SHARE = 0.15  # of a patch, for a class's mean there to count


def split_warnings(
    pieces: Sequence[LabelledPatch], fitted: FittedClasses, *, unsupervised: bool
) -> list[str]:
    wanted = fitted.model.n_classes
    found = sum(any((piece.labels == label).any() for piece in pieces) for label in fitted.labels)
    if fitted.sees_brightness and (left_out := _flat_left_out(pieces)):
        return [
            f"{min(100 * left_out, 99):.2g} % of the image is flat, and like no stroke, so it has "
            "label 0. If it belongs to a class, paint a stroke on it."
        ]
    if fitted.settings.thresholds and found < wanted and (outside := _outside(pieces, fitted)):
        return [outside]
    if not unsupervised or wanted == 1:
        return []
    if _is_weak(pieces, fitted):
        return [
            f"The split is weak: the image looks like a single homogeneous texture, so these "
            f"{wanted} classes probably divide noise. If you can see regions, paint them."
        ]
    if found < wanted:
        remedy = (
            "Move the thresholds apart" if fitted.settings.thresholds else "Lower the smoothness"
        )
        return [f"Only {found} of {wanted} classes were found. {remedy}."]
    return []


def _is_weak(pieces: Sequence[LabelledPatch], fitted: FittedClasses) -> bool:
    is_one = pieces[0].patch.cache.call(is_homogeneous, [piece.patch.leaders for piece in pieces])
    if not (is_one or fitted.model.may_be_faint):
        return False
    if has_lasting_regions([piece.patch for piece in pieces]):
        return False
    places = np.linspace(0, len(pieces), min(len(pieces), _MAX_JUDGED) + 2)[1:-1]
    some = [pieces[int(n)] for n in places]  # the ends of a volume are often empty
    cells = [sample_cells(piece.labels, 2 * fitted.analysis.cell) for piece in some]
    traits = Traits([piece.patch for piece in some], cells)
    return not traits.stands_out and (is_one or traits.gains[1] < FAINT_GAIN)


def drift_warnings(pieces: Sequence[LabelledPatch]) -> list[str]:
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
        ample = count > _MIN_SHARE * counts.sum(axis=0)
        means, chance = total[ample] / count[ample], 3 * noise / np.sqrt(count[ample])
        drifts |= ample.any() and (means - chance).max() - (means + chance).min() > _MAX_DRIFT * gap
    # Or a whole plane has crossed the threshold: it is one class, though its parts still differ.
    areas = np.array([piece.sums.area for piece in pieces])
    is_one_class = areas.max(axis=1) > _ALL * areas.sum(axis=1)
    for piece in itertools.compress(pieces, is_one_class):
        allowed = _MAX_DRIFT * (2 if piece.patch.stack else 1)  # a link parts fainter classes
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
    side, cells = 4 * BLOCK, sample_cells(piece.labels, leaders.analysis.cell)
    full = block_sums(leaders.present, side) > 0.9 * side**2
    if full.sum() < 16:
        return 0.0
    energy = np.log(block_sums(leaders.energy[0], side)[full] + 1e-30)
    shares = np.array([block_sums(cells == label, side)[full] for label in piece.fitted.labels]).T
    left = float(np.std(energy - shares @ np.linalg.lstsq(shares, energy, rcond=None)[0]))
    return left if left > 0.7 * energy.std() else 0.0


def _spread(leaders: Leaders, noise: float) -> float:
    """Between the slopes of the low and the high parts of a plane, beyond what chance gives."""
    side = max(8, min(leaders.data_weight.shape) // 6)
    mass, total = (
        block_sums(a, side) for a in (leaders.data_weight, leaders.data_weight * leaders.slope)
    )
    full = mass > mass.max() / 2
    if full.sum() < 8:
        return 0.0
    low, high = np.quantile(total[full] / mass[full], [0.15, 0.85])
    return float(np.sqrt(max(0, (high - low) ** 2 - (3 * noise / side) ** 2)))


def _flat_left_out(pieces: Sequence[LabelledPatch]) -> float:
    count = sum(np.count_nonzero(p.labels[p.patch.plane.flat] == 0) for p in pieces)
    return float(count / sum(piece.labels.size for piece in pieces))


def _outside(pieces: Sequence[LabelledPatch], fitted: FittedClasses) -> str | None:
    h = np.concatenate([piece.regularity[::4, ::4].ravel() for piece in pieces])
    h = h[np.isfinite(h)]
    if not h.size:
        return None
    low, high = np.quantile(h, [0.001, 0.999])
    for threshold in fitted.settings.thresholds or ():
        if not low <= threshold <= high:
            return (
                f"The threshold {threshold:g} lies outside this image's range of h, {low:z.2f} to "
                f"{high:z.2f}, so a class is empty. Move it into that range, or leave it automatic."
            )
    return None


_MAX_PLANES = 64  # that are looked at one by one


def select_named_channels(source: ImageSource, names: Sequence[str] | None) -> ImageSource:
    """The channels with these names, in this order, if the image has them all."""
    own = [name.casefold() for name in source.channel_names or ()]
    wanted = [name.casefold() for name in names or ()]
    if not wanted or len(set(wanted)) < len(wanted) or any(own.count(n) != 1 for n in wanted):
        return source
    return replace(source, channels=tuple(map(own.index, wanted)))


def record_provenance(
    prepared_images: Sequence[PreparedImage], fitted: FittedClasses
) -> Provenance:
    image_statistics = [*fitted.origin.image_statistics]
    for prepared in prepared_images:
        image_statistics += _plane_statistics(prepared, fitted, MAX_STATISTICS // 2).values()
    sizes = [
        prepared.source.pixel_size for prepared in prepared_images if prepared.source.pixel_size
    ]
    return Provenance(
        sizes[0] if sizes else fitted.origin.pixel_size,
        prepared_images[0].source.names_in_use or fitted.origin.channel_names,
        image_statistics[:: -(-len(image_statistics) // (4 * MAX_STATISTICS)) or 1],
    )


def misfit_warnings(prepared: PreparedImage, fitted: FittedClasses) -> list[str]:
    """One doubt that says all that differs, or none."""
    origin, source = fitted.origin, prepared.source
    found = describe_pixel_size_difference(source.pixel_size, origin.pixel_size)
    own, known = (
        [name.casefold() for name in names or ()]
        for names in (source.names_in_use, origin.channel_names)
    )
    if own != known and set(own) & set(known):
        found.append(f"its channels are {', '.join(own)}, not {', '.join(known)}")
    algorithm, settings = fitted.algorithm, fitted.settings
    sees = Sensitivity(
        algorithm.sees_contrast(settings), fitted.sees_brightness, algorithm.is_relative(settings)
    )
    if sees.relative and math.prod(source.shape[:-2]) == 1:  # one plane sets its own exposure
        sees = Sensitivity(contrast=False, brightness=False, relative=True)
    planes = {
        plane: describe_differences(statistics, origin.image_statistics, sees)
        for plane, statistics in _plane_statistics(prepared, fitted, _MAX_PLANES).items()
    }
    if odd := [plane for plane, reasons in planes.items() if reasons]:
        some = f"in {len(odd)} of {len(planes)} planes checked, such as plane {odd[-1]}, "
        found.append((some if len(planes) > 1 else "") + "; ".join(planes[odd[-1]]))
    if not found:
        return []
    text = (
        f"The saved classes may not fit this image: {'; '.join(found)}. Check the overlay. "
        "Make the image like those that they were learned on, or learn classes on it too."
    )
    return [Message(text, Kind.CLASSES_DO_NOT_FIT)]


def _plane_statistics(
    prepared: PreparedImage, fitted: FittedClasses, most: int
) -> dict[int, ImageStatistics]:
    relative = fitted.algorithm.is_relative(fitted.settings)
    planes = [window[:-2] for window in prepared.survey.windows]
    return prepared.cache.call(_by_plane, prepared.patches(fitted.analysis), planes, relative, most)


def _by_plane(
    patches: Sequence[Patch], planes: Sequence[tuple[int, ...]], relative: bool, most: int
) -> dict[int, ImageStatistics]:
    """Of at most `most` planes, the first and the last among them, by their first index."""
    groups: dict[tuple[int, ...], list[Patch]] = {}
    for patch, plane in zip(patches, planes, strict=True):
        groups.setdefault(plane, []).append(patch)
    ordered, found = sorted(groups), {}
    for n in range(most):
        position = round(n * (len(ordered) - 1) / (most - 1))
        if position not in found:
            found[position] = image_statistics(groups[ordered[position]], relative)
    is_flat_stack = len(ordered[0]) == 1
    return {ordered[n][0] if is_flat_stack else n: each for n, each in found.items() if each}
