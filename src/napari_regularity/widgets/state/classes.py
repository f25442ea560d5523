"""The classes to paint: a name and a colour for each label."""

from collections.abc import Iterable, Mapping

from psygnal import Signal

from napari_regularity.files.writers.legend import CLASS_COLORS
from napari_regularity.methods.settings import MOST_CLASSES


class ClassList:
    changed = Signal()

    def __init__(self) -> None:
        self.labels = [1, 2]
        self.names: dict[int, str] = {}  # only those that were given
        self.colours: dict[int, str] = {}

    def name(self, label: int) -> str:
        return self.names.get(label, f"class {label}")

    def colour(self, label: int) -> str:
        return self.colours.get(label, CLASS_COLORS[(label - 1) % len(CLASS_COLORS)])

    @property
    def all_names(self) -> dict[int, str]:
        return {label: self.name(label) for label in self.labels}

    def add(self) -> int:
        if len(self.labels) >= MOST_CLASSES:
            raise ValueError(f"There can be at most {MOST_CLASSES} classes.")
        self.update(labels=[label := min(set(range(1, 256)) - set(self.labels))])
        return label

    def update(
        self,
        names: Mapping[int, str] | None = None,
        colours: Mapping[int, str] | None = None,
        labels: Iterable[int] = (),
    ) -> None:
        """Labels that are new join the list."""
        names, colours = self.names | dict(names or {}), self.colours | dict(colours or {})
        self.replace(names, colours, {*self.labels, *labels})

    def replace(
        self, names: Mapping[int, str], colours: Mapping[int, str], labels: Iterable[int] = (1, 2)
    ) -> None:
        before = self.labels, self.names, self.colours
        self.labels = sorted({*labels, *names, *colours})
        self.names = {n: name for n, name in names.items() if name not in ("", f"class {n}")}
        self.colours = dict(colours)
        if (self.labels, self.names, self.colours) != before:
            self.changed.emit()

    def remove(self, label: int) -> None:
        names, colours = (
            {n: v for n, v in d.items() if n != label} for d in (self.names, self.colours)
        )
        self.replace(names, colours, [n for n in self.labels if n != label])
