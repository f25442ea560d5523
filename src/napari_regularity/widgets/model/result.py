"""The latest result with the corrections painted on it, and the classes of the brush."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

from napari.layers import Labels, Layer, Shapes
from napari.utils.events import Event
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.legend import Legend
from napari_regularity.widgets.jobs.display import (
    Display,
    describe_labels,
    labels_layer,
    show_details,
)
from napari_regularity.widgets.jobs.segmentation import NamedRegions, Outcome, apply_corrections
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.annotations import has_scribbles, rename_shapes
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.outputs import recolour, set_outlines
from napari_regularity.widgets.model.inputs import InputModel

_CORRECTION_DELAY_MS = 100


class ResultModel:
    """Shows each outcome, and keeps it true while the user renames classes or paints on it."""

    changed = Signal()  # `outcome` is another, or has other names, units or corrections
    showing = Signal()  # the layer of labels is about to get others

    def __init__(self, inputs: InputModel) -> None:
        self.outcome: Outcome | None = None
        self.correcting = Runner(QObject())
        self.is_outlined = False  # new layers of labels are drawn as outlines
        self._inputs, self._display = inputs, Display()
        self._regions: WeakKeyDictionary[Layer, NamedRegions] = WeakKeyDictionary()  # by image
        self._watch = LayerWatch(inputs.viewer, self._on_corrected)
        inputs.viewer.layers.events.removed.connect(self._on_layer_removed)

    def named_regions(self, image: Layer) -> NamedRegions | None:
        """Return the regions that the user has named on a result that nobody painted."""
        return self._regions.get(image)

    def show(self, outcome: Outcome, *, insist: bool) -> Outcome:
        """Put an outcome in its layers, and return it with any notes on that.

        With `insist`, its labels are shown even if the user has hidden them.
        """
        viewer = self._inputs.viewer
        self.showing.emit()
        self._watch.watch([])
        self.correcting.cancel()
        before = labels_layer(viewer, outcome)
        outcome = self._display.show(viewer, outcome, insist=insist)
        if (layer := labels_layer(viewer, outcome)) is not before:
            set_outlines(viewer, layer, self.is_outlined)
        if outcome.is_complete:
            self.outcome = outcome
            if outcome.request.follows_brush:
                self._regions.pop(outcome.request.selection.layer, None)
            self._watch.watch([layer])
            self.changed.emit()
        return outcome

    def revisit(self, outcome: Outcome) -> Outcome:
        """Take the result again with another truth or other maps, and leave its labels be."""
        self.outcome = outcome = outcome.with_legend((self.outcome or outcome).legend)
        show_details(self._inputs.viewer, outcome)
        self.changed.emit()
        return outcome

    def set_legend(self, legend: Legend) -> None:
        """Give the result these names and colours, in its layer, its tables and its classes."""
        if self.outcome is None or legend == self.outcome.legend:
            return
        outcome = self.outcome.with_legend(legend)
        if not outcome.request.follows_brush:
            self._regions[outcome.request.selection.layer] = NamedRegions.of(outcome)
        self._describe(outcome)

    def set_outlined(self, is_outlined: bool) -> None:
        """Draw the result, and those to come, as outlines or as a tint."""
        self.is_outlined, viewer = is_outlined, self._inputs.viewer
        if self.outcome and (layer := labels_layer(viewer, self.outcome)):
            set_outlines(viewer, layer, is_outlined)

    def up_to_date(self) -> Outcome | None:
        """Return the outcome with every correction, also one that a script made with no event."""
        if self.outcome and (layer := labels_layer(self._inputs.viewer, self.outcome)):
            self.correcting.forget_later()
            if (outcome := apply_corrections(self.outcome, layer.data)) is not self.outcome:
                self._describe(outcome)
        return self.outcome

    def refresh(self) -> None:
        """Describe the result again, after its image has got another pixel size."""
        if self.outcome:
            self._describe(self.outcome)

    def _describe(self, outcome: Outcome) -> None:
        self.outcome = outcome
        describe_labels(self._inputs.viewer, outcome)
        self.changed.emit()

    def _on_corrected(self, layer: Layer) -> None:
        self.correcting.later(self.up_to_date, _CORRECTION_DELAY_MS)

    def _on_layer_removed(self, event: Event) -> None:
        if self.outcome and event.value in self.outcome.request.selection.layers:
            self._watch.watch([])
            self.outcome = None
            self.changed.emit()


class Brush:
    """The classes to paint. Every layer of scribbles has the names and colours of its `legend`."""

    changed = Signal()

    def __init__(self, inputs: InputModel) -> None:
        self.legend = Legend().for_labels([1, 2])
        self._inputs = inputs

    def update(self, legend: Legend) -> None:
        """Take in the labels of this legend, with its custom names and colours."""
        merged = self.legend.updated(legend.custom_names, legend.colours, legend.ignored)
        self.set_legend(merged.for_labels([*merged.labels, *legend.labels]))

    def set_legend(self, legend: Legend) -> None:
        """Replace the legend, and bring the layers of scribbles in line with it."""
        before, legend = self.legend, legend.for_labels(legend.labels)
        if legend == before:
            return
        self.legend = legend
        renamed = {before.name(n): name for n, name in legend.names.items() if n in before.names}
        for layer in self._inputs.scribble_layers():
            if isinstance(layer, Shapes):
                rename_shapes(layer, {old: new for old, new in renamed.items() if old != new})
            else:
                recolour(layer, legend.colours)
        self.changed.emit()

    def reserved_names(self) -> Mapping[int, str]:
        """Return the labels that a polygon gets only by bearing their name.

        Labels without a name are free for any named polygon, unless a brush has been used.
        """
        layers = self._inputs.scribble_layers()
        is_brushed = any(isinstance(layer, Labels) and has_scribbles(layer) for layer in layers)
        return self.legend.names if is_brushed else self.legend.custom_names
