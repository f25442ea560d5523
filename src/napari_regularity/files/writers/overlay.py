"""The writer of a PNG that shows the labels over their image."""

import math

import imagecodecs
import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.files.atomic import PathLike, atomic_write
from napari_regularity.files.writers.pyramid import Level
from napari_regularity.legend import Legend

OVERLAY_SIDE = 2048
_MAX_PLANES = 16
_TINT = 0.3
_GAP = 4
_SMALL = 2**20  # bytes
_SAMPLES = 2**14  # that set the contrast


def write_overlay(
    path: PathLike,
    image: Level,
    labels: Level,
    *,
    channel_axis: int | None = None,
    legend: Legend | None = None,
) -> None:
    """Draw tinted, outlined classes over the image in grey, at most 2048 pixels a side.

    `image` may be a coarser level than `labels`. If it has one axis more, that is
    `channel_axis`, or the last. A stack gives a sheet of up to 16 evenly spaced planes.
    NumPy, Dask and Zarr arrays all serve, and none is loaded whole.
    """
    if image.ndim - labels.ndim not in (0, 1) or labels.ndim < 2:
        raise ValueError(
            f"Labels of shape {labels.shape} do not belong to an image of shape {image.shape}."
        )
    if image.ndim > labels.ndim:
        channel_axis = (-1 if channel_axis is None else channel_axis) % image.ndim
    else:
        channel_axis = None
    stack = labels.shape[:-2]
    count = min(math.prod(stack), _MAX_PLANES)
    across = math.ceil(math.sqrt(count))
    side = (OVERLAY_SIDE + _GAP) // across - _GAP
    panels = []
    for number in np.linspace(0, math.prod(stack) - 1, count).round().astype(int):
        plane = tuple(map(int, np.unravel_index(number, stack))) if stack else ()
        small = _thumbnail(labels, plane, side, None)
        panels.append(
            _panel(_thumbnail(image, plane, side, channel_axis), small, legend or Legend())
        )
    height, width = (length + _GAP for length in panels[0].shape[:2])
    rows = math.ceil(count / across) * height - _GAP
    sheet = np.zeros((rows, across * width - _GAP, 3), np.uint8)
    for number, panel in enumerate(panels):
        top, left = number // across * height, number % across * width
        sheet[top : top + height - _GAP, left : left + width - _GAP] = panel
    with atomic_write(path) as draft:
        # No filter suits a texture.
        png = imagecodecs.png_encode(sheet, _effort(sheet), filter=imagecodecs.PNG.FILTER.NONE)
        draft.write_bytes(png)


def _effort(picture: np.ndarray) -> int:
    """Return the level of compression, which is 0 for a small, busy picture.

    Compressing that would take a sixth of its segmenting time, and not even halve it.
    """
    if picture.size > _SMALL:
        return 1
    sample = picture[:: 1 + len(picture) // 16].tobytes()
    return int(2 * len(imagecodecs.deflate_encode(sample, 1)) < len(sample))


def _thumbnail(
    array: Level, plane: tuple[int, ...], side: int, channel_axis: int | None
) -> np.ndarray:
    """Return one plane, thinned to at most `side` pixels, with its channels averaged."""
    shape = [length for axis, length in enumerate(array.shape) if axis != channel_axis]
    step = slice(None, None, math.ceil(max(shape[-2:]) / side))
    index: list[int | slice] = [*plane, step, step]
    if channel_axis is None:
        return np.asarray(array[tuple(index)])
    index.insert(channel_axis, slice(None))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(array[tuple(index)]).mean(max(channel_axis - len(plane), 0), dtype=float)


def _panel(image: np.ndarray, labels: np.ndarray, legend: Legend) -> np.ndarray:
    for axis, (n, m) in enumerate(zip(labels.shape, image.shape, strict=True)):
        if n != m:
            image = image.take(np.arange(n) * m // n, axis)
    # Only labelled pixels set the contrast: nodata values can be enormous.
    step = 1 + np.count_nonzero(labels) // _SAMPLES
    counted = image[labels > 0][::step].astype(float)
    counted = counted[np.isfinite(counted)]
    low, high = np.percentile(counted, (1, 99)) if counted.size else (0.0, 1.0)
    greys = np.fmax(image, low, dtype=float)
    count = int(labels.max()) + 1
    # By table, with a row of 256 greys for each label from 0, and another for its outline.
    colors = np.tile(legend.palette(count), (2, 1))[:, None]
    tints = np.repeat([_TINT, 1.0], count)[:, None, None]
    tints[[0, count]] = 0
    table = ((1 - tints) * np.arange(256)[:, None] + tints * colors).round().astype(np.uint8)
    panel = np.empty((*labels.shape, 3), np.uint8)
    rows = np.require(labels, np.int32, ["C", "W"])
    _draw(np.ascontiguousarray(greys), float(low), float(high), rows, table, panel)
    return panel


@kernel
def _draw(
    greys: np.ndarray,
    low: float,
    high: float,
    labels: np.ndarray,
    table: np.ndarray,
    panel: np.ndarray,
) -> None:
    height, width = labels.shape
    gain = 255.99 / (high - low) if high > low else 0.0
    for y in range(height):
        above, row, below = labels[max(y - 1, 0)], labels[y], labels[min(y + 1, height - 1)]
        for x in range(width):
            label = row[x]
            is_edge = (above[x] != label) | (below[x] != label)
            is_edge |= (row[max(x - 1, 0)] != label) | (row[min(x + 1, width - 1)] != label)
            grey = min(max(int((min(greys[y, x], high) - low) * gain), 0), 255)
            for channel in range(3):
                panel[y, x, channel] = table[label + is_edge * (len(table) // 2), grey, channel]
