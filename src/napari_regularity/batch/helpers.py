"""Other processes that make calls for this one. Threads alone would wait for Python's lock.

`multiprocessing` would run the caller's script again in each, and leave them behind if this
process is killed. These end as soon as their input is closed, however that comes about.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import IO, TypeVar, cast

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
