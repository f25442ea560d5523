"""What the docks that go with “Segment texture” share."""

from typing import Any

from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.docks.docking import MAIN_DOCK
from napari_regularity.widgets.run.outcome import Outcome

NO_RESULT = "Nothing is segmented yet. Run “Segment texture” first."


class ResultDock(Dock):
    @property
    def _segment_dock(self) -> Any:
        """Opened again if it was closed. It comes back with its settings."""
        dock = self._workspace.segment_dock
        return dock if dock is not None and not dock.is_closed else self._open_dock(MAIN_DOCK)

    @property
    def _outcome(self) -> Outcome:
        if self._workspace.outcome is None:
            raise ValueError(NO_RESULT)
        return self._workspace.outcome

    def _open(self) -> None:
        super()._open()
        self._workspace.posted.connect(self._on_posted)
        self._on_posted()

    def _on_posted(self) -> None:
        if not self.is_closed:
            self._draw(self._workspace.outcome)

    def _draw(self, outcome: Outcome | None) -> None:
        """Show the latest segmentation."""
