"""What an output folder remembers of each input, so that a run can go on where another stopped."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from napari_regularity.files.atomic import replacing
from napari_regularity.files.settings import from_record, to_record

RECORDS = ".napari-regularity"
_VERSION = 1

Stamp = list[int]


@dataclass(frozen=True)
class Record:
    """The results called `name`. It is saved before they appear, so none is ever unclaimed."""

    name: str
    source: str  # relative to the output folder, so that the two can move together
    source_stamp: Stamp
    settings: str  # a fingerprint
    outputs: dict[str, Stamp]
    messages: list[str]
    columns: dict[str, list[Any]]

    def path(self, out: Path) -> Path:
        return Path(os.path.normpath(out / self.source))

    def is_complete(self, out: Path) -> bool:
        return all((out / name).exists() for name in self.outputs)

    def edited(self, out: Path) -> list[str]:
        """The outputs that someone has changed since."""
        return [
            name
            for name, known in self.outputs.items()
            if (out / name).exists() and stamp(out / name) != known
        ]


def source_of(path: Path, out: Path) -> str:
    if path.drive != out.drive:
        return path.as_posix()
    return Path(os.path.relpath(path, out)).as_posix()


def stamp(path: Path) -> Stamp:
    """The size and the time of the last change of a file, or of all files in a store."""
    files = path.rglob("*") if path.is_dir() else [path]
    stats = [file.stat() for file in files if file.is_file()]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def fingerprint(settings: Mapping[str, Any]) -> str:
    """Equal for equal settings in any process, and new with each release. Checks them too."""
    record = to_record({key: value for key, value in settings.items() if key != "channel_axis"})
    from_record(record)
    parts = [version("napari-regularity"), record, settings.get("channel_axis")]
    text = json.dumps(parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def load_records(out: Path) -> dict[str, Record]:
    """The records by name. A damaged one counts as absent, which protects its results."""
    records = {}
    for path in sorted((out / RECORDS).glob("*.json")):
        try:
            content = json.loads(path.read_bytes())
            if content.pop("version") == _VERSION:
                records[content["name"]] = Record(**content)
        except (ValueError, KeyError, TypeError, AttributeError):
            continue
    return records


def save_record(out: Path, record: Record) -> None:
    with replacing(out / RECORDS / f"{record.name}.json") as draft:
        draft.write_text(json.dumps({"version": _VERSION, **dataclasses.asdict(record)}))
