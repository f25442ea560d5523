"""What the docks of one viewer share, and what outlasts a closed dock."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, ref

from psygnal import Signal

if TYPE_CHECKING:
    from napari_regularity.widgets.run.outcome import Outcome
    from napari_regularity.widgets.run.request import Kept


class Workspace:
    posted = Signal()

    def __init__(self) -> None:
        self.outcome: Outcome | None = None  # the latest segmentation
        self.remembered: dict[str, dict[str, Any]] = {}  # the settings of each dock, by its title
        self.inputs: dict[str, dict[str, Any]] = {}  # and its layers, weakly, and their parts
        self.kept: Kept | None = None
        self.names: dict[int, str] = {}  # that the user has given to labels
        self._segment_dock: Callable[[], Any] = lambda: None

    @property
    def segment_dock(self) -> Any:
        """Held weakly, since it holds the viewer."""
        return self._segment_dock()

    @segment_dock.setter
    def segment_dock(self, dock: Any) -> None:
        self._segment_dock = ref(dock)

    def post(self, outcome: "Outcome | None") -> None:
        self.outcome = outcome
        self.posted.emit()

    def forget_removed(self, event: Any) -> None:
        if self.outcome and event.value in self.outcome.request.selection.layers:
            self.post(None)


_workspaces: WeakKeyDictionary[Any, Workspace] = WeakKeyDictionary()


def workspace_of(viewer: Any) -> Workspace:
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace()
        viewer.layers.events.removed.connect(_workspaces[viewer].forget_removed)
    return _workspaces[viewer]
