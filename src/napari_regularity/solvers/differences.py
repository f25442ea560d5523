"""Finite differences and the dual steps of total variation, which all primal-dual solvers share.

The gradient D takes forward differences and is zero at the far edge, so ``‖D‖² ≤ 8``. The dual
variable p has a value on each edge between two pixels. Its horizontal component `across` has one
column more than the image, its vertical component `down` has one row more, and both stay zero on
the outer border. The extrapolated primal variable repeats its last column. With that padding no
inner loop has a special case, and each one vectorizes.
"""

import numpy as np

from napari_regularity.compiled import Real, inlined, kernel

NORM_SQUARED = 8  # the bound on ‖D‖²


def zero_dual(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the components `across` and `down` of a zero dual variable for this image shape."""
    *leading, height, width = shape
    return (
        np.zeros((*leading, height, width + 1), np.float32),
        np.zeros((*leading, height + 1, width), np.float32),
    )


def clear_dual(across: np.ndarray, down: np.ndarray, top: int, bottom: int) -> None:
    """Write zeros to the rows `top` to `bottom` of a new dual variable.

    Fresh memory that is read before it is written stalls the other cores.
    """
    across[..., top:bottom, :] = down[..., top:bottom, :] = 0


def pad_last_column(values: np.ndarray) -> np.ndarray:
    """Return a copy of the array with its last column repeated."""
    return np.concatenate([values, values[..., -1:]], axis=-1)


@inlined
def dual_ascent(
    extrapolated: np.ndarray, across: np.ndarray, down: np.ndarray, y: int, step: Real, radius: Real
) -> None:
    """Update row `y` of the dual variable: ``p ← proj(p + step · D extrapolated)``.

    The projection is on the disc ``|p| ≤ radius``.
    """
    below = min(y + 1, extrapolated.shape[0] - 1)
    for x in range(down.shape[1]):
        a = across[y, x + 1] + step * (extrapolated[y, x + 1] - extrapolated[y, x])
        d = down[y + 1, x] + step * (extrapolated[below, x] - extrapolated[y, x])
        shrink = radius / np.sqrt(max(a * a + d * d, radius * radius))
        across[y, x + 1] = a * shrink
        down[y + 1, x] = d * shrink


@inlined
def weighted_dual_ascent(
    extrapolated: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    y: int,
    step: Real,
    radii: np.ndarray,
) -> None:
    """Update row `y` as `dual_ascent` does, with a positive radius for each pixel."""
    below = min(y + 1, extrapolated.shape[0] - 1)
    for x in range(down.shape[1]):
        a = across[y, x + 1] + step * (extrapolated[y, x + 1] - extrapolated[y, x])
        d = down[y + 1, x] + step * (extrapolated[below, x] - extrapolated[y, x])
        radius = radii[y, x]
        shrink = radius / np.sqrt(max(a * a + d * d, radius * radius))
        across[y, x + 1] = a * shrink
        down[y + 1, x] = d * shrink


@inlined
def divergence(across: np.ndarray, down: np.ndarray, y: int, x: int) -> float:
    """Return ``div p = -Dᵀp`` at one pixel."""
    return across[y, x + 1] - across[y, x] + down[y + 1, x] - down[y, x]


@kernel
def tv_gap(values: np.ndarray, across: np.ndarray, down: np.ndarray, radius: Real) -> float:
    """Return ``radius · TV(values) - <p, D values>``, the TV term's part of a duality gap."""
    height, width = values.shape
    total = 0.0
    for y in range(height):
        below = min(y + 1, height - 1)
        last = values[below, width - 1] - values[y, width - 1]
        row = radius * abs(last) - down[y + 1, width - 1] * last
        for x in range(width - 1):
            a, d = values[y, x + 1] - values[y, x], values[below, x] - values[y, x]
            row += radius * np.sqrt(a * a + d * d) - across[y, x + 1] * a - down[y + 1, x] * d
        total += float(row)
    return total


@kernel
def weighted_tv_discount(values: np.ndarray, radii: np.ndarray) -> float:
    """Return ``Σ (1 - radii) |D values|``, by which weighted TV is less than plain TV."""
    height, width = values.shape
    total = 0.0
    for y in range(height):
        below, one = min(y + 1, height - 1), np.float32(1)
        row = (one - radii[y, width - 1]) * abs(values[below, width - 1] - values[y, width - 1])
        for x in range(width - 1):
            a, d = values[y, x + 1] - values[y, x], values[below, x] - values[y, x]
            row += (one - radii[y, x]) * np.sqrt(a * a + d * d)
        total += float(row)
    return total


@kernel
def add_upsampled_dual(
    coarse_across: np.ndarray,
    coarse_down: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    top: int,
    bottom: int,
) -> None:
    """Upsample a dual variable twofold, keeping its divergence, and add it to the given rows."""
    width = down.shape[1]
    for y in range(top, bottom):
        for x in range(1, width):
            across[y, x] += coarse_across[y >> 1, x >> 1] + coarse_across[y >> 1, (x + 1) >> 1]
    for y in range(max(1, top), bottom):
        for x in range(width):
            down[y, x] += coarse_down[y >> 1, x >> 1] + coarse_down[(y + 1) >> 1, x >> 1]
