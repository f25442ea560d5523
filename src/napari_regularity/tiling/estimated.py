"""The map of h, tile by tile."""

from functools import partial

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.estimation.calibration import Curve, map_of_h
from napari_regularity.estimation.leaders import find_leaders, reach
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.source import Source, is_lazy
from napari_regularity.tiling.layout import Layout
from napari_regularity.tiling.running import Block, tiled_array


def tiled_map_of_h(source: Source, analysis: Analysis, curve: Curve) -> Array:
    layout = Layout.of(source.shape, analysis.cell, reach(analysis))
    job = partial(_tile, source=source, layout=layout, analysis=analysis, curve=curve)
    return tiled_array(job, layout, lazy=is_lazy(source.image))


def _tile(
    block: Block, *, source: Source, layout: Layout, analysis: Analysis, curve: Curve
) -> list[np.ndarray]:
    outer, inner = layout.padded(block)
    plane = source.read(outer)
    return [map_of_h(plane, find_leaders(plane, analysis), curve)[inner].copy()]
