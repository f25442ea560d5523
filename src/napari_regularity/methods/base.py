"""The interface of a segmentation method, and the patches and stacks that it works on.

It first fits a small `Model` on whole planes, or on samples of a large image. The labels of each
plane or tile then follow from the model and that patch alone, which is what makes tiles agree with
each other, and the next image get the same classes. Where planes are linked, they follow from the
patch's `Stack`, for a method that solves through `Patch.together`.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar, TypeVarTuple

import numpy as np

from napari_regularity.cache import Cache, WarmStarts
from napari_regularity.estimation.homogeneity import are_uncorrelated, is_homogeneous
from napari_regularity.estimation.leaders import Leaders
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.pixels import Exposure, Plane
from napari_regularity.images.source import Window
from napari_regularity.images.stacks import PlaneLink
from napari_regularity.methods.settings import Settings
from napari_regularity.progress import map_threads, share_cores
from napari_regularity.solvers.coupling import CHANGES, PlaneCoupling
from napari_regularity.solvers.stack_tv import StackPartition, partition_linked, partition_unlinked

Member = TypeVar("Member")
Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")


@dataclass(frozen=True, eq=False)
class Stack(Generic[Member]):
    """Its patches do not refer back to it, so their own caches hold nothing of the link."""

    patches: Sequence[Member]
    coupling: PlaneCoupling | None = None  # from the spacing
    loosens: bool = False  # the data may weaken them
    cache: Cache = field(default_factory=Cache)
    lock: threading.RLock = field(default_factory=threading.RLock)

    def cached(
        self, function: Callable[["Stack[Member]", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        with self.lock:
            return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def each(self, function: Callable[..., Value], *columns: Sequence[object]) -> list[Value]:
        """`function` of each patch and its item in each column, on all cores."""
        rows = list(zip(self.patches, *columns, strict=True))
        return map_threads(lambda row: function(*row), rows)

    def tied_by(
        self, maps: Sequence[np.ndarray], data_weights: Sequence[np.ndarray], cell: int,
        changes: tuple[float, float] = CHANGES,
    ) -> "Stack[Member]":  # fmt: skip
        """With the ties that suit these (layers, rows, columns), in cells of `cell` pixels."""
        if self.coupling is None or not self.loosens:
            return self
        return replace(
            self, coupling=self.coupling.loosened(maps, data_weights, cell, changes), loosens=False
        )

    def pooled(self, planes: Sequence[np.ndarray], width: float) -> Sequence[np.ndarray]:
        return planes if self.coupling is None else self.coupling.pooled(planes, width)

    def partition(
        self, costs: Sequence[np.ndarray], cell: int, weight: float, tolerance: float,
        coarser: StackPartition | None = None, prices: Sequence[np.ndarray] | None = None,
    ) -> StackPartition:  # fmt: skip
        """The Potts model, from the answer on a grid half as fine or else coarse to fine."""
        if self.coupling is None:
            return partition_unlinked(costs, weight, tolerance, coarser, prices)
        return partition_linked(costs, self.coupling, cell, weight, tolerance, coarser, prices)


Arrays = Mapping[str, np.ndarray]
Seeds = np.ndarray | None  # uint8 pixels: the painted class, 1..Q in the model's order, or 0


@dataclass(frozen=True, eq=False)
class Patch:
    """A plane, a tile or a sample, with its measurements."""

    plane: Plane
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

    def compute_on_stack(
        self,
        function: Callable[["Stack[Patch]", *Arguments], Sequence[Value]],
        *arguments: *Arguments,
    ) -> Value:
        """Its own part of what `function` gives for each plane of its stack, computed once."""
        if self.stack is None:
            return self.alone().cached(function, *arguments)[0]
        with share_cores(1):  # the threads of the other planes wait for this one
            return self.stack.cached(function, *arguments)[self.number]

    def cached(
        self, function: Callable[["Patch", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What a model is fitted on: patches of one or more images, each with some valid pixel."""

    patches: Sequence[Patch]
    seeds: Sequence[Seeds]  # for each patch
    # A model to add to, and the class here of each of its classes. Only if it `needs_strokes`.
    earlier: tuple["Model", Sequence[int]] | None = None
    cache: Cache = field(default_factory=Cache)

    @property
    def analysis(self) -> WaveletParameters:
        return self.patches[0].leaders.analysis

    @property
    def is_painted(self) -> bool:
        return any(seeds is not None for seeds in self.seeds)

    @property
    def extent(self) -> float:
        """The side of a plane's data, in units of the paper's grid of 256 cells."""
        cells = np.mean([float(p.leaders.data_weight.sum()) / p.share for p in self.patches])
        return float(np.sqrt(cells)) / 256

    def cached(
        self, function: Callable[["TrainingData", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def unpainted(self) -> "TrainingData":
        return TrainingData(self.patches, [None] * len(self.patches))

    def cold(self) -> "TrainingData":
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
    def fit(self, training: TrainingData, settings: Settings) -> M:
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
    def overlap(self, model: M, analysis: WaveletParameters) -> float:
        """How far in pixels, beyond the wavelets' own reach, a label depends on the image.

        Tiles overlap by as much, and start at multiples of 32 cells.
        """

    @abstractmethod
    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> M:
        """The model of `to_arrays`. It may raise KeyError or ValueError."""

    def automatic_smoothness(self, training: TrainingData, model: M, settings: Settings) -> float:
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

    def depends_on_start(self, training: TrainingData, model: M, settings: Settings) -> bool:
        """Whether warm starts could give other labels than a fresh run. They are then dropped."""
        return False

    def least_area(self, model: M, analysis: WaveletParameters) -> float:
        """Fragments with fewer pixels can only come from an inexact solver, and are merged away."""
        return 0

    def denoised(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """For a method with thresholds: the slopes that it cuts, at each pixel."""
        return None

    def weights(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """For a method that learns them: the regression weights, (scales, rows, columns)."""
        return None


_APART = 10  # pixels


def link_patches(
    patches: list[Patch], windows: Sequence[Window], link: PlaneLink | None
) -> list[Patch]:
    """The same patches, each with its stack. A blank plane is in none, and links no others."""
    if link is None:
        return patches
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for number, (patch, window) in enumerate(zip(patches, windows, strict=True)):
        if patch.plane.valid.any():
            shared = [part for axis, part in enumerate(window) if axis not in link.axes]
            groups.setdefault(repr(shared), {})[tuple(window[axis] for axis in link.axes)] = number
    patches = list(patches)
    for group in groups.values():
        if (coupling := PlaneCoupling.between(np.array(list(group)), link.coupling)).onward.any():
            stack = Stack([patches[n] for n in group.values()], coupling, link.strength is None)
            for number, member in zip(group.values(), stack_members(stack), strict=True):
                patches[number] = member
    return patches


def stack_members(stack: Stack[Patch]) -> list[Patch]:
    return [replace(patch, stack=stack, number=n) for n, patch in enumerate(stack.patches)]


def group_stacks(patches: Sequence[Patch]) -> list[tuple[Stack[Patch], list[int]]]:
    """Each stack of these patches, which must hold all of it, and where in them its planes are."""
    found: dict[Stack[Patch], list[int]] = {}
    for position, patch in enumerate(patches):
        stack = patch.stack or patch.alone()
        found.setdefault(stack, [0] * len(stack.patches))[patch.number] = position
    return list(found.items())


def is_one_texture(patches: Sequence[Patch]) -> bool:
    return is_homogeneous([patch.leaders for patch in patches]) and not has_lasting_regions(patches)


def has_lasting_regions(patches: Sequence[Patch]) -> bool:
    """Whether linked planes have the same regions, though they are too far apart to share noise."""
    pairs = []
    for stack in {patch.stack for patch in patches if patch.stack}:
        assert stack.coupling is not None
        lags = np.clip(np.ceil(_APART * stack.coupling.onward.max(axis=1) ** 2), 1, 4 * _APART)
        for axis, first, second in stack.coupling.pairs():
            following = np.full(len(stack.patches) + 1, -1)
            following[first] = second
            ends = starts = first[:: int(lags[axis])]
            for _ in range(int(lags[axis])):
                ends = following[ends]
            found = zip(starts[ends >= 0], ends[ends >= 0], strict=True)
            pairs += [(stack.patches[a].leaders, stack.patches[b].leaders) for a, b in found]
    return bool(pairs) and not are_uncorrelated(pairs)
