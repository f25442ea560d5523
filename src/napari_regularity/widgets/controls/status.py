"""What a dock tells the user: results, warnings, errors, progress and recovered work."""

import logging
import time
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path

from magicgui.widgets import Label, ProgressBar
from napari.utils import progress
from qtpy.compat import isalive
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QWidget

from napari_regularity.files.matching import describe_held
from napari_regularity.files.project import load_project
from napari_regularity.widgets.controls.values import button
from napari_regularity.widgets.jobs.warm_up import is_compiling
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.model.study import Study

_QUIET_SECONDS = 0.3  # a bar that flashed at every live step would distract
_TICK_MS = 100
_WORKING = "Working…"
_FIRST_USE = "Preparing for first use. After installing, this takes up to a minute, once."


class Status(Label):
    """What a dock has to say. The text keeps the theme's colour; only the marks have their own."""

    def __init__(self) -> None:
        super().__init__(name="status", tooltip="What the last run found.", gui_only=True)
        self.is_refusal = False
        self._covered: str | None = None  # what it said before a passing notice
        self.native.setWordWrap(True)
        self.native.setTextFormat(Qt.TextFormat.RichText)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)

    def say(self, text: str, warnings: Iterable[str] = ()) -> None:
        """Show plain text, with a line for each warning."""
        marked = [_marked("⚠", "#d98200", warning) for warning in warnings]
        self.is_refusal, self._covered = False, None
        self.value = "<br>".join([escape(text, quote=False), *marked])

    def refuse(self, error: Exception) -> None:
        """Show an error. One that is no fault of the input is logged too."""
        text = str(error)
        if isinstance(error, MemoryError):
            text = "There is not enough memory. Tune on a preview, or choose a coarser level."
        elif not isinstance(error, ValueError | TypeError | OSError | ImportError):
            logging.getLogger(__name__).error("A run failed.", exc_info=error)
            text = f"Unexpected {type(error).__name__}: {error}"
        self.is_refusal, self._covered = True, None
        self.value = _marked("✖", "#e5484d", text)

    def cover(self, notice: str) -> None:
        """Show a passing notice, until `uncover` or until there is something else to say."""
        if self._covered is None:
            self._covered = "" if self.is_refusal else self.value
        self.is_refusal, self.value = False, notice

    def uncover(self) -> None:
        """Take back a passing notice, if one is shown."""
        if self._covered is not None:
            self.value, self._covered = self._covered, None


def _marked(mark: str, colour: str, text: str) -> str:
    return f'<span style="color: {colour}">{mark}</span> {escape(text, quote=False)}'


class Activity(QWidget):
    """A bar with a Cancel button for a run that lasts, mirrored in napari's activity panel."""

    def __init__(self, title: str, runner: Runner, status: Status, name: str) -> None:
        super().__init__()
        self._title, self._runner, self._status = title, runner, status
        self.cancel = button(name, "Cancel", "Stop this run. Layers and files stay as they are.")
        self._bar = ProgressBar()
        self._mirror: progress | None = None
        self._since = 0.0
        self._timer = QTimer(self)
        self._timer.setInterval(_TICK_MS)
        self._timer.timeout.connect(self._tick)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._bar.native, 1)
        layout.addWidget(self.cancel.native)
        self.hide()
        self.cancel.clicked.connect(self._on_cancel)
        runner.changed.connect(self._follow)
        runner.orphaned.connect(self._close_mirror)

    def _on_cancel(self) -> None:
        if self._runner.is_busy:
            self._runner.cancel()
            self._status.say("Cancelled.")

    def _follow(self) -> None:
        if not isalive(self):  # a session's runner outlasts its dock
            self._close_mirror()
        elif self._runner.job is None:
            self._timer.stop()
            self.hide()
            self._close_mirror()
            self._status.uncover()
        elif not self._timer.isActive():
            self._since = time.monotonic()
            self._timer.start()

    def _tick(self) -> None:
        job = self._runner.job
        if job is None or time.monotonic() - self._since < _QUIET_SECONDS:
            return
        if is_compiling():
            self._status.cover(_FIRST_USE)
        elif self._status.is_refusal:
            self._status.cover(_WORKING)
        percent = round(100 * job.fraction)
        self._bar.max, self._bar.value = 100 if percent else 0, percent
        self.show()
        if self._mirror is None:
            self._mirror = progress(total=100, desc=self._title)
        self._mirror.update(percent - self._mirror.n)
        # napari's bar processes events, during which the run may have ended.
        self._follow()

    def _close_mirror(self) -> None:
        mirror, self._mirror = self._mirror, None
        if mirror is not None:
            mirror.close()


class _Question(QLabel):
    """A line about work that could be lost, whose links are the answers."""

    def __init__(self, study: Study, refuse: Callable[[Exception], None]) -> None:
        super().__init__()
        self._study, self._refuse = study, refuse
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.RichText)
        self.linkActivated.connect(self._on_link)

    def _ask(self, text: str, answers: Iterable[str]) -> None:
        links = (f'<a href="{word.lower()}" style="color: #1e90ff">{word}</a>' for word in answers)
        self.setText(f"{escape(text, quote=False)} {'&nbsp;· '.join(links)}")

    def _answer(self, link: str) -> None:
        raise NotImplementedError

    def _on_link(self, link: str) -> None:
        try:
            self._answer(link)
        except (ValueError, OSError) as error:
            self._refuse(error)


class HeldQuestion(_Question):
    """Asks what to do with strokes that were painted on other pixels than the chosen image's."""

    def follow(self) -> bool:
        """Show the question, and say whether there is one."""
        if (entry := self._study.current) is None or not (image := entry.stored).held:
            return False
        can_use = image.held[0].fits(image.shape)
        self._ask(describe_held(image), ["Show", *["Use"] * can_use, "Discard"])
        return True

    def _answer(self, link: str) -> None:
        self._study.decide(link)


class RecoveryOffer(_Question):
    """Offers back the strokes and masks that an earlier session did not save."""

    _path: Path | None = None
    _text = ""

    def follow(self) -> bool:
        """Show the first offer, and say whether there is one."""
        offers = self._study.recovery.offers
        while offers and offers[0] != self._path:
            try:
                self._text, self._path = _describe_copy(offers[0]), offers[0]
            except (ValueError, OSError):  # another viewer took it, or a later release wrote it
                offers.pop(0)
        self._ask(self._text, ["Restore", "Discard", *["Older"] * (len(offers) > 1)])
        return bool(offers)

    def _answer(self, link: str) -> None:
        if link == "older":
            self._study.recovery.pass_over()
        elif self._path and link == "restore":
            self._study.load(self._path, is_recovered=True)
        elif self._path:
            self._study.recovery.discard(self._path)


def _describe_copy(path: Path) -> str:
    images = load_project(path).images
    first, *others = [image.name for image in images if image.paintings] or ["a check by points"]
    where = first + (f" and {len(others)} more" if others else "")
    when = time.strftime("%d %b, %H:%M", time.localtime(path.stat().st_mtime))
    if any(image.scribbles for image in images):
        return f"Strokes on {where} were not saved ({when})."
    return f"Your work on {where} was not saved ({when})."
