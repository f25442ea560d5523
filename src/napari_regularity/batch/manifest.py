"""The records that an output folder keeps of each input, by which a run resumes."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Literal, TypeAlias

from pydantic import BaseModel, ConfigDict

from napari_regularity.files.atomic import atomic_write
from napari_regularity.files.readers.gdal import is_aux, read_aux_without_statistics
from napari_regularity.files.settings import from_record, to_record

RECORDS = ".napari-regularity"
_SAMPLES, _SAMPLE_BYTES = 8, 2**15

Stamp = list[int]
Cell: TypeAlias = str | int | float | None
Columns = dict[str, list[Cell]]


class Record(BaseModel):
    """The description of the results called `name`.

    It is saved before they appear, so no result is ever without its record.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: Literal[1, 2, 3] = 3
    name: str
    source: str  # relative to the output folder, so that the two can move together
    source_stamp: Stamp
    settings: str  # a fingerprint
    outputs: dict[str, Stamp]  # by file name
    messages: list[str]
    columns: Columns  # the image's rows of regions.csv
    # Version 1 has none of the rest.
    position: str = ""
    digest: str | None = None  # of the image's content, its sidecars and its mask
    confidence: float | None = None  # the mean over its labelled pixels
    is_superseded: bool = False  # its image now goes by another name, or is part of a larger one
    volumes: Columns = {}  # if its planes are slices
    # Version 2 has none of the rest.
    bands: Columns = {}
    group: str = ""
    sample: str = ""
    edit_stamp: Stamp | None = None  # of the labels that the rows describe, if they were edited

    @property
    def labels(self) -> str:
        """The file name of the labels."""
        return next(name for name in self.outputs if name.startswith(f"{self.name}_labels."))

    def path(self, out: Path) -> Path:
        """Return the absolute path of the image."""
        return Path(os.path.normpath(out / self.source))

    def is_complete(self, out: Path) -> bool:
        """Return whether all outputs exist."""
        return all((out / name).exists() for name in self.outputs)

    def edited(self, out: Path) -> list[str]:
        """List the outputs that were changed since, but not sidecars, which QGIS rewrites."""
        return [
            name
            for name, stamp in self.outputs.items()
            if (out / name).exists() and not is_aux(out / name) and file_stamp(out / name) != stamp
        ]

    def to_json(self) -> str:
        """Serialize the record in the current version."""
        # Pydantic's own JSON refuses file names that are not valid Unicode.
        return json.dumps(self.model_dump(exclude={"version"}) | {"version": 3})


def record_path(out: Path, name: str) -> Path:
    """Return the file that holds the record of the results called `name`."""
    return out / RECORDS / f"{name}.json"


def relative_source(path: Path, out: Path) -> str:
    """Spell `path` relative to the output folder, unless it is on another drive."""
    if path.drive != out.drive:
        return path.as_posix()
    return Path(os.path.relpath(path, out)).as_posix()


def file_stamp(*paths: Path) -> Stamp:
    """Return the total size and the latest modification time of files, also within stores."""
    files = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    stats = [file.stat() for file in files if file.is_file()]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def file_digest(files: Sequence[Path], needs: Sequence[Path], extra: bytes = b"") -> str:
    """Hash samples of the content of `files`, and of the files that they depend on.

    Unpacked files often agree in both size and time, so a stamp cannot tell them apart. `extra`
    is whatever else the results depend on.
    """
    digest = hashlib.sha256(extra)
    for path in (*files, *needs):
        try:
            digest.update(
                read_aux_without_statistics(path) if is_aux(path) else _read_samples(path)
            )
        except OSError:  # a store, or a file that reading will report
            digest.update(repr(file_stamp(path)).encode())
    digest.update(repr(file_stamp(*(path for path in needs if _is_sampled(path)))).encode())
    return digest.hexdigest()[:32]


def _is_sampled(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > _SAMPLES * _SAMPLE_BYTES and not is_aux(path)


def _read_samples(path: Path) -> bytes:
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _SAMPLES * _SAMPLE_BYTES:
            return file.read()
        samples = []
        for number in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * number // (_SAMPLES - 1))
            samples.append(file.read(_SAMPLE_BYTES))
        return b"".join(samples)


def settings_fingerprint(settings: Mapping[str, object], **others: object) -> str:
    """Check the settings and hash them, alike in any process and differently in each release."""
    record = to_record({key: value for key, value in settings.items() if key != "channel_axis"})
    from_record(record)
    parts = [version("napari-regularity"), record, settings.get("channel_axis")]
    given = {name: value for name, value in others.items() if value}
    text = json.dumps([*parts, given] if given else parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def load_records(out: Path) -> dict[str, Record]:
    """Load the records by name. A damaged one counts as absent, which protects its results."""
    records = {}
    for path in sorted((out / RECORDS).glob("*.json")):
        with suppress(ValueError):
            record = Record.model_validate(json.loads(path.read_bytes()))
            records[record.name] = record
    return records


def save_record(out: Path, record: Record) -> None:
    """Write a record to the output folder atomically."""
    with atomic_write(record_path(out, record.name)) as draft:
        draft.write_text(record.to_json())
