"""The one estimator of h and c2, from the sums of any objects and their image's sensor.

The variance of scale j grows as ``2^(2jh)`` in a fractional Brownian field that is sampled at
points, so there h is half the slope of its log2. Through a sensor it is ``A T_j(h) + N``, with the
optics in T and the noise in N, and each object's A and h are fitted.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import ndimage, special

from napari_regularity.cache import Cache
from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.camera import GRAIN_BLUR, GRAIN_EXPONENT
from napari_regularity.estimation.optics import (
    EXPONENTS,
    FilterBank,
    Optics,
    interpolate_exponent,
    log_energies,
)
from napari_regularity.estimation.parameters import Scales
from napari_regularity.estimation.sensor import Sensor
from napari_regularity.images.pixels import Plane
from napari_regularity.measurement.texture import (
    C2_SITES,
    Increments,
    LocalTexture,
    TextureSums,
    increment_bank,
)

Table = dict[str, np.ndarray]

WAVELET = "haar"  # the shortest, which fits into the smallest objects

_NO_FIT = "no power law fits, so h is the plain slope over these scales"
_NOT_CORRECTED = "h is the plain slope over these scales"
PLAIN_NOTES = _NO_FIT, _NOT_CORRECTED  # those of a plain slope that has no caveat


class Caveat(Enum):
    """A reason why a row's h or c2 is missing or means little. The first that holds is given."""

    NO_TEXTURE = "flat or missing, so there is no texture to measure"
    TOO_SMALL = "too small, too thin or too full of gaps to measure"
    SPARSE = "much of it has no fine detail, as with few grey levels or photons"
    WHITE_NOISE = "it cannot be told from white noise, which has no exponent"
    BLANK = "it is all but blank, so h may be that of the camera's noise"
    AT_THE_LIMIT = "it is smoother than these scales can measure; try coarser ones"
    BENT = "the log-log plot is not straight"
    IMPRECISE = "too small or too noisy for its h to mean much, except in a mean over many"
    NO_C2 = "too small or too thin for c2"
    NONE = ""


_MIN_SITES = 4
_MIN_QUADRUPLES = 8
_CORE_SHARE = 0.55  # of its sites, from which an object's rim is left out
_ROUNDING_ONLY, _FEW_LEVELS = 0.003, 0.25  # variances; rounding alone gives 1/3
_ENOUGH_TEXTURE = 0.55, 0.25  # shares of the energy at the second and the third scale
_STRAIGHT_ENOUGH = 0.85
_NEAR_THE_LIMIT = 1.6
_WHITE_NOISE = 0.03
_USEFUL_DEVIATION, _MAX_DEVIATION = 0.5, 2.0  # of h; beyond the second, only noise is left
_BLANK_FACTOR, _NOISE_FACTOR = 4, 16  # below the busy parts, and at most above the noise
_BLANK_LEVELS = 4  # an rms of so few grey levels is faint in any image
_C2_BINS, _C2_TEXTURE = (1, 2, 4, 8), 0.75  # the finest bin whose energy is this much texture
_PROXIES = np.array([0.02, 0.3, 0.6, 0.9, 1.2, 1.5])  # slopes at which the scatter is tabulated
_MAX_ITERATIONS = 8  # three do without noise, where the model is all but linear
_PULL = 0.1, 0.1  # deviations of the level and of h
_CHUNK = 20_000  # rows, to bound memory
# These were tuned on synthesized fields, for the intervals to hold the truth 95 times in 100.
_OVERHANG = 0.25  # of a footprint: sites on a rim are correlated with fewer others
_PRIOR_SETS = 8  # what a Gaussian field's scatter counts for, beside that between the sets
_UNMODELLED = 0.003  # the deviation of h from borders, shading and the form of the optics
_UNMODELLED_SHARES = 0.018, 0.04  # the same of the correction: in a plane, and in thick ones
_C2_EVEN, _C2_BURSTY = 3.6, 6.7  # half-widths, in standard errors of independent quadruples
_C2_GAUSSIAN_SCATTER = 0.16
_C2_UNMODELLED = 0.001  # and more behind a blur, which makes neighbouring sites alike
_C2_SKEW = 28  # √quadruples


@dataclass(frozen=True, eq=False)
class LogLogPlot:
    """The fit behind one h, in log2 of the rms coefficient in the image's units."""

    scales: np.ndarray
    values: np.ndarray  # as measured
    curve: np.ndarray  # the fitted model, with the sensor; the same as `line` for a plain slope
    line: np.ndarray  # the texture alone, whose slope is `h`
    h: float
    is_corrected: bool
    fitted_scales: tuple[int, int]  # any coarser ones are only shown


@dataclass(frozen=True, eq=False)
class Exponents:
    """The fits of some objects, with a row for each."""

    h: np.ndarray
    half_width: np.ndarray  # of the 95 % interval
    plain: np.ndarray  # the slope without the sensor
    is_corrected: np.ndarray
    logs: np.ndarray  # (objects, scales): ln of the variances
    model: np.ndarray  # the same, as fitted
    texture: np.ndarray  # the same, without the noise
    caveats: np.ndarray  # places in `Caveat`

    @property
    def reasons(self) -> list[Caveat]:
        """The caveat of each row."""
        return [list(Caveat)[place] for place in self.caveats]


@dataclass(frozen=True, eq=False)
class Estimator:
    """Measures the objects of one image. With `correct`, it takes the sensor out of h."""

    sensor: Sensor
    increments: Increments
    correct: bool = True
    with_c2: bool = True

    @classmethod
    def of(cls, sensor: Sensor, wavelet: str = WAVELET, scales: Scales = "auto") -> "Estimator":
        """Return the estimator for these arguments of `measure`."""
        chosen = automatic_scales(sensor) if scales == "auto" else scales
        return cls(sensor, Increments(wavelet, chosen))

    def local_texture(self, plane: Plane, strip: slice = slice(None)) -> LocalTexture:
        """Filter a window of the image or a `strip` of its rows, to sum it over objects."""
        size = self._c2_bin[0] * self.sensor.step if self.with_c2 else 0
        return LocalTexture(plane, self.increments, self.sensor, size, strip)

    @property
    def overlap(self) -> int:
        """How many pixels beyond a window its sums depend on."""
        of_c2 = (2 * C2_SITES[-1] + 6) * self._c2_bin[0] * self.sensor.step if self.with_c2 else 0
        return max(self.increments.footprint + 6 * int(self.increments.lags[0]), of_c2)

    def columns(self, sums: TextureSums) -> Table:
        """Return h, c2, their intervals, the scales, the sensor and a note, for each row."""
        if len(sums) <= _CHUNK:
            return self._columns(sums)
        starts = range(0, len(sums), _CHUNK)
        parts = [self._columns(sums[start : start + _CHUNK]) for start in starts]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def plot(self, sums: TextureSums, row: int) -> LogLogPlot | None:
        """Return the fit of one row, or None if it has no h."""
        fit = self.fit(sums[row : row + 1])
        if np.isnan(h := float(fit.h[0])):
            return None
        scales = np.arange(self.increments.scales[0], self.increments.scales[1] + 1)
        values, curve, texture = (
            logs[0] / np.log(4) + np.log2(self.sensor.quantum)
            for logs in (fit.logs, fit.model, fit.texture)
        )
        line = texture[-1] + h * (scales - scales[-1])
        return LogLogPlot(
            scales, values, curve, line, h, bool(fit.is_corrected[0]), self.increments.scales
        )

    def expected_logs(self, h: float) -> np.ndarray:
        """Return ln of each scale's variance through the fitted optics, up to a constant."""
        return interpolate_exponent(self._table, np.array(h))[0]

    def fit(self, sums: TextureSums) -> Exponents:
        """Fit each row, through the sensor where its power law holds and else as a plain slope."""
        return self._cache.call(self._fit, sums)

    @cached_property
    def _cache(self) -> Cache:
        return Cache()

    def _fit(self, sums: TextureSums) -> Exponents:
        means = _Means.of(sums, self.increments, self.sensor)
        logs, abscissa = means.logs, 2 * np.log(self.increments.lags)
        weights = 1 / np.diagonal(_site_covariances(len(abscissa), means.finest)[2])
        design = np.c_[np.ones_like(abscissa), abscissa]
        solution = np.linalg.solve(design.T * weights @ design, design.T * weights)
        bend = self._interpolation_bend(logs @ solution[1], solution[1])
        h = plain = (logs - bend) @ solution[1]
        model = texture = (logs - bend) @ (design @ solution).T + bend
        variance = means.variance(np.broadcast_to(solution[1], logs.shape), plain)
        errors = np.sqrt(means.gaussian_variances(plain))
        is_corrected = np.zeros(len(h), bool)
        is_noise = h + np.sqrt(variance) < _WHITE_NOISE
        if self.correct and self.sensor.camera:
            fit = self._fit_through_sensor(logs, errors, weights)
            own = means.variance(fit.gradient, np.minimum(plain, (plain + fit.h) / 2))
            unmodelled = _UNMODELLED_SHARES[bool(self.sensor.planes_alike > 1.05)]
            own += fit.sensor_variance + np.square(unmodelled * (fit.h - plain))
            excess = logs[:, -1] - fit.noise_log
            is_noise |= excess < 2 * errors[:, -1]
            # Any texture with a grain passes for a blurred, almost white one.
            is_grain = (self.sensor.camera.blur > GRAIN_BLUR) & (
                fit.h + 3 * np.sqrt(own) < GRAIN_EXPONENT
            )
            is_corrected = (
                ~_is_bent(logs, fit.model, errors)
                & ~is_grain
                & (abs(fit.h - 0.8) < 0.9 + 3 * np.sqrt(np.minimum(own, 1)))
                & (own < _MAX_DEVIATION**2)
                & (excess + 3 * errors[:, -1] > 0.1)
            )
            h, variance = np.where(is_corrected, [fit.h, own], [h, variance])
            model, texture = np.where(is_corrected[:, None], [fit.model, fit.texture], model)
        caveats = {
            Caveat.NO_TEXTURE: (sums.values[:, 0] == 0) | means.is_level,
            Caveat.TOO_SMALL: ~means.is_known,
            Caveat.SPARSE: logs[:, 0] < np.log(_FEW_LEVELS),
            Caveat.WHITE_NOISE: is_noise,
            Caveat.BLANK: self._is_blank(logs),
            Caveat.AT_THE_LIMIT: h - 2 * np.sqrt(variance) > _NEAR_THE_LIMIT,
            Caveat.BENT: _is_bent(logs, model, errors),
            Caveat.IMPRECISE: variance > _USEFUL_DEVIATION**2,
        }
        half_width = special.stdtrit(means.freedom + 2 * _PRIOR_SETS, 0.975) * np.sqrt(variance)
        half_width = np.hypot(half_width, 2 * _UNMODELLED)
        h, plain = np.where(means.is_known & ~means.is_level, [h, plain], np.nan)
        first = np.select(list(caveats.values()), range(len(caveats)), len(Caveat) - 1)
        return Exponents(h, half_width, plain, is_corrected, logs, model, texture, first)

    def _columns(self, sums: TextureSums) -> Table:
        fit, sensor = self.fit(sums), self.sensor
        known, caveats = np.isfinite(fit.h), fit.caveats
        count, total, squares = sums.values[:, 1:].T
        count = np.where(count > 0, count, np.nan)
        table = {"mean": sensor.centre + total / count}
        table["std"] = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        table |= {
            "h": fit.h.copy(),
            "h_low": fit.h - fit.half_width,
            "h_high": fit.h + fit.half_width,
        }
        table["dimension"] = 3 - fit.h
        if self.with_c2:
            c2 = np.where(known, self._c2(sums), np.nan)
            table |= dict(zip(("c2", "c2_low", "c2_high"), c2, strict=True))
            places = list(Caveat)
            lacks_c2 = np.isnan(c2[0]) & (caveats == places.index(Caveat.NONE))
            caveats = np.where(lacks_c2, places.index(Caveat.NO_C2), caveats)
        departure = abs(fit.logs - fit.model).max(axis=1) / 2
        table["h_uncorrected"] = fit.plain.copy()
        table["straightness"] = np.where(known, np.exp(-departure), np.nan)
        constants = {
            "finest_scale": self.increments.scales[0],
            "coarsest_scale": self.increments.scales[1],
            "finest_pixels": self.increments.lags[0],
            "coarsest_pixels": self.increments.lags[-1],
            "sharpness": sensor.sharpness,
            "noise": sensor.noise,
            "blur": sensor.blur,
        }
        table |= {name: np.full(len(known), value) for name, value in constants.items()}
        # Objects, since a fixed width of text for each of a million rows would take 400 MB.
        table["aperture"] = np.full(len(known), sensor.aperture, object)
        plain = _NO_FIT if self.correct else _NOT_CORRECTED
        texts = [[c.value, "; ".join(filter(None, [c.value, plain]))] for c in Caveat]
        is_plain = known & ~fit.is_corrected
        return table | {"note": np.array(texts, object)[caveats, is_plain.astype(int)]}

    def _interpolation_bend(self, slopes: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
        """Return what an enlargement adds to the logs of power laws that read these slopes."""
        if self.sensor.step == 1:
            return 0.0
        bank = increment_bank(self.increments, self.sensor.step)
        table = log_energies(bank, Optics(enlargement=self.sensor.enlargement))
        h = np.interp(slopes, table @ weights, EXPONENTS)
        return interpolate_exponent(table, h)[0] - 2 * np.outer(h, np.log(self.increments.lags))

    def _is_blank(self, logs: np.ndarray) -> np.ndarray:
        """Where no sensor fits, noise need not be white, and shows only by how faint it is."""
        amplitude = np.exp(logs[:, min(2, logs.shape[1] - 1)] / 2)
        floor = max(self.sensor.noise / self.sensor.quantum, 0.3)
        is_faint = amplitude < max(self.sensor.busy_amplitude / _BLANK_FACTOR, _BLANK_LEVELS)
        return is_faint & (amplitude < _NOISE_FACTOR * floor) & (self.sensor.camera is None)

    @cached_property
    def _table(self) -> np.ndarray:
        assert self.sensor.camera is not None
        return self.sensor.camera.log_energies(increment_bank(self.increments, self.sensor.step))

    def _fit_through_sensor(
        self, logs: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> "_SensorFit":
        """Fit each row's level and h by Gauss–Newton.

        In a small, noisy object the plain fit would run away. So the steps are drawn towards the
        image's commonest texture, all but the last, which undoes that pull.
        """
        camera, table = self.sensor.camera, self._table
        assert camera is not None
        noises = 4 * camera.noises
        usual = np.array([camera.level, camera.h])
        values = np.tile(usual, (len(logs), 1))
        at_usual = camera.level + interpolate_exponent(table, usual[1:])[0][0]
        values[:, 0] += np.maximum(logs[:, -1] - np.log(np.exp(at_usual[-1]) + noises[0]), -1)
        precision = weights / weights[-1] / errors[:, -1:] ** 2
        for remaining in reversed(range(_MAX_ITERATIONS if noises[0] else 3)):
            shape, in_h = interpolate_exponent(table, values[:, 1])
            texture = np.exp(values[:, :1] + shape)
            total = texture + noises[0]
            jacobian = np.stack([texture / total, texture / total * in_h], axis=1)
            normal = np.einsum("nij,nj,nkj->nik", jacobian, precision, jacobian)
            # As in Student's distribution, the pull fades for an object that is clearly different.
            prior = (1 if remaining else 1e-7) / (np.square(_PULL) + np.square(values - usual) / 6)
            inverse = _invert(normal + prior[:, None] * np.eye(2))
            gradient = inverse @ (jacobian * precision[:, None])
            step = np.einsum("nij,nj->ni", gradient, logs - np.log(total))
            if remaining:
                step += np.einsum("nij,nj->ni", inverse, prior * (usual - values))
                values = values + np.clip(step, -3, 3) / np.maximum(1, 2 * abs(step[:, 1:]))
                values[:, 1] = np.clip(values[:, 1], -0.5, 2.5)
        # How far each other sensor would move h, to first order.
        variations = camera.variations(increment_bank(self.increments, self.sensor.step))
        changes = np.column_stack([np.expm1(variations), noises - noises[0]])
        effect = np.c_[gradient[:, 1] * jacobian[:, 0], (gradient[:, 1] / total).sum(axis=1)]
        covariance = changes.T * camera.weights @ changes
        return _SensorFit(
            h=values[:, 1] + step[:, 1],
            gradient=gradient[:, 1],
            sensor_variance=np.einsum("ni,ij,nj->n", effect, covariance, effect),
            model=np.log(total) + np.einsum("ni,nij->nj", step, jacobian),
            texture=values[:, :1] + shape + step[:, :1] + step[:, 1:] * in_h,
            noise_log=np.log(noises[0] + 1e-30),
        )

    @cached_property
    def _c2_bin(self) -> tuple[int, float]:
        """The side of the bins for c2, and the share of their energy that is not noise."""
        if not (self.correct and (camera := self.sensor.camera)):
            return 1, 1.0
        shares = camera.texture_shares(_binned_bank())
        suits = (shares > _C2_TEXTURE) & (np.array(_C2_BINS) > 1.3 * camera.blur)
        choice = int(suits.argmax()) if suits.any() else -1
        return _C2_BINS[choice], float(shares[choice])

    def _c2(self, sums: TextureSums) -> np.ndarray:
        """Return c2 and its interval, which reaches further down: an object may miss a burst.

        In a cascade, the mean squared difference of log amplitudes grows as ``-2 c2 ln distance``.
        """
        counts, totals, squares = np.moveaxis(sums.c2, -1, 0)
        count = np.where(counts.sum(axis=1) >= _MIN_QUADRUPLES, counts.sum(axis=1), np.nan)
        mean = totals.sum(axis=1) / count
        scatter = np.sqrt(np.maximum(squares.sum(axis=1) / count - mean**2, 1e-24))
        root = np.sqrt(count / _planes_as_one(sums, self.sensor))
        bursty = _C2_BURSTY * np.maximum(0, 1 - _C2_GAUSSIAN_SCATTER / scatter)
        down = (_C2_EVEN + bursty) * scatter / root
        up = (_C2_EVEN + bursty * root / (root + _C2_SKEW)) * scatter / root
        prior = np.square((down + up) / 2 / 1.96)
        widening = np.sqrt(_blend(prior, counts, totals - counts * mean[:, None]) / prior)
        # Noise evens the log amplitudes out, by the share of the energy that it holds.
        unit, share = 2 * np.log(C2_SITES[-1] / C2_SITES[1]), self._c2_bin[1]
        values = np.array([mean, mean - widening * down, mean + widening * up]) / unit
        corrected = values / share**2
        low, high = (
            np.minimum(corrected[1], corrected[1] / share),
            np.maximum(corrected[2], values[2]),
        )
        more = _C2_UNMODELLED * (1 + 2 * np.nan_to_num(self.sensor.blur) / self._c2_bin[0])
        return np.array([corrected[0], low - more, high + more])


def automatic_scales(sensor: Sensor) -> tuple[int, int]:
    """Return the image's first three scales, and up to two more where noise covers those.

    The objects play no part, so that large and small ones can be compared.
    """
    finest, more = sensor.step.bit_length(), 0
    if sensor.camera:
        shares = sensor.camera.texture_shares(increment_bank(Increments("haar", (2, 3)), 1))
        more = int(np.count_nonzero(shares < _ENOUGH_TEXTURE))
    return finest, finest + 2 + more


@dataclass(frozen=True, eq=False)
class _SensorFit:
    h: np.ndarray
    gradient: np.ndarray  # of h, in ln of each scale's variance
    sensor_variance: np.ndarray  # of h, from what is not known of the sensor
    model: np.ndarray
    texture: np.ndarray
    noise_log: float


@dataclass(frozen=True, eq=False)
class _Means:
    """The variance of each scale in each object, as that of a Gaussian with the same mean log."""

    logs: np.ndarray  # (objects, scales): ln of the variances; 0 where there are too few sites
    is_known: np.ndarray
    is_level: np.ndarray  # nothing is left but rounding errors, as of a ramp
    counts: np.ndarray  # (objects, sets)
    departures: np.ndarray  # (objects, sets, scales): of each set's sum, in units of `logs`
    independent: np.ndarray  # the sites, as many as would be on an endless plane of the original
    finest: int  # the finest lag on that plane

    @classmethod
    def of(cls, sums: TextureSums, increments: Increments, sensor: Sensor) -> "_Means":
        both, core = sums.logs.sum(axis=1), sums.logs[:, 1]
        # Labels stray near an outline, and a neighbour's blur reaches over it.
        is_large = core[..., 0].sum(axis=1) > _CORE_SHARE * both[..., 0].sum(axis=1)
        used = np.where(is_large[:, None, None], core, both)
        counts, totals = used[..., 0], used[..., 1:]
        count = counts.sum(axis=1)
        is_known = count >= _MIN_SITES * sensor.step**2
        means = totals.sum(axis=1) / np.maximum(count, 1)[:, None]
        curve, softened = _gaussian_logs(), np.log(np.maximum(means, 1e-9))
        logs = curve(softened)
        steepness = (curve(softened + 1e-3) - logs) / 1e-3 / np.exp(softened)
        departures = (totals - counts[..., None] * means[:, None]) * steepness[:, None]
        is_level = is_known & (logs.min(axis=1) < np.log(_ROUNDING_ONLY))
        alike = _planes_as_one(sums, sensor)
        side = np.sqrt(count / alike) + _OVERHANG * increments.footprint
        return cls(
            np.where(is_known[:, None], logs, 0),
            is_known,
            is_level,
            counts,
            departures,
            np.square(side / sensor.step),
            int(increments.lags[0]) // sensor.step,
        )

    @property
    def freedom(self) -> np.ndarray:
        return _freedom(self.counts)

    def gaussian_variances(self, slopes: np.ndarray) -> np.ndarray:
        """Return the variance of each of `logs` in a Gaussian field with these slopes."""
        table = np.diagonal(_site_covariances(self.logs.shape[1], self.finest), 0, 1, 2)
        return _proxy_weights(slopes) @ table / self.independent[:, None]

    def variance(self, gradient: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the variance of a function of `logs` that has this gradient."""
        table = _site_covariances(self.logs.shape[1], self.finest)
        each = ((gradient @ table) * gradient).sum(axis=-1)
        prior = (_proxy_weights(slopes) * each.T).sum(axis=1) / self.independent
        return _blend(prior, self.counts, np.einsum("nsj,nj->ns", self.departures, gradient))


def _blend(prior: np.ndarray, counts: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Return a mean's variance: `prior` in a small object, and more the sets' the more it fills."""
    freedom, count = _freedom(counts), np.maximum(counts.sum(axis=1), 1)
    scatter = np.square(departures).sum(axis=1) / count**2 * (freedom + 1)
    return (_PRIOR_SETS * prior + scatter) / (_PRIOR_SETS + freedom)


def _freedom(counts: np.ndarray) -> np.ndarray:
    return np.maximum(counts.sum(axis=1) ** 2 / np.maximum(np.square(counts).sum(axis=1), 1) - 1, 0)


def _planes_as_one(sums: TextureSums, sensor: Sensor) -> np.ndarray:
    """Return how many of each object's planes repeat one another."""
    count = np.maximum(sums.logs[..., 0].sum(axis=(1, 2)), 1)
    mean, square = sums.depths.T / count
    return np.minimum(np.sqrt(12 * np.maximum(square - mean**2, 0) + 1), sensor.planes_alike)


def _is_bent(logs: np.ndarray, model: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return (abs(logs - model) - 3 * errors).max(axis=1) > -2 * np.log(_STRAIGHT_ENOUGH)


def _invert(matrices: np.ndarray) -> np.ndarray:
    """Invert symmetric 2 × 2 matrices, many times faster than `np.linalg.inv`."""
    (a, b), (_, d) = matrices.T
    return (np.array([[d, -b], [-b, a]]) / (a * d - b * b)).T


def _proxy_weights(slopes: np.ndarray) -> np.ndarray:
    places = np.interp(slopes, _PROXIES, np.arange(len(_PROXIES)))
    return np.maximum(0, 1 - abs(places[:, None] - np.arange(len(_PROXIES))))


@cache
def _gaussian_logs() -> Curve:
    """Return the curve from ln of the mean of ``ln(1 + d²)`` to ln of a Gaussian d's variance."""
    logs, squares = np.arange(-22, 90, 0.05), np.exp(np.arange(-70, 5, 0.25))
    density = np.sqrt(squares) * np.exp(-squares / 2)
    means = np.log1p(np.outer(np.exp(logs), squares)) @ density / density.sum()
    return Curve.through(np.log(means), logs)


@lru_cache(maxsize=32)
def _site_covariances(n_scales: int, finest: int) -> np.ndarray:
    """Return the covariances of the mean logs times the sites, as (`_PROXIES`, scales, scales).

    The log squares of two Gaussians with correlation ρ have the covariance ``2 arcsin² ρ``.
    """
    table = np.zeros((len(_PROXIES), n_scales, n_scales))
    for j in range(n_scales):
        stride = max(1, finest * 2**j // 4)
        fine = finest * 2**j // stride
        for k in range(j, min(j + 3, n_scales)):
            coarse = fine * 2 ** (k - j)
            offsets = np.arange(-4 * coarse, 4 * coarse + 1)
            variogram = np.add.outer(offsets**2, offsets**2) ** _PROXIES[:, None, None]
            kernel = np.convolve(*(np.r_[1, np.zeros(lag - 1), -1] for lag in (fine, coarse)))
            for axis in (1, 2):
                variogram = ndimage.correlate1d(variogram, kernel, axis)
            norms = abs(4 * 2**_PROXIES - 8) * (fine * coarse) ** _PROXIES
            inner = variogram[:, coarse:-coarse, coarse:-coarse] / norms[:, None, None]
            total = 2 * np.square(np.arcsin(np.clip(inner, -1, 1))).sum(axis=(1, 2))
            table[:, j, k] = table[:, k, j] = total * stride**2
    return table


@cache
def _binned_bank() -> FilterBank:
    """Return the mixed differences of the image in bins of each of `_C2_BINS`."""
    filters = [np.repeat([1.0, -1.0], size) for size in _C2_BINS]
    return FilterBank(filters, np.array([np.diag(row) for row in np.eye(len(filters))]))
