"""Planes that are solved together. A plane on its own is a stack of one, with no ties."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar, TypeVarTuple

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.progress import in_threads
from napari_regularity.solvers.linked import Partitions, partition_linked, partition_singly
from napari_regularity.solvers.ties import CHANGES, Ties

Plane = TypeVar("Plane")
Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")


@dataclass(frozen=True, eq=False)
class Stack(Generic[Plane]):
    """Its patches do not refer back to it, so their own caches hold nothing of the link."""

    patches: Sequence[Plane]
    ties: Ties | None = None  # from the spacing
    loosens: bool = False  # the data may weaken them
    cache: Cache = field(default_factory=Cache)
    lock: threading.RLock = field(default_factory=threading.RLock)

    def cached(
        self, function: Callable[["Stack[Plane]", *Arguments], Value], *arguments: *Arguments
    ) -> Value:
        with self.lock:
            return self.cache.recall(function, arguments, lambda: function(self, *arguments))

    def each(self, function: Callable[..., Value], *columns: Sequence[object]) -> list[Value]:
        """`function` of each patch and its item in each column, on all cores."""
        rows = list(zip(self.patches, *columns, strict=True))
        return in_threads(lambda row: function(*row), rows)

    def tied_by(
        self, maps: Sequence[np.ndarray], trusts: Sequence[np.ndarray], cell: int,
        changes: tuple[float, float] = CHANGES,
    ) -> "Stack[Plane]":  # fmt: skip
        """With the ties that suit these (layers, rows, columns), in cells of `cell` pixels."""
        if self.ties is None or not self.loosens:
            return self
        return replace(self, ties=self.ties.loosened(maps, trusts, cell, changes), loosens=False)

    def pooled(self, planes: Sequence[np.ndarray], width: float) -> Sequence[np.ndarray]:
        return planes if self.ties is None else self.ties.pooled(planes, width)

    def partition(
        self, costs: Sequence[np.ndarray], cell: int, weight: float, tolerance: float,
        coarser: Partitions | None = None, prices: Sequence[np.ndarray] | None = None,
    ) -> Partitions:  # fmt: skip
        """The Potts model, from the answer on a grid half as fine or else coarse to fine."""
        if self.ties is None:
            return partition_singly(costs, weight, tolerance, coarser, prices)
        return partition_linked(costs, self.ties, cell, weight, tolerance, coarser, prices)
