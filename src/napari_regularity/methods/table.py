"""What each method offers and needs. Its code is imported on use, so that help is quick."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from napari_regularity.methods.options import (
    BRIGHTNESS,
    CUE,
    ETA,
    FEATURES,
    INTENSITY,
    ORIENTATION,
    RHO,
    Option,
)

if TYPE_CHECKING:
    from napari_regularity.methods.base import Algorithm, Model

_HERE = "napari_regularity.methods"


@dataclass(frozen=True, kw_only=True)
class Method:
    name: str
    summary: str  # a few words, after the name in the dock and in the command's help
    module: str = ""  # has the `ALGORITHM`
    chooses: bool = False  # it has none, and runs another method
    options: tuple[Option[object], ...] = ()
    has_thresholds: bool = False  # then its model is a `ThresholdModel`
    ordered_by_h: bool = True  # otherwise the pipeline ranks its classes
    by_h_alone: bool = False  # then a drift of h through a series moves its borders
    needs_same_channels: bool = False  # as those that its classes were learned on
    needs_strokes: bool = False  # and then it can add to earlier classes
    small_tiles: bool = False  # its features take too much memory for the usual ones
    memory: float = 1.0  # that a linked voxel takes, against `tv`
    smoothness_span: tuple[float, float] = (0.05, 50)  # of the slider

    @property
    def algorithm(self) -> "Algorithm[Model]":
        return import_module(self.module).ALGORITHM


METHODS = {
    method.name: method
    for method in (
        Method(name="auto", summary="tries several", chooses=True),
        Method(
            name="smooth",
            summary="quick blur",
            module=f"{_HERE}.paper.smooth",
            has_thresholds=True,
            by_h_alone=True,
            smoothness_span=(1, 200),
        ),
        Method(
            name="tv",
            summary="by roughness",
            module=f"{_HERE}.paper.tv",
            has_thresholds=True,
            by_h_alone=True,
        ),
        Method(
            name="tvw",
            summary="learned weights",
            module=f"{_HERE}.paper.tvw",
            options=(RHO, ETA),
            has_thresholds=True,
            by_h_alone=True,
        ),
        Method(
            name="potts", summary="direct labels", module=f"{_HERE}.paper.potts", by_h_alone=True
        ),
        Method(
            name="signature",
            summary="whole texture",
            module=f"{_HERE}.signature.algorithm",
            options=(BRIGHTNESS, ORIENTATION),
            memory=1.1,
            ordered_by_h=False,
            needs_same_channels=True,
        ),
        Method(name="multifractal", summary="by burstiness", module=f"{_HERE}.multifractal"),
        Method(
            name="clusters",
            summary="by colour or contrast",
            module=f"{_HERE}.clusters",
            options=(CUE,),
            ordered_by_h=False,
            needs_same_channels=True,
        ),
        Method(
            name="trained",
            summary="from your strokes",
            module=f"{_HERE}.trained.algorithm",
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
DEFAULT_IN_DOCK = "auto"
FOR_STROKES = "trained"


def all_options() -> dict[str, Option[object]]:
    """Those of every method, by name."""
    return {option.name: option for method in METHODS.values() for option in method.options}


def methods_with(option: Option[object]) -> list[str]:
    return [name for name, method in METHODS.items() if option in method.options]
