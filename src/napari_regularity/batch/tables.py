"""The tables of an output folder: each image's rows, and their joining from its records."""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from napari_regularity.batch.inputs import short_paths
from napari_regularity.batch.manifest import RECORDS, Cell, Columns, Record
from napari_regularity.files.atomic import atomic_write, publish, scratch_folder
from napari_regularity.files.image import ImageFile
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.areas import pixel_areas, round_area
from napari_regularity.images.geometry import SECONDS, Grid
from napari_regularity.images.source import Array
from napari_regularity.images.stacks import voxel_depth
from napari_regularity.measurement.bands import measure_bands, series_axis
from napari_regularity.measurement.groups import (
    compare_groups,
    imaging_warnings,
    join_samples,
    pool_samples,
)
from napari_regularity.measurement.regions import Table
from napari_regularity.measurement.units import class_areas, to_volumes, with_unit

TABLE, VOLUMES, BANDS, GROUPS = TABLES = "regions.csv", "volumes.csv", "bands.csv", "groups.csv"

_AXIS_COLUMNS = ("plane", "t", "time", "time_unit", "z")
BAND_UNITS = {"width": "width_unit", "closing_rate": "rate_unit"}


def image_columns(regions: Mapping[str, np.ndarray], labels: Array, image: ImageFile) -> Columns:
    """Return an image's rows, with the position of each plane and areas in physical units."""
    areas = pixel_areas(image.grid, labels.shape)
    measured = {key: _to_cells(column) for key, column in with_unit(regions, areas).items()}
    columns: Columns = {"plane": measured.pop("plane")}
    stack = labels.shape[:-2]
    indices = np.unravel_index(regions["plane"], stack) if stack else ()
    for axis, index in zip(image.grid.axes, indices, strict=False):
        if axis.name in ("t", "z"):
            columns[axis.name] = index.tolist()
        if axis.name == "t":
            columns |= _time_columns(index, image)
    count = len(regions["label"])
    physical: Columns = {"physical_area": [None] * count, "area_unit": [None] * count}
    if areas:
        sizes = class_areas(regions, labels, areas)
        physical = {"physical_area": _rounded(sizes), "area_unit": [f"{areas.unit}²"] * count}
        if not areas.is_even:
            counted = np.where(np.isnan(regions["share"]), np.nan, sizes)
            totals = np.bincount(regions["plane"], np.nan_to_num(counted))[regions["plane"]]
            shares = np.divide(counted, totals, out=regions["share"].copy(), where=totals > 0)
            measured["share"] = shares.tolist()
    for key, column in measured.items():
        columns |= {key: column, **(physical if key == "area" else {})}
    return columns


def volume_columns(
    regions: Table, plane_regions: Table, labels: Array, image: ImageFile
) -> Columns:
    """Return a row for each time point and class, if the planes are slices of a volume.

    The `regions` are those of each run of planes along the last axis of the stack.
    """
    grid = image.grid
    if [axis.name for axis in grid.axes[:-2]] == ["z", "t"] and not grid.georeference:
        grid = Grid((grid.axes[1], grid.axes[0], *grid.axes[2:]))
        regions = _add_up_slices(plane_regions, *labels.shape[:2])
    if voxel_depth(grid) is None:
        return {}
    areas = pixel_areas(grid, labels.shape)
    measured = {
        k: _to_cells(column) for k, column in with_unit(regions, areas).items() if k != "volume"
    }
    frames = measured.pop("t")
    columns: Columns = {"t": frames} if len(grid.axes) > 3 else {}
    if len(grid.axes) == 4 and grid.axes[0].name == "t":
        columns |= _time_columns(regions["t"], image)
    sizes = class_areas(regions, labels, areas) if areas else regions["area"]
    volumes, unit = to_volumes(sizes, grid, areas) or (sizes, "")
    for key, column in measured.items():
        columns["voxels" if key == "area" else key] = column
        if key == "area":
            columns["volume"] = _rounded(volumes)
            columns["volume_unit"] = [f"{areas.unit}³" if areas else unit] * len(column)
    return columns


def _add_up_slices(plane_regions: Table, n_slices: int, n_frames: int) -> Table:
    """Return the sizes of the classes in each frame of a stack that has its depth before time."""
    table = {key: column.reshape(n_slices, n_frames, -1) for key, column in plane_regions.items()}
    voxels = table["area"].sum(axis=0)
    counted = np.where(np.isnan(table["share"]).all(axis=0), np.nan, voxels)
    shares = counted / np.nansum(counted, axis=1, keepdims=True).clip(1)
    columns = table["plane"][0], table["label"][0], table["name"][0], voxels, shares
    return dict(zip(("t", "label", "name", "area", "share"), map(np.ravel, columns), strict=True))


def band_columns(labels: Array, image: ImageFile, names: Mapping[int, str]) -> Columns:
    """Return a row for each class that forms a band.

    A series has the width of its first frame and a closing rate. A volume has its mean width.
    """
    grid, columns = image.grid, Columns()
    axis = series_axis(labels.shape, grid)
    is_volume = axis == len(grid.axes) - 3 and voxel_depth(grid) is not None
    for label, band in measure_bands(labels, grid, names).items():
        seen, unit = band.widths[np.isfinite(band.widths)], band.unit or "pixel"
        row: dict[str, Cell] = {"label": label, "name": names[label]}
        row |= {"width": float(seen.mean() if is_volume else seen[0]), "width_unit": unit}
        row |= {"closing_rate": None, "rate_unit": None, "n_frames": len(seen)}
        if axis is not None and not is_volume:
            frames = np.arange(len(band.widths))
            timed = _time_columns(frames, image) if grid.axes[axis].name == "t" else {}
            row["closing_rate"] = band.closing_rate(np.array(timed.get("time", frames), float))
            row["rate_unit"] = f"{unit}/{timed['time_unit'][0] if timed else 'frame'}"
        for key, value in row.items():
            columns.setdefault(key, []).append(value)
    return columns


def _time_columns(frames: np.ndarray, image: ImageFile) -> Columns:
    """Return the time of each of these frames, if the image has any."""
    axis = next(axis for axis in image.grid.axes if axis.name == "t")
    if not axis.unit:
        return {}
    is_listed = image.times and axis.unit in SECONDS
    times = np.array(image.times)[frames] / SECONDS[axis.unit] if is_listed else frames * axis.scale
    return {"time": _rounded(times), "time_unit": [axis.unit] * len(frames)}


def _rounded(values: np.ndarray) -> list[Cell]:
    return [round_area(value) for value in values.tolist()]


def _to_cells(column: np.ndarray) -> list[Cell]:
    """Convert to Python values. By way of text, a float32 gains no digits that it never had."""
    values = np.asarray(column)
    return (values.astype(str).astype(float) if values.dtype == np.float32 else values).tolist()


def join_records(out: Path, records: Sequence[Record], control: str | None) -> dict[str, Columns]:
    """Return each of `TABLES` for these records. One that does not apply is empty."""
    records = sorted(records, key=lambda record: (record.path(out), _natural_key(record.position)))
    files = short_paths(record.path(out) for record in records)
    has_positions = any(record.position for record in records)
    parts: dict[str, list[Columns]] = {TABLE: [], VOLUMES: [], BANDS: []}
    for record in records:
        image: dict[str, Cell] = {"file": files[record.path(out)]}
        image |= {"position": record.position} if has_positions else {}
        image |= {"results": record.name, "group": record.group}
        image["sample"] = record.sample or record.name
        for name, rows in zip(parts, (record.columns, record.volumes, record.bands), strict=True):
            if rows:
                rows = {"class_set": record.columns["class_set"][:1] * len(rows["label"])} | rows
                parts[name].append({k: [v] * len(rows["label"]) for k, v in image.items()} | rows)
    tables = {name: stack_tables(rows) for name, rows in parts.items()}
    return tables | {GROUPS: _group_columns(tables[TABLE], tables[BANDS], control)}


def stack_tables(tables: Sequence[Mapping[str, Sequence[Cell]]]) -> Columns:
    """Put tables below each other, with empty cells where one lacks a column."""
    keys = list(dict.fromkeys(key for table in tables for key in table))
    if "plane" in keys:  # The axes stay together, though only some images have them.
        start = keys.index("plane")
        keys[start:] = dict.fromkeys(
            [*(key for key in _AXIS_COLUMNS if key in keys), *keys[start:]]
        )
    stacked: Columns = {key: [] for key in keys}
    for table in tables:
        blank = [None] * len(next(iter(table.values())))
        for key, column in stacked.items():
            column += table.get(key, blank)
    return stacked


def split_class_sets(regions: Columns) -> dict[int, Columns]:
    """Return the rows that can be compared, by set of classes. Images fitted alone have none.

    Their ``area`` is the physical one, in ``area_unit``, only if all have the same unit.
    """
    sets = {}
    for number in sorted({n for n in regions.get("class_set", ()) if isinstance(n, int)}):
        # An ignored class has no share, and an image that was given by itself has no group.
        counts = np.isfinite(np.array(regions["share"], float)) & list(map(bool, regions["group"]))
        rows = select_rows(regions, counts & [n == number for n in regions["class_set"]])
        if len(set(rows["area_unit"])) == 1 and rows["area_unit"][0]:
            sets[number] = rows | {"area": rows["physical_area"]}
        elif rows["label"]:
            sets[number] = rows | {"area_unit": ["px"] * len(rows["label"])}
    return sets


def pool_classes(
    rows: Columns, bands: Columns, columns: Iterable[str]
) -> tuple[Table, dict[str, str]]:
    """Pool the rows of one set of classes into samples, with their share, `columns` and bands.

    Return also the unit of each column of the bands.
    """
    samples, units = pool_samples(rows, columns), {}
    bands = select_rows(bands, [n == rows["class_set"][0] for n in bands.get("class_set", ())])
    for name, unit in BAND_UNITS.items():
        # Values in different units have no mean.
        if len(found := set(bands.get(unit, ())) - {None}) == 1:
            pooled = pool_samples(bands | {"area": bands["width"]}, [name])
            samples, units[name] = join_samples(samples, pooled, [name]), str(*found)
    return samples, units


def _group_columns(regions: Columns, bands: Columns, control: str | None) -> Columns:
    """Compare the groups within each set of classes."""
    tables = []
    for number, rows in split_class_sets(regions).items():
        samples, units = pool_classes(rows, bands, ["h"])
        table: Columns = {}
        for name in ("share", "h", *units):
            comparison = compare_groups(
                samples, name, control if control in rows["group"] else None
            )
            table |= {_title(name, key): column.tolist() for key, column in comparison.items()}
            if name in units:
                table[BAND_UNITS[name]] = [units[name]] * len(table["n"])
        warning = " ".join(imaging_warnings(rows))
        table |= {"class_set": [number] * len(table["n"]), "warning": [warning] * len(table["n"])}
        tables.append(table)
    return stack_tables(tables)


def select_rows(table: Columns, is_wanted: Sequence[bool] | np.ndarray) -> Columns:
    """Return the rows of a table at which `is_wanted` is true."""
    return {key: list(compress(column, is_wanted)) for key, column in table.items()}


def _title(name: str, statistic: str) -> str:
    """Return the column of groups.csv that holds a statistic of the quantity `name`."""
    if statistic in ("group", "label", "name") or (name, statistic) == ("share", "n"):
        return statistic
    return statistic.replace("mean", name) if "mean" in statistic else f"{name}_{statistic}"


def is_own_table(out: Path, name: str = TABLE) -> bool:
    """Return whether a table is absent or as a run wrote it, so that replacing it loses nothing."""
    if not (out / name).exists():
        return True
    digest_path = _digest_path(out, name)
    return digest_path.is_file() and digest_path.read_text() == _digest(out / name)


def _digest_path(out: Path, name: str) -> Path:
    return out / RECORDS / f"{'table' if name == TABLE else name}.sha256"


def write_own_table(out: Path, name: str, table: Mapping[str, Collection[object]]) -> None:
    """Write a table with a digest, by which a later run knows whether it was edited.

    An empty table is deleted.
    """
    if not table:
        (out / name).unlink(missing_ok=True)
        return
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
