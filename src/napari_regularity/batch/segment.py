"""The reading and segmenting of one image of a run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity import segment
from napari_regularity.batch.manifest import RECORDS, settings_fingerprint
from napari_regularity.batch.plan import BatchJob
from napari_regularity.exceptions import Kind, message_kind, suppress_warnings
from napari_regularity.files.annotations import read_annotation
from napari_regularity.files.channels import ChannelSelection, select_channels
from napari_regularity.files.image import ImageFile, drop_item
from napari_regularity.files.reading import ImageRef, load_if_small, read_image
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.files.writers.pyramid import Index
from napari_regularity.images.areas import pixel_areas
from napari_regularity.images.geometry import PixelSize, unit_in_meters
from napari_regularity.images.stacks import (
    check_linked_axes,
    find_named_axes,
    grid_spacing,
    resolve_saved_axes,
    to_image_axes,
    voxel_depth,
)
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.methods.registry import METHODS
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.progress import Cancelled, stage


@dataclass(frozen=True)
class BatchConfig:
    """The settings that apply to every image of a run."""

    settings: Mapping[str, Any]  # the keyword arguments of `segment`
    pixel_size: PixelSize | None = None  # in place of the files' own
    colors: Mapping[int, str] = field(default_factory=dict)
    channels: ChannelSelection = field(default_factory=ChannelSelection)
    needs_mask: bool = False
    link: tuple[str, ...] | None = None  # the names of the axes; None leaves it to the settings

    @property
    def has_classes(self) -> bool:
        """Whether a label means the same in every image."""
        return any(self.settings.get(name) is not None for name in ("classes", "thresholds"))

    @property
    def class_colors(self) -> dict[int, str]:
        """The colours of the saved classes, overridden by `colors`."""
        classes = self.settings.get("classes")
        return {**(classes.colours if classes else {}), **self.colors}

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the results."""
        return settings_fingerprint(
            self.settings,
            pixel_size=str(self.pixel_size or ""),
            colors=dict(self.colors),
            channels=astuple(self.channels) if self.channels else None,
            mask=self.needs_mask,
            link=None if self.link is None else "".join(self.link) or "none",
        )


@dataclass(frozen=True, eq=False)
class ResultArrays:
    """The attributes of a `Segmentation` that the writers use, without its working arrays."""

    labels: np.ndarray
    regularity: np.ndarray
    regions: Mapping[str, np.ndarray]
    plane_regions: Mapping[str, np.ndarray]
    volume_regions: Mapping[str, np.ndarray]
    smoothness: float
    scales: tuple[int, int]
    method: str
    actionable_warnings: tuple[str, ...]

    def tiles(self) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        """Yield the whole image as one tile."""
        yield (slice(None),) * self.labels.ndim, self.labels, self.regularity


@dataclass(frozen=True, eq=False)
class SegmentedImage:
    """An image with its result, and the mean confidence of its labelled pixels."""

    image: ImageFile
    result: Segmentation | ResultArrays
    confidence: float | None


def parse_pixel_size(given: str | tuple[float, str] | None) -> PixelSize | None:
    """Parse a pixel size that the user gave, which must have a unit of length."""
    if not given:
        return None
    size = PixelSize.of(given if isinstance(given, str) else "{} {}".format(*given))
    if not unit_in_meters(size.unit):
        raise ValueError(
            f'The pixel size {size} needs a unit of length, as in "0.65 um": Å, nm, um, mm, cm, m, '
            "km, in or ft."
        )
    return size


def open_job(job: BatchJob, config: BatchConfig) -> ImageFile:
    """Open a job's image lazily, with the pixels outside its mask hidden."""
    if config.needs_mask and job.mask is None:
        stem = job.ref.stem
        raise ValueError(f"No mask has its name. Call one {stem} or {stem}_mask, with any suffix.")
    image = open_image_ref(job.ref, config)
    return image.masked(read_annotation(job.mask, image).values != 0) if job.mask else image


def open_image_ref(ref: ImageRef, config: BatchConfig) -> ImageFile:
    """Open an image lazily, with the run's channels and pixel size."""
    image = read_image(ref, lazy=True, channel_axis=config.settings.get("channel_axis"))
    image = select_channels(image, config.channels)
    place, size = image.grid.georeference, config.pixel_size
    if size and place and place.crs and place.transform:
        note = "Its place on the map gives its pixel size, so the one that was given is not used."
        image = replace(image, notes=(*image.notes, note))
    elif size and size.unit:
        notes = tuple(
            note for note in image.notes if message_kind(note) is not Kind.PIXEL_SIZE_UNKNOWN
        )
        image = replace(image, grid=image.grid.with_pixel_size(size.value, size.unit), notes=notes)
    return image


def image_arguments(image: ImageFile, channel: int | None) -> dict[str, Any]:
    """Return the arguments of `segment` that describe an image file."""
    data, axis = image.data, image.channel_axis
    if axis is not None and data.shape[axis] == 4:
        # The file has said that none is alpha. In the last place, the fourth could pass for it.
        data, axis = data.transpose(axis, *drop_item(range(data.ndim), axis)), 0
    areas = pixel_areas(image.grid, image.shape)
    return {
        "image": data,
        "mask": image.mask(channel),
        "channel_axis": axis,
        "pixel_size": areas and f"{math.sqrt(areas.mean):.6g} {areas.unit}",
        "channel_names": image.channel_names or None,
    }


def parse_link(text: str | None) -> tuple[str, ...] | None:
    """Parse the names of axes to link from text such as ``"z"``, ``"t,z"`` or ``"none"``."""
    if text is None or text.lower() == "none":
        return None if text is None else ()
    names = tuple(sorted(set(text.lower()) - set(", ")))
    if not names or not set(names) <= {"t", "z"}:
        raise ValueError(f"The axes to link are z, t, t,z or none, not {text!r}.")
    return names


def _link_arguments(
    image: ImageFile, config: BatchConfig, channel_axis: int | None
) -> dict[str, object]:
    """Return `linked_axes` and `spacing`. The file's spacing overrides that of the settings."""
    classes, grid = config.settings.get("classes"), image.grid
    saved = {
        **(settings_to_arguments(classes.fitted.settings) if classes else {}),
        **config.settings,
    }
    if config.link is None:
        numbers = check_linked_axes(saved.get("linked_axes")) or ()
        axes = resolve_saved_axes(numbers, channel_axis, len(grid.axes)) if numbers else ()
    else:
        axes = find_named_axes(config.link, grid) if len(grid.axes) > 2 else ()
    spacing = saved.get("spacing")
    if voxel_depth(grid) or spacing is None or len(spacing) != len(grid.axes):
        spacing = grid_spacing(grid)
    return {"linked_axes": to_image_axes(axes, channel_axis), "spacing": spacing if axes else None}


def segment_image(image: ImageFile, config: BatchConfig) -> SegmentedImage:
    """Segment an image with the run's settings. The result of a large image is lazy."""
    image = load_if_small(image)
    arguments = image_arguments(image, config.settings.get("channel"))
    arguments |= _link_arguments(image, config, arguments["channel_axis"])
    if config.link and len(image.shape) == 2:
        image = replace(image, notes=(*image.notes, "It is one plane, so nothing was linked."))
    with suppress_warnings():  # Each image's warnings are reported with its name.
        result = segment(**{**config.settings, **arguments})
    return SegmentedImage(image, result, _mean_confidence(result))


def _mean_confidence(result: Segmentation) -> float | None:
    """Average the confidence. A large image's samples stand for it, which saves a second pass."""
    pieces = result.assembly.samples
    count = sum(np.count_nonzero(piece.labels) for piece in pieces)
    total = sum(float(piece.confidence.sum()) for piece in pieces)  # it is 0 without a label
    return round(total / int(count), 4) if count else None


def is_automatic_method(settings: Mapping[str, object]) -> bool:
    """Return whether the settings name a method that chooses among the others."""
    method = METHODS.get(str(settings.get("method")))
    return bool(method and method.chooses)


def fit_shared_classes(
    config: BatchConfig, jobs: Sequence[BatchJob], out: Path
) -> tuple[BatchConfig, list[str]]:
    """Add the classes of the first image that gives any to `config`, and return notes on them.

    They are kept in the output folder, for a run that goes on and for images that are added.
    """
    if config.has_classes or not is_automatic_method(config.settings):
        return config, []
    path = out / RECORDS / f"{config.fingerprint[:16]}.classes"
    notes = []
    if not (path.exists() and any(job.is_finished for job in jobs)):
        if (first := _first_result(config, jobs)) is None:
            return config, []
        title, result = first
        save_settings(path, result)
        notes = [
            " ".join(
                [
                    f"The classes of {title} serve all images.",
                    result.reason,
                    *result.actionable_warnings,
                ]
            )
        ]
    given = {key: value for key, value in config.settings.items() if key == "channel_axis"}
    return replace(config, settings=load_settings(path) | given), notes


def _first_result(config: BatchConfig, jobs: Sequence[BatchJob]) -> tuple[str, Segmentation] | None:
    for job in jobs:
        try:
            with stage(0.0, 0.0):
                result = segment_image(open_job(job, config), config).result
        except Cancelled:
            raise
        except Exception:  # the run will say what is wrong with it
            continue
        assert isinstance(result, Segmentation)
        return job.ref.title, result
    return None
