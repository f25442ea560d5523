"""What `signature` learns, and the features of a patch as it sees them."""

from dataclasses import dataclass, is_dataclass
from typing import TypeVar

import numpy as np

from napari_regularity.features.signature import (
    STEPS_PER_CELL,
    Palette,
    block_means,
    components,
    signature,
    step_of,
    trust,
    with_brightness,
)
from napari_regularity.images.cells import coverage
from napari_regularity.methods.base import Arrays, Model, Patch
from napari_regularity.methods.signature import predictors
from napari_regularity.methods.signature.cells import Cells, in_white
from napari_regularity.methods.signature.gaussians import Gaussians, surprise
from napari_regularity.methods.signature.predictors import Predictors

Part = TypeVar("Part")
FAINT_MARGIN = 1.0


@dataclass(frozen=True, eq=False)
class Judge:
    """A distribution for each class, in some projection of the features."""

    centre: np.ndarray
    projection: np.ndarray
    gaussians: Gaussians
    tails: float = 0.0  # see `surprise`
    weight: float = 1.0

    def costs(self, cells: Cells) -> np.ndarray:
        features = in_white(cells, self.centre, self.projection).features
        return np.float32(self.weight) * surprise(features, self.gaussians, float(self.tails))


@dataclass(frozen=True, eq=False)
class Textures:
    palette: Palette
    orientation: bool
    textures: Judge
    tones: Judge | None  # a second opinion, from colour alone
    rarities: np.ndarray  # nats added to each class's cost
    margin: float  # nats by which a cell prefers its class, for the two closest classes
    predictors: Predictors
    colours: Gaussians | None  # of the components in 2×2 steps, if brightness counts

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Textures":
        def build(kind: type[Part], prefix: str, **parts: object) -> Part:
            names = (name for name in kind.__annotations__ if name not in parts)
            return kind(**parts, **{name: arrays[prefix + name] for name in names})

        def judge(prefix: str) -> Judge:
            return build(Judge, prefix, gaussians=build(Gaussians, f"{prefix}gaussians."))

        return cls(
            palette=build(Palette, "palette."),
            orientation=bool(arrays["orientation"]),
            textures=judge("textures."),
            tones=judge("tones.") if "tones.centre" in arrays else None,
            rarities=arrays["rarities"],
            margin=float(arrays["margin"]),
            predictors=build(Predictors, "predictors."),
            colours=build(Gaussians, "colours.") if "colours.means" in arrays else None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SignatureModel(Model):
    textures: Textures  # one object whatever the smoothness, so that its evidence stays cached

    @property
    def may_be_faint(self) -> bool:
        return self.textures.margin < FAINT_MARGIN

    def to_arrays(self) -> dict[str, np.ndarray]:
        return flattened(self.textures)


def flattened(part: object, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays in nested dataclasses, under names such as ``textures.gaussians.means``."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in vars(part).items():
        if is_dataclass(value):
            arrays |= flattened(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value, np.float64)
    return arrays


@dataclass(frozen=True, eq=False)
class View:
    """A patch in the components of a palette."""

    cells: Cells
    pixels: np.ndarray  # the leading components, with one pixel per step
    colours: np.ndarray | None  # all components on the working grid, if brightness counts


def view(patch: Patch, palette: Palette, *, orientation: bool, brightness: bool) -> View:
    plane = patch.plane
    if len(plane.values) != len(palette.origin):
        raise ValueError(
            f"These classes were learned on {len(palette.origin)} channel(s), but the image has "
            f"{len(plane.values)}. Check channel_axis and channel, or learn the classes again."
        )
    arrays = palette.mixing, palette.origin, palette.span
    return patch.cached(_view, *arrays, orientation, brightness)


def _measured(
    patch: Patch, mixing: np.ndarray, origin: np.ndarray, span: np.ndarray, orientation: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a view with brightness shares with one without."""
    analysis = patch.leaders.analysis
    values, levels = components(patch.plane, Palette(mixing, origin, span))
    features = signature(values, analysis.wavelet, analysis.scales, orientation=orientation)
    return block_means(values, step_of(analysis.scales)), levels, features


def _view(
    patch: Patch, mixing: np.ndarray, origin: np.ndarray, span: np.ndarray, orientation: bool,
    brightness: bool,
) -> View:  # fmt: skip
    plane, analysis, palette = patch.plane, patch.leaders.analysis, Palette(mixing, origin, span)
    cell = STEPS_PER_CELL * step_of(analysis.scales)
    pixels, levels, features = patch.cached(_measured, mixing, origin, span, orientation)
    colours = None
    if brightness:
        colours = block_means(pixels, 2) + levels.astype(np.float32)[:, None, None]
        features = with_brightness(features, colours, coverage(plane.flat, cell) == 1, palette)
    cells = Cells(features, trust(plane.valid, cell))
    return View(cells, pixels[: predictors.MOST_COMPONENTS], colours)
