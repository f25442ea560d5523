"""A snapshot of all that a segmentation needs, and the cached pipelines that serve it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from napari.layers import Layer

from napari_regularity.estimation.parameters import EstimationSettings
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array
from napari_regularity.measurement.assessment import (
    Assessment,
    ZeroMeaning,
    assess_map,
    count_confusion,
    match_classes,
)
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.pipeline import Pipeline
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.widgets.layers.annotations import LabelsAnnotation, LayerAnnotation
from napari_regularity.widgets.layers.metadata import georeference_record, provenance_record
from napari_regularity.widgets.layers.placement import georeference
from napari_regularity.widgets.layers.selection import Selection

_SAMPLED = 256  # pixels along a side
_SAME_REGION = 0.4  # intersection over union


@dataclass(frozen=True, eq=False)
class Named:
    """Where the named classes of a result lay."""

    names: Mapping[int, str]
    sample: np.ndarray
    kind: tuple[str, int]  # the method, and the number of classes

    @classmethod
    def of(cls, result: Segmentation, classes: Classes) -> "Named | None":
        names = {n: name for n, name in classes.names.items() if name != f"class {n}"}
        return cls(names, _sample(result), _kind(result)) if names else None

    def names_in(self, result: Segmentation, *, is_same_view: bool, least: float) -> dict[int, str]:
        sample = _sample(result)
        if not is_same_view or sample.shape != self.sample.shape:
            return dict(self.names) if _kind(result) == self.kind else {}
        counts, names = count_confusion(sample, self.sample), {}
        for label, old in match_classes(counts).items():
            union = sum(n for (a, b), n in counts.items() if a == old or b == label)
            if old in self.names and counts[old, label] > least * union:
                names[label] = self.names[old]
        return names


@dataclass(frozen=True, eq=False)
class Naming:
    """What to call the classes of a run."""

    names: Mapping[int, str] = field(default_factory=dict)  # by label
    colours: Mapping[int, str] = field(default_factory=dict)
    earlier: Named | None = None  # or by where they lie
    is_same_view: bool = True
    listed: Sequence[int] = ()  # labels that keep their row even if no stroke of them counts
    is_painted: bool = False  # then every name finds its class, however the borders move

    def applied(self, result: Segmentation) -> Classes:
        names, classes = self.names, result.classes
        if self.earlier:
            least = 0 if self.is_painted else _SAME_REGION
            names = self.earlier.names_in(result, is_same_view=self.is_same_view, least=least)
        return styled(classes, names, self.colours)


def styled(classes: Classes, names: Mapping[int, str], colours: Mapping[int, str]) -> Classes:
    """Labels that the classes lack are passed over."""
    names, colours = ({n: v for n, v in d.items() if n in classes.names} for d in (names, colours))
    return classes.renamed(names).recoloured(colours)


def _sample(result: Segmentation) -> np.ndarray:
    pieces = result.assembly.samples
    step = 1 + int(np.sqrt(sum(piece.labels.size for piece in pieces))) // _SAMPLED
    return np.concatenate([piece.labels[::step, ::step].ravel() for piece in pieces])


def _kind(result: Segmentation) -> tuple[str, int]:
    return result.method, len(result.classes.names)


AnySettings = TypeVar("AnySettings", bound=EstimationSettings)


@dataclass(frozen=True, eq=False)
class SavedClasses:
    """Classes that were learned earlier, and the Python that gives them as ``classes``."""

    classes: Classes
    code: str
    strokes: tuple[Layer, ...] = ()  # all that they were learned from, if that was in this viewer


@dataclass(frozen=True, eq=False)
class Request(Generic[AnySettings]):
    selection: Selection
    settings: AnySettings
    layers: Mapping[str, Layer]  # that are drawn over the image, by role; for the GUI thread only
    drawn: Mapping[str, LayerAnnotation]  # the same, on the pixels of the selection
    name: str = ""  # of the image
    pixel_size: str = ""
    store: Path | None = None
    grid: Grid | None = None  # for the store
    others: Sequence["Request[AnySettings]"] = ()  # images whose strokes train the same model
    kept: SavedClasses | None = None
    earlier: SavedClasses | None = None  # classes that the strokes add to
    naming: Naming = field(default_factory=Naming)
    zero: ZeroMeaning = "auto"  # what it means in the truth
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
        return provenance_record(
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
        if isinstance(drawing, LabelsAnnotation) and drawing.window is None:
            counts.append(drawing.overlap(lazy=lazy))
        for inside in counts:
            truth = np.where(inside, truth, np.nan)
        return assess_map(
            labels,
            np.broadcast_to(truth, labels.shape),
            classes.names,
            numbered=self.is_painted or classes.fitted.method.needs_strokes,
            zero=self.zero if isinstance(drawing, LabelsAnnotation) else "unlabelled",
            nodata=drawing.nodata,
            truth_names=drawing.names,
        )


class PipelineCache:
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

    def without(self, image: Layer | None) -> "PipelineCache":
        """New ones, in which this image starts afresh. A run under way may still use these."""
        others = PipelineCache()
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


class TooFewScribblesError(ValueError):
    """Not a mistake: every painting starts so."""


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The image to label comes first."""

    pipelines: list[Pipeline]
    strokes: list[Array | None]
    classes: Classes | None
    adding_to: Classes | None

    @classmethod
    def of(cls, request: Request[Settings], pipelines: PipelineCache) -> "TrainingSet":
        examples = [request, *request.others]
        strokes = [example.read("scribbles") for example in examples]
        classes, earlier = request.classes, request.earlier.classes if request.earlier else None
        if not any(map(_is_lazy, strokes)):
            labels = [scribbled_labels(each) for each in strokes]
            strokes = [each if found else None for each, found in zip(strokes, labels, strict=True)]
            if earlier and not any(labels):
                classes, earlier = earlier, None
            is_needed = request.is_painted or METHODS[request.settings.method].needs_strokes
            if is_needed and not (classes or earlier) and len(set().union(*labels)) < 2:
                where = " in view" if request.selection.is_view else ""
                raise TooFewScribblesError(f"It takes strokes of at least two classes{where}.")
        return cls(pipelines.serving_all(examples), strokes, classes, earlier)

    def segment(self, settings: Settings) -> Segmentation:
        pairs = zip(self.pipelines[1:], self.strokes[1:], strict=True)
        others = [(pipeline, strokes) for pipeline, strokes in pairs if strokes is not None]
        return self.pipelines[0].segment(
            settings, self.strokes[0], self.classes, others=others, adding_to=self.adding_to
        )


def scribbled_labels(strokes: Array | None) -> set[int]:
    return set() if strokes is None else set(np.unique(strokes[strokes != 0]).tolist())


def _is_lazy(strokes: Array | None) -> bool:
    return strokes is not None and not isinstance(strokes, np.ndarray)
