"""Doubts about a result, as opposed to errors in the input."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_quiet = ContextVar("quiet", default=False)


class RegularityWarning(UserWarning):
    """The result was computed, but may not mean what it seems to."""


def warn_of(doubts: Iterable[str]) -> None:
    """Warn at the line that called the public function."""
    for doubt in () if _is_quiet.get() else doubts:
        warnings.warn(doubt, RegularityWarning, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """For a caller that reports a result's `warnings` itself. Unlike a filter, it suits threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
