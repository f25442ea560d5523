"""Work off the GUI thread, one job at a time, where the newest job wins.

napari's own workers cancel only at a ``yield``, and fall silent on a RuntimeError.
"""

import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Generic, TypeVar

from psygnal import Signal
from qtpy import QtCore
from qtpy.compat import isalive
from qtpy.QtWidgets import QApplication

from napari_regularity.progress import Cancelled, checkpoint, report_progress
from napari_regularity.widgets.jobs.warm_up import before_warm_up, napari_has_quit

_PATIENCE = 0.3  # seconds
_POLL = 0.02

Item = TypeVar("Item")


@dataclass(eq=False)
class Job(Generic[Item]):
    """One run of a generator, with the callback that receives its items on the GUI thread."""

    work: Callable[[], Iterable[Item]]
    receive: Callable[[Item], None]
    owner: QtCore.QObject
    fraction: float = 0.0
    begun: float = math.inf
    expires: float = math.inf
    superseded: bool = False

    def check(self, fraction: float) -> None:
        """Note the progress, and raise `Cancelled` if nobody waits for this job any more."""
        self.fraction = fraction
        if time.monotonic() > self.expires or napari_has_quit() or not isalive(self.owner):
            raise Cancelled


_running: ContextVar[Job] = ContextVar("job")


class Runner:
    """Runs generators in a thread, and hands what they yield to the GUI thread."""

    changed = Signal()
    failed = Signal(Exception)
    orphaned = Signal()  # in the place of the others, if the owner was destroyed during a job

    def __init__(self, owner: QtCore.QObject) -> None:
        # Asked whether it lives: its `destroyed` signal can come amid garbage collection.
        self._owner = owner
        self._jobs: list[Job] = []
        self._thread: threading.Thread | None = None
        self._relay = _relay()
        self._due: Callable[[], object] | None = None
        self._timer = QtCore.QTimer(owner)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._call_due)

    @property
    def is_busy(self) -> bool:
        """Whether a job is under way, or something is to be done soon."""
        return self.job is not None or self._due is not None

    def later(self, action: Callable[[], object], milliseconds: int = 0) -> None:
        """Do this soon, in the place of what was to be done soon. It may start a job."""
        self._due = action
        self._timer.start(milliseconds)

    def forget_later(self) -> None:
        """Drop what was to be done soon."""
        self._due = None

    @property
    def job(self) -> Job | None:
        """The newest job, until all that it yields has been received."""
        return self._jobs[-1] if self._jobs else None

    def start(
        self,
        work: Callable[[], Iterable[Item]],
        receive: Callable[[Item], None],
        *,
        patient: bool | None = None,
    ) -> None:
        """Drop the jobs under way, and run this one.

        If `patient`, a quick job may first yield once more. During a drag, changes come faster than
        any run, and nothing would show until the mouse rests. So that is the default in a drag.
        """
        self._due = None
        if patient is None:
            patient = QApplication.mouseButtons() != QtCore.Qt.MouseButton.NoButton
        for job in self._jobs:
            job.superseded = True
            begun = job.begun < math.inf
            job.expires = job.begun + _PATIENCE if patient and begun else -math.inf
        self._jobs = [job for job in self._jobs if job.expires > -math.inf] + [
            Job(work, receive, self._owner)
        ]
        self._thread = threading.Thread(target=self._run, args=(self.job, self._thread))
        self._thread.start()
        self.changed.emit()

    def send(self, item: object) -> None:
        """Hand an item over as if the job had yielded it, for a callback that cannot yield."""
        self._post(self._deliver, _running.get(), item)

    def cancel(self) -> None:
        """Stop every job, and drop what was to be done soon."""
        for job in self._jobs:
            job.expires = -math.inf
        self._jobs, self._due = [], None
        self.changed.emit()

    def _call_due(self) -> None:
        action, self._due = self._due, None
        try:
            if action is not None:
                action()
        except Exception as error:  # PyQt would abort the viewer on any that got out
            self.cancel()  # even if new settings are refused, a run on the old ones is out of date
            self.failed.emit(error)

    def _run(self, job: Job, before: threading.Thread | None) -> None:
        if before is not None:
            before.join()
        job.begun = time.monotonic()
        _running.set(job)
        error = None
        try:
            with before_warm_up(), report_progress(job.check):
                checkpoint()
                for item in job.work():
                    shown = threading.Event()
                    self._post(self._deliver, job, item)
                    self._post(shown.set)
                    # Working on would take the interpreter from the GUI thread while it draws.
                    while not (shown.wait(_POLL) or job.superseded):
                        checkpoint()
                    if job.superseded:
                        break
        except Cancelled:
            pass
        except Exception as caught:  # whatever it is, the dock must show it and recover
            error = caught
        self._post(self._finish, job, error)

    def _post(self, function: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # Qt has shut down
            self._relay.posted.emit(partial(function, *arguments))

    def _deliver(self, job: Job, item: object) -> None:
        if job in self._jobs and isalive(self._owner):
            try:
                job.receive(item)
            except Exception as error:
                job.expires = -math.inf
                self._finish(job, error)

    def _finish(self, job: Job, error: Exception | None) -> None:
        if job in self._jobs:
            self._jobs.remove(job)
            if not isalive(self._owner):
                self.orphaned.emit()
                return
            if error is not None and not job.superseded:
                self.failed.emit(error)
            self.changed.emit()


class _Relay(QtCore.QObject):
    """Outlives every dock, so that no thread signals an object that is being destroyed."""

    posted = QtCore.Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call, QtCore.Qt.ConnectionType.QueuedConnection)

    def _call(self, function: Callable[[], None]) -> None:
        function()


_relay = cache(_Relay)
