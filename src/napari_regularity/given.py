"""Telling an argument that was left out from one that was given its default value."""

from typing import TypeVar, cast

Value = TypeVar("Value")


class _Default:
    """In help and in a signature, it shows and compares as its value."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        return repr(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == other

    def __hash__(self) -> int:
        return hash(self._value)


def default(value: Value) -> Value:
    """Mark the default of a parameter, for `given` to leave out."""
    return cast(Value, _Default(value))


def given(**arguments: object) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if not isinstance(value, _Default)}
