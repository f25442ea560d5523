"""Tumour share in two groups, on synthesized slides."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from docs.screenshots.camera import wait
from napari_regularity import synthesize

SHARES = {"control": [0.52, 0.61, 0.45, 0.56], "treated": [0.24, 0.38, 0.3, 0.19]}
COLOURS = np.array([[228, 160, 196], [150, 96, 176]])  # of stroma and of tumour
SIDE = 320


def slide(share, seed):
    """Return an image with nests of tumour, and its classes."""
    nests = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), 26)
    is_tumour = nests > np.quantile(nests, 1 - share)
    texture = synthesize(np.where(is_tumour, 0.15, 0.5), seed=seed)
    texture -= ndimage.gaussian_filter(texture, 5)
    pixels = COLOURS[is_tumour * 1] + 22 * (texture / texture.std())[..., None]
    return pixels.clip(0, 255).astype(np.uint8), is_tumour + 1


def paint(study, segment, truth):
    """Dab each class in its widest parts."""
    for label in (1, 2):
        study.paint(label)
        depth = ndimage.distance_transform_edt(np.pad(truth == label, 1))[1:-1, 1:-1]
        segment.scribbles.value.brush_size = 16
        for _ in range(4):
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            segment.scribbles.value.paint((y, x), label)
            depth[max(0, y - 50) : y + 50, max(0, x - 50) : x + 50] = 0
    wait(segment, study)


def tumour_share(viewer, dock):
    with tempfile.TemporaryDirectory() as scratch:
        folder, seeds = Path(scratch, "study"), iter(range(100))
        for group, shares in SHARES.items():
            for number, share in enumerate(shares, 1):
                (mouse := folder / group / f"mouse {number}").mkdir(parents=True)
                for change in (-0.04, 0.04):
                    pixels, _ = slide(share + change, seed := next(seeds))
                    Image.fromarray(pixels).save(mouse / f"{seed + 1:02}.png")
        segment, study = dock("Segment texture"), dock("Texture study")
        study.open_folder(folder)
        wait(segment)
        study.pixel_size.value = "0.5 um"
        study.set_class(1, "stroma")
        study.set_class(2, "tumour")
        paint(study, segment, slide(SHARES["control"][0] - 0.04, 0)[1])
        study.tabs.setCurrentIndex(1)
        yield "tumour-share-painted"
        study.run.clicked()
        wait(study)
        dock("Measure regions").subject.value = "tumour"
        yield "tumour-share-groups"


SCENES = [tumour_share]
