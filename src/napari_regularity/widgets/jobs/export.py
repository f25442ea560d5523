"""A run as text: the Python that reproduces it, and a paragraph for a paper's methods."""

from collections.abc import Mapping
from importlib.metadata import version
from itertools import pairwise
from typing import cast

import numpy as np
from napari.layers import Layer
from qtpy.QtGui import QClipboard
from qtpy.QtWidgets import QApplication

from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.measurement.objects import MeasureSettings
from napari_regularity.methods.arguments import (
    changed_arguments,
    method_argument_names,
    settings_to_arguments,
)
from napari_regularity.methods.registry import METHODS, SOLVER, describe_procedure
from napari_regularity.methods.settings import Settings
from napari_regularity.widgets.jobs.request import Request
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.annotations import LayerAnnotation, ShapesAnnotation
from napari_regularity.widgets.layers.file_metadata import read_file_metadata
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.selection import Selection

_LAYERS = "from napari_regularity.widgets.layers"
_IMPORTS = {
    "np.": "import numpy as np",
    "line(": "from skimage.draw import line",
    "polygon2mask(": "from skimage.draw import polygon2mask",
    "load_settings(": "from napari_regularity import load_settings",
    "segment(": "from napari_regularity import segment",
    "to_decibels(": "from napari_regularity.files.channels import to_decibels",
    "load_project(": "from napari_regularity.files.project import load_project",
    "from_record(": "from napari_regularity.files.settings import from_record",
    "resample(": f"{_LAYERS}.selection import resample",
    "read_file_metadata(": f"{_LAYERS}.file_metadata import read_file_metadata",
}


def script(request: Request[Settings], shown: Layer | None = None) -> str:
    body = statements(request, shown)
    imports = [line for use, line in _IMPORTS.items() if use in body]
    return "\n".join([*imports, "", body, ""])


def statements(request: Request[Settings], shown: Layer | None = None) -> str:
    """They leave the segmentation in ``result``. `shown` is the layer of its labels."""
    selection, code = request.selection, request.kept.code if request.kept else ""
    changed = changed_arguments(request.settings)
    if request.classes:  # then a default that differs from theirs must be written out
        fitted = request.classes.fitted
        changed = changed_arguments(fitted.adjusted(request.settings).settings, fitted.settings)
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
        if read_file_metadata(layer) and (
            np.ma.isMaskedArray(array) or array.ndim > layer.ndim + layer.rgb
        ):
            text = f"read_file_metadata({text}).levels[{level}]"
        else:
            text += ".data" + (f"[{level}]" if layer.multiscale else "")
        if matrix is not None:
            text = f"resample({text}, {matrix.tolist()}, {selection.level_shape[-2:]}, smooth=True)"
        text += part if selection.is_view else ""
        arrays.append(f"np.transpose({text}, {selection.order})" if selection.plane else text)
    stack = "np.ma.stack" if any("read_file_metadata(" in text for text in arrays) else "np.stack"
    text = arrays[0] if len(arrays) == 1 else f"{stack}([{', '.join(arrays)}])"
    if selection.picked:
        text = f"np.take({text}, {list(selection.picked)}, {selection.array_channel_axis})"
    return f"to_decibels({text})" if selection.decibels else text


def _drawing(name: str, drawing: LayerAnnotation) -> list[str]:
    if isinstance(drawing, ShapesAnnotation):
        return [f"{name} = np.zeros({drawing.shape}, np.uint8)", *_outlines(name, drawing)]
    text = f"viewer.layers[{drawing.name!r}].data{'[0]' if drawing.multiscale else ''}"
    if drawing.channel_axis is not None:
        text += f".max({drawing.channel_axis})"
    text += f".transpose{drawing.order}" if drawing.order else ""
    if (window := drawing.window) is None:
        text += f"[np.ix_{tuple(map(list, drawing.planes))}]" if drawing.planes else ""
        text = f"resample({text}, {drawing.matrix.tolist()}, {drawing.shape})"
    elif tuple(part.stop - part.start for part in window) != drawing.own_shape:
        text += f"[{', '.join(f'{part.start}:{part.stop}' for part in window)}]"
    return [f"{name} = {text}"]


def _outlines(name: str, drawing: ShapesAnnotation) -> list[str]:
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


COPIED = "The paragraph and its references are on the clipboard."

_REFERENCES = {
    "napari contributors, 2019": "napari contributors (2019). napari: a multi-dimensional image "
    "viewer for Python. doi:10.5281/zenodo.3555620",
    "Pustelnik et al., 2016": "Pustelnik N, Wendt H, Abry P, Dobigeon N (2016). Combining local "
    "regularity estimation and total variation optimization for scale-free texture segmentation. "
    "IEEE Transactions on Computational Imaging 2(4). doi:10.1109/TCI.2016.2594139",
    "Chambolle and Pock, 2011": "Chambolle A, Pock T (2011). A first-order primal-dual algorithm "
    "for convex problems with applications to imaging. Journal of Mathematical Imaging and Vision "
    "40, 120-145. doi:10.1007/s10851-010-0251-1",
    "Bredies et al., 2010": "Bredies K, Kunisch K, Pock T (2010). Total generalized variation. "
    "SIAM Journal on Imaging Sciences 3(3), 492-526. doi:10.1137/090769521",
}
_DENOISING = {
    "tv": f"total variation {SOLVER}",
    "tgv": "total generalized variation of second order (Bredies et al., 2010), with the jumps "
    "refitted",
}
_SAID_OTHERWISE = {"method", "n_classes", "smoothness", "wavelet", "scales", "gamma", "quantity"}


def copy_to_clipboard(text: str) -> None:
    cast(QClipboard, QApplication.clipboard()).setText(text)


def cite_segmentation(outcome: Outcome) -> str:
    fitted, result = outcome.classes.fitted, outcome.result
    settings, request = fitted.settings, outcome.request
    method, count = settings.method, len(outcome.classes.names)
    how = describe_procedure(METHODS[method])
    how += ", with the regions of neighbouring planes coupled" * bool(result.source.link)
    arguments = settings_to_arguments(settings)
    values = {n: arguments[n] for n in method_argument_names(method) if n not in _SAID_OTHERWISE}
    if outcome.thresholds:
        values["thresholds"] = ", ".join(f"{value:.3f}" for value in outcome.thresholds)
    chosen = " (chosen automatically)" * (request.settings.method != method and not request.kept)
    source = "found from the image itself"
    if request.kept:
        source = "learned beforehand and applied unchanged"
    elif request.is_painted:
        source = "set by painted examples"
    return _with_references(
        f"Images were segmented by texture into {count} class{'es' * (count != 1)} with "
        f"{_software()}{_pixels(request.selection.level, 'mask' in request.drawn)}. "
        f"{_leaders(fitted.analysis)} {how}. The settings were: method {method}{chosen}, "
        f"smoothness = {result.smoothness:.3g}, {_listed(values)}. The classes were {source}. "
        "Each class's h is given with a 95 % interval from the scatter between blocks of the image."
    )


def cite_map(
    analysis: WaveletParameters,
    denoise: str | None,
    smoothness: float | None,
    values: Mapping[str, object],
) -> str:
    text = f"Local regularity was mapped with {_software()}. {_leaders(analysis)}"
    if denoise:
        text += f" The map was denoised by {_DENOISING[denoise]}, at smoothness {smoothness:.3g}."
    others = {name: value for name, value in values.items() if name not in _SAID_OTHERWISE}
    return _with_references(f"{text} Other settings: {_listed(others)}.")


def cite_measurement(
    analysis: WaveletParameters, settings: MeasureSettings, level: int, masked: bool
) -> str:
    finest, coarsest = analysis.octaves[:3][[0, -1]]
    channel = "" if settings.channel is None else f" in channel {settings.channel}"
    text = (
        f"The texture of each region was measured{channel} with {_software()}"
        f"{_pixels(level, masked)}, from the undecimated {analysis.wavelet} wavelet coefficients "
        "that lie wholly inside it. The Hölder exponent h (Pustelnik et al., 2016) is the slope of "
        f"their mean log amplitude over scales {finest} to {coarsest} (or {finest + 1} in small "
        "regions), calibrated on fractional Brownian fields. The intermittency c2 is the slope of "
        "the covariance of the finest log amplitude against the logarithm of distance. Both are "
        "given with 95 % intervals."
    )
    if settings.correct:
        known = "" if settings.noise is None else f" of known standard deviation {settings.noise:g}"
        text += (
            " Where it fitted, h was instead taken from a model of a power law seen through a "
            f"Gaussian blur and white noise{known}, fitted to the energies of scales 1 to 5."
        )
    return _with_references(text)


def _software() -> str:
    return f"{PLUGIN} {version(PLUGIN)} in napari {version('napari')} (napari contributors, 2019)"


def _pixels(level: int, masked: bool) -> str:
    return f", at pyramid level {level}" * bool(level) + ", within a mask" * masked


def _leaders(analysis: WaveletParameters) -> str:
    return (
        f"The local Hölder exponent h was estimated from undecimated {analysis.wavelet} wavelet "
        f"{analysis.quantity} at scales {analysis.scales[0]} to {analysis.scales[1]}, with "
        f"γ = {analysis.gamma:g} (Pustelnik et al., 2016)."
    )


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items() if value is not None)


def _with_references(text: str) -> str:
    return "\n".join([text, "", *(entry for key, entry in _REFERENCES.items() if key in text), ""])
