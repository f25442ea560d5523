"""The features of `trained`: colour, local contrast, and the texture of six scales.

A cell is four sampling steps wide, as in `signature`. Its features depend only on the image's
exposure and on what lies within `RADIUS` cells, so tiles agree. Stored models refer to features by
position: any change to them needs a new `VERSION`, and the old ones kept.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from napari_regularity.features.pooling import WeightedBlur, edge_aware_blur, squared_gradients
from napari_regularity.features.signature import (
    STEPS_PER_CELL,
    block_means,
    cell_weights,
    signature_features,
)
from napari_regularity.images.cells import box_blur, cell_coverage, upsample_cells, window_max
from napari_regularity.images.pixels import Exposure, Plane
from napari_regularity.progress import checkpoint, map_threads

VERSION = 2  # Version 1 lacks the layers of local contrast.
RADIUS = 48
UNIT = 1024  # features are stored as int16, multiplied by this
_MAX_CHANNELS = 12  # more are averaged in groups of neighbours
_SCALES = 6
_FLOOR = 0.03  # of the usual step between pixels; keeps log(0) out
_COLOUR_GAIN = 4
_FIRST_WIDE_SCALE = 4  # the first scale that is too wide to pool over one cell
_GUIDED_SHARPNESS = {4: 1, 20: 2}  # of the edges, for each radius that is pooled within them


class FeatureKind(NamedTuple):
    """What a feature measures, at which scale, and over which radius it is pooled."""

    group: Literal["colour", "energy", "shape", "guided"]
    scale: int  # from 0
    radius: int  # in cells


_Layers = Iterator[tuple[FeatureKind, np.ndarray]]


class _Group(NamedTuple):
    """The features that one thread computes."""

    layers: list[tuple[FeatureKind, np.ndarray]]
    guided: list[np.ndarray]  # to be pooled within edges too


@dataclass(frozen=True, eq=False)
class MultiscaleFeatures:
    """The features of one plane, on the grid of cells and on a grid twice as fine."""

    kinds: tuple[FeatureKind, ...]
    cells: np.ndarray  # int16 (features, rows, columns)
    present: np.ndarray  # the share of each cell that has data
    edges: np.ndarray  # squared steps of colour between cells, about 1 on average
    # For placing borders:
    fine: np.ndarray  # int16 (features, rows, columns) on a grid twice as fine
    fine_edges: np.ndarray
    grey: np.ndarray  # (1, rows, columns), one value a step, about 1 apart
    n_colours: int  # the first layers of `fine`


def multiscale_features(
    plane: Plane, step: int, exposure: Exposure, colour_exposure: Exposure, version: int
) -> MultiscaleFeatures:
    """Compute the features of a plane that is sampled every `step` pixels.

    Texture is normalized by the image's `exposure`, and colour by `colour_exposure`.
    """
    halves = np.stack([block_means(each, 2) for each in _components(plane, step, colour_exposure)])
    unit = np.float32(max(float(np.mean(exposure.step / exposure.span)) * np.sqrt(step), 1e-4))
    colour_unit = np.float32(
        max(float(np.mean(exposure.step / colour_exposure.span)) * np.sqrt(step), 1e-4)
    )
    cell = STEPS_PER_CELL * step
    pool = WeightedBlur(None if plane.valid.all() else cell_weights(plane.valid, cell))
    means = block_means(halves, 2)
    edges = _colour_edges(means / colour_unit)

    textures, floor = _components(plane, step, exposure), np.square(_FLOOR * unit)
    brightness = next(textures)
    grey = brightness[None] / unit
    groups = [
        partial(_colour_layers, means, pool),
        partial(_tint_layers, textures, floor, pool, means.shape[1:]),
        partial(_scale_layers, brightness, floor, pool, means.shape[1:]),
        partial(_band_layers, grey, pool),
    ]
    if version > 1:
        groups.append(partial(_contrast_layers, _COLOUR_GAIN * means[0], pool))

    def quantized(group: Callable[[list[np.ndarray]], _Layers]) -> _Group:
        found = _Group([], [])
        for kind, layer in group(found.guided):
            found.layers.append((kind, _quantize(layer)))
            checkpoint()
        return found

    found = map_threads(quantized, groups)
    layers = [layer for group in found for layer in group.layers]
    guided = np.stack([layer for group in found for layer in group.guided])
    del groups, found, brightness

    def within_edges(radius: int) -> list[tuple[FeatureKind, np.ndarray]]:
        pooled = edge_aware_blur(guided, _GUIDED_SHARPNESS[radius] * edges, radius)
        return [(FeatureKind("guided", 0, radius), _quantize(layer)) for layer in pooled]

    layers += chain(*map_threads(within_edges, [*_GUIDED_SHARPNESS]))
    detail = np.log(block_means(np.square(grey[0] - box_blur(grey[0], 1)), 2) + np.float32(0.01))
    small = [*(_COLOUR_GAIN * halves), detail]
    fine = np.stack([*map(_quantize, small), *(_quantize(box_blur(each, 1)) for each in small)])
    return MultiscaleFeatures(
        tuple(kind for kind, _ in layers),
        np.stack([layer for _, layer in layers]),
        cell_coverage(plane.valid, cell),
        edges,
        fine,
        _colour_edges(halves / colour_unit),
        grey,
        len(halves),
    )


def _components(plane: Plane, step: int, exposure: Exposure) -> Iterator[np.ndarray]:
    """Yield the mean of the channels and each one's departure from it, with one value a step."""
    gain = (plane.gain / exposure.span).astype(np.float32)
    offset = ((plane.offset - exposure.centre) / exposure.span).astype(np.float32)

    def channel(n: int) -> np.ndarray:
        values = plane.values[n] * gain[n]
        values += offset[n]
        return block_means(np.clip(values, -1e3, 1e3, out=values), step)

    def mean(layers: Iterator[np.ndarray], count: int) -> np.ndarray:
        total = reduce(operator.iadd, layers)
        return np.divide(total, count, out=total) if count > 1 else total

    # These are the largest arrays of a tile, so each is computed twice and none is kept.
    groups = np.array_split(range(len(gain)), min(len(gain), _MAX_CHANNELS))
    yield (overall := mean((mean(map(channel, g), len(g)) for g in groups), len(groups)))
    for group in groups if len(groups) > 1 else ():
        yield operator.isub(mean(map(channel, group), len(group)), overall)


def _colour_edges(colours: np.ndarray) -> np.ndarray:
    """Return the squared colour gradients over their local mean, which a tile can compute alone."""
    steps = squared_gradients(colours)
    usual = box_blur(np.sqrt(steps).mean(axis=0), 32) + np.float32(0.3)
    return steps / np.square(usual)


def _colour_layers(means: np.ndarray, pool: WeightedBlur, guided: list[np.ndarray]) -> _Layers:
    for colour in _COLOUR_GAIN * means:
        guided.append(colour)
        yield from ((FeatureKind("colour", 0, r), pool(colour, r)) for r in (0, 1, 3, 8, 20))
    for sign in (1, -1):  # the brightest and the darkest nearby; then without small spots
        signed = sign * _COLOUR_GAIN * means[0]
        yield from (
            (FeatureKind("colour", 0, r), pool(window_max(signed, r), r // 2)) for r in (1, 4)
        )
        yield from (
            (FeatureKind("colour", 0, r), window_max(-window_max(signed, r), r)) for r in (2, 6)
        )


def _tint_layers(
    components: Iterator[np.ndarray],
    floor: np.float32,
    pool: WeightedBlur,
    shape: tuple[int, ...],
    guided: list[np.ndarray],
) -> _Layers:
    for component in components:
        for scale, (_, band, size) in enumerate(_laplacian_pyramid(component, 3)):
            logs = np.log(_resample_to_cells(band * band, size, shape) + floor)
            yield from ((FeatureKind("energy", scale, r), pool(logs, r)) for r in (1, 3))


def _scale_layers(
    brightness: np.ndarray,
    floor: np.float32,
    pool: WeightedBlur,
    shape: tuple[int, ...],
    guided: list[np.ndarray],
) -> _Layers:
    finer: dict[int, np.ndarray] = {}
    for scale, (image, band, size) in enumerate(_laplacian_pyramid(brightness, _SCALES)):
        energy, bright, slope, *anisotropy = (
            _resample_to_cells(product, size, shape) for product in _products(image, band)
        )
        logs = np.log(energy + floor)
        if scale < _FIRST_WIDE_SCALE:
            guided.append(logs)
            yield FeatureKind("energy", scale, 0), logs
        for radius in (1, 3, 8) if scale < _FIRST_WIDE_SCALE else (3, 8):
            mean, kind = pool(logs, radius), FeatureKind("shape", scale, radius)
            yield FeatureKind("energy", scale, radius), mean
            if radius in finer and scale < _SCALES - 1:
                yield (
                    FeatureKind("shape", scale - 1, radius),
                    mean - finer[radius],
                )  # 2 ln 2 times h
            finer[radius] = mean
            # The spread of the logarithm: c2 is how it falls from scale to scale.
            yield kind, np.sqrt(np.maximum(pool(logs * logs, radius) - mean * mean, 0))
            yield kind, (pool(bright, radius) + floor / 2) / (pool(energy, radius) + floor)
            total = pool(slope, radius) + floor
            first, second = (pool(component, radius) / total for component in anisotropy)
            yield kind, np.hypot(first, second)
            if scale < 3 and radius < 8:
                yield from ((kind, first), (kind, second))


def _products(image: np.ndarray, band: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the band's energy, that of its bright side, and the parts of the structure tensor."""
    yield band * band
    yield np.square(np.maximum(band, 0))
    down, across = (_gradient(image, axis) for axis in (0, 1))
    yield down * down + across * across
    yield across * across - down * down
    yield 2 * across * down


def _band_layers(grey: np.ndarray, pool: WeightedBlur, guided: list[np.ndarray]) -> _Layers:
    bands = signature_features(grey, "db2", (1, 4), orientation=True)
    for number, band in enumerate(bands - bands[:3].mean(axis=0)):
        layer = pool(band, 2)
        guided += [layer] if number < 6 else []
        yield FeatureKind("shape", 0, 2), layer


def _contrast_layers(
    brightness: np.ndarray, pool: WeightedBlur, guided: list[np.ndarray]
) -> _Layers:
    """Yield differences of Gaussians and the Hessian's eigenvalues, which ignore uneven light."""
    smooth = {radius: pool(brightness, radius) for radius in (0, 1, 2, 3, 4, 8, 20)}
    for centre, surround in ((0, 3), (0, 8), (1, 8), (1, 20), (3, 20)):
        yield FeatureKind("shape", 0, centre), 3 * (smooth[centre] - smooth[surround])
    for sigma, radius in ((1, 1), (2, 3), (4, 5)):
        down, across = (_gradient(8 * sigma**2 * smooth[sigma], axis) for axis in (0, 1))
        yy, xy, xx = _gradient(down, 0), _gradient(down, 1), _gradient(across, 1)
        mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        yield from ((FeatureKind("shape", 0, radius), mean + sign * spread) for sign in (1, -1))


def _laplacian_pyramid(
    image: np.ndarray, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield each scale's image, its isotropic band-pass, and its pixel size in steps."""
    size = 1
    for scale in range(count):
        smooth = ndimage.gaussian_filter(image, 1.0, truncate=3)
        yield image if scale else smooth, image - smooth, size
        image, size = (block_means(smooth, 2), 2 * size) if scale else (smooth, 1)


def _gradient(image: np.ndarray, axis: int) -> np.ndarray:
    return np.gradient(image, axis=axis) if image.shape[axis] > 1 else np.zeros_like(image)


def _resample_to_cells(values: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    if size <= STEPS_PER_CELL:
        return block_means(values, STEPS_PER_CELL // size)
    return upsample_cells(values, size // STEPS_PER_CELL, (shape[0], shape[1]))


def _quantize(values: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(values * np.float32(UNIT), -32767, 32767)).astype(np.int16)
