"""A view of one pixel under a cross, with nothing in sight that would tell its class."""

import numpy as np
from napari.layers import Image, Layer, Vectors
from napari.viewer import Viewer

from napari_regularity.widgets.layers.composite import composite_layer
from napari_regularity.widgets.layers.outputs import (
    LayerContent,
    is_result,
    show_result,
    show_scale_bar,
)
from napari_regularity.widgets.layers.placement import layer_transform
from napari_regularity.widgets.layers.selection import Selection, get_camera, unit_factors
from napari_regularity.widgets.layers.world import length_unit

_ZOOM = 3  # pixels on the screen for one of the map
_ARMS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
# Where each stretch of an arm starts, in pixels. One of the colours shows on any background.
_STRETCHES = {"yellow": 2, "black": 5, "white": 8}
_STRETCH, _WIDTH = 3, 0.8


class Spotlight:
    """Takes the viewer to pixels of an image, or to cutouts of others, until it is closed."""

    def __init__(self, viewer: Viewer, selection: Selection, *, shows_cutouts: bool) -> None:
        self._viewer, self._shows_cutouts = viewer, shows_cutouts
        self._whole = whole = selection.resized(selection.full_shape)
        self._size = 1 if shows_cutouts else selection.factors[selection.axes[-1]]
        self._was_visible = {layer: layer.visible for layer in viewer.layers}
        self._cutout: Layer | None = None
        camera, dims, image = get_camera(viewer), viewer.dims, selection.layer
        self._before = dims.ndisplay, dims.order, dims.point, camera.center, camera.zoom
        self._active = viewer.layers.selection.active
        dims.ndisplay, self._place, across = 2, layer_transform(whole), selection.axes[-1]
        if shows_cutouts:
            self._place, across = {"scale": image.scale[[-1, -1]], "units": image.units[-2:]}, -1
            dims.order = tuple(range(dims.ndim))
            show_scale_bar(viewer, None)  # the images may differ in their pixel size
        self.cross = Vectors(
            ndim=2 if shows_cutouts else image.ndim - (whole.channel_axis == 0),
            name="point",
            edge_width=_WIDTH * self._size,
            vector_style="line",
            opacity=1,
            **self._place,
        )
        viewer.layers.append(self.cross)
        step = abs(image.extent.step[across]) * unit_factors(viewer, image)[across]
        self._zoom: float | None = _ZOOM / (step * self._size)
        self._uncover_image()
        self.hide_others()

    def _uncover_image(self) -> None:
        """Hide other images, which could pass for this one. The user may show them again.

        Those that are blended in, as further channels are, stay.
        """
        own = [*self._whole.layers, composite_layer(self._viewer, self._whole.layer)]
        for layer in self._was_visible:
            if layer not in own and layer.blending != "additive":
                layer.visible = False
        if not any(layer.visible for layer in own if layer is not None):
            (own[-1] or self._whole.layer).visible = True

    def hide_others(self) -> None:
        """Hide results, strokes and truths, and for cutouts the images too."""
        viewer = self._viewer
        colours = composite_layer(viewer, self._whole.layer)
        for layer in viewer.layers:
            is_image = isinstance(layer, Image) and (layer is colours or not is_result(layer))
            is_kept = layer in (self.cross, self._cutout) or (is_image and not self._shows_cutouts)
            if layer.visible and not is_kept:
                self._was_visible.setdefault(layer, True)
                layer.visible = False

    def show_pixel(self, pixel: tuple[int, ...]) -> None:
        """Go to a pixel of the image at full resolution, whose axes are in their stored order."""
        viewer, whole = self._viewer, self._whole
        point = np.zeros(len(whole.full_shape))
        point[whole.showing(()).axes] = pixel
        world = unit_factors(viewer, whole.layer) * whole.layer.data_to_world(point)
        extra = viewer.dims.ndim - len(world)
        for axis in whole.axes[:-2]:
            viewer.dims.set_point(axis + extra, world[axis])
        cross = self._cross_at(point, whole.axes[-2:])
        if whole.channel_axis == 0:
            cross = cross[..., 1:]
        elif whole.channel_axis:  # It shows on every channel, as labels do.
            step = np.outer([1, 0], np.arange(len(point)) == whole.channel_axis)
            cross = np.concatenate([cross + n * step for n in range(whole.n_channels)])
        self._go(cross, world[np.subtract(viewer.dims.displayed, viewer.dims.ndim)])

    def show_cutout(self, picture: np.ndarray) -> None:
        """Show an RGB picture in the place of the image, and go to its middle."""
        viewer, content = self._viewer, LayerContent(picture, is_rgb=True)
        if self._cutout is None:
            image = self._whole.layer
            self._cutout = show_result(viewer, image, "cutout", content, self._place, {})
            self._cutout.name = "cutout"
            viewer.layers.move(viewer.layers.index(self.cross), len(viewer.layers))
        else:
            self._cutout.data = picture
        middle = np.array(picture.shape[:2]) // 2
        world = unit_factors(viewer, self._cutout) * self._cutout.data_to_world(middle)
        self._go(self._cross_at(middle, [0, 1]), world)

    def close(self) -> None:
        """Put the layers and the view back as they were."""
        viewer, dims, camera = self._viewer, self._viewer.dims, get_camera(self._viewer)
        for layer in (self.cross, self._cutout):
            if layer is not None and layer in viewer.layers:
                viewer.layers.remove(layer)
        for layer, is_visible in self._was_visible.items():
            if layer.visible != is_visible:
                layer.visible = is_visible
        if self._active in viewer.layers:
            viewer.layers.selection.active = self._active
        if self._whole.layer in viewer.layers and dims.ndim == len(self._before[1]):
            dims.ndisplay, dims.order, dims.point, camera.center, camera.zoom = self._before
            if self._shows_cutouts:
                show_scale_bar(viewer, length_unit(self._whole.layer))

    def _cross_at(self, point: np.ndarray, plane: list[int]) -> np.ndarray:
        arms = np.zeros((len(_ARMS), len(point)))
        arms[:, plane] = _ARMS * self._size
        starts = _STRETCHES.values()
        return np.array([(point + n * arm, _STRETCH * arm) for n in starts for arm in arms])

    def _go(self, cross: np.ndarray, centre: np.ndarray) -> None:
        self.hide_others()
        if not np.array_equal(cross, self.cross.data):
            self.cross.data = cross
        camera = get_camera(self._viewer)
        if self._zoom:  # From then on, the zoom is the user's.
            colours = np.repeat(list(_STRETCHES), len(_ARMS))
            self.cross.edge_color = np.resize(colours, len(cross)).tolist()
            camera.zoom, self._zoom = self._zoom, None
        camera.center = tuple(centre)
