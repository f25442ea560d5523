"""The conversion of what was read from files into the arguments that the computations take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from napari_regularity.exceptions import emit_warnings
from napari_regularity.files.annotations import Annotation, join_classes
from napari_regularity.files.image import ImageFile, drop_item
from napari_regularity.images.areas import PixelAreas, pixel_areas
from napari_regularity.images.source import ImageLike, broadcast_to_image
from napari_regularity.images.stacks import grid_spacing, voxel_depth
from napari_regularity.legend import Legend
from napari_regularity.pipeline.classes import Classes, FittedClasses


class ImageArguments(NamedTuple):
    """An array and what is known about it, in the order of the arguments of `Pipeline`."""

    image: ImageLike
    mask: ImageLike | None
    channel_axis: int | None
    pixel_size: str | float | None
    channel_names: Sequence[str] | None


def unpack_image(
    image: ImageLike | ImageFile,
    mask: ImageLike | Annotation | None = None,
    channel_axis: int | None = None,
    pixel_size: str | float | None = None,
    channel_names: Sequence[str] | None = None,
    *,
    channel: int | None = None,
) -> ImageArguments:
    """Return these arguments as plain arrays, completed by what an image's file states.

    A pixel size or channel names that are given go before the file's. A `mask` narrows the pixels
    that the file counts as present in `channel`, or in all channels.
    """
    if isinstance(mask, Annotation):
        mask = mask.mask
    if not isinstance(image, ImageFile):
        return ImageArguments(image, mask, channel_axis, pixel_size, channel_names)
    data, axis = image.data, image.channel_axis
    if channel_axis is not None and (axis is None or channel_axis not in (axis, axis - data.ndim)):
        raise ValueError(
            f"{image.path.name} was not read with its channels along axis {channel_axis}. Give "
            "channel_axis to read_image."
        )
    if axis == data.ndim - 1 and image.n_channels == 4:
        # The reader has found that none is alpha. In the last place, the fourth could pass for it.
        others = drop_item(range(data.ndim), axis)
        data, axis = data.transpose(*others[:-2], -1, *others[-2:]), data.ndim - 3
    if mask is not None:
        values = broadcast_to_image("mask", mask, image.shape)
        fill = da.ma.filled if isinstance(values, da.Array) else np.ma.filled
        image = image.masked(fill((values != 0) & (values == values), False))  # NaN is outside
    if pixel_size is None and (areas := pixel_areas(image.grid, image.shape)):
        pixel_size = f"{math.sqrt(areas.mean):.6g} {areas.unit}"
    if channel_names is None:
        channel_names = image.channel_names or None
    return ImageArguments(data, image.mask(channel), axis, pixel_size, channel_names)


def unpack_scribbles(
    scribbles: Sequence[ImageLike | Annotation | None], earlier: FittedClasses | None = None
) -> tuple[list[ImageLike | None], Legend]:
    """Return the scribbles of several images as arrays, and the legend that their files state.

    Files that name their classes are joined by name, with each other and with `earlier` classes.
    """
    known = earlier.legend.for_labels(earlier.all_labels) if earlier else Legend()
    files = [each.as_scribbles() for each in scribbles if isinstance(each, Annotation)]
    joined, legend = join_classes(files, known.names), Legend()
    for annotation in joined:
        legend = annotation.legend.updated(legend.names, legend.colours)
    emit_warnings(dict.fromkeys(note for annotation in joined for note in annotation.notes))
    arrays = (annotation.data for annotation in joined)
    unpacked = [next(arrays) if isinstance(each, Annotation) else each for each in scribbles]
    return unpacked, legend.updated(known.custom_names, known.colours)


def name_classes(classes: Classes, legend: Legend) -> Classes:
    """Give classes the names and colours that the files of their scribbles state."""
    stated = legend.for_labels(classes.names)
    if not (stated.custom_names or stated.colours):
        return classes
    return classes.renamed(stated.custom_names).recoloured(stated.colours)


def measuring_scale(image: ImageFile) -> tuple[list[float], PixelAreas | None]:
    """Return the `spacing` of `measure`, and the areas on the ground if the image is on a map."""
    grid = image.grid
    *stack, down, across = grid_spacing(grid)
    steps = [1.0] * len(stack)
    if depth := voxel_depth(grid):
        steps[-1] = depth
    return [*steps, down, across], pixel_areas(grid, image.shape) if grid.georeference else None
