"""All that a run needs, taken from the dock at one moment, and the pipeline that serves it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from napari.layers import Layer

from napari_regularity.arrays import Array
from napari_regularity.estimation.settings import EstimationSettings
from napari_regularity.images.geometry import Grid
from napari_regularity.measurement.metrics import misclassification
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.stages import Pipeline
from napari_regularity.widgets.layers.drawings import Drawing
from napari_regularity.widgets.layers.metadata import georeference_record, made_by
from napari_regularity.widgets.layers.placement import georeference
from napari_regularity.widgets.layers.selection import Selection

AnySettings = TypeVar("AnySettings", bound=EstimationSettings, covariant=True)


@dataclass(frozen=True)
class Kept:
    """Classes that were learned earlier, and the Python that gives them as ``classes``."""

    classes: Classes
    code: str


@dataclass(frozen=True, eq=False)
class Request(Generic[AnySettings]):
    selection: Selection
    settings: AnySettings
    layers: Mapping[str, Layer]  # that are drawn over the image, by role; for the GUI thread only
    drawn: Mapping[str, Drawing]  # the same, on the pixels of the selection
    store: Path | None = None
    grid: Grid | None = None  # for the store
    kept: Kept | None = None
    names: dict[int, str] = field(default_factory=dict)
    confidence: bool = False
    plots: bool = False

    @property
    def classes(self) -> Classes | None:
        return self.kept.classes if self.kept else None

    def read(self, role: str) -> Array | None:
        drawing = self.drawn.get(role)
        return drawing.read(lazy=self.selection.needs_store) if drawing else None

    def record(self, dock: str, **facts: object) -> dict[str, object]:
        """What a layer says of how it was made."""
        selection, names = self.selection, {role: each.name for role, each in self.layers.items()}
        return made_by(
            dock=dock,
            images=[layer.name for layer in selection.layers],
            level=selection.level,
            window=[[part.start, part.stop] for part in selection.window],
            channel_axis=selection.array_channel_axis,
            store=self.store and str(self.store),
            **{"mask": None, **facts, **names},
            **georeference_record(georeference(selection)),
        )

    def error_of(self, labels: Array) -> float | None:
        """The share of wrong pixels. Unless they were painted, the classes' numbers are free."""
        if "truth" not in self.drawn:
            return None
        truth = np.broadcast_to(self.drawn["truth"].read(), labels.shape)
        if not truth.any():
            return None
        return misclassification(labels, truth, match="scribbles" not in self.drawn)


class Pipelines:
    """Keeps the last pipeline, with its stages, for as long as the pixels stay the same."""

    def __init__(self) -> None:
        self._last: tuple[object, Request, Pipeline] | None = None

    def serving(self, request: Request) -> Pipeline:
        selection = request.selection
        key = selection.key, "mask" in request.drawn and request.drawn["mask"].fingerprint()
        if self._last is None or self._last[0] != key:
            self._last = None  # free its memory first
            mask, axis = request.read("mask"), selection.array_channel_axis
            self._last = key, request, Pipeline(selection.read(), mask, axis)
        return self._last[2]
