"""The choice of an image's channels by name, and their conversion to decibels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from napari_regularity.files.image import ImageFile
from napari_regularity.images.source import Array, load_array

_COLOURS = ("red", "green", "blue", "alpha")
_SAMPLES = 2**20
_LOWEST_DECIBELS = -98  # -99 and -9999 are usual marks of nodata


@dataclass(frozen=True)
class ChannelSelection:
    """The channels to use, and whether in decibels. It is false if it changes nothing."""

    names: tuple[str, ...] = ()  # in their order; none for all that the image has
    decibels: bool = False

    def __bool__(self) -> bool:
        return bool(self.names or self.decibels)


def default_channel_names(count: int, *, rgb: bool) -> tuple[str, ...]:
    """Return names for channels that their file does not name."""
    return _COLOURS[:count] if rgb else tuple(f"channel {n}" for n in range(count))


def find_channels(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the index in `names` of each wanted channel, whatever its case.

    "B04" also finds a lone "B04_10m" or "scene_B04", and the reverse.
    """
    indices = []
    for name in wanted:
        matches = [
            n for n, candidate in enumerate(names) if candidate.casefold() == name.casefold()
        ]
        matches = matches or [
            n for n, candidate in enumerate(names) if _share_a_word(candidate, name)
        ]
        if len(matches) != 1:
            raise ValueError(
                f"This image has {'several channels' if matches else 'no channel'} called {name}. "
                f"It has {', '.join(names)}. Tick channels that every image has."
            )
        indices += matches
    return indices


def _share_a_word(one: str, other: str) -> bool:
    short, long = sorted((f"_{name.casefold()}_" for name in (one, other)), key=len)
    return short in long


def to_decibels(power: Array) -> Array:
    """Return ``10 log10(power)`` as float32, with NaN where the power is not positive.

    Values that are in decibels already are refused.
    """
    _check_is_power(power)
    return _decibels(power)


def _decibels(power: Array) -> Array:
    if isinstance(power, da.Array):
        return power.map_blocks(_decibels, dtype=np.float32)
    values = np.ma.filled(np.asanyarray(power).astype(np.float64), np.nan)
    return (10 * np.log10(np.where(values > 0, values, np.nan))).astype(np.float32)


def _check_is_power(power: Array) -> None:
    """Refuse values that are negative too often, or by too much, to be a power.

    Subtracting the noise leaves a power slightly negative in places. Far lower values are nodata.
    """
    if power.dtype.kind in "bu":
        return
    if isinstance(power, da.Array):  # some chunks along the diagonal
        indices = {tuple(int(n * share) for n in power.numblocks) for share in (0.25, 0.5, 0.75)}
        pieces = [load_array(power.blocks[index]) for index in indices]
    else:
        pieces = [power]
    samples = [np.ma.compressed(p.ravel()[:: 1 + 2 * (p.size // _SAMPLES)]) for p in pieces]
    values = np.concatenate(samples)
    values = values[(values != 0) & (values > _LOWEST_DECIBELS)]
    if values.size and (np.mean(values < 0) > 0.6 or np.mean(values < -1) > 0.02):
        raise ValueError(
            f"This image seems to be in dB already: {np.mean(values < 0):.0%} of its values are "
            "negative, which no power is. Turn the conversion to dB off."
        )


def select_channels(image: ImageFile, channels: ChannelSelection) -> ImageFile:
    """Return the image with only the selected channels, in their order and unit."""
    if channels.names:
        names = image.channel_names or default_channel_names(image.n_channels, rgb=image.rgb)
        indices = find_channels(channels.names, names)
        if image.channel_axis is not None and indices != list(range(image.n_channels)):
            levels: tuple[Array, ...] = tuple(
                np.take(level, indices, image.channel_axis) for level in image.levels
            )
            image = replace(image, levels=levels, rgb=False)
        image = replace(image, channel_names=channels.names)
    if channels.decibels:
        power = image.with_nan().levels
        levels = (to_decibels(power[0]), *map(_decibels, power[1:]))
        image = replace(image, levels=levels, rgb=False, visible=image.mask(), nodata=None)
    return image
