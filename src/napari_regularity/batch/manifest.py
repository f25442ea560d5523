"""The records that an output folder keeps of each input, and the table that is built from them."""

import dataclasses
import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

import numpy as np

from napari_regularity.files.atomic import atomic_write, publish, scratch_folder
from napari_regularity.files.readers.gdal import is_aux, read_aux_without_statistics
from napari_regularity.files.settings import from_record, to_record
from napari_regularity.files.writers.pyramid import Level
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.areas import pixel_areas, round_area
from napari_regularity.images.geometry import Grid
from napari_regularity.images.stacks import grid_spacing, volume_unit, voxel_depth

RECORDS = ".napari-regularity"
_VERSION = 2
_SAMPLES, _SAMPLE_BYTES = 8, 2**15

Stamp = list[int]
Cell: TypeAlias = str | float | None
Columns = dict[str, list[Cell]]


@dataclass(frozen=True)
class Record:
    """The results called `name`. It is saved before they appear, so none is ever unclaimed."""

    name: str
    source: str  # relative to the output folder, so that the two can move together
    source_stamp: Stamp
    settings: str  # a fingerprint
    outputs: dict[str, Stamp]
    messages: list[str]
    columns: Columns
    # Version 1 has none of the rest.
    position: str = ""
    digest: str | None = None  # of the image's content, its sidecars and its mask
    confidence: float | None = None  # the mean over its labelled pixels
    is_superseded: bool = False  # its image now goes by another name, or is part of a larger one
    volumes: Columns = dataclasses.field(default_factory=dict)  # if its planes are slices

    def path(self, out: Path) -> Path:
        return Path(os.path.normpath(out / self.source))

    def is_complete(self, out: Path) -> bool:
        return all((out / name).exists() for name in self.outputs)

    def edited(self, out: Path) -> list[str]:
        """The outputs that someone has changed since. QGIS rewrites sidecars on its own."""
        return [
            name
            for name, known in self.outputs.items()
            if (out / name).exists() and not is_aux(out / name) and file_stamp(out / name) != known
        ]

    def text(self) -> str:
        fields = {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}
        return json.dumps({"version": _VERSION, **fields})


def record_path(out: Path, name: str) -> Path:
    return out / RECORDS / f"{name}.json"


def relative_source(path: Path, out: Path) -> str:
    if path.drive != out.drive:
        return path.as_posix()
    return Path(os.path.relpath(path, out)).as_posix()


def file_stamp(*paths: Path) -> Stamp:
    """The size and the time of the last change of files, or of all files in stores."""
    files = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    stats = [file.stat() for file in files if file.is_file()]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def file_digest(files: Sequence[Path], needs: Sequence[Path]) -> str:
    """From samples of the content: unpacked files often agree in both size and time."""
    total = hashlib.sha256()
    for path in (*files, *needs):
        try:
            total.update(read_aux_without_statistics(path) if is_aux(path) else _samples(path))
        except OSError:  # a store, or a file that reading will report
            total.update(repr(file_stamp(path)).encode())
    total.update(repr(file_stamp(*(path for path in needs if _is_sampled(path)))).encode())
    return total.hexdigest()[:32]


def _is_sampled(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > _SAMPLES * _SAMPLE_BYTES and not is_aux(path)


def _samples(path: Path) -> bytes:
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _SAMPLES * _SAMPLE_BYTES:
            return file.read()
        pieces = []
        for number in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * number // (_SAMPLES - 1))
            pieces.append(file.read(_SAMPLE_BYTES))
        return b"".join(pieces)


def settings_fingerprint(settings: Mapping[str, object], **others: object) -> str:
    """Equal for equal settings in any process, and new with each release. Checks them too."""
    record = to_record({key: value for key, value in settings.items() if key != "channel_axis"})
    from_record(record)
    parts = [version("napari-regularity"), record, settings.get("channel_axis")]
    given = {name: value for name, value in others.items() if value}
    text = json.dumps([*parts, given] if given else parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def load_records(out: Path) -> dict[str, Record]:
    """The records by name. A damaged one counts as absent, which protects its results."""
    records = {}
    for path in sorted((out / RECORDS).glob("*.json")):
        try:
            content = json.loads(path.read_bytes())
            if content.pop("version") in (1, _VERSION):
                records[content["name"]] = Record(**content)
        except (ValueError, KeyError, TypeError, AttributeError):
            continue
    return records


def save_record(out: Path, record: Record) -> None:
    with atomic_write(record_path(out, record.name)) as draft:
        draft.write_text(record.text())


TABLE, VOLUMES = "regions.csv", "volumes.csv"


def image_columns(plane_regions: Mapping[str, np.ndarray], labels: Level, grid: Grid) -> Columns:
    """An image's rows, with the position of each plane and areas in physical units."""
    given = {key: _plain(column) for key, column in plane_regions.items()}
    stack = labels.shape[:-2]
    planes = [
        tuple(map(int, np.unravel_index(n, stack))) if stack else () for n in plane_regions["plane"]
    ]
    columns: Columns = {"plane": given.pop("plane")}
    for position, axis in enumerate(grid.axes[:-2]):
        if axis.name in ("t", "z"):
            columns[axis.name] = [plane[position] for plane in planes]
        if axis.name == "t" and axis.unit:
            columns["time"] = [round_area(plane[position] * axis.scale) for plane in planes]
            columns["time_unit"] = [axis.unit] * len(planes)
    areas = pixel_areas(grid, labels.shape)
    sizes: list[float] | None = None
    if areas and areas.is_even:
        sizes = (plane_regions["area"] * areas.mean).tolist()
    elif areas:
        sums = {plane: areas.by_label(labels, plane) for plane in set(planes)}
        rows = list(zip(planes, plane_regions["label"].tolist(), strict=True))
        sizes = [sums[plane].get(label, 0.0) for plane, label in rows]
        totals = {plane: sum(by.values()) - by.get(0, 0.0) for plane, by in sums.items()}
        given["share"] = [
            size / totals[plane] if totals[plane] > 0 else share
            for size, plane, share in zip(sizes, planes, given["share"], strict=True)
        ]
    for key, column in given.items():
        columns[key] = column
        if key == "area":
            columns["physical_area"] = [*map(round_area, sizes)] if sizes else [None] * len(column)
            columns["area_unit"] = [f"{areas.unit}²" if areas else None] * len(column)
    return columns


def volume_columns(volume_regions: Mapping[str, np.ndarray], grid: Grid) -> Columns:
    """A row for each time point and class. None unless the planes are slices of a volume."""
    if (depth := voxel_depth(grid)) is None:
        return {}
    given = {key: _plain(column) for key, column in volume_regions.items() if key != "volume"}
    frames, count = given.pop("t"), len(volume_regions["label"])
    columns: Columns = {"t": frames} if len(grid.axes) > 3 else {}
    if len(grid.axes) == 4 and (time := grid.axes[0]).name == "t" and time.unit:
        columns["time"] = [*map(round_area, (volume_regions["t"] * time.scale).tolist())]
        columns["time_unit"] = [time.unit] * count
    voxel, unit = depth * math.prod(grid_spacing(grid)[-2:]), grid.axes[-1].unit
    for key, column in given.items():
        columns["voxels" if key == "area" else key] = column
        if key == "area":
            columns["volume"] = [*map(round_area, (volume_regions[key] * voxel).tolist())]
            columns["volume_unit"] = [f"{unit}³" if unit else volume_unit(grid)] * count
    return columns


def _plain(column: np.ndarray) -> list[Cell]:
    """Python values. By way of text, a float32 gains no digits that it never had."""
    values = np.asarray(column)
    return (values.astype(str).astype(float) if values.dtype == np.float32 else values).tolist()


def is_own_table(out: Path, name: str = TABLE) -> bool:
    """Whether replacing the table would lose nothing."""
    if not (out / name).exists():
        return True
    known = _digest_path(out, name)
    return known.is_file() and known.read_text() == _digest(out / name)


def _digest_path(out: Path, name: str) -> Path:
    return out / RECORDS / f"{'table' if name == TABLE else name}.sha256"


def write_regions(out: Path, records: Sequence[Record]) -> None:
    records = sorted(records, key=lambda record: (record.path(out), _naturally(record.position)))
    write_own_table(out, TABLE, _joined(out, records, [r.columns for r in records], "plane"))
    volumes = [record for record in records if record.volumes]
    if volumes and is_own_table(out, VOLUMES):
        write_own_table(out, VOLUMES, _joined(out, volumes, [r.volumes for r in volumes]))
    elif is_own_table(out, VOLUMES):
        (out / VOLUMES).unlink(missing_ok=True)


def _joined(out: Path, records: Sequence[Record], rows: Sequence[Columns], *first: str) -> Columns:
    keys = dict.fromkeys(
        ["file", *["position"] * any(r.position for r in records), "results", *first]
    )
    keys |= dict.fromkeys(
        key for key in ("t", "time", "time_unit", "z") if any(key in own for own in rows)
    )
    keys |= dict.fromkeys(key for own in rows for key in own)
    table: Columns = {key: [] for key in keys}
    paths = list(dict.fromkeys(record.path(out) for record in records))
    files = dict(zip(paths, _short_paths(paths), strict=True))
    for record, its_rows in zip(records, rows, strict=True):
        count = len(its_rows["label"])
        own = {"file": files[record.path(out)], "position": record.position, "results": record.name}
        columns: Columns = {key: [value] * count for key, value in own.items()}
        columns |= its_rows
        for key, column in table.items():
            column += columns.get(key, [None] * count)
    return table


def write_own_table(out: Path, name: str, table: Mapping[str, Collection[object]]) -> None:
    """With a digest, by which a later run knows whether it was edited."""
    with scratch_folder(out / RECORDS / "table") as folder:
        write_table(folder / "draft", table)
        digest = _digest(folder / "draft")
        if (out / name).exists() and _digest(out / name) == digest and is_own_table(out, name):
            return
        # In this order the table, whenever there is one, matches its digest.
        (out / name).unlink(missing_ok=True)
        with atomic_write(_digest_path(out, name)) as draft:
            draft.write_text(digest)
        publish(folder / "draft", out / name)


def _naturally(text: str) -> str:
    """A key by which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), text)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _short_paths(paths: Sequence[Path]) -> list[str]:
    """File names, with as many folders as it takes to tell them apart."""
    short = [path.name for path in paths]
    for depth in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(short)
        short = [
            text if counts[text] == 1 else Path(*path.parts[-depth:]).as_posix()
            for text, path in zip(short, paths, strict=True)
        ]
    return short
