"""The declaration of each method. Its code is imported on use, so that help is quick."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from napari_regularity.methods.options import (
    BRIGHTNESS,
    CUE,
    ETA,
    FEATURES,
    INTENSITY,
    KEEP_FLAT,
    ORIENTATION,
    RHO,
    Option,
)

if TYPE_CHECKING:
    from napari_regularity.methods.base import Algorithm, Model
    from napari_regularity.methods.settings import Settings

_HERE = "napari_regularity.methods"


@dataclass(frozen=True, kw_only=True)
class Method:
    """The name, options and properties of a method, for use without importing its code."""

    name: str
    summary: str  # a few words, after the name in the dock and in the command's help
    implementation: str = ""  # its `Algorithm`, as "module:name"
    chooses: bool = False  # it has no algorithm, and picks another method to run
    options: tuple[Option[object], ...] = ()
    has_thresholds: bool = False  # then its model is a `ThresholdModel`
    ordered_by_h: bool = True  # otherwise the pipeline ranks its classes
    by_h_alone: bool = False  # then a drift of h through a series moves its borders
    needs_same_channels: bool = False  # an image must have those that it was fitted on
    needs_strokes: bool = False  # such a method can also extend earlier classes
    uses_solver: bool = True  # that of Chambolle and Pock, which a paper then cites
    small_tiles: bool = False  # its features take too much memory for the usual ones
    memory: float = 1.0  # per linked voxel, as a multiple of what `tv` takes
    smoothness_span: tuple[float, float] = (0.05, 50)  # the range of the dock's slider

    @property
    def algorithm(self) -> "Algorithm[Model]":
        """The method's code, which is imported on first use."""
        return resolve_name(self.implementation)


METHODS = {
    method.name: method
    for method in (
        Method(name="auto", summary="tries several", chooses=True),
        Method(
            name="smooth",
            summary="quick blur",
            implementation=f"{_HERE}.paper.denoising:SMOOTH",
            has_thresholds=True,
            by_h_alone=True,
            uses_solver=False,
            smoothness_span=(1, 200),
        ),
        Method(
            name="tv",
            summary="by roughness",
            implementation=f"{_HERE}.paper.denoising:TV",
            has_thresholds=True,
            by_h_alone=True,
        ),
        Method(
            name="tvw",
            summary="learned weights",
            implementation=f"{_HERE}.paper.denoising:TVW",
            options=(RHO, ETA),
            has_thresholds=True,
            by_h_alone=True,
        ),
        Method(
            name="potts",
            summary="direct labels",
            implementation=f"{_HERE}.paper.potts:ALGORITHM",
            by_h_alone=True,
        ),
        Method(
            name="signature",
            summary="whole texture",
            implementation=f"{_HERE}.signature.algorithm:ALGORITHM",
            options=(BRIGHTNESS, ORIENTATION),
            memory=1.1,
            ordered_by_h=False,
            needs_same_channels=True,
        ),
        Method(
            name="multifractal",
            summary="by burstiness",
            implementation=f"{_HERE}.multifractal:ALGORITHM",
        ),
        Method(
            name="clusters",
            summary="by colour or contrast",
            implementation=f"{_HERE}.clusters:ALGORITHM",
            options=(CUE, KEEP_FLAT),
            ordered_by_h=False,
            needs_same_channels=True,
        ),
        Method(
            name="trained",
            summary="from your strokes",
            implementation=f"{_HERE}.trained.algorithm:ALGORITHM",
            options=(FEATURES, INTENSITY),
            ordered_by_h=False,
            needs_same_channels=True,
            needs_strokes=True,
            memory=1.2,
            small_tiles=True,
            smoothness_span=(0.03, 30),
        ),
    )
}
SCRIBBLE_METHOD = "trained"  # what `auto` runs if there are scribbles
THRESHOLD_METHOD = "tv"  # and what it runs if thresholds are given


def all_options() -> dict[str, Option[object]]:
    """Return the options of all methods, by name."""
    return {option.name: option for method in METHODS.values() for option in method.options}


def methods_with(option: Option[object]) -> list[str]:
    """Return the names of the methods that have an option."""
    return [name for name, method in METHODS.items() if option in method.options]


SOLVER = "(Chambolle and Pock, 2011)"
_PROCEDURES = {
    "smooth": "The map of h was blurred with a Gaussian and thresholded",
    "tv": f"The map of h was denoised by total variation {SOLVER} and thresholded",
    "tvw": "The map of h was estimated jointly with its regression weights under a "
    f"total-variation penalty {SOLVER}, and thresholded",
    "potts": f"Labels were found from the map of h under a relaxed Potts model {SOLVER}",
    "signature": "Classes were modelled on the log wavelet energies of all scales, orientations "
    f"and channels, and labels found under a relaxed Potts model {SOLVER}",
    "multifractal": "The local spread of the finest log wavelet amplitude, which grows with the "
    f"intermittency -c2, was denoised by total variation {SOLVER} and thresholded",
    "clusters": "Local colour or fine contrast was clustered by k-means, and labels found under a "
    f"relaxed Potts model {SOLVER}",
    "trained": "Extremely randomized trees (Geurts et al., 2006) and a logistic regression were "
    "trained on the intensities and multiscale texture of the painted pixels, and labels found "
    f"from their costs under a relaxed Potts model {SOLVER}",
}


def describe_procedure(settings: "Settings") -> str:
    """Return a clause for a paper's methods section that says how a method finds labels."""
    method = METHODS[settings.method]
    if is_mixture(settings):
        return (
            "Log colour and rotation-invariant energies at each scale were averaged up to edges "
            "and modelled by a Gaussian mixture, and labels found by mean-field inference in a "
            "Potts model"
        )
    return _PROCEDURES.get(method.name, f"Labels were found ({method.summary})")


def is_mixture(settings: "Settings") -> bool:
    """Return whether `clusters` runs its Gaussian mixture, which needs no convex solver."""
    return settings.method == "clusters" and settings[CUE] == "all"
