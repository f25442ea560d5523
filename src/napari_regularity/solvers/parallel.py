"""Primal-dual iterations on several cores, with exactly the result of one core.

A row's dual step needs the row below, and its primal step the row above. So each core first takes a
band of rows that narrows by a row at each end with each iteration. The wedges that this leaves
between the bands follow, also one to a core. No row is done twice, and none is copied.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from napari_regularity.compiled import inlined
from napari_regularity.progress import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_MIN_CELLS = 2**15  # in a band; fewer do not pay for a thread


def iterate_in_bands(
    sweep: Callable[[np.ndarray], None], shape: Sequence[int], iterations: int
) -> None:
    """Run a batch of iterations over an image of this shape, in bands of rows.

    `sweep` gets an (iterations, 4) array. Each of its rows holds the start and the stop of the
    image rows that take a dual step in that iteration, and then those for the primal step.
    """
    height = shape[-2]
    count = min(_n_bands(shape), height // (2 * iterations))
    for phase in _schedule(height, iterations, max(1, count)):
        _map_on_pool(lambda bands: list(map(sweep, bands)), phase)


@inlined
def fronts(rows: np.ndarray) -> range:
    """Return the rows that the first iteration of a sweep passes, with the others behind it."""
    top, bottom = rows[0, 0], rows[0, 3]
    for n in range(len(rows)):  # An array's own `min` and `max` take over a second to compile.
        top, bottom = min(top, rows[n, 0]), max(bottom, rows[n, 3])
    return range(top, bottom + len(rows) - 1)


def map_row_ranges(
    function: Callable[[int, int], Result], shape: Sequence[int], unit: int = 2
) -> list[Result]:
    """Split the rows among the cores, and return ``function(top, bottom)`` for each range.

    Each range starts at a multiple of `unit`.
    """
    count, height = _n_bands(shape), shape[-2]
    cuts = [*(height * n // count // unit * unit for n in range(count)), height]
    return _map_on_pool(lambda rows: function(*rows), list(pairwise(cuts)))


def run_concurrently(tasks: Sequence[Callable[[], object]], shape: Sequence[int]) -> list[Any]:
    """Return the result of each task, using threads if an image of this shape is worth them."""
    if _n_bands(shape) == 1:
        return [task() for task in tasks]
    return _map_on_pool(lambda task: task(), tasks)


def _n_bands(shape: Sequence[int]) -> int:
    return max(1, min(available_cores(), int(np.prod(shape)) // _MIN_CELLS))


@lru_cache(maxsize=64)
def _schedule(height: int, iterations: int, count: int) -> list[list[list[np.ndarray]]]:
    """Return the arguments of all sweeps, grouped by phase and then by core."""
    n = np.arange(iterations)[:, None]
    if count == 1:
        return [[[0 * n + [0, height, 0, height]]]]
    cuts = [height * k // count for k in range(count + 1)]
    bands = [[[a, b - 1, a + 1, b - 1] + n * [1, -1, 1, -1]] for a, b in pairwise(cuts)]
    top, *wedges, bottom = (
        np.clip([c - 1, c, c - 1, c + 1] + n * [-1, 1, -1, 1], 0, height) for c in cuts
    )
    return [bands, [[top, bottom], *([wedge] for wedge in wedges)]]


def _map_on_pool(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    others = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    try:
        return [function(items[0]), *(future.result() for future in others)]
    finally:
        wait(others)  # they write to arrays that the caller may go on to use


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool.

    It is kept, since a new thread may take longer to reach a core than a band takes to solve.
    """
    return ThreadPoolExecutor(os.cpu_count(), "regularity-band")
