"""Denoising of the map of h by total variation, or by total generalized variation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.calibration import Curve, regularity_map
from napari_regularity.estimation.homogeneity import noise_level
from napari_regularity.estimation.leaders import Leaders
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.cells import upsample_cells, window_max
from napari_regularity.images.pixels import Plane
from napari_regularity.progress import stage
from napari_regularity.solvers.tgv import solve_tgv
from napari_regularity.solvers.tv import TVProblem, solve_tv

DENOISERS = ("tv", "tgv")

# The next four were tuned for the least rms error on synthesized ramps, hills and discs.
_WEIGHT_PER_NOISE = {"tv": 1.6, "tgv": 2.9}
_PILOT = 0.62  # of the weight, in the pass that finds the jumps
_LENGTH = 16  # cells
_JUMP = 0.011  # in a cell; a steeper one is kept whole
_BLOCK = 4  # cells; slopes nearer than this are much alike, so little is lost
_BRIDGE = 4  # cells from each side of a gap
_TOLERANCES = {"tv": 0.1, "tgv": 3e-4}
_OVERLAP = 64  # cells for each unit of weight


@dataclass(frozen=True)
class Denoiser:
    """The validated arguments `denoise` and `smoothness` of `estimate_regularity`."""

    kind: str | None = None
    smoothness: float | None = None

    def __post_init__(self) -> None:
        if self.kind is not None:
            checks.check_choice("denoise", self.kind, DENOISERS)
        if self.smoothness is not None:
            checks.check_non_negative("smoothness", self.smoothness)
            if self.kind is None:
                raise ValueError('smoothness is used only with denoise="tv" or "tgv".')

    @property
    def is_automatic(self) -> bool:
        """Whether the smoothness has yet to be chosen from the image."""
        return self.kind is not None and self.smoothness is None

    def suited_to(self, measured: Sequence[Leaders]) -> "Denoiser":
        """Return a denoiser whose smoothness follows the slopes' noise, unless one was given."""
        if self.kind is None or self.smoothness is not None:
            return self
        textured = [leaders for leaders in measured if leaders.data_weight.any()] or measured
        return replace(self, smoothness=_WEIGHT_PER_NOISE[self.kind] * noise_level(textured))

    def overlap(self, analysis: WaveletParameters) -> float:
        """Return how many pixels beyond the leaders' radius the map depends on the image."""
        return _OVERLAP * (self.smoothness or 0) * analysis.cell

    def map_of_h(self, plane: Plane, leaders: Leaders, curve: Curve) -> np.ndarray:
        """Denoise the slopes of a plane, and return them through `curve` at each pixel."""
        if not self.smoothness:
            return regularity_map(plane, leaders, curve)
        # The map reaches across narrow gaps, such as lost scan lines, but ends at wide ones.
        domain = window_max(leaders.present > 0, _BRIDGE).astype(np.float32, order="C")
        problem = TVProblem(leaders.slope, leaders.data_weight, None if domain.all() else domain)
        if self.kind == "tv":
            slope = solve_tv(problem, self.smoothness, _TOLERANCES["tv"]).values
        else:
            coarse = _piecewise_smooth(problem.coarsened(_BLOCK), self.smoothness / _BLOCK)
            slope = upsample_cells(coarse, _BLOCK, leaders.slope.shape)
        return regularity_map(plane, replace(leaders, slope=slope), curve)


NO_DENOISING = Denoiser()


def _piecewise_smooth(problem: TVProblem, weight: float) -> np.ndarray:
    """Solve the TGV problem twice.

    The first pass shrinks the jumps, so the second charges little for those that the first found.
    """
    length, tolerance = _LENGTH / _BLOCK, _TOLERANCES["tgv"]
    with stage(0, 0.6):
        pilot = solve_tgv(problem, _PILOT * weight, length, tolerance)
    edges = 1 / (1 + np.square(pilot.jumps() / np.float32(_JUMP * _BLOCK)))
    if problem.domain is not None:
        edges *= problem.domain
    with stage(0.6, 1):
        return solve_tgv(replace(problem, domain=edges), weight, length, tolerance, pilot).values
