"""An image as read from a file, and the limits that hold for every reader."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_regularity.estimation.survey import WHOLE_PIXELS
from napari_regularity.exceptions import install_hint
from napari_regularity.images.geometry import Axis, Grid
from napari_regularity.images.source import Array

Format = Literal[
    "tiff", "imagej", "ome-tiff", "geotiff", "ome-zarr", "picture", "array", "instrument"
]
Item = TypeVar("Item")
Move = Callable[[np.ndarray], np.ndarray]  # rearranges an array in the shape of a result

MAX_PIXELS_PER_PLANE = 2**36
MAX_VALUES = 2**40
MAX_PLANES = 2**20
MAX_BYTES_AT_ONCE = 2**30


class UnreadableImageError(ValueError):
    """A file that is cut short, too large, of an unknown kind, or that needs an extra."""


class AmbiguousLabelsError(ValueError):
    """A file holds several things that could be the labels. `choices` has a path for each."""

    def __init__(self, message: str, choices: Sequence[Path] = ()) -> None:
        super().__init__(message)
        self.choices = list(choices)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """The pixels of an image, with the metadata that its file states.

    Planes are along the last two axes but the channels'. Alpha is never among the channels: it has
    become `visible`.
    """

    path: Path
    format: Format
    levels: tuple[Array, ...]  # finest first
    grid: Grid
    channel_axis: int | None = None
    rgb: bool = False
    visible: Array | None = None  # false where alpha, a mask band or a data bar hides the pixel
    nodata: float | None = None  # a value that marks missing pixels
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    ome: dict[str, Any] = field(default_factory=dict)  # the attributes of an OME-Zarr image
    channel_names: tuple[str, ...] = ()  # one for each channel, or none if the file names none
    position: str = ""  # which of several images in a file, or in a set of files, this is
    palette: np.ndarray | None = None  # (n, 3): the colours that the stored numbers stand for
    class_names: Mapping[int, str] = field(default_factory=dict)  # of a file of labels
    stored_order: tuple[int, ...] | None = None  # each axis's place in the file, if they differ
    times: tuple[float, ...] = ()  # of each frame along t, in seconds since the first, if stated
    affine: np.ndarray | None = None  # of a medical volume: from (z, y, x, 1) to RAS millimetres
    orientation: int = 1  # EXIF's code for how to turn the stored pixels upright
    is_result: bool = False  # this package wrote it
    moves: tuple[Move, ...] = ()  # from the pixels that projects of version 1 were painted on
    has_new_values: bool = False  # other ones than the classes of such projects were learned on
    with_alpha: "ImageFile | None" = None  # the same image before a channel was taken for alpha

    @property
    def data(self) -> Array:
        """The pixels at full resolution."""
        return self.levels[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result, which is that of `data` less its channel axis."""
        return drop_item(self.data.shape, self.channel_axis)

    @property
    def n_channels(self) -> int:
        """The number of channels, which is 1 for a grey image."""
        return 1 if self.channel_axis is None else int(self.data.shape[self.channel_axis])

    def mask(self, channel: int | None = None) -> Array | None:
        """Return where pixels are visible and hold data in `channel`, or in all channels.

        None means that all pixels do.
        """
        if self.nodata is None:
            return self.visible
        valid: Any = _data_mask(self.data, self.nodata)
        if self.channel_axis is not None:
            if channel is not None and 0 <= channel < self.n_channels:
                valid = np.take(valid, [channel], self.channel_axis)
            valid = valid.all(self.channel_axis)
        return valid if self.visible is None else valid & self.visible

    def masked(self, visible: Array, *notes: str) -> "ImageFile":
        """Return the image with all pixels outside `visible` hidden too, and with these notes."""
        if self.visible is not None:
            visible = self.visible & visible
        return replace(self, visible=visible, notes=(*self.notes, *notes))

    def with_nodata(self, nodata: float | None) -> "ImageFile":
        """Return the image with the nodata value that its file states."""
        # NaN is missing anyway, and a mask for it would read the file a second time.
        return replace(self, nodata=None if nodata is None or math.isnan(nodata) else nodata)

    def with_nan(self) -> "ImageFile":
        """Return the image in floating point, with NaN in place of its nodata value."""
        dtype = np.result_type(self.data.dtype, np.float32)
        if self.nodata is None:
            return replace(self, levels=tuple(level.astype(dtype) for level in self.levels))
        levels = (
            np.where(_data_mask(level, self.nodata), level.astype(dtype), dtype.type("nan"))
            for level in self.levels
        )
        return replace(self, levels=tuple(levels), nodata=math.nan)

    def rescaled(self, slope: ArrayLike, intercept: ArrayLike) -> "ImageFile":
        """Return the image with the values ``slope * stored + intercept``, and NaN for nodata.

        Each of the two is one number, or has one for each channel.
        """
        shape = [-1 if axis == self.channel_axis else 1 for axis in range(self.data.ndim)]
        gain, offset = (np.asarray(each, float).reshape(shape) for each in (slope, intercept))
        if (gain == 1).all() and (offset == 0).all():
            return self
        image = self.with_nan()
        # Beside a large offset, float32 would round neighbouring values to one.
        dtype = np.float64 if (abs(offset) > 2**18 * abs(gain)).any() else image.data.dtype
        levels = (level * gain.astype(dtype) + offset.astype(dtype) for level in image.levels)
        return replace(image, levels=tuple(levels), has_new_values=True)

    def with_times(self, seconds: ArrayLike) -> "ImageFile":
        """Return the image with these times of its frames, and their mean step as that of t.

        Times that do not rise, or are not one for each frame, are ignored.
        """
        axes, times = list(self.grid.axes), np.asarray(seconds, float).ravel()
        names = [axis.name for axis in axes]
        if "t" not in names or not 1 < len(times) == self.shape[names.index("t")]:
            return self
        if not (np.diff(times) > 0).all():
            return self
        times = (times - times[0]).round(6)
        axes[names.index("t")] = Axis.stated("t", f"{times[-1] / (len(times) - 1):.9g}", "s")
        return replace(self, grid=replace(self.grid, axes=tuple(axes)), times=tuple(times.tolist()))


def _data_mask(values: Array, nodata: float) -> Array:
    if isinstance(values, da.Array):
        return values.map_blocks(_is_data, nodata, dtype=bool)
    return _is_data(values, nodata)


def _is_data(values: np.ndarray, nodata: float) -> np.ndarray:
    """Compare with GDAL's tolerance, since files state a floating nodata in rounded decimals."""
    if math.isnan(nodata):
        return values == values
    if values.dtype.kind != "f":
        return values != nodata
    with np.errstate(over="ignore", invalid="ignore"):
        stated = values.dtype.type(nodata)
        if math.isfinite(nodata) and np.isinf(stated):
            stated = np.nextafter(stated, values.dtype.type(0))
        tolerance = 2 * np.finfo(np.float32).eps * np.abs(values + stated)
        return ~((values == stated) | (np.abs(values - stated) < tolerance))


@dataclass(frozen=True)
class ImageEntry:
    """One image that a reader has found in a file. Finding is quick; `describe` does the rest.

    Readers yield entries while their file is open, and `describe` works only until the next.
    """

    describe: Callable[[], ImageFile]
    position: str = ""
    files: tuple[Path, ...] = ()  # all that hold its pixels, if not only the one that was opened
    is_alone: bool = False  # those files hold no other image
    needs: tuple[Path, ...] = ()  # further files that it depends on


def import_optional(name: str, extra: str, kind: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise UnreadableImageError(f"{kind} needs {name}. {install_hint(extra)}") from None


def drop_item(items: Sequence[Item], position: int | None) -> tuple[Item, ...]:
    """Return the items without the one at `position`, or all of them if that is None."""
    return tuple(item for n, item in enumerate(items) if n != position)


def unique_names(names: Sequence[object]) -> list[str]:
    """Return distinct names for the images of one file, numbered where they need it.

    A single image gets an empty name.
    """
    texts = [str(name or "").strip() for name in names]
    if len(texts) == 1:
        return [""]
    if all(texts) and len(set(texts)) == len(texts):
        return texts
    return [f"{number} {text}".strip() for number, text in enumerate(texts, 1)]


def check_size(shape: Sequence[int], channel_axis: int | None = None) -> None:
    """Refuse a shape that no real image has, before anything is allocated for it."""
    shape = [int(length) for length in shape]
    pixels = drop_item(shape, channel_axis)
    claim = " × ".join(f"{length:,}" for length in shape)
    if len(pixels) < 2 or min(shape) < 1:
        raise UnreadableImageError(
            f"it holds {claim or 1} values, but an image has rows and columns."
        )
    for count, limit, what in (
        (math.prod(pixels[-2:]), MAX_PIXELS_PER_PLANE, "pixels in a plane"),
        (math.prod(pixels[:-2]), MAX_PLANES, "planes"),
        (math.prod(shape) // math.prod(pixels), MAX_PLANES, "channels"),
        (math.prod(shape), MAX_VALUES, "values"),
    ):
        if count > limit:
            raise UnreadableImageError(
                f"its header claims {claim} values, over the limit of {limit:,} {what}. "
                "If the size is real, split the image."
            )


def check_chunk_size(shape: Sequence[int], itemsize: int) -> None:
    """Refuse a picture, strip or chunk that would have to be decoded whole and is too large."""
    size = math.prod(map(int, shape)) * itemsize
    if size > MAX_BYTES_AT_ONCE:
        raise UnreadableImageError(
            f"its header claims {size / 2**30:,.1f} GiB in one piece, over the limit of 1 GiB. "
            "If the size is real, convert it to a tiled TIFF or to OME-Zarr."
        )


def check_file_length(path: Path, needed: int) -> None:
    """Refuse a file that has fewer bytes than its header calls for."""
    if path.stat().st_size < needed:
        raise truncated_error()


def truncated_error() -> UnreadableImageError:
    """Return the error for a file that ends too early."""
    return UnreadableImageError(
        "it is cut short, and holds less than its header claims. Copy or export it again."
    )


def is_large(shape: Sequence[int]) -> bool:
    """Return whether `segment` goes by tiles, so that the pixels need never be in memory."""
    return math.prod(shape) > WHOLE_PIXELS


def stack_axis_names(grid: Grid) -> list[str]:
    """Name the axes of a stack for formats that have no unnamed ones.

    From the last to the first, those become z, then t, then c, where these are still free.
    """
    names = [axis.name for axis in grid.axes[:-2]]
    spare = [name for name in "ctz" if name not in names]
    return [spare.pop() if name == "q" and spare else name for name in names[::-1]][::-1]
