"""The reading and segmenting of one image of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity import segment
from napari_regularity.batch.manifest import settings_fingerprint
from napari_regularity.exceptions import Kind, message_kind, suppress_warnings
from napari_regularity.files.annotations import read_labels, split_path
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.channels import ChannelSelection, select_channels
from napari_regularity.files.image import ImageFile, is_large
from napari_regularity.files.project import PackedLabels, ProjectImage
from napari_regularity.files.reading import ImageRef, load_if_small, read_image
from napari_regularity.files.resampling import resample
from napari_regularity.files.writers.overlay import OverlayStyle
from napari_regularity.files.writers.pyramid import Index
from napari_regularity.images.geometry import SECONDS, Axis, PixelSize, parse_times, unit_in_meters
from napari_regularity.images.source import Array
from napari_regularity.images.stacks import (
    check_linked_axes,
    find_depth_axis,
    find_named_axes,
    find_time_axis,
    grid_spacing,
    resolve_saved_axes,
    stated_link,
    to_image_axes,
    voxel_depth,
)
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.result import Segmentation


@dataclass(frozen=True)
class ClassSet:
    """Classes that a run has learned for all its images that have the same channels."""

    number: int  # from 1
    classes: Classes
    warnings: tuple[str, ...]  # They hold for every image.


@dataclass(frozen=True)
class BatchConfig:
    """The settings of a run, or of one of its images."""

    settings: Mapping[str, Any]  # the keyword arguments of `segment`
    pixel_size: PixelSize | None = None  # in place of the files' own
    colors: Mapping[int, str] = field(default_factory=dict)
    channels: ChannelSelection = field(default_factory=ChannelSelection)
    needs_mask: bool = False
    link: tuple[str, ...] | None = None  # the names of the axes; None leaves it to the settings
    refit: bool = False  # Each image is fitted alone.
    times: str = ""  # the interval of frames or a list of their times, in place of the files' own
    z_step: PixelSize | None = None
    overlay: OverlayStyle = "outlines"
    probabilities: tuple[int, ...] = ()  # the labels of all classes, if their maps are written
    # The rest belongs to one image.
    mask_file: Path | None = None
    mask: PackedLabels | None = None
    scribbles: PackedLabels | None = None
    class_set: ClassSet | None = None
    table: Mapping[str, Any] = field(default_factory=dict)  # the arguments that all tables share

    @property
    def has_classes(self) -> bool:
        """Whether the settings fix the classes, so that nothing is learned."""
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
            refit=self.refit,
            times=self.times,
            z_step=str(self.z_step or ""),
            overlay=self.overlay,
        )

    def for_project_image(self, image: ProjectImage) -> "BatchConfig":
        """Return the settings of an image as a project holds it."""
        axis = {} if image.channel_axis is None else {"channel_axis": image.channel_axis}
        return replace(
            self,
            settings={**self.settings, **axis},
            pixel_size=parse_pixel_size(image.pixel_size) or self.pixel_size,
            channels=image.channels or self.channels,
            times=image.frame_interval or self.times,
            z_step=parse_pixel_size(image.z_step) or self.z_step,
            mask=image.mask,
            scribbles=image.scribbles if self.has_classes else None,
        )

    def describe_differences(self, other: "BatchConfig") -> bytes:
        """Serialize what one image's settings add to those of its run, for a digest."""
        names = "pixel_size", "channels", "times", "z_step", "mask", "scribbles"
        values = [getattr(self, n) for n in names if getattr(self, n) != getattr(other, n)]
        if self.mask_file and (part := split_path(self.mask_file)[1]):
            values.append(part)
        return repr(values).encode() if values else b""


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
    warnings: tuple[str, ...]
    actionable_warnings: tuple[str, ...]
    probabilities: np.ndarray | None = None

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
    """Parse a pixel size or a z step that the user gave, which must have a unit of length."""
    if not given:
        return None
    text = given if isinstance(given, str) else "{} {}".format(*given)
    size = PixelSize.of(text.replace(",", "."))
    if not unit_in_meters(size.unit):
        raise ValueError(
            f'The pixel size {size} needs a unit of length, as in "0.65 um": Å, nm, um, mm, cm, m, '
            "km, in or ft."
        )
    return size


def open_image(ref: ImageRef, config: BatchConfig) -> ImageFile:
    """Open an image lazily, with its channels, its scale and its mask."""
    if config.needs_mask and config.mask_file is None:
        stem = ref.stem
        raise ValueError(f"No mask has its name. Call one {stem} or {stem}_mask, with any suffix.")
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
    if config.z_step:
        image = _with_z_step(image, config.z_step)
    if config.times:
        image = _with_times(image, config.times)
    if config.mask_file:
        image = image.masked(read_labels(config.mask_file, like=image).mask)
    return image.masked(unpack_onto(config.mask, image) != 0) if config.mask else image


def unpack_onto(packed: PackedLabels, image: ImageFile) -> Array:
    """Return a project's strokes or mask in the image's shape, though their pixels be coarser."""
    values: Array = packed.unpacked()
    if values.shape[-2:] != image.shape[-2:]:
        down, across = np.divide(values.shape[-2:], image.shape[-2:])
        matrix = [[down, 0, (down - 1) / 2], [0, across, (across - 1) / 2], [0, 0, 1]]
        values = resample(values, matrix, image.shape[-2:], lazy=is_large(image.shape))
    return np.broadcast_to(values, image.shape)


def _with_z_step(image: ImageFile, step: PixelSize) -> ImageFile:
    """Give the planes of a stack a distance, which makes it a volume."""
    axes = list(image.grid.axes)
    if (axis := find_depth_axis(image.grid)) is None:
        note = "Its planes are frames, not slices, so the z step was not used."
        return replace(image, notes=(*image.notes, note)) if axes[2:] else image
    if not unit_in_meters(axes[-1].unit):
        raise ValueError("A z step needs a pixel size, which this file does not state. Give one.")
    axes[axis] = Axis("z", step.value, step.unit)
    return replace(image, grid=replace(image.grid, axes=tuple(axes)))


def _with_times(image: ImageFile, text: str) -> ImageFile:
    """Give the frames an interval or a list of times."""
    numbers, unit = parse_times(text)
    axes = list(image.grid.axes)
    if (axis := find_time_axis(image.grid)) is None:
        note = "Its planes are slices, not frames, so the times were not used."
        return replace(image, notes=(*image.notes, note)) if axes[2:] else image
    axes[axis] = Axis("t", numbers[0] if len(numbers) == 1 else 1.0, unit)
    image = replace(image, grid=replace(image.grid, axes=tuple(axes)), times=())
    if len(numbers) == 1:
        return image
    if len(numbers) != image.shape[axis]:
        raise ValueError(f"It has {image.shape[axis]} frames, but {len(numbers)} times were given.")
    return replace(image, times=tuple(number * SECONDS[unit] for number in numbers))


def parse_link(text: str | None) -> tuple[str, ...] | None:
    """Parse the names of axes to link from text such as ``"z"``, ``"t,z"`` or ``"none"``."""
    if text is None or text.lower() == "none":
        return None if text is None else ()
    names = tuple(sorted(set(text.lower()) - set(", ")))
    if not names or not set(names) <= {"t", "z"}:
        raise ValueError(f"The axes to link are z, t, t,z or none, not {text!r}.")
    return names


def link_arguments(image: ImageFile, config: BatchConfig) -> dict[str, Any]:
    """Return `linked_axes` and `spacing`: those asked for, else the settings', else the file's.

    The file's spacing overrides that of the settings.
    """
    classes, grid = config.settings.get("classes"), image.grid
    channel_axis = unpack_image(image).channel_axis
    saved: dict[str, Any] = settings_to_arguments(classes.fitted.settings) if classes else {}
    saved |= config.settings
    if config.link is not None:
        axes = find_named_axes(config.link, grid) if len(grid.axes) > 2 else ()
    elif (numbers := check_linked_axes(saved.get("linked_axes"))) is None:
        return stated_link(grid, channel_axis) or {"linked_axes": (), "spacing": None}
    else:
        axes = resolve_saved_axes(numbers, channel_axis, len(grid.axes)) if numbers else ()
    spacing = saved.get("spacing")
    if voxel_depth(grid) or spacing is None or len(spacing) != len(grid.axes):
        spacing = grid_spacing(grid)
    return {"linked_axes": to_image_axes(axes, channel_axis), "spacing": spacing if axes else None}


def segment_image(image: ImageFile, config: BatchConfig) -> SegmentedImage:
    """Segment an image with its settings. The result of a large image is lazy."""
    image = load_if_small(image)
    arguments = {"classes": config.class_set.classes} if config.class_set else {**config.settings}
    arguments |= {"channel_axis": None, **link_arguments(image, config), **config.table}
    if config.scribbles:
        arguments["scribbles"] = unpack_onto(config.scribbles, image)
    with suppress_warnings():  # Each image's warnings are reported with its name.
        result = segment(image, **arguments)
    return SegmentedImage(image, result, _mean_confidence(result))


def _mean_confidence(result: Segmentation) -> float | None:
    """Average the confidence. A large image's samples stand for it, which saves a second pass."""
    pieces = result.assembly.samples
    count = sum(np.count_nonzero(piece.labels) for piece in pieces)
    total = sum(float(piece.confidence.sum()) for piece in pieces)  # it is 0 without a label
    return round(total / int(count), 4) if count else None
