"""The outputs of a run, which are drafted in a scratch folder and then published atomically."""

import itertools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, cast

import numpy as np
from dask.array.core import slices_from_chunks

from napari_regularity.batch.manifest import (
    RECORDS,
    Cell,
    Columns,
    Record,
    file_stamp,
    record_path,
    relative_source,
)
from napari_regularity.batch.plan import BatchJob
from napari_regularity.batch.segment import SegmentedImage
from napari_regularity.batch.tables import (
    TABLES,
    band_columns,
    image_columns,
    is_own_table,
    volume_columns,
)
from napari_regularity.files.atomic import publish
from napari_regularity.files.reading import ImageRef, read_image
from napari_regularity.files.writers.geojson import write_outlines
from napari_regularity.files.writers.ome_zarr import write_like_store
from napari_regularity.files.writers.overlay import channel_colours, write_overlay
from napari_regularity.files.writers.pyramid import (
    Level,
    class_names,
    temporary_levels,
    write_levels,
    write_tile,
)
from napari_regularity.files.writers.tiff import sidecar_path, stale_sidecars, write_tiff
from napari_regularity.images.source import Array
from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import Assessment
from napari_regularity.pipeline.classes import Classes
from napari_regularity.progress import checkpoint, stage

_BACKUPS = "kept"  # the folder for copies of files that the user has edited


@dataclass(frozen=True)
class Drafts:
    """An image's results before they are published."""

    record: Record
    files: dict[str, Path]  # by their final names
    scratch: Path  # the folder that holds them


def draft_results(
    job: BatchJob,
    segmented: SegmentedImage,
    fingerprint: str,
    folder: Path,
    out: Path,
) -> Drafts:
    """Write an image's results into the scratch `folder`, and make their record."""
    image, result, config = segmented.image, segmented.result, job.config
    drafts = {kind: folder / kind for kind in job.outputs}
    labels = cast(Array, _write_drafts(drafts, folder, segmented, job))  # It is only sliced.
    files = {name: drafts[kind] for kind, name in job.outputs.items()}
    for name, draft in list(files.items()):
        if sidecar_path(draft).exists():
            files[sidecar_path(Path(name)).name] = sidecar_path(draft)
    columns = image_columns(result.plane_regions, labels, image)
    shared_warnings = config.class_set.warnings if config.class_set else ()
    class_set = config.class_set.number if config.class_set else job.name if config.refit else 1
    used: dict[str, Cell] = {
        "class_set": class_set,
        "method": result.method,
        "smoothness": float(result.smoothness),
        "method_scales": "{} to {}".format(*result.scales),
        "confidence": segmented.confidence,
        "warning": " ".join(dict.fromkeys([*shared_warnings, *image.notes, *result.warnings])),
    }
    record = Record(
        name=job.name,
        source=relative_source(job.ref.path, out),
        source_stamp=job.stamp,
        settings=fingerprint,
        outputs={name: file_stamp(draft) for name, draft in files.items()},
        messages=[*image.notes, *result.actionable_warnings],
        columns=columns | {key: [value] * len(columns["plane"]) for key, value in used.items()},
        position=job.ref.position,
        digest=job.digest,
        confidence=segmented.confidence,
        volumes=volume_columns(
            dict(result.volume_regions), dict(result.plane_regions), labels, image
        ),
        bands=band_columns(labels, image, class_names(result)),
        group=job.membership.group,
        sample=job.membership.sample,
    )
    return Drafts(record, files, folder)


def _write_drafts(
    drafts: Mapping[str, Path], folder: Path, segmented: SegmentedImage, job: BatchJob
) -> Level:
    """Write each kind of result, and return the labels at full resolution."""
    image, result, config = segmented.image, segmented.result, job.config
    colors = config.class_colors
    if image.format == "ome-zarr":
        with stage(0.0, 0.95):
            labels = write_like_store(drafts["labels"], drafts["regularity"], result, image, colors)
        legend = Legend(class_names(result), colors)
    else:
        # A TIFF is written front to back and one at a time, so the tiles wait in between.
        labels = temporary_levels(folder / "label levels", image.shape, "uint8")
        regularity = temporary_levels(folder / "regularity levels", image.shape, "float32")
        with stage(0.0, 0.8):
            write_levels(result, labels, regularity)
        legend = Legend(class_names(result), colors)
        for kind, levels, tiff_legend, span in (
            ("labels", labels, legend, (0.8, 0.83)),
            ("regularity", regularity, None, (0.83, 0.95)),
        ):
            with stage(*span):
                sidecar = write_tiff(
                    drafts[kind], levels, image.grid, like=image.format, legend=tiff_legend
                )
            if sidecar:
                sidecar_path(drafts[kind]).write_bytes(sidecar)
    with stage(0.95, 0.97):
        shown = image
        if config.channels:  # The figure shows the file as the viewer does, whatever is analysed.
            shown = read_image(job.ref, lazy=True, channel_axis=config.settings.get("channel_axis"))
        names = shown.channel_names or [""] * shown.n_channels
        write_overlay(
            drafts["overlay"],
            shown.levels,
            labels,
            channel_axis=shown.channel_axis,
            colours=None if shown.rgb else channel_colours(names),
            legend=legend,
            grid=image.grid,
            style=config.overlay,
        )
    if config.probabilities:
        _write_probabilities([drafts[f"probability {n}"] for n in config.probabilities], segmented)
    if "outlines" in drafts:
        with stage(0.97, 1.0):
            write_outlines(
                drafts["outlines"], labels[0], image.grid, names=legend.names, colors=colors
            )
    return labels[0]


def _write_probabilities(drafts: Sequence[Path], segmented: SegmentedImage) -> None:
    """Write a TIFF for each class. For a large image, that takes a second pass over the tiles."""
    image, probabilities = segmented.image, segmented.result.probabilities
    assert probabilities is not None
    pyramids = [
        temporary_levels(d.with_name(f"{d.name} levels"), image.shape, "f4") for d in drafts
    ]
    chunks = getattr(probabilities, "chunks", [(n,) for n in probabilities.shape])
    for index in slices_from_chunks(chunks[1:]):
        checkpoint()
        for levels, tile in zip(pyramids, np.asarray(probabilities[:, *index]), strict=True):
            write_tile(levels, index, tile)
    for draft, levels in zip(drafts, pyramids, strict=True):
        if sidecar := write_tiff(draft, levels, image.grid, like=image.format):
            sidecar_path(draft).write_bytes(sidecar)


class FileInUseError(PermissionError):
    """Another program keeps a result from being replaced, as any that has it open on Windows."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path.name} cannot be replaced: another program has it open, or it is read-only. "
            "The earlier results were left as they are. Close it and run again."
        )
        self.path = path


def publish_results(job: BatchJob, drafts: Drafts, out: Path) -> list[str]:
    """Replace an image's results all together, and say where the user's own files were moved."""
    record, files, scratch = drafts.record, drafts.files, drafts.scratch
    recorded = job.earlier.outputs if job.earlier else {}
    edited = job.earlier.edited(out) if job.earlier else []
    tiffs = [out / name for name in files if name.endswith(".tif")]
    sidecars = [sidecar.name for path in tiffs for sidecar in stale_sidecars(path)]
    names = [
        n
        for n in dict.fromkeys([*TABLES, *files, *recorded, *sidecars])
        if os.path.lexists(out / n)
    ]
    to_back_up = [
        name
        for name in names
        if (
            not is_own_table(out, name)
            if name in TABLES
            else name in edited or name not in (*recorded, *sidecars)
        )
    ]
    backup = _new_backup_folder(out) if to_back_up else scratch
    # The old files go first and the record last: wherever a crash cuts this off, old and new
    # are never mixed, and no result is without its record.
    moves = [
        (out / name, backup / name if name in to_back_up else scratch / f"old{number}")
        for number, name in enumerate(names)
    ]
    if (place := record_path(out, job.name)).exists():
        moves.append((place, scratch / "old record"))
    (scratch / "record").write_text(record.to_json())
    arrivals = [(scratch / "record", place), *((draft, out / n) for n, draft in files.items())]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            in_use = source
            source.rename(target)
            done.append((source, target))
        for source, target in arrivals:
            in_use = target
            publish(source, target)
            done.append((source, target))
    except BaseException as error:
        for source, target in reversed(done):
            with suppress(OSError):
                target.rename(source)
        if to_back_up:
            with suppress(OSError):
                backup.rmdir()
        if isinstance(error, PermissionError):
            raise FileInUseError(in_use) from error
        raise
    return [_backup_message(name, backup) for name in to_back_up]


@contextmanager
def replacing_table(out: Path, name: str) -> Iterator[list[str]]:
    """Back up a table that was edited before the block replaces it, and yield notes on that."""
    try:
        notes = []
        if not is_own_table(out, name):
            backup = _new_backup_folder(out)
            (out / name).rename(backup / name)
            notes.append(_backup_message(name, backup))
        yield notes
    except PermissionError:
        raise FileInUseError(out / name) from None


def _backup_message(name: str, backup: Path) -> str:
    return f"{name} was edited, or not made here. A copy is kept as {backup / name}"


def _new_backup_folder(out: Path) -> Path:
    now = time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (f"{now}_{number}" if number > 1 else now for number in itertools.count(1))
    folder = next(path for name in names if not (path := out / RECORDS / _BACKUPS / name).exists())
    folder.mkdir(parents=True)
    return folder


@dataclass(frozen=True)
class FileReport:
    """The state of image `number` of `total`, counted from 1. "kept" means finished earlier."""

    path: Path
    number: int
    total: int
    status: Literal["started", "done", "kept", "failed"]
    messages: tuple[str, ...] = ()  # the warnings, or why it failed
    position: str = ""  # where a file or a set of files holds several images
    confidence: float | None = None  # the mean over its labelled pixels, from 0 to 1
    labels: Path | None = None
    ref: ImageRef | None = None  # for `read_image`
    pairs: tuple[str, ...] = ()  # the mask and the truth that it was paired with

    @property
    def title(self) -> str:
        """The file's name, with the position if it holds several images."""
        return ImageRef(self.path, self.position).title


@dataclass(frozen=True)
class RunSummary:
    """The outcome of a run: a report on each image, and notes on the whole."""

    files: tuple[FileReport, ...]
    table: Path | None  # None if no image has results
    notes: tuple[str, ...]
    assessment: Assessment | None = None  # of all images together, if a truth was given
    unassessed: tuple[str, ...] = ()  # why a truth could not be used
    regions: Columns = field(default_factory=dict)  # the content of regions.csv
    bands: Columns = field(default_factory=dict)  # the content of bands.csv
    classes: tuple[Classes, ...] = ()  # that the run has learned: class set 1, 2 and so on

    @property
    def failed(self) -> tuple[FileReport, ...]:
        """The images that have no results."""
        return tuple(file for file in self.files if file.status == "failed")

    @property
    def least_confident(self) -> tuple[FileReport, ...]:
        """The images that have results, the least confident first."""
        finished = (file for file in self.files if file.status != "failed")
        return tuple(sorted(finished, key=lambda f: 2 if f.confidence is None else f.confidence))
