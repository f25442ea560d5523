"""The colour and the contrast of each cell, which is four steps wide."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.leaders import Leaders
from napari_regularity.features.pooling import Pool
from napari_regularity.features.signature import block_means
from napari_regularity.images.cells import coverage
from napari_regularity.images.exposure import Exposure
from napari_regularity.images.pixels import Pixels, luminance_weights

_FLOOR = 0.05  # of the usual step between pixels; keeps log(0) out


@dataclass(frozen=True, eq=False)
class Plain:
    """Float32 (layers, rows, columns), in units of an exposure."""

    colours: np.ndarray  # a layer for each channel
    contrasts: np.ndarray  # the log energy of the two finest scales
    present: np.ndarray  # (rows, columns): the share of the cell that has data
    pool: Pool


def plain_features(plane: Pixels, leaders: Leaders, exposure: Exposure) -> Plain:
    cell = 2 * leaders.analysis.cell
    gain = (plane.gain / exposure.span).astype(np.float32)[:, None, None]
    offset = ((plane.offset - exposure.centre) / exposure.span).astype(np.float32)[:, None, None]
    # A few very bright cells would otherwise be a class of their own.
    colours = np.clip(block_means(plane.values, cell) * gain + offset, -1.25, 1.25)
    usual = float(exposure.step @ luminance_weights(len(exposure.step))) or 1.0
    energy = block_means(leaders.energy[:2], 2) * np.float32(
        min((2**leaders.log_gain / usual) ** 2, 1e20)
    )
    present = coverage(plane.valid, cell)
    pool = Pool(None if plane.valid.all() else present)
    return Plain(colours, np.log(energy + np.float32(_FLOOR**2)), present, pool)
