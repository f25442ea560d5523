"""Split an image into regions by how rough its texture is.

Names are imported on first use, so that napari can list the plugin without loading any of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_regularity.api import estimate_regularity, segment
    from napari_regularity.doubts import RegularityWarning
    from napari_regularity.files.settings import load_settings, save_settings
    from napari_regularity.measurement.assess import Assessment, assess
    from napari_regularity.measurement.metrics import misclassification
    from napari_regularity.pipeline.classes import Classes
    from napari_regularity.pipeline.measuring import measure
    from napari_regularity.pipeline.result import Segmentation
    from napari_regularity.synthesis.fields import synthesize
    from napari_regularity.synthesis.phantoms import phantom
    from napari_regularity.training import train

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
    "Assessment": "measurement.assess",
    "Classes": "pipeline.classes",
    "RegularityWarning": "doubts",
    "Segmentation": "pipeline.result",
    "assess": "measurement.assess",
    "estimate_regularity": "api",
    "load_settings": "files.settings",
    "measure": "pipeline.measuring",
    "misclassification": "measurement.metrics",
    "phantom": "synthesis.phantoms",
    "save_settings": "files.settings",
    "segment": "api",
    "synthesize": "synthesis.fields",
    "train": "training",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
