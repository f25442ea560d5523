"""Validation of single arguments, and detection of those that were left at their default."""

import math
import numbers
from collections.abc import Collection
from typing import TypeGuard, TypeVar, cast

import numpy as np


def check_choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    return str(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_non_negative(name: str, value: object, *, infinite: bool = False) -> float:
    wanted = f"{name} must be a {'' if infinite else 'finite '}number, 0 or more, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(wanted)
    if not float(value) >= 0 or (math.isinf(value) and not infinite):
        raise ValueError(wanted)
    return float(value)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


Value = TypeVar("Value")


class _DefaultValue:
    """In help and in a signature, it shows and compares as its value."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        return repr(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == other

    def __hash__(self) -> int:
        return hash(self._value)


def mark_default(value: Value) -> Value:
    """Mark the default of a parameter, for `given` to leave out."""
    return cast(Value, _DefaultValue(value))


def explicit_arguments(**arguments: object) -> dict[str, object]:
    return {
        name: value for name, value in arguments.items() if not isinstance(value, _DefaultValue)
    }
