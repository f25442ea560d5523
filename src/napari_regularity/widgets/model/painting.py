"""Strokes for the chosen image: by brush, or from polygons."""

from collections.abc import Callable
from weakref import ref

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.polygons import read_polygons
from napari_regularity.widgets.layers.annotations import (
    activate_brush,
    activate_polygon_tool,
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.outputs import recolour
from napari_regularity.widgets.layers.placement import selection_grid
from napari_regularity.widgets.model.workspace import Workspace


def paint(workspace: Workspace, label: int | None = None) -> None:
    """Hand over the brush, with this class. The result then follows each stroke."""
    layer, classes, was_busy = _scribbles(workspace), workspace.classes, workspace.runner.is_busy
    if label is not None:
        classes.update(labels=[label])
    if isinstance(layer, Shapes):
        label = label or classes.labels[0]
        activate_polygon_tool(
            workspace.viewer, layer, label, classes.all_names, classes.colour(label)
        )
    else:
        activate_brush(workspace.viewer, layer, label)
    bind_keys(workspace, layer)
    workspace.settings.update({"live": True})
    if not was_busy:
        workspace.runner.forget_later()


def bind_keys(workspace: Workspace, layer: Layer) -> None:
    """On this layer only, they replace napari's keys for tools, which have letters too."""
    for label in range(1, 10):
        layer.bind_key(str(label), _on_key(ref(workspace), label), overwrite=True)


def _on_key(workspace: ref[Workspace], label: int) -> Callable[[Layer], None]:
    """Not a `partial`: at any key press, napari asks every bound function for its name."""

    def paint_class(layer: Layer) -> None:
        if (found := workspace()) and layer is found.inputs.drawn.get("scribbles"):
            paint(found, label)
        elif isinstance(layer, Labels):
            layer.selected_label = label

    return paint_class


def add_polygons(workspace: Workspace, path: PathLike) -> tuple[int, list[str]]:
    """As strokes, wherever nothing is painted yet. Gives their number of classes, and doubts."""
    whole, classes = workspace.inputs.selection(whole=True), workspace.classes
    polygons, grid = read_polygons(path), painting_grid(whole)
    full, old = whole.resized(whole.full_shape), workspace.inputs.drawn.get("scribbles")
    painted = workspace.inputs.labels_painted()
    labels = polygons.labels({n: classes.name(n) for n in {*classes.names, *painted}})
    strokes = np.asarray(
        polygons.rasterize(full.shape, selection_grid(full), labels, reduced_to=grid.shape[-2:])
    )
    if not strokes.any():
        raise ValueError(f"The polygons of {polygons.path.name} cover no pixel of this image.")
    if old is not None:
        earlier = layer_annotation("scribbles", old, grid, workspace.inputs.known_classes()).read()
        strokes = np.where(earlier != 0, earlier, strokes).astype(np.uint8)
    colours = {labels[name]: colour for name, colour in polygons.colours.items()}
    names = {label: name for name, label in labels.items()}
    layer = make_labels_layer(whole, "scribbles", strokes)
    if isinstance(old, Labels) and old.name == layer.name and old.data.shape == layer.data.shape:
        old.data = layer.data
    else:
        workspace.edit("scribbles", workspace.viewer.add_layer(layer))
    _scribbles(workspace)
    classes.update(names | classes.names, colours | classes.colours, names)
    workspace.update_soon()
    return len(set(labels.values())), polygons.notes


def _scribbles(workspace: Workspace) -> Layer:
    inputs = workspace.inputs
    whole = inputs.selection(whole=True)
    workspace.result_model.claim_list()
    workspace.learn_from_strokes()
    if "scribbles" not in inputs.drawn:
        layer = make_labels_layer(whole, "scribbles")
        workspace.edit("scribbles", workspace.viewer.add_layer(layer))
    if isinstance(layer := inputs.drawn["scribbles"], Labels):
        recolour(layer, workspace.classes.colours)
    inputs.settle()
    return layer
