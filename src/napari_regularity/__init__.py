"""Split an image into regions by how rough its texture is.

Names are imported on first use, so that napari can list the plugin without loading any of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_regularity.api import estimate_regularity, measure, segment, train
    from napari_regularity.exceptions import RegularityWarning
    from napari_regularity.files.settings import load_settings, save_settings
    from napari_regularity.measurement.assessment import Assessment, assess, misclassification
    from napari_regularity.pipeline.classes import Classes
    from napari_regularity.pipeline.result import Segmentation
    from napari_regularity.synthesis import phantom, synthesize

__all__ = [
    "Assessment",
    "Classes",
    "RegularityWarning",
    "Segmentation",
    "assess",
    "estimate_regularity",
    "load_settings",
    "measure",
    "misclassification",
    "phantom",
    "save_settings",
    "segment",
    "synthesize",
    "train",
]

_MODULES = {
    "Assessment": "measurement.assessment",
    "Classes": "pipeline.classes",
    "RegularityWarning": "exceptions",
    "Segmentation": "pipeline.result",
    "assess": "measurement.assessment",
    "estimate_regularity": "api",
    "load_settings": "files.settings",
    "measure": "api",
    "misclassification": "measurement.assessment",
    "phantom": "synthesis",
    "save_settings": "files.settings",
    "segment": "api",
    "synthesize": "synthesis",
    "train": "api",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
