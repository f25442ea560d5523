"""Replace a layer that napari's own reader made by one with all that its file says."""

import numpy as np
from napari.layers import Labels

from napari_regularity.widgets.layers.drawings import drawing_of
from napari_regularity.widgets.layers.geotiff import open_scene
from napari_regularity.widgets.layers.outputs import is_untouched, results_of
from napari_regularity.widgets.layers.scribbling import labels_on
from napari_regularity.widgets.layers.world import carrying
from napari_regularity.widgets.state.inputs import Inputs
from napari_regularity.widgets.state.setup import Setup


def reopen(inputs: Inputs) -> None:
    """What is drawn on it goes along, and so do results that the user has edited."""
    viewer, old, whole = inputs.viewer, inputs.setup, inputs.selection(whole=True)
    assert old is not None
    whole = whole.showing(())
    if old.bands:
        raise ValueError(
            "Open these bands together instead, with File ▸ IO Utilities ▸ Open image…."
        )
    results = list(results_of(viewer, old.image).values())
    spent = [layer for layer in results if is_untouched(layer) and layer not in old.layers]
    others = [*old.drawn.values(), *results, *inputs.loose_layers(old)]
    was_picked, image = inputs.is_picked, open_scene(old.image.source.path, viewer)
    new = Setup.of(image)
    if new.whole().shape[-2:] == whole.resized(whole.full_shape).shape[-2:]:
        new.drawn, old.drawn = old.drawn, {}
        new.picked, new.decibels = old.picked, old.decibels
        new.is_settled, new.is_listed, old.is_listed = True, old.is_listed, False
        for role, layer in new.drawn.items():
            if isinstance(layer, Labels) and layer.ndim > 2 and whole.axes != new.whole().axes:
                data = np.asarray(drawing_of(role, layer, whole.resized(whole.full_shape)).read())
                new.drawn[role] = viewer.add_layer(labels_on(new.whole(), role, data))
                spent.append(layer)  # its channels were along another axis
        moved = [layer for layer in dict.fromkeys(others) if layer not in spent]
        with carrying(old.image, moved, image):
            pass
        for layer in moved:
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    inputs.adopt(new)
    inputs.take(image, is_picked=was_picked)
    for layer in (*spent, old.image):
        viewer.layers.remove(layer)
    viewer.reset_view()
