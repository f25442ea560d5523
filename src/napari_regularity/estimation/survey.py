"""Selection of the planes, or the samples of a large image, that a model is fitted on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from napari_regularity.estimation.parameters import EstimationSettings
from napari_regularity.estimation.wavelets import filter_support
from napari_regularity.images.pixels import Exposure, Plane, measure_exposure
from napari_regularity.images.source import ImageSource, Window, plane_windows
from napari_regularity.progress import checkpoint, map_threads

WHOLE_PIXELS = 10_000_000  # an image up to this size is handled in one piece
SAMPLE_PIXELS = 5_000_000
SAMPLE_SIDE = 384
RUN_SIDE, RUN_PLANES = 192, 10  # of a sample of linked planes

# Steps of the additive sequence that covers a cube most evenly at every length.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4)
_BATCH = 8  # windows that are read together
_SEARCH = 6  # samples wide
_MAX_TRIES = 12  # times the windows needed if all held data


def is_small(source: ImageSource, share: float = 1.0) -> bool:
    """Return whether the image is small enough to be handled in one piece."""
    return math.prod(source.shape) <= share * WHOLE_PIXELS


def spread_windows(source: ImageSource, side: int, max_count: int) -> Iterator[Window]:
    """Yield up to `max_count` distinct windows, spread evenly however early the caller stops."""
    planes = source.shape[:-2]
    visited = set()
    for n in range(max_count):
        depth, *place = (0.5 + n * _STEPS) % 1
        index = np.unravel_index(int(depth * math.prod(planes)), planes) if planes else ()
        centre = [
            int(share * length) for share, length in zip(place, source.shape[-2:], strict=True)
        ]
        window = window_around(source, (*map(int, index), *centre), side)
        if (key := (*window[:-2], window[-2].start, window[-1].start)) not in visited:
            visited.add(key)
            yield window


def linked_window(source: ImageSource, window: Window) -> Window:
    """Extend a window over the linked planes around it, with a slice for each linked axis."""
    run, axes = list(window), source.link.axes if source.link else ()
    for axis in axes:
        length = min(math.ceil(RUN_PLANES ** (1 / len(axes))), source.shape[axis])
        start = min(max(0, window[axis] - length // 2), source.shape[axis] - length)
        run[axis] = slice(start, start + length)
    return tuple(run)


def covering_windows(source: ImageSource, side: int) -> Iterator[Window]:
    """Yield square windows that together cover the whole image."""
    height, width = source.shape[-2:]
    for index in np.ndindex(source.shape[:-2]):
        for top, left in product(range(0, height, side), range(0, width, side)):
            yield (*index, slice(top, top + side), slice(left, left + side))


def window_around(source: ImageSource, position: tuple[int, ...], side: int) -> Window:
    """Return a window that holds `position`, within one chunk if it fits, so that less is read."""
    slices = []
    for centre, length, chunk in zip(position[-2:], source.shape[-2:], source.chunks, strict=True):
        first, last = 0, length
        if chunk >= side:
            first = centre // chunk * chunk
            last = min(length, first + chunk)
        start = max(0, min(max(first, centre - side // 2), last - side))
        slices.append(slice(start, min(length, start + side)))
    return (*position[:-2], *slices)


@dataclass(frozen=True, eq=False)
class ImageSample:
    """The planes that stand for an image, and the windows that they were read from."""

    windows: list[Window]
    planes: list[Plane]
    flat_share: float  # of the pixels, which are left out for being flat
    n_required: int = 0  # the first windows, which were not chosen to stand for the image

    @cached_property
    def exposure(self) -> Exposure:
        """The exposure of the image, as the windows that stand for it show it."""
        return measure_exposure(self.planes[self.n_required :] or self.planes)

    def check_has_data(self) -> None:
        """Raise ValueError if every pixel is missing or flat."""
        if any(plane.valid.any() for plane in self.planes):
            return
        if self.flat_share:
            raise ValueError(
                "The image is constant, or made of flat areas alone: it has no texture to "
                "measure. Check that the right layer and channel are chosen."
            )
        raise ValueError(
            "The image is entirely missing: every pixel is NaN, infinite, transparent or masked. "
            "Check the mask (true where the image counts) and the nodata value."
        )

    def warnings(self) -> list[str]:
        """Return a warning of flat areas, if there are any."""
        if not self.flat_share:
            return []
        percent = min(100 * self.flat_share, 99)
        return [
            f"{percent:.2g} % of the image is flat (saturated, or an empty border). "
            "Flat areas have no exponent, and get label 0 unless they are painted."
        ]


def sample_side(settings: EstimationSettings, *, linked: bool = False) -> int:
    """Return a side for the samples that holds several of the coarsest wavelets."""
    coarsest = 4 if settings.scales == "auto" else settings.scales[1]
    return max(RUN_SIDE if linked else SAMPLE_SIDE, 4 * filter_support(settings.wavelet, coarsest))


def sample_image(
    source: ImageSource, side: int, required: Sequence[Window], keep_flat: bool, share: float = 1.0
) -> ImageSample:
    """Read every plane of a small image, or `required` and a spread of windows of a large one.

    An image that is one of several to learn from gets only a `share` of the usual pixels.
    """

    def read(windows: Sequence[Window]) -> list[Plane]:
        return map_threads(lambda window: source.read(window, keep_flat=keep_flat), windows)

    if is_small(source, share):
        windows = source.whole_planes()
        planes = read(windows)
        return ImageSample(
            windows, planes, float(np.mean([_flat_share(plane) for plane in planes]))
        )

    windows, planes, shares, pixels = list(required), read(required), [], 0
    area = min(side, source.shape[-2]) * min(side, source.shape[-1])
    candidates = list(
        spread_windows(source, side, _MAX_TRIES * math.ceil(share * SAMPLE_PIXELS / area))
    )
    size = _BATCH if source.link is None else 1
    for start in range(0, len(candidates), size):
        batch = candidates[start : start + size]
        if source.link is None:
            batch_planes = read(batch)
        else:
            batch = plane_windows(run := linked_window(source, batch[0]))
            batch_planes = source.read_planes(run, keep_flat=keep_flat)
        for window, plane in zip(batch, batch_planes, strict=True):
            if source.link is not None and window in windows[len(required) :]:
                continue
            shares.append(_flat_share(plane))
            if plane.valid.any():
                windows.append(window)
                planes.append(plane)
                pixels += max(int(plane.valid.sum()), area // 3)
        if pixels >= share * SAMPLE_PIXELS:
            break
    if not any(plane.valid.any() for plane in planes):
        # Data too sparse for the samples to hit is no reason to refuse the image.
        for window in covering_windows(source, _SEARCH * side):
            checkpoint()
            if (plane := source.read(window, keep_flat=keep_flat)).valid.any():
                windows, planes = [*windows, window], [*planes, plane]
                break
    return ImageSample(windows, planes, float(np.mean(shares)), len(required))


def _flat_share(plane: Plane) -> float:
    return np.count_nonzero(plane.flat & ~plane.valid) / plane.flat.size
