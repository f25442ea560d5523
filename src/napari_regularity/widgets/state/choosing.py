"""From the first click to a method: the ways to split that a run offers, and what picking does."""

from collections.abc import Mapping, Sequence

from psygnal import Signal

from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import DEFAULT_IN_DOCK, FOR_STROKES, METHODS
from napari_regularity.pipeline.result import Segmentation, Split
from napari_regularity.widgets.state.values import Values


class Choosing:
    changed = Signal()

    def __init__(self, settings: Values) -> None:
        self._settings = settings
        self.splits: Sequence[Split] = ()  # the chosen one first
        self.picked: int | None = None  # the one that the settings give
        self.is_method_given = False  # by the user or a script, and not by a pick or a brush
        self._ran: Mapping[str, object] | None = None  # what a method that chooses chose
        self._replaced: dict[str, tuple[object, object]] = {}  # by a pick: before it, and after

    @property
    def is_choosing(self) -> bool:
        return METHODS[str(self._settings["method"])].chooses

    @property
    def has_run(self) -> bool:
        return self._ran is not None

    def offer(self, result: Segmentation) -> None:
        """After a run of a method that chooses."""
        self.splits, self.picked = result._choices, 0
        self._ran = self.splits[0].arguments if self.splits else {"method": result.method}
        self.changed.emit()

    def withdraw(self) -> None:
        """The splits were of other pixels, or of another number of classes."""
        self.splits, self.picked, self._ran = (), None, None
        self.changed.emit()

    def pick(self, number: int) -> None:
        self._take(self.splits[number].arguments)
        self.picked, self.is_method_given = number, False
        self.changed.emit()

    def before_edit(self, name: str, value: object, *, is_tuning: bool) -> None:
        """A value that belongs to one method ends the choosing. Tuning starts from its choice."""
        if name == "method":
            self._take({"method": value})
            self.picked, self.is_method_given = None, True
            self.changed.emit()
        elif self.is_choosing and value is not None and name in ("smoothness", "thresholds"):
            ran = self._ran or {}
            has_thresholds = ran and METHODS[str(ran["method"])].has_thresholds
            if ran and (name == "smoothness" or (is_tuning and has_thresholds)):
                self._take(ran)
            elif name == "thresholds" or not self.is_method_given:
                self._settings.update({"method": Settings.method})
                self.is_method_given = True

    def lead_to_strokes(self) -> None:
        is_free = self.is_choosing or not self.is_method_given
        if is_free and not METHODS[str(self._settings["method"])].needs_strokes:
            self._take({"method": FOR_STROKES, "smoothness": None, "thresholds": None})
            self.is_method_given = False
        self.withdraw()

    def leave_strokes(self) -> None:
        """With no strokes left, the method that painting has led to could not run."""
        if not self.is_method_given and METHODS[str(self._settings["method"])].needs_strokes:
            self._take({"method": DEFAULT_IN_DOCK, "smoothness": None})

    def reset(self, *, is_method_given: bool) -> None:
        self._replaced, self.is_method_given = {}, is_method_given
        self.withdraw()

    def _take(self, arguments: Mapping[str, object]) -> None:
        """In the place of those that were taken before, unless the user has changed them since."""
        settings = self._settings
        back = {name: old for name, (old, new) in self._replaced.items() if settings[name] == new}
        is_split = len(arguments) > 1 or arguments is self._ran
        values = back | ({"smoothness": None, "thresholds": None} if is_split else {})
        values |= arguments
        self._replaced = {
            name: (back.get(name, settings[name]), value)
            for name, value in arguments.items()
            if name in settings and name != "method" and value is not None
        }
        settings.update(values)
