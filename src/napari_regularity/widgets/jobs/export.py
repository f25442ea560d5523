"""A run as text or files: its Python, a paragraph for a paper, and labels, outlines, a figure."""

import ast
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import cast

import numpy as np
from napari.layers import Layer
from qtpy.QtGui import QClipboard
from qtpy.QtWidgets import QApplication

import napari_regularity
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.channels import default_channel_names
from napari_regularity.files.settings import save_settings, to_record
from napari_regularity.files.writers.geojson import write_outlines
from napari_regularity.files.writers.overlay import OverlayStyle, write_overlay
from napari_regularity.files.writers.tiff import save_tiff
from napari_regularity.images.geometry import Georeference
from napari_regularity.legend import Legend
from napari_regularity.measurement.exponents import Estimator
from napari_regularity.measurement.objects import MeasureSettings
from napari_regularity.methods.arguments import (
    changed_arguments,
    method_argument_names,
    settings_to_arguments,
)
from napari_regularity.methods.registry import METHODS, SOLVER, describe_procedure, is_mixture
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.widgets.jobs.request import Request
from napari_regularity.widgets.jobs.segmentation import Outcome
from napari_regularity.widgets.layers.annotations import LayerAnnotation, ShapesAnnotation
from napari_regularity.widgets.layers.file_metadata import read_file_metadata, source_file
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.layers.placement import (
    from_layer_array,
    selection_grid,
    to_full_resolution,
)
from napari_regularity.widgets.layers.selection import Selection

_PUBLIC = "from napari_regularity import {}"
_IMPORTS = {
    "np": "import numpy as np",
    "line": "from skimage.draw import line",
    "polygon2mask": "from skimage.draw import polygon2mask",
}


def script(request: Request[Settings], folder: Path, result: Classes | None = None) -> str:
    """Return code for napari's console that leaves the segmentation of a request in ``result``.

    Classes that the open layers cannot give again, such as those learned on other images or stroke
    by stroke, are written to a settings file in `folder`. `result` is the classes of the run, if it
    has finished.
    """
    request = request.modelled
    selection, settings = request.selection, request.settings
    lines, arguments = _image_lines(selection), ["image"]
    is_corrected = request.previous and METHODS[settings.method].needs_strokes
    if classes := request.learning.applied:
        classes = result or classes
        settings = classes.fitted.adjusted(settings).settings
    elif request.others or request.learning.extended or is_corrected:
        if (classes := result) is None:
            raise ValueError("Click Segment first, to learn from the strokes.")
        settings = classes.fitted.settings
    if classes:
        path = _save_classes(settings_to_arguments(settings) | {"classes": classes}, folder)
        lines.append(f"settings = load_settings({str(path)!r})")
    else:
        changed = {"method": settings.method, **changed_arguments(settings)}
        changed |= {"ignored": result.ignored} if result and result.ignored else {}
        arguments += [f"{name}={_literal(value)}" for name, value in changed.items()]
    if selection.array_channel_axis is not None:
        arguments.append(f"channel_axis={selection.array_channel_axis}")
    if selection.names:
        arguments.append(f"channel_names={list(selection.names)}")
    if request.pixel_size:
        arguments.append(f"pixel_size={request.pixel_size!r}")
    for role in ("mask", "scribbles"):
        if (annotation := request.annotations.get(role)) is not None:
            lines += _annotation_lines(role, annotation)
            arguments.append(f"{role}={role}")
    if classes:
        arguments.append("**settings")
    body = "\n".join([*lines, f"result = segment({', '.join(arguments)})"])
    return "\n".join([*_import_lines(body), "", body, ""])


def _save_classes(arguments: Mapping[str, object], folder: Path) -> Path:
    """Write a settings file under a name that only this content has, so that none is replaced."""
    digest = hashlib.sha256(json.dumps(to_record(arguments)).encode()).hexdigest()
    path = folder.absolute() / f"classes_{digest[:12]}.json"
    folder.mkdir(parents=True, exist_ok=True)
    save_settings(path, arguments)
    return path


def _import_lines(code: str) -> list[str]:
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    public = ", ".join(sorted(used.intersection(napari_regularity.__all__)))
    return [*(line for name, line in _IMPORTS.items() if name in used), _PUBLIC.format(public)]


def _image_lines(selection: Selection) -> list[str]:
    """Return the code that leaves the pixels of a selection in ``image``."""
    window = f"[{', '.join(f'{part.start}:{part.stop}' for part in selection.window)}]"
    lines, bands, is_stack = [], [], len(selection.layers) > 1
    for number, (layer, matrix) in enumerate(
        zip(selection.layers, selection.matrices, strict=True)
    ):
        name = f"band{number}" if is_stack else "image"
        lines += _layer_lines(name, layer, selection.level if matrix is None else 0)
        if matrix is not None:
            name = f"resample({name}, {matrix.tolist()}, {selection.level_shape[-2:]}, smooth=True)"
        if selection.is_view:
            name += window
        bands.append(f"np.transpose({name}, {selection.order})" if selection.plane else name)
    stack = "np.ma.stack" if any(map(np.ma.isMaskedArray, selection.arrays)) else "np.stack"
    text = f"{stack}([{', '.join(bands)}])" if is_stack else bands[0]
    if selection.picked:
        text = f"np.take({text}, {list(selection.picked)}, {selection.array_channel_axis})"
    if selection.decibels:
        text = f"to_decibels({text})"
    return lines if text == "image" else [*lines, f"image = {text}"]


def _layer_lines(name: str, layer: Layer, level: int) -> list[str]:
    """Return the code for a layer's pixels, with what napari's reader left unread in its file."""
    text = f"viewer.layers[{layer.name!r}].data" + (f"[{level}]" if layer.multiscale else "")
    described, file = read_file_metadata(layer), source_file(layer)
    if described is None or file is None:
        return [f"{name} = {text}"]
    read, shape = f"read_image({str(file.path)!r}, lazy=False)", described.levels[level].shape
    if len(shape) > layer.data.ndim:  # a palette
        text = f"{read}.data"
    elif shape != layer.data.shape:  # alpha
        text += f"[..., :{shape[-1]}]"
    if file.mask() is None:
        return [f"{name} = {text}"]
    missing, axis = f"~{read}.mask()", -1 if described.rgb else described.channel_axis
    if axis is not None:
        missing = f"np.broadcast_to(np.expand_dims({missing}, {axis}), {shape})"
    return [f"{name} = np.ma.masked_array({text}, {missing})"]


def _annotation_lines(name: str, annotation: LayerAnnotation) -> list[str]:
    if isinstance(annotation, ShapesAnnotation):
        return [f"{name} = np.zeros({annotation.shape}, np.uint8)", *_shape_lines(name, annotation)]
    text = f"viewer.layers[{annotation.name!r}].data{'[0]' if annotation.multiscale else ''}"
    if annotation.channel_axis is not None:
        text += f".max({annotation.channel_axis})"
    if annotation.order:
        text += f".transpose{annotation.order}"
    if (window := annotation.window) is None:
        if annotation.planes:
            text += f"[np.ix_{tuple(map(list, annotation.planes))}]"
        text = f"resample({text}, {annotation.matrix.tolist()}, {annotation.shape})"
    elif tuple(part.stop - part.start for part in window) != annotation.own_shape:
        text += f"[{', '.join(f'{part.start}:{part.stop}' for part in window)}]"
    return [f"{name} = {text}"]


def _shape_lines(name: str, annotation: ShapesAnnotation) -> list[str]:
    lines, size = [], annotation.shape[-2:]
    for plane, shape, label in annotation.in_order():
        if not all(0 <= n < length for n, length in zip(plane, annotation.shape, strict=False)):
            continue
        target, vertices = f"{name}{list(plane) or ''}", (shape.rings[0][:, ::-1] - 0.5).round(3)
        if shape.is_filled:
            lines.append(f"{target}[polygon2mask({size}, {vertices.tolist()})] = {label}")
        else:
            points = vertices.round().clip(0, np.subtract(size, 1)).astype(int).tolist()
            lines += [f"{target}[line{(*a, *b)}] = {label}" for a, b in pairwise(points)]
    return lines


def _literal(value: object) -> str:
    return repr(value).replace("inf", "np.inf") if isinstance(value, tuple) else repr(value)


COPIED = "The paragraph and its references are on the clipboard."

_NAPARI = (
    "napari contributors (2019). napari: a multi-dimensional image viewer for Python. "
    "doi:10.5281/zenodo.3555620"
)
_PUSTELNIK = (
    "Pustelnik N, Wendt H, Abry P, Dobigeon N (2016). Combining local regularity estimation and "
    "total variation optimization for scale-free texture segmentation. IEEE Transactions on "
    "Computational Imaging 2(4). doi:10.1109/TCI.2016.2594139"
)
_CHAMBOLLE = (
    "Chambolle A, Pock T (2011). A first-order primal-dual algorithm for convex problems with "
    "applications to imaging. Journal of Mathematical Imaging and Vision 40, 120-145. "
    "doi:10.1007/s10851-010-0251-1"
)
_BREDIES = (
    "Bredies K, Kunisch K, Pock T (2010). Total generalized variation. SIAM Journal on Imaging "
    "Sciences 3(3), 492-526. doi:10.1137/090769521"
)
_GEURTS = (
    "Geurts P, Ernst D, Wehenkel L (2006). Extremely randomized trees. Machine Learning 63, 3-42. "
    "doi:10.1007/s10994-006-6226-1"
)
_OLOFSSON = (
    "Olofsson P, Foody GM, Herold M, Stehman SV, Woodcock CE, Wulder MA (2014). Good practices for "
    "estimating area and assessing accuracy of land change. Remote Sensing of Environment 148, "
    "42-57. doi:10.1016/j.rse.2014.02.015"
)
_DENOISING = {
    "tv": (f"total variation {SOLVER}", _CHAMBOLLE),
    "tgv": (
        "total generalized variation of second order (Bredies et al., 2010), with the jumps "
        "refitted",
        _BREDIES,
    ),
}
_IN_THE_TEXT = {"method", "n_classes", "smoothness", "wavelet", "scales", "gamma", "quantity"}
_OF_H_ALONE = {"weighting", "calibrate", "correct", "table_scales"}


def copy_to_clipboard(text: str) -> None:
    """Put text on the system's clipboard."""
    cast(QClipboard, QApplication.clipboard()).setText(text)


def save_job(write: Callable[[Path], None], path: PathLike) -> Iterator[str]:
    """Write a file in the worker, and yield what to say of it."""
    write(Path(path))
    yield f"Saved {Path(path).name}."


def outlines_writer(outcome: Outcome, legend: Legend, *, on_map: bool) -> Callable[[Path], None]:
    """Return what writes the regions' outlines: on the map, or in the full image's pixels."""
    grid = selection_grid(selection := outcome.request.selection)
    if not (on_map and grid.georeference and grid.georeference.transform):
        pixels = tuple(to_full_resolution(selection)[:2].ravel().tolist())
        grid = replace(grid, georeference=Georeference(None, pixels))
    labels = outcome.stored_labels
    return lambda path: write_outlines(
        path, labels, grid, names=legend.names, colors=legend.colours
    )


def labels_writer(outcome: Outcome, legend: Legend) -> Callable[[Path], None]:
    """Return what writes the labels as a TIFF, with their pixel size and their place on a map."""
    grid, labels = selection_grid(outcome.request.selection), outcome.stored_labels
    return lambda path: save_tiff(path, labels, grid, names=legend.names, colors=legend.colours)


def figure_writer(
    outcome: Outcome,
    legend: Legend,
    levels: Sequence[Selection],
    colours: Sequence[str] | None,
    style: OverlayStyle,
) -> Callable[[Path], None]:
    """Return what draws the command's overlay. `levels` has all channels at each resolution."""
    selection = outcome.request.selection
    images, labels = [replace(selection, picked=(), decibels=False)], [outcome.stored_labels]
    if outcome.request.store and isinstance(stored := outcome.labels.data, list):
        images += [replace(each, plane=selection.plane) for each in levels[selection.level + 1 :]]
        labels = [from_layer_array(selection, level) for level in stored]
    grid = selection_grid(selection)
    return lambda path: write_overlay(
        path,
        [image.read(lazy=True) for image in images],
        labels,
        channel_axis=selection.array_channel_axis,
        colours=colours,
        legend=legend,
        grid=grid,
        style=style,
    )


def cite_segmentation(outcome: Outcome, check: str = "") -> str:
    """Return a paragraph on a segmentation and its `check` by points, then its references."""
    fitted, result = outcome.classes.fitted, outcome.result
    settings, request = fitted.settings, outcome.request
    method, count = settings.method, len(outcome.classes.names)
    how = describe_procedure(settings)
    if result.source.link:
        how += ", with the regions of neighbouring planes coupled"
    arguments = settings_to_arguments(settings)
    values = {n: arguments[n] for n in method_argument_names(method) if n not in _IN_THE_TEXT}
    if fitted.method.by_h_alone:
        how = f"{_leaders(fitted.analysis)} {how}"
    else:
        values = {name: value for name, value in values.items() if name not in _OF_H_ALONE}
        values |= {"wavelet": fitted.analysis.wavelet, "scales": fitted.analysis.scales}
    if outcome.thresholds:
        values["thresholds"] = ", ".join(f"{value:.3f}" for value in outcome.thresholds)
    is_chosen = request.settings.method != method and not request.learning.applied
    chosen = " (chosen automatically)" if is_chosen else ""
    source = "found from the image itself"
    if request.learning.applied:
        source = "learned beforehand and applied unchanged"
    elif request.is_painted:
        source = "set by painted examples"
    if network := fitted.model.needs.get("network"):
        how += f". The features included those of the pretrained network {network}"
    further = [_estimator(result.assembly.estimator)] if outcome.is_about_h else []
    if report := outcome.assessment:
        further.append(
            f"The map agreed with a reference on {100 * report.accuracy:.1f} % of the unpainted "
            f"pixels (kappa = {report.kappa:.2f})."
        )
    references = [_CHAMBOLLE] if fitted.method.uses_solver and not is_mixture(settings) else []
    references += [_GEURTS] if fitted.method.needs_strokes else []
    references += [_OLOFSSON] if check else []
    return _with_references(
        f"Images were segmented by texture into {count} class{'' if count == 1 else 'es'} with "
        f"{_software()}{_pixels(request.selection.level, 'mask' in request.annotations)}. "
        f"{_channels(request.selection)}"
        f"{how}. The settings were: method {method}{chosen}, "
        f"smoothness = {result.smoothness:.3g}, {_listed(values)}. The classes were {source}."
        + "".join(f" {sentence}" for sentence in (*further, check) if sentence),
        references,
    )


def cite_map(
    analysis: WaveletParameters,
    denoise: str | None,
    smoothness: float | None,
    values: Mapping[str, object],
) -> str:
    """Return a paragraph on a map of h for a paper, followed by its references."""
    text = f"Local regularity was mapped with {_software()}. {_leaders(analysis)}"
    references: list[str] = []
    if denoise:
        how, *references = _DENOISING[denoise]
        text += f" The map was denoised by {how}, at smoothness {smoothness:.3g}."
    others = {name: value for name, value in values.items() if name not in _IN_THE_TEXT}
    return _with_references(f"{text} Other settings: {_listed(others)}.", references)


def cite_measurement(
    estimator: Estimator, settings: MeasureSettings, level: int, masked: bool
) -> str:
    """Return a paragraph on a table of objects for a paper, followed by its references."""
    channel = "" if settings.channel is None else f" in channel {settings.channel}"
    return _with_references(
        f"The texture of each region was measured{channel} with {_software()}"
        f"{_pixels(level, masked)}. {_estimator(estimator)} The intermittency c2 is the slope of "
        "the covariance of the finest log amplitude against the logarithm of distance, and has "
        "such an interval too."
    )


def _estimator(estimator: Estimator) -> str:
    sensor, increments = estimator.sensor, estimator.increments
    how = "as a plain slope"
    if estimator.correct and sensor.camera:
        how = (
            f"through a sensor that was fitted to the image (aperture: {sensor.aperture}; Gaussian "
            f"blur: σ = {sensor.blur:.2f} pixels; white noise: {sensor.noise:.3g})"
        )
    return (
        "The Hölder exponent h of each region (Pustelnik et al., 2016) was estimated from the mean "
        f"log amplitude of the mixed {increments.wavelet} differences that lie wholly inside it, "
        f"at lags of {increments.lags[0]} to {increments.lags[-1]} pixels, {how}, with a 95 % "
        "interval."
    )


def _software() -> str:
    return (
        f"{PLUGIN} {version(PLUGIN)} in napari {version('napari')} (napari contributors, 2019), "
        "a plugin that builds on Pustelnik et al. (2016)"
    )


def _pixels(level: int, masked: bool) -> str:
    return (f", at pyramid level {level}" if level else "") + (", within a mask" if masked else "")


def _channels(selection: Selection) -> str:
    names = selection.names or default_channel_names(selection.n_used, rgb=selection.rgb)
    unit = ", in decibels" if selection.decibels else ""
    if len(names) == 1:
        return f"One channel{f' ({names[0]})' if selection.names else ''} was used{unit}. "
    return f"The channels were {', '.join(names[:-1])} and {names[-1]}{unit}. "


def _leaders(analysis: WaveletParameters) -> str:
    return (
        f"The local Hölder exponent h was estimated from undecimated {analysis.wavelet} wavelet "
        f"{analysis.quantity} at scales {analysis.scales[0]} to {analysis.scales[1]}, with "
        f"γ = {analysis.gamma:g} (Pustelnik et al., 2016)."
    )


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items() if value is not None)


def _with_references(text: str, further: Sequence[str] = ()) -> str:
    return "\n".join([text, "", _NAPARI, _PUSTELNIK, *further, ""])
