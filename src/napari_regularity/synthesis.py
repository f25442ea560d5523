"""Synthesis of random fields of known regularity, and of the label phantoms that lay them out."""

import math
import numbers
from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special
from scipy.spatial import KDTree

from napari_regularity import checks
from napari_regularity.progress import checkpoint

APERTURES = ("point", "pixel", "band-limited")
LOWEST_C2 = -0.25  # the fourth moment diverges at -0.5, and a few bursts are all there is

_MAX_EXACT_VALUES = 32
_GRID_STEP = 0.04
_ALIASES = {2: 2, 3: 1}  # by dimension: folded in one by one on each side; the rest are an integral
_TAIL_POINTS = np.linspace(0, 1, 129)[1::2]
_MOSAIC_CLASSES = 4
_MOSAIC_CELLS = 12

Depth = np.ndarray | None  # of each pixel in a volume, from 0 to 1


def synthesize(
    h: ArrayLike,
    *,
    c2: ArrayLike = 0.0,
    seed: int | None = None,
    trend: float | None = 16.0,
    aperture: str = "point",
    blur: float = 0.0,
    noise: float = 0.0,
) -> np.ndarray:
    """Synthesize a random field whose local Hölder exponent is `h`.

    One white noise is filtered once per value of h, with the amplitude ``|ξ|^-(h+1)`` of a
    fractional Brownian field, and the fields are stitched together. Each has zero mean and unit
    variance, so regions differ in roughness alone. A map with more than 32 distinct values is
    interpolated between fields made on a grid of values.

    Where `c2` is below 0 the field is a multifractal random walk: the noise is first multiplied by
    ``exp(ω)``, with ω Gaussian of covariance ``c2 ln(distance)``, and filtered for ``h + c2``.
    Roughness then comes in bursts, and `h` is the typical exponent, also called c1.

    Parameters
    ----------
    h
        A 2-D map of exponents, each strictly between 0 and 1. A 3-D map gives a volume.
    c2
        A number or a map of the shape of `h`, from -0.25 to 0, and above ``-h``.
    seed
        The same seed gives the same field.
    trend
        A Gaussian blur of this width in pixels is subtracted, or large hills would dominate the
        smooth regions. The power law then holds up to scale 4 at the default, and one scale
        further for each doubling. ``None`` keeps the trend, which gives a true fractional
        Brownian field.
    aperture
        ``"point"`` samples the field at points. ``"pixel"`` averages it over each pixel, as a
        camera does. ``"band-limited"`` keeps nothing above the Nyquist frequency.
    blur
        The σ in pixels of a Gaussian blur before the pixels, as of a lens.
    noise
        The standard deviation of a white noise that is added to the field, whose own is 1.

    Returns
    -------
    A float32 image of the shape of `h`.

    Examples
    --------
    >>> synthesize(np.full((64, 96), 0.7), c2=-0.04, seed=0).shape
    (64, 96)
    """
    h = _check_h(h)
    c2 = _check_c2(c2, h)
    if trend is not None and not 0 < trend < np.inf:
        raise ValueError(f"trend must be a positive width in pixels or None, not {trend!r}.")
    checks.check_choice("aperture", aperture, APERTURES)
    blur, noise = checks.check_non_negative("blur", blur), checks.check_non_negative("noise", noise)
    # The Fourier field is periodic; the margin keeps opposite edges unrelated.
    margins = [n if trend is None else round(4 * trend) for n in h.shape]
    shape = tuple(fft.next_fast_len(n + m, True) for n, m in zip(h.shape, margins, strict=True))
    random = np.random.default_rng(seed)
    white = random.standard_normal(shape, np.float32)
    tilt = random.standard_normal(h.ndim)
    if c2.any():
        white *= bursts(_extend_periodically(c2, shape), shape, random)
        h = h + c2
    waves = fft.rfftn(white)

    values = np.unique(h)
    if len(values) > _MAX_EXACT_VALUES:
        values = np.linspace(h.min(), h.max(), 2 + int(np.ptp(h) / _GRID_STEP))
    image = np.zeros(h.shape, np.float32)
    for n, value in enumerate(values):
        amplitude = _amplitude(shape, float(value), trend, aperture, blur)
        field = _field(waves, amplitude, tilt if trend is None else None, shape, float(value))
        image += np.interp(h, values, np.arange(len(values)) == n) * field[*map(slice, h.shape)]
        checkpoint((n + 1) / len(values))
    if noise:
        image += np.float32(noise) * random.standard_normal(h.shape, np.float32)
    return image


def periodic_field(noise: np.ndarray, shape: tuple[int, ...], h: float) -> np.ndarray:
    """Filter the `rfft2` of a white noise into a field of any h > 0, of no set variance."""
    return fft.irfftn(noise * _amplitude(shape, h, None), shape)


def bursts(
    c2: np.ndarray | float, shape: tuple[int, ...], random: np.random.Generator
) -> np.ndarray:
    """Draw the periodic multiplier ``exp(ω)`` of a multifractal, whose mean square is 1."""
    squares = sum(f**2 for f in _frequencies(shape))
    lowest = 1 / (2 * np.pi * max(shape))  # the covariance is a logarithm up to the field's size
    # Over the area of the unit sphere, each factor e of frequency holds a variance of 1.
    spectrum = (squares + lowest**2) ** (-len(shape) / 2) / (2 * np.pi * (len(shape) - 1))
    spectrum.flat[0] = 0
    spectrum = _unfold(spectrum, shape)
    logs = fft.irfftn(fft.rfftn(random.standard_normal(shape, np.float32)) * spectrum**0.5, shape)
    variance = spectrum[..., _folded_indices(shape[-1])].mean(dtype=np.float64)
    return np.exp(np.sqrt(np.negative(c2)) * logs + c2 * variance).astype(np.float32)


def _sampled_spectrum(
    frequencies: list[np.ndarray], h: float, aperture: str, blur: float
) -> np.ndarray:
    """Return the power of a sampled fractional Brownian field at these frequencies.

    There is one broadcastable array for each axis, which starts at 0. Sampling folds back all
    frequencies above Nyquist's; without them scale 1 lacks energy.
    """
    ndim = len(frequencies)
    aliases = 0 if aperture == "band-limited" else _ALIASES[ndim]
    spectrum = np.zeros(np.broadcast_shapes(*(f.shape for f in frequencies)), np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        for shifts in product(range(-aliases, aliases + 1), repeat=ndim):
            squares = sum((f + n) ** 2 for f, n in zip(frequencies, shifts, strict=True))
            power = squares ** np.float32(-h - ndim / 2)
            for f, n in zip(frequencies, shifts, strict=True) if aperture == "pixel" else ():
                power *= np.sinc(f + n) ** 2
            spectrum += power * np.exp(-4 * (np.pi * blur) ** 2 * squares) if blur else power
    if aperture == "point":  # the integral outside the cube, face by face
        face = np.mean((1 + sum(np.ix_(*[_TAIL_POINTS**2] * (ndim - 1)))) ** (-h - ndim / 2))
        tail = ndim * 2 ** (ndim - 1) / h * face * (aliases + 0.5) ** (-2 * h)
        if cut := (2 * np.pi * blur * (aliases + 0.5)) ** 2:  # the share that the blur leaves
            tail *= np.exp(-cut) - cut**h * special.gamma(1 - h) * special.gammaincc(1 - h, cut)
        spectrum += tail
    spectrum[~np.isfinite(spectrum)] = 0
    return spectrum


def _field(
    noise: np.ndarray,
    amplitude: np.ndarray,
    tilt: np.ndarray | None,
    shape: tuple[int, ...],
    h: float,
) -> np.ndarray:
    deviation = np.sqrt(np.mean(amplitude[..., _folded_indices(shape[-1])] ** 2, dtype=np.float64))
    field = fft.irfftn(noise * amplitude, shape)
    if tilt is not None:
        # Waves longer than the period are missing. Within the image they amount to a plane.
        ball = np.pi if len(shape) == 2 else 4 * np.pi / 3
        radius = (ball * math.prod(shape)) ** (-1 / len(shape))
        slopes = tilt * 2 * np.pi * np.sqrt(ball * radius ** (2 - 2 * h) / (2 - 2 * h))
        ramps = (slope * (np.arange(n) - n / 4) for slope, n in zip(slopes, shape, strict=True))
        field += sum(np.ix_(*ramps))
    return field / (deviation or 1)


def _amplitude(
    shape: tuple[int, ...], h: float, trend: float | None, aperture: str = "point", blur: float = 0
) -> np.ndarray:
    frequencies = _frequencies(shape)
    amplitude = np.sqrt(_sampled_spectrum(frequencies, h, aperture, blur))
    if trend is not None:
        amplitude *= -np.expm1(-2 * (np.pi * trend) ** 2 * sum(f**2 for f in frequencies))
    return _unfold(amplitude, shape)


def _frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    return list(np.ix_(*(fft.rfftfreq(n).astype(np.float32) for n in shape)))


def _unfold(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Spread values at `_frequencies` over the layout of `rfftn`."""
    return values[np.ix_(*map(_folded_indices, shape[:-1]))]


def _folded_indices(n: int) -> np.ndarray:
    """Return, for each of n Fourier frequencies, the index of its absolute value."""
    return np.minimum(np.arange(n), n - np.arange(n))


def _extend_periodically(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Continue a map into the periodic margin, from the nearer of its two edges."""
    if not values.ndim:
        return values
    indices = []
    for n, period in zip(values.shape, shape, strict=True):
        index = np.arange(period)
        indices.append(np.where(index < (n + period) / 2, np.minimum(index, n - 1), 0))
    return values[np.ix_(*indices)]


def _check_h(h: ArrayLike) -> np.ndarray:
    h = np.asarray(h)
    if h.dtype.kind not in "fiu":
        raise TypeError(f"h must hold real numbers, not {h.dtype}.")
    if h.ndim not in (2, 3) or h.size == 0:
        raise ValueError(
            f"h must be a 2-D or 3-D map with a value per pixel, not of shape {h.shape}. "
            "For a uniform field, pass np.full((rows, columns), h)."
        )
    if not np.all((h > 0) & (h < 1)):
        raise ValueError(
            f"h must lie strictly between 0 and 1, but runs from {h.min():g} to {h.max():g}."
        )
    return h.astype(np.float64)


def _check_c2(c2: ArrayLike, h: np.ndarray) -> np.ndarray:
    c2 = np.asarray(c2)
    if c2.dtype.kind not in "fiu":
        raise TypeError(f"c2 must be a number or a map of real numbers, not {c2.dtype}.")
    if c2.shape not in ((), h.shape):
        raise ValueError(f"c2 must be a number or have the shape {h.shape} of h, not {c2.shape}.")
    if not np.all((c2 >= LOWEST_C2) & (c2 <= 0)):
        raise ValueError(
            f"c2 must be from {LOWEST_C2} to 0, but runs from {c2.min():g} to {c2.max():g}."
        )
    if not np.all(h + c2 > 0):
        raise ValueError(
            f"h + c2 must be above 0, but falls to {(h + c2).min():g}. Raise h, or bring c2 "
            "nearer to 0."
        )
    return c2.astype(np.float64)


def phantom(name: str, shape: tuple[int, ...] = (512, 512), *, seed: int = 0) -> np.ndarray:
    """Draw a layout of regions, as uint8 labels 1..Q.

    Parameters
    ----------
    name
        ``"ellipse"`` (2 classes, as in the paper), ``"three_regions"`` (3, with corners),
        ``"thin_shapes"`` (2: bars and discs of falling size) or ``"voronoi"`` (4, in 12 cells).
    shape
        Rows and columns, or planes, rows and columns. The layout stretches to fill them. In a
        volume the ellipse is an ellipsoid, squares are cubes, discs are balls and bars are slabs.
    seed
        Places the cells of ``"voronoi"``.

    Examples
    --------
    >>> np.unique(phantom("three_regions", (64, 96)))
    array([1, 2, 3], dtype=uint8)
    """
    if name not in PHANTOMS:
        raise ValueError(f"Unknown phantom {name!r}. Choose from {', '.join(PHANTOMS)}.")
    is_whole = np.ndim(shape) == 1 and all(isinstance(n, numbers.Integral) and n > 0 for n in shape)
    if not is_whole or len(shape) not in (2, 3):
        raise ValueError(
            "shape must be two positive integers (rows, columns), or three for a volume, "
            f"not {shape!r}."
        )
    *depth, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return PHANTOMS[name](depth[0] if depth else None, y, x, seed).astype(np.uint8)


def _depth_offset(z: Depth, centre: float) -> np.ndarray | float:
    """Return how far each pixel lies from this depth. One plane cuts shapes at their centre."""
    return 0.0 if z is None else np.abs(z - centre)


def _ellipse(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    tilt = np.radians(-25)
    along = (x - 0.5) * np.cos(tilt) + (y - 0.5) * np.sin(tilt)
    across = (y - 0.5) * np.cos(tilt) - (x - 0.5) * np.sin(tilt)
    return 1 + (np.hypot(np.hypot(along / 0.36, across / 0.23), _depth_offset(z, 0.5) / 0.33) < 1)


def _three_regions(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    square = (np.abs(y - 0.38) < 0.26) & (np.abs(x - 0.38) < 0.26) & (_depth_offset(z, 0.45) < 0.26)
    disc = np.hypot(np.hypot(y - 0.68, x - 0.68), _depth_offset(z, 0.55)) < 0.22
    return np.where(disc, 3, 1 + square)


def _thin_shapes(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    inside, offset = np.zeros(y.shape, bool), _depth_offset(z, 0.5)
    for centre, size in zip((0.16, 0.42, 0.62, 0.77, 0.89), 0.2 / 1.8 ** np.arange(5), strict=True):
        inside |= (np.abs(x - centre) < size / 2) & (np.abs(y - 0.33) < 0.25) & (offset < 0.35)
        inside |= np.hypot(np.hypot(y - 0.79, x - centre), offset) < 0.6 * size
    return 1 + inside


def _voronoi(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    places = np.stack([y, x] if z is None else [z, y, x], axis=-1)
    sites = np.random.default_rng(seed).random((_MOSAIC_CELLS, places.shape[-1]))
    return 1 + KDTree(sites).query(places)[1] % _MOSAIC_CLASSES


PHANTOMS: dict[str, Callable[[Depth, np.ndarray, np.ndarray, int], np.ndarray]] = {
    "ellipse": _ellipse,
    "three_regions": _three_regions,
    "thin_shapes": _thin_shapes,
    "voronoi": _voronoi,
}
