"""How inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba

# A scalar in a kernel: float32 where the speed of the loop depends on it.
Real: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., Any])

# Serial on purpose: a `parallel=True` kernel in a worker aborts the process when napari draws
# labels with Numba at the same moment. `nogil` lets a thread pool use the other cores instead.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # no kernel is passed to another, and it takes time to compile
}


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found no folder that it may write to
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile as part of each kernel that calls it."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
