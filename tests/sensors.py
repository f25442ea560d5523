"""Fields of known h as sensors record them. Nothing here shares code with the plugin."""

from itertools import product

import numpy as np
from scipy import fft, ndimage


def power_law(shape, h, random, *, aliases=True, steps=None, c2=0.0):
    """A periodic field with the spectrum ``|f|^-(2h + d)``, sampled at points or band-limited."""
    steps = np.ones(len(shape)) if steps is None else np.array(steps, float)
    axes = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    axes = np.ix_(*(axis.astype(np.float32) for axis in axes))
    exponent = -(h + c2) - len(shape) / 2

    def power(shifts, at):
        parts = zip(at, shifts, steps.tolist(), strict=True)
        return sum(((f + n) / step) ** 2 for f, n, step in parts) ** exponent

    near = product((-1, 0, 1) if aliases else (0,), repeat=len(shape))
    with np.errstate(divide="ignore"):
        spectrum = sum(power(shifts, axes) for shifts in near)
    if aliases:  # the far ones are all but white: sum 30 shells, and continue their power law
        lattice = np.ix_(*[np.arange(-30.0, 31)] * len(shape))
        shell = np.maximum.reduce(np.broadcast_arrays(*map(np.abs, lattice))).astype(int)
        with np.errstate(divide="ignore"):
            shells = np.bincount(shell.ravel(), power([0] * len(shape), lattice).ravel())
        rate = 2 * (h + c2)
        spectrum += shells[2:].sum() + shells[-1] * 30 / rate * (30 / 30.5) ** rate
    spectrum.flat[0] = 0
    white = random.standard_normal(shape, np.float32)
    if c2:
        radii = np.maximum(np.sqrt(sum(f**2 for f in axes)), 0.5 / max(shape))
        logs = fft.irfft2(fft.rfft2(random.standard_normal(shape, np.float32)) / radii, shape)
        white *= np.exp(np.sqrt(-c2 / (2 * np.pi)) * logs)
    return fft.irfftn(fft.rfftn(white) * np.sqrt(spectrum), shape)


def recorded(
    h,
    shape=(512, 512),
    seed=0,
    *,
    aperture="pixel",
    blur=0.0,
    noise=0.0,
    lines=0.0,
    line_axis=-2,
    bits=None,
    fine=3,
    aliases=True,
    steps=None,
    c2=0.0,
):
    """A field through a sensor, scaled so that the rms step between its pixels is 1.

    `aperture` is "point", "pixel" or "band-limited". A pixel is the mean of `fine` samples a side,
    behind optics of σ = `blur` pixels. `noise` and the offsets of `lines` are in steps.
    """
    random = np.random.default_rng([seed, round(1000 * h)])
    fine = fine if aperture == "pixel" else 1
    size = [fft.next_fast_len(n + n // 8, True) * fine for n in shape]
    aliases = aliases and aperture != "band-limited"
    image = power_law(size, h, random, aliases=aliases, steps=steps, c2=c2)
    image = ndimage.gaussian_filter(image, blur * fine, mode="wrap")
    for axis in range(len(shape)):
        image = image.reshape(*image.shape[:axis], -1, fine, *image.shape[axis + 1 :])
        image = image.mean(axis=axis + 1, dtype=float)
    image = image[*map(slice, shape)]
    return degraded(image / np.diff(image).std(), random, noise, lines, line_axis, bits)


def degraded(image, random, noise=0.0, lines=0.0, line_axis=-2, bits=None):
    """Add noise and offsets between lines, and round to the whole range of so many bits."""
    image = image + noise * random.standard_normal(image.shape)
    offsets = lines * random.standard_normal(image.shape[line_axis])
    image = image + (offsets[:, None] if line_axis == -2 else offsets)
    if bits:
        image = np.round((image - image.min()) / np.ptp(image) * (2**bits - 1)).astype(np.uint16)
    return image


SENSORS = {
    "Sampled at points": {"aperture": "point"},
    "Averaged over each pixel": {},
    "Band-limited": {"aperture": "band-limited"},
    "Averaged, with noise": {"noise": 1},
    "Averaged, behind optics": {"blur": 0.5},
    "Averaged, with offsets between lines": {"lines": 1},
}
