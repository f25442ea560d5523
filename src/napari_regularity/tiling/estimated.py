"""The map of h, tile by tile."""

from functools import partial

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.denoising import Denoiser
from napari_regularity.estimation.leaders import find_leaders, reach
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.source import Source, is_lazy
from napari_regularity.tiling.layout import Layout
from napari_regularity.tiling.running import Block, tiled_array


def tiled_map_of_h(source: Source, analysis: Analysis, curve: Curve, denoiser: Denoiser) -> Array:
    layout = Layout.of(source.shape, analysis.cell, reach(analysis) + denoiser.reach(analysis))
    job = partial(
        _tile, source=source, layout=layout, analysis=analysis, curve=curve, denoiser=denoiser
    )
    return tiled_array(job, layout, lazy=is_lazy(source.image))


def _tile(
    block: Block,
    *,
    source: Source,
    layout: Layout,
    analysis: Analysis,
    curve: Curve,
    denoiser: Denoiser,
) -> list[np.ndarray]:
    outer, inner = layout.padded(block)
    plane = source.read(outer)
    return [denoiser.map_of_h(plane, find_leaders(plane, analysis), curve)[inner].copy()]
