"""Doubts about a result, as opposed to errors in the input."""

import warnings
from collections.abc import Iterable


class RegularityWarning(UserWarning):
    """The result was computed, but may not mean what it seems to."""


def warn_of(doubts: Iterable[str]) -> None:
    """Warn at the line that called the public function."""
    for doubt in doubts:
        warnings.warn(doubt, RegularityWarning, stacklevel=3)
