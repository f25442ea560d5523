"""What `signature` learns, and the features of a patch as it sees them."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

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
from napari_regularity.methods.base import Patch
from napari_regularity.methods.signature import predictors
from napari_regularity.methods.signature.cells import Cells, in_white
from napari_regularity.methods.signature.gaussians import Gaussians, surprise
from napari_regularity.methods.signature.predictors import Predictors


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
class Model:
    palette: Palette
    orientation: bool
    textures: Judge
    tones: Judge | None  # a second opinion, from colour alone
    rarities: np.ndarray  # nats added to each class's cost
    margin: float  # nats by which a cell prefers its class, for the two closest classes
    predictors: Predictors
    colours: Gaussians | None  # of the components in 2×2 steps, if brightness counts


def to_parameters(part: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays of a model, under names such as ``textures.gaussians.means``."""
    arrays: dict[str, np.ndarray] = {}
    for field in fields(part):
        value = getattr(part, field.name)
        if is_dataclass(value):
            arrays |= to_parameters(value, f"{prefix}{field.name}.")
        elif value is not None:
            arrays[prefix + field.name] = np.asarray(value, np.float64)
    return arrays


def from_parameters(arrays: dict[str, np.ndarray]) -> Model:
    def build(kind: Any, prefix: str, **parts: Any) -> Any:
        names = (field.name for field in fields(kind) if field.name not in parts)
        return kind(**parts, **{name: arrays[prefix + name] for name in names})

    def judge(prefix: str) -> Judge:
        return build(Judge, prefix, gaussians=build(Gaussians, f"{prefix}gaussians."))

    try:
        return Model(
            palette=build(Palette, "palette."),
            orientation=bool(arrays["orientation"]),
            textures=judge("textures."),
            tones=judge("tones.") if "tones.centre" in arrays else None,
            rarities=arrays["rarities"],
            margin=float(arrays["margin"]),
            predictors=build(Predictors, "predictors."),
            colours=build(Gaussians, "colours.") if "colours.means" in arrays else None,
        )
    except KeyError as error:
        raise ValueError(f"The saved classes lack {error}. Learn and save them again.") from None


@dataclass(frozen=True, eq=False)
class View:
    """A patch in the components of a palette."""

    cells: Cells
    pixels: np.ndarray  # the leading components, with one pixel per step
    colours: np.ndarray | None  # all components on the working grid, if brightness counts


def view(patch: Patch, palette: Palette, *, orientation: bool, brightness: bool) -> View:
    plane, analysis = patch.plane, patch.leaders.analysis
    if len(plane.values) != len(palette.origin):
        raise ValueError(
            f"These classes were learned on {len(palette.origin)} channel(s), but the image has "
            f"{len(plane.values)}. Check channel_axis and channel, or learn the classes again."
        )

    def measure() -> View:
        step = step_of(analysis.scales)
        cell = STEPS_PER_CELL * step
        values, levels = components(plane, palette)
        features = signature(values, analysis.wavelet, analysis.scales, orientation=orientation)
        pixels, colours = block_means(values, step), None
        if brightness:
            colours = block_means(pixels, 2) + levels.astype(np.float32)[:, None, None]
            features = with_brightness(features, colours, coverage(plane.flat, cell) == 1, palette)
        cells = Cells(features, trust(plane.valid, cell))
        return View(cells, pixels[: predictors.MOST_COMPONENTS], colours)

    key = (
        palette.mixing.tobytes(),
        palette.origin.tobytes(),
        palette.span.tobytes(),
        orientation,
        brightness,
    )
    return patch.memory.recall("signature view", key, measure)
