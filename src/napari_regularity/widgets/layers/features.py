"""A table of objects as the `features` of the layer that they came from."""

import numpy as np
from napari.layers import Labels, Shapes

from napari_regularity.measurement.exponents import Table
from napari_regularity.widgets.layers.metadata import PLUGIN

RECORD = f"{PLUGIN} measurement"  # in the layer's metadata

_SPARSE = 4  # times more numbers than labels


def attach(layer: Labels | Shapes, table: Table, record: dict[str, object]) -> None:
    """Replace the last measurement's columns. The user's own stay, renamed if need be."""
    before = layer.features
    ours = set(layer.metadata.get(RECORD, {}).get("columns", ()))
    if "settings" in layer.metadata.get(PLUGIN, {}):  # a segmentation's table
        ours |= set(table)
    if isinstance(layer, Shapes):
        keys = known = np.arange(1, len(layer.data) + 1)
    else:
        known = np.asarray(before["index"] if "index" in before else np.arange(len(before)))
        keys = np.union1d(np.r_[0, known].astype(np.int64), table["label"].astype(np.int64))
        # napari's table of features pairs a row's position with the label.
        if keys[0] == 0 and keys[-1] < _SPARSE * len(keys) + 1000:
            keys = np.arange(keys[-1] + 1)
    own = before.drop(columns=[name for name in before if name in ours or name == "index"])
    own = own.rename(columns={name: f"{name} (before)" for name in table})
    features = own.set_axis(known).reindex(keys).reset_index(drop=True)
    rows = np.searchsorted(keys, table["label"].astype(np.int64))
    for name, column in table.items():
        filled = np.full(len(keys), *(("", object) if column.dtype == object else (np.nan, float)))
        filled[rows] = column
        features[name] = keys if name == "label" else filled
    if isinstance(layer, Labels) and (keys != np.arange(len(keys))).any():
        features["index"] = keys
    layer.features = features
    layer.metadata[RECORD] = record | {"columns": list(table)}
