"""The line that offers unsaved strokes back."""

import time
from collections.abc import Callable
from html import escape
from pathlib import Path

from qtpy.QtWidgets import QLabel

from napari_regularity.files.project import load_project
from napari_regularity.widgets.state.study import Study


class Offer(QLabel):
    def __init__(self, study: Study, refuse: Callable[[Exception], None]) -> None:
        super().__init__()
        self._study, self._refuse = study, refuse
        self._path: Path | None = None
        self.setWordWrap(True)
        self.linkActivated.connect(self._on_link)

    def follow(self) -> bool:
        """Show the newest offer, and say whether there is one."""
        recovery = self._study.recovery
        while recovery.offers and recovery.offers[0] != self._path:
            try:
                self.setText(_text(recovery.offers[0]))
                self._path = recovery.offers[0]
            except (
                ValueError,
                OSError,
            ):  # another viewer has taken it, or a later release wrote it
                recovery.offers.pop(0)
        return bool(recovery.offers)

    def _on_link(self, link: str) -> None:
        try:
            if self._path and link == "restore":
                self._study.load(self._path, is_recovered=True)
            elif self._path:
                self._study.recovery.discard(self._path)
        except (ValueError, OSError) as error:
            self._refuse(error)


def _text(path: Path) -> str:
    first, *others = (image.name for image in load_project(path).images if image.strokes)
    where = escape(first) + (f" and {len(others)} more" if others else "")
    when = time.strftime("%d %b, %H:%M", time.localtime(path.stat().st_mtime))
    restore, discard = (
        f'<a href="{word.lower()}" style="color: #1e90ff">{word}</a>'
        for word in ("Restore", "Discard")
    )
    return f"Strokes on {where} were not saved ({when}). {restore} · {discard}"
