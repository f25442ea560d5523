"""Resampling of planes to another pixel size, and to the sharpness of other images.

Any interpolation dulls the finest details, as a camera's pixels do, and most textures differ in
just those. So a filter follows it that restores the spectrum of the images that are to be matched.
An enlarged plane has no finest details at all, which a classifier would take for the smoothest
texture. It gets stand-ins, whose strength follows that of the finest details it does have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import fft
from skimage.util import view_as_blocks

from napari_regularity.images.cells import block_sums
from napari_regularity.images.pixels import Plane

BANDS = 8  # of frequency along each axis, up to Nyquist's
_SPECTRUM_SIDE, _SPECTRUM_PLANES = 1024, 8
_BLOCK = 16  # pixels
_ROUNDS = 3
_MAX_GAIN = 300
_POWERS = np.array([2, 4, 6])  # of the frequency, in the logarithm of the filter
_DETAIL_GAIN = 2.0  # at which the stand-ins about continue a usual spectrum
_PRIOR = 10.0  # the deviation of the filter's coefficients, and of the stand-ins' log gains


@dataclass(frozen=True)
class Zoom:
    """A resampling that makes `factor` pixels of one, and then filters along both axes."""

    factor: float = 1.0
    sharpening: tuple[float, ...] = ()  # the log power gain at frequency f is Σ c f^_POWERS
    # The log gains of an enlarged plane's stand-ins: those too fine across, down, and both ways.
    details: tuple[float, ...] = (0, 0, 0)

    @property
    def is_identity(self) -> bool:
        """Whether it neither resamples nor filters."""
        return self.factor == 1 and not any(self.sharpening)

    def shape(self, shape: Sequence[int]) -> tuple[int, int]:
        """Return the rows and columns of a plane after resampling."""
        return max(1, round(shape[-2] * self.factor)), max(1, round(shape[-1] * self.factor))

    def apply(self, plane: Plane) -> Plane:
        """Resample a plane, with its masks."""
        if self.is_identity:
            return plane
        shape = self.shape(plane.shape)
        resampled = replace(
            plane,
            values=np.stack([self._resample(channel, shape) for channel in plane.values]),
            valid=resize_nearest(plane.valid, shape),
            flat=(flat := resize_nearest(plane.flat, shape)),
            original=resize_nearest(plane.original, shape),
        )
        resampled = _sharpen(resampled, self.sharpening)
        if flat.any():  # both filters ring
            resampled.values[:, flat] = resize_nearest(plane.values, shape)[:, flat]
        return resampled

    def _resample(self, channel: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        if self.factor <= 1:
            return resize(channel, shape, Image.Resampling.LANCZOS)
        # The transform is padded with zeros, since any other interpolation would put mirror images
        # of the coarse details, which are strongest in smooth textures, among the finest.
        known = fft.dctn(channel, norm="forward")
        down, across = np.ix_(*(np.arange(n, dtype=np.float32) / n for n in channel.shape))
        finest = fft.idctn(known * np.minimum(down**2 + across**2, 1), s=shape, norm="forward")
        # Taking the magnitude doubles the frequencies, and keeps the local strength.
        waves, (rows, columns) = fft.dctn(np.abs(finest), norm="forward"), known.shape
        gains = _DETAIL_GAIN * np.exp(self.details)
        waves[:rows, :columns] = known
        waves[:rows, columns:] *= gains[0]
        waves[rows:, :columns] *= gains[1]
        waves[rows:, columns:] *= gains[2]
        return fft.idctn(waves, norm="forward").astype(np.float32)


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
    """Return the log power of the luminance in (BANDS, BANDS) bands, less its mean.

    It is a mean of logarithms over blocks, as h is, so that a few strong edges do not decide it.
    """
    logs = []
    for plane in _some(planes):
        window = tuple(slice(min(n, _SPECTRUM_SIDE) // _BLOCK * _BLOCK) for n in plane.shape)
        blocks, textured = (
            view_as_blocks(values[window], (_BLOCK, _BLOCK))
            for values in (plane.luminance[0], plane.valid & ~plane.flat)
        )
        blocks = blocks[textured.all(axis=(2, 3))]
        power = block_sums(np.square(fft.dctn(blocks, axes=(1, 2), norm="ortho")), _BLOCK // BANDS)
        logs.append(np.log(power + np.float32(1e-12)))
    spectrum = np.concatenate(logs).sum(axis=0, dtype=float) / max(1, sum(map(len, logs)))
    return (spectrum - spectrum.mean()).round(3)


def _some(planes: Sequence[Plane]) -> list[Plane]:
    return list(planes[:: -(-len(planes) // _SPECTRUM_PLANES)])


def fit_zoom(planes: Sequence[Plane], factor: float, spectra: Sequence[np.ndarray]) -> Zoom:
    """Return the zoom whose filter best gives these planes one of the `spectra`.

    The ratio of two spectra is fitted as a power law, which other textures account for, times a
    filter along each axis, which only the imaging can. The worse that fits, the less it filters.
    """
    centres = (np.arange(BANDS) + 0.5) / BANDS
    down, across = (each.ravel()[1:] for each in np.meshgrid(centres, centres, indexing="ij"))
    is_stand_in = (2 * (down * factor > 1) + (across * factor > 1))[:, None] == [1, 2, 3]
    # What each coefficient adds to the log power of each band.
    gains = np.c_[_terms(down) + _terms(across), 2 * is_stand_in]
    design = np.c_[np.ones_like(down), np.log(np.hypot(down, across)), gains]
    zoom, fitted = Zoom(factor), np.zeros(gains.shape[1])
    for _ in range(_ROUNDS if spectra else 0):  # blocks leak between bands, so one is not exact
        current = measure_spectrum([zoom.apply(plane) for plane in _some(planes)])
        ratios = np.array([(each - current).ravel()[1:] + gains @ fitted for each in spectra]).T
        misfits = np.mean(
            (ratios - design @ np.linalg.lstsq(design, ratios, rcond=None)[0]) ** 2, 0
        )
        # The misfits of neighbouring bands are alike, so all of them count as about one.
        ridge = np.r_[0, 0, np.full(len(fitted), _PRIOR**-2)] * misfits.min() * len(design)
        normal, best = design.T @ design + np.diag(ridge), ratios[:, misfits.argmin()]
        fitted = np.linalg.lstsq(normal, design.T @ best, rcond=None)[0][2:]
        sharpening, details = np.split(fitted, [len(_POWERS)])
        zoom = Zoom(factor, tuple(sharpening.tolist()), tuple(details.tolist()))
    return zoom


def _sharpen(plane: Plane, sharpening: Sequence[float]) -> Plane:
    if not np.any(sharpening):
        return plane
    down, across = (
        np.exp(_terms(np.arange(n) / n) @ np.array(sharpening) / 2) for n in plane.shape
    )
    gains = np.minimum(np.outer(down, across), _MAX_GAIN).astype(np.float32)
    values = fft.idctn(fft.dctn(plane.values, axes=(1, 2)) * gains, axes=(1, 2))
    return replace(plane, values=values)


def _terms(frequencies: np.ndarray) -> np.ndarray:
    return frequencies[:, None] ** _POWERS
