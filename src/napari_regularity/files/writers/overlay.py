"""A PNG of the labels over their image, for a quick look."""

import math

import imagecodecs
import numpy as np
from PIL import Image

from napari_regularity.files.atomic import PathLike, replacing
from napari_regularity.files.writers.legend import CLASS_COLORS as CLASS_COLORS
from napari_regularity.files.writers.legend import Legend
from napari_regularity.files.writers.pyramid import Level

OVERLAY_SIDE = 2048
_MOST_PLANES = 16
_TINT = 0.3
_GAP = 4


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
    count = min(math.prod(stack), _MOST_PLANES)
    across = math.ceil(math.sqrt(count))
    side = (OVERLAY_SIDE + _GAP) // across - _GAP
    panels = []
    for number in np.linspace(0, math.prod(stack) - 1, count).round().astype(int):
        plane = tuple(map(int, np.unravel_index(number, stack))) if stack else ()
        small = _thumbnail(labels, plane, side, None).astype(np.int32)
        panels.append(
            _panel(_thumbnail(image, plane, side, channel_axis), small, legend or Legend())
        )
    width, height = (length + _GAP for length in panels[0].size)
    sheet = Image.new("RGB", (across * width - _GAP, math.ceil(count / across) * height - _GAP))
    for number, panel in enumerate(panels):
        sheet.paste(panel, (number % across * width, number // across * height))
    with replacing(path) as draft:
        # A third of Pillow's time for the same size: no filter suits a texture.
        unfiltered = imagecodecs.PNG.FILTER.NONE
        draft.write_bytes(imagecodecs.png_encode(np.asarray(sheet), level=1, filter=unfiltered))


def _thumbnail(
    array: Level, plane: tuple[int, ...], side: int, channel_axis: int | None
) -> np.ndarray:
    """One plane as floats, thinned to at most `side` pixels, with its channels averaged."""
    shape = [length for axis, length in enumerate(array.shape) if axis != channel_axis]
    step = slice(None, None, math.ceil(max(shape[-2:]) / side))
    index: list[int | slice] = [*plane, step, step]
    if channel_axis is None:
        return np.asarray(array[tuple(index)], dtype=float)
    index.insert(channel_axis, slice(None))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(array[tuple(index)]).mean(max(channel_axis - len(plane), 0), dtype=float)


def _panel(image: np.ndarray, labels: np.ndarray, legend: Legend) -> Image.Image:
    for axis, (n, m) in enumerate(zip(labels.shape, image.shape, strict=True)):
        if n != m:
            image = image.take(np.arange(n) * m // n, axis)
    # Only labelled pixels set the contrast: nodata values can be enormous.
    counted = image[np.isfinite(image) & (labels > 0)]
    low, high = np.percentile(counted, (1, 99)) if counted.size else (0.0, 1.0)
    share = (np.fmin(np.fmax(image, low), high) - low) / (high - low or 1.0)
    grey = (255 * share).round().astype(np.uint8)
    edge = np.zeros(labels.shape, bool)
    for marks, values in ((edge, labels), (edge.T, labels.T)):
        differs = values[1:] != values[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    palette = legend.palette(min(int(labels.max()), 255) + 2)[1:]
    # By table, with a row of 256 greys for no label, for each colour, and for each outline.
    colors = np.vstack([(0, 0, 0), palette, palette])[:, None]
    tints = np.repeat([0.0, _TINT, 1.0], [1, len(palette), len(palette)])[:, None, None]
    table = ((1 - tints) * np.arange(256)[:, None] + tints * colors).round().astype(np.uint8)
    row = (labels > 0) * (1 + (labels - 1) % len(palette) + edge * len(palette))
    return Image.fromarray(table.reshape(-1, 3).take(256 * row + grey, axis=0))
