"""Files as layers, and what napari's own reader leaves unread in a file that was dropped on it.

Both come from the description of the file that the command uses.
"""

import pickle
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import dask.array as da
import numpy as np
from napari.layers import Layer

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import ImageFile, UnreadableImageError, drop_item, is_large
from napari_regularity.files.layout import look_up_palette
from napari_regularity.files.pixels import view_in_chunks
from napari_regularity.files.readers.registry import image_suffix
from napari_regularity.files.reading import ImageRef, list_images, read_image
from napari_regularity.images.geometry import Axis, Georeference, unit_symbol
from napari_regularity.images.source import Array, load_array
from napari_regularity.widgets.layers.metadata import (
    PLUGIN,
    georeference_from_record,
    georeference_record,
    provenance_record,
)

LayerData = tuple[Array | list[Array], dict[str, Any], str]

_PROBE = 512
_CHANNELS = ("c", "channel", "channels", "band", "bands")
_NAPARI_READS = (".tif", ".tiff", ".lsm", ".stk", ".png", ".jpg", ".jpeg", ".jp2", ".bmp", ".gif")
# Other plugins read these too, with their metadata.
_SLIDES = (".svs", ".ndpi", ".scn", ".qptiff", ".btf", ".tf2", ".tf8", ".zarr")
_MAX_LOADED = 4  # images of one file; further ones stay in it until they are looked at


def read_layer(
    path: PathLike | Sequence[PathLike], *, position: str | None = None
) -> list[LayerData]:
    """Return layer data for each image in any files that the command reads, or for a `position`.

    Nodata becomes transparent or NaN, so that it is missing to napari and to `segment`. Images that
    cannot be read are left out with a note, unless none can.
    """
    parts = [part for part in list_images(path) if position in (None, part.position)]
    if not parts:
        raise UnreadableImageError(f"{path} has no image called “{position}”.")
    layers, errors = [], []
    for part in parts:
        try:
            image = read_image(part, lazy=len(parts) > _MAX_LOADED or None)
            layers.append(layer_data(image, part))
        except UnreadableImageError as error:
            errors.append(error)
    if not layers:
        raise errors[0]
    layers[0][1]["metadata"][PLUGIN]["notes"] += map(str, errors)
    return layers


def layer_data(image: ImageFile, part: ImageRef) -> LayerData:
    """Return an image as napari's layer data, with its scale, units and metadata."""
    levels = image.levels if is_large(image.shape) else image.levels[:1]
    data = [_with_gaps(image, level) for level in levels]
    axes, axis = list(image.grid.axes), image.channel_axis
    if axis is not None:
        # napari shows the last two axes, and takes colours from one after them.
        shown = len(axes) if image.rgb else min(axis, len(axes) - 2)
        order = list(drop_item(range(len(axes) + 1), axis))
        data = [level.transpose(*order[:shown], axis, *order[shown:]) for level in data]
        axes[shown:shown] = [] if image.rgb else [Axis("c")]
    record = provenance_record(
        path=str(part.path),
        position=part.position,
        files=[str(file) for file in part.files],
        channel_names=list(image.channel_names),
        notes=list(image.notes),
        times=list(image.times),
        **georeference_record(image.grid.georeference),
    )
    options = {
        "name": f"{part.stem} {part.position}" if part.shares_file else part.stem,
        "rgb": image.rgb,
        "multiscale": len(data) > 1,
        "scale": [axis.scale for axis in axes],
        "units": [_known_unit(axis.unit) for axis in axes],
        "axis_labels": [axis.name for axis in axes],
        "metadata": {PLUGIN: record},
    }
    if len(data) == 1 and is_large(image.shape[-2:]):
        options["cache"] = (
            False  # or napari would keep all that it reads, up to a quarter of memory
        )
    if data[0].dtype != np.uint8:
        options["contrast_limits"] = _limits(data[-1], image.rgb)
    return data if len(data) > 1 else data[0], options, "image"


@dataclass(frozen=True)
class FileLayerData:
    """A dropped file's pixels as the command sees them, along the axes of its layer."""

    levels: tuple[Array, ...]  # masked where the file says that they are missing
    rgb: bool  # the channels are on one more axis than the layer has
    channel_axis: int | None  # or on this one of the layer's


@dataclass(frozen=True)
class _FileInfo:
    data: object  # the layer's, when this was found out
    file: ImageFile | None
    described: FileLayerData | None
    is_misread: bool


_file_infos: WeakKeyDictionary[Layer, _FileInfo] = WeakKeyDictionary()


def source_file(layer: Layer) -> ImageFile | None:
    """Return the file that napari's own reader made this layer from, if there is one."""
    return _file_info(layer).file


def image_paths(image: Layer) -> list[Path]:
    """Return the files that a layer was read from, by napari or by this plugin."""
    record = image.metadata.get(PLUGIN, {})
    if "path" in record:
        return [Path(path) for path in (record["path"], *record.get("files", ()))]
    path = image.source.path
    return [Path(path).absolute()] if path and Path(path).exists() else []


def distinct_titles(images: Sequence[tuple[str, Path | None]]) -> list[str]:
    """Return each image's name, or for files of one name as much of the path as differs."""
    titles, groups = [name for name, _ in images], defaultdict[str, dict[int, Path]](dict)
    for number, (_, path) in enumerate(images):
        if path is not None:
            groups[path.stem][number] = path
    for paths in groups.values():
        if len(distinct := set(paths.values())) > 1:
            depth = 1
            while len({path.parts[-depth:] for path in distinct}) < len(distinct):
                depth += 1
            for number, path in paths.items():
                # A file that holds several images keeps the name, which has the position.
                is_shared = list(paths.values()).count(path) > 1
                last = titles[number] if is_shared else path.name
                titles[number] = "/".join([*path.parts[-depth:-1], last])
    return titles


def read_file_metadata(layer: Layer) -> FileLayerData | None:
    """Return the pixels of a dropped file as the command sees them.

    It is None for any layer but one that napari's own reader made, and that still has its shape.
    """
    return _file_info(layer).described


def is_misread(layer: Layer) -> bool:
    """Return whether napari shows other pixels than the file's, so that only reopening helps."""
    return _file_info(layer).is_misread


def has_unread_metadata(layer: Layer) -> bool:
    """Return whether `read_layer` would show this file better, or give it a pixel size."""
    info = _file_info(layer)
    if info.is_misread:
        return True
    if (file := info.file) is None or any(size != 1 for size in layer.scale):
        return False
    is_placed = bool(file.grid.pixel_area or file.grid.georeference or file.position)
    is_hidden = file.nodata is not None or (file.visible is not None and not layer.rgb)
    return is_placed or is_hidden or (file.rgb and not layer.rgb)


def layer_channel_axis(layer: Layer) -> int | None:
    """Return the axis that the layer or its file says holds channels."""
    if layer.rgb:
        return None
    if described := read_file_metadata(layer):
        return described.channel_axis
    named = (n for n, name in enumerate(layer.axis_labels) if name.lower() in _CHANNELS)
    return next(named, None)


def layer_channel_names(layer: Layer) -> tuple[str, ...]:
    """Return the names of a layer's channels, or () if its file gives none."""
    file = source_file(layer)
    stated = layer.metadata.get(PLUGIN, {}).get("channel_names", ())
    return file.channel_names if file else tuple(stated)


def layer_georeference(layer: Layer) -> Georeference | None:
    """Return a layer's place on the map, from its metadata or its file."""
    file = source_file(layer)
    return file.grid.georeference if file else georeference_from_record(layer.metadata)


def _file_info(layer: Layer) -> _FileInfo:
    layer = getattr(layer, "__wrapped__", layer)
    if layer not in _file_infos or _file_infos[layer].data is not layer.data:
        _file_infos[layer] = _inspect_file(layer)
    return _file_infos[layer]


def _inspect_file(layer: Layer) -> _FileInfo:
    path = Path(layer.source.path or "")
    unknown = _FileInfo(layer.data, None, None, False)
    suffix = image_suffix(path)
    is_slide = suffix in _SLIDES and layer.source.reader_plugin == "napari"
    if PLUGIN in layer.metadata or not (is_slide or (suffix in _NAPARI_READS and path.is_file())):
        return unknown
    try:
        file = read_image(path, lazy=True)
    except (UnreadableImageError, OSError):  # as without rasterio: the layer stays a plain image
        return unknown
    if file.format == "picture":  # a copy leaves the decoded pixels behind
        file = pickle.loads(pickle.dumps(file))
    levels = list(layer.data) if layer.multiscale else [layer.data]
    # napari opens a file of 32-bit integers as labels, which have no `rgb`.
    if described := _along_layer(file, levels, getattr(layer, "rgb", False)):
        is_narrowed = file.palette is None and levels[0].dtype.itemsize < file.data.dtype.itemsize
        may_differ = file.position or file.data.dtype.kind == "f"  # as by a stored scale
        if not (is_narrowed or (may_differ and _shows_another(file, described))):
            return _FileInfo(layer.data, file, described, False)
    shape = tuple(levels[0].shape)
    if suffix == ".zarr" and levels[0].size == file.data.size:  # its axes are in another order
        return _FileInfo(layer.data, file, None, True)
    if not any(drop_item(shape, n)[-2:] == file.shape[-2:] for n in (None, len(shape) - 1)):
        return unknown  # it was cropped since
    has_alpha = file.visible is not None and file.n_channels + 1 in (shape[0], shape[-1])
    return _FileInfo(
        layer.data, file, None, bool(described or file.position or file.notes or has_alpha)
    )


def _along_layer(file: ImageFile, levels: list[Array], rgb: bool) -> FileLayerData | None:
    shape = tuple(levels[0].shape)
    if shape == file.shape and file.palette is not None:
        levels, rgb, axis = (
            [look_up_palette(level, file.palette) for level in levels],
            True,
            len(shape),
        )
    elif shape == file.shape and file.n_channels == 1 and not rgb:
        axis = None
    elif rgb and shape[:-1] == file.shape and file.n_channels in (3, 4):
        levels, axis = [level[..., : file.n_channels] for level in levels], len(shape) - 1
    else:
        # GDAL gives a scene's bands first, but napari keeps the order of the file.
        fitting = (
            n
            for n in (file.channel_axis or 0, 0, len(shape) - 1)
            if n < len(shape) and (drop_item(shape, n), shape[n]) == (file.shape, file.n_channels)
        )
        if rgb or (axis := next(fitting, None)) is None:
            return None
    if (valid := file.mask()) is not None:
        levels = [_masked(level, valid, axis) for level in levels]
    return FileLayerData(tuple(levels), rgb, None if rgb else axis)


def _masked(level: Array, valid: Array, axis: int | None) -> Array:
    hidden = ~_resized(valid, drop_item(level.shape, axis))
    if axis is not None:
        hidden = hidden[(*[slice(None)] * axis, None)]
    if isinstance(level, np.ndarray) and not is_large(valid.shape):
        return np.ma.masked_array(level, np.broadcast_to(load_array(hidden), level.shape))
    lazy = level if isinstance(level, da.Array) else view_in_chunks(level)
    return da.ma.masked_array(lazy, da.broadcast_to(hidden, level.shape))


def _shows_another(file: ImageFile, described: FileLayerData) -> bool:
    """Return whether napari shows the first image of a set in the place of the dropped one."""

    def probe(array: Array, channel_axis: int | None) -> np.ndarray:
        index: list[int | slice] = [0] * (len(file.shape) - 2)
        index += [slice(n // 2, n // 2 + 32) for n in file.shape[-2:]]
        if channel_axis is not None:
            index.insert(channel_axis, 0)
        return np.ma.getdata(load_array(array[tuple(index)]))

    shown = probe(described.levels[0], len(file.shape) if described.rgb else described.channel_axis)
    return not np.array_equal(shown, probe(file.data, file.channel_axis), equal_nan=True)


def _resized(mask: Array, shape: Sequence[int]) -> Array:
    for axis, length in enumerate(shape):
        if (full := mask.shape[axis]) != length:
            mask = np.take(mask, np.arange(length) * full // length, axis)
    return mask


def _with_gaps(image: ImageFile, level: Array) -> Array:
    axis, visible = image.channel_axis, image.visible
    if visible is not None:
        visible = _resized(visible, drop_item(level.shape, axis))
    valid = replace(image, levels=(level,), visible=visible).mask()
    if valid is None or (isinstance(valid, np.ndarray) and valid.all()):
        return level
    if axis is not None:
        valid = valid[(*[slice(None)] * axis, None)]
    if image.rgb and level.dtype == np.uint8:
        joined = np.concatenate([level, valid.astype(np.uint8) * np.uint8(255)], axis=axis)
        return joined.rechunk({axis: 4}) if isinstance(joined, da.Array) else joined
    return np.where(valid, level.astype(np.result_type(level.dtype, np.float32)), np.float32("nan"))


def _limits(level: Array, rgb: bool) -> tuple[float, float]:
    """Return contrast limits from the middle of the scene. Bright pixels throw napari's own."""
    radii = [_PROBE if axis >= level.ndim - 2 - rgb else 2 for axis in range(level.ndim)]
    middle = [
        slice(max(0, n // 2 - r), n // 2 + r) for n, r in zip(level.shape, radii, strict=True)
    ]
    values = load_array(level[tuple(middle)]).astype(float)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.005, 0.995]) if values.size else (0, 1)
    return float(low), float(high if high > low else low + 1)


def _known_unit(unit: str | None) -> str:
    return unit if unit and (unit_symbol(unit) or unit == "degree") else "pixel"
