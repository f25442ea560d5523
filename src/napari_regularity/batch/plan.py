"""The plan of a run: what each result is called, and what is kept, made or protected."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from napari_regularity.batch.inputs import Membership, format_list
from napari_regularity.batch.manifest import (
    Record,
    Stamp,
    file_digest,
    file_stamp,
    load_records,
)
from napari_regularity.batch.segment import BatchConfig
from napari_regularity.batch.tables import TABLES, is_own_table
from napari_regularity.files.annotations import split_path
from napari_regularity.files.atomic import shorten_name
from napari_regularity.files.readers.ome_zarr import is_bare_array
from napari_regularity.files.reading import ImageRef

_MAX_NAME_LENGTH = 255 - len("_probability_255.tif.aux.xml")


class WouldOverwriteError(FileExistsError):
    """A run would replace files, but may not overwrite. The caller adds its own remedy."""


def output_names(
    name: str, source: Path, *, geojson: bool, probabilities: Iterable[int] = ()
) -> dict[str, str]:
    """Return the file name of each kind of result, with `probabilities` for those labels."""
    suffix = ".ome.zarr" if source.is_dir() and not is_bare_array(source) else ".tif"
    names = {
        "labels": f"{name}_labels{suffix}",
        "regularity": f"{name}_regularity{suffix}",
        "overlay": f"{name}_overlay.png",
    }
    names |= {f"probability {n}": f"{name}_probability_{n}.tif" for n in probabilities}
    return names | ({"outlines": f"{name}_outlines.geojson"} if geojson else {})


def name_results(
    refs: Sequence[ImageRef], out: Path, records: Mapping[str, Record]
) -> dict[ImageRef, str]:
    """Give each image a name that no other has, even where file names ignore case.

    An image keeps the name that an earlier run gave it, also after its folder was moved.
    """
    known = {(record.path(out), record.position): name for name, record in records.items()}
    moved = {
        (path.name, position, *records[name].source_stamp): name
        for (path, position), name in known.items()
        if not path.exists()
    }
    names = {}
    for ref in refs:
        name = known.pop((ref.path, ref.position), None)
        if name is None and moved:
            name = moved.pop((ref.path.name, ref.position, *file_stamp(ref.path, *ref.files)), None)
        if name is None and not ref.shares_file:  # Records of version 1 have no position.
            name = known.pop((ref.path, ""), None)
        if name is not None:
            names[ref] = name

    taken = {name.casefold() for name in records}
    inputs = (file for ref in refs for file in (ref.path, *ref.files, *ref.needs))
    inputs_here = {file.name.casefold() for file in inputs if file.parent == out}
    waiting = [ref for ref in refs if ref not in names]
    for attempt in itertools.count():
        if not waiting:
            break
        candidates = {
            ref: shorten_name(_candidate_name(ref, attempt, number), _MAX_NAME_LENGTH)
            for number, ref in enumerate(waiting)
        }
        counts = Counter(name.casefold() for name in candidates.values())
        for ref, name in candidates.items():
            outputs = {f.casefold() for f in output_names(name, ref.path, geojson=True).values()}
            key = name.casefold()
            if counts[key] == 1 and key not in taken and not outputs & inputs_here:
                names[ref] = name
                taken.add(key)
        waiting = [ref for ref in waiting if ref not in names]
    return {ref: names[ref] for ref in refs}


def _candidate_name(ref: ImageRef, attempt: int, number: int) -> str:
    """Return ever longer names: a, a_tif, day1_a, day1_a_tif, ..., and at last a number."""
    # A position's name comes from inside a file, and may hold anything.
    position = [re.sub(r"[^\w+-]+", "_", ref.position).strip("_")] if ref.shares_file else []
    depth, with_suffix = divmod(attempt, 2)
    if depth > 4:
        return "_".join([ref.stem, *position, str(attempt - 9 + number)])
    folders = ref.path.parent.parts[1:][-depth:] if depth else ()
    stem = ref.path.name.replace(".", "_") if with_suffix and ref.joins != "bands" else ref.stem
    return "_".join([*folders, stem, *position])


@dataclass(frozen=True, eq=False)
class BatchJob:
    """One image of a run, with the names of its results and the state of its files."""

    ref: ImageRef
    config: BatchConfig
    stamp: Stamp
    digest: str
    name: str
    outputs: Mapping[str, str]  # file names by kind of result
    earlier: Record | None  # the record of an earlier run
    membership: Membership
    is_finished: bool = False
    has_changed: bool = False  # so that the earlier results are no longer its own


@dataclass(frozen=True)
class BatchPlan:
    """A run's jobs, and the records of earlier runs that they supersede."""

    jobs: list[BatchJob]
    superseded: dict[str, Record]  # by name


def plan_run(
    configs: Mapping[ImageRef, BatchConfig],
    groups: Mapping[ImageRef, Membership],
    config: BatchConfig,
    out: Path,
    *,
    overwrite: bool,
    geojson: bool,
) -> BatchPlan:
    """Make a job for each image. Raise `WouldOverwriteError` if one would need `overwrite`.

    `config` is that of the run, and `configs` adds what belongs to each image alone.
    """
    records, settings = load_records(out), config.fingerprint
    jobs = []
    # The fields of a plate share their store, and going through it is slow.
    stamp_of, digest_of = cache(file_stamp), cache(file_digest)
    obstacles = [f"{n} (edited, or not made here)" for n in TABLES if not is_own_table(out, n)]
    for ref, name in name_results(list(configs), out, records).items():
        files, own = (ref.path, *ref.files), configs[ref]
        outputs = output_names(name, ref.path, geojson=geojson, probabilities=config.probabilities)
        record = records.pop(name, None)
        needs = (*ref.needs, split_path(own.mask_file)[0]) if own.mask_file else ref.needs
        digest = digest_of(files, needs, own.describe_differences(config))
        job = BatchJob(ref, own, stamp_of(*files), digest, name, outputs, record, groups[ref])
        change = _describe_change(record, job, settings) if record else None
        if (
            record is not None
            and not change
            and record.outputs.keys() >= set(outputs.values())
            and record.is_complete(out)
            and not (overwrite and record.edited(out))
        ):
            job = replace(job, is_finished=True)
        else:
            job = replace(job, has_changed=change is not None)
            obstacles += _list_obstacles(job, out, change)
        jobs.append(job)
    superseded = _find_superseded(records, jobs, out)
    obstacles += [
        f"the results of {record.path(out).name} (made with other settings)"
        for name, record in records.items()
        if record.settings != settings
        and record.is_complete(out)
        and not (record.is_superseded or name in superseded)
    ]
    if obstacles and not overwrite:
        raise WouldOverwriteError(f"{out} already holds {format_list(obstacles, 3)}.")
    return BatchPlan(jobs, superseded)


def _describe_change(record: Record, job: BatchJob, settings: str) -> str | None:
    """Say why a record's results are not those that this job would make, if they are not."""
    if record.settings != settings:
        return "made with other settings"
    if record.source_stamp != job.stamp:
        return "the image has changed since"
    if record.digest != job.digest:
        return "the image has changed since, or a file that goes with it"
    return None


def _list_obstacles(job: BatchJob, out: Path, change: str | None) -> list[str]:
    record = job.earlier
    recorded = record.outputs if record else {}
    obstacles = [
        f"{name} (not made here)"
        for name in job.outputs.values()
        if name not in recorded and (out / name).exists()
    ]
    if record is None or not any((out / name).exists() for name in recorded):
        return obstacles
    obstacles += [f"the results of {job.ref.title} ({change})"] if change else []
    return obstacles + [f"{name} (edited)" for name in record.edited(out)]


def _find_superseded(
    records: Mapping[str, Record], jobs: Sequence[BatchJob], out: Path
) -> dict[str, Record]:
    """Find the records of images that this run knows by another name, and would count twice."""
    members = {file for job in jobs for file in (job.ref.path, *job.ref.files)}
    contents = {(*job.stamp, digest) for job in jobs for digest in (job.digest, None)}
    return {
        name: record
        for name, record in records.items()
        if not record.is_superseded
        and (
            (record.path(out) in members and not record.position)
            or (not record.path(out).exists() and (*record.source_stamp, record.digest) in contents)
        )
    }
