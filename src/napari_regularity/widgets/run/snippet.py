"""The Python that reproduces a run, for napari's console or a script with a ``viewer``."""

from itertools import pairwise

import numpy as np
from napari.layers import Layer

from napari_regularity.methods.arguments import changed_in
from napari_regularity.methods.settings import Settings
from napari_regularity.widgets.layers.drawings import Drawing
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.outlined import Outlined
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.layers.tiffs import described
from napari_regularity.widgets.run.request import Request

_LAYERS = "from napari_regularity.widgets.layers"
_IMPORTS = {
    "np.": "import numpy as np",
    "line(": "from skimage.draw import line",
    "polygon2mask(": "from skimage.draw import polygon2mask",
    "load_settings(": "from napari_regularity import load_settings",
    "segment(": "from napari_regularity import segment",
    "in_decibels(": "from napari_regularity.files.channels import in_decibels",
    "load_project(": "from napari_regularity.files.project import load_project",
    "from_record(": "from napari_regularity.files.settings import from_record",
    "resampled(": f"{_LAYERS}.resampling import resampled",
    "described(": f"{_LAYERS}.tiffs import described",
}


def script(request: Request[Settings], shown: Layer | None = None) -> str:
    body = statements(request, shown)
    imports = [line for use, line in _IMPORTS.items() if use in body]
    return "\n".join([*imports, "", body, ""])


def statements(request: Request[Settings], shown: Layer | None = None) -> str:
    """They leave the segmentation in ``result``. `shown` is the layer of its labels."""
    selection, code = request.selection, request.kept.code if request.kept else ""
    changed = changed_in(request.settings)
    if request.classes:  # then a default that differs from theirs must be written out
        learned = request.classes._learned
        changed = changed_in(learned.adjusted(request.settings).settings, learned.settings)
    elif request.others or request.earlier:
        changed, code = {}, _classes_of(shown.name if shown else f"{request.name} labels")
    lines = [*filter(None, [code]), f"image = {_image(selection)}"]
    arguments = [f"{name}={_literal(value)}" for name, value in changed.items()]
    if selection.array_channel_axis is not None:
        arguments.append(f"channel_axis={selection.array_channel_axis}")
    arguments += [f"channel_names={list(selection.names)}"] if selection.names else []
    arguments += [f"pixel_size={request.pixel_size!r}"] if request.pixel_size else []
    for name in ("mask", "scribbles"):
        if (drawing := request.drawn.get(name)) is not None:
            lines += _drawing(name, drawing)
            arguments.append(f"{name}={name}")
    arguments += ["classes=classes"] if code else []
    return "\n".join([*lines, f"result = segment({', '.join(['image', *arguments])})"])


def _classes_of(name: str) -> str:
    return (
        "# Learned from several images, not all of which need be open. The labels layer has them.\n"
        f"record = viewer.layers[{name!r}].metadata[{PLUGIN!r}]\n"
        "classes = from_record(record['settings'])['classes']"
    )


def _image(selection: Selection) -> str:
    part = f"[{', '.join(f'{s.start}:{s.stop}' for s in selection.window)}]"
    arrays = []
    for layer, array, matrix in zip(*selection.sources, strict=True):
        level, text = selection.level if matrix is None else 0, f"viewer.layers[{layer.name!r}]"
        if described(layer) and (np.ma.isMaskedArray(array) or array.ndim > layer.ndim + layer.rgb):
            text = f"described({text}).levels[{level}]"
        else:
            text += ".data" + (f"[{level}]" if layer.multiscale else "")
        if matrix is not None:
            text = (
                f"resampled({text}, {matrix.tolist()}, {selection.level_shape[-2:]}, smooth=True)"
            )
        text += part if selection.is_view else ""
        arrays.append(f"np.transpose({text}, {selection.order})" if selection.plane else text)
    stack = "np.ma.stack" if any("described(" in text for text in arrays) else "np.stack"
    text = arrays[0] if len(arrays) == 1 else f"{stack}([{', '.join(arrays)}])"
    if selection.picked:
        text = f"np.take({text}, {list(selection.picked)}, {selection.array_channel_axis})"
    return f"in_decibels({text})" if selection.decibels else text


def _drawing(name: str, drawing: Drawing) -> list[str]:
    if isinstance(drawing, Outlined):
        return [f"{name} = np.zeros({drawing.shape}, np.uint8)", *_outlines(name, drawing)]
    text = f"viewer.layers[{drawing.name!r}].data{'[0]' if drawing.multiscale else ''}"
    if drawing.channel_axis is not None:
        text += f".max({drawing.channel_axis})"
    text += f".transpose{drawing.order}" if drawing.order else ""
    if (window := drawing.window) is None:
        text += f"[np.ix_{tuple(map(list, drawing.planes))}]" if drawing.planes else ""
        text = f"resampled({text}, {drawing.matrix.tolist()}, {drawing.shape})"
    elif tuple(part.stop - part.start for part in window) != drawing.own_shape:
        text += f"[{', '.join(f'{part.start}:{part.stop}' for part in window)}]"
    return [f"{name} = {text}"]


def _outlines(name: str, drawing: Outlined) -> list[str]:
    lines, plane = [], drawing.shape[-2:]
    for at, shape, label in drawing.in_order():
        if not all(0 <= n < length for n, length in zip(at, drawing.shape, strict=False)):
            continue
        target, vertices = f"{name}{list(at) or ''}", (shape.rings[0][:, ::-1] - 0.5).round(3)
        if shape.is_filled:
            lines.append(f"{target}[polygon2mask({plane}, {vertices.tolist()})] = {label}")
        else:
            points = vertices.round().clip(0, np.subtract(plane, 1)).astype(int).tolist()
            lines += [f"{target}[line{(*a, *b)}] = {label}" for a, b in pairwise(points)]
    return lines


def kept_code(request: Request[Settings], shown: Layer | None) -> str:
    """For a `Kept` of this run's classes."""
    return statements(request, shown) + "\nclasses = result.classes"


def _literal(value: object) -> str:
    return repr(value).replace("inf", "np.inf") if isinstance(value, tuple) else repr(value)
