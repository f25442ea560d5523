"""Two ways to spare work when one setting changes: one never alters a result, the other may."""

from collections.abc import Callable, Hashable
from typing import TypeVar, TypeVarTuple, cast

import numpy as np

Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")


class Cache:
    """Holds the last value of each function. Neither arguments nor values may change in place."""

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[object, object]] = {}

    def call(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """Return ``function(*arguments)``, or its last value if the arguments are equal."""
        return self.recall(function, arguments, lambda: function(*arguments))

    def recall(self, function: Hashable, arguments: object, compute: Callable[[], Value]) -> Value:
        """Return ``compute()``, or its last value under the key `function` for equal `arguments`.

        This serves a computation that also depends on the owner of the cache, which never changes.
        """
        entry = self._last.get(function)
        if entry is None or not _are_equal(entry[0], arguments):
            entry = self._last[function] = arguments, compute()
        return cast(Value, entry[1])

    def pop(self, function: Hashable) -> object:
        """Forget the last value of a function, and return it, or None if there is none."""
        return self._last.pop(function, (None, None))[1]

    def clear(self) -> None:
        """Forget every value."""
        self._last = {}


class WarmStarts:
    """The last answer of each solver, to start the next problem from.

    A solver stops within a tolerance, so its answer depends a little on where it started.
    """

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[object, object]] = {}
        self._allowed, self._used = True, False

    def solve(
        self, solver: Hashable, problem: object, solve: Callable[[Value | None], Value]
    ) -> Value:
        """Return the last answer if `problem` is unchanged, or else `solve` from it or None."""
        entry = self._last.get(solver)
        if entry is None or not _are_equal(entry[0], problem):
            start = cast(Value, entry[1]) if entry and self._allowed else None
            self._used |= start is not None
            entry = self._last[solver] = problem, solve(start)
        return cast(Value, entry[1])

    def forget(self, solver: Hashable) -> None:
        """Drop a solver's last answer, so that it starts afresh."""
        self._last.pop(solver, None)

    def allow(self, allowed: bool) -> bool:
        """Switch warm starts on or off, and return whether that dropped answers that used one."""
        self._allowed = allowed
        if allowed or not self._used:
            return False
        self._last, self._used = {}, False
        return True


def _are_equal(a: object, b: object) -> bool:
    if a is b:
        return True
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.array_equal(a, b)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_are_equal, a, b))
    return a == b
