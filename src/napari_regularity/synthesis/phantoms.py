"""Layouts of regions, to synthesize textures on."""

import numbers
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

Depth = np.ndarray | None

_MOSAIC_CLASSES = 4
_MOSAIC_CELLS = 12


def phantom(name: str, shape: tuple[int, ...] = (512, 512), *, seed: int = 0) -> np.ndarray:
    """A layout of regions, as uint8 labels 1..Q.

    Parameters
    ----------
    name
        ``"ellipse"`` (2 classes, as in the paper), ``"three_regions"`` (3, with corners),
        ``"thin_shapes"`` (2: bars and discs of falling size) or ``"voronoi"`` (4, in 12 cells).
    shape
        Rows and columns, or planes, rows and columns. The layout stretches to fill them. In a
        volume the ellipse is an ellipsoid, squares are cubes, discs are balls and bars are slabs.
    seed
        Places the cells of ``"voronoi"``.

    Examples
    --------
    >>> np.unique(phantom("three_regions", (64, 96)))
    array([1, 2, 3], dtype=uint8)
    """
    if name not in PHANTOMS:
        raise ValueError(f"Unknown phantom {name!r}. Choose from {', '.join(PHANTOMS)}.")
    is_whole = np.ndim(shape) == 1 and all(isinstance(n, numbers.Integral) and n > 0 for n in shape)
    if not is_whole or len(shape) not in (2, 3):
        raise ValueError(
            "shape must be two positive integers (rows, columns), or three for a volume, "
            f"not {shape!r}."
        )
    *depth, y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    return PHANTOMS[name](depth[0] if depth else None, y, x, seed).astype(np.uint8)


def _off(z: Depth, centre: float) -> np.ndarray | float:
    """How far each pixel lies from this depth. A single plane cuts every shape at its centre."""
    return 0.0 if z is None else np.abs(z - centre)


def _ellipse(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    tilt = np.radians(-25)
    along = (x - 0.5) * np.cos(tilt) + (y - 0.5) * np.sin(tilt)
    across = (y - 0.5) * np.cos(tilt) - (x - 0.5) * np.sin(tilt)
    return 1 + (np.hypot(np.hypot(along / 0.36, across / 0.23), _off(z, 0.5) / 0.33) < 1)


def _three_regions(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    square = (np.abs(y - 0.38) < 0.26) & (np.abs(x - 0.38) < 0.26) & (_off(z, 0.45) < 0.26)
    disc = np.hypot(np.hypot(y - 0.68, x - 0.68), _off(z, 0.55)) < 0.22
    return np.where(disc, 3, 1 + square)


def _thin_shapes(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    inside, off = np.zeros(y.shape, bool), _off(z, 0.5)
    for centre, size in zip((0.16, 0.42, 0.62, 0.77, 0.89), 0.2 / 1.8 ** np.arange(5), strict=True):
        inside |= (np.abs(x - centre) < size / 2) & (np.abs(y - 0.33) < 0.25) & (off < 0.35)
        inside |= np.hypot(np.hypot(y - 0.79, x - centre), off) < 0.6 * size
    return 1 + inside


def _voronoi(z: Depth, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    places = np.stack([y, x] if z is None else [z, y, x], axis=-1)
    sites = np.random.default_rng(seed).random((_MOSAIC_CELLS, places.shape[-1]))
    return 1 + KDTree(sites).query(places)[1] % _MOSAIC_CLASSES


PHANTOMS: dict[str, Callable[[Depth, np.ndarray, np.ndarray, int], np.ndarray]] = {
    "ellipse": _ellipse,
    "three_regions": _three_regions,
    "thin_shapes": _thin_shapes,
    "voronoi": _voronoi,
}
