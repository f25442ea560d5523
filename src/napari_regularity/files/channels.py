"""Which of an image's channels a study uses, by name, and whether in decibels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from napari_regularity.files.image import ImageFile
from napari_regularity.images.source import Array

_COLOURS = ("red", "green", "blue", "alpha")


@dataclass(frozen=True)
class ChannelSelection:
    names: tuple[str, ...] = ()  # in their order; none for all that the image has
    decibels: bool = False

    def __bool__(self) -> bool:
        return bool(self.names or self.decibels)


def default_channel_names(count: int, *, rgb: bool) -> tuple[str, ...]:
    """For channels that have none."""
    return _COLOURS[:count] if rgb else tuple(f"channel {n}" for n in range(count))


def find_channels(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """In any case. "B04" also finds a lone "B04_10m" or "scene_B04", and the reverse."""
    places = []
    for name in wanted:
        found = [n for n, own in enumerate(names) if own.casefold() == name.casefold()]
        found = found or [n for n, own in enumerate(names) if _is_akin(own, name)]
        if len(found) != 1:
            raise ValueError(
                f"This image has {'several channels' if found else 'no channel'} called {name}. "
                f"It has {', '.join(names)}. Tick channels that every image has."
            )
        places += found
    return places


def _is_akin(one: str, other: str) -> bool:
    short, long = sorted((f"_{name.casefold()}_" for name in (one, other)), key=len)
    return short in long


def to_decibels(power: Array) -> Array:
    """10 log10, as float32. Where there is no power, the pixel is missing."""
    if isinstance(power, da.Array):
        return power.map_blocks(to_decibels, dtype=np.float32)
    values = np.ma.filled(np.asanyarray(power).astype(np.float64), np.nan)
    return (10 * np.log10(np.where(values > 0, values, np.nan))).astype(np.float32)


def select_channels(image: ImageFile, channels: ChannelSelection) -> ImageFile:
    if channels.names:
        names = image.channel_names or default_channel_names(image.n_channels, rgb=image.rgb)
        places = find_channels(channels.names, names)
        if image.channel_axis is not None and places != list(range(image.n_channels)):
            levels: tuple[Array, ...] = tuple(
                np.take(level, places, image.channel_axis) for level in image.levels
            )
            image = replace(image, levels=levels, rgb=False)
        image = replace(image, channel_names=channels.names)
    if channels.decibels:
        levels = tuple(to_decibels(level) for level in image.levels)
        image = replace(image, levels=levels, rgb=False, visible=image.mask(), nodata=None)
    return image
