"""Draft one image's files in a scratch folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_regularity.batch.plan import Job
from napari_regularity.batch.records import Cell, Record, source_of, stamp
from napari_regularity.batch.regions import image_columns, volume_columns
from napari_regularity.batch.segmenting import Recipe, Segmented
from napari_regularity.files.image import without
from napari_regularity.files.writers.legend import Legend
from napari_regularity.files.writers.outlines import write_outlines
from napari_regularity.files.writers.overlay import OVERLAY_SIDE, write_overlay
from napari_regularity.files.writers.place import sidecar_of
from napari_regularity.files.writers.pyramid import Level, class_names, fill, temporary_levels
from napari_regularity.files.writers.store import write_like_store
from napari_regularity.files.writers.tiff import write_tiff
from napari_regularity.progress import stage


@dataclass(frozen=True)
class Drafts:
    record: Record
    files: dict[str, Path]  # by their final names


def draft_results(
    job: Job, segmented: Segmented, recipe: Recipe, mark: str, folder: Path, out: Path
) -> Drafts:
    image, result = segmented.image, segmented.result
    drafts = {kind: folder / kind for kind in job.outputs}
    labels = _draft(drafts, folder, segmented, recipe.class_colors)
    files = {name: drafts[kind] for kind, name in job.outputs.items()}
    for name, draft in list(files.items()):
        if sidecar_of(draft).exists():
            files[sidecar_of(Path(name)).name] = sidecar_of(draft)
    columns = image_columns(result.plane_regions, labels, image.grid)
    used: dict[str, Cell] = {
        "method": result.method,
        "smoothness": float(result.smoothness),
        "finest_scale": int(result.scales[0]),
        "coarsest_scale": int(result.scales[1]),
        "confidence": segmented.confidence,
        "warning": " ".join(result._misfits),
    }
    record = Record(
        job.name,
        source_of(job.part.path, out),
        job.stamp,
        mark,
        {name: stamp(draft) for name, draft in files.items()},
        [*image.notes, *result._calls_to_act],
        columns | {key: [value] * len(columns["plane"]) for key, value in used.items()},
        job.part.position,
        job.digest,
        segmented.confidence,
        volumes=volume_columns(result.volume_regions, image.grid),
    )
    return Drafts(record, files)


def _draft(
    drafts: Mapping[str, Path], folder: Path, segmented: Segmented, colors: Mapping[int, str]
) -> Level:
    """Returns the labels at full resolution."""
    image, result = segmented.image, segmented.result
    if image.format == "ome-zarr":
        with stage(0.0, 0.95):
            labels = write_like_store(drafts["labels"], drafts["regularity"], result, image, colors)
        legend = Legend(class_names(result), colors)
    else:
        # A TIFF is written front to back and one at a time, so the tiles wait in between.
        labels = temporary_levels(folder / "label levels", image.shape, "uint8")
        regularity = temporary_levels(folder / "regularity levels", image.shape, "float32")
        with stage(0.0, 0.8):
            fill(result, labels, regularity)
        legend = Legend(class_names(result), colors)
        for kind, levels, own, span in (
            ("labels", labels, legend, (0.8, 0.83)),
            ("regularity", regularity, None, (0.83, 0.95)),
        ):
            with stage(*span):
                sidecar = write_tiff(
                    drafts[kind], levels, image.grid, like=image.format, legend=own
                )
            if sidecar:
                sidecar_of(drafts[kind]).write_bytes(sidecar)
    with stage(0.95, 0.97):
        write_overlay(
            drafts["overlay"],
            _overlay_level(image.levels, image.channel_axis),
            _overlay_level(labels, None),
            channel_axis=image.channel_axis,
            legend=legend,
        )
    if "outlines" in drafts:
        with stage(0.97, 1.0):
            write_outlines(
                drafts["outlines"], labels[0], image.grid, names=legend.names, colors=colors
            )
    return labels[0]


def _overlay_level(levels: Sequence[Level], channel_axis: int | None) -> Level:
    """The coarsest level that has every plane, and pixels enough for an overlay."""
    stack = without(levels[0].shape, channel_axis)[:-2]
    for level in reversed(levels):
        shape = without(level.shape, channel_axis)
        if shape[:-2] == stack and max(shape[-2:]) > OVERLAY_SIDE // 2:
            return level
    return levels[0]
