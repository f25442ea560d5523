"""What the docks that go with “Segment texture” share."""

from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.run.outcome import Outcome

NO_RESULT = "Nothing is segmented yet. Run “Segment texture” first."


class ResultDock(Dock):
    @property
    def _outcome(self) -> Outcome:
        if self._workspace.outcome is None:
            raise ValueError(NO_RESULT)
        return self._workspace.outcome

    def _open(self) -> None:
        super()._open()
        self._listen(self._workspace.posted, self._on_posted)
        self._listen(self._workspace.runner.failed, self._on_run_failed)
        self._on_posted()

    def _on_posted(self) -> None:
        if not self.is_closed:
            self._draw(self._workspace.outcome)

    def _on_run_failed(self, error: Exception) -> None:
        if self._workspace.docks <= {self}:  # or else “Segment texture” says it
            self._on_failed(error)

    def _draw(self, outcome: Outcome | None) -> None:
        """Show the latest segmentation."""
