"""Detection of areas without texture: flat areas, and the border of a round field of view."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_regularity.images.cells import block_sums

WINDOW = 11  # the side of the smallest flat area
_STRIP_WIDTH, _STRIP_LENGTH = 2, 64  # the least for a flat strip along a side
_THUMBNAIL_SIDE = 128
_MIN_RADIUS = 0.4  # of the shorter side; a smaller disc is a specimen on a black background
_ROUNDNESS = 0.012  # the rms departure from a circle, over its radius
_WIDEST_RIM = 0.08  # of the radius


def find_flat_areas(channels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mask the valid pixels in constant windows, and in constant strips along the sides."""
    flat = _find_flat_windows(channels, valid)
    for turns in range(4):
        side = np.rot90(channels, turns, axes=(1, 2))[:, :WINDOW]
        width = int((side == side[:, :1, :1]).all(axis=(0, 2)).cumprod().sum())
        if width >= _STRIP_WIDTH and side.shape[2] >= _STRIP_LENGTH:
            np.rot90(flat, turns)[:width] |= np.rot90(valid, turns)[:width]
    return flat


def _find_flat_windows(channels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mask the valid pixels in a constant 11×11 window, or in a clipped area around one."""
    nothing = np.zeros(valid.shape, bool)
    if min(valid.shape) < WINDOW:
        return nothing
    same_as_next = (channels[:, :, 1:] == channels[:, :, :-1]).all(axis=0) & valid[:, 1:]
    level_rows = _all_in_run(same_as_next.T, WINDOW - 1).T
    if not level_rows.any():
        return nothing
    same_as_below = (channels[:, 1:] == channels[:, :-1]).all(axis=0)
    corners = _all_in_run(level_rows, WINDOW)
    corners &= _all_in_run(same_as_below, WINDOW - 1)[:, : corners.shape[1]]
    if not corners.any():
        return nothing
    outside = ~np.pad(corners, WINDOW - 1)
    flat = ~_all_in_run(_all_in_run(outside, WINDOW).T, WINDOW).T
    return _with_clipped_tips(flat & valid, channels, valid)


def _all_in_run(flags: np.ndarray, length: int) -> np.ndarray:
    """Return whether each run of `length` rows is all true, by doubling the run at each step."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags = flags[step:] & flags[:-step]
        covered += step
    return flags


def _with_clipped_tips(flat: np.ndarray, channels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Follow black or saturated areas into the tips that are too narrow for the window."""
    ends = [(channel, channel[valid]) for channel in channels]
    clipped = np.logical_and.reduce([(c == v.min()) | (c == v.max()) for c, v in ends]) & valid
    if clipped[valid & ~flat].sum() * 2 > (valid & ~flat).sum():
        return flat  # in an image of two levels, the clipped pixels are the texture
    pieces, count = ndimage.label(clipped)
    touches = np.zeros(count + 1, bool)
    touches[pieces[flat]] = True
    touches[0] = False
    return flat | touches[pieces]


@dataclass(frozen=True)
class FieldOfView:
    """A circle, by its centre and radius in pixels."""

    row: float
    column: float
    radius: float

    def inside(self, top: int, left: int, shape: tuple[int, ...]) -> np.ndarray:
        """Mask the pixels within the circle, in a window whose corner is at (`top`, `left`)."""
        rows, columns = np.ogrid[top : top + shape[0], left : left + shape[1]]
        return (rows - self.row) ** 2 + (columns - self.column) ** 2 < self.radius**2


def find_field_of_view(grey: np.ndarray) -> FieldOfView | None:
    """Find a large, exact circle with only darkness outside it, less the rim where light fades.

    A surround that is exactly flat is not looked for: flat areas have rules of their own.
    """
    size = max(1, min(grey.shape) // _THUMBNAIL_SIDE)
    edge = max(2, min(grey.shape) // 40)
    ends = slice(edge), slice(-edge, None)
    corners = np.array([grey[y, x] for y in ends for x in ends], np.float64)
    middle = grey[tuple(slice(n // 4, -n // 4, size) for n in grey.shape)].astype(np.float64)
    dark, light = float(np.median(corners)), float(np.median(middle))
    levels = np.sort(np.median(corners, axis=(1, 2)))
    if not levels[2] - levels[0] < (light - dark) / 4 or np.ptp(corners, axis=(1, 2)).min() == 0:
        return None
    rows, columns = (n // size * size for n in grey.shape)
    small = block_sums((grey[:rows, :columns] - dark) / (light - dark), size) / size**2
    pieces, _ = ndimage.label(small < 0.4)
    outside = np.isin(pieces, pieces[:: len(pieces) - 1, :: pieces.shape[1] - 1]) & (pieces > 0)
    circle = _fit_circle(np.argwhere(ndimage.binary_dilation(outside) & ~outside))
    if circle is None or circle.radius < _MIN_RADIUS * min(small.shape):
        return None
    y, x = np.indices(small.shape)
    distance = np.hypot(y - circle.row, x - circle.column)
    beyond = distance > circle.radius + 2
    if (
        beyond.mean() < 0.02
        or outside[beyond].mean() < 0.95
        or outside[distance < circle.radius - 2].mean() > 0.1
    ):
        return None
    depths = np.arange(1, max(3, round(_WIDEST_RIM * circle.radius)) + 1)
    rings = [np.median(small[np.abs(circle.radius - distance - depth) < 0.5]) for depth in depths]
    rim = depths[np.argmax(np.array(rings) >= 0.93 * rings[-1])] + 1
    row, column = ((position + 0.5) * size - 0.5 for position in (circle.row, circle.column))
    return FieldOfView(row, column, float(circle.radius - rim) * size)


def _fit_circle(points: np.ndarray) -> FieldOfView | None:
    """Fit a circle, if most points lie on one and in at least three of its quadrants.

    The other points come from dark things on the rim.
    """
    inliers = points
    for _ in range(4):
        if len(inliers) < 24:
            return None
        system = np.c_[2 * inliers, np.ones(len(inliers))]
        *centre, rest = np.linalg.lstsq(system, np.square(inliers).sum(axis=1), rcond=None)[0]
        radius = float(np.sqrt(max(rest + np.square(centre).sum(), 0)))
        residuals = np.abs(np.linalg.norm(points - centre, axis=1) - radius)
        inliers = points[residuals <= np.quantile(residuals, 0.7)]
    sides = np.unique(inliers > centre, axis=0)
    is_round = np.quantile(residuals, 0.7) < max(0.6, _ROUNDNESS * radius) and len(sides) >= 3
    return FieldOfView(float(centre[0]), float(centre[1]), radius) if is_round else None
