# The public names. `__init__.py` imports each on first use, and type checkers read them here.

from .api import estimate_regularity, measure, segment, train
from .exceptions import RegularityWarning
from .files.annotations import read_labels
from .files.channels import to_decibels
from .files.project import load_project
from .files.reading import read_image
from .files.resampling import resample
from .files.settings import load_settings, save_settings
from .measurement.assessment import Assessment, assess, misclassification
from .measurement.points import estimate_shares, sample_points
from .pipeline.classes import Classes
from .pipeline.result import Segmentation
from .synthesis import phantom, synthesize

__all__ = [
    "Assessment",
    "Classes",
    "RegularityWarning",
    "Segmentation",
    "assess",
    "estimate_regularity",
    "estimate_shares",
    "load_project",
    "load_settings",
    "measure",
    "misclassification",
    "phantom",
    "read_image",
    "read_labels",
    "resample",
    "sample_points",
    "save_settings",
    "segment",
    "synthesize",
    "to_decibels",
    "train",
]
