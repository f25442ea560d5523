"""Progress and cancellation for long runs.

The observer is held in a context variable, so the stages need no extra argument and two runs in
two threads do not see each other.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Cancelled(Exception):
    """Raised by a progress callback to stop the run."""


@dataclass(frozen=True)
class _Span:
    """The share of the whole run that the current stage takes, and whom to tell."""

    callback: Callable[[float], None]
    start: float = 0.0
    stop: float = 1.0

    def overall(self, fraction: float) -> float:
        return self.start + fraction * (self.stop - self.start)


_span: ContextVar[_Span | None] = ContextVar("progress", default=None)
_n_sharing = ContextVar("sharers", default=1)  # threads that work beside each other


@contextmanager
def _within(span: _Span | None) -> Iterator[None]:
    token = _span.set(span)
    try:
        yield
    finally:
        _span.reset(token)


@contextmanager
def report_progress(callback: Callable[[float], None]) -> Iterator[None]:
    """Call `callback` with the fraction done, which never falls, after each short batch of work.

    The callback may be called from any thread, and may raise `Cancelled`.
    """
    furthest = 0.0

    def advance(fraction: float) -> None:
        nonlocal furthest
        furthest = max(furthest, fraction)
        callback(furthest)

    with _within(_Span(advance)):
        yield


def checkpoint(fraction: float = 0.0) -> None:
    """Tell the observer how much of the current stage is done, and let it cancel."""
    if (span := _span.get()) is not None:
        span.callback(span.overall(fraction))


@contextmanager
def stage(start: float, stop: float) -> Iterator[None]:
    """Count the enclosed work as the part from `start` to `stop` of the current stage."""
    span = _span.get()
    with _within(span and replace(span, start=span.overall(start), stop=span.overall(stop))):
        checkpoint()
        yield
        checkpoint(1.0)


def map_threads(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Apply `function` to each item, on the cores that are free, with progress."""

    def step(position: int) -> Outcome:
        with stage(position / len(items), (position + 1) / len(items)), share_cores(sharers):
            return function(items[position])

    sharers = _n_sharing.get() * len(items)
    # Threads beyond the free cores gain nothing, and the allocator keeps memory for each.
    if (n_threads := min(len(items), available_cores())) < 2:
        return [step(position) for position in range(len(items))]
    pool = ThreadPoolExecutor(n_threads)
    try:
        futures = [pool.submit(copy_context().run, step, n) for n in range(len(items))]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def imap_threads(
    function: Callable[[Item], Outcome], items: Sequence[Item], n_threads: int, *, wait: bool = True
) -> Iterator[Outcome]:
    """Yield each item's outcome in turn, computed a few ahead, so that memory stays bounded.

    `wait` says whether stopping early waits for the calls under way.
    """
    pool = ThreadPoolExecutor(n_threads)
    ahead: deque[Future[Outcome]] = deque()
    try:
        for position in range(len(items)):
            for item in items[position + len(ahead) : position + n_threads + 2]:
                ahead.append(pool.submit(copy_context().run, function, item))
            yield ahead.popleft().result()
            checkpoint((position + 1) / len(items))
    finally:
        pool.shutdown(wait=wait, cancel_futures=True)


@contextmanager
def share_cores(n_threads: int) -> Iterator[None]:
    """Declare that the enclosed work is one of `n_threads` jobs that share the cores."""
    token = _n_sharing.set(n_threads)
    try:
        yield
    finally:
        _n_sharing.reset(token)


def available_cores() -> int:
    """Return the number of cores that this thread may keep busy."""
    return max(1, cpu_count() // _n_sharing.get())


def cpu_count() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_find_thread_pools = cache(ThreadpoolController)
_blas_lock, _blas_limit, _n_blas_users = threading.Lock(), ExitStack(), 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, until the last run that asked for it has ended.

    Our matrices are small. BLAS's own threads spin beside ours, and on a busy machine waiting for
    them makes a run several times slower.
    """
    global _n_blas_users
    with _blas_lock:
        if not _n_blas_users:
            _blas_limit.enter_context(_find_thread_pools().limit(limits=1, user_api="blas"))
        _n_blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _n_blas_users -= 1
            if not _n_blas_users:
                _blas_limit.close()
