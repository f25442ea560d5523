"""A colour composite of three channels, as a layer over an image that napari shows in grey."""

from collections.abc import Sequence
from weakref import WeakSet

import dask.array as da
import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_regularity.files.writers.overlay import channel_colours
from napari_regularity.images.source import Array, is_lazy
from napari_regularity.widgets.layers.metadata import PLUGIN, provenance_record
from napari_regularity.widgets.layers.outputs import LayerContent, result_layers, show_result
from napari_regularity.widgets.layers.placement import layer_transform, to_layer_array
from napari_regularity.widgets.layers.selection import LARGEST_VIEW, Selection, as_dask

_ROLE = "colours"
_SAMPLE = 512  # pixels along a side, from which the contrast is set
_LARGEST_LOADED = 10**8  # bytes of a coarser level
_coloured: WeakSet[Layer] = WeakSet()


def stretch_to_bytes(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Map `low` to 0 and `high` to 255, as uint8. Missing values become 0."""
    shares = (np.ma.filled(values.astype(np.float32), np.nan) - low) / (high - low or 1)
    return np.rint(255 * np.fmax(shares, 0).clip(max=1)).astype(np.uint8)


def composite_layer(viewer: Viewer, image: Layer) -> Image | None:
    """Return the layer that shows an image in colour, if it has one."""
    return result_layers(viewer, image).get(_ROLE)


def has_had_composite(image: Layer) -> bool:
    """Return whether an image was ever shown in colour. The user may have removed that since."""
    return image in _coloured


def shown_colours(viewer: Viewer, image: Layer) -> tuple[int, ...]:
    """Return the channels that are shown as red, green and blue, or () if none are."""
    layer = composite_layer(viewer, image)
    return () if layer is None else tuple(layer.metadata[PLUGIN]["colours"])


def figure_colours(viewer: Viewer, whole: Selection, names: Sequence[str]) -> list[str] | None:
    """Return the colour in which the viewer shows each channel, or None for a colour image."""
    if shown := shown_colours(viewer, whole.layer):
        return channel_colours(names, shown)
    if whole.rgb and len(names) == 3:
        return None
    ramps = [layer.colormap.colors[:, :3] for layer in whole.layers]
    tints = [
        "#" + bytes(np.rint(255 * ramp[1]).astype(np.uint8)).hex()
        for ramp in ramps
        if len(ramp) == 2 and not ramp[0].any()
    ]
    return tints if len(set(tints)) == len(names) else channel_colours(names)


def show_composite(viewer: Viewer, levels: Sequence[Selection], colours: Sequence[int]) -> None:
    """Show three of an image's channels as red, green and blue, each stretched by itself.

    `levels` has all channels at each resolution, the finest first. Pixels are read only as they
    are drawn, unless they are in memory and few.
    """
    _coloured.add((whole := levels[0]).layer)
    data = [_channels_last(level)[..., list(colours)] for level in levels]
    limits = [_limits(data[-1][..., n]) for n in range(3)]

    def stretched(array: da.Array) -> da.Array:
        bands = [
            array[..., n].map_blocks(stretch_to_bytes, *limits[n], meta=np.empty(0, np.uint8))
            for n in range(3)
        ]
        return da.stack([to_layer_array(whole, band) for band in bands], axis=-1)

    shown: list[Array] = list(map(stretched, data))
    if not (whole.is_large or any(map(is_lazy, whole.arrays))):
        shown = list(da.compute(*shown))
    # Without coarser levels, napari would hold all of a large plane several times over.
    needs_levels = len(data) == 1 and whole.is_large and min(shown[0].shape[-3:-1]) > LARGEST_VIEW
    while needs_levels and min(shown[-1].shape[-3:-1]) > LARGEST_VIEW // 2:
        if isinstance(shown[-1], np.ndarray):
            shown.append(shown[-1][..., ::2, ::2, :])
        else:
            data.append(data[-1][..., ::2, ::2, :])
            level = stretched(data[-1])
            shown.append(level.compute() if level.nbytes <= _LARGEST_LOADED else level)
    content = LayerContent(shown if len(shown) > 1 else shown[0], is_rgb=True)
    record = provenance_record(images=[each.name for each in whole.layers], colours=list(colours))
    top = max(viewer.layers.index(layer) for layer in whole.layers)
    active, is_new = viewer.layers.selection.active, composite_layer(viewer, whole.layer) is None
    place, cache = layer_transform(whole), not needs_levels
    layer = show_result(viewer, whole.layer, _ROLE, content, place, record, cache=cache)
    if is_new:
        viewer.layers.move(viewer.layers.index(layer), top + 1)
        layer.visible, viewer.layers.selection.active = whole.layer.visible, active


def _channels_last(selection: Selection) -> da.Array:
    return da.moveaxis(as_dask(selection.read(lazy=True)), selection.array_channel_axis, -1)


def _limits(band: da.Array) -> tuple[float, float]:
    """Return the 1st and 99th percentile of the middle plane, or of its middle if it is large."""
    plane = band[tuple(length // 2 for length in band.shape[:-2])]
    middle = [slice(max(0, n // 2 - _SAMPLE), n // 2 + _SAMPLE) for n in plane.shape]
    values = np.ma.masked_invalid(plane[tuple(middle)].compute()).compressed()
    low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 1)
    return float(low), float(high)
