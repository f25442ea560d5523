"""Recognition of bands that come first and slices that come last, in an array of three axes."""

from itertools import combinations

import numpy as np

from napari_regularity.images.cells import block_sums
from napari_regularity.images.source import ImageSource, load_array

SLICES_FIRST = (2, 0, 1)  # the order that turns slices which come last
_SLIVER = 2  # how many times shorter than both others a last axis of slices is
_MIN_SLICES = 24  # fewer may as well be bands
_PROBE_SIDE, _PROBE_PLANES = 256, 5
_BLOCK = 8
# Correlations of the steps between pixels. Close slices are similar too, but at the same level.
_SIMILAR_DETAIL, _SAME_DETAIL = 0.6, 0.97
_OTHER_LEVEL = 0.1  # standard deviations
_OTHER_TINT = 2  # times what noise leaves in the mean of a block


def has_slices_last(source: ImageSource) -> bool:
    """Return whether the last of three axes counts slices, so that planes would cut across them.

    That axis must be much the shortest. A long series of narrow planes has such a shape too, but
    there it is the first axis along which the values change unlike along the other two.
    """
    if len(source.shape) != 3 or _SLIVER * source.shape[-1] > min(source.shape[:2]):
        return False
    if source.shape[-1] < _MIN_SLICES:
        return False
    box = _probe(source, [_centre(length, 48) for length in source.shape])
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.log([np.abs(np.diff(box, axis=axis)).mean() for axis in range(3)])
        return not abs(steps[0] - steps[1]) > abs(steps[2] - steps[1]) + np.log(1.25)


def refuse_bands_as_planes(source: ImageSource, remedy: str | None = None) -> None:
    """Refuse an array without channels whose planes, first or last, may be bands of one scene.

    `remedy` says what to do if they are not, for a caller that has no `linked_axes`.
    """
    if source.channel_axis is not None or len(source.shape) != 3:
        return
    shape = source.shape
    is_last = _SLIVER * shape[-1] <= min(shape[:2])
    if is_last and (shape[-1] < _MIN_SLICES or _are_bands(source, 2)):
        raise ValueError(
            f"The last axis of this image of shape {shape} may count bands or slices. For bands or "
            "channels, pass channel_axis=-1. For the slices of a volume, "
            f"{'move that axis first' if remedy else 'pass linked_axes=-1'}."
        )
    if not is_last and _are_bands(source, 0):
        remedy = remedy or "pass linked_axes=0 to link them, or linked_axes=() to keep them apart"
        raise ValueError(
            f"The {shape[0]} planes of this image look like the bands of one scene. If they are, "
            f"pass channel_axis=0. If they are slices or frames, {remedy}."
        )


def _are_bands(source: ImageSource, axis: int) -> bool:
    """Return whether some two planes along `axis` differ as two bands of a scene do."""
    window = [_centre(length, _PROBE_SIDE) for length in source.shape]
    planes = []
    for n in np.unique(np.linspace(0, source.shape[axis] - 1, _PROBE_PLANES).round().astype(int)):
        window[axis] = slice(n, n + 1)
        planes.append(_probe(source, window).squeeze(axis))
    planes = [plane for plane in planes if min(plane.shape) > _BLOCK and np.diff(plane).any()]
    may_be_colour = source.shape[axis] in (3, 4)
    return any(_differ_as_bands(*pair, may_be_colour) for pair in combinations(planes, 2))


def _differ_as_bands(first: np.ndarray, second: np.ndarray, may_be_colour: bool) -> bool:
    """Return whether two planes share their fine detail, in tints that vary from place to place.

    Frames of a series lack one of these. If things move, the detail differs. If the light fades,
    one frame is a multiple of the other but for noise. If a part changes, the rest does not.
    """
    steps = np.diff(first).ravel(), np.diff(second).ravel()
    has_other_level = abs(first.mean() - second.mean()) > _OTHER_LEVEL * first.std()
    least = _SIMILAR_DETAIL if has_other_level else _SAME_DETAIL
    if not (has_other_level or may_be_colour) or abs(np.corrcoef(*steps)[0, 1]) < least:
        return False
    residual = (first - first.mean()) / first.std() - (second - second.mean()) / second.std()
    tints = block_sums(residual, _BLOCK)[:-1, :-1] / _BLOCK**2
    noise = np.median(np.abs(residual[:, 2:] - residual[:, :-2])) / _BLOCK
    return bool(np.median(np.abs(np.diff(tints))) > max(_OTHER_TINT * noise, 0.01))


def _centre(length: int, most: int) -> slice:
    return slice(max(0, length - most) // 2, (length + most) // 2)


def _probe(source: ImageSource, window: list[slice]) -> np.ndarray:
    """Read the first channel of a window as float64, with 0 where a value is not finite."""
    index: list[slice | int] = [*window]
    if source.channel_axis is not None:
        index.insert(source.channel_axis, source.channels[0])
    values = np.ma.getdata(load_array(source.image[tuple(index)])).astype(np.float64)
    return np.nan_to_num(values, posinf=0, neginf=0)
