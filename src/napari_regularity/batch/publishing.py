"""Put an image's drafted files in the place of earlier ones: all of them, or none."""

import itertools
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_regularity.batch.plan import Job
from napari_regularity.batch.records import RECORDS, Record, record_path
from napari_regularity.batch.regions import TABLE, is_own_table
from napari_regularity.files.atomic import publish
from napari_regularity.files.writers.place import sidecar_of

_KEPT = "kept"


class HeldOpen(PermissionError):
    """Another program keeps a result from being replaced, as any that has it open on Windows."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path.name} cannot be replaced: another program has it open, or it is read-only. "
            "The earlier results were left as they are. Close it and run again."
        )
        self.path = path


def publish_results(
    job: Job, record: Record, drafts: Mapping[str, Path], scratch: Path, out: Path
) -> list[str]:
    """`drafts` are by their final names. Returns where the user's own files were moved to."""
    own = job.earlier.outputs if job.earlier else {}
    edited = job.earlier.edited(out) if job.earlier else []
    sidecars = [sidecar_of(out / name).name for name in drafts if name.endswith(".tif")]
    names = [
        n for n in dict.fromkeys([TABLE, *drafts, *own, *sidecars]) if os.path.lexists(out / n)
    ]
    precious = [
        name
        for name in names
        if (
            not is_own_table(out)
            if name == TABLE
            else name in edited or name not in (*own, *sidecars)
        )
    ]
    kept = _new_keeping_folder(out) if precious else scratch
    # The old files go first and the record last: wherever a crash cuts this off, old and new
    # are never mixed, and no result is without its record.
    moves = [
        (out / name, kept / name if name in precious else scratch / f"old{number}")
        for number, name in enumerate(names)
    ]
    if (place := record_path(out, job.name)).exists():
        moves.append((place, scratch / "old record"))
    (scratch / "record").write_text(record.text())
    arrivals = [(scratch / "record", place), *((draft, out / n) for n, draft in drafts.items())]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            held = source
            source.rename(target)
            done.append((source, target))
        for source, target in arrivals:
            held = target
            publish(source, target)
            done.append((source, target))
    except BaseException as error:
        for source, target in reversed(done):
            with suppress(OSError):
                target.rename(source)
        if precious:
            with suppress(OSError):
                kept.rmdir()
        if isinstance(error, PermissionError):
            raise HeldOpen(held) from error
        raise
    return [_kept_message(name, kept) for name in precious]


@contextmanager
def replacing_table(out: Path, name: str) -> Iterator[list[str]]:
    """Around writing a table: one that is not ours is kept, and the list says where."""
    try:
        notes = []
        if not is_own_table(out, name):
            kept = _new_keeping_folder(out)
            (out / name).rename(kept / name)
            notes.append(_kept_message(name, kept))
        yield notes
    except PermissionError:
        raise HeldOpen(out / name) from None


def _kept_message(name: str, kept: Path) -> str:
    return f"{name} was edited, or not made here. A copy is kept as {kept / name}"


def _new_keeping_folder(out: Path) -> Path:
    now = time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (f"{now}_{number}" if number > 1 else now for number in itertools.count(1))
    folder = next(path for name in names if not (path := out / RECORDS / _KEPT / name).exists())
    folder.mkdir(parents=True)
    return folder
