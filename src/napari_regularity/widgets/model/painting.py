"""Scribbles and masks for an image: by brush, from polygons, or from what was held back."""

from collections.abc import Callable
from weakref import WeakSet, ref

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_regularity.files.annotations import join_classes, read_labels
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import Painting
from napari_regularity.images.source import Array
from napari_regularity.legend import Legend
from napari_regularity.widgets.layers.annotations import (
    LabelsAnnotation,
    activate_brush,
    activate_polygon_tool,
    layer_annotation,
    make_labels_layer,
    painting_grid,
)
from napari_regularity.widgets.layers.outputs import class_colours, is_result, recolour
from napari_regularity.widgets.layers.placement import selection_image, to_layer_array
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.model.inputs import ImageInputs
from napari_regularity.widgets.model.workspace import Workspace

_MAX_UNDONE = 2**22  # pixels; napari's history takes some 20 bytes for each

_held: WeakSet[Layer] = WeakSet()  # that only show what is held back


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
    if not workspace.settings["live"] and workspace.inputs.selection(whole=True).is_large:
        workspace.inputs.set("preview", True)  # or each stroke would label all of it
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
    grid = painting_grid(whole)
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
    add_labels(workspace, whole, "scribbles", scribbles)
    workspace.brush.update(annotation.legend.updated(legend.custom_names, legend.colours))
    workspace.session.update_soon()
    return count, annotation.notes


def add_labels(workspace: Workspace, whole: Selection, role: str, labels: np.ndarray) -> None:
    """Add scribbles to those of the chosen image where it has none, or a mask to its mask."""
    inputs = workspace.inputs.current
    assert inputs is not None
    grid = painting_grid(whole)
    added = layer_annotation(role, make_labels_layer(whole, role, labels), grid).read()
    before = read_annotation(workspace, inputs, role, grid)
    if role == "mask":
        write_annotation(workspace, inputs, role, grid, np.where(added != 0, before, 0))
    else:
        write_annotation(workspace, inputs, role, grid, np.where(before != 0, before, added))
        _scribbles_layer(workspace)


def show_held(workspace: Workspace, whole: Selection, painting: Painting | None) -> None:
    """Show strokes and a mask that are held back, in layers that no run uses, or remove those."""
    viewer, name = workspace.viewer, f"{whole.layer.name} held"
    in_use = [layer for each in workspace.inputs.known for layer in each.layers]
    for layer in [each for each in viewer.layers if each in _held and each not in in_use]:
        viewer.layers.remove(layer)
    for role, packed in painting.by_role.items() if painting else ():
        if painting and painting.fits(whole.shape):
            layer = make_labels_layer(whole, role, packed.unpacked())
        else:
            layer = Labels(packed.unpacked(), colormap=class_colours())
        layer.name, layer.visible, layer.editable = f"{name} {role}", True, False
        recolour(viewer.add_layer(layer), workspace.brush.legend.colours)
        _held.add(layer)


def read_annotation(
    workspace: Workspace, inputs: ImageInputs, role: str, grid: Selection
) -> np.ndarray:
    """Return an image's scribbles or its mask on a grid. Without a mask, every pixel is inside."""
    if (layer := inputs.annotations.get(role)) is None:
        return np.broadcast_to(np.uint8(role == "mask"), grid.shape)
    labels = layer_annotation(role, layer, grid, workspace.inputs.known_classes()).read()
    return np.broadcast_to(labels, grid.shape)


def write_annotation(
    workspace: Workspace, inputs: ImageInputs, role: str, grid: Selection, labels: np.ndarray
) -> None:
    """Make these an image's scribbles or its mask, if possible by a step that Undo takes back.

    A layer that cannot take them, such as one of polygons, is hidden and replaced by a new one.
    """
    layer, data = inputs.annotations.get(role), to_layer_array(grid, labels)
    uses = [each for other in workspace.inputs.known for each in other.annotations.values()]
    is_shared = uses.count(layer) > 1
    if is_shared or not (isinstance(layer, Labels) and _can_take(layer, data, grid)):
        if layer is not None and not is_shared:
            layer.visible = False
        before = read_annotation(workspace, inputs, role, grid)
        if role == "mask":
            before, data = before != 0, data != 0
        inputs.annotations[role] = layer = make_labels_layer(grid, role, before.astype(np.uint8))
        workspace.viewer.add_layer(layer)
        workspace.inputs.announce()
    # napari cannot paint on a hidden layer, which it has not sliced.
    if np.count_nonzero(is_changed := layer.data != data) > _MAX_UNDONE or not layer.visible:
        layer.data = data.astype(layer.data.dtype)
    else:
        layer.data_setitem(changed := np.nonzero(is_changed), data[changed])


def _can_take(layer: Labels, data: Array, grid: Selection) -> bool:
    """Return whether a layer can be painted on, and has the pixels of `data` on this grid."""
    is_writable = isinstance(layer.data, np.ndarray) and layer.data.flags.writeable
    if not is_writable or layer.data.shape != data.shape or is_result(layer):
        return False
    annotation = layer_annotation("scribbles", layer, grid)
    return isinstance(annotation, LabelsAnnotation) and annotation.window is not None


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
