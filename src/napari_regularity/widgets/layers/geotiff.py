"""GeoTIFF scenes as layers, and labels back to GeoTIFF.

The manifest claims only the suffixes that napari cannot read. With a second reader for ``*.tif``,
napari would ask which to use for every TIFF that is dropped on it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from qtpy.QtWidgets import QFileDialog

from napari_regularity.files.readers.geotiff import is_geotiff
from napari_regularity.files.writers.tiff import write_geotiff
from napari_regularity.widgets.layers.metadata import (
    georeference_in,
)
from napari_regularity.widgets.layers.tiffs import read_layer


def get_reader(path: Any) -> Callable[[Any], list[Any]] | None:
    return read_layer if isinstance(path, str | Path) and is_geotiff(Path(path)) else None


def open_scene(path: str | Path | None = None, viewer: Any = None) -> Any:
    """Add a TIFF with its metadata to the viewer, and return its layer."""
    path = path or QFileDialog.getOpenFileName(None, "Open GeoTIFF", "", "*.tif *.tiff *.TIF")[0]
    if not path:
        return None
    data, options, _ = read_layer(path)[0]
    return (viewer or napari.current_viewer()).add_image(data, **options)


def ask_for_scene() -> None:
    open_scene()


def write_labels(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Labels with no place on the map are saved as napari itself saves them."""
    if (place := georeference_in(meta.get("metadata", {}))) is None:
        from napari_builtins.io import napari_write_labels

        return [written] if (written := napari_write_labels(path, data, meta)) else []
    write_geotiff(path, data[0] if meta.get("multiscale") else data, place)
    return [path]
