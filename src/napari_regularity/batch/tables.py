"""The tables of an output folder, which are rebuilt from its records."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from napari_regularity.batch.manifest import RECORDS, Cell, Columns, Record
from napari_regularity.files.atomic import atomic_write, publish, scratch_folder
from napari_regularity.files.writers.pyramid import Level
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.areas import pixel_areas, round_area
from napari_regularity.images.geometry import Grid
from napari_regularity.images.stacks import grid_spacing, volume_unit, voxel_depth

TABLE, VOLUMES = "regions.csv", "volumes.csv"


def image_columns(plane_regions: Mapping[str, np.ndarray], labels: Level, grid: Grid) -> Columns:
    """Return an image's rows, with the position of each plane and areas in physical units."""
    measured = {key: _to_cells(column) for key, column in plane_regions.items()}
    stack = labels.shape[:-2]
    planes = [
        tuple(map(int, np.unravel_index(n, stack))) if stack else () for n in plane_regions["plane"]
    ]
    columns: Columns = {"plane": measured.pop("plane")}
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
        measured["share"] = [
            size / totals[plane] if totals[plane] > 0 else share
            for size, plane, share in zip(sizes, planes, measured["share"], strict=True)
        ]
    for key, column in measured.items():
        columns[key] = column
        if key == "area":
            columns["physical_area"] = [*map(round_area, sizes)] if sizes else [None] * len(column)
            columns["area_unit"] = [f"{areas.unit}²" if areas else None] * len(column)
    return columns


def volume_columns(volume_regions: Mapping[str, np.ndarray], grid: Grid) -> Columns:
    """Return a row for each time point and class, if the planes are slices of a volume."""
    if (depth := voxel_depth(grid)) is None:
        return {}
    measured = {key: _to_cells(column) for key, column in volume_regions.items() if key != "volume"}
    frames, count = measured.pop("t"), len(volume_regions["label"])
    columns: Columns = {"t": frames} if len(grid.axes) > 3 else {}
    if len(grid.axes) == 4 and (time := grid.axes[0]).name == "t" and time.unit:
        columns["time"] = [*map(round_area, (volume_regions["t"] * time.scale).tolist())]
        columns["time_unit"] = [time.unit] * count
    voxel, unit = depth * math.prod(grid_spacing(grid)[-2:]), grid.axes[-1].unit
    for key, column in measured.items():
        columns["voxels" if key == "area" else key] = column
        if key == "area":
            columns["volume"] = [*map(round_area, (volume_regions[key] * voxel).tolist())]
            columns["volume_unit"] = [f"{unit}³" if unit else volume_unit(grid)] * count
    return columns


def _to_cells(column: np.ndarray) -> list[Cell]:
    """Convert to Python values. By way of text, a float32 gains no digits that it never had."""
    values = np.asarray(column)
    return (values.astype(str).astype(float) if values.dtype == np.float32 else values).tolist()


def is_own_table(out: Path, name: str = TABLE) -> bool:
    """Return whether a table is absent or as a run wrote it, so that replacing it loses nothing."""
    if not (out / name).exists():
        return True
    digest_path = _digest_path(out, name)
    return digest_path.is_file() and digest_path.read_text() == _digest(out / name)


def _digest_path(out: Path, name: str) -> Path:
    return out / RECORDS / f"{'table' if name == TABLE else name}.sha256"


def write_regions(out: Path, records: Sequence[Record]) -> None:
    """Write regions.csv, and volumes.csv if any of the images is a volume."""
    records = sorted(records, key=lambda record: (record.path(out), _natural_key(record.position)))
    write_own_table(out, TABLE, _join_rows(out, records, [r.columns for r in records], "plane"))
    volumes = [record for record in records if record.volumes]
    if volumes and is_own_table(out, VOLUMES):
        write_own_table(out, VOLUMES, _join_rows(out, volumes, [r.volumes for r in volumes]))
    elif is_own_table(out, VOLUMES):
        (out / VOLUMES).unlink(missing_ok=True)


def _join_rows(
    out: Path, records: Sequence[Record], rows: Sequence[Columns], *first: str
) -> Columns:
    position = ["position"] if any(record.position for record in records) else []
    keys = dict.fromkeys(["file", *position, "results", *first])
    keys |= dict.fromkeys(
        key for key in ("t", "time", "time_unit", "z") if any(key in values for values in rows)
    )
    keys |= dict.fromkeys(key for values in rows for key in values)
    table: Columns = {key: [] for key in keys}
    paths = list(dict.fromkeys(record.path(out) for record in records))
    files = dict(zip(paths, _short_paths(paths), strict=True))
    for record, record_rows in zip(records, rows, strict=True):
        count = len(record_rows["label"])
        values = {
            "file": files[record.path(out)],
            "position": record.position,
            "results": record.name,
        }
        columns: Columns = {key: [value] * count for key, value in values.items()}
        columns |= record_rows
        for key, column in table.items():
            column += columns.get(key, [None] * count)
    return table


def write_own_table(out: Path, name: str, table: Mapping[str, Collection[object]]) -> None:
    """Write a table with a digest, by which a later run knows whether it was edited."""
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


def _natural_key(text: str) -> str:
    """Return a sort key by which 2 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), text)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _short_paths(paths: Sequence[Path]) -> list[str]:
    """Shorten paths to file names, with as many folders as it takes to tell them apart."""
    short = [path.name for path in paths]
    for depth in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(short)
        short = [
            text if counts[text] == 1 else Path(*path.parts[-depth:]).as_posix()
            for text, path in zip(short, paths, strict=True)
        ]
    return short
