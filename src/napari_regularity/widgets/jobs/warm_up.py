"""Compilation of the kernels ahead of the first click, which gives way to the user's own runs.

Compiling holds the interpreter for seconds at a time. So a process of low priority does it and
fills Numba's cache, and a thread of the viewer only loads the kernels, while no job is running.
"""

import math
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import psutil
from numba.core import event as numba_events

from napari_regularity.methods.arguments import make_settings
from napari_regularity.methods.registry import METHODS, SCRIBBLE_METHOD
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.pipeline import Pipeline
from napari_regularity.progress import Cancelled, checkpoint, report_progress
from napari_regularity.synthesis import phantom, synthesize

_POLL = 0.1  # seconds
_IDLE = 1.0  # seconds after a job, within which the next step of a slider is likely


class _Activity(numba_events.Listener):
    """Knows when a job of the user last ran, and whether it is compiling a kernel."""

    def __init__(self) -> None:
        self.jobs: set[threading.Thread] = set()
        self.last_job = -math.inf
        self.compiling = 0

    def on_start(self, event: object) -> None:
        self.compiling += threading.current_thread() in self.jobs

    def on_end(self, event: object) -> None:
        self.compiling -= threading.current_thread() in self.jobs


_activity = _Activity()
numba_events.register("numba:compile", _activity)


def napari_has_quit() -> bool:
    """Return whether the main thread has ended, so that others must stop."""
    return not threading.main_thread().is_alive()


def is_compiling() -> bool:
    """Return whether a job of the user is compiling a kernel, as on first use."""
    return _activity.compiling > 0


@contextmanager
def before_warm_up() -> Iterator[None]:
    """Hold the warm-up back while this thread runs a job of the user."""
    _activity.jobs.add(threading.current_thread())
    try:
        yield
    finally:
        _activity.last_job = time.monotonic()
        _activity.jobs.discard(threading.current_thread())


@cache
def start_warm_up() -> threading.Thread:
    """Start the warm-up on the first call, and return its thread."""
    thread = threading.Thread(target=_warm_up, name="regularity warm-up")
    thread.start()
    return thread


def _warm_up() -> None:
    # A fault here comes again in the user's own run, which can show it.
    with suppress(Exception):
        _fill_cache()
    with suppress(Exception), report_progress(_give_way):
        _run_every_method()


def _fill_cache() -> None:
    quiet = subprocess.DEVNULL
    with psutil.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=quiet,
        stdout=quiet,
        stderr=quiet,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    ) as process:
        process.nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))
        while process.poll() is None:
            if napari_has_quit():
                process.kill()
            time.sleep(_POLL)


def _give_way(fraction: float) -> None:
    while not napari_has_quit():
        if not _activity.jobs and time.monotonic() - _activity.last_job > _IDLE:
            return
        time.sleep(_POLL)
    raise Cancelled


def _run_every_method() -> None:
    checkpoint()
    truth = phantom("ellipse", (192, 192))
    pipeline = Pipeline(synthesize(np.array([0.3, 0.8])[truth - 1], seed=0))
    scribbles = truth * (np.arange(len(truth)) % 32 < 4)
    for name in dict.fromkeys([Settings.method, SCRIBBLE_METHOD, *METHODS]):
        settings = make_settings(method=name, scales="auto")
        result = pipeline.segment(settings, scribbles if METHODS[name].needs_strokes else None)
        _ = result.regularity, result.warnings, result.confidence, result.splits


if __name__ == "__main__":
    _run_every_method()
