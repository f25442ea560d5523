"""What an output folder remembers of each input, so that a run can go on where another stopped."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

from napari_regularity.files.atomic import replacing
from napari_regularity.files.settings import from_record, to_record
from napari_regularity.files.sidecars import is_aux, substance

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
            if (out / name).exists() and not is_aux(out / name) and stamp(out / name) != known
        ]

    def text(self) -> str:
        fields = {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}
        return json.dumps({"version": _VERSION, **fields})


def record_path(out: Path, name: str) -> Path:
    return out / RECORDS / f"{name}.json"


def source_of(path: Path, out: Path) -> str:
    if path.drive != out.drive:
        return path.as_posix()
    return Path(os.path.relpath(path, out)).as_posix()


def stamp(*paths: Path) -> Stamp:
    """The size and the time of the last change of files, or of all files in stores."""
    files = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    stats = [file.stat() for file in files if file.is_file()]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def digest(files: Sequence[Path], needs: Sequence[Path]) -> str:
    """From samples of the content: unpacked files often agree in both size and time."""
    total = hashlib.sha256()
    for path in (*files, *needs):
        try:
            total.update(substance(path) if is_aux(path) else _samples(path))
        except OSError:  # a store, or a file that reading will report
            total.update(repr(stamp(path)).encode())
    total.update(repr(stamp(*(path for path in needs if _is_sampled(path)))).encode())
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


def fingerprint(settings: Mapping[str, object], **others: object) -> str:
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
    with replacing(record_path(out, record.name)) as draft:
        draft.write_text(record.text())
