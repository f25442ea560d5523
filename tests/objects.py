"""Fields of objects with known h and c2, and what a camera does to them."""

import io
import warnings

import numpy as np
import pywt
from PIL import Image
from scipy import ndimage

from napari_regularity import RegularityWarning, measure, synthesize


def measured(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegularityWarning)
        return measure(*arguments, **options)


def grid(shape, side, gap=3, discs=False):
    """Squares or discs, numbered from 1. An odd gap puts them on and off the grid of cells."""
    (row, y), (column, x) = (np.divmod(index, side + gap) for index in np.indices(shape))
    down, across = (n // (side + gap) for n in shape)
    inside = (y < side) & (x < side) & (row < down) & (column < across)
    if discs:
        inside &= np.hypot(y - (side - 1) / 2, x - (side - 1) / 2) <= side / 2
    return ((row * across + column + 1) * inside).astype(np.int32)


def objects_on_ground(labels, h, c2=0.0, seed=0):
    """Each object has its own brightness and contrast, on a rough ground of more contrast."""
    random = np.random.default_rng(seed)
    texture = synthesize(np.full(labels.shape, h), c2=c2, seed=seed)
    gain, offset = random.uniform([0.5, -10], [2, 10], (labels.max() + 1, 2)).T
    ground = random.normal(0, 2, labels.shape)
    return np.where(labels, gain[labels] * texture + offset[labels], ground)


def covered(table, name, truth):
    return (table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])


def c2_of_p_leaders(image, inside=None):
    """The usual estimate, by PyWavelets' decimated transform: p = 2, scales 2 to 4."""
    inside = np.ones(image.shape, bool) if inside is None else inside
    depth = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1]
    details = pywt.wavedec2(image.astype(float), "db2", "periodization", 4)[:0:-1]
    energy, variances, counts = np.zeros(image.shape), [], []
    for j, bands in enumerate(details, 1):
        finer = sum(energy[y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
        energy = finer + sum(band**2 for band in bands) / 4**j
        centres = np.s_[2 ** (j - 1) :: 2**j]
        kept = depth[centres, centres] > 2 ** (j + 1)
        variances.append(np.var(np.log(ndimage.uniform_filter(energy, 3)[kept]) / 2, ddof=1))
        counts.append(kept.sum())
    return np.polyfit(np.log(2) * np.arange(3), variances[1:], 1, w=np.sqrt(counts[1:]))[0]


def as_jpeg(image, quality):
    file = io.BytesIO()
    grey = np.clip(128 + 30 * image, 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def varying_h(name, side=512):
    """A map of h that varies smoothly, with or without a jump."""
    y, x = np.indices((side, side)) / side
    return {
        "ramp and disc": 0.25 + 0.4 * x + 0.2 * (np.hypot(y - 0.5, x - 0.5) < 0.22),
        "ramp": 0.1 + 0.5 * x + 0.3 * y,
        "hill": 0.3 + 0.45 * np.exp(-((y - 0.45) ** 2 + (x - 0.55) ** 2) / 0.08),
        "steep ramp and small disc": 0.3 + 0.6 * y - 0.3 * (np.hypot(y - 0.6, x - 0.4) < 0.13),
        "two levels": 0.5 + 0.2 * (np.hypot((y - 0.5) / 0.23, (x - 0.5) / 0.36) < 1),
    }[name]
