"""Compile the kernels and build the calibration while the user is still choosing an image."""

import threading
from contextlib import suppress
from functools import cache

import numpy as np

from napari_regularity.methods.arguments import settings_from
from napari_regularity.methods.table import DEFAULT_IN_DOCK, FOR_STROKES, METHODS
from napari_regularity.pipeline.stages import Pipeline
from napari_regularity.progress import Cancelled, watching
from napari_regularity.synthesis.fields import synthesize
from napari_regularity.synthesis.phantoms import phantom
from napari_regularity.widgets.run.worker import napari_has_quit


@cache
def warming_up() -> threading.Thread:
    """The thread that does it, started by the first call."""
    thread = threading.Thread(target=_run_every_method, name="regularity warm-up")
    thread.start()
    return thread


def _run_every_method() -> None:
    def check(fraction: float) -> None:
        if napari_has_quit():
            raise Cancelled

    # A fault here comes again in the user's own run, which can show it.
    with suppress(Exception), watching(check):
        truth = phantom("ellipse", (192, 192))
        pipeline = Pipeline(synthesize(np.array([0.3, 0.8])[truth - 1], seed=0))
        strokes = truth * (np.arange(len(truth)) % 32 < 4)
        for name in dict.fromkeys([DEFAULT_IN_DOCK, FOR_STROKES, *METHODS]):
            settings = settings_from(method=name, scales="auto")
            result = pipeline.segment(settings, strokes if METHODS[name].needs_strokes else None)
            _ = result.regularity, result.warnings, result.confidence
