"""Decide, before anything is written, what a run keeps, makes and must not touch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_regularity.batch.inputs import name_results, output_names
from napari_regularity.batch.records import Record, Stamp, load_records, stamp
from napari_regularity.batch.regions import TABLE, is_own_table


@dataclass(frozen=True)
class Job:
    path: Path
    stamp: Stamp
    name: str
    outputs: Mapping[str, str]  # file names by kind of result
    earlier: Record | None
    is_finished: bool


def plan(
    paths: Sequence[Path], out: Path, settings: str, *, overwrite: bool, geojson: bool
) -> list[Job]:
    """A job for each input. Raises FileExistsError if one would need `overwrite`."""
    records = load_records(out)
    jobs = []
    obstacles = [] if is_own_table(out) else [f"{TABLE} (edited, or not made here)"]
    for path, name in name_results(paths, out, records).items():
        outputs = output_names(name, path, geojson=geojson)
        record, now = records.pop(name, None), stamp(path)
        is_finished = (
            record is not None
            and (record.settings, record.source_stamp) == (settings, now)
            and record.outputs.keys() >= set(outputs.values())
            and record.is_complete(out)
            and not (overwrite and record.edited(out))
        )
        jobs.append(Job(path, now, name, outputs, record, is_finished))
        if not is_finished:
            obstacles += _obstacles(jobs[-1], out, settings)
    obstacles += [
        f"the results of {record.path(out).name} (made with other settings)"
        for record in records.values()
        if record.settings != settings and record.is_complete(out)
    ]
    if obstacles and not overwrite:
        more = f" and {len(obstacles) - 3} more" if len(obstacles) > 3 else ""
        raise FileExistsError(
            f"{out} already holds {', '.join(obstacles[:3])}{more}. "
            "Choose another output folder, or allow overwriting (--overwrite)."
        )
    return jobs


def _obstacles(job: Job, out: Path, settings: str) -> list[str]:
    record = job.earlier
    own = record.outputs if record else {}
    found = [
        f"{name} (not made here)"
        for name in job.outputs.values()
        if name not in own and (out / name).exists()
    ]
    if record is None or not any((out / name).exists() for name in own):
        return found
    if record.settings != settings:
        return [*found, f"the results of {job.path.name} (made with other settings)"]
    if record.source_stamp != job.stamp:
        return [*found, f"the results of {job.path.name} (the image has changed since)"]
    return found + [f"{name} (edited)" for name in record.edited(out)]
