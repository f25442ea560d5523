"""The job that segments an image for the viewer, in the order in which results are shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from napari_regularity.files.settings import to_record
from napari_regularity.files.writers.ome_zarr import write_store
from napari_regularity.images.source import Array
from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import (
    AmbiguousZeroError,
    Assessment,
    count_confusion,
    match_classes,
)
from napari_regularity.measurement.regions import Table, with_shares
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.result import Segmentation, corrected_tables
from napari_regularity.progress import checkpoint, stage
from napari_regularity.widgets.jobs.request import PipelineCache, Request, TrainingSet
from napari_regularity.widgets.layers.io_commands import axes_record
from napari_regularity.widgets.layers.metadata import MAIN_DOCK
from napari_regularity.widgets.layers.outputs import LayerContent
from napari_regularity.widgets.layers.placement import (
    from_layer_array,
    selection_grid,
    to_layer_array,
)
from napari_regularity.widgets.layers.selection import Selection

_SAY_WHICH = "Say which under Study ▸ Accuracy."
_ASSESS_AGAIN = "Other classes count now. Run again to compare with the truth."
_SAMPLED = 256  # pixels along a side
_SAME_REGION = 0.4  # intersection over union


@dataclass(frozen=True, eq=False)
class NamedRegions:
    """Where the classes of a result lay, so that their names can find them in a later one.

    A run that nobody painted numbers its classes by h, so a texture may change its label.
    """

    legend: Legend
    sample: np.ndarray  # of the labels
    window: tuple[slice, ...]
    method: str

    @classmethod
    def of(cls, outcome: "Outcome") -> "NamedRegions":
        """Note the legend of this outcome, and where its classes lie."""
        window, result = outcome.request.selection.window, outcome.result
        return cls(outcome.classes.fitted.legend, _sample(result), window, result.method)

    def legend_for(self, request: Request[Settings], result: Segmentation) -> Legend:
        """Return the custom names and colours, under the labels that their regions have now."""
        sample, pairs = _sample(result), {}
        if request.selection.window == self.window and sample.shape == self.sample.shape:
            # Scribbles may move the borders far, and still mean the same classes.
            least = 0 if request.is_painted else _SAME_REGION
            counts = count_confusion(sample, self.sample)
            for label, old in match_classes(counts).items():
                union = sum(n for (a, b), n in counts.items() if a == old or b == label)
                if counts[old, label] > least * union:
                    pairs[old] = label
        elif (result.method, list(result.classes.names)) == (self.method, self.legend.labels):
            pairs = {label: label for label in self.legend.labels}
        return Legend(
            {pairs[old]: name for old, name in self.legend.custom_names.items() if old in pairs},
            {pairs[old]: colour for old, colour in self.legend.colours.items() if old in pairs},
            frozenset(pairs[old] for old in self.legend.ignored if old in pairs),
        )


def _sample(result: Segmentation) -> np.ndarray:
    pieces = result.assembly.samples
    step = 1 + int(np.sqrt(sum(piece.labels.size for piece in pieces))) // _SAMPLED
    return np.concatenate([piece.labels[::step, ::step].ravel() for piece in pieces])


def with_legend(classes: Classes, legend: Legend) -> Classes:
    """Return the classes with these names and colours. Labels that they lack are passed over."""
    legend = legend.for_labels(classes.names)
    if legend == classes.fitted.legend:
        return classes
    return Classes(replace(classes.fitted, legend=legend))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A segmentation as the viewer shows it. Until `is_complete`, it has the labels only."""

    request: Request[Settings]
    result: Segmentation
    legend: Legend  # it may name more labels than the classes have
    labels: LayerContent
    regularity: LayerContent | None = None
    confidence: LayerContent | None = None
    probabilities: Sequence[LayerContent] = ()  # of each class
    regions: Table | None = None
    plane_regions: Table | None = None
    volume_regions: Table | None = None
    thresholds: tuple[float, ...] | None = None
    warnings: tuple[str, ...] = ()  # that have a remedy; those about h stay in the table
    notes: tuple[str, ...] = ()  # on how it is shown
    corrected: LayerContent | None = None  # the labels with what the user has painted over them
    assessment: Assessment | None = None
    unassessed: str = ""  # why there is none, though there is a truth

    @property
    def is_complete(self) -> bool:
        """Whether the maps and the tables have come too."""
        return self.regularity is not None

    @property
    def classes(self) -> Classes:
        """The fitted classes, with the names and colours of `legend`."""
        return self.result.classes

    def with_legend(self, legend: Legend) -> "Outcome":
        """Return this outcome with other names, colours and ignored classes, as its result has."""
        ignored = self.classes.ignored
        self.result.classes = with_legend(self.result.classes, legend)
        outcome = replace(self, legend=legend)
        if ignored == self.classes.ignored or self.regions is None:
            return outcome
        outcome = outcome.with_tables(
            self.regions, self.plane_regions or {}, self.volume_regions or {}
        )
        if self.request.store and self.assessment:  # Reading it all would block the viewer.
            return replace(outcome, assessment=None, unassessed=_ASSESS_AGAIN)
        return outcome.assessed()

    @property
    def arguments(self) -> dict[str, object]:
        """The arguments of `segment` that give these classes in another image."""
        return _arguments(self.classes)

    @property
    def names(self) -> dict[int, str]:
        """The name of each row of the table, which may have more rows than there are classes."""
        labels = [] if self.regions is None else self.regions["label"].tolist()
        return dict(self.legend.for_labels([*labels, *self.classes.names]).names)

    @property
    def final_labels(self) -> Array:
        """The labels with any corrections, in the shape of the result."""
        if self.corrected is not None and isinstance(self.corrected.data, np.ndarray):
            return self.corrected.data
        return self.result.labels

    @property
    def stored_labels(self) -> Array:
        """The same, read back if they went to a store, which is quicker than computing them."""
        if not self.request.store:
            return self.final_labels
        data = self.labels.data
        return from_layer_array(self.request.selection, data[0] if isinstance(data, list) else data)

    @property
    def is_corrected(self) -> bool:
        """Whether the user has painted on the labels."""
        return self.corrected is not None and self.corrected.checksum != self.labels.checksum

    @property
    def is_about_h(self) -> bool:
        """Whether h is worth showing unasked: it told the classes apart, or has no flaw."""
        method = self.classes.fitted.method
        if method.needs_strokes or self.request.is_painted:
            return False
        return method.by_h_alone or (self.regions is not None and not any(self.regions["note"]))

    def with_tables(self, whole: Table, planes: Table, volumes: Table) -> "Outcome":
        """Return this outcome with its tables of the whole, of each plane and of each volume."""
        whole, planes, volumes = (with_shares(t, self.legend) for t in (whole, planes, volumes))
        return replace(self, regions=whole, plane_regions=planes, volume_regions=volumes)

    def assessed(self) -> "Outcome":
        """Return this outcome compared with its truth.

        An unusable truth does not cost the result.
        """
        if "truth" not in self.request.annotations:
            return replace(self, assessment=None, unassessed="")
        try:
            report = self.request.assess(self.stored_labels, self.classes)
        except ValueError as error:
            text = f"{error} {_SAY_WHICH}" if isinstance(error, AmbiguousZeroError) else str(error)
            return replace(self, assessment=None, unassessed=text)
        return replace(self, assessment=report, unassessed="")

    def record(self) -> dict[str, object]:
        """Return the metadata of this outcome's layers."""
        result, request = self.result, self.request
        # To list thousands of trees would hold up the labels of each stroke.
        is_pending = not self.is_complete and self.classes.fitted.method.needs_strokes
        return request.record(
            MAIN_DOCK,
            scribbles=None,
            truth=None,
            also_painted=[other.name for other in request.others],
            settings=None if is_pending else _settings_record(self.classes),
            smoothness=result.smoothness,
            scales=list(result.scales),
            warnings=list(self.warnings),
            **axes_record(selection_grid(request.selection)),
        )

    def messages(self) -> list[str]:
        """Return the notes and warnings, each once."""
        return list(dict.fromkeys(filter(None, [*self.notes, *self.warnings, self.unassessed])))

    def summary(self) -> str:
        """Return the few sentences that a dock shows after the run."""
        count, result, request = len(self.classes.names), self.result, self.request
        parts = [count_of(count, "class", "classes")]
        if request.is_painted:
            parts[0] += f", learned from {_sources(request)}."
        elif request.learning.keeps_strokes and request.has_scribbles:
            parts[0] += ", kept as they are, with your corrections."
        elif result.reason:
            parts = [f"{parts[0]}.", result.reason]
        else:
            if self.regions is not None and self.is_about_h and count <= 4:
                exponents = ", ".join(f"{h:z.2f}" for h in self.regions["h"])
                parts[0] += ", h = " + exponents.replace("nan", "–")
            parts[0] += "."
            if self.is_about_h:
                parts.append(f"Scales {result.scales[0]} to {result.scales[1]}.")
        if result.source.link:
            parts.append("The planes are linked.")
        if request.selection.plane:
            parts.append("The planes lie along axes {} and {}.".format(*request.selection.plane))
        if request.settings.thresholds:
            parts.append("Thresholds set by hand.")
        if request.store:
            parts.append(f"Written to {request.store.name}.")
        if request.whole and request.whole.selection.shape != request.selection.shape:
            size = " × ".join(map(str, request.selection.shape[-2:]))
            parts.append(f"This is a preview of {size} pixels.")
        if report := self.assessment:
            parts.append(
                f"Error: {100 * (1 - report.accuracy):.2f} % of pixels differ from the truth."
            )
            parts += [report.note] if report.is_reinterpreted else []
        return " ".join(parts)


def segment_job(
    request: Request[Settings],
    pipelines: PipelineCache,
    *,
    legend: Legend,
    regions: NamedRegions | None,
    labels_first: bool,
) -> Iterator[Outcome]:
    """Segment, and yield the complete outcome. With `labels_first`, yield the labels before it.

    The labels that `auto` chose always come first, since its other splits take as long again.
    The classes are named by `legend`, and by the earlier `regions` that they overlap.
    """
    selection = request.selection
    share, written = (0.05, 0.94) if request.store else (0.85, 0.85)
    with stage(0, share / 2 if METHODS[request.settings.method].chooses else share):
        result = TrainingSet.of(request, pipelines).segment(request.settings)
    if regions is not None:
        inherited = regions.legend_for(request, result)
        legend = legend.updated(inherited.names, inherited.colours, inherited.ignored)
    result.classes = with_legend(result.classes, legend)

    if request.store:
        with stage(share / 2, share):
            _ = result.splits  # here, and not in the viewer's thread
        with stage(share, written):
            stored = write_store(request.store, result, request.grid, colors=result.classes.colours)
        labels = LayerContent.labels(_displayed_levels(selection, stored.labels))
        outcome = Outcome(request, result, legend, labels)
        regularity = _displayed_levels(selection, stored.regularity)
    else:
        # A copy, so that a correction painted on the layer does not reach what a pipeline keeps.
        labels = LayerContent.labels(to_layer_array(selection, np.array(result.labels)))
        outcome = Outcome(request, result, legend, labels)
        if labels_first or result.choice:
            yield outcome
        with stage(share / 2, share):
            _ = result.splits
        regularity = to_layer_array(selection, result.regularity)
    with stage(written, 0.96):
        outcome = _with_extras(outcome)
    with stage(0.96, 0.99):
        if _listed(outcome) <= result.classes.names.keys():
            tables = result.regions, result.plane_regions, result.volume_regions
        else:
            tables = corrected_tables(result, None, _listed(outcome))
        outcome = outcome.with_tables(*tables)
        checkpoint(0.5)
        outcome = replace(
            outcome, warnings=result.actionable_warnings, thresholds=result.thresholds
        )
    yield replace(outcome, regularity=LayerContent.map(regularity))


def revisit_job(
    outcome: Outcome, request: Request[Settings], pipelines: PipelineCache
) -> Iterator[Outcome]:
    """Yield a finished outcome with the truth and the further maps that `request` asks for."""
    yield _with_extras(replace(outcome, request=request))


def _with_extras(outcome: Outcome) -> Outcome:
    """Add what is asked for beside the labels, and has no bearing on them."""
    request, confidence = outcome.request, None
    if request.confidence and not request.store:
        values = to_layer_array(request.selection, outcome.result.confidence)
        confidence = LayerContent(values, (0, 1))
    planes = outcome.result.probabilities if request.probabilities and not request.store else None
    probabilities = [
        LayerContent(to_layer_array(request.selection, plane), (0, 1))
        for plane in ([] if planes is None else np.asarray(planes))
    ]
    return replace(outcome, confidence=confidence, probabilities=probabilities).assessed()


def _listed(outcome: Outcome) -> set[int]:
    """Return the labels that were named for painting, which keep their row even with no pixels."""
    return set(outcome.legend.custom_names) if outcome.request.is_painted else set()


def _arguments(classes: Classes) -> dict[str, object]:
    return settings_to_arguments(classes.fitted.settings) | {"classes": classes}


def count_of(count: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun, such as "1 image" or "1,200 images"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


@lru_cache(maxsize=1)
def _settings_record(classes: Classes) -> dict[str, object]:
    """Return the content of a settings file, which the layers of one run share."""
    return to_record(_arguments(classes))


def _sources(request: Request[Settings]) -> str:
    names = [other.name for other in request.others]
    where = ["this image"] if "scribbles" in request.annotations and request.has_scribbles else []
    where += names if len(names) < 3 else [f"{len(names)} other images"]
    sources = [f"the strokes on {' and '.join(where)}"] if where else []
    return " and ".join([*sources, *(["the earlier classes"] if request.learning.extended else [])])


def _displayed_levels(selection: Selection, levels: Sequence[Array]) -> Array | list[Array]:
    """Return the levels as napari takes them: in a list only if there are several."""
    shown = [to_layer_array(selection, level) for level in levels]
    return shown if len(shown) > 1 else shown[0]


def painted_over(selection: Selection, before: Array, shown: np.ndarray) -> np.ndarray:
    """Return what a layer shows, in the shape of the labels that it showed `before`."""
    labels = from_layer_array(selection, shown)
    if selection.channel_axis:  # each channel shows a copy, and any one may have been painted on
        for other in (from_layer_array(selection, shown, n) for n in range(selection.n_channels)):
            labels = np.where(other != before, other, labels)
    return np.array(labels, np.uint8)


def apply_corrections(outcome: Outcome, shown: object) -> Outcome:
    """Return the outcome with the tables of the labels that its layer now shows.

    The same outcome is returned if those labels are as before.
    """
    if not isinstance(shown, np.ndarray) or shown.shape != np.shape(outcome.labels.data):
        return outcome
    content = LayerContent.labels(shown)
    if content.checksum == (outcome.corrected or outcome.labels).checksum:
        return outcome
    labels = painted_over(outcome.request.selection, outcome.result.labels, shown)
    outcome = outcome.with_tables(*corrected_tables(outcome.result, labels, _listed(outcome)))
    return replace(outcome, corrected=replace(content, data=labels)).assessed()
