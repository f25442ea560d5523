"""A paragraph for a paper's methods: what was done, with which settings, and what to cite."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import cast

from qtpy.QtGui import QClipboard
from qtpy.QtWidgets import QApplication

from napari_regularity.estimation.settings import Analysis
from napari_regularity.methods.arguments import arguments_of, names_used_by
from napari_regularity.methods.procedures import SOLVER, procedure_of
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.objects import MeasureSettings
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.run.outcome import Outcome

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


def copy(text: str) -> None:
    cast(QClipboard, QApplication.clipboard()).setText(text)


def of_segmentation(outcome: Outcome) -> str:
    learned, result = outcome.classes._learned, outcome.result
    settings, request = learned.settings, outcome.request
    method, count = settings.method, len(outcome.classes.names)
    how = procedure_of(METHODS[method])
    how += ", with the regions of neighbouring planes coupled" * bool(result._source.link)
    arguments = arguments_of(settings)
    values = {n: arguments[n] for n in names_used_by(method) if n not in _SAID_OTHERWISE}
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
        f"{_leaders(learned.analysis)} {how}. The settings were: method {method}{chosen}, "
        f"smoothness = {result.smoothness:.3g}, {_listed(values)}. The classes were {source}. "
        "Each class's h is given with a 95 % interval from the scatter between blocks of the image."
    )


def of_map(
    analysis: Analysis, denoise: str | None, smoothness: float | None, values: Mapping[str, object]
) -> str:
    text = f"Local regularity was mapped with {_software()}. {_leaders(analysis)}"
    if denoise:
        text += f" The map was denoised by {_DENOISING[denoise]}, at smoothness {smoothness:.3g}."
    others = {name: value for name, value in values.items() if name not in _SAID_OTHERWISE}
    return _with_references(f"{text} Other settings: {_listed(others)}.")


def of_measurement(analysis: Analysis, settings: MeasureSettings, level: int, masked: bool) -> str:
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


def _leaders(analysis: Analysis) -> str:
    return (
        f"The local Hölder exponent h was estimated from undecimated {analysis.wavelet} wavelet "
        f"{analysis.quantity} at scales {analysis.scales[0]} to {analysis.scales[1]}, with "
        f"γ = {analysis.gamma:g} (Pustelnik et al., 2016)."
    )


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items() if value is not None)


def _with_references(text: str) -> str:
    return "\n".join([text, "", *(entry for key, entry in _REFERENCES.items() if key in text), ""])
