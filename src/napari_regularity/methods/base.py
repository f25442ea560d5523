"""What a method is. A new one is a module with a `Method`, and an entry in `methods.METHODS`.

A method first fits a small `Rule` on whole planes, or on samples of a large image. The labels of
each plane or tile then follow from the rule and that piece alone, which is what makes tiles agree
with each other, and the next image get the same classes.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from napari_regularity.estimation.leaders import Leaders
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.pixels import Pixels

if TYPE_CHECKING:
    from napari_regularity.methods.settings import Settings

Value = TypeVar("Value")


class Memory:
    """The last outcome of each stage, so that only what a changed setting touches runs again."""

    def __init__(self) -> None:
        self._stages: dict[str, tuple[Hashable, Any]] = {}
        self._warm_starts = True
        self._started_warm = False

    def recall(self, stage: str, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The outcome for `key`, computed only if the stage last ran with another key."""
        entry = self._stages.get(stage)
        if entry is None or entry[0] != key:
            entry = self._stages[stage] = key, compute()
        return entry[1]

    def last(self, stage: str) -> Any:
        """The stage's last outcome for a solver to start from, whatever its key, or None."""
        if not self._warm_starts or stage not in self._stages:
            return None
        self._started_warm = True
        return self._stages[stage][1]

    def forget(self, stage: str) -> None:
        self._stages.pop(stage, None)

    def distrust_starts(self, distrust: bool) -> bool:
        """Switch warm starts off or on. If one was used and is now distrusted, forget all: True."""
        self._warm_starts = not distrust
        if not (distrust and self._started_warm):
            return False
        self._stages, self._started_warm = {}, False
        return True


@dataclass(frozen=True, eq=False)
class Patch:
    """A plane, a tile or a sample, with its measurements.

    `memory` lives as long as the plane and the analysis; `seeds` may change meanwhile.
    """

    plane: Pixels
    leaders: Leaders
    seeds: np.ndarray | None = None  # uint8 pixels: the painted class, 1..Q, or 0
    memory: Memory = field(default_factory=Memory)
    share: float = 1.0  # of its plane's area


@dataclass(frozen=True, eq=False)
class Rule:
    """What was fitted. `parameters` are finite, in the image's own units, and stored as JSON."""

    n_classes: int
    smoothness: float
    parameters: dict[str, np.ndarray]


@dataclass(frozen=True)
class Method:
    """The four things that a method does.

    `fit` gets patches that each have some valid pixel. With scribbles, ``settings.n_classes`` is
    the number of painted classes, at least 2, each has a seed on a valid pixel of some patch, and
    the rule must keep their order. ``settings.smoothness`` is None for an automatic choice.

    `label` gives a class 1..Q as uint8 for every pixel of a patch that has some valid pixel. It
    reads the smoothness from the rule, which may have been replaced since the fit.

    `costs` gives (Q, rows, columns) on the working grid, scaled so that differences are log-odds
    once they are averaged over about 4 cells each way. Confidence is made from them.

    `reach` is how far in pixels, beyond the wavelets' own reach, a label depends on the image.
    Tiles overlap by as much, and start at multiples of 32 cells.
    """

    fit: Callable[[Sequence[Patch], "Settings"], Rule]
    label: Callable[[Patch, Rule, "Settings"], np.ndarray]
    costs: Callable[[Patch, Rule, "Settings"], np.ndarray]
    reach: Callable[[Rule, Analysis], float]
    ordered: bool = True  # the classes come in order of h; otherwise the caller ranks them
    # For a method that thresholds a denoised map of raw slopes: that map, on the working grid.
    denoise: Callable[[Patch, Rule, "Settings"], np.ndarray] | None = None
    # Fragments with fewer pixels can only come from an inexact solver, and are merged away.
    least_area: Callable[[Rule, Analysis], float] = lambda rule, analysis: 0
