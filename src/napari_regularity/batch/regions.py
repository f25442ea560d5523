"""The one table of a run, rebuilt from the records so that no interruption leaves rows out."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.batch.records import RECORDS, Record
from napari_regularity.files.atomic import publish, replacing, scratch_folder
from napari_regularity.files.writers.table import write_table
from napari_regularity.images.geometry import Grid

TABLE = "regions.csv"
_DIGEST = Path(RECORDS, "table.sha256")


def image_columns(
    plane_regions: Mapping[str, Any], shape: Sequence[int], grid: Grid
) -> dict[str, list[Any]]:
    """An image's rows, with the position of each plane and areas in physical units."""
    given = {key: _plain(column) for key, column in plane_regions.items()}
    planes = given.pop("plane")
    columns: dict[str, list[Any]] = {"plane": planes}
    for position, axis in enumerate(grid.axes[:-2]):
        if axis.name in ("t", "z"):
            columns[axis.name] = [int(np.unravel_index(n, shape[:-2])[position]) for n in planes]
    size, unit = grid.pixel_area or (None, None)
    for key, column in given.items():
        columns[key] = column
        if key == "area":
            columns["physical_area"] = [size and float(f"{n * size:.12g}") for n in column]
            columns["area_unit"] = [unit and f"{unit}²"] * len(column)
    return columns


def _plain(column: Any) -> list[Any]:
    """Python values. By way of text, a float32 gains no digits that it never had."""
    values = np.asarray(column)
    return (values.astype(str).astype(float) if values.dtype == np.float32 else values).tolist()


def is_own_table(out: Path) -> bool:
    """Whether replacing the table would lose nothing."""
    if not (out / TABLE).exists():
        return True
    return (out / _DIGEST).is_file() and (out / _DIGEST).read_text() == _digest(out / TABLE)


def write_regions(out: Path, records: Sequence[Record]) -> None:
    records = sorted(records, key=lambda record: record.path(out))
    keys = dict.fromkeys(["file", "results", "plane"])
    keys |= dict.fromkeys(key for key in "tz" if any(key in r.columns for r in records))
    keys |= dict.fromkeys(key for record in records for key in record.columns)
    table: dict[str, list[Any]] = {key: [] for key in keys}
    for record, file in zip(records, _short_paths([r.path(out) for r in records]), strict=True):
        count = len(record.columns["plane"])
        columns = {"file": [file] * count, "results": [record.name] * count, **record.columns}
        for key, column in table.items():
            column += columns.get(key, [None] * count)
    with scratch_folder(out / RECORDS / "table") as folder:
        write_table(folder / "draft", table)
        digest = _digest(folder / "draft")
        if (out / TABLE).exists() and _digest(out / TABLE) == digest and is_own_table(out):
            return
        # In this order the table, whenever there is one, matches its digest.
        (out / TABLE).unlink(missing_ok=True)
        with replacing(out / _DIGEST) as draft:
            draft.write_text(digest)
        publish(folder / "draft", out / TABLE)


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
