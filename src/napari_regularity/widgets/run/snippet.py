"""The Python that reproduces a run, for napari's console or a script with a ``viewer``."""

from napari_regularity.methods.arguments import changed_in
from napari_regularity.methods.settings import Settings
from napari_regularity.widgets.layers.drawings import Drawing, Outlined
from napari_regularity.widgets.layers.selection import Selection
from napari_regularity.widgets.run.request import Request

_IMPORTS = {
    "np.": "import numpy as np",
    "polygon2mask(": "from skimage.draw import polygon2mask",
    "load_settings(": "from napari_regularity import load_settings",
    "segment(": "from napari_regularity import segment",
}


def script(request: Request[Settings]) -> str:
    body = statements(request)
    imports = [line for use, line in _IMPORTS.items() if use in body]
    return "\n".join([*imports, "", body, ""])


def statements(request: Request[Settings]) -> str:
    """They leave the segmentation in ``result``."""
    selection = request.selection
    lines = [request.kept.code] if request.kept else []
    lines.append(f"image = {_image(selection)}")
    changed = changed_in(request.settings)
    if request.classes:  # then a default that differs from theirs must be written out
        learned = request.classes._learned
        changed = changed_in(learned.adjusted(request.settings).settings, learned.settings)
    arguments = [f"{name}={_literal(value)}" for name, value in changed.items()]
    if selection.array_channel_axis is not None:
        arguments.append(f"channel_axis={selection.array_channel_axis}")
    for name in ("mask", "scribbles"):
        if (drawing := request.drawn.get(name)) is not None:
            lines += _drawing(name, drawing)
            arguments.append(f"{name}={name}")
    if request.kept:
        arguments.append("classes=classes")
    return "\n".join([*lines, f"result = segment({', '.join(['image', *arguments])})"])


def _image(selection: Selection) -> str:
    part = ", ".join(f"{s.start}:{s.stop}" for s in selection.window)
    index = (f"[{selection.level}]" if selection.multiscale else "") + (
        f"[{part}]" if selection.is_view else ""
    )
    arrays = [f"viewer.layers[{layer.name!r}].data{index}" for layer in selection.layers]
    return arrays[0] if len(arrays) == 1 else f"np.stack([{', '.join(arrays)}])"


def _drawing(name: str, drawing: Drawing) -> list[str]:
    if isinstance(drawing, Outlined):
        return [f"{name} = np.zeros({drawing.shape}, bool)"] + [
            f"{name}{list(plane) or ''} |= polygon2mask({drawing.shape[-2:]}, {vertices.tolist()})"
            for plane, vertices in drawing.polygons
            if all(0 <= at < length for at, length in zip(plane, drawing.shape, strict=False))
        ]
    text = f"{name} = viewer.layers[{drawing.name!r}].data{'[0]' if drawing.multiscale else ''}"
    shape = list(drawing.data.shape)
    if drawing.channel_axis is not None:
        text += f".max({drawing.channel_axis})"
        del shape[drawing.channel_axis]
    if any(ratio != 1 for *_, ratio in drawing.spans):
        picks = (f"((np.arange({a}, {b}) + 0.5) * {r!r}).astype(int)" for a, b, r in drawing.spans)
        return [text, f"{name} = np.asarray({name})[np.ix_({', '.join(picks)})]"]
    if [stop - start for start, stop, _ in drawing.spans] != shape:
        text += f"[{', '.join(f'{start}:{stop}' for start, stop, _ in drawing.spans)}]"
    return [text]


def _literal(value: object) -> str:
    return repr(value).replace("inf", "np.inf") if isinstance(value, tuple) else repr(value)
