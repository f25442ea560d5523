"""Each class's cumulants and fitted curve, from the planes or samples that a result holds."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.estimation.compression import is_jpeg
from napari_regularity.measurement.curves import CameraCurve, camera_curve
from napari_regularity.measurement.interiors import Numbered
from napari_regularity.measurement.object_sums import LocalTexture, TextureSums
from napari_regularity.measurement.objects import texture_columns
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.progress import checkpoint

_MOST_PIXELS = 4_000_000


@dataclass(frozen=True, eq=False)
class ClassTextures:
    cumulants: dict[int, tuple[float, float]]  # h and c2, of each label that has them
    curves: dict[int, CameraCurve]  # of each label that noise and blur explain


def class_textures(result: Segmentation) -> ClassTextures:
    pieces = [piece for piece in result._assembly.samples if piece.has_data]
    analysis, labels = result._learned.analysis, list(result.classes.names)
    rows = np.zeros(256, np.int32)
    rows[labels] = np.arange(1, len(labels) + 1)
    total = TextureSums.zeros(len(labels), bands=True).arrays()
    for piece in pieces[:: -(-sum(piece.labels.size for piece in pieces) // _MOST_PIXELS) or 1]:
        plane = piece.patch.plane
        whole = slice(0, plane.shape[0]), slice(0, plane.shape[1])
        numbered = Numbered(np.array(labels), rows[piece.labels * ~plane.flat])
        sums = LocalTexture(plane, analysis, bands=True).sums(numbered, whole)
        total = [a + b for a, b in zip(total, sums.arrays(), strict=True)]
    sums = TextureSums(*total)
    table, found = texture_columns(sums, analysis), ClassTextures({}, {})
    compressed = is_jpeg([piece.patch.plane for piece in pieces])
    for row, label in enumerate(labels):
        checkpoint()
        if np.isfinite(table["h"][row] + table["c2"][row]):
            found.cumulants[label] = float(table["h"][row]), float(table["c2"][row])
        if not compressed and (curve := camera_curve(sums, row, analysis)):
            found.curves[label] = curve
    return found
