"""What a method does. A new one is a module with an `ALGORITHM`, and an entry in `table`.

It first fits a small `Model` on whole planes, or on samples of a large image. The labels of each
plane or tile then follow from the model and that patch alone, which is what makes tiles agree with
each other, and the next image get the same classes. Where planes are linked, they follow from the
patch's `Stack`, for a method that solves through `Patch.together`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar, TypeVarTuple

import numpy as np

from napari_regularity.cache import Cache, WarmStarts
from napari_regularity.estimation.leaders import Leaders
from napari_regularity.estimation.settings import Analysis
from napari_regularity.images.exposure import Exposure
from napari_regularity.images.pixels import Pixels
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.stack import Stack
from napari_regularity.progress import among

Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")
Arrays = Mapping[str, np.ndarray]
Seeds = np.ndarray | None  # uint8 pixels: the painted class, 1..Q in the model's order, or 0


@dataclass(frozen=True, eq=False)
class Patch:
    """A plane, a tile or a sample, with its measurements."""

    plane: Pixels
    leaders: Leaders
    exposure: Exposure  # of the whole image
    share: float = 1.0  # of its plane's area
    corner: tuple[int, int] = (0, 0)  # its first row and column in that plane
    cache: Cache = field(default_factory=Cache)
    starts: WarmStarts = field(default_factory=WarmStarts)
    stack: "Stack[Patch] | None" = None  # of the planes that it is linked to
    number: int = 0  # its place among them

    def alone(self) -> "Stack[Patch]":
        return Stack([self], cache=self.cache)

    def together(
        self,
        function: Callable[["Stack[Patch]", *Arguments], Sequence[Value]],
        *arguments: *Arguments,
    ) -> Value:
        """Its own part of what `function` gives for each plane of its stack, computed once."""
        if self.stack is None:
            return self.alone().cached(function, *arguments)[0]
        with among(1):  # the threads of the other planes wait for this one
            return self.stack.cached(function, *arguments)[self.number]

    def cached(
        self, function: Callable[["Patch", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))


@dataclass(frozen=True, eq=False)
class Training:
    """What a model is fitted on: patches of one or more images, each with some valid pixel."""

    patches: Sequence[Patch]
    seeds: Sequence[Seeds]  # for each patch
    # A model to add to, and the class here of each of its classes. Only if it `needs_strokes`.
    earlier: tuple["Model", Sequence[int]] | None = None
    cache: Cache = field(default_factory=Cache)

    @property
    def analysis(self) -> Analysis:
        return self.patches[0].leaders.analysis

    @property
    def is_painted(self) -> bool:
        return any(seeds is not None for seeds in self.seeds)

    @property
    def extent(self) -> float:
        """The side of a plane's data, in units of the paper's grid of 256 cells."""
        cells = np.mean([float(p.leaders.trust.sum()) / p.share for p in self.patches])
        return float(np.sqrt(cells)) / 256

    def cached(
        self, function: Callable[["Training", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def unpainted(self) -> "Training":
        return Training(self.patches, [None] * len(self.patches))

    def cold(self) -> "Training":
        """The same with no warm starts, for what goes into a cache."""
        return replace(self, patches=[replace(p, starts=WarmStarts()) for p in self.patches])


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """What was fitted. The pipeline may replace its smoothness."""

    n_classes: int
    smoothness: float

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """The other fields, as finite numbers. Their names are stored, so they must not change."""

    @property
    def needs(self) -> dict[str, str]:
        """What it cannot be used without, in words, for the saved file."""
        return {}

    @property
    def may_be_faint(self) -> bool:
        """Whether its split is worth a closer look even if the image is not homogeneous."""
        return False

    def as_one_class(self) -> Self:
        return replace(self, n_classes=1)


M = TypeVar("M", bound=Model)


class Algorithm(ABC, Generic[M]):
    @abstractmethod
    def fit(self, training: Training, settings: Settings) -> M:
        """``settings.smoothness`` is None for an automatic choice.

        With strokes, ``settings.n_classes`` is the number of painted classes, at least 2. Each has
        a seed on a valid pixel, and the model must keep their order.
        """

    @abstractmethod
    def label(self, patch: Patch, model: M, settings: Settings, seeds: Seeds) -> np.ndarray:
        """A class 1..Q as uint8 for every pixel, given two classes or more and some valid pixel.

        If it sees brightness, it may leave a flat area at 0.
        """

    def label_linked(
        self, stack: Stack[Patch], model: M, settings: Settings, seeds: Sequence[Seeds]
    ) -> list[np.ndarray] | None:
        """`label` for all planes of a stack, if the strokes on one bear on the others."""
        return None

    @abstractmethod
    def costs(self, patch: Patch, model: M, settings: Settings) -> np.ndarray:
        """(Q, rows, columns) on the working grid. Confidence is made from them.

        Their differences are log-odds once they are averaged over about 4 cells each way.
        """

    @abstractmethod
    def reach(self, model: M, analysis: Analysis) -> float:
        """How far in pixels, beyond the wavelets' own reach, a label depends on the image.

        Tiles overlap by as much, and start at multiples of 32 cells.
        """

    @abstractmethod
    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> M:
        """The model of `to_arrays`. It may raise KeyError or ValueError."""

    def automatic_smoothness(self, training: Training, model: M, settings: Settings) -> float:
        """For classes that were learned at a smoothness set by hand."""
        fresh = replace(settings, n_classes=max(2, model.n_classes), smoothness=None)
        return self.fit(training, fresh).smoothness

    def sees_brightness(self, settings: Settings) -> bool:
        """Whether flat areas are data, and classes may differ in brightness alone."""
        return False

    def sees_contrast(self, settings: Settings) -> bool:
        """Whether a change of gain within or between images changes the labels."""
        return False

    def is_relative(self, settings: Settings) -> bool:
        """Whether it sees contrast and brightness only against each image's own exposure."""
        return False

    def confidence(
        self, patch: Patch, model: M, settings: Settings, classes: np.ndarray
    ) -> np.ndarray | None:
        """0..1 for the class of each cell of the working grid, if it knows better than `costs`."""
        return None

    def depends_on_start(self, training: Training, model: M, settings: Settings) -> bool:
        """Whether warm starts could give other labels than a fresh run. They are then dropped."""
        return False

    def least_area(self, model: M, analysis: Analysis) -> float:
        """Fragments with fewer pixels can only come from an inexact solver, and are merged away."""
        return 0

    def denoised(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """For a method with thresholds: the slopes that it cuts, at each pixel."""
        return None

    def weights(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """For a method that learns them: the regression weights, (scales, rows, columns)."""
        return None
