"""Multifractional Brownian fields."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_regularity.progress import checkpoint

_MOST_EXACT_VALUES = 32
_GRID_STEP = 0.04
_ALIASES = 2  # folded in one by one on each side; the rest are an integral
_TAIL_ANGLES = np.linspace(0, np.pi / 4, 65)[1::2]


def synthesize(
    h: ArrayLike, *, seed: int | None = None, trend: float | None = 16.0
) -> np.ndarray:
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
        further for each doubling. ``None`` keeps the trend.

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
    noise = fft.rfft2(np.random.default_rng(seed).standard_normal(shape, np.float32))

    values = np.unique(h)
    if len(values) > _MOST_EXACT_VALUES:
        values = np.linspace(h.min(), h.max(), 2 + int(np.ptp(h) / _GRID_STEP))
    image = np.zeros(h.shape, np.float32)
    for n, value in enumerate(values):
        field = filtered(noise, shape, float(value), trend)[: h.shape[0], : h.shape[1]]
        image += np.interp(h, values, np.arange(len(values)) == n) * field
        checkpoint((n + 1) / len(values))
    return image


def filtered(
    noise: np.ndarray, shape: tuple[int, ...], h: float, trend: float | None = None
) -> np.ndarray:
    """The periodic field of unit variance and exponent h > 0, from the `rfft2` of a white noise."""
    rows, columns = (fft.rfftfreq(n).astype(np.float32) for n in shape)
    amplitude = np.sqrt(_sampled_spectrum(rows[:, None], columns, h))
    if trend is not None:
        amplitude *= -np.expm1(-2 * (np.pi * trend) ** 2 * (rows[:, None] ** 2 + columns**2))
    folded_rows, folded_columns = (np.minimum(np.arange(n), n - np.arange(n)) for n in shape)
    amplitude = amplitude[folded_rows]
    amplitude /= np.sqrt(np.mean(amplitude[:, folded_columns] ** 2, dtype=np.float64))
    return fft.irfft2(noise * amplitude, shape)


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
