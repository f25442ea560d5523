"""Corrections that are painted on a result, which become strokes of its image."""

from dataclasses import dataclass

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.events import Event
from qtpy.QtCore import QObject, Qt
from qtpy.QtWidgets import QApplication

from napari_regularity.files.project import PackedLabels
from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.pipeline.classes import Classes
from napari_regularity.widgets.jobs.display import labels_layer
from napari_regularity.widgets.jobs.request import Learning, Mode
from napari_regularity.widgets.jobs.segmentation import Outcome, painted_over
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.annotations import activate_brush, painting_grid
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.outputs import LayerContent, accept_edits, recolour
from napari_regularity.widgets.layers.placement import from_layer_array
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.model.painting import bind_keys, read_annotation, write_annotation
from napari_regularity.widgets.model.workspace import Workspace

_DELAY_MS = 50


@dataclass(frozen=True, eq=False)
class _Step:
    """One correction, with what it takes to follow Undo on the result."""

    pixels: np.ndarray  # flat indices into the result
    labels: np.ndarray  # that those had before
    before: dict[str, PackedLabels]  # the scribbles and the mask as they were, if it changed them

    def is_undone_by(self, pixels: np.ndarray, labels: np.ndarray) -> bool:
        """Return whether a change of these pixels to these labels only takes this step back."""
        if not np.isin(pixels, self.pixels).all():
            return False
        return np.array_equal(labels.flat[self.pixels], self.labels)


@dataclass(eq=False)
class _Result:
    """What a layer of labels showed when it was last looked at."""

    selection: Selection
    content: LayerContent  # as its run gave it
    classes: Classes
    labels: np.ndarray
    steps: list[_Step]


class Corrections:
    """Turns what is painted on a result into scribbles, and what is erased into a mask.

    Painted classes learn from these as from any stroke. Classes that nobody painted cannot, since
    one correction marks one class. They are kept as they are, and painted pixels keep their label.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._timer = workspace, Runner(QObject())
        self._results: dict[Labels, _Result] = {}
        self._watch = LayerWatch(workspace.viewer, lambda _: self._take_soon())
        workspace.result_model.showing.connect(self._on_showing)
        workspace.labelled.connect(self._on_labelled)
        workspace.viewer.layers.events.removed.connect(self._on_removed)

    def take(self) -> None:
        """Take in all corrections, also those that a script made with no event."""
        self._timer.forget_later()
        in_use = [layer for each in self._workspace.inputs.known for layer in each.layers]
        for layer, result in list(self._results.items()):
            if layer in in_use:  # as a truth, say, which is the user's to edit
                self._forget(layer)
            elif np.shape(layer.data) == np.shape(result.content.data):
                labels = painted_over(result.selection, result.labels, layer.data)
                if not np.array_equal(labels, result.labels):
                    self._take(result, labels)
                    accept_edits(layer)
                    self._hand_over_brush(layer, result.selection)

    def _take(self, result: _Result, labels: np.ndarray) -> None:
        workspace, selection = self._workspace, result.selection
        workspace.inputs.take(selection.layer, is_picked=True)
        inputs, was_stale = workspace.inputs.current, workspace.is_stale
        assert inputs is not None
        grid = painting_grid(inputs.whole().showing(selection.plane))
        pixels = np.flatnonzero(is_changed := labels != result.labels)
        where, strokes = (_to_grid(each, selection, grid) for each in (is_changed, labels))
        now = {r: read_annotation(workspace, inputs, r, grid) for r in ("mask", "scribbles")}
        if "mask" not in inputs.annotations and not labels.flat[pixels].all():
            # Beside a mask, no surround is left out by itself.
            now["mask"] = ~_to_grid(result.labels == 0, selection, grid)
        if result.steps and result.steps[-1].is_undone_by(pixels, labels):
            wanted = {role: each.unpacked() for role, each in result.steps.pop().before.items()}
        else:
            wanted, before = {}, {}
            for role, new, old in (
                ("mask", strokes != 0, now["mask"] != 0),
                ("scribbles", strokes, now["scribbles"]),
            ):
                if (new[where] != old[where]).any():
                    wanted[role], before[role] = new, PackedLabels.of(old)
            result.steps.append(_Step(pixels, result.labels.flat[pixels], before))

        self._let_strokes_count(result)
        workspace.brush.update(Legend().for_labels(set(labels.flat[pixels].tolist()) - {0}))
        for role, new in wanted.items():
            write_annotation(workspace, inputs, role, grid, np.where(where, new, now[role]))
        result.labels = labels
        # Until they have learned from it, the classes at hand serve a project and its folder.
        workspace.is_stale = was_stale
        if not selection.is_large:
            workspace.session.update_soon()

    def _let_strokes_count(self, result: _Result) -> None:
        workspace, latest = self._workspace, self._workspace.outcome
        if workspace.learning.keeps_strokes:
            return
        # Those of the latest result may have been renamed since it was shown.
        classes = latest.classes if latest and latest.labels is result.content else result.classes
        is_learned = classes.fitted.method.needs_strokes
        if is_learned or workspace.is_painted or workspace.inputs.has_scribbles():
            workspace.start_painting()
        else:
            workspace.brush.update(classes.fitted.legend.for_labels(classes.names))
            learning = Learning(Mode.APPLY, classes, keeps_strokes=True)
            workspace.set_learning(learning, settings_to_arguments(classes.fitted.settings))

    def _hand_over_brush(self, layer: Labels, selection: Selection) -> None:
        """Let the user go on painting on the scribbles, where no run can get in the way."""
        workspace = self._workspace
        if not isinstance(scribbles := workspace.inputs.annotations.get("scribbles"), Labels):
            return
        recolour(scribbles, workspace.brush.legend.colours)
        if (
            layer.mode != "paint"
            or not layer.selected_label
            or selection.is_large
            or _is_dragging()
        ):
            if layer.mode != "pan_zoom":  # a new layer has taken the selection
                workspace.viewer.layers.selection.active = layer
            return
        activate_brush(workspace.viewer, scribbles, layer.selected_label)
        size = layer.brush_size * layer.extent.step[-1] / scribbles.extent.step[-1]
        scribbles.brush_size, layer.mode = max(1, round(abs(size))), "pan_zoom"
        if not workspace.learning.keeps_strokes:
            bind_keys(workspace, scribbles)
        workspace.settings.update({"live": True})

    def _take_soon(self) -> None:
        self._timer.later(lambda: self._take_soon() if _is_dragging() else self.take(), _DELAY_MS)

    def _on_showing(self) -> None:
        """Take what is being painted, before a run puts its labels in that layer."""
        if self._timer.is_busy or any(layer.mode != "pan_zoom" for layer in self._results):
            self.take()

    def _on_labelled(self, outcome: Outcome) -> None:
        layer, selection = labels_layer(self._workspace.viewer, outcome), outcome.request.selection
        if layer is None or not isinstance(outcome.labels.data, np.ndarray):
            self._forget(layer)
        # Labels come a second time, with their tables.
        elif not (old := self._results.get(layer)) or old.content is not outcome.labels:
            labels = np.array(from_layer_array(selection, outcome.labels.data))
            steps = old.steps if old and old.selection.window == selection.window else []
            self._results[layer] = _Result(
                selection, outcome.labels, outcome.classes, labels, steps
            )
            self._watch.watch(self._results)

    def _on_removed(self, event: Event) -> None:
        for layer, result in list(self._results.items()):
            if event.value in (layer, *result.selection.layers):
                self._forget(layer)

    def _forget(self, layer: Layer | None) -> None:
        self._results.pop(layer, None)
        self._watch.watch(self._results)


def _is_dragging() -> bool:
    return QApplication.mouseButtons() != Qt.MouseButton.NoButton


def _to_grid(values: np.ndarray, selection: Selection, grid: Selection) -> np.ndarray:
    """Lay values in the shape of a selection on a grid that covers the whole image."""
    targets, sources = [], []
    for axis, length, own_length in zip(grid.axes, grid.shape, values.shape, strict=True):
        centres = (np.arange(length) + 0.5) * grid.factors[axis] / selection.factors[axis]
        index = centres.astype(int) - selection.window[axis].start
        targets.append(inside := np.flatnonzero((index >= 0) & (index < own_length)))
        sources.append(index[inside])
    laid = np.zeros(grid.shape, values.dtype)
    laid[np.ix_(*targets)] = values[np.ix_(*sources)]
    return laid
