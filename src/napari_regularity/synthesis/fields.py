"""Multifractional Brownian fields."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_regularity.progress import checkpoint

_MOST_EXACT_VALUES = 32
_GRID_STEP = 0.04
_ALIASES = 2  # folded in one by one on each side; the rest are an integral
_TAIL_ANGLES = np.linspace(0, np.pi / 4, 65)[1::2]


def synthesize(h: ArrayLike, *, seed: int | None = None, trend: float | None = 16.0) -> np.ndarray:
    """A random field whose local Hölder exponent is `h`.

    One white noise is filtered once per value of h, with the amplitude ``|ξ|^-(h+1)`` of a
    fractional Brownian field, and the fields are stitched together. Each has zero mean and unit
    variance, so regions differ in roughness alone. A map with more than 32 distinct values is
    interpolated between fields made on a grid of values.

    Parameters
    ----------
    h
        A 2-D map of exponents, each strictly between 0 and 1.
    seed
        The same seed gives the same field.
    trend
        A Gaussian blur of this width in pixels is subtracted, or large hills would dominate the
        smooth regions. The power law then holds up to scale 4 at the default, and one scale
        further for each doubling. ``None`` keeps the trend, which gives a true fractional
        Brownian field.

    Returns
    -------
    A float32 image of the shape of `h`.

    Examples
    --------
    >>> synthesize(np.full((64, 96), 0.7), seed=0).shape
    (64, 96)
    """
    h = _checked(h)
    if trend is not None and not 0 < trend < np.inf:
        raise ValueError(f"trend must be a positive width in pixels or None, not {trend!r}.")
    # The Fourier field is periodic; the margin keeps opposite edges unrelated.
    margins = [n if trend is None else round(4 * trend) for n in h.shape]
    shape = tuple(fft.next_fast_len(n + m, True) for n, m in zip(h.shape, margins, strict=True))
    random = np.random.default_rng(seed)
    noise = fft.rfft2(random.standard_normal(shape, np.float32))
    tilt = random.standard_normal(2)

    values = np.unique(h)
    if len(values) > _MOST_EXACT_VALUES:
        values = np.linspace(h.min(), h.max(), 2 + int(np.ptp(h) / _GRID_STEP))
    image = np.zeros(h.shape, np.float32)
    for n, value in enumerate(values):
        field = _field(noise, tilt, shape, float(value), trend)[: h.shape[0], : h.shape[1]]
        image += np.interp(h, values, np.arange(len(values)) == n) * field
        checkpoint((n + 1) / len(values))
    return image


def periodic_field(noise: np.ndarray, shape: tuple[int, ...], h: float) -> np.ndarray:
    """A field of any exponent h > 0 and no set variance, from the `rfft2` of a white noise."""
    return fft.irfft2(noise * _amplitude(shape, h, None), shape)


def _field(
    noise: np.ndarray, tilt: np.ndarray, shape: tuple[int, ...], h: float, trend: float | None
) -> np.ndarray:
    amplitude = _amplitude(shape, h, trend)
    deviation = np.sqrt(np.mean(amplitude[:, _folded(shape[1])] ** 2, dtype=np.float64))
    field = fft.irfft2(noise * amplitude, shape)
    if trend is None:
        # Waves longer than the period are missing. Within the image they amount to a plane.
        radius = 1 / np.sqrt(np.pi * np.prod(shape))
        slopes = tilt * 2 * np.pi * np.sqrt(np.pi * radius ** (2 - 2 * h) / (2 - 2 * h))
        rows, columns = (
            slope * (np.arange(n) - n / 4) for slope, n in zip(slopes, shape, strict=True)
        )
        field += rows[:, None] + columns
    return field / (deviation or 1)


def _amplitude(shape: tuple[int, ...], h: float, trend: float | None) -> np.ndarray:
    rows, columns = (fft.rfftfreq(n).astype(np.float32) for n in shape)
    amplitude = np.sqrt(_sampled_spectrum(rows[:, None], columns, h))
    if trend is not None:
        amplitude *= -np.expm1(-2 * (np.pi * trend) ** 2 * (rows[:, None] ** 2 + columns**2))
    return amplitude[_folded(shape[0])]


def _folded(n: int) -> np.ndarray:
    """For each of n Fourier frequencies, the index of its absolute value."""
    return np.minimum(np.arange(n), n - np.arange(n))


def _sampled_spectrum(rows: np.ndarray, columns: np.ndarray, h: float) -> np.ndarray:
    """Sampling folds all frequencies above Nyquist's back; without them scale 1 lacks energy."""
    spectrum = np.zeros(np.broadcast_shapes(rows.shape, columns.shape), np.float32)
    with np.errstate(divide="ignore"):
        for m in range(-_ALIASES, _ALIASES + 1):
            for n in range(-_ALIASES, _ALIASES + 1):
                spectrum += ((rows + m) ** 2 + (columns + n) ** 2) ** np.float32(-h - 1)
    outside_the_square = np.pi / h * np.mean((np.cos(_TAIL_ANGLES) / (_ALIASES + 0.5)) ** (2 * h))
    spectrum += outside_the_square
    spectrum[0, 0] = 0
    return spectrum


def _checked(h: ArrayLike) -> np.ndarray:
    h = np.asarray(h)
    if h.dtype.kind not in "fiu":
        raise TypeError(f"h must hold real numbers, not {h.dtype}.")
    if h.ndim != 2 or h.size == 0:
        raise ValueError(
            f"h must be a 2-D map with a value per pixel, not of shape {h.shape}. "
            "For a uniform field, pass np.full((rows, columns), h)."
        )
    if not np.all((h > 0) & (h < 1)):
        raise ValueError(
            f"h must lie strictly between 0 and 1, but runs from {h.min():g} to {h.max():g}."
        )
    return h.astype(np.float64)
