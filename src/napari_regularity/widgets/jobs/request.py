"""A snapshot of all that a job needs, and the cached pipelines that serve it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from napari.layers import Layer

from napari_regularity.estimation.parameters import EstimationSettings
from napari_regularity.images.geometry import Grid
from napari_regularity.images.source import Array, SparseLabels, open_source
from napari_regularity.measurement.assessment import (
    Assessment,
    ZeroMeaning,
    assess,
    present_pixels,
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

AnySettings = TypeVar("AnySettings", bound=EstimationSettings)


class Mode(Enum):
    """What a run does about classes that were learned before."""

    LEARN = auto()  # there are none: it learns anew, from scribbles or from the image
    APPLY = auto()  # it labels with them, unchanged, and no scribbles count
    EXTEND = auto()  # it learns from their examples and from the scribbles


@dataclass(frozen=True, eq=False)
class Learning:
    """Where the classes of a run come from."""

    mode: Mode = Mode.LEARN
    saved: Classes | None = None
    scribbles: tuple[Layer, ...] = ()  # all that `saved` learned from, if that was in this viewer
    keeps_strokes: bool = False  # they are corrections of applied classes, and keep their labels

    @property
    def follows_brush(self) -> bool:
        """Whether the `saved` classes have the labels of the brush."""
        return bool(self.scribbles) or self.keeps_strokes

    @property
    def ignores_strokes(self) -> bool:
        """Whether the scribbles are left out, as they may be numbered for other classes."""
        return self.applied is not None and not self.keeps_strokes

    @property
    def applied(self) -> Classes | None:
        """The classes that label the image unchanged, if there are such."""
        return self.saved if self.mode is Mode.APPLY else None

    @property
    def extended(self) -> Classes | None:
        """The classes that the scribbles add to, if there are such."""
        return self.saved if self.mode is Mode.EXTEND else None


@dataclass(frozen=True, eq=False)
class Request(Generic[AnySettings]):
    """All that a job needs, taken on the GUI thread. A worker may use all of it but the layers."""

    selection: Selection
    settings: AnySettings
    layers: Mapping[str, Layer]  # by role: "mask", "scribbles", "truth" or "objects"
    annotations: Mapping[str, LayerAnnotation]  # the same, on the pixels of the selection
    name: str = ""  # of the image
    pixel_size: str = ""
    store: Path | None = None
    grid: Grid | None = None  # for the store
    others: Sequence["Request[AnySettings]"] = ()  # images whose strokes train the same model
    learning: Learning = field(default_factory=Learning)
    previous: Classes | None = None  # the latest that were learned from scribbles
    zero: ZeroMeaning = "auto"  # what it means in the truth
    confidence: bool = False
    probabilities: bool = False
    has_scribbles: bool = False  # its own are not empty
    whole: "Request[AnySettings] | None" = None  # all of the image, if this is for a view

    @property
    def is_painted(self) -> bool:
        """Whether the run learns from scribbles."""
        if self.learning.mode is Mode.LEARN:
            return bool("scribbles" in self.annotations or self.others)
        return self.learning.mode is Mode.EXTEND

    @property
    def has_one_model(self) -> bool:
        """Whether the classes are the same for any view. If not, a view finds its own."""
        return self.is_painted or self.learning.applied is not None

    @property
    def modelled(self) -> "Request[AnySettings]":
        """The request whose pixels and scribbles the pipeline gets, of which a view is a part."""
        if self.whole is None or not self.has_one_model:
            return self
        whole = self.whole
        return replace(
            self,
            selection=whole.selection,
            annotations=whole.annotations,
            pixel_size=whole.pixel_size,
            whole=None,
        )

    @property
    def follows_brush(self) -> bool:
        """Whether the labels are those of the brush, and so have its names and colours."""
        return self.is_painted or self.learning.follows_brush

    def without_scribbles(self) -> "Request[AnySettings]":
        """Return this request with the image's own scribbles used only to limit the accuracy."""
        rest = {"painted" if r == "scribbles" else r: each for r, each in self.annotations.items()}
        return replace(self, annotations=rest, whole=self.whole and self.whole.without_scribbles())

    def model_key(self) -> object:
        """Return a value that stays equal for as long as the labels of the whole image would."""
        examples, saved = [self.whole or self, *self.others], self.learning.saved
        images = [
            (
                each.selection.key,
                each.pixel_size if saved or self.others else "",  # alone, it only sets the units
                {role: a.fingerprint() for role, a in each.annotations.items() if role != "truth"},
            )
            for each in examples
        ]
        return images, self.settings, self.learning.mode, saved and id(saved.fitted.model)

    def read(self, role: str) -> Array | None:
        """Return the annotation of this role as an array, or None if there is none."""
        annotation = self.annotations.get(role)
        if annotation is None:
            return None
        if role == "scribbles" and self.selection.needs_store:
            return annotation.read_sparse()
        return annotation.read(lazy=self.selection.needs_store)

    def record(self, dock: str, **facts: object) -> dict[str, object]:
        """Return the metadata in which a layer says how it was made."""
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
        """Compare `labels` with the truth, on unpainted data that the mask allows."""
        annotation, lazy = self.annotations["truth"], self.selection.is_large
        truth = annotation.read(lazy=lazy)
        mask = self.annotations.get("mask")
        limits = [] if mask is None else [mask.read(lazy=lazy) != 0]
        if isinstance(annotation, LabelsAnnotation) and annotation.window is None:
            limits.append(annotation.overlap(lazy=lazy))
        if not (isinstance(labels, np.ndarray) and labels.all()):
            image = self.selection.read(lazy=lazy)
            limits.append(
                present_pixels(open_source(image, None, self.selection.array_channel_axis))
            )
        for inside in limits:
            truth = np.where(inside, truth, np.array([np.nan], np.float32))
        return assess(
            labels,
            np.broadcast_to(truth, labels.shape),
            match=not (self.is_painted or classes.fitted.method.needs_strokes),
            names=classes.names,
            zero=self.zero if isinstance(annotation, LabelsAnnotation) else "unlabelled",
            nodata=annotation.nodata,
            scribbles=self.read("scribbles" if "scribbles" in self.annotations else "painted"),
            truth_names=annotation.names,
            ignored=classes.ignored,
        )


class PipelineCache:
    """Keeps each image's pipeline, with its features, for as long as the pixels stay the same."""

    def __init__(self, entries: Mapping[object, tuple[Request, Pipeline]] | None = None) -> None:
        self._entries = dict(entries or {})

    def pipelines_for(self, *requests: Request) -> list[Pipeline]:
        """Return a pipeline for each request, and forget all others to free their memory."""
        keys = [_key(request) for request in requests]
        self._entries = {key: self._entries[key] for key in keys if key in self._entries}
        for key, request in zip(keys, requests, strict=True):
            if key not in self._entries:
                self._entries = self._entries | {key: (request, _pipeline(request))}
        return [self._entries[key][1] for key in keys]

    def without(self, image: Layer | None) -> "PipelineCache":
        """Return a cache in which this image starts afresh. A run under way keeps the old one."""
        entries = self._entries.items()
        return PipelineCache({k: v for k, v in entries if image not in v[0].selection.layers})


def _key(request: Request) -> object:
    mask = request.annotations.get("mask")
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
    """Fewer than two classes are painted. That is no mistake: every painting starts so."""


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The images of a request with their scribbles read. The image to label comes first."""

    pipelines: list[Pipeline]
    scribbles: list[Array | None]
    learning: Learning
    previous: Classes | None
    window: tuple[slice, ...] | None = None  # the part of the first image to label

    @classmethod
    def of(cls, request: Request[Settings], pipelines: PipelineCache) -> "TrainingSet":
        """Read the scribbles, and raise `TooFewScribblesError` unless they can train a model."""
        examples, learning = [request.modelled, *request.others], request.learning
        scribbles = [example.read("scribbles") for example in examples]
        if all(each is None or isinstance(each, np.ndarray | SparseLabels) for each in scribbles):
            labels = [scribbled_labels(each) for each in scribbles]
            scribbles = [each if n else None for each, n in zip(scribbles, labels, strict=True)]
            if learning.mode is Mode.EXTEND and not any(labels):
                learning = replace(learning, mode=Mode.APPLY)
            is_needed = request.is_painted or METHODS[request.settings.method].needs_strokes
            if is_needed and learning.mode is Mode.LEARN and len(set().union(*labels)) < 2:
                raise TooFewScribblesError("It takes strokes of at least two classes.")
        view = request.selection
        window = None if examples[0] is request else tuple(view.window[n] for n in view.axes)
        return cls(
            pipelines.pipelines_for(*examples), scribbles, learning, request.previous, window
        )

    def segment(self, settings: Settings) -> Segmentation:
        """Label the first image."""
        pairs = zip(self.pipelines[1:], self.scribbles[1:], strict=True)
        return self.pipelines[0].segment(
            settings,
            self.scribbles[0],
            self.learning.applied,
            others=[(pipeline, each) for pipeline, each in pairs if each is not None],
            adding_to=self.learning.extended,
            previous=self.previous,
            window=self.window,
        )


def scribbled_labels(scribbles: Array | None) -> set[int]:
    """Return the labels that are painted anywhere in an array."""
    if scribbles is None or isinstance(scribbles, SparseLabels):
        return set() if scribbles is None else scribbles.labels
    rows = scribbles[scribbles.any(axis=-1)]  # on a large image, few
    return set(np.unique(rows[rows != 0]).tolist())
