"""A figure of the labels over their image, with a legend and a scale bar, as a PNG."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import distribution
from typing import Literal

import imagecodecs
import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from napari_regularity import checks
from napari_regularity.compiled import kernel
from napari_regularity.files.atomic import PathLike, atomic_write
from napari_regularity.files.channels import find_channels
from napari_regularity.files.image import drop_item
from napari_regularity.files.writers.pyramid import Level
from napari_regularity.files.writers.table import printable
from napari_regularity.images.areas import pixel_sides
from napari_regularity.images.geometry import Grid, unit_in_meters, unit_symbol
from napari_regularity.legend import Legend

OverlayStyle = Literal["outlines", "fill"]

_SIDE = 2048
# By name, then as Sentinel-2 and Landsat 8 number their bands.
_TRUE_COLOURS = ("red", "green", "blue"), ("B04", "B03", "B02"), ("B4", "B3", "B2")
_BAR_UNITS = ("kilometer", "meter", "millimeter", "micrometer", "nanometer")
_MAX_PLANES = 16
_MIN_WIDTH = 256  # of the figure, so that the legend can be read
_FILL_OPACITY = 0.35
_GAP = 4
_SMALL = 2**20  # bytes
_SAMPLES = 2**14  # that set the contrast


def write_overlay(
    path: PathLike,
    image: "Level | Sequence[Level]",
    labels: "Level | Sequence[Level]",
    *,
    channel_axis: int | None = None,
    colours: Sequence[str] | None = None,
    legend: Legend | None = None,
    grid: Grid | None = None,
    style: OverlayStyle = "outlines",
) -> None:
    """Draw the classes over the image, at most 2048 pixels a side, above a legend and a scale bar.

    `image` and `labels` may each be the levels of a pyramid, the finest first. If `image` has one
    axis more, that is `channel_axis`, or the last. `colours` is as for `mix_channels`. `grid` is
    that of the finest labels; without a pixel size, the bar counts pixels. A stack gives a sheet of
    up to 16 evenly spaced planes. Dask and Zarr arrays serve too, and are not loaded whole.
    """
    checks.check_choice("style", style, ("outlines", "fill"))
    images, label_levels = (v if isinstance(v, Sequence) else [v] for v in (image, labels))
    image, labels = images[0], label_levels[0]
    if image.ndim - labels.ndim not in (0, 1) or labels.ndim < 2:
        raise ValueError(
            f"Labels of shape {labels.shape} do not belong to an image of shape {image.shape}."
        )
    if image.ndim > labels.ndim:
        channel_axis = (-1 if channel_axis is None else channel_axis) % image.ndim
    else:
        channel_axis = None
    _, across, unit = pixel_sides(grid or Grid.plain(labels.ndim), labels.shape)
    across *= labels.shape[-1]
    image, labels = _pick_level(images, channel_axis), _pick_level(label_levels, None)
    across /= labels.shape[-1]
    legend, stack = legend or Legend(), labels.shape[:-2]
    count = min(math.prod(stack), _MAX_PLANES)
    side = (_SIDE + _GAP) // math.ceil(math.sqrt(count)) - _GAP
    numbers = np.linspace(0, math.prod(stack) - 1, count).round().astype(int)
    planes = [tuple(map(int, np.unravel_index(n, stack))) if stack else () for n in numbers]
    maps = np.concatenate([_thumbnail(labels, plane, side, None) for plane in planes])
    pixels = np.stack([_thumbnail(image, plane, side, channel_axis) for plane in planes])
    for axis in (-2, -1):
        if (length := maps.shape[axis]) != pixels.shape[axis]:
            pixels = pixels.take(np.arange(length) * pixels.shape[axis] // length, axis)
    panels = mix_channels(pixels, maps > 0, colours)
    maps = np.require(maps, np.int32, ["C", "W"])
    palette = legend.palette(int(maps.max()) + 1)
    thickness = 1 + max(maps.shape[-2:]) // 500
    for panel, plane_labels in zip(panels, maps, strict=True):
        _draw(panel, plane_labels, palette, thickness, _FILL_OPACITY if style == "fill" else 0.0)
    sheet = _tile(panels)
    listed = legend.labels or (np.flatnonzero(np.bincount(maps.ravel())[1:]) + 1).tolist()
    caption = _draw_caption(
        sheet.shape[1],
        tuple((legend.name(label), legend.colour(label)) for label in listed),
        *_scale_bar(across * math.ceil(max(labels.shape[-2:]) / side), unit, maps.shape[-1]),
    )
    figure = np.concatenate([sheet, caption])
    with atomic_write(path) as draft:
        # No filter suits a texture.
        png = imagecodecs.png_encode(figure, _effort(sheet), filter=imagecodecs.PNG.FILTER.NONE)
        draft.write_bytes(png)


def default_colours(names: Sequence[str]) -> tuple[int, ...]:
    """Return the channels to show as red, green and blue: the true ones, or else the first.

    Two channels are shown as green and magenta.
    """
    for wanted in _TRUE_COLOURS:
        with suppress(ValueError):
            return tuple(find_channels(wanted, names))
    return (0, 1, 2) if len(names) > 2 else (1, 0, 1)


def channel_colours(names: Sequence[str], shown: Sequence[int] = ()) -> list[str]:
    """Return each channel's colour, if those `shown` or the default ones are red, green, blue."""
    shown = shown or (default_colours(names) if len(names) > 1 else (0, 0, 0))
    return ["#" + bytes(255 * (n == each) for each in shown).hex() for n in range(len(names))]


def _pick_level(levels: Sequence[Level], channel_axis: int | None) -> Level:
    """Pick the coarsest level that has every plane, and pixels enough for a figure."""
    stack = drop_item(levels[0].shape, channel_axis)[:-2]
    for level in reversed(levels):
        shape = drop_item(level.shape, channel_axis)
        if shape[:-2] == stack and max(shape[-2:]) > _SIDE // 2:
            return level
    return levels[0]


def _effort(picture: np.ndarray) -> int:
    """Return the level of compression, which is 0 for a small, busy picture.

    Compressing that would take a sixth of its segmenting time, and not even halve it.
    """
    if picture.size > _SMALL:
        return 1
    sample = picture[:: 1 + len(picture) // 16].tobytes()
    return int(2 * len(imagecodecs.deflate_encode(sample, 1)) < len(sample))


def _thumbnail(
    array: Level,
    plane: tuple[int, ...],
    side: int,
    channel_axis: int | None,
) -> np.ndarray:
    """Return the channels of one plane, along a first axis, thinned to at most `side` pixels."""
    shape = [length for axis, length in enumerate(array.shape) if axis != channel_axis]
    step = slice(None, None, math.ceil(max(shape[-2:]) / side))
    index: list[int | slice] = [*plane, step, step]
    if channel_axis is None:
        return np.asarray(array[tuple(index)])[None]
    index.insert(channel_axis, slice(None))
    return np.moveaxis(np.asarray(array[tuple(index)]), max(channel_axis - len(plane), 0), 0)


def mix_channels(
    pixels: np.ndarray, is_labelled: np.ndarray, colours: Sequence[str] | None = None
) -> np.ndarray:
    """Mix planes of shape (channels, rows, columns) into RGB pictures with one contrast for all.

    `colours` has one for each channel, which is stretched by itself. Without them, three channels
    are a colour image, and others get those of `channel_colours`.
    """
    n_channels = pixels.shape[1]
    is_colour = colours is None and n_channels == 3
    colours = colours or channel_colours([""] * n_channels)
    if len(colours) != n_channels:
        raise ValueError(f"The image has {n_channels} channel(s), but {len(colours)} colour(s).")
    weights = np.array([ImageColor.getrgb(colour)[:3] for colour in colours]) / 255
    if not (is_shown := weights.any(axis=1)).all():
        pixels, weights = pixels[:, is_shown], weights[is_shown]
    # Only labelled pixels set the contrast: nodata values can be enormous.
    step = 1 + np.count_nonzero(is_labelled) // _SAMPLES
    samples = [channel[is_labelled][::step].astype(float) for channel in pixels.swapaxes(0, 1)]
    if is_colour:  # One range for all three keeps the hues.
        samples = [np.concatenate(samples)] * 3
    samples = [values[np.isfinite(values)] for values in samples]
    limits = np.array([np.percentile(v, (0.5, 99.5)) if v.size else (0.0, 1.0) for v in samples])
    if is_colour and pixels.dtype == np.uint8:
        limits[:] = 0, 255
    panels = np.empty((*is_labelled.shape, 3), np.uint8)
    for plane, panel in zip(pixels, panels, strict=True):
        floored = np.fmax(plane, limits[:, :1, None], dtype=float, order="C")  # without NaN
        _mix(floored, limits, weights, panel)
    return panels


@kernel
def _mix(plane: np.ndarray, limits: np.ndarray, weights: np.ndarray, panel: np.ndarray) -> None:
    n_channels, height, width = plane.shape
    levels, sums = np.empty(width), np.empty((3, width))
    for y in range(height):
        sums[:] = 0.5
        for channel in range(n_channels):
            low, high = limits[channel]
            gain = 255 / (high - low) if high > low else 0.0
            for x in range(width):
                levels[x] = (min(plane[channel, y, x], high) - low) * gain
            for primary in range(3):
                for x in range(width):
                    sums[primary, x] += weights[channel, primary] * levels[x]
        for x in range(width):
            for primary in range(3):
                panel[y, x, primary] = min(int(sums[primary, x]), 255)


@kernel
def _draw(
    panel: np.ndarray, labels: np.ndarray, palette: np.ndarray, thickness: int, opacity: float
) -> None:
    """Outline each class on its own side of a border and along the edge, and tint the rest."""
    height, width = labels.shape
    for y in range(height):
        for x in range(width):
            label = labels[y, x]
            is_outline = (
                min(y, x, height - 1 - y, width - 1 - x) < thickness
                or labels[y - thickness, x] != label
                or labels[y + thickness, x] != label
                or labels[y, x - thickness] != label
                or labels[y, x + thickness] != label
            )
            weight = 1.0 if is_outline else opacity
            if label and weight:
                for primary in range(3):
                    mixed = weight * palette[label, primary] + (1 - weight) * panel[y, x, primary]
                    panel[y, x, primary] = int(mixed + 0.5)


def _tile(panels: np.ndarray) -> np.ndarray:
    """Lay the panels out in rows on a white sheet."""
    count, height, width, _ = panels.shape
    across = math.ceil(math.sqrt(count))
    rows = math.ceil(count / across) * (height + _GAP) - _GAP
    sheet = np.full((rows, max(across * (width + _GAP) - _GAP, _MIN_WIDTH), 3), 255, np.uint8)
    for number, panel in enumerate(panels):
        top, left = number // across * (height + _GAP), number % across * (width + _GAP)
        sheet[top : top + height, left : left + width] = panel
    return sheet


def _scale_bar(pixel: float, unit: str | None, width: int) -> tuple[int, str]:
    """Return the length in pixels and the text of a round bar, of at most a quarter of `width`."""
    longest = pixel * max(width / 4, 1)
    if meters := unit_in_meters(unit):
        sizes = {name: (unit_in_meters(name) or 1) / meters for name in _BAR_UNITS}
        unit = next((name for name in sizes if sizes[name] <= longest), _BAR_UNITS[-1])
        longest, pixel = longest / sizes[unit], pixel / sizes[unit]
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    return round(length / pixel), f"{length:g} {unit_symbol(unit) or unit or 'px'}"


@lru_cache(maxsize=4)  # The images of a folder mostly share one.
def _draw_caption(
    width: int, entries: tuple[tuple[str, str], ...], bar_length: int, bar_text: str
) -> np.ndarray:
    """Draw a white strip with the names and colours on the left, and the bar on the right."""
    size = max(12, width // 45)
    # Pillow's own font has neither µ nor accents. This is the one that napari's canvas uses.
    font_file = distribution("vispy").locate_file("vispy/util/fonts/data/OpenSans-Regular.ttf")
    font, pad, pitch = ImageFont.truetype(str(font_file), size), size // 2, size * 3 // 2
    room = width - max(bar_length, font.getlength(bar_text)) - 2 * size
    strip = Image.new("RGB", (width, 2 * pad + pitch * (len(entries) + 2)), "white")
    draw = ImageDraw.Draw(strip)
    left, top = float(pad), pad
    for name, colour in entries:
        text = " ".join(printable(name).split())[:200]
        while len(text) > 1 and pad + pitch + font.getlength(text) > room:
            text = f"{text[:-2]}…"
        if left > pad and left + pitch + font.getlength(text) > room:
            left, top = pad, top + pitch
        draw.rectangle((left, top, left + size, top + size), colour)
        draw.text((left + pitch, top + size / 2), text, "black", font, "lm")
        left += pitch + font.getlength(text) + size
    right = width - pad
    draw.rectangle((right - bar_length, pad, right - 1, pad + size // 3), "black")
    draw.text((right, pad + size // 2), bar_text, "black", font, "ra")
    return np.asarray(strip)[: max(top + size, 2 * size + pad) + pad]
