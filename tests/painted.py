"""The simulated painter and its sets of real images, which are kept outside the project."""

import importlib.util
from functools import cache

import numpy as np

from tests.shared_data import DATA, shared


@cache
def painter():
    shared("real")
    spec = importlib.util.spec_from_file_location("painter", DATA.parent / "painter.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def real_sets():
    return [name for name in painter().SETS if name.startswith("real/")]


def wrong(labels, truth):
    """In percent of the pixels that have a truth."""
    return 100 * float(np.mean((labels != truth)[truth > 0]))
