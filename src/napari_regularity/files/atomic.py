"""Atomic writing: a file appears under its final name whole, or not at all."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

_FORMATS = (
    ".tif .tiff .png .jpg .jpeg .jp2 .bmp .gif .npy .npz .zarr .h5 .nc .nii .gz .zip .pdf .svg "
    ".geojson .json .gpkg .shp .kml .kmz .gml .fgb .sqlite .dxf .roi .xml "
    ".csv .tsv .txt .xls .xlsx .ods .parquet"
)


def check_suffix(path: PathLike, kind: str, *suffixes: str) -> None:
    """Refuse a name that says that the file is of another format than the `kind` to be written."""
    suffix = Path(path).suffix.lower()
    if suffix in _FORMATS.split() and suffix not in suffixes:
        raise ValueError(
            f"{Path(path).name} would hold {kind}, which is not what its name says. End the name "
            f"in {suffixes[0]}."
        )


def shorten_name(name: str, max_bytes: int) -> str:
    """Cut a name to at most `max_bytes` bytes, with a checksum that keeps it unique.

    File systems allow 255 bytes.
    """
    if len(encoded := os.fsencode(name)) <= max_bytes:
        return name
    start = encoded[: max_bytes - 9].decode(errors="ignore")
    return f"{start}_{hashlib.sha256(encoded).hexdigest()[:8]}"


@contextmanager
def scratch_folder(path: Path) -> Iterator[Path]:
    """Yield an empty hidden folder beside `path`, and remove it afterwards.

    Its name is fixed, so the next attempt clears what a killed one left.
    """
    folder = path.with_name(f".{shorten_name(path.name, 200)}.partial")
    shutil.rmtree(folder, ignore_errors=True)
    try:
        folder.mkdir()
    except FileNotFoundError:
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it, or choose another."
        ) from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def publish(draft: Path, path: Path) -> None:
    """Move a finished file or store from its scratch folder to `path`."""
    if draft.is_file():
        # Some file systems report a full disk only here.
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
    elif path.exists():
        # A folder cannot be replaced in one step. The old one goes with the scratch folder.
        path.rename(draft.with_name(f"{draft.name}.old"))
    draft.replace(path)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write to, which becomes `path` if the block ends without an error."""
    final = Path(path).absolute()
    with scratch_folder(final) as folder:
        # Without the suffix, so that no search for results finds what a killed run left.
        yield folder / "draft"
        publish(folder / "draft", final)
