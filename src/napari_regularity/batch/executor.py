"""The execution of a run's jobs, in threads, worker processes or a cluster, in bounded memory.

Small images are segmented side by side. A large image has all cores, or the whole cluster, for
its tiles. Only the calling process publishes results.
"""

import math
import os
import shutil
import signal
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import MISSING, dataclass, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import loky
import numpy as np
import psutil

from napari_regularity.batch.manifest import RECORDS
from napari_regularity.batch.outputs import Drafts, draft_results
from napari_regularity.batch.plan import BatchJob
from napari_regularity.batch.segment import (
    ResultArrays,
    SegmentedImage,
    open_image,
    segment_image,
)
from napari_regularity.files.image import ImageFile, is_large
from napari_regularity.progress import (
    Cancelled,
    checkpoint,
    cpu_count,
    report_progress,
    share_cores,
    stage,
)

if TYPE_CHECKING:
    import distributed

# Over all threads. A larger image has the cores to itself, and is not held in memory early.
_MAX_VALUES_AT_ONCE = 2**24
_MAX_THREADS = 8
_MAX_CLUSTER_TASKS = 32  # Their results wait in the workers' memory until they are written.
_JOBS_PER_PROCESS = 50  # Fewer small images would be done before the process has started.
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class _Task:
    """A job with all that another process needs to draft its results."""

    job: BatchJob
    fingerprint: str
    scratch: Path
    out: Path


class BatchExecutor:
    """Drafts the results of `jobs`, which must be asked for in that order."""

    def __init__(
        self,
        jobs: Sequence[BatchJob],
        fingerprint: str,
        out: Path,
        client: "distributed.Client | None",
    ) -> None:
        self._out = out
        self._tasks = {
            job: _Task(job, fingerprint, out / RECORDS / f".image{number}.partial", out)
            for number, job in enumerate(jobs)
        }
        self._cluster = _ClusterQueue(jobs, client) if client else None
        self._n_threads = 1 if client else max(1, min(cpu_count(), len(jobs), _MAX_THREADS))
        self._threads = ThreadPoolExecutor(self._n_threads)
        self._waiting = deque(jobs if self._n_threads > 1 else ())
        self._futures: dict[BatchJob, Future[Drafts | None]] = {}
        self._progress: dict[BatchJob, float] = {}
        self._is_closed = threading.Event()
        self._remove_drafts()

        # A thread hands its job to a process if one is idle, so none waits for a process to start.
        n_processes = min(self._n_threads - 1, len(jobs) // _JOBS_PER_PROCESS)
        self._idle_processes = threading.Semaphore(0)
        self._processes = start_processes(n_processes) if n_processes else None
        for _ in range(n_processes):
            assert self._processes is not None
            started = self._processes.submit(_retain_freed_memory)
            started.add_done_callback(lambda _: self._idle_processes.release())

    @contextmanager
    def draft(self, job: BatchJob) -> Iterator[Drafts]:
        """Yield the drafts of a job's results, and remove their scratch folder afterwards."""
        try:
            yield self._draft_in_thread(job) or self._draft_here(job)
        finally:
            shutil.rmtree(self._tasks[job].scratch, ignore_errors=True)

    def close(self) -> None:
        """Stop all work that is under way, and remove its drafts."""
        self._is_closed.set()
        if self._processes:
            self._processes.shutdown(kill_workers=True)
        self._threads.shutdown(cancel_futures=True)
        if self._cluster:
            self._cluster.close()
        self._remove_drafts()

    def _remove_drafts(self) -> None:
        """Remove all drafts, also those of a run that was killed."""
        for folder in (self._out / RECORDS).glob(".*.partial"):
            shutil.rmtree(folder, ignore_errors=True)

    def _draft_in_thread(self, job: BatchJob) -> Drafts | None:
        while self._waiting and len(self._futures) < 2 * self._n_threads:
            upcoming = self._waiting.popleft()
            self._futures[upcoming] = self._threads.submit(self._run_small, self._tasks[upcoming])
        if (future := self._futures.pop(job, None)) is None:
            return None
        while wait([future], _POLL_SECONDS).not_done:
            checkpoint(self._progress.get(job, 0.0))
        self._progress.pop(job, None)
        return future.result()

    def _run_small(self, task: _Task) -> Drafts | None:
        max_values = _MAX_VALUES_AT_ONCE // self._n_threads
        if self._processes and self._idle_processes.acquire(blocking=False):
            try:
                # If the process has died, the job runs here. If the job failed, it fails here too.
                with suppress(Exception):
                    return self._processes.submit(_draft_if_small, task, max_values).result()
            finally:
                self._idle_processes.release()
        with report_progress(partial(self._advance, task.job)), share_cores(self._n_threads):
            checkpoint()
            return _draft_if_small(task, max_values)

    def _advance(self, job: BatchJob, fraction: float) -> None:
        self._progress[job] = fraction
        if self._is_closed.is_set():
            raise Cancelled

    def _draft_here(self, job: BatchJob) -> Drafts:
        task = self._tasks[job]
        segmented = self._cluster.result(job) if self._cluster else None
        return _draft(
            task, segmented.image if segmented else open_image(job.ref, job.config), segmented
        )


def start_processes(count: int) -> loky.ProcessPoolExecutor:
    """Start a pool of single-threaded worker processes that end with this one.

    Unlike `multiprocessing`, loky does not run the caller's script again in each.
    """
    return loky.ProcessPoolExecutor(
        count, initializer=_exit_with, initargs=(os.getpid(),), env={"OMP_NUM_THREADS": "1"}
    )


def _exit_with(caller_pid: int) -> None:
    """End this worker when its caller ends. Those of loky would outlive one that is killed."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            caller = psutil.Process(caller_pid)
            while caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(4 * _POLL_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller answers Ctrl+C.
    threading.Thread(target=watch, daemon=True).start()


def _draft_if_small(task: _Task, max_values: int) -> Drafts | None:
    image = open_image(task.job.ref, task.job.config)
    if is_large(image.shape) or math.prod(image.data.shape) > max_values:
        return None
    _retain_freed_memory()
    return _draft(task, image, None)


def _draft(task: _Task, image: ImageFile, segmented: SegmentedImage | None) -> Drafts:
    # Of a large image, only the classes are fitted before its tiles are written.
    share = 0.1 if is_large(image.shape) else 0.8
    with stage(0.0, share):
        segmented = segmented or segment_image(image, task.job.config)
    shutil.rmtree(task.scratch, ignore_errors=True)  # A process may have failed halfway.
    task.scratch.mkdir()
    with stage(share, 1.0):
        return draft_results(task.job, segmented, task.fingerprint, task.scratch, task.out)


@cache
def _retain_freed_memory() -> None:
    """Free one large block, after which glibc keeps its memory from one image to the next."""
    np.empty(30 * 2**20, np.uint8)


class _ClusterQueue:
    """Segments whole small images on a client's workers, several at a time, in the order given."""

    def __init__(self, jobs: Sequence[BatchJob], client: "distributed.Client") -> None:
        self._client = client
        self._waiting = deque(jobs)
        self._futures: dict[BatchJob, distributed.Future] = {}

    def result(self, job: BatchJob) -> SegmentedImage | None:
        """Wait for a job. Return None for a large image, whose tiles go to the workers instead."""
        n_tasks = min(2 * sum(self._client.nthreads().values()) + 1, _MAX_CLUSTER_TASKS)
        while self._waiting and (len(self._futures) < n_tasks or job not in self._futures):
            upcoming = self._waiting.popleft()
            self._futures[upcoming] = self._client.submit(_segment_if_small, upcoming, pure=False)
        future = self._futures[job]
        while not future.done():
            checkpoint()
            with suppress(TimeoutError):
                future.exception(timeout=4 * _POLL_SECONDS)
        return self._futures.pop(job).result()

    def close(self) -> None:
        self._futures.clear()  # The cluster drops a task that has no future.


def _segment_if_small(job: BatchJob) -> SegmentedImage | None:
    if not job.ref.path.exists():
        raise FileNotFoundError(
            f"A worker cannot see {job.ref.path}. Mount the images at the same path everywhere."
        )
    image = open_image(job.ref, job.config)
    if is_large(image.shape):  # A task that waited for its tiles could starve the cluster.
        return None
    segmented = segment_image(image, job.config)
    names = [
        f.name for f in fields(ResultArrays) if f.default is MISSING or job.config.probabilities
    ]
    values = (getattr(segmented.result, name) for name in names)
    return replace(segmented, result=ResultArrays(*values))
