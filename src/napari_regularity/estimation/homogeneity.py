"""Whether an image holds more than one texture, and how noisy its slopes are."""

from collections.abc import Sequence

import numpy as np

from napari_regularity.estimation.leaders import BLOCK, Leaders
from napari_regularity.images.cells import block_sums

_SIGNIFICANT = 3.3  # standard deviations
_UNEVEN = 1.5  # octaves of energy between the quartiles of the blocks; a texture has 0.2 to 0.5
_MAD_TO_DEVIATION = 1.4826


def is_homogeneous(measured: Sequence[Leaders]) -> bool:
    """In one texture, blocks that do not touch are unrelated in contrast, slope and direction."""
    traits = [_block_traits(leaders) for leaders in measured]
    first = np.concatenate([_pairs(t, 2)[0] for t in traits], axis=-1)
    second = np.concatenate([_pairs(t, 2)[1] for t in traits], axis=-1)
    # A few blocks can show no correlation beyond doubt, however much their contrasts differ.
    if first.shape[1] < 2 or np.ptp(np.quantile([first[0], second[0]], [0.25, 0.75])) > _UNEVEN:
        return False
    centre = (first + second).mean(axis=1, keepdims=True) / 2
    first, second = first - centre, second - centre
    correlation = (first * second).sum(axis=1) / ((first**2 + second**2).sum(axis=1) / 2 + 1e-12)
    return bool((correlation * np.sqrt(first.shape[1]) < _SIGNIFICANT).all())


def noise_level(measured: Sequence[Leaders]) -> float:
    """The s for which the mean slope over n cells has the deviation ``s / √n``.

    It is taken from the median difference between neighbouring blocks, which borders do not move.
    """
    differences = []
    for leaders in measured:
        mass = block_sums(leaders.trust, BLOCK)
        means = block_sums(leaders.trust * leaders.slope, BLOCK) / np.maximum(mass, 1e-9)
        means[mass <= 0.5 * mass.max()] = np.nan
        differences.append(np.subtract(*_pairs(means[None], 1)).ravel())
    spread = np.abs(np.concatenate(differences))
    typical = float(np.median(spread)) if spread.size else 0.1
    return max(1e-3, BLOCK * _MAD_TO_DEVIATION * typical / np.sqrt(2))


def _block_traits(leaders: Leaders) -> np.ndarray:
    mass = block_sums(leaders.trust, BLOCK)
    fine, coarse = np.log2(block_sums(leaders.energy[:2] * leaders.trust, BLOCK) + 1e-30)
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
