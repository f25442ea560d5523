"""Put a segmentation into the viewer."""

from dataclasses import replace

import numpy as np
from napari.layers import Labels
from napari.viewer import Viewer

from napari_regularity.widgets.layers.depth import look_inside
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import (
    Content,
    class_colours,
    recolour,
    results_of,
    show,
)
from napari_regularity.widgets.layers.placement import placement
from napari_regularity.widgets.run.outcome import Outcome
from napari_regularity.widgets.run.tables import features

_OF_THE_WHOLE = "labels", "denoised regularity", "confidence"
_OF_A_VIEW = "preview", "preview denoised regularity", "preview confidence"
_RIVALS = *_OF_THE_WHOLE, *_OF_A_VIEW, "comparison"
_SPARED = "You have painted on {}, so it is kept, hidden, and this result is in a new layer."


class Display:
    """Shows a run's labels once, though they come again with the rest of its outcome."""

    def __init__(self) -> None:
        self._labels: Content | None = None
        self._notes: tuple[str, ...] = ()

    def show(self, viewer: Viewer, outcome: Outcome, *, insist: bool) -> Outcome:
        """Gives the outcome with its notes."""
        if outcome.labels is not self._labels:
            earlier, layer = labels_layer(viewer, outcome), _show_labels(viewer, outcome)
            self._notes = ()
            if earlier is not None and earlier not in (layer, *outcome.request.layers.values()):
                is_alike = (earlier.ndim, earlier.multiscale) == (layer.ndim, layer.multiscale)
                self._notes = (_SPARED.format(earlier.name),) if is_alike else ()
            _bring_forward(viewer, outcome, insist=insist)
        self._labels = None if outcome.is_complete else outcome.labels
        if outcome.is_complete:
            _show_details(viewer, outcome)
        return replace(outcome, notes=self._notes)


def _show_labels(viewer: Viewer, outcome: Outcome) -> Labels:
    selection, inputs = outcome.request.selection, list(outcome.request.layers.values())
    role, place, record = _roles(outcome)[0], placement(selection), outcome.record()
    layer = show(viewer, selection.layer, role, outcome.labels, place, record, inputs=inputs)
    recolour(layer, outcome.classes.colours)
    return layer


def _show_details(viewer: Viewer, outcome: Outcome) -> None:
    """The maps and the table. The map of h starts hidden, since it would cover the image."""
    selection = outcome.request.selection
    image, place, record = selection.layer, placement(selection), outcome.record()
    _, regularity, confidence = _roles(outcome)
    if outcome.regularity:
        show(viewer, image, regularity, outcome.regularity, place, record, visible=False)
    if outcome.confidence:
        show(viewer, image, confidence, outcome.confidence, place, record, colormap="magma")
    elif (stale := results_of(viewer, image).get(confidence)) is not None:
        stale.visible = False
    describe_labels(viewer, outcome)


def describe_labels(viewer: Viewer, outcome: Outcome) -> None:
    if (layer := labels_layer(viewer, outcome)) is not None:
        layer.features = features(outcome)
        recolour(layer, outcome.classes.colours)
        look_inside(viewer, layer, outcome.final_labels)
        layer.metadata.setdefault(PLUGIN, {}).update(outcome.record())


def _bring_forward(viewer: Viewer, outcome: Outcome, *, insist: bool) -> None:
    """Hide the results that compete with these labels, such as a preview, and show these instead.

    Without `insist`, labels that the user has simply hidden stay so.
    """
    own, layers = _roles(outcome), results_of(viewer, outcome.request.selection.layer)
    rivals = [layers[r] for r in _RIVALS if r in layers and r not in own and layers[r].visible]
    for layer in rivals:
        layer.visible = False
    if (rivals or insist) and not layers[own[0]].visible:
        layers[own[0]].visible = True


def labels_layer(viewer: Viewer, outcome: Outcome) -> Labels | None:
    return results_of(viewer, outcome.request.selection.layer).get(_roles(outcome)[0])


def colours_of(viewer: Viewer, outcome: Outcome) -> dict[int, tuple[int, ...]]:
    """Red, green and blue of each class, as its layer shows it."""
    layer = labels_layer(viewer, outcome)
    colormap = class_colours() if layer is None or layer.show_selected_label else layer.colormap
    return {
        label: tuple(round(255 * part) for part in np.ravel(colormap.map(np.uint8(label)))[:3])
        for label in outcome.names
    }


def colour_texts(viewer: Viewer, outcome: Outcome) -> dict[int, str]:
    """The same as ``"#rrggbb"``, for files."""
    return {label: "#" + bytes(rgb).hex() for label, rgb in colours_of(viewer, outcome).items()}


def _roles(outcome: Outcome) -> tuple[str, str, str]:
    return _OF_A_VIEW if outcome.request.selection.is_view else _OF_THE_WHOLE
