"""A preview in the middle of a scene of three photographed textures."""

import numpy as np
from scipy import ndimage
from skimage import data

from docs.screenshots.camera import wait


def large_scene(viewer, dock):
    random = np.random.default_rng(1)
    heights = [ndimage.zoom(random.normal(size=(12, 14)), 64) for _ in range(3)]
    truth = np.argmax(heights, axis=0).repeat(4, 0).repeat(4, 1)
    photographs = [np.tile(load(), (6, 7)) for load in (data.grass, data.gravel, data.brick)]
    viewer.add_image(np.choose(truth, photographs), name="scene")
    segment = dock("Segment texture")
    wait(segment)
    segment.paint.clicked()
    for label, name in enumerate(["grass", "gravel", "brick"], 1):
        dock("Texture study").set_class(label, name)
    strokes = segment.scribbles.value
    for row, column in np.mgrid[280:3000:512, 280:3400:512].reshape(2, -1).T:
        place = np.s_[row : row + 30, column : column + 160]
        if np.ptp(truth[place]) == 0 and random.random() < 0.5:
            strokes.data[place] = truth[place] + 1
    strokes.refresh()


SCENES = [large_scene]
