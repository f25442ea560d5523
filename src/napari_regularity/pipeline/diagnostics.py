"""Warnings about a weak or unstable segmentation, and about saved classes that do not fit."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import is_homogeneous, noise_level
from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.exceptions import Kind, Message
from napari_regularity.images.cells import block_sums, sample_cells, sums_by_label, window_max
from napari_regularity.images.source import ImageSource
from napari_regularity.methods.auto import FAINT_GAIN, SplitStatistics
from napari_regularity.methods.base import Patch, has_lasting_regions
from napari_regularity.pipeline.classes import FittedClasses, value_units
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

_BORDER = 4  # cells
_MAX_DRIFT = 0.4  # of the gap between two classes
_MAX_CONTRAST_MISSED = 0.6  # one synthesized texture leaves 0.1
_ONE_CLASS_SHARE = 0.93
_MAX_JUDGED = 4  # patches
_MIN_SHARE = 0.15  # of a patch, for a class's mean there to count
_MAX_PLANES = 64  # that are looked at one by one


def split_warnings(
    pieces: Sequence[LabelledPatch], fitted: FittedClasses, *, unsupervised: bool
) -> list[str]:
    """Warn of a split that divides noise, of an empty class, or of unlabelled flat areas."""
    wanted = fitted.model.n_classes
    n_found = sum(any((piece.labels == label).any() for piece in pieces) for label in fitted.labels)
    if fitted.sees_brightness and (left_out := _flat_left_out(pieces)):
        text = (
            f"{min(100 * left_out, 99):.2g} % of the image is flat, and like no stroke, so it has "
            "label 0. If it belongs to a class, paint a stroke on it."
        )
        return [Message(text, Kind.UNPAINTED_FLAT_AREA)]
    if (
        fitted.settings.thresholds
        and n_found < wanted
        and (outside := _threshold_out_of_range(pieces, fitted))
    ):
        return [Message(outside, Kind.EMPTY_CLASS)]
    if not unsupervised or wanted == 1:
        return []
    if _is_weak(pieces, fitted):
        text = (
            f"The split is weak: the image looks like a single homogeneous texture, so these "
            f"{wanted} classes probably divide noise. If you can see regions, paint them."
        )
        return [Message(text, Kind.WEAK_SPLIT)]
    if n_found < wanted:
        remedy = (
            "Move the thresholds apart" if fitted.settings.thresholds else "Lower the smoothness"
        )
        return [
            Message(f"Only {n_found} of {wanted} classes were found. {remedy}.", Kind.EMPTY_CLASS)
        ]
    return []


def _is_weak(pieces: Sequence[LabelledPatch], fitted: FittedClasses) -> bool:
    is_one = pieces[0].patch.cache.call(is_homogeneous, [piece.patch.leaders for piece in pieces])
    if not (is_one or fitted.model.may_be_faint):
        return False
    if has_lasting_regions([piece.patch for piece in pieces]):
        return False
    places = np.linspace(0, len(pieces), min(len(pieces), _MAX_JUDGED) + 2)[1:-1]
    some = [pieces[int(n)] for n in places]  # the ends of a volume are often empty
    split = SplitStatistics([piece.patch for piece in some], [piece.labels for piece in some])
    return not split.stands_out and (is_one or split.largest_gain < FAINT_GAIN)


def drift_warnings(pieces: Sequence[LabelledPatch]) -> list[str]:
    """Warn if a class's h moves between planes by much of the gap to the next class."""
    if len(pieces) < 2:
        return []
    counts, slopes = np.transpose([_class_slopes(piece) for piece in pieces], (1, 2, 0))
    occurs = counts.sum(axis=1) > 0
    if occurs.sum() < 2:
        return []
    gap = np.diff(np.sort(slopes.sum(axis=1)[occurs] / counts.sum(axis=1)[occurs])).min()
    noise = pieces[0].patch.cache.call(noise_level, [piece.patch.leaders for piece in pieces])
    drifts = False
    for count, total in zip(counts, slopes, strict=True):
        ample = count > _MIN_SHARE * counts.sum(axis=0)
        means, chance = total[ample] / count[ample], 3 * noise / np.sqrt(count[ample])
        drifts |= ample.any() and (means - chance).max() - (means + chance).min() > _MAX_DRIFT * gap
    # Or a whole plane has crossed the threshold: it is one class, though its parts still differ.
    areas = np.array([np.bincount(p.labels[::2, ::2].ravel(), minlength=256)[1:] for p in pieces])
    is_one_class = areas.max(axis=1) > _ONE_CLASS_SHARE * areas.sum(axis=1)
    for piece in itertools.compress(pieces, is_one_class):
        allowed = _MAX_DRIFT * (2 if piece.patch.stack else 1)  # a link parts fainter classes
        drifts |= _slope_spread(piece.patch.leaders, noise) > allowed * gap
    if (
        not drifts
        and np.median([_contrast_missed(piece) for piece in pieces[:8]]) > _MAX_CONTRAST_MISSED
    ):
        text = (
            "The classes may not be stable through the series: its regions differ far more in "
            "contrast than in h, and the classes do not follow them. Use the method auto."
        )
        return [Message(text, Kind.UNSTABLE_CLASSES)]
    if not drifts:
        return []
    text = (
        "The classes are not stable through the series: h drifts from plane to plane by much of "
        "the gap between them, so their areas can change when nothing moves. Use the method auto, "
        "or paint strokes on early and late planes."
    )
    return [Message(text, Kind.UNSTABLE_CLASSES)]


def _class_slopes(piece: LabelledPatch) -> np.ndarray:
    """Return each class's number of cells away from its borders, and the sum of their slopes."""
    leaders = piece.patch.leaders
    cells = sample_cells(piece.labels, leaders.analysis.cell)
    weight = leaders.data_weight * (window_max(cells, _BORDER) == ~window_max(~cells, _BORDER))
    values = np.array([weight, weight * leaders.slope]).reshape(2, -1)
    return sums_by_label(values, cells.ravel(), 256)[:, piece.fitted.all_labels]


def _contrast_missed(piece: LabelledPatch) -> float:
    """Return the deviation of log energy that the labels leave unexplained, if it is most of it."""
    leaders = piece.patch.leaders
    side, cells = 4 * BLOCK, sample_cells(piece.labels, leaders.analysis.cell)
    full = block_sums(leaders.present, side) > 0.9 * side**2
    if full.sum() < 16:
        return 0.0
    energy = np.log(block_sums(leaders.energy[0], side)[full] + 1e-30)
    shares = np.array([block_sums(cells == label, side)[full] for label in piece.fitted.labels]).T
    left = float(np.std(energy - shares @ np.linalg.lstsq(shares, energy, rcond=None)[0]))
    return left if left > 0.7 * energy.std() else 0.0


def _slope_spread(leaders: Leaders, noise: float) -> float:
    """Return the range of the slope within a plane, beyond what chance gives."""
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


def _threshold_out_of_range(pieces: Sequence[LabelledPatch], fitted: FittedClasses) -> str | None:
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


def select_named_channels(source: ImageSource, names: Sequence[str] | None) -> ImageSource:
    """Select the channels with these names, in this order, if the image has them all."""
    available = [name.casefold() for name in source.channel_names or ()]
    wanted = [name.casefold() for name in names or ()]
    if not wanted or len(set(wanted)) < len(wanted) or any(available.count(n) != 1 for n in wanted):
        return source
    return replace(source, channels=tuple(map(available.index, wanted)))


def record_provenance(
    prepared_images: Sequence[PreparedImage], fitted: FittedClasses
) -> Provenance:
    """Return the provenance of the classes, extended by the images that they were fitted on."""
    image_statistics = [*fitted.origin.image_statistics]
    for prepared in prepared_images:
        image_statistics += _plane_statistics(prepared, fitted, MAX_STATISTICS // 2).values()
    return replace(
        fitted.origin,
        channel_names=prepared_images[0].source.names_in_use or fitted.origin.channel_names,
        image_statistics=image_statistics[
            :: -(-len(image_statistics) // (4 * MAX_STATISTICS)) or 1
        ],
    )


def misfit_warnings(prepared: PreparedImage, fitted: FittedClasses) -> list[str]:
    """Return one warning that says how the image differs from the training images, or none."""
    origin, source = fitted.origin, prepared.source
    is_reduced = prepared.zoom.factor < 1  # wider pixels have lost details that no zoom restores
    differences = describe_pixel_size_difference(source.pixel_size, origin.pixel_size)
    differences = [] if is_reduced else differences
    current, known = (
        [name.casefold() for name in names or ()]
        for names in (source.names_in_use, origin.channel_names)
    )
    if current != known and set(current) & set(known):
        differences.append(f"its channels are {', '.join(current)}, not {', '.join(known)}")
    algorithm, settings = fitted.algorithm, fitted.settings
    sees = Sensitivity(
        algorithm.sees_contrast(settings), fitted.sees_brightness, algorithm.is_relative(settings)
    )
    if origin.references and value_units(settings) == "matched":
        sees = sees._replace(relative=True)
    if sees.relative and math.prod(source.shape[:-2]) == 1:  # its exposure has been matched
        sees = Sensitivity(contrast=False, brightness=False, relative=True)
    planes = {
        plane: describe_differences(statistics, origin.image_statistics, sees)
        for plane, statistics in _plane_statistics(prepared, fitted, _MAX_PLANES).items()
    }
    if odd := [plane for plane, reasons in planes.items() if reasons]:
        some = f"in {len(odd)} of {len(planes)} planes checked, such as plane {odd[-1]}, "
        differences.append((some if len(planes) > 1 else "") + "; ".join(planes[odd[-1]]))
    if not differences:
        return []
    text = (
        f"The saved classes may not fit this image: {'; '.join(differences)}. Check the overlay. "
        "Make the image like those that they were learned on, or learn classes on it too."
    )
    return [Message(text, Kind.CLASSES_DO_NOT_FIT)]


def _plane_statistics(
    prepared: PreparedImage, fitted: FittedClasses, limit: int
) -> dict[int, ImageStatistics]:
    relative = fitted.algorithm.is_relative(fitted.settings)
    planes = [window[:-2] for window in prepared.survey.windows]
    patches = [patch.seen for patch in prepared.patches(fitted.analysis)]
    return prepared.cache.call(_statistics_by_plane, patches, planes, relative, limit)


def _statistics_by_plane(
    patches: Sequence[Patch], planes: Sequence[tuple[int, ...]], relative: bool, limit: int
) -> dict[int, ImageStatistics]:
    """Measure at most `limit` planes, among them the first and the last, keyed by their index."""
    groups: dict[tuple[int, ...], list[Patch]] = {}
    for patch, plane in zip(patches, planes, strict=True):
        groups.setdefault(plane, []).append(patch)
    ordered, statistics = sorted(groups), {}
    for n in range(limit):
        position = round(n * (len(ordered) - 1) / (limit - 1))
        if position not in statistics:
            statistics[position] = image_statistics(groups[ordered[position]], relative)
    is_flat_stack = len(ordered[0]) == 1
    return {ordered[n][0] if is_flat_stack else n: each for n, each in statistics.items() if each}
