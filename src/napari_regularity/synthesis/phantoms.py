"""Layouts of regions, to synthesize textures on."""

import numbers
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

_MOSAIC_CLASSES = 4
_MOSAIC_CELLS = 12


def phantom(name: str, shape: tuple[int, int] = (512, 512), *, seed: int = 0) -> np.ndarray:
    """A layout of regions, as uint8 labels 1..Q.

    Parameters
    ----------
    name
        ``"ellipse"`` (2 classes, as in the paper), ``"three_regions"`` (3, with corners),
        ``"thin_shapes"`` (2: bars and discs of falling size) or ``"voronoi"`` (4, in 12 cells).
    shape
        Rows and columns. The layout stretches to fill them.
    seed
        Places the cells of ``"voronoi"``.

    Examples
    --------
    >>> np.unique(phantom("three_regions", (64, 96)))
    array([1, 2, 3], dtype=uint8)
    """
    if name not in PHANTOMS:
        raise ValueError(f"Unknown phantom {name!r}. Choose from {', '.join(PHANTOMS)}.")
    if np.shape(shape) != (2,) or not all(isinstance(n, numbers.Integral) and n > 0 for n in shape):
        raise ValueError(f"shape must be two positive integers (rows, columns), not {shape!r}.")
    y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return PHANTOMS[name](y, x, seed).astype(np.uint8)


def _ellipse(y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    tilt = np.radians(-25)
    along = (x - 0.5) * np.cos(tilt) + (y - 0.5) * np.sin(tilt)
    across = (y - 0.5) * np.cos(tilt) - (x - 0.5) * np.sin(tilt)
    return 1 + (np.hypot(along / 0.36, across / 0.23) < 1)


def _three_regions(y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    square = (np.abs(y - 0.38) < 0.26) & (np.abs(x - 0.38) < 0.26)
    disc = np.hypot(y - 0.68, x - 0.68) < 0.22
    return np.where(disc, 3, 1 + square)


def _thin_shapes(y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    inside = np.zeros(y.shape, bool)
    for centre, size in zip((0.16, 0.42, 0.62, 0.77, 0.89), 0.2 / 1.8 ** np.arange(5), strict=True):
        inside |= (np.abs(x - centre) < size / 2) & (np.abs(y - 0.33) < 0.25)
        inside |= np.hypot(y - 0.79, x - centre) < 0.6 * size
    return 1 + inside


def _voronoi(y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    sites = np.random.default_rng(seed).random((_MOSAIC_CELLS, 2))
    _, nearest = KDTree(sites).query(np.stack([y, x], axis=-1))
    return 1 + nearest % _MOSAIC_CLASSES


PHANTOMS: dict[str, Callable[[np.ndarray, np.ndarray, int], np.ndarray]] = {
    "ellipse": _ellipse,
    "three_regions": _three_regions,
    "thin_shapes": _thin_shapes,
    "voronoi": _voronoi,
}
