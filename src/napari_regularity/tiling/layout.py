"""How a large image is cut into overlapping tiles."""

from dataclasses import dataclass

import numpy as np

from napari_regularity.images.source import Window

TILE, _SMALL_TILE = 2048, 1024
_ALIGNMENT = 32  # cells: every coarser grid of a tile then lines up with the whole image's
_WIDEST_OVERLAP = 1024


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    side: int
    overlap: int

    @classmethod
    def of(
        cls, shape: tuple[int, ...], cell: int, reach: float, *, small: bool = False
    ) -> "Layout":
        """For results that depend on the image up to `reach` pixels away."""
        unit = _ALIGNMENT * cell
        overlap = int(np.ceil(min(reach, _WIDEST_OVERLAP) / unit)) * unit
        return cls(shape, max(min(TILE, _SMALL_TILE) if small else TILE, unit), overlap)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        planes = ((1,) * n for n in self.shape[:-2])
        sides = (
            tuple(min(self.side, n - a) for a in range(0, n, self.side)) for n in self.shape[-2:]
        )
        return (*planes, *sides)

    def blocks(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(*map(len, self.chunks)))

    def window(self, block: tuple[int, ...], overlap: int = 0) -> Window:
        slices = (
            slice(max(0, k * self.side - overlap), min(n, (k + 1) * self.side + overlap))
            for k, n in zip(block[-2:], self.shape[-2:], strict=True)
        )
        return (*block[:-2], *slices)

    def padded(self, block: tuple[int, ...]) -> tuple[Window, tuple[slice, slice]]:
        """The window to read, and where in it the tile itself lies."""
        outer, inner = self.window(block, self.overlap), self.window(block)
        rows, columns = (
            slice(tile.start - around.start, tile.stop - around.start)
            for tile, around in zip(inner[-2:], outer[-2:], strict=True)
        )
        return outer, (rows, columns)
