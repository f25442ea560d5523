"""The reader of label images, which finds the labels in a container and decodes their numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_regularity.files.image import AmbiguousLabelsError, ImageFile, drop_item
from napari_regularity.files.readers.gdal import read_category_names
from napari_regularity.files.readers.ome_zarr import label_stores
from napari_regularity.files.readers.registry import recognise
from napari_regularity.files.reading import ImageRef, list_images, load_if_small, read_label_file
from napari_regularity.images.geometry import Axis
from napari_regularity.images.source import Array, Window, load_array
from napari_regularity.measurement.assessment import colours_to_labels

_LABEL_WORDS = re.compile(
    r"(?<![a-z])(label|mask|seg(mentation)?|truth|gt|annotation|stroke|scribble)s?(?![a-z])"
)
# What programs call the images of a file when nobody has named them.
_NUMBERED = re.compile(r"(image|series|scene|pos(ition)?|[\W\d_])*")
_NO_CLASS = re.compile(r"unclassified|unlabell?ed|no ?data|none|ignore", re.IGNORECASE)
_PROBE = 64
_MAX_CLASSES_IN_PROBE = 16


def read_label_image(path: Path, position: str | None, like: ImageFile | None) -> ImageFile:
    """Read the labels in a file that belong to the image `like`, with one number for each pixel.

    `position` names one of several images, datasets or channels, or a dataset and then its channel.
    The result is `rgb` if its numbers stand for colours.
    """
    refs = list_images(path)
    if like and len(refs) > 1 and path.resolve() == like.path.resolve():
        refs = [ref for ref in refs if ref.position != like.position]
    positions, channel = [ref.position for ref in refs], position
    if position in positions:
        channel = None
    elif position and (parts := position.rpartition("/"))[0] in filter(None, positions):
        position, _, channel = parts
    ref = refs[_choose(path, positions, position, like)]
    file = read_label_file(ref, lazy=True)
    if file.format == "ome-zarr" and (stores := label_stores(file.path)):
        number = _choose(file.path / "labels", list(stores), position, None)
        file = replace(read_label_file([*stores.values()][number], lazy=True), path=path)
    elif like and file.format == "ome-zarr" and file.path == like.path:
        raise ValueError(f"{path.name} holds the image itself, and no labels.")
    file = load_if_small(_without_channels(file, channel, like))
    if like and _is_copy(file, like):
        raise ValueError(
            f"{ImageRef(path, ref.position).title} holds the image itself, and no labels. Export "
            "the labels on their own: from Fiji, with Edit > Selection > Create Mask."
        )
    names = {**read_category_names(path), **file.class_names}
    if _NO_CLASS.fullmatch(names.get(0, "")):
        del names[0]
    return replace(file, levels=(_restore_numbers(file),), class_names=names)


def _choose(path: Path, names: Sequence[str], wanted: str | None, like: ImageFile | None) -> int:
    """Return which of the things with these `names` holds the labels, or refuse if in doubt."""
    if len(names) == 1 or wanted in names:
        return names.index(wanted) if wanted in names else 0
    candidates = [name for name in names if _LABEL_WORDS.search(name.lower())] or list(names)
    if like and like.position and len(candidates) > 1:
        candidates = _at_position(candidates, like)
    elif like and like.position and _points_elsewhere(candidates[0], like):
        candidates = []
    if len(candidates) != 1 or wanted:
        file = next((each for each in path.parents if each.is_file()), None)
        home = file or (path.parent if path.name == "labels" else path)
        shown = path.relative_to(home.parent).as_posix()
        raise AmbiguousLabelsError(
            f"{shown} holds {', '.join(names[:20])}{' and more' if names[20:] else ''}. Name "
            f"the one with this image's labels, as in {shown}/{(candidates or names)[-1]}.",
            [path / name for name in names],
        )
    return names.index(candidates[0])


def _words(name: str) -> list[str]:
    """Split a name into its words and numbers, less those that say that it holds labels."""
    return re.findall(r"[^\W_]+", _LABEL_WORDS.sub(" ", name.casefold()))


def _positions(image: ImageFile) -> list[str]:
    """Return the positions of the images in an image's file, but not those of labels."""
    positions = [ref.position for ref in list_images(image.path)]
    return [name for name in positions if not _LABEL_WORDS.search(name.lower())]


def _names_position(name: str, position: str) -> bool:
    """Return whether labels bear a position's name, or lie in its group of a container."""
    group = position.rpartition("/")[0]
    is_in_group = bool(group) and group in (name.rpartition("/")[0], "/".join(_words(name)))
    return is_in_group or _words(name) == _words(position)


def _points_elsewhere(name: str, image: ImageFile) -> bool:
    return not _names_position(name, image.position) and any(
        _names_position(name, position) for position in _positions(image)
    )


def _at_position(names: Sequence[str], image: ImageFile) -> list[str]:
    """Return the names that fit an image's position: by name, or by order if all are numbers."""
    positions = _positions(image)
    are_numbered = all(map(_is_numbered, names))
    if are_numbered and len(names) == len(positions) and image.position in positions:
        # One file may count from 0 and the other from 1.
        if all(map(_is_numbered, positions)):
            positions.sort(key=_numbers)
        return [sorted(names, key=_numbers)[positions.index(image.position)]]
    same = [name for name in names if _words(name) == _words(image.position)]
    # Two files that count to different ends may also count from different starts.
    if are_numbered and image.position not in names and "/" not in image.position:
        return []
    return same or [name for name in names if _names_position(name, image.position)]


def _is_numbered(name: str) -> bool:
    return bool(_numbers(name) and _NUMBERED.fullmatch(" ".join(_words(name))))


def _numbers(name: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", name)))


def _without_channels(file: ImageFile, wanted: str | None, like: ImageFile | None) -> ImageFile:
    """Turn channels into labels. They are planes, colours, or an image's own beside its labels."""
    whole = file.with_alpha or file
    if whole.channel_axis is None:
        return file
    axis, count, names = whole.channel_axis, whole.n_channels, whole.channel_names
    stack = [n for n in like.shape[:-2] if n > 1] if like else []
    # tifffile and GDAL tag three or four planes as colours by default, and scenes have only bands.
    planes = [n for n in (*whole.shape[:-2], count) if n > 1]
    fits = planes in (stack, [np.prod(stack)]) and whole.format != "picture"
    is_interleaved = file.rgb and axis == whole.data.ndim - 1 and whole.format != "geotiff"
    are_planes = fits and not (is_interleaved and _has_bright_colours(whole))
    if count > 1 and not are_planes:
        if file.channel_axis is None:  # grey with alpha
            return file
        if file.rgb:
            colours = np.moveaxis(file.data, file.channel_axis, -1)  # type: ignore[type-var]
            return _with_data(file, colours_to_labels(colours))
        if names:
            channel = _choose(file.path / file.position, names, wanted, None)
            return _with_data(whole, np.take(whole.data, channel, axis), channel)
    others = drop_item(range(whole.data.ndim), axis)
    data = whole.data.transpose(*others[:-2], axis, *others[-2:])
    *outer, down, across = whole.grid.axes
    grid = replace(whole.grid, axes=(*outer, Axis("q"), down, across))
    visible = (
        None
        if whole.visible is None
        else np.broadcast_to(whole.visible[..., None, :, :], data.shape)
    )
    return replace(whole, levels=(data,), channel_axis=None, grid=grid, rgb=False, visible=visible)


def _with_data(file: ImageFile, data: Array, channel: int | None = None) -> ImageFile:
    visible = file.mask(channel)
    return replace(file, levels=(data,), channel_axis=None, visible=visible, nodata=None)


def _has_bright_colours(file: ImageFile) -> bool:
    return bool(load_array(file.data[..., :3].max()) >= 128)


def _is_copy(file: ImageFile, image: ImageFile) -> bool:
    """Return whether the labels have the grey levels of the image, in the middle of a plane."""
    if file.shape != image.shape or image.n_channels > 1:
        return False
    plane = tuple(n // 2 for n in image.shape[:-2])
    window: Window = (*plane, *(slice(n // 2, n // 2 + _PROBE) for n in image.shape[-2:]))
    labels = load_array(file.data[window])
    if len(np.unique(labels)) <= _MAX_CLASSES_IN_PROBE:
        return False
    return np.array_equal(labels, load_array(image.data.reshape(image.shape)[window]))


def _restore_numbers(file: ImageFile) -> Array:
    """Undo the errors of a lossy JPEG, or of a stored scale."""
    values = file.data
    if values.dtype.kind == "f":
        rounded = np.rint(values)
        with np.errstate(invalid="ignore"):
            return np.where((np.abs(values - rounded) < 1e-3) & (rounded != 0), rounded, values)
    reader = recognise(file.path) if file.format == "picture" else None
    if not (reader and reader.name == "JPEG" and (top := int(load_array(values.max())))):
        return values
    if top > 255 or top < 128 or np.mean(np.abs(load_array(values) - top / 2) < top / 4) > 0.05:
        raise ValueError(
            f"{file.path.name} is a JPEG, whose compression changes the numbers of labels. Save "
            "them as PNG or TIFF."
        )
    return (values > top / 2).astype(np.uint8) * np.uint8(255)  # a mask of black and white
