"""Processing of large images in overlapping tiles, in memory or over Dask.

Each task reads its own window. A graph that shared input chunks between neighbouring tiles would
hold whole rows of them, and memory would grow with the image's width.
"""

import ctypes
import math
import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import psutil

from napari_regularity.estimation.calibration import Curve
from napari_regularity.estimation.denoising import Denoiser
from napari_regularity.estimation.leaders import compute_leaders, leader_radius
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.source import Array, ImageSource, Window, is_lazy
from napari_regularity.images.stacks import PlaneLink
from napari_regularity.progress import checkpoint, cpu_count, imap_threads, share_cores, stage

TILE, _SMALL_TILE = 2048, 1024
_ALIGNMENT = 32  # cells: every coarser grid of a tile then lines up with the whole image's
_WIDEST_OVERLAP = 1024
VOXELS = 18_000_000  # of one channel in a block, with its overlap
_MARGIN = 6  # planes by which blocks overlap at a coupling of 1
_MARGIN_RANGE = (2, 16)
_one_at_a_time = threading.Lock()
Outcome = TypeVar("Outcome")
TileIndex = tuple[int, ...]
_BYTES_PER_TILE = 2**30  # generously
_MAX_THREADS = 16


@dataclass(frozen=True)
class TileLayout:
    """Square tiles of `side` pixels in each plane, which are read with `overlap` more all round."""

    shape: tuple[int, ...]
    side: int
    overlap: int

    @classmethod
    def of(
        cls, shape: tuple[int, ...], cell: int, radius: float, *, small: bool = False
    ) -> "TileLayout":
        """Lay out tiles for results that depend on the image up to `radius` pixels away."""
        unit = _ALIGNMENT * cell
        overlap = int(np.ceil(min(radius, _WIDEST_OVERLAP) / unit)) * unit
        return cls(shape, max(min(TILE, _SMALL_TILE) if small else TILE, unit), overlap)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The sizes of the tiles along each axis, as Dask takes them."""
        planes = ((1,) * n for n in self.shape[:-2])
        sides = (
            tuple(min(self.side, n - a) for a in range(0, n, self.side)) for n in self.shape[-2:]
        )
        return (*planes, *sides)

    def blocks(self) -> list[tuple[int, ...]]:
        """Return the index of every tile, in row-major order."""
        return list(np.ndindex(*map(len, self.chunks)))

    def window(self, block: tuple[int, ...], overlap: int = 0) -> Window:
        """Return the window of a tile, widened by `overlap` pixels within the image."""
        slices = (
            slice(max(0, k * self.side - overlap), min(n, (k + 1) * self.side + overlap))
            for k, n in zip(block[-2:], self.shape[-2:], strict=True)
        )
        return (*block[:-2], *slices)

    def padded(self, block: tuple[int, ...]) -> tuple[Window, tuple[slice, slice]]:
        """Return the window to read for a tile, and where in it the tile itself lies."""
        outer, inner = self.window(block, self.overlap), self.window(block)
        rows, columns = (
            slice(tile.start - around.start, tile.stop - around.start)
            for tile, around in zip(inner[-2:], outer[-2:], strict=True)
        )
        return outer, (rows, columns)


@dataclass(frozen=True)
class BlockLayout(TileLayout):
    """Tiles that are several planes deep. Their windows have a slice for every axis."""

    depths: tuple[int, ...]  # the planes of a block, for each axis of the stack
    margins: tuple[int, ...]  # the overlap in planes, for each axis of the stack

    @classmethod
    def linking(
        cls, shape: tuple[int, ...], cell: int, radius: float, link: PlaneLink, weight: float
    ) -> "BlockLayout":
        """Lay out the blocks that waste least, where a voxel takes `weight` times the usual memory.

        The coupling of planes does most of the smoothing, so a label depends little on the far two
        thirds of `radius` within its plane, and an overlap costs far more in three dimensions.
        """
        unit = TileLayout.of(shape, cell, 1).overlap
        overlap = TileLayout.of(shape, cell, unit * max(1, radius / 3 // unit)).overlap
        wanted = dict(
            zip(link.axes, np.clip(_MARGIN * np.array(link.coupling), *_MARGIN_RANGE), strict=True)
        )

        def with_side(side: int) -> BlockLayout:
            area = math.prod(
                min(n, side + overlap * (2 if n > 2 * side else 1)) for n in shape[-2:]
            )
            planes = VOXELS / weight / area
            depths, margins = [1] * (len(shape) - 2), [0] * (len(shape) - 2)
            for done, axis in enumerate(sorted(link.axes, key=shape.__getitem__)):
                room = max(3, int(planes ** (1 / (len(link.axes) - done))))
                if room < shape[axis]:
                    margins[axis] = min(round(wanted[axis]), room // 3)
                depths[axis] = _even_step(shape[axis], room - 2 * margins[axis])
                planes /= min(room, shape[axis])
            return cls(shape, side, overlap, tuple(depths), tuple(margins))

        def work(blocks: BlockLayout) -> float:
            """Count the voxels that are read. A margin that was cut short counts as much waste."""
            cut = [a for a in link.axes if blocks.depths[a] < shape[a]]
            lost = sum(round(wanted[axis]) - blocks.margins[axis] for axis in cut)
            cuts = zip(shape, blocks.chunks, blocks._steps(padded=True), strict=True)
            return math.prod(n + 2 * m * (len(c) - 1) for n, c, (_, m) in cuts) * 2**lost

        return min(map(with_side, range(unit, 32 * unit + 1, unit)), key=work)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        steps = zip(self.shape, self._steps(padded=False), strict=True)
        return tuple(tuple(min(step, n - a) for a in range(0, n, step)) for n, (step, _) in steps)

    def window(self, block: tuple[int, ...], overlap: int = 0) -> Window:
        axes = zip(block, self.shape, self._steps(padded=overlap > 0), strict=True)
        return tuple(
            slice(max(0, k * step - margin), min(n, (k + 1) * step + margin))
            for k, n, (step, margin) in axes
        )

    def _steps(self, *, padded: bool) -> list[tuple[int, int]]:
        steps = [*zip(self.depths, self.margins, strict=True), *[(self.side, self.overlap)] * 2]
        return [(step, margin if padded else 0) for step, margin in steps]


@contextmanager
def exclusive_block() -> Iterator[None]:
    """Let a process work on one block at a time, which bounds memory and keeps all cores busy."""
    while not _one_at_a_time.acquire(timeout=0.1):
        checkpoint()
    try:
        yield
    finally:
        _one_at_a_time.release()
        trim_heap()


def trim_heap() -> None:
    """Release what glibc keeps for each thread, which would add up over hundreds of blocks."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _even_step(length: int, most: int) -> int:
    """Return the step, at most `most`, that cuts `length` into nearly equal pieces."""
    return -(-length // -(-length // most))


def lazy_arrays(
    function: Callable[[TileIndex], Sequence[np.ndarray]],
    layout: TileLayout,
    dtypes: Sequence[type],
) -> list[da.Array]:
    """Return a Dask array for each output of `function`. Together they run it once per tile."""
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


def stream_tiles(
    function: Callable[[TileIndex], Outcome], layout: TileLayout, cores_each: int = 1
) -> Iterator[tuple[TileIndex, Outcome]]:
    """Yield each tile's outcome in order, a few tiles ahead, on the current Dask scheduler.

    With more `cores_each`, fewer tiles are in this process's memory at once.
    """
    blocks = layout.blocks()
    n_workers, remote = _count_workers()
    if not remote:
        n_workers = 1 if isinstance(layout, BlockLayout) else max(1, n_workers // cores_each)
    job = dask.delayed(_Opaque(function), name=f"regularity-{uuid.uuid4().hex}", traverse=False)

    def run(position: int) -> tuple[TileIndex, Outcome]:
        block = blocks[position]
        if remote:
            return block, dask.delayed(partial(_call, block=block))(job).compute()
        done = max(0, position - n_workers) / len(blocks)
        with stage(done, done), share_cores(n_workers if len(blocks) > 1 else 1):
            return block, function(block)

    return imap_threads(run, range(len(blocks)), n_workers, wait=not remote)


def tiled_arrays(
    function: Callable[[TileIndex], Sequence[np.ndarray]],
    layout: TileLayout,
    count: int,
    *,
    lazy: bool,
) -> Array:
    """Assemble the `count` float32 outputs that a function has for each tile, on a first axis."""
    if lazy:
        return da.stack(lazy_arrays(function, layout, [np.float32] * count))
    check_memory((count, *layout.shape) if count > 1 else layout.shape)
    arrays = np.empty((count, *layout.shape), np.float32)
    for block, outputs in stream_tiles(function, layout):
        for array, values in zip(arrays, outputs, strict=True):
            array[layout.window(block)] = values
    return arrays


def check_memory(shape: tuple[int, ...]) -> None:
    """Refuse an image whose labels and map of h would not fit in memory."""
    needed = 5 * float(np.prod(shape, dtype=float)) + _BYTES_PER_TILE / 2
    if needed > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"The results for an image of shape {shape} need {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB is free. Pass dask.array.from_array(image) to get lazy results "
            "tile by tile, or write them to disk with the napari-regularity command."
        )


def _count_workers() -> tuple[int, bool]:
    """Return how many tiles can run at once, and whether they run outside this process."""
    get = dask.base.get_scheduler()
    if get is dask.local.get_sync:
        return 1, False
    client: Any = getattr(get, "__self__", None)
    if hasattr(client, "nthreads"):
        return max(1, sum(client.nthreads().values())) + 1, True
    affordable = max(1, psutil.virtual_memory().available // _BYTES_PER_TILE)
    count = dask.config.get("num_workers", None) or min(cpu_count(), affordable, _MAX_THREADS)
    return count, get not in (None, dask.threaded.get)


class _Opaque:
    """Keeps Dask from looking inside the function for collections or tasks."""

    def __init__(self, function: Callable[[TileIndex], object]) -> None:
        self.function = function


def _call(job: _Opaque, *, block: TileIndex) -> object:
    return job.function(block)


def _pick(planes: Sequence[np.ndarray], *, position: int, ndim: int) -> np.ndarray:
    return planes[position][(None,) * (ndim - planes[position].ndim)]


def tiled_regularity_map(
    source: ImageSource, analysis: WaveletParameters, curve: Curve, denoiser: Denoiser
) -> Array:
    """Compute the map of h tile by tile. It is lazy for a lazy image."""
    layout = TileLayout.of(
        source.shape, analysis.cell, leader_radius(analysis) + denoiser.overlap(analysis)
    )
    job = partial(
        _regularity_tile,
        source=source,
        layout=layout,
        analysis=analysis,
        curve=curve,
        denoiser=denoiser,
    )
    return tiled_arrays(job, layout, 1, lazy=is_lazy(source.image))[0]


def _regularity_tile(
    block: TileIndex,
    *,
    source: ImageSource,
    layout: TileLayout,
    analysis: WaveletParameters,
    curve: Curve,
    denoiser: Denoiser,
) -> list[np.ndarray]:
    outer, inner = layout.padded(block)
    plane = source.read(outer)
    return [denoiser.map_of_h(plane, compute_leaders(plane, analysis), curve)[inner].copy()]
