"""The reader of Micro-Manager's stacks, by their own index.

tifffile's series would join all positions, and any file with a similar name, such as a result.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    check_file_length,
    check_size,
    unique_names,
)
from napari_regularity.files.layout import (
    keep_recorded,
    normalize_axes,
)
from napari_regularity.files.pixels import (
    Box,
    BoxedPixels,
    FrameReader,
    Shape,
    raw_pixels,
)
from napari_regularity.files.readers.tiff_metadata import (
    resolution_axes,
)
from napari_regularity.images.geometry import Axis

_MARK = "_MMStack"
_CHANNEL, _SLICE, _FRAME, _POSITION, _OFFSET = range(5)  # the columns of an index


def is_micromanager_stack(tiff: TiffFile) -> bool:
    """Return whether a TIFF has Micro-Manager's summary and index."""
    stated = (tiff.micromanager_metadata if tiff.is_mmstack else None) or {}
    return "Summary" in stated and len(stated.get("IndexMap", ())) > 0


def micromanager_images(path: Path, tiff: TiffFile) -> Iterator[ImageEntry]:
    """Yield each position with planes in this file, with the files that continue it."""
    summary = (tiff.micromanager_metadata or {})["Summary"]
    indexes = _indexes(path)
    places = sorted({int(p) for index in indexes.values() for p in index[:, _POSITION]})
    holders = {
        place: tuple(file for file, index in indexes.items() if place in index[:, _POSITION])
        for place in places
    }
    names = [_label(summary, place) for place in places]
    if not all(names):
        names = [holders[p][0].name.partition(f"{_MARK}_")[2].split(".")[0] for p in places]
    if len(set(names)) < len(names) or not all(names):
        names = [f"Pos{place}" for place in places]
    if len(places) > 1 or int(summary.get("Positions", 1)) < 2:
        names = unique_names(names)
    for place, name in zip(places, names, strict=True):
        if path in holders[place]:
            own_files = {
                file: indexes[file][indexes[file][:, _POSITION] == place] for file in holders[place]
            }
            yield ImageEntry(
                partial(_describe_micromanager, path, tiff, summary, own_files),
                name,
                holders[place],
            )


def _label(summary: Mapping[str, Any], place: int) -> str:
    listed = summary.get("StagePositions") or summary.get("InitialPositionList") or ()
    return str(listed[place].get("Label", "")) if place < len(listed) else ""


def _indexes(path: Path) -> dict[Path, np.ndarray]:
    """Read the index of each file of one acquisition.

    A copy of a file repeats planes, and is left out.
    """
    prefix, mark, _ = path.name.partition(_MARK)
    siblings = [f for f in path.parent.iterdir() if mark and f.name.startswith(prefix + mark)]
    indexes, seen = {}, set[tuple[int, ...]]()
    for file in (path, *sorted(f for f in siblings if f.suffix == path.suffix)):
        with file.open("rb") as handle:
            if handle.read(12)[8:] != (54773648).to_bytes(4, "little"):
                continue
            index = tifffile.read_micromanager_metadata(handle, {"IndexMap"}).get("IndexMap")
        if index is None:
            continue
        index = index[index[:, _OFFSET] > 0]
        if seen.isdisjoint(keys := set(map(tuple, index[:, :_OFFSET].tolist()))):
            indexes[file] = index.astype(np.int64)
            seen |= keys
    return dict(sorted(indexes.items(), key=lambda item: (len(item[0].name), item[0].name)))


@dataclass(frozen=True)
class _Planes:
    """The planes of a Micro-Manager stack, read as frames."""

    places: Mapping[Shape, tuple[Path, int]]  # by (frame, slice, channel): the file and its IFD
    shape: Shape
    dtype: np.dtype

    def __call__(self, index: Shape, box: Box) -> np.ndarray:
        if index not in self.places:
            return np.zeros(self.shape, self.dtype)[box]
        path, offset = self.places[index]
        with path.open("rb") as file:
            file.seek(offset)
            tags = int.from_bytes(file.read(2), "little")
        # The pixels follow their directory: a count, 12 bytes for each tag, and a pointer.
        return raw_pixels(path, self.shape, self.dtype, offset + 6 + 12 * tags)[box]


def _describe_micromanager(
    path: Path, tiff: TiffFile, summary: Mapping[str, Any], indexes: Mapping[Path, np.ndarray]
) -> ImageFile:
    page = tiff.pages.first
    assert page.dtype is not None
    places: dict[Shape, tuple[Path, int]] = {}
    for file, index in indexes.items():
        check_file_length(file, int(index[:, _OFFSET].max()) + page.nbytes)
        places |= {(t, z, c): (file, offset) for c, z, t, _, offset in index.tolist()}
    stack = tuple(int(n) + 1 for n in np.max(list(places), axis=0))
    check_size((*stack, page.imagelength, page.imagewidth), 2)
    recorded = np.zeros(stack, bool)
    recorded[tuple(np.transpose(list(places)))] = True
    axes = [
        Axis.stated("t", float(summary.get("Interval_ms") or 0) / 1000, "s"),
        Axis.stated("z", abs(float(summary.get("z-step_um") or 0)), "µm"),
        Axis("c"),
        *resolution_axes(page)[0],
        *[Axis("s")] * (len(page.shape) - 2),
    ]
    shape = (*stack, *page.shape)
    read = FrameReader(_Planes(places, page.shape, page.dtype), 3)
    image = normalize_axes(
        path,
        "instrument",
        [BoxedPixels(shape, page.dtype, (1,) * len(shape), read)],
        axes,
        channel_names=summary.get("ChNames") or (),
        rgb=page.samplesperpixel == 3,
        squeeze=True,
    )
    image = keep_recorded(image, np.reshape(recorded.all(2), image.shape[:-2]))
    n_frames = image.shape[0] if image.grid.axes[0].name == "t" else 0
    return image.with_times(_elapsed_times([places.get((t, 0, 0)) for t in range(n_frames)]))


def _elapsed_times(places: Sequence[tuple[Path, int] | None]) -> list[float]:
    """Read when the planes at these files and offsets were taken, which lags the interval set."""
    times = []
    for path, planes in groupby(filter(None, places), lambda place: place[0]):
        with TiffFile(path) as tiff:
            for _, offset in planes:
                tiff.filehandle.seek(offset)
                stated = TiffPage(tiff, index=1).tags.valueof("MicroManagerMetadata") or {}
                times.append(float(stated.get("ElapsedTime-ms", "nan")) / 1000)
    return times
