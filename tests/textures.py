"""Photographed and patterned textures with known answers, for tests and benchmarks."""

import imageio.v3 as iio
import numpy as np
from scipy import fft, ndimage
from skimage import data

from napari_regularity import misclassification, phantom, synthesize
from tests.fields import quietly
from tests.shared_data import shared


def outex():
    """(image, truth, scribbles) for each mosaic."""
    truth = iio.imread(shared("outex/truth.png"))
    return [
        (iio.imread(path), truth, iio.imread(path.with_name(f"{path.stem}_scribbles.png")))
        for path in sorted(shared("outex").glob("0??.png"))
    ]


def aerial():
    """(image, truth, scribbles) for each tile."""
    endings = (".jpg", "_truth.png", "_scribbles.png")
    return [
        tuple(iio.imread(path.with_name(path.stem + ending)) for ending in endings)
        for path in sorted(shared("aerial").glob("*.jpg"))
    ]


def cloud():
    """Four bands on the first axis, and the truth: 1 ground, 2 cloud."""
    bands = [iio.imread(shared(f"cloud/{name}.tif")) for name in ("red", "green", "blue", "nir")]
    return np.stack(bands), 1 + (iio.imread(shared("cloud/gt.tif")) > 0).astype(np.uint8)


def photographs(seed=0):
    """A mosaic of scikit-image's brick, grass and gravel, and its truth."""
    truth = np.rot90(phantom("three_regions"), seed)
    textures = np.roll([data.brick(), data.grass(), data.gravel()], seed, axis=0)
    return np.choose(truth - 1, textures), truth


def grain(degrees, shape=(256, 256), *, period=8, spread=0.25, seed=0):
    """Noise of unit variance whose waves run in one direction, or in all if `degrees` is None."""
    rows, columns = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    amplitude = np.exp(-(np.log(np.hypot(rows, columns) * period + 1e-9) ** 2))
    if degrees is not None:
        amplitude *= np.exp(
            -((np.sin(np.arctan2(rows, columns) - np.radians(degrees)) / spread) ** 2)
        )
    noise = np.random.default_rng(seed).standard_normal((2, *shape))
    image = fft.ifft2(fft.fft2(noise[0]) * amplitude).real
    return image / image.std() + 0.1 * noise[1]


def increments(h, variances, shape=(256, 256), seed=0):
    """Stationary noises, the increments of fractal fields, in an ellipse and around it."""
    truth, noises = phantom("ellipse", shape, seed=seed), []
    for exponent, variance in zip(h, variances, strict=True):
        surface = synthesize(np.full(np.add(shape, 1), exponent), seed=seed, trend=None)
        noise = surface[1:, :-1] + surface[:-1, 1:] - 2 * surface[:-1, :-1]
        noises.append(noise * np.sqrt(variance) / noise.std())
    return np.choose(truth - 1, noises), truth


def slanted_strokes(truth, seed):
    """Three strokes of 60×7 pixels in each class, at any angle, cut off near its border."""
    random, painted = np.random.default_rng(seed), np.zeros_like(truth)
    for label in np.unique(truth[truth > 0]):
        depth = ndimage.distance_transform_edt(truth == label)
        for centre in random.choice(np.argwhere(depth > min(8, depth.max() / 2)), 3):
            y, x = (
                axis - at
                for axis, at in zip(np.indices(truth.shape, sparse=True), centre, strict=True)
            )
            angle = random.uniform(0, np.pi)
            along, off = (
                y * np.sin(angle) + x * np.cos(angle),
                y * np.cos(angle) - x * np.sin(angle),
            )
            painted[(np.maximum(np.abs(along) - 30, 0) ** 2 + off**2 < 10) & (depth > 2)] = label
    return painted


def signature_error(image, truth, scribbles=None, **options):
    """Percent wrong. Without scribbles, the classes are paired with the truth's first."""
    count = {"n_classes": int(truth.max())} if scribbles is None else {"scribbles": scribbles}
    labels = quietly(image, method="signature", **count, **options).labels
    return 100 * misclassification(labels, truth, match=scribbles is None)
