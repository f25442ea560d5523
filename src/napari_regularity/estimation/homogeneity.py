"""Whether an image holds more than one texture, and how noisy its slopes are."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.estimation.local import local_c2, local_spread, textured_amplitude
from napari_regularity.images.cells import block_sums

_SIGNIFICANT = 3.3  # standard deviations
_UNEVEN = 1.5  # octaves of energy between the quartiles of the blocks; a texture has 0.2 to 0.5
# These two were tuned on synthesized fields, where a Gaussian one reads a c2 of -0.0015.
_MIN_BURSTS = 0.003
_CASCADE_ROOM = 1.8
_MAD_TO_DEVIATION = 1.4826


def is_homogeneous(measured: Sequence[Leaders]) -> bool:
    """In one texture, blocks that do not touch are unrelated in contrast, slope and direction.

    Only a multifractal has related contrasts: as much as its c2 foretells, and equally bursty.
    """
    first, second = _distant_pairs([_block_traits(leaders) for leaders in measured])
    if first.shape[1] < 2:
        return False
    # A few blocks can show no correlation beyond doubt, however much their contrasts differ.
    even = np.ptp(np.quantile([first[0], second[0]], [0.25, 0.75])) <= _UNEVEN
    contrast, *others = _unrelated(first, second)
    if not all(others):
        return False
    return bool(even and contrast) or (is_cascade(measured) and has_uniform_intermittency(measured))


def are_uncorrelated(pairs: Sequence[tuple[Leaders, Leaders]]) -> bool:
    """Whether the blocks of each first plane say nothing of the same blocks in the second."""
    found = []
    for pair in pairs:
        traits = np.array([_block_traits(each).reshape(3, -1) for each in pair])
        if (known := np.isfinite(traits[:, 0]).all(axis=0)).any():
            found.append(traits[..., known] - traits[..., known].mean(axis=-1, keepdims=True))
    return not found or bool(_unrelated(*np.concatenate(found, axis=-1)).all())


def is_one_multifractal(measured: Sequence[Leaders]) -> bool:
    """Its contrast comes in patches, which would pass for classes."""
    return is_cascade(measured) and is_homogeneous(measured)


def has_uniform_intermittency(measured: Sequence[Leaders]) -> bool:
    """Whether blocks that do not touch are unrelated in their `local_spread`."""
    first, second = _distant_pairs([weighted_block_means(*local_spread(m))[None] for m in measured])
    return first.shape[1] >= 2 and bool(_unrelated(first, second)[0])


def noise_level(measured: Sequence[Leaders]) -> float:
    """The s for which the mean slope over n cells has the deviation ``s / √n``.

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
    """Whether the variance of the blocks' log amplitudes is about ``-c2 ln(side / block)``."""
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
    return bool(blocks.var() < _CASCADE_ROOM * bursts * np.log(blocks.size) / 2)


def _distant_pairs(traits: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([_pairs(t, 2) for t in traits], axis=-1)


def _unrelated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each trait, whether the members of the pairs show no correlation beyond chance."""
    centre = (first + second).mean(axis=1, keepdims=True) / 2
    first, second = first - centre, second - centre
    correlation = (first * second).sum(axis=1) / ((first**2 + second**2).sum(axis=1) / 2 + 1e-12)
    return correlation * np.sqrt(first.shape[1]) < _SIGNIFICANT


def weighted_block_means(values: np.ndarray, data_weight: np.ndarray) -> np.ndarray:
    mass = block_sums(data_weight, BLOCK)
    return block_sums(data_weight * values, BLOCK) / np.where(mass > 0.8 * mass.max(), mass, np.nan)


def _block_traits(leaders: Leaders) -> np.ndarray:
    mass = block_sums(leaders.data_weight, BLOCK)
    fine, coarse = np.log2(block_sums(leaders.energy[:2] * leaders.data_weight, BLOCK) + 1e-30)
    horizontal, vertical = np.log2(leaders.direction + 1e-30)
    contrast = fine - np.log2(mass + 1e-30) + 2 * leaders.log_gain
    traits = np.array([contrast, coarse - fine, horizontal - vertical], np.float64)
    traits[:, mass <= 0.8 * mass.max()] = np.nan
    return traits


def _pairs(traits: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
    """Both members of all pairs of known blocks `distance` apart, each as (traits, pairs)."""
    first, second = (
        np.concatenate([traits[:, part].reshape(len(traits), -1),
                        traits[:, :, part].reshape(len(traits), -1)], axis=1)
        for part in (slice(distance, None), slice(None, -distance))
    )  # fmt: skip
    known = np.isfinite(first[0] + second[0])
    return first[:, known], second[:, known]
