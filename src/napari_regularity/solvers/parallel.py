"""A batch of primal-dual iterations on several cores, with exactly the answer of one.

A row's dual step needs the row below, and its primal step the row above. So each core first takes
a band of rows that narrows by a row at each end with each iteration. The wedges that this leaves
between the bands follow, also one to a core. No row is done twice, and none is copied.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from napari_regularity.progress import available_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MIN_CELLS = 2**15  # in a band; fewer do not pay for a thread


def iterate_in_bands(
    sweep: Callable[[np.ndarray], None], shape: Sequence[int], iterations: int
) -> None:
    """`sweep` gets, for each iteration, where its dual and its primal rows start and stop."""
    height = shape[-2]
    count = min(_n_bands(shape), height // (2 * iterations))
    for phase in _phases(height, iterations, max(1, count)):
        _side_by_side(lambda bands: list(map(sweep, bands)), phase)


def map_row_ranges(
    function: Callable[[int, int], Outcome], shape: Sequence[int], unit: int = 2
) -> list[Outcome]:
    """The outcomes for ranges of rows that make up the image. Each starts at a whole `unit`."""
    count, height = _n_bands(shape), shape[-2]
    cuts = [*(height * n // count // unit * unit for n in range(count)), height]
    return _side_by_side(lambda rows: function(*rows), list(pairwise(cuts)))


def _n_bands(shape: Sequence[int]) -> int:
    return max(1, min(available_cores(), int(np.prod(shape)) // _MIN_CELLS))


@lru_cache(maxsize=64)
def _phases(height: int, iterations: int, count: int) -> list[list[list[np.ndarray]]]:
    n = np.arange(iterations)[:, None]
    if count == 1:
        return [[[0 * n + [0, height, 0, height]]]]
    cuts = [height * k // count for k in range(count + 1)]
    bands = [[[a, b - 1, a + 1, b - 1] + n * [1, -1, 1, -1]] for a, b in pairwise(cuts)]
    top, *wedges, bottom = (
        np.clip([c - 1, c, c - 1, c + 1] + n * [-1, 1, -1, 1], 0, height) for c in cuts
    )
    return [bands, [[top, bottom], *([wedge] for wedge in wedges)]]


def run_concurrently(tasks: Sequence[Callable[[], object]], shape: Sequence[int]) -> list[Any]:
    """The outcome of each of these passes over an image of this shape."""
    if _n_bands(shape) == 1:
        return [task() for task in tasks]
    return _side_by_side(lambda task: task(), tasks)


def _side_by_side(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    others = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    try:
        return [function(items[0]), *(future.result() for future in others)]
    finally:
        wait(others)  # they write to arrays that the caller may go on to use


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """It lasts, since a new thread may take longer to reach a core than a band takes to solve."""
    return ThreadPoolExecutor(os.cpu_count(), "regularity-band")
