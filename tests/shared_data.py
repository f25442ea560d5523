"""Images with known answers, kept outside the project. Tests that need them skip without them."""

from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared(relative):
    path = DATA / relative
    if not path.exists():
        pytest.skip(f"the evaluation data ../shared/data/{relative} is not here")
    return path


def synthetic_set(name):
    """The (image, truth) pairs of a set such as ``fbm_05-07``."""
    files = [np.load(path) for path in sorted(shared("synthetic").glob(f"{name}_*.npz"))]
    return [(file["image"], file["truth"]) for file in files]
