"""Turn one image's segmentation into its files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_regularity.batch.plan import Job
from napari_regularity.batch.records import RECORDS, Record, save_record, source_of, stamp
from napari_regularity.batch.regions import TABLE, image_columns
from napari_regularity.files.atomic import publish, scratch_folder
from napari_regularity.files.image import ImageFile, without
from napari_regularity.files.writers.outlines import write_outlines
from napari_regularity.files.writers.overlay import OVERLAY_SIDE, write_overlay
from napari_regularity.files.writers.pyramid import class_names, fill, temporary_levels
from napari_regularity.files.writers.store import write_like_store
from napari_regularity.files.writers.tiff import write_tiff
from napari_regularity.progress import stage


def save_results(job: Job, image: ImageFile, result: Any, out: Path, settings: str) -> Record:
    """Draft all of a job's files, and only then put them in the place of any earlier ones."""
    with scratch_folder(out / RECORDS / "image") as folder:
        drafts = {kind: folder / kind for kind in job.outputs}
        _draft(drafts, folder, image, result)
        columns = image_columns(result.plane_regions, image.shape, image.grid)
        used = {
            "smoothness": float(result.smoothness),
            "finest_scale": int(result.scales[0]),
            "coarsest_scale": int(result.scales[1]),
        }
        record = Record(
            job.name,
            source_of(job.path, out),
            job.stamp,
            settings,
            {name: stamp(drafts[kind]) for kind, name in job.outputs.items()},
            [*image.notes, *result.warnings],
            columns | {key: [value] * len(columns["plane"]) for key, value in used.items()},
        )
        # The old files go first: wherever this is cut off, old and new are never mixed.
        old = [TABLE, *job.outputs.values(), *(job.earlier.outputs if job.earlier else ())]
        for number, name in enumerate(old):
            if (out / name).exists():
                (out / name).rename(folder / f"old{number}")
        save_record(out, record)
        for kind, name in job.outputs.items():
            publish(drafts[kind], out / name)
    return record


def _draft(drafts: Mapping[str, Path], folder: Path, image: ImageFile, result: Any) -> None:
    labels: Sequence[Any]
    if image.format == "ome-zarr":
        with stage(0.0, 0.95):
            labels = write_like_store(drafts["labels"], drafts["regularity"], result, image)
    else:
        # A TIFF is written front to back and one at a time, so the tiles wait in between.
        labels = temporary_levels(folder / "label levels", image.shape, "uint8")
        regularity = temporary_levels(folder / "regularity levels", image.shape, "float32")
        with stage(0.0, 0.8):
            fill(result, labels, regularity)
        with stage(0.8, 0.83):
            write_tiff(drafts["labels"], labels, image.grid, like=image.format)
        with stage(0.83, 0.95):
            write_tiff(drafts["regularity"], regularity, image.grid, like=image.format)
    with stage(0.95, 0.97):
        write_overlay(
            drafts["overlay"],
            _overlay_level(image.levels, image.channel_axis),
            _overlay_level(labels, None),
            channel_axis=image.channel_axis,
        )
    if "outlines" in drafts:
        with stage(0.97, 1.0):
            write_outlines(drafts["outlines"], labels[0], image.grid, names=class_names(result))


def _overlay_level(levels: Sequence[Any], channel_axis: int | None) -> Any:
    """The coarsest level that has every plane, and pixels enough for an overlay."""
    stack = without(levels[0].shape, channel_axis)[:-2]
    for level in reversed(levels):
        shape = without(level.shape, channel_axis)
        if shape[:-2] == stack and max(shape[-2:]) > OVERLAY_SIDE // 2:
            return level
    return levels[0]
