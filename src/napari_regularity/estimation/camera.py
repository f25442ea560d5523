"""A power law seen through a camera: a Gaussian blur, then white noise.

The model gives the energy in the straight and in the diagonal details of each scale. It is fitted
to their logarithms by generalized least squares, with the covariance that they have in a Gaussian
field. Removing an image's shading takes energy from the coarsest bands, which would read as a lower
h and more blur, so that is fitted too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from napari_regularity.estimation.wavelets import WaveletLevel, equivalent_filters
from napari_regularity.synthesis import sampled_spectrum

BAND_SCALES = (4, 5)  # the fifth tells shading from blur, where a region is large enough
BAND_TAIL = 0.02  # of the coarsest filter's energy, which may lie beyond an object's border

# The parameters: ln of the contrast, h, the variance of the blur's sampled kernel (in which the
# energies are smooth at 0), the variance of the noise, and (16 / σ)² of a subtracted blur.
_LEVEL, _H, _BLUR, _NOISE, _SHADING = range(5)
_EXPONENTS = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.5])
_SIGMAS = np.array([0, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 1.8, 2.1, 2.5, 3])
_SHADINGS = np.array([0, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4])
_FREQUENCIES = 96
_NOISE_SHARES = np.r_[0, 1 / (1 + 4.0 ** np.arange(-3, 6))]
# How far, in ln of energy, each scale of a good power law may lie from the model. Tuned on
# synthesized fields, as are the next two.
_SLACK = np.repeat([0.003, 0.003, 0.005, 0.01, 0.03], 2)
_PRICES = (0, 4.0, 5.0)  # in χ², of neither, of noise or blur, and of both
_FITS = 2e-3  # the least p-value


def band_energies(levels: Sequence[WaveletLevel]) -> list[np.ndarray]:
    """For each scale from 1, the mean of the two straight details' energies and the diagonal's."""
    return [
        band
        for level in levels[: BAND_SCALES[-1]]
        for band in ((level.energy[0] + level.energy[1]) / 2, level.energy[2])
    ]


def by_scale(bands: np.ndarray) -> np.ndarray:
    """The mean energy of the three details, from `band_energies`."""
    return (2 * bands[::2] + bands[1::2]) / 3


@dataclass(frozen=True, eq=False)
class CameraFit:
    h: float
    deviation: float  # of h
    noise: float  # its standard deviation, in the image's units
    blur: float  # σ in pixels
    misfit: float  # χ²
    fits: bool
    bands: np.ndarray  # the model's energies
    noiseless: np.ndarray
    texture: np.ndarray  # the power law alone


def fit_camera(
    bands: np.ndarray, n_pixels: float, wavelet: str, noise: float | None = None, slack: float = 1
) -> CameraFit:
    """Fit the mean `band_energies` of four or five scales, with the `noise` if it is known.

    Noise and blur are each kept only if the data call for them, so a clean field loses little.
    `slack` multiplies how far the texture may be from a power law.
    """
    model, unit = _model(wavelet, len(bands) // 2), bands[0]
    observed = np.log(bands / unit)
    start = model.start(observed, None if noise is None else noise**2 / unit)
    always, optional = [_LEVEL, _H, _SHADING], [_BLUR, _NOISE] if noise is None else [_BLUR]
    for _ in range(2):  # the covariance depends on the answer
        covariance = model.covariance(start) / n_pixels
        covariance += np.diag(np.square(slack * _SLACK[: len(bands)]))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        full = _Fit(model, observed, whiten, start, always + optional)
        start = full.values
    fits = [full]
    for kept in [[], [_BLUR], [_NOISE]] if noise is None else [[]]:
        values = start.copy()
        values[[n for n in optional if n not in kept]] = 0
        fits.append(_Fit(model, observed, whiten, values, always + kept))
    best = min(fits, key=lambda fit: fit.misfit + _PRICES[len(fit.free) - len(always)])
    values = best.values
    within = model.low[_H] + 0.005 < values[_H] < model.high[_H] - 0.005
    within &= values[_BLUR] < 0.99 * model.high[_BLUR]
    # A parameter that was dropped may still be there, so the interval heeds the full fit too.
    dropped = (values[_H] - full.values[_H]) / 2
    return CameraFit(
        h=float(values[_H]),
        deviation=float(np.hypot((best.deviation + full.deviation) / 2, dropped)),
        noise=float(np.sqrt(values[_NOISE] * unit)),
        blur=float(np.interp(values[_BLUR], model.spreads, _SIGMAS)),
        misfit=best.misfit,
        fits=bool(within and special.chdtrc(len(bands) - len(best.free), best.misfit) > _FITS),
        bands=unit * model.energies(values)[0],
        noiseless=unit * model.energies(values * (np.arange(5) != _NOISE))[0],
        texture=unit * model.energies(values * (np.arange(5) <= _H))[0],
    )


def log_variances_of_bands(wavelet: str, n_scales: int) -> np.ndarray:
    """Of ln of each band's mean energy in a typical texture, times the number of pixels."""
    return np.diag(_model(wavelet, n_scales).covariance(np.array([0, 0.5, 0, 0, 0])))


class _Model:
    def __init__(self, wavelet: str, n_scales: int) -> None:
        # Nodes crowd towards 0, where the spectrum is steep and the coarse bands lie.
        position = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
        frequencies, widths = position**2 / 2, 2 * position / _FREQUENCIES

        def power(taps: np.ndarray) -> np.ndarray:
            waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(taps))))
            return np.abs(waves @ taps) ** 2

        bands = []
        for scale in range(1, n_scales + 1):
            low, high = (
                power(equivalent_filters(wavelet, scale).low),
                power(equivalent_filters(wavelet, scale).high),
            )
            bands += [(np.outer(low, high) + np.outer(high, low)) / 2, np.outer(high, high)]
        self._bands = np.reshape(bands, (len(bands), -1))
        self._areas = np.outer(widths, widths).ravel()
        self._white = self._bands @ self._areas

        offsets = np.arange(-12, 13)
        kernels = np.exp(-0.5 * (offsets / np.maximum(_SIGMAS, 0.01)[:, None]) ** 2)
        kernels /= kernels.sum(axis=1, keepdims=True)
        self.spreads = kernels @ offsets**2
        self._blurs = np.array([np.outer(p, p).ravel() for p in map(power, kernels)])
        squares = np.add.outer(frequencies**2, frequencies**2).ravel()
        shadings = np.expm1(-2 * (16 * np.pi) ** 2 * np.outer(1 / (_SHADINGS + 1e-9), squares)) ** 2
        axes = list(np.ix_(*[frequencies.astype(np.float32)] * 2))
        spectra = np.array([sampled_spectrum(axes, h).ravel() for h in _EXPONENTS], np.float64)
        self._spectra = spectra / (spectra @ (self._bands[0] * self._areas))[:, None]

        # Blur acts on fine bands and shading on coarse ones, so their logarithms simply add.
        weighted = (self._spectra * self._areas)[:, None] * self._bands
        self._blurred, shaded = (np.log(weighted @ f.T) for f in (self._blurs, shadings))
        self._tables = [self._blurred, shaded - shaded[..., :1]]
        self._splines = [
            CubicSpline(nodes, np.eye(len(nodes)))
            for nodes in (_EXPONENTS, self.spreads, _SHADINGS)
        ]
        self.low = np.array([-30, _EXPONENTS[0], 0, 0, 0])
        self.high = np.array([np.inf, _EXPONENTS[-1], self.spreads[-1], np.inf, _SHADINGS[-1]])

    def energies(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bands' energies, and the derivatives of their logarithms in the parameters."""
        (h, dh), (blur, dblur), (shading, dshading) = (
            (spline(at), spline(at, 1))
            for spline, at in zip(self._splines, values[[_H, _BLUR, _SHADING]], strict=True)
        )
        blurred, shaded = self._tables[0] @ blur, self._tables[1] @ shading
        texture = np.exp(values[_LEVEL] + h @ (blurred + shaded))
        total = texture + values[_NOISE] * self._white
        derivatives = [
            texture,
            texture * (dh @ (blurred + shaded)),
            texture * (h @ (self._tables[0] @ dblur)),
            self._white,
            texture * (h @ (self._tables[1] @ dshading)),
        ]
        return total, np.transpose(derivatives) / total[:, None]

    def start(self, observed: np.ndarray, noise: float | None) -> np.ndarray:
        """The best node of a coarse grid, judged by the bands that shading leaves alone."""
        bands = [0, 1, 2, 3, 4, 5, 7]
        energy, white = np.exp(observed[bands]), self._white[bands]
        floors = np.min(energy / white) * _NOISE_SHARES if noise is None else np.array([noise])
        left = np.log(np.maximum(energy - floors[:, None] * white, 0.01 * energy))
        table = self._blurred[:, bands].swapaxes(1, 2)[:, :, None]
        levels = (left - table)[..., 4:].mean(axis=-1)
        misfits = np.log((np.exp(levels[..., None] + table) + floors[:, None] * white) / energy)
        h, blur, floor = np.unravel_index(np.square(misfits).sum(axis=-1).argmin(), levels.shape)
        level = levels[h, blur, floor]
        return np.array([level, _EXPONENTS[h], self.spreads[blur], floors[floor], _SHADINGS[2]])

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of ln of the bands' energies, times the number of pixels."""
        texture = self._spectra[np.abs(_EXPONENTS - values[_H]).argmin()]
        texture = texture * self._blurs[np.abs(self.spreads - values[_BLUR]).argmin()]
        shares = self._bands * (np.exp(values[_LEVEL]) * texture + values[_NOISE])
        shares /= (shares @ self._areas)[:, None]
        return 2 * (shares * self._areas) @ shares.T


class _Fit:
    """The best values of the `free` parameters; the others stay as in `start`."""

    def __init__(
        self, model: _Model, observed: np.ndarray, whiten: np.ndarray, start: np.ndarray,
        free: list[int],
    ) -> None:  # fmt: skip
        self.free, self.values = free, start.copy()

        def energies(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.values[free] = values
            return model.energies(self.values)

        low, high = model.low[free], model.high[free]
        answer = least_squares(
            lambda values: whiten @ (np.log(energies(values)[0]) - observed),
            np.clip(start[free], low + 1e-6, high - 1e-6),
            lambda values: whiten @ energies(values)[1][:, free],
            bounds=(low, high), x_scale="jac", ftol=1e-4, max_nfev=40,
        )  # fmt: skip
        self.values[free], self.misfit = answer.x, float(2 * answer.cost)
        scales = np.linalg.norm(answer.jac, axis=0) + 1e-30
        information = (answer.jac / scales).T @ (answer.jac / scales)
        self.deviation = float(np.sqrt(abs(np.linalg.pinv(information)[_H, _H])) / scales[_H])


@cache
def _model(wavelet: str, n_scales: int) -> _Model:
    return _Model(wavelet, n_scales)
