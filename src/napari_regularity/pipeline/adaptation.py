"""Adaptation of an image to the exposure and the pixel size that classes were learned at.

Methods that see brightness or contrast measure them against an exposure. An image's own exposure
follows its gain, offset and bit depth, but also its content: it stretches a dry corner of a flooded
scene until that has water. The exposure of a training image does not, but is wrong for another
gain. So both are tried, the second with any conversion of the values undone, and the one is taken
under which the image looks more like the training images.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from napari_regularity.estimation.leaders import compute_leaders
from napari_regularity.images.cells import block_sums
from napari_regularity.images.geometry import PixelSize
from napari_regularity.images.pixels import Exposure, Plane, luminance_weights
from napari_regularity.images.source import Window
from napari_regularity.images.stacks import PlaneLink
from napari_regularity.images.zoom import Zoom
from napari_regularity.methods.base import Patch, link_patches
from napari_regularity.progress import map_threads

# How a method takes an image's values: against the exposure that its patches carry; in the units
# of the first training image; or in those units, which the user has said are the same in all.
Units = Literal["relative", "matched", "absolute"]

MAX_BLOCKS, MAX_REFERENCES = 400, 16  # that are stored, of one image and in all
_COMPARED_BLOCKS = 160  # of a new image
_SAME_SIZE, _ZOOM_RANGE = 0.02, (1 / 8, 4)
_BLOCK = 8  # cells
_MAX_COLOURS = 4  # more channels are averaged in groups of neighbours
_COLOUR_WEIGHT = 8  # of a whole span, against a factor of e in contrast
_SLOPE_WEIGHT = 2
_FAINT = 0.03  # of the usual step between pixels; keeps log(0) out
_SAME = 0.1  # blocks closer than this are as good as equal
_BENEFIT = 1.03  # the factor by which a training exposure may fit worse, and still be taken
_OFFSETS, _NO_OFFSET = np.linspace(-0.6, 0.6, 13), 0.04  # that are tried, and ignored; in spans
_MIN_AVERAGED = 2.9  # a mean of three channels or four pixels divides the step by more than this
_BIT_DEPTHS = np.array([1 / 257, 1 / 16, 1, 16, 257])  # between 8, 12 and 16 bits


@dataclass(frozen=True, eq=False)
class Reference:
    """What is stored of a training image, for other images to be matched to."""

    exposure: Exposure  # that it was seen under, in its own units
    quantum: float  # the step between its values, or 0 if they are continuous
    blocks: np.ndarray  # (blocks, features): brightness, tints and contrast under that exposure
    spectrum: np.ndarray | None  # if its pixel size is known


@dataclass(frozen=True, eq=False)
class Adaptation:
    """How the patches of one image become those that a method sees."""

    exposure: Exposure  # in the image's own units
    target: Exposure | None  # if the values are mapped so that they have this one
    zoom: Zoom

    def attach(
        self, patches: Sequence[Patch], windows: Sequence[Window], link: PlaneLink | None
    ) -> list[Patch]:
        """Return the unlinked `patches`, each with its adapted patch. Those are linked."""
        adapted = [self._expose(patch) for patch in zoom_patches(patches, self.zoom)]
        pairs = zip(patches, link_patches(adapted, windows, link), strict=True)
        return [replace(patch, adapted=each) for patch, each in pairs]

    def _expose(self, patch: Patch) -> Patch:
        plane, leaders, exposure = patch.plane, patch.leaders, self.exposure
        if self.target is not None:
            gain = self.target.span / self.exposure.span
            offset = self.target.centre - gain * self.exposure.centre
            plane = replace(plane, gain=gain * plane.gain, offset=gain * plane.offset + offset)
            if plane.flat.any():  # painted flat areas are known by their colour
                original = gain[:, None, None] * plane.original + offset[:, None, None]
                plane = replace(plane, original=original)
            leaders = replace(leaders, log_gain=float(np.log2(plane.luminance[1])))
            exposure = _scaled(exposure, gain, offset)
        return Patch(plane, leaders, exposure, patch.share, patch.corner)


@dataclass(frozen=True, eq=False)
class ImageSummary:
    """The measurements of an image that an exposure is chosen by."""

    exposure: Exposure  # its own
    quantum: float
    colours: np.ndarray  # (blocks, channels): the mean of each block
    steps: np.ndarray  # (blocks, 3): its mean step in luminance, over 1, 2 and 4 half cells

    @classmethod
    def measure(cls, planes: Sequence[Plane], exposure: Exposure, cell: int) -> "ImageSummary":
        """Measure some blocks of these planes, always the same for the same shapes."""
        planes = [plane for plane in planes if plane.valid.any()]
        planes = planes[:: -(-len(planes) // 32)]
        blocks = np.concatenate(
            [_measure_blocks(p, cell, MAX_BLOCKS // len(planes)) for p in planes]
        )
        blocks = np.random.default_rng(0).permutation(blocks) if len(planes) > 1 else blocks
        return cls(exposure, _find_quantum(planes[0]), blocks[:, :-3], blocks[:, -3:])

    def features(self, exposure: Exposure) -> np.ndarray:
        """Return the blocks as a method sees them under an exposure."""
        colours = (self.colours - (exposure.low + exposure.high) / 2) / exposure.span
        groups = np.array_split(colours, min(colours.shape[1], _MAX_COLOURS), axis=1)
        colours = np.stack([group.mean(axis=1) for group in groups], axis=1)
        grey = colours.mean(axis=1, keepdims=True)
        tints = (colours - grey)[:, : colours.shape[1] if colours.shape[1] > 1 else 0]
        usual = exposure.step @ luminance_weights(len(exposure.step)) or 1.0
        logs = np.log(self.steps / usual + _FAINT)
        return np.c_[
            _COLOUR_WEIGHT * np.c_[grey, tints], logs.mean(axis=1), _SLOPE_WEIGHT * np.diff(logs)
        ]


def count_features(n_channels: int) -> int:
    """Return how many numbers describe a block: brightness, tints, contrast and two slopes."""
    return 4 if n_channels == 1 else 4 + min(n_channels, _MAX_COLOURS)


def find_zoom_factor(size: PixelSize | None, known: PixelSize | None) -> float:
    """Return how many pixels of the `known` size to make of one, or 1 to leave them as they are."""
    factor = size.over(known) if size and known else None
    if not factor or abs(factor - 1) < _SAME_SIZE or not _ZOOM_RANGE[0] <= factor <= _ZOOM_RANGE[1]:
        return 1.0
    return factor


def zoom_patches(patches: Sequence[Patch], zoom: Zoom) -> Sequence[Patch]:
    """Resample the patches and measure their leaders, once for each zoom."""
    if zoom.is_identity:
        return patches
    return map_threads(lambda patch: patch.cached(_zoom_patch, zoom), patches)


def _zoom_patch(patch: Patch, zoom: Zoom) -> Patch:
    plane, (top, left) = zoom.apply(patch.plane), (round(n * zoom.factor) for n in patch.corner)
    leaders = compute_leaders(plane, patch.leaders.analysis)
    return Patch(plane, leaders, patch.exposure, patch.share, (top, left))


def make_reference(
    summary: ImageSummary, exposure: Exposure, spectrum: np.ndarray | None
) -> Reference:
    """Describe a training image that was seen under `exposure`."""
    return Reference(exposure, summary.quantum, summary.features(exposure).round(2), spectrum)


def choose_exposure(
    summary: ImageSummary, references: Sequence[Reference], units: Units
) -> Exposure:
    """Return the exposure under which an image's blocks lie closest to those of the training.

    Each block counts its distance to the nearest known one. The known blocks need not all recur,
    so an image may lack a class.
    """
    own, first = summary.exposure, references[0].exposure
    if units == "absolute":  # contrast may still differ, as with the focus
        fallback = replace(first, step=own.step)
    else:
        fallback = own if units == "relative" else _fitted_to(first, own)
    most = max(_COMPARED_BLOCKS, 4 * MAX_BLOCKS // len(references))
    known = np.concatenate([reference.blocks[:most] for reference in references])
    if not (len(known) and len(summary.steps)):  # too few pixels to tell
        return fallback
    tree = KDTree(known)

    def misfit(exposure: Exposure) -> float:
        distances = tree.query(summary.features(exposure)[:_COMPARED_BLOCKS])[0]
        return float(np.hypot(distances, _SAME).mean())

    candidates = [
        _scaled(reference.exposure, gain)
        for reference in references
        for gain in _likely_gains(summary, reference, units)
    ]
    if units != "absolute":
        candidates = [_with_best_offset(each, own, misfit) for each in candidates]
    best = min(candidates, key=misfit)
    return best if misfit(best) < _BENEFIT * misfit(fallback) else fallback


def _with_best_offset(
    exposure: Exposure, own: Exposure, misfit: Callable[[Exposure], float]
) -> Exposure:
    """Shift an exposure to where `misfit` is least, unless that is hardly any shift at all."""
    span, centred = exposure.span.mean(), (own.centre - exposure.centre).mean()

    def cost(offset: float) -> float:
        return misfit(_scaled(exposure, 1, offset))

    start = min(centred + span * _OFFSETS, key=cost)
    step = span * (_OFFSETS[1] - _OFFSETS[0])
    options = {"xatol": 0.002 * span}
    fit = minimize_scalar(lambda x: cost(start + x), bounds=(-step, step), options=options)
    offset = start + fit.x
    if abs(offset) < _NO_OFFSET * span or cost(0) < _BENEFIT * fit.fun:
        return exposure
    return _scaled(exposure, 1, offset)


def _likely_gains(summary: ImageSummary, reference: Reference, units: Units) -> list[float]:
    """Return the gains that a conversion of a reference's values may have brought."""
    is_stepped = summary.quantum and reference.quantum
    by_quantum = summary.quantum / reference.quantum if is_stepped else 1.0
    gains = [1.0, by_quantum]
    if units == "absolute":
        return list(dict.fromkeys(gains))
    if 1 / _MIN_AVERAGED < by_quantum < _MIN_AVERAGED:  # only a gain changes the step so little
        gains = [by_quantum]
    # Another bit depth is tried only if it explains the range better, or it could fit by chance.
    spans = summary.exposure.span.mean() / reference.exposure.span.mean()
    nearest = min([*gains, *by_quantum * _BIT_DEPTHS], key=lambda gain: abs(np.log(gain / spans)))
    return list(dict.fromkeys([*gains, float(nearest)]))


def _scaled(
    exposure: Exposure, gain: np.ndarray | float, offset: np.ndarray | float = 0
) -> Exposure:
    low, centre, high = (gain * a + offset for a in (exposure.low, exposure.centre, exposure.high))
    return Exposure(low, centre, high, gain * exposure.step)


def _fitted_to(exposure: Exposure, own: Exposure) -> Exposure:
    """Return `exposure` under the gain and offset that give it the range of `own`.

    Three channels share one gain and offset, so that they keep their hue.
    """
    is_colour = len(own.span) == 3
    gain = own.span.mean() / exposure.span.mean() if is_colour else own.span / exposure.span
    offset = (own.low + own.high - gain * (exposure.low + exposure.high)) / 2
    return _scaled(exposure, gain, offset.mean() if is_colour else offset)


def _measure_blocks(plane: Plane, cell: int, most: int) -> np.ndarray:
    """Return (blocks, channels + 3) for blocks that are full of texture, in the image's units."""
    side = _BLOCK * cell
    rows, columns = (n // side for n in plane.shape)
    chosen = np.random.default_rng(0).permutation(rows * columns)

    def cut(values: np.ndarray) -> np.ndarray:
        grid = values[..., : rows * side, : columns * side]
        grid = grid.reshape(*values.shape[:-2], rows, side, columns, side).swapaxes(-3, -2)
        return grid[..., chosen // max(columns, 1), chosen % max(columns, 1), :, :]

    chosen = chosen[cut(plane.valid & ~plane.flat).mean(axis=(1, 2)) > 0.9][:most]
    colours = cut(plane.values).mean(axis=(2, 3)).T * plane.gain + plane.offset
    grey, gain = cut(plane.luminance[0]), plane.luminance[1]
    steps = []
    for size in (cell // 2, cell, 2 * cell):
        means = block_sums(grey, size) / size**2
        steps.append(sum(np.abs(np.diff(means, axis=n)).mean(axis=(1, 2)) for n in (1, 2)) / 2)
    return np.c_[colours, gain * np.array(steps, float).T]


def _find_quantum(plane: Plane) -> float:
    """Return the step between the values of a plane, such as 257 for 8 bits stored in 16, or 0."""
    values = plane.original[0][plane.valid]
    levels = np.unique(values[:: 1 + len(values) // 20_000]).astype(np.float64)
    if len(levels) < 8:
        return 0.0
    gaps = np.diff(levels)
    # Rounding to whole numbers after a gain leaves steps such as 11 and 12.
    is_one_step = np.abs(gaps / np.median(gaps) - 1) < 0.2
    return float(gaps[is_one_step].mean()) if is_one_step.mean() > 0.5 else 0.0
