"""The run that segments files and folders into one output folder."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import locket

from napari_regularity import checks
from napari_regularity.batch.classes import assign_class_sets, forget_class_sets, load_class_sets
from napari_regularity.batch.edits import has_stale_rows, remeasure, table_scales
from napari_regularity.batch.evaluate import RunAssessor, assess_run
from napari_regularity.batch.executor import BatchExecutor
from napari_regularity.batch.inputs import (
    Membership,
    assign_groups,
    find_control,
    find_inputs,
    format_list,
    read_groups,
    resolve_path,
)
from napari_regularity.batch.manifest import (
    RECORDS,
    Columns,
    Record,
    load_records,
    relative_source,
    save_record,
)
from napari_regularity.batch.measure import shared_settings
from napari_regularity.batch.outputs import (
    FileInUseError,
    FileReport,
    RunSummary,
    publish_results,
    replacing_table,
)
from napari_regularity.batch.pairing import Role, describe_pairs, find_label_files, pair_files
from napari_regularity.batch.plan import BatchJob, plan_run
from napari_regularity.batch.segment import BatchConfig, open_image, parse_link, parse_pixel_size
from napari_regularity.batch.tables import (
    BANDS,
    GROUPS,
    TABLE,
    TABLES,
    is_own_table,
    join_records,
    write_own_table,
)
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.matching import describe_held, describe_outdated, match_files
from napari_regularity.files.project import Project, ProjectImage
from napari_regularity.files.reading import ImageRef, list_images
from napari_regularity.files.writers.overlay import OverlayStyle
from napari_regularity.images.geometry import parse_times
from napari_regularity.measurement.assessment import ZEROS, ZeroMeaning
from napari_regularity.measurement.objects import MeasureSettings
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.pipeline.classes import Classes
from napari_regularity.progress import Cancelled, stage

if TYPE_CHECKING:
    from distributed import Client

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def run_batch(
    inputs: Iterable[PathLike],
    out: PathLike,
    settings: Mapping[str, object] | None = None,
    *,
    refit: bool = False,
    overwrite: bool = False,
    geojson: bool = False,
    probabilities: bool = False,
    overlay: OverlayStyle = "outlines",
    recursive: bool = False,
    pixel_size: str | tuple[float, str] | None = None,
    z_step: str | None = None,
    times: str | None = None,
    project: Project | None = None,
    mask: PathLike | None = None,
    truth: PathLike | None = None,
    truth_zero: ZeroMeaning = "auto",
    link: str | None = None,
    groups: PathLike | Mapping[ImageRef, Membership] | None = None,
    control: str | None = None,
    client: "Client | None" = None,
    report: Callable[[FileReport], None] = lambda file: None,
) -> RunSummary:
    """Segment each image with `settings`, the keyword arguments of `segment`.

    A file that fails is reported and the others go on. What is wrong with the run as a whole
    raises ValueError or OSError before anything is written; so does, later, a full disk.
    Progress and `Cancelled` go through `progress.report_progress`. The same call again goes on
    from wherever this one stops.

    Parameters
    ----------
    refit
        Fit each image alone. Otherwise, unless `settings` has classes or thresholds, one set of
        classes is learned from a spread of the images.
    probabilities
        Also write a map of each class's probability. It needs classes of ``"trained"``.
    pixel_size, z_step, times
        Lengths such as ``"0.65 um"``, and ``"30 min"`` or ``"0, 3, 12 h"``, in place of those of
        the files and the project.
    project
        Its channels, scale and colours serve all images. An input that is one of its images also
        has its own mask, strokes, scale, group and sample.
    mask, truth
        A file of labels or polygons, or a folder of them.
    link
        The axes along which planes are linked: ``"z"``, ``"t"``, ``"t,z"`` or ``"none"``.
    groups, control
        The groups and samples that are not those of the folders, or a table of them, and the
        group that the others are compared with.
    client
        A ``dask.distributed.Client`` that is Dask's default.
    """
    inputs, out = list(inputs), Path(out).expanduser().resolve()
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Choose a folder for the results.")
    checks.check_choice("truth_zero", truth_zero, ZEROS)
    checks.check_choice("overlay", overlay, ("outlines", "fill"))
    project, settings = project or Project(), settings or {}
    if run_times := times or project.frame_interval:
        parse_times(run_times)
    config = BatchConfig(
        settings,
        parse_pixel_size(pixel_size or project.pixel_size),
        project.legend.colours if settings.get("classes") else {},
        project.channels,
        needs_mask=mask is not None,
        link=parse_link(link),
        refit=refit,
        times=run_times,
        z_step=parse_pixel_size(z_step or project.z_step),
        overlay=overlay,
        probabilities=_trained_labels(settings.get("classes")) if probabilities else (),
    )
    refs, pairs, notes = _find_images(inputs, out, recursive, {"mask": mask, "truth": truth})
    memberships, control = _find_groups(refs, inputs, project, groups, control, out)
    axis = config.settings.get("channel_axis")
    matched = [match_files(image, axis) for image in project.images]
    notes = [
        *notes,
        *filter(None, [describe_outdated(project.images), *map(describe_held, matched)]),
    ]
    project_images = [
        replace(
            image,
            pixel_size="" if pixel_size else image.pixel_size,
            z_step="" if z_step else image.z_step,
            frame_interval="" if times else image.frame_interval,
            # Beside classes that are kept, strokes may be numbered for other ones.
            scribbles=image.scribbles
            if project.keeps_strokes or not project.keeps_classes
            else None,
        )
        for image in matched
    ]
    configs = configure_images(refs, config, pairs["mask"], project_images)
    plan = plan_run(configs, memberships, config, out, overwrite=overwrite, geojson=geojson)

    with _explaining_full_disk(out), _lock_folder(out):
        for record in plan.superseded.values():
            save_record(out, record.model_copy(update={"is_superseded": True}))
        run = _Run(plan.jobs, config, out, control)
        with stage(0.0, min(0.5, 4 / len(refs))):
            run.share_classes()
            run.share_scales()
        try:
            with stage(min(0.5, 4 / len(refs)), 1.0):
                run.segment([describe_pairs(*each) for each in pairs.items()], client, report)
        except BaseException as error:
            # A run that is cut off could not say where it had put an edited table.
            is_safe = all(is_own_table(out, name) for name in TABLES)
            with suppress(OSError, Cancelled):
                if is_safe and not isinstance(error, FileInUseError):
                    run.write_tables()
            raise
        tables = run.write_tables()
        summary = RunSummary(
            tuple(run.files),
            out / TABLE if tables[TABLE] else None,
            (*run.notes, *notes),
            regions=tables[TABLE],
            bands=tables[BANDS],
            classes=tuple(each.classes for each in load_class_sets(out, config.fingerprint)),
        )
        if truth is None:
            return summary
        return assess_run(summary, plan.jobs, pairs["truth"], RunAssessor(config, truth_zero), out)


def _trained_labels(classes: object) -> tuple[int, ...]:
    if not (isinstance(classes, Classes) and classes.fitted.method.needs_strokes):
        raise ValueError(
            "Only classes that were learned from strokes have probabilities. Give a project, or "
            "the file that the command train writes, as the settings."
        )
    return tuple(classes.names)


def _find_images(
    inputs: Sequence[PathLike], out: Path, recursive: bool, given: Mapping[Role, PathLike | None]
) -> tuple[list[ImageRef], dict[Role, dict[ImageRef, Path]], list[str]]:
    """Return the images, their files of each role, and notes on what was skipped."""
    unknown: list[Path] = []
    refs = list_images(find_inputs(inputs, out, recursive=recursive, skipped=unknown))
    named = {resolve_path(path) for path in inputs}
    label_files = find_label_files(refs, inputs)
    refs = [ref for ref in refs if ref.path not in label_files]
    pairs = {
        role: {} if path is None else pair_files(refs, role, [path], outside=out)
        for role, path in given.items()
    }
    paired = {path for files in pairs.values() for ref, path in files.items() if path != ref.path}
    refs, notes = [ref for ref in refs if ref.path not in paired], []
    if unused := [path for path in label_files if path not in paired]:
        notes.append(f"Skipped, as the labels of other images: {format_list(unused)}.")
    if unknown:
        notes.append(
            f"Skipped, as no known kind of image: {format_list(unknown)}. Export any image "
            "among them as TIFF."
        )
    paths = {ref.path for ref in refs}
    # A mosaic and its tiles would count the same ground twice.
    if mosaics := [ref for ref in refs if paths.intersection(ref.needs) and ref.path not in named]:
        refs = [ref for ref in refs if ref not in mosaics]
        notes.append(f"Skipped, as made of other inputs: {format_list(r.path for r in mosaics)}.")
    return refs, pairs, notes


def _find_groups(
    refs: Sequence[ImageRef],
    inputs: Sequence[PathLike],
    project: Project,
    groups: PathLike | Mapping[ImageRef, Membership] | None,
    control: str | None,
    out: Path,
) -> tuple[dict[ImageRef, Membership], str | None]:
    """Return each image's group and sample, and the name of the control group."""
    if groups is not None and not isinstance(groups, Mapping):
        if resolve_path(groups) in [out / name for name in TABLES]:
            raise ValueError(f"The run would replace {groups}. Give it another name.")
        groups = read_groups(Path(groups), refs)
    listed = {
        ref: Membership(image.group, image.group_sample)
        for ref, image in _match_images(refs, project.images).items()
        if image.group
    }
    chosen = _by_place({**listed, **(groups or {})})
    earlier = {
        (record.path(out), record.position): Membership(record.group, record.sample)
        for record in load_records(out).values()
        if record.group
    }
    memberships, named = assign_groups(refs, inputs), set(map(resolve_path, inputs))
    for ref in refs:
        key = ref.path, ref.position
        if ref.path in named:  # A file that is given by itself shows no structure of folders.
            memberships[ref] = earlier.get(key, memberships[ref] if refs[1:] else Membership(""))
        memberships[ref] = earlier[key] = chosen.get(key, memberships[ref])
    names = list(dict.fromkeys(each.group for each in earlier.values()))
    if control is not None and control not in names:
        raise ValueError(f"There is no group {control!r}. Choose from {format_list(names, 20)}.")
    return memberships, find_control(names, control or project.control)


def _by_place(groups: Mapping[ImageRef, Membership]) -> dict[tuple[Path, str], Membership]:
    return {(resolve_path(ref.path), ref.position): each for ref, each in groups.items()}


def recorded_groups(summary: RunSummary) -> dict[ImageRef, Membership]:
    """Return the group and the sample of each image that has results in the folder of a run."""
    if summary.table is None:
        return {}
    out = summary.table.parent
    return {
        ImageRef(record.path(out), record.position): Membership(record.group, record.sample)
        for record in load_records(out).values()
    }


def regroup_run(
    summary: RunSummary, groups: Mapping[ImageRef, Membership], control: str
) -> RunSummary:
    """Give the images of a finished run other groups, and write its tables again.

    The summary that is returned has the new tables, and notes only on how they were written.
    """
    if summary.table is None:
        return replace(summary, notes=())
    out, chosen, notes = summary.table.parent, _by_place(groups), list[str]()
    names = set(summary.regions["results"])
    stored = [record for name, record in load_records(out).items() if name in names]
    records = [
        record.model_copy(update=chosen[place]._asdict()) if place in chosen else record
        for record, place in ((r, (r.path(out), r.position)) for r in stored)
    ]
    tables = join_records(out, records, find_control((r.group for r in records), control))
    try:
        with _lock_folder(out):
            for record, before in zip(records, stored, strict=True):
                if record != before:
                    save_record(out, record)
            for name in (name for name in TABLES if tables[name]):
                with replacing_table(out, name) as backups:
                    write_own_table(out, name, tables[name])
                notes += backups
    except OSError as error:
        notes.append(f"The tables in {out.name} still have the earlier groups. {error}")
    return replace(summary, regions=tables[TABLE], bands=tables[BANDS], notes=tuple(notes))


def configure_images(
    refs: Sequence[ImageRef],
    config: BatchConfig,
    masks: Mapping[ImageRef, Path],
    project_images: Sequence[ProjectImage],
) -> dict[ImageRef, BatchConfig]:
    """Add to the run's settings each image's mask, and what a project holds of it."""
    stored = _match_images(refs, project_images)
    return {
        ref: replace(
            config.for_project_image(stored[ref]) if ref in stored else config,
            mask_file=masks.get(ref),
        )
        for ref in refs
    }


def _match_images(
    refs: Sequence[ImageRef], project_images: Sequence[ProjectImage]
) -> dict[ImageRef, ProjectImage]:
    """Return what a project holds of each image, if anything."""
    stored: dict[frozenset[Path], list[ProjectImage]] = {}
    for image in project_images:
        stored.setdefault(frozenset(path.resolve() for path in image.paths), []).append(image)
    return {
        ref: image
        for ref in refs
        for image in stored.get(frozenset(path.resolve() for path in (ref.path, *ref.files)), ())
        if image.position == ref.position or not ref.shares_file
    }


class _Run:
    """The steps of a run within its locked output folder."""

    def __init__(
        self, jobs: Sequence[BatchJob], config: BatchConfig, out: Path, control: str | None
    ) -> None:
        self._jobs, self._config, self._out, self._control = list(jobs), config, out, control
        self._errors: dict[BatchJob, Exception] = {}  # of jobs that have failed before their turn
        self.files: list[FileReport] = []
        self.notes: list[str] = []

    def share_classes(self) -> None:
        """Give each job that is to be done the classes that it shares with others."""
        config, out = self._config, self._out
        if config.has_classes or config.refit:
            return
        names = {
            n for n, record in load_records(out).items() if record.settings == config.fingerprint
        }
        # The results of an image that is gone still count, since it may come back.
        if names <= {job.name for job in self._jobs if job.has_changed}:
            forget_class_sets(out, config.fingerprint)
        elif not load_class_sets(out, config.fingerprint):
            raise ValueError(
                f"The classes of the results in {out} were deleted from its folder {RECORDS}. "
                "Choose another output folder."
            )
        jobs = [job for job in self._jobs if not job.is_finished]
        assigned = assign_class_sets(jobs, config, out, self.notes.append)
        for number, job in enumerate(self._jobs):
            if isinstance(outcome := assigned.get(job), Exception):
                self._errors[job] = outcome
            elif outcome:
                self._jobs[number] = replace(job, config=replace(job.config, class_set=outcome))
                self.notes += [text for text in outcome.warnings if text not in self.notes]

    def share_scales(self) -> None:
        """Give the tables of all jobs one range of scales: that of any earlier results."""
        if all(job.is_finished for job in self._jobs):
            return
        given = self._config.settings
        stored = settings_to_arguments(c.fitted.settings) if (c := given.get("classes")) else {}
        options: dict[str, Any] = stored | {**given}
        wanted = MeasureSettings(
            scales=options.get("table_scales", "auto"), channel=options.get("channel")
        )
        shared = shared_settings([(job.ref, job.config, None) for job in self._jobs], wanted)
        earlier = map(table_scales, self._current_records().values())
        table: dict[str, Any] = {"table_scales": next(earlier, shared.scales)}
        if not shared.correct and not options.get("thresholds"):  # whose meaning would change
            table["correct"] = False
        self._jobs = [replace(job, config=replace(job.config, table=table)) for job in self._jobs]

    def segment(
        self,
        pairs: Sequence[Mapping[ImageRef, str]],
        client: "Client | None",
        report: Callable[[FileReport], None],
    ) -> None:
        """Make and publish the results of each job, and report when it starts and ends."""
        jobs, total = self._jobs, len(self._jobs)
        waiting = [job for job in jobs if not job.is_finished and job not in self._errors]
        with closing(
            BatchExecutor(waiting, self._config.fingerprint, self._out, client)
        ) as executor:
            for number, job in enumerate(jobs):
                ref = job.ref
                paired = tuple(texts[ref] for texts in pairs if ref in texts)
                file = FileReport(
                    ref.path, number + 1, total, "started", (), ref.position, ref=ref, pairs=paired
                )
                report(file)
                with stage(number / total, (number + 1) / total):
                    self.files.append(self._run_job(job, file, executor))
                    report(self.files[-1])

    def write_tables(self) -> dict[str, Columns]:
        """Write the tables of all results in the folder that are current, and note the others."""
        out, failed = self._out, {(f.path, f.position) for f in self.files if f.status == "failed"}
        records = []
        for record in self._current_records().values():
            if (record.path(out), record.position) not in failed:
                records += self._refresh(record)
        tables = join_records(out, records, self._control)
        stored = load_records(out)
        # A run that has finished nothing leaves the tables of other settings alone.
        has_results = any(each.settings == self._config.fingerprint for each in stored.values())
        for name, table in tables.items():
            if table or (has_results and is_own_table(out, name)):
                with replacing_table(out, name) as backups:
                    write_own_table(out, name, table)
                self.notes += backups
        listed = {record.name for record in records}
        if has_results and (
            others := [
                f"{name}_*"
                for name, record in stored.items()
                if name not in listed and (out / record.labels).exists()
            ]
        ):
            self.notes.append(
                f"The tables leave out {format_list(others)}: their images are gone, were renamed "
                "or have changed, or the settings were others."
            )
        self.notes += dict.fromkeys(str(text) for text in tables[GROUPS].get("warning", ()) if text)
        return tables

    def _current_records(self) -> dict[str, Record]:
        """Return the records of complete results that these settings made of existing images."""
        out = self._out
        stale = {job.name for job in self._jobs if job.has_changed}
        stale -= {
            job.name for job, file in zip(self._jobs, self.files, strict=False) if file.labels
        }
        return {
            name: record
            for name, record in load_records(out).items()
            if record.settings == self._config.fingerprint
            and not (record.is_superseded or name in stale)
            and record.is_complete(out)
            and (record.path(out).exists() or any(job.name == name for job in self._jobs))
        }

    def _refresh(self, record: Record) -> list[Record]:
        """Return the record with the rows of its labels as they are now, unless that fails."""
        if not has_stale_rows(record, self._out):
            return [record]
        job = next((job for job in self._jobs if job.name == record.name), None)
        ref = job.ref if job else ImageRef(record.path(self._out), record.position)
        config = job.config if job else replace(self._config, needs_mask=False)
        try:
            with stage(1.0, 1.0):
                image = open_image(ref, config)
                record = remeasure(record, image, self._out, config.settings.get("channel"))
        except (ValueError, TypeError, OSError) as error:
            self.notes.append(f"{record.labels} was edited, and cannot be measured. {error}")
            return []
        save_record(self._out, record)
        return [record]

    def _run_job(self, job: BatchJob, file: FileReport, executor: BatchExecutor) -> FileReport:
        out = self._out
        labels = out / job.outputs["labels"]
        if job.is_finished and (record := job.earlier):
            source = relative_source(job.ref.path, out)
            current = {
                "source": source,
                "is_superseded": False,
                "group": job.membership.group,
                "sample": job.membership.sample,
            }
            if any(getattr(record, key) != value for key, value in current.items()):
                save_record(out, record.model_copy(update=current))
            edits = tuple(f"{name} was edited, and is kept." for name in record.edited(out))
            return replace(
                file, status="kept", messages=edits, confidence=record.confidence, labels=labels
            )
        try:
            if job in self._errors:
                raise self._errors[job]
            with executor.draft(job) as drafts:
                record = drafts.record
                messages = (*record.messages, *publish_results(job, drafts, out))
        except Cancelled:
            raise
        except Exception as error:  # whatever is wrong with one image, the others must finish
            if isinstance(error, OSError) and error.errno in _DISK_FULL:
                raise
            if isinstance(error, FileInUseError) and error.path.name in TABLES:
                raise
            is_explained = isinstance(error, ValueError | TypeError | OSError)
            reason = str(error) if is_explained else f"{type(error).__name__}: {error}"
            return replace(file, status="failed", messages=(reason,))
        return replace(
            file, status="done", messages=messages, confidence=record.confidence, labels=labels
        )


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
