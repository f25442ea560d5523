"""The layers that the docks make, which later runs update in place."""

import math
import weakref
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.colormaps import CyclicLabelColormap
from napari.viewer import Viewer

from napari_regularity.images.source import Array
from napari_regularity.legend import CLASS_COLORS, Legend, default_colour
from napari_regularity.measurement.regions import Table
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.selection import get_camera, unit_factors

# Two docks make a map of h. Whichever comes first has the plain name, and the other its own.
_SHARED_NAMES = {
    "regularity": ("regularity", "raw regularity"),
    "denoised regularity": ("regularity", "denoised regularity"),
    "preview regularity": ("preview regularity", "preview raw regularity"),
    "preview denoised regularity": ("preview regularity", "preview denoised regularity"),
}

_COLORMAP = "texture classes"
_FILL = 0.33  # the opacity of labels


@dataclass(frozen=True, eq=False)
class LayerContent:
    """What a layer shows, summed up in the worker so that the GUI thread need not look at it."""

    data: Array | list[Array]  # the latter are levels
    limits: tuple[float, float] | None = None  # of a map; labels have none
    checksum: int | None = None
    is_rgb: bool = False

    @classmethod
    def labels(cls, data: Array | list[Array]) -> "LayerContent":
        """Wrap labels, with the checksum by which the user's edits are noticed."""
        return cls(data, checksum=_checksum(data))

    @classmethod
    def map(cls, data: Array | list[Array]) -> "LayerContent":
        """Wrap a map, with its 1st and 99th percentile, rounded outwards, as contrast limits."""
        values = data[-1] if isinstance(data, list) else data
        step = 1 + int(np.sqrt(values.size)) // 256
        values = np.asarray(values[..., ::step, ::step])
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 1)
        margin = max(0.0, 0.05 - (high - low) / 2)
        return cls(data, round_limits(float(low - margin), float(high + margin)))


def round_limits(low: float, high: float) -> tuple[float, float]:
    """Widen contrast limits to round numbers. With others, a colour bar may label only one tick."""
    third = (high - low) / 3
    decade = 10.0 ** math.floor(math.log10(third))
    step = max(n * decade for n in (1, 2, 5) if n == 1 or n * decade <= third)
    return round(math.floor(low / step) * step, 12), round(math.ceil(high / step) * step, 12)


@dataclass
class _Claim:
    """Marks a layer as a dock's. In its metadata, it would mark the user's duplicates too."""

    source: weakref.ref | None
    role: str
    name: str = ""
    place: str = ""
    checksum: int | None = None
    limits: tuple[float, ...] | None = None


_claims: weakref.WeakKeyDictionary[Layer, _Claim] = weakref.WeakKeyDictionary()
_coloured: weakref.WeakKeyDictionary[Layer, dict[int, str]] = weakref.WeakKeyDictionary()


def is_result(layer: Layer) -> bool:
    """Return whether a dock made this layer from an image."""
    return layer in _claims and _claims[layer].source is not None


def result_layers(viewer: Viewer, source: Layer | None) -> dict[str, Layer]:
    """Return the layers that were made from `source`, by their role."""
    claims = ((layer, _claims[layer]) for layer in viewer.layers if layer in _claims)
    return {c.role: layer for layer, c in claims if (c.source and c.source()) is source}


def is_untouched(layer: Layer) -> bool:
    """Return whether a result is as its run left it."""
    return isinstance(layer, Image) or _claims[layer].checksum == _checksum(layer.data)


def accept_edits(layer: Labels) -> None:
    """Let later runs update a result again, now that the user's edits are kept elsewhere."""
    if layer in _claims:
        _claims[layer].checksum = _checksum(layer.data)


def class_colours() -> CyclicLabelColormap:
    """Return the default colours of classes as a colormap."""
    return CyclicLabelColormap(colors=["transparent", *CLASS_COLORS], name=_COLORMAP)


def colours_in(layer: Labels, labels: Iterable[int]) -> dict[int, str]:
    """Return the colours of a layer's labels that differ from the default, as ``"#rrggbb"``."""
    if layer.show_selected_label:
        return {}
    shown = {label: np.ravel(layer.colormap.map(np.uint8(label))) for label in labels}
    colours = {
        n: "#" + bytes(np.rint(255 * c[:3]).astype(np.uint8)).hex()
        for n, c in shown.items()
        if c.any()
    }
    return {n: colour for n, colour in colours.items() if colour != default_colour(n)}


def recolour(layer: Labels, colours: Mapping[int, str]) -> None:
    """Give a layer these colours, unless it had them before: the user's later choice stays."""
    if _coloured.get(layer, {}) != colours:
        chosen = colours_in(layer, range(1, 256)) if layer not in _coloured else {}
        legend = Legend(colours={**chosen, **colours})
        listed = map(legend.colour, range(1, max([len(CLASS_COLORS), *legend.labels]) + 1))
        layer.colormap = CyclicLabelColormap(colors=["transparent", *listed], name=_COLORMAP)
        _coloured[layer] = dict(colours)


def set_outlines(viewer: Viewer, layer: Labels, is_outlined: bool) -> None:
    """Draw labels as opaque outlines, two pixels wide on the screen, or as a tint."""
    if is_outlined != bool(layer.contour):
        step = abs(layer.extent.step[-1]) * unit_factors(viewer, layer)[-1]
        width = 1 if layer.multiscale else round(2 / (step * get_camera(viewer).zoom))
        layer.contour, layer.opacity = (max(1, width), 1) if is_outlined else (0, _FILL)


def show_scale_bar(viewer: Viewer, unit: str | None) -> None:
    """Show napari's scale bar for an image in this unit of length, or hide it for None."""
    canvas = getattr(viewer, "canvas", None)
    bar = canvas.overlays.scale_bar if canvas is not None else viewer.scale_bar  # before napari 0.9
    bar.visible = unit is not None
    if not hasattr(viewer.layers, "units"):  # before napari 0.7, it does not ask the layers
        bar.unit = unit


def show_result(
    viewer: Viewer,
    source: Layer | None,
    role: str,
    content: LayerContent,
    place: Mapping[str, object],
    record: Mapping[str, object],
    *,
    inputs: Collection[Layer] = (),
    **style: object,
) -> Layer:
    """Update the layer that has this role for `source`, or add one in this style.

    A layer that the user has edited, or that is among the run's `inputs`, is left to the user.
    """
    layer = result_layers(viewer, source).get(role)
    if layer is not None and (layer in inputs or not _can_take(layer, content)):
        del _claims[layer]
        layer.visible = layer.visible and layer in inputs
        layer = None
    names = [
        f"{source.name} {each}" if source else each for each in _SHARED_NAMES.get(role, [role])
    ]
    taken = [_claims[other].name for r, other in result_layers(viewer, source).items() if r != role]
    name = names[-1] if names[0] in taken else names[0]
    if layer is None:
        layer = _new_layer(content, name=name, metadata={PLUGIN: dict(record)}, **place, **style)
        _claims[layer] = _Claim(source and weakref.ref(source), role, name, _text(place))
        _insert(viewer, layer, source, inputs)
    else:
        layer.data = content.data
    claim = _claims[layer]
    if claim.place != _text(place):
        for key, value in place.items():
            setattr(layer, key, value)
    if layer.name == claim.name != name:
        layer.name = name
    claim.name, claim.place, claim.checksum = name, _text(place), content.checksum
    if content.limits and claim.limits in (None, tuple(layer.contrast_limits)):
        low, high = content.limits
        layer.contrast_limits_range = min(low, -0.5), max(high, 1.5)
        layer.contrast_limits = low, high
        claim.limits = tuple(layer.contrast_limits)
    layer.metadata[PLUGIN] = dict(record)
    return layer


def _can_take(layer: Layer, content: LayerContent) -> bool:
    multiscale = isinstance(content.data, list)
    ndim = (content.data[0] if isinstance(content.data, list) else content.data).ndim
    ndim -= content.is_rgb
    return is_untouched(layer) and (layer.multiscale, layer.ndim) == (multiscale, ndim)


def _new_layer(content: LayerContent, *, colour_bar: object = False, **options: object) -> Layer:
    options["multiscale"] = isinstance(content.data, list)
    if content.is_rgb:
        return Image(content.data, rgb=True, contrast_limits=(0, 255), **options)
    if content.limits is None:
        return Labels(content.data, **{"colormap": class_colours(), "opacity": _FILL} | options)
    options = {"colormap": "viridis", "rgb": False, "contrast_limits": content.limits} | options
    layer = Image(content.data, **options)
    if colour_bar and hasattr(layer, "colorbar"):  # napari has one from 0.6.5 on
        layer.colorbar.visible = True
    return layer


def _insert(viewer: Viewer, layer: Layer, source: Layer | None, inputs: Collection[Layer]) -> None:
    """Add a layer, maps under labels. The brush stays in the hand of a user who is painting."""
    layers, active = viewer.layers, viewer.layers.selection.active
    position = len(layers)
    while source is not None and not isinstance(below := layers[position - 1], Image):
        if isinstance(layer, Labels) and (below not in inputs or is_result(below)):
            break
        position -= 1
    layers.insert(position, layer)
    if active is not None and (not layer.visible or getattr(active, "mode", "") != "pan_zoom"):
        layers.selection.active = active


def _checksum(data: Array | list[Array]) -> int | None:
    return zlib.crc32(np.ascontiguousarray(data).data) if isinstance(data, np.ndarray) else None


def _text(place: Mapping[str, object]) -> str:
    return repr([v.tolist() if isinstance(v, np.ndarray) else v for v in place.values()])


_SURROUNDS = 0.7  # of the faces of the volume

_surrounding: WeakKeyDictionary[Labels, int] = WeakKeyDictionary()


def hide_surrounding_class(viewer: Viewer, layer: Labels, labels: object) -> None:
    """Leave out of the 3-D view a class that covers the faces of the volume.

    The layer shows these `labels`, whose planes are along their last two axes.
    """
    if before := _surrounding.pop(layer, 0):
        _set_alpha(layer, before, 1)
    if isinstance(labels, np.ndarray) and labels.ndim > 2 and min(labels.shape[-3:]) > 1:
        faces = [labels.take([0, -1], axis).ravel() for axis in (-3, -2, -1)]
        counts = np.bincount(np.concatenate(faces), minlength=2)
        label = 1 + int(counts[1:].argmax())
        if counts[label] > _SURROUNDS * counts.sum() and ((labels != label) & (labels != 0)).any():
            _surrounding[layer] = label
    follow_view(viewer)


def follow_view(viewer: Viewer) -> None:
    """Hide the surrounding classes in the 3-D view, and show them in 2-D."""
    is_deep = viewer.dims.ndisplay == 3
    for layer, label in list(_surrounding.items()):
        if layer in viewer.layers and _set_alpha(layer, label, 0 if is_deep else 1) and is_deep:
            viewer.status = f"Label {label} surrounds the others, so the 3-D view leaves it out."


def _set_alpha(layer: Labels, label: int, alpha: float) -> bool:
    """Set a label's opacity and return whether it changed. The user's own colormap stays."""
    colormap = layer.colormap
    if not isinstance(colormap, CyclicLabelColormap) or colormap.name != _COLORMAP:
        return False
    colours = np.array(colormap.colors)
    if label >= len(colours) or colours[label, 3] == alpha:
        return False
    colours[label, 3] = alpha
    layer.colormap = CyclicLabelColormap(colors=colours, name=colormap.name)
    return True


RECORD = f"{PLUGIN} measurement"  # in the layer's metadata

_SPARSE = 4  # times more numbers than labels


def attach_features(layer: Labels | Shapes, table: Table, record: dict[str, object]) -> None:
    """Replace the last measurement's columns. The user's own stay, renamed if need be."""
    before = layer.features
    ours = set(layer.metadata.get(RECORD, {}).get("columns", ()))
    if "settings" in layer.metadata.get(PLUGIN, {}):  # a segmentation's table
        ours |= set(table)
    if isinstance(layer, Shapes):
        keys = known = np.arange(1, len(layer.data) + 1)
    else:
        known = np.asarray(before["index"] if "index" in before else np.arange(len(before)))
        keys = np.union1d(np.r_[0, known].astype(np.int64), table["label"].astype(np.int64))
        # napari's table of features pairs a row's position with the label.
        if keys[0] == 0 and keys[-1] < _SPARSE * len(keys) + 1000:
            keys = np.arange(keys[-1] + 1)
    own = before.drop(columns=[name for name in before if name in ours or name == "index"])
    own = own.rename(columns={name: f"{name} (before)" for name in table})
    features = own.set_axis(known).reindex(keys).reset_index(drop=True)
    rows = np.searchsorted(keys, table["label"].astype(np.int64))
    for name, column in table.items():
        filled = np.full(len(keys), *(("", object) if column.dtype == object else (np.nan, float)))
        filled[rows] = column
        features[name] = keys if name == "label" else filled
    if isinstance(layer, Labels) and (keys != np.arange(len(keys))).any():
        features["index"] = keys
    layer.features = features
    layer.metadata[RECORD] = record | {"columns": list(table)}
