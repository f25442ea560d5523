"""Checks of single arguments. Each returns a plain Python value, or says what is allowed."""

import math
import numbers
from collections.abc import Collection
from typing import TypeGuard

import numpy as np


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    return str(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def not_negative(name: str, value: object, *, infinite: bool = False) -> float:
    wanted = f"{name} must be a {'' if infinite else 'finite '}number, 0 or more, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(wanted)
    if not float(value) >= 0 or (math.isinf(value) and not infinite):
        raise ValueError(wanted)
    return float(value)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
