"""Segment files and folders into one output folder."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import locket

from napari_regularity.batch.inputs import find_inputs
from napari_regularity.batch.outputs import save_results
from napari_regularity.batch.plan import Job, plan
from napari_regularity.batch.records import (
    RECORDS,
    fingerprint,
    load_records,
    save_record,
    source_of,
)
from napari_regularity.batch.regions import TABLE, write_regions
from napari_regularity.batch.segmenting import Segmenter, share_of_segmenting
from napari_regularity.files.atomic import PathLike
from napari_regularity.progress import Cancelled, stage

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class FileReport:
    """News of input `number` of `total`, counted from 1. "kept" means finished earlier."""

    path: Path
    number: int
    total: int
    status: Literal["started", "done", "kept", "failed"]
    messages: tuple[str, ...] = ()  # the warnings, or why it failed


@dataclass(frozen=True)
class Summary:
    files: tuple[FileReport, ...]
    table: Path | None  # None if no image has results
    notes: tuple[str, ...]

    @property
    def failed(self) -> tuple[FileReport, ...]:
        return tuple(file for file in self.files if file.status == "failed")


def run_batch(
    inputs: Iterable[PathLike],
    out: PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    geojson: bool = False,
    recursive: bool = False,
    client: Any = None,
    report: Callable[[FileReport], None] = lambda news: None,
) -> Summary:
    """Segment each image with `settings`, the keyword arguments of `segment`.

    A file that fails is reported and the others go on. What is wrong with the run as a whole
    raises ValueError or OSError before anything is written; so does, later, a full disk.
    Progress and `Cancelled` go through `progress.watching`. The same call again goes on from
    wherever this one stops. `client` is a ``dask.distributed.Client`` that is Dask's default.
    """
    settings = {"scales": "auto", **(settings or {})}
    out = Path(out).expanduser().resolve()
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Choose a folder for the results.")
    mark = fingerprint(settings)
    paths = find_inputs(inputs, out, recursive=recursive)
    jobs = plan(paths, out, mark, overwrite=overwrite, geojson=geojson)
    segmenter = Segmenter([job.path for job in jobs if not job.is_finished], settings, client)

    files: list[FileReport] = []
    with _explaining_full_disk(out), _alone_in(out), closing(segmenter):
        try:
            for number, job in enumerate(jobs):
                news = FileReport(job.path, number + 1, len(jobs), "started")
                report(news)
                with stage(number / len(jobs), (number + 1) / len(jobs)):
                    files.append(_carry_out(job, news, segmenter, out, mark))
                    report(files[-1])
        except BaseException:
            with suppress(OSError):
                _tabulate(out, mark, files)
            raise
        notes = _tabulate(out, mark, files)
    if len(jobs) > 1 and settings.get("classes") is None and settings.get("thresholds") is None:
        notes.append(
            "Each image was fitted alone, so a class may be another texture in each. For the same "
            "classes throughout, use a settings file saved from a result."
        )
    return Summary(tuple(files), out / TABLE if (out / TABLE).exists() else None, tuple(notes))


def _carry_out(
    job: Job, news: FileReport, segmenter: Segmenter, out: Path, mark: str
) -> FileReport:
    if job.is_finished and job.earlier:
        if job.earlier.path(out) != job.path:
            save_record(out, replace(job.earlier, source=source_of(job.path, out)))
        edits = [f"{name} was edited; the table is as before." for name in job.earlier.edited(out)]
        return replace(news, status="kept", messages=tuple(edits))
    try:
        image, result = segmenter(job.path)
        with stage(share_of_segmenting(image), 1.0):
            record = save_results(job, image, result, out, mark)
    except Cancelled:
        raise
    except Exception as error:  # whatever is wrong with one image, the others must finish
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise
        is_explained = isinstance(error, ValueError | TypeError | OSError)
        reason = str(error) if is_explained else f"{type(error).__name__}: {error}"
        return replace(news, status="failed", messages=(reason,))
    return replace(news, status="done", messages=tuple(record.messages))


def _tabulate(out: Path, mark: str, files: list[FileReport]) -> list[str]:
    """List all results in the folder that these settings made, and say if there are others."""
    failed = {file.path for file in files if file.status == "failed"}
    records = [record for record in load_records(out).values() if record.is_complete(out)]
    listed = [r for r in records if r.settings == mark and r.path(out) not in failed]
    if not listed:
        return []
    write_regions(out, listed)
    others = len(records) - len(listed)
    return [f"{TABLE} leaves out the older results of {others} image(s)."] if others else []


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """The system frees this lock when its process dies, so a killed run blocks no later one."""
    (out / RECORDS).mkdir(parents=True, exist_ok=True)
    lock = locket.lock_file(str(out / RECORDS / "lock"), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise FileExistsError(
            f"Another run is writing to {out}. Wait for it, or choose another output folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _explaining_full_disk(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_FULL:
            raise
        raise OSError(
            f"The disk that holds {out} is full. Free some space and run again to go on from here."
        ) from error
