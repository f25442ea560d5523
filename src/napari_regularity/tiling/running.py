"""Running a function on each tile: as a lazy Dask array, as a stream, or into memory.

Each task reads its own window. A graph that shared input chunks between neighbouring tiles would
hold whole rows of them, and memory would grow with the image's width.
"""

import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import psutil

from napari_regularity.arrays import Array
from napari_regularity.progress import among, cores, in_order, stage
from napari_regularity.tiling.blocks import Blocks
from napari_regularity.tiling.layout import Layout

Outcome = TypeVar("Outcome")
Block = tuple[int, ...]

_BYTES_PER_TILE = 2**30  # generously
_MOST_THREADS = 16


def lazy_arrays(
    function: Callable[[Block], Sequence[np.ndarray]], layout: Layout, dtypes: Sequence[type]
) -> list[da.Array]:
    """An array for each plane that `function` gives for a tile. Together they run it once."""
    job = f"regularity-{uuid.uuid4().hex}"
    graph: dict[Hashable, object] = {job: _Opaque(function)}
    for block in layout.blocks():
        graph[(f"tile-{job}", *block)] = (partial(_call, block=block), job)
    arrays = []
    for n, dtype in enumerate(dtypes):
        pick = partial(_pick, position=n, ndim=len(layout.shape))
        picks = {(f"part{n}-{job}", *b): (pick, (f"tile-{job}", *b)) for b in layout.blocks()}
        arrays.append(da.Array(graph | picks, f"part{n}-{job}", layout.chunks, dtype))
    return arrays


def stream(function: Callable[[Block], Outcome], layout: Layout) -> Iterator[tuple[Block, Outcome]]:
    """Each tile's outcome in order, a few tiles ahead, on the current Dask scheduler."""
    blocks = layout.blocks()
    n_workers, remote = _workers()
    if isinstance(layout, Blocks) and not remote:
        n_workers = 1
    job = dask.delayed(_Opaque(function), name=f"regularity-{uuid.uuid4().hex}", traverse=False)

    def run(position: int) -> tuple[Block, Outcome]:
        block = blocks[position]
        if remote:
            return block, dask.delayed(partial(_call, block=block))(job).compute()
        done = max(0, position - n_workers) / len(blocks)
        with stage(done, done), among(n_workers if len(blocks) > 1 else 1):
            return block, function(block)

    return in_order(run, range(len(blocks)), n_workers, wait=not remote)


def tiled_array(
    function: Callable[[Block], Sequence[np.ndarray]], layout: Layout, *, lazy: bool
) -> Array:
    """The float32 array of a function that gives one plane for a tile."""
    if lazy:
        return lazy_arrays(function, layout, [np.float32])[0]
    check_memory(layout.shape)
    array = np.empty(layout.shape, np.float32)
    for block, (values,) in stream(function, layout):
        array[layout.window(block)] = values
    return array


def check_memory(shape: tuple[int, ...]) -> None:
    """Refuse an image whose labels and map of h would not fit in memory."""
    needed = 5 * float(np.prod(shape, dtype=float)) + _BYTES_PER_TILE / 2
    if needed > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"The results for an image of shape {shape} need {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB is free. Pass dask.array.from_array(image) to get lazy results "
            "tile by tile, or write them to disk with the napari-regularity command."
        )


def _workers() -> tuple[int, bool]:
    """How many tiles can run at once, and whether they run outside this process."""
    get = dask.base.get_scheduler()
    if get is dask.local.get_sync:
        return 1, False
    client: Any = getattr(get, "__self__", None)
    if hasattr(client, "nthreads"):
        return max(1, sum(client.nthreads().values())) + 1, True
    affordable = max(1, psutil.virtual_memory().available // _BYTES_PER_TILE)
    count = dask.config.get("num_workers", None) or min(cores(), affordable, _MOST_THREADS)
    return count, get not in (None, dask.threaded.get)


class _Opaque:
    """Keeps Dask from looking inside the function for collections or tasks."""

    def __init__(self, function: Callable[[Block], object]) -> None:
        self.function = function


def _call(job: _Opaque, *, block: Block) -> object:
    return job.function(block)


def _pick(planes: Sequence[np.ndarray], *, position: int, ndim: int) -> np.ndarray:
    return planes[position][(None,) * (ndim - planes[position].ndim)]
