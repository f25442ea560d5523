"""Scribbles for the chosen image: by brush, or from polygons."""

from collections.abc import Callable
from weakref import ref

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_regularity.files.annotations import join_classes, read_labels
from napari_regularity.files.atomic import PathLike
from napari_regularity.legend import Legend
from napari_regularity.widgets.layers.annotations import (
    activate_brush,
    activate_polygon_tool,
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.outputs import recolour
from napari_regularity.widgets.layers.placement import selection_image
from napari_regularity.widgets.model.workspace import Workspace


def paint(workspace: Workspace, label: int | None = None) -> None:
    """Hand over the brush, with this class. The result then follows each stroke."""
    layer, brush, runner = _scribbles_layer(workspace), workspace.brush, workspace.session.runner
    was_busy = runner.is_busy
    if label is not None:
        brush.update(Legend().for_labels([label]))
    if isinstance(layer, Shapes):
        activate_polygon_tool(
            workspace.viewer, layer, label or brush.legend.labels[0], brush.legend
        )
    else:
        activate_brush(workspace.viewer, layer, label)
    bind_keys(workspace, layer)
    workspace.settings.update({"live": True})
    if not was_busy:
        runner.forget_later()


def bind_keys(workspace: Workspace, layer: Layer) -> None:
    """Let the keys 1 to 9 choose a class on this layer, in the place of napari's tools."""
    for label in range(1, 10):
        layer.bind_key(str(label), _on_key(ref(workspace), label), overwrite=True)


def _on_key(workspace: ref[Workspace], label: int) -> Callable[[Layer], None]:
    """Return a function and not a `partial`, since napari asks each bound key for its name."""

    def paint_class(layer: Layer) -> None:
        if (alive := workspace()) and layer is alive.inputs.annotations.get("scribbles"):
            paint(alive, label)
        elif isinstance(layer, Labels):
            layer.selected_label = label

    return paint_class


def add_polygons(workspace: Workspace, path: PathLike) -> tuple[int, list[str]]:
    """Add a file's polygons or labels to the scribbles, wherever nothing is painted yet.

    Return the number of their classes, and any warnings.
    """
    whole = workspace.inputs.selection(whole=True)
    grid, old = painting_grid(whole), workspace.inputs.annotations.get("scribbles")
    legend = workspace.brush.legend if workspace.inputs.has_scribbles() else workspace.legend
    taken = legend.for_labels([*legend.custom_names, *workspace.inputs.labels_painted()])
    (annotation,) = join_classes(
        [read_labels(path, selection_image(whole)).as_scribbles()], taken.names
    )
    scribbles = np.asarray(annotation.resized(grid.shape[-2:]))
    labels = np.unique(scribbles)
    if labels[0] < 0 or labels[-1] > 255 or np.any(labels % 1):
        raise ValueError(
            f"Strokes are labels from 1 to 255, but {annotation.path.name} has others."
        )
    scribbles, count = scribbles.astype(np.uint8), int(np.count_nonzero(labels))
    if not scribbles.any():
        raise ValueError(f"{annotation.path.name} marks no pixel of this image.")
    if old is not None:
        earlier = layer_annotation("scribbles", old, grid, workspace.inputs.known_classes()).read()
        scribbles = np.where(earlier != 0, earlier, scribbles).astype(np.uint8)
    layer = make_labels_layer(whole, "scribbles", scribbles)
    if isinstance(old, Labels) and old.name == layer.name and old.data.shape == layer.data.shape:
        old.data = layer.data
    else:
        workspace.edit("scribbles", workspace.viewer.add_layer(layer))
    _scribbles_layer(workspace)
    workspace.brush.update(annotation.legend.updated(legend.custom_names, legend.colours))
    workspace.session.update_soon()
    return count, annotation.notes


def _scribbles_layer(workspace: Workspace) -> Layer:
    inputs = workspace.inputs
    whole = inputs.selection(whole=True)
    workspace.start_painting()
    if "scribbles" not in inputs.annotations:
        layer = make_labels_layer(whole, "scribbles")
        workspace.edit("scribbles", workspace.viewer.add_layer(layer))
    if isinstance(layer := inputs.annotations["scribbles"], Labels):
        recolour(layer, workspace.brush.legend.colours)
    inputs.settle()
    return layer
