"""Segment files and folders into one output folder."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import locket

from napari_regularity.batch.drafting import Drafter
from napari_regularity.batch.inputs import find_inputs, listed
from napari_regularity.batch.plan import Job, plan
from napari_regularity.batch.publishing import HeldOpen, keep_edited_table, publish_results
from napari_regularity.batch.records import RECORDS, load_records, save_record, source_of
from napari_regularity.batch.regions import TABLE, is_own_table, write_regions
from napari_regularity.batch.segmenting import Recipe, length_of
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.reading import Part, list_images
from napari_regularity.progress import Cancelled, stage

if TYPE_CHECKING:
    from distributed import Client

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


@dataclass(frozen=True)
class FileReport:
    """News of image `number` of `total`, counted from 1. "kept" means finished earlier."""

    path: Path
    number: int
    total: int
    status: Literal["started", "done", "kept", "failed"]
    messages: tuple[str, ...] = ()  # the warnings, or why it failed
    position: str = ""  # where a file or a set of files holds several images
    confidence: float | None = None  # the mean over its labelled pixels, from 0 to 1
    labels: Path | None = None
    part: Part | None = None  # for `read_image`

    @property
    def title(self) -> str:
        return Part(self.path, self.position).title


@dataclass(frozen=True)
class Summary:
    files: tuple[FileReport, ...]
    table: Path | None  # None if no image has results
    notes: tuple[str, ...]

    @property
    def failed(self) -> tuple[FileReport, ...]:
        return tuple(file for file in self.files if file.status == "failed")

    @property
    def least_confident(self) -> tuple[FileReport, ...]:
        """The images that have results, the least confident first."""
        finished = (file for file in self.files if file.status != "failed")
        return tuple(sorted(finished, key=lambda f: 2 if f.confidence is None else f.confidence))


def run_batch(
    inputs: Iterable[PathLike],
    out: PathLike,
    settings: Mapping[str, object] | None = None,
    *,
    overwrite: bool = False,
    geojson: bool = False,
    recursive: bool = False,
    pixel_size: str | tuple[float, str] | None = None,
    colors: Mapping[int, str] | None = None,
    client: "Client | None" = None,
    report: Callable[[FileReport], None] = lambda news: None,
) -> Summary:
    """Segment each image with `settings`, the keyword arguments of `segment`.

    A file that fails is reported and the others go on. What is wrong with the run as a whole
    raises ValueError or OSError before anything is written; so does, later, a full disk.
    Progress and `Cancelled` go through `progress.watching`. The same call again goes on from
    wherever this one stops. `client` is a ``dask.distributed.Client`` that is Dask's default.
    `pixel_size`, such as ``"0.65 um"``, replaces the files' own. `colors` are by label.
    """
    out = Path(out).expanduser().resolve()
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Choose a folder for the results.")
    recipe = Recipe({"scales": "auto", **(settings or {})}, length_of(pixel_size), colors or {})
    mark = recipe.fingerprint
    unknown: list[Path] = []
    parts = list_images(find_inputs(inputs, out, recursive=recursive, passed_over=unknown))
    planned = plan(parts, out, mark, overwrite=overwrite, geojson=geojson)
    jobs = planned.jobs
    drafter = Drafter([job for job in jobs if not job.is_finished], recipe, out, client)

    files: list[FileReport] = []
    with _explaining_full_disk(out), _alone_in(out), closing(drafter):
        drafter.clear()
        for record in planned.superseded.values():
            save_record(out, replace(record, is_superseded=True))
        try:
            for number, job in enumerate(jobs):
                part = job.part
                news = FileReport(part.path, number + 1, len(jobs), "started", (), part.position)
                report(news)
                with stage(number / len(jobs), (number + 1) / len(jobs)):
                    files.append(_carry_out(job, replace(news, part=part), drafter, out))
                    report(files[-1])
        except BaseException as error:
            drafter.close()
            if not isinstance(error, HeldOpen):
                with suppress(OSError):
                    _tabulate(out, mark, files, is_cut_off=True)
            raise
        notes = _tabulate(out, mark, files)
    if planned.superseded:
        names = listed(f"{name}_*" for name in planned.superseded)
        notes.append(
            f"{TABLE} leaves out {names}: their images were renamed, or are now read as part of "
            "another. Those files can be deleted."
        )
    notes += _notes_on(parts, unknown, recipe)
    return Summary(tuple(files), out / TABLE if (out / TABLE).exists() else None, tuple(notes))


def _notes_on(parts: Sequence[Part], unknown: Sequence[Path], recipe: Recipe) -> Iterator[str]:
    if unknown:
        yield (
            f"Skipped, as no known kind of image: {listed(unknown)}. Export any image among them "
            "as TIFF."
        )
    paths = {part.path for part in parts}
    if twice := [part.path for part in parts if paths.intersection(part.needs)]:
        yield f"{listed(twice)} is made of other inputs, so {TABLE} has that ground twice."
    settings = recipe.settings
    if len(parts) > 1 and settings.get("classes") is None and settings.get("thresholds") is None:
        yield (
            "Each image was fitted alone, so a class may be another texture in each. For the same "
            "classes throughout, use a settings file saved from a result."
        )


def _carry_out(job: Job, news: FileReport, drafter: Drafter, out: Path) -> FileReport:
    labels = out / job.outputs["labels"]
    if job.is_finished and (record := job.earlier):
        source = source_of(job.part.path, out)
        if (
            now := replace(record, source=source, digest=job.digest, is_superseded=False)
        ) != record:
            save_record(out, now)
        edits = tuple(f"{name} was edited; the table is as before." for name in record.edited(out))
        return replace(
            news, status="kept", messages=edits, confidence=record.confidence, labels=labels
        )
    try:
        with drafter.drafts_of(job) as (drafts, scratch):
            record = drafts.record
            messages = (*record.messages, *publish_results(job, record, drafts.files, scratch, out))
    except Cancelled:
        raise
    except Exception as error:  # whatever is wrong with one image, the others must finish
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise
        if isinstance(error, HeldOpen) and error.path.name == TABLE:
            raise
        is_explained = isinstance(error, ValueError | TypeError | OSError)
        reason = str(error) if is_explained else f"{type(error).__name__}: {error}"
        return replace(news, status="failed", messages=(reason,))
    return replace(
        news, status="done", messages=messages, confidence=record.confidence, labels=labels
    )


def _tabulate(out: Path, mark: str, files: list[FileReport], is_cut_off: bool = False) -> list[str]:
    """List all results in the folder that these settings made, and say if there are others."""
    failed = {(file.path, file.position) for file in files if file.status == "failed"}
    records = [r for r in load_records(out).values() if r.is_complete(out) and not r.is_superseded]
    rows = [r for r in records if r.settings == mark and (r.path(out), r.position) not in failed]
    # A run that is cut off could not say where it had put the user's table.
    if not rows or (is_cut_off and not is_own_table(out)):
        return []
    notes = keep_edited_table(out)
    try:
        write_regions(out, rows)
    except PermissionError:
        raise HeldOpen(out / TABLE) from None
    if others := len(records) - len(rows):
        notes.append(f"{TABLE} leaves out the older results of {others} image(s).")
    return notes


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
