"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import extending, types

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinite bounds and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    # A kernel that is called, and not inlined, exists in copies that order their sums differently.
    # Which one runs would depend on what the process had compiled or loaded before.
    "forceinline": True,
}


def kernel(function: F) -> F:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither place is writable.
        return cast(F, numba.njit(**_OPTIONS)(function))


def at(values: Any, i: int) -> Any:
    """Return entry i of an array, or a number that stands for all entries.

    A kernel is compiled anew for each of the two, so the choice costs nothing.
    """
    return values[i] if hasattr(values, "__len__") else values


@extending.overload(at, inline="always")
def _compiled_at(values, i):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values
