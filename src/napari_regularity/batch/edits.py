"""The rows of an image whose labels were edited after its run, measured again from the file."""

from pathlib import Path

import numpy as np

from napari_regularity import measure
from napari_regularity.batch.manifest import Record, file_stamp
from napari_regularity.batch.tables import band_columns, image_columns, volume_columns
from napari_regularity.exceptions import suppress_warnings
from napari_regularity.files.annotations import read_labels
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.image import ImageFile
from napari_regularity.files.reading import load_if_small
from napari_regularity.files.writers.pyramid import iter_blocks
from napari_regularity.images.source import Array, load_array
from napari_regularity.legend import Legend
from napari_regularity.measurement.regions import Table, class_shares

_BLOCK = 2048
_RUN_COLUMNS = ("class_set", "method", "smoothness", "method_scales")
_WARNING = "Its labels were edited. These rows describe them, but its other results are as before."


def has_stale_rows(record: Record, out: Path) -> bool:
    """Return whether the labels have changed since the record's rows were measured."""
    return file_stamp(out / record.labels) != (record.edit_stamp or record.outputs[record.labels])


def table_scales(record: Record) -> tuple[int, int]:
    """Return the range of scales that a record's h was measured over."""
    finest, coarsest = (record.columns[f"{end}_scale"][0] for end in ("finest", "coarsest"))
    return int(finest or 1), int(coarsest or 3)


def remeasure(record: Record, image: ImageFile, out: Path, channel: int | None) -> Record:
    """Return the record with the rows that its file of labels gives now."""
    stamp, image = file_stamp(out / record.labels), load_if_small(image)
    labels = read_labels(out / record.labels, like=image).data
    areas = _count_labels(labels)
    before = record.columns
    named = {
        int(n or 0): str(name) for n, name in zip(before["label"], before["name"], strict=True)
    }
    has_no_share = np.isnan(np.array(before["share"], float))
    ignored = frozenset(np.array(before["label"])[has_no_share].tolist())
    present = (np.flatnonzero(areas.sum(0)[1:]) + 1).tolist()
    legend = Legend(named, ignored=ignored).for_labels([*named, *present])
    pixels, mask, channel_axis, *_ = unpack_image(image, channel=channel)

    def tabulate(key: str, counts: np.ndarray) -> Table:
        per_plane = key == "plane" and labels.ndim > 2
        with suppress_warnings():
            measured = measure(
                pixels,
                labels,
                mask=mask,
                channel_axis=channel_axis,
                channel=channel,
                per_plane=per_plane,
                scales=table_scales(record),
                correct=before["h"] != before.get("h_uncorrected")
                or not any(before.get("aperture", ())),
            )
        texture = {k: measured[k] for k in before if k in measured and k not in ("area", "t")}
        return _complete_rows(key, counts, legend, {key: measured.get(key, np.array(0)), **texture})

    columns = image_columns(planes := tabulate("plane", areas), labels, image)
    count = len(columns["label"])
    columns |= {key: before[key][:1] * count for key in _RUN_COLUMNS if key in before}
    earlier = str(before["warning"][0]).removesuffix(_WARNING).strip()
    columns["warning"] = [f"{earlier} {_WARNING}".strip()] * count
    changes = {
        "columns": columns,
        "bands": band_columns(labels, image, legend.names),
        "edit_stamp": stamp,
    }
    if record.volumes:
        by_volume = areas.reshape(-1, labels.shape[-3], areas.shape[-1]).sum(axis=1)
        changes["volumes"] = volume_columns(tabulate("t", by_volume), planes, labels, image)
    return record.model_copy(update=changes)


def _count_labels(labels: Array) -> np.ndarray:
    """Count the pixels of each label from 0 to 255 in each plane, a block at a time."""
    areas = np.zeros((*labels.shape[:-2], 256), np.int64)
    for index in iter_blocks(labels.shape, _BLOCK, _BLOCK):
        values = load_array(labels[index]).ravel()
        if not np.array_equal(values, values.astype(np.uint8)):
            raise ValueError("Labels must be whole numbers from 0 to 255.")
        areas[index[:-2]] += np.bincount(values.astype(np.uint8), minlength=256)
    return areas.reshape(-1, 256)


def _complete_rows(key: str, areas: np.ndarray, legend: Legend, measured: Table) -> Table:
    """Make a row for every class in each plane or volume, and fill in those that were measured."""
    labels = np.array(legend.labels)
    areas = areas[:, labels]
    table = {
        key: np.arange(len(areas)).repeat(len(labels)),
        "label": np.tile(labels, len(areas)),
        "name": np.array([*legend.names.values()] * len(areas), object),
        "area": areas.ravel(),
        "share": class_shares(areas, legend).ravel(),
    }
    rows = measured[key] * len(labels) + np.searchsorted(labels, measured["label"])
    for name in (name for name in measured if name not in table):
        table[name] = np.full(areas.size, None)
        table[name][rows] = measured[name].tolist()
    return table
