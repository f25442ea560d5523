"""Normalized planes of an image, and the exposure statistics that all its tiles share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_regularity.images.background import find_flat_areas

_LUMINANCE = np.array([0.2126, 0.7152, 0.0722])  # ITU-R BT.709
_SPREAD_SAMPLES = 4096
_LARGEST = 1e15  # its square still fits in float32
_STRIP = 128  # rows, which stay in the processor's cache
_EXPOSURE_SAMPLES = 16384
_TAIL = 0.02  # the share of pixels below the low level, and above the high one


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane whose original values are ``values * gain + offset``, channel by channel.

    Pixels that are not `valid` hold the nearest valid value, which biases h on the rim of a gap
    far less than a mirror or the mean would.
    """

    values: np.ndarray  # float32 (channels, rows, columns), centred and scaled
    gain: np.ndarray  # positive, one per channel
    offset: np.ndarray
    valid: np.ndarray  # bool (rows, columns)
    flat: np.ndarray  # bool (rows, columns); part of `valid` only if flat areas were kept
    original: np.ndarray  # as it was given

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def luminance(self) -> tuple[np.ndarray, float]:
        """One float32 channel, and the gain that takes its differences back to original units."""
        if len(self.values) == 1:
            return self.values[0], float(self.gain[0])
        weights = luminance_weights(len(self.values)) * self.gain
        shares = (weights / weights.sum()).astype(np.float32)
        grey = np.zeros(self.shape, np.float32)
        for share, channel in zip(shares, self.values, strict=True):
            grey += share * channel
        return grey, float(weights.sum())


def luminance_weights(n_channels: int) -> np.ndarray:
    """Return the weight of each channel: those of red, green and blue for three, else equal."""
    return _LUMINANCE if n_channels == 3 else np.full(n_channels, 1 / n_channels)


def normalize_plane(
    channels: np.ndarray, valid: np.ndarray | None = None, *, keep_flat: bool = False
) -> Plane:
    """Centre and scale (channels, rows, columns) of any real type, and fill its missing pixels.

    Flat areas are missing too, unless `keep_flat` is set. The input is never changed.
    """
    valid = np.ones(channels.shape[1:], bool) if valid is None else valid.copy()
    # Interleaved channels, as of a colour photograph, make each step below several times slower.
    original, channels = channels, np.ascontiguousarray(channels)
    if channels.dtype.kind == "f":
        valid &= np.isfinite(channels).all(axis=0)
    flat = find_flat_areas(channels, valid)
    textured = valid & ~flat
    if not keep_flat:
        valid = textured

    values = np.zeros(channels.shape, np.float32)
    gain, offset = np.ones(len(channels)), np.zeros(len(channels))
    if valid.any():
        complete = bool(valid.all())
        nearest = None if complete else nearest_valid(valid)
        typical = textured if textured.any() else valid
        for n, channel in enumerate(channels):
            offset[n], gain[n] = _centre_and_spread(channel, typical)
            filled = channel if nearest is None else channel[nearest]
            # In float64, since a large offset would swallow the texture in float32.
            for rows in (np.s_[top : top + _STRIP] for top in range(0, len(filled), _STRIP)):
                centred = np.subtract(filled[rows], offset[n], dtype=np.float64)
                centred /= gain[n]
                np.clip(centred, -_LARGEST, _LARGEST, out=values[n, rows], casting="same_kind")
    return Plane(values, gain, offset, valid, flat, original)


def nearest_valid(valid: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the row and the column of the valid pixel that is nearest to each pixel."""
    return tuple(
        ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    )


def _centre_and_spread(channel: np.ndarray, where: np.ndarray) -> tuple[float, float]:
    values = channel.ravel() if where.all() else channel[where]
    sample = values[:: (values.size // _SPREAD_SAMPLES) | 1].astype(np.float64)
    centre = float(np.median(sample))
    spread = float(np.median(np.abs(sample - centre)))
    return centre, spread or (float(values.max()) - float(values.min())) or 1.0


@dataclass(frozen=True, eq=False)
class Exposure:
    """The levels of an image, for each channel and in the image's own units."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray
    step: np.ndarray  # the mean difference between neighbours

    @property
    def span(self) -> np.ndarray:
        """The range of each channel. It is positive even for a constant one."""
        span = np.maximum(self.high - self.low, self.step)
        return np.where(span > 0, span, 1.0)

    def equals(self, other: "Exposure") -> bool:
        """Return whether all levels and steps are exactly those of `other`."""
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))


def measure_exposure(planes: Sequence[Plane]) -> Exposure:
    """Measure the 2nd, 50th and 98th percentiles and the mean step, on a lattice of pixels.

    Flat areas are left out, so that a border moves nothing.
    """
    stride = int(np.sqrt(sum(np.count_nonzero(p.valid) for p in planes) / _EXPOSURE_SAMPLES)) | 1
    values, steps = _sample_lattice(planes, stride, flat=False)
    if values.shape[1] < 64:
        values, steps = _sample_lattice(planes, 1, flat=True)
    if not values.size:
        values = steps = np.zeros((len(values), 1))
    low, centre, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL], axis=1)
    # Without the largest, or one hot pixel would set it.
    steps = np.minimum(steps, np.quantile(steps, 0.999, axis=1, keepdims=True))
    return Exposure(low, centre, high, steps.mean(axis=1))


def _sample_lattice(
    planes: Sequence[Plane], stride: int, *, flat: bool
) -> tuple[np.ndarray, np.ndarray]:
    here, there = slice(None, -1, stride), slice(1, None, stride)
    values, steps = [], []
    for plane in planes:
        usable, centre = (
            plane.valid[here, here] & (flat | ~plane.flat[here, here]),
            plane.values[:, here, here],
        )
        down, across = plane.values[:, there, here], plane.values[:, here, there]
        values.append(centre[:, usable] * plane.gain[:, None] + plane.offset[:, None])
        steps.append(
            (np.abs(down - centre) + np.abs(across - centre))[:, usable] * plane.gain[:, None]
        )
    return np.concatenate(values, axis=1), np.concatenate(steps, axis=1) / 2
