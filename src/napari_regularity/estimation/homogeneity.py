"""Tests of whether an image holds more than one texture, and the noise level of its slopes."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.estimation.local import local_c2, local_spread, textured_amplitude
from napari_regularity.images.cells import block_sums

_SIGNIFICANT = 3.3  # standard deviations
_UNEVEN = 1.5  # octaves of energy between the quartiles of the blocks; a texture has 0.2 to 0.5
# These two were tuned on synthesized fields, where a Gaussian one reads a c2 of -0.0015.
_MIN_BURSTS = 0.003
_CASCADE_MARGIN = 1.8
_MAD_TO_DEVIATION = 1.4826


def is_homogeneous(measured: Sequence[Leaders]) -> bool:
    """Return whether the planes hold a single texture.

    In one texture, blocks that do not touch are uncorrelated in contrast, slope and direction. Only
    a multifractal has correlated contrasts: as much as its c2 predicts, and with the same
    intermittency everywhere.
    """
    first, second = _distant_pairs([_block_statistics(leaders) for leaders in measured])
    if first.shape[1] < 2:
        return False
    # A few blocks can show no correlation with certainty, however much their contrasts differ.
    even = np.ptp(np.quantile([first[0], second[0]], [0.25, 0.75])) <= _UNEVEN
    contrast, *others = _are_independent(first, second)
    if not all(others):
        return False
    return bool(even and contrast) or (is_cascade(measured) and has_uniform_intermittency(measured))


def are_uncorrelated(pairs: Sequence[tuple[Leaders, Leaders]]) -> bool:
    """Return whether the same blocks in the two planes of each pair are uncorrelated."""
    centred = []
    for pair in pairs:
        statistics = np.array([_block_statistics(each).reshape(3, -1) for each in pair])
        if (known := np.isfinite(statistics[:, 0]).all(axis=0)).any():
            centred.append(
                statistics[..., known] - statistics[..., known].mean(axis=-1, keepdims=True)
            )
    return not centred or bool(_are_independent(*np.concatenate(centred, axis=-1)).all())


def is_one_multifractal(measured: Sequence[Leaders]) -> bool:
    """Return whether the planes hold one multifractal, whose bursts could pass for classes."""
    return is_cascade(measured) and is_homogeneous(measured)


def has_uniform_intermittency(measured: Sequence[Leaders]) -> bool:
    """Return whether blocks that do not touch are uncorrelated in their `local_spread`."""
    first, second = _distant_pairs([weighted_block_means(*local_spread(m))[None] for m in measured])
    return first.shape[1] >= 2 and bool(_are_independent(first, second)[0])


def noise_level(measured: Sequence[Leaders]) -> float:
    """Return the s for which the mean slope over n cells has the deviation ``s / √n``.

    It is taken from the median difference between neighbouring blocks, which borders do not move.
    """
    differences = []
    for leaders in measured:
        mass = block_sums(leaders.data_weight, BLOCK)
        means = block_sums(leaders.data_weight * leaders.slope, BLOCK) / np.maximum(mass, 1e-9)
        means[mass <= 0.5 * mass.max()] = np.nan
        differences.append(np.subtract(*_pairs(means[None], 1)).ravel())
    spread = np.abs(np.concatenate(differences))
    typical = float(np.median(spread)) if spread.size else 0.1
    return max(1e-3, BLOCK * _MAD_TO_DEVIATION * typical / np.sqrt(2))


def is_cascade(measured: Sequence[Leaders]) -> bool:
    """Return whether the blocks' log amplitudes have a variance near ``-c2 ln(side / block)``."""
    c2, means = [], []
    for leaders in measured:
        logs = textured_amplitude(leaders)
        c2 += [local_c2(logs, axis).ravel() for axis in (0, 1)]
        level = (
            weighted_block_means(np.nan_to_num(logs), np.isfinite(logs))
            + np.log(2) * leaders.log_gain
        )
        means.append(level.ravel())
    pairs, blocks = (v[np.isfinite(v)] for v in (np.concatenate(c2), np.concatenate(means)))
    if not (pairs.size and blocks.size) or (bursts := -pairs.mean()) < _MIN_BURSTS:
        return False
    return bool(blocks.var() < _CASCADE_MARGIN * bursts * np.log(blocks.size) / 2)


def _distant_pairs(statistics: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([_pairs(each, 2) for each in statistics], axis=-1)


def _are_independent(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each statistic, whether the pairs show no correlation beyond chance."""
    centre = (first + second).mean(axis=1, keepdims=True) / 2
    first, second = first - centre, second - centre
    correlation = (first * second).sum(axis=1) / ((first**2 + second**2).sum(axis=1) / 2 + 1e-12)
    return correlation * np.sqrt(first.shape[1]) < _SIGNIFICANT


def weighted_block_means(values: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    """Return the weighted mean in each block of cells, or NaN where it has too little weight."""
    mass = block_sums(data_weight, BLOCK)
    return block_sums(data_weight * values, BLOCK) / np.where(mass > 0.8 * mass.max(), mass, np.nan)


def _block_statistics(leaders: Leaders) -> np.ndarray:
    """Return the contrast, slope and direction of each block, or NaN where it lacks data."""
    mass = block_sums(leaders.data_weight, BLOCK)
    fine, coarse = np.log2(block_sums(leaders.energy[:2] * leaders.data_weight, BLOCK) + 1e-30)
    horizontal, vertical = np.log2(leaders.direction + 1e-30)
    contrast = fine - np.log2(mass + 1e-30) + 2 * leaders.log_gain
    statistics = np.array([contrast, coarse - fine, horizontal - vertical], np.float64)
    statistics[:, mass <= 0.8 * mass.max()] = np.nan
    return statistics


def _pairs(values: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
    """Return both members of all pairs of known blocks `distance` apart, as (statistics, pairs)."""
    first, second = (
        np.hstack([each.reshape(len(values), -1) for each in (values[:, span], values[..., span])])
        for span in (slice(distance, None), slice(None, -distance))
    )
    known = np.isfinite(first[0] + second[0])
    return first[:, known], second[:, known]
