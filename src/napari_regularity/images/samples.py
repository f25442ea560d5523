"""Where to look in an image that is too large to fit classes on whole."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from napari_regularity.images.source import Source, Window

WHOLE_PIXELS = 10_000_000  # an image up to this size is handled in one piece
SAMPLE_PIXELS = 5_000_000
SAMPLE_SIDE = 384
RUN_SIDE, RUN_PLANES = 192, 10  # of a sample of linked planes

# Steps of the additive sequence that covers a cube most evenly at every length.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4)


def is_small(source: Source) -> bool:
    return math.prod(source.shape) <= WHOLE_PIXELS


def spread(source: Source, side: int, most: int) -> Iterator[Window]:
    """Up to `most` distinct windows, spread evenly however early the caller stops."""
    planes = source.shape[:-2]
    seen = set()
    for n in range(most):
        depth, *place = (0.5 + n * _STEPS) % 1
        index = np.unravel_index(int(depth * math.prod(planes)), planes) if planes else ()
        centre = [
            int(share * length) for share, length in zip(place, source.shape[-2:], strict=True)
        ]
        window = around(source, (*map(int, index), *centre), side)
        if (key := (*window[:-2], window[-2].start, window[-1].start)) not in seen:
            seen.add(key)
            yield window


def run_of(source: Source, window: Window) -> Window:
    """The window with the linked planes around it: a slice for each linked axis."""
    run, axes = list(window), source.link.axes if source.link else ()
    for axis in axes:
        length = min(math.ceil(RUN_PLANES ** (1 / len(axes))), source.shape[axis])
        start = min(max(0, window[axis] - length // 2), source.shape[axis] - length)
        run[axis] = slice(start, start + length)
    return tuple(run)


def everywhere(source: Source, side: int) -> Iterator[Window]:
    """Windows that cover the whole image."""
    height, width = source.shape[-2:]
    for index in np.ndindex(source.shape[:-2]):
        for top, left in product(range(0, height, side), range(0, width, side)):
            yield (*index, slice(top, top + side), slice(left, left + side))


def around(source: Source, position: tuple[int, ...], side: int) -> Window:
    """A window that holds `position`, within one chunk if it fits, so that less is read."""
    slices = []
    for centre, length, chunk in zip(position[-2:], source.shape[-2:], source.chunks, strict=True):
        first, last = 0, length
        if chunk >= side:
            first = centre // chunk * chunk
            last = min(length, first + chunk)
        start = max(0, min(max(first, centre - side // 2), last - side))
        slices.append(slice(start, min(length, start + side)))
    return (*position[:-2], *slices)
