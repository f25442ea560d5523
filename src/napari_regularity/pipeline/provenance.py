"""Statistics of the images that classes were learned on, to tell when another is unlike them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_regularity.images.geometry import PixelSize
from napari_regularity.images.pixels import luminance_weights, measure_exposure
from napari_regularity.methods.base import Patch
from napari_regularity.pipeline.adaptation import Reference

_BLOCK = 16  # cells
_MAX_BLOCKS = 96
MAX_STATISTICS = 8
# The limits below were set on pairs of real images of nine kinds.
_PIXEL_RATIO = 1.15
_GAIN = 1.6
_OFFSET = 0.5  # of the span
_TINT = 0.03
_UNLIKE = 0.33  # octaves of amplitude, or shares of the span


@dataclass(frozen=True, eq=False)
class ImageStatistics:
    """The levels and wavelet amplitudes of one image or plane."""

    levels: np.ndarray  # (3, channels): dark, middle and bright
    amplitudes: np.ndarray  # (blocks, scales): log2 of the typical wavelet coefficient
    bursts: np.ndarray  # (blocks,): the spread of that logarithm at the finest scale

    @property
    def grey(self) -> np.ndarray:
        """The dark, middle and bright levels of the luminance."""
        return self.levels @ luminance_weights(self.levels.shape[1])

    @property
    def span(self) -> float:
        """The range of the luminance, which is at least the finest scale's amplitude."""
        return max(float(self.grey[2] - self.grey[0]), float(2 ** self.amplitudes[:, 0].mean()))

    @property
    def tints(self) -> np.ndarray:
        """Each channel's levels less their mean, (3, channels), free of gain and offset."""
        return (self.levels - self.levels.mean(axis=1, keepdims=True)) / self.span

    @property
    def shapes(self) -> np.ndarray:
        """The features of each block that no gain changes, (blocks, features)."""
        return np.c_[np.diff(self.amplitudes, axis=1), self.bursts]


@dataclass(frozen=True, eq=False)
class Provenance:
    """What is known of the images that classes were learned on."""

    pixel_size: PixelSize | None = None
    channel_names: tuple[str, ...] | None = None
    image_statistics: Sequence[ImageStatistics] = ()
    references: Sequence[Reference] = ()  # without any, no image is adapted to the classes


class Sensitivity(NamedTuple):
    """The properties of an image that a set of classes depends on."""

    contrast: bool
    brightness: bool
    relative: bool  # both only against the exposure of the whole image or series


def image_statistics(patches: Sequence[Patch], relative: bool) -> ImageStatistics | None:
    """Measure the patches of a plane, or return None if they hold too little texture.

    With `relative`, values are in units of the patches' exposure.
    """
    blocks = [_blocks(patch, -(-_MAX_BLOCKS // len(patches))) for patch in patches]
    logs = np.concatenate(blocks, axis=0)
    if len(logs) < 4:
        return None
    exposure, whole = measure_exposure([patch.plane for patch in patches]), patches[0].exposure
    levels = np.array([exposure.low, exposure.centre, exposure.high])
    if relative:
        weights = luminance_weights(len(whole.span))
        levels = (levels - whole.centre @ weights) / (whole.span @ weights)
        logs = logs - np.log2(whole.span @ weights)
    return ImageStatistics(levels, logs.mean(axis=2).round(3), logs[:, 0].std(axis=1).round(3))


def describe_differences(
    statistics: ImageStatistics, known: Sequence[ImageStatistics], sees: Sensitivity
) -> list[str]:
    """Say how an image differs from the most similar of `known`, in what the classes depend on."""
    differences = [list(_differences(statistics, other, sees)) for other in known]
    return min(differences, key=len, default=[])


def describe_pixel_size_difference(current: PixelSize | None, known: PixelSize | None) -> list[str]:
    """Say how two pixel sizes differ, if both are known and they clearly do."""
    ratio = current.over(known) if current and known else None
    if ratio is None or 1 / _PIXEL_RATIO < ratio < _PIXEL_RATIO:
        return []
    return [f"its pixel size is {current}, not {known}"]


def _differences(
    current: ImageStatistics, known: ImageStatistics, sees: Sensitivity
) -> Iterator[str]:
    if order := _channel_order(current, known):
        yield f"its channels seem to be in the order {order}, as with BGR for RGB"
    # An image that lacks a class has less range than the classes knew, but no fainter texture.
    (faint, strong), (faintest, strongest) = (
        2 ** np.quantile(each.amplitudes[:, :2].mean(axis=1), [0.1, 0.9])
        for each in (current, known)
    )
    gain = current.span / known.span
    is_louder = min(gain, strong / strongest) > _GAIN
    has_gain = sees.contrast and (is_louder or max(gain, faint / faintest) < 1 / _GAIN)
    has_offset = sees.brightness and _is_shifted(current, known)
    if sees.relative and (has_gain or has_offset):
        yield "the exposure differs from that of the series as a whole, as when it fades"
    elif has_gain:
        yield (
            f"its contrast is {gain:.3g} times theirs "
            f"(values {_range(current)}, not {_range(known)}), "
            "as with another gain, exposure or bit depth"
        )
    elif has_offset:
        yield f"its values run from {_range(current)}, not {_range(known)}, as with an offset"
    if _unlikeness(current, known) > _UNLIKE:
        yield "its textures are unlike theirs, as with another subject, pixel size or focus"


def _range(statistics: ImageStatistics) -> str:
    return f"{statistics.grey[0]:.4g} to {statistics.grey[2]:.4g}"


def _is_shifted(current: ImageStatistics, known: ImageStatistics) -> bool:
    dark, _, bright = (current.grey - known.grey) / known.span
    return bool(min(dark, bright) > _OFFSET or max(dark, bright) < -_OFFSET)


def _unlikeness(current: ImageStatistics, known: ImageStatistics) -> float:
    """Return the median distance from a block to the most similar known one."""
    distances = np.linalg.norm(current.shapes[:, None] - known.shapes, axis=-1)
    return float(np.median(distances.min(axis=1)))


def _channel_order(current: ImageStatistics, known: ImageStatistics) -> list[int] | None:
    """Return another order of the channels, if their tints then match far better."""
    count = current.levels.shape[1]
    if count == 1 or count != known.levels.shape[1]:
        return None
    usual = list(range(count))
    orders = list(map(list, itertools.permutations(usual))) if count <= 4 else [usual, usual[::-1]]
    misfits = [float(np.sqrt(np.mean((current.tints - known.tints[:, o]) ** 2))) for o in orders]
    is_better = misfits[0] > max(_TINT, 2.5 * min(misfits))
    return orders[int(np.argmin(misfits))] if is_better else None


def _blocks(patch: Patch, most: int) -> np.ndarray:
    """Return log2 of the amplitudes in some blocks full of texture, as (blocks, scales, cells)."""
    leaders = patch.leaders
    rows, columns = (n // _BLOCK for n in leaders.data_weight.shape)

    def cut(values: np.ndarray) -> np.ndarray:
        whole = values[..., : rows * _BLOCK : 2, : columns * _BLOCK : 2]
        return whole.reshape(*values.shape[:-2], rows, _BLOCK // 2, columns, _BLOCK // 2)

    y, x = np.nonzero(cut(leaders.data_weight).mean(axis=(1, 3)) > 0.8)
    chosen = np.random.default_rng(0).permutation(len(y))[:most]
    energy = cut(leaders.energy[:4])[:, y[chosen], :, x[chosen]]
    energy = energy.reshape(*energy.shape[:2], _BLOCK**2 // 4).astype(np.float64)
    floor = 0.01 * energy.mean(axis=2, keepdims=True) + 1e-30
    return np.log2(energy + floor) / 2 + leaders.log_gain
