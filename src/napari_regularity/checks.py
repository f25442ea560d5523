"""Validation of single arguments, and detection of those that were left at their default."""

import math
import numbers
from collections.abc import Collection
from typing import TypeGuard, TypeVar, cast

import numpy as np

Value = TypeVar("Value")


def check_choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` as a string, or refuse it with the list of what is allowed."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    return str(value)


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool, or refuse any other type."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_non_negative(name: str, value: object, *, infinite: bool = False) -> float:
    """Return `value` as a float of 0 or more, which is finite unless `infinite` is set."""
    wanted = f"{name} must be a {'' if infinite else 'finite '}number, 0 or more, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(wanted)
    if not float(value) >= 0 or (math.isinf(value) and not infinite):
        raise ValueError(wanted)
    return float(value)


def is_integer(value: object) -> TypeGuard[int]:
    """Return whether `value` is a Python or NumPy integer, but no bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


class _DefaultValue:
    """Wraps a default, and shows and compares as its value in help and in a signature."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        return repr(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == other

    def __hash__(self) -> int:
        return hash(self._value)


def mark_default(value: Value) -> Value:
    """Mark the default of a parameter, for `explicit_arguments` to leave out."""
    return cast(Value, _DefaultValue(value))


def explicit_arguments(**arguments: object) -> dict[str, object]:
    """Return the arguments that the caller gave, even if they equal their defaults."""
    return {
        name: value for name, value in arguments.items() if not isinstance(value, _DefaultValue)
    }
