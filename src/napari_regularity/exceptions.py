"""Warnings about a result, and the hint that goes with the error of a missing library.

People read the text of a message. Code that must tell messages apart reads their `kind`.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from importlib.metadata import requires
from typing import Self

_is_quiet = ContextVar("quiet", default=False)


class Kind(Enum):
    """The cause of a warning or a note."""

    OTHER = auto()
    CLASSES_DO_NOT_FIT = auto()
    EMPTY_CLASS = auto()
    PIXEL_SIZE_UNKNOWN = auto()
    SURROUND_LEFT_OUT = auto()
    UNPAINTED_FLAT_AREA = auto()
    UNSTABLE_CLASSES = auto()
    WEAK_SPLIT = auto()


class Message(str):
    """The text of a warning or a note, which also carries its `kind`."""

    kind: Kind

    def __new__(cls, text: str, kind: Kind = Kind.OTHER) -> Self:
        message = super().__new__(cls, text)
        message.kind = kind
        return message


class RegularityWarning(UserWarning):
    """The result was computed, but may not mean what it seems to."""

    @property
    def kind(self) -> Kind:
        """The cause of this warning."""
        return message_kind(self.args[0])


def message_kind(message: str) -> Kind:
    """Return the kind of a `Message`, or `Kind.OTHER` for plain text."""
    return message.kind if isinstance(message, Message) else Kind.OTHER


def emit_warnings(messages: Iterable[str]) -> None:
    """Emit each message as a `RegularityWarning`, at the line that called the public function."""
    if not _is_quiet.get():
        for message in messages:
            warnings.warn(RegularityWarning(message), stacklevel=3)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Turn `emit_warnings` off, for a caller that reports a result's warnings itself.

    Unlike a filter of the `warnings` module, this affects the current thread only.
    """
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def install_hint(extra: str) -> str:
    """Return a sentence with the command that installs the libraries of an extra.

    It names the libraries themselves, because this project is on no package index.
    """
    requirements = (line.partition(";") for line in requires("napari-regularity") or ())
    libraries = [f'"{name}"' for name, _, marker in requirements if extra in marker]
    return f"Install the extra {extra} with: python -m pip install {' '.join(libraries)}"
