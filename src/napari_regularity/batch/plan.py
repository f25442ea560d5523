"""The plan of a run: what each result is called, and what is kept, made or protected."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from napari_regularity.batch.inputs import format_list
from napari_regularity.batch.manifest import (
    TABLE,
    Record,
    Stamp,
    file_digest,
    file_stamp,
    is_own_table,
    load_records,
)
from napari_regularity.files.atomic import shorten_name
from napari_regularity.files.readers.ome_zarr import is_bare_array
from napari_regularity.files.reading import ImageRef, read_image
from napari_regularity.images.areas import pixel_areas

_LONGEST = 255 - len("_regularity.tif.aux.xml")


def output_names(name: str, source: Path, *, geojson: bool) -> dict[str, str]:
    """The file name of each kind of result."""
    suffix = ".ome.zarr" if source.is_dir() and not is_bare_array(source) else ".tif"
    return {
        "labels": f"{name}_labels{suffix}",
        "regularity": f"{name}_regularity{suffix}",
        "overlay": f"{name}_overlay.png",
    } | ({"outlines": f"{name}_outlines.geojson"} if geojson else {})


def name_results(
    parts: Sequence[ImageRef], out: Path, records: Mapping[str, Record]
) -> dict[ImageRef, str]:
    """A name for each image that no other has, even where file names ignore case.

    An image keeps the name that an earlier run gave it, also after its folder was moved.
    """
    known = {(record.path(out), record.position): name for name, record in records.items()}
    gone = {
        (path.name, position, *records[name].source_stamp): name
        for (path, position), name in known.items()
        if not path.exists()
    }
    names = {}
    for part in parts:
        name = known.pop((part.path, part.position), None)
        if name is None and gone:
            name = gone.pop(
                (part.path.name, part.position, *file_stamp(part.path, *part.files)), None
            )
        if name is None and not part.shares_file:  # as when the release before knew no positions
            name = known.pop((part.path, ""), None)
        if name is not None:
            names[part] = name

    taken = {name.casefold() for name in records}
    inputs = (file for part in parts for file in (part.path, *part.files, *part.needs))
    inputs_here = {file.name.casefold() for file in inputs if file.parent == out}
    waiting = [part for part in parts if part not in names]
    for attempt in itertools.count():
        if not waiting:
            break
        offers = {
            part: shorten_name(_offer(part, attempt, number), _LONGEST)
            for number, part in enumerate(waiting)
        }
        counts = Counter(name.casefold() for name in offers.values())
        for part, name in offers.items():
            outputs = {f.casefold() for f in output_names(name, part.path, geojson=True).values()}
            key = name.casefold()
            if counts[key] == 1 and key not in taken and not outputs & inputs_here:
                names[part] = name
                taken.add(key)
        waiting = [part for part in waiting if part not in names]
    return {part: names[part] for part in parts}


def _offer(part: ImageRef, attempt: int, number: int) -> str:
    """Ever longer names: a, a_tif, day1_a, day1_a_tif, plate_day1_a, ..., and at last a number."""
    # A position's name comes from inside a file, and may hold anything.
    position = [re.sub(r"[^\w+-]+", "_", part.position).strip("_")] if part.shares_file else []
    depth, with_suffix = divmod(attempt, 2)
    if depth > 4:
        return "_".join([part.stem, *position, str(attempt - 9 + number)])
    folders = part.path.parent.parts[1:][-depth:] if depth else ()
    own = part.path.name.replace(".", "_") if with_suffix and part.joins != "bands" else part.stem
    return "_".join([*folders, own, *position])


@dataclass(frozen=True, eq=False)
class BatchJob:
    part: ImageRef
    stamp: Stamp
    digest: str
    name: str
    outputs: Mapping[str, str]  # file names by kind of result
    earlier: Record | None
    mask: Path | None = None
    is_finished: bool = False


@dataclass(frozen=True)
class Plan:
    jobs: list[BatchJob]
    superseded: dict[str, Record]  # by name


def plan_run(
    parts: Sequence[ImageRef],
    out: Path,
    settings: str,
    *,
    masks: Mapping[ImageRef, Path],
    overwrite: bool,
    geojson: bool,
) -> Plan:
    """A job for each image. Raises FileExistsError if one would need `overwrite`."""
    records = load_records(out)
    jobs = []
    # The fields of a plate share their store, and going through it is slow.
    stamp_of, digest_of = cache(file_stamp), cache(file_digest)
    obstacles = [] if is_own_table(out) else [f"{TABLE} (edited, or not made here)"]
    for part, name in name_results(parts, out, records).items():
        files = part.path, *part.files
        outputs = output_names(name, part.path, geojson=geojson)
        record = records.pop(name, None)
        mask = masks.get(part)
        needs = (*part.needs, mask) if mask else part.needs
        job = BatchJob(part, stamp_of(*files), digest_of(files, needs), name, outputs, record, mask)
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
            f"{out} already holds {format_list(obstacles, 3)}. "
            "Choose another output folder, or allow overwriting (--overwrite)."
        )
    return Plan(jobs, superseded)


def _change(record: Record, job: BatchJob, settings: str) -> str | None:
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


def _was_read_alike(record: Record, part: ImageRef) -> bool:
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
        and file_stamp(*part.needs)[1] <= min(changed for _, changed in record.outputs.values())
    )


def _obstacles(job: BatchJob, out: Path, change: str | None) -> list[str]:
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


def _superseded(
    records: Mapping[str, Record], jobs: Sequence[BatchJob], out: Path
) -> dict[str, Record]:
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
