"""Reading and segmenting of one image of a batch, in this process or on a cluster."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_regularity import segment
from napari_regularity.batch.manifest import RECORDS, settings_fingerprint
from napari_regularity.batch.plan import BatchJob
from napari_regularity.exceptions import Kind, message_kind, suppress_warnings
from napari_regularity.files.annotations import read_annotation
from napari_regularity.files.channels import ChannelSelection, select_channels
from napari_regularity.files.image import ImageFile, drop_item, is_large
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
from napari_regularity.progress import Cancelled, checkpoint, stage

if TYPE_CHECKING:
    from distributed import Client, Future

_MAX_AHEAD = 32  # results wait in the workers' memory until they are written
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class BatchConfig:
    """What is done to every image of a run."""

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
        classes = self.settings.get("classes")
        return {**(classes.colours if classes else {}), **self.colors}

    @cached_property
    def fingerprint(self) -> str:
        return settings_fingerprint(
            self.settings,
            pixel_size=str(self.pixel_size or ""),
            colors=dict(self.colors),
            channels=astuple(self.channels) if self.channels else None,
            mask=self.needs_mask,
            link=None if self.link is None else "".join(self.link) or "none",
        )


@dataclass(frozen=True, eq=False)
class _Finished:
    """What the writers use of a `Segmentation`, without its working arrays."""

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
        yield (slice(None),) * self.labels.ndim, self.labels, self.regularity


@dataclass(frozen=True, eq=False)
class SegmentedImage:
    image: ImageFile
    result: Segmentation | _Finished
    confidence: float | None


def parse_pixel_size(given: str | tuple[float, str] | None) -> PixelSize | None:
    """A pixel size that the user gave, which must have a unit of length."""
    if not given:
        return None
    size = PixelSize.of(given if isinstance(given, str) else "{} {}".format(*given))
    if not unit_in_meters(size.unit):
        raise ValueError(
            f'The pixel size {size} needs a unit of length, as in "0.65 um": Å, nm, um, mm, cm, m, '
            "km, in or ft."
        )
    return size


def open_image(job: BatchJob, config: BatchConfig) -> ImageFile:
    """Lazy, whatever its size, and with what lies outside its mask hidden."""
    if config.needs_mask and job.mask is None:
        stem = job.part.stem
        raise ValueError(f"No mask has its name. Call one {stem} or {stem}_mask, with any suffix.")
    image = open_part(job.part, config)
    return image.masked(read_annotation(job.mask, image).values != 0) if job.mask else image


def open_part(part: ImageRef, config: BatchConfig) -> ImageFile:
    image = read_image(part, lazy=True, channel_axis=config.settings.get("channel_axis"))
    image = select_channels(image, config.channels)
    place, size = image.grid.georeference, config.pixel_size
    if size and place and place.crs and place.transform:
        note = "Its place on the map gives its pixel size, so the one that was given is not used."
        image = replace(image, notes=(*image.notes, note))
    elif size and size.unit:
        notes = tuple(n for n in image.notes if message_kind(n) is not Kind.PIXEL_SIZE_UNKNOWN)
        image = replace(image, grid=image.grid.with_pixel_size(size.value, size.unit), notes=notes)
    return image


def image_arguments(image: ImageFile, channel: int | None) -> dict[str, Any]:
    """What `segment` is told of an image."""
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
    """From text such as ``"z"``, ``"t,z"`` or ``"none"``."""
    if text is None or text.lower() == "none":
        return None if text is None else ()
    names = tuple(sorted(set(text.lower()) - set(", ")))
    if not names or not set(names) <= {"t", "z"}:
        raise ValueError(f"The axes to link are z, t, t,z or none, not {text!r}.")
    return names


def _link_for(image: ImageFile, config: BatchConfig, channel_axis: int | None) -> dict[str, object]:
    """The file's own spacing, if it states one, goes before that of the settings."""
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
    image = load_if_small(image)
    own = image_arguments(image, config.settings.get("channel"))
    own |= _link_for(image, config, own["channel_axis"])
    if config.link and len(image.shape) == 2:
        image = replace(image, notes=(*image.notes, "It is one plane, so nothing was linked."))
    with suppress_warnings():  # each image's doubts are reported with its name
        result = segment(**{**config.settings, **own})
    return SegmentedImage(image, result, _mean_confidence(result))


def _mean_confidence(result: Segmentation) -> float | None:
    """Of a large image, over the samples that stand for it: all tiles would cost a second pass."""
    pieces = result.assembly.samples
    count = sum(np.count_nonzero(piece.labels) for piece in pieces)
    total = sum(float(piece.confidence.sum()) for piece in pieces)  # it is 0 without a label
    return round(total / int(count), 4) if count else None


class ClusterExecutor:
    """Segments whole small images on a client's workers, several at a time, in the order given."""

    def __init__(self, jobs: Sequence[BatchJob], config: BatchConfig, client: "Client") -> None:
        self._config, self._client = config, client
        self._waiting = deque(jobs)
        self._futures: dict[BatchJob, Future] = {}

    def __call__(self, job: BatchJob) -> SegmentedImage | None:
        """None for a large image, whose tiles go to the workers instead."""
        ahead = min(2 * sum(self._client.nthreads().values()) + 1, _MAX_AHEAD)
        while self._waiting and (len(self._futures) < ahead or job not in self._futures):
            coming = self._waiting.popleft()
            self._futures[coming] = self._client.submit(
                _segment_if_small, coming, self._config, pure=False
            )
        future = self._futures[job]
        while not future.done():
            checkpoint()
            with suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
        return self._futures.pop(job).result()

    def close(self) -> None:
        for future in self._futures.values():
            future.cancel()


def _segment_if_small(job: BatchJob, config: BatchConfig) -> SegmentedImage | None:
    if not job.part.path.exists():
        raise FileNotFoundError(
            f"A worker cannot see {job.part.path}. Mount the images at the same path everywhere."
        )
    image = open_image(job, config)
    if is_large(image.shape):  # a task that waited for its tiles could starve the cluster
        return None
    segmented = segment_image(image, config)
    kept = (getattr(segmented.result, kept.name) for kept in fields(_Finished))
    return replace(segmented, result=_Finished(*kept))


def is_automatic_method(settings: Mapping[str, object]) -> bool:
    method = METHODS.get(str(settings.get("method")))
    return bool(method and method.chooses)


def fit_shared_classes(
    config: BatchConfig, jobs: Sequence[BatchJob], out: Path
) -> tuple[BatchConfig, list[str]]:
    """With the classes of the first image that gives any, and notes on them.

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
                result = segment_image(open_image(job, config), config).result
        except Cancelled:
            raise
        except Exception:  # the run will say what is wrong with it
            continue
        assert isinstance(result, Segmentation)
        return job.part.title, result
    return None
