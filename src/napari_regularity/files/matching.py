"""Whether what a project holds of an image was painted on that image, as it is read now."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.files.image import ImageFile, Move, drop_item, is_large
from napari_regularity.files.project import CheckedImage, PackedLabels, Painting, ProjectImage
from napari_regularity.files.reading import ImageRef, list_images, read_image
from napari_regularity.images.source import Array, load_array

_WINDOW = 256  # pixels along a side, which is all that is read of a large image in one place
_PROBES = 16  # along a side
_TOLERANCE = 0.02  # the share of probes that rounding may turn


def take_fingerprint(data: Array, channel_axis: int | None, valid: Array | None = None) -> str:
    """Return where an image rises (+), falls (-), is level (0) or is missing (?) between probes.

    It is the same in another format, type, gain or order of channels, and beside an alpha channel.
    """
    channel_axis = channel_axis and channel_axis % data.ndim
    shape, marks = drop_item(data.shape, channel_axis), list[str]()
    for quarter in (1, 2, 3):
        plane = np.unravel_index(math.prod(shape[:-2]) * quarter // 4, shape[:-2] or 1)
        index: list[int | slice] = [int(n) for n in plane[: len(shape) - 2]]
        for length in shape[-2:]:
            span = min(length, _WINDOW) if is_large(shape) else length
            start, step = (length - span) * quarter // 4, max(1, span // _PROBES)
            index.append(slice(start + step * quarter // 4, start + span, step))
        is_valid = True if valid is None else load_array(valid[tuple(index)])
        if channel_axis is not None:
            index.insert(channel_axis, slice(None))
        values = np.ma.filled(load_array(data[tuple(index)]).astype(float), np.nan)
        if channel_axis is None:
            values = values[None]
        else:
            before = sum(isinstance(each, slice) for each in index[:channel_axis])
            values = np.moveaxis(values, before, 0)
        values = np.where(is_valid & np.isfinite(values), values, np.nan)[:, :_PROBES, :_PROBES]
        rises = np.sign(np.diff(values)).sum(axis=0).ravel()
        marks += np.select([rises > 0, rises < 0, rises == 0], ["+", "-", "0"], "?").tolist()
    return "".join(marks)


def _is_same(first: str, second: str) -> bool:
    pairs = [(a, b) for a, b in zip(first, second, strict=False) if "?" not in a + b]
    telling = [a != b for a, b in pairs if a + b != "00"]
    return len(first) == len(second) and sum(telling) <= _TOLERANCE * len(telling)


def match_checked(image: CheckedImage, known: Iterable[CheckedImage]) -> CheckedImage:
    """Return the one of `known` that is this image, or else the image itself."""
    alike = (each for each in known if (each.file, each.shape) == (image.file, image.shape))
    return next((each for each in alike if _is_same(each.fingerprint, image.fingerprint)), image)


def find_source(image: ProjectImage) -> ImageRef:
    """Return which of the images in its files a project's image is."""
    parts = list_images(image.paths)
    return next((part for part in parts if part.position == image.position), parts[0])


def match_paintings(image: ProjectImage, shape: tuple[int, ...], fingerprint: str) -> ProjectImage:
    """Return the image with the strokes and mask of these pixels, and any others held back.

    So what was held back counts again once its own image has returned.
    """
    paintings, own = image.paintings, Painting(shape, fingerprint)
    for painting in paintings:
        if painting.fingerprint:
            matching = painting if _is_same(painting.fingerprint, fingerprint) else None
        else:
            matching = _migrate(painting, shape, file.moves if (file := _open(image)) else ())
        if matching and matching.fits(shape):
            paintings.remove(painting)
            own = matching
            break
    return replace(
        image,
        shape=shape,
        fingerprint=fingerprint,
        scribbles=own.scribbles,
        mask=own.mask,
        held=tuple(paintings),
    )


def match_files(image: ProjectImage, channel_axis: int | None = None) -> ProjectImage:
    """Do what `match_paintings` does, for what the image's files hold now."""
    if not (image.paintings and image.paths):
        return image
    axis = channel_axis if image.channel_axis is None else image.channel_axis
    try:
        file = read_image(find_source(image), lazy=True, channel_axis=axis)
        fingerprint = take_fingerprint(file.data, file.channel_axis, file.mask())
    except Exception:  # whoever reads it will say what is wrong
        return image
    if image.joins and file.shape != image.shape:  # the viewer has joined them on another grid
        return image
    return match_paintings(image, file.shape, fingerprint)


def describe_held(image: ProjectImage) -> str:
    """Return a warning if anything that was painted on an image is held back, or else ""."""
    if not image.held:
        return ""
    name, painting = image.paths[0].name if image.paths else image.name, image.held[0]
    what = "strokes" if painting.scribbles else "mask"
    what += " and mask" if painting.scribbles and painting.mask else ""
    cause = "is not the image that was painted"
    if painting.shape != image.shape:
        cause = "had the shape {} when it was painted".format(" × ".join(map(str, painting.shape)))
    return f"{name} {cause}, so its {what} {'are' if painting.scribbles else 'is'} held back."


def describe_outdated(images: Sequence[ProjectImage]) -> str:
    """Return a warning if a project's classes were learned on files that are read otherwise now."""
    for image in (each for each in images if each.scribbles and not each.fingerprint):
        if (file := _open(image)) and (file.moves or file.has_new_values):
            return (
                f"{file.path.name} has other axes or values than when the project's classes were "
                "learned. Learn them again from the strokes, in napari, and save the project."
            )
    return ""


def _open(image: ProjectImage) -> ImageFile | None:
    try:
        return read_image(find_source(image), lazy=True) if image.paths else None
    except (ValueError, OSError):  # it is missing, or another plugin reads it, then as now
        return None


def _migrate(painting: Painting, shape: tuple[int, ...], moves: Sequence[Move]) -> Painting | None:
    """Move what version 1 stored to where its pixels are now, or return None if it cannot be."""
    if not moves and len(painting.shape) in (0, len(shape)):
        return painting

    def move(labels: np.ndarray) -> np.ndarray:
        labels = np.broadcast_to(labels, (*painting.shape[:-2], *labels.shape[-2:]))
        for each in moves:
            labels = each(labels)
        # It had one axis for all the dimensions of a stack.
        return labels.reshape(*shape[:-2], *labels.shape[-2:])

    try:
        if move(np.broadcast_to(False, painting.shape)).shape != shape:
            return None
        scribbles, mask = (
            packed and PackedLabels.of(move(packed.unpacked()))
            for packed in (painting.scribbles, painting.mask)
        )
    except (ValueError, IndexError):  # it was painted on other planes than the file has
        return None
    return Painting(shape, "", scribbles, mask)
