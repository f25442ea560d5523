"""Segment files and folders into one output folder."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import locket

from napari_regularity.batch.evaluate import RunAssessor, assess_run
from napari_regularity.batch.executor import BatchExecutor
from napari_regularity.batch.inputs import (
    AnnotationFiles,
    Role,
    find_inputs,
    format_list,
    no_match_error,
)
from napari_regularity.batch.manifest import (
    RECORDS,
    load_records,
    relative_source,
    save_record,
)
from napari_regularity.batch.outputs import FileInUseError, publish_results, replacing_table
from napari_regularity.batch.outputs import FileReport as FileReport
from napari_regularity.batch.outputs import RunSummary as Summary
from napari_regularity.batch.plan import BatchJob, plan_run
from napari_regularity.batch.segment import (
    BatchConfig,
    fit_shared_classes,
    is_automatic_method,
    parse_link,
    parse_pixel_size,
)
from napari_regularity.batch.tables import TABLE, is_own_table, write_regions
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.channels import ChannelSelection
from napari_regularity.files.reading import ImageRef, list_images
from napari_regularity.measurement.assessment import ZEROS, ZeroMeaning
from napari_regularity.progress import Cancelled, stage

if TYPE_CHECKING:
    from distributed import Client

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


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
    channels: ChannelSelection | None = None,
    mask: PathLike | None = None,
    truth: PathLike | None = None,
    truth_zero: ZeroMeaning = "auto",
    link: str | None = None,
    client: "Client | None" = None,
    report: Callable[[FileReport], None] = lambda file: None,
) -> Summary:
    """Segment each image with `settings`, the keyword arguments of `segment`.

    A file that fails is reported and the others go on. What is wrong with the run as a whole
    raises ValueError or OSError before anything is written; so does, later, a full disk.
    Progress and `Cancelled` go through `progress.report_progress`. The same call again goes on from
    wherever this one stops. `client` is a ``dask.distributed.Client`` that is Dask's default.
    `pixel_size`, such as ``"0.65 um"``, replaces the files' own. `colors` are by label.
    `mask` and `truth` are each a file of labels or polygons, or a folder matched by name.
    `link` names the axes along which planes are linked, such as ``"z"`` or ``"t,z"``.
    """
    out = Path(out).expanduser().resolve()
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Choose a folder for the results.")
    if truth_zero not in ZEROS:
        raise ValueError(f"The truth's 0 is one of {', '.join(ZEROS)}, not {truth_zero!r}.")
    settings = settings or {}
    settings = settings if is_automatic_method(settings) else {"scales": "auto", **settings}
    size = parse_pixel_size(pixel_size)
    config = BatchConfig(
        settings, size, colors or {}, channels or ChannelSelection(), mask is not None
    )
    config = replace(config, link=parse_link(link))
    fingerprint = config.fingerprint
    unknown: list[Path] = []
    refs = list_images(find_inputs(inputs, out, recursive=recursive, skipped=unknown))
    masks, truths = _match_files("mask", mask, refs, out), _match_files("truth", truth, refs, out)
    companions = {*masks.values(), *truths.values()}
    refs = [ref for ref in refs if ref.path not in companions]
    plan = plan_run(refs, out, fingerprint, masks=masks, overwrite=overwrite, geojson=geojson)

    with _explaining_full_disk(out), _lock_folder(out):
        for record in plan.superseded.values():
            save_record(out, record.model_copy(update={"is_superseded": True}))
        config, notes = fit_shared_classes(config, plan.jobs, out)
        waiting = [job for job in plan.jobs if not job.is_finished]
        files: list[FileReport] = []
        try:
            with closing(BatchExecutor(waiting, config, fingerprint, out, client)) as executor:
                files += _run_jobs(plan.jobs, executor, out, report)
        except BaseException as error:
            # A run that is cut off could not say where it had put an edited table.
            with suppress(OSError):
                if is_own_table(out) and not isinstance(error, FileInUseError):
                    _write_tables(out, fingerprint, files)
            raise
        notes += _write_tables(out, fingerprint, files)
        notes += _run_notes(refs, list(plan.superseded), unknown, config)
        summary = Summary(tuple(files), out / TABLE if (out / TABLE).exists() else None, (*notes,))
        if truth is None:
            return summary
        return assess_run(summary, plan.jobs, truths, RunAssessor(config, truth_zero), out)


def _match_files(
    role: Role, given: PathLike | None, refs: Sequence[ImageRef], out: Path
) -> dict[ImageRef, Path]:
    if given is None:
        return {}
    if not (found := AnnotationFiles.at(role, given, outside=out).matched(refs)):
        raise no_match_error(role, refs)
    return found


def _run_jobs(
    jobs: Sequence[BatchJob],
    executor: BatchExecutor,
    out: Path,
    report: Callable[[FileReport], None],
) -> Iterator[FileReport]:
    for number, job in enumerate(jobs):
        ref = job.ref
        file = FileReport(ref.path, number + 1, len(jobs), "started", (), ref.position, part=ref)
        report(file)
        with stage(number / len(jobs), (number + 1) / len(jobs)):
            yield (file := _run_job(job, file, executor, out))
            report(file)


def _run_notes(
    refs: Sequence[ImageRef],
    superseded: Sequence[str],
    unknown: Sequence[Path],
    config: BatchConfig,
) -> Iterator[str]:
    if superseded:
        yield (
            f"{TABLE} leaves out {format_list(f'{name}_*' for name in superseded)}: their "
            "images were renamed, or are now read as part of another. Those files can be deleted."
        )
    if unknown:
        yield (
            f"Skipped, as no known kind of image: {format_list(unknown)}. Export any image "
            "among them as TIFF."
        )
    paths = {ref.path for ref in refs}
    if twice := [ref.path for ref in refs if paths.intersection(ref.needs)]:
        yield f"{format_list(twice)} is made of other inputs, so {TABLE} has that ground twice."
    if len(refs) > 1 and not config.has_classes:
        yield (
            "Each image was fitted alone, so a class may be another texture in each. For the same "
            "classes throughout, use a settings file saved from a result."
        )


def _run_job(job: BatchJob, file: FileReport, executor: BatchExecutor, out: Path) -> FileReport:
    labels = out / job.outputs["labels"]
    if job.is_finished and (record := job.earlier):
        source = relative_source(job.ref.path, out)
        current = record.model_copy(update={"source": source, "is_superseded": False})
        if current != record:
            save_record(out, current)
        edits = tuple(f"{name} was edited; the table is as before." for name in record.edited(out))
        return replace(
            file, status="kept", messages=edits, confidence=record.confidence, labels=labels
        )
    try:
        with executor.draft(job) as drafts:
            record = drafts.record
            messages = (*record.messages, *publish_results(job, drafts, out))
    except Cancelled:
        raise
    except Exception as error:  # whatever is wrong with one image, the others must finish
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise
        if isinstance(error, FileInUseError) and error.path.name == TABLE:
            raise
        is_explained = isinstance(error, ValueError | TypeError | OSError)
        reason = str(error) if is_explained else f"{type(error).__name__}: {error}"
        return replace(file, status="failed", messages=(reason,))
    return replace(
        file, status="done", messages=messages, confidence=record.confidence, labels=labels
    )


def _write_tables(out: Path, fingerprint: str, files: list[FileReport]) -> list[str]:
    """List all results in the folder that these settings made, and say if there are others."""
    failed = {(file.path, file.position) for file in files if file.status == "failed"}
    records = [r for r in load_records(out).values() if r.is_complete(out) and not r.is_superseded]
    rows = [
        r for r in records if r.settings == fingerprint and (r.path(out), r.position) not in failed
    ]
    if not rows:
        return []
    with replacing_table(out, TABLE) as notes:
        write_regions(out, rows)
    if others := len(records) - len(rows):
        notes.append(f"{TABLE} leaves out the older results of {others} image(s).")
    return notes


@contextmanager
def _lock_folder(out: Path) -> Iterator[None]:
    """Lock the output folder. The system frees the lock of a run that is killed."""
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
