"""Parallel execution of a batch, with small images side by side and in bounded memory.

`multiprocessing` would run the caller's script again in each, and leave them behind if this
process is killed. These end as soon as their input is closed, however that comes about.
"""

import math
import os
import pickle
import shutil
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from napari_regularity.batch.manifest import RECORDS
from napari_regularity.batch.outputs import Drafts, draft_results
from napari_regularity.batch.plan import BatchJob
from napari_regularity.batch.segment import (
    BatchConfig,
    ClusterExecutor,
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

Outcome = TypeVar("Outcome")

_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from {0} import serve; serve(sys.argv[1])"


class NotDone(Exception):
    """No helper was free, or the call failed in it. The caller can still make it itself."""


class Helpers:
    def __init__(self, count: int, module: str) -> None:
        """Each is free once it has imported `module`."""
        self._free: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        self._all: list[subprocess.Popen[bytes]] = []
        line = [sys.executable, "-c", _SERVE.format(__name__), module, *map(str, sys.path)]
        # Each has one core. The command of a frozen application is not Python.
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        with suppress(OSError):
            for _ in range(count if sys.executable and not hasattr(sys, "frozen") else 0):
                process = subprocess.Popen(
                    line, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL, env=environment,
                )  # fmt: skip
                self._all.append(process)
                threading.Thread(target=self._await, args=[process], daemon=True).start()

    def call(self, function: Callable[[], Outcome]) -> Outcome:
        try:
            process = self._free.get_nowait()
        except Empty:
            raise NotDone from None
        try:
            _send(function, process.stdin)
            is_done, outcome = _receive(process.stdout)
        except Exception:  # it has died, or the call cannot be pickled
            _end(process)
            raise NotDone from None
        self._free.put(process)
        if not is_done:
            raise NotDone
        return cast(Outcome, outcome)

    def close(self) -> None:
        """Calls under way raise `NotDone`."""
        for process in self._all:
            _end(process)

    def _await(self, process: "subprocess.Popen[bytes]") -> None:
        with suppress(Exception):
            _receive(process.stdout)
            self._free.put(process)


def serve(module: str) -> None:
    """A helper's life."""
    answers, calls = os.fdopen(os.dup(1), "wb"), SimpleQueue[Callable[[], object]]()
    os.dup2(2, 1)  # whatever a library prints must not get among the answers
    # On Windows, a thread that waits on the standard input would block the loading of libraries.
    questions = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    import_module(module)

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(questions))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    _send((True, None), answers)
    while True:
        try:
            answer = True, calls.get()()
        except Exception:
            answer = False, None
        _send(answer, answers)


def _send(message: object, pipe: IO[bytes] | None) -> None:
    assert pipe is not None
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _receive(pipe: IO[bytes] | None) -> tuple[bool, object]:
    assert pipe is not None
    return pickle.load(pipe)


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(OSError), process:  # closes its pipes, and waits for it
        pass


if TYPE_CHECKING:
    from distributed import Client

# Over all threads. A larger image has the cores to itself, and is not held in memory early.
_VALUES_AT_ONCE = 2**24
_MAX_THREADS = 8
_JOBS_A_HELPER = 50  # fewer small images would be done before it has started
_POLL_SECONDS = 0.05


class _Task(NamedTuple):
    config: BatchConfig
    mark: str
    folder: Path
    out: Path


class BatchExecutor:
    """Gives the drafts of each of `jobs`, asked for in that order."""

    def __init__(
        self,
        jobs: Sequence[BatchJob],
        config: BatchConfig,
        mark: str,
        out: Path,
        client: "Client | None",
    ) -> None:
        self._config, self._mark, self._out = config, mark, out
        self._numbers = {job.name: number for number, job in enumerate(jobs)}
        self._cluster = client and ClusterExecutor(jobs, config, client)
        self._threads = 1 if client else min(cpu_count(), len(jobs), _MAX_THREADS)
        self._pool = ThreadPoolExecutor(max(self._threads, 1))
        self._waiting = deque(jobs if self._threads > 1 else ())
        self._ahead: dict[str, Future[Drafts | None]] = {}
        self._progress: dict[str, float] = {}
        self._is_closed = threading.Event()
        self._helpers = Helpers(min(self._threads - 1, len(jobs) // _JOBS_A_HELPER), __name__)

    @contextmanager
    def drafts_of(self, job: BatchJob) -> Iterator[tuple[Drafts, Path]]:
        """With their scratch folder, which is removed afterwards."""
        try:
            yield self._from_threads(job) or self._here(job), self._folder(job)
        finally:
            shutil.rmtree(self._folder(job), ignore_errors=True)

    def close(self) -> None:
        self._is_closed.set()
        self._helpers.close()
        self._pool.shutdown(cancel_futures=True)
        if self._cluster:
            self._cluster.close()
        self.clear()

    def clear(self) -> None:
        """Remove all drafts, also those of a run that was killed."""
        for folder in (self._out / RECORDS).glob(".*.partial"):
            shutil.rmtree(folder, ignore_errors=True)

    def _folder(self, job: BatchJob) -> Path:
        return self._out / RECORDS / f".image{self._numbers[job.name]}.partial"

    def _from_threads(self, job: BatchJob) -> Drafts | None:
        while self._waiting and len(self._ahead) < 2 * self._threads:
            coming = self._waiting.popleft()
            self._ahead[coming.name] = self._pool.submit(self._if_small, coming)
        if (future := self._ahead.pop(job.name, None)) is None:
            return None
        while wait([future], _POLL_SECONDS).not_done:
            checkpoint(self._progress.get(job.name, 0.0))
        self._progress.pop(job.name, None)
        return future.result()

    def _if_small(self, job: BatchJob) -> Drafts | None:
        draft = partial(_draft_if_small, job, self._task(job), _VALUES_AT_ONCE // self._threads)
        with suppress(NotDone):
            return self._helpers.call(draft)
        with report_progress(partial(self._advance, job)), share_cores(self._threads):
            checkpoint()
            return draft()

    def _advance(self, job: BatchJob, fraction: float) -> None:
        self._progress[job.name] = fraction
        if self._is_closed.is_set():
            raise Cancelled

    def _here(self, job: BatchJob) -> Drafts:
        segmented = self._cluster(job) if self._cluster else None
        image = segmented.image if segmented else open_image(job, self._config)
        return _draft(job, self._task(job), image, segmented)

    def _task(self, job: BatchJob) -> _Task:
        return _Task(self._config, self._mark, self._folder(job), self._out)


def _draft_if_small(job: BatchJob, task: _Task, most_values: int) -> Drafts | None:
    image = open_image(job, task.config)
    if is_large(image.shape) or math.prod(image.data.shape) > most_values:
        return None
    _keep_memory()
    return _draft(job, task, image, None)


def _draft(
    job: BatchJob, task: _Task, image: ImageFile, segmented: SegmentedImage | None
) -> Drafts:
    # Of a large image, only the classes are fitted before its tiles are written.
    share = 0.1 if is_large(image.shape) else 0.8
    with stage(0.0, share):
        segmented = segmented or segment_image(image, task.config)
    shutil.rmtree(task.folder, ignore_errors=True)  # a helper may have failed halfway
    task.folder.mkdir()
    with stage(share, 1.0):
        return draft_results(job, segmented, task.config, task.mark, task.folder, task.out)


@cache
def _keep_memory() -> None:
    """Once glibc has seen a block this large freed, it keeps memory from one image to the next."""
    np.empty(30 * 2**20, np.uint8)
