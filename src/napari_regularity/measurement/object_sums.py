"""What any object's h and c2 are computed from: sums that can be added over planes and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from napari_regularity.compiled import kernel
from napari_regularity.estimation.camera import BAND_SCALES, BAND_TAIL, band_energies
from napari_regularity.estimation.local import (
    PAIR_SITES,
    STRETCHES,
    local_c2,
    local_slopes,
    log_amplitude,
    scale_energies,
    shifted,
)
from napari_regularity.estimation.settings import Analysis
from napari_regularity.estimation.wavelets import transform
from napari_regularity.images.pixels import Pixels
from napari_regularity.measurement.interiors import Interiors, Numbered

BLOCK = 16  # cells; the scatter between blocks tells how far a mean can be trusted


@dataclass(frozen=True, eq=False)
class TextureSums:
    """A row for each object, of one channel.

    The moments of a statistic are its number of sites, their sum and their sum of squares; then,
    over blocks, the sums of count², of count × sum and of sum².
    """

    textured: np.ndarray  # pixels that are neither missing nor flat
    room: np.ndarray  # sites for a slope over two scales, whether or not they hold detail
    slopes: np.ndarray  # (objects, 2, moments): over two scales, and over three
    c2: np.ndarray  # (objects, 2, moments): for each of `STRETCHES`
    # For each of `BAND_SCALES`: a number of cells, then their `band_energies` in the image's units
    bands: np.ndarray

    @classmethod
    def zeros(cls, n_rows: int, *, bands: bool) -> "TextureSums":
        shapes = (), (), (2, 6), (2, 6), (len(BAND_SCALES), 1 + 2 * BAND_SCALES[-1] * bands)
        return cls(*(np.zeros((n_rows, *shape)) for shape in shapes))

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True, eq=False)
class ObjectSums:
    """A row for each label that occurs, in rising order."""

    labels: np.ndarray
    extents: np.ndarray  # the number of pixels, the sum of each of their coordinates, their area
    textures: list[TextureSums]  # one for each channel that is measured

    @classmethod
    def total(cls, parts: Sequence["ObjectSums"]) -> "ObjectSums":
        if len(parts) == 1:
            return parts[0]
        labels = np.unique(np.concatenate([part.labels for part in parts]))
        places = [np.searchsorted(labels, part.labels) for part in parts]

        def added(arrays: Sequence[np.ndarray]) -> np.ndarray:
            total = np.zeros((len(labels), *arrays[0].shape[1:]), arrays[0].dtype)
            for rows, array in zip(places, arrays, strict=True):
                total[rows] += array
            return total

        textures = [
            TextureSums(*map(added, zip(*(texture.arrays() for texture in channel), strict=True)))
            for channel in zip(*(part.textures for part in parts), strict=True)
        ]
        return cls(labels, added([part.extents for part in parts]), textures)

    def where(self, kept: np.ndarray) -> "ObjectSums":
        textures = [TextureSums(*(a[kept] for a in texture.arrays())) for texture in self.textures]
        return ObjectSums(self.labels[kept], self.extents[kept], textures)


class LocalTexture:
    """The local statistics of one window, ready to be summed over any labels."""

    def __init__(self, plane: Pixels, analysis: Analysis, *, bands: bool) -> None:
        image, gain = plane.luminance
        coarsest = max(int(analysis.octaves[:3][-1]), BAND_SCALES[-1] if bands else 0)
        levels = list(transform(image, analysis.wavelet, coarsest, analysis.cell))
        energies = scale_energies(levels, analysis)
        logs = log_amplitude(energies[0])
        self._valid, self._analysis, self._gain = plane.valid, analysis, gain
        self._slopes = local_slopes(energies)
        self._c2 = [[local_c2(logs, axis, n) for axis in (0, 1)] for n in STRETCHES]
        self._bands = band_energies(levels) if bands else []

    def sums(self, numbered: Numbered, inner: tuple[slice, slice]) -> TextureSums:
        """Of the sites in `inner`, which must start on the border of a block."""
        analysis, n_rows = self._analysis, len(numbered.labels) + 1
        rows = numbered.rows if self._valid.all() else numbered.rows * self._valid
        interiors = Interiors(rows, analysis.wavelet, analysis.cell)
        cells = tuple(slice(s.start // analysis.cell, -(-s.stop // analysis.cell)) for s in inner)

        def moments(owners: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> np.ndarray:
            known = [o[cells] * np.isfinite(v[cells]) for o, v in zip(owners, values, strict=True)]
            out = np.zeros((n_rows, 6))
            _add_moments(np.array(known), np.array([v[cells] for v in values]), out)
            return out[1:]

        slopes = np.zeros((n_rows - 1, 2, 6))
        for n, slope in enumerate(self._slopes, 1):
            owners = interiors.owners(analysis.scales[0] + n, 2**n)
            slopes[:, n - 1] = moments([owners], [slope])
            if n == 1:
                room = np.bincount(owners[cells].ravel(), minlength=n_rows)[1:]
        sites = interiors.owners(analysis.scales[0], 2)
        c2 = [
            moments([_pairs(sites, axis, stretch) for axis in (0, 1)], values)
            for stretch, values in zip(STRETCHES, self._c2, strict=True)
        ]
        bands = np.zeros((n_rows, len(BAND_SCALES), 1 + len(self._bands)))
        for choice, n_scales in enumerate(BAND_SCALES if self._bands else ()):
            owners = interiors.owners(n_scales, 1, BAND_TAIL)[cells].ravel().astype(np.intp)
            bands[:, choice, 0] = np.bincount(owners, minlength=n_rows)
            for n, band in enumerate(self._bands[: 2 * n_scales], 1):
                bands[:, choice, n] = np.bincount(owners, band[cells].ravel(), n_rows)
        bands[..., 1:] *= self._gain**2
        textured = np.bincount(rows[inner].ravel(), minlength=n_rows)[1:]
        return TextureSums(textured, room, slopes, np.stack(c2, axis=1), bands[1:])


def _pairs(sites: np.ndarray, axis: int, stretch: int) -> np.ndarray:
    """The owner of all the sites of `local_c2`, or 0."""
    same = [shifted(sites, stretch * n, axis, 0) == sites for n in PAIR_SITES[1:]]
    return sites * np.logical_and.reduce(same)


@kernel
def _add_moments(owners: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Both are (layers, rows, columns). The work does not grow with the number of objects."""
    layers, height, width = owners.shape
    counts, totals = np.zeros(len(out)), np.zeros(len(out))
    present = np.empty(layers * BLOCK * BLOCK, np.int64)
    for top in range(0, height, BLOCK):
        for left in range(0, width, BLOCK):
            n_present = 0
            for layer in range(layers):
                for y in range(top, min(height, top + BLOCK)):
                    for x in range(left, min(width, left + BLOCK)):
                        row = owners[layer, y, x]
                        if row > 0:
                            if not counts[row]:
                                present[n_present] = row
                                n_present += 1
                            value = np.float64(values[layer, y, x])
                            counts[row] += 1
                            totals[row] += value
                            out[row, 2] += value * value
            for n in range(n_present):
                row = present[n]
                count, total = counts[row], totals[row]
                out[row, 0] += count
                out[row, 1] += total
                out[row, 3] += count * count
                out[row, 4] += count * total
                out[row, 5] += total * total
                counts[row] = totals[row] = 0
