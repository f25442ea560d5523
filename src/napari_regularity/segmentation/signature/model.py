"""What `signature` learns, and the features of a patch as it sees them."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.signature import (
    STEPS_PER_CELL,
    Palette,
    block_means,
    components,
    signature,
    step_of,
    trust,
    with_brightness,
)
from napari_regularity.segmentation.method import Patch
from napari_regularity.segmentation.signature import predictors
from napari_regularity.segmentation.signature.cells import Cells
from napari_regularity.segmentation.signature.gaussians import Gaussians
from napari_regularity.segmentation.signature.predictors import Predictors


@dataclass(frozen=True, eq=False)
class Model:
    palette: Palette
    orientation: bool
    centre: np.ndarray  # of the features; `projection` then whitens them
    projection: np.ndarray
    textures: Gaussians
    rarities: np.ndarray  # nats added to each class's cost
    margin: float  # nats by which a cell prefers its class, for the two closest classes
    predictors: Predictors
    colours: Gaussians | None  # of the components in 2×2 steps, if brightness counts

    def parameters(self) -> dict[str, np.ndarray]:
        arrays = {
            "mixing": self.palette.mixing,
            "origin": self.palette.origin,
            "orientation": np.array(float(self.orientation)),
            "centre": self.centre,
            "projection": self.projection,
            "texture_means": self.textures.means,
            "texture_covariances": self.textures.covariances,
            "rarities": self.rarities,
            "margin": np.array(self.margin),
            "predictor_weights": self.predictors.weights,
            "predictor_variances": self.predictors.variances,
        }
        if self.colours is not None:
            arrays["colour_means"] = self.colours.means
            arrays["colour_covariances"] = self.colours.covariances
        return arrays

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray]) -> "Model":
        try:
            colours = None
            if "colour_means" in arrays:
                colours = Gaussians(arrays["colour_means"], arrays["colour_covariances"])
            return cls(
                Palette(arrays["mixing"], arrays["origin"]),
                bool(arrays["orientation"]),
                arrays["centre"],
                arrays["projection"],
                Gaussians(arrays["texture_means"], arrays["texture_covariances"]),
                arrays["rarities"],
                float(arrays["margin"]),
                Predictors(arrays["predictor_weights"], arrays["predictor_variances"]),
                colours,
            )
        except KeyError as error:
            raise ValueError(
                f"The saved classes lack {error}. Learn and save them again."
            ) from None


@dataclass(frozen=True, eq=False)
class View:
    """A patch in the components of a palette."""

    cells: Cells
    pixels: np.ndarray  # the leading components, with one pixel per step
    colours: np.ndarray | None  # all components on the working grid, if brightness counts


def view(patch: Patch, palette: Palette, *, orientation: bool, brightness: bool) -> View:
    plane, analysis = patch.plane, patch.local.analysis
    if len(plane.values) != len(palette.origin):
        raise ValueError(
            f"These classes were learned on {len(palette.origin)} channel(s), but the image has "
            f"{len(plane.values)}. Check channel_axis and channel, or learn the classes again."
        )

    def measure() -> View:
        step = step_of(analysis.scales)
        values, levels = components(plane, palette)
        features = signature(values, analysis.wavelet, analysis.scales, orientation=orientation)
        pixels, colours = block_means(values, step), None
        if brightness:
            colours = block_means(pixels, 2) + levels.astype(np.float32)[:, None, None]
            features = with_brightness(features, colours)
        cells = Cells(features, trust(plane.valid, STEPS_PER_CELL * step))
        return View(cells, pixels[: predictors.MOST_COMPONENTS], colours)

    key = palette.mixing.tobytes(), palette.origin.tobytes(), orientation, brightness
    return patch.memory.recall("signature view", key, measure)
