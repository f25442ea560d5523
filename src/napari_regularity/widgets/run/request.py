"""All that a run needs, taken from the dock at one moment, and the pipeline that serves it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity.arrays import Array
from napari_regularity.images.geometry import Grid
from napari_regularity.measurement.metrics import misclassification
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.stages import Pipeline
from napari_regularity.widgets.layers.drawings import Drawing
from napari_regularity.widgets.layers.selection import Selection


@dataclass(frozen=True)
class Kept:
    """Classes that were learned earlier, and the Python that gives them as ``classes``."""

    classes: Classes
    code: str


@dataclass(frozen=True, eq=False)
class Request:
    selection: Selection
    settings: Any  # Settings, or EstimationSettings
    mask: Drawing | None = None
    store: Path | None = None
    grid: Grid | None = None  # for the store
    scribbles: Drawing | None = None
    truth: Drawing | None = None
    kept: Kept | None = None
    names: dict[int, str] = field(default_factory=dict)
    confidence: bool = False

    @property
    def classes(self) -> Classes | None:
        return self.kept.classes if self.kept else None

    def read(self, drawing: Drawing | None) -> Any:
        return drawing and drawing.read(lazy=self.selection.needs_store)

    def error_of(self, labels: Array) -> float | None:
        """The share of wrong pixels. Unless they were painted, the classes' numbers are free."""
        if self.truth is None:
            return None
        truth = np.broadcast_to(self.truth.read(), labels.shape)
        if not truth.any():
            return None
        return misclassification(labels, truth, match=self.scribbles is None)


class Pipelines:
    """Keeps the last pipeline, with its stages, for as long as the pixels stay the same."""

    def __init__(self) -> None:
        self._last: tuple[Any, Request, Pipeline] | None = None

    def serving(self, request: Request) -> Pipeline:
        selection = request.selection
        key = selection.key, request.mask and request.mask.fingerprint()
        if self._last is None or self._last[0] != key:
            self._last = None  # free its memory first
            mask, axis = request.read(request.mask), selection.array_channel_axis
            self._last = key, request, Pipeline(selection.read(), mask, axis)
        return self._last[2]
