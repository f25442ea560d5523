"""The jobs of a check by points: drawing the points on maps, and cutting out what lies at one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_regularity.batch.points import open_results
from napari_regularity.files.image import ImageFile
from napari_regularity.files.matching import find_source, take_fingerprint
from napari_regularity.files.project import CheckedImage, ProjectImage
from napari_regularity.files.reading import ImageRef, read_image
from napari_regularity.files.writers.overlay import channel_colours, mix_channels
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array, load_array
from napari_regularity.legend import Legend
from napari_regularity.measurement.points import PointCounter, common_pixel_sizes, sample_points
from napari_regularity.progress import checkpoint, stage
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.selection import Selection, as_dask

REACH = 256  # pixels from a point to the edge of its cutout

_ENOUGH = 1000  # points on labelled pixels
_MAX_DRAWN = 2**18


@dataclass(frozen=True, eq=False)
class Survey:
    """Random points on some images, with what it takes to estimate shares from their answers.

    The points are drawn on all pixels at full resolution, and only those that have a label are
    asked about. So they stay where they are when a model, a mask or a level changes.
    """

    points: np.ndarray  # each is an image's number and a pixel, padded in front with zeros
    counter: PointCounter
    maps: Sequence[Array]
    images: Sequence[CheckedImage]
    area_unit: str
    # The rest belongs to a folder run.
    refs: Sequence[ImageRef] = ()
    sources: Sequence[ProjectImage] = ()
    legend: Legend = field(default_factory=Legend)

    def place(self, number: int) -> tuple[int, tuple[int, ...]]:
        """Return the image of a point, and its pixel in that image."""
        image, *pixel = self.points[number].tolist()
        return image, tuple(pixel[-self.maps[image].ndim :])


def survey_outcome(outcome: Outcome, grid: Grid, file: str, pixels: Selection) -> Iterator[Survey]:
    """Yield the points of one result, whose planes may be turned and whose level may be coarse.

    `pixels` is its image as it is stored.
    """
    selection, labels = outcome.request.selection, outcome.stored_labels
    columns = [0, *(1 + pixels.axes.index(axis) for axis in selection.axes)]
    factors = np.array([1, *selection.factors[selection.axes]])
    fingerprint = take_fingerprint(pixels.read(lazy=pixels.is_large), pixels.array_channel_axis)
    image = CheckedImage(file, pixels.shape, fingerprint)
    yield _draw([labels], [grid], [image], lambda points: (points[:, columns] + 0.5) // factors)


def survey_folder(folder: Path, listed: Sequence[ProjectImage]) -> Iterator[Survey]:
    """Yield the points of all results of a folder run, whose images must be among the `listed`."""
    results, sources, images = open_results(folder), [], []
    by_file = [({path.resolve() for path in each.paths}, each) for each in listed]
    for ref, labels in results.labels.items():
        checkpoint()
        path = ref.path.resolve()
        same = [each for paths, each in by_file if path in paths]
        if not (same := [each for each in same if each.position == ref.position] or same):
            raise ValueError(
                f"{folder} holds results of {ref.title}, which is not among the study's images. "
                "Click Run all… first."
            )
        file = _open(same[0], labels.shape)
        fingerprint = take_fingerprint(file.data, file.channel_axis, file.mask())
        sources.append(same[0])
        images.append(CheckedImage(ref.title, file.shape, fingerprint))
    maps, grids = zip(*((file.data, file.grid) for file in results.labels.values()), strict=True)
    survey = _draw(maps, grids, images, np.asarray, results.unit)
    yield replace(survey, refs=list(results.labels), sources=sources, legend=results.legend)


def _open(image: ProjectImage, shape: tuple[int, ...]) -> ImageFile:
    file = read_image(find_source(image), lazy=True, channel_axis=image.channel_axis)
    if file.shape != shape:
        raise ValueError(f"{file.path.name} has changed since it was labelled. Click Run all….")
    return file


def _draw(
    maps: Sequence[Array],
    grids: Sequence[Grid],
    images: Sequence[CheckedImage],
    to_maps: Callable[[np.ndarray], np.ndarray],
    unit: str = "",
) -> Survey:
    shapes = [image.shape for image in images]
    sized = [(grid, each.shape) for grid, each in zip(grids, maps, strict=True)]
    sizes, unit = common_pixel_sizes(sized, unit)
    if unit == "pixel":  # of the image, not of a coarser map
        sizes = [math.prod(shape) / each.size for shape, each in zip(shapes, maps, strict=True)]
    blanks = [np.broadcast_to(np.uint8(1), shape) for shape in shapes]
    count, most = 2 * _ENOUGH, min(sum(map(math.prod, shapes)), _MAX_DRAWN)
    while True:
        with stage(0, 0.1):
            points = sample_points(blanks, min(count, most))
        with stage(0.1, 1):
            counter = PointCounter(list(maps), to_maps(points), sizes)
        if len(counter.labelled) >= _ENOUGH or count >= most:
            return Survey(points, counter, maps, images, unit)
        count *= 2 * _ENOUGH // max(len(counter.labelled), 1)


def cut_out(
    image: ProjectImage, labels: Array, pixel: tuple[int, ...], colours: Sequence[int]
) -> np.ndarray:
    """Return a square RGB picture of an image's file, whose middle is this pixel.

    `colours` are the channels to show as red, green and blue, if not the default ones.
    """
    file = _open(image, labels.shape)
    window: Any = (*pixel[:-2], *(slice(max(0, n - REACH), n + REACH + 1) for n in pixel[-2:]))
    axis = file.channel_axis
    channels = (
        as_dask(file.data)[None] if axis is None else da.moveaxis(as_dask(file.data), axis, 0)
    )
    names = file.channel_names or [""] * file.n_channels
    shown = colours if max(colours, default=0) < len(names) else ()
    (picture,) = mix_channels(
        np.asarray(load_array(channels[(slice(None), *window)]))[None],
        load_array(labels[window])[None] > 0,
        None if file.rgb and not shown else channel_colours(names, shown),
    )
    square = np.zeros((2 * REACH + 1, 2 * REACH + 1, 3), np.uint8)
    top, left = (max(0, REACH - n) for n in pixel[-2:])
    square[top : top + picture.shape[0], left : left + picture.shape[1]] = picture
    return square
