"""All that a run needs, taken from the workspace at one moment, and the pipelines that serve it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from napari.layers import Layer

from napari_regularity.arrays import Array
from napari_regularity.estimation.settings import EstimationSettings
from napari_regularity.images.geometry import Grid
from napari_regularity.measurement.assess import Assessment
from napari_regularity.measurement.assess_truths import Zero, assess_map
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.stages import Pipeline
from napari_regularity.widgets.layers.drawings import Drawing, Painted
from napari_regularity.widgets.layers.metadata import georeference_record, made_by
from napari_regularity.widgets.layers.placement import georeference
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.run.naming import Naming

AnySettings = TypeVar("AnySettings", bound=EstimationSettings)


@dataclass(frozen=True, eq=False)
class Kept:
    """Classes that were learned earlier, and the Python that gives them as ``classes``."""

    classes: Classes
    code: str
    strokes: tuple[Layer, ...] = ()  # all that they were learned from, if that was in this viewer


@dataclass(frozen=True, eq=False)
class Request(Generic[AnySettings]):
    selection: Selection
    settings: AnySettings
    layers: Mapping[str, Layer]  # that are drawn over the image, by role; for the GUI thread only
    drawn: Mapping[str, Drawing]  # the same, on the pixels of the selection
    name: str = ""  # of the image
    pixel_size: str = ""
    store: Path | None = None
    grid: Grid | None = None  # for the store
    others: Sequence["Request[AnySettings]"] = ()  # images whose strokes train the same model
    kept: Kept | None = None
    earlier: Kept | None = None  # classes that the strokes add to
    naming: Naming = field(default_factory=Naming)
    zero: Zero = "auto"  # what it means in the truth
    confidence: bool = False
    plots: bool = False
    is_drawn_on: bool = False  # its own scribbles are not empty

    @property
    def classes(self) -> Classes | None:
        return self.kept.classes if self.kept else None

    @property
    def is_painted(self) -> bool:
        return self.kept is None and bool("scribbles" in self.drawn or self.others or self.earlier)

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
            channels=list(selection.names),
            decibels=selection.decibels,
            store=self.store and str(self.store),
            **{"mask": None, **facts, **names},
            **georeference_record(georeference(selection)),
        )

    def assess(self, labels: Array, classes: Classes) -> Assessment:
        """Against the truth, where that lies and the mask allows."""
        drawing, lazy = self.drawn["truth"], self.selection.needs_store
        truth = drawing.read(lazy=lazy)
        counts = [] if (mask := self.read("mask")) is None else [mask != 0]
        if isinstance(drawing, Painted) and drawing.window is None:
            counts.append(drawing.reach(lazy=lazy))
        for inside in counts:
            truth = np.where(inside, truth, np.nan)
        return assess_map(
            labels,
            np.broadcast_to(truth, labels.shape),
            classes.names,
            numbered=self.is_painted or classes._learned.method.needs_strokes,
            zero=self.zero if isinstance(drawing, Painted) else "unlabelled",
            nodata=drawing.nodata,
            truth_names=drawing.names,
        )


class Pipelines:
    """Keeps each image's pipeline, with its features, for as long as the pixels stay the same."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[Request, Pipeline]] = {}

    def serving(self, request: Request) -> Pipeline:
        return self.serving_all([request])[0]

    def serving_all(self, requests: Sequence[Request]) -> list[Pipeline]:
        keys = [_key(request) for request in requests]
        self._kept = {key: self._kept[key] for key in keys if key in self._kept}  # frees memory
        for key, request in zip(keys, requests, strict=True):
            if key not in self._kept:
                self._kept = self._kept | {key: (request, _pipeline(request))}
        return [self._kept[key][1] for key in keys]

    def without(self, image: Layer | None) -> "Pipelines":
        """New ones, in which this image starts afresh. A run under way may still use these."""
        others = Pipelines()
        others._kept = {k: v for k, v in self._kept.items() if image not in v[0].selection.layers}
        return others


def _key(request: Request) -> object:
    mask = request.drawn.get("mask")
    return request.selection.key, request.pixel_size, mask and mask.fingerprint()


def _pipeline(request: Request) -> Pipeline:
    selection = request.selection
    return Pipeline(
        selection.read(),
        request.read("mask"),
        selection.array_channel_axis,
        pixel_size=request.pixel_size or None,
        channel_names=selection.names or None,
    )
