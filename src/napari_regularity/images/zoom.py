"""Resampling of planes to another pixel size, and to the sharpness of other images.

Any interpolation dulls the finest details, as a camera's pixels do, and most textures differ in
just those. So a filter follows it that restores the spectrum of the images that are to be matched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import fft

from napari_regularity.images.pixels import Plane

BANDS = 8  # of frequency along each axis, up to Nyquist's
_SPECTRUM_SIDE, _SPECTRUM_PLANES = 1024, 8
_POWERS = np.array([2, 4, 6])  # of the frequency, in the logarithm of the filter
_PRIOR = 4.0  # the deviation of the filter's coefficients, if pixels become wider
_PRIOR_ENLARGED = 30.0  # and if they become narrower, where the finest details are all but absent


@dataclass(frozen=True)
class Zoom:
    """A resampling that makes `factor` pixels of one, and then filters along both axes."""

    factor: float = 1.0
    sharpening: tuple[float, ...] = ()  # the log power gain at frequency f is Σ c f^_POWERS

    def shape(self, shape: Sequence[int]) -> tuple[int, int]:
        """Return the rows and columns of a plane after resampling."""
        return max(1, round(shape[-2] * self.factor)), max(1, round(shape[-1] * self.factor))

    def apply(self, plane: Plane) -> Plane:
        """Resample a plane, with its masks."""
        if self.factor == 1:
            return plane
        shape = self.shape(plane.shape)
        kernel = Image.Resampling.LANCZOS if self.factor < 1 else Image.Resampling.BICUBIC
        values = np.stack([resize(channel, shape, kernel) for channel in plane.values])
        valid, flat = resize_nearest(plane.valid, shape), resize_nearest(plane.flat, shape)
        if self.sharpening:
            down, across = (np.exp(_terms(np.arange(n) / n) @ self.sharpening / 2) for n in shape)
            gains = np.outer(down, across).astype(np.float32)
            values = fft.idctn(fft.dctn(values, axes=(1, 2)) * gains, axes=(1, 2))
        if flat.any():  # both filters ring
            values[:, flat] = resize_nearest(plane.values, shape)[:, flat]
        original = resize_nearest(plane.original, shape)
        return replace(plane, values=values, valid=valid, flat=flat, original=original)


def resize(
    values: np.ndarray, shape: Sequence[int], kernel: Image.Resampling = Image.Resampling.BILINEAR
) -> np.ndarray:
    """Interpolate a 2-D array to `shape`, as float32. Both cover the same area."""
    if values.shape == tuple(shape):
        return values
    picture = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.array(picture.resize((shape[1], shape[0]), kernel))


def resize_nearest(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Resize the last two axes to `shape`, with the value of the nearest pixel."""
    if values.shape[-2:] == tuple(shape):
        return values
    for axis, length in zip((-2, -1), shape, strict=True):
        centres = (np.arange(length) + 0.5) * values.shape[axis] / length
        values = values.take(centres.astype(np.intp), axis=axis)
    return values


def resize_scribbles(scribbles: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Resize painted labels to `shape`, so that no thin stroke falls between the new pixels."""
    resized = resize_nearest(scribbles, shape).copy()
    rows, columns = np.nonzero(scribbles)
    height, width = scribbles.shape
    resized[rows * shape[0] // height, columns * shape[1] // width] = scribbles[rows, columns]
    return resized


def measure_spectrum(planes: Sequence[Plane]) -> np.ndarray:
    """Return the log power of the luminance in (BANDS, BANDS) bands, less its mean."""
    power = np.zeros((BANDS, BANDS))
    for plane in planes[:: -(-len(planes) // _SPECTRUM_PLANES)]:
        grey, gain = plane.luminance
        grey = grey[:_SPECTRUM_SIDE, :_SPECTRUM_SIDE]
        squares = np.square(fft.dctn(grey, norm="ortho"), dtype=np.float64) * gain**2
        rows, columns = (np.arange(BANDS) * n // BANDS for n in grey.shape)
        power += np.add.reduceat(np.add.reduceat(squares, rows, axis=0), columns, axis=1)
    logs = np.log(power + 1e-12 * power.max() + 1e-300)
    return (logs - logs.mean()).round(3)


def fit_zoom(planes: Sequence[Plane], factor: float, spectra: Sequence[np.ndarray]) -> Zoom:
    """Return the zoom whose filter best gives these planes one of the `spectra`.

    The ratio of two spectra is fitted as a power law, which other textures account for, times a
    filter along each axis, which only the imaging can. The worse that fits, the less it filters.
    """
    zoom = Zoom(factor)
    if not spectra:
        return zoom
    some = planes[:: -(-len(planes) // _SPECTRUM_PLANES)]
    centres = (np.arange(BANDS) + 0.5) / BANDS
    down, across = (each.ravel()[1:] for each in np.meshgrid(centres, centres, indexing="ij"))
    law = np.c_[np.ones_like(down), np.log(np.hypot(down, across))]
    design = np.c_[law, _terms(down) + _terms(across)]
    prior = _PRIOR if factor < 1 else _PRIOR_ENLARGED
    current = measure_spectrum([zoom.apply(plane) for plane in some])
    ratios = np.array([(spectrum - current).ravel()[1:] for spectrum in spectra]).T
    misfits = np.mean((ratios - design @ np.linalg.lstsq(design, ratios, rcond=None)[0]) ** 2, 0)
    # The misfits of neighbouring bands are alike, so all of them count as about one.
    ridge = np.r_[0, 0, np.ones(len(_POWERS))] * misfits.min() * len(design) / prior**2
    fit = np.linalg.solve(
        design.T @ design + np.diag(ridge), design.T @ ratios[:, misfits.argmin()]
    )
    return Zoom(factor, tuple(fit[2:].tolist()))


def _terms(frequencies: np.ndarray) -> np.ndarray:
    return frequencies[:, None] ** _POWERS
