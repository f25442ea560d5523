"""Put a segmentation into the viewer."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outputs import class_colours, results_of, show
from napari_regularity.widgets.layers.placement import placement
from napari_regularity.widgets.run.outcome import Outcome
from napari_regularity.widgets.run.tables import features
from napari_regularity.widgets.workspace import workspace_of

_OF_THE_WHOLE = "labels", "regularity", "confidence"
_OF_A_VIEW = "preview", "preview regularity", "preview confidence"


def show_labels(
    viewer: Any,
    outcome: Outcome,
    record: Mapping[str, Any],
    inputs: Collection[Any],
    scribbles: Any,
) -> Any:
    """A new layer takes the colours in which its classes were painted."""
    selection = outcome.request.selection
    role, place = _roles(outcome)[0], placement(selection)
    style = {} if scribbles is None else {"colormap": scribbles.colormap}
    return show(
        viewer, selection.layer, role, outcome.labels, place, record, inputs=inputs, **style
    )


def show_details(viewer: Any, outcome: Outcome, record: Mapping[str, Any]) -> None:
    """The maps and the table. The map of h starts hidden, since it would cover the image."""
    selection = outcome.request.selection
    image, place = selection.layer, placement(selection)
    _, regularity, confidence = _roles(outcome)
    if outcome.regularity:
        show(viewer, image, regularity, outcome.regularity, place, record, visible=False)
    if outcome.confidence:
        show(viewer, image, confidence, outcome.confidence, place, record, colormap="magma")
    elif (stale := results_of(viewer, image).get(confidence)) is not None:
        stale.visible = False
    describe_labels(viewer, outcome, record)


def describe_labels(viewer: Any, outcome: Outcome, record: Mapping[str, Any]) -> None:
    if (layer := labels_layer(viewer, outcome)) is not None:
        layer.features = features(outcome)
        layer.metadata.setdefault(PLUGIN, {}).update(record)


def rename_class(viewer: Any, label: int, name: str) -> None:
    """In the latest result, and in those to come."""
    workspace = workspace_of(viewer)
    if workspace.outcome and label in workspace.outcome.classes.names:
        workspace.names[label] = name
        outcome = replace(
            workspace.outcome, classes=workspace.outcome.classes.renamed({label: name})
        )
        describe_labels(viewer, outcome, outcome.record())
        workspace.post(outcome)


def bring_forward(viewer: Any, outcome: Outcome, *, insist: bool) -> None:
    """Hide the results that compete with these labels, such as a preview, and show these instead.

    Without `insist`, labels that the user has simply hidden stay so.
    """
    own, layers = _roles(outcome), results_of(viewer, outcome.request.selection.layer)
    rivals = [layer for role, layer in layers.items() if role not in own and layer.visible]
    for layer in rivals:
        layer.visible = False
    if (rivals or insist) and not layers[own[0]].visible:
        layers[own[0]].visible = True


def labels_layer(viewer: Any, outcome: Outcome) -> Any:
    return results_of(viewer, outcome.request.selection.layer).get(_roles(outcome)[0])


def colours_of(viewer: Any, outcome: Outcome) -> dict[int, tuple[int, ...]]:
    """Red, green and blue of each class, as its layer shows it."""
    layer = labels_layer(viewer, outcome)
    colormap = class_colours() if layer is None or layer.show_selected_label else layer.colormap
    return {
        label: tuple(round(255 * part) for part in np.ravel(colormap.map(np.uint8(label)))[:3])
        for label in outcome.classes.names
    }


def _roles(outcome: Outcome) -> tuple[str, str, str]:
    return _OF_A_VIEW if outcome.request.selection.is_view else _OF_THE_WHOLE
