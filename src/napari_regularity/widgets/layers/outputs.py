"""The layers that the docks make, which later runs update in place."""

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
from napari_regularity.legend import CLASS_COLORS
from napari_regularity.measurement.regions import Table
from napari_regularity.widgets.layers.metadata import PLUGIN

# Two docks make a map of h. Whichever comes first has the plain name, and the other its own.
_SHARED_NAMES = {
    "regularity": ("regularity", "raw regularity"),
    "denoised regularity": ("regularity", "denoised regularity"),
    "preview regularity": ("preview regularity", "preview raw regularity"),
    "preview denoised regularity": ("preview regularity", "preview denoised regularity"),
}


@dataclass(frozen=True, eq=False)
class LayerContent:
    """What a layer shows, summed up in the worker so that the GUI thread need not look at it."""

    data: Array | list[Array]  # the latter are levels
    limits: tuple[float, float] | None = None  # of a map; labels have none
    checksum: int | None = None

    @classmethod
    def labels(cls, data: Array | list[Array]) -> "LayerContent":
        return cls(data, checksum=_checksum(data))

    @classmethod
    def map(cls, data: Array | list[Array]) -> "LayerContent":
        values = data[-1] if isinstance(data, list) else data
        step = 1 + int(np.sqrt(values.size)) // 256
        values = np.asarray(values[..., ::step, ::step])
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 1)
        margin = max(0.0, 0.05 - (high - low) / 2)
        return cls(data, (float(low - margin), float(high + margin)))


@dataclass
class _Claim:
    """Not kept in the metadata, or a duplicate that the user made would be overwritten too."""

    source: weakref.ref | None
    role: str
    name: str = ""
    place: str = ""
    checksum: int | None = None
    limits: tuple[float, ...] | None = None


_claims: weakref.WeakKeyDictionary[Layer, _Claim] = weakref.WeakKeyDictionary()
_coloured: weakref.WeakKeyDictionary[Layer, dict[int, str]] = weakref.WeakKeyDictionary()


def is_result(layer: Layer) -> bool:
    """Whether a dock made this layer from an image."""
    return layer in _claims and _claims[layer].source is not None


def result_layers(viewer: Viewer, source: Layer | None) -> dict[str, Layer]:
    """The layers that were made from `source`, by their role."""
    claims = ((layer, _claims[layer]) for layer in viewer.layers if layer in _claims)
    return {c.role: layer for layer, c in claims if (c.source and c.source()) is source}


def is_untouched(layer: Layer) -> bool:
    """Whether a result is as its run left it."""
    return isinstance(layer, Image) or _claims[layer].checksum == _checksum(layer.data)


def class_colours() -> CyclicLabelColormap:
    return CyclicLabelColormap(colors=["transparent", *CLASS_COLORS], name="texture classes")


def colours_in(layer: Labels, labels: Iterable[int]) -> dict[int, str]:
    """Those that differ from the usual ones, as ``"#rrggbb"``."""
    if layer.show_selected_label:
        return {}
    shown = {label: np.ravel(layer.colormap.map(np.uint8(label))) for label in labels}
    found = {
        n: "#" + bytes(np.rint(255 * c[:3]).astype(np.uint8)).hex()
        for n, c in shown.items()
        if c.any()
    }
    return {
        n: colour
        for n, colour in found.items()
        if colour != CLASS_COLORS[(n - 1) % len(CLASS_COLORS)]
    }


def recolour(layer: Labels, colours: Mapping[int, str]) -> None:
    """Unless it was given these before: what the user has chosen since then stays."""
    if _coloured.get(layer, {}) != colours:
        own = colours_in(layer, range(1, 256)) if layer not in _coloured else {}
        listed = [
            CLASS_COLORS[n % len(CLASS_COLORS)]
            for n in range(max(len(CLASS_COLORS), *own, *colours, 0))
        ]
        listed = [{**own, **colours}.get(label, usual) for label, usual in enumerate(listed, 1)]
        layer.colormap = CyclicLabelColormap(
            colors=["transparent", *listed], name="texture classes"
        )
        _coloured[layer] = dict(colours)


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
        layer = _new_layer(content, name=name, **place, **style)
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
    return is_untouched(layer) and (layer.multiscale, layer.ndim) == (multiscale, ndim)


def _new_layer(content: LayerContent, **options: object) -> Layer:
    options["multiscale"] = isinstance(content.data, list)
    if content.limits is None:
        return Labels(content.data, **{"colormap": class_colours(), "opacity": 0.33} | options)
    options = {"colormap": "viridis", "rgb": False, "contrast_limits": content.limits} | options
    return Image(content.data, **options)


def _insert(viewer: Viewer, layer: Layer, source: Layer | None, inputs: Collection[Layer]) -> None:
    """Maps go under labels, and the brush stays in the hand of a user who is painting."""
    layers, active = viewer.layers, viewer.layers.selection.active
    position = len(layers)
    while source is not None and not isinstance(below := layers[position - 1], Image):
        if isinstance(layer, Labels) and below not in inputs:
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
    """For a layer that shows these labels, with the planes last."""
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
    is_deep = viewer.dims.ndisplay == 3
    for layer, label in list(_surrounding.items()):
        if layer in viewer.layers and _set_alpha(layer, label, 0 if is_deep else 1) and is_deep:
            viewer.status = f"Label {label} surrounds the others, so the 3-D view leaves it out."


def _set_alpha(layer: Labels, label: int, alpha: float) -> bool:
    """Whether that changed anything. A colormap of the user's own is left alone."""
    colormap = layer.colormap
    if not isinstance(colormap, CyclicLabelColormap) or colormap.name != "texture classes":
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
