"""How well classes stand apart, which decides what to merge and how much to smooth."""

from itertools import combinations

import numpy as np

from napari_regularity.images.cells import block_sums, window_max
from napari_regularity.methods.signature.cells import Cells
from napari_regularity.methods.signature.gaussians import fit_gaussians
from napari_regularity.methods.signature.regions import cell_costs, members

# The most nats that a cell saves, and one deep inside its class. Without such a limit, a few flaws
# in a fabric outweigh a whole texture.
_MOST_PER_CELL, _MOST_PER_DEEP_CELL = 4, 25
_BY_CHANCE = 0.06  # the most that cutting a homogeneous field gains
_MOST_DRIFT = 0.2
_SHARP = 0.75
_DRIFT_LAG = 4
_BLOCK = 8
USUAL_SMOOTHNESS = 3.0
_LEAST_SMOOTHNESS = 2.5
_PER_MARGIN = 2.1
_PER_BLOTCHINESS = 0.5


def gains(cells: Cells, labels: np.ndarray) -> dict[tuple[int, int], float]:
    """For each two labels, the nats saved by keeping them apart, per length of their border.

    Cutting one texture in two saves little, or needs a long border. The unit is the side of the
    image, which lets a small one have small regions, but at most 64 cells.
    """
    classes = members(labels, cells.trust)
    fitted = fit_gaussians(cells.features, classes)
    counts = np.array([np.count_nonzero(member) for member in classes])
    volumes = counts * np.linalg.slogdet(fitted.covariances)[1]
    borders = _border_lengths(labels)
    surroundings = [window_max(member, 3) & ~window_max(member, 1) for member in classes]
    deep = np.bincount(labels.ravel(), interior(labels, 3).ravel())[1:]
    most = _MOST_PER_CELL * counts + _MOST_PER_DEEP_CELL * deep
    n = len(cells.features)
    found = {}
    for a, b in combinations(range(len(classes)), 2):
        total, lesser = counts[a] + counts[b], min(counts[a], counts[b])
        share, apart = counts[a] / total, fitted.means[a] - fitted.means[b]
        merged = share * fitted.covariances[a] + (1 - share) * fitted.covariances[b]
        sharpness = 1.0
        if borders[a, b]:
            sides = surroundings[b] & classes[a], surroundings[a] & classes[b]
            sharpness = _sharpness(cells, sides, apart, merged)
        merged += share * (1 - share) * np.outer(apart, apart)
        saved = (total * np.linalg.slogdet(merged)[1] - volumes[a] - volumes[b]) / 2
        # Akaike's price of the parameters, with its correction for few samples.
        price = n * (n + 3) / 2 * lesser / max(lesser - n - 2, 1)
        saved = min(sharpness * saved - price, most[a], most[b])
        border = borders[a, b] + 2 * np.sqrt(lesser)  # classes that do not touch have one too
        found[a + 1, b + 1] = float(saved / border / min(np.sqrt(counts.sum()), 64))
    return found


def least_gain(cells: Cells, labels: np.ndarray, size: float) -> float:
    """What two classes must gain to count as two.

    A photographed texture drifts with the light and the weave, so cutting it in two always gains
    something, and more in a larger image. The drift shows as a covariance between cells of one
    class that lie far apart.
    """
    classes = members(labels, cells.trust)
    fitted = fit_gaussians(cells.features, classes)
    inverse_roots = np.linalg.inv(np.linalg.cholesky(fitted.covariances))
    residuals = np.zeros_like(cells.features)
    for member, mean, inverse in zip(classes, fitted.means, inverse_roots, strict=True):
        residuals[:, member] = inverse @ (cells.features[:, member] - mean[:, None])
    inner, products = labels * interior(labels, 2), []
    for values, names in ((residuals, inner), (residuals.swapaxes(1, 2), inner.T)):
        same = (names[_DRIFT_LAG:] == names[:-_DRIFT_LAG]) & (names[_DRIFT_LAG:] > 0)
        products.append((values[:, _DRIFT_LAG:] * values[:, :-_DRIFT_LAG]).sum(axis=0)[same])
    pairs = np.concatenate(products)
    # The median, since small shapes that were missed are no drift.
    drift = float(np.median(pairs)) if len(pairs) else 0.0
    return _BY_CHANCE + size * float(np.clip(drift, 0, _MOST_DRIFT))


def automatic_smoothness(cells: Cells, labels: np.ndarray, size: float) -> tuple[float, float]:
    """The smoothness for these classes, and the margin of the two that are closest.

    The margin is the nats by which a cell prefers its own class, on average. A disc survives if its
    radius exceeds four times the smoothness over the margin, so faint classes get less. Blotchy
    ones, such as scattered cells with gaps between them, get more: the blotchiness is the spread
    of that preference summed over blocks.
    """
    classes = members(labels, cells.trust)
    if len(classes) == 1:
        return USUAL_SMOOTHNESS, 1.0
    costs = cell_costs(cells, classes)
    paid = np.array([costs[:, member].mean(axis=1) for member in classes])
    margins = paid - np.diag(paid)[:, None]
    margin = max(0.01, float((margins + margins.T)[np.triu_indices(len(classes), 1)].min() / 2))
    sums, blotchiness = block_sums(costs, _BLOCK), 0.0
    for q, member in enumerate(classes):
        inner = sums[:, block_sums(member, _BLOCK) == _BLOCK**2]
        if inner.shape[1] >= 8:
            blotchiness = max(blotchiness, float((inner - inner[q]).std(axis=1).max()) / _BLOCK)
    wanted = max(_LEAST_SMOOTHNESS * np.sqrt(size), _PER_BLOTCHINESS * blotchiness * size)
    return float(min(wanted, _PER_MARGIN * margin * size)), margin


def interior(labels: np.ndarray, radius: int) -> np.ndarray:
    """The cells with no other class within `radius`. A gap is no other class."""
    # Negating uint8 reverses the order of the classes and leaves the gaps at 0.
    return (window_max(labels, radius) == labels) & (window_max(-labels, radius) == -labels)


def _sharpness(
    cells: Cells, sides: tuple[np.ndarray, np.ndarray], apart: np.ndarray, covariance: np.ndarray
) -> float:
    """1 if two classes differ across their border as they do overall; less for a gradual change."""
    direction = np.linalg.solve(covariance, apart)
    if min(map(np.count_nonzero, sides)) < 16 or direction @ apart < 1:
        return 1.0  # too little to tell from noise
    first, second = (cells.features[:, side].mean(axis=1) for side in sides)
    step = direction @ (first - second) / (direction @ apart)
    return float(np.clip(step / _SHARP, 0.3, 1) ** 2)


def _border_lengths(labels: np.ndarray) -> np.ndarray:
    """The length of the border between each two classes; π/4 undoes the staircase."""
    n = int(labels.max()) + 1
    wide = labels.astype(np.intp)
    pairs = [wide[1:] * n + wide[:-1], wide[:, 1:] * n + wide[:, :-1]]
    steps = sum(np.bincount(pair.ravel(), minlength=n**2) for pair in pairs)
    table = np.reshape(steps, (n, n))[1:, 1:]
    return (table + table.T) * np.pi / 4
