"""What an image's sensor did to its textures, found once for the whole image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import islice

import numpy as np
from scipy import special

from napari_regularity.estimation.calibration import IDENTITY, Curve
from napari_regularity.estimation.camera import Camera, fit_camera
from napari_regularity.estimation.leaders import regression_weights
from napari_regularity.estimation.optics import (
    EXPONENTS,
    FilterBank,
    Optics,
    interpolate_exponent,
    log_energies,
)
from napari_regularity.estimation.parameters import NOT_ENLARGED, Enlargement, WaveletParameters
from napari_regularity.estimation.spectra import Blocks, plane_redundancy
from napari_regularity.estimation.survey import ImageSample
from napari_regularity.estimation.wavelets import equivalent_filters, vanishing_moments
from napari_regularity.images.cells import window_max
from napari_regularity.images.pixels import Plane, luminance_weights
from napari_regularity.images.source import ImageSource, Window
from napari_regularity.progress import checkpoint

_BLOCK_SIDES = 32, 24, 16  # the smaller fit inside objects, but tell less
_WINDOW, _MAX_WINDOWS, _MAX_TRIES = 256, 12, 256
_MAX_IN_A_PLANE, _MIN_PLANES = 8, 4
_GOLDEN = (5**0.5 - 1) / 2
_VALUES = 4096  # from which the step between grey levels is found
_ROUNDING = 2e-5  # of the quartiles' distance: differences far below this are float32's own
_MIN_FILLING = 0.4  # of the area, for the larger blocks to be used
_FEW_OBJECTS, _EDGE_CONTRAST = 32, 1.25
_MAX_CLIPPED = 0.25  # of the pixels; a value that more have is part of the texture
_EDGE_WIDTH = 5  # pixels
_EDGE_QUANTILE = 0.995
_BUSY_QUANTILE = 0.98


@dataclass(frozen=True, eq=False)
class Sensor:
    """The sensor of one channel, or of the luminance. Energies are in units of ``quantum²``."""

    enlargement: Enlargement
    centre: float  # a usual value, about which sums keep their precision
    limits: tuple[float, float]  # the values, less `centre`, at which it clips; or infinity
    quantum: float  # the step between grey levels, in the image's units
    camera: Camera | None  # None if no power law fits
    noise: float  # its standard deviation, in the image's units
    sharpness: float  # the share of its contrast that a wave with a period of four steps keeps
    lines: tuple[float, float]  # the variance of the offsets between rows, and between columns
    busy_amplitude: float  # of the third scale, in the busy parts; 0 if a power law fits
    planes_alike: float  # how many neighbouring planes count as one, at most

    @property
    def step(self) -> int:
        """How many pixels of an enlarged image stand for one of the sensor's."""
        return self.enlargement.step

    @property
    def aperture(self) -> str:
        """The kind of sampling in words, or nothing if no power law fits."""
        if self.camera is None:
            return ""
        if np.isnan(side := round(self.camera.aperture, 1)):
            return "band-limited"
        return f"{side * self.step:g} px" if side else "point"

    @property
    def blur(self) -> float:
        """The σ in pixels of the Gaussian blur beyond the aperture, or NaN if nothing fits."""
        return np.nan if self.camera is None else self.camera.blur * self.step


def fit_sensor(
    source: ImageSource,
    sample: ImageSample,
    enlargement: Enlargement,
    noise: float | None = None,
    labels: Callable[[Window], np.ndarray] | None = None,
) -> Sensor:
    """Fit the sensor to windows that depend on the image alone, and not on how it is stored.

    `sample` spares reading a small image again. `noise` is the standard deviation, if it is known.
    `labels` reads the labels of the objects in a window, for `_mask_outlines`.
    """
    step = enlargement.step
    planes = _sample_planes(source, sample, step)
    first = next(crop for crops in planes for crop in crops if crop.textured.any())
    centre, quantum = first.levels()
    limits = _find_limits([crop for crops in planes for crop in crops], centre, quantum)
    arrays = [[crop.values(step, quantum) for crop in crops] for crops in planes]
    windows = [window for plane in arrays for window in plane]
    redundancy = plane_redundancy(arrays, _BLOCK_SIDES[-1]) if len(arrays) > 1 else 1
    places = [crop.place for crops in planes for crop in crops]
    inside = (
        _mask_outlines(windows, [labels(p)[::step, ::step] for p in places])
        if labels and all(places)
        else windows
    )
    known = None if noise is None else noise / quantum
    blocks = _largest_blocks(inside)
    camera = fit_camera(blocks, known, redundancy, enlargement, is_stack=len(arrays) > 1)
    # Smaller blocks find more of a texture that has many edges, but would hide any other misfit.
    if not camera and blocks.side > _BLOCK_SIDES[-1] and blocks.textured_share() < 0.5:
        checkpoint()
        blocks = Blocks(inside, _BLOCK_SIDES[-1])
        camera = fit_camera(blocks, known, redundancy, enlargement, is_stack=len(arrays) > 1)
    if camera:
        floor, sharpness, busy = np.sqrt(camera.noises[0]), camera.sharpness, 0.0
    else:
        floor = (blocks if blocks.count else Blocks(windows, blocks.side)).noise_floor()
        sharpness, busy = _edge_sharpness(windows, np.nan_to_num(floor)), _busy_amplitude(windows)
    lines = (_line_variance(windows), _line_variance([w.T for w in windows])) if camera else (0, 0)
    alike = redundancy * math.prod(source.shape[:-2]) / len(arrays)
    noise = float(floor * quantum) if noise is None else noise
    return Sensor(
        enlargement, centre, limits, quantum, camera, noise, sharpness, lines, busy, alike
    )


@dataclass(frozen=True, eq=False)
class _Crop:
    plane: Plane
    window: tuple[slice, slice] = (slice(None), slice(None))  # in `plane`
    place: Window = ()  # in the image

    @cached_property
    def textured(self) -> np.ndarray:
        return self.plane.valid[self.window] & ~self.plane.flat[self.window]

    def values(self, step: int, quantum: float) -> np.ndarray:
        """Return every `step`-th pixel in units of `quantum`, or NaN where it has no texture."""
        image, gain = self.plane.luminance
        values = image[self.window][::step, ::step] * np.float32(gain / quantum)
        if not self.textured.all():
            values[~self.textured[::step, ::step]] = np.nan
        return values

    def levels(self) -> tuple[float, float]:
        """Return a usual value, and the least step between values, as 1 is for whole numbers."""
        places = np.flatnonzero(self.textured)
        places = places[:: (len(places) // _VALUES) | 1]
        rows, columns = np.divmod(places, self.textured.shape[1])
        values = np.sort(self.plane.original[:, *self.window][:, rows, columns].astype(np.float64))
        gaps = [each[each > 0].min() if each.any() else 0 for each in np.diff(values)]
        weights = luminance_weights(len(values))
        low, centre, high = (weights @ values[:, n * len(places) // 4] for n in (1, 2, 3))
        return float(centre), max(float(weights @ gaps), _ROUNDING * float(high - low)) or 1.0


def _sample_planes(source: ImageSource, sample: ImageSample, step: int) -> list[list[_Crop]]:
    """Return the same windows, spread over the area that has texture, of some spread planes."""
    stack, (height, width), side = source.shape[:-2], source.shape[-2:], _WINDOW * step
    n_planes, across = math.prod(stack), -(-width // side)
    n_windows = -(-height // side) * across
    wanted = min(n_windows, _MAX_IN_A_PLANE, _MAX_WINDOWS // min(n_planes, _MIN_PLANES))
    count = min(n_planes, _MAX_WINDOWS // wanted)
    numbers = ((np.arange(count) + 0.5) * n_planes / count).astype(int).tolist()
    is_read = source.field is None and sample.windows == source.whole_planes()

    def read(number: int, window: tuple[slice, slice]) -> _Crop:
        place = (*(map(int, np.unravel_index(number, stack)) if stack else ()), *window)
        if is_read:
            return _Crop(sample.planes[number], window, place)
        checkpoint()
        return _Crop(replace(source, field=None).read(place), place=place)

    def crops(place: int) -> list[_Crop]:
        top, left = (side * n for n in divmod(place, across))
        window = np.s_[top : min(top + side, height), left : min(left + side, width)]
        return [read(n, window) for n in numbers]

    places = np.argsort(np.arange(n_windows) * _GOLDEN % 1)[: _MAX_TRIES // count].tolist()
    textured = (each for each in map(crops, places) if any(c.textured.any() for c in each))
    if by_plane := [list(plane) for plane in zip(*islice(textured, wanted), strict=True)]:
        return by_plane
    plane = max(sample.planes, key=lambda each: np.count_nonzero(each.valid & ~each.flat))
    if not (plane.valid & ~plane.flat).any():  # flat areas alone, which a method may take for data
        plane = replace(plane, flat=~plane.valid)
    return [[_Crop(plane)]]


def _largest_blocks(windows: Sequence[np.ndarray]) -> Blocks:
    """Return the largest blocks that fill much of the area with texture, or else the smallest."""
    area = sum(np.count_nonzero(np.isfinite(window)) for window in windows)
    for side in _BLOCK_SIDES:
        blocks = Blocks(windows, side)
        if blocks.count * side**2 >= _MIN_FILLING * area:
            break
    return blocks


def _mask_outlines(windows: list[np.ndarray], labels: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Put NaN on and outside the outlines of many objects, if those are edges in the image.

    Then most blocks hold an edge, and those could pass for the texture. A few regions leave enough
    blocks without one, and so their sensor never depends on their labels.
    """
    present = np.unique(np.concatenate([np.unique(each[::2, ::2]) for each in labels]))
    if np.count_nonzero(present) <= _FEW_OBJECTS:
        return windows
    masked, sums = [], np.zeros((2, 2))
    for window, each in zip(windows, labels, strict=True):
        outline = (each[1:, 1:] != each[:-1, :-1]) | (each[1:, :-1] != each[:-1, 1:])
        sizes = abs(np.diff(np.diff(window), axis=0))
        for n, where in enumerate((outline, ~outline & (each[1:, 1:] != 0))):
            sums[n] += np.nansum(sizes[where]), np.count_nonzero(np.isfinite(sizes[where]))
        masked.append(
            np.where(window_max(np.pad(outline, (0, 1)), 1) | (each == 0), np.nan, window)
        )
    on_outlines, within = sums[:, 0] / np.maximum(sums[:, 1], 1)
    return masked if on_outlines > _EDGE_CONTRAST * within else windows


def _find_limits(crops: Sequence[_Crop], centre: float, quantum: float) -> tuple[float, float]:
    """Find a least and a greatest value that far more pixels have than the values next to it."""
    parts = []
    for crop in crops:
        channels = crop.plane.original[:, *crop.window][:, ::4, ::4]
        values = np.einsum(
            "c,cyx->yx", luminance_weights(len(channels)), channels, casting="unsafe", dtype=float
        )
        parts.append(values[crop.textured[::4, ::4]] - centre)
    values = np.concatenate(parts)
    limits = []
    for sign in (-1, 1):
        end = np.max(sign * values, initial=0) - quantum / 2
        at_end, near = (np.count_nonzero(sign * values > end - n * quantum) for n in (0, 3))
        is_clipped = 2 * (near - at_end) + 5 < at_end < _MAX_CLIPPED * len(values)
        limits.append(sign * (float(end) if is_clipped else np.inf))
    return limits[0], limits[1]


def _line_variance(windows: Sequence[np.ndarray]) -> float:
    """Return the variance of offsets between rows, from what far columns have in common."""
    bends = [np.diff(window[:, ::16], 2, axis=0) for window in windows]
    products = np.concatenate([(each[:, 1:] * each[:, :-1]).ravel() for each in bends])
    products = np.r_[0, products[np.isfinite(products)]]
    is_clear = products.mean() > 5 * products.std() / np.sqrt(len(products))
    return float(products.mean()) / 6 if is_clear else 0.0


def _busy_amplitude(windows: Sequence[np.ndarray]) -> float:
    """Return the rms of Gaussian mixed differences at lag 4 that have the same high quantile."""
    sizes = np.concatenate([abs(np.diff(np.diff(w[::4, ::4]), axis=0)).ravel() for w in windows])
    sizes = np.r_[0, sizes[np.isfinite(sizes)]]
    return float(np.quantile(sizes, _BUSY_QUANTILE) / special.ndtri(0.5 + _BUSY_QUANTILE / 2))


def _edge_sharpness(windows: Sequence[np.ndarray], noise: float) -> float:
    """Return the sharpness of a Gaussian blur that gives edges as steep as the strongest are.

    The sharper an edge is, the more of the difference across it lies between two neighbours.
    """
    pairs = [_edge_differences(each) for window in windows for each in (window, window.T)]
    near, far = np.concatenate(pairs, axis=1)
    if not far.size:
        return np.nan
    strong = np.quantile(far[:: 1 + len(far) // 50_000], _EDGE_QUANTILE)
    return float(_sharpness_curve()(np.array(_edge_ratio(near, far, strong, noise))))


def _edge_differences(rows: np.ndarray) -> np.ndarray:
    rows, middle = rows[::4], _EDGE_WIDTH // 2
    far = abs(rows[:, _EDGE_WIDTH:] - rows[:, :-_EDGE_WIDTH])
    near = np.diff(rows)[:, middle : middle + far.shape[1]]
    known = np.isfinite(near + far)
    return np.array([near[known], far[known]])


def _edge_ratio(near: np.ndarray, far: np.ndarray, strong: float, noise: float) -> float:
    on_edges = far >= strong / 2
    steep, whole = (
        np.square(d[on_edges], dtype=np.float64).mean() - 2 * noise**2 for d in (near, far)
    )
    return steep / whole if whole > 0 else 1.0


@cache
def _sharpness_curve() -> Curve:
    """Return the curve from `_edge_ratio` to sharpness. Fine lines and grain can exceed 1."""
    sigmas = np.geomspace(4, 0.1, 30)
    positions = np.arange(-20, 20) + np.linspace(0, 1, 128, endpoint=False)[:, None]
    edges = (_edge_differences(special.ndtr(positions / sigma)) for sigma in sigmas)
    ratios = [_edge_ratio(near, far, far.max(), 0) for near, far in edges]
    sharpnesses = np.array([Optics(blur=sigma).sharpness for sigma in sigmas])
    return Curve.through(np.array(ratios), sharpnesses, (0, 1))


def correction_curve(sensor: Sensor, analysis: WaveletParameters) -> Curve:
    """Return the curve from the h that is calibrated on point samples to the h of the texture.

    Both are matched by the slope of their wavelet energies. Noise and scan lines are taken out as
    they are in the commonest texture, by a shift: a steeper curve would blow up a map's scatter.
    """
    camera, shift = sensor.camera, sensor.step.bit_length() - 1
    if camera is None or analysis.scales[0] <= shift:
        return IDENTITY
    bank = _wavelet_bank(analysis.wavelet, tuple((analysis.octaves - shift).tolist()))
    weights = regression_weights(analysis.octaves, analysis.weighting)
    known = min(vanishing_moments(analysis.wavelet), 1.5) > EXPONENTS
    enlargement = analysis.enlargement if analysis.enlargement.step == sensor.step else NOT_ENLARGED
    exact = log_energies(bank, Optics(enlargement=enlargement))[known] @ weights
    reading = Curve.through(exact, EXPONENTS[known], (1 / np.log(4),) * 2)
    table = camera.log_energies(bank)
    clean = camera.level + interpolate_exponent(table, np.array(camera.h))[0]
    of_lines = sum(sensor.lines) * np.array([high @ high for high in bank.filters[1::2]]) / 3
    noisy = np.log(np.exp(clean) + camera.noises[0] * bank.noise_gains + of_lines)
    readings = reading(table[known] @ weights) + reading(noisy @ weights) - reading(clean @ weights)
    rising = np.maximum.accumulate(readings - 0.3 * EXPONENTS[known]) + 0.3 * EXPONENTS[known]
    return Curve.through(rising, EXPONENTS[known])


@lru_cache(maxsize=16)
def _wavelet_bank(wavelet: str, scales: tuple[int, ...]) -> FilterBank:
    """Return a band for each scale, with the mean energy of its three details."""
    banks = [equivalent_filters(wavelet, scale) for scale in scales]
    pooling = [np.kron(np.diag(band), [[0, 1], [1, 1]]) / 3 for band in np.eye(len(scales))]
    return FilterBank([f for b in banks for f in (b.low, b.high)], np.stack(pooling, axis=-1))
