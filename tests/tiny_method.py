"""The least that a method needs: it cuts the blurred slopes at a quantile, which is its option."""

from dataclasses import dataclass

import numpy as np

from napari_regularity import checks
from napari_regularity.images.cells import blur, upsample_cells
from napari_regularity.methods.base import Algorithm, Model
from napari_regularity.methods.options import Option
from napari_regularity.methods.registry import Method

ROUGH_SHARE = Option(
    name="rough_share",
    default=0.5,
    check=checks.check_non_negative,
    kind="number",
    most=1,
    strict=True,
    help="How much is rough.",
)
TINY = Method(
    name="tiny",
    summary="one quantile",
    implementation=f"{__name__}:ALGORITHM",
    options=(ROUGH_SHARE,),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cut(Model):
    at: float

    def to_arrays(self):
        return {"at": np.array(self.at)}


class Tiny(Algorithm):
    def fit(self, training, settings):
        slopes = np.concatenate([blur(p.leaders.slope, 4).ravel() for p in training.patches])
        return Cut(n_classes=2, smoothness=4, at=float(np.quantile(slopes, settings[ROUGH_SHARE])))

    def label(self, patch, model, settings, seeds):
        above = self.costs(patch, model, settings)[0]
        return np.uint8(1) + (
            upsample_cells(above, patch.leaders.analysis.cell, patch.plane.shape) > 0
        )

    def costs(self, patch, model, settings):
        above = blur(patch.leaders.slope, 4) - np.float32(model.at)
        return np.stack([above, -above])

    def overlap(self, model, analysis):
        return 8 * analysis.cell

    def from_arrays(self, n_classes, smoothness, arrays):
        return Cut(n_classes=n_classes, smoothness=smoothness, at=float(arrays["at"]))


ALGORITHM = Tiny()
