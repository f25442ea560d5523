"""Whether saved classes suit an image, and matching their channels to its own by name."""

import math
from collections.abc import Sequence
from dataclasses import replace

from napari_regularity.images.source import Source
from napari_regularity.methods.base import Patch
from napari_regularity.pipeline.classes import Learned
from napari_regularity.pipeline.looks import Look
from napari_regularity.pipeline.origin import (
    MOST_PORTRAITS,
    Origin,
    Portrait,
    Sees,
    differences,
    pixel_difference,
    portrait_of,
)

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
