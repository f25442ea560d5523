"""The interface of a segmentation method, and the patches and stacks that it works on.

A method first fits a small `Model` on whole planes, or on samples of a large image. The labels of
each plane or tile then follow from the model and that patch alone. This is what makes tiles agree
with each other, and gives the next image the same classes. Where planes are linked, the labels
follow from the patch's `Stack`, for a method that solves through `Patch.compute_on_stack`.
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
Arrays = Mapping[str, np.ndarray]
Seeds = np.ndarray | None  # uint8 pixels: the painted class, 1..Q in the model's order, or 0
_MIN_LAG = 10  # pixels between two planes that share no noise


@dataclass(frozen=True, eq=False)
class Stack(Generic[Member]):
    """The patches of linked planes, which are labelled together.

    Its patches do not refer back to it, so nothing in their own caches depends on the link.
    """

    patches: Sequence[Member]
    coupling: PlaneCoupling | None = None  # None for a single plane
    loosens: bool = False  # whether the data may weaken the coupling
    cache: Cache = field(default_factory=Cache)
    lock: threading.RLock = field(default_factory=threading.RLock)

    def cached(
        self, function: Callable[["Stack[Member]", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        """Return ``function(self, *arguments)``, computed once while the arguments stay equal."""
        with self.lock:
            return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def each(self, function: Callable[..., Value], *columns: Sequence[object]) -> list[Value]:
        """Call `function` with each patch and its item in each column, on all cores."""
        rows = list(zip(self.patches, *columns, strict=True))
        return map_threads(lambda row: function(*row), rows)

    def tied_by(
        self,
        maps: Sequence[np.ndarray],
        data_weights: Sequence[np.ndarray],
        cell: int,
        changes: tuple[float, float] = CHANGES,
    ) -> "Stack[Member]":
        """Return this stack with its coupling weakened where `maps` change between planes.

        Each map is (layers, rows, columns), in cells of `cell` pixels. A coupling whose strength
        the user has fixed is left as it is.
        """
        if self.coupling is None or not self.loosens:
            return self
        return replace(
            self, coupling=self.coupling.loosened(maps, data_weights, cell, changes), loosens=False
        )

    def pooled(self, planes: Sequence[np.ndarray], width: float) -> Sequence[np.ndarray]:
        """Average an array for each plane over about `width` linked planes."""
        return planes if self.coupling is None else self.coupling.pooled(planes, width)

    def partition(
        self,
        costs: Sequence[np.ndarray],
        cell: int,
        weight: float,
        tolerance: float,
        coarser: StackPartition | None = None,
        prices: Sequence[np.ndarray] | None = None,
    ) -> StackPartition:
        """Solve the relaxed Potts model for (classes, rows, columns) costs of each plane.

        `weight` is the cost of a unit of border, which `prices` scale from cell to cell. The solver
        starts from `coarser`, the answer on a grid half as fine, or else works from coarse to fine.
        """
        if self.coupling is None:
            return partition_unlinked(costs, weight, tolerance, coarser, prices)
        return partition_linked(costs, self.coupling, cell, weight, tolerance, coarser, prices)


@dataclass(frozen=True, eq=False)
class Patch:
    """A plane, a tile or a sample of an image, with its wavelet leaders."""

    plane: Plane
    leaders: Leaders
    exposure: Exposure  # of the whole image
    share: float = 1.0  # of its plane's area
    corner: tuple[int, int] = (0, 0)  # its first row and column in that plane
    cache: Cache = field(default_factory=Cache)
    starts: WarmStarts = field(default_factory=WarmStarts)
    stack: "Stack[Patch] | None" = None  # of the planes that it is linked to
    number: int = 0  # its place among them
    adapted: "Patch | None" = None  # to the exposure or pixel size of other images

    @property
    def seen(self) -> "Patch":
        """The patch to hand to a method. Tables are measured on this one."""
        return self.adapted or self

    def alone(self) -> "Stack[Patch]":
        """Return a stack that holds only this patch and shares its cache."""
        return Stack([self], cache=self.cache)

    def compute_on_stack(
        self,
        function: Callable[["Stack[Patch]", *Arguments], Sequence[Value]],
        *arguments: *Arguments,
    ) -> Value:
        """Return this patch's item of ``function(stack, *arguments)``.

        `function` returns an item for each plane, and runs once for the whole stack.
        """
        if self.stack is None:
            return self.alone().cached(function, *arguments)[0]
        with share_cores(1):  # the threads of the other planes wait for this one
            return self.stack.cached(function, *arguments)[self.number]

    def cached(
        self, function: Callable[["Patch", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        """Return ``function(self, *arguments)``, computed once while the arguments stay equal."""
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The patches of one or more images that a model is fitted on. Each has a valid pixel."""

    patches: Sequence[Patch]
    seeds: Sequence[Seeds]  # for each patch
    cache: Cache = field(default_factory=Cache)

    @property
    def analysis(self) -> WaveletParameters:
        """The wavelet parameters, which all patches share."""
        return self.patches[0].leaders.analysis

    @property
    def is_painted(self) -> bool:
        """Whether any patch has scribbles."""
        return any(seeds is not None for seeds in self.seeds)

    @property
    def extent(self) -> float:
        """The side of a plane's data, in units of the paper's grid of 256 cells."""
        cells = np.mean([float(p.leaders.data_weight.sum()) / p.share for p in self.patches])
        return float(np.sqrt(cells)) / 256

    def cached(
        self, function: Callable[["TrainingData", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        """Return ``function(self, *arguments)``, computed once while the arguments stay equal."""
        return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def unpainted(self) -> "TrainingData":
        """Return the same patches without their scribbles."""
        return TrainingData(self.patches, [None] * len(self.patches))

    def cold(self) -> "TrainingData":
        """Return a copy without warm starts, so that a fit does not depend on earlier ones."""
        return replace(self, patches=[replace(p, starts=WarmStarts()) for p in self.patches])


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """The fitted parameters of a method. The pipeline may replace the smoothness."""

    n_classes: int
    smoothness: float

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the method's own fields as finite arrays.

        The keys are stored in settings files, so they must not change.
        """

    @property
    def needs(self) -> dict[str, str]:
        """The outside resources, such as a network's weights, that a saved file must name."""
        return {}

    @property
    def may_be_faint(self) -> bool:
        """Whether its split is worth a closer look even if the image is not homogeneous."""
        return False

    def as_one_class(self) -> Self:
        """Return a model that gives every pixel the first class."""
        return replace(self, n_classes=1)


M = TypeVar("M", bound=Model)


class Algorithm(ABC, Generic[M]):
    """The code of a method. It holds no state, and five of its methods must be overridden."""

    @abstractmethod
    def fit(self, training: TrainingData, settings: Settings) -> M:
        """Fit a model. ``settings.smoothness`` is None for an automatic choice.

        With scribbles, ``settings.n_classes`` is the number of painted classes, at least 2. Each
        has a seed on a valid pixel, and the model must keep their order.
        """

    @abstractmethod
    def label(self, patch: Patch, model: M, settings: Settings, seeds: Seeds) -> np.ndarray:
        """Return a class 1..Q for every pixel, as uint8.

        The model has two classes or more, and the patch some valid pixel. A method that sees
        brightness may leave a flat area at 0.
        """

    def label_linked(
        self, stack: Stack[Patch], model: M, settings: Settings, seeds: Sequence[Seeds]
    ) -> list[np.ndarray] | None:
        """Label all planes of a stack at once, or return None to have `label` called for each.

        A method overrides this if the scribbles on one plane bear on the others.
        """
        return None

    @abstractmethod
    def costs(self, patch: Patch, model: M, settings: Settings) -> np.ndarray:
        """Return the cost of each class, as (Q, rows, columns) on the working grid.

        Confidence is computed from them. Their differences are log-odds once they are averaged over
        about 4 cells each way.
        """

    @abstractmethod
    def overlap(self, model: M, analysis: WaveletParameters) -> float:
        """Return how many pixels beyond the wavelets' support a label depends on the image.

        Tiles overlap by as much, and start at multiples of 32 cells.
        """

    @abstractmethod
    def from_arrays(self, n_classes: int, smoothness: float, arrays: Arrays) -> M:
        """Rebuild a model from `Model.to_arrays`. Damage raises KeyError or ValueError."""

    def automatic_smoothness(self, training: TrainingData, model: M, settings: Settings) -> float:
        """Choose a smoothness for a model that was fitted at one set by hand."""
        fresh = replace(settings, n_classes=max(2, model.n_classes), smoothness=None)
        return self.fit(training, fresh).smoothness

    def sees_brightness(self, settings: Settings) -> bool:
        """Return whether flat areas are data, and classes may differ in brightness alone."""
        return False

    def sees_contrast(self, settings: Settings) -> bool:
        """Return whether a change of gain within an image changes the labels."""
        return False

    def is_relative(self, settings: Settings) -> bool:
        """Return whether contrast and brightness count only against the patch's exposure."""
        return False

    def confidence(
        self, patch: Patch, model: M, settings: Settings, classes: np.ndarray
    ) -> np.ndarray | None:
        """Return 0..1 for the class of each cell, or None to have it derived from `costs`."""
        return None

    def probabilities(self, patch: Patch, model: M, classes: np.ndarray) -> np.ndarray:
        """Return (Q, rows, columns) on the working grid, whose cells got these `classes`.

        Only a method that learns from strokes has them.
        """
        raise NotImplementedError

    def depends_on_start(self, training: TrainingData, model: M, settings: Settings) -> bool:
        """Return whether warm starts could change the labels, and so must be dropped."""
        return False

    def least_area(self, model: M, analysis: WaveletParameters) -> float:
        """Return the area in pixels below which a fragment is an artefact of the solver."""
        return 0

    def denoised(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """Return the slopes at each pixel that a method with thresholds cuts, or else None."""
        return None

    def weights(self, patch: Patch, model: M, settings: Settings) -> np.ndarray | None:
        """Return the regression weights, (scales, rows, columns), if the method learns them."""
        return None


def link_patches(
    patches: list[Patch], windows: Sequence[Window], link: PlaneLink | None
) -> list[Patch]:
    """Return the patches, each attached to its stack. A blank plane is in none and links none."""
    if link is None:
        return patches
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for number, (patch, window) in enumerate(zip(patches, windows, strict=True)):
        if patch.plane.valid.any():
            shared = [index for axis, index in enumerate(window) if axis not in link.axes]
            groups.setdefault(repr(shared), {})[tuple(window[axis] for axis in link.axes)] = number
    patches = list(patches)
    for group in groups.values():
        if (coupling := PlaneCoupling.between(np.array(list(group)), link.coupling)).onward.any():
            stack = Stack([patches[n] for n in group.values()], coupling, link.strength is None)
            for number, member in zip(group.values(), stack_members(stack), strict=True):
                patches[number] = member
    return patches


def stack_members(stack: Stack[Patch]) -> list[Patch]:
    """Return the patches of a stack, each with a reference to it."""
    return [replace(patch, stack=stack, number=n) for n, patch in enumerate(stack.patches)]


def group_stacks(patches: Sequence[Patch]) -> list[tuple[Stack[Patch], list[int]]]:
    """Return each stack of `patches`, with the positions of its planes among them.

    `patches` must hold every plane of each stack. An unlinked patch is a stack of its own.
    """
    positions: dict[Stack[Patch], list[int]] = {}
    for position, patch in enumerate(patches):
        stack = patch.stack or patch.alone()
        positions.setdefault(stack, [0] * len(stack.patches))[patch.number] = position
    return list(positions.items())


def is_one_texture(patches: Sequence[Patch]) -> bool:
    """Return whether the patches show no regions, neither in a plane nor through a stack."""
    return is_homogeneous([patch.leaders for patch in patches]) and not has_lasting_regions(patches)


def has_lasting_regions(patches: Sequence[Patch]) -> bool:
    """Return whether linked planes that are too far apart to share noise have the same regions."""
    pairs = []
    for stack in {patch.stack for patch in patches if patch.stack}:
        assert stack.coupling is not None
        lags = np.clip(np.ceil(_MIN_LAG * stack.coupling.onward.max(axis=1) ** 2), 1, 4 * _MIN_LAG)
        for axis, first, second in stack.coupling.pairs():
            following = np.full(len(stack.patches) + 1, -1)
            following[first] = second
            ends = starts = first[:: int(lags[axis])]
            for _ in range(int(lags[axis])):
                ends = following[ends]
            lagged = zip(starts[ends >= 0], ends[ends >= 0], strict=True)
            pairs += [(stack.patches[a].leaders, stack.patches[b].leaders) for a, b in lagged]
    return bool(pairs) and not are_uncorrelated(pairs)
