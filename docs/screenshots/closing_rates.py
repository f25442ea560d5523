"""Closing rates of several wells, on a synthesized plate that drifts."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from docs.screenshots.camera import wait

HOURS = np.array([0, 2, 6, 12])
RATES = {"control/A": [6.1, 7.0, 6.4], "drug/B": [3.6, 2.7, 4.1]}  # pixels an hour
ROWS, COLUMNS = 160, 288


def well(rate, rng):
    """Return the frames of a ragged scratch in grainy cells."""
    ragged = 25 * ndimage.gaussian_filter1d(rng.normal(size=(2, ROWS, 1)), 8, axis=1)
    across = np.arange(COLUMNS) - 130 - 8 * np.arange(len(HOURS))[:, None, None]
    half = (110 - rate * HOURS)[:, None, None] / 2
    is_wound = (ragged[0] - half < across) & (across < half + ragged[1])
    cells = 90 * ndimage.gaussian_filter(rng.normal(size=is_wound.shape), (0, 1, 1))
    return (rng.normal(128, 3, cells.shape) + cells * ~is_wound).clip(0, 255).astype(np.uint8)


def closing_rates(viewer, dock):
    with tempfile.TemporaryDirectory() as scratch:
        folder, rng = Path(scratch, "plate"), np.random.default_rng(0)
        for row, rates in RATES.items():
            for number, rate in enumerate(rates, 1):
                (path := folder / f"{row}{number}.tif").parent.mkdir(parents=True, exist_ok=True)
                tifffile.imwrite(path, well(rate, rng), imagej=True, metadata={"axes": "TYX"})
        segment, study = dock("Segment texture"), dock("Texture study")
        study.open_folder(folder)
        wait(segment)
        study.pixel_size.value, study.frame_interval.value = "2 um", "0, 2, 6, 12 h"
        viewer.dims.set_current_step(0, 0)
        for label, name, column in ((1, "cells", 35), (2, "wound", 130)):
            study.set_class(label, name)
            study.paint(label)
            segment.scribbles.value.brush_size = 10
            for row in range(40, 120, 3):
                segment.scribbles.value.paint((0, row, column), label)
        segment.outlines.value = True
        wait(segment)
        measure = dock("Measure regions")
        measure.tabs.setCurrentWidget(measure.plots.series)
        measure.quantity.value = "width"
        study.tabs.setCurrentIndex(3)
        yield "closing-rates-series"
        study.run.clicked()
        yield "closing-rates-groups"


SCENES = [closing_rates]
