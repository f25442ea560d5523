"""The images under File ▸ Open Sample. Nothing is downloaded."""

from typing import Any

import numpy as np
from skimage import data

from napari_regularity.synthesis import phantom, synthesize

LayerData = tuple[Any, dict[str, Any], str]

_SHAPE = (512, 512)


def two_textures() -> list[LayerData]:
    """Return the paper's ellipse, with h = 0.5 and 0.7."""
    return _field("ellipse", "ellipse", [0.5, 0.7])


def three_textures() -> list[LayerData]:
    """Return three regions, with h = 0.2, 0.45 and 0.7."""
    return _field("three regions", "three_regions", [0.2, 0.45, 0.7])


def rising_regularity() -> list[LayerData]:
    """Return a field whose h rises evenly from 0.1 on the left to 0.9 on the right."""
    h = np.broadcast_to(np.linspace(0.1, 0.9, _SHAPE[1]), _SHAPE)
    return [(synthesize(h, seed=0), {"name": "gradient"}, "image")]


def two_multifractals() -> list[LayerData]:
    """Return the ellipse, with h = 0.6 throughout and c2 = -0.02 and -0.08."""
    truth = phantom("ellipse", _SHAPE)
    image = synthesize(np.full(_SHAPE, 0.6), c2=np.array([-0.02, -0.08])[truth - 1], seed=0)
    return _with_truth("bursts", image, truth)


def volume() -> list[LayerData]:
    """Return an ellipsoid with h = 0.5 and 0.7, in slices that lie two pixels apart."""
    truth = phantom("ellipse", (128, 128, 128))
    image = synthesize(np.array([0.5, 0.7])[truth - 1], seed=0)
    place = {"scale": (2, 1, 1), "axis_labels": ("z", "y", "x")}
    layers = _with_truth("volume", image[::2].copy(), truth[::2].copy())
    return [(data, options | place, kind) for data, options, kind in layers]


def mosaic() -> list[LayerData]:
    """Return a mosaic of grass, gravel and brick, with the same brightness and contrast."""
    truth = phantom("three_regions", _SHAPE)
    photographs = [load().astype(np.float32) for load in (data.grass, data.gravel, data.brick)]
    image = np.choose(truth - 1, [(p - p.mean()) / p.std() for p in photographs])
    return _with_truth("mosaic", image, truth)


def tissue() -> list[LayerData]:
    """Return colonic glands in stroma, stained by immunohistochemistry."""
    return [(data.immunohistochemistry(), {"name": "tissue", "rgb": True}, "image")]


def moon() -> list[LayerData]:
    """Return a photograph of the moon's surface."""
    return [(data.moon(), {"name": "moon", "contrast_limits": (70, 150)}, "image")]


def _field(name: str, layout: str, h: list[float]) -> list[LayerData]:
    truth = phantom(layout, _SHAPE)
    return _with_truth(name, synthesize(np.array(h)[truth - 1], seed=0), truth)


def _with_truth(name: str, image: np.ndarray, truth: np.ndarray) -> list[LayerData]:
    return [
        (image, {"name": name, "contrast_limits": (-3, 3)}, "image"),
        (truth, {"name": f"{name} truth", "visible": False}, "labels"),
    ]
