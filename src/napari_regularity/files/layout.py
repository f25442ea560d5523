"""The conversion of stored pixels to an image with planes last, one channel axis and no alpha."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import dask.array as da
import numpy as np

from napari_regularity.files.image import (
    Format,
    ImageFile,
    UnreadableImageError,
    check_chunk_size,
    check_size,
    drop_item,
)
from napari_regularity.files.pixels import StoredArray
from napari_regularity.images.geometry import Axis, Grid, unit_name
from napari_regularity.images.source import Array, is_blank, load_array, select_probe_planes

CHANNELS = ("c", "s")  # as names of axes: channels, and the samples of a colour
_CHUNK_PIXELS = 2048 * 1024
_PROBE = 256
_SECONDS = {
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
}
_AXIS_NAMES = {
    "t": "t|times?|valid_time|frames?",
    "z": "z|depth|height|altitude|lev|level|plev|slices?",
    "c": "c|bands?|channels?|wavelengths?|rgba?",
    "y": "y|r?lat|latitude|northing|rows?|south_north",
    "x": "x|r?lon|longitude|easting|cols?|columns?|west_east",
}


def normalize_axes(
    path: Path,
    kind: Format,
    levels: Sequence[StoredArray],
    axes: Sequence[Axis],
    *,
    fixed: Mapping[int, int] | None = None,
    channel_names: Sequence[object] = (),
    rgb: bool = False,
    squeeze: bool = False,
) -> ImageFile:
    """Return a lazy image of the pyramid `levels`, whose `axes` are given as stored.

    Axes named "y" and "x", or else the last two, become the planes. Those named "c" and "s" become
    one axis of channels. `fixed` picks one index of some axes, such as a position, and `squeeze`
    drops axes of length 1.
    """
    if levels[0].dtype.kind not in "biuf":
        raise UnreadableImageError(
            f"it holds {levels[0].dtype} values. Save an image of real numbers, such as the "
            "modulus of complex ones."
        )
    shape, fixed = levels[0].shape, dict(fixed or {})
    names = [axis.name for axis in axes]
    channels = [n for n, name in enumerate(names) if name in CHANNELS]
    others = [n for n in range(len(axes)) if n not in channels and n not in fixed]
    plane = others[-2:]
    if {"y", "x"} <= set(names):
        plane = [names.index("y"), names.index("x")]
    if squeeze:
        fixed |= {n: 0 for n in (*channels, *others) if shape[n] == 1 and n not in plane}
    channels = [n for n in channels if n not in fixed]
    stack = [n for n in others if n not in plane and n not in fixed]
    count = [math.prod(shape[n] for n in channels)] if channels else []
    check_size([*count, *(shape[n] for n in (*stack, *plane))], 0 if channels else None)

    remaining = [n for n in range(len(axes)) if n not in fixed]
    is_in_order = plane == [n for n in remaining if n not in channels][-2:] and len(channels) < 2
    order = remaining if is_in_order else [*channels, *stack, *plane]
    arrays = []
    for level in levels:
        check_chunk_size(level.chunks, level.dtype.itemsize)
        array = _chunked(level, plane, channels)
        if fixed:
            array = array[tuple(fixed.get(n, slice(None)) for n in range(len(axes)))]
        if not is_in_order:
            array = array.transpose([remaining.index(n) for n in order])
        if len(channels) > 1:
            array = array.reshape(-1, *array.shape[len(channels) :])
        arrays.append(array)

    named = [a if a.name in ("t", "z") else replace(a, name="q") for a in (axes[n] for n in stack)]
    named += [replace(axes[n], name=name) for n, name in zip(plane, "yx", strict=True)]
    given = tuple(str(name or "").strip() for name in channel_names)
    return ImageFile(
        path,
        kind,
        tuple(arrays),
        Grid(tuple(named)),
        order.index(channels[0]) if channels else None,
        rgb=rgb and len(channels) == 1,
        channel_names=given if all(given) and len(given) == math.prod(count) else (),
        stored_order=None if is_in_order else tuple(order),
        moves=(partial(np.swapaxes, axis1=-1, axis2=-2),) if plane[::-1] == others[-2:] else (),
    )


def with_moves_from_stored(image: ImageFile) -> ImageFile:
    """Note that projects of version 1 have this image's axes in their stored order."""
    if image.stored_order is None:
        return image
    ranks = np.argsort(np.argsort(image.stored_order[-len(image.shape) :]))
    return replace(image, moves=(partial(np.transpose, axes=ranks.tolist()),))


def _chunked(source: StoredArray, plane: Sequence[int], channels: Sequence[int]) -> da.Array:
    """Wrap an array for Dask, in multiples of its stored chunks that hold all channels."""
    chunks = [source.shape[n] if n in channels else size for n, size in enumerate(source.chunks)]
    row, column = plane
    chunks[column] = min(chunks[column] * max(1024 // chunks[column], 1), source.shape[column])
    rows = min(_CHUNK_PIXELS // chunks[column], 1024)
    chunks[row] *= max(rows // chunks[row], 1)
    meta = np.empty((0,) * len(chunks), source.dtype)
    # A fresh name each time, so that no cache serves the pixels of a file since rewritten.
    return da.from_array(source, tuple(chunks), name=False, fancy=False, meta=meta)


def guess_axes(shape: Sequence[int], channel_axis: int | None) -> list[Axis]:
    """Return axes for an array that names none.

    Its channels are along `channel_axis`, or else along a last axis of length 1, 3 or 4.
    """
    axes = [Axis("q")] * len(shape)
    if len(shape) < 3 or (channel_axis is None and shape[-1] not in (1, 3, 4)):
        return axes
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise UnreadableImageError(
            f"it has no axis {channel_axis} to hold channels. "
            f"Choose one from 0 to {len(shape) - 1}."
        )
    axes[-1 if channel_axis is None else channel_axis] = Axis("c")
    return axes


def axis_name(dimension: str) -> str:
    """Return t, z, c, y or x for the usual names of an array's dimension, and otherwise q."""
    matches = (
        name for name, words in _AXIS_NAMES.items() if re.fullmatch(words, dimension.lower())
    )
    return next(matches, "q")


def name_slice_axis(axes: Sequence[Axis]) -> list[Axis]:
    """Give the name z to the axis along which the slices of a volume are stacked.

    That axis has at least 1.5 times the spacing of the other two, which are about equal.
    """
    spatial = sorted((a for a in axes if a.name in ("z", "y", "x")), key=lambda axis: axis.scale)
    if len(spatial) != 3 or len({axis.unit for axis in spatial}) > 1:
        return list(axes)
    finest, middle, coarsest = spatial
    is_sliced = middle.scale <= 1.1 * finest.scale and coarsest.scale >= 1.5 * middle.scale
    if coarsest.name == "z" or not is_sliced:
        return list(axes)
    others = [axis.name for axis in axes if axis in (finest, middle)]
    names = {coarsest.name: "z", **dict(zip(others, "yx", strict=True))}
    return [replace(axis, name=names.get(axis.name, axis.name)) for axis in axes]


def unit_in_seconds(text: str) -> float | None:
    """Return the length of a unit of time, in any usual spelling."""
    return _SECONDS.get(unit_name(text) or "")


def iter_positions(shape: Sequence[int], axes: Sequence[int]) -> Iterator[dict[int, int]]:
    """Yield each combination of indices along these axes, as `normalize_axes` takes it."""
    check_size([*(shape[n] for n in axes), 1, 1])
    indices = product(*(range(shape[n]) for n in axes))
    return (dict(zip(axes, index, strict=True)) for index in indices)


def _channel(image: ImageFile, number: int) -> Array:
    index: list[int | slice] = [*[slice(None)] * (image.channel_axis or 0), number]
    return image.data[tuple(index)]


def hide_alpha(image: ImageFile, alpha: int) -> ImageFile:
    """Turn the channel `alpha` into `visible`."""
    axis = image.channel_axis
    assert axis is not None
    before = (slice(None),) * axis
    remaining = drop_item(range(image.n_channels), alpha)
    single = len(remaining) == 1
    keep = remaining[0] if single else slice(alpha) if alpha == len(remaining) else list(remaining)
    return replace(
        image.masked(_channel(image, alpha) > 0),
        levels=tuple(level[(*before, keep)] for level in image.levels),
        channel_axis=None if single else axis,
        channel_names=drop_item(image.channel_names, alpha),
        with_alpha=image,
    )


def hide_alpha_unless_data(image: ImageFile, alpha: int) -> ImageFile:
    """Turn the channel `alpha` into `visible`, unless it holds a measurement.

    GDAL and tifffile call any fourth band alpha by default, also one of near infrared. Transparency
    is mostly at its maximum wherever it is not 0, and a measurement never is.
    """
    if image.n_channels < 4 or image.channel_axis is None:
        return hide_alpha(image, alpha)
    rows, columns = image.shape[-2:]
    starts = ({max(0, n * k // 4 - _PROBE // 2) for k in (1, 2, 3)} for n in (rows, columns))
    windows = [np.s_[y : y + _PROBE, x : x + _PROBE] for y, x in product(*starts)]
    if rows * columns <= 16 * _PROBE**2:
        windows = [np.s_[0:rows, 0:columns]]

    def probe(number: int, plane: tuple[int, ...]) -> np.ndarray:
        band = _channel(image, number)[plane]
        return np.concatenate([load_array(band[window]).ravel() for window in windows])

    planes, other = select_probe_planes(image.shape[:-2]), int(alpha == 0)
    varied = (plane for plane in planes if not is_blank(probe(other, plane)[None]))
    values = probe(alpha, next(varied, planes[0]) if len(planes) > 1 else planes[0])
    values = values[values > 0]
    if not values.size or np.mean(values == values.max()) >= 0.5:
        return hide_alpha(image, alpha)
    return replace(image, rgb=False)


def apply_palette(image: ImageFile) -> ImageFile:
    """Look indices up in the palette, since their own order says nothing of texture."""
    if image.palette is None:
        return image
    return replace(
        image,
        levels=tuple(look_up_palette(level, image.palette) for level in image.levels),
        channel_axis=image.data.ndim,
        channel_names=(),
        rgb=True,
        visible=image.mask(),
        nodata=None,
    )


def look_up_palette(indices: Array, palette: np.ndarray) -> Array:
    """Return the colours of `indices`, along a new last axis."""
    if isinstance(indices, np.ndarray):
        return palette.take(indices, axis=0, mode="clip")
    return da.map_blocks(
        look_up_palette,
        indices,
        palette=palette,
        new_axis=indices.ndim,
        chunks=(*indices.chunks, (3,)),
        dtype=palette.dtype,
    )


def keep_recorded(image: ImageFile, recorded: np.ndarray) -> ImageFile:
    """Leave out the planes that an acquisition never wrote, of which others would read zeros.

    `recorded` has the shape of the stack, and is true where a plane has all its channels.
    """
    if recorded.all():
        return image
    if not recorded.any():
        raise UnreadableImageError(
            "none of its planes has all channels. If it belongs to a set of files, keep them "
            "together under their first names."
        )
    names = [axis.name for axis in image.grid.axes[:-2]]
    if "t" in names:
        axis = names.index("t")
        whole = np.flatnonzero(recorded.all(drop_item(range(recorded.ndim), axis)))
        if whole.size and (count := int(whole[-1]) + 1) < recorded.shape[axis]:
            note = (
                f"Time point {count + 1} and any after it were not recorded whole, or their files "
                f"are missing. The first {count} were read."
            )
            return keep_recorded(
                _truncate_axis(image, axis, count, note), recorded.take(range(count), axis)
            )
    note = (
        f"{np.count_nonzero(~recorded)} of its {recorded.size} planes lack some or all channels, "
        "and get no class. They were not recorded, or their files are missing."
    )
    return image.masked(broadcast_lazily(image, recorded[..., None, None]), note)


def _truncate_axis(image: ImageFile, axis: int, count: int, note: str) -> ImageFile:
    stored = axis + (image.channel_axis is not None and image.channel_axis <= axis)
    index = (*[slice(None)] * stored, slice(count))
    visible = image.visible
    return replace(
        image,
        levels=tuple(level[index] for level in image.levels),
        visible=None if visible is None else visible[(*[slice(None)] * axis, slice(count))],
        notes=(*image.notes, note),
    )


def broadcast_lazily(image: ImageFile, values: np.ndarray) -> da.Array:
    """Broadcast a small boolean array to the shape of a result, without allocating that."""
    assert isinstance(image.data, da.Array)
    return (
        da.ones(image.shape, dtype=bool, chunks=drop_item(image.data.chunks, image.channel_axis))
        & values
    )
