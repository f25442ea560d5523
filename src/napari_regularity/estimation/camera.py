"""The fit of a sensor's optics and noise to the spectra of an image's textures.

Each texture is a power law with its own contrast and h, and all share the optics and a white noise.
Aliases, a noise floor and a blur can stand in for each other, so a fit with all of them free would
be imprecise. Several simpler sensors are therefore fitted side by side, by weighted least squares
on the logarithms of the energies, and are weighted by ``exp(-(χ² + price) / 2)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from napari_regularity.estimation.optics import (
    EXPONENT_STEP,
    EXPONENTS,
    FilterBank,
    Optics,
    interpolate_exponent,
    locate,
    log_energies,
)
from napari_regularity.estimation.parameters import NOT_ENLARGED, Enlargement
from napari_regularity.estimation.spectra import Bands, Blocks, Spectra, ring_bands

Family = tuple[Optics, ...]  # along one parameter, whose position between these nodes is fitted

_NODES = 21
_POSITIONS = np.linspace(0, 1, _NODES)
_BLURS = np.sqrt(0.07 * np.expm1(4.5 * _POSITIONS))  # up to 2.5, and at first even in σ²
_SMOOTHINGS = np.r_[0, np.geomspace(0.3, 1.6, _NODES - 1)]
_POINT = tuple(Optics(aperture=side) for side in _POSITIONS)
_PIXEL = tuple(Optics(1, blur) for blur in _BLURS)
_BAND_LIMITED = tuple(Optics(blur=blur, band_limited=True) for blur in _BLURS)
_BINNED = tuple(Optics(side, binning=2) for side in _POSITIONS)  # more aliases than a pixel has
_SMOOTHED = [
    tuple(replace(optics, smoothing=sigma) for sigma in _SMOOTHINGS)
    for optics in (_POINT[0], _BINNED[8], _PIXEL[0])
]
_ASPECTS = 8.0 ** (2 * _POSITIONS - 1)


@dataclass(frozen=True, eq=False)
class _Candidate:
    family: Family
    start: float  # the position to search from, or 0 to stay at the family's first node
    has_noise: bool
    price: float  # in χ²: higher for more parameters, and for a rarer kind of sensor


_CANDIDATES = tuple(
    _Candidate(family, start, has_noise, price)
    for family, start, prices in (
        (_POINT, 0, (0, 5)),
        (_PIXEL, 0, (0, 3)),
        (_BAND_LIMITED, 0, (0, 7)),
        (_POINT, 12, (4, 10)),
        (_BINNED, 8, (2, 7)),
        (_PIXEL, 6, (4, 6)),
        (_BAND_LIMITED, 6, (6, 12)),
        *((family, 8, (7, 11)) for family in _SMOOTHED),
    )
    for has_noise, price in zip((False, True), prices, strict=True)
)
_OF_VOLUMES = tuple(
    replace(
        each, family=tuple(replace(o, is_voxel=True) for o in each.family), price=each.price + 1
    )
    for each in _CANDIDATES
    if each.family in (_PIXEL, _BINNED)
)
_STRETCHED = tuple(
    _Candidate(tuple(replace(optics, aspect=aspect) for aspect in _ASPECTS), 10, True, 0)
    for optics in (Optics(), Optics(1), Optics(1, 0.5), Optics(1, 1), _BAND_LIMITED[0])
)

_REFERENCE_RADIUS = 0.3  # a texture's level is ln of its energy in the band nearest to this
_SLACK = 0.003  # how far, in ln of energy, a good power law may lie from the model
_SHADING = 0.07  # the radius at which an image's shading, or its removal, adds 5 % to that
_MAX_ITERATIONS = 16
_MAX_MISFIT, _MAX_MEAN_MISFIT = 2.5, 1.7  # χ² for each band beyond chance: in a group, and in all
_MIN_SHARE = 0.15  # of the blocks, which must lie in groups that fit
_MIN_AGREEMENT = 0.75  # the same, of the blocks that lie in any group
_EXPONENT_RANGE = 0.03, 1.5
GRAIN_BLUR, GRAIN_EXPONENT = 0.35, 0.17
_MIN_TEXTURE = 0.3  # the share of a group's coarse energy that is not noise
_MIN_ASYMMETRY = 0.15  # in ln of energy, between the two sides of the diagonal
_MAX_STRETCHED_MISFIT = 15
_ASPECT_STEPS = 12  # in an octave
_MIN_WEIGHT = 0.008


@dataclass(frozen=True, eq=False)
class Camera:
    """The sensors that fit an image, each a mixture of `optics` with a noise."""

    optics: Sequence[Optics]
    mixtures: np.ndarray  # (sensors, optics); the first is the likeliest, the rest its uncertainty
    gains: np.ndarray  # how much higher each puts the level of the same texture
    noises: np.ndarray  # the variance for each sensor
    weights: np.ndarray  # the probability of each, and 0 for the first
    bands: Bands
    level: float  # of the commonest texture
    h: float
    aperture: float  # of the likeliest sensor; NaN if that is band-limited
    blur: float

    @property
    def sharpness(self) -> float:
        """The share of its contrast that a wave with a period of four pixels keeps."""
        return float(self.mixtures[0] @ [optics.sharpness for optics in self.optics])

    def texture_shares(self, bank: FilterBank) -> np.ndarray:
        """Return the share of each band's energy that is not noise, in the commonest texture."""
        logs = self.level + interpolate_exponent(self.log_energies(bank), np.array(self.h))[0]
        return 1 / (1 + self.noises[0] * bank.noise_gains / np.exp(logs))

    def log_energies(self, bank: FilterBank) -> np.ndarray:
        """Return ln of the energies of a texture of level 0, as (`EXPONENTS`, bands)."""
        pairs = zip(self.mixtures[0].tolist(), self.optics, strict=True)
        return np.sum([w * _relative(bank, self.bands.side, each) for w, each in pairs if w], 0)

    def variations(self, bank: FilterBank) -> np.ndarray:
        """Return how far ln of the commonest texture's energies differs in each of the sensors."""
        tables = np.hstack([_relative(bank, self.bands.side, each) for each in self.optics])
        logs = interpolate_exponent(tables, np.array(self.h))[0].reshape(len(self.optics), -1)
        return (self.mixtures - self.mixtures[0]) @ logs + self.gains[:, None]


def fit_camera(
    blocks: Blocks,
    noise: float | None,
    redundancy: float,
    enlargement: Enlargement,
    *,
    is_stack: bool,
) -> Camera | None:
    """Fit the sensor to some blocks, or return None if no power law explains them.

    `noise` is its standard deviation, if that is known. `redundancy` is the factor by which the
    blocks hold less information than independent ones.
    """
    if (spectra := blocks.spectra()) is None or spectra.shares.sum() < _MIN_SHARE:
        return None
    if (aspect := _find_aspect(blocks, noise)) is None:
        return None
    candidates = _candidates(aspect, enlargement, is_stack)
    if noise is not None:
        candidates = tuple(each for each in candidates if each.has_noise)
    fit = _Fit(candidates, spectra, noise, redundancy)
    # A small group may be a rim of blocks that straddle two textures.
    agree = fit.misfits() < _MAX_MISFIT + 3 * np.sqrt(2 / len(spectra.bands.counts))
    share = spectra.shares[agree].sum()
    if share < max(_MIN_SHARE, _MIN_AGREEMENT * spectra.shares.sum()):
        return None
    if not agree.all():
        kept = spectra.logs[agree], spectra.variances[agree], spectra.shares[agree]
        fit = _Fit(candidates, Spectra(spectra.bands, *kept), noise, redundancy)
    chance = 2.5 * np.sqrt(2 / spectra.logs[agree].size)
    misfit = np.average(fit.misfits(), weights=spectra.shares[agree])
    return fit.camera() if misfit < _MAX_MEAN_MISFIT + chance else None


def _find_aspect(blocks: Blocks, noise: float | None) -> float | None:
    """Return by how much the commonest texture is stretched, or None if no stretch explains it.

    Unequal pixel sides and a texture with a grain along an axis are the same to the spectrum.
    """
    spectra = blocks.spectra(halved=True)
    assert spectra is not None
    differences = np.subtract(*spectra.logs.reshape(2, -1))
    weights = 1 / np.add(*spectra.variances.reshape(2, -1))
    excess = abs(differences) - 2 / np.sqrt(weights)
    if np.count_nonzero(excess > _MIN_ASYMMETRY) < 2:
        return 1.0
    fit = _Fit(_STRETCHED, spectra, noise, 1)
    if fit.misfits()[0] > _MAX_STRETCHED_MISFIT:
        return None
    octaves = np.interp(fit.values[fit.best, -2], np.arange(_NODES), np.log2(_ASPECTS))
    return 2 ** (round(octaves * _ASPECT_STEPS) / _ASPECT_STEPS)


@lru_cache(maxsize=16)
def _candidates(aspect: float, enlargement: Enlargement, is_stack: bool) -> tuple[_Candidate, ...]:
    """Return all candidates for an image, whose enlargement may be other than was found."""
    return tuple(
        replace(each, family=tuple(replace(o, aspect=aspect, enlargement=way) for o in each.family))
        for way in dict.fromkeys([enlargement, NOT_ENLARGED])
        for each in (*_CANDIDATES, *(_OF_VOLUMES if is_stack else ()))
        if way == NOT_ENLARGED or each.family in (_POINT, _PIXEL)
    )


@lru_cache(maxsize=4096)
def _relative(bank: FilterBank, side: int, optics: Optics) -> np.ndarray:
    """Return `log_energies`, less those of the band that sets the level in blocks of this side."""
    rings = ring_bands(side)
    reference = log_energies(rings.bank, optics)[:, [abs(rings.radii - _REFERENCE_RADIUS).argmin()]]
    return log_energies(bank, optics) - reference


@lru_cache(maxsize=16)
def _tables(candidates: tuple[_Candidate, ...], bands: Bands) -> np.ndarray:
    """Return ln of the energies as (candidates, nodes, `EXPONENTS`, bands)."""
    return np.array(
        [
            [_relative(bands.bank, bands.side, optics) for optics in each.family]
            for each in candidates
        ]
    )


class _Fit:
    """Gauss–Newton fits of all candidates at once.

    A row of `values` has each group's level, each group's h, the position, and the noise variance.
    Energies are in units of the lowest that was observed.
    """

    def __init__(
        self,
        candidates: tuple[_Candidate, ...],
        spectra: Spectra,
        noise: float | None,
        redundancy: float,
    ) -> None:
        self._candidates, self._spectra = candidates, spectra
        self._tables = _tables(candidates, spectra.bands)
        self._unit = float(spectra.logs.min())
        observed, radii = spectra.logs - self._unit, spectra.bands.radii
        slack = np.hypot(_SLACK, 0.05 * (_SHADING / radii) ** 3)
        whitening = 1 / np.sqrt(redundancy * spectra.variances + slack**2)

        def by_kind(*values: float) -> np.ndarray:
            return np.repeat(values, [len(observed), len(observed), 1, 1])

        starts = np.array([(each.start, each.has_noise / 2) for each in candidates])
        values = np.tile(by_kind(0, 0.5, 0, 0), (len(candidates), 1))
        reference = observed[:, abs(radii - _REFERENCE_RADIUS).argmin()]
        values[:, : len(observed)] = np.log(np.exp(reference) - 0.5)
        values[:, -2:] = starts
        free = np.c_[np.ones_like(values[:, 2:], bool), starts > 0]
        if noise is not None:
            values[:, -1], free[:, -1] = noise**2 / np.exp(self._unit), False
        low, high = by_kind(-12, EXPONENTS[0], 0, 0), by_kind(99, EXPONENTS[-1], _NODES - 1, np.inf)
        prices = np.array([each.price for each in candidates])
        longest, ridge = by_kind(2, 0.4, 5, 0.5), np.diag(by_kind(0.05, 1, 0.01, 0.01))

        for remaining in reversed(range(_MAX_ITERATIONS)):
            logs, derivatives = self._model(values)
            self._residuals = (observed - logs) * whitening
            jacobian = (derivatives * whitening[..., None]).reshape(len(values), observed.size, -1)
            gradient = (self._residuals.reshape(len(values), 1, -1) @ jacobian)[:, 0]
            normal = jacobian.swapaxes(1, 2) @ jacobian
            active = free & np.where(gradient < 0, values > low, values < high)
            system = normal * active[:, None] * active[..., None] + ridge
            step = np.linalg.solve(system, (gradient * active)[..., None])[..., 0]
            misfit, gain = np.square(self._residuals).sum(axis=(1, 2)), (step * gradient).sum(1)
            scores = misfit + prices
            is_hopeless = scores - 2 * gain > scores.min() + 14
            if not remaining or ((gain < 0.15) | is_hopeless).all():
                break
            step /= np.maximum(1, abs(step / longest).max(axis=1, keepdims=True))
            values = np.minimum(np.maximum(values + step, low), high)

        both_free = free[:, None] & free[..., None]
        self._covariances = np.linalg.inv(normal * both_free + ridge) * both_free
        self._weights = special.softmax(-scores / 2)
        self.values, self.best = values, int(self._weights.argmax())

    def misfits(self) -> np.ndarray:
        """Return the best candidate's χ² for each band, in each group."""
        return np.square(self._residuals[self.best]).mean(axis=-1)

    def camera(self) -> Camera | None:
        """Return the sensors, or None if they leave only noise, or an exponent out of range."""
        *textures, position, noise = self.values[self.best]
        levels, h = np.reshape(textures, (2, -1))
        shares = self._spectra.shares * (
            special.expit(levels - np.log(noise + 1e-30)) > _MIN_TEXTURE
        )
        likeliest = self._mixture(self.best, position)
        blur = np.sqrt(sum(w * (o.blur**2 + o.smoothing**2) for o, w in likeliest.items()))
        is_sound = (h > _EXPONENT_RANGE[0]) & (h < _EXPONENT_RANGE[1])
        if blur > GRAIN_BLUR:  # any texture with a grain passes for a blurred, almost white one
            deviations = np.sqrt(np.diag(self._covariances[self.best])[len(h) : -2])
            is_sound &= h + deviations > GRAIN_EXPONENT
        if not shares.any() or shares @ is_sound < _MIN_AGREEMENT * shares.sum():
            return None
        if position > _NODES - 1.01 and self._candidates[self.best].family[-1].sharpness < 0.5:
            return None
        commonest = np.argmax(shares * is_sound)
        likely = np.flatnonzero(self._weights > _MIN_WEIGHT)
        rows = np.vstack([self.values[self.best], self._sigma_points(likely)])
        mixtures = list(map(self._mixture, np.r_[self.best, likely.repeat(4)], rows[:, -2]))
        optics = list({each: None for mixture in mixtures for each in mixture})
        return Camera(
            optics,
            mixtures=np.array([[mixture.get(o, 0) for o in optics] for mixture in mixtures]),
            gains=rows[:, commonest] - levels[commonest],
            noises=np.exp(self._unit) * rows[:, -1],
            weights=np.r_[0, self._weights[likely].repeat(4) / 4],
            bands=self._spectra.bands,
            level=levels[commonest] + self._unit,
            h=h[commonest],
            aperture=sum(
                w * (np.nan if o.band_limited else max(o.aperture, o.binning - 1))
                for o, w in likeliest.items()
            ),
            blur=blur,
        )

    def _sigma_points(self, candidates: np.ndarray) -> np.ndarray:
        """Return for each candidate four rows of values that span its sensor's covariance."""
        centres, covariances = self.values[candidates, None], self._covariances[candidates]
        variances, axes = np.linalg.eigh(covariances[:, -2:, -2:])
        steps = covariances[..., -2:] @ axes * np.sqrt(2 / np.maximum(variances, 1e-20))[:, None]
        steps = np.concatenate([steps, -steps], axis=2).swapaxes(1, 2)
        sensors, moves = centres[..., -2:], steps[..., -2:]
        room = np.where(moves < 0, sensors, [_NODES - 1, np.inf] - sensors)
        room[..., 0] = np.minimum(room[..., 0], 3)  # further on, the model is far from linear
        shares = np.minimum(1, (room + 1e-9) / (abs(moves) + 1e-12)).min(axis=-1, keepdims=True)
        return (centres + steps * shares).reshape(-1, centres.shape[-1])

    def _mixture(self, candidate: int, position: float) -> dict[Optics, float]:
        index = min(int(position), _NODES - 2)
        before, after = self._candidates[candidate].family[index : index + 2]
        return {before: index + 1 - position, after: position - index}

    def _model(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln of the energies as (candidates, groups, bands), and its derivatives."""
        count = len(self._spectra.logs)
        levels, h = values[:, :count], values[:, count:-2]
        row, towards_row = locate((h - EXPONENTS[0]) / EXPONENT_STEP, len(EXPONENTS))
        node, towards_node = locate(values[:, -2:-1], _NODES)
        candidate, pair = np.arange(len(values))[:, None], np.arange(2)[:, None, None]
        corners = self._tables[candidate, node + pair, row + pair[:, None]]
        rise = corners[1] - corners[0]
        before, after = corners[0] + towards_row[..., None] * rise
        towards_node = towards_node[..., None]
        texture = np.exp(levels[..., None] + before + towards_node * (after - before))
        total = texture + values[:, -1, None, None]
        share, own = (texture / total)[..., None], np.eye(count)[:, None]
        in_h = (rise[0] + towards_node * (rise[1] - rise[0])) / EXPONENT_STEP
        derivatives = (
            share * own,
            share * own * in_h[..., None],
            share * (after - before)[..., None],
            1 / total[..., None],
        )
        return np.log(total), np.concatenate(derivatives, axis=-1)
