"""Unsaved scribbles and masks, written aside after each change, to survive a crash."""

import os
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

import psutil
from napari.layers import Layer
from napari.utils.events import Event
from platformdirs import user_state_path
from psygnal import Signal
from qtpy.QtCore import QCoreApplication, QObject

from napari_regularity.files.project import SUFFIX, Project, save_project
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.metadata import PLUGIN
from napari_regularity.widgets.model.workspace import Workspace

_DELAY_MS = 250
_REST = 3  # times as long as the last writing took, so that large scenes leave time to paint
_ROLES = "scribbles", "mask"
_writer = ThreadPoolExecutor(1, "regularity recovery")  # Python waits for it before it exits


def recovery_folder() -> Path:
    """Return the folder for unsaved work: the user's state folder, unless one is set."""
    return Path(os.environ.get("NAPARI_REGULARITY_UNSAVED") or user_state_path(PLUGIN) / "unsaved")


class Recovery:
    """Writes a study aside whenever it is painted on, and offers back what others left."""

    changed = Signal()  # what is offered

    def __init__(self, workspace: Workspace, draft: Callable[[], Callable[[], Project]]) -> None:
        self._workspace, self._draft = workspace, draft
        self._timer = Runner(QObject())
        self._writing: Future[None] | None = None
        self._milliseconds = 0.0  # that the last writing took
        self._watch = LayerWatch(workspace.viewer, lambda _: self.write_soon())
        self.path = _new_path()
        self._saved: object = None  # the work that a project file holds
        self.error = ""  # why the strokes could not be written
        self.offers = _orphans()  # the newest first
        _alive.add(self)
        workspace.inputs.changed.connect(self._on_inputs_changed)
        workspace.brush.changed.connect(self._on_classes_changed)
        workspace.viewer.layers.events.removing.connect(self._on_removing)
        app: QCoreApplication | None = QCoreApplication.instance()
        if app is not None:
            app.aboutToQuit.connect(self.flush)

    def write_soon(self) -> None:
        """Write a copy shortly. Further changes do not put that off."""
        if not self._timer.is_busy:
            self._timer.later(self._write, max(_DELAY_MS, round(_REST * self._milliseconds)))

    def flush(self) -> None:
        """Write what is due, and wait until it is on the disk."""
        wait([self._writing] if self._writing else [])
        if self._timer.is_busy:
            self._write()
        wait([self._writing] if self._writing else [])

    def set_aside(self) -> None:
        """Leave the present file to be offered next time, before its scribbles go."""
        self.flush()
        self.path = _new_path()

    def note_saved(self, project: Project) -> None:
        """Delete the copy, since a project file now holds this work."""
        self._saved = _work_in(project)
        self._discard_own()

    def _discard_own(self) -> None:
        self._timer.forget_later()
        self.flush()
        self.discard(self.path)

    def take_over(self, path: Path) -> None:
        """Make a file that has been restored this study's own, until the study is saved."""
        self._saved = None
        self._discard_own()
        with suppress(OSError):
            path.replace(self.path)
        self.discard(path)

    def pass_over(self) -> None:
        """Offer the next older file, and after the oldest the newest again."""
        self.offers = [*self.offers[1:], *self.offers[:1]]
        self.changed.emit()

    def discard(self, path: Path) -> None:
        """Delete a file, and stop offering it."""
        with suppress(OSError):
            path.unlink()
        self.offers = [each for each in self.offers if each != path]
        self.changed.emit()

    def _write(self) -> None:
        self._timer.forget_later()
        if self._writing and not self._writing.done():
            self.write_soon()
            return
        try:
            self._writing = _writer.submit(self._save, self._draft(), self.path)
        except (ValueError, TypeError) as error:  # as for strokes that lie beside their image
            self.error = str(error)

    def _save(self, finish: Callable[[], Project], path: Path) -> None:
        start = time.monotonic()
        try:
            project = finish()
            if has_work(project) and _work_in(project) != self._saved:
                path.parent.mkdir(parents=True, exist_ok=True)
                save_project(path, project)
            else:
                path.unlink(missing_ok=True)
            self.error = ""
        except (ValueError, OSError) as error:
            self.error = str(error)
        self._milliseconds = 1000 * (time.monotonic() - start)

    def _on_inputs_changed(self) -> None:
        """Watch the layers of all images, and write those that came whole, as from polygons.

        Going to another image changes none, and a mask that has its own file needs no copy yet.
        """
        known = self._workspace.inputs.known
        drawn = [
            (r, each.annotations[r]) for each in known for r in _ROLES if r in each.annotations
        ]
        self._watch.watch(layer for _, layer in drawn)
        for role, layer in drawn:
            if layer not in _seen and not (role == "mask" and layer.source.path):
                self.write_soon()
            _seen.add(layer)

    def _on_classes_changed(self) -> None:
        if self._workspace.is_painted:
            self.write_soon()

    def _on_removing(self, event: Event) -> None:
        """Set the file aside, since closing the window looks like deleting every layer."""
        layers = self._workspace.viewer.layers
        layer, known = layers[event.index], self._workspace.inputs.known
        painted = (s for s in known if s.annotations.keys() & _ROLES)
        owners = [s for s in painted if layer in (*s.images, *map(s.annotations.get, _ROLES))]
        is_put_away = all(s.is_listed and s is not self._workspace.inputs.current for s in owners)
        if len(layers) == 1 or not is_put_away:
            self.set_aside()


_alive: WeakSet[Recovery] = WeakSet()
_seen: WeakSet[Layer] = WeakSet()


def has_work(project: Project) -> bool:
    """Return whether a project holds anything that the user would have to do again."""
    return any(image.paintings for image in project.images) or any(project.answers.values())


def _work_in(project: Project) -> object:
    paintings = (each for image in project.images for each in image.paintings)
    drawn = {labels for each in paintings for labels in each.by_role.values()}
    groups = sorted((image.group, image.group_sample) for image in project.images if image.group)
    return drawn, project.legend, project.answers, groups


def _new_path() -> Path:
    return recovery_folder() / f"{os.getpid()}-{uuid.uuid4().hex}{SUFFIX}"


def _orphans() -> list[Path]:
    """Return the files that no open viewer is writing to, the newest first."""
    with suppress(OSError):
        times = {path: path.stat().st_mtime for path in recovery_folder().glob(f"*-*{SUFFIX}")}
        return sorted((p for p in times if not _is_in_use(p, times[p])), key=lambda p: -times[p])
    return []


def _is_in_use(path: Path, written: float) -> bool:
    try:
        process = psutil.Process(int(path.name.partition("-")[0]))
        if process.pid == os.getpid():
            return any(each.path == path for each in _alive)
        return process.create_time() <= written and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, psutil.Error):
        return False
