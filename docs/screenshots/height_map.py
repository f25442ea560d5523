"""One exponent for a tilted, noisy height map."""

import numpy as np

from docs.screenshots.camera import wait
from napari_regularity import synthesize


def height_map(viewer, dock):
    heights = synthesize(
        np.full((512, 512), 0.8), aperture="pixel", noise=0.002, trend=None, seed=1
    )
    heights += 0.002 * np.arange(512)
    viewer.add_image(heights, name="heights", colormap="gist_earth", scale=(20, 20), units="nm")
    measure = dock("Measure regions")
    measure.run.clicked()
    wait(measure)
    viewer.reset_view()
    yield "height-map"
    measure.scales.value = (1, 6)
    measure.run.clicked()
    wait(measure)
    measure.tabs.setCurrentWidget(measure.plots.log_log)
    yield "height-map-plot"


SCENES = [height_map]
