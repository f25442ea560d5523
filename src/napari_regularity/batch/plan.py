"""Decide, before anything is written, what a run keeps, makes and must not touch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from napari_regularity.batch.inputs import listed
from napari_regularity.batch.names import name_results, output_names
from napari_regularity.batch.records import Record, Stamp, digest, load_records, stamp
from napari_regularity.batch.regions import TABLE, is_own_table
from napari_regularity.files.reading import Part, read_image
from napari_regularity.images.areas import pixel_areas


@dataclass(frozen=True, eq=False)
class Job:
    part: Part
    stamp: Stamp
    digest: str
    name: str
    outputs: Mapping[str, str]  # file names by kind of result
    earlier: Record | None
    mask: Path | None = None
    is_finished: bool = False


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    superseded: dict[str, Record]  # by name


def plan(
    parts: Sequence[Part],
    out: Path,
    settings: str,
    *,
    masks: Mapping[Part, Path],
    overwrite: bool,
    geojson: bool,
) -> Plan:
    """A job for each image. Raises FileExistsError if one would need `overwrite`."""
    records = load_records(out)
    jobs = []
    # The fields of a plate share their store, and going through it is slow.
    stamp_of, digest_of = cache(stamp), cache(digest)
    obstacles = [] if is_own_table(out) else [f"{TABLE} (edited, or not made here)"]
    for part, name in name_results(parts, out, records).items():
        files = part.path, *part.files
        outputs = output_names(name, part.path, geojson=geojson)
        record = records.pop(name, None)
        mask = masks.get(part)
        needs = (*part.needs, mask) if mask else part.needs
        job = Job(part, stamp_of(*files), digest_of(files, needs), name, outputs, record, mask)
        change = _change(record, job, settings) if record else None
        if (
            record is not None
            and not change
            and record.outputs.keys() >= set(outputs.values())
            and record.is_complete(out)
            and not (overwrite and record.edited(out))
        ):
            job = replace(job, is_finished=True)
        else:
            obstacles += _obstacles(job, out, change)
        jobs.append(job)
    superseded = _superseded(records, jobs, out)
    obstacles += [
        f"the results of {record.path(out).name} (made with other settings)"
        for name, record in records.items()
        if record.settings != settings
        and record.is_complete(out)
        and not (record.is_superseded or name in superseded)
    ]
    if obstacles and not overwrite:
        raise FileExistsError(
            f"{out} already holds {listed(obstacles, 3)}. "
            "Choose another output folder, or allow overwriting (--overwrite)."
        )
    return Plan(jobs, superseded)


def _change(record: Record, job: Job, settings: str) -> str | None:
    """Why a record's results are not those that this job would make."""
    if record.settings != settings:
        return "made with other settings"
    if record.source_stamp != job.stamp:
        return "the image has changed since"
    if record.digest is None:
        return None if _was_read_alike(record, job.part) else "made by a release that misread it"
    if record.digest != job.digest:
        return "the image has changed since, or a file that goes with it"
    return None


def _was_read_alike(record: Record, part: Part) -> bool:
    """For a record of version 1, which may have another position's pixels or a wrong area."""
    try:
        image = read_image(part, lazy=True)
        areas = pixel_areas(image.grid, image.shape)
    except (ValueError, OSError):
        return False
    pixels, area = (
        sum(float(n or 0) for n in record.columns[k]) for k in ("area", "physical_area")
    )
    return (
        not part.position
        and math.isclose(area, pixels * (areas.mean if areas else 0), rel_tol=1e-6)
        and stamp(*part.needs)[1] <= min(changed for _, changed in record.outputs.values())
    )


def _obstacles(job: Job, out: Path, change: str | None) -> list[str]:
    record = job.earlier
    own = record.outputs if record else {}
    found = [
        f"{name} (not made here)"
        for name in job.outputs.values()
        if name not in own and (out / name).exists()
    ]
    if record is None or not any((out / name).exists() for name in own):
        return found
    found += [f"the results of {job.part.title} ({change})"] if change else []
    return found + [f"{name} (edited)" for name in record.edited(out)]


def _superseded(records: Mapping[str, Record], jobs: Sequence[Job], out: Path) -> dict[str, Record]:
    """The records, by name, of images that this run knows otherwise, and would count twice."""
    members = {file for job in jobs for file in (job.part.path, *job.part.files)}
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
