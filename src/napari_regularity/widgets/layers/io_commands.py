"""The commands that open images and save results.

The manifest claims only suffixes that no other reader has. With a second reader for ``*.tif`` or
``*.czi``, napari would ask which to use for every such file that is dropped on it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_error, show_warning
from qtpy.QtWidgets import QFileDialog

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.channels import default_channel_names
from napari_regularity.files.image import UnreadableImageError, drop_item
from napari_regularity.files.readers.gdal import is_geotiff
from napari_regularity.files.readers.ome_zarr import whole_store
from napari_regularity.files.readers.registry import SUFFIXES
from napari_regularity.files.writers.overlay import default_colours
from napari_regularity.files.writers.tiff import save_tiff
from napari_regularity.images.geometry import Axis, Grid, unit_name
from napari_regularity.images.source import Array
from napari_regularity.widgets.layers.composite import show_composite
from napari_regularity.widgets.layers.file_metadata import (
    LayerData,
    layer_channel_axis,
    layer_channel_names,
    read_layer,
)
from napari_regularity.widgets.layers.metadata import PLUGIN, georeference_from_record
from napari_regularity.widgets.layers.outputs import show_scale_bar
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.world import length_unit

Meta = Mapping[str, Any]  # a layer's attributes, as napari hands them to a writer

_PATTERNS = " ".join(f"*{s} *{s.upper()}" for s in SUFFIXES if s != ".zarr")
_FILTER = f"Images ({_PATTERNS} *.map zarr.json .zattrs);;All files (*)"
LABEL_FILES = (
    f"Polygons or labels (*.geojson *.json *.shp *.gpkg {_PATTERNS} .zattrs);;All files (*)"
)


def get_reader(path: object) -> Callable[[str], list[LayerData]] | None:
    """Return napari's reader for a GeoTIFF, or None for any other path."""
    return read_layer if isinstance(path, str | Path) and is_geotiff(Path(path)) else None


def open_scene(path: PathLike | Sequence[PathLike], viewer: "napari.Viewer | None" = None) -> Image:
    """Add each image in any readable files, with its metadata, and return the first layer."""
    layers = [Image(data, **options) for data, options, _ in read_layer(path)]
    add_images(viewer or napari.current_viewer(), layers)
    return layers[0]


def add_images(viewer: "napari.Viewer", layers: Sequence[Image]) -> None:
    """Add the images of one file and show the first, in colour if it has several channels."""
    first = layers[0]
    for layer in layers:
        layer.visible = layer is first
        viewer.add_layer(layer)
        for note in layer.metadata[PLUGIN]["notes"]:
            show_warning(f"{layer.name}: {note}")
    viewer.layers.selection.active = first
    if unit := length_unit(first):
        show_scale_bar(viewer, unit)
    if (axis := layer_channel_axis(first)) is not None:
        levels = [Selection.of(first, n, axis) for n in range(len(first.level_shapes))]
        if (count := levels[0].n_channels) > 1:
            names = layer_channel_names(first) or default_channel_names(count, rgb=False)
            show_composite(viewer, levels, default_colours(names))


def ask_for_images() -> None:
    """Ask for files and open them. Several can be one image, as bands or as slices."""
    chosen = map(Path, QFileDialog.getOpenFileNames(None, "Open image", "", _FILTER)[0])
    if paths := list(map(whole_store, chosen)):
        try:
            open_scene(paths)
        except (UnreadableImageError, OSError) as error:
            show_error(str(error))


def axes_record(grid: Grid) -> dict[str, object]:
    """Return the metadata by which a saved result keeps a pixel size that its layer lacks."""
    return {"axes": [list(astuple(axis)) for axis in grid.axes]}


def write_labels(path: str, data: Array, meta: Meta) -> list[str]:
    """Save a dock's labels with their names, colours and place, and others as napari does."""
    from napari_builtins.io import napari_write_labels

    if PLUGIN not in meta.get("metadata", {}):
        return [written] if (written := napari_write_labels(path, data, dict(meta))) else []
    features = meta.get("features", {})
    named = (
        zip(features["label"], features["name"], strict=True)
        if {"label", "name"} <= set(features)
        else ()
    )
    names = {int(label): str(name) for label, name in named if label and name}
    save_tiff(path, *_result(data, meta), names=names, colors=_colors(meta, list(names)))
    return [path]


def write_map(path: str, data: Array, meta: Meta) -> list[str]:
    """Save a dock's map with its pixel size and place, and other images as napari does."""
    from napari_builtins.io import napari_write_image

    if "dock" not in meta.get("metadata", {}).get(PLUGIN, {}) or meta.get("rgb"):
        return [written] if (written := napari_write_image(path, data, dict(meta))) else []
    save_tiff(path, *_result(data, meta))
    return [path]


def _colors(meta: Meta, labels: list[int]) -> dict[int, str]:
    colormap = meta.get("colormap", {})
    if not hasattr(colormap, "map") or getattr(colormap, "use_selection", False):
        return {}
    shown = np.rint(255 * np.reshape(colormap.map(np.array(labels, np.int32)), (-1, 4)))
    return {
        label: "#{:02x}{:02x}{:02x}".format(*map(int, rgba))
        for label, rgba in zip(labels, shown, strict=True)
    }


def _result(data: Array, meta: Meta) -> tuple[Array, Grid]:
    """Return a result and its grid, without the copies that let it show on every channel."""
    record = meta["metadata"][PLUGIN]
    data = data[0] if meta.get("multiscale") else data
    labelled = [str(name).lower() for name in meta.get("axis_labels", "q" * data.ndim)]
    names = [*(name if name in ("t", "z") else "q" for name in labelled[:-2]), "y", "x"]
    units = map(unit_name, meta.get("units") or [None] * data.ndim)
    axes = list(map(Axis, names, map(float, meta["scale"]), units))
    axis = record.get("channel_axis") or 0
    if axis > 0 and data.ndim == len(record.get("window", ())):
        index: list[int | slice] = [*[slice(None)] * axis, 0]
        data, axes = data[tuple(index)], list(drop_item(axes, axis))
    if len(stated := record.get("axes", ())) == data.ndim and (stated[-1][2] or not axes[-1].unit):
        axes = [Axis(*entry) for entry in stated]
    return data, Grid(tuple(axes), georeference_from_record(meta["metadata"]))
