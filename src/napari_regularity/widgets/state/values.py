"""Settings by name, with news of each change."""

from collections.abc import Iterator, Mapping

from psygnal import Signal


class Values(Mapping[str, object]):
    changed = Signal()

    def __init__(self, defaults: Mapping[str, object] | None = None) -> None:
        self.defaults = dict(defaults or {})
        self._set: dict[str, object] = {}

    def update(self, values: Mapping[str, object]) -> None:
        """Names that have no default are left out."""
        known = {name: value for name, value in values.items() if name in self.defaults}
        if changes := {name: value for name, value in known.items() if value != self[name]}:
            self._set |= changes
            self.changed.emit()

    def __getitem__(self, name: str) -> object:
        return self._set.get(name, self.defaults[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.defaults)

    def __len__(self) -> int:
        return len(self.defaults)
