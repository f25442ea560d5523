"""A forest's area with its interval, on a synthesized scene."""

import numpy as np
from PIL import Image
from scipy import ndimage

from docs.screenshots.camera import IMAGES, wait, with_palette
from napari_regularity import sample_points, synthesize

SHAPE = (512, 512)
CLEARED, FOREST = (150, 135, 100), (45, 80, 50)


def landscape():
    """Return a colour image of rough, dark woods among smooth fields, and its true classes."""
    terrain, soil = (synthesize(np.full(SHAPE, 0.6), seed=seed) for seed in (3, 4))
    terrain = ndimage.gaussian_filter(terrain, 4) - ndimage.gaussian_filter(terrain, 200)
    truth = 1 + (terrain > np.quantile(terrain, 0.6))
    texture = synthesize(np.array([0.7, 0.1])[truth - 1], seed=0)
    texture -= ndimage.gaussian_filter(texture, 8)
    shade = 1 + 0.15 * texture / texture.std() + 0.12 * (soil - soil.mean()) / soil.std()
    colours = ndimage.gaussian_filter(np.array([CLEARED, FOREST], float)[truth - 1], (2, 2, 0))
    return (colours * shade[..., None]).clip(0, 255).astype(np.uint8), truth


def forest(viewer, dock):
    image, truth = landscape()
    viewer.add_image(image, name="scene")
    segment = dock("Segment texture")
    segment.paint.clicked()
    study, scribbles = dock("Texture study"), segment.scribbles.value
    for label, name in enumerate(["cleared", "forest"], 1):
        study.set_class(label, name)
        depth = ndimage.distance_transform_edt(np.pad(truth == label, 1))[1:-1, 1:-1]
        for _ in range(4):
            y, x = np.unravel_index(depth.argmax(), SHAPE)
            for step in range(-12, 13):
                scribbles.paint((y + step / 2, x + step), label)
            depth[max(0, y - 120) : y + 120, max(0, x - 120) : x + 120] = 0
    study.pixel_size.value = "10 m"
    wait(segment, study)
    segment.outlines.value = True
    yield "forest-painted"
    study.tabs.setCurrentIndex(study.tabs.count() - 1)
    study.check.clicked()
    wait(study)
    for point in sample_points(truth, 200):
        study.confusion.picked.emit(truth[tuple(point)] - 1)
    yield "forest-check"
    study.stop.clicked()
    segment.save_figure(path := IMAGES / "forest-figure.png")
    wait(segment)
    with_palette(Image.open(path)).save(path, optimize=True)


SCENES = [forest]
