"""What napari leaves unread in a TIFF: its pixel size, channels, nodata and place on the map."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_regularity.files.image import ImageFile, UnreadableImage, is_large, without
from napari_regularity.files.readers.table import read_image
from napari_regularity.images.geometry import Axis, Georeference, unit_symbol
from napari_regularity.images.source import load
from napari_regularity.widgets.layers.metadata import (
    PLUGIN,
    georeference_in,
    georeference_record,
    made_by,
)

_PROBE = 512
_SUFFIXES = (".tif", ".tiff")
_CHANNELS = ("c", "channel", "channels", "band", "bands")


def read_layer(path: str | Path) -> list[tuple[Any, dict[str, Any], str]]:
    """Layer data for each image in any file that the command reads.

    Nodata becomes transparent or NaN, so that it is missing to napari and to `segment`.
    """
    image = read_image(path)
    levels = image.levels if is_large(image.shape) else image.levels[:1]
    data = [_with_gaps(image, level) for level in levels]
    facts = {"path": str(image.path), "channel_names": list(image.channel_names)}
    place, axes = image.grid.georeference, list(image.grid.axes)
    bands_on = None if image.rgb else image.channel_axis
    if bands_on is not None:
        axes.insert(bands_on, Axis("c"))
    options = {
        "name": Path(path).stem,
        "rgb": image.rgb,
        "multiscale": len(data) > 1,
        "scale": [axis.scale for axis in axes],
        "units": [_known_unit(axis.unit) for axis in axes],
        "axis_labels": [axis.name for axis in axes],
        "metadata": {PLUGIN: made_by(**facts, **georeference_record(place))},
    }
    if data[0].dtype != np.uint8:
        options["contrast_limits"] = _limits(data[-1], image.rgb)
    return [(data if len(data) > 1 else data[0], options, "image")]


def file_behind(layer: Any) -> ImageFile | None:
    """The TIFF that napari's own reader made this layer from, if there is one."""
    if PLUGIN in layer.metadata or not (layer.source.path and Path(layer.source.path).is_file()):
        return None
    path = Path(layer.source.path)
    file = _header(path, path.stat().st_mtime_ns) if path.suffix.lower() in _SUFFIXES else None
    shape = tuple(layer.level_shapes[0])
    is_same = file and (file.data.shape == shape or file.shape in (shape[:2], shape[-2:]))
    return file if is_same else None


def has_more_to_tell(layer: Any) -> bool:
    """Whether `read_layer` would give this layer a pixel size or nodata that it lacks."""
    file = file_behind(layer)
    if file is None or any(size != 1 for size in layer.scale):
        return False
    return bool(file.grid.pixel_area or file.grid.georeference or file.nodata is not None)


def channel_axis_of(layer: Any) -> int | None:
    """The axis that the layer or its file says holds channels."""
    if layer.rgb:
        return None
    if (file := file_behind(layer)) and file.channel_axis is not None:
        same = file.data.shape == tuple(layer.level_shapes[0])
        # A scene's bands are read first here, but napari keeps the order of the file.
        return file.channel_axis if same else layer.ndim - 1
    named = (n for n, name in enumerate(layer.axis_labels) if name.lower() in _CHANNELS)
    return next(named, None)


def georeference_of(layer: Any) -> Georeference | None:
    file = file_behind(layer)
    return file.grid.georeference if file else georeference_in(layer.metadata)


@lru_cache(maxsize=16)
def _header(path: Path, changed: int) -> ImageFile | None:
    try:
        return read_image(path, lazy=True)
    except (UnreadableImage, OSError):  # as without rasterio: the layer stays a plain image
        return None


def _with_gaps(image: ImageFile, level: Any) -> Any:
    visible = image.visible
    if visible is not None:
        for axis, length in enumerate(without(level.shape, image.channel_axis)):
            if (full := visible.shape[axis]) != length:
                visible = np.take(visible, np.arange(length) * full // length, axis)
    valid = replace(image, levels=(level,), visible=visible).mask()
    if valid is None:
        return level
    if image.channel_axis is not None:
        valid = valid[(*[slice(None)] * image.channel_axis, None)]
    if image.rgb and level.dtype == np.uint8:
        joined = np.concatenate([level, valid.astype(np.uint8) * np.uint8(255)], axis=-1)
        return joined.rechunk({-1: 4}) if isinstance(joined, da.Array) else joined
    return np.where(valid, level.astype(np.result_type(level.dtype, np.float32)), np.float32("nan"))


def _limits(level: Any, rgb: bool) -> tuple[float, float]:
    """From the middle of the scene: napari's own guess is thrown by a few bright pixels."""
    reach = [_PROBE if axis >= level.ndim - 2 - rgb else 2 for axis in range(level.ndim)]
    middle = [
        slice(max(0, n // 2 - r), n // 2 + r) for n, r in zip(level.shape, reach, strict=True)
    ]
    values = load(level[tuple(middle)]).astype(float)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.005, 0.995]) if values.size else (0, 1)
    return float(low), float(high if high > low else low + 1)


def _known_unit(unit: str | None) -> str:
    return unit if unit and (unit_symbol(unit) or unit == "degree") else "pixel"
