"""Flat areas: saturation, a black border, a slide's background. They have no exponent."""

import numpy as np
from scipy import ndimage

WINDOW = 11


def flat_areas(channels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The valid pixels that lie in a constant 11×11 window, or in its clipped surroundings."""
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
    """Whether each run of `length` rows is all true; the run's length doubles at each step."""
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
