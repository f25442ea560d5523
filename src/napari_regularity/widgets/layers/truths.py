"""What a layer of labels says of its values, itself or through the file that it came from."""

from pathlib import Path
from typing import Any

from napari.layers import Layer

from napari_regularity.files.reading import read_labels
from napari_regularity.widgets.layers.metadata import PLUGIN


def stated_by(layer: Layer) -> dict[str, Any]:
    """Its ``nodata`` and the ``names`` of its classes, where it has them."""
    record = layer.metadata.get(PLUGIN, {})
    if "class_names" in record:
        names = {int(label): name for label, name in record["class_names"].items()}
        return {"nodata": record.get("nodata"), "names": names}
    if not (layer.source.path and Path(layer.source.path).is_file()):
        return {}
    try:
        file = read_labels(layer.source.path, lazy=True)
    except (ValueError, OSError):  # napari has read what we cannot
        return {}
    return {"nodata": file.nodata, "names": file.class_names}
