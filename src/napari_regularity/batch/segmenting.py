"""Segment one file after another, here or ahead of time on a cluster."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity import segment
from napari_regularity.files.image import ImageFile, is_large
from napari_regularity.files.readers.table import read_image
from napari_regularity.files.writers.pyramid import Index
from napari_regularity.progress import checkpoint, stage

_MOST_AHEAD = 32  # results wait in the workers' memory until they are written
_POLL_SECONDS = 0.2


def share_of_segmenting(image: ImageFile) -> float:
    """The part of an image's work that comes before writing. A lazy one is only fitted by then."""
    return 0.8 if isinstance(image.data, np.ndarray) else 0.1


class Segmenter:
    """Gives the image and the result of each of `paths`, asked for in that order.

    With a `client`, whole small files go to its workers several at a time. The tiles of a large
    file run on Dask's current scheduler either way.
    """

    def __init__(self, paths: Sequence[Path], settings: Mapping[str, Any], client: Any) -> None:
        self._settings, self._client = dict(settings), client
        self._waiting = deque(paths)
        self._futures: dict[Path, Any] = {}

    def __call__(self, path: Path) -> tuple[ImageFile, Any]:
        if self._client is not None and (finished := self._from_cluster(path)):
            return finished
        image = read_image(path, channel_axis=self._settings.get("channel_axis"))
        with stage(0.0, share_of_segmenting(image)):
            return image, _segment(image, self._settings)

    def close(self) -> None:
        for future in self._futures.values():
            future.cancel()

    def _from_cluster(self, path: Path) -> tuple[ImageFile, Any] | None:
        ahead = min(2 * sum(self._client.nthreads().values()) + 1, _MOST_AHEAD)
        while self._waiting and (len(self._futures) < ahead or path not in self._futures):
            coming = self._waiting.popleft()
            self._futures[coming] = self._client.submit(
                _segment_if_small, coming, self._settings, pure=False
            )
        future = self._futures[path]
        while not future.done():
            checkpoint()
            with suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
        return self._futures.pop(path).result()


@dataclass(frozen=True, eq=False)
class _Finished:
    """What the writers use of a `Segmentation`, without its working arrays."""

    labels: np.ndarray
    regularity: np.ndarray
    regions: Mapping[str, Any]
    plane_regions: Mapping[str, Any]
    smoothness: float
    scales: tuple[int, int]
    warnings: tuple[str, ...]

    def tiles(self) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        yield (slice(None),) * self.labels.ndim, self.labels, self.regularity


def _segment_if_small(path: Path, settings: dict[str, Any]) -> tuple[ImageFile, Any] | None:
    if not path.exists():
        raise FileNotFoundError(
            f"A worker cannot see {path}. Mount the images at the same path on every machine."
        )
    image = read_image(path, channel_axis=settings.get("channel_axis"))
    if is_large(image.shape):  # a task that waited for its tiles could starve the cluster
        return None
    result = _segment(image, settings)
    return image, _Finished(*(getattr(result, part.name) for part in fields(_Finished)))


def _segment(image: ImageFile, settings: Mapping[str, Any]) -> Any:
    data, axis = image.data, image.channel_axis
    if axis is not None and data.shape[axis] == 4:
        # The file has said that none is alpha. In the last place, the fourth could pass for it.
        data, axis = np.moveaxis(data, axis, 0), 0
    own = {"mask": image.mask(settings.get("channel")), "channel_axis": axis}
    return segment(data, **{**settings, **own})
