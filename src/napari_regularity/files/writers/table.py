"""Tables as CSV files that are safe to open in a spreadsheet."""

import csv
import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from napari_regularity.files.atomic import PathLike, atomic_write, check_suffix


def write_table(path: PathLike, columns: Mapping[str, Collection[object]]) -> None:
    """Write a dict of equally long columns. None and NaN become empty cells.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. A ``.tsv`` file
    gets tabs in place of commas.
    """
    check_table_name(path)
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of a table must be equally long, but have {lengths} rows.")
    # Without a byte-order mark, Excel garbles accents and "µm".
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def check_table_name(path: PathLike) -> None:
    """Refuse the name of a format that `write_table` does not write."""
    check_suffix(path, "a table as text", ".csv", ".tsv", ".txt")


def printable(text: str) -> str:
    """Return `text` with escapes for the bytes of a file name that are not valid Unicode."""
    return text.encode("utf-8", "backslashreplace").decode()


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    text = printable(str(value))
    if isinstance(value, int | float | np.number):
        return text
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text
